"""One pass through each part that leans on JAX's finer points.

CI also runs this file on the oldest and the newest versions of the dependencies.
"""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from matplotlib import pyplot

import sgjax

from .helpers import CompileLog, approx

LINE = sgjax.Box(0, 1)
HEATED = {"right": sgjax.Neumann(1)}


def end_of_rod(slope, **options):
    """log(1 + slope) / slope."""
    pde = sgjax.CDR(LINE, alpha=lambda x: 1 + slope * x[0], boundary=HEATED)
    return sgjax.simulate(pde, 14, **options).state(1.0)


def test_the_default_solver_and_its_second_derivative():
    exact = lambda slope: jnp.log1p(slope) / slope
    assert jax.jit(jax.hessian(end_of_rod))(0.5) == approx(jax.hessian(exact)(0.5))


def test_new_numbers_compile_nothing_and_traced_faults_raise():
    end_of_rod(0.5)
    with CompileLog() as log:
        assert end_of_rod(0.25) == approx(np.log(1.25) / 0.25)
    assert not log.names
    with pytest.raises(Exception, match="`alpha` is zero or negative"):
        jax.jit(lambda slope: end_of_rod(slope, solver=sgjax.Direct()))(-2.0).item()


def test_a_pure_gradient_in_a_cut_inside_shard_map():
    def end(cut):
        alpha = sgjax.Piecewise([(sgjax.Box(0, cut[0]), 4)], 1)
        pde = sgjax.CDR(LINE, alpha=alpha, boundary=HEATED)
        return sgjax.simulate(pde, sgjax.Elements(2), pure=True).state.mean()

    mesh, spec = Mesh(jax.devices()[:2], "sweep"), PartitionSpec("sweep")
    sweep = jax.jit(
        jax.shard_map(jax.grad(end), mesh=mesh, in_specs=spec, out_specs=spec)
    )
    cuts = np.array([0.3, 0.6])
    np.testing.assert_allclose(sweep(cuts), -0.75 * (1 - cuts), rtol=1e-8)


def test_a_bounded_solution_is_pickled_exported_and_drawn():
    problem = sgjax.ControlProblem(sgjax.CDR(LINE), 10, 1e-3, bounds=(0, 8))
    solution = pickle.loads(pickle.dumps(sgjax.solve(problem, 8)))
    assert solution.to_xarray(3).state.sel(x=0.5).item() == approx(1, rel=1e-8)
    assert sgjax.plot.solution(solution)[1].lines[0].get_ydata().max() == 8
    pyplot.close()
