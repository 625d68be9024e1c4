"""One-line descriptions of problems, for notebooks."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np

from .._runtime.checks import is_known

_MOST_NUMBERS_SHOWN = 9


def _describe(value: Any) -> str:
    if eqx.is_array(value):
        if is_known(value) and value.size <= _MOST_NUMBERS_SHOWN:
            return str(np.asarray(value).tolist())
        return f"<array of shape {value.shape}>"
    if isinstance(value, dict):
        items = (f"{key!r}: {_describe(item)}" for key, item in value.items())
        return f"{{{', '.join(items)}}}"
    if isinstance(value, tuple):
        return f"({', '.join(map(_describe, value))})"
    if type(value).__module__.startswith("sgjax.examples"):
        return "<function>"
    if type(value).__module__.startswith("sgjax._"):
        own_repr = type(value).__repr__ is not eqx.Module.__repr__
        return repr(value) if own_repr else summarise(value)
    if isinstance(value, eqx.Module):
        return f"<{type(value).__name__}>"
    return "<function>" if callable(value) else repr(value)


def summarise(module: eqx.Module) -> str:
    """The module's name and those of its fields that are set."""
    values = {f.name: getattr(module, f.name) for f in dataclasses.fields(module)}
    shown = [
        f"{name}={_describe(value)}"
        for name, value in values.items()
        if value is not None and not (isinstance(value, tuple) and not value)
    ]
    return f"{type(module).__name__}({', '.join(shown)})"
