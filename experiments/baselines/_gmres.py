"""GMRES for the baselines."""

from collections.abc import Callable

import numpy as np


def gmres(
    operator: Callable[[np.ndarray], np.ndarray],
    rhs: np.ndarray,
    rtol: float,
    max_steps: int = 30,
) -> tuple[np.ndarray, int]:
    """Solve `operator(x) = rhs` without restarts; return x and the iteration count.

    SciPy's `gmres` projects on one vector at a time, with a temporary for each, and
    spends an extra product on the final residual. That would slow the baselines.
    """
    # Rows that are never written cost no memory.
    basis = np.empty((max_steps + 1, rhs.size))
    hessenberg = np.zeros((max_steps + 1, max_steps))
    norm = np.linalg.norm(rhs)
    np.divide(rhs.ravel(), norm, out=basis[0])
    for step in range(1, max_steps + 1):
        known = basis[:step]
        vector = operator(known[-1].reshape(rhs.shape)).ravel()
        # A preconditioned operator is near the identity. Taking that part out first
        # avoids the cancellation that would call for a second Gram-Schmidt pass.
        vector -= known[-1]
        overlaps = known @ vector
        vector -= overlaps @ known
        overlaps[-1] += 1
        length = np.linalg.norm(vector)
        hessenberg[: step + 1, step - 1] = [*overlaps, length]

        small, first = hessenberg[: step + 1, :step], np.eye(step + 1)[0]
        weights = np.linalg.lstsq(small, first)[0]
        if np.linalg.norm(small @ weights - first) <= rtol:
            return (norm * weights @ known).reshape(rhs.shape), step
        np.divide(vector, length, out=basis[step])
    raise RuntimeError(f"GMRES did not reach {rtol:g} in {max_steps} iterations.")
