"""Choosing the degree."""

import math
from typing import Any

import numpy as np

from ._basis.elements import as_degree
from ._checks import as_count, as_scalar, epsilon, is_known
from ._krylov.gmres import GMRES
from ._options import require_type
from ._problem.cdr import CDR
from ._problem.control import ControlProblem
from ._solve import simulate, solve
from ._status import ConvergenceError
from ._types import PerAxis

_GROWTH = 1.5


def refine(
    problem: ControlProblem | CDR,
    tol: float,
    *,
    degree: PerAxis = 8,
    max_degree: int = 512,
    max_unknowns: int = 5_000_000,
    **options: Any,
) -> Any:
    """Raises the degree, axis by axis, until `error_estimate ≤ tol`.

    Values decide shapes here, so this cannot run under `jit`, `vmap` or `grad`. Call
    it once, and pass the solution's `degree` to `solve`.

    Args:
        problem: A control problem to `solve`, or a PDE to `simulate`.
        tol: The relative error wanted.
        degree: The degree to start from.
        max_degree: The highest degree of any axis.
        max_unknowns: The most unknowns.
        **options: Passed to `solve` or `simulate`.

    Returns:
        The first solution that meets `tol`.

    Raises:
        ConvergenceError: If the next degree would pass a limit.
    """
    is_pde = isinstance(problem, CDR)
    if not is_pde:
        require_type(problem, ControlProblem, "problem")
    run: Any = simulate if is_pde else solve
    pde = problem if isinstance(problem, CDR) else problem.pde
    tol = float(as_scalar(tol, "tol"))
    if not 40 * epsilon() <= tol < 1:
        raise ValueError(
            f"`tol` is {tol:g}, but must lie between {40 * epsilon():.1e}, which is as "
            "near as this precision gets, and 1."
        )
    max_degree = as_count(max_degree, "max_degree", 2)
    degrees = np.minimum(as_degree(degree, pde.box.dim), max_degree)
    if options.get("solver") is None and tol < 10 * GMRES().stopping_tolerance().aim:
        options["solver"] = GMRES(rtol=tol / 10)

    while True:
        solution = run(problem, degrees, **options)
        if not is_known(solution):
            raise TypeError(
                "`refine` cannot run under `jit`, `vmap` or `grad`; call it outside, "
                "and pass the solution's `degree` to `solve`."
            )
        estimate, errors = (
            float(solution.error_estimate),
            np.asarray(solution.axis_errors()),
        )
        if estimate <= tol or not solution.success:
            return solution
        coarse = errors > tol / math.sqrt(len(degrees))
        if not coarse.any():
            raise ConvergenceError(
                f"`refine` cannot reach `tol` = {tol:g}: the solver stops at a "
                f"residual of {estimate:.1e}. Tighten its `rtol`."
            )
        grown = np.minimum(2 * np.ceil(_GROWTH * degrees / 2).astype(int), max_degree)
        raised = np.where(coarse, np.maximum(grown, degrees), degrees)
        unknowns = (1 if is_pde else 2) * np.prod(raised - 1)
        if unknowns > max_unknowns or (raised == degrees).all():
            raise ConvergenceError(
                f"`refine` stopped at degree {solution.degree} with an estimated error "
                f"of {estimate:.1e}, above `tol` = {tol:g}: going on would pass "
                f"`max_degree` = {max_degree} or `max_unknowns` = {max_unknowns:,}. "
                "Raise them, or loosen `tol`; jumps, kinks and corners converge slowly."
            )
        degrees, options["initial"] = raised, solution
