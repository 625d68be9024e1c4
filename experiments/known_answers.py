"""Seeded evolutions and control problems whose answers are known, and all the kinds.

They have closed forms, but for control that switches or is in 2D, which is judged
against a solve on a far richer space.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc

import sgjax

from . import closed_forms as steady
from .closed_forms import panels, relative_error

ROD = sgjax.Box(0, 1)
SQUARE = sgjax.Box([0, 0], [1, 1])


class Case(NamedTuple):
    """A problem, and the larger of the true errors of a solution's y and u."""

    problem: Any
    error: Callable[[Any], float]


def _in_time(problem, **exact: Callable) -> Case:
    """On the unit rod for a unit time, with functions of (t, x) for the fields."""
    x, weights = panels(60)

    def error_of(trajectory: sgjax.Trajectory, function: Callable) -> float:
        expected = function(x[:, None], x[None])
        return relative_error(trajectory(x, x), expected, np.outer(weights, weights))

    return Case(
        problem, lambda s: max(error_of(getattr(s, k), f) for k, f in exact.items())
    )


def _march(exact: Callable, initial, source=0.0, **coefficients) -> Case:
    faces = sgjax.Dirichlet(sgjax.InTime(lambda t, x: exact(t, x[0])))
    pde = sgjax.CDR(ROD, source=source, boundary=faces, **coefficients)
    return _in_time(sgjax.Evolution(pde, 1, initial), state=exact)


def waves(rng):
    """A face's temperature oscillates."""
    rate, alpha = rng.uniform(2, 40), 10 ** rng.uniform(-2, 0)
    k = np.sqrt(rate / alpha / 2)
    exact = lambda t, x: jnp.exp(-k * x) * jnp.cos(rate * t - k * x)
    return _march(exact, lambda x: exact(0.0, x[0]), alpha=alpha)


def quench(rng):
    """A face's temperature disagrees with the initial one."""
    alpha = 10 ** rng.uniform(-3, 0)
    exact = lambda t, x: erfc(x / jnp.sqrt(4 * alpha * t + 1e-30))
    return _march(exact, 0.0, alpha=alpha)


def puff(rng):
    """A flow carries a narrow cloud."""
    alpha, width = 10 ** rng.uniform(-4, -2), rng.uniform(0.02, 0.08)

    def exact(t, x):
        spread = width**2 + 4 * alpha * t
        return width / jnp.sqrt(spread) * jnp.exp(-((x - 0.25 - t / 2) ** 2) / spread)

    return _march(exact, lambda x: exact(0.0, x[0]), alpha=alpha, velocity=0.5)


def switch(rng):
    """A heater is switched on."""
    start, rate = rng.uniform(0.1, 0.8), 10 ** rng.uniform(0, 3)

    def exact(t, x):
        return (1 - jnp.exp(-rate * jnp.maximum(t - start, 0))) * jnp.sin(jnp.pi * x)

    heater = sgjax.InTime(lambda t, x: rate * (t > start) * jnp.sin(jnp.pi * x[0]))
    return _march(exact, 0.0, heater, alpha=rate / np.pi**2)


def tracking(rng):
    """Control over a horizon, with data that are made to suit a chosen y and u."""
    omega, c = rng.uniform(2, 15), rng.uniform(-5, 5)
    rho, alpha = 10 ** rng.uniform(-4, -1), 0.1
    y = lambda t, x: jnp.sin(omega * t) * jnp.sin(jnp.pi * x)
    u = lambda t, x: (1 - t) * jnp.exp(c * t - max(c, 0)) * jnp.sin(2 * jnp.pi * x)

    def source(t, x):
        decay = alpha * np.pi**2 * y(t, x[0])
        return jax.grad(y)(t, x[0]) + decay - u(t, x[0])

    def target(t, x):
        decay = 4 * alpha * np.pi**2 * u(t, x[0])
        return y(t, x[0]) + rho * (decay - jax.grad(u)(t, x[0]))

    pde = sgjax.CDR(ROD, alpha=alpha, source=sgjax.InTime(source))
    problem = sgjax.ControlProblem(sgjax.Evolution(pde, 1), sgjax.InTime(target), rho)
    return _in_time(problem, state=y, control=u)


def _on_rod(problem, y: Callable, u: Callable) -> Case:
    x, weights = panels(400)

    def error(solution: sgjax.Solution) -> float:
        pairs = (solution.state(x), y(x)), (solution.control(x), u(x))
        return max(relative_error(*pair, weights) for pair in pairs)

    return Case(problem, error)


def capped(rng):
    """The control is min(peak · sin πx, 1)."""
    peak, rho = 10 ** rng.uniform(0.05, 1), 10 ** rng.uniform(-4, -1)
    kink = np.arcsin(1 / peak) / np.pi
    slope = 0.5 - kink - peak * np.cos(np.pi * kink) / np.pi

    def y(x):
        depth = jnp.minimum(x, 1 - x)
        free, held = jnp.minimum(depth, kink), jnp.maximum(depth, kink)
        rise = ((0.5 - kink) ** 2 - (0.5 - held) ** 2) / 2
        return peak * jnp.sin(jnp.pi * free) / np.pi**2 + slope * free + rise

    target = lambda x: y(x[0]) + rho * peak * np.pi**2 * jnp.sin(jnp.pi * x[0])
    problem = sgjax.ControlProblem(sgjax.CDR(ROD), target, rho, bounds=(None, 1))
    return _on_rod(problem, y, lambda x: np.minimum(peak * np.sin(np.pi * x), 1))


