"""What lets a solve stand inside any JAX program: identities that mend its types."""

import functools
from collections.abc import Callable
from typing import TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable)


def _identity(name: str) -> jax.extend.core.Primitive:
    primitive = jax.extend.core.Primitive(name)
    primitive.def_impl(lambda x, **_: x)
    mlir.register_lowering(primitive, lambda _, x, **__: [x])
    batching.defvectorized(primitive)
    return primitive


def fresh_views(tree: T) -> T:
    """New objects for the same NumPy data.

    JAX remembers the dtype that it gave an array object, even in the other precision.
    """
    return jax.tree.map(lambda x: x.view() if isinstance(x, np.ndarray) else x, tree)


# Differentiating drops this mark, so only a plain transposition meets it.
_not_linear = _identity("sgjax_not_linear")
_not_linear.def_abstract_eval(lambda aval: aval)
ad.defjvp(_not_linear, lambda tangent, _: tangent)


def _refuse_transposition(*_: object):
    raise TypeError(
        "JAX cannot transpose `solve` or `simulate`, as `jax.linear_transpose` and the "
        "solvers of `jax.scipy.sparse.linalg` do: even where the result is linear in a "
        "datum, its checks are not. Pass the linear map "
        "`jax.linearize(function, zeros)[1]` in place of `function`."
    )


ad.primitive_transposes[_not_linear] = _refuse_transposition


def not_transposable(tree: T) -> T:
    """`tree`, but transposing it is an error that names the remedy."""

    def mark(x: object) -> object:
        is_traced = isinstance(x, jax.core.Tracer) and eqx.is_inexact_array(x)
        return _not_linear.bind(x) if is_traced else x

    return jax.tree.map(mark, tree)


def is_eager(leaves: list[object]) -> bool:
    """Whether no leaf is traced, and an operation would run now, not be staged."""
    probe = _not_linear.bind(0.0)
    return not any(isinstance(x, jax.core.Tracer) for x in (probe, *leaves))


# JAX 0.10 moved this function.
trace_state = (
    getattr(jax.extend.core, "get_opaque_trace_state", None)
    or vars(jax.core)["get_opaque_trace_state"]
)
_TOP_LEVEL = trace_state()


def is_transformed() -> bool:
    """Whether this runs inside `jit`, `vmap`, `grad` or another transformation."""
    return trace_state() != _TOP_LEVEL


def _varying_axes(x: Array) -> frozenset[str]:
    """The axes of a `shard_map` along which the type of `x` says that it varies."""
    aval = jax.typeof(x)
    manual = getattr(aval, "manual_axis_type", None)
    return aval.vma if manual is None else manual.varying


def _vary(x: Array, axes: frozenset[str]) -> Array:
    missing = tuple(sorted(axes - _varying_axes(x), key=str))
    if not missing:
        return x
    return jax.lax.pcast(x, missing, to="varying")


def vary_alike(tree: T) -> T:
    """`tree`, with each array varying along every `shard_map` axis that any does.

    JAX's functions do this for their arguments, but its primitives, the carries of
    its loops and the cotangents of `jax.vjp` need it done.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(tree)))
    return jax.tree.map(lambda x: _vary(x, axes), tree)


# Unlike `pcast`, this is its own transpose: the devices' cotangents are never summed.
_retype = _identity("sgjax_retype")
ad.deflinear2(
    _retype, lambda ct, _, old, new: [_retyped(ad.instantiate_zeros(ct), old)]
)


@_retype.def_abstract_eval
def _(aval: jax.core.ShapedArray, *, old: frozenset[str], new: frozenset[str]):
    if aval.sharding.mesh.empty:  # As that of a constant may be.
        mesh = jax.sharding.get_abstract_mesh()
        aval = aval.update(sharding=jax.NamedSharding(mesh, aval.sharding.spec))
    manual = getattr(aval, "manual_axis_type", None)
    if manual is None:
        return aval.update(vma=new)
    return aval.update(manual_axis_type=manual.update(varying=new))


def _retyped(x: Array, axes: frozenset[str]) -> Array:
    old = _varying_axes(x)
    return x if old == axes else _retype.bind(x, old=old, new=axes)


def _with_automatic_axes(function: Callable[[T], PyTree], arrays: T) -> PyTree:
    """Calls it with the layout of its arrays left to the compiler.

    On the explicit axes of a mesh, which `jax.make_mesh` gives by default, layouts are
    part of the types, and JAX fails to batch a loop that starts from a constant.
    """
    axes = jax.sharding.get_abstract_mesh().explicit_axes
    if not axes:
        return function(arrays)
    return jax.sharding.auto_axes(function, axes=axes, out_sharding=jax.P())(arrays)


def on_each_device(function: Function) -> Function:
    """Hides from `function` how the caller has spread its arguments over devices.

    Inside a `shard_map`, a loop's carry must vary from its start if it ever does, which
    those inside JAX's GMRES do not. `function` must not communicate along the caller's
    axes.
    """

    @functools.wraps(function)
    def local(*arguments: PyTree) -> PyTree:
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(arrays)))
        if not (axes or jax.sharding.get_abstract_mesh().explicit_axes):
            return function(*arguments)

        others = None

        def on_arrays(arrays: PyTree) -> PyTree:
            nonlocal others
            results = function(*eqx.combine(arrays, rest))
            arrays, others = eqx.partition(results, eqx.is_array)
            return arrays

        hide = lambda x: _retyped(_vary(jnp.asarray(x), axes), frozenset())
        arrays = _with_automatic_axes(on_arrays, jax.tree.map(hide, arrays))
        arrays = jax.tree.map(lambda x: _retyped(x, axes), arrays)
        return eqx.combine(arrays, others)

    return cast(Function, local)
