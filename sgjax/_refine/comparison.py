"""Distances in NumPy: from one solution to another, and to a poorer space."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from jaxtyping import Float

from .._basis import legendre
from .._resolution.controls import sample_control
from .._resolution.estimate import Assessment, Part, is_polynomial
from .._resolution.expansion import ElementLine, Expansion, norm
from .._resolution.truncation import GALERKIN_EXCESS
from .._runtime.types import Real

# From the elements of one axis, the error that each of them would add.
Forecast = Callable[[ElementLine], Float[np.ndarray, " e"]]


def _element_at(line: ElementLine, points: Real) -> np.ndarray:
    return np.searchsorted(line.edges[1:-1], points, side="right")


def _basis(line: ElementLine, points: np.ndarray, weights: np.ndarray) -> Any:
    """The sparse map from coefficients to values times the roots of the weights."""
    element = _element_at(line, points)
    fractions = line.fractions[element]
    local = (points - line.edges[element]) / fractions - 1
    values = np.asarray(legendre.vandermonde_of(local, int(line.degrees.max())))
    values *= np.sqrt(weights / fractions)[:, None]
    rows, orders = np.nonzero(line.is_entry[element])
    first = np.cumsum(line.degrees + 1) - line.degrees - 1
    return scipy.sparse.csr_array(
        (values[rows, orders], (rows, first[element][rows] + orders)),
        shape=(len(points), len(line.owner)),
    )


def _shared_gauss(
    first: ElementLine, second: ElementLine
) -> tuple[np.ndarray, np.ndarray]:
    """A rule that is exact for the products of series on either."""
    edges = np.union1d(first.edges, second.edges).astype(float)
    middles = edges[:-1] / 2 + edges[1:] / 2
    degrees = [line.degrees[_element_at(line, middles)] for line in (first, second)]
    nodes, weights = ElementLine(edges, np.maximum(*degrees)).gauss()
    return np.asarray(nodes), np.asarray(weights)


def _rows(x: Real, axis: int) -> np.ndarray:
    return np.moveaxis(np.asarray(x), axis, 0).reshape(x.shape[axis], -1)


def _along(matrix: Any, x: Real, axis: int) -> np.ndarray:
    others = x.shape[:axis] + x.shape[axis + 1 :]
    return np.moveaxis((matrix @ _rows(x, axis)).reshape(-1, *others), 0, axis)


def _distance(first: Expansion, second: Expansion) -> float:
    values = [first.coefficients + (first.mean - second.mean) * first.one()]
    values.append(second.coefficients)
    for (axis, a), (_, b) in zip(first.axes, second.axes, strict=True):
        rule = _shared_gauss(a, b)
        values = [
            _along(_basis(line, *rule), x, axis)
            for line, x in zip((a, b), values, strict=True)
        ]
    return float(norm(values[0] - values[1]))


def distance(solutions: Sequence[Any], assessments: Sequence[Assessment]) -> float:
    """The larger of those between two solutions' y and u, over the second's sizes."""
    first, second = assessments

    def between(k: int) -> float:
        rescaled = first.parts[k].expansion
        if first.sizes[k] != second.sizes[k]:
            rescaled = rescaled.over(second.sizes[k] / (first.sizes[k] or 1))
        return _distance(rescaled, second.parts[k].expansion)

    if len(second.sizes) == 1:
        return between(0)
    if is_polynomial(solutions[1].control):
        return max(between(0), between(1))
    like = second.parts[0].expansion
    a, b = (sample_control(solution, like) for solution in solutions)
    return max(between(0), float(a.distance(b) / (second.sizes[1] or 1)))


def _missed(
    rows: np.ndarray, own: ElementLine, other: ElementLine
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and there the weighted squares of what projecting on `other` drops."""
    points, weights = _shared_gauss(own, other)
    values = _basis(own, points, weights) @ rows
    basis = _basis(other, points, weights)
    return points, (values - basis @ (basis.T @ values)) ** 2


def _part_forecast(part: Part, axis: int) -> Forecast:
    """Predicts from one solved part the errors of other elements along an axis."""
    expansion = part.expansion
    own = dict(expansion.axes)[axis]
    rows = _rows(expansion.coefficients, axis)
    if rows.shape[1] > len(rows):  # A triangular factor has the same norms.
        rows = np.asarray(np.linalg.qr(rows.T, mode="r")).T
    slopes = weights = None
    if axis < len(part.pollution) and part.pollution[axis].any():
        slopes = _rows(expansion.slopes(axis), axis)
        weights = expansion.at_coefficients(part.pollution[axis])
        weights = _rows(np.broadcast_to(weights, expansion.coefficients.shape), axis)
        weights = weights[np.cumsum(own.degrees + 1) - 1]  # One row for each element.

    def forecast(line: ElementLine) -> np.ndarray:
        def by_element(points: np.ndarray, squares: np.ndarray) -> np.ndarray:
            elements = _element_at(line, points)
            return np.bincount(elements, squares.sum(axis=1), len(line.degrees))

        squares = GALERKIN_EXCESS**2 * by_element(*_missed(rows, own, line))
        if slopes is not None and weights is not None:
            points, lost = _missed(
                slopes, own, ElementLine(line.edges, line.degrees - 1)
            )
            energy = by_element(points, lost * weights[_element_at(own, points)])
            energy *= GALERKIN_EXCESS**2
            squares += len(part.pollution) * energy.sum() * energy
        return np.sqrt(squares)

    return forecast


def _kink_forecast(errors: Real, own: ElementLine) -> Forecast:
    """Quadrature across a kink errs as the square of the nodes' spacing."""

    def forecast(line: ElementLine) -> np.ndarray:
        element = _element_at(line, own.edges[:-1] + own.fractions)
        spacing = line.fractions / line.degrees
        ratio = spacing[element] / (own.fractions / own.degrees)
        squares = np.bincount(element, (errors * ratio**2) ** 2, len(line.degrees))
        return np.sqrt(squares)

    return forecast


def places_of(rich: Assessment, axis: int) -> list[tuple[Part, int]]:
    """The parts that extend along one of the state's axes, and its place in each."""
    count = len(rich.parts[0].expansion.lines)
    # Time is the last axis of every part, and the only one that amplitudes have.
    return [
        (part, len(part.expansion.lines) - count + axis)
        for part in rich.parts
        if len(part.expansion.axes) >= count - axis
    ]


def forecast_along(rich: Assessment, axis: int) -> Forecast:
    """What a solve would miss if one axis of a rich solution had other elements."""
    forecasts = [_part_forecast(*place) for place in places_of(rich, axis)]
    if rich.kinks[axis].any():
        own = rich.parts[0].expansion.axes[axis][1]
        forecasts.append(_kink_forecast(rich.kinks[axis], own))
    return lambda line: np.max([forecast(line) for forecast in forecasts], axis=0)
