"""One solver on one problem, and how it is measured."""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

from .._measure import peak_memory, time_call
from ._contests import Entry


class Trial(NamedTuple):
    """`solve` is timed; `error` checks what it returned, off the clock."""

    solve: Callable[[], Any]
    error: Callable[[Any], float]


class Outcome(NamedTuple):
    error: float
    cold: float
    warm: float
    memory: int


def measure(entry: Entry) -> Outcome:
    # Imported here, so that a peer is loaded only by the process that runs it.
    module = importlib.import_module(f"._{entry.package}", __package__)
    trial = getattr(module, entry.trial)(**entry.options)
    timing = time_call(trial.solve, repeats=50, budget=3.0)
    memory = peak_memory()
    return Outcome(trial.error(timing.value), timing.cold, timing.warm, memory)
