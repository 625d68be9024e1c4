"""Conjugate gradients for the Gauss-Newton Hessian H = I + JᵀJ, on the host.

A product with H costs two solves, so every direction is kept. New ones are made
conjugate to all of them, which rounding would otherwise undo. Those of earlier steps
precondition the next, and those of a linear model go on serving as they are.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .model import AbstractLinearisation, Vector

_SPARE = 10


class Directions:
    """Rows V with V H Vᵀ = I, for the Hessian of one linearisation.

    Attributes:
        pushed: J times each.
        images: H times each.
    """

    def __init__(self, point: AbstractLinearisation):
        self.rows: Float[np.ndarray, "k n"] = np.zeros((0, len(point.z)))
        self.pushed: Float[np.ndarray, "k m"] = np.zeros((0, len(point.residuals)))
        self.images: Float[np.ndarray, "k n"] = np.zeros((0, len(point.z)))

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, point: AbstractLinearisation, direction: Vector) -> bool:
        """Adds what is new in a direction, and says whether anything was."""
        size = np.linalg.norm(direction)
        for _ in range(2):  # The second pass removes the rounding of the first.
            direction = direction - (self.images @ direction) @ self.rows
        if not np.linalg.norm(direction) > 1e-10 * size:
            return False
        direction = direction / np.linalg.norm(direction)
        pushed = point.push(direction)
        scale = (1 + pushed @ pushed) ** -0.5
        self.rows = np.vstack([self.rows, scale * direction])
        self.pushed = np.vstack([self.pushed, scale * pushed])
        self.images = np.vstack([self.images, scale * (direction + point.pull(pushed))])
        return True


def _preconditioned(earlier: Sequence[Directions], residual: Vector) -> Vector:
    """About H⁻¹ times a vector: the BFGS recursion, with one block for each step."""
    amounts = []
    for block in reversed(earlier):
        amounts.append(block.rows @ residual)
        residual = residual - amounts[-1] @ block.images
    for block, amount in zip(earlier, reversed(amounts), strict=True):
        residual = residual + (amount - block.images @ residual) @ block.rows
    return residual


def newton_step(
    point: AbstractLinearisation,
    gradient: Vector,
    directions: Directions,
    earlier: Sequence[Directions],
    forcing: float,
    tol: float,
) -> Vector | None:
    """About −H⁻¹ gradient; or `None` if that is short, or lost in rounding.

    Lengths are in the norm of H, and so in the posterior's deviations.

    Args:
        directions: Those of this Hessian. They are added to.
        forcing: The relative error that the step may have.
        tol: A step that may be shorter than this is solved for until that is known.
    """
    # JᵀJ has no higher rank than there are readings, so only rounding asks for more.
    most = min(len(gradient), 2 * len(point.residuals) + _SPARE)
    while True:
        amounts = -directions.rows @ gradient
        residual = -gradient - amounts @ directions.images
        # Since H ≥ I, the residual bounds the step's error.
        length = np.linalg.norm(amounts)
        error = np.linalg.norm(residual)
        if length > tol and error <= forcing * length:
            return amounts @ directions.rows
        if np.hypot(length, error) <= tol or len(directions) >= most:
            return None
        if not directions.add(point, _preconditioned(earlier, residual)):
            return None
