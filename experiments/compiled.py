"""What a compiled program sends between devices, read from its text."""

import math
import re
from typing import NamedTuple

import jax

_KINDS = "all-to-all|all-gather|all-reduce|collective-permute|reduce-scatter"
_LINE = re.compile(rf"= (?P<result>.*?) (?P<kind>{_KINDS})(?:-start)?\(")
_ARRAY = re.compile(r"\w+\[([\d,]*)\]")


class Collective(NamedTuple):
    kind: str
    numbers: int  # In its result, on one device.


def collectives(compiled: jax.stages.Compiled) -> list[Collective]:
    found = []
    for match in _LINE.finditer(compiled.as_text()):
        shapes = [s.split(",") if s else [] for s in _ARRAY.findall(match["result"])]
        numbers = sum(math.prod(map(int, shape)) for shape in shapes)
        found.append(Collective(match["kind"], numbers))
    return found


def bytes_per_device(compiled: jax.stages.Compiled) -> int:
    """Arguments, results and workspace."""
    memory = compiled.memory_analysis()
    return (
        memory.argument_size_in_bytes
        + memory.output_size_in_bytes
        + memory.temp_size_in_bytes
    )
