"""The wait for a first call, and for a later one.

    python -m experiments.compiling [--publish]

Every row comes from a process of its own, in float64 with default options. Under `jit`,
α depends on the argument.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp

import sgjax

from ._measure import (
    in_fresh_process,
    machine,
    report,
    significant,
    table,
    time_call,
    time_once,
)


def readme_problem(slope) -> sgjax.ControlProblem:
    box = sgjax.Box([-1, -1], [1, 1])
    pde = sgjax.CDR(box, alpha=lambda x: 10 + slope * x[0], beta=[1, 0], gamma=10)
    return sgjax.ControlProblem(pde, lambda x: jnp.cos(x[0]) * x[1], rho=1e-4)


def readme(slope) -> sgjax.Field | sgjax.ProjectedControl:
    return sgjax.solve(readme_problem(slope), 20).control


def plume(slope) -> sgjax.Field:
    box = sgjax.Box([0, 0, 0], [1, 1, 1])
    alpha = lambda x: 1 + slope * x[0] * x[2]
    pde = sgjax.CDR(box, alpha=alpha, velocity=[3, 1, 0], source=lambda x: 1 + x[1])
    return sgjax.simulate(pde, 12).state


def bounded(slope) -> sgjax.Field:
    pde = sgjax.CDR(sgjax.Box(0, 1), alpha=lambda x: 1 + slope * x[0])
    problem = sgjax.ControlProblem(pde, lambda x: x[0], 1e-3, bounds=(0, 8))
    return sgjax.solve(problem, 32).state


def peaked(slope) -> sgjax.Field:
    """The coefficients of C₂, with a target that needs degree 128."""
    pde = sgjax.CDR(
        sgjax.Box([-1] * 3, [1] * 3),
        alpha=lambda x: 10 + slope * (x**2).sum(),
        beta=lambda x: jnp.array([10 + x[0] ** 2, 10 + x[1] ** 2, 0]),
        gamma=lambda x: 10 + x.sum(),
    )
    target = lambda x: jnp.exp(-150 * ((x - 0.1) ** 2).sum())
    return sgjax.solve(sgjax.ControlProblem(pde, target, 1e-6), 128).control


PROBLEMS = {"README, 2D": readme, "`simulate`, 3D": plume, "Bounds, 1D": bounded}
# All but the first are called under `jit`.
TRANSFORMS: dict[str, Callable] = {
    "plain call": lambda function: function,
    "value": lambda function: function,
    "gradient": jax.grad,
    "Hessian": jax.hessian,
}


def run(name: str, call: str) -> str:
    jax.config.update("jax_enable_x64", True)
    time_once(lambda: jnp.zeros(1) + 1)  # JAX's own start is no part of it.
    function = TRANSFORMS[call](lambda slope: PROBLEMS[name](slope).norm() ** 2)
    function = function if call == "plain call" else jax.jit(function)
    timing = time_call(lambda: function(1.0), repeats=200, budget=0.5)
    return f"{significant(timing.cold)} s, then {significant(1e3 * timing.warm)} ms"


def tables() -> dict[str, str]:
    rows = [
        [name, *(in_fresh_process(run, name, call) for call in TRANSFORMS)]
        for name in PROBLEMS
    ]
    markdown = table(
        ["Problem", "Plain call", "Value, `jit`", "Gradient", "Hessian"], rows
    )
    return {"compiling": f"{markdown}\n\nMeasured on {machine()}."}


if __name__ == "__main__":
    report("performance.md", __doc__, tables)
