"""The figures of docs/paper.md, each a pair of panels."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from . import _published as paper
from ._journal import Row, distinct, measured, select
from ._studies import Results
from ._tables import DIGITS, LABELS, first_to_reach, power_of_ten

_COLOURS = {"DS": "tab:green", "FD": "tab:orange", "SG": "tab:blue"}
_MARKERS = {"DS": "s", "FD": "^", "SG": "o"}


def draw(results: Results, folder: Path) -> None:
    dims = {2: "Case I, 2D", 3: "Case I, 3D"}
    cases = {case: LABELS[case] for case in ("C1", "C2")}
    figures = {
        "convergence": (_convergence, results.efficiency, dims),
        "accuracy": (_to_accuracy, results.efficiency, dims),
        "sizes": (_against_size, results.efficiency, dims),
        "iterations": (_iterations, results.robustness, cases),
        "eigenvalues": (_eigenvalues, results.eigenvalues, cases),
    }
    for name, (panel, rows, titles) in figures.items():
        figure = Figure(figsize=(9, 3.2), layout="constrained")
        left, right = figure.subplots(1, 2, sharey=True)
        for axes, (which, title) in zip((left, right), titles.items(), strict=True):
            axes.set_title(title)
            axes.grid(alpha=0.25)
            panel(axes, rows, which)
        right.set_ylabel("")
        figure.legend(
            *left.get_legend_handles_labels(), loc="outside right center", frameon=False
        )
        figure.savefig(folder / f"paper-{name}.png", dpi=90)


def _convergence(axes: Axes, rows: list[Row], dim: int) -> None:
    for method in paper.METHODS:
        runs = measured(rows, method=method, dim=dim)
        _ours(axes, method, _column(runs, "N"), _column(runs, "error"))
    sizes = _column(measured(rows, method="FD", dim=dim), "N")
    axes.plot(sizes, [0.5 / size**2 for size in sizes], "k:", label="order 2")
    axes.set(xscale="log", yscale="log", xlabel="N", ylabel="relative error")


def _to_accuracy(axes: Axes, rows: list[Row], dim: int) -> None:
    errors = [10.0**-digits for digits in DIGITS]
    for method in paper.METHODS:
        runs = [first_to_reach(rows, method, dim, digits) for digits in DIGITS]
        seconds = [row["warm"] for row in runs if row]
        _ours(axes, method, errors[: len(seconds)], seconds)
        _theirs(axes, method, errors, paper.SECONDS_TO_ACCURACY[method, dim])
    axes.set(xscale="log", yscale="log", xlabel="error reached", ylabel="seconds")
    axes.invert_xaxis()


def _against_size(axes: Axes, rows: list[Row], dim: int) -> None:
    for method in paper.METHODS:
        runs = measured(rows, method=method, dim=dim)
        runs = [row for row in runs if row["N"] in paper.SIZES[dim]]
        _ours(axes, method, _column(runs, "N"), _column(runs, "warm"))
        _theirs(axes, method, paper.SIZES[dim], paper.SECONDS[method, dim])
    axes.set(xscale="log", yscale="log", xlabel="N", ylabel="seconds")
    _label_sizes(axes, [size for size in paper.SIZES[dim] if size != 25])


def _iterations(axes: Axes, rows: list[Row], case: str) -> None:
    # Counts often coincide, so each ρ has a hollow marker of its own.
    for which, marker in zip(distinct(rows, "rho"), "os^vD", strict=False):
        runs = select(rows, case=case, **which)
        axes.plot(
            _column(runs, "N"),
            _column(runs, "iterations"),
            marker=marker,
            fillstyle="none",
            label=f"ρ = {power_of_ten(which['rho'])}",
        )
    axes.set(xscale="log", xlabel="N", ylabel="GMRES iterations")
    axes.set_ylim(0, max(_column(rows, "iterations")) + 2)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    _label_sizes(axes, _column(distinct(rows, "N"), "N"))


def _eigenvalues(axes: Axes, rows: list[Row], case: str) -> None:
    for which in distinct(rows, "rho"):
        values = select(rows, case=case, **which)
        axes.plot(
            _column(values, "real"),
            _column(values, "imag"),
            ".",
            markersize=3,
            label=f"ρ = {power_of_ten(which['rho'])}",
        )
    axes.set(title=f"{LABELS[case]}, N = {rows[0]['N']}")
    axes.set_xlim(0, max(_column(rows, "real")) + 0.1)
    axes.set(xlabel="real part", ylabel="imaginary part")


def _ours(axes: Axes, method: str, x: list[float], y: list[float]) -> None:
    # SG and DS have the same errors: a dot fits inside a hollow square.
    style = {"fillstyle": "none", "markersize": 7} if method == "DS" else {}
    style = {"marker": _MARKERS[method], "markersize": 4} | style
    axes.plot(x, y, color=_COLOURS[method], label=method, **style)


def _theirs(axes: Axes, method: str, x: Sequence[float], y: Sequence[float]) -> None:
    label = f"{method}, paper"
    axes.plot(x[: len(y)], y, "--", color=_COLOURS[method], alpha=0.6, label=label)


def _label_sizes(axes: Axes, sizes: list[int]) -> None:
    axes.set_xticks(sizes, labels=map(str, sizes))
    axes.set_xticks([], minor=True)


def _column(rows: list[Row], name: str) -> list:
    return [row[name] for row in rows]
