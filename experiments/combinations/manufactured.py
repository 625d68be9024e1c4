"""A state, coefficients, and the source and the fluxes that make that state exact.

The state is g(t) + s(ξ)·h(t, ξ)/a, where s vanishes on every side of the block and a is
the factor by which α jumps there. So both the state and its flux are continuous across
the jump, whatever the map and the other coefficients are.
"""

import numpy as np

from .domain import Domain
from .polynomials import Grid

# Enough for the cube of the state: in time, and along each axis.
_COUNTS = [8, 14, 14, 5]


def _shapes(domain: Domain, axis: int, z):
    """Two polynomials that suit an axis: smooth across a seam, and even at r = 0."""
    if axis == domain.periodic:
        return (z * (1 - z)) ** 2, z * (1 - z) * (1 - 2 * z)
    if axis == 0 and domain.has_axis:
        return z**4, z**2
    return z**2, z


def _vanishing(domain: Domain, axis: int, z: np.ndarray) -> np.ndarray:
    """A polynomial of size one that is zero at both ends of the block."""
    high, low = _shapes(domain, axis, domain.block[:, axis])
    mix = (high[1] - high[0]) / (low[1] - low[0])
    at_z = _shapes(domain, axis, z)
    values = at_z[0] - high[0] - mix * (at_z[1] - low[0])
    return values / abs(values).max()


