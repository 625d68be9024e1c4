"""Tracing and compiling a solve once, however many derivatives use it."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.custom_batching
import jax.extend.core
from jaxtyping import Array, PyTree

from .._runtime.types import Vector

Function = TypeVar("Function", bound=Callable)

# Up to here, solving for right-hand sides in turn is as fast as solving side by side.
_FEW = 4


class Closure(eqx.Module):
    """A map between vectors, as a pytree whose leaves are the arrays that it uses."""

    program: jax.extend.core.Jaxpr = eqx.field(static=True)
    arrays: list[Array]

    @classmethod
    def of(cls, function: Callable[[Vector], Vector], like: Vector) -> "Closure":
        # A user's function need be neither hashable nor free of state.
        traced = jax.make_jaxpr(lambda x: function(x))(like)
        return cls(traced.jaxpr, list(traced.consts))

    def __call__(self, x: Vector) -> Vector:
        leaves, structure = jax.tree.flatten(x)
        program = jax.extend.core.ClosedJaxpr(self.program, self.arrays)
        return structure.unflatten(jax.extend.core.jaxpr_as_fun(program)(*leaves))


def shared(solve: Function) -> Function:
    """Lets every call of `solve(system, ...)` with equal types use one program.

    XLA compiles equal kernels once, so such calls cost little more than the first. A
    batch would need kernels of its own, so a small one with one system is a loop.
    The result cannot be differentiated.
    """
    jitted = eqx.filter_jit(solve)

    @functools.wraps(solve)
    def call(*arguments: PyTree) -> PyTree:
        arrays, rest = eqx.partition(list(arguments), eqx.is_array)
        plain = lambda arrays: jitted(*eqx.combine(arrays, rest))
        batchable = jax.custom_batching.custom_vmap(plain)

        @batchable.def_vmap
        def _(size: int, are_batched: list[PyTree], arrays: PyTree):
            (is_batched,) = are_batched
            is_few = isinstance(size, int) and size <= _FEW
            if is_few and not any(jax.tree.leaves(is_batched[0])):
                members, common = eqx.partition(arrays, is_batched)
                out = jax.lax.map(
                    lambda m: call(*eqx.combine(m, common, rest)), members
                )
            else:
                axes = jax.tree.map(lambda mapped: 0 if mapped else None, is_batched)
                out = jax.vmap(plain, (axes,))(arrays)
            return out, jax.tree.map(lambda _: True, out)

        # A derivative rule runs under an empty mesh, and other code under none at all,
        # which `jit` would take for a reason to trace again.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return batchable(arrays)

    return cast(Function, call)
