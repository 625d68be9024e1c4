"""Data from a time series."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._runtime.checks import (
    Faults,
    as_real,
    as_scalar,
    epsilon,
    is_known,
    numpy_if_known,
)
from .._runtime.types import Number, Real, RealLike
from .._tracing.calls import note_call
from .._tracing.frozen import in_pure_solve
from .arithmetic import AbstractOperand
from .box import Box
from .called import Outline
from .datum import AbstractDatum, Knots
from .fingerprint import fingerprint
from .gridded import Gridded
from .reading.containers import Axis, Table, as_table
from .reading.missing import refuse_fills
from .reading.times import Clock, ascending, read_times, time_axis_of
from .schedule import AbstractScheduled, Schedule


class _Uniform(AbstractDatum):
    """The same value everywhere, which unlike a constant may change with time."""

    value: Real

    def value_at(self, point):
        return self.value

    def value_shape(self):
        return self.value.shape


def _with_values(grid: Gridded, values: Real | None) -> Gridded:
    copy = object.__new__(Gridded)
    shape = () if values is None else values.shape
    vars(copy).update(vars(grid), values=values, _shape=shape)
    return copy


def _refuse_gaps(values: Real, labels: Any, hold: bool) -> None:
    if not is_known(values):
        return
    if hold:  # A bound is infinite where there is none. Sampling checks other data.
        values = np.where(np.isinf(values), 0, values)
    gaps = ~np.isfinite(np.asarray(values)).reshape(len(values), -1).all(axis=1)
    if gaps.any():
        raise ValueError(
            f"`values` is missing (NaN, masked, infinite or a fill value) at "
            f"{gaps.sum()} time(s), first at {labels[gaps.argmax()]}. Fill the gaps, "
            "or drop those rows, as `series.dropna()` does, to join their neighbours. "
            "For a bound that lapses, give ±inf with `hold=True`."
        )


class Recorded(AbstractScheduled, AbstractOperand):
    """A datum of an `Evolution`, from a time series. `time` is cut at its times.

    It has to span the evolution, from t = 0 to `duration`; what lies beyond is ignored.
    It is differentiable in `values`, and in `times` if those are numbers.

    Args:
        values: An array with one row for each time, a pandas object with the times as
            its index, or an `xarray.DataArray` with a coordinate of time. Columns are
            the components of a vector, or belong to sensors, actuators or point
            sources. Missing values are refused.
        times: Numbers in the problem's own unit, or else durations or dates. They may
            be uneven, and ascend or descend, but not repeat. By default, those that
            `values` brings.
        start: The date at t = 0; by default the earliest. All the dated series of a
            problem must have the same.
        unit: The problem's unit of time, such as `"s"`, `"h"` or `"D"`, in which dates
            and durations are counted. Without it they count in seconds, and an
            evolution that would fit into the series in minutes too is refused.
        hold: Whether each value holds until the next time. Otherwise they are joined
            by straight lines. Either way the series ends at its last time. A held
            bound may be ±inf, where there is none.
        box: If it is given, the further axes of `values` are a grid on this box, which
            is read as `Gridded` reads it.
        axes: With `box`, the names of the grid's axes, in the box's order.
        check_fills: Whether to refuse a customary fill value, such as −9999, that lies
            far from the other values.
    """

    _fingerprint: Real | None
    values: Float[Real, "times ..."]
    # Known times are static, so that they decide shapes even under `jit`.
    _known_times: tuple[float, ...] = eqx.field(static=True)
    _traced_times: Float[Real, " times"] | None
    _grid: Gridded | None  # Without values.
    _clock: Clock | None = eqx.field(static=True)
    hold: bool = eqx.field(static=True)

    def __init__(
        self,
        values: Any,
        times: Any = None,
        *,
        start: Any = None,
        unit: Any = None,
        hold: bool = False,
        box: Box | None = None,
        axes: str | Sequence[str] | None = None,
        check_fills: bool = True,
    ):
        self.hold = bool(hold)
        table = as_table(values, decode_times=times is None)
        k = time_axis_of(table, is_needed=times is None)
        times = table.axes[k].labels if times is None else times
        others = [i for i in range(len(table.axes)) if i != k]
        values = table.values.transpose(*others, k)
        if box is not None:
            table = Table(values, [*(table.axes[i] for i in others), Axis()])
            grid = Gridded(box, table, axes=axes, check_fills=check_fills)
            values = grid.values
            self._grid = _with_values(grid, None)
        elif axes is not None:
            raise ValueError("`axes` names those of a grid; pass its `box` too.")
        else:
            self._grid = None
            if table.has_rows and values.shape[:-1] == (1,):
                values = values[0]
            if check_fills and is_known(values) and values.size:
                for column in np.reshape(values, (-1, values.shape[-1])):
                    refuse_fills(column)
        values = values.transpose(-1, *range(values.ndim - 1))
        read = read_times(times, start, unit) if is_known(times) else None
        numbers = as_real(times, "times") if read is None else read.numbers
        if numbers.shape != values.shape[:1] or (box and values.ndim <= box.dim):
            raise ValueError(
                f"`values` has shape {values.shape}, but needs one row for each of the "
                f"{numbers.size} `times`" + ", and then the axes of `box`." * bool(box)
            )
        if values.size == 0:
            raise ValueError("`values` has no column; check how its file was read.")
        self._clock = read and read.clock
        if read is None:
            if start is not None or unit is not None:
                raise ValueError(
                    "`start` and `unit` are for dates; shift `times` instead."
                )
            faults = Faults()
            faults.add(
                ~(jnp.diff(numbers) > 0).all(),
                "`times` is traced, and so must ascend, with none repeated or NaN.",
            )
            self.values = values
            self._known_times = ()
            self._fingerprint = None
            self._traced_times = faults.attach(numbers)
            return
        order = ascending(read)
        _refuse_gaps(values, read.labels, self.hold)
        self.values = values[order]
        self._known_times = tuple(numbers[order].tolist())
        self._traced_times = None
        self._fingerprint = fingerprint([self._known_times], values)

    @property
    def times(self) -> Float[Real, " times"]:
        """The times, in ascending order; dates as so many `unit` from `start`."""
        if self._traced_times is None:
            return np.array(self._known_times)
        return self._traced_times

    @property
    def schedule(self):
        return Schedule(self.times, self._clock)

    def _outline(self) -> Outline:
        knots = Knots(self.times, is_jump=self.hold)
        return Outline([[knots]], is_series=True, clock=self._clock)

    def __repr__(self) -> str:
        return f"Recorded(shape={np.shape(self.values)}{', hold=True' * self.hold})"

    def __call__(self, t: RealLike) -> Float[Real, "..."]:
        """The values at one time, or at an array of times, whose axes come first."""
        t = as_real(t, "t")
        note_call(t, self._outline)
        faults = Faults(is_pure=in_pure_solve.get())
        faults.add(
            ~self._spans(t),
            "`t` lies outside the `Recorded` series (or is NaN); give times between "
            "its first and its last.",
        )
        if faults.is_pure:  # A held series has a value even at NaN.
            values = faults.attach(jax.vmap(self._values_at)(jnp.ravel(t)))
        else:
            values = jax.vmap(self._values_at)(jnp.ravel(faults.attach(t)))
        return values.reshape(*t.shape, *values.shape[1:])

    def at(self, t: RealLike) -> Real | Gridded:
        """The steady datum that it is at one time."""
        values = self(as_scalar(t, "t"))
        return values if self._grid is None else _with_values(self._grid, values)

    def _spans(self, t: Number) -> Real:
        times = numpy_if_known(self.times)
        t = numpy_if_known(t)
        slack = 4 * epsilon() * (abs(times[0]) + abs(times[-1]))
        return numpy_if_known(
            ((t >= times[0] - slack) & (t <= times[-1] + slack)).all()
        )

    def _values_at(self, t: Real) -> Real:
        times = jnp.asarray(self.times)
        values = jnp.asarray(self.values)
        before = jnp.searchsorted(times, t, side="right") - 1
        if self.hold:
            return values[jnp.maximum(before, 0)]
        k = jnp.clip(before, 0, len(times) - 2)
        share = (t - times[k]) / (times[k + 1] - times[k])
        return values[k] + share * (values[k + 1] - values[k])

    def at_instant(self, t):
        values = self._values_at(t)
        return (
            _Uniform(values) if self._grid is None else _with_values(self._grid, values)
        )

    def value_shape(self):
        return self.values.shape[1 + (self._grid.box.dim if self._grid else 0) :]

    def check_span(self, name, duration, faults):
        first = last = ""
        if self._known_times:
            first, last = (f", at t = {self._known_times[k]:.9g}" for k in (0, -1))
        faults.add(
            ~self._spans(0.0) & (numpy_if_known(self.times)[0] > 0),
            f"`{name}` is a `Recorded` series that starts after the evolution{first}; "
            "subtract the time at which that starts from `times`, or give a later "
            "`start`.",
        )
        faults.add(
            ~self._spans(duration),
            f"`{name}` is a `Recorded` series that ends too early{last}, before "
            "`duration`; shorten that, or add a value for its end. Dates count in "
            "`unit`, by default seconds.",
        )
        self.schedule.check_span(name, duration, faults)
