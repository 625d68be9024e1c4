"""Finding where a function jumps in time, by running its program step by step.

A function jumps at an operation with a discrete *outcome*: a comparison, a sign, a
rounding, a remainder or a search. That outcome changes as the operation's *gap* passes
zero. Such an operation is a *switch* if it depends on the time and on something that
may move, and not on the place or the state.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, PyTree

from .._runtime.checks import working_dtype
from .._runtime.types import Real, Record
from .frozen import FrozenFunction
from .operations import if_unfinished
from .program import Fixed, Number, Program, Source, Step

_SWITCH = frozenset({"time", "moving"})


def _gap_in_table(table: Real, t: Real) -> Real:
    """From the nearest entry of a sorted table, or of each table of a batch."""
    rows = jnp.reshape(table, (-1, table.shape[-1]))

    def from_nearest(row: Real, t: Real) -> Real:
        middles = jax.lax.stop_gradient(row[1:] + row[:-1]) / 2
        return t - row[jnp.searchsorted(middles, t)]

    gaps = jax.vmap(from_nearest)(rows, jnp.reshape(t, (len(rows), -1)))
    return gaps.reshape(t.shape)


_GAPS: dict[str, Callable[..., Real]] = {
    **dict.fromkeys(["lt", "le", "gt", "ge", "lt_to", "le_to"], jax.lax.sub),
    **dict.fromkeys(["floor", "ceil", "convert_element_type"], lambda a: a - a.round()),
    "round": lambda a: a - jnp.floor(a) - 0.5,
    "sign": lambda a: a,
    "rem": lambda a, b: a / b - (a / b).round(),
    "SearchSorted": _gap_in_table,
}

# It nests as the program does, with a pair of numbers for each switch. A run gives the
# gap and the outcome; it may be told whether to force an outcome, and which.
Log: TypeAlias = PyTree


class _Value(Record):
    """A value in a program, and what it depends on: "time", "moving" or "other"."""

    array: Any
    depends: frozenset[str] = eqx.field(static=True, default=frozenset())


class _Overrun(Record):
    """Whether a `while_loop` with switches went on beyond the turns that were followed.

    It is logged as the outcome of a switch that never comes.
    """

    pair: Real


Body: TypeAlias = Callable[[Sequence[_Value], Log], tuple[list[_Value], Log]]


def _arrays(values: Sequence[_Value]) -> list[Any]:
    return [value.array for value in values]


def _switch(
    name: str, arguments: list[Real], result: Real, forced: Log
) -> tuple[Real, Log]:
    """The operation's result, with its outcome forced if so told, and its log."""
    outcome = result
    if name == "rem":
        outcome = ((arguments[0] - result) / arguments[1]).round()
    log = jnp.stack(jnp.broadcast_arrays(_GAPS[name](*arguments), outcome), axis=-1)
    if forced is not None:
        instead = forced[..., 1]
        if name == "rem":
            instead = arguments[0] - instead * arguments[1]
        result = jnp.where(forced[..., 0] != 0, instead.astype(result.dtype), result)
    return result, log.astype(working_dtype())


def _kind_of_switch(step: Step, arguments: list[Real], result: Real) -> str | None:
    """The operation's name in `_GAPS`, if it has a discrete outcome."""
    name = step.name
    if name == "call_hi_primitive":  # Newer JAX keeps a search as one operation.
        name = type(cast(tuple, step.operation.key)[-1]).__name__
    if name == "convert_element_type" and jnp.result_type(result).kind not in "iu":
        return None
    return name if name in _GAPS and jnp.result_type(arguments[0]).kind == "f" else None


def _cond(
    bodies: Sequence[Body], inputs: list[_Value], forced: Log
) -> tuple[list[_Value], Log]:
    """Runs every branch, as `vmap` would, and chooses among their results."""
    index, *arguments = inputs
    branches = []
    logs = []
    for k, body in enumerate(bodies):
        # A branch that is not taken may have a derivative of NaN.
        guarded = lambda x, k=k: jnp.where(
            index.array == k, x, jax.lax.stop_gradient(x)
        )
        results, log = body(jax.tree.map(guarded, arguments), forced and forced[k])
        branches.append(results)
        logs.append(log)
    chosen = [
        _Value(
            jax.lax.select_n(index.array, *_arrays(options)),
            index.depends.union(*(option.depends for option in options)),
        )
        for options in zip(*branches, strict=True)
    ]
    return chosen, logs


def _loop(
    turn: Body, carry: list[_Value], rows: list[_Value], forced: Log, **options: Any
) -> tuple[list[_Value], Log]:
    """As `lax.scan`; a turn takes the carry and a row, and gives both anew."""
    count = len(carry)
    row = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), rows)
    # What one turn leaves in the carry, the next may pass on to others.
    while True:
        moved, _ = jax.eval_shape(lambda values: turn(values, None), [*carry, *row])
        pairs = list(zip(carry, moved, strict=False))
        if all(new.depends <= old.depends for old, new in pairs):
            break
        carry = [_Value(old.array, old.depends | new.depends) for old, new in pairs]

    def step(carry: list[_Value], given: tuple[list[_Value], Log]):
        results, log = turn([*carry, *given[0]], given[1])
        pairs = zip(carry, results, strict=False)
        kept = [_Value(new.array, old.depends) for old, new in pairs]
        return kept, (results[count:], log)

    end, (stacked, log) = jax.lax.scan(step, carry, (rows, forced), **options)
    return [*end, *stacked], log


