"""Small control problems on the unit square, by NumPy and SciPy alone.

−αΔy + γy = 0, with y = 0 on the right, the top and the bottom, but for the control.
"""

import numpy as np
import scipy.linalg
import scipy.optimize
from numpy.polynomial import legendre

from .dense import gauss, lobatto

DEGREE = 6


def _rule(kind, start=0.0, stop=1.0):
    nodes, weights = kind(DEGREE)
    return start + (stop - start) * (nodes + 1) / 2, weights * (stop - start) / 2


def _basis(x, axis, order=0):
    """Polynomials that vanish at 1 and, on the second axis, at 0."""
    ends = legendre.legvander([1.0, -1.0][: axis + 1], DEGREE)
    series = legendre.legder(scipy.linalg.null_space(ends), order, scl=2)
    return legendre.legval(2 * np.asarray(x) - 1, series).T


def _on(first, second, orders=(0, 0)):
    """The basis on a tensor rule, with its weights."""
    values = np.kron(_basis(first[0], 0, orders[0]), _basis(second[0], 1, orders[1]))
    return values, np.kron(first[1], second[1])


def _gram(values, weights):
    return values.T @ (weights[:, None] * values)


def optimum(place, left, alpha, gamma, target, rho, nominal, bounds, ceiling):
    """The least objective, with a constant target.

    Args:
        place: "volume", "face" for the left one, or a list of boxes.
        left: The Robin coefficient of the left face, or `None` for Dirichlet.
    """
    exact, nodal, edge = _rule(gauss), _rule(lobatto), (np.zeros(1), np.ones(1))
    volume, weights = _on(exact, exact)
    trace, lengths = _on(edge, exact)
    slopes = sum(_gram(*_on(nodal, nodal, order)) for order in [(1, 0), (0, 1)])
    matrix = alpha * slopes + gamma * _gram(volume, weights)
    if place == "volume":
        loads, costs = volume.T * weights, weights
    elif place == "face":
        loads, costs = trace.T * lengths, lengths
    else:
        sides = [zip(box.lower, box.upper, strict=True) for box in place]
        grids = [_on(*(_rule(gauss, *ends) for ends in box)) for box in sides]
        loads, costs = np.transpose([w @ v for v, w in grids]), np.ones(len(place))
    if left is None:  # The PDE holds inside, and the trace is the control's projection.
        inside = scipy.linalg.null_space(trace)
        matrix = inside @ inside.T @ matrix + _gram(trace, lengths)
    else:
        matrix = matrix + left * _gram(trace, lengths)
    # The variables are scaled so that the Hessian is the identity.
    response = np.linalg.solve(matrix, loads)
    states, nodes = volume @ response, _on(nodal, nodal)[0] @ response
    hessian = _gram(states, weights) + rho * np.diag(costs)
    to_control = np.linalg.inv(np.linalg.cholesky(hessian)).T

    def objective(z):
        misfit, excess = states @ to_control @ z - target, to_control @ z - nominal
        slope = states.T @ (weights * misfit) + rho * costs * excess
        return (weights @ misfit**2 + rho * costs @ excess**2) / 2, to_control.T @ slope

    limits = [
        scipy.optimize.LinearConstraint(to_control, *bounds),
        scipy.optimize.LinearConstraint(nodes @ to_control, ub=ceiling),
    ]
    result = scipy.optimize.minimize(
        objective,
        np.zeros(len(costs)),
        jac=True,
        method="SLSQP",
        constraints=limits,
        tol=1e-14,
        options={"maxiter": 1000},
    )
    return result.fun