def sparse(rng):
    """The control is peak · sin 2πx, shrunk towards zero by one."""
    peak, rho = 10 ** rng.uniform(0.05, 1), 10 ** rng.uniform(-4, -1)
    kink, k = np.arcsin(1 / peak) / (2 * np.pi), 2 * np.pi
    slope = peak * np.cos(k * kink) / k - (0.25 - kink)

    def y(x):
        depth = 0.25 - abs(x % 0.5 - 0.25)
        idle, busy = jnp.minimum(depth, kink), jnp.maximum(depth, kink)
        rise = (peak * jnp.sin(k * busy) - 1) / k**2
        rise -= ((0.25 - kink) ** 2 - (0.25 - busy) ** 2) / 2
        return jnp.sign(0.5 - x) * (slope * idle + rise)

    target = lambda x: y(x[0]) + rho * peak * k**2 * jnp.sin(k * x[0])
    problem = sgjax.ControlProblem(sgjax.CDR(ROD), target, rho, sparsity=rho)
    u = lambda x: peak * np.sin(k * x) - np.clip(peak * np.sin(k * x), -1, 1)
    return _on_rod(problem, y, u)


def switching(rng):
    """A small ρ makes the control jump from one bound to the other."""
    rho, k = 10 ** rng.uniform(-8, -4), rng.uniform(5, 8)
    target = lambda x: jnp.sin(k * x[0])
    problem = sgjax.ControlProblem(sgjax.CDR(ROD), target, rho, bounds=(-20, 10))
    reference = functools.cache(lambda: _around_kinks(problem))

    def error(solution: sgjax.Solution) -> float:
        x, weights, *exact = reference()
        found = solution.state(x), solution.control(x)
        return max(map(relative_error, found, exact, [weights] * 2))

    return Case(problem, error)


def _around_kinks(problem: sgjax.ControlProblem) -> tuple[np.ndarray, ...]:
    """Nodes, weights, y and u, from elements that crowd round the control's kinks.

    A switch can be 1e-5 wide, which no even mesh resolves. Each round places it better.
    """
    edges, solution = np.linspace(0, 1, 1201), None
    for _ in range(4):
        space = sgjax.Elements(4, breaks=edges[1:-1])
        solution = sgjax.solve(problem, space, initial=solution)
        nodes, weights = np.polynomial.legendre.leggauss(6)
        widths = np.diff(edges)[:, None]
        x = (edges[:-1, None] + widths * (nodes + 1) / 2).ravel()
        u = np.asarray(solution.control(x))
        sides = 1 * (u >= problem.bounds[1]) - (u <= problem.bounds[0])
        kinks = (x[1:] + x[:-1])[np.diff(sides) != 0] / 2
        # As many edges again, with a density that falls away from the kinks.
        steps = np.geomspace(1e-9, 1, 2000)
        grid = np.unique(np.add.outer(kinks, [*steps, *-steps]).clip(0, 1))
        density = (1 / (abs(np.subtract.outer(grid, kinks)) + 1e-6)).sum(axis=1) + 50
        counts = np.cumsum([0, *(density[1:] * np.diff(grid))])
        edges = np.interp(np.linspace(0, counts[-1], len(edges)), counts, grid)
    return x, (widths * weights / 2).ravel(), np.asarray(solution.state(x)), u


def _beside_richer(problem, space, heights: tuple[np.ndarray, np.ndarray]) -> Case:
    """On the square, with the nodes in x₁ at which to read the control, and weights."""
    x, weights = panels(100)
    read = lambda s: (s.state.on_grid([x, x]), s.control.on_grid([x, heights[0]]))
    exact = functools.cache(lambda: read(sgjax.solve(problem, space)))
    measures = np.outer(weights, weights), np.outer(weights, heights[1])
    return Case(problem, lambda s: max(map(relative_error, read(s), exact(), measures)))


def capped_2d(rng):
    """The edge of the set where the bound holds is curved."""
    rho, slope = 10 ** rng.uniform(-4, -2), rng.uniform(-1, 1)
    target = lambda x: 1 + slope * x[0] * x[1]
    bounds = None, rng.uniform(0.1, 0.3) / np.sqrt(rho)
    problem = sgjax.ControlProblem(sgjax.CDR(SQUARE), target, rho, bounds=bounds)
    return _beside_richer(problem, 200, panels(100))


def _on_top(rng, condition) -> Case:
    slope, rho = rng.uniform(-2, 2), 10 ** rng.uniform(-3, -1)
    pde = sgjax.CDR(SQUARE, boundary={"top": condition})
    target = lambda x: 1 + slope * x[0] * x[1]
    problem = sgjax.ControlProblem(pde, target, rho, actuate=sgjax.Faces("top"))
    return _beside_richer(problem, sgjax.Elements(16, grading=5), (np.ones(1),) * 2)


def heated_face(rng):
    return _on_top(rng, sgjax.Neumann())


def held_face(rng):
    return _on_top(rng, sgjax.Dirichlet(0))


def _in_any_units(*families: Callable) -> list[Callable]:
    return [
        functools.wraps(family)(functools.partial(steady.make_case, family))
        for family in families
    ]


KINDS = {
    "smooth": _in_any_units(steady.smooth, steady.smooth_2d),
    "layers": _in_any_units(steady.convective_layer, steady.reactive_layer),
    "jumps": _in_any_units(steady.jump, steady.hidden_jump),
    "corners": _in_any_units(
        steady.corner, steady.mismatch, steady.notch, steady.material_corner
    ),
    "narrow sources": _in_any_units(steady.narrow_source),
    "kinks": _in_any_units(steady.kink),
    "bounds": [capped, sparse, switching, capped_2d],
    "face controls": [heated_face, held_face],
    "time": [waves, quench, puff, switch, tracking],
}
FAMILIES = [(kind, family) for kind, families in KINDS.items() for family in families]
