"""Functions of the state, traced, and on the nodes of their places."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import matmul
from .._data.box import Box
from .._data.charts import AbstractChart
from .._data.datum import AbstractDatum
from .._data.freezing import filled
from .._data.of_state import State
from .._data.timed import AbstractTimed
from .._grids.place import Surface
from .._grids.sampler import Sampler
from .._grids.samples import Request, Samples, check_shape
from .._problem.law import DIFFUSION, STORAGE, Law, LawKind
from .._runtime.programs import small_program
from .._runtime.types import Real, Record
from .._tracing.frozen import FrozenFunction

# A state and its derivatives at a node are a *jet*. Each of its entries has an order:
# `None` for the value, or the axis along which it is the slope.
Orders: TypeAlias = tuple[int | None, ...]

# A traced law takes these, then its data, and last the point.
_Y, _GRADIENT, TIME_ARGUMENT = range(3)
# Laws are looked at on the typical state, a little way off it, and at room temperature
# in kelvin, since one of those may be a zero or a pole.
_OFF = 0.618
_ROOM = 293.0


class Clock(AbstractTimed):
    """Stands for the time, wherever an instant is taken."""

    def at_instant(self, t):
        return t


def traced_law(law: Law, dim: int, has_time: bool) -> Law:
    """The law with its function frozen, and its shape checked."""
    name = law.name
    function = law.function

    def of_arrays(y: Real, gradient: Real, t: Real, *rest: Real) -> Real:
        *values, x = rest
        try:
            return function(State(y, gradient, x, t if has_time else None), *values)
        except TypeError as error:
            if has_time or "NoneType" not in str(error):
                raise
            raise ValueError(
                f"`{name}` seems to read `s.t`, but the PDE is steady; wrap it in "
                f"`Evolution(pde, duration)`. It raised: {error}"
            ) from error

    shapes = [request.datum.value_shape() for request in law.data]
    frozen = FrozenFunction(of_arrays, name, (), (dim,), (), *shapes, (dim,))
    if (law.entry or law.kind.shape == "scalar") and frozen.shape not in [(), (1,)]:
        raise ValueError(
            f"`{name}` must return a scalar, but returns shape {frozen.shape}."
        )
    shape = (dim,) * len(law.entry) or frozen.shape
    check_shape(Request(name, None, law.kind.shape), shape, dim)
    if law.kind is STORAGE and frozen.reads(_GRADIENT):
        raise ValueError("`storage` reads `s.grad`; let it depend on `s.y` and `s.x`.")
    t = Clock() if has_time and frozen.reads(TIME_ARGUMENT) else np.zeros(())
    return law._replace(function=frozen, t=t)


def _probed_states(typical: Real) -> Real:
    return jnp.stack([typical, typical + _OFF, jnp.full_like(typical, _ROOM)])


class LawProbe(AbstractDatum):
    """A law at a few states, as a datum, so that its detail in x and t can be seen."""

    function: FrozenFunction
    data: tuple[AbstractDatum, ...]
    t: Any
    typical: Real
    box: Box
    chart: AbstractChart | None

    @classmethod
    def of(cls, law: Law, typical: Real, sampler: Sampler) -> Request | None:
        """The request for a law's probe; `None` if it reads neither x nor t."""
        function = law.function
        if not (function.reads(TIME_ARGUMENT) or function.reads(3 + len(law.data))):
            return None
        data = tuple(request.datum for request in law.data)
        probe = cls(function, data, law.t, typical, sampler.box, sampler.chart)
        return Request(law.name, probe, "any")

    def value_at(self, point):
        values = [datum.value_at(point) for datum in self.data]
        x = point if self.chart is None else self.chart.position(point)

        def at_state(y: Real) -> Real:
            return self.function(y, _OFF / self.box.lengths, self.t, *values, x)

        found = jax.vmap(at_state)(_probed_states(self.typical)[:2]).ravel()
        return jnp.where(jnp.isfinite(found), found, 0)

    def value_shape(self):
        return (2 * math.prod(self.function.shape),)


class Node(NamedTuple):
    """A law at one node. Jets and fluxes are in the box's coordinates."""

    law: "SampledLaw"
    x: Float[Real, " d"]
    data: Sequence[Real]

    def _slopes(self) -> Real | None:
        return self.law.chart and self.law.chart.slopes(self.x)

    def position(self) -> Float[Real, " d"]:
        return self.x if self.law.chart is None else self.law.chart.position(self.x)

    def _state(self, jet: Real) -> tuple[Real, Real]:
        """y and its physical gradient. What the jet leaves out is not read."""
        orders = self.law.inputs
        y = jet[0] if None in orders else jnp.zeros((), jet.dtype)
        if 0 not in orders:
            return y, jnp.zeros(len(self.x), jet.dtype)
        gradient = jet[-len(self.x) :]
        slopes = self._slopes()
        return y, gradient if slopes is None else matmul(gradient, slopes)

    def coefficient(self, jet: Real) -> Real:
        """The value of the user's function."""
        law = self.law
        return law.function(*self._state(jet), law.t, *self.data, self.position())

    def _applied(self, coefficient: Real, jet: Real) -> Float[Real, " outputs"]:
        law = self.law
        if law.entry:
            blank = jnp.zeros((len(self.x),) * len(law.entry), coefficient.dtype)
            coefficient = blank.at[law.entry].set(coefficient.reshape(()))
        result = jnp.reshape(law.kind.apply(coefficient, *self._state(jet)), -1)
        slopes = self._slopes() if law.kind.is_flux else None
        return result if slopes is None else matmul(slopes, result)

    def result(self, jet: Real) -> Float[Real, " outputs"]:
        """The rate, or the flux."""
        return self._applied(self.coefficient(jet), jet)

    def slopes(self, jet: Real) -> Float[Real, "outputs inputs"]:
        """The derivative of `result`.

        Where the user's function has none, as a norm at zero, it counts as constant.
        """
        coefficient = self.coefficient(jet)
        slope = jax.jacfwd(self.coefficient)(jet)
        slope = jnp.where(jnp.isfinite(slope), slope, 0)
        near = lambda step: self._applied(coefficient + matmul(slope, step), jet + step)
        return jax.jacfwd(near)(jnp.zeros_like(jet))

    def strength(self, jet: Real) -> Float[Real, ""]:
        """What has to stay positive: α's least eigenvalue, or the slope of H."""
        if self.law.kind is STORAGE:
            return self.slopes(jet)[0, 0]
        alpha = self.coefficient(jet)
        if alpha.ndim < 2:
            return alpha.reshape(())
        return jnp.linalg.eigvalsh((alpha + alpha.T) / 2)[0]


