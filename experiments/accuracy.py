"""`error_estimate` and `refine` against the true error.

    python -m experiments.accuracy [--publish]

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

from ._measure import DOCS, report, significant, table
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


def refinements() -> Iterator[tuple[str, float]]:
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


def tables() -> dict[str, str]:
    found, refined, rows = list(trials(SPACES, DRAWS)), list(refinements()), []
    for kind in KINDS:
        own = [t for t in found if t.kind == kind]
        ratios = [t.estimate / t.error for t in own if not t.has_warned]
        errors = np.array([x for name, x in refined if name == kind])
        summary = [significant(f(ratios)) if ratios else "–" for f in (min, np.median)]
        raised = f"{np.isnan(errors).sum()} of {len(errors)}"
        worst = significant(np.nanmax(errors, initial=0))
        rows.append([kind, len(own), len(own) - len(ratios), *summary, worst, raised])
    header = ["Kind", "Solves", "Warned", "Least estimate ÷ error", "Median"]
    markdown = table([*header, "Most `refine` error ÷ `tol`", "`refine` raised"], rows)
    is_low = any(t.estimate < t.error / 10 and not t.has_warned for t in found)
    if is_low or any(ratio > 3 for _, ratio in refined):
        sys.exit(f"{markdown}\n\nAn error was underrated.")
    if "--publish" in sys.argv:
        draw(found)
    return {"accuracy": markdown}


if __name__ == "__main__":
    report("accuracy.md", __doc__, tables)
