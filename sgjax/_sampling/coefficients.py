"""The size of each coefficient of one field's operator, and the checks on them.

No equation is assembled from these. They set the norm of the residual and the constants
of the paper's preconditioner, and they decide which preconditioner is the default.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.instants import Instants, plus, times
from .._grids.samples import Samples
from .._problem.evolution import NOT_POSITIVE_CAPACITY
from .._problem.library import Advection, Diffusion, Drift, Reaction
from .._problem.term import STORED, Term
from .._runtime.checks import Faults, epsilon, is_zero
from .._runtime.programs import small_program
from .._runtime.types import Face, Real, Record
from .density import Density, Frame, Point
from .laws import OFF, probed_states
from .terms import with_ranges


class Coefficients(Record):
    """One field's coefficients for the PDE on the box, with their ranges over time.

    Where a diffusivity or a capacity depends on the state, a typical one stands for it.

    Attributes:
        alpha: It has one component, one for each axis, or all d².
        robin: The midrange of the Robin coefficient, on each face that has one.
    """

    alpha: Samples
    gamma: Samples
    beta: Samples | None
    velocity: Samples | None
    capacity: Samples | None
    robin: dict[Face, Real]

    @property
    def flows(self) -> list[Samples]:
        return [flow for flow in (self.beta, self.velocity) if flow is not None]


def along_axes(by_component: Real, dim: int) -> Float[Real, " d"]:
    """Picks, from one number for each component of α, one for each axis."""
    stride = {1: 0, dim: 1}.get(len(by_component), dim + 1)
    return by_component[np.arange(dim) * stride]


@small_program
def _typical_strength(density: Density, frame: Frame, typical: Real) -> Float[Real, ""]:
    """The geometric mean of a law's strength, at the first state where it has one."""
    density, frame, typical = jax.lax.stop_gradient((density, frame, typical))
    lengths = frame.box.lengths

    def at_state(state: Real) -> tuple[Real, Real]:
        jets = {
            slot: state[slot.field] if slot.order < 0 else OFF / lengths[slot.order]
            for slot in density.inputs(frame.box.dim)
        }
        found = density.map(frame, Point.strength, jets)
        counts = jnp.isfinite(found) & (found > 0)
        total = jnp.log(jnp.where(counts, found, 1)).sum()
        return jnp.exp(total / jnp.maximum(counts.sum(), 1)), counts.any()

    means, are_positive = jax.vmap(at_state)(probed_states(typical))
    return means[jnp.argmax(are_positive)]


def stand_in(density: Density, frame: Frame, typical: Real) -> Density:
    """The linear term that has the typical strength of one with a law."""
    term = density.term
    dim = frame.box.dim
    strength = _typical_strength(density, frame, typical)
    components = [strength if term.support is None else strength * term.support.values]
    if entry := term.coefficient.entry:
        zero = jnp.zeros_like(components[0])
        components = [components[0] if i == entry[0] else zero for i in range(dim)]
    samples = with_ranges(components, density.grid.measure(), frame.when)
    form = Reaction if term.tested_by == STORED else Diffusion
    linear = form(samples, field=term.field, tested_by=term.tested_by)
    return dataclasses.replace(density, term=linear)


def _total(densities: Sequence[Density], frame: Frame) -> Density | None:
    """The sum of terms of one class on one grid, as one."""
    if len(densities) < 2:
        return next(iter(densities), None)
    dim = frame.box.dim
    parts = [density.term.coefficient.components for density in densities]
    count = max(map(len, parts))

    def entry(part: tuple[Real, ...], k: int) -> Real:
        """Of α, as a diagonal or a whole matrix."""
        row, column = divmod(k, dim) if count > dim else (k, k)
        if len(part) > dim:
            return part[k]
        return part[row % len(part)] * (row == column)

    sums = [functools.reduce(plus, [entry(x, k) for x in parts]) for k in range(count)]
    first = densities[0]
    total = with_ranges(sums, first.grid.measure(), frame.when)
    term = dataclasses.replace(first.term, coefficient=total)
    return dataclasses.replace(first, term=term)


@small_program
def _matrix_faults(entries: tuple[Real, ...], dim: int):
    """Whether a matrix is anywhere unsymmetric, and whether anywhere not definite."""
    zero = functools.reduce(plus, map(jnp.zeros_like, entries))
    a = [[plus(zero, x) for x in entries[row * dim :][:dim]] for row in range(dim)]
    unsymmetric = indefinite = False
    for i, j in itertools.combinations(range(dim), 2):
        slack = epsilon() ** 0.75 * (abs(a[i][i]) + abs(a[j][j]))
        unsymmetric |= jnp.any(abs(a[i][j] - a[j][i]) > slack)
    for k in range(dim):  # The pivots of Gaussian elimination.
        indefinite |= jnp.any(a[k][k] <= 0)
        for i in range(k + 1, dim):
            a[i] = [a[i][j] - a[i][k] / a[k][k] * a[k][j] for j in range(dim)]
    return unsymmetric, indefinite


