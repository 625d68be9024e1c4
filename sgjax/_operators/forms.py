"""Bilinear forms: the one way in which every matrix of a problem is held.

A form is the integral of a weight times one slot of a test function and one of a trial
function. A matrix is a sum of forms, and holds only those that may not be zero. It is
never formed: a product reads the slots at the nodes, multiplies, and tests.
"""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
from jaxtyping import Float

from .._basis.contraction import Volume
from .._basis.instants import Instants, plus, times
from .._basis.space import AbstractSpace
from .._basis.time_axis import TimeAxis
from .._problem.term import STORED, VALUE, Slot
from .._runtime.types import Real, Record, Vector
from .._sampling.density import Jets, Weights
from .couplings import Modes, Moments
from .quadrature import AbstractCoupling, PointQuadrature
from .unknowns import BySlot, FieldSpace, summed


def _source(slot: Slot) -> Slot:
    """The slot of the function from which this one is read: a slope's is the value."""
    return slot if slot.order < 0 else Slot(slot.field)


def _read(
    steady: AbstractCoupling, sources: BySlot, slots: Sequence[Slot], in_legendre: bool
) -> Jets:
    jets = {}
    for source in dict.fromkeys(map(_source, slots)):
        if source not in sources:
            continue
        own = [slot for slot in slots if _source(slot) == source]
        values = steady.evaluate(sources[source], in_legendre)
        slopes = []
        if any(slot.order >= 0 for slot in own):
            slopes = steady.gradient(sources[source], values, in_legendre)
        jets |= {slot: values if slot == source else slopes[slot.order] for slot in own}
    return jets


def _test(steady: AbstractCoupling, jets: Jets) -> BySlot:
    loads = {}
    for source in dict.fromkeys(map(_source, jets)):
        own = (slot for slot in jets if _source(slot) == source and slot.order >= 0)
        if flux := {slot.order: jets[slot] for slot in own}:
            loads[source] = steady.test_with_flux(jets.get(source), flux)
        else:
            loads[source] = steady.test(jets[source])
    return loads


def applied(weights: Weights, jets: Jets) -> Jets:
    """What some forms make of a trial function, at their nodes."""
    results = {}
    for (test, trial), weight in weights.items():
        if trial in jets:
            results[test] = plus(results.get(test), times(weight, jets[trial]))
    return results


class Quadrature(Record):
    """The nodes of a place in space and time, with the transforms to them and back."""

    steady: Any  # An `AbstractCoupling`.
    when: Instants

    @property
    def is_thin(self) -> bool:
        """Whether it has far fewer values than the space has unknowns."""
        # A steady problem's coarse solve holds sensors, but none spans the time.
        has_sensors = isinstance(self.steady, PointQuadrature) and bool(self.when.shape)
        return self.steady.is_thin or has_sensors

    def each(self, function: Callable[..., Any], *trees: Any) -> Any:
        """`function(steady coupling, *steady arrays)` at every instant."""
        at = lambda timed, *arrays: function(self.steady.with_timed(timed), *arrays)
        return self.when.each(at, self.steady.timed, *trees)

    def read(
        self, sources: BySlot, slots: Sequence[Slot], in_legendre: bool = False
    ) -> Jets:
        """Some slots at the nodes, from steady unknowns or Legendre coefficients."""
        jets = self.each(lambda q, x: _read(q, x, slots, in_legendre), sources)
        return jax.tree.map(self.when.read, jets)

    def test(self, jets: Jets) -> BySlot:
        """The integrals of values at the nodes against each slot of the basis."""
        return self.each(_test, jax.tree.map(self.when.spread, jets))

    def integrate(self, values: Real) -> Float[Real, ""]:
        """The integral, as a part of a mean over the box and the duration."""
        return self.when.mean(self.when.each(self.steady.integrate, values))


class Form(NamedTuple):
    """One steady form of one field, for those who need a matrix's entries."""

    quadrature: Any
    weight: Real
    test_slope: int | None = None
    trial_slope: int | None = None


class Forms(Record):
    """The forms that share one quadrature, and so its transforms.

    Attributes:
        is_bulk: Whether the quadrature is that of the operator's coefficients.
        is_robin: Whether they are the exchange through a face, which the modes follow.
    """

    quadrature: Quadrature
    weights: Weights
    is_bulk: bool = eqx.field(static=True, default=False)
    is_robin: bool = eqx.field(static=True, default=False)

    @classmethod
    def uniform(cls, unknowns: FieldSpace, weights: Mapping[int, Real]) -> "Forms":
        """Multiples of the identity, by field."""
        quadrature = Quadrature(Modes(unknowns.space), unknowns.when)
        return cls(quadrature, {(Slot(k), Slot(k)): w for k, w in weights.items()})

    @property
    def trials(self) -> list[Slot]:
        return list(dict.fromkeys(trial for _, trial in self.weights))

    @property
    def is_modal(self) -> bool:
        """Whether they are diagonal in the unknowns, at every node in time."""
        quadrature = self.quadrature
        return type(quadrature.steady) is Modes and quadrature.when.is_nodal

    def with_weights(self, weights: Weights) -> "Forms":
        return dataclasses.replace(self, weights=weights)

    def with_arrays(self, change: Callable[[Real], Real], when: Instants) -> "Forms":
        """A copy on other instants, with a change to each array that runs over them."""
        steady = self.quadrature.steady
        steady = steady.with_timed(jax.tree.map(change, steady.timed))
        weights = jax.tree.map(change, self.weights)
        return Forms(Quadrature(steady, when), weights, self.is_bulk, self.is_robin)

    def loads(self, sources: BySlot) -> BySlot:
        jets = self.quadrature.read(sources, self.trials)
        return self.quadrature.test(applied(self.weights, jets))

    def listed(self, test: int = 0, trial: int = 0) -> Iterator[Form]:
        """Those that take one field to another, but for any under ∂/∂t."""
        for slots, weight in self.weights.items():
            orders = [slot.order for slot in slots]
            if [slot.field for slot in slots] == [test, trial] and STORED not in orders:
                slopes = (None if order < 0 else order for order in orders)
                yield Form(self.quadrature.steady, weight, *slopes)


