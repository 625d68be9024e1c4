"""sgjax, through its public calls."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

import sgjax
from tests import problems

from .. import baselines
from ._pixels import FLUX, SIDES, conductivities
from ._trial import Trial

jax.config.update("jax_enable_x64", True)

_SOLVERS = {
    "default": None,
    "FGMRES": sgjax.FGMRES(),
    "mixed": sgjax.FGMRES(mixed_precision=True),
}


def case_i(degree: int, solver: str = "default", jit: bool = False) -> Trial:
    problem = sgjax.examples.case_i(3).problem
    return _control(problem, baselines.case_i(3), degree, solver, jit)


def case_c2(degree: int, solver: str = "default", jit: bool = False) -> Trial:
    problem = sgjax.examples.case_c2().problem
    return _control(problem, baselines.case_c2(), degree, solver, jit)


def forward(dim: int, degree: int, jit: bool = False) -> Trial:
    """−Δy + γy = u* of case I."""
    example = sgjax.examples.case_i(dim)
    simulate = eqx.filter_jit(sgjax.simulate) if jit else sgjax.simulate
    pde, control = example.problem.pde, example.control
    exact = baselines.case_i(dim).on_grid(baselines.CHECK_POINTS).state
    axes = [baselines.CHECK_POINTS] * dim
    return Trial(
        lambda: simulate(pde, degree, control=control),
        lambda result: baselines.relative_error(result.state.on_grid(axes), exact),
    )


def _control(
    problem: sgjax.ControlProblem,
    case: baselines.Case,
    degree: int,
    solver: str,
    jit: bool,
) -> Trial:
    solve = eqx.filter_jit(sgjax.solve) if jit else sgjax.solve
    axes = [baselines.CHECK_POINTS] * case.dim
    return Trial(
        lambda: solve(problem, degree, solver=_SOLVERS[solver]),
        lambda sol: case.error(sol.state.on_grid(axes), sol.control.on_grid(axes)),
    )


def _in_cells(coarse_degree: int, rtol: float) -> dict[str, Any]:
    return {
        "solver": sgjax.FGMRES(rtol, restart=8, mixed_precision=True),
        "preconditioner": sgjax.CellPreconditioner(coarse_degree, symmetric=False),
    }


def inclusion(dim: int, degree: int, coarse_degree: int, rtol: float) -> Trial:
    problem, space = problems.inclusion(dim), sgjax.Elements(degree)
    options = _in_cells(coarse_degree, rtol)
    solve = eqx.filter_jit(
        lambda rho: (
            sgjax.solve(
                dataclasses.replace(problem, rho=rho), space, **options
            ).objective
        )
    )
    expected, rho = (
        problems.JUMPS["inclusion" if dim == 2 else "inclusion-3d"],
        np.array(1e-4),
    )
    return Trial(lambda: solve(rho), lambda objective: abs(objective / expected - 1))


def pixels(degree: int, rtol: float | None = None) -> Trial:
    options = {} if rtol is None else _in_cells(1, rtol)
    box = sgjax.Box([0, 0], SIDES)
    closed = sgjax.Neumann()
    faces = {"left": closed, "right": closed, "bottom": sgjax.Dirichlet(1)}

    @jax.jit
    def flux(values: np.ndarray) -> jax.Array:
        alpha = sgjax.Gridded(box, values, cells=True)
        pde = sgjax.CDR(box, alpha=alpha, boundary=faces)
        return sgjax.simulate(pde, sgjax.Elements(degree), **options).flux("bottom")

    values = conductivities()
    return Trial(lambda: flux(values), lambda found: abs(found / FLUX - 1))
