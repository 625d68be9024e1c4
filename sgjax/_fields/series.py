"""Numbers that vary over the duration of an evolution."""

import abc
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.time_axis import TimeAxis
from .._data.boxed import over_batch, rounding_of
from .._data.datum import AbstractDatum
from .._data.timed import AbstractTimed, at_time
from .._runtime.checks import Faults, as_real, epsilon, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Flag, Number, Real, RealLike
from .arithmetic import AbstractResultOperand
from .projected import project


@small_program
def _at_times(history: "AbstractHistory", t: Real) -> Any:
    if t.ndim == 0:
        return history.at_instant(t)
    return jax.vmap(_at_times, (None, 0))(history, t)


class AbstractHistory(AbstractTimed, AbstractResultOperand):
    """A part of an evolution's result, which can be read at any time."""

    @property
    @abc.abstractmethod
    def time_axis(self) -> TimeAxis: ...

    @property
    def times(self) -> Float[Real, " elements+1"]:
        """The ends of the elements in time, where it is most accurate."""
        return self.time_axis.edges

    @over_batch
    def at(self, t: RealLike) -> Any:
        """Its value at a time. An array of times gives a batch."""
        faults = Faults()
        rounding = rounding_of(t)
        t = as_real(t, "t")
        faults.add(
            ~numpy_if_known(self._spans(t, rounding)),
            "`t` lies outside the evolution (or is NaN); give times between 0 and its "
            "`duration`.",
        )
        t = faults.attach(t)
        # Passing through `jit` would make a known box and geometry traced.
        return self.at_instant(t) if t.ndim == 0 else _at_times(self, t)

    def _spans(self, t: Number, rounding: float = 0.0) -> Flag:
        t = numpy_if_known(t)
        end = numpy_if_known(self.times)[-1]
        slack = 4 * max(epsilon(), rounding) * end
        return ((t >= -slack) & (t <= end + slack)).all()

    def is_batch(self) -> bool:
        return self.time_axis.edges.ndim > 1

    def check_span(self, name, duration, faults):
        faults.add(
            ~numpy_if_known(self._spans(duration)),
            f"`{name}` comes from an evolution that is shorter than `duration`; "
            "shorten that, or continue it with `InTime`.",
        )

    def averaged(self, read: Callable[[Any], Any]) -> Any:
        """The mean over time of what is read off its values."""
        time = self.time_axis
        values = jax.vmap(lambda t: read(self.at_instant(t)))(time.nodes)
        return jax.tree.map(time.mean, values)


class TimeSeries(AbstractHistory):
    """A number or an array that varies in time: `amplitudes`, or a `flux`.

    It takes `+`, `-`, `*` and `/` with numbers, arrays and other series; with a field
    or a `Trajectory` that gives a `Trajectory`. A series of single numbers serves as a
    datum of another evolution.
    """

    def __call__(self, t: RealLike) -> Float[Real, "..."]:
        """The same as `at`. The axes of `t` come first."""
        return self.at(t)

    @over_batch
    def integral(self) -> Float[Real, "..."]:
        """The integral over time, by the quadrature that the solver used."""
        return self.time_axis.duration * self.mean()

    @over_batch
    def mean(self) -> Float[Real, "..."]:
        """`integral`, divided by the duration."""
        return self.averaged(lambda value: value)

    def __repr__(self) -> str:
        return f"TimeSeries(elements={self.time_axis.elements})"


@small_program
def _interpolate(time: TimeAxis, values: Real, start: Real | None, t: Real) -> Real:
    value = time.interpolate(values, t, is_after=start is None)
    if start is None:
        return value
    # At t = 0 it has the value `start`, and the slope of the first element.
    first = time.interpolate(values, jnp.zeros_like(t), is_after=False)
    return jnp.where(t > 0, value, start + (value - first))


class Interpolant(TimeSeries):
    """Polynomials through values at the nodes.

    Attributes:
        start: The value at t = 0, if it runs forwards from there. On an edge it then
            has the value of the element that ends; otherwise of the one that begins.
    """

    time: TimeAxis
    values: Float[Real, "nodes ..."]
    start: Real | None = None

    @property
    def time_axis(self):
        return self.time

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def at_instant(self, t):
        return _interpolate(self.time, self.values, self.start, t)

    def rates(self) -> Float[Real, "nodes ..."]:
        """∂/∂t at the nodes, jumps included."""
        return self.time.derivative(
            self.values, 0.0 if self.start is None else self.start
        )

    def __getitem__(self, index: tuple[Any, int]) -> "Interpolant":
        """The series of one entry of the last axis, as `[..., k]`."""
        start = None if self.start is None else self.start[index]
        return Interpolant(self.time, self.values[index], start)


class Amplitudes(TimeSeries):
    """The actuators' amplitudes: the projection of a polynomial onto their bounds.

    Attributes:
        pull: What they would be with no nominal values, bounds or sparsity.
        limits: The nominal values, and the lower and the upper bounds.
        point: Where those are read.
    """

    pull: Interpolant
    threshold: Real | None
    limits: tuple[AbstractDatum | None, ...]
    point: Float[Real, " d"]

    @property
    def time_axis(self):
        return self.pull.time

    def at_instant(self, t):
        nominal, lower, upper = (
            limit.value_at(self.point) if isinstance(limit, AbstractDatum) else limit
            for limit in at_time(self.limits, t)
        )
        drive = self.pull.at_instant(t) + (0 if nominal is None else nominal)
        return project(drive, self.threshold, lower, upper)


class Combination(TimeSeries):
    """A matrix times a series of vectors."""

    matrix: Float[Real, "... n"]
    series: TimeSeries

    @property
    def time_axis(self):
        return self.series.time_axis

    def at_instant(self, t):
        return combined(self.matrix, self.series.at_instant(t))


class Augmented(Combination):
    """The product, followed by the vector itself."""

    def at_instant(self, t):
        vector = self.series.at_instant(t)
        return jnp.concatenate([combined(self.matrix, vector), vector])


def combined(matrix: Real, values: Real | TimeSeries) -> Any:
    """The matrix times a vector, which may vary in time."""
    if isinstance(values, TimeSeries):
        return Combination(matrix, values)
    return jnp.matmul(matrix, values, precision="highest")
