"""The norm in which residuals are measured.

It depends on the problem alone, so that no preconditioner can flatter a residual, and
it is chosen so that a small residual means a small error in both y and u.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import Volume, with_scattered_signs
from .._basis.fourier_like import FourierLikeBasis
from .._basis.nodal import NodalBasis
from .._basis.space import ModalSpace, NodalSpace
from .._runtime.checks import epsilon
from .._runtime.types import Number, Real, Vector
from .cdr_operator import CDROperator
from .forms import diagonal_size, diffusion_forms, mass_forms, reaction_forms
from .mass import Mass

# The error of a nodal value and of its product, in units of the last place.
_ROUNDINGS = 2


class Weight(eqx.Module):
    """A diagonal matrix W: call it to apply it.

    Attributes:
        modes: Each mode's factor.
        emphasis: A further factor for the second of two fields; `None` for one field.
        diagonal: On elements, the size of each unknown's own entry in B, or in √ρ B.
    """

    modes: Volume
    emphasis: Float[Real, ""] | None
    diagonal: Volume | None = None

    @property
    def dtype(self) -> np.dtype:
        return self.modes.dtype

    @property
    def size(self) -> int:
        return self.modes.size * (1 if self.emphasis is None else 2)

    def __call__(self, x: Vector) -> Vector:
        if self.emphasis is None:
            return self.modes * x
        return self.modes * x[0], self.modes * (self.emphasis * x[1])

    def inverse(self) -> "Weight":
        return jax.tree.map(jnp.reciprocal, Weight(self.modes, self.emphasis))

    def residual_floor(self, x: Vector, control: Mass | None = None) -> Number:
        """The residual that rounding the unknowns leaves, beside a load of norm one.

        Where α is high or elements are thin, one unit in the last place is a steep
        gradient. And at small ρ, a `control` on faces or actuators is a small
        difference in a large adjoint.
        """
        residuals = []
        if (diagonal := self.diagonal) is not None:
            terms = jax.tree.map(lambda part: diagonal * part, x)
            residuals.append(terms if self.emphasis is None else terms[::-1])
        if control is not None and control.roundings:
            error = control.mv(with_scattered_signs(x[1]))
            residuals.append((0, control.roundings * error))
        if not residuals:
            return 0.0
        parts = jax.tree.leaves(list(map(self, residuals)))
        size = jnp.sqrt(sum(jnp.square(part).sum() for part in parts))
        return jnp.minimum(_ROUNDINGS * epsilon() * size, epsilon() ** (1 / 3))

    def for_unknowns(self) -> "Weight":
        """The weight under which a solution is about as large as its residual."""
        return Weight(1 / self.modes, self.emphasis)


def typical_alpha(operator: CDROperator) -> Float[Real, " d"]:
    """The midrange; on elements, where α may span decades, the geometric mean."""
    if not isinstance(operator.space, NodalSpace):
        return operator.midrange_alpha
    forms = [f for f in diffusion_forms(operator) if f.test_slope == f.trial_slope]
    # A sliver's α may be negative, but has no weight.
    logarithms = (jnp.log(jnp.where(f.weight > 0, f.weight, 1)) for f in forms)
    integrate = operator.quadrature.integrate
    solid = operator.solid
    if solid is None:
        means = jnp.stack(list(map(integrate, logarithms)))
    else:
        means = jnp.stack([integrate(solid * x) for x in logarithms]) / integrate(solid)
    return jax.lax.stop_gradient(jnp.exp(means)).astype(operator.space.dtype)


def least_diffusion(operator: CDROperator) -> Float[Real, ""]:
    return jnp.min(typical_alpha(operator) / operator.space.lengths**2)


def _diagonals(operator: CDROperator) -> tuple[Volume, Volume | None]:
    """The size of B's diagonal, and what is left of it without a huge Robin term."""
    space = operator.space
    gamma = abs(operator.midrange_gamma)
    if isinstance(space, NodalSpace):
        inside = diagonal_size(diffusion_forms(operator) + reaction_forms(operator))
        inside = jnp.asarray(inside + (0 if operator.constant_gamma is None else gamma))
        faces = diagonal_size(mass_forms(operator.faces))
        return inside + faces, inside if operator.faces else None
    full = operator.diagonal(gamma=gamma)
    if not operator.faces:
        return full, None

    def capped(basis: FourierLikeBasis) -> FourierLikeBasis:
        top = FourierLikeBasis(
            basis.degree, basis.dirichlet, basis.periodic
        ).eigenvalues[-1]
        return eqx.tree_at(
            lambda b: b.eigenvalues, basis, jnp.minimum(basis.eigenvalues, top)
        )

    assert isinstance(space, ModalSpace)
    space = eqx.tree_at(lambda s: s.bases, space, tuple(map(capped, space.bases)))
    return full, space.stiffness(operator.midrange_alpha) + gamma


def _weight(
    operator: CDROperator, scale: Number, shift: Number, emphasis: Real | None
) -> Weight:
    """(shift + scale·B̂)^(−1/2), but less at the ends of a huge Robin coefficient.

    Their share of the right-hand side would otherwise hide all the rest.
    """
    full, capped = _diagonals(operator)
    size = shift + scale * full
    modes = (
        jax.lax.rsqrt(size)
        if capped is None
        else jnp.sqrt(shift + scale * capped) / size
    )
    diagonal = scale * full if isinstance(operator.space, NodalSpace) else None
    return jax.lax.stop_gradient(Weight(modes, emphasis, diagonal))


def forward_weight(operator: CDROperator) -> Weight:
    return _weight(operator, 1.0, least_diffusion(operator), None)


def _smoothest(basis: FourierLikeBasis | NodalBasis) -> Number:
    """The least eigenvalue of −∂² on [−1, 1], or one near it."""
    if isinstance(basis, FourierLikeBasis):
        return basis.eigenvalues[0]
    fixed_ends = sum(basis.dirichlet)
    if basis.robin is not None:
        fixed_ends += (basis.robin / (1 + basis.robin)).sum()
    return (fixed_ends * np.pi / 4) ** 2


def typical_control(operator: CDROperator) -> Float[Real, ""]:
    """The size of the control that holds a smooth state of size one."""
    smoothest = jnp.array([_smoothest(basis) for basis in operator.bases])
    diffusion = typical_alpha(operator) * smoothest * (2 / operator.space.lengths) ** 2
    least = jnp.maximum(diffusion.sum(), least_diffusion(operator))
    return least + abs(operator.midrange_gamma)


def saddle_weight(operator: CDROperator, root_rho: Real) -> Weight:
    # For tiny ρ, √ρ·u and its equation would vanish beside y and the adjoint's.
    least_share = 1e-3 if epsilon() < 1e-10 else 1e-1
    emphasis = jnp.maximum(least_share / (root_rho * typical_control(operator)), 1)
    return _weight(operator, root_rho, 1.0, emphasis)
