"""What the paper says of accuracy and iteration counts, held against our rows.

Times are left out: they depend on the machine.
"""

from math import log
from typing import NamedTuple

import numpy as np

from ._journal import Row, distinct, measured
from ._studies import Results


class Claim(NamedTuple):
    statement: str
    found: str
    holds: bool


def check(results: Results) -> list[Claim]:
    return [*_accuracy(results), *_iterations(results), _clustering(results)]


def _accuracy(results: Results) -> list[Claim]:
    def below(statement: str, bound: float, **which: object) -> Claim:
        errors = [row["error"] for row in measured(results.efficiency, **which)]
        holds = bool(errors) and all(error <= bound for error in errors)
        return Claim(statement, ", ".join(f"{e:.1e}" for e in errors), holds)

    orders = []
    for dim in (2, 3):
        rows = measured(results.efficiency, method="FD", dim=dim)
        rows = [row for row in rows if row["N"] >= 16]
        orders += [
            log(rows[0]["error"] / row["error"]) / log(row["N"] / rows[0]["N"])
            for row in rows[1:]
        ]
    return [
        below("SG reaches 1e-4 at N = 10", 1e-4, method="SG", N=10),
        below("SG reaches 1e-9 at N = 16", 1e-9, method="SG", N=16),
        below("DS reaches 1e-9 at N = 16", 1e-9, method="DS", N=16),
        Claim(
            "FD converges at order 2",
            f"{min(orders):.2f} to {max(orders):.2f}" if orders else "",
            bool(orders) and all(abs(order - 2) < 0.1 for order in orders),
        ),
    ]


def _iterations(results: Results) -> list[Claim]:
    def counts(rows: list[Row], smallest: int = 0, **which: object) -> list[int]:
        chosen = measured(rows, **which)
        return [row["iterations"] for row in chosen if row["N"] >= smallest]

    case_i = counts(results.efficiency, 8, method="SG")
    robust = counts(results.robustness)
    worst = [
        max(counts(results.robustness, **which))
        for which in distinct(results.robustness, "N")
    ]
    errors = [row["error"] for row in results.solvers]
    return [
        Claim(
            "Case I takes 7 iterations from N = 8 on", _span(case_i), max(case_i) <= 7
        ),
        Claim(
            "C₁ and C₂ take fewer than 16 iterations at every N and ρ",
            _span(robust),
            max(robust) < 16,
        ),
        Claim(
            "The largest count over ρ does not grow with N",
            ", ".join(map(str, worst)),
            max(worst) == worst[0],
        ),
        Claim(
            "BiCGStab and the Schur preconditioner work too",
            f"errors up to {max(errors):.1e}",
            all(error < 1e-7 for error in errors),
        ),
    ]


def _clustering(results: Results) -> Claim:
    values = np.array([row["real"] + 1j * row["imag"] for row in results.eigenvalues])
    near, lowest = np.mean(abs(values - 1) < 0.5), values.real.min()
    return Claim(
        "The eigenvalues cluster around 1, away from 0",
        f"{near:.0%} within 0.5 of 1; real parts from {lowest:.2f}",
        bool(near > 0.8 and lowest > 0.5),
    )


def _span(counts: list[int]) -> str:
    low, high = min(counts), max(counts)
    return str(low) if low == high else f"{low} to {high}"
