"""The times at which the series of a problem cut time, and the clock they share."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._runtime.checks import (
    is_known,
    numpy_if_known,
    working_dtype,
)
from .._runtime.types import Number, Real
from .reading.times import Clock
from .timed import AbstractTimed, is_timed

# A curve is first read at this many times, and then in batches of as many.
_SAMPLES = 2**16


class AbstractScheduled(AbstractTimed):
    """Something that has a kink or a jump at each time of a series."""

    @property
    def schedule(self) -> "Schedule":
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class _Curve:
    """The series' own times as a function of t. It changes no compiled program."""

    function: Callable | None = dataclasses.field(compare=False)
    name: str


class Schedule(AbstractScheduled):
    """The times of a series, as t unless the series is read along a `curve`."""

    times: Float[Real, " times"]
    clock: Clock | None = eqx.field(static=True)
    curve: _Curve | None = eqx.field(static=True, default=None)

    @classmethod
    def along_curve(cls, times: Real, curve: Callable | None, name: str) -> "Schedule":
        """For a series that is read at `curve(t)`; `None` if that is traced."""
        return cls(times, None, _Curve(curve, name))

    @property
    def schedule(self):
        return self

    def at_instant(self, t):
        return None

    def check_span(self, name, duration, faults):
        if self.clock is not None and self.clock.unit is None:
            faults.add(
                numpy_if_known(duration) <= numpy_if_known(self.times)[-1] / 60,
                f"`{name}` is a `Recorded` series of dates or durations that is long "
                "enough for `duration` to be in seconds, minutes or a longer unit. Say "
                "which, as in `Recorded(series, unit='s')`, or 'min', 'h' or 'D'.",
            )

    def cuts(self, duration: Number) -> Float[Real, " _"]:
        """The times between its pieces. Some may lie outside the duration."""
        inner = numpy_if_known(self.times)[1:-1]
        if self.curve is None or not len(inner):
            return inner
        if self.curve.function is None or not is_known(inner, duration):
            raise TypeError(
                f"`{self.curve.name}` reads a series at a time that is not a·t + b, "
                "and that time, the series' times or `duration` are traced, so its "
                "cuts cannot be found. Keep them out of `jit` and `grad`, or write the "
                "series out over the whole duration, as `numpy.tile` does."
            )
        with jax.ensure_compile_time_eval():
            end = float(duration)
            return _crossings(self.curve.function, np.asarray(inner), end)


def _crossings(curve: Callable, knots: np.ndarray, end: float) -> np.ndarray:
    """The first floats at which a curve, such as t % day, is in another piece."""
    read = jax.jit(jax.vmap(curve))

    def piece(t: np.ndarray) -> np.ndarray:
        batches = np.resize(t, (-(-len(t) // _SAMPLES), _SAMPLES))
        values = np.concatenate(list(map(read, batches)))[: len(t)]
        return np.searchsorted(knots.astype(t.dtype), values, side="right")

    t = np.linspace(0, end, _SAMPLES, dtype=working_dtype())
    before, after = t[:-1], t[1:]
    for _ in range(64):
        differs = (piece(before) != piece(after)).any(axis=1)
        before, after = before[differs], after[differs]
        middle = before + (after - before) / 2
        if ((middle == before) | (middle == after)).all():
            break
        before, after = np.append(before, middle), np.append(middle, after)
    return np.unique(after).astype(float)


def schedules_in(tree: object) -> list[Schedule]:
    """Those of all the series in a tree, and of those that its functions call."""
    leaves = jax.tree.leaves(tree, is_leaf=is_timed)
    return [x.schedule for x in leaves if isinstance(x, AbstractScheduled)]


def require_one_clock(schedules: Sequence[Schedule]) -> None:
    """Raises unless a date is the same t in every series."""
    clocks = [x.clock for x in schedules if x.clock is not None]
    starts = sorted({clock.start for clock in clocks if clock.start is not None})
    if len({start.endswith("+00:00") for start in starts}) > 1:
        raise ValueError(
            "One `Recorded` series has a time zone and another has none; give it one, "
            "as `series.tz_localize(zone)` does."
        )
    if len(starts) > 1:
        raise ValueError(
            f"One `Recorded` series has t = 0 at {starts[0]}, and another at "
            f"{starts[-1]}. Give all the date at which the evolution begins, as in "
            f"`Recorded(series, start='{starts[-1]}')`."
        )
    if len({clock.unit or 1 for clock in clocks}) > 1:
        raise ValueError(
            "The `Recorded` series count their dates in different units; give all the "
            "same `unit`."
        )
