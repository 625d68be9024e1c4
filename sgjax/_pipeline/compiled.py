"""From samples to coefficients: the program that solves for all unknowns at once."""

from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._basis.contraction import Volume, safe_root
from .._krylov import vectors as v
from .._krylov.base import AbstractSolver
from .._krylov.implicit import implicit_root, nan_unless
from .._newton.advice import describe_call
from .._newton.linear import LinearMethod
from .._newton.loop import newton
from .._newton.warm_start import without_offset
from .._operators.controls.patch import Multipliers, Patch
from .._operators.controls.smooth import SmoothPatch
from .._operators.equations import (
    AbstractEquations,
    ForwardEquations,
    Guess,
    OptimalityEquations,
    Unknowns,
)
from .._operators.quadrature import AbstractCoupling, GridQuadrature
from .._operators.state_equation import assemble_state_equation
from .._operators.time.couplings import AtEachNode
from .._operators.time.equations import EvolutionEquations, HorizonEquations, scale_of
from .._operators.time.holding import InEachElement
from .._operators.time.state import EvolutionEquation, Ingredients, assemble_ingredients
from .._operators.weight import forward_weight, typical_control
from .._results.outcome import Ending, Optimum, Outcome, PatchResult
from .._runtime.checks import epsilon
from .._runtime.programs import program
from .._runtime.status import Status
from .._runtime.types import Real, Record
from .._sampling.evolution import Horizon, Sampled


class Settings(Record):
    """How a compiled program solves: the user's options, with defaults filled in."""

    method: LinearMethod
    throw: bool = eqx.field(static=True)
    max_newton_steps: int = eqx.field(static=True)


def find_root(
    equations: AbstractEquations, initial: Unknowns | None, settings: Settings
) -> tuple[Unknowns, Ending]:
    """The root, found outside of autodiff, with its derivatives attached afterwards."""
    fixed, method, initial = v.stop_gradient((equations, settings.method, initial))
    if equations.is_linear:
        solve = method.prepare(fixed.linearise(fixed.zeros()))
        start = initial and initial.fields
        tolerance = initial and without_offset(method.tolerance, fixed, start)
        fields, report = solve(fixed.rhs(), tolerance, start)
        root = Unknowns(fields)
        steps = jnp.zeros((), jnp.int32)
        method = LinearMethod(method.solver, method.preconditioner, solve)
    else:
        root, report, steps = newton(fixed, method, initial, settings.max_newton_steps)
    weakest = None
    if not fixed.state.is_linear and (
        found := fixed.state.weakest(fixed.state_of(root))
    ):
        weakest, margin = found
        # Rounding may take a law that touches zero a little below it.
        is_lost = jnp.where(
            report.status == 0, margin < -(epsilon() ** 0.5), margin <= 0
        )
        status = jnp.where(is_lost, int(Status.not_positive), report.status)
        report = report._replace(status=status)
    ok = report.status == 0
    call = describe_call(fixed, method)
    root = implicit_root(
        equations, root, ok, method, throw=call if settings.throw else None
    )
    return root, Ending(report, steps, call, ok, weakest)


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
        lagrangian = lambda e: e.lagrangian(e.carried(root, equations))
        _, change = eqx.filter_jvp(lagrangian, (equations,), tangents[:1])
    return value, jnp.zeros_like(value) if change is None else nan_unless(ok, change)


def _polynomial(quadrature: AbstractCoupling, pull: Real) -> Volume | None:
    """Values on a grid as coefficients. A face's are constant along its normal."""
    if not isinstance(quadrature, GridQuadrature):
        return None
    face = quadrature.grid.face
    space = quadrature.space
    normal = face and face[0]
    matrices = [
        axis.constant()[:, None] if i == normal else rule.projection(axis)
        for i, (rule, axis) in enumerate(zip(quadrature.rules, space.axes, strict=True))
    ]
    return space.layout.contract(matrices, pull)


