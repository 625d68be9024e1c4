"""Integral constraints."""

from typing import Literal

import equinox as eqx
import numpy as np

from .._data.datum import Datum, as_datum
from .._runtime.checks import Faults, as_scalar, numpy_if_known
from .._runtime.types import Real, RealLike


class Integral(eqx.Module):
    """lower ≤ ∫ weight·v ≤ upper, over the whole domain and any duration.

    Args:
        of: What v is: `"state"` or `"control"`.
        weight: A scalar datum. A `Piecewise` one confines the integral to boxes.
        lower: The least value, or `None`.
        upper: The greatest value, or `None`. For an equality, give both the same.
    """

    of: Literal["state", "control"] = eqx.field(static=True)
    weight: Datum
    lower: Real | None
    upper: Real | None

    def __init__(
        self,
        of: Literal["state", "control"],
        *,
        weight: Datum = 1,
        lower: RealLike | None = None,
        upper: RealLike | None = None,
    ):
        if of not in ("state", "control"):
            raise ValueError(f'`of` must be "state" or "control", but is {of!r}.')
        if lower is None and upper is None:
            raise ValueError("An `Integral` needs `lower`, `upper` or both.")
        self.of = of
        self.weight = as_datum(weight, "weight")
        self.lower = None if lower is None else as_scalar(lower, "lower")
        self.upper = None if upper is None else as_scalar(upper, "upper")
        checked_limits(self, Faults())


def checked_limits(integral: Integral, faults: Faults) -> tuple[Real, Real]:
    """`lower` and `upper`, infinite where they are absent."""
    lower = as_scalar(-np.inf if integral.lower is None else integral.lower, "lower")
    upper = as_scalar(np.inf if integral.upper is None else integral.upper, "upper")
    low, high = numpy_if_known(lower), numpy_if_known(upper)
    faults.add(
        ~((low <= high) & (low < np.inf) & (high > -np.inf)),
        "An `Integral` in `constraints` has `lower` above `upper`, or NaN for one; "
        "give numbers with lower ≤ upper.",
    )
    return lower, upper
