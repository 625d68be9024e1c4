"""sgjax's own speed and memory: `python -m experiments.speed [--publish]`.

Each measurement runs in a fresh process, beside its own yardstick, and checks its
answer.
"""

import argparse
import statistics
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import sgjax

from ._measure import (
    in_fresh_process,
    machine,
    peak_memory,
    publish,
    significant,
    table,
    time_call,
    time_once,
    yardstick,
)

jax.config.update("jax_enable_x64", True)

SOLVERS = {"default": None, "mixed": sgjax.FGMRES(mixed_precision=True)}
SIZES = [(2, 512), (3, 16), (3, 64), (3, 128), (3, 256)]


class Run(NamedTuple):
    cold: float
    warm: float
    yardsticks: float
    memory: int


def written_out(example: sgjax.examples.Example) -> sgjax.ControlProblem:
    """Case I in 3D as a user would write it: plain functions, traced at each call."""
    gamma = lambda x: 10**0.8 + x.sum()

    def target(x):
        sines, rate = jnp.sin(jnp.pi * x), 3 * jnp.pi**2 + gamma(x)
        slopes = jnp.pi * jnp.cos(jnp.pi * x) * jnp.roll(sines, 1) * jnp.roll(sines, 2)
        return sines.prod() * (1 + 1e-2 * rate**2) - 2e-2 * slopes.sum()

    return sgjax.ControlProblem(
        sgjax.CDR(example.problem.pde.box, gamma=gamma), target, 1e-2
    )


def run_case_i(dim: int, degree: int, solver: str, is_written_out: bool = False) -> Run:
    example = sgjax.examples.case_i(dim)
    problem = written_out(example) if is_written_out else example.problem
    solve = lambda: sgjax.solve(problem, degree, solver=SOLVERS[solver])
    solution, cold = time_once(solve)
    assert max(example.errors(solution)) < 1e-8
    del solution
    # The machine's speed drifts, so yardsticks and solves alternate.
    rounds = [
        (yardstick(), time_call(solve, repeats=30, budget=0.3).warm)
        for _ in range(1 if degree == 256 else 3)
    ]
    ratio = statistics.median(warm / unit for unit, warm in rounds)
    return Run(
        cold, statistics.median(warm for _, warm in rounds), ratio, peak_memory()
    )


def solves_table() -> str:
    runs, rows = {}, []
    for dim, degree in SIZES:
        for solver in SOLVERS:
            run = runs[degree, solver] = in_fresh_process(
                run_case_i, dim, degree, solver
            )
            figures = map(significant, (*run[:3], run.memory / 1e9))
            rows.append(
                [
                    f"{dim}D, N = {degree}",
                    f"{2 * (degree - 1) ** dim:,}",
                    solver,
                    *figures,
                ]
            )
    for degree in [16, 128]:
        run = in_fresh_process(run_case_i, 3, degree, "default", True)
        figures = map(significant, (*run[:3], run.memory / 1e9))
        rows.append(
            [
                f"3D, N = {degree}, as lambdas",
                f"{2 * (degree - 1) ** 3:,}",
                "default",
                *figures,
            ]
        )
    header = [
        "Case I",
        "Unknowns",
        "Solver",
        "First call (s)",
        "Warm (s)",
        "Yardsticks",
        "Process (GB)",
    ]
    small, large = runs[128, "default"], runs[256, "default"]
    time, memory = large.yardsticks / small.yardsticks, large.memory / small.memory
    return (
        f"{table(header, rows)}\n\nFrom N = 128 to 256, the default solver's time per "
        f"N⁴ changes by a factor of {time / 16:.2f}, and its memory per N³ by "
        f"{memory / 8:.2f}."
    )


def with_diffusion(problem: sgjax.ControlProblem, factor: jax.Array):
    alpha = problem.pde.alpha
    return eqx.tree_at(lambda p: p.pde.alpha, problem, lambda x: factor * alpha(x))


