"""The wait for a first checked answer, on problems as a newcomer states them.

    python -m experiments.waits [problem ...] [--beside FOLDER] [--publish]

Each problem is the first call of a fresh process, in float64. `--beside` also runs it
on the package in another checkout. The error is that of one number that is known. The
command fails if that is above `tol`.
"""

import argparse
import contextlib
import io
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.special

import sgjax
from sgjax import CDR, Box, ControlProblem, Dirichlet, Evolution, Neumann, Robin

from ._measure import in_checkout, machine, publish, significant, table, time_once
from .compiling import readme_problem

CHECKOUT = Path(__file__).resolve().parent.parent
SQUARE = Box([0, 0], [1, 1])
SIDES = {"left": Neumann(), "right": Neumann()}


class Wait(NamedTuple):
    problem: Any
    tol: float
    read: Callable[[Any], Any]
    known: float


def objective(solution: sgjax.Solution):
    return solution.objective


def readme() -> Wait:
    return Wait(readme_problem(1.0), 1e-3, objective, 0.38199484)  # At degree 96.


def wall() -> Wait:
    """Brick, wool and plaster."""
    alpha = sgjax.Piecewise([(Box(0, 0.2), 0.8), (Box(0.2, 0.3), 0.04)], 0.5)
    faces = {"left": Dirichlet(263), "right": Dirichlet(293)}
    resistance = 0.2 / 0.8 + 0.1 / 0.04 + 0.02 / 0.5
    pde = CDR(Box(0, 0.32), alpha=alpha, boundary=faces)
    return Wait(pde, 1e-6, lambda s: s.flux("right"), 30 / resistance)


def inclusion() -> Wait:
    """Control round a block of contrast 1e4."""
    alpha = sgjax.Piecewise([(Box([0.3, 0.2], [0.6, 0.7]), 1e4)], 1)
    problem = ControlProblem(CDR(SQUARE, alpha=alpha), 1, 1e-4)
    return Wait(problem, 1e-4, objective, 0.1391448)


def slab() -> Wait:
    """NAFEMS T3: steel whose face follows a sine."""
    swing = sgjax.InTime(lambda t, x: 100 * jnp.sin(jnp.pi * t / 40))
    pde = CDR(Box(0, 0.1), alpha=35, boundary={"right": Dirichlet(swing)})
    evolution = Evolution(pde, 32, capacity=7200 * 440.5)
    return Wait(evolution, 1e-4, lambda s: s.state(32, 0.08), 36.603115959)


def roof() -> Wait:
    """ISO 10211, case 2: concrete, wood, aluminium and insulation."""
    materials = [
        (Box([0, 0.0415], [0.5, 0.0475]), 1.15),
        (Box([0, 0.0365], [0.015, 0.0415]), 0.12),
        (Box([0, 0], [0.5, 0.0015]), 230),
        (Box([0, 0], [0.0015, 0.0365]), 230),
        (Box([0, 0.035], [0.015, 0.0365]), 230),
    ]
    faces = SIDES | {"top": Robin(1 / 0.06), "bottom": Robin(1 / 0.11, 20 / 0.11)}
    alpha = sgjax.Piecewise(materials, 0.029)
    pde = CDR(Box([0, 0], [0.5, 0.0475]), alpha=alpha, boundary=faces)
    return Wait(pde, 1e-3, lambda s: s.flux("bottom"), 9.4913)


def well() -> Wait:
    """Theis's drawdown, from 0.1 m to 20 km."""
    pump = {"left": Neumann(1000 / (2 * np.pi * 0.1))}
    pde = CDR(Box(0.1, 2e4), alpha=500, geometry=sgjax.Axisymmetric(), boundary=pump)
    evolution = Evolution(pde, 1, capacity=2e-4)
    return Wait(evolution, 1e-3, lambda s: s.state(1, 30.0), 1.39079)


def column() -> Wait:
    """ISO 10211, case 1, whose faces disagree at a corner."""
    faces = {"top": Dirichlet(20), "right": Neumann()}
    pde = CDR(Box([0, 0], [0.5, 1]), boundary=faces)
    return Wait(pde, 1e-3, lambda s: s.state([0.125, 0.875]), 9.65818777)


def front() -> Wait:
    """Ogata and Banks's, at a Péclet number of 1,000."""
    faces = {"left": Dirichlet(1), "right": Neumann()}
    evolution = Evolution(CDR(Box(0, 100), alpha=0.1, velocity=[1], boundary=faces), 50)
    known = (1 + scipy.special.erfcx(500**0.5)) / 2
    return Wait(evolution, 1e-3, lambda s: s.state(50, 50.0), known)


def rod() -> Wait:
    """Schittkowski's rod, heated within bounds through one end."""
    pde = CDR(Box(0, 1), boundary={"left": Neumann(), "right": Robin(1)})
    problem = ControlProblem(
        Evolution(pde, 1.58),
        0,
        1e-3,
        observe=0,
        actuate=sgjax.Actuators([sgjax.Faces("right")]),
        bounds=(-1, 1),
        terminal=(1, lambda x: (1 - x[0] ** 2) / 2),
    )
    return Wait(problem, 1e-2, objective, 6.5317782e-4)


