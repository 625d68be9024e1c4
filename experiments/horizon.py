"""Evolutions: beside Diffrax with L-BFGS, in 3D, and gradients through long marches.

python -m experiments.horizon [iterations] [hard] [peer] [sizes] [--publish]
"""

import sys
import warnings

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import sgjax
from tests import evolutions
from tests.problems import bump

from ._measure import (
    in_fresh_process,
    machine,
    peak_memory,
    publish,
    significant,
    table,
    time_call,
)

TOLERANCE = 1e-6  # Of J, relatively.
DEGREE = 8  # The lowest in space that reaches it.


def _error(objective) -> float:
    return abs(float(objective) / evolutions.DRIFT[0] - 1)


def iterations() -> str:
    rows = []
    for name, answers, where in [
        ("drift", evolutions.DRIFT, (1.0, [0.5, 0.5])),
        ("cycle", evolutions.CYCLE, (1 / 8, [0.25, 0.5])),
    ]:
        for degree, time in (12, 8), (20, 16), (28, 32), (40, 48):
            solution = sgjax.solve(getattr(evolutions, name)(), degree, time=time)
            found = solution.objective, solution.state(*where)
            errors = (f"{abs(a - b):.0e}" for a, b in zip(found, answers, strict=True))
            rows.append([name, degree, time, int(solution.stats.iterations), *errors])
            jax.clear_caches()
    return table(
        ["Problem", "Degree", "`time`", "Iterations", "Error of J", "Of y"], rows
    )


def _per_solve(problem: sgjax.ControlProblem, degree: int, time: int) -> str:
    with warnings.catch_warnings(action="ignore"):  # Of the flow's layers.
        stats = sgjax.solve(problem, degree, time=time).stats
    jax.clear_caches()
    steps = int(stats.newton_steps)
    each = round(int(stats.iterations) / max(steps, 1))
    return f"{each} ({steps})" if steps else str(each)


def hard() -> str:
    rows = []
    for name, problem in evolutions.hard_problems().items():
        higher = 16 if name == "bounded" else 24  # That would take minutes at 24.
        spaces = (12, 8), (higher, 8), (12, 24)
        rows.append([name, *(_per_solve(problem, *space) for space in spaces)])
    header = ["Degree 12, `time=8`", "Degree 24 (`bounded`: 16)", "`time=24`"]
    return table(["Problem", *header], rows)


def _ours(time: int, rtol: float) -> tuple[float, float, float]:
    jax.config.update("jax_enable_x64", True)
    problem, solver = evolutions.drift(), sgjax.FGMRES(rtol, restart=25)
    options = {"solver": solver, "preconditioner": sgjax.SGPreconditioner()}
    solve = jax.jit(lambda p: sgjax.solve(p, DEGREE, time=time, **options).objective)
    timing = time_call(lambda: solve(problem), repeats=50)
    return _error(timing.value), timing.cold, timing.warm


def _reduced_cost(solver, steps: int | None, time: int):
    """J as a function of the control's coefficients, which are orthonormal in L²."""
    problem = evolutions.drift()
    operator = sgjax.CDROperator.from_pde(problem.pde.pde, DEGREE)
    size, basis = np.prod(operator.shape), operator.bases[0].coefficients
    matrix = jax.jacfwd(operator.mv)(jnp.zeros(operator.shape)).reshape(size, size)

    def modes(function):
        field = sgjax.Field.from_function(problem.pde.box, DEGREE, function)
        return (basis.T @ field.coefficients @ basis).ravel()

    first, second, dome = map(modes, (bump, evolutions.second_mode, evolutions.dome))
    orders = np.arange(time + 1)
    powers = np.zeros((time + 1, time + 1))
    for k, row in enumerate(np.diag(np.sqrt(2 * orders + 1))):
        powers[k, : k + 1] = np.polynomial.legendre.leg2poly(row)

    def rates(t, state, polynomial):
        y, u = state[:-1], (2 * t - 1) ** orders @ polynomial
        misfit = y - (1 - t) * first - t * second
        return jnp.append(u - matrix @ y, misfit @ misfit / 2)

    adaptive = diffrax.PIDController(rtol=1e-5, atol=1e-7)

    def cost(control):
        most = steps or 256
        last = diffrax.diffeqsolve(
            diffrax.ODETerm(rates),
            solver,
            0,
            1,
            1 / most,
            jnp.append(first, 0),
            powers.T @ control.reshape(time + 1, size),
            stepsize_controller=diffrax.ConstantStepSize() if steps else adaptive,
            adjoint=diffrax.RecursiveCheckpointAdjoint(most + 1),
            max_steps=most + 1,
        ).ys[0]
        miss = last[:-1] - dome
        return last[-1] + problem.rho / 2 * control @ control + miss @ miss / 4

    return jax.jit(jax.value_and_grad(cost)), (time + 1) * size


