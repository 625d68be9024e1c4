"""Splitting a jaxpr, with all that it nests, into a program and numbers."""

import dataclasses
import types
import weakref
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np

from .._runtime.checks import is_known
from .._runtime.types import Real
from .operations import bind, control_flow
from .program import Fixed, Number, Program, Source, Step
from .rules import HIGHEST_ORDER, has_rule, rebuilt, trace_rules, written_rule

AnyJaxpr = core.Jaxpr | core.ClosedJaxpr


class Split(NamedTuple):
    """A program and its numbers, as JAX holds them.

    Attributes:
        outer: The places of the constants and floats that are in no nested program.
    """

    program: Program
    numbers: list[Real]
    outer: list[int]


# JAX keeps the jaxpr of a jitted function, so it needs splitting only once.
_SPLITS: weakref.WeakKeyDictionary[Any, Split] = weakref.WeakKeyDictionary()
# JAX also keeps some that it never uses again, such as those of `jnp.piecewise`.
_MOST_SPLITS = 256


def _is_random_key(value: Any) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)


def _by_value(value: Any) -> Hashable:
    if not is_known(value):
        return object()
    if _is_random_key(value):
        with jax.ensure_compile_time_eval():
            return value.dtype, _by_value(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _parameter_key(value: Any) -> Hashable:
    if value is None or isinstance(value, int | str | np.dtype):
        return value
    if isinstance(value, tuple):
        return tuple(map(_parameter_key, value))
    if isinstance(value, AnyJaxpr):
        program, numbers, _ = _Splitter().split(value)
        return program, tuple(map(_by_value, numbers))
    if isinstance(value, types.FunctionType):  # A callback, perhaps written anew.
        shared = value.__globals__, value.__defaults__, value.__kwdefaults__
        ids = map(id, (*shared, *(value.__closure__ or ())))
        return value.__code__, frozenset(enumerate(ids))
    if dataclasses.is_dataclass(value) and hasattr(value, "callback_func"):
        fields = dataclasses.fields(value)
        return _parameter_key(tuple(getattr(value, field.name) for field in fields))
    return value


def _rules_key(equation: core.JaxprEqn) -> Hashable | None:
    """A custom call and its rules at each order, or `None` if they hold tracers.

    A rule usually calls its own function, so the search ends where it meets a call
    that it has seen: the same Python rule, traced alike.
    """
    seen: dict[tuple[object, Hashable], int] = {}
    visits, calls = [], [equation]
    for _ in range(HIGHEST_ORDER):
        deeper = []
        for call in calls:
            found: list[core.JaxprEqn] = []
            rules = trace_rules(call)
            function = call.params["call_jaxpr"]
            splits = [_Splitter(calls=[]).split(function)]
            splits += [_Splitter(calls=found).split(r.jaxpr) for r in rules if r.jaxpr]
            numbers = [number for each in splits for number in each.numbers]
            if not is_known(numbers):
                return None
            key = (
                call.params["num_consts"],
                tuple((rule.jaxpr is None, rule.zeros) for rule in rules),
                tuple(each.program for each in splits),
                tuple(map(_by_value, numbers)),
            )
            known_as = written_rule(call), key
            deeper += [] if known_as in seen else found
            visits.append(seen.setdefault(known_as, len(seen)))
        calls = deeper
    return tuple(key for _, key in seen), tuple(visits)


@dataclasses.dataclass(frozen=True)
class _Splitter:
    """Walks a jaxpr.

    Attributes:
        order: How many rules deep this is.
        calls: If a list, it collects the custom calls, whose rules are then ignored.
    """

    order: int = 0
    calls: list[core.JaxprEqn] | None = None

    def nested(self, jaxpr: AnyJaxpr) -> Split:
        if self.order or self.calls is not None:
            return self.split(jaxpr)
        if (found := _SPLITS.get(jaxpr)) is None:
            found = self.split(jaxpr)
            if len(_SPLITS) >= _MOST_SPLITS:
                _SPLITS.clear()
            if is_known(found.numbers):
                _SPLITS[jaxpr] = found
        return found

    def custom_call(self, equation: core.JaxprEqn) -> tuple[Fixed, Sequence[Split]]:
        function = equation.params["call_jaxpr"]
        if self.calls is not None:
            self.calls.append(equation)
            return Fixed(None, ()), []
        if (key := _rules_key(equation)) is not None:
            return Fixed(bind(equation), key), []
        bodies, zeros = [self.split(function)], ()
        if self.order < HIGHEST_ORDER:
            rule, zeros = trace_rules(equation)[0]
            bodies += [_Splitter(self.order + 1).split(rule)] if rule else []
        is_reverse = equation.primitive.name == "custom_vjp_call"
        settings = is_reverse, equation.params["num_consts"], zeros
        return Fixed(rebuilt(*settings), settings), bodies

    def operation(self, equation: core.JaxprEqn) -> tuple[Fixed, Sequence[Split]]:
        primitive, parameters = equation.primitive, equation.params
        if has_rule(primitive.name):
            return self.custom_call(equation)
        if flow := control_flow(primitive.name, parameters):
            return flow[0], list(map(self.nested, flow[1]))
        key = primitive, *parameters, *map(_parameter_key, parameters.values())
        return Fixed(bind(equation), key), []

    def split(self, given: AnyJaxpr, is_outermost: bool = False) -> Split:
        is_closed = isinstance(given, core.ClosedJaxpr)
        jaxpr: Any = given.jaxpr if is_closed else given
        numbers, outer, kinds, steps = [], [], [], []
        sources: dict[Any, Source] = {v: k for k, v in enumerate(jaxpr.invars)}

        def hoist(value: Real, aval: Any, is_outer: bool) -> Number:
            outer.extend([len(numbers)] * is_outer)
            numbers.append(value)
            kinds.append((aval.shape, aval.dtype))
            return Number(len(numbers) - 1)

        def source(atom: Any) -> Source:
            if not isinstance(atom, core.Literal):
                return sources[atom]
            value, aval = atom.val, cast(Any, atom.aval)
            kind = getattr(aval.dtype, "kind", None)
            # A weak int is one that the user wrote; the rest are mostly indices.
            if kind in ("f", "c") or (kind == "i" and aval.weak_type):
                is_array = isinstance(value, np.ndarray) and value.dtype == aval.dtype
                value = value if is_array else np.asarray(value, aval.dtype)
                return hoist(value, aval, kind == "f")
            return Fixed(value, (aval, _by_value(value)))

        consts = given.consts if is_closed else ()
        for variable, value in zip(jaxpr.constvars, consts, strict=is_closed):
            if not is_outermost and _is_random_key(value) and is_known(value):
                sources[variable] = Fixed(value, _by_value(value))
            else:
                sources[variable] = hoist(value, variable.aval, True)
        count = len(jaxpr.invars)
        for equation in jaxpr.eqns:
            inputs, bodies = tuple(map(source, equation.invars)), []
            operation, splits = self.operation(equation)
            for program, more, _ in splits:
                bodies.append((program, len(numbers), len(numbers) + len(more)))
                numbers += more
            steps.append(Step(equation.primitive.name, operation, inputs, (*bodies,)))
            for variable in equation.outvars:
                sources[variable], count = count, count + 1
        outputs = tuple(map(source, jaxpr.outvars))
        signature = tuple(v.aval for v in jaxpr.invars), tuple(kinds)
        return Split(Program(signature, tuple(steps), outputs), numbers, outer)


def split(jaxpr: core.ClosedJaxpr) -> Split:
    return _Splitter().split(jaxpr, is_outermost=True)
