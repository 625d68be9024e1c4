import json
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

import sgjax
from experiments.compiled import bytes_per_device, collectives

from .. import problems
from ..helpers import approx, relative_error

CUBE = sgjax.Box([0, 0, 0], [1, 2, 1])
PAPERS = {"solver": sgjax.FGMRES(1e-12), "preconditioner": sgjax.SGPreconditioner()}


def plain(t):
    pde = sgjax.CDR(CUBE, alpha=lambda x: 1 + t * x[0], beta=lambda x: x[::-1])
    return sgjax.ControlProblem(pde, problems.smooth, 1e-2)


def featureful(t):
    field = sgjax.Field.from_function(CUBE, 2, lambda x: 1 + x[0] * x[2])
    image = sgjax.Gridded(CUBE, t * np.random.default_rng(0).random((3, 2, 2)))
    pde = sgjax.CDR(
        CUBE,
        gamma=field,
        source=sgjax.Piecewise([(sgjax.Box([0, 0, 0], [0.4, 2, 1]), 3)], image),
        nonlinearity=lambda y, x: jnp.log(y),
        boundary={
            "left": sgjax.Dirichlet(lambda x: 2 + t * x[1]),
            "right": sgjax.Robin(lambda x: 1 + x[1], 2),
            "bottom": sgjax.Neumann(lambda x: x[0]),
            "top": sgjax.Dirichlet(lambda x: 2 + 2 * t + x[0]),
            "back": sgjax.Neumann(),
            "front": sgjax.Neumann(),
        },
    )
    return sgjax.ControlProblem(
        pde,
        [2, 3],
        1e-2,
        observe=sgjax.Sensors([[0.3, 0.5, 0.5], [0.8, 1, 0.2]]),
        actuate=sgjax.Box([0.2, 0.2, 0.1], [0.9, 1.5, 0.8]),
        bounds=(-1, None),
        constraints=[sgjax.Integral("state", upper=4.2)],
    )


def largest_exchange(compiled):
    """Other than by all-to-all."""
    return max(c.numbers for c in collectives(compiled) if c.kind != "all-to-all")


@pytest.mark.slow
def test_values_and_gradients_match_one_device():
    def value_and_gradient(devices):
        def loss(t):
            solution = sgjax.solve(plain(t), (9, 6, 7), devices=devices, **PAPERS)
            return (
                solution.objective
                + solution.control([0.3, 1, 0.6])
                + solution.state.norm()
            )

        return jax.jit(jax.value_and_grad(loss)).lower(0.5).compile()

    expected = value_and_gradient(None)(0.5)
    for count in [3, 4]:
        compiled = value_and_gradient(jax.devices()[:count])
        np.testing.assert_allclose(compiled(0.5), expected, rtol=1e-9)
        assert largest_exchange(compiled) <= 12 * 8


@pytest.mark.slow
def test_every_feature_splits():
    def outputs(devices):
        def run(t):
            solution = sgjax.solve(featureful(t), (6, 7, 6), devices=devices, **PAPERS)
            grid = solution.control.on_grid([np.linspace(0, 1, 6), [0.5], [0.5]])
            scalars = (
                solution.objective,
                solution.error_estimate,
                solution.state.integral(),
            )
            return jnp.array(scalars), grid

        return jax.jit(run).lower(0.5).compile()

    split = outputs(jax.devices()[:3])
    for actual, expected in zip(split(0.5), outputs(None)(0.5), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9)
    assert largest_exchange(split) <= 2 * 9 * 8


def test_a_solution_stays_split_when_evaluated_or_reused():
    mesh = Mesh(np.reshape(jax.devices()[:4], (2, 2)), ("a", "b"))
    pde = sgjax.CDR(problems.SQUARE, gamma=lambda x: 1 + x[0], source=problems.smooth)
    split, whole = sgjax.simulate(pde, 9, devices=mesh), sgjax.simulate(pde, 9)
    assert split.degree == (9, 9)
    assert {s.data.shape for s in split.state.coefficients.addressable_shards} == {
        (3, 10)
    }
    axes = [np.linspace(0, 1, 8), np.linspace(0, 1, 5)]
    values = split.state.on_grid(axes)
    assert {s.data.shape for s in values.addressable_shards} == {(2, 5)}
    assert relative_error(values, whole.state.on_grid(axes)) < 1e-9
    assert (
        relative_error(split.state.on_grid(axes[::-1]), whole.state.on_grid(axes[::-1]))
        < 1e-9
    )
    assert sgjax.simulate(pde, 9, devices=mesh, initial=split).stats.iterations == 0
    with pytest.raises(ValueError, match="multiple of 4"):
        split.state.on_grid([np.linspace(0, 1, 1201)] * 2)


