"""The one place where a user's datum becomes an array and is checked."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._basis.contraction import Layout, Volume
from .._basis.elements import Degree
from .._basis.pattern import Pattern
from .._data.box import Box, checked_box, checked_region
from .._data.boxed import AbstractBoxedDatum
from .._data.charts import AbstractChart
from .._data.datum import (
    AbstractCompoundDatum,
    AbstractDatum,
    Axes,
    BoxMasks,
    Constant,
    Datum,
    jumps,
)
from .._data.domain import Domain
from .._data.freezing import Masks, filled, freeze
from .._runtime.checks import (
    Faults,
    as_real,
    concrete_values,
    is_known,
    numpy_if_known,
    one_or_nan,
)
from .._runtime.memory import require_memory
from .._runtime.programs import small_program
from .._runtime.types import Number, Real
from .density import typical_density, with_density
from .detail import Use, details_for
from .grid import Grid, fit_grid, union
from .mesh import Features, Mesh, make_mesh
from .place import Place, Surface
from .point_sampler import PointSampler
from .samples import Request, Samples, check_shape, check_values
from .slips import (
    WallSlip,
    following_walls,
    moving_with_cuts,
    refusing_slips,
    wall_slip,
)


class Seen(NamedTuple):
    """The known samples of a function, kept so that their convergence can be judged.

    Attributes:
        evaluate: Gives the same components on other axes of the same lengths.
    """

    name: str
    components: Sequence[np.ndarray]
    grid: Grid
    evaluate: Callable[[Axes], Sequence[Real]]


def is_only_functions(datum: Datum) -> bool:
    """Whether it is free of grids and fields, whose detail needs no sampling."""
    if isinstance(datum, AbstractCompoundDatum):
        return all(map(is_only_functions, datum.parts()))
    return not isinstance(datum, AbstractBoxedDatum)


@small_program
def _evaluate(
    datum: AbstractDatum,
    axes: Sequence[Real],
    holes: Sequence[BoxMasks],
    layout: Layout,
) -> tuple[tuple[Volume, ...], tuple[Array, ...], Bool[Array, ""]]:
    """A datum's components, their ranges, and whether it is defined on all the grid."""
    # Without the barrier XLA folds a datum on a known grid, very slowly.
    axes = jax.lax.optimization_barrier(axes)
    values = datum.values_on(axes, layout)
    values = values.reshape(*values.shape[: len(axes)], -1)
    if holes:
        values = filled(values, ~union(holes, layout))
    components = tuple(layout.split(values[..., k]) for k in range(values.shape[-1]))
    ranges = [
        one_or_nan(~jnp.isnan(c).any()) * jnp.stack([c.min(), c.max()])
        for c in map(jax.lax.stop_gradient, components)
    ]
    return components, (*jnp.stack(ranges, axis=1),), jnp.asarray(datum.covers(axes))


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Samples data on the places of a box for one mesh, and checks them.

    Attributes:
        seen: The functions whose samples could be read, in order.
        unit: That of the grids' densities.
        gauss_faces: Faces on which elements take Gauss nodes, not their Lobatto nodes.
        fixed_holes: The indices of the holes whose walls are Dirichlet.
    """

    box: Box
    mesh: Mesh
    layout: Layout
    faults: Faults
    seen: list[Seen] = dataclasses.field(default_factory=list)
    domain: Domain | None = None
    unit: Number = 1.0
    gauss_faces: Collection[Surface] = ()
    fixed_holes: Collection[int] = ()

    @property
    def holes(self) -> tuple[Box, ...]:
        return () if self.domain is None else self.domain.holes

    @property
    def chart(self) -> AbstractChart | None:
        return self.domain and self.domain.chart

    def with_fixed_holes(self, indices: Collection[int]) -> "Sampler":
        """A copy that knows these holes to be Dirichlet."""
        if not indices:
            return self
        mesh = following_walls(self.mesh, self.box, [self.holes[k] for k in indices])
        return dataclasses.replace(self, mesh=mesh, fixed_holes=indices)

    def holes_on(self, surface: Surface | None = None) -> list[Box]:
        """The holes as the grid of the volume, or of a surface, takes them.

        A Dirichlet hole opens no sliver; `wall_slips` carries that derivative. Only
        its values are read where the wall itself is.
        """
        holes = list(self.holes)
        for k in self.fixed_holes:
            normal = surface.axis if surface and surface.hole == k else None
            holes[k] = moving_with_cuts(holes[k], self.box, self.mesh, normal)
        return holes

    def wall_slips(self) -> dict[int, dict[int, WallSlip]]:
        """The slips of the Dirichlet holes, by axis and then by hole."""
        return {
            i: {k: wall_slip(self.holes[k], self.box, i, x) for k in self.fixed_holes}
            for i, x in self.mesh.slipping_axes().items()
            if self.fixed_holes
        }

    def quiet(self) -> "Sampler":
        """A copy of whose samples nothing is reported."""
        return dataclasses.replace(self, seen=[], faults=Faults(is_pure=True))

    def sample(
        self,
        requests: Sequence[Request],
        place: Place | None = None,
        *,
        gauss: bool = False,
        use: Use = "nodal",
    ) -> tuple[Any, list[Any]]:
        """The nodes of a place, and the data there; `None` for a datum that is `None`.

        Args:
            place: By default, the whole domain.
            gauss: Whether products of two modes must be integrated exactly.
            use: Decides what is done for data that are finer than the space.
        """
        place = place or Place()
        if place.is_discrete:
            at_points = PointSampler(self.box, self.domain, self.faults)
            nodes = at_points.points_of(place, requests, self.unit)
            read = functools.partial(at_points.sample, nodes=nodes)
        else:
            nodes, masks = self._grid(requests, place, gauss, use)
            read = functools.partial(self.on_grid, grid=nodes, masks=masks)
        return nodes, [None if r.datum is None else read(r) for r in requests]

    def hides(self, place: Place) -> bool:
        """Whether a place is a wall that is known to border no part of the domain."""
        surface = place.surface
        if surface is None or surface.hole is None:
            return False
        if not is_known(self.box, self.holes, self.mesh.axes):
            return False
        grid, _ = fit_grid(
            self.box, self.mesh, self.layout, holes=self.holes, face=surface
        )
        if not is_known(grid.region, grid.holes):
            return False
        inside, *covered = (
            functools.reduce(np.logical_and.outer, map(np.asarray, masks))
            for masks in (*grid.region, *grid.holes)
        )
        return not (inside & ~np.any(covered, axis=0)).any()

    def load(self, name: str, datum: Datum, gauss: bool = False) -> Samples:
        """A scalar datum that is integrated once, so can afford a finer grid."""
        return self.sample([Request(name, datum)], use="load", gauss=gauss)[1][0]

    def _grid(
        self, requests: Sequence[Request], place: Place, gauss: bool, use: Use
    ) -> tuple[Grid, Masks]:
        """The grid of a place that suits these data, and the masks of their boxes."""
        box = self.box
        mesh = self.mesh
        surface = place.surface
        cuts = []
        for request in requests:
            for cut in jumps(request.datum):
                checked_region(cut, box, request.name, self.faults)
                cuts.append(cut)
        data = [request.datum for request in requests]
        gauss = gauss and not mesh.is_cut
        details = details_for(
            data, box, mesh, use, gauss or surface in self.gauss_faces
        )
        if use == "bound" and not mesh.is_cut:
            cuts = []
        grid, masks = fit_grid(
            box,
            mesh,
            self.layout,
            details,
            region=place.region,
            holes=self.holes_on(surface),
            cuts=cuts,
            face=surface,
        )
        require_memory(
            4 * math.prod(grid.shape),
            f"A quadrature grid of shape {grid.shape}",
            "lower `degree`, or use fewer boxes or pixels",
            self.layout.parts,
        )
        if surface is not None:
            lengths = numpy_if_known(box.upper) - numpy_if_known(box.lower)
            grid = dataclasses.replace(grid, share=1 / lengths[surface.axis, ...])
        return with_density(grid, self.chart, box, self.unit), masks

    def on_grid(self, request: Request, grid: Grid, masks: Masks) -> Samples:
        """A datum on a grid, for whose cuts these are the masks."""
        datum = freeze(request.datum, request.name, self.box.dim, masks, self.domain)
        check_shape(request, datum.value_shape(), self.box.dim)
        if isinstance(datum, Constant):
            low = high = numpy_if_known(datum.value).reshape(-1)
            components = tuple(
                c if isinstance(c, jax.Array) else np.asarray(c) for c in low
            )
        else:
            arguments = datum, grid.axes(self.box), grid.holes, self.layout
            components, ranges, covers = _evaluate(*arguments)
            seen = components
            # Inside the caller's `jit`, known values spare it checks and choices.
            if is_known(arguments) and not is_known(ranges):
                with jax.ensure_compile_time_eval():
                    seen, ranges, covers = _evaluate(*arguments)
            self._remember(request, datum, grid, seen)
            self.faults.add(
                ~numpy_if_known(covers),
                f"`{request.name}` is needed at a point outside the box on which it "
                "is defined; build it on a box that covers the domain.",
            )
            low, high = map(numpy_if_known, ranges)
        check_values(request, low, high, self.faults)
        return Samples(grid, components, low, high)

    def _remember(
        self, request: Request, datum: AbstractDatum, grid: Grid, seen: Sequence[Real]
    ) -> None:
        is_split = self.layout.parts > 1
        if is_split or request.kind == "bound" or not is_only_functions(datum):
            return
        if (known := concrete_values((seen, grid, datum))) is None:
            return
        values, grid, concrete = known

        def evaluate(axes: Axes) -> Sequence[Real]:
            with jax.ensure_compile_time_eval():
                return _evaluate(concrete, list(axes), grid.holes, self.layout)[0]

        self.seen.append(Seen(request.name, values, grid, evaluate))


def make_sampler(
    box: Box,
    degree: Degree,
    features: Features,
    layout: Layout,
    faults: Faults,
    volumes: float | Callable[[Sequence[Pattern]], float] = 10,
    least_degree: int = 2,
) -> Sampler:
    """A sampler for a box, if this many arrays of coefficients fit in memory."""
    box = jax.tree.map(lambda corner: as_real(corner, "box"), box)
    checked_box(box, "box", faults)

    def require_room(patterns: Sequence[Pattern]) -> None:
        degrees, cells = zip(*((p.degree, p.cells) for p in patterns), strict=True)
        count = volumes(patterns) if callable(volumes) else volumes
        floats = count * math.prod(float(p.size) for p in patterns)
        floats += 12 * max(float(p.size) * (p.degree + 1) for p in patterns)
        what = f"A problem of `degree` {degrees}"
        remedy = "lower `degree`"
        if max(cells) > 1:
            what += f" on {' × '.join(map(str, cells))} cells"
            remedy += ", `count` or `grading`, use fewer boxes or pixels"
        remedy += ", or split it over more `devices`"
        require_memory(floats, what, remedy, layout.parts)

    mesh = make_mesh(box, degree, features, faults, require_room, least_degree)
    mesh = refusing_slips(mesh, box, features, faults.is_pure)
    domain = features.domain
    unit = 1.0
    if domain is not None and domain.chart is not None:
        unit = numpy_if_known(typical_density(domain.chart, box))
    return Sampler(box, mesh, layout, faults, domain=domain, unit=unit)
