"""How the coordinates of a box stand for physical points."""

import abc
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._basis.contraction import Layout
from .._runtime.checks import epsilon
from .._runtime.types import Flag, Real
from .box import Box
from .datum import AbstractDatum, map_over_grid

Point = Float[Real, " d"]

# By dimension: the samples along each axis, from the nearest of which a search starts.
_SEEDS = {1: 64, 2: 24, 3: 12}
_NEWTON_STEPS = 20


class AbstractChart(eqx.Module):
    moves_points: eqx.AbstractClassVar[bool]

    @abc.abstractmethod
    def position(self, x: Point) -> Point:
        """The physical point."""

    @abc.abstractmethod
    def density(self, x: Point) -> Float[Real, ""]:
        """Physical volume over the box's, negative if the orientation is reversed."""

    @abc.abstractmethod
    def slopes(self, x: Point) -> Float[Real, "d d"] | None:
        """Each coordinate's physical gradient, as a row; `None` is the identity."""

    @abc.abstractmethod
    def locate(self, box: Box, point: Point) -> tuple[Point, Flag]:
        """The coordinates of a physical point, and whether they were found."""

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

    def locate(self, box, point):
        return point, True


class Revolved(AbstractRadialChart):
    """Each point stands for a circle about the axis."""

    def density(self, x):
        return 2 * np.pi * x[0]


class Spheres(AbstractRadialChart):
    """Each point of a 1D box stands for a sphere about the origin."""

    def density(self, x):
        return 4 * np.pi * x[0] ** 2


def _cofactors(a: Float[Real, "d d"]) -> Float[Real, "d d"]:
    """Written out, as LAPACK would be called for each node."""
    if len(a) == 1:
        return jnp.ones_like(a)
    if len(a) == 2:
        return jnp.array([[a[1, 1], -a[1, 0]], [-a[0, 1], a[0, 0]]])
    return jnp.cross(jnp.roll(a, -1, 0), jnp.roll(a, -2, 0))


class Deformed(AbstractChart):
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
        return x + (self.slopes(x) * (point - self.position(x))[None]).sum(axis=1)

    def locate(self, box, point):
        fixed, box, wanted = jax.lax.stop_gradient((self, box, point))
        count, is_periodic = _SEEDS[box.dim], np.isin(range(box.dim), self.periodic)
        fractions = (np.arange(count) + 0.5) / count
        axes = [box.lower[i] + box.lengths[i] * fractions for i in range(box.dim)]
        seeds = map_over_grid(lambda x: x, axes, Layout()).reshape(-1, box.dim)
        images = jax.vmap(fixed.position)(seeds)

        def improve(_: int, x: Point) -> Point:
            return jnp.clip(fixed._step(x, wanted), box.lower, box.upper)

        def search(x: Point) -> tuple[Point, Real]:
            x = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, x)
            return x, abs(fixed.position(x) - wanted).max()

        x = seeds[((images - wanted[None]) ** 2).sum(axis=1).argmin()]
        x, miss = search(x)
        if self.periodic:  # The point may lie across the seam.
            at_end = is_periodic & ((x == box.lower) | (x == box.upper))
            other, gap = search(jnp.where(at_end, box.lower + box.upper - x, x))
            x, miss = jnp.where(gap < miss, other, x), jnp.minimum(gap, miss)
        # Each step from the root doubles the number of derivatives that are right.
        moved = self._step(self._step(x, point), point)
        is_found: Bool[Real, ""] = miss <= 100 * epsilon() * abs(images).max()
        return x + (moved - jax.lax.stop_gradient(moved)), is_found
