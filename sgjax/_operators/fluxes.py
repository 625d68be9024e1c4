"""The flux through each face and each hole, from the weak residual.

Against a function that is not zero on a Dirichlet surface, the solution leaves a
residual: the flux through that surface. Such functions sum to one, so the fluxes
balance the sources to rounding, and they converge twice as fast as the gradient.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.axis import AbstractAxis
from .._basis.contraction import Volume, inner
from .._basis.matrix import Blocks, Matrix, from_blocks
from .._basis.space import AbstractSpace
from .._grids.grid import Grid, lobatto_grid
from .._grids.place import Surface
from .._grids.samples import Samples
from .._runtime.checks import working_dtype
from .._runtime.programs import small_program
from .._runtime.transforms import vary_alike
from .._runtime.types import Number, Real
from .._sampling.evolution import Horizon, Sampled
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem
from .._sampling.terms import OnPlace
from .controls.faces import is_controlled
from .lift import blended
from .nodes import copies, fixed_counts, node_sums
from .quadrature import GridQuadrature
from .state_equation import StateEquation, assemble_state_equation
from .time.capacity import capacity_mass, content, initial_content
from .time.state import stored_load


class Fluxes(NamedTuple):
    """What flows in. In an evolution, each array has the nodes in time first.

    Attributes:
        densities: For each face, Legendre coefficients of the flux through a unit of
            the box's area, with length one along the normal.
    """

    faces: Float[Real, " faces"]
    holes: Float[Real, " holes"]
    densities: tuple[Volume, ...]


class _Inflow(NamedTuple):
    """A part of the flux through a surface, as values on a grid there."""

    surface: Surface
    grid: Grid
    values: Real


def _opened(pde: SampledPDE) -> SampledPDE:
    """The PDE with test functions that are free at every node."""
    kinds = ("open",) * len(pde.kinds)
    return dataclasses.replace(
        pde, kinds=kinds, fixed=(), traces=(), nodes=None, mean=None
    )


def _constrained(pde: SampledPDE) -> list[_Inflow]:
    """The surfaces whose flux the residual gives, with one where their values hold."""
    nodes = pde.nodes or lobatto_grid(pde.axes, pde.layout)
    found = []
    for k, kind in enumerate(pde.kinds):
        if kind == "open":
            continue
        axis, end = divmod(k, 2)
        grid = nodes.on_face(pde.axes, axis, end)
        holds = grid.is_exposed()
        if kind == "periodic":  # Behind a hole on the other side it is a wall.
            holds *= nodes.on_face(pde.axes, axis, 1 - end).is_exposed()
        found.append(_Inflow(Surface(axis, end), grid, holds))
    return found + [_Inflow(x.surface, x.values.grid, x.holds) for x in pde.masked]


def _hats(axis: AbstractAxis) -> Matrix:
    """From values at the nodes, to the lines through those at each element's ends."""
    tables = axis.pattern.tables
    rows = tables.joined.copy()
    rows[1:, 0] = -1  # The element before has that node.
    ends = np.stack([tables.joined[:, 0], tables.joined.max(axis=1)], axis=1)
    lines = np.stack([1 - tables.nodes, 1 + tables.nodes], axis=2) / 2
    blocks = Blocks(lines.astype(working_dtype()), rows, ends)
    return from_blocks([blocks], (axis.pattern.nodes, axis.pattern.nodes))


def _nodal_residual(pde: SampledPDE, space: AbstractSpace, residual: Volume) -> Volume:
    """The residual at the constrained nodes.

    They are tested with smooth functions, which gathers what rounding and the solver
    have left at the free nodes: linear in the next element for a wall or a part of a
    face, and across the box for a whole face.
    """
    nodal = space.at_nodes(residual)
    kinds = tuple("open" if kind == "open" else "dirichlet" for kind in pde.kinds)
    whole = dataclasses.replace(pde, kinds=kinds)
    positions = []
    for axis in pde.axes:
        tables = axis.pattern.tables
        _, first = np.unique(tables.joined[tables.is_entry], return_index=True)
        positions.append(axis.lobatto().nodes[first])
    is_masked = jnp.asarray(fixed_counts(pde, space) > 0.5)
    own = jnp.where(is_masked, nodal, 0)
    rest = nodal - own
    if pde.masked:
        hats = [_hats(axis) for axis in pde.axes]
        off_faces = [np.ones(len(x)) for x in positions]
        for i, line in enumerate(off_faces):
            line[[-end for end in whole.dirichlet_ends(i)]] = 0
        free = rest * pde.layout.outer(off_faces)
        own += is_masked * pde.layout.contract([hat.T for hat in hats], free)
        rest -= free * pde.layout.contract(hats, 1.0 * is_masked)
    zeros, rest = vary_alike((jnp.zeros_like(nodal), rest))
    return own + jax.vjp(lambda x: blended(whole, x, positions), zeros)[1](rest)[0]