def merged(parts: Iterable[Forms]) -> tuple[Forms, ...]:
    """The same sum, with one part for the bulk's nodes and one for the modes."""
    groups: dict[object, list[Forms]] = {}
    for k, part in enumerate(parts):
        key = "bulk" if part.is_bulk else "modes" if part.is_modal else k
        groups.setdefault(key, []).append(part)
    return tuple(
        group[0].with_weights(summed(part.weights for part in group))
        for group in groups.values()
    )


class Operator(Record):
    """A sum of forms, as a matrix on vectors of all the fields."""

    unknowns: FieldSpace
    parts: tuple[Forms, ...]

    @property
    def space(self) -> AbstractSpace:
        """The steady space of each field."""
        return self.unknowns.space

    @property
    def time(self) -> TimeAxis | None:
        return self.unknowns.when.axis

    def plus(self, parts: Iterable[Forms]) -> Self:
        return dataclasses.replace(self, parts=merged([*self.parts, *parts]))

    def with_weights(self, change: Callable[[Forms], Weights]) -> Self:
        """A copy with other weights, and without the parts that then have none."""
        parts = (part.with_weights(change(part)) for part in self.parts)
        kept = tuple(part for part in parts if part.weights or part.is_bulk)
        return dataclasses.replace(self, parts=kept)

    def with_arrays(self, change: Callable[[Real], Real], when: Instants) -> Self:
        """A copy on other instants, without the parts that have their own."""
        running = (part for part in self.parts if part.quadrature.when.is_nodal)
        return dataclasses.replace(
            self,
            unknowns=dataclasses.replace(self.unknowns, when=when),
            parts=tuple(part.with_arrays(change, when) for part in running),
        )

    def mean(self) -> Self:
        """The steady matrix that it is on average over time."""
        return self.with_arrays(self.unknowns.when.mean, Instants())

    def at_each_node(self, function: Callable[..., Any], *others: Real) -> Any:
        """A function of the steady matrix and other arrays, at each node in time."""
        arrays = []
        self.with_arrays(lambda x: arrays.append(x) or x, Instants())

        def at_node(rows: list[Real], *own: Real):
            given = iter(rows)
            return function(self.with_arrays(lambda _: next(given), Instants()), *own)

        return self.unknowns.when.each(at_node, arrays, *others)

    def of_field(self, field: int) -> Self:
        """The block that takes one field to itself."""

        def own(part: Forms) -> Weights:
            return {
                (Slot(0, test.order), Slot(0, trial.order)): weight
                for (test, trial), weight in part.weights.items()
                if test.field == trial.field == field
            }

        block = self.with_weights(own)
        return dataclasses.replace(block, unknowns=self.unknowns.of_field(field))

    def loads(self, sources: BySlot, in_turn: bool = False) -> BySlot:
        """The integrals of all the forms against the basis, at every node in time."""
        running = [part for part in self.parts if part.quadrature.when.is_nodal]

        def at_instant(arrays: list[Any], sources: BySlot) -> BySlot:
            loads = []
            for part, (timed, weights) in zip(running, arrays, strict=True):
                steady = part.quadrature.steady.with_timed(timed)
                jets = _read(steady, sources, part.trials, False)
                loads.append(_test(steady, applied(weights, jets)))
            return summed(loads)

        when = self.unknowns.when
        arrays = [(part.quadrature.steady.timed, part.weights) for part in running]
        loads = (when.in_turn if in_turn else when.each)(at_instant, arrays, sources)
        others = (part for part in self.parts if not part.quadrature.when.is_nodal)
        return summed([loads, *(part.loads(sources) for part in others)])

    def mv(self, x: Vector) -> Vector:
        """The matrix times a vector."""
        return self.unknowns.vector(self.loads(self.unknowns.values(x)))

    def constant_of(self, field: int = 0) -> Float[Real, ""] | None:
        """The multiple of the identity that a field's block holds, if any."""
        pair = Slot(field, VALUE), Slot(field, VALUE)
        weights = (part.weights.get(pair) for part in self.parts if part.is_modal)
        return next((x for x in weights if x is not None and x.ndim == 0), None)

    def forms(self, test: int = 0, trial: int = 0) -> list[Form]:
        """Every form of a steady block that is local in space."""
        local = (x for x in self.parts if not isinstance(x.quadrature.steady, Moments))
        return [form for part in local for form in part.listed(test, trial)]


def at_points(forms: Iterable[Form]) -> list[Form]:
    """The forms that are integrated at nodes, and so not diagonal in the modes."""
    return [form for form in forms if not isinstance(form.quadrature, Modes)]


def of_values(forms: Iterable[Form]) -> list[Form]:
    """The forms in which no slope takes part."""
    return [x for x in forms if x.test_slope is None and x.trial_slope is None]


def diagonal_size(forms: Iterable[Form]) -> Volume | float:
    """The diagonal of the symmetric forms on grids, each with a positive weight."""
    total = 0.0
    for quadrature, weight, slope, other in forms:
        if slope == other and not isinstance(quadrature, PointQuadrature):
            total += quadrature.diagonal(abs(weight), slope)
    return total
