"""Calls with a custom derivative rule, which JAX keeps as Python until it is needed.

A compiled program holds the rules of the first function that it was given. So two
calls count as equal only if their rule is certainly the same; comparing what rules
compute would mean tracing them to every order.
"""

import functools
import inspect
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._runtime.checks import is_known
from .._runtime.equations import bind
from .._runtime.types import Real
from .program import Operation, Same, Split, Values

CUSTOM_CALLS = ("custom_jvp_call", "custom_vjp_call")
# The rules in these parts of JAX read nothing but their arguments.
_MATHEMATICS = {"nn", "numpy", "ops", "scipy"}


def _closure(function: object) -> list[Any]:
    return [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]


def _is_mathematics(function: object) -> bool:
    package, *folders = str(getattr(function, "__module__", "")).split(".")
    return package == "jax" and not _MATHEMATICS.isdisjoint(folders)


def _rule_of_jax(equation: core.JaxprEqn) -> Callable | None:
    """The Python rule of the call, if it is one of JAX's own, like that of `relu`."""
    thunk = equation.params.get("jvp_jaxpr_fun")
    if thunk is None:
        return None
    # JAX holds the rule two closures down. If it moves, the call compiles again.
    cells = (cell for outer in _closure(thunk.f) for cell in _closure(outer))
    rule = next((cell.f for cell in cells if isinstance(cell, type(thunk))), None)
    parts = [rule]
    if getattr(rule, "__qualname__", "").startswith("custom_jvp.defjvps"):
        (parts,) = (cell for cell in _closure(rule) if isinstance(cell, tuple))
    if rule is None or not all(map(_is_mathematics, filter(None, parts))):
        return None
    # An array among `nondiff_argnums` is fixed in the rule, yet a number of the call.
    if equation.params["num_consts"] and len(inspect.signature(rule).parameters) > 2:
        return None
    return rule


def rule_identity(equation: core.JaxprEqn) -> Hashable:
    """What is equal for two calls of equal value only if their derivatives are too.

    A user's rule may read anything, so it stands for itself in this one trace. JAX
    keeps the trace of a jitted function, and with it the identity.
    """
    return Same(_rule_of_jax(equation) or equation.params)


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _zero_tangent(x: Real) -> Real:
    return jnp.zeros_like(x) if _is_float(x) else np.zeros(x.shape, jax.dtypes.float0)


def _restricted(function: Callable[..., Values], x: Values, places: Sequence[int]):
    """The float results as a function of some of the arguments, and their values."""

    def of_some(*some: Real) -> Values:
        given = dict(zip(places, some, strict=True))
        results = function(*(given.get(k, each) for k, each in enumerate(x)))
        return list(filter(_is_float, results))

    return of_some, [x[k] for k in places]


class OpenedCall:
    """A custom call that is run from its programs, and not from its jaxprs.

    That serves where the jaxprs cannot be used as they are: their types are tied to
    a mesh, and JAX cannot carry a rule that closes over a traced value into another
    `jit`. Such values become further arguments.

    Args:
        split: How to split the jaxprs of the function and of its rule.
    """

    def __init__(self, equation: core.JaxprEqn, split: Callable[[Any], Split]):
        self._equation = equation
        self._split = split
        self._is_reverse = equation.primitive.name == "custom_vjp_call"
        self._closed_over: int = equation.params["num_consts"]
        self._rule = functools.cache(self._trace_rule)

    def _trace_rule(self, places: tuple[int, ...]) -> core.ClosedJaxpr:
        """The rule for the arguments in these places, as a map of (co)tangents."""
        function = lambda *x: bind(self._equation)(x)
        inputs = [atom.aval for atom in self._equation.invars]

        def rule(x: Values, seeds: Values) -> Values:
            of_some, some = _restricted(function, x, places)
            if self._is_reverse:
                return jax.vjp(of_some, *some)[1](seeds)
            return jax.jvp(of_some, some, seeds)[1]

        outputs = [v.aval for v in self._equation.outvars if _is_float(v.aval)]
        seeds = outputs if self._is_reverse else [inputs[k] for k in places]
        with self._equation.ctx.manager:
            return jax.make_jaxpr(rule)(inputs, seeds)

    def tracers(self) -> list[Real]:
        """The traced values that the rule closes over, which only tracing it shows."""
        if _rule_of_jax(self._equation):
            return []
        own = list(enumerate(self._equation.invars))[self._closed_over :]
        try:
            rule = self._rule(tuple(k for k, atom in own if _is_float(atom.aval)))
        except Exception:  # The user's own; it is raised if a derivative is taken.
            return []
        return [value for value in rule.consts if not is_known(value)]

    def operation(self, tracers: Values) -> Operation:
        """The call as a function of its arguments, followed by those `tracers`."""
        count = len(self._equation.invars)

        def run(jaxpr: core.ClosedJaxpr, stand_ins: Values, *x: Real) -> Values:
            program, numbers, _ = self._split(jaxpr)
            replaced = dict(zip(map(id, tracers), stand_ins, strict=True))
            return program.run([replaced.get(id(n), n) for n in numbers], *x)

        def plain(*x: Real) -> Values:
            return run(self._equation.params["call_jaxpr"], x[count:], *x[:count])

        def call_jvp(x: Values, dx: Any) -> tuple[Values, Values]:
            y = call(*x)
            varied = [k for k in range(count) if not isinstance(dx[k], SymbolicZero)]
            terms: list[Any] = [[jnp.zeros_like(each) for each in filter(_is_float, y)]]
            if own := tuple(k for k in varied if k >= self._closed_over):
                rule = functools.partial(run, self._rule(own), x[count:], *x[:count])
                seeds = [dx[k] for k in own]
                if self._is_reverse:
                    terms.append(jax.linear_transpose(rule, *terms[0])(seeds))
                else:
                    terms.append(rule(*seeds))
            # The rule says nothing of what the function itself closes over.
            if others := [k for k in varied if k < self._closed_over]:
                seeds = [dx[k] for k in others]
                terms.append(jax.jvp(*_restricted(plain, x, others), seeds)[1])
            sums = map(sum, zip(*terms, strict=True))
            return y, [next(sums) if _is_float(v) else _zero_tangent(v) for v in y]  # pyright: ignore[reportReturnType]

        call = jax.custom_jvp(plain)
        call.defjvp(call_jvp, symbolic_zeros=True)
        return lambda _, arguments: call(*arguments)
