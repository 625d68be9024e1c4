"""What factorising costs, from shapes alone.

Work is counted in the operations of a large matrix product, as in `EliminationPlan`.
Two cores do some 4e10 of them a second.
"""

import functools
import math
from collections.abc import Sequence

from .._basis.axis import AbstractAxis
from .._basis.pattern import Pattern
from .._runtime.memory import fits_in_memory
from .dissection.plan import EliminationPlan, Line, make_plan, packed

# Factors may take this share of the memory unasked.
_SHARE = 1 / 3
# A rescue may take about half a minute, over as many factorisations as it needs.
_RESCUE = 1e12
_NEWTON_STEPS = 30


@functools.lru_cache(maxsize=256)
def _plan(patterns: tuple[Pattern, ...], fields: int) -> EliminationPlan:
    lines = tuple(Line(packed(p.tables.degrees)[1]) for p in patterns)
    return make_plan(lines, fields)


def _node_count(axes: Sequence[AbstractAxis]) -> int:
    return math.prod(axis.pattern.nodes for axis in axes)


def factorising_work(
    axes: Sequence[AbstractAxis], fields: int, copies: int = 1
) -> float:
    """The work for each unknown; infinite if that many copies are not to be held."""
    plan = _plan(tuple(axis.pattern for axis in axes), fields)
    if not fits_in_memory(copies * plan.floats / _SHARE):
        return math.inf
    return plan.work / (fields * _node_count(axes))


def can_rescue(axes: Sequence[AbstractAxis], fields: int, is_linear: bool) -> bool:
    """Whether factorising is affordable once all else has failed."""
    work = factorising_work(axes, fields) * fields * _node_count(axes)
    return work * (1 if is_linear else _NEWTON_STEPS) <= _RESCUE
