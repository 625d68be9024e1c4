"""A rod's optimal control as a dense least-squares problem, with no code from sgjax.

y′ − α y″ = u on (0, 1), with y = 0 at the ends. The control is eliminated nowhere: the
unknowns are its values, and SciPy's bounded least squares finds them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from numpy.polynomial import legendre

from .dense import basis_at


def gauss(count, start=0.0, end=1.0):
    nodes, weights = legendre.leggauss(count)
    return start + (end - start) * (nodes + 1) / 2, (end - start) * weights / 2


def _in_time(degree, elements, duration):
    """Nodes, weights, upwinded ∂/∂t, and the first and last value, in Lagrange form."""
    nodes, weights = legendre.leggauss(degree + 1)
    lagrange = np.linalg.inv(legendre.legvander(nodes, degree))
    first, last = legendre.legvander([-1, 1], degree) @ lagrange
    slopes = legendre.legval(nodes, legendre.legder(lagrange)).T
    own = weights[:, None] * slopes + np.outer(first, first)
    matrix = np.kron(np.eye(elements), own)
    matrix -= np.kron(np.eye(elements, k=-1), np.outer(first, last))
    edges = np.linspace(0, duration, elements + 1)
    rules = [gauss(degree + 1, a, a + duration / elements) for a in edges[:-1]]
    picks = np.eye(elements)
    ends = np.kron(picks[0], first), np.kron(picks[-1], last)
    return *map(np.concatenate, zip(*rules, strict=True)), matrix, *ends


class Dense(NamedTuple):
    """J = ½‖matrix u − wanted‖², for the control's values u at `times`."""

    matrix: np.ndarray
    wanted: np.ndarray
    times: np.ndarray
    weights: np.ndarray  # Of the times.
    state: Callable  # From u, times and points to y.


def dense_problem(degree, time, elements, alpha, initial, target, rho, terminal, place):
    """`place` is `None` for the whole rod, or the intervals of actuators."""
    x, w = gauss(degree + 1)
    values, slopes = basis_at(2 * x - 1, degree), 2 * basis_at(2 * x - 1, degree, 1)
    mass, stiffness = (a.T @ (w[:, None] * a) for a in (values, slopes))
    t, v, derivative, first, last = _in_time(time, elements, 1.0)
    system = np.kron(derivative, mass) + alpha * np.kron(np.diag(v), stiffness)
    loads, measure = values.T * w[None], w
    if place is not None:
        rules = [gauss(degree + 1, *interval) for interval in place]
        loads = np.stack([k @ basis_at(2 * p - 1, degree) for p, k in rules], axis=1)
        measure = np.ones(len(place))
    free = np.linalg.solve(system, np.kron(first, values.T @ (w * initial(x))))
    response = np.linalg.solve(system, np.kron(np.diag(v), loads))

    roots, end_roots = np.sqrt(np.kron(v, w)), np.sqrt(terminal[0] * w)
    seen = np.vstack(
        [
            roots[:, None] * np.kron(np.eye(len(t)), values),
            end_roots[:, None] * np.kron(last, values),
        ]
    )
    wanted = np.concatenate(
        [roots * target(t[:, None], x[None]).ravel(), end_roots * terminal[1](x)]
    )
    costs = np.diag(np.sqrt(rho * np.kron(v, measure)))

    def state(u, times, points):
        element = np.ceil(times * elements).astype(int) - 1
        lagrange = np.linalg.inv(legendre.legvander(2 * gauss(time + 1)[0] - 1, time))
        rows = legendre.legvander(2 * (times * elements - element) - 1, time) @ lagrange
        modes = (free + response @ u).reshape(elements, time + 1, -1)[element]
        return np.einsum("tn,tnm,xm->tx", rows, modes, basis_at(2 * points - 1, degree))

    matrix = np.vstack([seen @ response, costs])
    wanted = np.concatenate([wanted - seen @ free, np.zeros(len(costs))])
    return Dense(matrix, wanted, t, v, state)


def optimum(*data):
    """J, the times, and the control then; the last of `data` are two bounds in t."""
    matrix, wanted, t, *_ = dense_problem(*data[:-1])
    limits = [np.repeat(bound(t), matrix.shape[1] // len(t)) for bound in data[-1]]
    found = scipy.optimize.lsq_linear(matrix, wanted, limits, method="bvls", tol=1e-14)
    return found.cost, t, found.x.reshape(len(t), -1)


def least_squares_within(matrix, wanted, slack):
    """The u that is best among those whose affine `slack(u)` is nowhere negative.

    It is Lawson and Hanson's reduction to non-negative least squares.
    """
    free = np.linalg.lstsq(matrix, wanted)[0]
    steps = np.linalg.inv(np.linalg.qr(matrix)[1])
    rows = np.stack([slack(free + step) - slack(free) for step in steps.T])
    stacked = np.vstack([rows, -slack(free)[None]])
    unit = np.eye(len(stacked))[-1]
    residual = stacked @ scipy.optimize.nnls(stacked, unit)[0] - unit
    return free - steps @ residual[:-1] / residual[-1]
