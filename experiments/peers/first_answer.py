"""The time to a first checked answer, beside NGSolve.

    python -m experiments.peers.first_answer [--python PATH] [--publish]

Every time is that of a fresh process, after its imports. NGSolve runs on the Python
that `--python` names, which needs only it and NumPy.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from .._measure import machine, publish, significant, table
from ..waits import WAITS, first_call

SCRIPT = Path(__file__).with_name("_ngsolve_checked.py")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--python", default=sys.executable, help="one that has NGSolve")
    parser.add_argument("--publish", action="store_true", help="rewrite docs/peers.md")
    arguments = parser.parse_args()
    rows, version = [], ""
    for name in "wall", "roof", "inclusion":
        own = first_call(name)
        # Isolated, or this folder's modules would shadow NGSolve's own.
        command = [arguments.python, "-I", SCRIPT, name, str(own.tol)]
        output = subprocess.check_output(command, text=True).splitlines()[-1]
        value, seconds, solves, version = json.loads(output)
        error = abs(value / WAITS[name]().known - 1)
        if max(error, own.error) > own.tol:
            sys.exit(f"An answer to `{name}` is wrong.")
        row = [f"`{name}`", f"{own.tol:.0e}", significant(own.seconds), own.solves]
        rows.append([*row, significant(seconds), solves])
    header = ["Problem", "`tol`", "sgjax, s", "Solves", "NGSolve, s", "Solves"]
    markdown = f"{table(header, rows)}\n\nMeasured on {machine()}, NGSolve {version}."
    print(markdown)
    if arguments.publish:
        publish("peers.md", "first answer", markdown)


if __name__ == "__main__":
    main()
