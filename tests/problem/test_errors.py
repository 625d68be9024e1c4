import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import CDR, Box, ControlProblem

from ..problems import SQUARE


def solve(*, box=SQUARE, target=1, rho=1e-2, degree=4, pde=(), options=(), **problem):
    problem = ControlProblem(CDR(box, **dict(pde)), target, rho, **problem)
    return sgjax.solve(problem, degree, **dict(options)).objective


def with_pde(**pde):
    return solve(pde=pde, options={"solver": sgjax.Direct()})


def direct(**problem):
    return solve(options={"solver": sgjax.Direct()}, **problem)


FIELD = sgjax.Field(SQUARE, np.ones((2, 2)))
FLOATING = lambda v: CDR(SQUARE, gamma=v - 1, boundary=sgjax.Neumann())

# Each takes the number one, so that under `jit` the bad value is traced.
BAD_VALUES = {
    "`rho` must be positive": lambda v: solve(rho=v - 1),
    "`alpha` is zero or negative": lambda v: with_pde(alpha=lambda x: x[0] - v / 2),
    "`target` has a NaN": lambda v: solve(target=lambda x: jnp.sqrt(x[0] - v / 2)),
    "`source` has a NaN or infinite": lambda v: solve(pde={"source": v * np.inf}),
    "left.*NaN": lambda v: solve(pde={"boundary": sgjax.Dirichlet(v * np.nan)}),
    "reversed": lambda v: solve(box=Box([0, v], [1, 0])),
    "empty": lambda v: solve(box=Box([0, v], [1, 1])),
    "`points` has a point outside": lambda v: FIELD([0.5, 2 * v]),
    "`axes` has a point outside": lambda v: FIELD.on_grid([[0.5], [2 * v]]),
    "`rtol` is a tolerance below": lambda v: solve(
        options={"solver": sgjax.GMRES(1e-17 * v)}
    ),
    "not symmetric": lambda v: with_pde(alpha=[[1, v / 2], [0, 1]]),
    "not positive definite": lambda v: with_pde(alpha=[[1, 2 * v], [2 * v, 1]]),
    "`observe` has a region.*outside": lambda v: direct(
        observe=Box([0, 0], [2 * v, 1])
    ),
    "`actuate` has a region.*outside": lambda v: direct(actuate=[Box([-v, 0], [1, 1])]),
    "sensor outside": lambda v: direct(observe=sgjax.Sensors([[0.5, 2 * v]])),
    "`observe` is negative": lambda v: solve(observe=-v),
    "`target` is needed at a point outside": lambda v: solve(
        box=Box([0, 0], [2 * v, 1]), target=FIELD
    ),
    "lower bound above": lambda v: direct(bounds=(v, lambda x: 2 * x[0])),
    "`sparsity` is negative": lambda v: direct(sparsity=-v),
    "`lower` above `upper`": lambda v: direct(
        constraints=[sgjax.Integral("state", lower=v, upper=0)]
    ),
    "singular.*Neumann": lambda v: sgjax.simulate(FLOATING(v), 4).success,
    "preconditioner's `alpha`": lambda v: solve(
        options={"preconditioner": sgjax.SGPreconditioner(-v)}
    ),
}


@pytest.mark.parametrize("message", BAD_VALUES)
def test_bad_values_are_refused_eagerly(message):
    with pytest.raises(ValueError, match=message):
        BAD_VALUES[message](1.0)


@pytest.mark.parametrize("message", BAD_VALUES)
def test_bad_values_are_refused_under_jit(message):
    with pytest.raises(RuntimeError, match=message):
        eqx.filter_jit(BAD_VALUES[message])(jnp.array(1.0))


BAD_STRUCTURE = {
    "`gamma` is complex": lambda: with_pde(gamma=1j),
    "`target` is complex": lambda: solve(target=lambda x: jnp.exp(1j * x[0])),
    r"`beta` must be a vector of shape \(2,\)": lambda: with_pde(beta=[1, 2, 3]),
    "`velocity` must be a vector": lambda: with_pde(velocity=lambda x: x[0]),
    "`alpha` must be a scalar or a matrix": lambda: with_pde(alpha=[1, 2]),
    "`target` must be a scalar.*Gridded": lambda: solve(target=np.ones((5, 5))),
    "`target` must hold real numbers": lambda: solve(target="warm"),
    "`target` could not be evaluated": lambda: solve(target=lambda x: np.sin(x[0])),
    r"`source` reads x\[2\]": lambda: with_pde(source=lambda x: x[2]),
    "`rho` must be a single number": lambda: solve(rho=[1, 2]),
    "`degree` is 1": lambda: solve(degree=(4, 1)),
    "`degree` has 3 entries": lambda: solve(degree=(4, 4, 4)),
    "`degree` must be a Python int": lambda: solve(degree=4.5),
    "1, 2 or 3 coordinates": lambda: Box([0] * 4, [1] * 4),
    r"`points` must have shape \(..., 2\)": lambda: FIELD([0.1, 0.2, 0.3]),
    "unknown face 'north'": lambda: with_pde(boundary={"north": sgjax.Neumann()}),
    "unknown face 'front'": lambda: with_pde(boundary={"front": sgjax.Neumann()}),
    "wrap it in `Dirichlet`": lambda: with_pde(boundary=1.0),
    "one value for each of the 1 sensors": lambda: solve(
        target=[1, 2], observe=sgjax.Sensors([[0, 0]])
    ),
    "`bounds` must be a pair": lambda: solve(bounds=3),
    "`of` must be": lambda: sgjax.Integral("adjoint", lower=0),
    "`nonlinearity` must return a scalar": lambda: with_pde(
        nonlinearity=lambda y, x: y * x
    ),
    "`solver` must be": lambda: solve(options={"solver": "gmres"}),
    "`initial` must hold": lambda: solve(options={"initial": "warm"}),
    r"`degree` \(5000, 5000, 5000\) needs an estimated [\d,.]+ GB": lambda: solve(
        box=Box([0] * 3, [1] * 3), degree=5000
    ),
    "`Direct`.*needs an estimated": lambda: direct(degree=1000),
}


@pytest.mark.parametrize("message", BAD_STRUCTURE)
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_bad_structure_is_refused(message, transform):
    with pytest.raises((ValueError, TypeError), match=message):
        transform(BAD_STRUCTURE[message])()


def test_values_put_in_by_tree_at_are_checked_too():
    problem = ControlProblem(CDR(SQUARE), 1, 1)
    with pytest.raises(ValueError, match="`rho`"):
        sgjax.solve(eqx.tree_at(lambda p: p.rho, problem, -1.0), 4)
    with pytest.raises(ValueError, match="reversed"):
        sgjax.solve(eqx.tree_at(lambda p: p.pde.box.upper, problem, -jnp.ones(2)), 4)


def test_float32_refuses_a_float64_tolerance():
    with jax.enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        solve(options={"solver": sgjax.GMRES(1e-10)})


def test_a_resonant_pde_fails_rather_than_blowing_up():
    pde = CDR(sgjax.Box(0, 1), gamma=-(np.pi**2), source=1)
    with pytest.raises(sgjax.ConvergenceError, match="singular"):
        sgjax.simulate(pde, 24)


def test_import_changes_no_setting_and_touches_no_device():
    program = """
import sys, jax
before = dict(jax.config.values)
import sgjax
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "xarray"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # Fails once a backend is running.
assert len(jax.devices()) == 3
"""
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