class SampledLaw(Record):
    """A law with its data at the nodes of its place.

    Attributes:
        support: One at the nodes where it holds; `None` is all.
        is_bulk: Whether its grid is that of the coefficients.
    """

    function: FrozenFunction
    grid: Any
    data: tuple[Samples, ...]
    support: Real | None
    t: Real
    chart: AbstractChart | None
    name: str = eqx.field(static=True)
    kind: LawKind = eqx.field(static=True)
    entry: tuple[int, ...] = eqx.field(static=True)
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    dim: int = eqx.field(static=True)
    surface: Surface | None = eqx.field(static=True)
    is_bulk: bool = eqx.field(static=True)

    @property
    def inputs(self) -> Orders:
        """What it reads of the state."""
        has_slopes = self.kind.uses_gradient or self.function.reads(_GRADIENT)
        has_value = self.kind.uses_y or self.function.reads(_Y) or not has_slopes
        return (None,) * has_value + tuple(range(self.dim)) * has_slopes

    @property
    def outputs(self) -> Orders:
        """What it multiplies of a test function."""
        return tuple(range(self.dim)) if self.kind.is_flux else (None,)

    @property
    def has_strength(self) -> bool:
        """Whether it is a diffusivity or a storage, which has to stay positive."""
        return self.kind in (DIFFUSION, STORAGE) and len(set(self.entry)) < 2

    @property
    def is_isotropic(self) -> bool:
        """Whether its flux is a scalar times the gradient in the box's coordinates."""
        is_scalar = not self.entry and len(self.function.shape) < 2
        is_mapped = self.chart is not None and self.chart.moves_points
        is_plain = is_scalar and not (is_mapped or self.function.reads(_GRADIENT))
        return self.kind is DIFFUSION and is_plain

    def weight(self) -> Real:
        """The measure of each node, which is zero where the law does not hold."""
        measure = self.grid.measure()
        return measure if self.support is None else measure * self.support

    def map(self, operation: Callable[..., Any], box: Box, *fields: Real) -> Any:
        """`operation(node, *values of the fields)` at every node.

        A node without weight repeats one that has some, so the user's function is
        called only where it holds.
        """
        shape = self.grid.stored_shape
        data = [
            jnp.stack([jnp.broadcast_to(c, shape) for c in s.components], -1).reshape(
                shape + own
            )
            for s, own in zip(self.data, self.shapes, strict=True)
        ]
        arrays = [data, fields, None]
        if self.support is not None or not self.grid.is_uniform:
            arrays[-1] = self.grid.map(lambda x: x, box)
            counts = jnp.broadcast_to(self.weight() != 0, shape)
            arrays = jax.tree.map(lambda x: filled(x, counts), arrays)

        def at_node(arrays: list[Any], x: Real) -> Any:
            data, fields, moved = arrays
            return operation(Node(self, x if moved is None else moved, data), *fields)

        return self.grid.map(at_node, box, arrays)


@small_program
def typical_strength(law: SampledLaw, box: Box, typical: Real) -> Float[Real, ""]:
    """A number that stands for a diffusivity, or a capacity, in norms and choices."""
    law, box, typical = jax.lax.stop_gradient((law, box, typical))

    def at_state(y: Real) -> tuple[Real, Real]:
        jet = jnp.stack([y if i is None else _OFF / box.lengths[i] for i in law.inputs])
        found = law.map(lambda node: node.strength(jet), box)
        counts = jnp.isfinite(found) & (found > 0)
        logarithm = jnp.log(jnp.where(counts, found, 1)).sum() / jnp.maximum(
            counts.sum(), 1
        )
        return jnp.exp(logarithm), counts.any()

    means, are_positive = jax.vmap(at_state)(_probed_states(typical))
    return means[jnp.argmax(are_positive)]


@small_program
def least_slope(storage: SampledLaw, box: Box, y: Real) -> tuple[Real, Real, Real]:
    """A storage's least slope at these nodal states, with its state and point."""
    storage, box, y = jax.lax.stop_gradient((storage, box, y))
    jets = jnp.broadcast_to(y, storage.grid.stored_shape)[..., None]
    at_node = lambda node, jet: (node.strength(jet), jet[0], node.position())
    slopes, states, points = storage.map(at_node, box, jets)
    least = jnp.unravel_index(slopes.argmin(), slopes.shape)
    return slopes[least], states[least], points[least]
