"""A system's coefficients, averaged over each cell."""

from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp

from ..._basis.axis import ElementAxis
from ..._basis.contraction import Volume
from ..._basis.matrix import scale_columns, selection, take
from ..._basis.rules import ElementRule
from ..._operators.forms import Form, diffusion_forms, reaction_forms
from ..._operators.mass import MassTerm
from ..._operators.systems import AbstractSystem, SaddleSystem
from ..._types import Real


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


def _means(forms: Iterable[Form | MassTerm], constant: Real | None = None) -> Volume:
    total = 0.0 if constant is None else constant
    for quadrature, weight, *_ in forms:
        functions = []
        for rule, axis in zip(quadrature.rules, quadrature.space.axes, strict=True):
            assert isinstance(rule, ElementRule) and isinstance(axis, ElementAxis)
            members = selection(
                take(axis.tables.cell, rule.elements(axis)), axis.pattern.cells
            )
            functions.append(scale_columns(members, 1 / axis.cell_fractions()))
        total += quadrature.against(functions, weight)
    return jnp.maximum(total, 0)


def cell_constants(system: AbstractSystem) -> Constants:
    operator, masses = system.operator, ()
    if isinstance(system, SaddleSystem):
        masses = system.state_mass, system.control_mass
    diagonal = [f for f in diffusion_forms(operator) if f.test_slope == f.trial_slope]
    diagonal = diagonal[:1] if operator.is_isotropic else diagonal
    alpha = tuple(_means([f]) if f.weight.ndim else f.weight for f in diagonal)
    faces = zip(operator.robin_faces, operator.faces, strict=True)
    return Constants(
        alpha=alpha * (operator.space.dim // len(alpha)),
        reaction=_means(reaction_forms(operator), operator.constant_gamma),
        robin={face: _means([term]) for face, term in faces},
        masses=tuple(_means(mass.terms, mass.constant) for mass in masses),
    )
