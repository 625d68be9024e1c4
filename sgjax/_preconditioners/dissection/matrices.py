"""The operators of a whole space, as one dense matrix for each cell."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.contraction import Volume
from ..._basis.space import AbstractSpace, NodalSpace
from ..._operators.cdr_operator import CDROperator
from ..._operators.couplings import Modes
from ..._operators.forms import Form, diagonal_size, of_values
from ..._operators.mass import Mass
from ..._operators.streamlined import is_at_the_unknowns
from ..._operators.unknowns import FieldSpace
from ..._operators.weight import least_diffusion
from ..._problem.term import TRACE
from ..._runtime.types import Number, Real
from ..assembly import CellAxis, FirstModes, Packed, cell_matrices
from .factors import pick
from .fronts import cell_unknowns
from .plan import Line

Matrices: TypeAlias = Float[Real, "cells n n"]


def _diagonal(entries: Float[Real, "cells n"]) -> Matrices:
    return jnp.where(
        jnp.eye(entries.shape[1], dtype=bool)[None], entries[:, :, None], 0
    )


def _pin(operator: CDROperator) -> Volume | float:
    """A spring on one unknown, if nothing else that is local fixes the constant.

    That differs from the true operator by a rank of at most two, which costs GMRES as
    many iterations.
    """
    if not operator.floats():
        return 0.0
    space = operator.space
    one = space.from_legendre(space.one())
    is_chosen = jnp.arange(one.size).reshape(one.shape) == abs(one).argmax()
    is_needed = operator.anchor is not None or operator.midrange_gamma == 0
    return is_chosen * (is_needed * least_diffusion(operator) / (one**2).max())


class Assembler(NamedTuple):
    """Assembles on all the unknowns of a space. One polynomial is one element."""

    unknowns: FieldSpace

    @property
    def space(self) -> AbstractSpace:
        return self.unknowns.space

    @property
    def axes(self) -> list[CellAxis]:
        if isinstance(self.space, NodalSpace):
            return [Packed(basis) for basis in self.space.bases]
        return [FirstModes(basis.size) for basis in self.space.bases]

    @property
    def lines(self) -> tuple[Line, ...]:
        return tuple(axis.line for axis in self.axes)

    def operator(
        self, operator: CDROperator, is_alone: bool, test: int = 0, trial: int = 0
    ) -> Matrices:
        """The matrices of the block of B that takes one field to another.

        Args:
            is_alone: Whether B is the whole system, and so has to be regular.
        """
        if operator.is_transposed:
            return self.operator(operator.transpose(), is_alone, trial, test).swapaxes(
                1, 2
            )

        def rows(are_traces: bool) -> list[Form]:
            is_kept = lambda pair: (pair[0].order == TRACE) == are_traces
            own = lambda part: {k: x for k, x in part.weights.items() if is_kept(k)}
            return operator.with_weights(own).forms(test, trial)

        own = operator.of_field(test)
        is_own = test == trial
        matrices = self._sum(rows(False), _pin(own) if is_alone and is_own else 0.0)
        matrices = self.interior(
            own, self._steadied(own, matrices) if is_own else matrices
        )
        if traces := rows(True):
            matrices += self._sum(traces, 0.0)
        return self._masked(matrices, test, trial, is_own * own.masked_rate(0))

    def mass(self, mass: Mass, test: int = 0, trial: int = 0) -> Matrices:
        """The matrices of a block of a mass."""
        return self._masked(self._sum(mass.forms(test, trial), 0.0), test, trial, 0.0)

    def interior(self, operator: CDROperator, matrices: Matrices) -> Matrices:
        """The matrices, tested only with functions that vanish on controlled faces."""
        if operator.own.controlled is None:
            return matrices
        if isinstance(self.space, NodalSpace):
            kept = operator.interior(jnp.ones(self.space.shape, matrices.dtype)) > 0.5
            return self._in_cells(kept)[:, :, None] * matrices
        shape = [line.size for line in self.lines]
        columns = matrices[0].T.reshape(-1, *shape)
        interior = lambda x: operator.interior(self.space.layout.pad(x))[: shape[0]]
        return jax.vmap(interior)(columns).reshape(matrices.shape).swapaxes(1, 2)

    def _masked(
        self, matrices: Matrices, test: int, trial: int, diagonal: Number
    ) -> Matrices:
        """The matrices, with only this diagonal for unknowns that are not free."""
        rows, columns = self.unknowns.free[test], self.unknowns.free[trial]
        if columns is not None:
            matrices *= self._in_cells(columns)[:, None]
        if rows is None:
            return matrices
        kept = self._in_cells(rows)[:, :, None] * matrices
        return kept + self._sum([], diagonal * (1 - rows))

    def _steadied(self, operator: CDROperator, matrices: Matrices) -> Matrices:
        """Raises the diagonal where a flow outweighs diffusion by many digits.

        With no exchange of rows, the rounding errors grow as the square of that ratio.
        A cap of ε^(−1/3) makes them as small as the error that the cap brings in.
        """
        if not operator.flow_forms():
            return matrices
        diffusion = diagonal_size(
            x for x in operator.forms() if x.test_slope is not None
        )
        diffusion = jnp.broadcast_to(diffusion, self.space.shape)
        flow = abs(matrices - matrices.swapaxes(1, 2)).max(axis=2)
        least = float(jnp.finfo(matrices.dtype).eps) ** (1 / 3) * flow
        return matrices + _diagonal(jnp.maximum(least - self._in_cells(diffusion), 0))

    def _in_cells(self, values: Volume, once: bool = False) -> Float[Real, "cells n"]:
        """Each unknown's value in every cell that has it, or in only one of them."""
        table = cell_unknowns(self.lines, 1)
        index = table.owned if once else table.shared
        return pick(values[: self.lines[0].size], index).astype(self.space.dtype)

    def _sum(self, forms: Sequence[Form], diagonal: Number) -> Matrices:
        others = []
        for form in forms:
            quadrature = form.quadrature
            is_lumped = of_values([form]) and is_at_the_unknowns(quadrature)
            if is_lumped or isinstance(quadrature, Modes):
                diagonal += quadrature.diagonal(form.weight, form.test_slope)
            else:
                others.append(form)
        own = self._in_cells(jnp.broadcast_to(diagonal, self.space.shape), once=True)
        matrices = _diagonal(own)
        if others:
            matrices += cell_matrices(self.axes, others).astype(matrices.dtype)
        return matrices