def warm_ratio(call, baseline) -> tuple[float, float, float]:
    """Both warm times, and their ratio over alternating rounds."""
    rounds = [(time_call(call).warm, time_call(baseline).warm) for _ in range(7)]
    ratio = statistics.median(a / b for a, b in rounds)
    return *map(statistics.median, zip(*rounds, strict=True)), ratio


def gradient_costs() -> list[tuple[str, float, float, float]]:
    problem = sgjax.examples.case_c2().problem
    solve = lambda factor: sgjax.solve(with_diffusion(problem, factor), 32)
    losses = {
        "a loss on the control": lambda factor: solve(factor).control.norm(),
        "`objective`": lambda factor: solve(factor).objective,
    }
    rows = []
    for name, loss in losses.items():
        value, both = jax.jit(loss), jax.jit(jax.value_and_grad(loss))
        slope = (value(1.1001) - value(1.0999)) / 2e-4
        np.testing.assert_allclose(both(1.1)[1], slope, rtol=1e-5)
        times = warm_ratio(lambda both=both: both(1.1), lambda value=value: value(1.1))
        rows.append(
            (f"Value and gradient of {name}, against the value (C₂, N = 32)", *times)
        )
    return rows


def batch_cost() -> list[tuple[str, float, float, float]]:
    problem = sgjax.examples.case_i(2).problem

    def objective(factor):
        varied = eqx.tree_at(
            lambda p: p.pde.alpha, problem, lambda x: 2 + factor * x[0]
        )
        return sgjax.solve(varied, 16).objective

    factors = np.linspace(0.1, 1, 64)
    single, batched = jax.jit(objective), jax.jit(jax.vmap(objective))
    loop = lambda: [single(factor) for factor in factors]
    np.testing.assert_allclose(batched(factors), loop(), rtol=1e-8)
    times = warm_ratio(lambda: batched(factors), loop)
    return [("`vmap` over 64 problems, against a loop (2D, N = 16)", *times)]


def transformations_table() -> str:
    rows = in_fresh_process(gradient_costs) + in_fresh_process(batch_cost)
    header = ["Under `jit`", "Warm (s)", "Baseline (s)", "Ratio"]
    return table(
        header, [[name, *map(significant, figures)] for name, *figures in rows]
    )


def run_bounded() -> list[object]:
    target = lambda x: jnp.prod(jnp.sin(2 * jnp.pi * x))
    pde = sgjax.CDR(sgjax.Box([0, 0, 0], [1, 1, 1]))
    problem = sgjax.ControlProblem(pde, target, 1e-4, bounds=(-20, 10))
    timing = time_call(lambda: sgjax.solve(problem, 64))
    solution = timing.value
    replay = sgjax.simulate(pde, 64, control=solution.control).state
    difference = replay.coefficients - solution.state.coefficients
    assert jnp.linalg.norm(difference) < 1e-7 * replay.norm()
    stats = solution.stats
    times = significant(timing.cold), significant(timing.warm)
    return [
        "3D, N = 64, ρ = 1e-4, −20 ≤ u ≤ 10",
        stats.newton_steps,
        stats.iterations,
        *times,
    ]


def bounded_table() -> str:
    header = [
        "Bounded problem",
        "Newton steps",
        "Iterations",
        "First call (s)",
        "Warm (s)",
    ]
    return table(header, [in_fresh_process(run_bounded)])


def main() -> None:
    tables = {
        "solves": solves_table,
        "transformations": transformations_table,
        "bounded": bounded_table,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=tables, help="measure one table")
    parser.add_argument(
        "--publish", action="store_true", help="rewrite the docs' tables"
    )
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else tables:
        text = f"{tables[name]()}\n\nMeasured on: {machine()}."
        print(text, end="\n\n", flush=True)
        if arguments.publish:
            publish("performance.md", name, text)


if __name__ == "__main__":
    main()
