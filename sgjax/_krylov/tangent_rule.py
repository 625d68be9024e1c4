"""Giving a value its derivative, in a way that every transformation keeps.

`jax.custom_jvp` would do, but inside a `lax.scan` reverse mode drops its rule. The
gradient is then right, and the Hessian silently wrong. A primitive is never dropped.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.extend.core
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

T = TypeVar("T")

# Its first `count` operands are its results, and `rule` gives their tangents.
_with_rule = jax.extend.core.Primitive("sgjax_with_tangent_rule")
_with_rule.multiple_results = True
_with_rule.def_impl(lambda *arrays, count, rule: arrays[:count])
_with_rule.def_abstract_eval(lambda *avals, count, rule: avals[:count])
mlir.register_lowering(_with_rule, lambda _, *values, count, rule: values[:count])


def _jvp(
    primals: Sequence[Array], tangents: Sequence[Any], *, count: int, rule: Callable
):
    values = _with_rule.bind(*primals, count=count, rule=rule)
    given = [None if isinstance(t, ad.Zero) else t for t in tangents[count:]]
    return values, rule(values, list(primals[count:]), given)


def _batched(
    arrays: Sequence[Array], axes: Sequence[Any], *, count: int, rule: Callable
):
    size = next(x.shape[a] for x, a in zip(arrays, axes, strict=True) if a is not None)
    values = [
        jnp.broadcast_to(x, (size, *x.shape)) if a is None else jnp.moveaxis(x, a, 0)
        for x, a in zip(arrays[:count], axes, strict=False)
    ]
    others = list(axes[count:])
    mapped = jax.vmap(rule, in_axes=(0, others, others))
    return _with_rule.bind(*values, *arrays[count:], count=count, rule=mapped), [
        0
    ] * count


ad.primitive_jvps[_with_rule] = _jvp
batching.primitive_batchers[_with_rule] = _batched


def with_tangent_rule(
    rule: Callable[[T, PyTree, PyTree], T], value: T, given: PyTree
) -> T:
    """`value`, whose tangent is `rule(value, given, tangents of given)`.

    Tangents that are known to be zero are `None`. The rule may close over no array.
    """
    values, of_value = jax.tree.flatten(value)
    leaves, of_given = jax.tree.flatten(given)
    places = [k for k, leaf in enumerate(leaves) if isinstance(leaf, jax.Array)]
    rest = [None if isinstance(leaf, jax.Array) else leaf for leaf in leaves]

    def put(arrays: list[Any], others: list[Any]) -> PyTree:
        placed = dict(zip(places, arrays, strict=True))
        return of_given.unflatten([placed.get(k, x) for k, x in enumerate(others)])

    def on_leaves(values: list[Array], arrays: list[Array], tangents: list[Any]):
        trees = put(arrays, rest), put(tangents, [None] * len(rest))
        return jax.tree.leaves(rule(of_value.unflatten(values), *trees))

    operands = *values, *(leaves[k] for k in places)
    return of_value.unflatten(
        _with_rule.bind(*operands, count=len(values), rule=on_leaves)
    )
