"""The paper's preconditioner, for coefficients that all follow a profile along axis 0.

In a cylinder they carry the radius, which no constant is close to.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp

from .._basis.contraction import matmul
from .._basis.matrix import dense
from .._operators.cdr_operator import CDROperator
from .._runtime.types import Real
from .base import AbstractPreconditioner
from .pencil import eigenvectors, own_entries


def _gram(values: Real, weights: Real) -> Real:
    return matmul(values.T, weights[:, None] * values)


def _eigenpairs(operator: CDROperator) -> tuple[Real, Real]:
    """The eigenpairs of axis 0, with α's profile in the stiffness and the mass."""
    quadrature = operator.quadrature
    layout = operator.space.layout
    first, *others = (rule.weights for rule in quadrature.rules)

    def along_axis(weight: Real, rows: Real, others: list[Real]) -> Real:
        sums = layout.contract([jnp.diag(rows), *(w[None] for w in others)], weight)
        return sums[: len(rows)].ravel()

    profile = along_axis(operator.diffusion_forms()[0].weight, first, others)
    mass = _gram(dense(quadrature.modes[0]), profile / profile.sum())
    stiffness = _gram(dense(quadrature.slopes(0, False)), profile)
    for face, weight, *_ in operator.robin_forms():
        if face.grid.face[0] == 0:
            trace = dense(operator.space.at(0, face.rules[0]))
            stiffness += jnp.maximum(face.integrate(weight), 0) * matmul(trace.T, trace)
    shift = jnp.sqrt(
        profile.sum() / operator.space.lengths[0] ** 2 * jnp.diag(stiffness).max()
    )
    vectors = eigenvectors(stiffness + shift * mass, mass)
    energies = own_entries(vectors, stiffness)
    masses = own_entries(vectors, mass)
    masses = jnp.maximum(masses, jnp.finfo(mass.dtype).eps * masses.max())
    return jnp.maximum(energies, 0) / masses, vectors / jnp.sqrt(masses)[None]


class ProfilePreconditioner(AbstractPreconditioner):
    """The exact inverse if all coefficients are one profile times a constant."""

    is_to_scale: ClassVar[bool] = True

    def prepare(self, system):
        operator = system.operator
        space = operator.space
        layout = operator.space.layout
        values, vectors = _eigenpairs(operator)
        scales = operator.midrange_alpha * (2 / space.lengths) ** 2
        others = [scales[i] * x for i, x in enumerate(space.eigenvalues()) if i]
        diagonal = layout.outer_sum([values, *others]) + operator.midrange_gamma
        inverse = system.modal_inverse(diagonal)
        identities = (jnp.eye(basis.size, dtype=space.dtype) for basis in space.bases)
        matrices = [
            vectors,
            *(space.of_eigenfunctions(i, x) for i, x in enumerate(identities) if i),
        ]

        def through(matrices: list[Real], x):
            return jax.tree.map(lambda part: layout.contract(matrices, part), x)

        return lambda r: through(matrices, inverse(through([m.T for m in matrices], r)))
