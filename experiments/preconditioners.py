"""`RobustPreconditioner` against the paper's, where the paper's gives out.

    python -m experiments.preconditioners [--publish]

Both run under GMRES with its default restart, to a residual of 1e-10. Each answer to
a linear problem has its residual computed afresh, the two answers must agree, and the
objective must stay put when the degree doubles.
"""

import statistics
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sgjax
from sgjax._runtime import programs

from ._measure import machine, report, significant, table, time_once

DEGREES = {2: 64, 3: 32}
DEFAULT_STEPS = sgjax.GMRES().max_steps
# Enough for the paper's preconditioner to finish at contrast 1e4.
MANY_STEPS = 20000


def centred(dim: int, rho: float = 1e-2, **coefficients) -> sgjax.ControlProblem:
    pde = sgjax.CDR(sgjax.Box([-1] * dim, [1] * dim), gamma=1, **coefficients)
    return sgjax.ControlProblem(pde, lambda x: jnp.exp(x[0]) * jnp.cos(2 * x[1]), rho)


def contrast(ratio: float, rho: float, dim: int) -> sgjax.ControlProblem:
    alpha = lambda x: ratio ** (jnp.prod(jnp.sin(2 * x + 0.3)) / 2)
    return centred(dim, rho, alpha=alpha)


def convection(dim: int) -> sgjax.ControlProblem:
    return centred(dim, beta=[50, 25, 12.5][:dim])


def rotation(dim: int) -> sgjax.ControlProblem:
    return centred(dim, beta=lambda x: 50 * jnp.array([x[1], -x[0], 0][:dim]))


def rough(dim: int) -> sgjax.ControlProblem:
    values = 10 ** np.random.default_rng(0).uniform(-1, 1, (17,) * dim)
    return centred(dim, alpha=sgjax.Gridded(sgjax.Box([-1] * dim, [1] * dim), values))


def inclusion(dim: int) -> sgjax.ControlProblem:
    return centred(dim, alpha=lambda x: jnp.where(((x - 0.1) ** 2).sum() < 0.3, 100, 1))


def anisotropy(angle: float, dim: int) -> sgjax.ControlProblem:
    fibre = np.array([np.cos(angle), np.sin(angle), 0][:dim])
    matrix = np.eye(dim) + 99 * np.outer(fibre, fibre)
    # Constant and on an axis, it would be solved directly.
    return centred(dim, alpha=lambda x: (1 + 0.3 * x[0]) * matrix)


def regions(dim: int) -> sgjax.ControlProblem:
    return sgjax.ControlProblem(
        sgjax.CDR(sgjax.Box([0] * dim, [1] * dim), gamma=1),
        lambda x: 1 + x[0],
        1e-8,
        observe=sgjax.Box([0.5, 0.2, 0.2][:dim], [0.9, 0.8, 0.8][:dim]),
        actuate=sgjax.Box([0.1] * dim, [0.4, 0.9, 0.9][:dim]),
    )


def bounds(dim: int) -> sgjax.ControlProblem:
    pde = sgjax.CDR(sgjax.Box([0] * dim, [1] * dim))
    target = lambda x: jnp.prod(jnp.sin(2 * jnp.pi * x))
    return sgjax.ControlProblem(pde, target, 1e-8, bounds=(-20, 10))


class Case(NamedTuple):
    name: str
    build: Callable[[int], sgjax.ControlProblem]
    dims: tuple[int, ...] = (2, 3)
    max_steps: int = DEFAULT_STEPS


CASES = [
    Case("contrast 100", partial(contrast, 100, 1e-2), max_steps=MANY_STEPS),
    Case("contrast 100, ρ = 1e-6", partial(contrast, 100, 1e-6), max_steps=MANY_STEPS),
    Case("contrast 1e4", partial(contrast, 1e4, 1e-2), max_steps=MANY_STEPS),
    Case("β = 50", convection),
    Case("regions, ρ = 1e-8", regions),
    Case("bounds, ρ = 1e-8", bounds),
    Case("rotating flow", rotation),
    Case("rough α", rough, max_steps=MANY_STEPS),
    Case("inclusion", inclusion, max_steps=MANY_STEPS),
    Case("anisotropy at 0°", partial(anisotropy, 0), dims=(2,)),
    Case("anisotropy at 30°", partial(anisotropy, np.pi / 6), dims=(2,)),
]


def require(condition: object, fault: str) -> None:
    if not condition:
        raise RuntimeError(f"A check failed: {fault}.")


def timed(
    problem: sgjax.ControlProblem,
    degree: int,
    preconditioner: sgjax.AbstractPreconditioner,
    max_steps: int,
) -> tuple[sgjax.Solution, float]:
    """A solution and the median warm time, sampling and set-up included."""

    def solve(rtol: float) -> sgjax.Solution:
        solver = sgjax.GMRES(rtol, max_steps)
        return sgjax.solve(
            problem, degree, solver=solver, preconditioner=preconditioner, throw=False
        )

    # A loose solve compiles the same program, and spares the slow cases a second run.
    jax.block_until_ready(solve(0.9))
    times: list[float] = []
    while True:
        solution, seconds = time_once(lambda: solve(1e-10))
        times.append(seconds)
        if len(times) == 9 or sum(times) > 1:
            return solution, statistics.median(times)


def check(problem: sgjax.ControlProblem, degree: int, solutions: list[sgjax.Solution]):
    """Checks the answers that claim to have converged."""
    solutions = [solution for solution in solutions if solution.success]
    if problem.bounds is None:
        system = sgjax.discretize(problem, degree)
        for solution in solutions:
            residual = system.rhs - system.mv(system.to_vector(solution))
            size = np.linalg.norm(residual) / np.linalg.norm(system.rhs)
            require(size < 2e-10, f"a residual is {size:.1e}")
    first, last = (np.asarray(solutions[k].state.coefficients) for k in (0, -1))
    gap = np.linalg.norm(first - last) / np.linalg.norm(first)
    require(gap < 1e-6, f"the two states differ by {gap:.1e}")


def measure(case: Case, dim: int) -> list[str]:
    problem, degree = case.build(dim), DEGREES[dim]
    ours = sgjax.RobustPreconditioner()
    paper, paper_time = timed(problem, degree, sgjax.SGPreconditioner(), case.max_steps)
    robust, robust_time = timed(problem, degree, ours, DEFAULT_STEPS)
    require(robust.success, f"{case.name} did not converge")
    check(problem, degree, [paper, robust])

    finer = sgjax.solve(problem, 2 * degree, preconditioner=ours)
    change = abs(finer.objective / robust.objective - 1)
    require(change < 0.05, f"the objective moved by {change:.1e}")
    failed, at_least = ("", "") if paper.success else (" (failed)", "> ")
    return [
        case.name,
        f"{dim}D",
        f"{paper.stats.iterations}{failed}",
        significant(1e3 * paper_time),
        str(robust.stats.iterations),
        significant(1e3 * robust_time),
        f"{at_least}{significant(paper_time / robust_time)}",
        str(finer.stats.iterations),
    ]


def tables() -> dict[str, str]:
    programs.PATIENCE_SECONDS = -1  # No draft is compiled, so none is timed.
    header = ["Case", "Dim", "SG iterations", "SG ms", "Robust iterations"]
    header += ["Robust ms", "Speed-up", "Robust iterations at 2N"]
    rows = [measure(case, dim) for dim in DEGREES for case in CASES if dim in case.dims]
    markdown = f"{table(header, rows)}\n\nMeasured on {machine()}."
    return {"preconditioners": markdown}


if __name__ == "__main__":
    report("preconditioners.md", __doc__, tables)
