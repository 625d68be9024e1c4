"""Warning where structure or samples show that a space cannot represent the data."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._data.datum import Datum, jumps, knots
from .._grids.mesh import Mesh, peek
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
        known = None if estimates is None else peek(estimate())
        if estimates is None or (
            known is not None and estimates[0] <= known < estimates[1]
        ):
            warn(f"{message}; or call `refine`.", ResolutionWarning)


def coefficient_trouble(name: str, datum: Datum | None, mesh: Mesh) -> str | None:
    """What the structure of one of the operator's coefficients shows."""
    found = [knots([datum], axis) for axis in range(len(mesh.axes))]
    has_jumps = jumps(datum) or any(
        k.is_jump and len(k.positions) for ks in found for k in ks
    )
    if has_jumps and name in ("alpha", "beta") and mesh.elements is None:
        return (
            f"`{name}` jumps, which one polynomial cannot follow, so the solution may "
            "be wrong by percents at any degree. Pass `Elements(degree)` as `degree`"
        )
    for axis, ks in zip(mesh.axes, found, strict=True):
        pixels = max((len(k.positions) + 2 - k.is_jump for k in ks), default=0)
        if pixels > axis.pattern.nodes:
            return (
                f"`{name}` has {pixels} pixels along an axis with {axis.pattern.nodes} "
                "nodes, so the solution cannot follow its detail. Raise `degree`, or "
                "give it `cells=True` and pass `Elements`"
            )
    return None
