"""Users' functions of the state, traced into a program and its numbers."""

import math
from collections.abc import Sequence
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._data.box import Box
from .._data.called import Called
from .._data.charts import AbstractChart
from .._data.datum import AbstractDatum
from .._data.domain import Domain
from .._data.freezing import traced_with_calls
from .._data.timed import AbstractTimed
from .._grids.sampler import Sampler
from .._grids.samples import Request, check_shape
from .._problem.term import STORED, Law, Slot, State, Term
from .._runtime.types import Real
from .._tracing.frozen import FrozenFunction

# Laws are looked at on the typical state, a little way off it, and at room temperature
# in kelvin, since one of those may be a zero or a pole.
OFF = 0.618
_ROOM = 293.0


def probed_states(typical: Real) -> Real:
    """The states at which a law is looked at, given one value for each field."""
    return jnp.stack([typical, typical + OFF, jnp.full_like(typical, _ROOM)])


class Clock(AbstractTimed):
    """Stands for the time, wherever an instant is taken."""

    def at_instant(self, t):
        return t


class TracedLaw(Law):
    """A law whose function takes arrays.

    Those are its `data`, of which the first is the time; the value and the gradient of
    each field; and the point.

    Attributes:
        shapes: Those of the data.
        inputs: What it reads of the fields.
        fields: How many there are.
        divides: Whether it has an operation that can give it a pole.
    """

    function: FrozenFunction  # pyright: ignore[reportIncompatibleMethodOverride]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True, kw_only=True)
    inputs: tuple[Slot, ...] = eqx.field(static=True, kw_only=True)
    fields: int = eqx.field(static=True, kw_only=True)
    divides: bool = eqx.field(static=True, kw_only=True)


def traced_law(
    term: Term, names: Sequence[str], dim: int, domain: Domain | None, has_time: bool
) -> tuple[TracedLaw, Called | None]:
    """The law of a term, traced and checked, and what it keeps of the data it calls."""
    law = cast(Law, term.coefficient)
    name = law.name
    count = len(law.data)

    def of_arrays(t: Real, *arrays: Real) -> Real:
        values, jets, x = arrays[:count], arrays[count:-1], arrays[-1]
        fields = list(zip(jets[::2], jets[1::2], strict=True))
        named = dict(zip(names, fields, strict=False))
        s = State(*fields[term.field], x, t if has_time else None, named)
        try:
            return law.function(s, *values)
        except TypeError as error:
            if has_time or "NoneType" not in str(error):
                raise
            raise ValueError(
                f"`{name}` seems to read `s.t`, but the PDE is steady; wrap it in "
                f"`Evolution(pde, duration)`. It raised: {error}"
            ) from error

    fields = len(names) or 1
    shapes = (), *(request.datum.value_shape() for request in law.data)
    arguments = *shapes, *[(), (dim,)] * fields, (dim,)
    frozen, called = traced_with_calls(of_arrays, name, arguments, domain)
    if (law.entry or law.kind == "scalar") and frozen.shape not in [(), (1,)]:
        raise ValueError(
            f"`{name}` must return a scalar, but returns shape {frozen.shape}."
        )
    shape = (dim,) * len(law.entry) or frozen.shape
    check_shape(Request(name, None, law.kind), shape, dim)
    inputs = []
    for k in range(fields):
        first = len(shapes) + 2 * k
        inputs += [Slot(k)] * frozen.reads(first)
        inputs += [Slot(k, i) for i in range(dim)] * frozen.reads(first + 1)
    if term.tested_by == STORED and any(slot.order >= 0 for slot in inputs):
        raise ValueError("`storage` reads `s.grad`; let it depend on `s.y` and `s.x`.")
    t = Request(name, Clock()) if has_time and frozen.reads(0) else np.zeros(())
    traced = TracedLaw(
        frozen,
        name,
        law.kind,
        law.entry,
        (t, *law.data),
        shapes=shapes,
        inputs=tuple(inputs),
        fields=fields,
        divides=frozen.program.mentions(["div", "pow", "negative_power", "tan"]),
    )
    return traced, called


class LawProbe(AbstractDatum):
    """A law at a few states, as a datum, so that its detail in x and t can be seen."""

    function: FrozenFunction
    t: Any
    data: tuple[AbstractDatum, ...]
    typical: Real
    box: Box
    chart: AbstractChart | None

    @classmethod
    def of(cls, law: TracedLaw, typical: Real, sampler: Sampler) -> Request | None:
        """The request for a law's probe; `None` if it reads neither x nor t."""
        function = law.function
        if not (function.reads(0) or function.reads(len(law.data) + 2 * law.fields)):
            return None
        t, *data = (x.datum if isinstance(x, Request) else x for x in law.data)
        typical = typical + np.zeros(law.fields)
        probe = cls(function, t, tuple(data), typical, sampler.box, sampler.chart)
        return Request(law.name, probe, "any")

    def value_at(self, point):
        values = [datum.value_at(point) for datum in self.data]
        x = point if self.chart is None else self.chart.position(point)

        def at_state(state: Real) -> Real:
            jets = (part for y in state for part in (y, OFF / self.box.lengths))
            return self.function(self.t, *values, *jets, x)

        found = jax.vmap(at_state)(probed_states(self.typical)[:2]).ravel()
        return jnp.where(jnp.isfinite(found), found, 0)

    def value_shape(self):
        return (2 * math.prod(self.function.shape),)
