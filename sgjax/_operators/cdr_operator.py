"""The paper's matrix B, applied without forming it."""

import dataclasses
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
from jaxtyping import Float

from .._basis import legendre
from .._basis.contraction import Layout, Volume, inner, matmul
from .._basis.elements import Degree
from .._basis.fourier_like import FourierLikeBasis
from .._basis.nodal import NodalBasis
from .._basis.space import AbstractSpace, ModalSpace
from .._grids.sampler import make_sampler
from .._problem.cdr import CDR
from .._runtime.checks import Faults
from .._runtime.types import Number, Real
from .._sampling.pde import pde_features, sample_pde
from .held import HeldFaces
from .lamination import Components
from .mass import MassTerm
from .quadrature import GridQuadrature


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
        from .assembly import pinned_operator

        if not isinstance(pde, CDR):
            raise TypeError(f"`pde` must be a steady `CDR`, but is {pde!r}.")
        faults = Faults()
        sampler = make_sampler(
            pde.box, degree, pde_features(pde, faults), Layout(), faults
        )
        sampled = sample_pde(pde, sampler)
        box = faults.attach(sampled.box)
        return pinned_operator(dataclasses.replace(sampled, box=box))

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

    def shifted(self, rate: Real) -> "CDROperator":
        """Adds a constant reaction rate."""
        constant = 0 if self.constant_gamma is None else self.constant_gamma
        return dataclasses.replace(
            self,
            constant_gamma=constant + rate,
            midrange_gamma=self.midrange_gamma + rate,
        )

    def without_flow(self) -> "CDROperator":
        """A symmetric operator, in which held faces are Robin faces."""
        return dataclasses.replace(self, beta=None, velocity=None, held=None)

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
