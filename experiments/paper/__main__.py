"""Reproduce the tables and figures of the paper, and check its claims."""

import argparse
import sys
from pathlib import Path

import jax

from .._measure import DOCS, machine, publish, significant, yardstick
from . import _claims, _figures, _studies, _tables
from ._plan import FULL, QUICK, Limits


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m experiments.paper", description=__doc__)
    add = parser.add_argument
    add("--output", type=Path, help="default: results/paper, or results/quick")
    add("--fresh", action="store_true", help="discard the rows of an earlier run")
    add("--seconds", type=float, default=Limits.seconds, help="limit for DS and FD")
    add("--gigabytes", type=float, default=Limits.gigabytes, help="likewise")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--quick", action="store_true", help="few and small sizes; implies --fresh")
    add("--publish", action="store_true", help="rewrite docs/paper.md and its figures")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    jax.config.update("jax_enable_x64", True)
    folder = arguments.output or Path(
        "results", "quick" if arguments.quick else "paper"
    )
    folder.mkdir(parents=True, exist_ok=True)
    # The quick run is a test, and old rows would say nothing of the present code.
    if arguments.fresh or arguments.quick:
        for study in _studies.Results._fields:
            (folder / f"{study}.csv").unlink(missing_ok=True)

    limits = Limits(arguments.seconds, arguments.gigabytes)
    conditions = (
        f"Measured on {machine()}, where the yardstick is {significant(yardstick())} s."
        f" DS and FD were allowed {limits.seconds:g} s and {limits.gigabytes:g} GB a"
        " solve."
    )
    results = _studies.run(QUICK if arguments.quick else FULL, limits, folder)
    claims = _claims.check(results)
    tables = {"conditions": conditions} | _tables.tables(results, claims)

    report = "\n".join(f"## {name}\n\n{text}\n" for name, text in tables.items())
    (folder / "tables.md").write_text(report, encoding="utf-8")
    _figures.draw(results, folder)
    print(f"\n{report}\nThe rows, tables and figures are in {folder}.")
    if arguments.publish:
        _figures.draw(results, DOCS)
        for name, text in tables.items():
            publish("paper.md", name, text)
    if failed := [claim.statement for claim in claims if not claim.holds]:
        sys.exit(f"These claims do not hold: {'; '.join(failed)}.")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit("\nInterrupted. The finished rows are kept; run again to resume.")
