"""Newton's method on the nonlinear reference problems, with default options.

`python -m experiments.newton [--publish]`
"""

import jax
import numpy as np
import tqdm

import sgjax
from tests import problems

from ._measure import report, table

NAMES = ["cubic", "bounds", "sparse"]
DEGREES = range(24, 65, 4)
RHOS = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6]
FINEST = 256
AXES = [(np.arange(600) + 0.5) / 600] * 2


def study(name: str) -> tuple[list[str], list[str], str]:
    """A column of results by degree, one by ρ, and the rate of convergence."""
    make, objective = getattr(problems, name), problems.OBJECTIVES[name]
    reference = sgjax.solve(make(), FINEST).control.on_grid(AXES)
    by_degree, errors, steps = [], [], []
    for degree in tqdm.tqdm(DEGREES, desc=name):
        solution = sgjax.solve(make(), degree)
        difference = solution.control.on_grid(AXES) - reference
        errors.append(np.linalg.norm(difference) / np.linalg.norm(reference))
        miss = abs(solution.objective / objective - 1)
        by_degree.append(
            f"{solution.stats.newton_steps} / {miss:.0e} / {errors[-1]:.0e}"
        )
        steps.append(
            [sgjax.solve(make(rho), degree).stats.newton_steps for rho in RHOS]
        )
        jax.clear_caches()
    assert np.max(steps) <= 30
    by_rho = [
        f"{low}–{high}"
        for low, high in zip(np.min(steps, 0), np.max(steps, 0), strict=True)
    ]
    rate = np.polyfit(np.log(DEGREES), np.log(errors), 1)[0]
    return by_degree, by_rho, f"N^{rate:.1f} for `{name}`"


def tables() -> dict[str, str]:
    by_degree, by_rho, rates = zip(*map(study, NAMES), strict=True)
    names = [f"`{name}`" for name in NAMES]
    algebraic = " and ".join(rates[1:])
    return {
        "degrees": table(["N", *names], zip(DEGREES, *by_degree, strict=True))
        + f"\n\nBy a least-squares fit, the control's error falls as {algebraic}.",
        "rho": table(
            ["ρ", *names], zip([f"{rho:.0e}" for rho in RHOS], *by_rho, strict=True)
        ),
    }


if __name__ == "__main__":
    report("constraints.md", __doc__, tables)
