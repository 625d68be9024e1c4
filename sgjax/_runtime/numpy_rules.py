"""JAX's commonest primitives, written in NumPy.

Each rule takes a primitive's operands and parameters. The caller casts its result to
the type that JAX has inferred.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
import scipy.linalg
from numpy.lib.stride_tricks import as_strided

_FILL = jax.lax.GatherScatterMode.FILL_OR_DROP


def _others(rank: int, axes: Sequence[int]) -> list[int]:
    return [axis for axis in range(rank) if axis not in axes]


def _broadcast_in_dim(x, *, shape, broadcast_dimensions, **_):
    lengths = [1] * len(shape)
    for axis, length in zip(broadcast_dimensions, x.shape, strict=True):
        lengths[axis] = length
    x = x.reshape(lengths)
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _iota(*, dtype, shape, dimension, **_):
    line = np.arange(shape[dimension], dtype=dtype)
    return _broadcast_in_dim(line, shape=shape, broadcast_dimensions=(dimension,))


def _reshape(x, *, new_sizes, dimensions, **_):
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _slice(x, *, start_indices, limit_indices, strides, **_):
    steps = strides or [1] * x.ndim
    return x[tuple(map(slice, start_indices, limit_indices, steps))]


def _window(
    x: np.ndarray, starts: Sequence[np.ndarray], sizes: Sequence[int]
) -> tuple[slice, ...]:
    """The slices of that size from those starts, moved back inside if they overrun."""
    slices = []
    for start, size, length in zip(starts, sizes, x.shape, strict=True):
        first = min(max(int(start), 0), length - size)
        slices.append(slice(first, first + size))
    return tuple(slices)


def _dynamic_update_slice(x, update, *starts, **_):
    x = x.copy()
    x[_window(x, starts, update.shape)] = update
    return x


def _pad(x, value, *, padding_config, **_):
    """A negative margin crops, so margins are added first and then cut."""
    shape = []
    inside = []
    kept = []
    for (low, high, gap), length in zip(padding_config, x.shape, strict=True):
        start = max(low, 0)
        end = start + max(length * (gap + 1) - gap, 0)
        shape.append(end + max(high, 0))
        inside.append(slice(start, end, gap + 1))
        kept.append(slice(max(-low, 0), end + high))
    padded = np.full(shape, value)
    padded[tuple(inside)] = x
    return padded[tuple(kept)]


def _select_n(which, *cases, **_):
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    return np.choose(which, cases, mode="clip")


def _divide(x, y, **_):
    """Integers are divided towards zero."""
    return x / y if x.dtype.kind == "f" else (x - np.fmod(x, y)) // y


def _convert(x, *, new_dtype, **_):
    if x.dtype.kind != "f" or new_dtype.kind not in "iu":
        return x
    # XLA takes NaN to zero and saturates, where NumPy's results are undefined.
    limits = np.iinfo(new_dtype)
    inside = np.maximum(np.nan_to_num(x), limits.min).astype(new_dtype)
    return np.where(x >= limits.max, limits.max, inside)


def _dot_general(x, y, *, dimension_numbers, **_):
    (x_summed, y_summed), (x_batch, y_batch) = dimension_numbers
    x_free = _others(x.ndim, [*x_summed, *x_batch])
    y_free = _others(y.ndim, [*y_summed, *y_batch])

    def as_matrices(array: np.ndarray, *groups: Sequence[int]) -> np.ndarray:
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        order = [axis for group in groups for axis in group]
        matrices = array.transpose(order).reshape(sizes)
        # BLAS takes only rows or columns that lie side by side.
        is_packed = matrices.flags.c_contiguous or matrices.mT.flags.c_contiguous
        return matrices if is_packed else matrices.copy()

    left = as_matrices(x, x_batch, x_free, x_summed)
    right = as_matrices(y, y_batch, y_summed, y_free)
    shape = [x.shape[axis] for axis in (*x_batch, *x_free)]
    product = left * right if left.shape[2] == 1 else left @ right
    return product.reshape(shape + [y.shape[axis] for axis in y_free])


def _gather(x, indices, *, dimension_numbers, slice_sizes, mode, fill_value, **_):
    """Indexes a view of `x` that has one window of `slice_sizes` at each start."""
    offsets, collapsed, indexed, x_batch, index_batch = dimension_numbers
    batch = indices.shape[:-1]
    counts = [n - size + 1 for n, size in zip(x.shape, slice_sizes, strict=True)]
    kept = _others(x.ndim, [*collapsed, *x_batch])
    moving = [*indexed, *x_batch]
    windows = as_strided(
        x,
        [counts[axis] for axis in moving] + [slice_sizes[axis] for axis in kept],
        [x.strides[axis] for axis in moving + kept],
    )
    wanted = [indices[..., k] for k in range(len(indexed))]
    wanted += [_iota(dtype=int, shape=batch, dimension=k) for k in index_batch]
    if len(wanted) == 1 and windows.flags.c_contiguous:
        found = windows.take(wanted[0], axis=0, mode="clip")
    else:
        pairs = zip(wanted, windows.shape, strict=False)
        starts = tuple(start.astype(int).clip(0, count - 1) for start, count in pairs)
        found = np.broadcast_to(windows[starts], batch + windows.shape[len(starts) :])
    if mode == _FILL:
        is_inside = (indices >= 0) & (indices < np.take(counts, indexed))
        is_inside = is_inside.all(axis=-1).reshape(batch + (1,) * len(kept))
        found = np.where(is_inside, found, np.asarray(fill_value, x.dtype))
    order = _others(found.ndim, offsets) + list(offsets)
    return found.transpose(np.argsort(order))


def _scatter(combine: Callable, x, indices, updates, *, dimension_numbers, mode, **_):
    """The places that it writes are those that the same indices would gather."""
    offsets, inserted, _, x_batch, _ = dimension_numbers
    sizes = [1] * x.ndim
    for axis, own in zip(_others(x.ndim, [*inserted, *x_batch]), offsets, strict=True):
        sizes[axis] = updates.shape[own]
    places = _gather(
        np.arange(x.size).reshape(x.shape),
        indices,
        dimension_numbers=dimension_numbers,
        slice_sizes=sizes,
        mode=mode if mode == jax.lax.GatherScatterMode.CLIP else _FILL,
        fill_value=x.size,
    )
    with_spare = np.append(x, np.zeros(1, x.dtype))  # It takes what is dropped.
    combine(with_spare, places.ravel(), updates.ravel())
    return with_spare[:-1].reshape(x.shape)


def _substitute(matrix, b, *, left_side, lower, transpose_a, unit_diagonal, **_):
    """The triangular solve. For a singular matrix BLAS gives NaN, as XLA does."""
    solve: Any = scipy.linalg.get_blas_funcs("trsm", (matrix, b))
    flags = {"lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
    x = np.empty(b.shape, b.dtype)
    for k in np.ndindex(b.shape[:-2]):
        x[k] = solve(1, matrix[k], b[k], side=not left_side, **flags)
    return x


def _sort(*arrays, dimension, num_keys, **_):
    order = np.lexsort(arrays[:num_keys][::-1], dimension)
    return [np.take_along_axis(x, order, dimension) for x in arrays]


def _round(x, *, rounding_method, **_):
    is_tie = abs(x - np.trunc(x)) == 0.5
    is_away = rounding_method == jax.lax.RoundingMethod.AWAY_FROM_ZERO
    return np.where(is_tie & is_away, x + np.sign(x) / 2, np.rint(x))


def _elementwise(function: Callable) -> Callable:
    return lambda *operands, **_: function(*operands)


def _reduction(function: np.ufunc) -> Callable:
    return lambda x, *, axes, **_: function.reduce(x, axis=tuple(axes))


def _extreme(function: np.ufunc, end: int) -> Callable:
    """The extreme of nothing is the other end of its type's range."""

    def rule(x, *, axes, **_):
        ends = (-np.inf, np.inf) if x.dtype.kind == "f" else (False, True)
        if x.dtype.kind in "iu":
            ends = np.iinfo(x.dtype).min, np.iinfo(x.dtype).max
        return function.reduce(x, axis=tuple(axes), initial=ends[end])

    return rule


