"""Seeded steady PDEs with closed forms, of the kinds that mislead an estimate.

Each is a profile on the unit box, in units in which α and y are about one. A case
then gets a random length, conductivity, amplitude and offset.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np

import sgjax


class Profile(NamedTuple):
    """−∇·(α∇y) + velocity·∇y + γy = source on the unit box, y given on its faces."""

    dim: int
    exact: Callable
    source: Callable | float = 0.0
    alpha: Callable | list | float = 1.0  # A list holds (lower, upper, value).
    velocity: float = 0.0
    gamma: float = 0.0
    hole: tuple | None = None  # Its lower and upper corner.


def smooth(rng):
    k, phase = rng.uniform(1, 12), rng.uniform(0, 6)
    exact = lambda x: jnp.sin(k * x[0] + phase)
    return Profile(1, exact, lambda x: k**2 * exact(x))


def smooth_2d(rng):
    k, slope = rng.uniform(1, 7), rng.uniform(-2, 2)
    exact = lambda x: jnp.sin(k * x[0] + 1) * jnp.exp(slope * x[1])
    return Profile(2, exact, lambda x: (k**2 - slope**2) * exact(x))


def convective_layer(rng):
    peclet = 10 ** rng.uniform(0.5, 4)
    return Profile(1, lambda x: jnp.exp(peclet * (x[0] - 1)), velocity=peclet)


def reactive_layer(rng):
    rate = 10 ** rng.uniform(0.5, 4)
    return Profile(1, lambda x: jnp.exp(-rate * x[0]), gamma=rate**2)


def _rod(rng):
    a, b = np.sort(rng.uniform(0.1, 0.9, 2)) + np.array([-0.03, 0.03])
    inner = 10 ** rng.uniform(-3, 3)
    total = 1 + (b - a) * (1 / inner - 1)
    exact = lambda x: (x[0] + (jnp.clip(x[0], a, b) - a) * (1 / inner - 1)) / total
    return a, b, inner, exact


def jump(rng):
    a, b, inner, exact = _rod(rng)
    return Profile(1, exact, alpha=[([a], [b], inner)])


def hidden_jump(rng):
    a, b, inner, exact = _rod(rng)
    return Profile(
        1, exact, alpha=lambda x: jnp.where((a < x[0]) & (x[0] < b), inner, 1)
    )


def kink(rng):
    """The source is |x − c|."""
    c = rng.uniform(0.1, 0.9)
    return Profile(1, lambda x: -(abs(x[0] - c) ** 3), lambda x: 6 * abs(x[0] - c))


def narrow_source(rng):
    c, width = rng.uniform(0.1, 0.9), 10 ** rng.uniform(-2.5, -1)
    bump = lambda x: jnp.exp(-(((x[0] - c) / width) ** 2)) / np.sqrt(np.pi)

    def exact(x):
        return -(x[0] - c) * jax.scipy.special.erf((x[0] - c) / width) - width * bump(x)

    return Profile(1, exact, lambda x: 2 / width * bump(x))


def corner(rng):
    """A harmonic function that behaves as a power of the distance from a corner."""
    power = rng.uniform(0.3, 2.7)
    return Profile(
        2, lambda x: jnp.hypot(*x) ** power * jnp.sin(power * jnp.arctan2(x[1], x[0]))
    )


def mismatch(rng):
    """The values on two faces disagree where those meet."""
    slope = rng.uniform(-2, 2)
    return Profile(2, lambda x: jnp.arctan2(x[1], x[0]) + slope * x[0] * x[1])


def notch(rng):
    """The singular solution of an L-shaped room, and a smooth one."""
    slope = rng.uniform(-2, 2)

    def exact(x):
        u, v = x - 0.5
        angle = jnp.arctan2(u - v, -u - v)
        return jnp.hypot(u, v) ** (2 / 3) * jnp.cos(2 * angle / 3) + slope * u * v

    return Profile(2, exact, hole=([0.5, 0.5], [1, 1]))


def material_corner(rng):
    """The singular solution where one quadrant has another α."""
    inner = 10 ** (rng.choice([-1, 1]) * rng.uniform(0.3, 3))
    power = 2 / np.pi * np.arccos(abs(inner - 1) / (2 * (inner + 1)))
    sign, shift = (1.0, 0.0) if inner > 1 else (-1.0, np.pi / 2)
    outside = np.cos(power * np.pi / 4 - shift) / np.cos(3 * power * np.pi / 4 - shift)

    def exact(x):  # Even about the diagonal for a conductor, and odd for an insulator.
        u, v = x - 0.5
        angle = jnp.arctan2(v - u, u + v)
        near = jnp.cos(power * abs(angle) - shift)
        far = outside * jnp.cos(power * (np.pi - abs(angle)) - shift)
        parity = jnp.where(angle < 0, sign, 1)
        return (
            parity
            * jnp.hypot(u, v) ** power
            * jnp.where(abs(angle) < np.pi / 4, near, far)
        )

    return Profile(2, exact, alpha=[([0.5, 0.5], [1, 1], inner)])


def panels(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on [0, 1], finest at the ends and in the middle."""
    steps = np.geomspace(1e-7, 0.02, 12)
    even = np.linspace(0, 1, count + 1)
    edges = np.unique([*even, *steps, *(1 - steps), *(0.5 + steps), *(0.5 - steps)])
    nodes, weights = np.polynomial.legendre.leggauss(4)
    widths = np.diff(edges)[:, None]
    return (
        (edges[:-1, None] + widths * (nodes + 1) / 2).ravel(),
        (widths * weights / 2).ravel(),
    )


