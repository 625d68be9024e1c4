"""Time sgjax beside other solvers, and check every answer."""

import argparse
import sys
from collections.abc import Iterator
from importlib import metadata, util

from .._measure import (
    DOCS,
    in_fresh_process,
    machine,
    publish,
    significant,
    table,
    yardstick,
)
from ._contests import CONTESTS, Contest, Entry
from ._trial import Outcome, measure

Results = list[tuple[Entry, Outcome]]


def run(contest: Contest) -> Iterator[tuple[Entry, Outcome]]:
    for entry in contest.entries:
        label = f"{contest.title}: {entry.name} ({entry.setting})"
        if util.find_spec(entry.package) is None:
            print(f"{label}: skipped, as it is not installed; see docs/peers.md.")
            continue
        print(label, end=": ", flush=True)
        outcome = in_fresh_process(measure, entry)
        print(f"{significant(outcome.warm)} s, error {outcome.error:.1e}")
        if not outcome.error <= contest.tolerance:
            sys.exit(f"That error is above {contest.tolerance:g}.")
        yield entry, outcome


def _with_others(name: str, header: list[str], rows: list[list[str]]) -> str:
    """These rows, and the published ones of the problems that did not run."""
    page = (DOCS / "peers.md").read_text("utf-8").split(f"<!-- table: {name} -->")[1]
    lines = page.split("<!-- end -->")[0].strip().splitlines()[2:]
    published = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines]
    by_title, group = {}, []
    for row in published + rows:
        if row[0]:
            group = by_title[row[0]] = []
        group.append(row)
    return table(header, [row for group in by_title.values() for row in group])


def times(results: dict[str, Results]) -> str:
    header = ["Problem", "Solver", "Setting", "Error", "Cold, s", "Warm, s"]
    rows = [
        [
            title if index == 0 else "",
            entry.name,
            entry.setting,
            f"{outcome.error:.1e}",
            significant(outcome.cold),
            significant(outcome.warm),
            significant(outcome.warm / pairs[0][1].warm),
            significant(outcome.memory / 1e9),
        ]
        for title, pairs in results.items()
        for index, (entry, outcome) in enumerate(pairs)
    ]
    return _with_others("times", [*header, "Warm ÷ first row", "Memory, GB"], rows)


def wins(results: dict[str, Results]) -> str:
    """The peers that beat every setting of sgjax, problem by problem."""

    def winners(pairs: Results, column: str) -> str:
        values = [(entry, getattr(outcome, column)) for entry, outcome in pairs]
        ours = min(value for entry, value in values if entry.name == "sgjax")
        names = [f"{e.name} ({e.setting})" for e, value in values if value < ours]
        return "; ".join(names) or "none"

    rows = [
        [title, winners(pairs, "cold"), winners(pairs, "warm")]
        for title, pairs in results.items()
    ]
    return _with_others("wins", ["Problem", "Faster cold", "Faster warm"], rows)


def conditions(results: dict[str, Results]) -> str:
    ran = {entry.name: None for pairs in results.values() for entry, _ in pairs}
    peers = [f"{name} {metadata.version(name)}" for name in ran if name != "sgjax"]
    return (
        f"Measured on {', '.join([machine(), *peers])}. "
        f"The yardstick is {significant(yardstick())} s."
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.peers", description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=CONTESTS, help="run only these problems")
    add("--publish", action="store_true", help="rewrite the tables of docs/peers.md")
    arguments = parser.parse_args()

    contests = [CONTESTS[name] for name in arguments.only or CONTESTS]
    packages = {entry.package for contest in contests for entry in contest.entries}
    missing = sorted(name for name in packages if util.find_spec(name) is None)
    if missing and arguments.publish:
        parser.error(
            f"--publish needs these problems' peers; install {', '.join(missing)}."
        )

    results = {contest.title: list(run(contest)) for contest in contests}
    for section in (conditions, times, wins):
        text = section(results)
        print(f"\n{text}")
        if arguments.publish and not (arguments.only and section is conditions):
            publish("peers.md", section.__name__, text)


if __name__ == "__main__":
    main()
