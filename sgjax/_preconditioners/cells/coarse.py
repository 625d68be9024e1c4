"""The exact Galerkin solve on the coarse space."""

import equinox as eqx
import jax.numpy as jnp

from ..._basis.contraction import Volume
from ..._basis.matrix import Matrix, as_dtype
from ..._grids.grid import lobatto_grid
from ..._operators.forms import Form, Operator, at_points
from ..._operators.quadrature import GridQuadrature
from ..._operators.systems import AbstractSystem
from ..._runtime.types import Real
from ..assembly import cell_matrices, interleaved
from ..dissection.exact import Factorised, checked_plan
from ..dissection.factors import factorise
from .coarse_space import CoarseSpace


class CoarseSolve(eqx.Module):
    """The system on the coarse space, by its own quadratures, factorised."""

    prolongations: list[Matrix]
    inverse: Factorised

    def __init__(self, system: AbstractSystem, coarse: CoarseSpace):
        operator = system.operator
        space = operator.space
        cells = " × ".join(str(line.cells) for line in coarse.lines)
        plan = checked_plan(
            coarse.lines,
            system.fields,
            f"The preconditioner's coarse solve on {cells} cells",
            "lower `count` or `coarse_degree`, or use fewer boxes or pixels",
        )
        lobatto = GridQuadrature(space, lobatto_grid(space.axes, space.layout))

        def matrices(matrix: Operator) -> Real:
            constant = matrix.constant_of()
            identity = [] if constant is None else [Form(lobatto, constant)]
            forms = at_points(matrix.forms()) + identity
            forms = forms or [Form(lobatto, jnp.zeros((), space.dtype))]
            return cell_matrices(coarse.axes, forms).astype(space.dtype)

        b = matrices(operator)
        masses = list(map(matrices, system.masses))
        blocks = interleaved(system.blocks(b, b.swapaxes(1, 2), masses))
        is_symmetric = system.is_symmetric or operator.is_self_adjoint
        factors = factorise(blocks, plan, system.fields, is_symmetric)
        self.inverse = Factorised(factors, space.layout)
        prolongations = [axis.prolongation() for axis in coarse.axes]
        self.prolongations = as_dtype(prolongations, space.dtype)

    def __call__(self, fields: list[Volume]) -> list[Volume]:
        contract = self.inverse.layout.contract
        restrictions = [matrix.T for matrix in self.prolongations]
        solved = self.inverse([contract(restrictions, x) for x in fields])
        return [contract(self.prolongations, x) for x in solved]
