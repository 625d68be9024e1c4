"""Solving in stages, each of which corrects what the ones before it leave."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Volume
from .._operators.systems import AbstractSystem
from .._runtime.types import Real, Vector
from .base import Inverse

# From a residual to a correction, each with one array a field.
Stage: TypeAlias = Callable[[list[Volume]], list[Volume]]


def there_and_back(count: int) -> list[int]:
    """The order of stages that keeps the inverse of a symmetric system symmetric."""
    return [*range(count), *range(count - 2, -1, -1)]


def _plus(a: list[Volume], b: list[Volume]) -> list[Volume]:
    return [x + y for x, y in zip(a, b, strict=True)]


def in_turn(
    system: AbstractSystem, stages: Sequence[Stage], order: Sequence[int]
) -> Inverse:
    """Runs the stages with these indices, each on the residual that is left."""

    def inverse(residual: Vector) -> Vector:
        rhs, structure = jax.tree.flatten(residual)

        def remainder(x: list[Volume]) -> list[Volume]:
            product = jax.tree.leaves(system.mv(structure.unflatten(x)))
            return list(map(jnp.subtract, rhs, product))

        if len(order) <= 2:
            x = stages[order[0]](rhs)
            for index in order[1:]:
                x = _plus(x, stages[index](remainder(x)))
            return structure.unflatten(x)

        # `switch` hashes its branches, which a module that holds arrays refuses.
        branches = [lambda fields, stage=stage: stage(fields) for stage in stages]

        def improve(x: list[Volume], step: tuple[Real, Real]):
            is_first, index = step
            left = jax.lax.cond(is_first, lambda _: rhs, remainder, x)
            return _plus(x, jax.lax.switch(index, branches, left)), None

        # As a loop, the product and each stage are compiled once.
        steps = np.arange(len(order)) == 0, np.array(order)
        x, _ = jax.lax.scan(improve, jax.tree.map(jnp.zeros_like, rhs), steps)
        return structure.unflatten(x)

    return inverse
