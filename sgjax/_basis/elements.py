"""How a user asks for piecewise polynomials."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._runtime.checks import as_count, as_real, is_known
from .._runtime.types import PerAxis, PlainModule, Real, RealLike

Counts: TypeAlias = int | tuple[int, ...]

# The nodes that an axis gains when an int degree has to be cut.
_SPARE_NODES = 16


def _as_counts(value: PerAxis, name: str, minimum: int) -> Counts:
    if isinstance(value, np.ndarray | jax.Array) and is_known(value):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(as_count(n, name, minimum) for n in value)
    return as_count(value, name, minimum)


def as_degree(
    degree: PerAxis, dim: int, minimum: int = 2, name: str = "degree"
) -> tuple[int, ...]:
    """A user's `degree`, as one int for each axis."""
    counts = _as_counts(degree, name, minimum)
    if isinstance(counts, int):
        return (counts,) * dim
    if len(counts) != dim:
        raise ValueError(
            f"`{name}` has {len(counts)} entries, but the box has {dim} axes; "
            "give one int, or one for each axis."
        )
    return counts


def shared_degree(degree: int, intervals: int) -> int:
    """The degree of each interval, on an axis that was asked for as one polynomial.

    The intervals share its nodes equally, since their widths may be traced. The spare
    nodes let a few intervals keep most of a low degree, and cost little at a high one.
    """
    return min(degree, max(math.ceil((degree + _SPARE_NODES) / intervals), 2))


def _as_breaks(breaks: Any) -> tuple[Float[Real, " _"], ...]:
    if not hasattr(breaks, "__len__") or getattr(breaks, "ndim", 1) == 0:
        raise TypeError(
            f"`breaks` must hold one list for each axis, but is {breaks!r}."
        )
    lists = [as_real([] if x is None else x, "breaks") for x in breaks]
    if lists and all(x.ndim == 0 for x in lists):  # The one list of a 1D box.
        lists = [as_real(lists, "breaks")]
    if any(x.ndim != 1 for x in lists):
        raise ValueError(
            "`breaks` must hold one flat list of coordinates for each axis, such as "
            "`[[0.3, 0.6], []]`."
        )
    return tuple(lists)


class Elements(PlainModule):
    """Continuous piecewise polynomials on a tensor grid. It goes where `degree` does.

    Each axis is cut at the corners of every `Piecewise` and region, at point sources,
    at the pixel edges of a `Gridded(..., cells=True)` coefficient or state bound, and
    at `breaks`. The cuts move with traced corners. With nothing to cut, this is one
    polynomial.

    An int `degree` is cut only if the data force it, and then shared between the
    intervals; here every element has the degree that you give.

    Args:
        degree: The polynomial degree, at least 1.
        count: Into how many equal cells each interval between cuts is split.
        breaks: Further cuts: one list of coordinates for each axis.
        grading: How many layers, each a fifth as thick as the last, lie towards each
            cut and each end. They resolve corners. The degree falls by two a layer,
            to half of `degree`.

    `degree`, `count` and `grading` are ints, or one for each axis.
    """

    degree: Counts = eqx.field(static=True)
    count: Counts = eqx.field(static=True)
    grading: Counts = eqx.field(static=True)
    # Known breaks are static, so that they decide shapes even under `jit`.
    _known_breaks: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    _traced_breaks: tuple[Float[Real, " _"], ...]
    intervals: tuple[int, ...] | None = eqx.field(static=True, repr=False)

    def __init__(
        self,
        degree: PerAxis,
        *,
        count: PerAxis = 1,
        breaks: Sequence[RealLike | None] | Real | None = None,
        grading: PerAxis = 0,
    ):
        self.degree = _as_counts(degree, "degree", 1)
        self.count = _as_counts(count, "count", 1)
        self.grading = _as_counts(grading, "grading", 0)
        lists = () if breaks is None else _as_breaks(breaks)
        known = lists if is_known(lists) else ()
        self._known_breaks = tuple(tuple(x.tolist()) for x in known)
        self._traced_breaks = () if known else lists
        self.intervals = None

    @property
    def breaks(self) -> tuple[Sequence[float] | Real, ...] | None:
        """The coordinates of `breaks`, for each axis."""
        return self._known_breaks or self._traced_breaks or None

    def with_intervals(self, intervals: tuple[int, ...]) -> "Elements":
        """A copy that knows how many intervals the cuts leave on each axis.

        Under `jit` nothing else tells how many of the traced corners coincide.
        """
        return self._with(intervals=intervals)

    def with_degree(self, degree: Counts) -> "Elements":
        """A copy with the same cuts, and another degree."""
        return self._with(degree=degree)

    def _with(self, **changes: Any) -> "Elements":
        copy = object.__new__(Elements)
        vars(copy).update(vars(self), **changes)
        return copy

    def __repr__(self) -> str:
        defaults = {"count": 1, "breaks": None, "grading": 0}
        given = [
            f"{k}={getattr(self, k)}"
            for k, v in defaults.items()
            if getattr(self, k) != v
        ]
        return f"Elements({', '.join([str(self.degree), *given])})"


class ElementDegree(tuple[int, ...]):
    """The degrees of a solution on elements, which stand for those as an argument.

    Programs pass `solution.degree` back to `solve` to get the same space. They also
    compare it with a plain tuple, so it equals one. As an argument that tuple means
    another space, so its hash differs: no cache or dict takes one for the other.
    """

    elements: Elements

    def __eq__(self, other: object) -> bool:
        if isinstance(other, ElementDegree) and self.elements is not other.elements:
            return bool(eqx.tree_equal(self.elements, other.elements))
        return tuple(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(("elements", *self))


Degree: TypeAlias = PerAxis | Elements


def as_elements(degree: Degree) -> Elements | None:
    """The elements that a user's `degree` asks for; `None` for plain ints."""
    if isinstance(degree, ElementDegree):
        return degree.elements
    return degree if isinstance(degree, Elements) else None
