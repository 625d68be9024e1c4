"""Finding where a function of (t, x) switches: its comparisons of t with something."""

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


def run_deciding(function: FrozenFunction, t: Real, x: Real, decide: Decide) -> Real:
    """The function's value, with `decide` given each comparison that involves t alone.

    Those inside loops and branches are not seen.
    """
    arguments = _Value(t, frozenset("t")), _Value(x, frozenset("x"))
    return _run(function.program, function.program_numbers(), arguments, decide)[
        0
    ].array


def switches(function: FrozenFunction, t: Real, x: Real) -> tuple[Real, Real]:
    """For each such comparison in turn, the gap between its sides and its outcome."""
    gaps, outcomes = [jnp.zeros(0)], [jnp.zeros(0, bool)]

    def record(a: Real, b: Real, outcome: Real) -> Real:
        gaps.append(jnp.ravel(jax.lax.sub(a, b)))
        outcomes.append(jnp.ravel(outcome))
        return outcome

    run_deciding(function, t, x, record)
    return jnp.concatenate(gaps), jnp.concatenate(outcomes)


def with_outcomes(function: FrozenFunction, t: Real, x: Real, outcomes: Real) -> Real:
    """The function's value if those comparisons came out as given."""
    used = 0

    def replace(a: Real, b: Real, outcome: Real) -> Real:
        nonlocal used
        used += outcome.size
        return outcomes[used - outcome.size : used].reshape(outcome.shape)

    return run_deciding(function, t, x, replace)
