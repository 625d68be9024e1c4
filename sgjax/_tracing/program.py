"""A function's operations without its numbers, which are given when it runs."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from .._runtime.transforms import vary_alike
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
        self.value = value
        self.key = key

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and self.key == other.key


class Same:
    """An object that is compared by identity, and kept so that none takes its `id`."""

    def __init__(self, value: object):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.value is other.value


# An int counts through the arguments, and then the results of the steps.
Source = int | Number | Fixed


class Step(NamedTuple):
    """One operation. Each body comes with the span of its numbers."""

    name: str
    operation: Fixed
    sources: tuple[Source, ...]
    bodies: tuple[tuple["Program", int, int], ...] = ()


class Program:
    """A list of steps, equal to another only if every derivative is the same too."""

    def __init__(
        self, signature: Hashable, steps: tuple[Step, ...], outputs: tuple[Source, ...]
    ):
        self.steps = steps
        self.outputs = outputs
        self.key = signature, steps, outputs
        self._hash = hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other:
            return True
        return isinstance(other, Program) and self.key == other.key

    def mentions(self, names: Sequence[str]) -> bool:
        """Whether a step, at any depth, has one of these names."""
        return any(
            step.name in names or any(body.mentions(names) for body, *_ in step.bodies)
            for step in self.steps
        )

    def run(self, numbers: Values, *arguments: Real) -> list[Real]:
        """The results for these numbers and arguments."""
        values = list(arguments)

        def read(source: Source) -> Real:
            if isinstance(source, Number):
                return numbers[source.place]
            return source.value if isinstance(source, Fixed) else values[source]

        for step in self.steps:
            inputs = list(map(read, step.sources))
            nested = [numbers[start:end] for _, start, end in step.bodies]
            inputs, nested = vary_alike((inputs, nested))
            bodies = [
                functools.partial(_run_body, program, own)
                for (program, _, _), own in zip(step.bodies, nested, strict=True)
            ]
            values += step.operation.value(bodies, inputs)
        return list(map(read, self.outputs))


def _run_body(program: Program, numbers: Values, *arguments: Real) -> list[Real]:
    """Inside a `shard_map`, all branches and turns of a loop must give one type."""
    return vary_alike((program.run(numbers, *arguments), numbers, arguments))[0]


class Split(NamedTuple):
    """A program and its numbers, as JAX holds them.

    Attributes:
        outer: The places of the constants and floats that are in no nested program.
    """

    program: Program
    numbers: list[Real]
    outer: list[int]
