"""Running many seeds, and counting how they end."""

import collections
import functools
import importlib.metadata
import itertools
import math
import multiprocessing
import os
import time
from pathlib import Path

from sgjax._resolution import time_resolution
from sgjax._runtime import programs

from .._measure import table
from .features import DRAWS, FEATURES, structure_of
from .verdict import OUTCOMES, Verdict, judge

# A process can hold only so many compiled programs.
_STRUCTURES_A_PROCESS = 8


def _compile_quickly() -> None:
    """Compiling dominates, and unoptimised code is fast enough for these sizes."""
    flags = "--xla_backend_optimization_level=0"
    if importlib.metadata.version("jaxlib").startswith("0.10."):
        flags += " --xla_cpu_use_fusion_emitters=false"
    os.environ.setdefault("XLA_FLAGS", flags)
    programs.PATIENCE_SECONDS = math.inf  # Compiling again would give the same code.
    # These data are dear to evaluate, and hide no pulse to search for.
    time_resolution.SEARCHES.clear()


def _recorded(journal: Path | None) -> dict[int, str]:
    """The outcomes that a journal holds."""
    lines = journal.read_text().splitlines() if journal and journal.exists() else []
    return {int(seed): outcome for seed, outcome in map(str.split, lines)}


def _judge_all(
    journal: Path | None, seeds: list[int]
) -> dict[int, tuple[Verdict, float]]:
    """The verdict of each seed that the journal lacks, and the seconds that it took."""
    results = {}
    for seed in (seed for seed in seeds if seed not in _recorded(journal)):
        start = time.process_time()
        verdict = judge(structure_of(seed), seed)
        results[seed] = verdict, time.process_time() - start
        if journal is not None:
            with journal.open("a") as file:
                print(seed, verdict.outcome, file=file)
    return results


def run(
    seeds: list[int], jobs: int, is_verbose: bool, journal: Path | None
) -> dict[int, str]:
    """The seeds' outcomes. It prints the verdicts of each structure as they come."""
    groups = [
        list(group) for _, group in itertools.groupby(seeds, lambda s: s // DRAWS)
    ]
    context = multiprocessing.get_context("spawn")
    outcomes, judge_all = {}, functools.partial(_judge_all, journal)
    with context.Pool(jobs, _compile_quickly, (), _STRUCTURES_A_PROCESS) as pool:
        for results in filter(None, pool.imap_unordered(judge_all, groups)):
            structure = structure_of(min(results))._asdict()
            print(*[f"{name}={value}" for name, value in structure.items()])
            for seed, (verdict, seconds) in results.items():
                outcomes[seed] = verdict.outcome
                print(f"  {seed} {verdict.outcome} ({seconds:.1f} s) {verdict.reason}")
                if is_verbose:
                    errors = [f"{f.name}: {f.error:.0e}." for f in verdict.findings]
                    print("   ", *errors)
            print(end="", flush=True)
    outcomes |= _recorded(journal)
    return {seed: outcomes[seed] for seed in seeds}


def counts(outcomes: dict[int, str]) -> str:
    """The outcomes, by the check that only some problems get, and in all."""

    def row(name, seeds):
        tally = collections.Counter(outcomes[seed] for seed in seeds)
        return [name, len(seeds), *[tally[outcome] for outcome in OUTCOMES]]

    rows = [
        row(check, [seed for seed in outcomes if structure_of(seed).check == check])
        for check in FEATURES["check"]
    ]
    header = ["Further check", "Problems", *map(str.capitalize, OUTCOMES)]
    return table(header, [*rows, row("All", list(outcomes))])
