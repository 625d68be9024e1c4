"""From samples to coefficients: the two programs that are compiled."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._basis.contraction import Volume, safe_root
from .._grids.sampler import Samples
from .._krylov import vectors as v
from .._krylov.implicit import implicit_root, nan_unless
from .._krylov.iterate import Report
from .._newton.advice import describe_call
from .._newton.linear import LinearMethod
from .._newton.loop import newton
from .._newton.warm_start import without_offset
from .._operators.controls.patch import Patch
from .._operators.equations import (
    AbstractEquations,
    ForwardEquations,
    OptimalityEquations,
    Unknowns,
)
from .._operators.quadrature import AbstractCoupling, GridQuadrature
from .._operators.weight import typical_control
from .._runtime.programs import program
from .._runtime.status import Call
from .._runtime.types import Real
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem


class Settings(eqx.Module):
    method: LinearMethod
    throw: bool = eqx.field(static=True)
    max_newton_steps: int = eqx.field(static=True)


class Outcome(NamedTuple):
    """What every solve gives. Fields are in Legendre coefficients."""

    report: Report
    newton_steps: Int[Array, ""]
    call: Call
    success: Bool[Array, ""]
    state: Volume


class PatchResult(NamedTuple):
    """The control on one patch."""

    values: Real
    drive: Volume | None  # On a face: the adjoint's share, as a polynomial.
    integral: Float[Real, ""] | None = None
    norm: Float[Real, ""] | None = None


class Optimum(NamedTuple):
    """What a control problem adds."""

    adjoint: Volume
    drive: Volume  # The adjoint over ρ.
    objective: Float[Real, ""]
    multipliers: Float[Real, " constraints"]
    patches: list[PatchResult]
    # That of a state of size one; with faces or actuators, the adjoint's.
    typical_control: Float[Real, ""]


def find_root(
    equations: AbstractEquations, initial: Unknowns | None, settings: Settings
) -> tuple[Unknowns, Report, Int[Array, ""], Call]:
    fixed, method, initial = v.stop_gradient((equations, settings.method, initial))
    if equations.is_linear:
        solve = method.prepare(fixed.linearise(fixed.zeros()))
        start = initial and initial.fields
        tolerance = initial and without_offset(method.tolerance, fixed, start)
        fields, report = solve(fixed.rhs(), tolerance, start)
        root, steps = Unknowns(fields), jnp.zeros((), jnp.int32)
        method = LinearMethod(method.solver, method.preconditioner, solve)
    else:
        root, report, steps = newton(fixed, method, initial, settings.max_newton_steps)
    ok = report.status == 0
    call = describe_call(fixed, method)
    throw = call if settings.throw else None
    return implicit_root(equations, root, ok, method, throw=throw), report, steps, call


@eqx.filter_custom_jvp
def optimal_value(equations: OptimalityEquations, root: Unknowns, ok: Array):
    return equations.objective(root)


@optimal_value.def_jvp
def _optimal_value_jvp(primals, tangents):
    # The Lagrangian is stationary in the root, so the root's tangent is not needed.
    equations, root, ok = primals
    value = optimal_value(equations, root, ok)
    change = None
    if jax.tree.leaves(tangents[0]):
        lagrangian = lambda e: e.lagrangian(root)
        _, change = eqx.filter_jvp(lagrangian, (equations,), tangents[:1])
    return value, jnp.zeros_like(value) if change is None else nan_unless(ok, change)


def face_drive(quadrature: AbstractCoupling, pull: Real) -> Volume | None:
    """The drive on a face, continued unchanged along the normal."""
    if not isinstance(quadrature, GridQuadrature) or quadrature.grid.face is None:
        return None
    normal, space = quadrature.grid.face[0], quadrature.space
    matrices = [
        axis.constant()[:, None] if i == normal else rule.projection(axis)
        for i, (rule, axis) in enumerate(zip(quadrature.rules, space.axes, strict=True))
    ]
    return space.layout.contract(matrices, pull)


def _patch_result(patch: Patch, u: Real, q: Volume, volume: Real) -> PatchResult:
    integrate, peak = patch.place.integrate, jax.lax.stop_gradient(v.peak(u))
    square = volume * integrate((u / peak) ** 2)
    drive = face_drive(patch.place.coupling, patch.pull(q))
    return PatchResult(u, drive, volume * integrate(u), peak * safe_root(square))


@program(lambda pde: pde.alpha.grid.shape)
def simulate_core(
    pde: SampledPDE, control: Samples | None, initial: Volume | None, settings: Settings
) -> Outcome:
    equations = ForwardEquations(pde, control)
    state = equations.state
    start = None if initial is None else Unknowns(state.from_legendre(initial))
    root, report, steps, call = find_root(equations, start, settings)
    return Outcome(
        report, steps, call, report.status == 0, state.to_legendre(root.fields)
    )


@program(lambda problem: problem.pde.alpha.grid.shape)
def solve_core(
    problem: SampledProblem,
    initial: tuple[Volume, Volume | None, Float[Real, " m"] | None] | None,
    settings: Settings,
) -> tuple[Outcome, Optimum]:
    equations = OptimalityEquations(problem)
    state, root_rho, start = equations.state, equations.root_rho, None
    if initial is not None:
        y, adjoint, multipliers = initial
        q = (
            state.space.zeros()
            if adjoint is None
            else state.space.from_legendre(adjoint)
        )
        fields = state.from_legendre(y), q / root_rho
        start = equations.zeros()._replace(fields=fields)
        if equations.constraints is not None and multipliers is not None:
            start = Unknowns(fields, equations.constraints.from_integrals(multipliers))
    root, report, steps, call = find_root(equations, start, settings)
    ok, (y, q), law = report.status == 0, root.fields, equations.law
    multipliers = equations.true_multipliers(root)
    adjoint = state.space.to_legendre(state.operator.interior(q)) * root_rho
    pairs = zip(law.patches, law.values(q, multipliers), strict=True)
    typical = typical_control(state.operator) * (root_rho**2 if law.is_thin else 1)
    return Outcome(report, steps, call, ok, state.to_legendre(y)), Optimum(
        adjoint=adjoint,
        drive=adjoint / problem.rho,
        objective=optimal_value(equations, root, ok),
        multipliers=jnp.zeros(0) if multipliers is None else multipliers,
        patches=[_patch_result(*pair, q, equations.volume) for pair in pairs],
        typical_control=jax.lax.stop_gradient(typical),
    )
