"""The four studies: which rows each has, and in what order they are measured."""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from . import _measurements as measurements
from ._journal import Journal, Row, measured
from ._plan import Limits, Plan


class Results(NamedTuple):
    """The rows of each study, which are also in a CSV file of its name."""

    efficiency: list[Row]
    robustness: list[Row]
    eigenvalues: list[Row]
    solvers: list[Row]


def run(plan: Plan, limits: Limits, folder: Path) -> Results:
    """Measure every row of `plan` that is not in `folder` yet."""
    return Results(
        _efficiency(folder / "efficiency.csv", plan, limits),
        _study(
            folder / "robustness.csv",
            _grid(case=("C1", "C2"), N=plan.degrees, rho=plan.rhos),
            measurements.iterations,
        ),
        _study(
            folder / "eigenvalues.csv",
            _grid(case=("C1", "C2"), N=[plan.spectrum_degree], rho=(1e-2, 1e-6)),
            measurements.eigenvalues,
        ),
        _study(
            folder / "solvers.csv",
            _grid(
                case=plan.solver_cases,
                N=[plan.solver_degree],
                solver=plan.solvers,
                preconditioner=("SG", "Schur"),
            ),
            measurements.pairing,
        ),
    )


def _efficiency(path: Path, plan: Plan, limits: Limits) -> list[Row]:
    """Case I by each method at each size: the errors, and both tables of times."""

    def measure(method: str, dim: int, size: int) -> Row:
        if method == "SG":
            return measurements.spectral_galerkin(dim, size)
        done = measured(Journal(path).rows, method=method, dim=dim)
        smaller = [row for row in done if row["N"] < size]
        last = max(smaller, key=lambda row: row["N"], default=None)
        return measurements.baseline(method, dim, size, last, limits)

    keys = [
        {"method": method, "dim": dim, "N": size}
        for (method, dim), sizes in plan.sizes.items()
        for size in sizes
    ]
    return _study(path, keys, measure)


def _study(
    path: Path, keys: list[Row], measure: Callable[..., Row | list[Row]]
) -> list[Row]:
    journal = Journal(path)
    if journal.rows:
        tqdm.write(f"Resuming from {path}; --fresh measures everything again.")
    rows = []
    with tqdm(keys, desc=path.stem) as progress:
        for key in progress:
            progress.set_postfix(key)
            rows += journal.record(key, partial(measure, *key.values()))
    return rows


def _grid(**columns: Iterable[Any]) -> list[Row]:
    return [dict(zip(columns, row, strict=True)) for row in product(*columns.values())]
