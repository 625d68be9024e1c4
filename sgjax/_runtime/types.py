"""Names for the kinds of value that annotations share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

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


class PlainModule(eqx.Module):
    """A module whose methods are never passed on as pytrees.

    Equinox tests every attribute that is read, and makes a module of each bound method.
    That is a good part of a small solve's time.
    """

    __getattribute__ = object.__getattribute__  # pyright: ignore[reportAssignmentType]


class _Unchecked(type(eqx.Module)):
    """The metaclass that builds a module without Equinox's checks."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        record = object.__new__(cls)
        record.__init__(*args, **kwargs)
        return record


class Record(PlainModule, metaclass=_Unchecked):
    """An internal module, which is built without the checks that guard a user's own."""

    if not TYPE_CHECKING:
        __setattr__ = object.__setattr__
