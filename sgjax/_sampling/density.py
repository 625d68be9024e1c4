"""A term at the nodes of its place: its density, and that density's derivatives.

This is the only code that calls a term. Residual, Jacobian and curvature all follow
from its `rate` and `flux` by forward differentiation at each node. A derivative that is
known to be zero is left out, and one that is the same at all nodes stays a scalar.

Slopes and fluxes are those of the box. A geometry enters here and nowhere else: with G
the gradients of the box's coordinates, a term sees the gradient Gᵀ∇y, its flux F counts
as G F, and all is weighted by the grid's density.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from .._basis.instants import Instants, aligned, plus, times, vmap_varying
from .._data.box import Box
from .._data.charts import AbstractChart
from .._data.freezing import filled
from .._grids.place import Surface
from .._grids.samples import Samples
from .._problem.library import Diffusion, dot
from .._problem.term import STORED, Slot, State, Term, has_written
from .._runtime.checks import epsilon
from .._runtime.types import Real, Record
from .laws import TracedLaw
from .poles import first_pole

T = TypeVar("T")

# Values at the nodes for each slot. One that is absent is zero.
Jets: TypeAlias = dict[Slot, Real]
# The same for pairs of slots: that of the test function, and that of the state.
Weights: TypeAlias = dict[tuple[Slot, Slot], Real]


def _is_samples(node: object) -> bool:
    return isinstance(node, Samples)


def _finite(x: Real) -> Real:
    return jnp.where(jnp.isfinite(x), x, 0)


def _along(function: Callable[[Jets], T], jets: Jets, slot: Slot) -> T:
    """The derivative in one slot, with `None` for what does not depend on it."""
    moved = lambda x: function(jets | {slot: x})
    return eqx.filter_jvp(moved, (jets[slot],), (jnp.ones_like(jets[slot]),))[1]


class Frame(Record):
    """The box, the geometry and the time on which all of a problem's terms lie."""

    box: Box
    chart: AbstractChart | None
    when: Instants


