"""A solver and a preconditioner, working together."""

import dataclasses
import functools
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp

from .._krylov import vectors as v
from .._krylov.base import AbstractSolver, Tolerance
from .._krylov.correction import corrected
from .._krylov.direct import Direct
from .._krylov.iterate import Approximation, Report, iterate, verdict
from .._krylov.sharing import Closure, shared
from .._krylov.vectors import Scalar
from .._operators.controls.smooth import SmoothMass
from .._operators.equations import AbstractEquations, Unknowns
from .._operators.streamlined import streamlined
from .._operators.systems import AbstractSystem
from .._preconditioners.base import AbstractPreconditioner, ExactInverse
from .._preconditioners.reduced.inverse import inverse_of
from .._preconditioners.sg import SGPreconditioner
from .._runtime.checks import epsilon
from .._runtime.status import Status
from .._runtime.types import Number, Record, Vector
from .bordered import BorderedSystem, bordered_jacobian
from .complement import ContactSystem, has_state_bounds


def _is_midrange(preconditioner: AbstractPreconditioner) -> bool:
    return isinstance(preconditioner, SGPreconditioner) and (
        preconditioner.alpha is None and preconditioner.gamma is None
    )


def _solve_directly(system: AbstractSystem, rhs: Vector, tolerance: Tolerance):
    """The paper's direct method, for constant coefficients."""
    x = inverse_of(SGPreconditioner(), system)(rhs)
    residual = system.weight(v.add_scaled(rhs, -1, system.mv(x)))
    size = v.norm(v.divide(residual, v.magnitude(system.weight(rhs))))
    status = verdict(size, tolerance.accept, int(Status.stagnated))
    return x, Report(jnp.zeros((), jnp.int32), size, status)


def _approximate(
    preconditioner: AbstractPreconditioner, system: AbstractSystem
) -> Approximation:
    """Does the set-up, and turns what the closures hold into leaves."""
    like = jax.eval_shape(lambda: v.cast(system.zeros(), system.weight.dtype))
    inverse = inverse_of(preconditioner, system)
    if not isinstance(inverse, ExactInverse):
        inverse = Closure.of(inverse, like)
    # A solver that keeps its directions applies the inverse once less, and compiles
    # it only once. That costs little memory where a few iterations suffice.
    is_linear = preconditioner.is_linear and not preconditioner.is_nearly_exact
    reference = None
    if not (_is_midrange(preconditioner) or preconditioner.is_to_scale):
        reference = Closure.of(inverse_of(SGPreconditioner(), system), like)
    is_exact = preconditioner.is_exact and not any(
        isinstance(mass, SmoothMass) for mass in system.masses
    )
    return Approximation(streamlined(system), inverse, reference, is_linear, is_exact)


class Solve(Record):
    """A system whose set-up is done; `approximation` is `None` if it needs none.

    Attributes:
        tolerance: What a call aims for unless it says; `None` is the solver's own.
    """

    method: "LinearMethod"
    system: AbstractSystem
    approximation: Approximation | None
    tolerance: Tolerance | None = None

    def __call__(
        self,
        rhs: Vector,
        tolerance: Tolerance | None = None,
        initial: Vector | None = None,
    ) -> tuple[Vector, Report]:
        tolerance = tolerance or self.tolerance or self.method.tolerance
        return _traced_once(
            dataclasses.replace(self, tolerance=None), rhs, tolerance, initial
        )

    def corrected(self, rhs: Vector, x: Vector, aim: Number) -> tuple[Vector, Scalar]:
        """A solution with its relative error, which is zero if it is not measured.

        Only a preconditioner that is to scale can tell it. In float64, what is stored
        keeps an evolution well enough conditioned to spare that cost.
        """
        approximation = self.approximation
        is_safe = self.system.operator.time is not None and epsilon() < 1e-10
        can_tell = self.method.preconditioner.is_to_scale
        if approximation is None or is_safe or not can_tell:
            return x, jnp.zeros(())
        is_mixed = approximation.system.weight.dtype != self.system.weight.dtype
        system = self.system if is_mixed else approximation.system
        return corrected(system.mv, approximation, rhs, x, aim)

    def transpose(self) -> "Solve":
        """The solve with the transposed system; factors are shared, not found anew."""
        approximation = self.approximation
        if approximation is None or not isinstance(approximation.inverse, ExactInverse):
            return _prepared_once(self.method, self.system.transpose())
        transposed = approximation._replace(
            system=cast(AbstractSystem, approximation.system).transpose(),
            inverse=approximation.inverse.transpose(),
        )
        return Solve(self.method, self.system.transpose(), transposed)


