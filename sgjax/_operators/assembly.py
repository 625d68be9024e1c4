"""B, from the samples of a PDE."""

import dataclasses
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.axis import ElementAxis
from .._basis.contraction import inner
from .._basis.fourier_like import FourierLikeBasis, with_robin_ends
from .._basis.nodal import NodalBasis
from .._basis.space import AbstractSpace, ModalSpace, NodalSpace
from .._runtime.checks import epsilon
from .._runtime.types import Real
from .._sampling.faces import SampledFace
from .._sampling.holes import SampledWall
from .._sampling.pde import SampledPDE
from .._sampling.pullback import plus_isotropic
from .cdr_operator import CDROperator
from .held import held_faces
from .lamination import Coefficients, laminated
from .mass import MassTerm
from .quadrature import GridQuadrature


def _make_space(pde: SampledPDE, alpha: Float[Real, " d"]) -> AbstractSpace:
    lengths, modal, nodal = jnp.asarray(pde.box.lengths), [], []
    for i, axis in enumerate(pde.axes):
        ends = pde.faces[2 * i : 2 * i + 2]
        dirichlet, ratios = (ends[0].is_dirichlet, ends[1].is_dirichlet), None
        if any(end.coefficient is not None for end in ends):
            robin = [e.coefficient.midrange[0] if e.coefficient else 0 for e in ends]
            ratios = jnp.maximum(jnp.array(robin), 0) * lengths[i] / 2 / alpha[i]
        if isinstance(axis, ElementAxis):
            nodal.append(NodalBasis(axis, dirichlet, ratios, ends[0].is_periodic))
            continue
        basis = FourierLikeBasis(axis.degree, dirichlet, ends[0].is_periodic)
        modal.append(basis if ratios is None else with_robin_ends(basis, ratios))
    if nodal:
        return NodalSpace(tuple(nodal), lengths, pde.layout)
    return ModalSpace(tuple(modal), lengths, pde.layout)


def anchoring_rate(pde: SampledPDE) -> Float[Real, ""]:
    """A reaction that is weaker than the slowest diffusion."""
    alpha = pde.diagonal_of_alpha(pde.alpha.low)
    return jax.lax.stop_gradient(jnp.min(alpha / pde.box.lengths**2))


def _robin_terms(
    surfaces: Iterable[SampledFace | SampledWall], space: AbstractSpace
) -> tuple[MassTerm, ...]:
    return tuple(
        MassTerm(
            GridQuadrature(space, s.coefficient.grid),
            s.coefficient.values / space.lengths[s.axis],
        )
        for s in surfaces
        if s.coefficient is not None
    )


def assemble_operator(pde: SampledPDE) -> CDROperator:
    midrange_alpha = pde.diagonal_of_alpha(pde.alpha.midrange)
    space = _make_space(pde, midrange_alpha)
    faces = _robin_terms(pde.faces, space)
    # Robin modes diagonalise stiffness and face term together, not either alone.
    is_diagonal = pde.alpha.is_constant and not (faces or pde.is_cut)
    is_diagonal &= len(pde.alpha.components) <= space.dim
    flows = (None if f is None else f.components for f in (pde.beta, pde.velocity))
    grid = pde.alpha.grid
    alpha, beta, velocity = laminated(grid, Coefficients(pde.alpha.components, *flows))
    constant_gamma, anchor = pde.gamma.values if pde.gamma.is_constant else None, None
    midrange_gamma = pde.gamma.midrange[0]
    if pde.mean is not None:
        constant_gamma = midrange_gamma = anchoring_rate(pde)
        anchor = space.from_legendre(space.one())
        if grid.density is not None:
            load = GridQuadrature(space, grid).test(grid.density)
            anchor = load / inner(load, anchor)
    return CDROperator(
        anchor=anchor,
        held=held_faces(pde, space),
        quadrature=GridQuadrature(space, grid, keep_slopes=True),
        constant_alpha=pde.diagonal_of_alpha(jnp.stack(alpha)) if is_diagonal else None,
        constant_gamma=constant_gamma,
        alpha=None if is_diagonal else alpha,
        beta=beta,
        velocity=velocity,
        gamma=None if pde.gamma.is_constant else pde.gamma.values,
        reactions=_robin_terms(pde.walls, space),
        solid=(~grid.is_void()).astype(space.dtype) if grid.holes else None,
        faces=faces,
        midrange_alpha=midrange_alpha,
        midrange_gamma=midrange_gamma,
        robin_faces=tuple(
            (f.axis, f.end) for f in pde.faces if f.coefficient is not None
        ),
        is_isotropic=len(pde.alpha.components) == 1,
    )


def with_pins(operator: CDROperator, pde: SampledPDE) -> CDROperator:
    """Fills the Dirichlet holes with a material so stiff that no unknown moves."""
    if pde.pins is None or operator.alpha is None:
        return operator
    stiff = jax.lax.stop_gradient(pde.alpha.high.max() / epsilon()) * pde.pins.inside
    alpha = plus_isotropic(operator.alpha, stiff, pde.box.dim)
    # Strong enough to hold the smallest cell, beside that cell's own diffusion.
    sides = [
        jnp.diff(a.element_edges()).max() * x
        for a, x in zip(pde.axes, pde.box.lengths, strict=True)
    ]
    gamma = stiff * jax.lax.stop_gradient(100 / jnp.stack(sides).min() ** 2)
    gamma = gamma if operator.gamma is None else operator.gamma + gamma
    return dataclasses.replace(operator, alpha=alpha, gamma=gamma, is_pinned=True)


@jax.jit
def pinned_operator(pde: SampledPDE) -> CDROperator:
    return with_pins(assemble_operator(pde), pde)
