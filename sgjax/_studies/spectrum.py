"""Eigenvalues of the preconditioned system."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex

from .._basis.elements import Degree
from .._krylov.direct import dense_matrix, require_dense
from .._preconditioners.base import AbstractPreconditioner
from .._problem.control import ControlProblem
from .._runtime.checks import as_count
from .arnoldi import hessenberg, random_vector
from .discretize import DiscreteSystem
from .history import require_basis, set_up

_LARGEST_DENSE = 2000
_RITZ_VALUES = 100


@eqx.filter_jit
def _eigenvalues(
    system: DiscreteSystem, preconditioner: AbstractPreconditioner, steps: int
) -> Complex[Array, " steps"]:
    inverse = system.inverse(preconditioner)
    product = lambda x: inverse(system.mv(x))
    if steps == system.rhs.size:
        matrix = dense_matrix(product, system.rhs)
    else:
        matrix = hessenberg(product, random_vector(0, system.rhs), steps)[:-1]
    eigenvalues = jnp.linalg.eigvals(matrix)
    return eigenvalues[jnp.argsort(eigenvalues.real)]


def spectrum(
    problem: ControlProblem,
    degree: Degree,
    *,
    preconditioner: AbstractPreconditioner | None = None,
    steps: int | None = None,
) -> Complex[Array, " eigenvalues"]:
    """Eigenvalues of P⁻¹A, by ascending real part.

    JAX differentiates the eigenvalues of an unsymmetric matrix only once, so there
    are no Hessians.

    Args:
        problem: A linear problem.
        degree: The polynomial degree, or `Elements`.
        preconditioner: `None` is the paper's, `SGPreconditioner()`.
        steps: How many Ritz values to compute; they outline the spectrum. As many as
            there are unknowns gives every eigenvalue, from the dense matrix. `None`
            does that up to 2,000 unknowns, and takes 100 Ritz values beyond.
    """
    system, preconditioner = set_up(problem, degree, preconditioner)
    if not preconditioner.is_linear:
        raise ValueError(
            "`preconditioner` is not a linear map, so P⁻¹A has no spectrum; look at "
            "its `residual_history` instead."
        )
    unknowns = system.rhs.size
    if steps is None:
        steps = unknowns if unknowns <= _LARGEST_DENSE else _RITZ_VALUES
    steps = min(as_count(steps, "steps", 1), unknowns)
    if steps == unknowns:
        require_dense(unknowns, "The whole spectrum", "lower `steps`")
    require_basis(system, steps)
    return _eigenvalues(system, preconditioner, steps)