_ELEMENTWISE = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "cos": np.cos,
    "eq": np.equal,
    "exp": np.exp,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "pow": np.power,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "stop_gradient": lambda x: x,
    "sub": np.subtract,
    "tanh": np.tanh,
}
_REDUCTIONS = {
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
    "reduce_prod": np.multiply,
    "reduce_sum": np.add,
}

# By the name of the primitive.
RULES: dict[str, Callable[..., Any]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **{name: _reduction(function) for name, function in _REDUCTIONS.items()},
    "argmax": lambda x, *, axes, **_: x.argmax(*axes),
    "argmin": lambda x, *, axes, **_: x.argmin(*axes),
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "convert_element_type": _convert,
    "div": _divide,
    "dot_general": _dot_general,
    "dynamic_slice": lambda x, *at, slice_sizes, **_: x[_window(x, at, slice_sizes)],
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "integer_pow": lambda x, *, y, **_: x**y,
    "iota": _iota,
    "optimization_barrier": lambda *arrays, **_: arrays,
    "pad": _pad,
    "reduce_max": _extreme(np.maximum, 0),
    "reduce_min": _extreme(np.minimum, 1),
    "reshape": _reshape,
    "rev": lambda x, *, dimensions, **_: np.flip(x, dimensions),
    "round": _round,
    "scatter": functools.partial(_scatter, np.put),
    "scatter-add": functools.partial(_scatter, np.add.at),
    "select_n": _select_n,
    "sgjax_not_linear": lambda x: x,
    "sgjax_with_tangent_rule": lambda *arrays, count, **_: arrays[:count],
    "slice": _slice,
    "sort": _sort,
    "split": lambda x, *, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions, **_: x.squeeze(dimensions),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "transpose": lambda x, *, permutation, **_: x.transpose(permutation),
    "triangular_solve": _substitute,
    "unstack": lambda x, *, axis, **_: list(np.moveaxis(x, axis, 0)),
    "unvmap_any": np.any,
}