def relative_error(values, exact, weights: np.ndarray) -> float:
    """The L² error over the variation of what is exact, outside any holes."""
    values, exact, weights = map(np.ravel, (values, exact, weights))
    values, exact, weights = (x[~np.isnan(values)] for x in (values, exact, weights))
    variation = exact - np.average(exact, weights=weights)
    return float(np.sqrt(weights @ (values - exact) ** 2 / (weights @ variation**2)))


class Case(NamedTuple):
    problem: sgjax.CDR
    profile: Profile
    length: float
    amplitude: float
    offset: float

    def error(self, solution: sgjax.Simulation) -> float:
        dim = self.profile.dim
        t, weights = panels(400 if dim == 1 else 40)
        points = np.stack(np.meshgrid(*[t] * dim, indexing="ij"), -1).reshape(-1, dim)
        weights = weights if dim == 1 else np.outer(weights, weights)
        values = np.asarray(solution.state.on_grid([self.length * t] * dim))
        exact = np.asarray(jax.vmap(self.profile.exact)(points))
        return relative_error((values - self.offset) / self.amplitude, exact, weights)


def make_case(family: Callable, rng: np.random.Generator) -> Case:
    profile = family(rng)
    length, conductivity, amplitude = 10 ** rng.uniform(-9, 9, 3)
    offset = amplitude * rng.choice([0, 300, 1e4])
    box = lambda a, b: sgjax.Box(length * np.array(a), length * np.array(b))
    rate, alpha = conductivity / length**2, profile.alpha

    def scaled(datum, factor, shift=0.0):
        if callable(datum):
            return lambda x: factor * datum(x / length) + shift
        return factor * datum + shift

    if isinstance(alpha, list):
        pieces = [(box(a, b), conductivity * value) for a, b, value in alpha]
        alpha = sgjax.Piecewise(pieces, conductivity)
    else:
        alpha = scaled(alpha, conductivity)
    faces = sgjax.Dirichlet(scaled(profile.exact, amplitude, offset))
    pde = sgjax.CDR(
        box([0] * profile.dim, [1] * profile.dim),
        alpha=alpha,
        velocity=rate * length * profile.velocity,
        gamma=rate * profile.gamma,
        source=scaled(profile.source, rate * amplitude, rate * profile.gamma * offset),
        boundary=faces,
        holes=[(box(*profile.hole), faces)] if profile.hole else (),
    )
    return Case(pde, profile, length, amplitude, offset)