class Point(NamedTuple):
    """A term at one node, where it holds the values of its data."""

    term: Term
    frame: Frame
    x: Float[Real, " d"] | None  # In the box's coordinates; `None` if nothing needs it.

    def _metric(self) -> Real | None:
        chart = self.frame.chart
        return None if chart is None or self.x is None else chart.slopes(self.x)

    def position(self) -> Float[Real, " d"]:
        assert self.x is not None
        chart = self.frame.chart
        return self.x if chart is None else chart.position(self.x)

    def _state(self, jets: Jets, field: int) -> tuple[Real, list[Real]]:
        """A field's value and physical gradient; zero if nothing reads them."""
        zero = jnp.zeros(())
        slopes = [jets.get(Slot(field, i), zero) for i in range(self.frame.box.dim)]
        if Slot(field, 0) in jets and (metric := self._metric()) is not None:
            slopes = [dot(slopes, column) for column in metric.T]
        return jets.get(Slot(field), zero), slopes

    def law(self, jets: Jets) -> Real | None:
        """The value of the term's law; `None` if it has none."""
        law = self.term.coefficient
        if not isinstance(law, TracedLaw):
            return None
        pairs = zip(law.data, law.shapes, strict=True)
        arguments = [jnp.reshape(jnp.array(x), shape) for x, shape in pairs]
        for field in range(law.fields):
            y, gradient = self._state(jets, field)
            arguments += [y, jnp.stack(gradient)]
        return law.function(*arguments, self.position())

    def _with_law(self, value: Real | None) -> Term:
        """The term, with this value of its law as the coefficient."""
        if value is None:
            return self.term
        parts: list[Any] = list(value.ravel()) if value.ndim else [value]
        if entry := self.term.coefficient.entry:
            dim = self.frame.box.dim
            index = functools.reduce(lambda row, column: row * dim + column, entry)
            parts = [parts[0] if k == index else 0.0 for k in range(dim ** len(entry))]
        coefficient = parts[0] if len(parts) == 1 else tuple(parts)
        return dataclasses.replace(self.term, coefficient=coefficient)

    def _applied(self, jets: Jets, value: Real | None) -> Jets:
        term = self._with_law(value)
        s = State(*self._state(jets, term.field), None, None)
        found = {}
        if has_written(term, "rate"):
            found[Slot(term.field, term.tested_by)] = term.rate(s)
        if has_written(term, "flux"):
            flux = list(term.flux(s))
            if (metric := self._metric()) is not None:
                flux = [dot(flux, row) for row in metric]
            found |= {Slot(term.field, i): part for i, part in enumerate(flux)}
        return found

    def results(self, jets: Jets) -> Jets:
        """What multiplies each slot of the test function."""
        return self._applied(jets, self.law(jets))

    def slopes(self, jets: Jets) -> Weights:
        """The derivatives of `results`.

        Where a law has none, as a norm at zero, its value counts as constant.
        """
        value = self.law(jets)
        found = {}
        for trial, x in jets.items():
            change = jax.tree.map(_finite, _along(self.law, jets, trial))
            near = lambda x, value, at=trial: self._applied(jets | {at: x}, value)
            _, changes = eqx.filter_jvp(near, (x, value), (jnp.ones_like(x), change))
            found |= {(k, trial): w for k, w in changes.items() if w is not None}
        return found

    def curvature(self, jets: Jets, tests: Jets) -> Weights:
        """The Hessian of the results, each times its slot of a test function."""
        found = {}
        for second in jets:
            for (test, first), bend in _along(self.slopes, jets, second).items():
                if bend is not None:
                    # y^1.5 has no second derivative at 0, where a cold start puts it.
                    part = tests[test] * _finite(bend)
                    found[first, second] = plus(found.get((first, second)), part)
        return found

    def strength(self, jets: Jets) -> Float[Real, ""]:
        """What has to stay positive: α's least eigenvalue, or a storage's slope."""
        field = self.term.field
        if self.term.tested_by == STORED:
            pair = Slot(field, STORED), Slot(field)
            return self.slopes(jets).get(pair, jnp.zeros(()))
        alpha = jnp.asarray(self.law(jets))
        if alpha.ndim < 2:
            return alpha.reshape(())
        return jnp.linalg.eigvalsh((alpha + alpha.T) / 2)[0]

    def pole(self, jets: Jets, change: Jets) -> Float[Real, ""]:
        """The share of a change that takes the law to a pole; infinite if none does."""
        moved = lambda share: {k: x + share * change[k] for k, x in jets.items()}
        return first_pole(lambda share: jnp.asarray(self.law(moved(share))).sum())

    def rounding(self, jets: Jets) -> Jets:
        """About the error of `results`, which see the whole state, not its change."""
        sizes = jax.tree.map(abs, self.results(jets))
        for (test, trial), slope in self.slopes(jets).items():
            sizes[test] += abs(slope * jets[trial])
        return {slot: 2 * epsilon() * size for slot, size in sizes.items()}


