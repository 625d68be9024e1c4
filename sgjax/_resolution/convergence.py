"""Telling from a function's samples that they have not converged.

The tail of their Legendre series costs next to nothing to look at. Only if that is
suspect is the function sampled again, by the program that is compiled already.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from .._basis import legendre
from .._basis.axis import AbstractAxis
from .._basis.rules import AbstractRule, ElementRule, Rule
from .._basis.time_axis import reference_element
from .._data.box import Box, to_physical
from .._data.datum import Axes
from .._grids.grid import Grid
from .._grids.mesh import Mesh
from .._grids.sampler import Seen
from .._runtime.checks import epsilon
from .._runtime.types import Real
from .troubles import Trouble

# A series that keeps this much from one quarter to the next has a jump, a kink or a
# feature finer than the nodes, if it is this long. Resolved smooth data fall faster.
_SLOW_DECAY = 0.25
_LONG_SERIES = 8
# One that keeps this much may, by chance.
_SUSPECT_DECAY = 0.02
# A tail this small, beside the datum's variation, is harmless.
_NEGLIGIBLE = 1e-7
# How many lines along each axis are looked at, at most.
_LINES = 1024
# On how many shifted grids a function that looks constant is tried.
_PROBES = 24

Evaluate: TypeAlias = Callable[[Axes], Sequence[Real]]


def _series(rule: AbstractRule, axis: AbstractAxis) -> list[tuple[np.ndarray, Real]]:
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
        pieces = len(rule.nodes) // rule.count
        count = rule.count
    projection = reference_element(count - 1).projection
    return [(np.arange(pieces * count).reshape(pieces, count), projection)]


def _rounding(values: np.ndarray) -> float:
    return 50 * epsilon() * abs(values).max()


def _noise(values: np.ndarray) -> float:
    return _NEGLIGIBLE * np.ptp(values) + _rounding(values)


def _slowest_decay(values: np.ndarray, grid: Grid, mesh: Mesh) -> tuple[float, float]:
    """The most that a series keeps over its last quarter: any, and a long one."""
    noise = _noise(values)
    slowest = [0.0, 0.0]
    for i, found in enumerate(map(_series, grid.rules, mesh.axes)):
        others = values.size / values.shape[i] / _LINES
        step = math.ceil(max(others, 1) ** (1 / max(values.ndim - 1, 1)))
        lines = np.moveaxis(values, i, -1)[
            (slice(None, None, step),) * (values.ndim - 1)
        ]
        for entries, projection in found:
            window = 2 * max(len(projection) // 8, 1)
            if len(projection) <= 2 * window:
                slowest[0] = max(slowest[0], float(len(projection) > 1))
                continue
            series = (lines[..., entries] / noise) @ projection[-2 * window :].T
            energies = (series**2).reshape(-1, len(entries), 2, window).mean(axis=0)
            before, last = np.sqrt(energies.sum(axis=-1).T)
            decay = (last / np.maximum(before, 1))[last > 1].max(initial=0)
            slowest = [
                max(slowest[0], decay),
                max(slowest[1], decay * (len(projection) > _LONG_SERIES)),
            ]
    return slowest[0], slowest[1]


def _gauss_twin(rule: AbstractRule, axis: AbstractAxis) -> tuple[Real, Real]:
    """As many Gauss nodes in each element as there are Lobatto nodes, with weights."""
    nodes = np.array(rule.nodes, float)
    weights = np.array(rule.weights, float)
    if rule.holds_lobatto:
        tables = axis.pattern.tables
        edges = axis.element_edges()
        for n in {axis.degree, *axis.pattern.layer_degrees}:
            chosen = tables.degrees == n
            t, w = legendre.gauss(n + 1)
            entries = tables.entries[chosen, : n + 1]
            widths = np.diff(edges)[chosen, None]
            nodes[entries] = edges[:-1][chosen, None] + widths * (t + 1) / 2
            weights[entries] = widths * w / 2
    return np.clip(nodes, rule.nodes.min(), rule.nodes.max()), weights


def _quadrature_error(
    values: np.ndarray, grid: Grid, mesh: Mesh, box: Box, evaluate: Evaluate
) -> float:
    """How far two rules disagree on the lowest moments, beside the datum's size."""

    def moments(values: np.ndarray, rules: Sequence[tuple[Real, Real]]) -> np.ndarray:
        for nodes, weights in rules:
            values = np.tensordot(
                values, legendre.vandermonde_of(nodes, 1) * weights[:, None], (1, 0)
            )
        return values

    twins = list(map(_gauss_twin, grid.rules, mesh.axes))
    others = np.array(
        evaluate([to_physical(box, i, t) for i, (t, _) in enumerate(twins)]), float
    )
    own = [(np.asarray(rule.nodes, float), rule.weights) for rule in grid.rules]
    gap = abs(moments(values, own) - moments(others, twins)).max() - _noise(values)
    size = max(
        abs(moments(abs(x), rules)).max()
        for x, rules in ((values, own), (others, twins))
    )
    return gap / size if gap > 0 else 0.0


