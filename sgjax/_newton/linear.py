"""A solver and a preconditioner, working together."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

from .._krylov import vectors as v
from .._krylov.base import AbstractSolver, Tolerance
from .._krylov.direct import Direct
from .._krylov.iterate import Approximation, Report, iterate, verdict
from .._krylov.vectors import Vector
from .._operators.equations import AbstractEquations, Unknowns
from .._operators.systems import AbstractSystem
from .._preconditioners.base import AbstractPreconditioner
from .._preconditioners.sg import SGPreconditioner
from .._status import Status
from .bordered import BorderedSystem, bordered_jacobian, solve_bordered

Solve = Callable[..., tuple[Vector, Report]]


def _solve_directly(system: AbstractSystem, rhs: Vector, tolerance: Tolerance):
    """The paper's direct method, for constant coefficients."""
    x = system.diagonal_inverse(system.operator.diagonal())(rhs)
    residual = system.weight(v.add_scaled(rhs, -1, system.mv(x)))
    size = v.norm(v.divide(residual, v.magnitude(system.weight(rhs))))
    status = verdict(size, tolerance.accept, int(Status.stagnated))
    return x, Report(jnp.zeros((), jnp.int32), size, status)


class LinearMethod(eqx.Module):
    """Solves the linear systems of the forward pass, Newton steps and derivatives."""

    solver: AbstractSolver
    preconditioner: AbstractPreconditioner

    @property
    def tolerance(self) -> Tolerance:
        return self.solver.stopping_tolerance()

    def prepare(self, system: AbstractSystem) -> Solve:
        """A function of a right-hand side, and optionally a tolerance and a start."""
        solver, preconditioner = self.solver, self.preconditioner
        is_midrange = isinstance(preconditioner, SGPreconditioner) and (
            preconditioner.alpha is None and preconditioner.gamma is None
        )
        if system.is_diagonal and is_midrange and not isinstance(solver, Direct):
            return lambda rhs, tolerance=self.tolerance, initial=None: _solve_directly(
                system, rhs, tolerance
            )

        def solve_with(inner: AbstractSystem) -> Solve:
            inverse = preconditioner.prepare(inner)
            is_to_scale = is_midrange or preconditioner.is_to_scale
            reference = None if is_to_scale else SGPreconditioner().prepare(inner)
            approximation = Approximation(
                inner, inverse, reference, preconditioner.is_linear
            )
            return functools.partial(iterate, solver, system, approximation)

        is_mixed = system.weight.dtype == jnp.float64 and solver.cycles_in_float32(
            system.weight.size
        )
        first = solve_with(v.cast(system, jnp.float32) if is_mixed else system)

        def solve(rhs: Vector, tolerance: Tolerance = self.tolerance, initial=None):
            x, report = first(rhs, tolerance, initial)
            if not is_mixed:
                return x, report
            # Float32 can overflow, or be too coarse for an ill-conditioned system.
            resume = lambda: solve_with(system)(rhs, tolerance, x, report.iterations)
            return jax.lax.cond(report.status == 0, lambda: (x, report), resume)

        return solve

    def jacobian(self, equations: AbstractEquations, z: Unknowns) -> BorderedSystem:
        return bordered_jacobian(equations, z)

    def __call__(
        self, system: BorderedSystem, rhs: Unknowns
    ) -> tuple[Unknowns, Report]:
        return solve_bordered(system, rhs, self.prepare(system.fields))
