"""A term on a space: its share of the Lagrangian, and that share's derivatives."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import with_scattered_signs
from .._basis.instants import Instants, aligned
from .._problem.term import COST, STORED, Slot
from .._runtime.types import Real, Record
from .._sampling.density import Density, Frame, Jets, Point
from .forms import Forms, Quadrature
from .unknowns import BySlot, summed

# Where a diffusivity, or the slope of a storage, is least: its value, the state and the
# physical point there, and one if it is a storage's or else zero.
Minimum: TypeAlias = tuple[Real, Real, Float[Real, " d"], Real]


class Integrand(Record):
    """A term, with the transforms between the unknowns and its nodes.

    Its methods take the steady unknowns at every node in time. An empty dict is zero.

    Attributes:
        lift: What it reads of the state where all unknowns are zero.
    """

    density: Density
    frame: Frame
    quadrature: Quadrature
    lift: Jets

    @property
    def inputs(self) -> tuple[Slot, ...]:
        return self.density.inputs(self.frame.box.dim)

    @property
    def outputs(self) -> tuple[Slot, ...]:
        return self.density.outputs(self.frame.box.dim)

    def moved(self, state: BySlot, in_legendre: bool = False) -> "Integrand":
        """The same, with a part of the state added to its lift."""
        jets = self.quadrature.read(state, self.inputs, in_legendre)
        return dataclasses.replace(self, lift=summed([self.lift, jets]))

    def raised(self, levels: Sequence[Real | None]) -> "Integrand":
        """The same, with a constant added to each field. Slopes stay exact."""
        term = self.density.term
        if term.is_linear and term.tested_by == STORED:  # A constant has no rate.
            return self
        constant = lambda x: self.quadrature.when.expand(
            self.quadrature.steady.constant(x)
        )
        jets = {
            Slot(field): constant(level)
            for field, level in enumerate(levels)
            if level is not None and Slot(field) in self.inputs
        }
        return dataclasses.replace(self, lift=summed([self.lift, jets]))

    def with_arrays(
        self, change: Callable[[Real], Real], when: Instants
    ) -> "Integrand":
        """A copy on other instants, with a change to each array that runs over them."""
        return Integrand(
            self.density.with_arrays(change),
            dataclasses.replace(self.frame, when=when),
            Quadrature(self.quadrature.steady, when),
            jax.tree.map(change, self.lift),
        )

    def jets(self, y: BySlot) -> Jets:
        zeros = dict.fromkeys(self.inputs, jnp.zeros(()))
        return zeros | self.moved(y).lift

    def _weighted(self, operation: Callable[..., Any], y: BySlot, *more: Jets) -> Any:
        return self.density.weighted(self.frame, operation, self.jets(y), *more)

    def results(self, y: BySlot) -> Jets:
        """What multiplies each slot of the test function, at the nodes."""
        return self._weighted(Point.results, y)

    def loads(self, y: BySlot) -> BySlot:
        """The derivative in the test function: the term's share of the residual."""
        return self.quadrature.test(self.results(y))

    def jacobian(self, y: BySlot) -> Forms:
        """The derivative of `loads`."""
        weights = self._weighted(Point.slopes, y)
        return Forms(self.quadrature, weights, self.density.is_bulk)

    def integral(self, y: BySlot) -> Float[Real, ""]:
        """The integral of its rate, as a part of a mean over the box and the time."""
        return self.quadrature.integrate(self.results(y)[self.outputs[0]])

    def gradient(self, y: BySlot) -> BySlot:
        """The derivative of `integral`."""
        slopes = self._weighted(Point.slopes, y)
        return self.quadrature.test({trial: x for (_, trial), x in slopes.items()})

    def curvature(self, y: BySlot, tests: BySlot) -> Forms:
        """The Hessian in the state, against a test function unless it is a cost."""
        factors = {Slot(self.density.term.field, COST): jnp.ones(())}
        factors |= self.quadrature.read(tests, self.outputs)
        return Forms(self.quadrature, self._weighted(Point.curvature, y, factors))

    def rounding(self, y: BySlot) -> BySlot:
        """About the error of `loads`, which sees the whole state and not its change."""
        errors = self._weighted(Point.rounding, y)
        # An even flux would cancel between the nodes.
        scattered = lambda slot, x: with_scattered_signs(x) if slot.order >= 0 else x
        return self.quadrature.test({k: scattered(k, x) for k, x in errors.items()})

    def pole(self, y: BySlot, step: BySlot) -> Float[Real, ""]:
        """The least share of a step that takes its law to a pole at any node."""
        change = self.quadrature.read(step, self.inputs)
        return self.density.map(self.frame, Point.pole, self.jets(y), change).min()

    def minimum(self, y: BySlot) -> tuple[Minimum, Float[Real, ""]]:
        """Where its strength is least, and that strength over the greatest."""
        term = self.density.term

        def at_node(point: Point, jets: Jets) -> list[Real]:
            state = jets.get(Slot(term.field), jnp.nan * point.position()[0])
            return [point.strength(jets), state, *point.position()]

        found = self.density.map(self.frame, at_node, self.jets(y))
        rank = max(x.ndim for x in found)
        found = jnp.broadcast_arrays(*(aligned(x, rank) for x in found))
        least = found[0].argmin()
        strength, state, *point = (x.ravel()[least] for x in found)
        is_storage = jnp.full_like(strength, term.tested_by == STORED)
        peak = abs(found[0]).max()
        margin = strength / jnp.where(peak > 0, peak, 1)
        return (strength, state, jnp.stack(point), is_storage), margin
