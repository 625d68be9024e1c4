"""The reduced Hessian of one face, as if nothing varied along the face."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from ..._basis.contraction import Volume
from ..._operators.forms import Form, of_values
from ..._operators.mass import Mass
from ..._operators.quadrature import GridQuadrature
from ..._operators.systems import SaddleSystem
from ..._operators.weight import least_diffusion
from ..._runtime.types import Real


def _profile(quadrature: GridQuadrature, weight: Real, normal: int) -> Real:
    """A mass's weights, summed over each plane that is parallel to the face."""
    sums = [
        jnp.diag(rule.weights) if i == normal else rule.weights[None]
        for i, rule in enumerate(quadrature.rules)
    ]
    totals = quadrature.space.layout.contract(sums, jnp.maximum(weight, 0))
    return totals[: len(sums[0])].reshape(1, -1)


def _seen(response: Volume, mass: Mass, normal: int, system: SaddleSystem) -> Volume:
    """The mass of each of the face's modes, continued inwards by `response`."""
    space = system.operator.space
    along = lambda matrix, x: space.layout.along(matrix, x, normal)
    ones = np.ones((1, space.bases[normal].size), response.dtype)
    total = along(ones, response**2) * (0 if mass.constant is None else mass.constant)
    for quadrature, weight, *_ in of_values(mass.forms()):
        if isinstance(quadrature, GridQuadrature):  # Sensors are of low rank.
            values = along(
                space.of_eigenfunctions(normal, quadrature.modes[normal]), response
            )
            total += along(_profile(quadrature, weight, normal), values**2)
    return total


def face_inverse(
    term: Form, roots: Real, other: Mass, system: SaddleSystem
) -> Callable[[Real], Real]:
    """About (I + H)⁻¹ on one face, as a diagonal in the face's eigenfunctions."""
    quadrature = term.quadrature
    operator = system.operator
    assert isinstance(quadrature, GridQuadrature) and quadrature.grid.face is not None
    space = operator.space
    normal = quadrature.grid.face[0]
    modes = [space.of_eigenfunctions(*pair) for pair in enumerate(quadrature.modes)]
    vectors = [
        m[0] if i == normal else jnp.ones(m.shape[1]) for i, m in enumerate(modes)
    ]
    rates = jnp.maximum(abs(operator.diagonal()), least_diffusion(operator))
    response = space.layout.outer(vectors) / (system.root_rho * rates)
    scale = quadrature.rules[normal].weights[0] * jnp.max(term.weight)
    hessian = scale * _seen(response, other, normal, system)
    factors = 1 / ((1 + hessian) * jnp.where(scale > 0, scale, 1))
    modes[normal] = jnp.ones((1, 1), response.dtype)

    def inverse(v: Real) -> Real:
        coefficients = space.layout.contract([m.T for m in modes], roots * v)
        return roots * space.layout.contract(modes, factors * coefficients)

    return inverse
