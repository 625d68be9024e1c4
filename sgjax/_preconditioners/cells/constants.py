"""A system's coefficients, averaged over each cell."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._basis.axis import ElementAxis
from ..._basis.contraction import Volume
from ..._basis.matrix import Matrix, as_dtype, scale_columns, selection, take
from ..._basis.rules import ElementRule
from ..._basis.space import AbstractSpace, NodalSpace
from ..._operators.cdr_operator import CDROperator
from ..._operators.couplings import Modes
from ..._operators.forms import Form, diagonal_size, of_values
from ..._operators.mass import Mass
from ..._operators.quadrature import AbstractQuadrature
from ..._operators.systems import AbstractSystem
from ..._runtime.types import Number, Real
from .joined import cell_count


class Constants(NamedTuple):
    """Arrays with one entry for each cell, or scalars. None is negative.

    Attributes:
        alpha: The diagonal of α.
        robin: For each Robin face, its coefficient over the cell's thickness.
        masses: The weights of observation and control, or nothing.
    """

    alpha: tuple[Volume, ...]
    reaction: Volume
    robin: dict[tuple[int, int], Volume]
    masses: tuple[Volume, ...]


def _members(quadrature: AbstractQuadrature) -> list[Matrix]:
    """For each axis, which cell each node lies in."""
    matrices = []
    for rule, axis in zip(quadrature.rules, quadrature.space.axes, strict=True):
        assert isinstance(rule, ElementRule) and isinstance(axis, ElementAxis)
        cell = take(axis.tables.cell, rule.elements(axis))
        matrices.append(selection(cell, cell_count(axis)))
    return as_dtype(matrices, quadrature.space.dtype)


def _cell_fractions(space: AbstractSpace) -> list[Real]:
    assert isinstance(space, NodalSpace)
    return [axis.cell_fractions() for axis in space.axes]


def _means(forms: Iterable[Form]) -> Volume:
    total = 0.0
    for quadrature, weight, *_ in forms:
        if isinstance(quadrature, Modes):
            total += weight
            continue
        shares = (1 / x for x in _cell_fractions(quadrature.space))
        functions = list(map(scale_columns, _members(quadrature), shares))
        total += quadrature.against(functions, weight)
    return jnp.maximum(total, 0)


def cell_means(mass: Mass) -> Volume:
    return _means(of_values(mass.forms()))


def _diagonal_forms(operator: CDROperator) -> list[Form]:
    diagonal = operator.diffusion_forms()
    return diagonal[:1] if operator.own.is_isotropic else diagonal


def _positive(values: Number) -> Volume:
    """The values, with one for the zeros that pad a split array."""
    return jnp.where(values > 0, values, 1)


def cell_constants(system: AbstractSystem) -> Constants:
    """Averages the coefficients of a system over each of its cells."""
    operator = system.operator
    forms = _diagonal_forms(operator)
    alpha = tuple(_positive(_means([f])) if f.weight.ndim else f.weight for f in forms)
    alpha *= operator.space.dim // len(alpha)
    reaction = _means(operator.reaction_forms())
    # Convection b is similar to the reaction |b|²/4α, by the substitution exp(b·x/2α).
    for _, b, *slopes in operator.flow_forms():
        square = _means([Form(operator.quadrature, b**2)]) if b.ndim else b**2
        reaction += square / (4 * alpha[max(i or 0 for i in slopes)])
    faces: dict[tuple[int, int], list[Form]] = {}
    for form in operator.robin_forms():
        faces.setdefault(form.quadrature.grid.face, []).append(form)
    return Constants(
        alpha=alpha,
        reaction=reaction,
        robin={face: _means(forms) for face, forms in faces.items()},
        masses=tuple(map(cell_means, system.masses)),
    )


def unevenness(system: AbstractSystem, constants: Constants) -> Volume | None:
    """At each unknown, the system's size over what its cell's constants make of it.

    It is taken for waves as long as the cell, since the coarse solve has the longer.
    An unknown feels α wherever its function has a slope, and not at its own node alone,
    where α may vanish, as it does on the axis of a cylinder.
    """
    quadrature = system.operator.quadrature
    forms = _diagonal_forms(system.operator)
    space = quadrature.space
    if forms[0].weight.ndim == 0:
        return None
    others = constants.reaction + system.reaction_of(constants.masses)
    pairs = enumerate(_cell_fractions(space))
    wave = space.layout.outer_sum(
        [(2 * np.pi / (x * space.lengths[i])) ** 2 for i, x in pairs]
    )
    others, mean = (
        space.layout.to_nodes(_members(quadrature), x)
        for x in (
            others / wave,
            sum(constants.alpha[1:], constants.alpha[0]) / space.dim,
        )
    )
    alpha = sum(form.weight for form in forms) / len(forms)
    actual, assumed = (
        diagonal_size(Form(quadrature, weight, i, i) for i in range(space.dim))
        for weight in ((others + alpha) / (others + mean), jnp.ones(()))
    )
    return _positive(actual / _positive(assumed))
