"""The paper's matrix B, applied without forming it."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis import legendre
from .._basis.axis import ElementAxis
from .._basis.contraction import Layout, Volume, inner, matmul
from .._basis.elements import Degree
from .._basis.fourier_like import FourierLikeBasis, with_robin_ends
from .._basis.nodal import NodalBasis
from .._basis.space import AbstractSpace, ModalSpace, NodalSpace
from .._checks import Faults, epsilon
from .._problem.cdr import CDR
from .._sampling.pde import SampledPDE, pde_features, sample_pde
from .._sampling.sampler import make_sampler
from .._types import Number, Real
from .held import HeldFaces, held_faces
from .lamination import Coefficients, Components, laminated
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


def _diffusive_flux(alpha: Components, gradient: list[Real]) -> list[Real]:
    dim = len(gradient)
    if len(alpha) <= dim:
        return [alpha[i % len(alpha)] * slope for i, slope in enumerate(gradient)]
    return [_dot(alpha[i * dim :][:dim], gradient) for i in range(dim)]


def _dot(a: Sequence[Real], b: Sequence[Real]) -> Real:
    return _total([x * y for x, y in zip(a, b, strict=True)])


def _total(terms: list[Real]) -> Real:
    return sum(terms[1:], terms[0])


class CDROperator(eqx.Module):
    """Bᵢⱼ, the mean over the box of (α∇ψⱼ + βψⱼ)·∇ψᵢ + (velocity·∇ψⱼ + γψⱼ) ψᵢ.

    Robin faces add their term. Vectors are arrays of modes, with one axis for each
    axis of the box. A product costs O(N^(d+1)) work and O(N^d) memory; a constant α
    or γ is diagonal in the modes and costs no transform. Build one with `from_pde`.

    On `Elements` the ψ are nodal functions of unit mass instead of modes.

    Attributes:
        midrange_alpha: ½(min α + max α), for each axis.
        midrange_gamma: ½(min γ + max γ).
    """

    quadrature: GridQuadrature
    constant_alpha: Float[Real, " d"] | None
    constant_gamma: Float[Real, ""] | None
    # These four are values at the quadrature's nodes, or scalars.
    alpha: Components | None
    beta: Components | None
    velocity: Components | None
    gamma: Real | None
    reactions: tuple[MassTerm, ...]
    faces: tuple[MassTerm, ...]
    midrange_alpha: Float[Real, " d"]
    midrange_gamma: Float[Real, ""]
    is_isotropic: bool = eqx.field(static=True)
    # The axis and the end of each of `faces`.
    robin_faces: tuple[tuple[int, int], ...] = eqx.field(static=True, default=())
    # What gives a function's mean, if `constant_gamma` acts on that alone, to fix it.
    # A preconditioner takes it for a small reaction everywhere.
    anchor: Volume | None = None
    is_pinned: bool = eqx.field(static=True, default=False)  # By a Dirichlet hole.
    held: HeldFaces | None = None  # Their terms are among `faces`.
    solid: Volume | None = None  # One at the nodes that lie in no hole.

    @classmethod
    def from_pde(cls, pde: CDR, degree: Degree) -> "CDROperator":
        """The linear part of a PDE, with its boundary values taken as zero."""
        faults = Faults()
        sampler = make_sampler(
            pde.box, degree, pde_features(pde, faults), Layout(), faults
        )
        sampled = sample_pde(pde, sampler)
        box = faults.attach(sampled.box)
        return _pinned_operator(dataclasses.replace(sampled, box=box))

    @property
    def space(self) -> AbstractSpace:
        return self.quadrature.space

    @property
    def bases(self) -> tuple[FourierLikeBasis, ...] | tuple[NodalBasis, ...]:
        """The basis of each axis."""
        return self.space.bases

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a vector."""
        return self.space.shape

    @property
    def is_diagonal(self) -> bool:
        nodal = self.alpha, self.beta, self.velocity, self.gamma, self.anchor
        return all(c is None for c in nodal) and not (self.reactions or self.faces)

    @property
    def floats(self) -> bool:
        """Whether no face fixes the constant, so that B may be singular."""
        is_held = self.faces or any(any(basis.dirichlet) for basis in self.bases)
        return not (is_held or self.is_pinned)

    def mv(self, x: Volume) -> Volume:
        """B x."""
        if self.held is not None:
            return self._with_held_faces(CDROperator.mv, x, in_legendre=False)
        terms = self._nodal_terms(x, in_legendre=False)
        if self.constant_alpha is not None:
            terms.append(self.space.stiffness(self.constant_alpha) * x)
        if self.constant_gamma is not None:
            terms.append(self._constant_reaction(x))
        return _total(terms)

    def transpose(self) -> "CDROperator":
        """Bᵀ, in which β and the velocity change places."""
        held = self.held and dataclasses.replace(
            self.held, is_transposed=not self.held.is_transposed
        )
        return dataclasses.replace(
            self, beta=self.velocity, velocity=self.beta, held=held
        )

    def interior(self, x: Volume) -> Volume:
        """The part of a load, or of a test function, that belongs to the PDE itself."""
        return x if self.held is None else self.held.interior(x)

    def _with_held_faces(
        self, product: Callable, x: Volume, in_legendre: bool
    ) -> Volume:
        assert self.held is not None
        terms = dict(zip(self.robin_faces, self.faces, strict=True))
        traces = [terms.pop(face).mv(x, in_legendre) for face in self.held.faces]
        rest = dataclasses.replace(self, faces=tuple(terms.values()), held=None)
        if self.held.is_transposed:
            return _total([product(rest, self.interior(x)), *traces])
        return _total([self.interior(product(rest, x)), *traces])

    def diagonal(
        self, alpha: Number | None = None, gamma: Number | None = None
    ) -> Volume:
        """The diagonal B̂ of constant coefficients; `None` takes the midrange.

        On `Elements` it is in the axes' eigenfunctions, as `diagonal_inverse` expects.
        """
        alpha = self.midrange_alpha if alpha is None else alpha
        gamma = self.midrange_gamma if gamma is None else gamma
        return self.space.stiffness(alpha) + gamma

    def on_polynomial(self, coefficients: Volume) -> Volume:
        """B times a polynomial in Legendre coefficients, whatever its ends."""
        if self.held is not None:
            return self._with_held_faces(CDROperator.on_polynomial, coefficients, True)
        space, terms = self.space, self._nodal_terms(coefficients, in_legendre=True)
        if self.constant_gamma is not None:
            terms.append(self._constant_reaction(space.from_legendre(coefficients)))
        if self.constant_alpha is not None:
            assert isinstance(space, ModalSpace)
            for axis, basis in enumerate(space.bases):
                derivative = legendre.derivative(basis.degree)
                tests = [b.coefficients.T for b in space.bases]
                tests[axis] = matmul(
                    matmul(derivative, basis.coefficients).T, derivative
                )
                scale = self.constant_alpha[axis] * (2 / space.lengths[axis]) ** 2
                terms.append(scale * space.layout.contract(tests, coefficients))
        return _total(terms or [space.zeros()])

    def on_one(self) -> Volume:
        """B times the function 1, free of the rounding of its gradient."""
        rest = dataclasses.replace(self, alpha=None, constant_alpha=None, velocity=None)
        return rest.on_polynomial(self.space.one())

    def with_reaction(self, term: MassTerm) -> "CDROperator":
        """Adds a reaction rate that is given on the Lobatto grid."""
        rate = jax.lax.stop_gradient(term.weight)
        midrange = self.midrange_gamma + rate.min() / 2 + rate.max() / 2
        if self.quadrature.grid.is_lobatto:
            gamma = term.weight if self.gamma is None else self.gamma + term.weight
            return dataclasses.replace(self, gamma=gamma, midrange_gamma=midrange)
        reactions = (*self.reactions, term)
        return dataclasses.replace(self, reactions=reactions, midrange_gamma=midrange)

    def _constant_reaction(self, x: Volume) -> Volume:
        assert self.constant_gamma is not None
        part = x if self.anchor is None else self.anchor * inner(self.anchor, x)
        return self.constant_gamma * part

    def _nodal_terms(self, x: Volume, in_legendre: bool) -> list[Volume]:
        # What is not used below is never compiled.
        values = self.quadrature.evaluate(x, in_legendre)
        needs_gradient = self.alpha is not None or self.velocity is not None
        gradient = (
            self.quadrature.gradient(x, values, in_legendre) if needs_gradient else []
        )
        fluxes, rates = [], []
        if self.alpha is not None:
            fluxes.append(_diffusive_flux(self.alpha, gradient))
        if self.beta is not None:
            fluxes.append([component * values for component in self.beta])
        if self.velocity is not None:
            rates.append(_dot(self.velocity, gradient))
        if self.gamma is not None:
            rates.append(self.gamma * values)

        terms = [term.mv(x, in_legendre) for term in self.reactions + self.faces]
        if fluxes or rates:
            flux = [_total(list(parts)) for parts in zip(*fluxes, strict=True)]
            rate = _total(rates) if rates else None
            terms.append(self.quadrature.test_with_flux(rate, flux))
        return terms


