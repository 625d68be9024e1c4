"""The matrices of forms, cell by cell, by sum factorisation.

This is the one assembler. It serves the elements themselves, a low degree in each
cell, and the smoothest modes of one polynomial, which is a single cell.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import Layout
from .._basis.matrix import BlockMatrix, Matrix, dense, take
from .._basis.nodal import NodalBasis
from .._basis.rules import AbstractRule, ElementPatch, ElementRule
from .._operators.forms import Form
from .._operators.quadrature import GridQuadrature, PointQuadrature
from .._runtime.types import Real
from .dissection.plan import Line, packed


class CellAxis(Protocol):
    """Functions of one axis, a few in each cell."""

    @property
    def line(self) -> Line: ...

    def patches(self, rule: AbstractRule, matrix: Matrix) -> list[ElementPatch]:
        """Their values by cell, given those of the space's own functions."""
        ...


class FirstModes(NamedTuple):
    """The smoothest modes of one polynomial."""

    size: int

    @property
    def line(self) -> Line:
        return Line((self.size - 1,))

    def patches(self, rule: AbstractRule, matrix: Matrix) -> list[ElementPatch]:
        values = dense(matrix)[None, :, : self.size]
        return [
            ElementPatch(np.zeros(1, int), np.arange(values.shape[1])[None], values)
        ]


class ByElement(NamedTuple):
    """All functions of an axis of elements, each element being a cell."""

    basis: NodalBasis

    @property
    def line(self) -> Line:
        degrees = tuple(self.basis.axis.tables.degrees.tolist())
        return Line(degrees, self.basis.dirichlet, self.basis.periodic)

    def patches(self, rule: AbstractRule, matrix: Matrix) -> list[ElementPatch]:
        assert isinstance(rule, ElementRule)
        patches = []
        for k, (element, rows) in enumerate(rule.groups(self.basis.axis)):
            if isinstance(matrix, BlockMatrix):
                values = matrix.parts[k].values
            else:
                columns = take(self.line.unknowns(), element)[:, None]
                is_entry = (rows[:, :, None] >= 0) & (columns >= 0)
                index = (rows[:, :, None] * matrix.shape[1] + columns) * is_entry
                values = jnp.where(is_entry, take(matrix.ravel(), index), 0)
            patches.append(ElementPatch(element, rows, values))
        # Slivers come last, and weigh nothing.
        return patches if rule.sides is None else patches[:-1]


class Packed(NamedTuple):
    """All functions of an axis of elements, with several thin layers in one cell."""

    basis: NodalBasis

    @property
    def line(self) -> Line:
        degrees = packed(self.basis.axis.tables.degrees)[1]
        return Line(degrees, self.basis.dirichlet, self.basis.periodic)

    def patches(self, rule: AbstractRule, matrix: Matrix) -> list[ElementPatch]:
        tables = self.basis.axis.tables
        patches = []
        cell_of, degrees = packed(tables.degrees)
        if len(degrees) == len(cell_of):
            return ByElement(self.basis).patches(rule, matrix)
        firsts = np.searchsorted(cell_of, np.arange(len(degrees)))
        # For each function of an element's cell, the element's own index for it.
        offsets = tables.joined[:, 0] - tables.joined[firsts[cell_of], 0]
        own = np.arange(self.basis.degree + 1)[None] - offsets[:, None]
        for element, rows, values in ByElement(self.basis).patches(rule, matrix):
            index = take(own, element)[:, None]
            values = jnp.take_along_axis(values, index.clip(0), 2) * (index >= 0)
            patch = ElementPatch(take(cell_of, element), rows, values)
            is_each_once = _is_range(element, len(cell_of))
            patches.append(_by_whole_cells(patch) if is_each_once else patch)
        return patches


