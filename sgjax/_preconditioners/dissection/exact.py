"""The exact inverse of a system, as a preconditioner."""

import dataclasses
import itertools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._basis.contraction import Layout
from ..._operators.systems import AbstractSystem
from ..._runtime.memory import require_memory
from ..._runtime.types import Vector
from ..assembly import interleaved
from ..base import AbstractPreconditioner, ExactInverse
from .factors import Factors, factorise
from .matrices import Assembler
from .plan import EliminationPlan, Line, make_plan


def checked_plan(
    lines: tuple[Line, ...], fields: int, what: str, remedy: str, copies: int = 1
) -> EliminationPlan:
    """The plan, once it is clear that its factors fit in memory."""
    plan = make_plan(lines, fields)
    require_memory(copies * plan.floats, what, remedy)
    return plan


class Factorised(ExactInverse):
    """Solves for vectors of one volume a field, or of those and then their adjoints."""

    factors: Factors
    layout: Layout = eqx.field(static=True)

    def __call__(self, residual: Vector) -> Vector:
        fields, structure = jax.tree.flatten(residual)
        shape = self.factors.plan.shape
        # In the factors each field stands beside its adjoint, with which it is a pivot.
        order = np.arange(len(fields)).reshape(self.factors.pivot, -1).T.ravel()
        load = jnp.stack([fields[k][: shape[0]] for k in order], axis=-1)
        x = self.factors(load.ravel()).reshape(load.shape)
        return structure.unflatten(
            self.layout.split(self.layout.pad(x[..., k])) for k in np.argsort(order)
        )

    def transpose(self) -> "Factorised":
        return dataclasses.replace(self, factors=self.factors.transpose())


class DissectionPreconditioner(AbstractPreconditioner):
    """The exact factorisation on `Elements`, by nested dissection.

    It takes no notice of contrast, flow, anisotropy, regions, active sets or ρ, and
    the solver only polishes its rounding errors. The factors of a linear problem
    also serve all its derivatives. For n unknowns the work grows as n in 1D, as
    n^1.5 in 2D and as n² in 3D; factors that cannot fit in memory are refused.
    One polynomial is one element, whose matrix is dense.
    """

    is_to_scale: ClassVar[bool] = True
    is_exact: ClassVar[bool] = True
    takes_fields: ClassVar[bool] = True

    def prepare(self, system: AbstractSystem) -> ExactInverse:
        assembler = Assembler(system.operator.unknowns)
        count = system.operator.unknowns.count
        fields = count * system.fields
        unknowns = fields * math.prod(line.size for line in assembler.lines)
        plan = checked_plan(
            assembler.lines,
            fields,
            f"`DissectionPreconditioner` on {unknowns:,} unknowns",
            "lower `degree` or `count`, or leave `preconditioner` as None",
        )
        pairs = list(itertools.product(range(count), repeat=2))
        b = {
            x: assembler.operator(system.operator, not system.masses, *x) for x in pairs
        }
        rows = [[] for _ in range(fields)]
        for i, j in pairs:
            masses = [assembler.mass(mass, i, j) for mass in system.masses]
            blocks = system.blocks(b[i, j], b[j, i].swapaxes(1, 2), masses)
            for k, row in enumerate(blocks):
                rows[i * system.fields + k] += row
        is_symmetric = system.is_symmetric or system.operator.is_self_adjoint
        factors = factorise(interleaved(rows), plan, system.fields, is_symmetric)
        return Factorised(factors, assembler.space.layout)
