"""The discrete PDE: the sum of its terms, made stationary in the test function.

The state is a lift, which has the Dirichlet values; a constant level; and the unknowns.
In an evolution the lift holds the start too, so the unknowns are the change from it. A
residual is then measured against what moves the state, and neither an offset nor a
short step hides in it.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp

from .._basis.contraction import Volume
from .._basis.instants import Instants, plus, times
from .._problem.term import STORED, VALUE, Slot, has_written
from .._runtime.checks import epsilon
from .._runtime.types import Real, Record, Vector
from .._sampling.density import Weights
from .cdr_operator import CDROperator
from .forms import Forms, applied
from .integrand import Integrand, Minimum
from .lamination import has_slivers, laminated, relief
from .unknowns import BySlot, FieldSpace, summed


def _midrange(x: Real) -> Real:
    return x.min() / 2 + x.max() / 2


def _positive_midrange(x: Real) -> Real:
    """Holes, where α is zero, do not count."""
    return _midrange(jnp.where(x > 0, x, x.max()))


class StateEquation(Record):
    """B y + N(y) + `offset` = 0, where N is the sum of the laws.

    Attributes:
        linear: B, which holds the terms that are linear.
        stand_ins: Forms of the size of the diffusivities and storages that are laws.
        offset: The loads of the linear terms where all unknowns are zero.
        lift: Legendre coefficients, without the levels.
        before: What was stored before the first node in time.
        walls: What slipping Dirichlet walls do to α.
    """

    linear: CDROperator
    stand_ins: tuple[Forms, ...]
    laws: tuple[Integrand, ...]
    offset: BySlot
    lift: BySlot
    levels: tuple[Real | None, ...]
    before: BySlot
    walls: dict[int, Real]

    @property
    def unknowns(self) -> FieldSpace:
        return self.linear.unknowns

    @property
    def operator(self) -> CDROperator:
        """B with the stand-ins, which sets the scales of norms and controls."""
        return self.linear.plus(self.stand_ins)

    @property
    def is_linear(self) -> bool:
        return not self.laws

    def stored(self, y: BySlot) -> BySlot:
        """What is stored at each node, but for the part that is linear in `y`."""
        laws = (law for law in self.laws if law.density.term.tested_by == STORED)
        loads = summed([self.offset, *(law.loads(y) for law in laws)])
        return {slot: x for slot, x in loads.items() if slot.order == STORED}

    def _vector(self, loads: BySlot) -> Vector:
        return self.unknowns.vector(self.linear.collected(loads, self.before))

    def load(self) -> Vector:
        """The right-hand side of the linear terms, and of what is stored."""
        return jax.tree.map(jnp.negative, self._vector(self.offset | self.stored({})))

    def residual(self, y: Vector) -> Vector:
        values = self.unknowns.values(y)
        loads = [self.offset, *(law.loads(values) for law in self.laws)]
        if has_slivers(self.linear.quadrature.grid):
            loads.append(self._relief(values))
        return jax.tree.map(jnp.add, self.linear.mv(y), self._vector(summed(loads)))

    def _relief(self, y: BySlot) -> BySlot:
        bulk = self.linear.parts[0]
        quadrature = bulk.quadrature
        laws = [law for law in self.laws if law.density.is_bulk]
        tangent = summed([bulk.weights, *(law.jacobian(y).weights for law in laws)])
        slots = bulk.with_weights(tangent).trials
        levels = {Slot(k): x for k, x in enumerate(self.levels) if x is not None}
        lift = quadrature.read(self.lift, slots, in_legendre=True)
        jets = summed([quadrature.read(y, slots), lift, levels])
        results = summed([applied(bulk.weights, jets), *(x.results(y) for x in laws)])
        at_instant = functools.partial(relief, quadrature.steady.grid, self.walls)
        return quadrature.test(quadrature.when.each(at_instant, tangent, results, jets))

    def jacobian(self, y: Vector, is_guarded: bool = False) -> CDROperator:
        """The derivative of `residual`.

        Args:
            is_guarded: Whether the typical α takes over where a steady one vanishes,
                as that of a power law does at a cold start.
        """
        values = self.unknowns.values(y) if self.laws else {}
        parts = [law.jacobian(values) for law in self.laws]
        operator = self.linear.plus(parts)
        bulk, *others = operator.parts
        weights = bulk.weights
        if is_guarded and operator.time is None:  # What is stored keeps it regular.
            weights = self._guarded(weights)
        operator = self._with_midranges(operator, weights, parts)
        if has_slivers(grid := operator.quadrature.grid):
            at_instant = functools.partial(laminated, grid, self.walls)
            weights = self.unknowns.when.each(at_instant, weights)
        return dataclasses.replace(
            operator, parts=(bulk.with_weights(weights), *others)
        )

    def _fields_with_flux_laws(self) -> set[int]:
        terms = (law.density.term for law in self.laws if law.density.is_bulk)
        return {term.field for term in terms if has_written(term, "flux")}

    def _guarded(self, weights: Weights) -> Weights:
        weights = dict(weights)
        for field in self._fields_with_flux_laws():
            typical = self.operator.parts[0].weights
            first = Slot(field, 0), Slot(field, 0)
            is_lost = plus(-100 * epsilon() * typical[first], weights[first]) <= 0
            for (test, trial), weight in list(weights.items()):
                is_own = test.field == trial.field == field
                if is_own and min(test.order, trial.order) >= 0:
                    stand_in = times(is_lost, typical.get((test, trial), jnp.zeros(())))
                    weights[test, trial] = plus(times(~is_lost, weight), stand_in)
        return weights

    def _with_midranges(
        self, operator: CDROperator, bulk: Weights, parts: Sequence[Forms]
    ) -> CDROperator:
        """The operator with the midranges of its laws, for preconditioners."""
        when = self.unknowns.when
        bulk, parts = jax.lax.stop_gradient((bulk, parts))
        over_time = lambda measure, x: when.mean(when.each(measure, x))
        for field, own in enumerate(operator.traits):
            changes = {}
            for order, name in (VALUE, "gamma"), (STORED, "capacity"):
                pair = Slot(field, order), Slot(field)
                found = [x.weights[pair] for x in parts if pair in x.weights]
                if found and name == "gamma":
                    changes[name] = own.gamma + sum(
                        over_time(_midrange, x) for x in found
                    )
                elif found:
                    changes[name] = _midrange(when.mean(functools.reduce(plus, found)))
            if field in self._fields_with_flux_laws():
                slopes = [Slot(field, i) for i in range(self.unknowns.space.dim)]
                middles = [over_time(_positive_midrange, bulk[x, x]) for x in slopes]
                middles = jnp.stack(middles)
                changes["alpha"] = jnp.where(middles > 0, middles, own.alpha)
            operator = operator.with_traits(field, **changes)
        return operator

    def curvature(self, y: Vector, adjoint: Vector) -> list[Forms]:
        """The second derivative of ⟨adjoint, residual(y)⟩."""
        values = self.unknowns.values(y)
        tests = self.linear.tests(self.unknowns.values(adjoint))
        return [law.curvature(values, tests) for law in self.laws]

    def rounding(self, y: Vector) -> Vector:
        """About the error of the residual's laws, which see all of the state."""
        values = self.unknowns.values(y)
        errors = []
        for slot, error in summed(law.rounding(values) for law in self.laws).items():
            if slot.order == STORED and (time := self.linear.time) is not None:
                error = times(time.rates, error)
            errors.append({Slot(slot.field): error})
        return self.unknowns.vector(summed(errors))

    def minimum(self, y: Vector) -> tuple[Minimum, Real] | None:
        """Where a law that has to stay positive is least, and its margin there."""
        laws = [law for law in self.laws if law.density.has_strength]
        if not laws:
            return None
        found = [law.minimum(self.unknowns.values(y)) for law in laws]
        each, margins = jax.tree.map(lambda *x: jnp.stack(x), *found)
        return jax.tree.map(lambda x: x[margins.argmin()], each), margins.min()

    def from_start(self, start: BySlot, before: BySlot) -> "StateEquation":
        """The equation for the change from these steady unknowns.

        Args:
            before: What was stored until now, but for the part that is linear in them.
        """
        when = self.unknowns.when
        start = jax.tree.map(when.expand, start)
        loads = self.linear.loads(start)
        loads = {slot: x for slot, x in loads.items() if slot.order != STORED}
        return dataclasses.replace(
            self,
            laws=tuple(law.moved(start) for law in self.laws),
            offset=summed([self.offset, loads]),
            lift=summed([self.lift, self._series(start)]),
            before=before,
        )

    def with_arrays(
        self, change: Callable[[Real], Real], when: Instants
    ) -> "StateEquation":
        """A copy on other instants, with a change to each array that runs over them."""
        return dataclasses.replace(
            self,
            linear=self.linear.with_arrays(change, when),
            stand_ins=tuple(part.with_arrays(change, when) for part in self.stand_ins),
            laws=tuple(law.with_arrays(change, when) for law in self.laws),
            offset=jax.tree.map(change, self.offset),
            lift=jax.tree.map(change, self.lift),
        )

    def _series(self, values: BySlot) -> BySlot:
        space, when = self.unknowns.space, self.unknowns.when
        return {slot: when.each(space.to_legendre, x) for slot, x in values.items()}

    def _whole_lift(self) -> BySlot:
        one = self.unknowns.when.expand(self.unknowns.space.one())
        levels = {Slot(k): x * one for k, x in enumerate(self.levels) if x is not None}
        return summed([self.lift, levels])

    def variation(self, values: BySlot) -> BySlot:
        """The Legendre coefficients of each field, less its level."""
        return summed([self._series(values), self.lift])

    def to_legendre(self, values: BySlot) -> list[Volume]:
        """Each field of the state, from its steady unknowns at every node in time."""
        return list(summed([self._series(values), self._whole_lift()]).values())

    def from_legendre(self, state: Sequence[Volume], is_lifted: bool = True) -> Vector:
        """The unknowns nearest to a state, or else to an adjoint, of any degree."""
        space, when = self.unknowns.space, self.unknowns.when
        nearest = lambda x: when.each(space.from_legendre, x)
        values = [{Slot(k): nearest(x) for k, x in enumerate(state)}]
        if is_lifted:
            values.append({k: -nearest(x) for k, x in self._whole_lift().items()})
        return self.unknowns.vector(summed(values))

    def adjoint_to_legendre(self, q: Vector) -> list[Volume]:
        values = self.unknowns.values(q)
        inside = {k: self.linear.interior(x, k.field) for k, x in values.items()}
        return list(self._series(inside).values())
