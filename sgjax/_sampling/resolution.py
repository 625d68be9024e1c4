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
from .._fields.datum import Datum, jumps, knots
from .._types import Real
from .grid import Grid
from .mesh import Mesh, peek

# Fewer orders than this tell nothing about decay.
_LEAST_DEGREE = 7
# A series that keeps this much from one quarter to the next has a jump, a kink or a
# feature finer than the nodes. Smooth data that are resolved at all fall faster.
_SLOW_DECAY = 0.25
# A tail this small, beside the datum's variation, is harmless.
_NEGLIGIBLE = 1e-7
# How many lines along each axis are looked at, at most.
_LINES = 1024


class ResolutionWarning(UserWarning):
    """The space cannot represent a datum, so `error_estimate` may be far too small."""


class Trouble(NamedTuple):
    """What a space cannot represent, and the error estimate that would own up to it."""

    message: str
    size: float = math.inf


def warn_of(troubles: Sequence[Trouble], estimate: Callable[[], Real]) -> None:
    """Issues the warnings at the line of the user's call."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("sgjax."):
        frame, level = frame.f_back, level + 1
    for message, size in dict.fromkeys(troubles):
        known = peek(estimate()) if size < math.inf else None
        if known is None or known < size:
            warnings.warn(f"{message}; or call `refine`.", ResolutionWarning, level)


def _series(rule: AbstractRule, axis: AbstractAxis) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of each piece of a rule, and the map from their values to a series."""
    if rule.holds_lobatto:
        tables = axis.pattern.tables
        entries = tables.entries[tables.degrees == axis.degree]
        return entries, legendre.lobatto(axis.degree).interpolation
    if isinstance(rule, ElementRule):
        pieces, count = rule.pieces[0].local.shape
    else:
        assert isinstance(rule, Rule)
        pieces, count = len(rule.nodes) // rule.count, rule.count
    nodes, weights = legendre.gauss(count)
    projection = legendre.vandermonde_of(nodes, count - 1).T * weights
    return np.arange(pieces * count).reshape(pieces, count), projection


def unconverged_tail(
    values: np.ndarray, grid: Grid, axes: Sequence[AbstractAxis]
) -> float:
    """The largest end of a Legendre series of the samples that does not fall off."""
    low, high = values.min(), values.max()
    if not np.isfinite(high - low) or high == low:
        return 0.0
    noise = _NEGLIGIBLE + 50 * epsilon() * max(-low, high) / (high - low)
    worst = 0.0
    for i, (rule, axis) in enumerate(zip(grid.rules, axes, strict=True)):
        entries, projection = _series(rule, axis)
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
