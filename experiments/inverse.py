"""Measures `invert` on two problems after hIPPYlib's, and against L-BFGS.

    python -m experiments.inverse [--publish] [--baseline COMMIT] [table ...]

With `--baseline`, L-BFGS runs round the `simulate` of that commit.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sgjax

from ._measure import in_fresh_process, machine, publish, significant, table

NOISE = 0.005
WELLS = np.random.default_rng(0).uniform([0.1, 0.1], [0.9, 0.5], (50, 2))
GRID = np.stack(np.meshgrid(*[np.linspace(0.1, 0.9, 9)] * 2, indexing="ij"), axis=-1)
# A method has arrived once its objective is within this of the optimum's.
ARRIVED = 1e-3


def square():
    return sgjax.Box([0, 0], [1, 1])


def heads(log_alpha, space):
    """Water flows from the top to the bottom, past wells in the lower half."""
    closed = sgjax.Neumann(0)
    pde = sgjax.CDR(
        square(),
        alpha=lambda x: jnp.exp(log_alpha(x)),
        boundary={"left": closed, "right": closed, "top": sgjax.Dirichlet(1)},
    )
    return sgjax.simulate(pde, space).state(WELLS)


def aquifer(count=32, seed=0):
    """The model on `count`² elements, its data from a finer space, prior and truth."""
    prior = lambda degree: sgjax.MaternPrior(square(), degree, length=0.3)
    truth = prior(64).sample(jax.random.key(seed))
    with warnings.catch_warnings(action="ignore", category=sgjax.ResolutionWarning):
        data = heads(truth, sgjax.Elements(4, count=32))
    data = np.asarray(data) + NOISE * np.random.default_rng(seed + 1).normal(size=50)
    forward = lambda m: heads(m, sgjax.Elements(2, count=count))
    return forward, data, prior(2 * count), truth


def concentrations(initial, space, steps):
    def velocity(x):
        sines, cosines = jnp.sin(jnp.pi * x), jnp.cos(jnp.pi * x)
        return jnp.array([-sines[0] * cosines[1], cosines[0] * sines[1]])

    pde = sgjax.CDR(square(), alpha=1e-3, velocity=velocity, boundary=sgjax.Neumann(0))
    run = sgjax.simulate(sgjax.Evolution(pde, 4, initial), space, time=steps)
    return run.state.at(np.linspace(1, 4, 16))(GRID)


def plume():
    def truth(x):
        return jnp.minimum(
            0.5, jnp.exp(-100 * ((x[0] - 0.35) ** 2 + (x[1] - 0.7) ** 2))
        )

    with warnings.catch_warnings(action="ignore", category=sgjax.ResolutionWarning):
        fine = sgjax.Elements(6, count=16), sgjax.Elements(4, count=20)
        data = np.asarray(concentrations(truth, *fine))
    assert np.isclose(np.linalg.norm(data), 2.66560144, rtol=1e-3)  # The known value.
    data = data + NOISE * np.random.default_rng(0).normal(size=data.shape)
    spaces = sgjax.Elements(4, count=8), sgjax.Elements(2, count=20)
    prior = sgjax.MaternPrior(square(), 32, length=0.3, deviation=0.15)
    return lambda m: concentrations(m, *spaces), data, prior, truth


def timed_inversion(forward, data, prior, tol=None):
    start = time.perf_counter()
    posterior = sgjax.invert(
        forward, data, noise=NOISE, prior=prior, tol=tol, progress=False
    )
    return posterior, time.perf_counter() - start


def covered(posterior, truth):
    """The share of a grid's points at which the 95% interval holds the truth."""
    points = (GRID.reshape(-1, 2) - 0.1) / 0.8
    error = abs(posterior.mean(points) - jax.vmap(truth)(points))
    return float(np.mean(error < 1.96 * posterior.deviation(points)))


def problem_row(problem):
    jax.config.update("jax_enable_x64", True)
    forward, data, prior, truth = problem()
    posterior, cold = timed_inversion(forward, data, prior)
    return [
        f"`{problem.__name__}`",
        f"{prior.mean.coefficients.size:,}",
        f"{data.size:,}",
        *map(int, posterior.stats),
        int((posterior.eigenvalues > 1).sum()),
        f"{posterior.misfit:.2f}",
        f"{covered(posterior, truth):.0%}",
        significant(cold),
    ]


