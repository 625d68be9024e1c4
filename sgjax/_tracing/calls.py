"""Finding the data that a function calls, and what it calls them with.

A datum leaves a note in the trace: an equation with no result, which compiles to
nothing. So it is found inside any `jit` or `vmap` of the user's, even a cached one.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .._runtime.checks import is_known
from .._runtime.equations import bind
from .._runtime.types import Real
from .program import Same

NOTE = core.Primitive("sgjax_note")
NOTE.multiple_results = True
NOTE.def_impl(lambda *_, **__: [])
NOTE.def_abstract_eval(lambda *_, **__: [])
mlir.register_lowering(NOTE, lambda *_, **__: [])
ad.primitive_jvps[NOTE] = lambda primals, _, **p: (NOTE.bind(*primals, **p), [])


def _batched_note(arrays: Sequence[Real], axes: Sequence[int | None], **parameters):
    """A batch of points is more points. A batch of outlines is no outline."""
    if all(axis is None for axis in axes[1:]):
        NOTE.bind(jnp.moveaxis(arrays[0], axes[0] or 0, 0), *arrays[1:], **parameters)
    return [], []


batching.primitive_batchers[NOTE] = _batched_note

# Operations that are linear in all their operands, or in one if the others are fixed.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "copy", "concatenate", "stack"),
    *("reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "slice", "pad"),
    *("split", "unstack", "pvary"),
}
_LINEAR_IN_FIRST = {"div", "dynamic_slice", "gather", "convert_element_type"}
_LINEAR_IN_EITHER = {"mul", "dot_general"}
# Operations that give their operands to one jaxpr, and return what that returns.
_CALLS = {"jit", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}


def note_call(points: Real, outline: Callable[[], PyTree]) -> None:
    """Notes that a datum is read at traced points of shape `(..., d)`, or times."""
    if not is_known(points):
        traced, known = eqx.partition(outline(), lambda x: not is_known(x))
        leaves, structure = jax.tree.flatten(traced)
        NOTE.bind(points, *leaves, outline=Same((structure, known)))


class Expression(NamedTuple):
    """One value in a function, which can be computed without the rest.

    Attributes:
        reads: The positions of the arguments on which it depends; −1 is a loop's carry.
        operation: Gives it, as one of several results, from its `operands`. Without
            one, `result` is the position of an argument, or else a constant.
    """

    reads: frozenset[int]
    is_affine: bool
    result: Any
    operation: Callable | None = None
    operands: tuple["Expression", ...] = ()

    def __call__(self, arguments: Sequence[Real], read: Callable = lambda x: x) -> Real:
        """Its value, with each constant passed through `read`."""
        done: dict[int, Real] = {}

        def value(node: Expression) -> Real:
            if node.operation is None:
                return arguments[node.result] if node.reads else read(node.result)
            if id(node) not in done:
                inputs = list(map(value, node.operands))
                done[id(node)] = node.operation(inputs)[node.result]
            return done[id(node)]

        return value(self)

    def is_known(self) -> bool:
        """Whether none of its constants is traced."""
        seen = {}
        waiting: list[Expression] = [self]
        while waiting:
            node = waiting.pop()
            waiting += () if id(node) in seen else node.operands
            seen[id(node)] = node.result
        return is_known(list(seen.values()))


class Call(NamedTuple):
    """One call of a datum. Leaves of `outline` that an argument moves are `None`."""

    points: Expression
    outline: Any


_CARRIED = Expression(frozenset([-1]), False, None)


def _is_affine(equation: Any, operands: Sequence[Expression]) -> bool:
    varying = [k for k, operand in enumerate(operands) if operand.reads]
    name = equation.primitive.name
    is_linear = (
        name in _LINEAR
        or (name in _LINEAR_IN_FIRST and varying == [0])
        or (name in _LINEAR_IN_EITHER and len(varying) == 1)
    )
    is_real = all(jnp.issubdtype(v.aval.dtype, np.floating) for v in equation.outvars)
    return not varying or (is_linear and is_real and all(x.is_affine for x in operands))


def _nested(equation: Any) -> Iterator[Any]:
    for value in equation.params.values():
        for jaxpr in value if type(value) is tuple else [value]:
            if isinstance(jaxpr, core.Jaxpr | core.ClosedJaxpr):
                yield jaxpr


def _has_notes(jaxpr: Any) -> bool:
    return any(
        equation.primitive is NOTE or any(map(_has_notes, _nested(equation)))
        for equation in jaxpr.eqns
    )


def _fixed(expression: Expression) -> Real | None:
    if expression.reads:
        return None
    if not expression.is_known():
        return expression(())
    with jax.ensure_compile_time_eval():
        return np.asarray(expression(()))


def _walk(given: Any, inputs: Sequence[Expression], calls: list[Call]) -> list:
    """The outputs of a jaxpr. The calls that it makes are added to the list."""
    jaxpr = getattr(given, "jaxpr", given)
    constant = functools.partial(Expression, frozenset(), True)
    known = dict(zip(jaxpr.invars, inputs, strict=True))
    consts = map(constant, getattr(given, "consts", ()))
    known.update(zip(jaxpr.constvars, consts, strict=False))
    read = lambda x: constant(x.val) if isinstance(x, core.Literal) else known[x]
    for equation in jaxpr.eqns:
        operands = tuple(map(read, equation.invars))
        name = equation.primitive.name
        if equation.primitive is NOTE:
            structure, rest = equation.params["outline"].value
            traced = structure.unflatten(map(_fixed, operands[1:]))
            calls.append(Call(operands[0], eqx.combine(traced, rest)))
            continue
        bodies = list(_nested(equation))
        if name in _CALLS:
            results = _walk(bodies[0], operands, calls)
        else:
            for body in filter(_has_notes, bodies):
                count = len(getattr(body, "jaxpr", body).invars)
                _walk(
                    body, operands[1:] if name == "cond" else [_CARRIED] * count, calls
                )
            reads = frozenset().union(*(operand.reads for operand in operands))
            is_affine = _is_affine(equation, operands)
            results = [
                Expression(reads, is_affine, k, bind(equation), operands)
                for k in range(len(equation.outvars))
            ]
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def calls_in(jaxpr: core.ClosedJaxpr) -> list[Call]:
    """The data that a traced function calls."""
    calls: list[Call] = []
    if _has_notes(jaxpr):
        count = len(jaxpr.in_avals)
        _walk(jaxpr, [Expression(frozenset([k]), True, k) for k in range(count)], calls)
    return calls
