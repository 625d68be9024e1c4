"""A system's coefficients as a short wave meets them: frozen at each node."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.blocks import Block, inverted
from ..._basis.contraction import Volume
from ..._basis.space import AbstractSpace
from ..._operators.cdr_operator import CDROperator
from ..._operators.forms import at_points
from ..._operators.systems import AbstractSystem, SaddleSystem
from ..._runtime.types import Number, Real


class Medium(NamedTuple):
    """Each coefficient is given at the Lobatto nodes, or is a scalar.

    A mode of stiffness s meets `scale`·[[o, b], [b, −c]] with b = diffusion·s +
    reaction, or b alone in `simulate`. Convection is of lower order, and left out.

    Attributes:
        reference: The constant α, for each axis, that defines s.
        diffusion: α over `reference`.
        masses: o and c, or nothing.
    """

    reference: Float[Real, " d"]
    diffusion: Volume
    reaction: Volume
    masses: tuple[Volume, ...]
    scale: Number

    @property
    def is_uniform(self) -> bool:
        return all(x.ndim == 0 for x in (self.diffusion, self.reaction, *self.masses))

    def inverse(self, stiffness: Real) -> Block:
        """The inverse of that matrix."""
        b = self.diffusion * stiffness + self.reaction
        if not self.masses:
            return [[1 / b]]
        o, c = (self.scale * mass for mass in self.masses)
        return inverted([[o, self.scale * b], [self.scale * b, -c]])

    def typical_size(self, stiffness: Real) -> Real:
        """The size of that matrix where the coefficients are average."""
        b = stiffness + self.reaction.mean()
        if not self.masses:
            return b
        return jnp.hypot(b, jnp.sqrt(jnp.mean(self.masses[0] * self.masses[1])))


def _steepest_step(values: Volume) -> Float[Real, ""]:
    """The greatest ratio of positive values at two neighbouring nodes."""
    logarithm = jnp.log(values)
    steps = [abs(jnp.diff(logarithm, axis=axis)).max() for axis in range(values.ndim)]
    return jnp.exp(jnp.stack(steps).max())


def _blurred(values: Volume, blur: Real, space: AbstractSpace) -> Volume:
    """Averages over more nodes the more widely, or steeply, the values vary.

    The polynomial of one node has tails of 1 / distance, so where α is small it still
    feels the places where α is large. The kernel decays like those tails' energy.
    """
    step = _steepest_step(values)
    contrast = values.max() / values.min()
    # In nodes, and never zero. The factors come from a scan over the benchmark's cases.
    width = blur * jnp.maximum(jnp.log(step) / 2, jnp.log1p(contrast) / 10)
    kernels = []
    for degree in space.degree:
        nodes = jnp.arange(degree + 1, dtype=values.dtype)
        kernel = 1 / (1 + ((nodes[:, None] - nodes[None]) / width) ** 2)
        kernels.append(kernel / kernel.sum(axis=1, keepdims=True))
    return space.layout.to_nodes(kernels, values)


def _diffusion(operator: CDROperator, blur: Real) -> tuple[Real, Volume]:
    """A constant for each axis, and one scalar field, whose product is close to α."""
    alpha = [form.weight for form in operator.diffusion_forms()]
    if not any(x.ndim for x in alpha):
        return operator.midrange_alpha, jnp.ones(())
    dim = operator.space.dim
    diagonal = [
        operator.quadrature.lump(a)
        for a in alpha[: 1 if operator.own.is_isotropic else dim]
    ]
    middles = [jnp.sqrt(a.min()) * jnp.sqrt(a.max()) for a in diagonal]
    ratios = jnp.stack([a / m for a, m in zip(diagonal, middles, strict=True)])
    reference = jnp.broadcast_to(jnp.stack(middles), (dim,))
    return reference, _blurred(ratios.mean(axis=0), blur, operator.space)


def _reaction(operator: CDROperator) -> Volume:
    constant = operator.constant_of()
    rates = (x.quadrature.lump(x.weight) for x in at_points(operator.reaction_forms()))
    return sum(rates, jnp.zeros(()) if constant is None else constant)


def medium_of(system: AbstractSystem, blur: Real) -> Medium:
    """The coefficients of a system.

    Negative weights count as zero, so that no node's matrix is singular. They matter
    to the smooth modes, which are solved for exactly.
    """
    masses = []
    scale = 1.0
    if isinstance(system, SaddleSystem):
        scale = system.root_rho
        masses = [m.lumped() / scale for m in (system.state_mass, system.control_mass)]
    reference, diffusion = _diffusion(system.operator, blur)
    reference, diffusion, reaction, *masses = (
        jnp.maximum(x, 0).astype(system.weight.dtype)
        for x in (reference, diffusion, _reaction(system.operator), *masses)
    )
    return Medium(reference, diffusion, reaction, tuple(masses), scale)
