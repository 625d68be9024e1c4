"""NGSolve on a mesh that is fitted to a block of another material."""

import ngsolve
import numpy as np
from ngsolve.meshes import MakeStructured2DMesh, MakeStructured3DMesh

from tests.problems import JUMPS

from ._trial import Trial

_BLOCK = [(0.3, 0.6), (0.2, 0.7), (0.25, 0.5)]
_ROOT_RHO = 1e-2


def _edges(
    ends: tuple[float, float], layers: int, ratio: float, inside: bool
) -> np.ndarray:
    """Graded towards the block from outside, and if asked from inside too."""
    (a, b), steps = ends, ratio ** np.arange(1, layers + 1)
    within = [*(a + (b - a) * steps / 2), *(b - (b - a) * steps / 2)] if inside else []
    return np.unique([0, a, b, 1, *(a - a * steps), *(b + (1 - b) * steps), *within])


def inclusion(
    dim: int,
    order: int,
    layers: int,
    ratio: float = 0.2,
    inside: bool = False,
    bddc: bool = False,
) -> Trial:
    edges = [_edges(ends, layers, ratio, inside) for ends in _BLOCK[:dim]]
    cells = dict(zip(["nx", "ny", "nz"], [len(x) - 1 for x in edges], strict=False))

    def mapping(*t: float) -> tuple[float, ...]:
        return tuple(x[round(s * (len(x) - 1))] for x, s in zip(edges, t, strict=True))

    # The mesh and the space are built off the clock, as sgjax compiles off it.
    make = MakeStructured2DMesh if dim == 2 else MakeStructured3DMesh
    mesh = make(True, **cells, mapping=mapping)
    is_inside = 1
    for x, (a, b) in zip((ngsolve.x, ngsolve.y, ngsolve.z), _BLOCK[:dim], strict=False):
        is_inside *= ngsolve.IfPos((x - a) * (b - x), 1, 0)
    space = ngsolve.H1(mesh, order=order, dirichlet=".*", complex=True)
    z, v = space.TnT()
    diffusion = _ROOT_RHO * (1 + 9999 * is_inside) * ngsolve.grad(z) * ngsolve.grad(v)

    def solve() -> float:
        """(√ρ B + iM) z = i·load, with z = y + i√ρ u, by static condensation."""
        result = ngsolve.GridFunction(space)
        with ngsolve.TaskManager():
            form = ngsolve.BilinearForm(space, symmetric=True, condense=True)
            form += (diffusion + 1j * z * v) * ngsolve.dx
            inverse = ngsolve.Preconditioner(form, "bddc") if bddc else None
            form.Assemble()
            load = ngsolve.LinearForm(1j * v * ngsolve.dx).Assemble()
            rhs = load.vec.CreateVector()
            rhs.data = load.vec + form.harmonic_extension_trans * load.vec
            if inverse is None:
                inverse = form.mat.Inverse(space.FreeDofs(True), "sparsecholesky")
            else:
                inverse = ngsolve.krylovspace.CGSolver(
                    form.mat, inverse.mat, tol=1e-6, maxiter=500
                )
            result.vec.data = inverse * rhs
            result.vec.data += form.harmonic_extension * result.vec
            result.vec.data += form.inner_solve * load.vec
        # At the optimum J = (1 − ∫y) / 2.
        return (1 - (load.vec.FV().NumPy() @ result.vec.FV().NumPy()).imag) / 2

    expected = JUMPS["inclusion" if dim == 2 else "inclusion-3d"]
    return Trial(solve, lambda objective: abs(objective / expected - 1))
