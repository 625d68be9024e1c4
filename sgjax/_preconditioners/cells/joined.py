"""Taking each interval between cuts for one cell, whatever `count` is.

Where the coefficients are constant between the cuts, the solves in such cells are still
exact. Fewer faces are then left between them, and the iterations hardly grow with
`count`.
"""

from typing import TypeVar

import jax

from ..._basis.axis import ElementAxis
from ..._basis.pattern import Tables

T = TypeVar("T")


class _JoinedAxis(ElementAxis):
    """An axis on which each interval between cuts counts as one cell."""

    @property
    def tables(self) -> Tables:
        tables = self.pattern.tables
        return tables._replace(cell=tables.interval)

    def cell_fractions(self):
        return (self.cuts[1:] - self.cuts[:-1]) / 2


def cell_count(axis: ElementAxis) -> int:
    return int(axis.tables.cell[-1]) + 1


def cells_per_interval(axis: ElementAxis) -> int:
    return cell_count(axis) // axis.pattern.intervals


def joined(tree: T) -> T:
    """The same operators, on axes whose cells are their intervals."""
    is_axis = lambda x: isinstance(x, ElementAxis)
    join = lambda x: _JoinedAxis(x.cuts, x.pattern) if is_axis(x) else x
    return jax.tree.map(join, tree, is_leaf=is_axis)
