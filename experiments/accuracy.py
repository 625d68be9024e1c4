"""`error_estimate` and `refine` against the true error.

    python -m experiments.accuracy [estimates] [refinements] [--publish]

It fails if an estimate is ten times too small with no warning, or if `refine` returns
an error above three times its `tol`.
"""

import contextlib
import io
import itertools
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

import sgjax

from ._measure import DOCS, publish, significant, table
from .known_answers import FAMILIES, KINDS

# Each is a `degree`, and a `time` for an evolution.
SPACES = [
    (8, 8),
    (16, sgjax.Elements(3, count=16)),
    (40, 24),
    (sgjax.Elements(6, count=2), sgjax.Elements(2, count=40)),
    (sgjax.Elements(8, grading=2), sgjax.Elements(6, count=4, grading=2)),
]
DRAWS = 8
# With these there are 204 searches, over a quarter of them in time.
SEARCHES, SEARCHES_IN_TIME = 8, 12
TOLERANCES = [1e-2, 1e-4, 1e-3, 1e-5]
# Below this an error is rounding, which the estimate only bounds.
ROUNDING = 1e-9


class Trial(NamedTuple):
    kind: str
    estimate: float
    error: float
    has_warned: bool


def solved(problem, degree, time):
    """The solution on that space, and whether it came with a warning or failed."""
    is_control = isinstance(problem, sgjax.ControlProblem)
    pde = problem.pde if is_control else problem
    if not isinstance(pde, sgjax.Evolution):
        time = None
        if pde.holes and isinstance(degree, int):
            degree = sgjax.Elements(degree // 2)
    run = sgjax.solve if is_control else sgjax.simulate
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sgjax.ResolutionWarning)
        result = run(problem, degree, time=time, throw=False)
    has_warned = any(w.category is sgjax.ResolutionWarning for w in caught)
    return result, has_warned or not result.success


def trials(spaces: Sequence, draws: int, families=FAMILIES) -> Iterator[Trial]:
    for kind, family in families:
        rng = np.random.default_rng(0)
        cases = [family(rng) for _ in range(draws)]
        for space, case in itertools.product(spaces, cases):
            result, has_warned = solved(case.problem, *space)
            error = case.error(result) if result.success else np.nan
            yield Trial(kind, float(result.error_estimate), error, has_warned)


class Refinement(NamedTuple):
    kind: str
    error: float  # Over `tol`; NaN if `refine` gave up.
    solves: int


def refined(draws: int, families=FAMILIES) -> Iterator[Refinement]:
    for kind, family in families:
        rng = np.random.default_rng(1)
        for tol in sorted(itertools.islice(itertools.cycle(TOLERANCES), draws)):
            case = family(rng)
            with contextlib.redirect_stderr(io.StringIO()) as lines:
                try:
                    error = case.error(sgjax.refine(case.problem, tol, progress=True))
                except sgjax.ConvergenceError:
                    error = np.nan
            yield Refinement(kind, error / tol, lines.getvalue().count("solving on"))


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
    for kind in [*KINDS, "all"]:
        own = [t for t in found if kind in (t.kind, "all")]
        silent = [t for t in own if not t.has_warned]
        ratios = np.array([t.estimate / t.error for t in silent if t.error > ROUNDING])
        summary = ["–"] * 3
        if len(ratios):
            summary = [*map(significant, (min(ratios), np.median(ratios)))]
            summary.append(f"{(ratios > 30).sum()} of {len(ratios)}")
        rows.append([kind, len(own), len(own) - len(silent), *summary])
    if "--publish" in sys.argv:
        draw(found)
    header = ["Kind", "Solves", "Warned", "Least estimate ÷ error", "Median", "Over 30"]
    return table(header, rows), all(
        t.estimate >= t.error / 10 or t.has_warned for t in found
    )


def refinements() -> tuple[str, bool]:
    found, rows = [], []
    for kind, family in FAMILIES:
        draws = SEARCHES_IN_TIME if kind == "time" else SEARCHES
        found += refined(draws, [(kind, family)])
    for kind in [*KINDS, "all"]:
        own = [r for r in found if kind in (r.kind, "all")]
        errors = np.array([r.error for r in own])
        solves = np.array([r.solves for r in own])
        worst = np.nanmax(errors, initial=0)
        worst = significant(worst) if worst >= 0.01 else "< 0.01"
        counts = [np.isnan(errors).sum(), (solves <= 3).sum(), solves.max()]
        rows.append([kind, len(own), worst, *counts])
    header = ["Kind", "Searches", "Most error ÷ `tol`", "Gave up"]
    header += ["At most 3 solves", "Most solves"]
    return table(header, rows), not any(r.error > 3 for r in found)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    wanted = set(sys.argv[1:]) - {"--publish"}
    all_hold = True
    for study in estimates, refinements:
        if study.__name__ in wanted or not wanted:
            markdown, holds = study()
            print(markdown, end="\n\n", flush=True)
            all_hold &= holds
            if "--publish" in sys.argv:
                publish("accuracy.md", study.__name__, markdown)
    if not all_hold:
        sys.exit("An error was underrated.")


if __name__ == "__main__":
    main()