class Density(Record):
    """A term whose data have been sampled on the nodes of its place.

    Attributes:
        grid: A `Grid`, or `Points`.
        surface: The face or the wall on which it lies, if any.
        instant: The one time at which it counts, if any.
        is_whole: Whether it covers all of the volume.
        is_bulk: Whether its grid is the one that the operator's coefficients share.
    """

    term: Term
    grid: Any
    surface: Surface | None = eqx.field(static=True, default=None)
    instant: str | None = eqx.field(static=True, default=None)
    is_whole: bool = eqx.field(static=True, default=False)
    is_bulk: bool = eqx.field(static=True, default=False)

    def inputs(self, dim: int) -> tuple[Slot, ...]:
        """What it reads of the fields."""
        term = self.term
        slots = [Slot(term.field)] * term.reads_value
        slots += [Slot(term.field, i) for i in range(dim)] * term.reads_gradient
        slots += getattr(term.coefficient, "inputs", ())
        return tuple(dict.fromkeys(slots))

    def outputs(self, dim: int) -> tuple[Slot, ...]:
        """What it multiplies of the test function."""
        term = self.term
        slots = [Slot(term.field, term.tested_by)] * has_written(term, "rate")
        slots += [Slot(term.field, i) for i in range(dim)] * has_written(term, "flux")
        return tuple(slots)

    @property
    def has_strength(self) -> bool:
        """Whether it has a law that must stay positive: a diffusivity, or a storage."""
        term = self.term
        if term.is_linear:
            return False
        is_diagonal = len(set(term.coefficient.entry)) < 2
        return term.tested_by == STORED or (isinstance(term, Diffusion) and is_diagonal)

    def samples(self) -> list[Samples]:
        return list(filter(_is_samples, jax.tree.leaves(self.term, _is_samples)))

    def with_arrays(self, change: Callable[[Real], Real]) -> "Density":
        """A copy with a change to each component of its data."""

        def changed(node: Any) -> Any:
            if not _is_samples(node):
                return node
            components = tuple(map(change, node.components))
            return dataclasses.replace(node, components=components)

        term = jax.tree.map(changed, self.term, is_leaf=_is_samples)
        return dataclasses.replace(self, term=term)

    def measure(self, when: Instants) -> Real | None:
        """The weight of each node beside its rule's; `None` if it is always one."""
        grid = self.grid
        support = self.term.support
        if grid.is_uniform and grid.share is None and support is None:
            return None
        measure = when.expand(grid.per_volume(grid.measure()))
        return measure if support is None else times(measure, support.values)

    def map(self, frame: Frame, operation: Callable[..., T], *trees: PyTree) -> T:
        """`operation(point, *values of the trees)` at every node and instant."""
        data = [samples.components for samples in self.samples()]
        counts = None
        if not (
            self.term.is_linear or (self.grid.is_uniform and not self.term.support)
        ):
            counts = self.measure(frame.when) != 0
        at_instant = functools.partial(self._at_instant, frame, operation)
        return frame.when.each(at_instant, counts, data, *trees)

    def _at_instant(
        self,
        frame: Frame,
        operation: Callable[..., T],
        counts: Real | None,
        *trees: Any,
    ) -> T:
        points = None
        slots = self.inputs(1) + self.outputs(1)
        is_turned = frame.chart is not None and frame.chart.moves_points
        if not self.term.is_linear or (is_turned and any(s.order >= 0 for s in slots)):
            points = list(jnp.moveaxis(self.grid.map(lambda x: x, frame.box), -1, 0))
        leaves, structure = jax.tree.flatten((points, *trees))
        shape = jnp.broadcast_shapes(*(x.shape for x in leaves))
        arrays = [jnp.broadcast_to(x, shape) for x in leaves if x.ndim]
        if counts is not None:
            # A node without weight repeats one that has some, so that a law is called
            # only where it holds.
            arrays = [filled(x, jnp.broadcast_to(counts, shape)) for x in arrays]

        def at_node(values: list[Real]) -> T:
            given = iter(values)
            own = [next(given) if x.ndim else jnp.asarray(x) for x in leaves]
            point, data, *others = structure.unflatten(own)
            entries = (x[0] if len(x) == 1 else x for x in data)
            put = lambda node: next(entries) if _is_samples(node) else node
            term = jax.tree.map(put, self.term, is_leaf=_is_samples)
            return operation(Point(term, frame, point and jnp.stack(point)), *others)

        results, flags = vmap_varying(at_node, [x.ravel() for x in arrays])
        restored = lambda x, varies: x.reshape(shape + x.shape[1:]) if varies else x
        return jax.tree.map(restored, results, flags)

    @functools.partial(jax.jit, static_argnums=2, inline=True)
    def weighted(self, frame: Frame, operation: Callable[..., T], *trees: PyTree) -> T:
        """`map`, times the measure of each node."""
        found = self.map(frame, operation, *trees)
        if (measure := self.measure(frame.when)) is None:
            return found
        if self.term.is_linear:
            return jax.tree.map(functools.partial(times, measure), found)
        # A law may be infinite at the one node that those without weight repeat.
        is_void = lambda x: aligned(measure, x.ndim) == 0
        return jax.tree.map(
            lambda x: jnp.where(is_void(x), 0, times(measure, x)), found
        )