@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_devices_inside_set_mesh(kind):
    """The state is x₀(1 − x₀) x₁(1 − x₁)."""
    pde = sgjax.CDR(problems.SQUARE, source=lambda x: 2 * (x * (1 - x)).sum())
    mesh = jax.make_mesh((2, 2), ("a", "b"), axis_types=(kind, kind))
    with jax.set_mesh(mesh):
        state = sgjax.simulate(pde, 4, devices=mesh).state
        assert state([0.5, 0.5]) == approx(1 / 16)
        if kind == AxisType.Auto:
            assert state.coefficients.addressable_shards[0].data.shape == (2, 5)
        with pytest.raises(ValueError, match="set_mesh"):
            sgjax.simulate(pde, 4, devices=jax.devices()[:2])


@pytest.mark.slow
def test_memory_falls_with_the_device_count_and_nothing_is_gathered():
    def compiled(devices):
        solve = lambda t: sgjax.solve(
            plain(t), 64, devices=devices, preconditioner=sgjax.SGPreconditioner()
        )
        return jax.jit(solve).lower(0.5).compile()

    single = bytes_per_device(compiled(None))
    for count in [4, 8]:
        program = compiled(jax.devices()[:count])
        assert bytes_per_device(program) <= 1.5 / count * single
        assert any(c.kind == "all-to-all" for c in collectives(program))
        assert largest_exchange(program) <= 72 * 65


@pytest.mark.slow
def test_the_robust_preconditioner_splits():
    def compiled(devices):
        options = {
            "solver": sgjax.FGMRES(),
            "preconditioner": sgjax.RobustPreconditioner(),
        }
        solve = lambda t: (
            sgjax.solve(plain(t), 20, devices=devices, **options).objective
        )
        return jax.jit(solve).lower(30.0).compile()

    split = compiled(jax.devices()[:4])
    assert split(30.0) == approx(compiled(None)(30.0), rel=1e-9)
    assert all(c.numbers < 19**3 for c in collectives(split) if c.kind == "all-gather")


@pytest.mark.slow
def test_a_sharded_sweep_exchanges_only_flags():
    sharding = NamedSharding(
        Mesh(jax.devices()[:4], ("sweep",)), PartitionSpec("sweep")
    )
    slopes = jax.device_put(np.linspace(0.1, 1, 8), sharding)
    objective = lambda t: (
        sgjax.solve(plain(t), 6, preconditioner=sgjax.SGPreconditioner()).objective
    )
    compiled = jax.jit(jax.vmap(objective)).lower(slopes).compile()
    assert compiled(slopes)[-1] == approx(objective(1.0), rel=1e-9)
    assert max(c.numbers for c in collectives(compiled)) <= 8 * 8 * 8


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        (problems.mother(), {"solver": sgjax.Direct()}, "Direct"),
        (sgjax.ControlProblem(sgjax.CDR(sgjax.Box(0, 1)), 1, 1), {}, "1D"),
        (problems.mother(), {"devices": 4}, "list of distinct devices"),
    ],
)
def test_what_cannot_be_split_is_refused(problem, options, message):
    with pytest.raises(ValueError, match=message):
        sgjax.solve(problem, 8, **({"devices": jax.devices()} | options))


@pytest.mark.slow
def test_two_processes_match_one_device():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "tests.distributed_worker", address]
    environment = os.environ | {"XLA_FLAGS": "--xla_backend_optimization_level=0"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    workers = [
        subprocess.Popen([*command, str(rank)], env=environment, **pipes)
        for rank in range(2)
    ]
    try:
        outputs = [worker.communicate(timeout=300) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    for worker, (out, err) in zip(workers, outputs, strict=True):
        assert worker.returncode == 0, err
        devices, (split, whole) = json.loads(out.splitlines()[-1])
        assert devices == 2
        np.testing.assert_allclose(split, whole, rtol=1e-9)
