"""Fields that vary in time."""

from typing import TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import safe_root
from .._basis.elements import Elements
from .._basis.time_axis import TimeAxis
from .._data.box import Box
from .._data.boxed import over_batch
from .._data.timed import at_time
from .._runtime.checks import as_count, as_real
from .._runtime.types import Real, RealLike
from .readable import AbstractField
from .series import AbstractHistory

T = TypeVar("T", bound=AbstractField)


class Trajectory(AbstractHistory):
    """The state, the control or the adjoint of an `Evolution`.

    `at(t)` gives what a steady solution would hold, such as a `Field`. Where two
    elements meet, the state is that of the earlier, and the others of the later. It
    serves as a datum of another evolution.
    """

    _time: TimeAxis
    # A steady field that holds time series in place of some of its arrays.
    template: AbstractField
    _elements: Elements | None = None

    @property
    def time_axis(self):
        return self._time

    @property
    def time(self) -> Elements | int:
        """What to pass as `time` for the same elements."""
        return self._time.degree if self._elements is None else self._elements

    @property
    def box(self) -> Box:
        """The box on which it is defined."""
        return self.template.box

    def of(self, template: AbstractField) -> "Trajectory":
        """Another on the same elements in time."""
        return Trajectory(self._time, template, self._elements)

    def at_instant(self, t):
        return at_time(self.template, t)

    def in_volume(self):
        return None if self.template.in_volume() is None else self

    def on_faces(self):
        return [(face, self.of(part)) for face, part in self.template.on_faces()]

    def __call__(self, t: RealLike, points: RealLike) -> Float[Real, "..."]:
        """`at(t)(points)`."""
        return self.at(t)(points)

    @over_batch
    def integral(self) -> Float[Real, ""]:
        """The integral over space and time."""
        return self._time.duration * self.averaged(lambda field: field.integral())

    @over_batch
    def norm(self) -> Float[Real, ""]:
        """The L² norm over space and time."""
        square = self.averaged(lambda field: jnp.square(field.norm()))
        return safe_root(self._time.duration * square)

    def __repr__(self) -> str:
        return f"Trajectory({type(self.template).__name__}, time={self.time!r})"


def steady_form(field: T | Trajectory) -> T:
    """What has the kind, the box, the domain and the axes of its instants."""
    return cast(T, field.template) if isinstance(field, Trajectory) else field


def as_times(trajectory: Trajectory, times: int | RealLike, name: str) -> np.ndarray:
    """A user's instants, or that many spaced evenly from start to end."""
    if isinstance(times, int | np.integer):
        return np.linspace(0, float(trajectory.times[-1]), as_count(times, name, 2))
    return np.ravel(as_real(times, name))
