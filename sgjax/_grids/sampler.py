"""The one place where a user's datum becomes an array and is checked."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._basis.contraction import Layout
from .._basis.elements import Degree
from .._basis.pattern import Pattern
from .._data.box import Box, checked_box, checked_region
from .._data.boxed import AbstractBoxedDatum
from .._data.datum import (
    AbstractCompoundDatum,
    AbstractDatum,
    Axes,
    Constant,
    Datum,
    jumps,
    knots,
)
from .._data.domain import Domain
from .._data.freezing import Masks, freeze
from .._data.piecewise import Piecewise
from .._resolution.convergence import sampling_trouble
from .._resolution.troubles import Trouble, coefficient_trouble
from .._runtime.checks import Faults, as_real, is_known, not_finite, one_or_nan, settle
from .._runtime.memory import require_memory
from .._runtime.types import Number, Real, Record
from .density import typical_density, with_density
from .detail import Use, details_for
from .grid import Grid, fit_grid
from .mesh import Features, Mesh, make_mesh, peek

Kind = Literal["scalar", "vector", "scalar or matrix", "bound"]


class Request(NamedTuple):
    """A datum, the argument that it came from, and what it should be."""

    name: str
    datum: Datum | None
    kind: Kind = "scalar"


class Samples(Record):
    """A datum on a grid, as a flat tuple of its components, and their ranges.

    The components of a constant are scalars.
    """

    grid: Grid
    components: tuple[Real, ...]
    low: Float[Real, " components"]
    high: Float[Real, " components"]

    @property
    def values(self) -> Real:
        (values,) = self.components
        return values

    @property
    def is_constant(self) -> bool:
        return self.components[0].ndim == 0

    @property
    def midrange(self) -> Float[Real, " components"]:
        return self.low / 2 + self.high / 2


def is_only_functions(datum: Datum) -> bool:
    """Whether it is free of grids and fields, whose detail needs no sampling."""
    if isinstance(datum, AbstractCompoundDatum):
        return all(map(is_only_functions, datum.parts()))
    return not isinstance(datum, AbstractBoxedDatum)


def _check_shape(request: Request, shape: tuple[int, ...], dim: int) -> None:
    allowed, wanted = [(), (1,)], "a scalar"
    if request.kind == "vector":
        allowed = allowed if dim == 1 else [(dim,)]
        wanted = f"a vector of shape ({dim},)"
    elif request.kind == "scalar or matrix":
        allowed.append((dim, dim))
        wanted = f"a scalar or a matrix of shape ({dim}, {dim})"
    if shape not in allowed:
        raise ValueError(
            f"`{request.name}` must be {wanted} at each point, but has shape {shape}. "
            "Give a constant or a function of one point; wrap values on a grid in "
            "`sgjax.Gridded`."
        )


def check_values(request: Request, low: Real, high: Real, faults: Faults) -> None:
    if request.kind == "bound":
        fault, remedy = (low != low).any(), "give numbers, or None for no bound"
    else:
        fault, remedy = not_finite(low) | not_finite(high), "make it finite everywhere"
    faults.add(fault, f"`{request.name}` has a NaN or infinite value; {remedy}.")


@functools.partial(jax.jit, static_argnums=2)
def _evaluate(datum: AbstractDatum, axes: list[Array], layout: Layout):
    # Without the barrier XLA folds a datum on a known grid, very slowly.
    axes = jax.lax.optimization_barrier(axes)
    values = datum.values_on(axes, layout)
    values = values.reshape(*values.shape[: len(axes)], -1)
    components = tuple(layout.split(values[..., k]) for k in range(values.shape[-1]))
    ranges = [
        one_or_nan(~jnp.isnan(c).any()) * jnp.stack([c.min(), c.max()])
        for c in map(jax.lax.stop_gradient, components)
    ]
    return components, jnp.stack(ranges, axis=1), jnp.asarray(datum.covers(axes))


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Samples data on a box for one mesh, and records what is wrong with them."""

    box: Box
    mesh: Mesh
    layout: Layout
    faults: Faults
    # The arguments that have jumps or kinks, and what the space cannot represent.
    rough: list[str] = dataclasses.field(default_factory=list)
    troubles: list[Trouble] = dataclasses.field(default_factory=list)
    domain: Domain | None = None
    unit: Number = 1.0  # That of the grids' densities.

    @property
    def holes(self) -> tuple[Box, ...]:
        return () if self.domain is None else self.domain.holes

    def quiet(self) -> "Sampler":
        """A copy whose notes on roughness and resolution are dropped."""
        return dataclasses.replace(self, rough=[], troubles=[])

    def without_holes(self) -> "Sampler":
        domain = self.domain and Domain(self.domain.chart, ())
        return dataclasses.replace(self, domain=domain)

    def located(self, points: Real, name: str) -> Real:
        """Physical points that have to lie in the domain, in the box's coordinates."""
        if self.domain is None:
            return points
        points = self.domain.located(self.box, points, name, self.faults)
        self.faults.add(
            self.domain.is_void(self.box, list(points.T)).any(),
            f"`{name}` has a point inside one of the `holes`; move it out.",
        )
        return points

    def sample(
        self,
        requests: Sequence[Request],
        *,
        gauss: bool = False,
        use: Use = "nodal",
        region: Sequence[Box] = (),
        face: tuple[int, int] | None = None,
        plane: Real | None = None,
    ) -> tuple[Grid, list[Any]]:
        """The data on one shared grid; a datum that is `None` stays `None`.

        Args:
            gauss: Whether products of two modes must be integrated exactly.
            use: Decides what is done for data that are finer than the space.
            region: Boxes to whose union the grid is confined.
            face: The face to which it is confined.
            plane: A cut that stands in for that face.
        """
        cuts = list(self.holes)
        for request in requests:
            for cut in jumps(request.datum):
                checked_region(cut, self.box, request.name, self.faults)
                cuts.append(cut)
            is_rough = jumps(request.datum) or knots([request.datum], 0)
            if is_rough or region:
                self.rough.append(request.name)
            if is_rough and use == "coefficient":
                trouble = coefficient_trouble(request.name, request.datum, self.mesh)
                self.troubles.extend([Trouble(trouble)] if trouble else [])
        data = [request.datum for request in requests]
        grid, masks = fit_grid(
            self.box,
            self.mesh,
            self.layout,
            details_for(data, self.box, self.mesh, use, gauss),
            region=region,
            cuts=cuts,
            face=face,
            plane=plane,
        )
        require_memory(
            4 * math.prod(grid.shape),
            f"A quadrature grid of shape {grid.shape}",
            "lower `degree`, or use fewer boxes or pixels",
            self.layout.parts,
        )
        if self.domain is not None:
            grid = with_density(grid, masks, self.domain, self.box, self.unit)
        return grid, [
            None if request.datum is None else self._sample(request, grid, masks)
            for request in requests
        ]

    def load(self, name: str, datum: Datum, **where: Any) -> Samples:
        """A scalar datum that is integrated once, so can afford a finer grid."""
        return self.sample([Request(name, datum)], use="load", **where)[1][0]

    def at_nodes(
        self, request: Request, face: tuple[int, int] | None = None
    ) -> Samples:
        """A datum at the Lobatto nodes, wherever it jumps."""
        for cut in jumps(request.datum):
            checked_region(cut, self.box, request.name, self.faults)
        cuts = [*self.holes, *jumps(request.datum)] if self.mesh.is_cut else []
        grid, masks = fit_grid(self.box, self.mesh, self.layout, cuts=cuts, face=face)
        return self._sample(request, grid, masks)

    def _sample(self, request: Request, grid: Grid, masks: Masks) -> Samples:
        assert request.datum is not None
        datum = freeze(request.datum, request.name, self.box.dim, masks, self.domain)
        _check_shape(request, datum.value_shape(), self.box.dim)
        if self.holes and not isinstance(datum, Constant):  # It may be undefined there.
            pieces = [(hole, Constant(np.ones(()))) for hole in self.holes]
            datum = Piecewise(
                pieces, datum, _masks=tuple(masks[id(h)] for h in self.holes)
            )
        if isinstance(datum, Constant):
            low = high = settle(datum.value).reshape(-1)
            components = tuple(
                c if isinstance(c, jax.Array) else np.asarray(c) for c in low
            )
        else:
            arguments = datum, grid.axes(self.box), self.layout
            components, ranges, covers = _evaluate(*arguments)
            seen = components
            # Inside the caller's `jit`, known values spare it checks and choices.
            if is_known(arguments) and not is_known(ranges):
                with jax.ensure_compile_time_eval():
                    seen, ranges, covers = _evaluate(*arguments)
                    self._inspect(request, datum, grid, seen)
            else:
                self._inspect(request, datum, grid, seen)
            self.faults.add(
                ~settle(covers),
                f"`{request.name}` is needed at a point outside the box on which it "
                "is defined; build it on a box that covers the domain.",
            )
            low, high = settle(ranges)
        check_values(request, low, high, self.faults)
        return Samples(grid, components, low, high)

    def _inspect(
        self, request: Request, datum: AbstractDatum, grid: Grid, seen: Sequence[Real]
    ) -> None:
        """Notes a function whose samples have not converged, if they can be read."""
        if (
            self.layout.parts > 1
            or request.kind == "bound"
            or not is_only_functions(datum)
        ):
            return
        if (known := peek((seen, grid, self.mesh.axes, self.box))) is None:
            return
        values, grid, axes, box = known

        def evaluate(axes: Axes) -> Sequence[Real]:
            return _evaluate(peek(datum), list(axes), self.layout)[0]

        mesh = self.mesh._replace(axes=axes)
        if trouble := sampling_trouble(request.name, values, grid, mesh, box, evaluate):
            self.troubles.append(trouble)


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
        what, remedy = f"A problem of `degree` {degrees}", "lower `degree`"
        if max(cells) > 1:
            what += f" on {' × '.join(map(str, cells))} cells"
            remedy += ", `count` or `grading`, use fewer boxes or pixels"
        remedy += ", or split it over more `devices`"
        require_memory(floats, what, remedy, layout.parts)

    mesh = make_mesh(box, degree, features, faults, require_room, least_degree)
    domain, unit = features.domain, 1.0
    if domain is not None and domain.holes and mesh.elements is None:
        raise ValueError(
            "`holes` need `Elements`, which are cut at their faces; pass "
            "`Elements(degree)` as `degree`, or call `refine`."
        )
    if domain is not None and domain.chart is not None:
        unit = settle(typical_density(domain.chart, box))
    return Sampler(box, mesh, layout, faults, domain=domain, unit=unit)
