"""What a march says of a blow-up, and of bad input."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import Elements, Evolution, InTime, Neumann

from ..helpers import approx
from .rod import LINE, STEPS, decay, sine


def runaway(duration=2.0):
    """y = 1 / (0.975 − t)."""
    pde = sgjax.CDR(LINE, boundary=Neumann(), nonlinearity=lambda y, x: -(y**2))
    return Evolution(pde, duration, 1 / 0.975)


@pytest.mark.slow
def test_a_blow_up_says_when():
    time, when = (
        Elements(3, count=200),
        r"blows up.* between t = 0\.9[67] and t = 0\.9[78]",
    )
    result = sgjax.simulate(runaway(), 4, time=time, throw=False)
    assert not result.success and "blows up between t = 0.9" in result.result.message
    assert result.state(0.5, 0.5) == approx(1 / 0.475) and np.isnan(
        result.state(1.5, 0.5)
    )
    for elements in time, 3:
        with pytest.raises(sgjax.ConvergenceError, match=when):
            sgjax.simulate(runaway(), 4, time=elements)
    with pytest.raises(RuntimeError, match=when):
        eqx.filter_jit(
            lambda: sgjax.simulate(runaway(), 4, time=time).state(0.1, 0.5)
        )()


@pytest.mark.slow
def test_a_blow_up_that_the_control_cannot_stop_says_when():
    problem = sgjax.ControlProblem(runaway(), 0, 1e-2, bounds=(-0.1, 0.1))
    with pytest.raises(sgjax.ConvergenceError, match=r"no control.* t = 0\.9[67] and"):
        sgjax.solve(problem, 4, time=3)


def test_growth_that_a_long_step_would_damp_is_refused():
    growing = Evolution(sgjax.CDR(LINE, gamma=-300), 1, sine)
    result = sgjax.simulate(growing, 16, time=STEPS, throw=False)
    assert result.result == sgjax.Status.blew_up


VARYING = InTime(lambda t, x: t)


STEADY = sgjax.CDR(LINE)


def controlled(pde, **options):
    return sgjax.ControlProblem(pde, 1, 1.0, **options)


def short():
    return sgjax.simulate(decay(), 16, time=STEPS).state


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Evolution(STEADY, 0), "`duration` must be positive"),
        (lambda: Evolution(STEADY, 1, capacity=-1), "`capacity` must be positive"),
        (
            lambda: sgjax.simulate(decay(capacity=lambda x: x[0] - 0.5), 8, time=4),
            "`capacity` must be positive",
        ),
        (lambda: Evolution(STEADY, 1, capacity=VARYING), "`capacity`.*`InTime`"),
        (lambda: Evolution(STEADY, 1, VARYING), "`initial`.*`InTime`"),
        (
            lambda: sgjax.simulate(sgjax.CDR(LINE, source=VARYING), 8),
            "`source`.*`InTime`",
        ),
        (
            lambda: sgjax.solve(sgjax.ControlProblem(STEADY, VARYING, 1), 8),
            "`target`.*`Evolution",
        ),
        (lambda: sgjax.simulate(decay(), 8), "`time` is missing"),
        (lambda: sgjax.simulate(decay(), 8, time=0), "`time` is 0"),
        (
            lambda: sgjax.simulate(decay(), 8, time=Elements(2, breaks=[-3])),
            "In `time`.*`breaks`",
        ),
        (lambda: sgjax.simulate(STEADY, 8, time=4), "`time` is given"),
        (
            lambda: sgjax.simulate(decay(), 8, time=4, initial=1),
            "`initial` is a solver's",
        ),
        (lambda: controlled(STEADY, terminal=(1, 0)), "`terminal` is given"),
        (lambda: controlled(decay(), terminal=1), "`terminal` must be a pair"),
        (
            lambda: sgjax.solve(controlled(decay(), terminal=(-1, 0)), 8, time=4),
            "`terminal` is negative",
        ),
        (
            lambda: sgjax.simulate(
                Evolution(sgjax.CDR(LINE, alpha=InTime(lambda t, x: 0.5 - t)), 1),
                8,
                time=4,
            ),
            "`alpha` is zero or negative",
        ),
        (
            lambda: sgjax.simulate(
                Evolution(sgjax.CDR(LINE, boundary=Neumann()), 1, sgjax.Periodic()),
                8,
                time=4,
            ),
            "nothing fixes the level",
        ),
        (lambda: short().at(1.1), "`t` lies outside"),
        (
            lambda: sgjax.simulate(decay(duration=2), 8, time=4, control=short()),
            "`control` comes from an evolution that is shorter",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_traced_bad_input_is_named_too():
    run = lambda p, **options: sgjax.simulate(decay(0.1, *p), 16, time=STEPS, **options)
    checked, pure = (
        eqx.filter_jit(lambda p: run(p).state(0.0, 0.5)),
        jax.jit(lambda p: run(p, pure=True)),
    )
    for p, name in ([-1.0, 1.0], "`duration`"), ([1.0, 0.0], "`capacity`"):
        with pytest.raises(RuntimeError, match=f"{name} must be positive"):
            checked(jnp.array(p))
        assert name in pure(jnp.array(p)).result.message
