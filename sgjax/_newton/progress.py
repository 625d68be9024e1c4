"""How near to a root Newton's method is."""

from typing import NamedTuple, cast

import jax.numpy as jnp

from .._krylov import vectors as v
from .._krylov.base import Tolerance
from .._krylov.vectors import Scalar
from .._operators.equations import AbstractEquations, OptimalityEquations, Unknowns
from .._runtime.checks import epsilon


def residual_norm(equations: AbstractEquations, residual: Unknowns) -> Scalar:
    return v.safe_norm((equations.weight(residual.fields), residual.multipliers))


def fields_norm(equations: AbstractEquations, z: Unknowns) -> Scalar:
    return v.safe_norm(equations.weight.for_unknowns()(z.fields))


class Gauge(NamedTuple):
    """Makes residuals relative; `cold` is the norm of the residual at zero."""

    equations: AbstractEquations
    tolerance: Tolerance
    cold: Scalar
    least: Scalar

    @classmethod
    def build(
        cls,
        equations: AbstractEquations,
        tolerance: Tolerance,
        cold: Scalar,
        start: Unknowns,
    ) -> "Gauge":
        """If zero is a root, or is outside N's domain, the start sets the scale."""
        serves = (cold > 0) & jnp.isfinite(cold)
        substitute = v.magnitude(equations.weight.for_unknowns()(start.fields))
        least = jnp.where(serves, 0, substitute)
        return cls(equations, tolerance, jnp.where(serves, cold, substitute), least)

    def unit(self, z: Unknowns) -> Scalar:
        """`cold`, unless a steep nonlinearity makes that far larger than the data."""
        loads = residual_norm(self.equations, Unknowns(self.equations.rhs()))
        current = loads + fields_norm(self.equations, z)
        return jnp.where(
            current > 0, jnp.clip(current, self.least, self.cold), self.cold
        )

    def multiplier_unit(self) -> Scalar:
        """The multiplier that moves the control past its dead zone and the data."""
        for patch in self.equations.patches:
            if patch.sparsity is not None:
                quadrature = patch.place.quadrature
                measure = (
                    quadrature.integrate(jnp.ones(())) if quadrature.is_thin else 1
                )
                return self.cold + patch.sparsity * jnp.sqrt(measure / patch.rho)
        return self.cold

    def size(self, z: Unknowns, residual: Unknowns) -> Scalar:
        """What has to fall below the tolerance."""
        equations = self.equations
        unit = self.unit(z)
        size = residual_norm(equations, residual) / unit
        # What merely storing the fields leaves counts as the tolerance itself.
        floor = equations.residual_floor(z, unit)
        size *= self.tolerance.aim / jnp.maximum(floor, self.tolerance.aim)
        if equations.constraints is None:
            return size
        # A constraint must also hold beside its own size.
        y, q = z.fields
        law = cast(OptimalityEquations, equations).law
        arguments = y, q, z.multipliers, law, self.tolerance.accept
        allowed = equations.constraints.allowances(*arguments) + epsilon() * unit
        miss = abs(residual.multipliers) / allowed
        return jnp.maximum(size, self.tolerance.accept * miss.max())
