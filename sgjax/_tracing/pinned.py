"""Arrays that a stored object holds without adding to its leaves."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np

from .._runtime.types import Real


class PinnedArrays(eqx.Module):
    """Known arrays as static data. `unpin` makes them leaves again, for `jit`."""

    contents: tuple[tuple[bytes, np.dtype, tuple[int, ...]], ...] = eqx.field(
        static=True
    )

    def __init__(self, arrays: Sequence[Real]):
        known = map(np.asarray, arrays)
        self.contents = tuple((x.tobytes(), x.dtype, x.shape) for x in known)

    def released(self) -> tuple[Real, ...]:
        return tuple(
            np.frombuffer(data, dtype).reshape(shape)
            for data, dtype, shape in self.contents
        )
