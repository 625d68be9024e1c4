"""The eigenpairs of JᵀJ that matter beside the identity, from an SVD of J.

For orthonormal rows U among the readings, JᵀJ ≥ (UJ)ᵀ(UJ). So what is left out can only
widen the error bars. U grows by J times random vectors, whose parts outside U also
measure the trace of what is left out (Halko, Martinsson and Tropp 2011). Unlike
Lanczos's method, this finds the repeated eigenvalues of a symmetric experiment.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float

from .._basis.contraction import matmul
from .._runtime.checks import epsilon, working_dtype
from .._runtime.memory import require_memory
from .._runtime.types import Real
from .conjugate import Directions
from .model import AbstractLinearisation, Vector

# Up to this many readings or unknowns, one solve for each is as quick, and exact.
_FEW = 128
_PROBES = 8
# A trace of t that is left out makes no deviation too large by more than t/2 of itself.
_NEGLIGIBLE = 0.1
# An error of this size in J changes no deviation by a greater share.
_SLIGHT = 0.01
# Beyond this singular value, the rounding of a plain SVD could swamp the least ones.
_GRADED = 1e10
# The most that rounding in J may change a deviation by, as a share of it.
_MOST_ROUNDING = 0.1

Rows = Float[np.ndarray, "k n"]


def narrowed(
    eigenvalues: Float[Real, " k"], vectors: Float[Real, "k n"], x: Float[Real, " n"]
) -> Float[Real, " n"]:
    """The square root of the covariance, (I + JᵀJ)^(−1/2), times a vector.

    The data may shrink a direction by more than the precision. So its part of `x` is
    taken out altogether, and is put back at its new size.
    """
    total = 0
    for _ in range(3):  # Each pass takes out the rounding of the one before.
        amounts = matmul(vectors, x)
        x = x - matmul(amounts, vectors)
        total = total + amounts
    kept = matmul(total / (1 + eigenvalues) ** 0.5, vectors)
    return kept if len(vectors) == len(x) else kept + x


class LowRank(NamedTuple):
    """Descending eigenvalues, their eigenvectors, and the sum of those left out."""

    eigenvalues: Float[np.ndarray, " k"]
    vectors: Rows
    neglected: float

    @property
    def widening(self) -> float:
        """A bound on the factor by which what is left out lengthens anything."""
        return 1 + self.neglected

    def narrowed(self, x: Vector) -> Vector:
        return np.asarray(narrowed(self.eigenvalues, self.vectors, x))


def _row_space(
    rows: Float[np.ndarray, "k m"], floor: float
) -> tuple[Float[np.ndarray, "r m"], Float[np.ndarray, "r k"]]:
    """An orthonormal basis of the rows, and the combinations of them that give it."""
    left, sizes, basis = np.linalg.svd(rows, full_matrices=False)
    kept = sizes > floor
    return basis[kept], left.T[kept] / sizes[kept, None]


def _require_room(point: AbstractLinearisation, rank: int) -> None:
    # An SVD holds a few copies, and always in float64.
    floats = 4 * rank * (len(point.z) + len(point.residuals))
    require_memory(
        floats * 8 / working_dtype().itemsize,
        f"A posterior in which `data` inform {rank:,} directions",
        "average neighbouring readings, or give `prior` fewer unknowns",
    )


def _whole_jacobian(point: AbstractLinearisation) -> Rows:
    m = len(point.residuals)
    n = len(point.z)
    _require_room(point, min(m, n))
    if m <= n:
        return np.stack([point.pull(np.eye(1, m, k)[0]) for k in range(m)])
    return np.stack([point.push(np.eye(1, n, k)[0]) for k in range(n)], axis=1)


def _known_rows(point: AbstractLinearisation, known: Directions) -> tuple[Rows, Rows]:
    """A first U and UJ, for which conjugate gradients have paid already."""
    basis, combinations = _row_space(known.pushed, 1e-2)  # Each norm is below one.
    rows = combinations @ (known.images - known.rows)
    # They may stem from an earlier point, whose Jacobian was another.
    mix = np.random.default_rng(0).normal(size=len(basis))
    if np.linalg.norm(point.pull(mix @ basis) - mix @ rows) > _SLIGHT:
        rows = np.stack(list(map(point.pull, basis)))
    return basis, rows


def _projected_jacobian(
    point: AbstractLinearisation,
    known: Directions,
    max_rank: int | None,
    say: Callable[[str], None],
) -> tuple[Rows, float]:
    """UJ, and the trace that it leaves out."""
    n = len(point.z)
    full = min(len(point.residuals), n)
    if full <= _FEW:
        return _whole_jacobian(point), 0.0
    basis, rows = _known_rows(point, known)
    random = np.random.default_rng(0)
    # Each row costs two solves here, and one in the whole Jacobian.
    while len(basis) < full / 2:
        count = max(_PROBES, len(basis) // 32)
        _require_room(point, len(basis) + count)
        probes = np.stack([point.push(x) for x in random.normal(size=(count, n))])
        floor = 1e-12 * float(np.linalg.norm(probes))
        for _ in range(2):
            probes -= (probes @ basis.T) @ basis
        neglected = float(np.sum(probes**2)) / count
        new = _row_space(probes, floor)[0]
        basis = np.vstack([basis, new])
        rows = np.vstack([rows, *map(point.pull, new)])
        is_too_many = max_rank is not None and len(basis) > 2 * max_rank + _FEW
        if neglected <= _NEGLIGIBLE or is_too_many:
            return rows, neglected
        if not len(new):  # The rest is hidden in the rounding of far larger rows.
            break
        if len(basis) // 64 > (len(basis) - len(new)) // 64:
            say(f"error bars, rank {len(basis)}, trace left out {neglected:.3g}")
    return _whole_jacobian(point), 0.0


def _singular(rows: Rows) -> tuple[Vector, Rows]:
    """The singular values and right vectors, however unlike the columns' sizes."""
    if np.linalg.norm(rows) < _GRADED:
        vectors, roots, _ = np.linalg.svd(rows.T, full_matrices=False)
        return roots, vectors.T
    # Jacobi's method, with rows and columns pivoted, keeps the small values' digits.
    is_tall = rows.shape[0] >= rows.shape[1]
    roots, left, right, scales, *_ = scipy.linalg.lapack.dgejsv(  # pyright: ignore[reportAttributeAccessIssue]
        rows if is_tall else rows.T, joba=2, jobp=0
    )
    return roots * (scales[0] / scales[1]), (right if is_tall else left).T


