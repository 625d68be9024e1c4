"""Which elements the coefficients in a file of leaves belong to.

The file has an axis's cuts, and the number of its coefficients. It does not say how
`degree`, `count` and `grading` share those out. But a solution is continuous, and with
any other division it is not.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from .._basis.pattern import Pattern

_HIGHEST_DEGREE = 1024
_MOST_LAYERS = 24


def _patterns(intervals: int, size: int) -> Iterator[Pattern]:
    """All that have this many coefficients."""
    for degree in range(1, min(size // intervals, _HIGHEST_DEGREE + 1)):
        for grading in range(_MOST_LAYERS + 1):
            layers = Pattern(intervals, degree, 0, grading).size
            splits, rest = divmod(size - layers, intervals * (degree + 1))
            if splits < 1:
                break
            if not rest:
                yield Pattern(intervals, degree, splits, grading)


def _judge(
    pattern: Pattern, cuts: np.ndarray, lines: Float[np.ndarray, "size lines"]
) -> tuple[bool, bool]:
    """Whether the lines are continuous with this pattern, and whether that is telling.

    It is not if there is no edge, or if an element is empty: the last coefficients of
    one polynomial look like further elements on which it vanishes.
    """
    tables = pattern.tables
    starts = tables.entries[:, 0]
    order = np.arange(pattern.size) - starts[tables.owner]
    widths = np.diff(cuts.astype(float))[tables.interval] * tables.width
    terms = lines * np.sqrt((2 * order + 1) / widths[tables.owner])[:, None]
    first = np.add.reduceat(terms * (-1.0) ** order[:, None], starts)
    last = np.add.reduceat(terms, starts)
    sizes = np.add.reduceat(abs(terms), starts).max(axis=1)
    rounding = float(np.finfo(lines.dtype).eps)
    is_continuous = (abs(first[1:] - last[:-1]) <= rounding**0.7 * sizes.max()).all()
    is_telling = len(starts) > 1 and sizes.min() > rounding**0.5 * sizes.max()
    return bool(is_continuous), bool(is_telling)


def pattern_of(
    cuts: Float[np.ndarray, " cuts"],
    lines: Float[np.ndarray, "size lines"],
    like: Pattern,
) -> Pattern | None:
    """The pattern of one axis; `None` if the coefficients do not show it.

    Args:
        lines: The coefficients, with that axis first.
        like: The pattern that is expected, which settles a tie.
    """
    intervals, size = len(cuts) - 1, len(lines)
    fits = (like.intervals, like.size) == (intervals, size)
    if fits and all(_judge(like, cuts, lines)):
        return like
    verdicts = {p: _judge(p, cuts, lines) for p in _patterns(intervals, size)}
    continuous = [p for p, (is_continuous, _) in verdicts.items() if is_continuous]
    if shown := [p for p in continuous if verdicts[p][1]]:
        return max(shown, key=lambda p: p.elements)
    if fits and (like in continuous or len(continuous) != 1 or like.elements > 1):
        return like
    similar = [p for p in continuous if p[2:] == like[2:]] or continuous
    return similar[0] if len(similar) == 1 else None