def _implied_inflows(
    pde: SampledPDE, equation: StateEquation, y: Volume, surfaces: list[_Inflow]
) -> list[Real]:
    """F·n on each surface, from the gradient."""
    space = equation.space
    volume = equation.operator.quadrature.grid
    flux = [volume.project(f, space.axes) for f in equation.flux(y)]
    along = {
        surface: GridQuadrature(space, grid).evaluate(flux[surface.axis], True)
        for surface, grid, _ in surfaces
    }

    def inflow(axis: int, end: int, hole: int | None) -> Real:
        own = along[Surface(axis, end, hole)]
        if hole is not None:
            return (1 - 2 * end) * own
        if pde.is_periodic(axis):
            own = (own + along[Surface(axis, 1 - end)]) / 2
        return (2 * end - 1) * own

    return [inflow(*surface) for surface in along]


def _dirichlet_inflows(
    pde: SampledPDE, equation: StateEquation, y: Volume, storage: Number
) -> list[_Inflow]:
    """The residual of each constrained node, spread over the surfaces that hold it.

    A node on two surfaces has the flux of both. Each takes what the gradient implies,
    and they share the rest.
    """
    if not (surfaces := _constrained(pde)):
        return []
    space = equation.space
    nodal = _nodal_residual(pde, space, equation.residual(y) + storage)

    def lumped(grid: Grid, values: Real) -> Volume:
        weights = grid.layout.outer([rule.weights for rule in grid.rules])
        return node_sums(space, grid, weights * values) / space.lengths[grid.face[0]]  # pyright: ignore[reportOptionalSubscript]

    implied = [jnp.zeros(())] * len(surfaces)
    if len({surface.axis for surface, *_ in surfaces}) > 1:
        implied = _implied_inflows(pde, equation, y, surfaces)
        pairs = zip(surfaces, implied, strict=True)
        nodal -= sum(lumped(grid, holds * f) for (_, grid, holds), f in pairs)

    # The two faces of a periodic axis have to cancel, so they yield to any other.
    is_seam = [s.hole is None and pde.is_periodic(s.axis) for s, *_ in surfaces]
    areas = [jnp.zeros(()), jnp.zeros(())]
    for (_, grid, holds), k in zip(surfaces, is_seam, strict=True):
        areas[k] += lumped(grid, holds)
    rests = [nodal / jnp.where(area > 0, area, 1) for area in areas]
    rests[True] = jnp.where(areas[False] > 0, 0, rests[True])
    return [
        _Inflow(
            surface,
            grid,
            holds * (f + space.layout.to_nodes(copies(space, grid), rests[k])),
        )
        for (surface, grid, holds), f, k in zip(surfaces, implied, is_seam, strict=True)
    ]


def _natural_inflows(
    pde: SampledPDE, equation: StateEquation, y: Volume, level: Real
) -> list[_Inflow]:
    """What Neumann and Robin surfaces let in, where the state is `level` + y."""
    found = [
        _Inflow(t.surface, t.samples.grid, t.samples.values)
        for t in pde.loads
        if t.surface
    ]
    for term in pde.reactions:
        grid = term.samples.grid
        state = GridQuadrature(equation.space, grid).evaluate(y) + level
        found.append(
            _Inflow(cast(Surface, term.surface), grid, -term.samples.values * state)
        )
    for each in equation.laws:
        if (law := each.law).surface is not None and not law.kind.is_flux:
            values = -each.results(y)[..., 0] / law.grid.share
            found.append(_Inflow(law.surface, law.grid, values))
    return found


