"""The flux through each face and each hole, from the weak residual.

Against a function that is not zero on a Dirichlet surface, the solution leaves a
residual: the flux through that surface. Such functions sum to one, so the fluxes
balance the sources to rounding, and they converge twice as fast as the gradient.

A Robin face has a formula for its flux, but that is a small difference of large numbers
if the face is stiff. The residual there holds the same rounding error with the other
sign, and so is added too.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.axis import AbstractAxis
from .._basis.contraction import Volume
from .._basis.instants import times
from .._basis.matrix import Blocks, Matrix, from_blocks
from .._basis.space import AbstractSpace
from .._grids.grid import Grid, lobatto_grid
from .._grids.place import Surface
from .._problem.term import STORED, TRACE, Slot
from .._runtime.checks import working_dtype
from .._runtime.programs import program
from .._runtime.transforms import vary_alike
from .._runtime.types import Face, Number, Real
from .._sampling.density import Jets
from .._sampling.sampled import Sampled
from .assembly import Assembly
from .couplings import Series
from .integrand import Integrand
from .lift import blended
from .nodes import copies, fixed_counts, node_sums
from .quadrature import GridQuadrature
from .state_assembly import constant_loads, initial_content, summed_by_place
from .unknowns import BySlot, summed

# What flows in through each face and each hole, and for each face the Legendre
# coefficients of its flux through a unit of the box's area. In an evolution each array
# has the nodes in time first.
FluxParts: TypeAlias = tuple[Float[Real, " faces"], Real, tuple[Volume, ...]]


class _Inflow(NamedTuple):
    """A part of the flux through a surface, as values on a grid there."""

    surface: Surface
    grid: Grid
    values: Real


class Applied(NamedTuple):
    """A control as a source: values on a grid, or Legendre coefficients without one."""

    field: int
    grid: Grid | None
    values: Real


class Balance(NamedTuple):
    """What a solution adds to a problem's terms, for them to give its fluxes.

    Attributes:
        variation: The Legendre coefficients of each field less its level. An offset,
            such as that of kelvin, would cost the gradient its digits.
    """

    variation: BySlot
    levels: Sequence[Real | None]
    controls: Sequence[Applied]


def _fixed_faces(sampled: Sampled, field: int) -> list[Face]:
    """The faces on which a field's values are not its own to choose."""
    faces = [divmod(k, 2) for k, kind in enumerate(sampled.kinds) if kind != "open"]
    return faces + [x.grid.face for x in sampled.traces if x.term.field == field]


def _tested_faces(sampled: Sampled, field: int) -> list[Face]:
    """The faces against which the residual is tested: the fixed ones, and Robin's."""
    robin = sampled.fields[field].coefficients.robin
    return sorted({*_fixed_faces(sampled, field), *robin})


class _Tested(NamedTuple):
    """A surface that takes a share of the residual.

    Attributes:
        holds: One at its nodes that do.
        is_fixed: Whether the residual is all of its flux.
        yields: Whether it leaves to others the nodes that it shares with them.
    """

    surface: Surface
    grid: Grid
    holds: Real
    is_fixed: bool = True
    yields: bool = False


def _tested_surfaces(sampled: Sampled, field: int) -> list[_Tested]:
    nodes = sampled.nodes or lobatto_grid(sampled.axes, sampled.layout)
    found = []
    for axis, end in _tested_faces(sampled, field):
        grid = nodes.on_face(sampled.axes, axis, end)
        holds = grid.is_exposed()
        if is_seam := sampled.is_periodic(axis):  # Behind a hole beyond it, a wall.
            holds *= nodes.on_face(sampled.axes, axis, 1 - end).is_exposed()
        is_fixed = (axis, end) in _fixed_faces(sampled, field)
        # The two faces of a periodic axis have to cancel, so they yield too.
        yields = is_seam or not is_fixed
        found.append(_Tested(Surface(axis, end), grid, holds, is_fixed, yields))
    masked = sampled.fields[field].masked
    return found + [_Tested(x.surface, x.grid, x.holds) for x in masked]


def _resistance_coordinates(sampled: Sampled, field: int) -> list[Real]:
    """For each axis, its nodes in [−1, 1], set apart by the resistance between them.

    The gradient in a good conductor is mostly rounding. A test function that is linear
    in these coordinates is flat there, and so does not read it.
    """
    means = sampled.mean_alpha(field)
    coordinates = []
    for i, axis in enumerate(sampled.axes):
        tables = axis.pattern.tables
        _, first = np.unique(tables.joined[tables.is_entry], return_index=True)
        nodes = axis.lobatto().nodes[first]
        if means is not None and means[i].ndim and axis.pattern.elements > 1:
            best = means[i].max([j for j in range(len(means)) if j != i])
            best = jnp.where(best > 0, best, best.max())  # A slab of holes.
            edges, nodes = jax.lax.stop_gradient((axis.element_edges(), nodes))
            total = jnp.cumsum(jnp.pad(jnp.diff(edges) / best, (1, 0)))
            nodes = jnp.interp(nodes, edges, 2 * total / total[-1] - 1)
        coordinates.append(nodes)
    return coordinates


