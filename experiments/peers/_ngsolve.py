"""NGSolve: high-order finite elements on a few hexahedra."""

import ngsolve
import numpy as np
from ngsolve.krylovspace import MinResSolver
from ngsolve.meshes import MakeStructured3DMesh

from .. import baselines
from ._ngsolve_inclusion import inclusion as inclusion
from ._ngsolve_pixels import pixels as pixels
from ._trial import Trial

ngsolve.SetHeapSize(10**9)  # The element matrices are large at high order.


def case_i(cells: int, order: int) -> Trial:
    case = baselines.case_i(3)
    root = case.rho**0.5
    data = case.at((ngsolve.x, ngsolve.y, ngsolve.z), ngsolve)

    def solve() -> tuple[ngsolve.GridFunction, ngsolve.GridFunction]:
        """MINRES on [M, √ρB; √ρB, −M](y, √ρu) = (Y, 0).

        With H = M + √ρB, the preconditioner diag(H, H) takes one real Cholesky
        factorisation, and holds the eigenvalues between 1/√2 and 1 in modulus.
        """
        mesh = MakeStructured3DMesh(
            hexes=True, nx=cells, mapping=lambda *x: tuple(2 * xi - 1 for xi in x)
        )
        space = ngsolve.H1(mesh, order=order, dirichlet=".*")
        y, v = space.TnT()
        state, control, zero = (ngsolve.GridFunction(space) for _ in range(3))
        with ngsolve.TaskManager():
            load = ngsolve.LinearForm(data.target * v * ngsolve.dx(bonus_intorder=2))
            load.Assemble()
            diffusion = root * ngsolve.grad(y) * ngsolve.grad(v)
            h = _matrix(diffusion + (1 + root * data.gamma) * y * v)
            mass = _matrix(y * v)
            inverse = h.Inverse(space.FreeDofs(), inverse="sparsecholesky")
            solver = MinResSolver(
                mat=ngsolve.BlockMatrix([[mass, h - mass], [h - mass, -mass]]),
                pre=ngsolve.BlockMatrix([[inverse, None], [None, inverse]]),
                tol=1e-11,
            )
            solver.Solve(
                ngsolve.BlockVector([load.vec, zero.vec]),
                ngsolve.BlockVector([state.vec, control.vec]),
            )
        return state, control

    def error(answer: tuple[ngsolve.GridFunction, ngsolve.GridFunction]) -> float:
        x = np.meshgrid(*[baselines.CHECK_POINTS] * 3, indexing="ij")
        points = answer[0].space.mesh(*(xi.ravel() for xi in x))
        state, control = (field(points).reshape(x[0].shape) for field in answer)
        return case.error(state, control / root)

    return Trial(solve, error)


def _matrix(integrand: ngsolve.CoefficientFunction) -> ngsolve.BaseMatrix:
    # On a Cartesian mesh most entries of an element matrix vanish.
    form = ngsolve.BilinearForm(
        integrand * ngsolve.dx, symmetric=True, delete_zero_elements=1e-16
    )
    return form.Assemble().mat
