"""The map of a `Mapped` domain as samples, which is how a pickle holds it.

A live result keeps the function itself. Points are located to rounding, and how many
samples that takes shows only in their values, which a solve under `jit` does not know.
"""

import dataclasses
import math
import pickle
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.checks import epsilon
from .._runtime.programs import small_program
from .._runtime.types import Real
from .box import Box
from .charts import Deformed
from .datum import AbstractDatum
from .tabulated import CELL_NODES, Tabulated, last_coefficients, tabulate

_MOST_SAMPLES = 2**22


@small_program
def _errors(table: Tabulated) -> Real:
    """What each axis leaves of the map's error, relative to its largest value."""
    errors = []
    for axis in range(len(table.edges)):
        values = jnp.moveaxis(table.values, axis, 0)
        cells = values.reshape(len(values) // CELL_NODES, CELL_NODES, -1)
        errors.append(jax.vmap(last_coefficients)(cells - cells[:, :1]).max())
    return jnp.stack(errors) / abs(table.values).max()


def with_tabulated_map(chart: Deformed, box: Box, cuts: Sequence[Real]) -> Deformed:
    """The chart with as few samples as meet its map to rounding.

    Args:
        cuts: For each axis of a field on elements, where in [−1, 1] the map may have
            kinks. A batch has leading axes, as its box and its chart do.
    """
    edges = []
    for i, x in enumerate(cuts or [[-1, 1]] * box.dim):
        lower, upper = (np.asarray(c)[..., i, None] for c in (box.lower, box.upper))
        shares = (1 + np.asarray(x)) / 2
        edges.append(lower * (1 - shares) + upper * shares)
    samples = np.full(len(edges), CELL_NODES)

    def attempt(function: AbstractDatum, edges: Sequence[Real]) -> tuple:
        if edges[0].ndim > 1:
            return jax.vmap(attempt)(function, edges)
        table = tabulate(function, edges, samples.tolist())
        assert isinstance(table, Tabulated)
        return table, _errors(table)

    elements = math.prod(x.shape[-1] - 1 for x in edges)
    while True:
        table, errors = attempt(chart.function, edges)
        errors = np.reshape(errors, (-1, len(edges))).max(axis=0)
        is_coarse = errors > 16 * epsilon()
        samples *= 1 + is_coarse
        if not is_coarse.any() or elements * samples.prod() > _MOST_SAMPLES:
            break
    if not errors.max() < epsilon() ** 0.5:
        raise pickle.PicklingError(
            "`geometry` is a map that is not smooth, so a pickle cannot hold it as "
            f"samples: they miss it by {errors.max():.0e}. Solve on `Elements` with "
            "`breaks` at its kinks, or save with `eqx.tree_serialise_leaves`."
        )
    return dataclasses.replace(chart, function=table)
