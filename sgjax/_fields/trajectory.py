"""Fields that vary in time."""

from typing import TypeVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import safe_root
from .._basis.elements import Elements
from .._basis.time_axis import TimeAxis
from .._data.box import Box, Region
from .._data.boxed import over_batch
from .._data.timed import AbstractTimed, at_time, is_timed
from .._runtime.checks import as_count, as_real
from .._runtime.types import Face, Real, RealLike
from .extremes import HIGHEST, LOWEST, extreme
from .readable import AbstractField
from .series import AbstractHistory

T = TypeVar("T", bound=AbstractField)


class Trajectory(AbstractHistory):
    """The state, the control or the adjoint of an `Evolution`.

    `at(t)` gives what a steady solution would hold, such as a `Field`. Where two
    elements meet, the state is that of the earlier, and the others of the later. It
    serves as a datum of another evolution.

    It takes `+`, `-`, `*` and `/` with numbers, steady fields, series and other
    trajectories, on any elements. The result is a `Trajectory` too.
    """

    _time: TimeAxis
    # A steady field that holds time series in place of some of its arrays, or else
    # what computes a field at each instant.
    template: AbstractField | AbstractTimed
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
        return steady_form(self).box

    def of(self, template: AbstractField | AbstractTimed) -> "Trajectory":
        """Another trajectory on the same elements in time."""
        return Trajectory(self._time, template, self._elements)

    def at_instant(self, t) -> AbstractField:
        return cast(AbstractField, at_time(self.template, t))

    def in_volume(self):
        return None if steady_form(self).in_volume() is None else self

    def on_faces(self):
        faces = [face for face, _ in steady_form(self).on_faces()]
        return [(face, self.of(_OnFace(self.template, face))) for face in faces]

    def __call__(self, t: RealLike, points: RealLike) -> Float[Real, "..."]:
        """`at(t)(points)`."""
        return self.at(t)(points)

    @over_batch
    def integral(self, region: Region | None = None) -> Float[Real, ""]:
        """The integral over time, and over the domain or a region of it."""
        return self._time.duration * self.averaged(lambda field: field.integral(region))

    @over_batch
    def mean(self, region: Region | None = None) -> Float[Real, ""]:
        """The mean over space and time. For space alone, use `at(times).mean()`."""
        return self.averaged(lambda field: field.mean(region))

    @over_batch
    def norm(self) -> Float[Real, ""]:
        """The L² norm over space and time."""
        square = self.averaged(lambda field: jnp.square(field.norm()))
        return safe_root(self._time.duration * square)

    @over_batch
    def max(self, region: Region | None = None) -> Float[Real, ""]:
        """The highest value over space and time, as `Field.max` finds it in space."""
        return extreme(self, region, HIGHEST).value

    @over_batch
    def min(self, region: Region | None = None) -> Float[Real, ""]:
        """The lowest value over space and time."""
        return extreme(self, region, LOWEST).value

    @over_batch
    def argmax(self, region: Region | None = None) -> tuple[Real, Real]:
        """The time and the physical point at which it takes its `max`."""
        found = extreme(self, region, HIGHEST)
        return found.time, found.point

    @over_batch
    def argmin(self, region: Region | None = None) -> tuple[Real, Real]:
        """The time and the physical point at which it takes its `min`."""
        found = extreme(self, region, LOWEST)
        return found.time, found.point

    def __repr__(self) -> str:
        return f"Trajectory({type(steady_form(self)).__name__}, time={self.time!r})"


class _OnFace(AbstractTimed):
    """What a control adds to one face, at each instant."""

    control: AbstractField | AbstractTimed
    face: Face = eqx.field(static=True)

    def at_instant(self, t):
        return dict(at_time(self.control, t).on_faces())[self.face]


def steady_form(field: T | Trajectory) -> T:
    """A field with the kind, the box, the domain and the axes of every instant.

    Its values are not to be read.
    """
    if not isinstance(field, Trajectory):
        return field
    return cast(T, field.at(0.0) if is_timed(field.template) else field.template)


def as_times(trajectory: Trajectory, times: int | RealLike, name: str) -> np.ndarray:
    """A user's instants, or that many spaced evenly from start to end."""
    if isinstance(times, int | np.integer):
        return np.linspace(0, float(trajectory.times[-1]), as_count(times, name, 2))
    return np.ravel(as_real(times, name))