def _patch_result(
    patch: Patch, u: Real, q: Volume, multipliers: Multipliers, volume: Real
) -> PatchResult:
    coupling = patch.place.coupling
    pull = patch.pull(q)
    if isinstance(coupling, InEachElement):
        return PatchResult(coupling.at_nodes(u), None)
    # In the volume the adjoint is the polynomial already, unless u is smoothed.
    has_own = coupling.is_thin
    whole = patch.pull(q, multipliers)
    if isinstance(patch, SmoothPatch):
        has_own = True
        pull = whole = patch.shown(u)
    if isinstance(coupling, AtEachNode):
        drive = coupling.steady.map(_polynomial, pull) if has_own else None
        return PatchResult(u, drive, pull=whole)
    integrate = patch.place.integrate
    peak = jax.lax.stop_gradient(v.peak(u))
    norm = peak * safe_root(volume * integrate((u / peak) ** 2))
    drive = _polynomial(coupling, pull) if has_own else None
    return PatchResult(u, drive, volume * integrate(u), norm)


def _optimum(
    equations: OptimalityEquations,
    root: Unknowns,
    ok: Array,
    sampled: Sampled,
    solver: AbstractSolver,
) -> Optimum:
    """Reads the adjoint, the control and the objective off a root."""
    problem = sampled.steady
    law = equations.law
    q = root.fields[1]
    multipliers = equations.true_multipliers(root)
    unit = equations.tracking.unit
    adjoint = equations.state.adjoint_to_legendre(q) * equations.adjoint_unit
    pairs = zip(law.patches, law.values(q, multipliers), strict=True)
    objective = optimal_value(equations, root, ok)
    may_be_loose = solver.rtol is not None
    if may_be_loose or sampled.horizon is not None or problem.has_smooth_control:
        # The Lagrangian is stationary, so its error is the square of the residual.
        fixed, at_root = v.stop_gradient((equations, root))
        objective += jnp.where(
            ok, fixed.lagrangian(at_root) - fixed.objective(at_root), 0
        )
    typical = typical_control(equations.scale)
    if problem.has_thin_control:
        typical *= equations.root_rho * equations.adjoint_unit
    return Optimum(
        adjoint=adjoint,
        drive=adjoint / problem.rho,
        objective=objective,
        multipliers=jnp.zeros(0) if multipliers is None else unit * multipliers,
        patches=[
            _patch_result(*pair, q, multipliers, equations.volume) for pair in pairs
        ],
        typical_control=jax.lax.stop_gradient(typical),
    )


def ingredients_of(sampled: Sampled) -> Ingredients:
    """The steady equations of a simulation's nodes in time, and its start."""
    equations = sampled.instants.derive(assemble_state_equation)
    return assemble_ingredients(equations, sampled.pde, cast(Horizon, sampled.horizon))


def equations_of(sampled: Sampled) -> AbstractEquations:
    """The equations of any problem, over all its times."""
    problem = sampled.problem
    horizon = sampled.horizon
    if horizon is None:
        return (
            ForwardEquations(sampled.pde)
            if problem is None
            else OptimalityEquations(problem)
        )
    if problem is not None:
        return HorizonEquations(sampled.instants, horizon)
    time = horizon.time
    ingredients = ingredients_of(sampled)
    state = EvolutionEquation(
        ingredients.instants, ingredients.capacity, ingredients.start, time
    )
    return EvolutionEquations(
        state, forward_weight(scale_of(ingredients, time, time.duration))
    )


def nodes_of(sampled: Sampled) -> tuple[int, ...]:
    """The shape of the nodes in time and space, by which a program's cost is judged."""
    return sampled.instants.size, *sampled.pde.alpha.grid.shape


@program(nodes_of)
def solve_at_once(sampled: Sampled, guess: Guess | None, settings: Settings) -> Outcome:
    equations = equations_of(sampled)
    root, ending = find_root(equations, guess and equations.from_guess(guess), settings)
    outcome = Outcome(ending, equations.state.to_legendre(equations.state_of(root)))
    if not isinstance(equations, OptimalityEquations):
        return outcome
    optimum = _optimum(equations, root, ending.success, sampled, settings.method.solver)
    return outcome._replace(initial=equations.initial, optimum=optimum)
