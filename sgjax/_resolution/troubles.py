"""Warning where structure or samples show that a space cannot represent the data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._runtime.checks import concrete_values
from .._runtime.types import Real
from .._runtime.warn import warn


class ResolutionWarning(UserWarning):
    """The space cannot represent a datum, so `error_estimate` may be far too small."""


class Trouble(NamedTuple):
    """What a space cannot represent, and the error estimates that make it a warning."""

    message: str
    estimates: tuple[float, float] | None = None  # `None` is all.


def warn_of(troubles: Sequence[Trouble], estimate: Callable[[], Real]) -> None:
    """Issues the warnings at the line of the user's call."""
    for message, estimates in dict.fromkeys(troubles):
        known = None if estimates is None else concrete_values(estimate())
        if estimates is None or (
            known is not None and estimates[0] <= known < estimates[1]
        ):
            warn(f"{message}; or call `refine`.", ResolutionWarning)