def _require_elliptic(alpha: Samples, dim: int, faults: Faults) -> None:
    if len(alpha.components) == 1:
        faults.add(
            (alpha.low <= 0).any(),
            "`alpha` is zero or negative somewhere in the box, so the equation is not "
            "elliptic; keep it positive, for instance as the `exp` of a parameter.",
        )
        return
    if len(alpha.components) == dim:
        unsymmetric, indefinite = np.False_, (alpha.low <= 0).any()
    else:
        unsymmetric, indefinite = _matrix_faults(alpha.components, dim)
    message = "`alpha` must be symmetric positive definite, but somewhere it is not"
    faults.add(unsymmetric, f"{message} symmetric; pass (A + A.T) / 2.")
    faults.add(indefinite, f"{message} positive definite; build it as L @ L.T.")


def without_zero_entries(term: Term, dim: int) -> Term:
    """The term, with only the diagonal of a constant α that has nothing beside it."""
    alpha = term.coefficient
    if not (isinstance(term, Diffusion) and term.is_linear and alpha.is_constant):
        return term
    beside = [x for k, x in enumerate(alpha.components) if k % (dim + 1)]
    if not (beside and all(map(is_zero, beside))):
        return term
    diagonal = slice(None, None, dim + 1)
    parts = alpha.components[diagonal], alpha.low[diagonal], alpha.high[diagonal]
    return dataclasses.replace(term, coefficient=Samples(None, *parts))


@small_program
def _slopes(density: Density, frame: Frame) -> list[Real]:
    zeros = dict.fromkeys(density.inputs(frame.box.dim), jnp.zeros(()))
    weights = density.weighted(frame, Point.slopes, zeros)
    return [weights[pair] for pair in sorted(weights)]


def weighted(density: Density, when: Instants) -> Samples:
    """A linear term's coefficient times the density of its grid."""
    samples = density.term.coefficient
    if density.grid.is_uniform:
        return samples
    measure = density.grid.measure()
    components = [times(when.expand(measure), x) for x in samples.components]
    return with_ranges(components, measure, when)


def _on_the_box(density: Density | None, frame: Frame) -> Samples | None:
    """The coefficient that a linear term has in the PDE on the box."""
    if density is None:
        return None
    if frame.chart is not None and frame.chart.moves_points:
        return with_ranges(_slopes(density, frame), density.grid.measure(), frame.when)
    samples = weighted(density, frame.when)
    if density.grid.holes:
        return samples
    # In a cylinder the ranges leave out the radius, and so tell how hard it is.
    physical = density.term.coefficient
    return dataclasses.replace(samples, low=physical.low, high=physical.high)


def _capacity(
    stored: Sequence[Density], has_laws: bool, frame: Frame, faults: Faults
) -> Samples | None:
    if (total := _total(stored, frame)) is None:
        return None
    message = (
        "`storage` does not depend on the state in a part of the domain; make every "
        "piece `OfState`, as in `OfState(lambda s: capacity * s.y)`."
    )
    is_empty = (total.term.coefficient.low <= 0).any()
    faults.add(is_empty, message if has_laws else NOT_POSITIVE_CAPACITY)
    return weighted(total, frame.when)


def coefficients_of(
    densities: Sequence[Density],
    stand_ins: Sequence[Density],
    frame: Frame,
    faults: Faults,
) -> Coefficients:
    """Checks and measures the terms of one field. It leaves `robin` empty."""
    linear = [x for x in (*densities, *stand_ins) if x.term.is_linear and not x.instant]

    def total(form: type[Term]) -> Density | None:
        found = [x for x in linear if x.is_bulk and isinstance(x.term, form)]
        return _total(found, frame)

    alpha = total(Diffusion)
    assert alpha is not None
    _require_elliptic(alpha.term.coefficient, frame.box.dim, faults)
    stored = [x for x in linear if x.term.tested_by == STORED]
    has_laws = any(x.term.tested_by == STORED for x in stand_ins)
    zero = Samples(None, (np.zeros(()),), np.zeros(1), np.zeros(1))
    return Coefficients(
        alpha=_on_the_box(alpha, frame) or zero,
        gamma=_on_the_box(total(Reaction), frame) or zero,
        beta=_on_the_box(total(Drift), frame),
        velocity=_on_the_box(total(Advection), frame),
        capacity=_capacity(stored, has_laws, frame, faults),
        robin={},
    )


def is_robin(density: Density) -> bool:
    """Whether it is the linear exchange through a surface, or a controlled face."""
    term = density.term
    return bool(density.surface) and isinstance(term, Reaction) and term.is_linear
