"""How far one space is from the next, in its degree and its layers."""

import math

from .._basis.pattern import GRADING_RATIO

# No forecast reaches further than this many layers, or this factor in cells.
LONGEST_STEP = 4


def raised(degree: int) -> int:
    """A degree that is higher by enough for a check: up to a quarter, in pairs."""
    return degree + (1 if degree < 4 else 2 * max(1, degree // 8))


def lowered(degree: int) -> int:
    """The highest degree that this one can check."""
    return max((n for n in range(degree) if raised(n) <= degree), default=0)


def layers_for(excess: float) -> int:
    """The layers that take this factor off an error that goes as the thinnest does."""
    return min(math.ceil(-math.log(max(excess, 1), GRADING_RATIO)), LONGEST_STEP)