def problems(_):
    header = ["Problem", "Parameters", "Readings", "Steps", "CG", "Informed", "Misfit"]
    rows = [in_fresh_process(problem_row, problem) for problem in (aquifer, plume)]
    return table([*header, "Covered", "Seconds"], rows) + f"\n\nOn {machine()}."


def refinement(_):
    rows = []
    for count in (16, 32, 64):
        forward, data, prior, _ = aquifer(count)
        posterior, _ = timed_inversion(forward, data, prior)
        size = f"{prior.mean.coefficients.size:,}"
        counts = map(int, posterior.stats)
        rows.append([f"{count}²", size, *counts, f"{posterior.objective:.2f}"])
    return table(["Elements", "Parameters", "Steps", "CG", "Objective"], rows)


def coverage(_):
    shares = []
    for seed in range(40):
        forward, data, prior, truth = aquifer(16, seed)
        shares.append(covered(timed_inversion(forward, data, prior)[0], truth))
    return (
        f"Over {len(shares)} draws from the prior of `aquifer`, with data from a finer "
        f"space, 95% intervals held the truth at {np.mean(shares):.1%} of 81 points."
    )


def ours():
    """The times of `invert`, and what L-BFGS needs to solve the same problem."""
    from sgjax._inverse.matern import waves_of  # An earlier commit may lack it.

    jax.config.update("jax_enable_x64", True)
    forward, data, prior, _ = aquifer()
    tol = (2 * ARRIVED) ** 0.5  # A step of this length gains that much.
    posterior, cold = timed_inversion(forward, data, prior, tol)
    warm = min(timed_inversion(forward, data, prior, tol)[1] for _ in range(2))
    optimum = float(timed_inversion(forward, data, prior)[0].objective)
    assert posterior.objective < optimum + ARRIVED
    waves = jax.tree.map(np.asarray, waves_of(prior))
    return (
        cold,
        warm,
        int(posterior.stats[0]),
        (data, waves, optimum),
    )


def lbfgs(memory, data, waves, optimum):
    """L-BFGS in the prior's noise, which preconditions it as it does `invert`."""
    jax.config.update("jax_enable_x64", True)
    (across, along), amplitudes = waves

    def objective(z):
        log_alpha = sgjax.Field(square(), across @ (amplitudes * z) @ along.T)
        residuals = (heads(log_alpha, sgjax.Elements(2, count=32)) - data) / NOISE
        return (jnp.sum(residuals**2) + jnp.sum(z**2)) / 2

    optimizer = optax.lbfgs(memory_size=memory)

    def step(z, state):
        value, grad = optax.value_and_grad_from_state(objective)(z, state=state)
        updates, state = optimizer.update(
            grad, state, z, value=value, grad=grad, value_fn=objective
        )
        return z + updates, state

    z = jnp.zeros(amplitudes.shape)
    # With no weak types, the state keeps its type and one program serves.
    state = jax.tree.map(np.asarray, optimizer.init(z))
    start = time.perf_counter()
    compiled = jax.jit(step).lower(z, state).compile()
    ready, steps = time.perf_counter(), 0
    while not optax.tree.get(state, "value") < optimum + ARRIVED:
        z, state = compiled(z, state)
        steps += 1
        if steps == 2000:
            raise RuntimeError("L-BFGS has not arrived.")
    end = time.perf_counter()
    return end - start, end - ready, steps


def against_lbfgs(baseline):
    cold, warm, steps, problem = in_fresh_process(ours)
    rows = [["`invert`, with error bars", steps, significant(cold), significant(warm)]]
    with tempfile.TemporaryDirectory() as folder:
        if baseline:
            from .release import unpack

            unpack(baseline, Path(folder))
            sys.path.insert(0, folder)  # A fresh process inherits the search path.
        for memory in (10, 100):
            cold, warm, steps = in_fresh_process(lbfgs, memory, *problem)
            times = significant(cold), significant(warm)
            rows.append([f"Optax's L-BFGS, memory {memory}", steps, *times])
    return table(["Method", "Steps", "First call, s", "Compiled, s"], rows)


TABLES = {f.__name__: f for f in (problems, refinement, coverage, against_lbfgs)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", help=f"of {', '.join(TABLES)}")
    group = parser.add_mutually_exclusive_group()
    group.add_argument("--publish", action="store_true", help="rewrite docs/inverse.md")
    group.add_argument("--baseline", metavar="COMMIT")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.tables or TABLES:
        markdown = TABLES[name](arguments.baseline)
        print(markdown, end="\n\n", flush=True)
        if arguments.publish:
            publish("inverse.md", name, markdown)


if __name__ == "__main__":
    main()
