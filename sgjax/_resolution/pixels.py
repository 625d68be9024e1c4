"""What a space loses of a conductivity that has more pixels than it has nodes."""

import jax
import numpy as np

from .._basis.contraction import Layout
from .._data.box import to_physical
from .._data.datum import AbstractDatum, Axes
from .._grids.sampler import Sampler
from .._runtime.checks import concrete_values
from .._runtime.programs import small_program

_SAMPLES_A_PIXEL = 4
_LINES = 8


@small_program
def _values_on(datum: AbstractDatum, axes: Axes) -> jax.Array:
    return datum.values_on(axes, Layout())  # pyright: ignore[reportReturnType]


def lost_resistance(
    alpha: AbstractDatum, sampler: Sampler, axis: int, pixels: int
) -> float:
    """The share of the resistance along an axis that lies in detail between the nodes.

    There the space sees the arithmetic mean of α, and the flux the harmonic one. It is
    zero if the values are traced.
    """
    if (
        known := concrete_values((alpha, sampler.box, sampler.mesh.axes[axis]))
    ) is None:
        return 0.0
    alpha, box, own = known
    counts = [
        _SAMPLES_A_PIXEL * pixels if i == axis else _LINES for i in range(box.dim)
    ]
    shares = [(2 * np.arange(n) + 1) / n - 1 for n in counts]
    with jax.ensure_compile_time_eval():
        axes = [to_physical(box, i, x) for i, x in enumerate(shares)]
        values = np.asarray(_values_on(alpha, axes), float)
        nodes = np.asarray(own.lobatto().nodes)
    for _ in alpha.value_shape():
        values = values[..., min(axis, values.shape[-1] - 1)]
    values = np.moveaxis(values, axis, 0).reshape(counts[axis], -1)
    values = values[:, (np.isfinite(values) & (values > 0)).all(axis=0)]
    x = shares[axis]
    _, starts, gap, sizes = np.unique(
        np.searchsorted(np.sort(nodes), x), True, True, True
    )
    mean = lambda y: np.add.reduceat(y, starts) / sizes
    lost = []
    for line in values.T:
        # The space follows the trend from one gap between nodes to the next.
        trend = np.exp(np.interp(x, mean(x), mean(np.log(line))))
        seen = trend * mean(line / trend)[gap]
        lost.append(1 - (1 / seen).sum() / (1 / line).sum())
    return float(np.mean(lost)) if lost else 0.0