@shared
def _traced_once(
    solve: Solve, rhs: Vector, tolerance: Tolerance, initial: Vector | None
) -> tuple[Vector, Report]:
    method = solve.method
    system = solve.system
    approximation = solve.approximation
    if approximation is None:
        return _solve_directly(system, rhs, tolerance)
    if approximation.system.weight.dtype == system.weight.dtype:
        quick = approximation.system
        return iterate(method.solver, quick, approximation, rhs, tolerance, initial)
    run = functools.partial(iterate, method.solver, system)
    x, report = run(approximation, rhs, tolerance, initial)

    # Float32 can overflow, or be too coarse for an ill-conditioned system.
    def resume():
        precise = _approximate(method.preconditioner, system)
        return run(precise, rhs, tolerance, x, report.iterations)

    return jax.lax.cond(report.status == 0, lambda: (x, report), resume)


class LinearMethod(Record):
    """Solves the linear systems of the forward pass, Newton steps and derivatives.

    Attributes:
        ready: The solve with the Jacobian, if that is set up already.
    """

    solver: AbstractSolver
    preconditioner: AbstractPreconditioner
    ready: Solve | None = None

    @property
    def tolerance(self) -> Tolerance:
        return self.solver.stopping_tolerance()

    def is_direct_for(self, system: AbstractSystem) -> bool:
        """Whether the paper's direct method stands in for the solver."""
        is_exact = system.is_diagonal and _is_midrange(self.preconditioner)
        return is_exact and not isinstance(self.solver, Direct)

    def prepare(self, system: AbstractSystem) -> Solve:
        """A function of a right-hand side, and optionally a tolerance and a start."""
        method = LinearMethod(self.solver, self.preconditioner)
        if self.is_direct_for(system):
            return Solve(method, system, None)
        is_mixed = system.weight.dtype == jnp.float64 and self.solver.cycles_in_float32(
            system.weight.size
        )
        inner = v.cast(system, jnp.float32) if is_mixed else system
        return Solve(method, system, _approximate(self.preconditioner, inner))

    def jacobian(
        self, equations: AbstractEquations, z: Unknowns
    ) -> BorderedSystem | ContactSystem:
        if has_state_bounds(equations):
            return ContactSystem.at(equations, z)
        return bordered_jacobian(equations, z)

    def inverse(self, system: BorderedSystem | ContactSystem) -> "JacobianSolve":
        if not self.preconditioner.is_kept:
            method = LinearMethod(self.solver, self.preconditioner)
            return JacobianSolve(system, _Deferred(method, system.fields))
        return JacobianSolve(system, self.ready or _prepared_once(self, system.fields))


class _Deferred(NamedTuple):
    """A `Solve` that is set up only as it is called."""

    method: LinearMethod
    system: AbstractSystem

    def __call__(self, rhs: Vector) -> tuple[Vector, Report]:
        return _prepared_once(self.method, self.system)(rhs)

    def transpose(self) -> "_Deferred":
        return _Deferred(self.method, self.system.transpose())


class JacobianSolve(NamedTuple):
    """Solves with a Jacobian, given the solve for its fields."""

    system: BorderedSystem | ContactSystem
    solve: Solve | _Deferred

    def __call__(self, rhs: Unknowns) -> tuple[Unknowns, Report]:
        solve = cast(Solve, self.solve)
        return self.system.solve(rhs, solve, solve.method.tolerance)

    def transpose(self) -> "JacobianSolve":
        return JacobianSolve(self.system.transpose(), self.solve.transpose())


# A second derivative asks twice. The first set-up is not jitted, since that would hide
# which of the system's arrays are known.
_prepared_once = eqx.filter_jit(LinearMethod.prepare)
