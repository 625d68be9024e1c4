"""Conjugate gradients for the Gauss-Newton Hessian H = I + JᵀJ, on the host.

A product with H costs two solves, so every direction is kept. New ones are made
conjugate to all of them, which rounding would otherwise undo. Those of earlier steps
precondition the next, and those of a linear model go on serving as they are.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .model import AbstractLinearisation, Vector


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
) -> tuple[Vector, float]:
    """About −H⁻¹ gradient, and a bound on the exact step's length in the norm of H.

    That length is the distance to the optimum, in the posterior's deviations.

    Args:
        directions: Those of this Hessian. They are added to.
        forcing: The relative error that the step may have, in that norm.
        tol: A step that may be shorter than this is solved for until that is known.
    """
    while True:
        amounts = -directions.rows @ gradient
        residual = -gradient - amounts @ directions.images
        # Since H ≥ I, the residual bounds the step's error.
        length = np.linalg.norm(amounts)
        bound = float(np.hypot(length, np.linalg.norm(residual)))
        is_enough = length > tol and np.linalg.norm(residual) <= forcing * length
        is_full = len(directions) >= len(gradient)
        if bound <= tol or is_enough or is_full:
            break
        if not directions.add(point, _preconditioned(earlier, residual)):
            break
    return amounts @ directions.rows, bound
