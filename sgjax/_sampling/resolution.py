"""Warning where structure or samples show that a space cannot represent the data."""

import math
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .._basis import legendre
from .._basis.axis import AbstractAxis
from .._basis.rules import AbstractRule, ElementRule, Rule
from .._checks import epsilon
from .._fields.datum import Axes, Datum, jumps, knots
from .._types import Real
from .grid import Grid
from .mesh import Mesh, peek

# Fewer orders than this tell nothing about decay.
_LEAST_DEGREE = 4
# A series that keeps this much from one quarter to the next has a jump, a kink or a
# feature finer than the nodes. Smooth data that are resolved at all fall faster.
_SLOW_DECAY = 0.25
# A tail this small, beside the datum's variation, is harmless.
_NEGLIGIBLE = 1e-7
# How many lines along each axis are looked at, at most.
_LINES = 1024
# On how many shifted grids a function that looks constant is tried.
_PROBES = 24


class ResolutionWarning(UserWarning):
    """The space cannot represent a datum, so `error_estimate` may be far too small."""


class Trouble(NamedTuple):
    """What a space cannot represent, and the error estimates that make it a warning."""

    message: str
    estimates: tuple[float, float] | None = None  # `None` is all.


def warn_of(troubles: Sequence[Trouble], estimate: Callable[[], Real]) -> None:
    """Issues the warnings at the line of the user's call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sgjax."):
        frame, level = frame.f_back, level + 1
    for message, estimates in dict.fromkeys(troubles):
        known = None if estimates is None else peek(estimate())
        if estimates is None or (
            known is not None and estimates[0] <= known < estimates[1]
        ):
            warnings.warn(f"{message}; or call `refine`.", ResolutionWarning, level)


def _series(
    rule: AbstractRule, axis: AbstractAxis
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each degree, its pieces' nodes, and the map from their values to a series."""
    if rule.holds_lobatto:
        tables = axis.pattern.tables
        return [
            (
                tables.entries[tables.degrees == n, : n + 1],
                legendre.lobatto(n).interpolation,
            )
            for n in {axis.degree, *axis.pattern.layer_degrees}
        ]
    if isinstance(rule, ElementRule):
        pieces, count = rule.pieces[0].local.shape
    else:
        assert isinstance(rule, Rule)
        pieces, count = len(rule.nodes) // rule.count, rule.count
    nodes, weights = legendre.gauss(count)
    projection = legendre.vandermonde_of(nodes, count - 1).T * weights
    return [(np.arange(pieces * count).reshape(pieces, count), projection)]


def unconverged_tail(
    values: np.ndarray, grid: Grid, axes: Sequence[AbstractAxis]
) -> float:
    """The largest end of a Legendre series of the samples that does not fall off."""
    low, high = values.min(), values.max()
    if not np.isfinite(high - low) or high == low:
        return 0.0
    noise = _NEGLIGIBLE + 50 * epsilon() * max(-low, high) / (high - low)
    worst = 0.0
    series = enumerate(map(_series, grid.rules, axes))
    for i, entries, projection in ((i, *x) for i, found in series for x in found):
        if len(projection) <= _LEAST_DEGREE:
            continue
        others = values.size / values.shape[i] / _LINES
        step = math.ceil(max(others, 1) ** (1 / max(values.ndim - 1, 1)))
        lines = np.moveaxis(values, i, -1)[
            (slice(None, None, step),) * (values.ndim - 1)
        ]
        window = 2 * max(len(projection) // 8, 1)
        series = (
            (lines[..., entries] - low) / (high - low) @ projection[-2 * window :].T
        )
        energies = (
            (series**2).reshape(-1, len(entries), 2, window).mean(axis=0).sum(axis=-1)
        )
        before, last = np.sqrt(energies.T)
        is_slow = (last > noise) & (last > _SLOW_DECAY * before)
        worst = max(worst, last[is_slow].max(initial=0))
    return worst


def sampling_trouble(name: str, tail: float, mesh: Mesh) -> Trouble:
    message = (
        f"The samples of `{name}` have not converged: it has a jump, a kink or a feature "
        "as fine as the nodes. Raise `degree`, state its jumps with `Piecewise`, or cut "
        "`Elements` there with `breaks`"
    )
    # A short series may be smooth data, poorly resolved, and the estimate then says so.
    is_plain = not mesh.is_cut and min(mesh.degree) >= 2 * _LEAST_DEGREE
    return Trouble(message, None if is_plain else (0, tail / 10))


def hides_between(
    constant: np.ndarray, axes: Axes, evaluate: Callable[[Axes], Sequence[Real]]
) -> bool:
    """Whether a function that is constant at the nodes differs anywhere between them."""
    for k in range(1, min(_PROBES, 2**16 // math.prod(map(len, axes))) + 1):
        shares = k * np.sqrt([2, 3, 5]) % 1
        pairs = zip(axes, shares, strict=False)
        shifted = [x + share * np.diff(x, append=x[-1]) for x, share in pairs]
        values = np.reshape(evaluate(shifted), (len(constant), -1))
        if (
            abs(values - constant[:, None]) > 50 * epsilon() * abs(constant).max()
        ).any():
            return True
    return False


def coefficient_trouble(name: str, datum: Datum | None, mesh: Mesh) -> str | None:
    """What the structure of one of the operator's coefficients shows."""
    found = [knots([datum], axis) for axis in range(len(mesh.axes))]
    has_jumps = jumps(datum) or any(
        k.is_jump and len(k.positions) for ks in found for k in ks
    )
    if has_jumps and name in ("alpha", "beta") and mesh.elements is None:
        return (
            f"`{name}` jumps, which one polynomial cannot follow, so the solution may be "
            "wrong by percents at any degree. Pass `Elements(degree)` as `degree`"
        )
    for axis, ks in zip(mesh.axes, found, strict=True):
        pixels = max((len(k.positions) + 2 - k.is_jump for k in ks), default=0)
        if pixels > axis.pattern.nodes:
            return (
                f"`{name}` has {pixels} pixels along an axis with {axis.pattern.nodes} "
                "nodes, so the solution cannot follow its detail. Raise `degree`, or give "
                "it `cells=True` and pass `Elements`"
            )
    return None
