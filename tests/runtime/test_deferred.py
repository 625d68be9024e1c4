import pickle

import jax
import numpy as np

import sgjax
from sgjax._runtime.deferred import Deferred

from ..helpers import CompileLog, approx


def test_it_is_computed_once_and_only_when_it_is_looked_at():
    calls = []
    deferred = Deferred(lambda x: calls.append(x) or {"twice": 2 * x}, np.ones(()))
    assert not calls
    assert jax.tree.leaves(deferred) == [2]
    assert pickle.loads(pickle.dumps(deferred)).value == {"twice": 2}
    assert len(calls) == 1


def test_a_value_from_inside_a_loop_does_not_leak_out_of_it():
    def total(x):
        deferred = Deferred(jax.numpy.square, x)
        inside = jax.lax.fori_loop(0, 2, lambda _, total: total + deferred.value, 0.0)
        return inside + deferred.value

    assert jax.jit(jax.grad(total))(1.0) == 6


def test_fluxes_are_compiled_only_if_they_are_read_or_passed_on():
    pde = sgjax.CDR(sgjax.Box(0, 1), source=1, boundary=sgjax.Robin(2))
    with CompileLog() as log:
        result = sgjax.simulate(pde, 13)
        assert sgjax.simulate(pde, 13, initial=result).error_estimate < 1e-9
    assert not any("fluxes" in name for name in log.names)
    with CompileLog() as log:
        copy = jax.tree.map(lambda x: x, result)
    assert any("fluxes" in name for name in log.names)
    assert copy.flux("left") == approx(-0.5)
