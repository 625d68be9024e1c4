"""A rod's optimal control as a dense least-squares problem, with no code from sgjax.

y′ − α y″ = u on (0, 1), with y = 0 at the ends. The control is eliminated nowhere: the
unknowns are its values, and SciPy's bounded least squares finds them.
"""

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


def optimum(
    degree, time, elements, alpha, initial, target, rho, terminal, place, bounds
):
    """J, the times, and the control's values then.

    Args:
        place: `None` for the whole rod, or the intervals of actuators.
        bounds: Two functions of t.
    """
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
    found = scipy.optimize.lsq_linear(
        np.vstack([seen @ response, costs]),
        np.concatenate([wanted - seen @ free, np.zeros(len(costs))]),
        [np.repeat(bound(t), len(measure)) for bound in bounds],
        method="bvls",
        tol=1e-14,
    )
    return found.cost, t, found.x.reshape(len(t), -1)
