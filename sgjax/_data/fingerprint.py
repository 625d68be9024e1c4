"""A leaf that ties a file of leaves to the coordinates that it was saved with.

A grid's coordinates and a series' times decide the shapes of a solve, so they have to
be known under `jit`. As leaves they would not be, and weight decay would move them even
though their gradient is zero. So they are static, and a leaf *without entries* spells
their checksum in its shape. An optimiser has nothing to move in it, and Equinox refuses
a file whose shapes are not those of `like`.

It has to be the first leaf: Equinox does not notice leaves that are left over.
"""

import zlib
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._runtime.types import Real


def fingerprint(
    lines: Sequence[Sequence[float] | None], values: Real
) -> Float[np.ndarray, "0 _ _ _ _"]:
    """The leaf for the coordinates of each axis, in the precision of the values."""
    # Adding zero turns −0 into 0.
    data = b"|".join((np.array(line or (), "<f8") + 0.0).tobytes() for line in lines)
    digits = zlib.crc32(data).to_bytes(4, "little")
    return np.zeros((0, *(1 + digit for digit in digits)), values.dtype)
