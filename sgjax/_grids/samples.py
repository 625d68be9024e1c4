"""A datum at the nodes of a place, and the checks on its shape and values."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Volume
from .._runtime.checks import Faults, is_zero, not_finite, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real, Record

Kind = Literal["scalar", "vector", "scalar or matrix", "bound", "any"]


class Request(NamedTuple):
    """A datum, the argument that it came from, and what it should be."""

    name: str
    datum: Any
    kind: Kind = "scalar"


class Samples(Record):
    """A datum on a grid, as a flat tuple of its components, and their ranges.

    The components of a constant are scalars. The ranges leave out the holes.
    """

    grid: Any  # A `Grid`, or `Points`.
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

    def with_components(self, components: Sequence[Real]) -> "Samples":
        """Other values on the same grid, with their ranges where they count."""
        ranges = ranges_over(components, self.grid.measure())
        return Samples(self.grid, tuple(components), *ranges)

    def weighted(self) -> "Samples":
        """These samples times the measure of their place."""
        vanishes = self.is_constant and all(map(is_zero, self.components))
        if self.grid.is_uniform or vanishes:
            return self
        components, ranges = times_measure(self.grid, self.components)
        return Samples(self.grid, components, *numpy_if_known(ranges))


@small_program
def times_measure(
    grid: Any, components: tuple[Real, ...]
) -> tuple[tuple[Real, ...], Real]:
    """Values on a grid times the measure of each node, and their ranges."""
    measure = grid.measure()
    weighted = tuple(measure * c for c in components)
    return weighted, _ranges(weighted, measure)


def ranges_over(components: Sequence[Real], measure: Real) -> tuple[Real, Real]:
    """Each component's least and greatest value at the nodes of positive measure."""
    low, high = numpy_if_known(_ranges(tuple(components), measure))
    return low, high


@small_program
def _ranges(components: tuple[Real, ...], measure: Volume) -> Real:
    components, counts = jax.lax.stop_gradient((components, measure > 0))
    low = [jnp.where(counts, c, jnp.inf).min() for c in components]
    high = [jnp.where(counts, c, -jnp.inf).max() for c in components]
    return jnp.where(counts.any(), jnp.array([low, high]), 0)


def check_shape(request: Request, shape: tuple[int, ...], dim: int) -> None:
    """Raises unless a value of this shape is of the kind that was asked for."""
    allowed = [(), (1,)]
    wanted = "a scalar"
    if request.kind == "vector":
        allowed = allowed if dim == 1 else [(dim,)]
        wanted = f"a vector of shape ({dim},)"
    elif request.kind == "scalar or matrix":
        allowed.append((dim, dim))
        wanted = f"a scalar or a matrix of shape ({dim}, {dim})"
    if shape not in allowed and request.kind != "any":
        raise ValueError(
            f"`{request.name}` must be {wanted} at each point, but has shape {shape}. "
            "Give a constant or a function of one point; wrap values on a grid in "
            "`sgjax.Gridded`, and a time series in `sgjax.Recorded`."
        )


def check_values(request: Request, low: Real, high: Real, faults: Faults) -> None:
    """Records a fault if values in this range are not allowed."""
    if request.kind == "bound":
        fault = (low != low).any()
        remedy = "give numbers, or None for no bound"
    else:
        fault = not_finite(low, high)
        remedy = "make it finite everywhere (a result is NaN in its own holes)"
    faults.add(fault, f"`{request.name}` has a NaN or infinite value; {remedy}.")
