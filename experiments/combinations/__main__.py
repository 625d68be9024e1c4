"""Solves seeded problems that combine features, and counts how they end.

    python -m experiments.combinations --jobs 2 --publish    # The whole study.
    python -m experiments.combinations 7 14-20 --verbose     # Chosen seeds.

The exit status says whether any was wrong.
"""

import argparse
import itertools
import sys
from pathlib import Path

from .._measure import publish
from .features import DRAWS, study_seeds
from .study import counts, run


def span(text: str) -> range:
    first, _, final = text.partition("-")
    return range(int(first), int(final or first) + 1)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("seeds", nargs="*", type=span, help="such as 7, or 14-20")
    add("--draws", type=int, default=DRAWS, help="take so many of each structure")
    add("--jobs", type=int, default=1, help="how many processes to use")
    add("--verbose", action="store_true", help="show every error")
    add("--journal", type=Path, help="a file of outcomes, to stop and go on later")
    add("--publish", action="store_true", help="rewrite docs/trust.md")
    arguments = parser.parse_args()
    chosen = itertools.chain(*arguments.seeds or [study_seeds()])
    seeds = [seed for seed in chosen if seed % DRAWS < arguments.draws]
    if arguments.publish and seeds != study_seeds():
        parser.error("only the whole study can be published")
    outcomes = run(seeds, arguments.jobs, arguments.verbose, arguments.journal)
    print(f"\n{counts(outcomes)}")
    if arguments.publish:
        publish("trust.md", "outcomes", counts(outcomes))
    return "wrong" in outcomes.values()


if __name__ == "__main__":
    sys.exit(main())
