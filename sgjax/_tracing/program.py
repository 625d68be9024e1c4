"""A function's operations without its numbers, which are given when it runs."""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax

from .._runtime.types import Real

Values = Sequence[Real]
# A nested program that has been given its numbers.
Body = Callable[..., list[Real]]
# Takes a step's bodies and its arguments, and gives its results.
Operation = Callable[[Sequence[Body], Values], Values]


class Number(NamedTuple):
    """A place in the list of a program's numbers."""

    place: int


class Fixed:
    """A value that is part of the program, such as an index."""

    def __init__(self, value: Any, key: Hashable):
        self.value, self.key = value, key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.key == other.key


# An int counts through the arguments, and then the results of the steps.
Source = int | Number | Fixed


class Step(NamedTuple):
    """One operation. Each body comes with the span of its numbers."""

    name: str
    operation: Fixed
    sources: tuple[Source, ...]
    bodies: tuple[tuple["Program", int, int], ...] = ()


class Program:
    """Equal to another only if both compute the same, in every derivative."""

    def __init__(
        self, signature: Hashable, steps: tuple[Step, ...], outputs: tuple[Source, ...]
    ):
        self.steps, self.outputs = steps, outputs
        self.key = signature, steps, outputs
        self._hash = hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Program) and self.key == other.key

    def digest(self) -> str:
        """Recognises the program in another process."""
        return hashlib.sha256(repr(_plain(self)).encode()).hexdigest()

    def run(self, numbers: Values, *arguments: Real) -> list[Real]:
        values = list(arguments)

        def read(source: Source) -> Real:
            if isinstance(source, Number):
                return numbers[source.place]
            return source.value if isinstance(source, Fixed) else values[source]

        for step in self.steps:
            bodies = [Nested(p, numbers[start:end]) for p, start, end in step.bodies]
            values += step.operation.value(bodies, list(map(read, step.sources)))
        return list(map(read, self.outputs))


def _plain(key: object) -> object:
    """What of a key does not depend on the process."""
    if isinstance(key, Fixed | Program):
        return _plain(key.key)
    if isinstance(key, tuple):
        return type(key) is Number, *map(_plain, key)
    return key if type(key) in (bool, int, str, bytes) else None


@jax.tree_util.register_pytree_node_class
class Nested:
    """A `Body` whose numbers are leaves, so that it can pass through `custom_jvp`."""

    def __init__(self, program: Program, numbers: Values):
        self._program, self._numbers = program, list(numbers)

    def __call__(self, *arguments: Real) -> list[Real]:
        return self._program.run(self._numbers, *arguments)

    def tree_flatten(self) -> tuple[list[Real], Program]:
        return self._numbers, self._program

    @classmethod
    def tree_unflatten(cls, program: Program, numbers: Values) -> "Nested":
        return cls(program, numbers)