class Manufactured:
    """Arrays on a `Grid`, in physical units, for one side of the block's border.

    Both sides must be given generators in the same state.
    """

    def __init__(self, domain: Domain, rng: np.random.Generator, is_block: bool):
        self.domain = domain
        self.units = domain.units
        structure = domain.structure
        is_steady = structure.time == "steady"
        self.grid = Grid([1 if is_steady else _COUNTS[0], *_COUNTS[1 : domain.dim + 1]])
        self.t, *self.xi = self.grid.points
        self._inverse_jacobian = np.linalg.inv(domain.jacobian(self.xi))

        contrast = 10 ** rng.uniform(-0.5, 2)
        heavier = rng.uniform(0.5, 2)
        jumps = is_block and domain.has_jumps
        self.contrast = contrast if jumps else 1.0
        rate = self.units.conductivity / self.units.length**2
        self.gamma = rate * rng.uniform(0.5, 2)
        self.capacity = rate * self.units.duration * rng.uniform(1, 5)
        self.capacity *= heavier if jumps else 1.0
        self.strength = rng.uniform(0.2, 0.5)  # That of whatever is nonlinear.

        self.state = self.units.level + self.units.amplitude * self._draw_state(rng)
        self.alpha = self._draw_alpha(rng)
        self.wind = self._draw_wind(rng)
        self.gradient = self._gradient(self.state)
        self.flux = self._flux()
        self.source = self._source()

    def reduced(self, y):
        """The state without its units."""
        return (y - self.units.level) / self.units.amplitude

    # The laws take NumPy's arrays and JAX's alike.

    def factor(self, y):
        """It is linear wherever the state goes, and positive at any first guess."""
        return 1 + self.strength / 4 * self.reduced(y).clip(-6, 6)

    def cubic(self, y):
        return self.units.source * self.strength * self.reduced(y) ** 3

    def radiated(self, y):
        return self.units.flux * self.reduced(y) + self.units.length * self.cubic(y)

    def rate(self, y):
        """A γ that depends on the state. Times y, it changes by an amplitude or so."""
        share = self.units.amplitude / (self.units.amplitude + self.units.level)
        return self.gamma * (1 + share * (self.factor(y) - 1))

    def reaction(self, y):
        """All that a state takes up."""
        match self.domain.structure.physics:
            case "cubic":
                return self.gamma * y + self.cubic(y)
            case "laws":
                return self.rate(y) * y + self.cubic(y)
        return self.gamma * y

    def stored(self, y):
        """What the equation conserves."""
        if self.domain.structure.material != "law":
            return self.capacity * y
        return self.capacity * (
            y + 4 * self.units.amplitude * (self.factor(y) - 1) ** 2
        )

    def _slope(self, rng: np.random.Generator, axes: range) -> np.ndarray:
        """A function near one that is linear along those axes, unless periodic."""
        slopes = rng.uniform(-0.3, 0.3, 3)
        terms = [slopes[k] * self.xi[k] for k in axes if k != self.domain.periodic]
        return sum(terms, np.ones(self.grid.shape))

    def _draw_state(self, rng: np.random.Generator) -> np.ndarray:
        domain = self.domain
        rise, swing = rng.uniform(0.2, 0.6, 2)
        is_cycle = domain.structure.time == "cycle"
        course = swing * 4 * self.t * (1 - self.t) + (not is_cycle) * rise * self.t
        bump = self._slope(rng, range(domain.has_axis, domain.dim)) * (1 - course / 2)
        tilt = 0
        for axis in range(domain.last_cut + 1):
            bump = bump * _vanishing(domain, axis, self.xi[axis])
            tilt += rng.uniform(-0.5, 0.5) * _shapes(domain, axis, self.xi[axis])[1]
        return course + bump / self.contrast + (not domain.has_jumps) * tilt

    def _draw_alpha(self, rng: np.random.Generator) -> np.ndarray:
        domain = self.domain
        slope = self._slope(rng, range(domain.last_cut + 1))
        root = np.eye(domain.dim) + rng.uniform(-0.25, 0.25, (domain.dim,) * 2)
        # At r = 0 a flux across the axis would need an infinite source.
        matrix = np.diag(np.diag(root)) if domain.has_axis else root @ root.T
        shapes = {
            "function": slope * (1 + self.t / 3),
            "gridded": slope,
            "law": self.factor(self.state),
            "matrix": np.multiply.outer(slope, matrix),
        }
        shape = shapes.get(domain.structure.material, np.ones(self.grid.shape))
        return self.units.conductivity * self.contrast * shape

    def _draw_wind(self, rng: np.random.Generator) -> np.ndarray:
        """The velocity, or β."""
        domain = self.domain
        parts = [
            rng.uniform(-1, 1) * self._slope(rng, range(1, domain.last_cut + 1))
            for _ in range(domain.dim)
        ]
        if domain.has_axis:
            parts[0] = parts[0] * self.xi[0]
        return self.units.conductivity / self.units.length * np.stack(parts, -1)

    def _gradient(self, values: np.ndarray) -> np.ndarray:
        axes = range(1, self.domain.dim + 1)
        slopes = np.stack([self.grid.derivative(values, axis) for axis in axes], -1)
        return np.einsum("...k,...ki->...i", slopes, self._inverse_jacobian)

    def _flux(self) -> np.ndarray:
        if self.domain.structure.material == "matrix":
            flux = np.einsum("...ij,...j->...i", self.alpha, self.gradient)
        else:
            flux = self.alpha[..., None] * self.gradient
        if self.domain.structure.physics == "drift":
            flux = flux + self.wind * self.state[..., None]
        return flux

    def _source(self) -> np.ndarray:
        domain = self.domain
        source = self.reaction(self.state)
        for axis in range(domain.dim):
            source -= self._gradient(self.flux[..., axis])[..., axis]
        if domain.power:
            source -= domain.power * self.flux[..., 0] / domain.position(self.xi)[0]
        if domain.structure.physics == "flow":
            source += (self.wind * self.gradient).sum(-1)
        if domain.structure.physics == "laws":
            source += self.factor(self.state) * (self.wind * self.gradient).sum(-1)
        if domain.structure.time != "steady":
            change = self.grid.derivative(self.stored(self.state), 0)
            source += change / self.units.duration
        return source

    def inflow(self, axis: int, outward: int) -> np.ndarray:
        """F·n on any surface across an axis, whose normal points along ± that axis."""
        return outward * (self.flux * self.domain.normal(self.xi, axis)).sum(-1)
