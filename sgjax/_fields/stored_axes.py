"""The elements of a field, pinned or held as its box is."""

from collections.abc import Sequence
from typing import TypeAlias, Union

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.pattern import Pattern
from .._data.box import AbstractStored, held_still
from .._runtime.checks import is_known, working_dtype
from .._runtime.types import Real

StoredAxis: TypeAlias = Union[AbstractAxis, "PinnedAxis", "HeldAxis"]


class PinnedAxis(AbstractStored):
    """An axis without leaves, so that an optimiser cannot move its cuts."""

    cuts: tuple[float, ...] = eqx.field(static=True)
    pattern: Pattern = eqx.field(static=True)

    def released(self) -> ElementAxis:
        return ElementAxis(np.array(self.cuts), self.pattern)


class HeldAxis(AbstractStored):
    """A solution's axis, whose cuts are leaves as the corners of a `HeldBox` are."""

    axis: ElementAxis
    is_movable: Float[Real, ""]

    def released(self) -> ElementAxis:
        return held_still(self.axis, self.is_movable)


def pin_axes(axes: Sequence[AbstractAxis]) -> tuple[StoredAxis, ...]:
    """Pins known cuts. Traced ones stay leaves, and so differentiable."""
    return tuple(
        PinnedAxis(tuple(axis.cuts.tolist()), axis.pattern) if is_known(axis) else axis
        for axis in axes
        if isinstance(axis, ElementAxis)
    )


def hold_axes(axes: Sequence[AbstractAxis]) -> tuple[StoredAxis, ...]:
    held = tuple(
        HeldAxis(axis, np.array(float(not is_known(axis))))
        for axis in axes
        if isinstance(axis, ElementAxis)
    )
    return jax.tree.map(lambda x: x.astype(working_dtype()), held)
