"""Who solves what, at which setting."""

from typing import Any, NamedTuple


class Entry(NamedTuple):
    name: str  # In lower case, also the package that has to be installed.
    setting: str
    trial: str  # The function that sets it up, in the module named after the package.
    options: dict[str, Any]

    @property
    def package(self) -> str:
        return self.name.lower()


class Contest(NamedTuple):
    """One problem. The other entries are compared with the first."""

    title: str
    tolerance: float
    entries: list[Entry]


def _large(degree: int) -> Contest:
    size = {"degree": degree}
    entries = [
        Entry("sgjax", "default", "case_c2", size),
        Entry("sgjax", "`FGMRES`", "case_c2", size | {"solver": "FGMRES"}),
        Entry("sgjax", "`FGMRES`, mixed", "case_c2", size | {"solver": "mixed"}),
        Entry("NumPy", "GMRES, no restart", "case_c2", size),
    ]
    return Contest(f"C₂, 3D, N = {degree}", 1e-8, entries)


def _small() -> Contest:
    size = {"degree": 15}
    entries = [
        Entry("sgjax", "N = 15, under `jit`", "case_i", size | {"jit": True}),
        Entry("sgjax", "N = 15, plain call", "case_i", size),
        Entry("NumPy", "N = 15", "case_i", size),
        Entry("shenfun", "N = 15, SuperLU", "case_i", size),
        Entry("NGSolve", "order 11, 2³ cells", "case_i", {"cells": 2, "order": 11}),
    ]
    return Contest("Case I, 3D, to 1e-9", 1e-9, entries)


def _forward(dim: int) -> Contest:
    ours, theirs = {"dim": dim, "degree": 15}, {"dim": dim, "points": 11}
    entries = [
        Entry("sgjax", "N = 15, under `jit`", "forward", ours | {"jit": True}),
        Entry("sgjax", "N = 15, plain call", "forward", ours),
        Entry("jaxhps", f"p = 11, {2**dim} leaves", "forward", theirs),
        Entry("jaxhps", "factors kept", "forward", theirs | {"refactorise": False}),
    ]
    return Contest(f"Forward PDE, {dim}D, to 1e-9", 1e-9, entries)


def _inclusion(
    dim: int, goal: str, ours: dict[str, Any], theirs: dict[str, Any]
) -> Contest:
    size = {"dim": dim}
    entries = [
        Entry(
            "sgjax",
            f"`Elements({ours['degree']})`, under `jit`",
            "inclusion",
            size | ours,
        ),
        Entry(
            "NGSolve", f"order {theirs['order']}, one layer", "inclusion", size | theirs
        ),
    ]
    return Contest(f"Inclusion, {dim}D, to {goal}", float(goal), entries)


def _pixels() -> Contest:
    entries = [
        Entry("sgjax", "degree 4, cells, `jit`", "pixels", {"degree": 4, "rtol": 3e-3}),
        Entry("sgjax", "degree 4, default, `jit`", "pixels", {"degree": 4}),
        Entry("NGSolve", "order 4, multigrid", "pixels", {"order": 4, "tol": 3e-4}),
        Entry("NGSolve", "order 4, Cholesky", "pixels", {"order": 4}),
    ]
    return Contest("60 × 220 pixels, to 1e-3", 1e-3, entries)


CONTESTS = {
    "c2-64": _large(64),
    "c2-128": _large(128),
    "case-i": _small(),
    "forward-2d": _forward(2),
    "forward-3d": _forward(3),
    "inclusion-2d": _inclusion(
        2,
        "1e-5",
        {"degree": 17, "coarse_degree": 5, "rtol": 3e-2},
        {"order": 5, "layers": 1, "ratio": 0.1, "inside": True},
    ),
    "inclusion-3d": _inclusion(
        3,
        "5e-5",
        {"degree": 8, "coarse_degree": 2, "rtol": 1e-2},
        {"order": 5, "layers": 1, "ratio": 0.22},
    ),
    "pixels": _pixels(),
}
