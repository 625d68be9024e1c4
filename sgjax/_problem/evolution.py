"""A PDE that evolves in time."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._data.box import Box
from .._data.datum import Datum, StoredDatum, as_datum
from .._data.freezing import varies_in_time
from .._data.of_state import depends_on_state
from .._runtime.checks import Faults, as_scalar, is_known, not_positive
from .._runtime.types import PlainModule, Real, RealLike
from .boundary import Periodic
from .cdr import CDR
from .summary import summarise

NOT_POSITIVE_CAPACITY = (
    "`capacity` must be positive and finite everywhere. For heat it is the density "
    "times the specific heat; for a steady problem, leave out the `Evolution`."
)


class Evolution(PlainModule):
    """capacity·∂y/∂t + the PDE, from t = 0 to `duration`.

    Any datum of the PDE, and of a `ControlProblem` on it, may be `InTime` or
    `Recorded`.

    Args:
        pde: The terms of the steady equation.
        duration: The positive length of the horizon.
        initial: y at t = 0, as a steady datum; or `Periodic()`, for y(0) = y(duration).
        capacity: A positive, steady datum. For heat it is the density times the
            specific heat, and `alpha` is the conductivity.
        storage: An `OfState` H, in place of `capacity`: the equation then has ∂H/∂t,
            and conserves ∫H. For heat it is the enthalpy of a unit volume, latent heat
            included. It has to rise with y.
    """

    pde: CDR
    duration: Float[Real, ""]
    initial: StoredDatum | Periodic
    capacity: StoredDatum
    storage: StoredDatum | None

    def __init__(
        self,
        pde: CDR,
        duration: RealLike,
        initial: Datum | Periodic = 0,
        *,
        capacity: Datum = 1,
        storage: Datum | None = None,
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
        if depends_on_state(self.capacity):
            raise TypeError(
                "`capacity` cannot be `OfState`, as c(y)·∂y/∂t would not conserve what "
                "is stored. Pass its integral over y as `storage=OfState(...)`."
            )
        self.storage = None if storage is None else _as_storage(storage, self.capacity)

    @property
    def box(self) -> Box:
        """The box on which the PDE is posed."""
        return self.pde.box

    @property
    def is_periodic(self) -> bool:
        return isinstance(self.initial, Periodic)

    def __repr__(self) -> str:
        return summarise(self)


def _steady(value: Datum, name: str) -> StoredDatum:
    datum = as_datum(value, name)
    if varies_in_time(datum):
        raise TypeError(
            f"`{name}` of an `Evolution` cannot be `InTime`, nor vary in time; take "
            "one instant of it with `.at(t)`."
        )
    return datum


def _as_storage(storage: Datum, capacity: StoredDatum) -> StoredDatum:
    datum = as_datum(storage, "storage")
    if not depends_on_state(datum):
        raise TypeError(
            "`storage` must be `OfState`, as in `OfState(lambda s: 4e6 * s.y)`, or a "
            "`Piecewise` of those; give a plain factor as `capacity`."
        )
    if not eqx.is_array(capacity) or (is_known(capacity) and np.any(capacity != 1)):
        raise ValueError(
            "`storage` takes the place of `capacity`; leave that out, and add "
            "capacity·y to `storage`."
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
