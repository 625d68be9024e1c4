"""Running a jaxpr's equations, with nested programs in place of nested jaxprs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.extend.core as core
import jax.numpy as jnp

from .._runtime.equations import bind, scan_counts
from .._runtime.types import Real
from .program import Body, Fixed, Operation, Values


def as_traced(equation: core.JaxprEqn) -> Operation:
    """The operation of an equation that keeps any jaxprs of its own."""
    run = bind(equation)
    return lambda _, arguments: run(arguments)


def _call(bodies: Sequence[Body], arguments: Values) -> Values:
    return bodies[0](*arguments)


def _cond(bodies: Sequence[Body], arguments: Values) -> Values:
    return jax.lax.switch(arguments[0], list(bodies), *arguments[1:])


def _scan(consts: int, carried: int, length: int, reverse: bool, unroll: int):
    def operation(bodies: Sequence[Body], arguments: Values) -> Values:
        def step(carry: Values, slices: Values) -> tuple[Values, Values]:
            results = bodies[0](*arguments[:consts], *carry, *slices)
            return results[:carried], results[carried:]

        start = arguments[consts:][:carried]
        rows = arguments[consts + carried :]
        end, stacked = jax.lax.scan(step, start, rows, length, reverse, unroll)
        return [*end, *stacked]

    return operation


def if_unfinished(flags: Real, moved: Values, carry: Values) -> Values:
    """A loop's next carry, in which a batch's finished members keep their own."""
    return [
        jnp.where(jnp.expand_dims(flags, range(flags.ndim, jnp.ndim(new))), new, old)
        for new, old in zip(moved, carry, strict=True)
    ]


def _while(in_test: int, in_step: int) -> Operation:
    def operation(bodies: Sequence[Body], arguments: Values) -> Values:
        test, step = bodies
        goes_on = lambda carry: jnp.asarray(test(*arguments[:in_test], *carry)[0])

        def advance(carry: Values) -> Values:
            moved = step(*arguments[in_test:][:in_step], *carry)
            flags = goes_on(carry)
            return if_unfinished(flags, moved, carry) if flags.ndim else moved

        start = list(arguments[in_test + in_step :])
        return jax.lax.while_loop(lambda carry: goes_on(carry).any(), advance, start)

    return operation


def _checkpoint(policy: Callable[..., bool] | None) -> Operation:
    def operation(bodies: Sequence[Body], arguments: Values) -> Values:
        return jax.checkpoint(lambda *x: bodies[0](*x), policy=policy)(*arguments)

    return operation


def control_flow(name: str, p: Mapping[str, Any]) -> tuple[Fixed, Sequence[Any]] | None:
    """A primitive as an operation that takes new bodies, and its present jaxprs."""
    if name == "jit":
        return Fixed(_call, ()), [p["jaxpr"]]
    if name == "cond" and p.get("branches_platforms") is None:
        return Fixed(_cond, ()), p["branches"]
    if name == "while":
        counts = p["cond_nconsts"], p["body_nconsts"]
        return Fixed(_while(*counts), counts), [p["cond_jaxpr"], p["body_jaxpr"]]
    if name == "scan" and (counts := scan_counts(p)):
        settings = *counts, p["length"], p["reverse"], p["unroll"]
        return Fixed(_scan(*settings), settings), [p["jaxpr"]]
    if name in ("checkpoint", "remat2"):
        # The policy changes no result, so it is no part of the key.
        return Fixed(_checkpoint(p["policy"]), ()), [p["jaxpr"]]
    return None
