"""Tuned constants against the midrange rule and a grid search.

`python -m experiments.tuning [--publish]`
"""

import itertools

import numpy as np

import sgjax
from tests import problems

from ._measure import report, table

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


def tables() -> dict[str, str]:
    cases = {
        "I, 3D, N = 16": (sgjax.examples.case_i().problem, 16),
        "C₁, N = 16": (sgjax.examples.case_c1().problem, 16),
        "C₂, N = 16": (sgjax.examples.case_c2().problem, 16),
        "β = (50, 25), 2D, N = 48": (problems.convective(), 48),
    }
    header = ["Case", "Midrange rule", "Tuned", "Best of the grid", "Tuned ᾱ, γ̄"]
    text = table(header, [[name, *study(*case)] for name, case in cases.items()])
    return {"tuning": text}


if __name__ == "__main__":
    report("tuning.md", __doc__, tables)
