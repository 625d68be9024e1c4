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
    scale = 1 / (abs(a) + abs(b) + abs(c) + abs(d))
    a, b, c, d = (scale * entry for entry in (a, b, c, d))
    factor = scale / (a * d - b * c)
    return [[factor * d, -factor * b], [-factor * c, factor * a]]


# The same, for blocks that are held as one array.


def apply(block: Real, fields: Real) -> Real:
    # Written out, the sum fuses with its neighbours, which a reduction does not.
    terms = [block[:, k] * fields[k, None] for k in range(len(fields))]
    return sum(terms[1:], terms[0])


def product(a: Real, b: Real) -> Real:
    return apply(a[:, :, None], b)


def invert(block: Real) -> Real:
    return jnp.array(inverted([list(row) for row in block]))