def anchoring_rate(pde: SampledPDE) -> Float[Real, ""]:
    """A reaction that is weaker than the slowest diffusion."""
    alpha = pde.diagonal_of_alpha(pde.alpha.low)
    return jax.lax.stop_gradient(jnp.min(alpha / pde.box.lengths**2))


def assemble_operator(pde: SampledPDE) -> CDROperator:
    midrange_alpha = pde.diagonal_of_alpha(pde.alpha.midrange)
    space = _make_space(pde, midrange_alpha)
    faces = tuple(
        MassTerm(
            GridQuadrature(space, face.coefficient.grid),
            face.coefficient.values / space.lengths[face.axis],
        )
        for face in pde.faces
        if face.coefficient is not None
    )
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
        reactions=tuple(
            MassTerm(
                GridQuadrature(space, w.coefficient.grid),
                w.coefficient.values / space.lengths[w.axis],
            )
            for w in pde.walls
            if w.coefficient is not None
        ),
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
    stride = 1 if len(operator.alpha) <= pde.box.dim else pde.box.dim + 1
    alpha = tuple(a + stiff * (k % stride == 0) for k, a in enumerate(operator.alpha))
    # Strong enough to hold the smallest cell, beside that cell's own diffusion.
    sides = [
        jnp.diff(a.element_edges()).max() * x
        for a, x in zip(pde.axes, pde.box.lengths, strict=True)
    ]
    gamma = stiff * jax.lax.stop_gradient(100 / jnp.stack(sides).min() ** 2)
    gamma = gamma if operator.gamma is None else operator.gamma + gamma
    return dataclasses.replace(operator, alpha=alpha, gamma=gamma, is_pinned=True)


@jax.jit
def _pinned_operator(pde: SampledPDE) -> CDROperator:
    return with_pins(assemble_operator(pde), pde)
