"""The norm in which residuals are measured.

It depends on the problem alone, so that no preconditioner can flatter a residual, and
it is chosen so that a small residual means a small error in both y and u.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._basis.contraction import Volume
from .._basis.fourier_like import FourierLikeBasis
from .._checks import epsilon
from .._types import Real
from .cdr_operator import CDROperator

Vector = PyTree[Volume]


class Weight(eqx.Module):
    """A diagonal matrix W: call it to apply it.

    Attributes:
        modes: Each mode's factor.
        emphasis: A further factor for the second of two fields; `None` for one field.
    """

    modes: Volume
    emphasis: Float[Real, ""] | None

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
        return jax.tree.map(jnp.reciprocal, self)

    def for_unknowns(self) -> "Weight":
        """The weight under which a solution is about as large as its residual."""
        return Weight(1 / self.modes, self.emphasis)


def least_diffusion(operator: CDROperator) -> Float[Real, ""]:
    return jnp.min(operator.midrange_alpha / operator.space.lengths**2)


def _inverse_root(operator: CDROperator, size: Callable[[Volume], Volume]) -> Volume:
    """size(B̂)^(−1/2), but less for the end modes of a huge Robin coefficient.

    Their share of the right-hand side would otherwise hide all the rest.
    """
    gamma = abs(operator.midrange_gamma)
    full = size(operator.diagonal(gamma=gamma))
    if not operator.faces:
        return jax.lax.rsqrt(full)

    def capped(basis: FourierLikeBasis) -> FourierLikeBasis:
        top = FourierLikeBasis(basis.degree, basis.dirichlet).eigenvalues[-1]
        return eqx.tree_at(
            lambda b: b.eigenvalues, basis, jnp.minimum(basis.eigenvalues, top)
        )

    space = eqx.tree_at(
        lambda s: s.bases, operator.space, tuple(map(capped, operator.bases))
    )
    return jnp.sqrt(size(space.stiffness(operator.midrange_alpha) + gamma)) / full


def forward_weight(operator: CDROperator) -> Weight:
    modes = _inverse_root(operator, lambda b: b + least_diffusion(operator))
    return jax.lax.stop_gradient(Weight(modes, None))


def typical_control(operator: CDROperator) -> Float[Real, ""]:
    """The size of the control that holds a smooth state of size one."""
    smoothest = jnp.stack([basis.eigenvalues[0] for basis in operator.bases])
    diffusion = operator.midrange_alpha * smoothest * (2 / operator.space.lengths) ** 2
    least = jnp.maximum(diffusion.sum(), least_diffusion(operator))
    return least + abs(operator.midrange_gamma)


def saddle_weight(operator: CDROperator, root_rho: Real) -> Weight:
    # For tiny ρ, √ρ·u and its equation would vanish beside y and the adjoint's.
    least_share = 1e-3 if epsilon() < 1e-10 else 1e-1
    emphasis = jnp.maximum(least_share / (root_rho * typical_control(operator)), 1)
    modes = _inverse_root(operator, lambda b: 1 + root_rho * b)
    return jax.lax.stop_gradient(Weight(modes, emphasis))