def _scan(
    body: Body, settings: Any, inputs: list[_Value], forced: Log
) -> tuple[list[_Value], Log]:
    consts, carried, length, reverse, _ = settings
    turn = lambda values, forced: body([*inputs[:consts], *values], forced)
    carry = inputs[consts:][:carried]
    rows = inputs[consts + carried :]
    return _loop(turn, carry, rows, forced, length=length, reverse=reverse)


def _first_turns(
    bodies: Sequence[Body], settings: Any, inputs: list[_Value], forced: Log, turns: int
) -> tuple[list[_Value], Log]:
    """The arguments with which a `while_loop` goes on after its first turns."""
    test, advance = bodies
    in_test, in_step = settings
    consts = inputs[: in_test + in_step]
    start = inputs[in_test + in_step :]

    def turn(values: Sequence[_Value], forced: Log) -> tuple[list[_Value], Log]:
        was_on, *carry = values
        (is_on,), tested = test([*consts[:in_test], *carry], forced and forced[0])
        moved, stepped = advance([*consts[in_test:], *carry], forced and forced[1])
        arrays = if_unfinished(is_on.array, _arrays(moved), _arrays(carry))
        # The turns that a loop takes do not make its counter depend on the place.
        results = [_Value(x, m.depends) for x, m in zip(arrays, moved, strict=True)]
        is_any = jnp.any(is_on.array)
        log = jax.tree.map(lambda x: jnp.where(was_on.array, x, 0), [tested, stepped])
        return [_Value(is_any), *results], log

    carry = [_Value(jnp.array(True)), *start]
    (is_on, *end), log = _loop(turn, carry, [], forced and forced[0], length=turns)
    pair = jnp.array([jnp.inf, is_on.array], working_dtype())
    return [*consts, *end], (log, _Overrun(pair) if jax.tree.leaves(log) else None)


def _run(
    turns: int,
    program: Program,
    numbers: Sequence[_Value],
    given: Sequence[_Value],
    forced: Log,
) -> tuple[list[_Value], Log]:
    values = list(given)
    logs = []

    def read(source: Source) -> _Value:
        if isinstance(source, Number):
            return numbers[source.place]
        return _Value(source.value) if isinstance(source, Fixed) else values[source]

    for k, step in enumerate(program.steps):
        inputs = list(map(read, step.sources))
        own = forced and forced[k]
        nested = [(body, numbers[start:end]) for body, start, end in step.bodies]
        bodies = [functools.partial(_run, turns, *pair) for pair in nested]
        used = [*inputs, *(number for _, some in nested for number in some)]
        depends = frozenset().union(*(value.depends for value in used))
        may_switch = bool(bodies) and depends >= _SWITCH
        log = None
        if may_switch and step.name == "while":
            inputs, log = _first_turns(bodies, step.operation.key, inputs, own, turns)
        if not may_switch or step.name == "while":
            plain = [functools.partial(body.run, _arrays(n)) for body, n in nested]
            arrays = list(step.operation.value(plain, _arrays(inputs)))
            if depends == _SWITCH and arrays:
                operands = _arrays(inputs)
                if kind := _kind_of_switch(step, operands, arrays[0]):
                    arrays[0], log = _switch(kind, operands, arrays[0], own)
            results = [_Value(array, depends) for array in arrays]
        elif step.name == "cond":
            results, log = _cond(bodies, inputs, own)
        elif step.name == "scan":
            results, log = _scan(bodies[0], step.operation.key, inputs, own)
        else:
            results, log = bodies[0](inputs, own)
        values += results
        logs.append(log)
    return list(map(read, program.outputs)), logs


class OfTime(NamedTuple):
    """A function with all its arguments given but the time, which is at `place`.

    Attributes:
        moving: Whether the time may move, and then whether each of the numbers may.
        most_turns: How far a `while_loop` is followed. It then runs on unseen.
    """

    function: FrozenFunction
    arguments: Sequence[Real]
    place: int
    moving: tuple[bool, ...]
    most_turns: int

    def _run(self, t: Real, forced: Log) -> tuple[list[_Value], Log]:
        own, *others = (frozenset(["moving"] if flag else []) for flag in self.moving)
        arguments = [_Value(x, frozenset(["other"])) for x in self.arguments]
        arguments[self.place] = _Value(t, own | {"time"})
        numbers = list(map(_Value, self.function.program_numbers(), others))
        return _run(self.most_turns, self.function.program, numbers, arguments, forced)

    def switches(self, t: Real) -> Float[Array, "2 switches"]:
        """The gap and the outcome of each switch, in the order in which they run."""
        return ravel_pytree(self._run(t, None)[1])[0].reshape(-1, 2).T

    def followed(self, t: Real) -> tuple[Real, Real | None]:
        """The value, and whether a `while_loop` ran on unseen; `None` if none can."""
        results, log = self._run(t, None)
        is_overrun = lambda node: isinstance(node, _Overrun)
        overruns = filter(is_overrun, jax.tree.leaves(log, is_leaf=is_overrun))
        flags = [overrun.pair[..., 1].any() for overrun in overruns]
        return results[0].array, jnp.array(flags).any() if flags else None

    def with_outcomes(
        self, t: Real, is_forced: Bool[Array, " switches"], outcomes: Real
    ) -> Real:
        """The value if some of the switches came out as given."""
        shapes = jax.eval_shape(lambda: self._run(t, None)[1])
        _, unravel = ravel_pytree(jax.tree.map(jnp.zeros_like, shapes))
        forced = unravel(jnp.stack([is_forced, outcomes], axis=-1).ravel())
        return self._run(t, forced)[0][0].array