def low_rank(
    point: AbstractLinearisation,
    known: Directions,
    max_rank: int | None,
    say: Callable[[str], None],
) -> LowRank:
    rows, neglected = _projected_jacobian(point, known, max_rank, say)
    roots, vectors = _singular(rows)
    kept = roots[:max_rank]
    neglected += float(np.sum(roots[len(kept) :] ** 2))
    if neglected > _NEGLIGIBLE:
        raise ValueError(
            f"The data inform more than `max_rank` = {max_rank} directions, so the "
            "error bars would be too wide; raise `max_rank`, or leave it out."
        )
    return LowRank(kept**2, vectors[:max_rank], neglected)


def require_precision(hessian: LowRank) -> None:
    """Raises if the rounding of J could pass for information."""
    eigenvalues, vectors, _ = hessian
    squares = vectors**2
    outside = 1 - squares.sum(axis=0)
    variances = 1 / (1 + eigenvalues) @ squares + outside * (outside > 1e-12)
    # For each unknown, its deviation over what that would be if the rest were known.
    inflation = np.sqrt(variances * (eigenvalues @ squares)).max()
    is_finite = eigenvalues[0] < np.finfo(working_dtype()).max
    if not (is_finite and epsilon() * inflation <= _MOST_ROUNDING):
        remedy = ", or enable float64" if working_dtype() == np.float32 else ""
        raise ValueError(
            f"`prior` is too vague beside `noise` for {working_dtype()}: rounding "
            "would decide the error bars of what the readings leave open. Lower its "
            f"`deviation`{remedy}."
        )
