"""Refusing, before anything is allocated, a size that cannot fit."""

import functools
import math
import os
import pathlib

import jax

from ._checks import working_dtype

_CONTAINER_LIMIT = pathlib.Path("/sys/fs/cgroup/memory.max")


@functools.cache
def _host_bytes() -> float:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no `sysconf`.
        return 2.0**40
    try:
        return min(total, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):
        return total


def _available_bytes(devices: int) -> float:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is not None:
        return limit * devices
    return _host_bytes() * math.ceil(devices / jax.local_device_count())


def require_memory(floats: float, what: str, remedy: str, devices: int = 1) -> None:
    """Raises unless this many numbers fit in the memory of this many devices."""
    needed = floats * working_dtype().itemsize
    available = _available_bytes(devices)
    if needed > available:
        raise ValueError(
            f"{what} needs an estimated {needed / 1e9:,.1f} GB of memory, but there "
            f"are {available / 1e9:,.1f} GB; {remedy}."
        )
