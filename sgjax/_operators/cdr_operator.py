"""The paper's matrix B, applied without forming it."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis import legendre
from .._basis.contraction import Layout, Volume, inner, matmul
from .._basis.elements import Degree
from .._basis.fourier_like import FourierLikeBasis
from .._basis.nodal import NodalBasis
from .._basis.space import AbstractSpace, ModalSpace, NodalSpace
from .._problem.cdr import CDR
from .._runtime.checks import Faults
from .._runtime.types import Number, Real
from .._sampling.laws import SampledLaw
from .._sampling.pde import sample_pde
from .._sampling.pullback import as_matrix, plus_isotropic
from .._sampling.statement import Statement
from .held import HeldFaces
from .lamination import Components
from .mass import JetTerm, MassTerm
from .quadrature import GridQuadrature

T = TypeVar("T")


class Filling(NamedTuple):
    """What stands in for the masks, for preconditioners that know nothing of them.

    Attributes:
        alpha: Added to α: a trace in the holes, and a great deal in Dirichlet ones.
        gamma: Added to γ, in the Dirichlet holes.
        springs: Stiff Robin terms on the Dirichlet parts of faces.
    """

    alpha: Volume | None
    gamma: Volume | None
    springs: tuple[MassTerm, ...]


def _plus(a: Real | None, b: Real) -> Real:
    return b if a is None else a + b


def _diffusive_flux(alpha: Components, gradient: list[Real]) -> list[Real]:
    dim = len(gradient)
    if len(alpha) <= dim:
        return [alpha[i % len(alpha)] * slope for i, slope in enumerate(gradient)]
    return [_dot(alpha[i * dim :][:dim], gradient) for i in range(dim)]


def _dot(a: Sequence[Real], b: Sequence[Real]) -> Real:
    return _total([x * y for x, y in zip(a, b, strict=True)])


def _total(terms: list[Real]) -> Real:
    return sum(terms[1:], terms[0])


def without_masks(tree: T) -> T:
    """`tree`, with every node of each space in it free. Its structure stays."""

    def freed(node: Any) -> Any:
        if getattr(node, "free", None) is None:
            return node
        return dataclasses.replace(node, free=jnp.ones((), node.free.dtype))

    return jax.tree.map(freed, tree, is_leaf=lambda node: isinstance(node, NodalSpace))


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
    is_pinned: bool = eqx.field(static=True, default=False)  # By a mask.
    held: HeldFaces | None = None  # Their terms are among `faces`.
    solid: Volume | None = None  # One at the nodes that lie in no hole.
    filling: Filling | None = None  # `None` if the space has no mask.
    # Terms of laws with slopes off the volume's grid. Only a factorisation heeds them.
    sloped: tuple[JetTerm, ...] = ()
    has_symmetric_alpha: bool = eqx.field(static=True, default=True)

    @classmethod
    def from_pde(cls, pde: CDR, degree: Degree) -> "CDROperator":
        """The linear part of a PDE, with its boundary values taken as zero."""
        from .assembly import operator_of

        if not isinstance(pde, CDR):
            raise TypeError(f"`pde` must be a steady `CDR`, but is {pde!r}.")
        faults = Faults()
        statement = Statement.of(pde, None, faults)
        sampled = sample_pde(statement, statement.sampler(degree, Layout(), faults))
        if sampled.hides_coefficients:
            raise ValueError(
                "`pde` depends on the state, so it has no one operator; give it plain "
                "data in place of `OfState` and `terms`."
            )
        box = faults.attach(sampled.box)
        return operator_of(dataclasses.replace(sampled, box=box))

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
        return all(c is None for c in nodal) and not (
            self.reactions or self.faces or self.sloped
        )

    @property
    def has_flow(self) -> bool:
        return self.beta is not None or self.velocity is not None

    @property
    def floats(self) -> bool:
        """Whether no face fixes the constant, so that B may be singular."""
        return not (self.faces or self.has_dirichlet)

    @property
    def has_dirichlet(self) -> bool:
        """Whether a Dirichlet face, part or wall gives the state its level."""
        return self.is_pinned or any(any(basis.dirichlet) for basis in self.bases)

    @property
    def has_masks(self) -> bool:
        return self.filling is not None

    @property
    def masked_rate(self) -> Float[Real, ""]:
        """The diagonal entry of an unknown that is not solved for."""
        return jax.lax.stop_gradient(
            jnp.min(self.midrange_alpha / self.space.lengths**2)
        )

    def mv(self, x: Volume) -> Volume:
        """B x."""
        if self.filling is None:
            return self._on_free(x)
        free = self.space.masked(x)
        return self._on_free(free) + self.masked_rate * (x - free)

    def _on_free(self, x: Volume) -> Volume:
        if self.held is not None:
            return self._with_held_faces(CDROperator._on_free, x, in_legendre=False)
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
        alpha = self.alpha
        dim = self.space.dim
        if alpha is not None and not self.has_symmetric_alpha:
            alpha = tuple(alpha[k % dim * dim + k // dim] for k in range(dim**2))
        return dataclasses.replace(
            self,
            alpha=alpha,
            beta=self.velocity,
            velocity=self.beta,
            held=held,
            sloped=tuple(term.transpose() for term in self.sloped),
        )

    def filled(self) -> "CDROperator":
        """Nearly the same operator, with materials and springs in place of masks."""
        if self.filling is None:
            return self
        more_alpha, more_gamma, springs = self.filling
        alpha = self.alpha
        gamma = self.gamma
        if alpha is not None and more_alpha is not None:
            alpha = plus_isotropic(alpha, more_alpha, self.space.dim)
        faces = tuple(term.points.grid.face for term in springs)  # pyright: ignore[reportAttributeAccessIssue]
        filled = dataclasses.replace(
            self,
            alpha=alpha,
            gamma=gamma if more_gamma is None else _plus(gamma, more_gamma),
            faces=springs + self.faces,
            robin_faces=faces + self.robin_faces,
            filling=None,
        )
        return without_masks(filled)

    def interior(self, x: Volume) -> Volume:
        """The part of a load, or of a test function, that belongs to the PDE itself."""
        return x if self.held is None else self.held.interior(x)

    def split_held(self) -> tuple["CDROperator", list[MassTerm]]:
        """B without its held faces, and the terms that give those faces' traces."""
        if self.held is None:
            return self, []
        terms = dict(zip(self.robin_faces, self.faces, strict=True))
        traces = [terms.pop(face) for face in self.held.faces]
        return dataclasses.replace(self, faces=tuple(terms.values()), held=None), traces

    def _with_held_faces(
        self, product: Callable, x: Volume, in_legendre: bool
    ) -> Volume:
        assert self.held is not None
        rest, terms = self.split_held()
        traces = [term.mv(x, in_legendre) for term in terms]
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
        space = self.space
        terms = self._nodal_terms(coefficients, in_legendre=True)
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

    def plus(self, term: JetTerm, law: SampledLaw) -> "CDROperator":
        """Adds the Jacobian of a law. In the volume that is four coefficients."""
        if term.has_slopes and not law.is_bulk:
            return dataclasses.replace(self, sloped=(*self.sloped, term))
        operator = self
        axes = range(self.space.dim)
        has_value = None in term.trials
        has_slopes = 0 in term.trials

        def added(old: Components | None, new: Sequence[Real]) -> Components:
            return tuple(map(_plus, old or [None] * len(new), new))

        if law.kind.is_flux:
            if has_value:
                beta = added(self.beta, [term.entry(i, None) for i in axes])
                operator = dataclasses.replace(operator, beta=beta)
            return (
                operator._plus_diffusion(term, law.is_isotropic)
                if has_slopes
                else operator
            )
        if has_slopes:
            velocity = added(self.velocity, [term.entry(None, i) for i in axes])
            operator = dataclasses.replace(operator, velocity=velocity)
        if not has_value:
            return operator
        is_on_nodes = law.grid.face is None and getattr(law.grid, "is_lobatto", False)
        shares_grid = law.is_bulk or (is_on_nodes and self.quadrature.grid.is_lobatto)
        reaction = MassTerm(term.quadrature, term.entry(None, None))
        return operator.with_reaction(reaction, shares_grid)

    def _plus_diffusion(self, term: JetTerm, is_isotropic: bool) -> "CDROperator":
        assert self.alpha is not None
        dim = self.space.dim
        if is_isotropic or dim == 1:
            return self.with_alpha(plus_isotropic(self.alpha, term.entry(0, 0), dim))
        entries = (term.entry(*divmod(k, dim)) for k in range(dim**2))
        alpha = tuple(map(jnp.add, as_matrix(self.alpha, dim), entries))
        return dataclasses.replace(self.with_alpha(alpha), has_symmetric_alpha=False)

    def with_alpha(self, alpha: Components) -> "CDROperator":
        """The operator with other values of α at the nodes."""
        return dataclasses.replace(self, alpha=alpha, is_isotropic=len(alpha) == 1)

    def with_reaction(
        self, term: MassTerm, shares_grid: bool | None = None
    ) -> "CDROperator":
        """Adds a reaction rate, which is by default given on the Lobatto grid.

        Args:
            shares_grid: Whether the term's nodes are those of the coefficients.
        """
        if shares_grid is None:
            shares_grid = self.quadrature.grid.is_lobatto
        rate = jax.lax.stop_gradient(term.weight)
        midrange = self.midrange_gamma + rate.min() / 2 + rate.max() / 2
        if shares_grid:
            gamma = _plus(self.gamma, term.weight)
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
        return dataclasses.replace(self, beta=None, velocity=None, held=None, sloped=())

    def _constant_reaction(self, x: Volume) -> Volume:
        assert self.constant_gamma is not None
        part = x if self.anchor is None else self.anchor * inner(self.anchor, x)
        return self.constant_gamma * part

    def flux_and_rate(
        self, x: Volume, in_legendre: bool
    ) -> tuple[list[Real], Real | None]:
        """What the four nodal coefficients make of a function, at their nodes."""
        # What is not used below is never compiled.
        values = self.quadrature.evaluate(x, in_legendre)
        needs_gradient = self.alpha is not None or self.velocity is not None
        gradient = (
            self.quadrature.gradient(x, values, in_legendre) if needs_gradient else []
        )
        fluxes = []
        rates = []
        if self.alpha is not None:
            fluxes.append(_diffusive_flux(self.alpha, gradient))
        if self.beta is not None:
            fluxes.append([component * values for component in self.beta])
        if self.velocity is not None:
            rates.append(_dot(self.velocity, gradient))
        if self.gamma is not None:
            rates.append(self.gamma * values)
        flux = [_total(list(parts)) for parts in zip(*fluxes, strict=True)]
        return flux, _total(rates) if rates else None

    def _nodal_terms(self, x: Volume, in_legendre: bool) -> list[Volume]:
        others = (*self.reactions, *self.faces, *self.sloped)
        terms = [term.mv(x, in_legendre) for term in others]
        flux, rate = self.flux_and_rate(x, in_legendre)
        if flux or rate is not None:
            terms.append(self.quadrature.test_with_flux(rate, flux))
        return terms
