"""The true modes of a small subspace, whatever the materials are."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.contraction import Volume, matmul
from ..._basis.space import NodalSpace
from ..._basis.time_axis import TimeAxis
from ..._grids.grid import lobatto_grid
from ..._operators.cdr_operator import CDROperator
from ..._operators.mass import Mass
from ..._operators.quadrature import GridQuadrature
from ..._operators.systems import ModeEntries
from ..._runtime.memory import require_memory
from ..._runtime.types import Number, Real
from ..pencil import eigenvectors, own_entries
from .matrices import Subspace


class MeanMatrices(NamedTuple):
    """The steady matrices of an evolution, averaged over time; `masses` are O and C."""

    operator: CDROperator  # Without its flow.
    capacity: Mass
    time: TimeAxis
    masses: tuple[Mass, ...] = ()
    root_rho: Number = 1.0
    flowing: CDROperator | None = None  # With its flow, if a march has one.


class Vectors(NamedTuple):
    """The columns that test a load, and the rows that make up the answer.

    So both multiply from the right, which for a few vectors is twice as quick.
    """

    test: Float[Real, "n n"]
    trial: Float[Real, "n n"]


def typical_step(time: TimeAxis) -> Real:
    return (time.widths**2).sum() / time.duration


def _constant(mass: Mass) -> Real:
    return jnp.zeros_like(mass.level) if mass.constant is None else mass.constant


def _matching(means: MeanMatrices) -> Callable[[Volume], Volume]:
    """The reaction √(O C / ρ), which the two masses amount to where both act."""
    space = means.operator.space
    masses = means.masses
    if not any(mass.varying for mass in masses):
        product = _constant(masses[0]) * _constant(masses[1])
        return lambda x: jnp.sqrt(product) / means.root_rho * x
    if isinstance(space, NodalSpace):
        roots = space.node_roots().astype(space.dtype)
        weights = [mass.mv(roots) / roots for mass in masses]
    else:
        weights = [mass.lumped() for mass in masses]
    o, c = (jnp.sqrt(jnp.maximum(weight, 0)) for weight in weights)
    rate = o * c / means.root_rho
    if isinstance(space, NodalSpace):
        return lambda x: rate * x
    lobatto = GridQuadrature(space, lobatto_grid(space.axes, space.layout))
    return lambda x: lobatto.test(rate * lobatto.evaluate(x))


def _least_reaction(operator: CDROperator) -> Number:
    return sum((form.weight.min() for form in operator.reaction_forms()), 0.0)


def dense_modes(means: MeanMatrices, subspace: Subspace) -> tuple[Vectors, ModeEntries]:
    """The modes of a subspace, and their entries."""
    operator = means.operator
    time = means.time
    size = subspace.size
    shape = subspace.shape
    dtype = operator.space.dtype
    require_memory(
        12 * size**2,
        f"The preconditioner's dense solve for {size:,} unknowns in space",
        "lower `count`, or use fewer boxes or pixels",
    )
    uneven = [mass for mass in means.masses if mass.varying]
    products = [operator.mv, means.capacity.mv, lambda x: x]
    products += [_matching(means)] if means.masses else []
    products += [mass.mv for mass in uneven]
    stiffness, capacity, identity, *others = subspace.matrices(*products)

    # Modes have to be told apart only at rates that the elements in time can follow.
    shift = (time.degree + 1) / jnp.sqrt(time.duration * time.widths.min())
    definite = stiffness + shift.astype(dtype) * capacity
    definite += sum(others[:1], jnp.maximum(-_least_reaction(operator), 0) * identity)
    vectors = eigenvectors(definite, capacity)

    own = lambda matrix: own_entries(vectors, matrix).reshape(shape)
    norm = own(identity)
    matrices = iter(others[1:])
    masses = tuple(
        _constant(mass) * norm
        if not mass.varying
        else jnp.maximum(own(next(matrices)), 0)
        for mass in means.masses
    )
    entries = ModeEntries(own(stiffness), jnp.maximum(own(capacity), 0), norm, masses)
    if means.flowing is None:
        return Vectors(vectors, vectors.T), entries

    # The modes leave out the flow. This mends that, exactly at the rate of a step.
    rate = ((time.degree + 1) / typical_step(time)).astype(dtype)
    (whole,) = subspace.matrices(means.flowing.mv)
    coupled = matmul(vectors.T, matmul(whole + rate * capacity, vectors))
    apart = entries.flat(entries.rate + rate * entries.capacity)
    trial = apart[:, None] * jnp.linalg.solve(coupled.T, vectors.T)
    return Vectors(vectors, trial), entries
