"""Reading the fields, the control and the objective off a root."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._basis.contraction import Volume, safe_root
from .._basis.instants import AtTheEnd, Holds, times
from .._grids.grid import Grid
from .._krylov import vectors as v
from .._krylov.implicit import nan_unless
from .._operators.assembly import Assembly
from .._operators.controls.patch import Multipliers, Patch
from .._operators.controls.smooth import SmoothPatch
from .._operators.equations import OptimalityEquations, Unknowns, scale_of
from .._operators.fluxes import Applied, Balance
from .._operators.quadrature import GridQuadrature
from .._operators.state_assembly import initial_series, with_exact_mean
from .._operators.state_equation import StateEquation
from .._operators.unknowns import BySlot
from .._operators.weight import typical_control
from .._results.outcome import Ending, Optimum, Outcome, PatchResult
from .._runtime.types import Real, Vector
from .._sampling.actuation import Actuation
from .._sampling.sampled import Sampled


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


def _polynomial(quadrature: GridQuadrature, values: Real) -> Volume:
    """Values on a grid as coefficients. A face's are constant along its normal."""
    face = quadrature.grid.face
    space = quadrature.space
    normal = face and face[0]
    matrices = [
        axis.constant()[:, None] if i == normal else rule.projection(axis)
        for i, (rule, axis) in enumerate(zip(quadrature.rules, space.axes, strict=True))
    ]
    return space.layout.contract(matrices, values)


def _patch_result(
    patch: Patch, u: Real, q: Vector, multipliers: Multipliers, volume: Real
) -> PatchResult:
    place = patch.place
    quadrature = place.quadrature
    when = quadrature.when
    if isinstance(when, Holds):
        return PatchResult(when.full(when.spread(u)), None)
    pull, whole = patch.pull(q), patch.pull(q, multipliers)
    if is_smooth := isinstance(patch, SmoothPatch):
        pull = whole = patch.shown(u)
    drive = None
    # In the volume the adjoint is the polynomial already, unless u is smoothed.
    if isinstance(quadrature.steady, GridQuadrature) and (place.is_thin or is_smooth):
        drive = quadrature.each(_polynomial, pull)
    if when.axis is not None:
        return PatchResult(u, drive, pull=whole)
    peak = jax.lax.stop_gradient(v.peak(u))
    norm = peak * safe_root(volume * place.integrate((u / peak) ** 2))
    return PatchResult(u, drive, volume * place.integrate(u), norm)


def _as_sources(
    sampled: Sampled, field: int, actuation: Actuation, values: Sequence[Real]
) -> list[Applied]:
    """The control as sources. On a Dirichlet face it is among the state's values."""
    sources = []
    for patch, u in zip(actuation.patches, values, strict=True):
        if isinstance(patch.place, Grid):
            sources.append(Applied(field, patch.place, u))
            continue
        for k, parts in enumerate(patch.place):
            sources += [
                Applied(field, x.grid, times(u[..., k], x.shape)) for x in parts
            ]
    fixed = [x.grid.face for x in sampled.traces if x.term.field == field]
    return [x for x in sources if x.grid and x.grid.face not in fixed]


def optimum_of(
    assembly: Assembly,
    equations: OptimalityEquations,
    root: Unknowns,
    ok: Array,
    is_loose: bool,
) -> tuple[Optimum, list[Applied]]:
    """The adjoint, the control and the objective; and the control as sources.

    Args:
        is_loose: Whether the user has set the solver's tolerance.
    """
    sampled = assembly.sampled
    goal = sampled.goal
    assert goal is not None
    law = equations.law
    q = root.fields[1]
    multipliers = equations.true_multipliers(root)
    adjoint = v.scale(equations.adjoint_unit, equations.state.adjoint_to_legendre(q))
    drive = adjoint[goal.field] / goal.rho
    patches = []
    sources = [Applied(goal.field, None, drive)]
    if goal.actuation is not None:
        pairs = zip(law.patches, law.values(q, multipliers), strict=True)
        patches = [_patch_result(*x, q, multipliers, equations.volume) for x in pairs]
        values = [patch.values for patch in patches]
        sources = _as_sources(sampled, goal.field, goal.actuation, values)
    objective = optimal_value(equations, root, ok)
    if is_loose or sampled.time is not None or goal.has_smooth_control:
        # The Lagrangian is stationary, so its error is the square of the residual.
        fixed, at_root = v.stop_gradient((equations, root))
        correction = fixed.lagrangian(at_root) - fixed.objective(at_root)
        objective += jnp.where(ok, correction, 0)
    typical = typical_control(scale_of(equations.state).of_field(goal.field))
    if goal.has_thin_control:
        typical *= equations.root_rho * equations.adjoint_unit
    unit = equations.cost.unit
    optimum = Optimum(
        adjoint=sampled.structure.unflatten(adjoint),
        drive=drive,
        objective=objective,
        multipliers=jnp.zeros(0) if multipliers is None else unit * multipliers,
        patches=patches,
        typical_control=jax.lax.stop_gradient(typical),
    )
    return optimum, sources


def outcome_of(
    assembly: Assembly,
    equation: StateEquation,
    values: BySlot,
    ending: Ending,
    optimum: Optimum | None = None,
    controls: Sequence[Applied] = (),
) -> Outcome:
    """The outcome of a solve, given the steady unknowns at every node in time."""
    sampled = assembly.sampled
    state = equation.to_legendre(values)
    initial = []
    imbalances = []
    for k, field in enumerate(sampled.fields):
        if field.mean is not None:
            state[k], *imbalance = with_exact_mean(assembly, k, state[k])
            imbalances.append(imbalance)
        if field.initial is not None:
            level = equation.levels[k]
            series = initial_series(field.initial, assembly, level)
            initial.append(
                series + (0 if level is None else level * assembly.space.one())
            )
        elif sampled.time is not None:  # A cycle starts where it ends.
            initial.append(AtTheEnd(sampled.time).read(state[k])[0])
    by_name = sampled.structure.unflatten
    return Outcome(
        ending=ending,
        state=by_name(state),
        initial=by_name(initial) if initial else None,
        balance=Balance(equation.variation(values), equation.levels, controls),
        mean_alpha=by_name(list(map(sampled.mean_alpha, range(len(state))))),
        imbalances=imbalances,
        optimum=optimum,
    )
