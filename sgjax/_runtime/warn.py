"""Warnings that point at the user's line, and that one thread can silence."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

# The packages whose frames lie between the user's call and a warning.
_PASSED_THROUGH = (__name__.partition(".")[0], "equinox", "jax")

_silenced: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warns at the user's line, so that each of their calls is reported."""
    if issubclass(category, _silenced.get()):
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _PASSED_THROUGH:
            break
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def is_silenced(category: type[Warning]) -> bool:
    return category in _silenced.get()


@contextlib.contextmanager
def silenced(category: type[Warning]) -> Iterator[None]:
    """Makes `warn` drop a category of warnings, in the present thread alone.

    `warnings.catch_warnings` swaps the filters of the whole process, so two threads
    that overlap in it can leave a warning switched off for good.
    """
    token = _silenced.set((*_silenced.get(), category))
    try:
        yield
    finally:
        _silenced.reset(token)
