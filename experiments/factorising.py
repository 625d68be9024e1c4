"""What exact solves and the cells gain over another checkout, in one run.

    python -m experiments.factorising path/to/checkout [case ...]

Each case runs once for each side, in a fresh process, with the default options. A gain
is the other checkout's time over this one's. Run it on a quiet machine.
"""

import argparse
import dataclasses
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import sgjax
from tests import evolutions, problems

from ._measure import (
    in_checkout,
    machine,
    peak_memory,
    significant,
    table,
    time_once,
)
from .compiling import peaked

CHECKOUT = Path(__file__).resolve().parent.parent
SQUARE = problems.SQUARE

# It returns a number that depends on the whole solution, and the solver's iterations.
Run = Callable[[], tuple[jax.Array, jax.Array]]


def with_gradient(simulation: Callable, parameters: np.ndarray) -> Run:
    def loss(parameters):
        result = simulation(parameters)
        return result.state.norm(), result.stats.iterations

    both = jax.jit(jax.value_and_grad(loss, has_aux=True))
    return lambda: jax.block_until_ready(both(parameters))[0]


def pixels(count: int) -> Run:
    """Random pixels of contrast 1e6, at degree 2."""

    def simulation(values):
        pde = sgjax.CDR(
            SQUARE, alpha=sgjax.Gridded(SQUARE, values, cells=True), source=1
        )
        return sgjax.simulate(pde, sgjax.Elements(2))

    values = 10 ** np.random.default_rng(0).uniform(-3, 3, (count, count))
    return with_gradient(simulation, values)


def march(space) -> Run:
    """A thousand equal elements in time, in 2D."""

    def simulation(p):
        pde = sgjax.CDR(
            SQUARE,
            alpha=lambda x: p[0] * (1 + x.prod()),
            source=sgjax.InTime(lambda t, x: jnp.sin(p[1] * t + x[0])),
        )
        time = sgjax.Elements(3, count=1000)
        return sgjax.simulate(
            sgjax.Evolution(pde, 10, evolutions.dome), space, time=time
        )

    return with_gradient(simulation, np.array([0.1, 3.0]))


def control(problem: sgjax.ControlProblem, space, is_jitted: bool = True) -> Run:
    def run(rho):
        solution = sgjax.solve(dataclasses.replace(problem, rho=rho), space)
        return solution.objective, solution.stats.iterations

    run = jax.jit(run) if is_jitted else run
    return lambda: run(problem.rho)


def inclusion_3d(count: int) -> Run:
    return control(problems.inclusion(3), sgjax.Elements(7, count=count), False)


def uneven_ceiling() -> sgjax.ControlProblem:
    pde = problems.with_block(100)
    return dataclasses.replace(problems.ceiling(2), pde=pde)


def unresolved_by_half() -> Run:
    """4.1 million unknowns, all of which a peak in the target needs."""
    return lambda: (peaked(1.0).norm(), jnp.zeros((), int))


class Case(NamedTuple):
    """`theirs` is what the other checkout runs; `None` if that takes minutes."""

    ours: Callable[[], Run]
    theirs: Callable[[], Run] | None


def on_both(build: Callable[[], Run]) -> Case:
    return Case(build, build)


GRADED = sgjax.Elements(6, grading=1)
CASES = {
    "pixels-32": on_both(lambda: pixels(32)),
    "pixels-128": on_both(lambda: pixels(128)),
    "pixels-256": Case(lambda: pixels(256), None),
    "inclusion-2d": on_both(lambda: control(problems.inclusion(), GRADED)),
    "inclusion-3d-4": on_both(lambda: inclusion_3d(4)),
    "inclusion-3d-6": on_both(lambda: inclusion_3d(6)),
    "ceiling-2d": on_both(lambda: control(problems.ceiling(2), 48)),
    "ceiling-block": on_both(lambda: control(uneven_ceiling(), GRADED)),
    "march": on_both(lambda: march(32)),
    # These elements give as accurate a gradient, but a state within 2e-6, not 5e-8.
    "march-elements": Case(
        lambda: march(sgjax.Elements(8, count=4)), lambda: march(32)
    ),
    "peaked-128": Case(unresolved_by_half, None),
}


class Measured(NamedTuple):
    value: float
    iterations: int
    cold: float
    warm: float
    memory: int


def measure(name: str, folder: Path) -> Measured:
    """Runs a case, in a process that has imported the package in `folder`."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", sgjax.ResolutionWarning)
    build = CASES[name].ours if folder == CHECKOUT else CASES[name].theirs
    assert build is not None
    run = build()
    (value, iterations), cold = time_once(run)
    warm = [time_once(run)[1]]
    while sum(warm) < 2 and len(warm) < 20:
        warm.append(time_once(run)[1])
    return Measured(float(value), int(iterations), cold, min(warm), peak_memory())


def row(name: str, old: Measured | None, new: Measured) -> list[str]:
    memory = significant(new.memory / 1e9)
    if old is None:
        times = [f"{significant(x)} s" for x in (new.cold, new.warm)]
        return [name, "", str(new.iterations), *times, memory]

    def gain(before: float, after: float) -> str:
        return f"{before / after:.2f} ({significant(before)} → {significant(after)} s)"

    return [
        name,
        f"{abs(new.value / old.value - 1):.0e}",
        f"{old.iterations} → {new.iterations}",
        gain(old.cold, new.cold),
        gain(old.warm, new.warm),
        memory,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path, help="a folder that holds `sgjax`")
    parser.add_argument("cases", nargs="*", help=f"some of {', '.join(CASES)}")
    arguments = parser.parse_args()
    rows = []
    for name in arguments.cases or CASES:
        other = arguments.checkout.resolve()
        old = CASES[name].theirs and in_checkout(other, measure, name, other)
        rows.append(row(name, old, in_checkout(CHECKOUT, measure, name, CHECKOUT)))
        print(*rows[-1], sep=" | ", flush=True)
    header = ["Case", "Change of value", "Iterations", "Gain, cold", "Gain, warm", "GB"]
    print(f"\n{table(header, rows)}\n\nMeasured on {machine()}.")


if __name__ == "__main__":
    main()
