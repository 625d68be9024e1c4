"""The one place where a user's datum becomes an array and is checked."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._basis.contraction import Layout
from .._checks import Faults, is_known, not_finite, one_or_nan, settle
from .._fields.box import Box, checked_region
from .._fields.datum import AbstractDatum, Constant, Datum, jumps, node_counts
from .._memory import require_memory
from .._types import Real
from .freezing import Masks, freeze
from .grid import Grid, fit_grid

Kind = Literal["scalar", "vector", "scalar or matrix", "bound"]


class Request(NamedTuple):
    """A datum, the argument that it came from, and what it should be."""

    name: str
    datum: Datum | None
    kind: Kind = "scalar"


class Samples(eqx.Module):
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


@functools.partial(jax.jit, static_argnums=2)
def _survey(datum: AbstractDatum, axes: list[Array], layout: Layout):
    return _evaluate(datum, axes, layout)[1:]


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Samples data on a box for one degree, and records what is wrong with them."""

    box: Box
    degree: tuple[int, ...]
    layout: Layout
    faults: Faults
    boxes_met: list[Box] = dataclasses.field(default_factory=list)

    def sample(
        self,
        requests: Sequence[Request],
        *,
        gauss: bool = False,
        resolve: bool = False,
        region: Sequence[Box] = (),
        face: tuple[int, int] | None = None,
    ) -> tuple[Grid, list[Any]]:
        """The data on one shared grid; a datum that is `None` stays `None`.

        Args:
            gauss: Whether products of two modes must be integrated exactly.
            resolve: Whether to add nodes for data that are finer than the degree.
            region: Boxes to whose union the grid is confined.
            face: The face to which it is confined.
        """
        cuts = []
        for request in requests:
            for cut in jumps(request.datum):
                checked_region(cut, self.box, request.name, self.faults)
                cuts.append(cut)
        self.boxes_met.extend([*cuts, *region])
        data = [request.datum for request in requests]
        counts = node_counts(data, self.degree) if resolve else None
        if gauss and counts is None:
            counts = tuple(n + 1 for n in self.degree)
        grid, masks = fit_grid(
            self.box,
            self.degree,
            self.layout,
            counts=counts,
            region=region,
            cuts=cuts,
            face=face,
        )
        require_memory(
            4 * math.prod(grid.shape),
            f"A quadrature grid of shape {grid.shape}",
            "lower `degree`, or use fewer boxes",
            self.layout.parts,
        )
        return grid, [
            None if request.datum is None else self._sample(request, grid, masks)
            for request in requests
        ]

    def load(self, name: str, datum: Datum, **where: Any) -> Samples:
        """A scalar datum that is integrated once, so can afford a finer grid."""
        return self.sample([Request(name, datum)], resolve=True, **where)[1][0]

    def _sample(self, request: Request, grid: Grid, masks: Masks) -> Samples:
        assert request.datum is not None
        datum = freeze(request.datum, request.name, self.box.dim, masks)
        _check_shape(request, datum.value_shape(), self.box.dim)
        if isinstance(datum, Constant):
            low = high = settle(datum.value).reshape(-1)
            components = tuple(
                c if isinstance(c, jax.Array) else np.asarray(c) for c in low
            )
        else:
            arguments = datum, grid.axes(self.box), self.layout
            components, ranges, covers = _evaluate(*arguments)
            if is_known(arguments) and not is_known(ranges):
                # Inside the caller's `jit`, known ranges spare it checks and choices.
                with jax.ensure_compile_time_eval():
                    ranges, covers = _survey(*arguments)
            self.faults.add(
                ~settle(covers),
                f"`{request.name}` is needed at a point outside the box on which it "
                "is defined; build it on a box that covers the domain.",
            )
            low, high = settle(ranges)
        check_values(request, low, high, self.faults)
        return Samples(grid, components, low, high)
