"""The paper's matrix B, applied without forming it."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Layout, Volume
from .._basis.elements import Degree
from .._basis.fourier_like import FourierLikeBasis
from .._basis.instants import plus
from .._basis.nodal import NodalBasis
from .._problem.cdr import CDR
from .._problem.term import STORED, TRACE, VALUE, Slot
from .._runtime.checks import Faults
from .._runtime.types import Number, Real, Record, Vector
from .._sampling.boundary import DirichletValues
from .._sampling.density import Weights
from .._sampling.sample import sample
from .._sampling.statement import Statement
from .controlled_faces import ControlledFaces
from .couplings import Moments
from .forms import Form, Forms, Operator, of_values
from .mass import Mass
from .quadrature import GridQuadrature
from .unknowns import BySlot


class FieldTraits(Record):
    """What B knows of one field, beside the forms.

    Attributes:
        alpha: The midrange ½(min + max) of α, for each axis.
        gamma: That of γ.
        capacity: That of the capacity; `None` in a steady problem.
        extremes: The least and the greatest α.
        masked: The walls and the parts of faces on which a mask fixes it.
        controlled: The Dirichlet faces whose values a control moves.
    """

    alpha: Float[Real, " d"]
    gamma: Float[Real, ""]
    capacity: Float[Real, ""] | None
    extremes: Float[Real, " 2"]
    is_isotropic: bool = eqx.field(static=True)
    masked: tuple[DirichletValues, ...]
    controlled: ControlledFaces | None


def _is_test(slot: Slot) -> bool:
    """Whether only a test function has this slot."""
    return slot.order in (STORED, TRACE)


class CDROperator(Operator):
    """Bᵢⱼ, the mean over the box of (α∇ψⱼ + βψⱼ)·∇ψᵢ + (velocity·∇ψⱼ + γψⱼ) ψᵢ.

    Robin faces add their term. Vectors are arrays of modes, with one axis for each
    axis of the box. A product costs O(N^(d+1)) work and O(N^d) memory; a constant α
    or γ is diagonal in the modes and costs no transform. Build one with `from_pde`.

    On `Elements` the ψ are nodal functions of unit mass instead of modes. In an
    evolution it has capacity·∂/∂t too, and vectors have the nodes in time first.
    """

    traits: tuple[FieldTraits, ...]

    @classmethod
    def from_pde(cls, pde: CDR, degree: Degree) -> "CDROperator":
        """The linear part of a PDE, with its boundary values taken as zero."""
        from .assembly import operator_of

        if not isinstance(pde, CDR):
            raise TypeError(f"`pde` must be a steady `CDR`, but is {pde!r}.")
        faults = Faults()
        statement = Statement.of(pde, None, faults)
        sampled = sample(statement, statement.sampler(degree, Layout(), faults), None)
        if len(sampled.laws) > (pde.nonlinearity is not None):
            raise ValueError(
                "`pde` depends on the state, so it has no one operator; give it plain "
                "data in place of `OfState` and `terms`."
            )
        return faults.attach(operator_of(sampled))

    @property
    def bases(self) -> tuple[FourierLikeBasis, ...] | tuple[NodalBasis, ...]:
        """The basis of each axis."""
        return self.space.bases

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a vector."""
        return self.unknowns.shape

    @property
    def midrange_alpha(self) -> Float[Real, " d"]:
        """½(min α + max α), for each axis."""
        return self.own.alpha

    @property
    def midrange_gamma(self) -> Float[Real, ""]:
        """½(min γ + max γ)."""
        return self.own.gamma

    @property
    def is_diagonal(self) -> bool:
        """Whether it is diagonal in the modes, as for constant α and γ."""
        is_own = lambda part: all(test == trial for test, trial in part.weights)
        return all(not x.weights or (x.is_modal and is_own(x)) for x in self.parts)

    def diagonal(
        self, alpha: Number | None = None, gamma: Number | None = None
    ) -> Volume:
        """The diagonal B̂ of constant coefficients; `None` takes the midrange.

        On `Elements` it is in the axes' eigenfunctions, as `diagonal_inverse` expects.
        """
        alpha = self.midrange_alpha if alpha is None else alpha
        gamma = self.midrange_gamma if gamma is None else gamma
        return self.space.stiffness(alpha) + gamma

    def mv(self, x: Vector) -> Vector:
        """B x."""
        values = self.unknowns.values(x)
        if self.is_transposed:
            loads = self.loads(self.tests(values), in_turn=True)
        else:
            loads = self.collected(self.loads(values, in_turn=True))
        product = self.unknowns.vector(loads)
        if not self.unknowns.has_masks:
            return product
        rows = lambda k, own, x, free: own + self.masked_rate(k) * (x - free)
        return self.unknowns.by_field(rows, product, x, self.unknowns.masked(x))

    def transpose(self) -> "CDROperator":
        """Bᵀ, in which β and the velocity change places."""
        return self.with_weights(
            lambda part: {(b, a): weight for (a, b), weight in part.weights.items()}
        )

    # The rest serves the equations and the preconditioners.

    @property
    def own(self) -> FieldTraits:
        """The traits of its one field."""
        (traits,) = self.traits
        return traits

    @property
    def quadrature(self) -> GridQuadrature:
        """That of the coefficients, whose forms are the first part."""
        return self.parts[0].quadrature.steady

    @property
    def is_transposed(self) -> bool:
        """Whether ∂/∂t and the controlled faces' rows are transposed, if it has any."""
        return any(_is_test(trial) for part in self.parts for trial in part.trials)

    @property
    def is_self_adjoint(self) -> bool:
        """Whether its steady part is symmetric, whatever its weights are."""
        pairs = (pair for part in self.parts for pair in part.weights)
        return all(a == b or STORED in (a.order, b.order) for a, b in pairs)

    def of_field(self, field: int) -> "CDROperator":
        block = super().of_field(field)
        return dataclasses.replace(block, traits=(self.traits[field],))

    def with_traits(self, field: int, **changes: object) -> "CDROperator":
        traits = list(self.traits)
        traits[field] = dataclasses.replace(traits[field], **changes)
        return dataclasses.replace(self, traits=tuple(traits))

    def masked_rate(self, field: int) -> Float[Real, ""]:
        """The diagonal entry of an unknown that is not solved for."""
        alpha = self.traits[field].alpha
        return jax.lax.stop_gradient(jnp.min(alpha / self.space.lengths**2))

    def interior(self, x: Volume, field: int = 0) -> Volume:
        """The part of a load, or of a test function, that belongs to the PDE itself."""
        controlled = self.traits[field].controlled
        return x if controlled is None else self.unknowns.when.each(controlled.off, x)

    def tests(self, values: BySlot) -> BySlot:
        """What a test function with these values is in each kind of term."""
        found = {}
        for (field, _), whole in values.items():
            found[Slot(field, TRACE)] = whole
            found[Slot(field)] = inside = self.interior(whole, field)
            if self.time is not None:
                falls = self.time.reversed().derivative(inside[::-1])[::-1]
                found[Slot(field, STORED)] = falls
        return found

    def collected(self, loads: BySlot, before: BySlot | None = None) -> BySlot:
        """The transpose of `tests`: each field's whole load.

        Args:
            before: What was stored before the first node; by default nothing.
        """
        found = {}
        for field in range(self.unknowns.count):
            total = loads.get(Slot(field))
            stored = loads.get(Slot(field, STORED))
            start = (before or {}).get(Slot(field, STORED))
            if stored is None and start is not None:
                stored = jnp.zeros_like(start)[None]
            if self.time is not None and stored is not None:
                start = 0.0 if start is None else start
                rate = self.time.derivative(self.unknowns.when.full(stored), start)
                total = plus(total, rate)
            total = None if total is None else self.interior(total, field)
            if Slot(field, TRACE) in loads:
                total = plus(total, loads[Slot(field, TRACE)])
            found |= {} if total is None else {Slot(field): total}
        return found

    def floats(self, field: int = 0) -> bool:
        """Whether neither the boundary nor a start fixes a field's constant."""
        block = self.of_field(field)
        is_fixed = block.own.masked or any(any(x.dirichlet) for x in self.bases)
        is_started = self.time is not None and not self.time.is_periodic
        return not (is_fixed or is_started or any(x.is_robin for x in block.parts))

    def shifted(self, rate: Real, field: int = 0) -> "CDROperator":
        """Adds a constant reaction rate."""
        shifted = self.plus([Forms.uniform(self.unknowns, {field: rate})])
        return shifted.with_traits(field, gamma=self.traits[field].gamma + rate)

    def _storage(self, change: Callable[[Real], Real]) -> Callable[[Forms], Weights]:
        """The forms under ∂/∂t as plain masses, with a change to their weights."""
        plain = lambda slot: Slot(slot.field, VALUE)
        return lambda part: {
            (plain(test), plain(trial)): change(weight)
            for (test, trial), weight in part.weights.items()
            if STORED in (test.order, trial.order)
        }

    def capacity(self) -> Mass:
        """The mass that multiplies ∂y/∂t, of its one field."""
        parts = self.with_weights(self._storage(lambda weight: weight)).parts
        level = jnp.asarray(self.own.capacity)
        return Mass(self.unknowns, tuple(x for x in parts if x.weights), level)

    def at_rate(self, rate: Number) -> "CDROperator":
        """A steady operator as large as an evolution's is at this rate of change."""
        if self.time is None:
            return self
        steady = self.mean()
        masses = steady.with_weights(self._storage(lambda weight: rate * weight))
        steady = steady.plus(masses.parts)
        for field, own in enumerate(self.traits):
            gamma = abs(own.gamma) + rate * jnp.asarray(own.capacity)
            steady = steady.with_traits(field, gamma=gamma)
        return steady

    def without_flow(self) -> "CDROperator":
        """The symmetric part of its one field, with controlled faces as Robin faces."""

        def symmetric(part: Forms) -> Weights:
            is_kept = lambda test, trial: (
                max(test.order, trial.order) < 0
                or (
                    (part.is_bulk or part.is_modal)
                    and min(test.order, trial.order) >= 0
                )
            )
            return {pair: x for pair, x in part.weights.items() if is_kept(*pair)}

        return self.with_weights(symmetric).with_traits(0, controlled=None)

    def diffusion_forms(self) -> list[Form]:
        """The forms of α along each axis, if they are integrated at the nodes."""
        forms = self.parts[0].listed()
        own = (x for x in forms if x.test_slope == x.trial_slope is not None)
        return sorted(own, key=lambda form: form.test_slope or 0)

    def flow_forms(self) -> list[Form]:
        """The forms of β and of the velocity."""
        forms = self.parts[0].listed()
        return [x for x in forms if (x.test_slope is None) != (x.trial_slope is None)]

    def reaction_forms(self) -> list[Form]:
        """The forms of values alone, but for those of Robin faces."""
        rest = tuple(part for part in self.parts if not part.is_robin)
        return of_values(Operator(self.unknowns, rest).forms())

    def robin_forms(self) -> list[Form]:
        """The forms of the Robin faces, and of the controlled ones."""
        return [form for part in self.parts if part.is_robin for form in part.listed()]

    @property
    def anchor(self) -> Forms | None:
        """The form that fixes the mean of its one field, if that is given."""
        is_anchor = lambda part: isinstance(part.quadrature.steady, Moments)
        return next(filter(is_anchor, self.parts), None)
