"""Names for the kinds of value that annotations share."""

from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

# Known numbers stay NumPy arrays, which no transformation traces: they can be
# checked, and their structure used, even inside the caller's `jit`.
Real: TypeAlias = Array | np.ndarray
# A real array, or a plain number where one broadcasts.
Number: TypeAlias = Real | float
# A truth value, which may be traced.
Flag: TypeAlias = Real | bool | np.bool_
# Numbers as a user may write them: a number, an array, or nested lists of these.
RealLike: TypeAlias = ArrayLike | Sequence["RealLike"]
# The unknowns of a linear system: one array for each field.
Vector = PyTree[Array]
# One int for all axes, or one for each.
PerAxis: TypeAlias = int | Sequence[int] | Real
# A face of a box: its axis, and its end, 0 or 1.
Face: TypeAlias = tuple[int, int]
Devices: TypeAlias = Sequence[jax.Device] | jax.sharding.Mesh | None  # pyright: ignore[reportInvalidTypeForm]


class Record(eqx.Module):
    """An internal module whose methods are never passed on as pytrees.

    Equinox makes a module of each bound method, a good part of a small solve's time.
    """

    __getattribute__ = object.__getattribute__  # pyright: ignore[reportAssignmentType]
