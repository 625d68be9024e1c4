"""Refusing, before anything is allocated, a size that cannot fit."""

import functools
import math
import os
import pathlib

import jax

from .checks import working_dtype

_MEMBERSHIP = pathlib.Path("/proc/self/cgroup")
_CGROUPS = pathlib.Path("/sys/fs/cgroup")


def _read(path: pathlib.Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def cgroup_limit(membership: pathlib.Path, root: pathlib.Path) -> float:
    """The least limit on this process's cgroup and those above it, in v1 or v2."""
    # A container often sees its own group as the root, whatever its path is said to be.
    groups = {"": "/", "memory": "/"}
    for line in _read(membership).splitlines():
        controllers, _, path = line.partition(":")[2].partition(":")
        groups |= dict.fromkeys(controllers.split(","), path)
    limits = [math.inf]
    for controller, file in [("", "memory.max"), ("memory", "memory.limit_in_bytes")]:
        group = pathlib.PurePosixPath(groups[controller].lstrip("/"))
        for folder in [group, *group.parents]:
            text = _read(root / controller / folder / file).strip()
            limits += [int(text)] if text.isdigit() else []
    return min(limits)


@functools.cache
def _host_bytes() -> float:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows has no `sysconf`.
        return 2.0**40
    return min(total, cgroup_limit(_MEMBERSHIP, _CGROUPS))


def _available_bytes(devices: int) -> float:
    limit = (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")
    if limit is not None:
        return limit * devices
    return _host_bytes() * math.ceil(devices / jax.local_device_count())


def fits_in_memory(floats: float) -> bool:
    """Whether this many numbers fit on one device."""
    return floats * working_dtype().itemsize <= _available_bytes(1)


def require_memory(floats: float, what: str, remedy: str, devices: int = 1) -> None:
    """Raises unless this many numbers fit in the memory of this many devices."""
    needed = floats * working_dtype().itemsize
    available = _available_bytes(devices)
    if needed > available:
        raise ValueError(
            f"{what} needs an estimated {needed / 1e9:,.1f} GB of memory, but there "
            f"are {available / 1e9:,.1f} GB; {remedy}."
        )
