"""B, from the samples of a PDE."""

from typing import cast

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.axis import ElementAxis
from .._basis.contraction import inner
from .._basis.fourier_like import FourierLikeBasis, with_robin_ends
from .._basis.nodal import NodalBasis
from .._basis.space import AbstractSpace, ModalSpace, NodalSpace
from .._data.box import Box
from .._grids.grid import union
from .._grids.samples import Samples
from .._runtime.checks import epsilon
from .._runtime.programs import small_program
from .._runtime.types import Face, Real
from .._sampling.pde import SampledPDE
from .cdr_operator import CDROperator, Filling
from .held import held_faces
from .lamination import Coefficients, laminated, wall_factors, with_walls
from .mass import MassTerm
from .nodes import copies, with_masks
from .quadrature import GridQuadrature, quadrature_on


def _make_space(pde: SampledPDE, alpha: Float[Real, " d"]) -> AbstractSpace:
    lengths = jnp.asarray(pde.box.lengths)
    robin = {term.face: term.samples.midrange[0] for term in pde.robin_terms()}
    bases = []
    for i, axis in enumerate(pde.axes):
        dirichlet = 0 in pde.dirichlet_ends(i), 1 in pde.dirichlet_ends(i)
        ratios = None
        if (i, 0) in robin or (i, 1) in robin:
            ends = jnp.array([robin.get((i, end), 0) for end in (0, 1)])
            ratios = jnp.maximum(ends, 0) * lengths[i] / 2 / alpha[i]
        if isinstance(axis, ElementAxis):
            bases.append(NodalBasis(axis, dirichlet, ratios, pde.is_periodic(i)))
            continue
        basis = FourierLikeBasis(axis.degree, dirichlet, pde.is_periodic(i))
        bases.append(basis if ratios is None else with_robin_ends(basis, ratios))
    kind = NodalSpace if pde.is_cut else ModalSpace
    return with_masks(kind(tuple(bases), lengths, pde.layout), pde)


def anchoring_rate(pde: SampledPDE) -> Float[Real, ""]:
    """A reaction that is weaker than the slowest diffusion."""
    alpha = pde.diagonal_of_alpha(pde.alpha.low)
    return jax.lax.stop_gradient(jnp.min(alpha / pde.box.lengths**2))


def mass_term(samples: Samples, space: AbstractSpace, box: Box) -> MassTerm:
    """Weighted samples on any place, as a part of a mean over the box."""
    quadrature = quadrature_on(space, samples.grid, box)
    return MassTerm(quadrature, samples.grid.per_volume(samples.values))


def _wall_terms(pde: SampledPDE, space: AbstractSpace) -> tuple[MassTerm, ...]:
    """The Robin terms of the walls. Those on Lobatto nodes are diagonal, so they merge.

    A product then compiles one term, where each hole in 3D would bring six.
    """
    nodes = pde.nodes
    diagonal = []
    others = []
    for wall in (term.samples for term in pde.robin_terms() if term.face is None):
        # Only its rule along the normal is not Lobatto's.
        is_nodal = sum(not rule.is_lobatto for rule in wall.grid.rules) == 1
        kind = diagonal if is_nodal and nodes and nodes.is_lobatto else others
        kind.append(mass_term(wall, space, pde.box))
    if nodes is None or len(diagonal) < 2:
        return (*diagonal, *others)
    volume = GridQuadrature(space, nodes)
    solid = nodes.is_exposed()
    masses = volume.diagonal(solid)
    rates = sum(wall.diagonal(weight) for wall, weight in diagonal)
    rates /= jnp.where(masses > 0, masses, 1)
    at_nodes = space.layout.to_nodes(copies(space, nodes), rates)
    return MassTerm(volume, solid * at_nodes), *others


def _filling(pde: SampledPDE, space: AbstractSpace) -> Filling | None:
    """The materials and springs that stand in for masks; `None` if there is none."""
    if getattr(space, "free", None) is None:
        return None
    grid = pde.alpha.grid
    least = pde.diagonal_of_alpha(pde.alpha.low).min()
    stiff = pde.alpha.high.max() / epsilon()
    widest = [jnp.diff(axis.element_edges()).max() for axis in pde.axes]
    side = (jnp.stack(widest) * pde.box.lengths).min()
    alpha = epsilon() / 100 * least * grid.is_void() if grid.holes else None
    gamma = None
    if pinned := {part.surface.hole for part in pde.masked} - {None}:
        inside = stiff * union([grid.holes[k] for k in pinned], grid.layout)
        alpha = inside if alpha is None else alpha + inside
        gamma = inside * 100 / side**2  # It outweighs the cell's own diffusion.
    spring = epsilon() ** 0.5 * stiff / side
    springs = tuple(
        MassTerm(
            GridQuadrature(space, part.values.grid),
            part.values.grid.per_volume(spring * part.holds),
        )
        for part in pde.masked
        if part.surface.hole is None
    )
    return jax.lax.stop_gradient(Filling(alpha, gamma, springs))


def assemble_operator(pde: SampledPDE) -> CDROperator:
    """B, with typical numbers standing in for an α that depends on the state."""
    midrange_alpha = pde.diagonal_of_alpha(pde.alpha.midrange)
    space = _make_space(pde, midrange_alpha)
    on_faces = [term for term in pde.robin_terms() if term.face is not None]
    has_flux_law = any(law.is_bulk and law.kind.is_flux for law in pde.laws)
    # Robin modes diagonalise stiffness and face term together, not either alone.
    is_diagonal = pde.alpha.is_constant and not (on_faces or pde.is_cut or has_flux_law)
    is_diagonal &= not pde.is_slanted
    grid = pde.alpha.grid
    coefficients = Coefficients(
        pde.alpha.components,
        *(flow and flow.components for flow in (pde.beta, pde.velocity)),
    )
    alpha, beta, velocity = coefficients
    if not has_flux_law:  # Otherwise the state decides what slivers and walls do.
        alpha, beta, velocity = laminated(grid, coefficients)
        alpha = with_walls(alpha, wall_factors(pde), space.dim)
    constant_gamma = pde.gamma.values if pde.gamma.is_constant else None
    midrange_gamma = pde.gamma.midrange[0]
    anchor = None
    if pde.mean is not None:
        constant_gamma = midrange_gamma = anchoring_rate(pde)
        anchor = space.from_legendre(space.one())
        if grid.density is not None:
            load = GridQuadrature(space, grid).test(grid.density)
            anchor = load / inner(load, anchor)
    return CDROperator(
        quadrature=GridQuadrature(space, grid, keep_slopes=True),
        constant_alpha=pde.diagonal_of_alpha(jnp.stack(alpha)) if is_diagonal else None,
        constant_gamma=constant_gamma,
        alpha=None if is_diagonal else alpha,
        beta=beta,
        velocity=velocity,
        gamma=None if pde.gamma.is_constant else pde.gamma.values,
        reactions=_wall_terms(pde, space),
        faces=tuple(mass_term(term.samples, space, pde.box) for term in on_faces),
        midrange_alpha=midrange_alpha,
        midrange_gamma=midrange_gamma,
        is_isotropic=len(pde.alpha.components) == 1,
        robin_faces=tuple(cast(Face, term.face) for term in on_faces),
        anchor=anchor,
        is_pinned=bool(pde.masked),
        held=held_faces(pde, space),
        solid=(~grid.is_void()).astype(space.dtype) if grid.holes else None,
        filling=_filling(pde, space),
    )


operator_of = small_program(assemble_operator)
