"""The eigenpairs of JᵀJ that matter beside the identity.

For orthonormal rows U among the readings, JᵀJ ≥ (UJ)ᵀ(UJ). So what is left out can only
widen the error bars. U grows by J times random vectors, whose parts outside U also
measure the trace of what is left out (Halko, Martinsson and Tropp 2011). Unlike
Lanczos's method, this finds the repeated eigenvalues of a symmetric experiment.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .conjugate import Directions
from .model import AbstractLinearisation

# Up to here one adjoint solve for each reading is as quick, and exact.
_FEW_READINGS = 128
_PROBES = 8
# A trace of t that is left out makes no deviation too large by more than t/2 of itself.
_NEGLIGIBLE = 0.1


class LowRank(NamedTuple):
    """Descending eigenvalues, their eigenvectors, and the sum of those left out."""

    eigenvalues: Float[np.ndarray, " k"]
    vectors: Float[np.ndarray, "k n"]
    neglected: float

    @property
    def is_complete(self) -> bool:
        return self.neglected <= _NEGLIGIBLE


def _row_space(
    rows: Float[np.ndarray, "k m"], floor: float
) -> tuple[Float[np.ndarray, "r m"], Float[np.ndarray, "r k"]]:
    """An orthonormal basis of the rows, and the combinations of them that give it."""
    left, sizes, basis = np.linalg.svd(rows, full_matrices=False)
    kept = sizes > floor
    return basis[kept], left.T[kept] / sizes[kept, None]


def _projected_jacobian(
    point: AbstractLinearisation,
    known: Directions,
    max_rank: int,
    say: Callable[[str], None],
) -> tuple[Float[np.ndarray, "k n"], float]:
    """UJ, and the trace that it leaves out."""
    m = len(point.residuals)
    n = len(point.z)
    if m <= min(_FEW_READINGS, max_rank):
        return np.stack([point.pull(row) for row in np.eye(m)]), 0.0
    # Conjugate gradients have paid for these rows already. Each has a norm below one.
    basis, combinations = _row_space(known.pushed, 1e-2)
    rows = combinations @ (known.images - known.rows)
    random = np.random.default_rng(0)
    while True:
        probes = np.stack([point.push(x) for x in random.normal(size=(_PROBES, n))])
        floor = 1e-12 * float(np.linalg.norm(probes))
        for _ in range(2):
            probes -= (probes @ basis.T) @ basis
        neglected = float(np.sum(probes**2)) / _PROBES
        new = _row_space(probes, floor)[0][: max(max_rank - len(basis), 0)]
        basis = np.vstack([basis, new])
        rows = np.vstack([rows, *map(point.pull, new)])
        if neglected <= _NEGLIGIBLE or not len(new):
            return rows, neglected
        if len(basis) // 64 > (len(basis) - len(new)) // 64:
            say(f"error bars, rank {len(basis)}, trace left out {neglected:.3g}")


def low_rank(
    point: AbstractLinearisation,
    known: Directions,
    max_rank: int,
    say: Callable[[str], None],
) -> LowRank:
    rows, neglected = _projected_jacobian(point, known, max_rank, say)
    vectors, roots, _ = np.linalg.svd(rows.T, full_matrices=False)
    neglected += float(np.sum(roots[max_rank:] ** 2))
    return LowRank(roots[:max_rank] ** 2, vectors.T[:max_rank], neglected)
