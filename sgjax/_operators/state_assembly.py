"""The state equation of a problem, with its lift, its levels and its start."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from .._basis.contraction import Volume, inner, safe_norm
from .._grids.place import Surface
from .._grids.samples import Samples
from .._problem.term import STORED, Slot
from .._runtime.checks import epsilon
from .._runtime.types import Real
from .._sampling.density import Density
from .assembly import Assembly, anchoring_rate
from .cdr_operator import CDROperator
from .integrand import Integrand
from .lamination import wall_factors
from .level import balanced_level
from .lift import dirichlet_lift, dirichlet_offset
from .quadrature import GridQuadrature
from .state_equation import StateEquation
from .unknowns import BySlot, summed


def constant_loads(integrand: Integrand, has_level: bool = False) -> BySlot:
    """The loads of a linear term where all unknowns are zero.

    Args:
        has_level: Whether a source may hold up a level, whose rounding must then stay
            out of what varies.
    """
    if integrand.inputs:
        return integrand.loads({}) if integrand.lift else {}
    ((slot, values),) = integrand.results({}).items()
    density = integrand.density

    def load(steady: GridQuadrature, values: Real) -> Volume:
        if not (has_level and density.is_whole and density.grid.is_uniform):
            return steady.load(values)
        typical = jax.lax.stop_gradient(values.min() / 2 + values.max() / 2)
        space = steady.space
        return steady.load(values - typical) + typical * space.from_legendre(
            space.one()
        )

    return {slot: integrand.quadrature.each(load, values)}


def summed_by_place(loads: Iterable[tuple[Density, BySlot]]) -> BySlot:
    """The sum of some terms' loads, taken on each surface first.

    The two terms of a stiff Robin face nearly cancel, and either would swamp the rest.
    """
    places: dict[Surface | None, list[BySlot]] = {}
    for density, load in loads:
        places.setdefault(density.surface, []).append(load)
    return summed(map(summed, places.values()))


def _levels(
    assembly: Assembly, integrands: list[Integrand], operator: CDROperator
) -> list[Real | None]:
    """The constant that is taken out of each field, unless its Dirichlet value is 0."""
    sampled = assembly.sampled
    aims = {}
    if sampled.goal is not None:
        term = sampled.tracking[0].term
        aims[term.field] = term.target.midrange[0], jnp.sqrt(sampled.goal.rho)
    levels = []
    for k, field in enumerate(sampled.fields):
        if sampled.has_dirichlet(k):
            level = dirichlet_offset(sampled, k)
        elif field.initial is not None:
            level = field.initial.midrange[0]
        elif field.mean is not None:
            level = field.mean
        else:  # The fields before this one stand at their levels, and the rest at zero.
            so_far = [integrand.raised(levels) for integrand in integrands]
            level = balanced_level(so_far, operator, k, aims.get(k))
        levels.append(jax.lax.stop_gradient(level))
    return levels


def assemble_state_equation(assembly: Assembly) -> StateEquation:
    """The equation over all its times. An evolution has yet to be given its start."""
    sampled = assembly.sampled
    fields = range(len(sampled.fields))
    lifts = {
        Slot(k): dirichlet_lift(
            sampled, k, assembly.space, dirichlet_offset(sampled, k)
        )
        for k in fields
    }
    lift = {slot: x for slot, x in lifts.items() if x is not None}
    integrands = list(map(assembly.integrand, sampled.equation_terms))
    linear = assembly.operator(integrands)
    integrands = [integrand.moved(lift, in_legendre=True) for integrand in integrands]
    levels = _levels(assembly, integrands, linear)
    integrands = [integrand.raised(levels) for integrand in integrands]
    floats = lambda x: not sampled.has_dirichlet(x.density.term.field)
    constants = (x for x in integrands if x.density.term.is_linear)
    loads = [
        summed_by_place((x.density, constant_loads(x, floats(x))) for x in constants)
    ]
    for k, field in enumerate(sampled.fields):
        if field.mean is not None and (level := levels[k]) is not None:
            excess = anchoring_rate(sampled, k) * (level - field.mean)
            loads.append({Slot(k): excess * assembly.mean_weights()})
    return StateEquation(
        linear=linear,
        stand_ins=tuple(
            assembly.forms(assembly.integrand(x)) for x in sampled.stand_ins
        ),
        laws=tuple(x for x in integrands if not x.density.term.is_linear),
        offset=summed(loads),
        lift=lift,
        levels=tuple(levels),
        before={},
        walls=wall_factors(sampled),
    )


class Start(NamedTuple):
    """Where an evolution starts.

    Attributes:
        values: Steady unknowns, which need only be near the initial state.
        before: What that state stores, but for the part that is linear in `values`.
    """

    values: BySlot
    before: BySlot


def initial_content(assembly: Assembly, levels: Sequence[Real | None]) -> BySlot:
    """The loads of what is stored at t = 0; for a capacity, above the level."""
    sampled = assembly.sampled
    loads = []
    for density in (x for x in sampled.terms if x.instant == "first"):
        field = density.term.field
        state = cast(Samples, sampled.fields[field].initial).values
        level = levels[field]
        if density.term.is_linear and level is not None:
            state = state - level
        integrand = assembly.integrand(density)
        loads.append(
            dataclasses.replace(integrand, lift={Slot(field): state}).loads({})
        )
    return summed(loads)


def initial_series(initial: Samples, assembly: Assembly, level: Real | None) -> Volume:
    """The initial state of a field in Legendre coefficients, less its level."""
    values = initial.values if level is None else initial.values - level
    return initial.grid.project(values, assembly.space.axes)


def _nearest(
    initial: Samples, assembly: Assembly, level: Real | None, lift: Volume | None
) -> Volume:
    """Unknowns near the initial state. In holes it is read only where it is exposed."""
    space = assembly.space
    grid = initial.grid
    if not grid.holes:
        series = initial_series(initial, assembly, level)
        return space.from_legendre(series if lift is None else series - lift[0])
    quadrature = GridQuadrature(space, grid)
    exposed = grid.is_exposed()
    above = initial.values if level is None else initial.values - level
    if lift is not None:
        above = above - quadrature.evaluate(lift[0], in_legendre=True)
    weights = quadrature.test(exposed)
    sums = space.node_roots() * quadrature.test(exposed * above)
    return sums / jnp.where(weights > 0, weights, 1)


def start_of(assembly: Assembly, equation: StateEquation) -> Start | None:
    """The start of an evolution; `None` for a steady or a periodic problem."""
    space = assembly.space
    values = {}
    for k, field in enumerate(assembly.sampled.fields):
        if field.initial is None:
            return None
        lift = equation.lift.get(Slot(k))
        near = _nearest(field.initial, assembly, equation.levels[k], lift)
        free = assembly.unknowns.free[k]
        near = near if free is None else free * near
        values[Slot(k)] = space.carried(*jax.lax.stop_gradient((near, space)))
    linear = equation.linear.mean().loads(values)
    linear = {slot: -x for slot, x in linear.items() if slot.order == STORED}
    return Start(values, summed([initial_content(assembly, equation.levels), linear]))


def with_exact_mean(
    assembly: Assembly, field: int, state: Volume
) -> tuple[Volume, Real, Real]:
    """A field with its mean exact, the data's imbalance, and whether that matters.

    The anchor turns an imbalance into a shift of the mean.
    """
    sampled = assembly.sampled
    space = assembly.space
    rate = anchoring_rate(sampled, field)
    found = inner(assembly.mean_weights(), space.from_legendre(state))
    shift = found - cast(Real, sampled.fields[field].mean)
    size = 0.0
    for integrand in map(assembly.integrand, sampled.equation_terms):
        if integrand.density.term.field == field and not integrand.inputs:
            (values,) = integrand.results({}).values()
            size += integrand.quadrature.integrate(abs(values))
    # Quadrature leaves an imbalance in data that balance exactly.
    slack = epsilon() ** (1 / 3) * size
    slack += 10 * epsilon() ** 0.75 * rate * safe_norm(state)
    matters = rate * abs(shift) > slack
    return state - shift * space.one(), rate * shift * sampled.volume, matters