def _hats(axis: AbstractAxis) -> Matrix:
    """From values at the nodes, to the lines through those at each element's ends."""
    tables = axis.pattern.tables
    rows = tables.joined.copy()
    rows[1:, 0] = -1  # The element before has that node.
    ends = np.stack([tables.joined[:, 0], tables.joined.max(axis=1)], axis=1)
    lines = np.stack([1 - tables.nodes, 1 + tables.nodes], axis=2) / 2
    blocks = Blocks(lines.astype(working_dtype()), rows, ends)
    return from_blocks([blocks], (axis.pattern.nodes, axis.pattern.nodes))


def _nodal_residual(
    sampled: Sampled, field: int, space: AbstractSpace, residual: Volume
) -> Volume:
    """The residual at the constrained nodes.

    They are tested with smooth functions, which gathers what rounding and the solver
    have left at the free nodes: linear in the next element for a wall or a part of a
    face, and across the box for a whole face.
    """
    nodal = space.at_nodes(residual)
    faces = _tested_faces(sampled, field)
    ends = [[end for i, end in faces if i == axis] for axis in range(space.dim)]
    masked = sampled.fields[field].masked
    positions = _resistance_coordinates(sampled, field)
    is_masked = jnp.asarray(fixed_counts(space, masked) > 0.5)
    own = jnp.where(is_masked, nodal, 0)
    rest = nodal - own
    if masked:
        hats = [_hats(axis) for axis in sampled.axes]
        off_faces = [np.ones(len(x)) for x in positions]
        for i, line in enumerate(off_faces):
            line[[-end for end in ends[i]]] = 0
        free = rest * sampled.layout.outer(off_faces)
        own += is_masked * sampled.layout.contract([hat.T for hat in hats], free)
        rest -= free * sampled.layout.contract(hats, 1.0 * is_masked)
    zeros, rest = vary_alike((jnp.zeros_like(nodal), rest))
    blend = lambda x: blended(sampled.layout, ends, x, positions)
    return own + jax.vjp(blend, zeros)[1](rest)[0]


def _implied_inflows(
    sampled: Sampled, space: AbstractSpace, flux: list[Volume], surfaces: list[_Tested]
) -> list[Real]:
    """F·n on each fixed surface, from the Legendre coefficients of F."""
    along = {
        x.surface: GridQuadrature(space, x.grid).evaluate(flux[x.surface.axis], True)
        for x in surfaces
        if x.is_fixed
    }

    def inflow(axis: int, end: int, hole: int | None) -> Real:
        own = along[Surface(axis, end, hole)]
        if hole is not None:
            return (1 - 2 * end) * own
        if sampled.is_periodic(axis):
            own = (own + along[Surface(axis, 1 - end)]) / 2
        return (2 * end - 1) * own

    return [inflow(*x.surface) if x.is_fixed else jnp.zeros(()) for x in surfaces]


def _residual_inflows(
    sampled: Sampled, field: int, space: AbstractSpace, load: Volume, flux: list[Volume]
) -> list[_Inflow]:
    """The residual of each tested node, spread over the surfaces that it lies on.

    A node on two fixed surfaces has the flux of both. Each takes what the gradient
    implies, and they share the rest.
    """
    if not (surfaces := _tested_surfaces(sampled, field)):
        return []
    nodal = _nodal_residual(sampled, field, space, load)

    def lumped(own: _Tested, values: Number) -> Volume:
        weights = own.grid.layout.outer([rule.weights for rule in own.grid.rules])
        sums = node_sums(space, own.grid, weights * own.holds * values)
        return sums / space.lengths[own.surface.axis]

    implied = [jnp.zeros(())] * len(surfaces)
    if len({x.surface.axis for x in surfaces if x.is_fixed}) > 1:
        implied = _implied_inflows(sampled, space, flux, surfaces)
        pairs = zip(surfaces, implied, strict=True)
        nodal -= sum(lumped(own, f) for own, f in pairs if own.is_fixed)
    areas = [jnp.zeros(()), jnp.zeros(())]
    for own in surfaces:
        areas[own.yields] += lumped(own, 1.0)
    rests = [nodal / jnp.where(area > 0, area, 1) for area in areas]
    rests[True] = jnp.where(areas[False] > 0, 0, rests[True])

    def inflow(own: _Tested, implied: Real) -> _Inflow:
        rest = space.layout.to_nodes(copies(space, own.grid), rests[own.yields])
        return _Inflow(own.surface, own.grid, own.holds * (implied + rest))

    return list(map(inflow, surfaces, implied))


