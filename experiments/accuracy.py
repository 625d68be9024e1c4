"""`error_estimate` and `refine` against the true error.

    python -m experiments.accuracy [estimates] [refinements] [--publish]

It fails if an estimate is ten times too small with no warning, or if `refine` returns
an error above three times its `tol`.
"""

import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

import sgjax

from ._measure import DOCS, publish, significant, table
from .closed_forms import FAMILIES, KINDS, make_case

SPACES = [8, 16, 40, sgjax.Elements(6, count=2), sgjax.Elements(8, grading=2)]
DRAWS = 8
TOLERANCES = [1e-3, 1e-6]


class Trial(NamedTuple):
    kind: str
    estimate: float
    error: float
    has_warned: bool


def trials(spaces: Sequence, draws: int, families=FAMILIES) -> Iterator[Trial]:
    rng = np.random.default_rng(0)
    for kind, family in families:
        for space in spaces:
            for _ in range(draws):
                case = make_case(family, rng)
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", sgjax.ResolutionWarning)
                    solver = sgjax.Direct() if case.profile.dim == 1 else sgjax.FGMRES()
                    result = sgjax.simulate(case.pde, space, solver=solver, throw=False)
                has_warned = any(w.category is sgjax.ResolutionWarning for w in caught)
                error = case.error(result.state)
                yield Trial(
                    kind,
                    float(result.error_estimate),
                    error,
                    has_warned or not result.success,
                )


def refined() -> Iterator[tuple[str, float]]:
    """The true error over `tol`, or NaN where `refine` raised."""
    rng = np.random.default_rng(1)
    for kind, family in FAMILIES:
        for tol in TOLERANCES:
            jax.clear_caches()  # A process may map only so many compiled programs.
            case = make_case(family, rng)
            try:
                yield kind, case.error(sgjax.refine(case.pde, tol).state) / tol
            except sgjax.ConvergenceError:
                yield kind, np.nan


def draw(found: list[Trial]) -> None:
    from matplotlib import pyplot

    figure, ax = pyplot.subplots(figsize=(7, 4.6), layout="constrained")
    span = np.array([1e-16, 1e2])
    ax.fill_between(span, 1e-18, span / 10, color="0.92")
    ax.plot(span, span, color="0.4", lw=0.8)
    ax.text(1e-5, 1e-13, "more than ten times too small", color="0.35")
    for k, kind in enumerate(KINDS):
        for warned, style in (
            (False, {"marker": "o", "label": kind}),
            (True, {"marker": "x"}),
        ):
            points = [
                t[1:3] for t in found if t.kind == kind and t.has_warned == warned
            ]
            estimate, error = np.reshape(points, (-1, 2)).T
            ax.scatter(
                error, estimate, s=16, color=f"C{k}", linewidths=0.9 * warned, **style
            )
    ax.scatter([], [], s=16, color="0.3", marker="x", label="warned")
    ax.set(
        xscale="log",
        yscale="log",
        xlim=span,
        ylim=span,
        xlabel="true error",
        ylabel="error_estimate",
    )
    ax.legend(loc="upper left")
    figure.savefig(DOCS / "images/estimate.png", dpi=110)


def estimates() -> tuple[str, bool]:
    found, rows = list(trials(SPACES, DRAWS)), []
    for kind in KINDS:
        own = [t for t in found if t.kind == kind]
        ratios = [t.estimate / t.error for t in own if not t.has_warned]
        summary = [significant(f(ratios)) if ratios else "–" for f in (min, np.median)]
        rows.append([kind, len(own), len(own) - len(ratios), *summary])
    if "--publish" in sys.argv:
        draw(found)
    header = ["Kind", "Solves", "Warned", "Least estimate ÷ error", "Median"]
    return table(header, rows), all(
        t.estimate >= t.error / 10 or t.has_warned for t in found
    )


def refinements() -> tuple[str, bool]:
    found, rows = list(refined()), []
    for kind in KINDS:
        errors = np.array([x for name, x in found if name == kind])
        worst = significant(np.nanmax(errors, initial=0))
        rows.append([kind, worst, f"{np.isnan(errors).sum()} of {len(errors)}"])
    header = ["Kind", "Most `refine` error ÷ `tol`", "`refine` raised"]
    return table(header, rows), not any(ratio > 3 for _, ratio in found)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    wanted = set(sys.argv[1:]) - {"--publish"}
    for study in estimates, refinements:
        if study.__name__ in wanted or not wanted:
            markdown, holds = study()
            print(markdown, end="\n\n", flush=True)
            if not holds:
                sys.exit("An error was underrated.")
            if "--publish" in sys.argv:
                publish("accuracy.md", study.__name__, markdown)


if __name__ == "__main__":
    main()
