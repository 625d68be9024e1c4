"""Tuning a preconditioner's constants by gradient descent."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import tqdm
from jaxtyping import Array, Float, PyTree

from .._basis.elements import Degree
from .._krylov.fgmres import FGMRES
from .._preconditioners.base import AbstractPreconditioner
from .._problem.control import ControlProblem
from .._runtime.checks import Faults, as_count, is_known
from .discretize import DiscreteSystem
from .history import history_of, require_basis, set_up

# Iterations that are differentiated through beyond those that the start needs.
_MARGIN = 3


class Tuning(eqx.Module):
    """The result of `tune_preconditioner`; it unpacks as `preconditioner, history`.

    Attributes:
        preconditioner: The best that was met, the start included.
        history: The loss, a smoothed iteration count: at the start, after each step,
            and last for the result.
        path: The preconditioner at those same points, stacked on a leading axis.
        initial_iterations: The start's GMRES iterations, averaged over the problems.
        iterations: Those of the result.
    """

    preconditioner: AbstractPreconditioner
    history: Float[Array, " steps+2"]
    path: AbstractPreconditioner
    initial_iterations: float
    iterations: float

    def __iter__(self) -> Iterator[Any]:
        return iter((self.preconditioner, self.history))

    def __repr__(self) -> str:
        before, after = self.initial_iterations, self.iterations
        if after < before:
            return f"Tuning({before:g} iterations reduced to {after:g})"
        return f"Tuning(the start was already best, at {before:g} iterations)"


def _counts(history: Array, rtol: float) -> tuple[Array, Array]:
    """A smooth iteration count and the exact one, extrapolated if need be."""
    excess = jnp.log(history / rtol)
    beyond = jnp.maximum(excess[-1], 0) * len(history) / -math.log(rtol)
    return jax.nn.sigmoid(excess).sum() + beyond, (excess > 0).sum() + jnp.ceil(beyond)


def _constrained(free: PyTree, start: PyTree) -> PyTree:
    """Positive constants move by factors; others too, once they are large."""

    def constant(step: Array, x: Array) -> Array:
        return jnp.where(x > 0, x * jnp.exp(step), jnp.sinh(jnp.arcsinh(x) + step))

    return jax.tree.map(constant, free, start)


def _mean(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *xs: jnp.asarray(sum(xs) / len(xs), float), *trees)


def _horizon(
    system: DiscreteSystem, start: AbstractPreconditioner, rtol: float, limit: int
) -> int:
    require_basis(system, limit)
    needed = int((history_of(system, start, limit) > rtol).sum())
    return min(needed + _MARGIN, limit)


def _shared_start(start: AbstractPreconditioner, systems: Sequence[DiscreteSystem]):
    """The start's constants, with the problems' mean default for each `None`."""
    filled = [start.with_defaults(system.blocks) for system in systems]
    is_constant = lambda x: eqx.is_inexact_array(x) or isinstance(x, float)
    constants = [eqx.filter(p, is_constant) for p in filled]
    if not jax.tree.leaves(constants):
        raise ValueError("`preconditioner` has no floating-point leaves to tune.")
    return _mean(constants), eqx.filter(filled[0], is_constant, inverse=True)


def tune_preconditioner(
    problem: ControlProblem | Sequence[ControlProblem],
    degree: Degree,
    *,
    preconditioner: AbstractPreconditioner | None = None,
    steps: int = 60,
    optimizer: optax.GradientTransformation | None = None,
    rtol: float | None = None,
    max_iterations: int = 200,
    progress: bool = True,
) -> Tuning:
    """Finds constants with which unrestarted GMRES needs fewer iterations.

    The result is never worse than the start. This is a Python loop, so it cannot run
    under `jit`, `vmap` or `grad`; `residual_history`, which it descends on, can.

    Args:
        problem: A linear problem, or a list of them to share one preconditioner.
        degree: The polynomial degree, or `Elements`.
        preconditioner: The start, by default `SGPreconditioner()`. Every
            floating-point leaf is tuned, and those that start positive stay so.
        steps: The optimiser's steps.
        optimizer: From Optax; it sees the logarithms of positive constants. By
            default Adam, with a rate that decays from 0.3.
        rtol: The residual to which iterations are counted; `None` as in `GMRES`.
        max_iterations: The most GMRES iterations to differentiate through.
        progress: Whether to show a progress bar.
    """
    problems = list(problem) if isinstance(problem, Sequence) else [problem]
    if not problems:
        raise ValueError("`problem` is an empty list; give at least one problem.")
    steps = as_count(steps, "steps", 0)
    limit = as_count(max_iterations, "max_iterations", 1)
    systems, starts = zip(
        *(set_up(p, degree, preconditioner) for p in problems), strict=True
    )
    start = starts[0]
    solver = FGMRES(rtol)
    if not is_known(systems, start):
        raise TypeError(
            "`tune_preconditioner` cannot run under `jit`, `vmap` or `grad`; call it "
            "outside, or differentiate `residual_history` yourself."
        )
    solver.check_settings(Faults())
    aim = float(solver.stopping_tolerance().aim)
    horizon = max(_horizon(system, start, aim, limit) for system in systems)
    constants, rest = _shared_start(start, systems)
    optimizer = optimizer or optax.adam(
        optax.cosine_decay_schedule(0.3, steps + 1), b2=0.9
    )

    def preconditioner_at(free: PyTree) -> AbstractPreconditioner:
        return eqx.combine(_constrained(free, constants), rest)

    def loss(free: PyTree, system: DiscreteSystem):
        return _counts(history_of(system, preconditioner_at(free), horizon), aim)

    loss_and_gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))
    free = jax.tree.map(jnp.zeros_like, constants)
    optimizer_state = optimizer.init(free)
    update = jax.jit(optimizer.update)
    path = []
    scores = []
    with tqdm.trange(steps + 1, desc="Tuning", disable=not progress) as bar:
        for _ in bar:
            (smooth, exact), gradient = _mean(
                [loss_and_gradient(free, s) for s in systems]
            )
            path.append(preconditioner_at(free))
            scores.append((float(exact), float(smooth)))
            bar.set_postfix(iterations=f"{scores[-1][0]:g}", refresh=False)
            gradient = jax.tree.map(
                lambda g: jnp.where(jnp.isfinite(g), g, 0), gradient
            )
            updates, optimizer_state = update(gradient, optimizer_state, free)
            free = optax.apply_updates(free, updates)

    best = min(
        range(len(path)), key=lambda k: np.nan_to_num(scores[k], nan=np.inf).tolist()
    )
    result = path[best]
    score = scores[best]
    initial = scores[0]
    if len(systems) > 1:  # Defaults adapt to each problem, which no constants can.
        smooth, exact = _mean(
            [_counts(history_of(s, start, limit), aim) for s in systems]
        )
        initial = float(exact), float(smooth)
        if initial[0] < score[0]:
            result = start
            score = initial
    losses = [initial[1]] + [smooth for _, smooth in scores[1:]] + [score[1]]
    stacked = jax.tree.map(
        lambda *xs: jnp.stack(xs),
        *eqx.filter([*path, path[best]], eqx.is_inexact_array),
    )
    return Tuning(
        result, jnp.array(losses), eqx.combine(stacked, rest), initial[0], score[0]
    )
