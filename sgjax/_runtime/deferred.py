"""A part of a result that is computed only when something looks at it.

Flattening counts as looking. So whatever passes the result on as a pytree, be it `jit`,
`vmap`, a pickle or a file of leaves, finds this part among the leaves like any other.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax

from .checks import is_known, working_dtype
from .transforms import trace_state

T = TypeVar("T")


@jax.tree_util.register_pytree_node_class
class Deferred(Generic[T]):
    """`function(*arguments)`, for a pure function whose result is a pytree."""

    def __init__(self, function: Callable[..., T], *arguments: Any):
        self._compute: Callable[[], T] | None = functools.partial(function, *arguments)
        self._has_x64 = working_dtype().itemsize == 8
        self._trace = None

    @classmethod
    def of(cls, value: T) -> "Deferred[T]":
        """One whose value is there already."""
        deferred = object.__new__(cls)
        deferred._compute, deferred._value = None, value
        return deferred

    @property
    def value(self) -> T:
        # A traced value serves only in the transformation that it was made in.
        if self._compute is not None and (
            self._trace is None or self._trace != trace_state()
        ):
            with jax.enable_x64(self._has_x64):
                self._value = self._compute()
            self._trace = trace_state()
            if is_known(self._value):
                self._compute = None
        return self._value

    def tree_flatten(self) -> tuple[tuple[T], None]:
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _: None, children: tuple[T]) -> "Deferred[T]":
        return cls.of(*children)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.of, (self.value,)
