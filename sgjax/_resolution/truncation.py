"""Estimating what an expansion misses, from the last coefficients of its elements."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._basis.matrix import array_module
from .._basis.pattern import Pattern
from .._runtime.types import Real
from .expansion import ElementLine, Expansion, spread

# A series decays slowly if its last quarter keeps this much of the quarter before.
SLOW_DECAY = 0.1
# A solution is about this far from the truth, in units of the series that it omits.
GALERKIN_EXCESS = 2
# Measured ratios are kept in this range: the last coefficients are too noisy to promise
# more decay, and a series that does not decay still has a finite sum.
_RATIOS = 0.05, 0.8


class Truncation(NamedTuple):
    """For each element of one axis: its share of the error, and how its series ends."""

    errors: Float[Real, " e"]
    is_slow: Bool[Real, " e"]


def _continued(
    energies: Float[Real, "e n"], degrees: np.ndarray, width: Int[np.ndarray, " e"]
) -> tuple[Real, Real]:
    """The norm of the further windows of orders, and the ratio of the last two."""
    xp = array_module(energies)
    orders = np.arange(energies.shape[1])[None]
    window = (degrees[:, None] - orders) // width[:, None]
    last, before = (
        xp.sqrt((energies * ((window == k) & (orders > 0))).sum(axis=1)) for k in (0, 1)
    )
    ratio = xp.where(before > last, last / xp.where(before > 0, before, 1), 1)
    kept = xp.clip(ratio, *_RATIOS)
    return last * kept / xp.sqrt(1 - kept**2), ratio


def tail(energies: Float[Real, "e n"], degrees: np.ndarray) -> Truncation:
    """The norm of the orders beyond each element's degree.

    Fast decay goes on as over the last pairs of orders; pairs, since symmetry may zero
    every other one. Slow decay is algebraic, and goes on as over the last quarters.
    """
    xp = array_module(energies)
    pair = np.where(degrees < 4, 1, 2)
    fast, _ = _continued(energies, degrees, pair)
    slow, ratio = _continued(energies, degrees, np.maximum(degrees // 4, pair))
    is_slow = ratio > SLOW_DECAY
    return Truncation(xp.where(is_slow, xp.maximum(slow, fast), fast), is_slow)


def _energies(squares: Real, axis: int, line: ElementLine) -> Float[Real, "e n"]:
    others = tuple(k for k in range(squares.ndim) if k != axis)
    return line.by_element(squares.sum(axis=others))


def _is_outermost(pattern: Pattern) -> Bool[np.ndarray, " e"]:
    """Which elements lie nearer to an end of the axis than to any other cut."""
    tables = pattern.tables
    middle = tables.interval + tables.start + tables.width / 2
    distance = np.minimum(middle, pattern.intervals - middle)
    return (distance < 0.499) | (pattern.intervals == 1)


def pollution_weights(
    state: Expansion,
    alpha: Sequence[Real],
    patterns: Sequence[Pattern],
    lengths: Float[Real, " d"],
    is_uneven: bool | Real,
) -> list[Real]:
    """For each axis and element, the share of the energy that a squared slope has.

    Where the operator itself is singular, energy that is missing spoils the whole field
    by its share. That can be so among materials and holes, and where a face's condition
    changes. At the corners of the box, or round a point source in one material, only
    the data are singular, and the error stays local: the weight is zero there.

    Args:
        alpha: Each axis's mean diffusivity in each element.
        is_uneven: Whether materials may jump although `alpha` does not show it.
    """
    xp = array_module(state, alpha)
    dim = len(patterns)
    ndim = len(state.lines)
    weights = []
    for i, means in enumerate(alpha):
        means = means.reshape(means.shape + (1,) * (ndim - means.ndim))
        means = xp.where(state.solid > 0, means, 0)
        is_uneven = is_uneven | (means.min() < 0.999 * means.max())
        weights.append(means * (lengths.min() / lengths[i]) ** 2)
    peak = xp.stack([weight.max() for weight in weights]).max()
    weights = [weight / peak for weight in weights]
    total = sum(
        (state.at_coefficients(weight) * state.slopes(i) ** 2).sum()
        for i, weight in enumerate(weights)
    )
    faces = sum(spread(1 * _is_outermost(p), i, ndim) for i, p in enumerate(patterns))
    is_exposed = (faces < 2) & (is_uneven | ((faces == 1) & (dim > 1)))
    scale = xp.minimum(xp.sqrt((state.coefficients**2).sum()), 1)
    scale = scale / xp.where(total > 0, total, 1)
    return [scale * is_exposed * weight for weight in weights]


def _lost_energy(energies: Float[Real, "e n"], degrees: np.ndarray) -> Real:
    """At a corner, a solution lacks about as much energy as its upper half holds."""
    xp = array_module(energies)
    found = tail(energies, degrees)
    is_upper = 2 * np.arange(energies.shape[1])[None] > degrees[:, None]
    upper = (energies * is_upper).sum(axis=1)
    # Of a straight slope, the upper half is mostly what a smooth field has too.
    total = energies.sum(axis=1)
    upper = upper * (upper / xp.where(total > 0, total, 1)) ** (0.5 * (degrees < 2))
    return xp.where(found.is_slow, upper, found.errors**2)


def truncations(expansion: Expansion, pollution: Sequence[Real]) -> list[Truncation]:
    """For each axis of space and time, what the expansion misses.

    Args:
        pollution: The result of `pollution_weights`, or nothing.
    """
    xp = array_module(expansion)
    found = []
    lost = []
    for i, line in expansion.axes:
        own = tail(_energies(expansion.coefficients**2, i, line), line.degrees)
        found.append(own._replace(errors=GALERKIN_EXCESS * own.errors))
    for (i, line), weight in zip(expansion.axes, pollution, strict=False):
        squares = expansion.at_coefficients(weight) * expansion.slopes(i) ** 2
        energies = _energies(squares, i, line)
        lost.append(GALERKIN_EXCESS * _lost_energy(energies, line.degrees - 1))
    # Errors add in squares, and energies as they are.
    total = sum(energy.sum() for energy in lost)
    for i, energy in enumerate(lost):
        errors = xp.sqrt(found[i].errors ** 2 + total * energy)
        found[i] = found[i]._replace(errors=errors)
    return found