def _gathered(
    sampled: Sampled, space: AbstractSpace, inflows: list[_Inflow]
) -> FluxParts:
    """The totals and the densities, from all their parts at one instant."""
    faces = [jnp.zeros(())] * len(sampled.kinds)
    holes = jnp.zeros(len(sampled.bulk.holes))
    densities = []
    for k in range(len(faces)):
        sizes = [1 if i == k // 2 else axis.size for i, axis in enumerate(sampled.axes)]
        densities.append(sampled.layout.zeros(sizes))
    for (normal, end, hole), grid, values in inflows:
        mean = GridQuadrature(space, grid).integrate(values)
        total = sampled.volume / space.lengths[normal] * mean
        if hole is not None:
            holes = holes.at[hole].add(total)
            continue
        matrices = [
            np.ones((1, 1)) if i == normal else rule.projection(axis)
            for i, (rule, axis) in enumerate(zip(grid.rules, sampled.axes, strict=True))
        ]
        faces[2 * normal + end] += total
        densities[2 * normal + end] += sampled.layout.contract(matrices, values)
    unit = 1 if sampled.unit is None else sampled.unit
    return jnp.stack(faces), holes, tuple(unit * x for x in densities)


def _flux_series(integrand: Integrand, results: Jets) -> Jets:
    """The Legendre coefficients of what a term in the volume adds to the flux F."""
    flux = {slot: x for slot, x in results.items() if slot.order >= 0}
    steady = integrand.quadrature.steady
    if isinstance(steady, Series):
        return flux
    if not integrand.density.is_bulk:
        return {}
    project = lambda x: steady.grid.project(x, steady.space.axes)
    return {
        slot: integrand.quadrature.when.each(project, x) for slot, x in flux.items()
    }


@program(Sampled.node_shape)
def fluxes_of(sampled: Sampled, balance: Balance) -> list[FluxParts]:
    """The fluxes of each field."""
    variation, levels, controls = balance
    assembly = Assembly.of(sampled, is_open=True)
    space, when = assembly.space, sampled.when
    by_term = []
    fluxes = []
    natural = [[] for _ in levels]
    for density in sampled.equation_terms:
        field = density.term.field
        if density.term.tested_by == TRACE:
            continue
        integrand = assembly.integrand(density).moved(variation, True).raised(levels)
        results = integrand.results({})
        is_source = density.term.is_linear and not integrand.inputs
        has_level = not sampled.has_dirichlet(field)
        if is_source:
            by_term.append((density, constant_loads(integrand, has_level)))
        else:
            by_term.append((density, integrand.quadrature.test(results)))
        fluxes.append(_flux_series(integrand, results))
        if density.surface and Slot(field) in results:
            inflow = -results[Slot(field)] / density.grid.share
            natural[field].append(_Inflow(density.surface, density.grid, inflow))
    loads = [summed_by_place(by_term)]
    for field, grid, u in controls:
        steady = Series(space)
        if grid is not None:
            steady = GridQuadrature(space, grid)
            u = times(when.expand(grid.measure()), u)
            if grid.face is not None:
                natural[field].append(_Inflow(Surface(*grid.face), grid, u))
            u = grid.per_volume(u)
        loads.append({Slot(field): -when.each(steady.load, u)})
    loads, flux = summed(loads), summed(fluxes)
    before = initial_content(assembly, levels)

    def of_field(field: int) -> FluxParts:
        load = loads[Slot(field)]
        if (time := sampled.time) is not None:
            stored = Slot(field, STORED)
            load = load + time.derivative(loads[stored], before.get(stored, 0.0))

        def at_instant(
            load: Volume, flux: list[Volume], values: list[Real]
        ) -> FluxParts:
            pairs = zip(natural[field], values, strict=True)
            inflows = [inflow._replace(values=x) for inflow, x in pairs]
            inflows += _residual_inflows(sampled, field, space, load, flux)
            return _gathered(sampled, space, inflows)

        own = [flux[Slot(field, i)] for i in range(space.dim)]
        found = when.each(at_instant, load, own, [x.values for x in natural[field]])
        return jax.tree.map(when.full, found)

    return list(map(of_field, range(len(levels))))