def _hides_between(values: np.ndarray, axes: Axes, evaluate: Evaluate) -> bool:
    """Whether a function that is constant at the nodes differs between them."""
    for k in range(1, min(_PROBES, 2**16 // values.size) + 1):
        pairs = zip(axes, k * np.sqrt([2, 3, 5]) % 1, strict=False)
        shifted = [x + share * np.diff(x, append=x[-1]) for x, share in pairs]
        if abs(np.array(evaluate(shifted)) - values).max() > _noise(values):
            return True
    return False


def _is_rounding(values: np.ndarray, axes: Axes, evaluate: Evaluate) -> bool:
    """Whether the values are what cancellation leaves of a constant."""
    steps = [epsilon() ** 0.5 * np.diff(x, append=x[-1]) for x in axes]
    near, far = (
        np.array(evaluate([x + k * step for x, step in zip(axes, steps, strict=True)]))
        for k in (1, 2)
    )
    return abs(near - far).max() > 0.05 * np.ptp(values)


def sampling_trouble(seen: Seen, mesh: Mesh, box: Box) -> Trouble | None:
    """What the samples show. The mesh and the box hold NumPy arrays."""
    name, components, grid, evaluate = seen
    message = (
        f"The samples of `{name}` have not converged: it has a jump, a kink or a "
        "feature as fine as the nodes. Raise `degree`, state its jumps with "
        "`Piecewise`, or cut `Elements` there with `breaks`"
    )

    def trouble(estimates: tuple[float, float] | None = None) -> Trouble | None:
        is_noise = _is_rounding(np.array(components), grid.axes(box), evaluate)
        return None if is_noise else Trouble(message, estimates)

    spreads = [np.ptp(x) for x in components]
    if not np.isfinite(spreads).all():
        return None  # It is refused.
    # An entry of a vector or a matrix may be what rounding leaves beside the others.
    rounding = _rounding(np.array(components))
    varying = [x for x, s in zip(components, spreads, strict=True) if s > rounding]
    if not varying:
        hides = _hides_between(np.array(components), grid.axes(box), evaluate)
        return trouble() if hides else None
    decays = [_slowest_decay(x, grid, mesh) for x in varying]
    any_series, long_series = np.max(decays, axis=0)
    # One of many elements may have a rough tail that matters little.
    if long_series > _SLOW_DECAY and not (mesh.is_cut and grid.holds_lobatto):
        return trouble()
    if any_series <= _SUSPECT_DECAY or not any(
        rule.holds_lobatto for rule in grid.rules
    ):
        return None
    error = _quadrature_error(np.array(components, float), grid, mesh, box, evaluate)
    if error > _SLOW_DECAY:
        return trouble()
    # The two rules may agree by chance, and the solution may vary less than its data.
    return trouble((0, 10 * error)) if error else None
