"""Tuned constants against the midrange rule and a grid search.

`python -m experiments.tuning [--publish]`
"""

import argparse
import itertools

import jax
import numpy as np

import sgjax
from tests import problems

from ._measure import publish, table

SOLVER = sgjax.FGMRES(max_steps=200, restart=200)


def study(problem: sgjax.ControlProblem, degree: int) -> list[object]:
    def iterations(alpha, gamma) -> int:
        preconditioner = sgjax.SGPreconditioner(alpha, gamma)
        options = {"solver": SOLVER, "preconditioner": preconditioner, "throw": False}
        return int(sgjax.solve(problem, degree, **options).stats.iterations)

    tuning = sgjax.tune_preconditioner(problem, degree)
    rule = tuning.path.alpha[0], tuning.path.gamma[0]
    tuned = tuning.preconditioner.alpha, tuning.preconditioner.gamma
    grid = itertools.product(
        rule[0] * np.geomspace(0.25, 4, 21), np.geomspace(1, 1000, 21)
    )
    best = min(itertools.starmap(iterations, grid))
    return [
        iterations(*rule),
        iterations(*tuned),
        best,
        f"{tuned[0]:.2g}, {tuned[1]:.3g}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--publish", action="store_true", help="rewrite the docs' table"
    )
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    cases = {
        "I, 3D, N = 16": (sgjax.examples.case_i().problem, 16),
        "C₁, N = 16": (sgjax.examples.case_c1().problem, 16),
        "C₂, N = 16": (sgjax.examples.case_c2().problem, 16),
        "β = (50, 25), 2D, N = 48": (problems.convective(), 48),
    }
    header = ["Case", "Midrange rule", "Tuned", "Best of the grid", "Tuned ᾱ, γ̄"]
    text = table(header, [[name, *study(*case)] for name, case in cases.items()])
    print(text)
    if arguments.publish:
        publish("tuning.md", "tuning", text)


if __name__ == "__main__":
    main()
