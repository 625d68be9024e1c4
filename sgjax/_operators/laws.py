"""Functions of the state on a space: their loads, Jacobians and curvature.

All three follow from the pointwise function by automatic differentiation.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Volume, matmul, with_scattered_signs
from .._data.box import Box
from .._problem.law import STORAGE
from .._runtime.checks import epsilon
from .._runtime.types import Number, Real, Record
from .._sampling.laws import Node, SampledLaw
from .cdr_operator import CDROperator
from .mass import JetTerm, evaluate_jets, integrate_jets
from .quadrature import AbstractQuadrature, quadrature_on


class Weakest(NamedTuple):
    """Where a diffusivity, or the slope of a storage, is least.

    Attributes:
        strength: Its value there.
        x: The physical point.
        is_storage: One if it is a storage's, and zero if a diffusivity's.
    """

    strength: Float[Real, ""]
    y: Float[Real, ""]
    x: Float[Real, " d"]
    is_storage: Float[Real, ""]

    def least(self, margins: Real) -> "Weakest":
        """Of a batch, the one whose margin is least."""
        return jax.tree.map(lambda x: x[margins.argmin()], self)


class DiscreteLaw(Record):
    """A law on a space. `lift` is the jet of the state where all unknowns are zero."""

    law: SampledLaw
    quadrature: AbstractQuadrature
    box: Box
    lift: Float[Real, "*nodes inputs"]

    @classmethod
    def on(
        cls, law: SampledLaw, operator: CDROperator, box: Box, lift: Volume | None
    ) -> "DiscreteLaw":
        """On an operator's space, with a lift in Legendre coefficients."""
        quadrature = operator.quadrature
        if not law.is_bulk:
            has_slopes = 0 in law.inputs + law.outputs
            quadrature = quadrature_on(operator.space, law.grid, box, has_slopes)
        if lift is None:
            return cls(
                law,
                quadrature,
                box,
                jnp.zeros((*law.grid.stored_shape, len(law.inputs))),
            )
        return cls(
            law, quadrature, box, evaluate_jets(quadrature, lift, law.inputs, True)
        )

    def raised(self, level: Number) -> "DiscreteLaw":
        """The law with a constant added to its lift, which keeps slopes exact."""
        if None not in self.law.inputs:
            return self
        return dataclasses.replace(
            self, lift=jnp.asarray(self.lift).at[..., 0].add(level)
        )

    def moved(self, modes: Volume) -> "DiscreteLaw":
        """The law with these unknowns moved into its lift."""
        return dataclasses.replace(self, lift=self.jets(modes))

    def jets(self, y: Volume | None) -> Real:
        if y is None:
            return self.lift
        return self.lift + evaluate_jets(self.quadrature, y, self.law.inputs)

    def weighted(self, operation: Callable[..., Real], *fields: Real) -> Real:
        """`operation(node, *values)` at every node, times that node's measure."""
        law = self.law
        found = law.map(operation, self.box, *fields)
        components = range(len(law.grid.stored_shape), found.ndim)
        weight = law.grid.per_volume(law.weight())
        weight = jnp.expand_dims(weight, components) if weight.ndim else weight
        return jnp.where(weight == 0, 0, weight * found)

    def results(self, y: Volume | None) -> Float[Real, "*nodes outputs"]:
        return self.weighted(Node.result, self.jets(y))

    def load(self, y: Volume | None) -> Volume:
        """The law's share of the residual; `None` stands for zero unknowns."""
        return integrate_jets(self.quadrature, self.results(y), self.law.outputs)

    def integral(self, y: Volume | None) -> Float[Real, ""]:
        """The integral of the law's rate, as a part of a mean over the box."""
        return self.quadrature.integrate(self.results(y)[..., 0])

    def derivative(self, y: Volume) -> JetTerm:
        """The Jacobian of `load`."""
        slopes = self.weighted(Node.slopes, self.jets(y))
        return JetTerm(self.quadrature, slopes, self.law.outputs, self.law.inputs)

    def gradient(self, y: Volume) -> Volume:
        """The gradient of `integral` in the unknowns."""
        slopes = self.derivative(y).weights[..., 0, :]
        return integrate_jets(self.quadrature, slopes, self.law.inputs)

    def curvature(self, y: Volume, adjoint: Volume | None = None) -> JetTerm:
        """The Hessian of ⟨adjoint, load⟩; with no adjoint, that of `integral`."""
        jets = self.jets(y)
        factors = jnp.ones_like(jets[..., :1])
        if adjoint is not None:
            factors = evaluate_jets(self.quadrature, adjoint, self.law.outputs)

        def hessian(node: Node, jet: Real, factors: Real) -> Real:
            second = jax.jacfwd(node.slopes)(jet)
            # y^1.5 has no second derivative at y = 0, where a cold start puts it.
            second = jnp.where(jnp.isfinite(second), second, 0)
            return (factors[:, None, None] * second).sum(axis=0)

        weights = self.weighted(hessian, jets, factors)
        return JetTerm(self.quadrature, weights, self.law.inputs, self.law.inputs)

    def rounding(self, y: Volume) -> Volume:
        """About the error of `load`, which sees the whole state and not its change."""

        def error(node: Node, jet: Real) -> Real:
            return abs(node.result(jet)) + matmul(abs(node.slopes(jet)), abs(jet))

        errors = 2 * epsilon() * self.weighted(error, self.jets(y))
        if self.law.kind.is_flux:  # An even flux would cancel between the nodes.
            errors = with_scattered_signs(errors)
        return integrate_jets(self.quadrature, errors, self.law.outputs)

    def weakest(self, y: Volume) -> tuple[Weakest, Float[Real, ""]]:
        """Where its strength is least, and that strength over the greatest."""

        def at_node(node: Node, jet: Real) -> Weakest:
            state = jet[0] if None in self.law.inputs else jnp.nan * jet[0]
            is_storage = jnp.full_like(state, self.law.kind is STORAGE)
            return Weakest(node.strength(jet), state, node.position(), is_storage)

        found = self.law.map(at_node, self.box, self.jets(y))
        count = math.prod(self.law.grid.stored_shape)
        flat = Weakest(*(x.reshape(count, *x.shape[found.y.ndim :]) for x in found))
        peak = abs(flat.strength).max()
        least = flat.least(flat.strength)
        return least, least.strength / jnp.where(peak > 0, peak, 1)


def weakest_of(laws: Sequence[DiscreteLaw], y: Volume) -> tuple[Weakest, Real] | None:
    """Where the laws that must stay positive are least; `None` if there are none."""
    found = [law.weakest(y) for law in laws if law.law.has_strength]
    if not found:
        return None
    each, margins = jax.tree.map(lambda *x: jnp.stack(x), *found)
    return each.least(margins), margins.min()
