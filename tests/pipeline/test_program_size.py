"""The size of the programs, which is what a first call waits for.

The limits are about 15% above today's counts. Raise one only for a feature that these
problems use.
"""

import re

import jax
import pytest

import sgjax
from experiments.compiling import PROBLEMS, TRANSFORMS


def lowered(function):
    return jax.jit(function).lower(1.0).as_text()


@pytest.mark.parametrize(
    ("problem", "transform", "limit"),
    [
        ("README, 2D", "value", 3090),
        ("README, 2D", "gradient", 3440),
        ("README, 2D", "Hessian", 4400),
        ("Bounds, 1D", "value", 3000),
    ],
)
def test_operations_stay_few(problem, transform, limit):
    loss = lambda slope: PROBLEMS[problem](slope).norm() ** 2
    text = lowered(TRANSFORMS[transform](loss))
    assert len(re.findall(r"= \"?(stablehlo|chlo|call)\b", text)) <= limit


def test_a_hessian_sets_up_and_traces_its_four_solves_once():
    calls = []

    class Counted(sgjax.AbstractPreconditioner):
        def prepare(self, system):
            calls.append("prepare")
            return lambda residual: residual

    class Richardson(sgjax.AbstractSolver):
        rtol: float | None = None
        max_steps: int = 9

        def cycle(self, system, residual, target, steps):
            calls.append("cycle")
            return system.precondition(residual), 1

    def middle(slope):
        pde = sgjax.CDR(sgjax.Box(0, 1), alpha=lambda x: 1 + slope * x[0], source=1)
        options = {"solver": Richardson(), "preconditioner": Counted()}
        return sgjax.simulate(pde, 4, **options).state(0.5) ** 2

    lowered(jax.hessian(middle))
    assert calls == ["prepare", "cycle"]
