"""The basis of one axis in which mass and stiffness are both diagonal."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from .._runtime.checks import as_count, as_real
from .._runtime.types import Real
from . import legendre


def _compact_basis(
    degree: int, dirichlet: tuple[bool, bool], periodic: bool
) -> np.ndarray:
    """The paper's φⱼ ∝ Lⱼ − Lⱼ₊₂, after a linear function for each free end."""
    plain = np.zeros((degree + 1, degree + 1))
    plain[:2, :2] = [[0.5, 0.5], [-0.5, 0.5]]
    j = np.arange(degree - 1)
    plain[j, j + 2] = 1 / np.sqrt(4 * j + 6)
    plain[j + 2, j + 2] = -plain[j, j + 2]
    if periodic:  # The two ends share one function: the constant.
        plain[:2, 0] = 1, 0
    kept = [not dirichlet[0], not (dirichlet[1] or periodic)] + [True] * (degree - 1)
    return plain[:, kept] / legendre.normalisation(degree)[:, None]


@legendre.cached
def _eigenpairs(
    degree: int, dirichlet: tuple[bool, bool], periodic: bool
) -> tuple[np.ndarray, np.ndarray]:
    compact = _compact_basis(degree, dirichlet, periodic)
    slopes = legendre.derivative(degree) @ compact
    mass = compact.T @ compact
    stiffness = slopes.T @ slopes
    # Posed this way round the pencil is well conditioned, even with two free ends.
    vectors = scipy.linalg.eigh(mass, stiffness + mass)[1][:, ::-1]
    modes = compact @ vectors
    norms = np.linalg.norm(modes, axis=0)
    eigenvalues = np.sum((slopes @ vectors / norms) ** 2, axis=0)
    if not any(dirichlet):
        eigenvalues[0] = 0.0
    # Fixed signs give every process of a distributed run the same basis.
    signs = np.sign(legendre.normalisation(degree) @ (modes + slopes @ vectors))
    return eigenvalues, modes / norms * np.where(signs == 0, 1, signs)


class FourierLikeBasis(eqx.Module):
    """Polynomials ψₖ on [−1, 1] with ⟨ψⱼ, ψₖ⟩ = δⱼₖ and ⟨ψⱼ′, ψₖ′⟩ = μₖ δⱼₖ.

    Here ⟨·, ·⟩ is the mean over the interval. The paper normalises the stiffness
    instead of the mass: its λₖ are 1 / μₖ.

    Args:
        degree: The highest polynomial degree, N.
        dirichlet: Whether the functions vanish at −1, and at 1. There are N + 1
            modes, less one for each such end.
        periodic: Whether they instead take one value at both ends: N modes.

    Attributes:
        eigenvalues: The μₖ, ascending.
        coefficients: Column k expands ψₖ in the polynomials √(2j+1) Lⱼ.
    """

    degree: int = eqx.field(static=True)
    dirichlet: tuple[bool, bool] = eqx.field(static=True)
    eigenvalues: Float[Real, " modes"]
    coefficients: Float[Real, "n modes"]
    periodic: bool = eqx.field(static=True, default=False)

    def __init__(
        self,
        degree: int,
        dirichlet: tuple[bool, bool] = (True, True),
        periodic: bool = False,
    ):
        self.degree = as_count(degree, "degree", 2)
        self.periodic = bool(periodic)
        lower, upper = (bool(end) and not periodic for end in dirichlet)
        self.dirichlet = lower, upper
        # A user may change these in place, so they are copies of what is remembered.
        pair = _eigenpairs(self.degree, self.dirichlet, self.periodic)
        self.eigenvalues, self.coefficients = map(np.copy, pair)

    @property
    def size(self) -> int:
        """How many modes there are."""
        return self.degree + 1 - sum(self.dirichlet) - self.periodic

    @property
    def nodes(self) -> Float[np.ndarray, " n"]:
        """The N + 1 Legendre-Gauss-Lobatto nodes."""
        return legendre.lobatto(self.degree).nodes.copy()

    @property
    def weights(self) -> Float[np.ndarray, " n"]:
        """The nodes' quadrature weights, which sum to one."""
        return legendre.lobatto(self.degree).weights.copy()

    def __call__(self, points: Real) -> Float[Array, "*points modes"]:
        """Every mode at the points."""
        values = legendre.vandermonde(as_real(points, "points"), self.degree)
        return jnp.matmul(values, self.coefficients, precision="highest")


def with_robin_ends(
    basis: FourierLikeBasis, ratios: Float[Array, " 2"]
) -> FourierLikeBasis:
    """A basis of the same space, whose modes have ψ′·n + ratio·ψ = 0 at the ends.

    No solution depends on the choice of basis, so no derivative passes through it.
    """
    ratios = jax.lax.stop_gradient(ratios)
    ends = legendre.lobatto(basis.degree).vandermonde[[0, -1]] @ basis.coefficients
    with jax.default_matmul_precision("highest"):
        stiffness = jnp.diag(basis.eigenvalues) + ends.T @ jnp.diag(ratios / 2) @ ends
        rotation = jnp.linalg.eigh(stiffness)[1]
        # Rayleigh quotients stay positive where the eigenvalues drown in rounding.
        eigenvalues = (
            basis.eigenvalues @ rotation**2 + ratios / 2 @ (ends @ rotation) ** 2
        )
        rotated = eigenvalues, basis.coefficients @ rotation
    return eqx.tree_at(lambda b: (b.eigenvalues, b.coefficients), basis, rotated)
