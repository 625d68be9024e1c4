"""jaxhps: a hierarchical direct solver for the PDE alone."""

import functools

import jax
import jax.numpy as jnp
import jaxhps
import numpy as np

from .. import baselines
from ._trial import Trial


def forward(dim: int, points: int, refactorise: bool = True) -> Trial:
    """−Δy + γy = u* of case I, on 2ᵈ leaves with `points` Chebyshev points an axis."""
    case = baselines.case_i(dim)

    # The grid and its differentiation matrices are kept, as sgjax keeps its basis.
    @functools.cache
    def set_up() -> tuple[jaxhps.PDEProblem, baselines.Data]:
        node = jaxhps.DiscretizationNode2D if dim == 2 else jaxhps.DiscretizationNode3D
        domain = jaxhps.Domain(points, points - 2, node(*[-1.0, 1.0] * dim), L=1)
        data = case.at(np.moveaxis(np.asarray(domain.interior_points), -1, 0))
        minus_one = -jnp.ones(data.gamma.shape)
        problem = jaxhps.PDEProblem(
            domain,
            source=jnp.asarray(data.control),
            I_coefficients=jnp.asarray(data.gamma),
            **{f"D_{x}{x}_coefficients": minus_one for x in "xyz"[:dim]},
        )
        return problem, data

    def solve() -> jax.Array:
        problem, _ = set_up()
        if refactorise or problem.Y is None:
            jaxhps.build_solver(problem)
        return jaxhps.solve(problem, jnp.zeros(len(problem.domain.boundary_points)))

    return Trial(solve, lambda y: baselines.relative_error(y, set_up()[1].state))
