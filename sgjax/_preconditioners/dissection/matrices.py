"""The operators of a whole space, as one dense matrix for each cell."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.contraction import Volume
from ..._basis.space import AbstractSpace, NodalSpace
from ..._operators.cdr_operator import CDROperator
from ..._operators.forms import (
    Form,
    diagonal_size,
    diffusion_forms,
    jet_forms,
    mass_forms,
    operator_forms,
)
from ..._operators.mass import Mass
from ..._operators.quadrature import GridQuadrature
from ..._operators.weight import least_diffusion
from ..._runtime.types import Number, Real
from ..assembly import CellAxis, FirstModes, Packed, cell_matrices
from .factors import pick
from .fronts import cell_unknowns
from .plan import Line

Matrices: TypeAlias = Float[Real, "cells n n"]


def _is_pointwise(form: Form) -> bool:
    """Whether it is a mass whose nodes are those of the elements' unknowns."""
    quadrature = form.quadrature
    if form.test_slope is not None or form.trial_slope is not None:
        return False
    if not isinstance(quadrature, GridQuadrature):
        return False
    normal = quadrature.grid.face and quadrature.grid.face[0]
    return all(r.holds_lobatto or i == normal for i, r in enumerate(quadrature.rules))


def _diagonal(entries: Float[Real, "cells n"]) -> Matrices:
    return jnp.where(
        jnp.eye(entries.shape[1], dtype=bool)[None], entries[:, :, None], 0
    )


def _pin(operator: CDROperator) -> Volume | float:
    """A spring on one unknown, if nothing else that is local fixes the constant.

    That differs from the true operator by a rank of at most two, which costs GMRES as
    many iterations.
    """
    if not operator.floats:
        return 0.0
    space = operator.space
    one = space.from_legendre(space.one())
    is_chosen = jnp.arange(one.size).reshape(one.shape) == abs(one).argmax()
    is_needed = operator.anchor is not None or operator.midrange_gamma == 0
    return is_chosen * (is_needed * least_diffusion(operator) / (one**2).max())


class Assembler(NamedTuple):
    """Assembles on all the unknowns of a space. One polynomial is one element."""

    space: AbstractSpace

    @property
    def axes(self) -> list[CellAxis]:
        if isinstance(self.space, NodalSpace):
            return [Packed(basis) for basis in self.space.bases]
        return [FirstModes(basis.size) for basis in self.space.bases]

    @property
    def lines(self) -> tuple[Line, ...]:
        return tuple(axis.line for axis in self.axes)

    def operator(self, operator: CDROperator, is_alone: bool) -> Matrices:
        """The matrices of B.

        Args:
            is_alone: Whether B is the whole system, and so has to be regular.
        """
        if operator.held is not None and operator.held.is_transposed:
            return self.operator(operator.transpose(), is_alone).swapaxes(1, 2)
        diagonal = _pin(operator) if is_alone else 0.0
        if operator.constant_alpha is not None:
            diagonal += self.space.stiffness(operator.constant_alpha)
        if operator.constant_gamma is not None and operator.anchor is None:
            diagonal += operator.constant_gamma
        rest, traces = operator.split_held()
        matrices = self._steadied(rest, self._sum(operator_forms(rest), diagonal))
        if traces:
            # The rows of held faces are their traces' equations, and not the PDE's.
            matrices = self.interior(operator, matrices)
            matrices += self._sum(mass_forms(traces), 0.0)
        return self._masked(matrices, operator.masked_rate)

    def mass(self, mass: Mass) -> Matrices:
        """The matrices of a mass."""
        constant = 0.0 if mass.constant is None else mass.constant
        forms = mass_forms(mass.terms) + jet_forms(mass.sloped)
        return self._masked(self._sum(forms, constant), constant)

    def interior(self, operator: CDROperator, matrices: Matrices) -> Matrices:
        """The matrices, tested only with functions that vanish on held faces."""
        if operator.held is None:
            return matrices
        if isinstance(self.space, NodalSpace):
            kept = operator.interior(jnp.ones(self.space.shape, matrices.dtype)) > 0.5
            return self._in_cells(kept)[:, :, None] * matrices
        shape = [line.size for line in self.lines]
        columns = matrices[0].T.reshape(-1, *shape)
        interior = lambda x: operator.interior(self.space.layout.pad(x))[: shape[0]]
        return jax.vmap(interior)(columns).reshape(matrices.shape).swapaxes(1, 2)

    def _masked(self, matrices: Matrices, diagonal: Number) -> Matrices:
        """The matrices, with only this diagonal for unknowns that are not free."""
        if not isinstance(self.space, NodalSpace) or self.space.free is None:
            return matrices
        free = jnp.broadcast_to(self.space.free, self.space.shape)
        in_cells = self._in_cells(free)
        kept = in_cells[:, :, None] * in_cells[:, None]
        return kept * matrices + self._sum([], diagonal * (1 - free))

    def _steadied(self, operator: CDROperator, matrices: Matrices) -> Matrices:
        """Raises the diagonal where a flow outweighs diffusion by many digits.

        With no exchange of rows, the rounding errors grow as the square of that ratio.
        A cap of ε^(−1/3) makes them as small as the error that the cap brings in.
        """
        if not operator.has_flow:
            return matrices
        diffusion = diagonal_size(diffusion_forms(operator))
        if operator.constant_alpha is not None:
            diffusion += self.space.stiffness(operator.constant_alpha)
        flow = abs(matrices - matrices.swapaxes(1, 2)).max(axis=2)
        least = float(jnp.finfo(matrices.dtype).eps) ** (1 / 3) * flow
        return matrices + _diagonal(
            jnp.maximum(least - self._in_cells(jnp.asarray(diffusion)), 0)
        )

    def _in_cells(self, values: Volume, once: bool = False) -> Float[Real, "cells n"]:
        """Each unknown's value in every cell that has it, or in only one of them."""
        table = cell_unknowns(self.lines, 1)
        index = table.owned if once else table.shared
        return pick(values[: self.lines[0].size], index).astype(self.space.dtype)

    def _sum(self, forms: Sequence[Form], diagonal: Number) -> Matrices:
        others = []
        for form in forms:
            if isinstance(self.space, NodalSpace) and _is_pointwise(form):
                assert isinstance(form.quadrature, GridQuadrature)
                diagonal += form.quadrature.diagonal(form.weight)
            else:
                others.append(form)
        own = self._in_cells(jnp.broadcast_to(diagonal, self.space.shape), once=True)
        matrices = _diagonal(own)
        if others:
            matrices += cell_matrices(self.axes, others).astype(matrices.dtype)
        return matrices
