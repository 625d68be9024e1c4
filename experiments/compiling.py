"""The wait for a first answer, beside that of the first release.

    python -m experiments.compiling [--publish]

Every time comes from a process of its own, in float64 with default options. Under
`jit`, α depends on the argument. The release comes from `git archive`, so this needs a
clone, and the two must agree on every answer.
"""

import functools
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import sgjax

from ._measure import machine, report, significant, table, time_call, time_once

ROOT = Path(__file__).resolve().parent.parent
RELEASE = "7e9c983"


def readme_problem(slope) -> sgjax.ControlProblem:
    box = sgjax.Box([-1, -1], [1, 1])
    pde = sgjax.CDR(box, alpha=lambda x: 10 + slope * x[0], beta=[1, 0], gamma=10)
    return sgjax.ControlProblem(pde, lambda x: jnp.cos(x[0]) * x[1], rho=1e-4)


def readme(slope, degree: int = 20) -> sgjax.Field | sgjax.ProjectedControl:
    return sgjax.solve(readme_problem(slope), degree).control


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


def paper(case: Callable, degree: int) -> Callable:
    problem = functools.cache(lambda: case().problem)
    return lambda _: sgjax.solve(problem(), degree).control


PROBLEMS = {"README, 2D": readme, "`simulate`, 3D": plume, "Bounds, 1D": bounded}
TRANSFORMS: dict[str, Callable] = {
    "value": lambda function: function,
    "gradient": jax.grad,
    "Hessian": jax.hessian,
}
CASES = [(name, call) for name in PROBLEMS for call in [*TRANSFORMS, "eager"]]
CASES += [("README, 2D", "`refine`"), ("README, 2D", "eager, N = 16")]
PROBLEMS |= {
    "Case I, N = 32": paper(sgjax.examples.case_i, 32),
    "C₂, N = 64": paper(sgjax.examples.case_c2, 64),
    "Case I, N = 128": paper(sgjax.examples.case_i, 128),
    "C₂, N = 128": paper(sgjax.examples.case_c2, 128),
    "Peaked, N = 128": peaked,
}
CASES += [(name, "eager") for name in list(PROBLEMS)[3:]]


def run(name: str, call: str) -> list[float]:
    """The answer, and the seconds of the first call and of a warm one."""
    jax.config.update("jax_enable_x64", True)
    time_once(lambda: jnp.zeros(1) + 1)  # JAX's own start is no part of it.
    field = PROBLEMS[name]
    if call in TRANSFORMS:
        function = jax.jit(TRANSFORMS[call](lambda slope: field(slope).norm() ** 2))
    elif call == "`refine`":
        function = lambda slope: sgjax.refine(readme_problem(slope), 1e-5).control
    else:
        function = field if call == "eager" else lambda slope: readme(slope, 16)
    timing = time_call(lambda: function(1.0), repeats=200, budget=0.5)
    answer = timing.value if call in TRANSFORMS else timing.value.norm()
    return [float(answer), timing.cold, timing.warm]


def run_with(package: Path, name: str, call: str) -> list[float]:
    """`run` in a new process, which imports the sgjax that is in this folder."""
    program = f"""
import json, sys
sys.path[:0] = {[str(package), str(ROOT)]}
from experiments.compiling import run, sgjax
assert sgjax.__file__.startswith(sys.path[0])
print(json.dumps(run({name!r}, {call!r})))
"""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, "-c", program]
    return json.loads(subprocess.check_output(command, env=environment))


def compare(release: Path, name: str, call: str) -> list[str]:
    before, now = (run_with(package, name, call) for package in (release, ROOT))
    np.testing.assert_allclose(now[0], before[0], rtol=1e-4)
    row = [name, call]
    for column, unit in [(1, 1), (2, 1e3)]:
        times = unit * before[column], unit * now[column]
        row += [*map(significant, times), f"{times[1] / times[0]:.2f}"]
    return row


def tables() -> dict[str, str]:
    archive = subprocess.check_output(["git", "archive", RELEASE, "sgjax"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder)
        rows = [compare(Path(folder), *case) for case in CASES]
    header = ["Problem", "Call", "Release, first s", "Now", "Ratio"]
    header += ["Release, warm ms", "Now", "Ratio"]
    return {"compiling": f"{table(header, rows)}\n\nMeasured on {machine()}."}


if __name__ == "__main__":
    report("performance.md", __doc__, tables)
