"""Splitting a jaxpr, with all that it nests, into a program and numbers."""

import dataclasses
import types
import weakref
from collections.abc import Hashable
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from .._runtime.checks import is_known, is_random_key
from .._runtime.types import Real
from .calls import NOTE
from .operations import as_traced, control_flow
from .program import Fixed, Number, Program, Same, Source, Split, Step
from .rules import CUSTOM_CALLS, OpenedCall, rule_identity

AnyJaxpr = core.Jaxpr | core.ClosedJaxpr

# JAX keeps the jaxpr of a jitted function, so it needs splitting only once.
_JITTED: weakref.WeakKeyDictionary[Any, Split] = weakref.WeakKeyDictionary()


def _by_value(value: Any) -> Hashable:
    if not is_known(value):
        return object()
    if is_random_key(value):
        with jax.ensure_compile_time_eval():
            return value.dtype, _by_value(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def fingerprint(jaxpr: AnyJaxpr) -> Hashable:
    """What is equal for two jaxprs only if their operations and numbers are."""
    program, numbers, _ = split(jaxpr)
    return program, tuple(map(_by_value, numbers))


def _parameter_key(value: Any) -> Hashable:
    """What is equal for two parameters of a primitive only if they act alike."""
    if value is None or isinstance(value, int | str | np.dtype):
        return value
    if isinstance(value, tuple):
        return tuple(map(_parameter_key, value))
    if isinstance(value, AnyJaxpr):
        return fingerprint(value)
    if isinstance(value, types.FunctionType):  # A callback, perhaps written anew.
        shared = value.__globals__, value.__defaults__, value.__kwdefaults__
        ids = map(id, (*shared, *(value.__closure__ or ())))
        return value.__code__, frozenset(enumerate(ids))
    if dataclasses.is_dataclass(value) and hasattr(value, "callback_func"):
        fields = dataclasses.fields(value)
        return _parameter_key(tuple(getattr(value, field.name) for field in fields))
    try:
        hash(value)
    except TypeError:
        return Same(value)
    return value


def _split_jitted(jaxpr: AnyJaxpr) -> Split:
    if (found := _JITTED.get(jaxpr)) is None:
        found = split(jaxpr)
        if is_known(found.numbers):
            _JITTED[jaxpr] = found
    return found


def _custom_call(
    equation: core.JaxprEqn, is_transformed: bool
) -> tuple[Fixed, list[Real]]:
    """The call's operation, and the values that it takes after its arguments."""
    opened = OpenedCall(equation, lambda jaxpr: split(jaxpr, is_transformed))
    tracers = opened.tracers() if is_transformed else []
    key = _parameter_key(equation.params["call_jaxpr"]), rule_identity(equation)
    if tracers or not jax.sharding.get_abstract_mesh().empty:
        return Fixed(opened.operation(tracers), key), tracers
    return Fixed(as_traced(equation), key), []


def split(
    given: AnyJaxpr, is_transformed: bool = False, is_outermost: bool = False
) -> Split:
    """The program of a jaxpr, and its numbers in the order in which it meets them.

    Args:
        is_transformed: Whether a transformation surrounds the jaxpr, so that a custom
            rule may close over a traced value.
        is_outermost: Whether it is a whole function, whose random keys are numbers.
    """
    is_closed = isinstance(given, core.ClosedJaxpr)
    jaxpr: Any = given.jaxpr if is_closed else given
    numbers: list[Real] = []
    outer: list[int] = []
    kinds: list[Hashable] = []
    steps: list[Step] = []
    # A jaxpr that is not closed is given its constants, like its arguments.
    arguments = jaxpr.invars if is_closed else [*jaxpr.constvars, *jaxpr.invars]
    sources: dict[Any, Source] = {v: k for k, v in enumerate(arguments)}

    def hoist(value: Real, aval: Any, is_outer: bool) -> Number:
        if is_outer:
            outer.append(len(numbers))
        numbers.append(value)
        kinds.append((aval.shape, aval.dtype))
        return Number(len(numbers) - 1)

    def source(atom: Any) -> Source:
        if not isinstance(atom, core.Literal):
            return sources[atom]
        aval: Any = atom.aval
        kind = getattr(aval.dtype, "kind", None)
        # A weak int is one that the user wrote; the rest are mostly indices.
        if kind in ("f", "c") or (kind == "i" and aval.weak_type):
            return hoist(np.asarray(atom.val, aval.dtype), aval, kind == "f")
        return Fixed(atom.val, (aval, _by_value(atom.val)))

    def step(equation: core.JaxprEqn, inputs: list[Source]) -> Step:
        name = equation.primitive.name
        parameters = equation.params
        bodies = []
        if name in CUSTOM_CALLS:
            operation, tracers = _custom_call(equation, is_transformed)
            inputs += [hoist(tracer, tracer, False) for tracer in tracers]
        elif flow := control_flow(name, parameters):
            operation, jaxprs = flow
            for body in jaxprs:
                is_jit = name == "jit"
                part = _split_jitted(body) if is_jit else split(body, is_transformed)
                start = len(numbers)
                numbers.extend(part.numbers)
                bodies.append((part.program, start, len(numbers)))
        else:
            keys = map(_parameter_key, parameters.values())
            operation = Fixed(
                as_traced(equation), (equation.primitive, *parameters, *keys)
            )
        if name == "integer_pow" and parameters["y"] < 0:
            name = "negative_power"  # Unlike a polynomial, it has a pole.
        return Step(name, operation, tuple(inputs), tuple(bodies))

    consts = given.consts if is_closed else ()
    for variable, value in zip(jaxpr.constvars, consts, strict=is_closed):
        if not is_outermost and is_random_key(value) and is_known(value):
            sources[variable] = Fixed(value, _by_value(value))
        else:
            sources[variable] = hoist(value, variable.aval, True)
    count = len(arguments)
    for equation in jaxpr.eqns:
        if equation.primitive is NOTE:
            continue
        inputs = list(map(source, equation.invars))
        if equation.primitive.name == "pvary":  # `Program.run` adds those it needs.
            sources.update(zip(equation.outvars, inputs, strict=True))
            continue
        steps.append(step(equation, inputs))
        for variable in equation.outvars:
            sources[variable] = count
            count += 1
    outputs = tuple(map(source, jaxpr.outvars))
    signature = tuple(v.aval for v in arguments), tuple(kinds)
    return Split(Program(signature, tuple(steps), outputs), numbers, outer)
