"""A first checked answer from NGSolve, as a script that needs nothing of sgjax.

    python _ngsolve_checked.py PROBLEM TOL

The mesh is fitted to the materials by hand. Each round adds a graded layer at every
interface and raises the order, until two rounds differ by less than `TOL` of how much
each field varies. It prints the known number, the seconds and the solves.
"""

import itertools
import json
import sys
import time

import ngsolve
import numpy as np
from ngsolve import dx, grad
from ngsolve.meshes import Make1DMesh, MakeStructured2DMesh


def graded(cuts: list[float], layers: int, ends: bool = False) -> np.ndarray:
    """The cuts, with layers towards the inner ones and, if asked, the ends."""
    edges, depths = list(cuts), 0.2 ** np.arange(1, layers + 1)
    for a, b in itertools.pairwise(cuts):
        edges += list(a + (b - a) * depths) if ends or a != cuts[0] else []
        edges += list(b - (b - a) * depths) if ends or b != cuts[-1] else []
    return np.unique(edges)


def quadrilaterals(x: np.ndarray, y: np.ndarray):
    nx, ny = len(x) - 1, len(y) - 1
    place = lambda s, t: (x[round(s * nx)], y[round(t * ny)])
    return MakeStructured2DMesh(True, nx=nx, ny=ny, mapping=place)


def piecewise(pieces: list, elsewhere: float):
    """Each piece is a value, and its range along each axis."""
    alpha = ngsolve.CF(elsewhere)
    for value, *ranges in pieces:
        inside = 1
        for x, (a, b) in zip((ngsolve.x, ngsolve.y), ranges, strict=False):
            inside *= ngsolve.IfPos((x - a) * (b - x), 1, 0)
        alpha = ngsolve.IfPos(inside, value, alpha)
    return alpha


def solved(space, form, load, result):
    """`result`, which holds the Dirichlet values, with the rest solved for."""
    matrix = ngsolve.BilinearForm(form, symmetric=True).Assemble().mat
    residual = ngsolve.LinearForm(load).Assemble().vec - matrix * result.vec
    result.vec.data += matrix.Inverse(space.FreeDofs(), "sparsecholesky") * residual
    return result


def wall(level: int):
    cuts = [0, 0.2, 0.3, 0.32]
    mesh = Make1DMesh(3, mapping=lambda s: cuts[round(3 * s)])
    alpha = piecewise([(0.8, (0, 0.2)), (0.04, (0.2, 0.3))], 0.5)
    space = ngsolve.H1(mesh, order=level + 2, dirichlet=".*")
    (u, v), y = space.TnT(), ngsolve.GridFunction(space)
    y.Set(263 + 30 * ngsolve.x / 0.32)
    solved(space, alpha * grad(u) * grad(v) * dx, ngsolve.CF(1e-300) * v * dx, y)
    return mesh, [y], 0.5 * np.ravel(grad(y)(mesh(0.31)))[0]


def inclusion(level: int):
    """(√ρ B + iM) z = i·load, with z = y + i√ρ u."""
    x = graded([0, 0.3, 0.6, 1], level, ends=True)
    y = graded([0, 0.2, 0.7, 1], level, ends=True)
    mesh = quadrilaterals(x, y)
    alpha = piecewise([(1e4, (0.3, 0.6), (0.2, 0.7))], 1)
    space = ngsolve.H1(mesh, order=level + 3, dirichlet=".*", complex=True)
    u, v = space.TnT()
    form = (1e-2 * alpha * grad(u) * grad(v) + 1j * u * v) * dx
    z = solved(space, form, 1j * v * dx, ngsolve.GridFunction(space))
    # At the optimum J = (1 − ∫y) / 2.
    mean = ngsolve.Integrate(z.real, mesh, order=level + 3)
    return mesh, [z.real, z.imag], (1 - mean) / 2


def roof(level: int):
    x = graded([0, 0.0015, 0.015, 0.5], level)
    y = graded([0, 0.0015, 0.035, 0.0365, 0.0415, 0.0475], level)
    mesh = quadrilaterals(x, y)
    materials = [
        (1.15, (0, 0.5), (0.0415, 0.0475)),
        (0.12, (0, 0.015), (0.0365, 0.0415)),
        (230, (0, 0.5), (0, 0.0015)),
        (230, (0, 0.0015), (0, 0.0365)),
        (230, (0, 0.015), (0.035, 0.0365)),
    ]
    space = ngsolve.H1(mesh, order=level + 3)
    u, v = space.TnT()
    top, bottom = ngsolve.ds("top"), ngsolve.ds("bottom")
    form = piecewise(materials, 0.029) * grad(u) * grad(v) * dx
    form += u * v / 0.06 * top + u * v / 0.11 * bottom
    state = solved(space, form, 20 / 0.11 * v * bottom, ngsolve.GridFunction(space))
    face = mesh.Boundaries("bottom")
    flux = ngsolve.Integrate((20 - state) / 0.11, mesh, order=level + 3, definedon=face)
    return mesh, [state], flux


def sampled(mesh, fields: list) -> list[np.ndarray]:
    """On an even grid, which is far quicker than integrating across two meshes."""
    ends = np.array([vertex.point for vertex in mesh.vertices]).max(axis=0)
    axes = [end * (np.arange(64) + 0.5) / 64 for end in ends]
    points = mesh(*(x.ravel() for x in np.meshgrid(*axes)))
    return [field(points) for field in fields]


def checked(problem, tol: float) -> tuple[float, int]:
    """The known number, and how many solves it took."""
    before = sampled(*problem(0)[:2])
    for level in itertools.count(1):
        mesh, fields, value = problem(level)
        values = sampled(mesh, fields)
        pairs = zip(before, values, strict=True)
        if all(np.sqrt(np.mean((a - b) ** 2)) <= tol * b.std() for a, b in pairs):
            return value, level + 1
        before = values
    raise AssertionError


if __name__ == "__main__":
    problems = {"wall": wall, "inclusion": inclusion, "roof": roof}
    start = time.perf_counter()
    value, solves = checked(problems[sys.argv[1]], float(sys.argv[2]))
    seconds = time.perf_counter() - start
    print(json.dumps([float(value), seconds, solves, ngsolve.__version__]))
