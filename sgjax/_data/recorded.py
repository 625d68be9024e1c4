"""Data from a time series."""

import dataclasses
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
from .._runtime.warn import warn
from .box import Box
from .datum import AbstractDatum
from .fingerprint import fingerprint
from .gridded import Gridded
from .reading.missing import refuse_missing
from .reading.series import split_series
from .reading.times import ascending, read_times
from .timed import AbstractTimed, is_timed


@dataclasses.dataclass(frozen=True)
class _Origin:
    """The first date. All compare equal, so that a later series compiles nothing."""

    date: str | None = dataclasses.field(compare=False)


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


def _refuse_gaps(values: Real, labels: np.ndarray, hold: bool) -> None:
    if not is_known(values):
        return
    if hold:  # A bound is infinite where there is none. Sampling checks other data.
        values = np.where(np.isinf(values), 0, values)
    gaps = ~np.isfinite(np.asarray(values)).reshape(len(values), -1).all(axis=1)
    if gaps.any():
        raise ValueError(
            f"`values` is missing (NaN, masked or infinite) at {gaps.sum()} time(s), "
            f"first at {labels[gaps.argmax()]}. Fill the gaps, or drop those rows, as "
            "`series.dropna()` does, to join their neighbours. For a bound that "
            "lapses, give ±inf with `hold=True`."
        )
    refuse_missing(values)


class Recorded(AbstractTimed):
    """A datum of an `Evolution`, from a time series. `time` is cut at its times.

    It has to span the evolution, from t = 0 to `duration`; what lies beyond is ignored.
    It is differentiable in `values`, and in `times` if those are numbers.

    Args:
        values: An array with one row for each time, a pandas object with the times as
            its index, or an `xarray.DataArray` with a coordinate of time. Columns are
            the components of a vector, or belong to sensors, actuators or point
            sources. Missing values are refused.
        times: Numbers in the problem's own unit, or else durations or dates, which
            count in seconds; dates from the earliest. They may be uneven, and ascend or
            descend, but not repeat. By default, those that `values` brings.
        hold: Whether each value holds until the next time. Otherwise they are joined
            by straight lines. Either way the series ends at its last time. A held
            bound may be ±inf, where there is none.
        box: If it is given, the further axes of `values` are a grid on this box, which
            is read as `Gridded` reads it.
    """

    _fingerprint: Real | None
    values: Float[Real, "times ..."]
    # Known times are static, so that they decide shapes even under `jit`.
    _known_times: tuple[float, ...] = eqx.field(static=True)
    _traced_times: Float[Real, " times"] | None
    _grid: Gridded | None  # Without values.
    _origin: _Origin = eqx.field(static=True)
    hold: bool = eqx.field(static=True)

    def __init__(
        self,
        values: Any,
        times: Any = None,
        *,
        hold: bool = False,
        box: Box | None = None,
    ):
        self.hold = bool(hold)
        values, times = split_series(values, times, box is not None)
        grid = None if box is None else Gridded(box, values)
        self._grid = grid and _with_values(grid, None)
        values = values if grid is None else grid.values
        values = values.transpose(-1, *range(values.ndim - 1))
        read = read_times(times) if is_known(times) else None
        numbers = as_real(times, "times") if read is None else read.numbers
        if numbers.shape != values.shape[:1] or (box and values.ndim <= box.dim):
            raise ValueError(
                f"`values` has shape {values.shape}, but needs one row for each of the "
                f"{numbers.size} `times`" + ", and then the axes of `box`." * bool(box)
            )
        if values.size == 0:
            raise ValueError("`values` has no column; check how its file was read.")
        self._origin = _Origin(read and read.origin)
        if read is None:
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
        """The times, in ascending order; dates as seconds from the first."""
        if self._traced_times is None:
            return np.array(self._known_times)
        return self._traced_times

    def __repr__(self) -> str:
        return f"Recorded(shape={np.shape(self.values)}{', hold=True' * self.hold})"

    def __call__(self, t: RealLike) -> Float[Real, "..."]:
        """The values at one time, or at an array of times, whose axes come first."""
        t = as_real(t, "t")
        faults = Faults()
        faults.add(
            ~self._spans(t),
            "`t` lies outside the `Recorded` series (or is NaN); give times between "
            "its first and its last.",
        )
        t = faults.attach(t)
        values = jax.vmap(self._values_at)(jnp.ravel(t))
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
        before = jnp.searchsorted(jax.lax.stop_gradient(times), t, side="right") - 1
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
            "subtract the time at which that starts from `times`.",
        )
        faults.add(
            ~self._spans(duration),
            f"`{name}` is a `Recorded` series that ends too early{last}, before "
            "`duration`; shorten that, or add a value for its end. Dates count in "
            "seconds.",
        )


def records_in(tree: object) -> list[Recorded]:
    """All the series in a problem, or in any other tree."""
    leaves = jax.tree.leaves(tree, is_leaf=is_timed)
    return [leaf for leaf in leaves if isinstance(leaf, Recorded)]


def warn_of_origins(records: list[Recorded]) -> None:
    """Each series counts from its own first date, which may not be what was meant."""
    dates = sorted({record._origin.date for record in records} - {None}, key=str)
    if len({str(date).removesuffix("+00:00") for date in dates}) > 1:
        warn(
            f"One `Recorded` series starts at {dates[0]} and another at {dates[-1]}, "
            "but each counts from its own first date. Cut them to one start, or give "
            "`times` as `series.index - start`."
        )
