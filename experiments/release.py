"""Compares this checkout with an earlier commit: values, iterations and time.

    python -m experiments.release c096fae [case ...]

Each case runs once for each side, in a fresh process. The times are shown as those of
this checkout over those of the commit, so a ratio above one is a loss. Run it on a
quiet machine. The exit status says whether a value changed or an iteration count grew.
"""

import argparse
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp

import sgjax
from tests import evolutions, problems

from ._measure import in_checkout, machine, significant, table, time_call
from .compiling import readme_problem

CHECKOUT = Path(__file__).resolve().parent.parent
# Solves stop at a residual of 1e-10, and their errors may be a hundred times that.
SAME_VALUE = 1e-8

# It returns a number that depends on the whole solution, and the solver's work.
Run = Callable[[], tuple[jax.Array, sgjax.Stats]]


def solving(problem: sgjax.ControlProblem, degree, **options) -> Run:
    """An eager solve."""

    def run():
        solution = sgjax.solve(problem, degree, **options)
        return solution.objective, solution.stats

    return run


def _integral_of(result: sgjax.Simulation) -> tuple[jax.Array, sgjax.Stats]:
    return result.state.integral(), result.stats


def differentiating(simulation: Callable[[float], sgjax.Simulation]) -> Run:
    """The derivative of a state's integral in one parameter, under `jit`."""
    gradient = jax.jit(jax.grad(lambda x: _integral_of(simulation(x)), has_aux=True))
    return lambda: gradient(2.0)


def under_jit(transform: Callable) -> Run:
    """The README's problem with a traced α, and a loss on its control."""

    def loss(slope):
        solution = sgjax.solve(readme_problem(slope), 20)
        return solution.control.norm(), solution.stats

    function = jax.jit(transform(loss))
    return lambda: function(1.0)


def block(alpha: float) -> sgjax.Simulation:
    pde = problems.with_block(alpha, source=1)
    return sgjax.simulate(pde, sgjax.Elements(6, count=2))


def march(slope: float) -> sgjax.Simulation:
    source = sgjax.InTime(lambda t, x: jnp.sin(5 * t) + x[0])
    pde = sgjax.CDR(problems.SQUARE, alpha=lambda x: 1 + slope * x[0], source=source)
    steps = sgjax.Elements(3, count=50)
    return sgjax.simulate(sgjax.Evolution(pde, 1), 16, time=steps)


# The default solver counts whole cycles, so some cases take one that counts exactly.
CASES: dict[str, Callable[[], Run]] = {
    "small": lambda: solving(problems.mother(), 16),
    "constant": lambda: solving(problems.mother(), 512),
    "variable": lambda: solving(problems.faces(), 128),
    "cubic": lambda: solving(problems.cubic(), 48, solver=sgjax.FGMRES()),
    "bounds": lambda: solving(problems.bounds(), 48, solver=sgjax.FGMRES()),
    "nozzle": lambda: solving(problems.nozzle(), 32, solver=sgjax.FGMRES()),
    "heaters": lambda: solving(problems.heaters(), 32, solver=sgjax.FGMRES()),
    "inclusion": lambda: solving(problems.inclusion(), sgjax.Elements(8, grading=1)),
    "hole": lambda: solving(problems.ell(), sgjax.Elements(6, count=3)),
    "drift": lambda: solving(evolutions.drift(), 20, time=16),
    "simulation": lambda: lambda: _integral_of(block(2.0)),
    "jit-value": lambda: under_jit(lambda loss: loss),
    "jit-gradient": lambda: under_jit(lambda loss: jax.grad(loss, has_aux=True)),
    "gradient": lambda: differentiating(block),
    "march": lambda: differentiating(march),
}


class Measured(NamedTuple):
    """What one side gave for one case."""

    value: float
    iterations: int
    newton_steps: int
    cold: float
    warm: float


def measure(name: str) -> Measured:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sgjax.ResolutionWarning)
    timing = time_call(CASES[name](), repeats=200, budget=0.7)
    value, stats = timing.value
    work = int(stats.iterations), int(stats.newton_steps)
    return Measured(float(value), *work, timing.cold, timing.warm)


def unpack(commit: str, folder: Path) -> None:
    """Puts the package of a commit in a folder."""
    command = ["git", "-C", CHECKOUT, "archive", commit, "sgjax"]
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)


def change_of_value(old: Measured, new: Measured) -> float:
    return abs(new.value / old.value - 1)


def holds(old: Measured, new: Measured) -> bool:
    """Whether the value is the same, and no count has grown."""
    return (
        change_of_value(old, new) <= SAME_VALUE
        and new.iterations <= old.iterations
        and new.newton_steps <= old.newton_steps
    )


def row(name: str, old: Measured, new: Measured) -> list[str]:
    def times(before: float, after: float) -> str:
        return f"{after / before:.2f} ({significant(before)} → {significant(after)} s)"

    return [
        name,
        f"{change_of_value(old, new):.0e}",
        f"{old.iterations} → {new.iterations}",
        f"{old.newton_steps} → {new.newton_steps}",
        times(old.cold, new.cold),
        times(old.warm, new.warm),
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", help=f"of {', '.join(CASES)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(sorted(unknown))}")

    results = {}
    with tempfile.TemporaryDirectory() as scratch:
        earlier = Path(scratch).resolve()
        unpack(arguments.commit, earlier)
        for name in arguments.cases or CASES:
            results[name] = [in_checkout(x, measure, name) for x in (earlier, CHECKOUT)]
            print(*row(name, *results[name]), sep=" | ", file=sys.stderr)

    header = ["Case", "Value changed by", "Iterations", "Newton steps", "Cold", "Warm"]
    print(table(header, [row(name, *pair) for name, pair in results.items()]))
    print(f"\nMeasured on {machine()}.")
    return 0 if all(holds(*pair) for pair in results.values()) else 1


if __name__ == "__main__":
    sys.exit(main())
