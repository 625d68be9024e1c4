"""Data that vary in time. At an instant each is an ordinary datum."""

import abc
from typing import Any, TypeVar

import jax

from .._runtime.checks import Faults
from .._runtime.types import Number, Real
from .datum import AbstractDatum

T = TypeVar("T")


class AbstractTimed(AbstractDatum):
    """A datum that varies in time, and is a steady one at each instant."""

    @abc.abstractmethod
    def at_instant(self, t: Real) -> Any:
        """The steady datum that it is at one time, which is not checked."""

    def check_span(self, name: str, duration: Number, faults: Faults) -> None:
        """Records a fault unless it is defined from t = 0 to `duration`."""

    def frozen(self, freeze):
        raise steady_error(freeze.name)

    def value_at(self, point):
        raise steady_error("datum")

    def value_shape(self) -> tuple[int, ...]:
        return ()


def steady_error(name: str) -> TypeError:
    return TypeError(
        f"`{name}` varies in time (it is `InTime`, `Recorded`, or the result of an "
        "`Evolution`), but must be steady here. Wrap the PDE in "
        "`Evolution(pde, duration)`, or take one instant with `.at(t)`."
    )


def is_timed(node: object) -> bool:
    return AbstractTimed in type(node).__mro__  # Far quicker than an ABC's own test.


def at_time(tree: T, t: Any) -> T:
    """`tree`, with each part that varies in time taken at one instant."""
    take = lambda node: node.at_instant(t) if is_timed(node) else node
    return jax.tree.map(take, tree, is_leaf=is_timed)
