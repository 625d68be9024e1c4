"""A PDE that evolves in time."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._data.box import Box
from .._data.datum import Datum, StoredDatum, as_datum
from .._data.timed import is_timed
from .._runtime.checks import Faults, as_scalar, not_positive
from .._runtime.types import Real, RealLike
from .boundary import Periodic
from .cdr import CDR
from .summary import summarise

NOT_POSITIVE_CAPACITY = (
    "`capacity` must be positive and finite everywhere. For heat it is the density "
    "times the specific heat; for a steady problem, leave out the `Evolution`."
)


class Evolution(eqx.Module):
    """capacity·∂y/∂t + the PDE, from t = 0 to `duration`.

    Any datum of the PDE, and of a `ControlProblem` on it, may be `InTime`.

    Args:
        pde: The terms of the steady equation.
        duration: The positive length of the horizon.
        initial: y at t = 0, as a steady datum; or `Periodic()`, for y(0) = y(duration).
        capacity: A positive, steady datum. For heat it is the density times the
            specific heat, and `alpha` is the conductivity.
    """

    pde: CDR
    duration: Float[Real, ""]
    initial: StoredDatum | Periodic
    capacity: StoredDatum

    def __init__(
        self,
        pde: CDR,
        duration: RealLike,
        initial: Datum | Periodic = 0,
        *,
        capacity: Datum = 1,
    ):
        if not isinstance(pde, CDR):
            raise TypeError(f"`pde` must be a `CDR`, but is {pde!r}.")
        self.pde = pde
        self.duration = checked_duration(duration, Faults())
        self.initial = (
            initial if isinstance(initial, Periodic) else _steady(initial, "initial")
        )
        self.capacity = _steady(capacity, "capacity")
        if isinstance(self.capacity, np.ndarray | jax.Array):
            Faults().add(not_positive(self.capacity), NOT_POSITIVE_CAPACITY)

    @property
    def box(self) -> Box:
        """That of the PDE."""
        return self.pde.box

    @property
    def is_periodic(self) -> bool:
        return isinstance(self.initial, Periodic)

    def __repr__(self) -> str:
        return summarise(self)


def _steady(value: Datum, name: str) -> StoredDatum:
    datum = as_datum(value, name)
    if any(map(is_timed, jax.tree.leaves(datum, is_leaf=is_timed))):
        raise TypeError(
            f"`{name}` of an `Evolution` cannot be `InTime`, nor vary in time; take "
            "one instant of it with `.at(t)`."
        )
    return datum


def checked_duration(duration: RealLike, faults: Faults) -> Real:
    duration = as_scalar(duration, "duration")
    faults.add(
        not_positive(duration),
        "`duration` must be positive and finite; give the length of the horizon, "
        "which starts at t = 0.",
    )
    return duration


def steady_part(pde: CDR | Evolution) -> CDR:
    return pde.pde if isinstance(pde, Evolution) else pde
