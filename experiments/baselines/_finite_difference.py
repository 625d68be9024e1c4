"""FD: second-order finite differences with a Schur-complement preconditioner."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft

from ._cases import Case
from ._gmres import gmres


class GridSolution(NamedTuple):
    """The values of y and u at the interior points of a uniform grid."""

    axis: np.ndarray
    state: np.ndarray
    control: np.ndarray
    iterations: int

    def error(self, case: Case) -> float:
        # Only at the grid points, so that FD is not charged for interpolation.
        return case.error(self.state, self.control, self.axis)


def solve_finite_difference(
    case: Case, cells: int, rtol: float | None = None
) -> GridSolution:
    """Solve [I, ρB; B, −I](y, u) = (target, source) with B = −αΔₕ + γ.

    The preconditioner is [I, 0; B, −Ŝ], where Ŝ = I + ρB̂² has the midrange of γ and
    is inverted exactly by sine transforms. `rtol` defaults to h²/500, which keeps the
    algebraic error just below the discretisation error; the paper's 1e-4 does not.
    """
    h = 2 / cells
    axis = np.linspace(-1, 1, cells + 1)[1:-1]
    alpha, beta, gamma, source, target = case.on_grid(axis)[:5]
    if np.ndim(alpha) or beta:
        raise ValueError("FD is written for case I: a constant α and no convection.")
    rtol = h**2 / 500 if rtol is None else rtol

    neighbour = alpha / h**2
    centre = gamma / neighbour + 2 * case.dim
    line = 4 * neighbour * np.sin(np.pi * np.arange(1, cells) / (2 * cells)) ** 2
    symbol = functools.reduce(np.add.outer, [line] * case.dim)
    symbol += (np.min(gamma) + np.max(gamma)) / 2
    schur = 1 + case.rho * symbol**2
    # On small grids a second thread costs more than it saves.
    workers = -1 if schur.size > 20_000 else 1

    def stencil(values: np.ndarray, factor: float = 1.0) -> np.ndarray:
        result = centre * values
        for i in range(case.dim):
            out, near = result.swapaxes(0, i), values.swapaxes(0, i)
            out[1:] -= near[:-1]
            out[:-1] -= near[1:]
        result *= factor * neighbour
        return result

    def solve_schur(values: np.ndarray) -> np.ndarray:
        modes = fft.dstn(values, type=1, overwrite_x=True, workers=workers)
        modes /= schur
        return fft.idstn(modes, type=1, overwrite_x=True, workers=workers)

    def system(u: np.ndarray) -> np.ndarray:
        result = stencil(stencil(u), case.rho)
        result += u
        return solve_schur(result)

    # Multiplied out, P⁻¹A is [I, ρB; 0, Ŝ⁻¹(I + ρB²)]. So GMRES need only work on the
    # last block, which halves its vectors and saves an iteration, and y follows.
    control, iterations = gmres(system, solve_schur(stencil(target) - source), rtol)
    state = target - stencil(control, case.rho)
    return GridSolution(axis, state, control, iterations)


def finite_difference_bytes(dim: int, cells: int) -> int:
    """About the memory that `solve_finite_difference` needs: 16 grid functions."""
    return 16 * 8 * (cells - 1) ** dim
