"""What every benchmark shares: clocks, the yardstick, and tables for the docs."""

import argparse
import importlib
import multiprocessing
import os
import platform
import re
import resource
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp

DOCS = Path(__file__).resolve().parent.parent / "docs"
# Long enough for an eager solve to have been called "again and again".
_SETTLING_SECONDS = 0.5

T = TypeVar("T")


@dataclass(frozen=True)
class Timing(Generic[T]):
    """What a call returned, and the seconds its first and its later runs took."""

    value: T
    cold: float
    warm: float

    @property
    def compile(self) -> float:
        """What only the first call pays: tracing, compiling and filling caches."""
        return max(self.cold - self.warm, 0.0)


def time_once(call: Callable[[], T]) -> tuple[T, float]:
    """The value of `call()` and its wall time, waiting for JAX to finish."""
    start = time.perf_counter()
    value = jax.block_until_ready(call())
    return value, time.perf_counter() - start


def time_call(
    call: Callable[[], T], *, repeats: int = 9, budget: float = 1.0
) -> Timing[T]:
    """Time a first call, then take the median of up to `repeats` more.

    Repeating stops once the warm calls have used `budget` seconds; there is always one.
    Before them come the calls after which an eager solve is compiled properly.
    """
    value, cold = time_once(call)
    del value
    start = time.perf_counter()
    while time.perf_counter() - start < _SETTLING_SECONDS:
        time_once(call)
    value, _ = time_once(call)
    warm: list[float] = []
    while not warm or (len(warm) < repeats and sum(warm) < budget):
        del value  # Two results at once would inflate the peak memory.
        value, elapsed = time_once(call)
        warm.append(elapsed)
    return Timing(value, cold, statistics.median(warm))


def yardstick() -> float:
    """Seconds for 60 GFLOP at the float64 rate of a jitted 2048² matrix product.

    That is the arithmetic of case I in 3D at N = 128, so a time divided by the
    yardstick can be compared between machines.
    """
    size = 2048
    with jax.enable_x64(True):
        matrix = jnp.ones((size, size), jnp.float64)
        product = jax.jit(jnp.matmul)
        timing = time_call(lambda: product(matrix, matrix), repeats=5, budget=2.0)
    return timing.warm * 60e9 / (2 * size**3)


def peak_memory() -> int:
    """The most bytes this process has held in RAM. See `in_fresh_process`."""
    # On Linux `ru_maxrss` starts at the parent's peak, whereas VmHWM starts afresh.
    if kibibytes := _system_fact("/proc/self/status", "VmHWM"):
        return int(kibibytes.split()[0]) * 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def in_fresh_process(function: Callable[..., T], *args: Any) -> T:
    """Run a module-level function where nothing is compiled, cached or allocated yet.

    Its arguments and result must pickle, and it has to turn on float64 itself.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, mp_context=context) as pool:
        return pool.submit(function, *args).result()


def in_checkout(folder: Path, function: Callable[..., T], *args: Any) -> T:
    """Like `in_fresh_process`, where `import sgjax` finds the package in `folder`."""
    sys.path.insert(0, str(folder))  # A fresh process inherits the search path.
    try:
        return in_fresh_process(_with_package_of, folder, function, *args)
    finally:
        sys.path.pop(0)


def _with_package_of(folder: Path, function: Callable[..., T], *args: Any) -> T:
    found = Path(str(importlib.import_module("sgjax").__file__))
    assert found.is_relative_to(folder), found
    return function(*args)


def machine() -> str:
    """The hardware and versions that a table of times should be read with."""
    processor = _system_fact("/proc/cpuinfo", "model name") or platform.machine()
    return (
        f"{processor}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def _system_fact(path: str, key: str) -> str | None:
    text = Path(path).read_text() if Path(path).exists() else ""
    match = re.search(rf"^{key}\s*:\s*(.+)$", text, re.MULTILINE)
    return match[1] if match else None


def significant(value: float, digits: int = 2) -> str:
    """Round to `digits` figures, with no exponent: 0.0031, 0.40, 17, 1200."""
    mantissa, exponent = f"{value:.{digits - 1}e}".split("e")
    decimals = max(digits - 1 - int(exponent), 0)
    return f"{float(f'{mantissa}e{exponent}'):.{decimals}f}"


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A Markdown table, padded so that it also reads well in a terminal."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells
    )


def report(
    page: str, description: str | None, measure: Callable[[], dict[str, str]]
) -> None:
    """Run a benchmark's command line: print its tables, and publish them if asked."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--publish", action="store_true", help=f"rewrite docs/{page}")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name, markdown in measure().items():
        print(markdown, end="\n\n")
        if arguments.publish:
            publish(page, name, markdown)


def publish(page: str | Path, name: str, markdown: str) -> None:
    """Replace the text between `<!-- table: name -->` and `<!-- end -->` in a page.

    `page` is relative to docs/, as in `"paper.md"`, or an absolute path.
    """
    path = DOCS / page
    start, end = f"<!-- table: {name} -->", "<!-- end -->"
    before, started, rest = path.read_text(encoding="utf-8").partition(start)
    old, ended, after = rest.partition(end)
    if not (started and ended) or "<!-- table:" in old:
        raise ValueError(f"{path} needs a line `{start}` and, after it, `{end}`.")
    # Without the blank lines, Markdown would take the table for part of the comment.
    text = f"{before}{start}\n\n{markdown.strip()}\n\n{end}{after}"
    path.write_text(text, encoding="utf-8")
