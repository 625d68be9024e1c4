"""Measurements and their deviations, checked and laid end to end."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from .._runtime.checks import as_real


def _matched(outputs: PyTree, given: Any, name: str) -> list[np.ndarray]:
    """One array for each array of the model's outputs."""
    try:
        parts = jax.tree.structure(outputs).flatten_up_to(given)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` must be arranged as the result of `forward` is, which is "
            f"{jax.tree.map(lambda x: x.shape, outputs)}. Let `forward` return what "
            "was read, such as `state(points)`."
        ) from error
    return [np.asarray(as_real(part, name), np.float64) for part in parts]


def _deviations(outputs: PyTree, noise: Any) -> list[np.ndarray]:
    """One deviation for each reading."""
    shapes = [x.shape for x in jax.tree.leaves(outputs)]
    if not isinstance(noise, dict | list | tuple) and np.ndim(noise) == 0:
        noise = jax.tree.map(lambda _: noise, outputs)
    deviations = []
    for part, shape in zip(_matched(outputs, noise, "noise"), shapes, strict=True):
        try:
            deviations.append(np.broadcast_to(part, shape))
        except ValueError as error:
            raise ValueError(
                f"`noise` has shape {part.shape}, but `data` has {shape}; give one "
                "standard deviation, or one for each reading."
            ) from error
    return deviations


class Readings(NamedTuple):
    """The readings that are not NaN. `kept` holds their places among all."""

    values: Float[np.ndarray, " m"]
    noise: Float[np.ndarray, " m"]
    kept: Int[np.ndarray, " m"]

    @classmethod
    def like(cls, outputs: PyTree, data: Any, noise: Any) -> "Readings":
        """Checks the user's arguments against the shapes that the model returns."""
        parts = _matched(outputs, data, "data")
        for part, output in zip(parts, jax.tree.leaves(outputs), strict=True):
            if output.dtype.kind == "c":
                raise ValueError(
                    "`forward` returns complex numbers; return the real and imaginary "
                    "parts, and give `data` likewise."
                )
            if part.shape != output.shape:
                raise ValueError(
                    f"`data` has shape {part.shape}, but `forward` returns "
                    f"{output.shape}; give one reading for each of its numbers, and "
                    "NaN for any that is missing."
                )
        values = np.concatenate([np.zeros(0), *map(np.ravel, parts)])
        kept = np.flatnonzero(~np.isnan(values))
        if np.isinf(values).any() or not len(kept):
            raise ValueError(
                "`data` must hold at least one reading, and none that is infinite; "
                "mark a missing one as NaN."
            )
        deviations = np.concatenate(list(map(np.ravel, _deviations(outputs, noise))))
        deviations = deviations[kept]
        if not ((deviations > 0) & (deviations < np.inf)).all():
            raise ValueError(
                "`noise` must be positive and finite; for exact readings give the "
                "error of the model."
            )
        return cls(values[kept], deviations, kept)
