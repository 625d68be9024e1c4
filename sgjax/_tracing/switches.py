"""Finding where a function switches in time: its comparisons of t with something."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from .._runtime.types import Real
from .frozen import FrozenFunction
from .program import Fixed, Number, Program, Source, Values

_COMPARISONS = ("lt", "le", "gt", "ge")
# From the two sides of a comparison and its outcome, to the outcome that is to be used.
Decide: TypeAlias = Callable[[Real, Real, Real], Real]


class _Value(NamedTuple):
    """A value in a program, and the arguments that it depends on."""

    array: Any
    depends: frozenset[str] = frozenset()


def _run(
    program: Program, numbers: Values, arguments: Sequence[_Value], decide: Decide
) -> list[_Value]:
    values = list(arguments)

    def read(source: Source) -> _Value:
        if isinstance(source, Number):
            return _Value(numbers[source.place])
        return _Value(source.value) if isinstance(source, Fixed) else values[source]

    for step in program.steps:
        inputs = list(map(read, step.sources))
        bodies = [(body, numbers[start:end]) for body, start, end in step.bodies]
        if step.name == "jit":
            values += _run(*bodies[0], inputs, decide)
            continue
        arrays = [value.array for value in inputs]
        depends = frozenset().union(*(value.depends for value in inputs))
        results = step.operation.value(
            [functools.partial(p.run, n) for p, n in bodies], arrays
        )
        if (
            step.name in _COMPARISONS
            and depends == {"t"}
            and eqx.is_inexact_array(arrays[0])
        ):
            results = [decide(*arrays, *results)]
        values += [_Value(result, depends) for result in results]
    return list(map(read, program.outputs))


class OfTime(NamedTuple):
    """A function with all its arguments given but the time, which is at `place`."""

    function: FrozenFunction
    arguments: Sequence[Real]
    place: int

    def _deciding(self, t: Real, decide: Decide) -> Real:
        """The value, with `decide` given each comparison that involves t alone.

        Those inside loops and branches are not seen.
        """
        arguments = [_Value(x, frozenset("x")) for x in self.arguments]
        arguments[self.place] = _Value(t, frozenset("t"))
        numbers = self.function.program_numbers()
        return _run(self.function.program, numbers, arguments, decide)[0].array

    def switches(self, t: Real) -> tuple[Real, Real]:
        """For each such comparison in turn, the gap of its sides and its outcome."""
        gaps, outcomes = [jnp.zeros(0)], [jnp.zeros(0, bool)]

        def record(a: Real, b: Real, outcome: Real) -> Real:
            gaps.append(jnp.ravel(jax.lax.sub(a, b)))
            outcomes.append(jnp.ravel(outcome))
            return outcome

        self._deciding(t, record)
        return jnp.concatenate(gaps), jnp.concatenate(outcomes)

    def with_outcomes(self, t: Real, outcomes: Real) -> Real:
        """The value if those comparisons came out as given."""
        used = 0

        def replace(a: Real, b: Real, outcome: Real) -> Real:
            nonlocal used
            used += outcome.size
            return outcomes[used - outcome.size : used].reshape(outcome.shape)

        return self._deciding(t, replace)