def capped_faces() -> Wait:
    """Mittelmann's first problem of boundary control, with a bound on the state."""
    problem = ControlProblem(
        CDR(SQUARE, source=20),
        lambda x: 3 + 5 * jnp.prod(x * (x - 1)),
        0.01,
        actuate=sgjax.Faces("left", "right", "bottom", "top"),
        bounds=(0, 10),
        state_bounds=(None, 3.5),
    )
    return Wait(problem, 1e-2, objective, 0.20505)


def pixels() -> Wait:
    """60 × 220 pixels, as in a layer of SPE10, with a like range of α."""
    noise = np.random.default_rng(0).normal(size=(60, 220))
    exponent = scipy.ndimage.gaussian_filter(noise, 2)
    box = Box([0, 0], [1200, 2200])
    alpha = sgjax.Gridded(box, 10 ** (exponent / exponent.std()), cells=True)
    pde = CDR(box, alpha=alpha, boundary=SIDES | {"bottom": Dirichlet(1)})
    return Wait(pde, 1e-3, lambda s: s.flux("bottom"), 0.45325)


def bar() -> Wait:
    """ISO 10211, case 4, in 3D: an iron bar through insulation, into a room."""
    room = [
        Box([0, 0.2, 0], [0.45, 0.6, 1]),
        Box([0.55, 0.2, 0], [1, 0.6, 1]),
        Box([0.45, 0.2, 0], [0.55, 0.6, 0.475]),
        Box([0.45, 0.2, 0.525], [0.55, 0.6, 1]),
    ]
    inside = Robin(10, 10)
    faces = SIDES | {"back": Neumann(), "front": Neumann()}
    pde = CDR(
        Box([0, 0, 0], [1, 0.6, 1]),
        alpha=sgjax.Piecewise([(Box([0.45, 0, 0.475], [0.55, 0.6, 0.525]), 50)], 0.1),
        holes=[(box, inside) for box in room],
        boundary=faces | {"bottom": Robin(10), "top": inside},
    )
    return Wait(pde, 1e-2, lambda s: s.flux("bottom"), -0.540)


WAITS = {
    build.__name__: build
    for build in [
        readme,
        wall,
        inclusion,
        slab,
        roof,
        well,
        column,
        front,
        rod,
        capped_faces,
        pixels,
        bar,
    ]
}


class Measured(NamedTuple):
    tol: float
    error: float
    seconds: float
    solves: int
    nodes: str


def measure(name: str, folder: Path) -> Measured:
    """Runs a problem, in a process that has imported the package in `folder`."""
    jax.config.update("jax_enable_x64", True)
    options = {"progress": True} if folder == CHECKOUT else {}

    wait = WAITS[name]()

    def answer():
        solution = sgjax.refine(wait.problem, wait.tol, **options)
        return solution, float(wait.read(solution))

    with contextlib.redirect_stderr(io.StringIO()) as lines:
        (solution, value), seconds = time_once(answer)
    state = solution.state
    sizes = [axis.pattern.nodes for axis in getattr(state, "template", state).axes]
    nodes = " × ".join(map(str, sizes))
    if solution.time is not None:
        nodes += f", at {state.time_axis.size} times"
    solves = len(re.findall("solving on", lines.getvalue()))
    return Measured(wait.tol, abs(value / wait.known - 1), seconds, solves, nodes)


def first_call(name: str, folder: Path = CHECKOUT) -> Measured:
    return in_checkout(folder, measure, name, folder)


def beside(name: str, folder: Path, own: Measured) -> list[str]:
    """The other checkout's seconds, and the ratio to them; it may give up."""
    try:
        other = first_call(name, folder)
    except sgjax.ConvergenceError:
        return ["gave up", "–"]
    return [significant(other.seconds), f"{own.seconds / other.seconds:.2f}"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(WAITS)}")
    parser.add_argument("--beside", type=Path, help="a folder that holds `sgjax/`")
    parser.add_argument("--publish", action="store_true", help="rewrite the docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(WAITS):
        parser.error(f"there is no problem {', '.join(sorted(unknown))}")
    if arguments.publish and (arguments.problems or arguments.beside):
        parser.error("`--publish` takes all the problems, and no other checkout")

    header = ["Problem", "`tol`", "Error", "Nodes found", "Solves", "Seconds"]
    header += ["Beside, s", "Ratio"] if arguments.beside else []
    rows, holds = [], True
    for name in arguments.problems or WAITS:
        own = first_call(name)
        row = [f"`{name}`", f"{own.tol:.0e}", f"{own.error:.0e}", own.nodes, own.solves]
        row.append(significant(own.seconds))
        if arguments.beside:
            row += beside(name, arguments.beside.resolve(), own)
        print(*row, sep=" | ", file=sys.stderr)
        rows.append(row)
        holds &= own.error <= own.tol
    markdown = f"{table(header, rows)}\n\nMeasured on {machine()}."
    print(markdown)
    if arguments.publish:
        publish("accuracy.md", "waits", markdown)
    return 0 if holds else 1


if __name__ == "__main__":
    sys.exit(main())
