"""Faces, actuators, ceilings and domains: iterations, errors and times.

python -m experiments.controls [iterations] [ceiling] [times] [random] [--publish]
"""

import collections
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import sgjax
from tests import problems

from ._measure import machine, publish, significant, table, time_call

jax.config.update("jax_enable_x64", True)

DEGREES = [24, 48]
CASES = {
    "Robin walls": partial(problems.jacket, 1e-2, None),
    "The same, ρ = 1e-8": partial(problems.jacket, 1e-8, None),
    "A Dirichlet face, ρ = 1e-8": partial(problems.held_face, 1e-8),
    "Three heaters, ρ = 1e-8": partial(problems.heaters, 1e-8),
    "A periodic axis": problems.ring,
    "A cylinder": problems.cylinder,
    "A mapped nozzle": problems.nozzle,
}


def iterations() -> str:
    count = lambda build, n: (
        sgjax.solve(build(), n, solver=sgjax.FGMRES()).stats.iterations
    )
    rows = [
        [name, *(count(build, n) for n in DEGREES)] for name, build in CASES.items()
    ]
    return table(["Problem", *(f"N = {n}" for n in DEGREES)], rows)


def ceiling() -> str:
    degrees, rows, overshoots = [24, 48, 96], [], []
    for degree in degrees:
        solution = sgjax.solve(problems.ceiling(2), degree)
        peak = solution.state.on_grid([np.linspace(0, 1, 2001)] * 2).max()
        error = abs(solution.objective / problems.CONTROLS["ceiling, 2D"] - 1)
        overshoots.append(float(peak / 0.5 - 1))
        rows.append(
            [
                degree,
                solution.stats.newton_steps,
                f"{error:.0e}",
                f"{overshoots[-1]:.0e}",
            ]
        )
    rate = np.polyfit(np.log(degrees), np.log(overshoots), 1)[0]
    markdown = table(["N", "Newton steps", "Error of the objective", "Overshoot"], rows)
    return f"{markdown}\n\nBy a least-squares fit, the overshoot falls as N^{rate:.1f}."


def times() -> str:
    pde = sgjax.CDR(
        sgjax.Box([0, 0, 0], [1, 1, 1]),
        alpha=lambda x: 1 + x[0] * x[1] / 2,
        velocity=[1, 0.5, 0],
        boundary={"left": sgjax.Neumann()},
    )
    on_face = sgjax.ControlProblem(
        pde, problems.smooth, 1e-6, actuate=sgjax.Faces("left")
    )
    cases = {
        "A Neumann face, variable α, ρ = 1e-6": on_face,
        "A ceiling, constant α, ρ = 1e-4": problems.ceiling(3),
    }
    rows = []
    for name, problem in cases.items():
        timing = time_call(partial(sgjax.solve, problem, 48), repeats=1)
        rows.append(
            [
                name,
                timing.value.stats.newton_steps,
                *map(significant, (timing.cold, timing.warm)),
            ]
        )
    markdown = table(["3D, N = 48", "Newton steps", "First call (s)", "Warm (s)"], rows)
    return f"{markdown}\n\nMeasured on {machine()}."


def random() -> str:
    """The state rises with the control, so the bounds give the integrals in reach."""
    options = {"solver": sgjax.Direct(), "throw": False}

    @jax.jit
    def trial(cubic, rho, height, lower, upper, share):
        pde = sgjax.CDR(sgjax.Box(0, 1), nonlinearity=lambda y, x: cubic * y**3)
        reach = jax.vmap(
            lambda u: sgjax.simulate(pde, 24, control=u, **options).state.integral()
        )
        low, high = reach(jnp.stack([lower, upper]))
        wanted = low + share * (high - low)
        equality = sgjax.Integral("state", lower=wanted, upper=wanted)
        target = lambda x: height * jnp.sin(7 * x[0])
        problem = sgjax.ControlProblem(
            pde, target, rho, bounds=(lower, upper), constraints=equality
        )
        return sgjax.solve(problem, 24, **options).result.code

    rng, rows = np.random.default_rng(0), []
    for name, (start, stop) in {
        "Feasible": (0.01, 0.99),
        "Infeasible": (1.01, 2),
    }.items():
        endings = collections.Counter()
        for _ in range(500):
            cubic, rho, height, lower, upper = 10 ** rng.uniform(
                [-1, -8, -1, -1, -1], [4, 0, 2, 2, 2]
            )
            code = trial(cubic, rho, height, -lower, upper, rng.uniform(start, stop))
            endings[sgjax.Status(int(code)).name] += 1
        solved, refused = endings.pop("successful", 0), endings.pop("infeasible", 0)
        rows.append([name, solved, refused, endings.total()])
    return table(["500 problems", "Solved", "`infeasible`", "Another failure"], rows)


def main() -> None:
    pages = {
        iterations: "preconditioners.md",
        ceiling: "constraints.md",
        times: "performance.md",
        random: "constraints.md",
    }
    wanted = set(sys.argv[1:]) - {"--publish"}
    for study, page in pages.items():
        if study.__name__ in wanted or not wanted:
            markdown = study()
            print(markdown, end="\n\n", flush=True)
            if "--publish" in sys.argv:
                publish(page, study.__name__, markdown)


if __name__ == "__main__":
    main()