def _peer(name: str, steps: int | None, time: int) -> tuple[float, float, float, int]:
    """It stops as soon as it is within the tolerance, which no user could know."""
    jax.config.update("jax_enable_x64", True)
    cost, size = _reduced_cost(getattr(diffrax, name)(), steps, time)

    def stop(intermediate_result):
        if _error(intermediate_result.fun) <= TOLERANCE:
            raise StopIteration

    def minimise():
        options = {"maxcor": 30, "ftol": 0, "gtol": 0, "maxiter": 60}
        return scipy.optimize.minimize(
            cost,
            np.zeros(size),
            jac=True,
            method="L-BFGS-B",
            callback=stop,
            options=options,
        )

    timing = time_call(minimise, budget=3)
    return _error(timing.value.fun), timing.cold, timing.warm, timing.value.nfev


OURS = [(11, 1e-3), (11, 1e-10)]
PEERS = [("Tsit5", 112, 12), ("Tsit5", None, 12)]


def peer() -> str:
    found = []
    for time, rtol in OURS:
        found.append(
            (
                "sgjax",
                f"`time={time}`, residual {rtol:g}",
                *in_fresh_process(_ours, time, rtol),
            )
        )
    for name, steps, time in PEERS:
        *measured, count = in_fresh_process(_peer, name, steps, time)
        stepping = f"{steps} steps" if steps else "adaptive"
        found.append(("Diffrax", f"{name}, {stepping}, {count} gradients", *measured))
    assert all(row[2] <= TOLERANCE for row in found), found
    rows = [
        [
            name,
            setting,
            f"{error:.0e}",
            *map(significant, (cold, warm, warm / found[0][4])),
        ]
        for name, setting, error, cold, warm in found
    ]
    header = ["Solver", "Setting", "Error", "Cold, s", "Warm, s", "Warm ÷ first row"]
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def _in_3d() -> tuple[float, float, int]:
    jax.config.update("jax_enable_x64", True)
    problem = evolutions.drift(3)
    timing = time_call(lambda: sgjax.solve(problem, 32, time=24).objective, repeats=1)
    memory = peak_memory()
    assert abs(sgjax.solve(problem, 16, time=16).objective / timing.value - 1) < 1e-5
    return timing.cold, timing.warm, memory


def _long_march(dim: int, count: int) -> tuple[float, float, int]:
    jax.config.update("jax_enable_x64", True)

    def reading(p):
        pde = sgjax.CDR(
            sgjax.Box([0] * dim, [1] * dim),
            alpha=lambda x: p[0] * (1 + x.prod()),
            source=sgjax.InTime(lambda t, x: jnp.sin(p[1] * t + x[0])),
        )
        time = sgjax.Elements(3, count=count)
        state = sgjax.simulate(
            sgjax.Evolution(pde, 10, evolutions.dome), 32, time=time
        ).state
        return state.norm()

    p, gradient = jnp.array([0.1, 3.0]), jax.jit(jax.grad(reading))
    timing = time_call(lambda: gradient(p), repeats=1)
    memory, step, value = peak_memory(), 1e-4 * p, jax.jit(reading)
    difference = (value(p + step) - value(p - step)) / 2
    assert abs(difference / (timing.value @ step) - 1) < 1e-5
    return timing.cold, timing.warm, memory


def sizes() -> str:
    cases = {
        "`solve`, drift in 3D, `time=24`: 1.5 million unknowns": (_in_3d,),
        "Gradient of a march in 1D, 1,000 elements": (_long_march, 1, 1000),
        "Gradient of a march in 1D, 10,000 elements": (_long_march, 1, 10000),
        "Gradient of a march in 2D, 1,000 elements": (_long_march, 2, 1000),
    }
    rows = []
    for title, call in cases.items():
        cold, warm, memory = in_fresh_process(*call)
        rows.append([title, *map(significant, (cold, warm, memory / 1e9))])
    header = ["At degree 32", "First call (s)", "Warm (s)", "Process (GB)"]
    return f"{table(header, rows)}\n\nMeasured on {machine()}."


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    wanted = set(sys.argv[1:]) - {"--publish"}
    for study in iterations, hard, peer, sizes:
        page = "peers.md" if study is peer else "time.md"
        if not wanted or study.__name__ in wanted:
            print(markdown := study(), end="\n\n", flush=True)
            if "--publish" in sys.argv:
                publish(page, study.__name__, markdown)


if __name__ == "__main__":
    main()
