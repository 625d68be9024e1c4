"""Residuals of GMRES, differentiable in the preconditioner."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._basis.contraction import matmul, safe_norm
from .._basis.elements import Degree
from .._pipeline.options import checked_preconditioner
from .._preconditioners.base import AbstractPreconditioner
from .._preconditioners.sg import SGPreconditioner
from .._problem.control import ControlProblem
from .._runtime.checks import Faults, as_count, epsilon
from .._runtime.memory import require_memory
from .arnoldi import hessenberg
from .discretize import DiscreteSystem, assemble, sample_for_study


def set_up(
    problem: ControlProblem,
    degree: Degree,
    preconditioner: AbstractPreconditioner | None,
) -> tuple[DiscreteSystem, AbstractPreconditioner]:
    """The system and the checked preconditioner of a study."""
    faults = Faults()
    sampled = sample_for_study(problem, degree, faults)
    preconditioner = SGPreconditioner() if preconditioner is None else preconditioner
    checked_preconditioner(preconditioner, problem.pde.box.dim, faults)
    return assemble(sampled, faults), preconditioner


def require_basis(system: DiscreteSystem, steps: int) -> None:
    floats = 3.0 * min(steps, system.rhs.size) * system.rhs.size
    require_memory(floats, f"A basis of {steps} vectors", "lower `steps` or `degree`")


@eqx.filter_jit
def history_of(
    system: DiscreteSystem, preconditioner: AbstractPreconditioner, steps: int
) -> Float[Array, " steps+1"]:
    """The relative residual after each step of GMRES without restarts."""
    inverse = system.inverse(preconditioner)
    length = min(steps, system.rhs.size)
    start = jnp.where(jnp.any(system.rhs != 0), 1.0, 0.0)[None]
    if steps == 0:
        return start
    matrix = hessenberg(lambda x: system.mv(inverse(x)), system.rhs, length)

    def rotate(last_row: Array, step: Array):
        """A Givens rotation, whose sine is the factor by which the residual falls."""
        pair = jnp.stack([matmul(last_row, matrix[:, step]), matrix[step + 1, step]])
        radius = safe_norm(pair)
        cos, sin = pair / jnp.where(radius == 0, 1, radius)
        sin = jnp.where(radius == 0, 1, sin)
        return (-sin * last_row).at[step + 1].set(cos), sin

    _, sines = jax.lax.scan(rotate, jnp.eye(1, length + 1)[0], jnp.arange(length))
    history = jnp.pad(start * jnp.cumprod(sines), (0, steps - length), "edge")
    history = jnp.concatenate([start, history])
    return jnp.where(history < epsilon(), epsilon(), history)


def residual_history(
    problem: ControlProblem,
    degree: Degree,
    *,
    preconditioner: AbstractPreconditioner | None = None,
    steps: int,
) -> Float[Array, " steps+1"]:
    """The relative residual after 0, 1, …, `steps` iterations of unrestarted GMRES.

    A converged solution does not depend on the preconditioner, but these do, and
    they are differentiable in it. They are residuals of the system of `discretize`
    itself, so rescaling the preconditioner changes nothing. Values stop at the
    machine epsilon, which keeps their logarithms and gradients finite.

    Args:
        problem: A linear problem.
        degree: The polynomial degree, or `Elements`.
        preconditioner: `None` is the paper's, `SGPreconditioner()`.
        steps: The number of iterations.
    """
    steps = as_count(steps, "steps", 0)
    system, preconditioner = set_up(problem, degree, preconditioner)
    require_basis(system, steps)
    return history_of(system, preconditioner, steps)
