"""NGSolve with one element a pixel."""

import ngsolve
from ngsolve.meshes import MakeStructured2DMesh

from ._pixels import FLUX, SIDES, conductivities
from ._trial import Trial


def pixels(order: int, tol: float | None = None) -> Trial:
    """By Cholesky, or by conjugate gradients to `tol`.

    The mesh and the space are built off the clock, as sgjax compiles off it.
    """
    values = conductivities()
    mesh = MakeStructured2DMesh(
        True, *values.shape, mapping=lambda s, t: (SIDES[0] * s, SIDES[1] * t)
    )
    space = ngsolve.H1(mesh, order=order, dirichlet="bottom|top")
    alpha = ngsolve.GridFunction(ngsolve.L2(mesh, order=0))
    alpha.vec.FV().NumPy()[:] = values.T.ravel()
    trial, test = space.TnT()

    def solve() -> float:
        y = ngsolve.GridFunction(space)
        with ngsolve.TaskManager():
            y.Set(1, definedon=mesh.Boundaries("bottom"))
            form = ngsolve.BilinearForm(space, symmetric=True, condense=True)
            form += alpha * ngsolve.grad(trial) * ngsolve.grad(test) * ngsolve.dx
            if tol is None:
                form.Assemble()
                inverse = form.mat.Inverse(space.FreeDofs(True), "sparsecholesky")
            else:
                levels = ngsolve.Preconditioner(
                    form, "multigrid", inverse="sparsecholesky"
                )
                form.Assemble()
                inverse = ngsolve.CGSolver(
                    form.mat, levels.mat, tol=tol, printrates=False
                )
            load = (form.mat * y.vec).Evaluate()
            y.vec.data -= inverse * load
            # The flux is the energy, since y falls by one.
            flux = ngsolve.InnerProduct(y.vec, load)
            y.vec.data += form.harmonic_extension * y.vec
        return flux

    return Trial(solve, lambda flux: abs(flux / FLUX - 1))
