"""Custom derivative rules, which JAX keeps as Python until it differentiates."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.linear_util import WrappedFun

from .._runtime.types import Real
from .operations import bind
from .program import Body, Operation, Values

# Rules are followed to this order. A Hessian through a nonlinearity needs the fourth.
HIGHEST_ORDER = 5


class Rule(NamedTuple):
    """A rule as a jaxpr, or `None` if tracing it raises.

    A forward rule maps arguments and tangents to results and tangents, less those in
    `zeros`. A reverse rule maps arguments and cotangents to cotangents.
    """

    jaxpr: core.ClosedJaxpr | None
    zeros: tuple[bool, ...] = ()


def has_rule(name: str) -> bool:
    return name in ("custom_jvp_call", "custom_vjp_call")


def written_rule(equation: core.JaxprEqn) -> object:
    """The Python function behind a rule, or else an object equal to no other."""
    nodes = [equation.params.get("bwd")]
    if "jvp_jaxpr_fun" in equation.params:
        nodes = [equation.params["jvp_jaxpr_fun"].f]
        for _ in range(2):  # JAX holds it two closures down.
            cells = (getattr(node, "__closure__", None) or () for node in nodes)
            nodes = [cell.cell_contents for each in cells for cell in each]
    found = [node.f for node in nodes if isinstance(node, WrappedFun)]
    return found[0] if len(found) == 1 and isinstance(found[0], Hashable) else object()


def _is_float(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jnp.inexact)


def _partial(function: Any, arguments: Values, places: Sequence[int]) -> Any:
    """The function of the arguments in these places alone."""

    def of_some(*some: Real) -> Values:
        given = dict(zip(places, some, strict=True))
        return function(*(given.get(k, x) for k, x in enumerate(arguments)))

    return of_some


def _reverse(equation: core.JaxprEqn) -> Rule:
    closed_over, operation = equation.params["num_consts"], bind(equation)

    def float_results(*arguments: Real) -> Values:
        return list(filter(_is_float, operation((), arguments)))

    def pull(arguments: Values, cotangents: Values) -> Values:
        places = [k for k, x in enumerate(arguments) if _is_float(x)]
        places = [k for k in places if k >= closed_over]
        function = _partial(float_results, arguments, places)
        return jax.vjp(function, *(arguments[k] for k in places))[1](cotangents)

    inputs, outputs = (
        [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in atoms]  # pyright: ignore
        for atoms in (equation.invars, equation.outvars)
    )
    try:
        return Rule(jax.make_jaxpr(pull)(inputs, list(filter(_is_float, outputs))))
    except Exception:  # The user's own; it is raised again if a derivative is taken.
        return Rule(None)


def trace_rules(equation: core.JaxprEqn) -> list[Rule]:
    """The rule for all arguments; if it refuses that, also those for each alone."""
    parameters = equation.params
    if equation.primitive.name == "custom_vjp_call":
        return [_reverse(equation)]
    trace = parameters["jvp_jaxpr_fun"].call_wrapped
    places = range(len(equation.invars) - parameters["num_consts"])

    def forward(varied: Sequence[int]) -> Rule:
        try:
            jaxpr, consts, zeros = trace(*(k not in varied for k in places))
        except Exception:  # As above.
            return Rule(None)
        return Rule(core.ClosedJaxpr(jaxpr, consts), tuple(zeros))

    whole = forward(places)
    if whole.jaxpr is None and parameters["symbolic_zeros"]:
        return [whole, *(forward([k]) for k in places)]
    return [whole]


def _zero_tangent(x: Real) -> Real:
    return jnp.zeros_like(x) if _is_float(x) else np.zeros(x.shape, jax.dtypes.float0)


def _forward_tangents(rule: Body, zeros: Sequence[bool], x: Values, dx: Values):
    results = rule(*x, *dx)
    y, rest = results[: len(zeros)], iter(results[len(zeros) :])
    pairs = zip(y, zeros, strict=True)
    return y, [_zero_tangent(each) if zero else next(rest) for each, zero in pairs]


def _transposed_tangents(rule: Body, y: Values, x: Values, dx: Values) -> Values:
    pull = jax.linear_transpose(lambda *dy: rule(*x, *dy), *filter(_is_float, y))
    rest = iter(pull(list(filter(_is_float, dx))))
    return [next(rest) if _is_float(each) else _zero_tangent(each) for each in y]


def rebuilt(is_reverse: bool, closed_over: int, zeros: Sequence[bool]) -> Operation:
    """A custom call whose bodies, the function and its rule, take their numbers.

    JAX cannot carry a rule that closes over a traced value into another `jit`.
    """

    @jax.custom_jvp
    def call(bodies: Sequence[Body], arguments: Values) -> Values:
        return bodies[0](*arguments)

    def call_jvp(primals: Any, tangents: Any) -> tuple[Values, Values]:
        (bodies, x), dx = primals, tangents[1]
        if len(bodies) == 1:
            raise NotImplementedError(
                "A custom derivative rule that closes over a traced value must be "
                f"traceable, and serves up to order {HIGHEST_ORDER}; pass that value "
                "to the custom function as an argument."
            )
        varied = [k for k, t in enumerate(dx) if not isinstance(t, SymbolicZero)]
        dx = [dx[k] if k in varied else _zero_tangent(x[k]) for k in range(len(x))]
        if is_reverse:
            y = call(bodies, x)
            dy = _transposed_tangents(bodies[1], y, x, dx[closed_over:])
        else:
            own = x[closed_over:], dx[closed_over:]
            y, dy = _forward_tangents(bodies[1], zeros, *own)
        # The rule says nothing of what the function closes over.
        if places := [k for k in varied if k < closed_over]:
            some = [x[k] for k in places], [dx[k] for k in places]
            _, more = jax.jvp(_partial(bodies[0], x, places), *some)
            dy = [a + b if _is_float(a) else a for a, b in zip(dy, more, strict=True)]
        return y, dy

    call.defjvp(call_jvp, symbolic_zeros=True)
    return call
