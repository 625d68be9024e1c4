"""How the coordinates of a box stand for physical points."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import matmul
from .._runtime.checks import epsilon
from .._runtime.types import Flag, Number, Real
from .box import Box, slack_of
from .datum import AbstractDatum

Point = Float[Real, " d"]

# By dimension: how many points of the box are mapped, for a search to start from.
_SEEDS = {1: 64, 2: 24**2, 3: 12**3}
# How many of the nearest are tried. On a coil the very nearest may lie on another turn.
_TRIES = 128
_NEWTON_STEPS = 20


class AbstractChart(eqx.Module):
    """A map from the box to the physical domain, with the measure that it induces."""

    moves_points: ClassVar[bool]

    @abc.abstractmethod
    def position(self, x: Point) -> Point:
        """The physical point."""

    @abc.abstractmethod
    def density(self, x: Point) -> Float[Real, ""]:
        """Physical volume over the box's, negative if the orientation is reversed."""

    @abc.abstractmethod
    def slopes(self, x: Point) -> Float[Real, "d d"] | None:
        """Each coordinate's physical gradient, as a row; `None` is the identity."""

    def locate(
        self, box: Box, point: Point, rounding: Number
    ) -> tuple[Point, Point, Flag]:
        """A physical point's coordinates, their uncertainty, and if they were found.

        Args:
            rounding: The relative error of the point.
        """
        return point, slack_of(box, rounding), True

    def measure(self, x: Point, normal: int | None) -> Float[Real, ""]:
        """`density`, or the same for a face whose normal is along an axis."""
        slopes = None if normal is None else self.slopes(x)
        stretch = 1 if slopes is None else jnp.linalg.norm(slopes[normal])
        return stretch * abs(self.density(x))


class AbstractRadialChart(AbstractChart):
    """The first coordinate is a radius, which changes volumes but moves no point."""

    moves_points: ClassVar[bool] = False

    def position(self, x):
        return x

    def slopes(self, x):
        return None


class Revolved(AbstractRadialChart):
    """Each point stands for a circle about the axis."""

    def density(self, x):
        return 2 * np.pi * x[0]


class Spheres(AbstractRadialChart):
    """Each point of a 1D box stands for a sphere about the origin."""

    def density(self, x):
        return 4 * np.pi * x[0] ** 2


def _cofactors(a: Float[Real, "d d"]) -> Float[Real, "d d"]:
    """The cofactors are written out, since LAPACK would be called for each node."""
    if len(a) == 1:
        return jnp.ones_like(a)
    if len(a) == 2:
        return jnp.array([[a[1, 1], -a[1, 0]], [-a[0, 1], a[0, 0]]])
    return jnp.cross(jnp.roll(a, -1, 0), jnp.roll(a, -2, 0))


def spread_points(box: Box) -> Float[Real, "seeds d"]:
    """Points that fill the box evenly, no two of which share a coordinate.

    However long and thin the image is, they then lie closely along it.
    """
    count = _SEEDS[box.dim]
    steps = np.array([1 / count, 2**0.5, 3**0.5])[None, : box.dim]
    fractions = (np.arange(count)[:, None] + 0.5) * steps % 1
    return box.lower[None] + fractions * box.lengths[None]


class Deformed(AbstractChart):
    """The domain is the image of the box under a user's function."""

    function: AbstractDatum
    periodic: tuple[int, ...] = eqx.field(static=True)
    moves_points: ClassVar[bool] = True

    def position(self, x):
        return self.function.value_at(x).reshape(x.shape)

    def density(self, x):
        jacobian = jax.jacfwd(self.position)(x)
        return (jacobian[0] * _cofactors(jacobian)[0]).sum()

    def slopes(self, x):
        return _cofactors(jax.jacfwd(self.position)(x)).T / self.density(x)

    def _step(self, x: Point, point: Point) -> Point:
        """One step of Newton's method towards a physical point."""
        return x + matmul(self.slopes(x), point - self.position(x))

    def locate(self, box, point, rounding):
        fixed, box, wanted = jax.lax.stop_gradient((self, box, point))
        x, slack, is_found = fixed._search(box, wanted, rounding)
        # Each step from the root doubles the number of derivatives that are right.
        moved = self._step(self._step(x, point), point)
        return x + (moved - jax.lax.stop_gradient(moved)), slack, is_found

    def _search(
        self, box: Box, point: Point, rounding: Number
    ) -> tuple[Point, Point, Flag]:
        """Newton's method from the nearest seeds in turn, until it finds the point."""
        seeds = spread_points(box)
        images = jax.vmap(self.position)(seeds)
        # An offset is rounded once or twice. The shape takes many operations.
        error = 2 * rounding * abs(images).max(axis=0)
        error += 100 * epsilon() * jnp.ptp(images, axis=0).max()
        own_error = slack_of(box, rounding)

        def improve(_: int, x: Point) -> Point:
            return jnp.clip(self._step(x, point), box.lower, box.upper)

        def attempt(last: _Attempt) -> _Attempt:
            # Kept outside the loop, these would be stored for each point of a grid.
            distances = ((images - point[None]) ** 2).sum(axis=1)
            untried = jnp.where(distances > last.distance, distances, jnp.inf)
            x = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, seeds[untried.argmin()])
            slack = matmul(abs(self.slopes(x)), error) + own_error
            is_found = (abs(self._step(x, point) - x) <= slack).all()
            return _Attempt(last.number + 1, untried.min(), x, slack, is_found)

        def goes_on(last: _Attempt) -> Flag:
            return jnp.logical_not(last.is_found) & (last.number < _TRIES)

        none = _Attempt(0, -jnp.ones_like(point[0]), seeds[0], own_error, False)
        found = jax.lax.while_loop(goes_on, attempt, none)
        return found.x, found.slack, found.is_found


class _Attempt(NamedTuple):
    """A search from one seed, which lies at that squared distance from the point."""

    number: int
    distance: Real
    x: Point
    slack: Point
    is_found: Flag
