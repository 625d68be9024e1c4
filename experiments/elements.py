"""Elements on materials that jump: errors, iterations, and growth with the size.

python -m experiments.elements [cells] [elements] [--publish]
"""

import itertools
import sys
from functools import partial

import jax
import numpy as np

import sgjax
from tests import problems

from ._measure import (
    in_fresh_process,
    machine,
    peak_memory,
    publish,
    significant,
    table,
    time_call,
)
from .preconditioners import contrast, convection, require

jax.config.update("jax_enable_x64", True)

COUNTING = {"solver": sgjax.FGMRES(), "preconditioner": sgjax.CellPreconditioner()}
SPACES = {2: sgjax.Elements(8, grading=2), 3: sgjax.Elements(6)}


def checkerboard(alpha: float, dim: int, source: float) -> sgjax.CDR:
    box = sgjax.Box([0] * dim, [1] * dim)
    values = np.where(np.indices((4,) * dim).sum(axis=0) % 2, alpha, 1.0)
    return sgjax.CDR(box, alpha=sgjax.Gridded(box, values, cells=True), source=source)


def span(results: list) -> str:
    counts = [int(result.stats.iterations) for result in results]
    return f"{min(counts)}–{max(counts)}" if len(counts) > 1 else str(counts[0])


def iterations() -> str:
    rows, contrasts, rhos = [], 10.0 ** np.arange(-6, 7, 2), [1, 1e-2, 1e-4, 1e-6]
    kinds = {"inclusion": problems.with_block, "checkerboard": checkerboard}
    for (name, build), (dim, space) in itertools.product(kinds.items(), SPACES.items()):
        pdes = [build(alpha, dim, source=1) for alpha in contrasts if alpha != 1]
        forward = [sgjax.simulate(pde, space, **COUNTING) for pde in pdes]
        control = [
            sgjax.solve(sgjax.ControlProblem(pde, 1, rho), space, **COUNTING)
            for pde in pdes
            for rho in rhos
        ]
        rows.append(
            [
                f"{name}, contrast 1e-6 to 1e6",
                f"{dim}D",
                f"`{space}`",
                span(forward),
                span(control),
            ]
        )
    smooth = {"contrast 1e4": partial(contrast, 1e4, 1e-2), "β = 50": convection}
    spaces = {2: sgjax.Elements(8, count=8), 3: sgjax.Elements(5, count=8)}
    for (name, build), (dim, space) in itertools.product(
        smooth.items(), spaces.items()
    ):
        problem = build(dim)
        forward = sgjax.simulate(problem.pde, space, control=1, **COUNTING)
        control = sgjax.solve(problem, space, **COUNTING)
        rows.append([name, f"{dim}D", f"`{space}`", span([forward]), span([control])])
    return table(["Case", "Dim", "Space", "`simulate`", "`solve`"], rows)


def growth(degree: int, count: int) -> list:
    space = sgjax.Elements(degree, count=count)
    timing = time_call(lambda: sgjax.solve(problems.inclusion(3), space), repeats=1)
    error = abs(timing.value.objective / problems.JUMPS["inclusion-3d"] - 1)
    require(error < 5e-5, f"an objective is off by {error:.1e}")
    unknowns = 2 * (3 * count * degree - 1) ** 3
    times = [significant(timing.warm), significant(1e6 * timing.warm / unknowns)]
    iterations = int(timing.value.stats.iterations)
    return [
        f"`{space}`",
        f"{unknowns:,}",
        iterations,
        *times,
        significant(peak_memory() / 1e9),
    ]


def main() -> None:
    sizes = [
        "Space",
        "Unknowns",
        "Iterations",
        "Warm (s)",
        "µs an unknown",
        "Process (GB)",
    ]
    sections = {
        ("preconditioners.md", "cells"): iterations,
        ("performance.md", "elements"): lambda: table(
            sizes, [in_fresh_process(growth, 7, n) for n in (2, 4, 6)]
        ),
    }
    wanted = [word for word in sys.argv[1:] if word != "--publish"]
    for (page, name), measure in sections.items():
        if name in wanted or not wanted:
            markdown = f"{measure()}\n\nMeasured on {machine()}."
            print(markdown, end="\n\n", flush=True)
            if "--publish" in sys.argv:
                publish(page, name, markdown)


if __name__ == "__main__":
    main()
