"""Many matrices of one or two rows side by side, one row for each field.

A block is indexed by its row and its column first. Its entries are arrays that
broadcast against each other, so the arithmetic is pointwise and fuses.
"""

from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp

from .._runtime.types import Real

Block: TypeAlias = list[list[Real]]


def times(block: Block, fields: Sequence[Real]) -> list[Real]:
    """The product of a block and a vector."""
    products = [[a * x for a, x in zip(row, fields, strict=True)] for row in block]
    return [sum(row[1:], row[0]) for row in products]


def inverted(block: Block) -> Block:
    """The inverse, scaled so that the determinant cannot overflow."""
    if len(block) == 1:
        return [[1 / block[0][0]]]
    (a, b), (c, d) = block
    size = jnp.maximum(abs(b), jnp.sqrt(abs(a)) * jnp.sqrt(abs(d)))
    a, b, c, d = (entry / size for entry in (a, b, c, d))
    factor = 1 / (size * (a * d - b * c))
    return [[factor * d, -factor * b], [-factor * c, factor * a]]