def _fluxes(pde: SampledPDE, state: Volume, storage: Number = 0.0) -> Fluxes:
    """The fluxes at one instant; `storage` is the load of the rate of storing."""
    equation = assemble_state_equation(_opened(pde))
    space = equation.space
    # An offset, such as that of kelvin, would cost the gradient its digits.
    level = jax.lax.stop_gradient(inner(space.one(), state))
    equation = equation.raised(level)
    y = space.from_legendre(state - level * space.one())
    inflows = _natural_inflows(pde, equation, y, level)
    inflows += _dirichlet_inflows(pde, equation, y, storage)
    faces = [jnp.zeros(())] * len(pde.kinds)
    holes = [jnp.zeros(())] * len(pde.alpha.grid.holes)
    densities = []
    for k in range(len(faces)):
        sizes = [1 if i == k // 2 else axis.size for i, axis in enumerate(pde.axes)]
        densities.append(pde.layout.zeros(sizes))
    for (normal, end, hole), grid, values in inflows:
        mean = GridQuadrature(space, grid).integrate(values)
        total = pde.volume / space.lengths[normal] * mean
        if hole is not None:
            holes[hole] += total
            continue
        matrices = [
            np.ones((1, 1)) if i == normal else rule.projection(axis)
            for i, (rule, axis) in enumerate(zip(grid.rules, pde.axes, strict=True))
        ]
        faces[2 * normal + end] += total
        densities[2 * normal + end] += pde.layout.contract(matrices, values)
    unit = 1 if pde.unit is None else pde.unit
    return Fluxes(
        jnp.stack(faces), jnp.array(holes), tuple(unit * x for x in densities)
    )


def _with_control(
    problem: SampledProblem, drive: Volume, values: Sequence[Real]
) -> SampledPDE:
    """The PDE with the optimal control among its loads.

    The control is given by its `values` on each patch, or else by its `drive`.
    """
    pde = problem.pde
    parts = []
    if problem.actuation is None:
        grid = lobatto_grid(pde.axes, pde.layout)
        matrices = [r.vandermonde(a) for r, a in zip(grid.rules, pde.axes, strict=True)]
        parts.append((grid, pde.layout.contract(matrices, drive)))
    for patch, u in zip(
        problem.actuation.patches if problem.actuation else (), values, strict=True
    ):
        if isinstance(patch.place, Grid):
            parts.append((patch.place, u))
            continue
        for amplitude, shapes in zip(u, patch.place, strict=True):
            parts += [(x.shape.grid, amplitude * x.shape.values) for x in shapes]
    loads = tuple(
        OnPlace(
            Samples(grid, (u * grid.measure(),), np.zeros(1), np.zeros(1)),
            grid.face and Surface(*grid.face),
        )
        for grid, u in parts
        if not is_controlled(grid, pde)
    )
    return dataclasses.replace(pde, loads=pde.loads + loads)


def _storage_rates(sampled: Sampled, state: Volume) -> Volume:
    """The load of ∂/∂t of what is stored, against the open test functions."""
    horizon = cast(Horizon, sampled.horizon)
    pde = sampled.pde
    opened = sampled.instants.derive(lambda x: assemble_state_equation(_opened(x.pde)))
    space = opened.tree.space
    level = jax.lax.stop_gradient(
        inner(space.one(), state[0])
    )  # Such as that of kelvin.

    def stored(equation: StateEquation, y: Volume) -> Volume:
        if equation.stored:
            return stored_load(equation, space.from_legendre(y))
        capacity = capacity_mass(cast(Samples, pde.capacity), space)
        return content(capacity, space, y - level * space.one())

    start = horizon.start
    before = 0.0 if start is None else initial_content(start, space, pde.box, level)
    return horizon.time.derivative(opened.map(stored, state), before)


@small_program
def fluxes_of(
    sampled: Sampled, state: Volume, control: tuple[Any, ...], wanted: tuple[str, ...]
) -> dict[str, Any]:
    """The `wanted` attributes of a solution's `Fluxes`; the others are not compiled.

    Args:
        control: For a control problem, its drive and its values on each patch.
    """

    def at_instant(
        steady: Any, state: Volume, control: Any, *storage: Volume
    ) -> Fluxes:
        return _fluxes(
            _with_control(steady, *control) if control else steady, state, *storage
        )

    if sampled.horizon is None:
        found = at_instant(sampled.steady, state, control)
    else:
        rates = _storage_rates(sampled, state)
        found = sampled.instants.map(at_instant, state, control, rates)
    return {name: getattr(found, name) for name in wanted}
