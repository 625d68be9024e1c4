"""What preconditioners built on the constant-coefficient operator B̂ share."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Volume
from .._operators.systems import AbstractSystem
from .._runtime.checks import Faults, as_real, as_scalar, not_finite, not_positive
from .._runtime.types import Real, RealLike
from .base import AbstractPreconditioner


class AbstractConstantPreconditioner(AbstractPreconditioner):
    """A preconditioner with the constants ᾱ and γ̄."""

    alpha: Float[Real, " *d"] | None = None
    gamma: Float[Real, ""] | None = None

    def __init__(self, alpha: RealLike | None = None, gamma: RealLike | None = None):
        self.alpha = None if alpha is None else as_real(alpha, "alpha")
        self.gamma = None if gamma is None else as_scalar(gamma, "gamma")

    def with_defaults(self, system) -> Self:
        operator = system.operator
        alpha = self.alpha
        gamma = self.gamma
        if alpha is None:
            alpha = operator.midrange_alpha[0 if operator.own.is_isotropic else ...]
        return type(self)(alpha, operator.midrange_gamma if gamma is None else gamma)

    def _diagonal(self, system: AbstractSystem) -> Volume:
        dtype = system.weight.dtype
        alpha, gamma = (
            None if c is None else jnp.asarray(c, dtype)
            for c in (self.alpha, self.gamma)
        )
        return system.operator.diagonal(alpha, gamma)

    def check_settings(self, dim: int, faults: Faults) -> None:
        if self.alpha is not None:
            alpha = as_real(self.alpha, "alpha")
            if alpha.shape not in [(), (dim,)]:
                raise ValueError(
                    f"The preconditioner's `alpha` must be a number, or one for each "
                    f"of the {dim} axes, but has shape {alpha.shape}."
                )
            faults.add(
                not_positive(alpha),
                "The preconditioner's `alpha` must be positive and finite; None takes "
                "the midrange of the PDE's.",
            )
        if self.gamma is not None:
            faults.add(
                not_finite(self.gamma),
                "The preconditioner's `gamma` is NaN or infinite; None takes the "
                "midrange of the PDE's.",
            )
