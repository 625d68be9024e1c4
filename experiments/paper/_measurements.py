"""What goes into one row of each study."""

import functools
from collections.abc import Callable

import jax
import numpy as np

import sgjax

from .. import baselines
from .._measure import time_call, time_once
from ._journal import Row
from ._plan import Limits

EXAMPLES = {
    "I": functools.partial(sgjax.examples.case_i, 3),
    "C1": sgjax.examples.case_c1,
    "C2": sgjax.examples.case_c2,
}

# The paper counts the steps of GMRES without restarts. With a fixed preconditioner
# FGMRES takes just those steps, and unlike JAX's `gmres` it can count them.
_solve = functools.partial(sgjax.solve, solver=sgjax.FGMRES())

# Each baseline, its memory, and how its time grows: as this power of the unknowns.
_BASELINES = {
    "DS": (baselines.solve_direct, baselines.direct_bytes, 3),
    "FD": (baselines.solve_finite_difference, baselines.finite_difference_bytes, 1),
}


def spectral_galerkin(dim: int, size: int) -> Row:
    example = sgjax.examples.case_i(dim)
    return _timed(example, lambda: _solve(example.problem, size))


def baseline(method: str, dim: int, size: int, last: Row | None, limits: Limits) -> Row:
    """Run DS or FD, unless the `last` size that it ran puts this one out of reach."""
    solve, memory, power = _BASELINES[method]
    if memory(dim, size) > limits.gigabytes * 1e9:
        return {"not_run": "memory"}
    growth = ((size - 1) / (last["N"] - 1)) ** (dim * power) if last else 0
    if last and last["warm"] * growth > limits.seconds:
        return {"not_run": "time"}

    case = baselines.case_i(dim)
    solution, seconds = time_once(lambda: solve(case, size))
    if seconds < 2:  # Nothing is compiled, so a long run is not worth repeating.
        seconds = time_call(lambda: solve(case, size), budget=0.5).warm
    row = {"error": solution.error(case), "warm": seconds}
    return row | ({"iterations": solution.iterations} if solution.iterations else {})


def iterations(case: str, size: int, rho: float) -> Row:
    example = EXAMPLES[case](rho=rho)
    return _accuracy(example, _solve(example.problem, size))


def eigenvalues(case: str, size: int, rho: float) -> list[Row]:
    values = np.asarray(sgjax.spectrum(EXAMPLES[case](rho=rho).problem, size))
    return [{"real": float(z.real), "imag": float(z.imag)} for z in values]


def pairing(case: str, size: int, solver: str, preconditioner: str) -> Row:
    example = EXAMPLES[case]()
    options = {
        "solver": getattr(sgjax, solver)(),
        "preconditioner": getattr(sgjax, f"{preconditioner}Preconditioner")(),
    }
    return _timed(example, lambda: sgjax.solve(example.problem, size, **options))


def _timed(example: sgjax.examples.Example, solve: Callable[[], sgjax.Solution]) -> Row:
    jax.clear_caches()  # Or the compile time would depend on the rows before it.
    timing = time_call(solve, budget=0.5)
    times = {"warm": timing.warm, "compile": timing.compile}
    return _accuracy(example, timing.value) | times


def _accuracy(example: sgjax.examples.Example, solution: sgjax.Solution) -> Row:
    errors = example.errors(solution, points=len(baselines.CHECK_POINTS))
    return {
        "error": float(np.max(errors)),
        "iterations": int(solution.stats.iterations),
    }
