"""The tensor product of one Fourier-like basis an axis."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._checks import as_count, is_known
from .._types import PerAxis, Real
from .contraction import Layout, Volume, matmul
from .fourier_like import FourierLikeBasis


def as_degree(
    degree: PerAxis, dim: int, minimum: int = 2, name: str = "degree"
) -> tuple[int, ...]:
    """A user's `degree`, as one int for each axis."""
    if isinstance(degree, np.ndarray | jax.Array) and is_known(degree):
        degree = degree.tolist()
    degrees = degree if isinstance(degree, list | tuple) else [degree] * dim
    if len(degrees) != dim:
        raise ValueError(
            f"`{name}` has {len(degrees)} entries, but the box has {dim} axes; "
            "give one int, or one for each axis."
        )
    return tuple(as_count(n, name, minimum) for n in degrees)


class Space(eqx.Module):
    """Polynomials on a box, in modes that are orthonormal in the mean."""

    bases: tuple[FourierLikeBasis, ...]
    lengths: Float[Real, " d"]
    layout: Layout = eqx.field(static=True)

    @property
    def dim(self) -> int:
        return len(self.bases)

    @property
    def degree(self) -> tuple[int, ...]:
        return tuple(basis.degree for basis in self.bases)

    @property
    def shape(self) -> tuple[int, ...]:
        """The stored shape of an array of modes."""
        return self.layout.padded([len(basis.eigenvalues) for basis in self.bases])

    def zeros(self) -> Volume:
        return self.layout.zeros(self.shape)

    def stiffness(self, alpha: Float[Real, " d"] | float) -> Volume:
        """The eigenvalues of −Σ αᵢ ∂ᵢ²."""
        scales = alpha * (2 / self.lengths) ** 2
        return self.layout.outer_sum(
            [scales[axis] * basis.eigenvalues for axis, basis in enumerate(self.bases)]
        )

    def to_legendre(self, modes: Volume) -> Volume:
        return self.layout.contract([b.coefficients for b in self.bases], modes)

    def from_legendre(self, coefficients: Volume) -> Volume:
        """The L² projection of a polynomial of any degree."""
        matrices = [
            matmul(basis.coefficients.T, np.eye(basis.degree + 1, length))
            for basis, length in zip(self.bases, coefficients.shape, strict=True)
        ]
        return self.layout.contract(matrices, coefficients)