def _by_whole_cells(patch: ElementPatch) -> ElementPatch:
    """Regroups nodes by cell, which spares summing the matrices of its elements."""
    rows = np.asarray(patch.rows)
    nodes = np.flatnonzero(rows >= 0)
    cell = np.asarray(patch.element)[nodes // rows.shape[1]]
    place = np.arange(len(cell)) - np.searchsorted(cell, cell)
    table = np.full((cell.max() + 1, place.max() + 1), -1)
    table[cell, place] = nodes
    values = take(patch.values.reshape(rows.size, -1), table) * (table >= 0)[..., None]
    return ElementPatch(
        np.arange(len(table)), np.where(table >= 0, rows.flat[table], -1), values
    )


def _products(axis: CellAxis, index: int, forms: Sequence[Form]) -> list[ElementPatch]:
    """Each test function times each trial function, weighted, for each form."""
    quadrature = forms[0].quadrature
    assert isinstance(quadrature, GridQuadrature | PointQuadrature)
    rule = quadrature.rules[index]

    @functools.cache
    def functions(is_slope: bool) -> list[ElementPatch]:
        if not is_slope:
            return axis.patches(rule, quadrature.modes[index])
        return axis.patches(rule, quadrature.slopes(index, False))

    products = []
    for k, patch in enumerate(functions(False)):
        tests = [functions(form.test_slope == index)[k].values for form in forms]
        trials = [functions(form.trial_slope == index)[k].values for form in forms]
        weights = take(rule.weights, patch.rows)[None, :, :, None]
        values = (weights * jnp.stack(tests))[..., None] * jnp.stack(trials)[
            :, :, :, None
        ]
        values = values.reshape(*values.shape[:3], -1).astype(quadrature.space.dtype)
        products.append(patch._replace(values=values))
    return products


def _is_range(index: Real, length: int) -> bool:
    is_static = isinstance(index, np.ndarray)
    return is_static and np.array_equal(index.ravel(), np.arange(length))


def _by_cell(x: Real, cell: Real, cells: int) -> Real:
    """Sums the groups of nodes on the first axis that lie in the same cell."""
    if _is_range(cell, cells):
        return x
    return jnp.zeros((cells, *x.shape[1:]), x.dtype).at[cell].add(x)


def _varying(axes: Sequence[CellAxis], forms: Sequence[Form]) -> Real:
    """The sum of forms whose weights are given at the nodes of one grid."""
    x = jnp.stack([form.weight for form in forms], axis=-1)
    for index, axis in reversed(list(enumerate(axes))):
        # The axes are: those still at the nodes, the form, and those that are done.
        x = jnp.moveaxis(x, (index, index + 1), (0, 1))
        terms = []
        for cell, rows, products in _products(axis, index, forms):
            if _is_range(rows, len(x)):
                grouped = x.reshape(*rows.shape, *x.shape[1:])
            else:
                grouped = x[np.maximum(rows, 0)]
            pattern = "fbrp,brf...->bpf..." if index else "fbrp,brf...->bp..."
            term = jnp.einsum(pattern, products, grouped, precision="highest")
            terms.append(_by_cell(term, cell, axis.line.cells))
        x = sum(terms[1:], terms[0])
        if index:
            x = jnp.moveaxis(x, (2, 0, 1), (index, index + 1, index + 2))
    return x


def _constant(axes: Sequence[CellAxis], forms: Sequence[Form]) -> Real:
    """The sum of forms with constant weights, each a product of one matrix an axis."""
    integrals = []
    for index, axis in enumerate(axes):
        parts = [
            _by_cell(values.sum(axis=2).swapaxes(0, 1), cell, axis.line.cells)
            for cell, _, values in _products(axis, index, forms)
        ]
        integrals.append(sum(parts[1:], parts[0]))
    terms = [
        form.weight * Layout().outer([x[:, k].ravel() for x in integrals])
        for k, form in enumerate(forms)
    ]
    return sum(terms[1:], terms[0])


def _at_points(axes: Sequence[CellAxis], form: Form) -> Real:
    """The matrices of a mass at scattered points."""
    patches = [_products(axis, index, [form])[0] for index, axis in enumerate(axes)]
    products = [patch.values.reshape(patch.rows.size, -1) for patch in patches]
    weights = jnp.broadcast_to(form.weight, products[0].shape[:1])
    cells = [axis.line.cells for axis in axes]
    if math.prod(cells) == 1:
        return Layout().from_points(products, weights)
    operands = [x for k, p in enumerate(products) for x in (p, [0, k + 1])]
    each = jnp.einsum(weights, [0], *operands, list(range(len(axes) + 1)))
    total = jnp.zeros((*cells, *each.shape[1:]), each.dtype)
    total = total.at[tuple(patch.element for patch in patches)].add(each)
    return total.transpose(np.arange(2 * len(axes)).reshape(2, -1).T.ravel().tolist())


def pair_integrals(axes: Sequence[CellAxis], forms: Sequence[Form]) -> Real:
    """The sum of the forms, with three indices an axis: cell, test and trial."""
    shape = []
    for axis in axes:
        functions = max(axis.line.degrees) + 1
        shape += [axis.line.cells, functions, functions]
    terms = []
    groups: dict[tuple[int, bool], list[Form]] = {}
    for form in forms:
        if isinstance(form.quadrature, PointQuadrature):
            terms.append(_at_points(axes, form))
        else:
            key = id(form.quadrature), form.weight.ndim == 0
            groups.setdefault(key, []).append(form)
    for (_, is_constant), group in groups.items():
        terms.append((_constant if is_constant else _varying)(axes, group))
    return functools.reduce(operator.add, [term.reshape(shape) for term in terms])


def cell_matrices(
    axes: Sequence[CellAxis], forms: Sequence[Form]
) -> Float[Real, "cells n n"]:
    """The sum of the forms, as one matrix for each cell."""
    integrals = pair_integrals(axes, forms)
    order = np.arange(integrals.ndim).reshape(-1, 3).T.ravel().tolist()
    size = math.prod(integrals.shape[1::3])
    return integrals.transpose(order).reshape(-1, size, size)


def interleaved(blocks: list[list[Real]]) -> Float[Real, "cells kn kn"]:
    """One matrix from k × k blocks, with the fields of each node side by side."""
    if len(blocks) == 1:
        return blocks[0][0]
    stacked = jnp.stack([jnp.stack(row, axis=-1) for row in blocks], axis=2)
    return stacked.reshape(len(stacked), -1, len(blocks) * stacked.shape[1])
