"""The tables of docs/paper.md."""

from .._measure import significant, table
from . import _published as paper
from ._claims import Claim
from ._journal import Row, distinct, measured, select
from ._studies import Results

LABELS = {"I": "I", "C1": "C₁", "C2": "C₂"}
DIGITS = range(1, 10)  # The accuracies 1e-1 to 1e-9.

_COLUMNS = [name + suffix for name in paper.METHODS for suffix in (", paper", "")]


def tables(results: Results, claims: list[Claim]) -> dict[str, str]:
    """Each table, under the name of its place in the page."""
    verdicts = [(c.statement, c.found, "yes" if c.holds else "NO") for c in claims]
    return {
        "claims": table(["Claim", "Found", "Holds"], verdicts),
        **{f"accuracy-{d}d": _to_accuracy(results.efficiency, d) for d in (2, 3)},
        **{f"sizes-{d}d": _against_size(results.efficiency, d) for d in (2, 3)},
        "robustness": _robustness(results.robustness),
        "solvers": _solvers(results.solvers),
    }


def first_to_reach(rows: list[Row], method: str, dim: int, digits: int) -> Row | None:
    """The smallest run whose error is at most 10^−digits."""
    runs = measured(rows, method=method, dim=dim)
    return next((row for row in runs if row["error"] <= 10.0**-digits), None)


def _to_accuracy(rows: list[Row], dim: int) -> str:
    def cells(method: str, digits: int) -> list[str]:
        theirs = paper.SECONDS_TO_ACCURACY[method, dim]
        ours = first_to_reach(rows, method, dim, digits)
        return [
            significant(theirs[digits - 1]) if digits <= len(theirs) else "–",
            _with_count(ours["warm"], ours["N"]) if ours else "not run",
        ]

    body = [
        [f"1e-{digits}", *(cell for m in paper.METHODS for cell in cells(m, digits))]
        for digits in DIGITS
    ]
    return table(["Error", *_COLUMNS], body)


def _against_size(rows: list[Row], dim: int) -> str:
    def theirs(method: str, index: int) -> str:
        seconds = paper.SECONDS[method, dim]
        counts = paper.ITERATIONS.get((method, dim))
        if index >= len(seconds):
            return "–"
        return _with_count(seconds[index], counts and counts[index])

    def ours(row: Row) -> str:
        if "warm" in row:
            return _with_count(row["warm"], row.get("iterations"))
        return f"not run: {row['not_run']}" if row else "not run"

    body = []
    for index, size in enumerate(paper.SIZES[dim]):
        runs = {row["method"]: row for row in select(rows, dim=dim, N=size)}
        line = [size, f"{2 * (size - 1) ** dim:,}"]
        for method in paper.METHODS:
            line += [theirs(method, index), ours(runs.get(method, {}))]
        body.append([*line, significant(runs["SG"]["compile"]) if "SG" in runs else ""])
    return table(["N", "Unknowns", *_COLUMNS, "SG, compile"], body)


def _robustness(rows: list[Row]) -> str:
    rhos = [f"ρ = {power_of_ten(row['rho'])}" for row in distinct(rows, "rho")]
    body = []
    for which in distinct(rows, "case", "N"):
        runs = select(rows, **which)
        worst = max(row["error"] for row in runs)
        counts = [row["iterations"] for row in runs]
        body.append([LABELS[which["case"]], which["N"], *counts, f"{worst:.1e}"])
    return table(["Case", "N", *rhos, "Largest error"], body)


def _solvers(rows: list[Row]) -> str:
    header = ["Case", "N", "Solver", "Preconditioner", "Iterations", "Error"]
    body = [
        [
            LABELS[row["case"]],
            *(row[name] for name in ("N", "solver", "preconditioner")),
            # JAX's solvers do not count, so sgjax reports their whole cycles.
            ("" if row["solver"] == "FGMRES" else "≤ ") + str(row["iterations"]),
            f"{row['error']:.1e}",
            significant(row["warm"]),
            significant(row["compile"]),
        ]
        for row in rows
    ]
    return table([*header, "Warm, s", "Compile, s"], body)


def _with_count(seconds: float, count: int | None) -> str:
    return significant(seconds) + (f" ({count})" if count else "")


def power_of_ten(value: float) -> str:
    return "1" if value == 1 else f"{value:.0e}".replace("e-0", "e-")
