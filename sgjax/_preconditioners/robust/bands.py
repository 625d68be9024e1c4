"""The approximate inverse for short waves.

The inverse of a `Medium` depends on the position and the stiffness s together, so no
one transform applies it. It is interpolated in log s between two stiffnesses, at each
of which it is pointwise: one trip to the nodes and back for each band of modes.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._basis import legendre
from ..._basis.blocks import Block, times
from ..._basis.contraction import Layout, Volume, matmul
from ..._basis.fourier_like import FourierLikeBasis
from ..._basis.space import ModalSpace
from ..._operators.systems import AbstractSystem
from ..._runtime.types import Real, Vector
from .medium import Medium

# The least and greatest ratio of the two stiffnesses.
_CLOSEST = 3.0
_FURTHEST = 100.0


class _Band(NamedTuple):
    window: Volume  # In the modes.
    inverse: Block  # At the nodes.


def _to_nodes(basis: FourierLikeBasis) -> Float[Real, "nodes modes"]:
    """The modes at the Lobatto nodes, times the roots of the nodes' weights.

    That rule overrates the highest polynomial, so the columns' Gram matrix is the
    identity plus rank one. Its power −1 on the right would suit an operator that uses
    the rule, and −½ one that is exact. Most systems have terms of both kinds.
    """
    rule = legendre.lobatto(basis.degree)
    top = basis.coefficients[-1]
    polynomials = np.sqrt(rule.weights)[:, None] * rule.vandermonde
    values = matmul(polynomials, basis.coefficients)
    square = (top**2).sum()
    eigenvalue = 1 + square * (basis.degree + 1) / basis.degree
    outer = matmul(values, top)[:, None] * top[None]
    return values + outer * (eigenvalue**-0.75 - 1) / square


def _crossover(system: AbstractSystem, medium: Medium) -> Float[Real, ""]:
    """The stiffness above which diffusion outweighs the other terms everywhere."""
    masses = system.reaction_of([mass.level for mass in system.masses])
    return jnp.max((medium.reaction + masses) / medium.diffusion)


class UniformInverse(eqx.Module):
    """A uniform medium is diagonal in the modes, and needs no bands."""

    inverse: Block

    def __call__(self, residual: Vector) -> Vector:
        fields, structure = jax.tree.flatten(residual)
        return structure.unflatten(times(self.inverse, fields))


class BandedInverse(eqx.Module):
    """The sum, over two bands, of window · to modes · inverse · to nodes · window.

    Args:
        stiffness: That of each mode.
        low: The stiffness of the lower band.
        reach: That of the upper band, over the one at which diffusion takes over.
    """

    layout: Layout = eqx.field(static=True)
    transforms: list[Float[Real, "nodes modes"]]
    bands: list[_Band]

    def __init__(
        self,
        system: AbstractSystem,
        medium: Medium,
        stiffness: Volume,
        low: Float[Real, ""],
        reach: Real,
    ):
        space = system.operator.space
        assert isinstance(space, ModalSpace)
        self.layout = space.layout
        self.transforms = [_to_nodes(b).astype(stiffness.dtype) for b in space.bases]
        ratio = jnp.clip(reach * _crossover(system, medium) / low, _CLOSEST, _FURTHEST)
        stiffness = jnp.maximum(stiffness, low)
        angle = jnp.pi / 2 * jnp.minimum(jnp.log(stiffness / low) / jnp.log(ratio), 1)
        size = medium.typical_size(stiffness)
        # The root carries each band's inverse from its own stiffness to the mode's.
        self.bands = [
            _Band(share * jnp.sqrt(medium.typical_size(s) / size), medium.inverse(s))
            for share, s in [(jnp.cos(angle), low), (jnp.sin(angle), ratio * low)]
        ]

    def __call__(self, residual: Vector) -> Vector:
        fields, structure = jax.tree.flatten(residual)
        lower, upper = (self._through(band, fields) for band in self.bands)
        return structure.unflatten(map(jnp.add, lower, upper))

    def _through(self, band: _Band, fields: list[Volume]) -> list[Volume]:
        contract = self.layout.contract
        back = [m.T for m in self.transforms]
        values = [contract(self.transforms, band.window * x) for x in fields]
        return [band.window * contract(back, x) for x in times(band.inverse, values)]
