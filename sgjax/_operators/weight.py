"""The norm in which residuals are measured.

It depends on the problem alone, so that no preconditioner can flatter a residual, and
it is chosen so that a small residual means a small error in both y and u.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import Volume, with_scattered_signs
from .._basis.fourier_like import FourierLikeBasis
from .._basis.instants import times
from .._basis.nodal import NodalBasis
from .._basis.space import ModalSpace, NodalSpace
from .._runtime.checks import epsilon
from .._runtime.types import Number, Real, Vector
from .cdr_operator import CDROperator
from .forms import diagonal_size
from .mass import Mass

# The error of a nodal value and of its product, in units of the last place.
_ROUNDINGS = 2


def _product(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(jnp.multiply, a, b)


class Weight(eqx.Module):
    """A diagonal matrix W: call it to apply it. Each attribute is given by field.

    Attributes:
        modes: Each mode's factor.
        emphasis: A further factor for the state equation of an optimality system;
            `None` for a PDE alone.
        diagonal: On elements, the size of each unknown's own entry in B, or in √ρ B.
    """

    modes: Vector
    emphasis: Vector | None
    diagonal: Vector | None = None

    @property
    def dtype(self) -> np.dtype:
        return jax.tree.leaves(self.modes)[0].dtype

    @property
    def size(self) -> int:
        size = sum(x.size for x in jax.tree.leaves(self.modes))
        return size if self.emphasis is None else 2 * size

    def plain(self, x: Vector) -> Vector:
        """Weighs a state or an adjoint alone, with no emphasis."""
        return _product(self.modes, x)

    def __call__(self, x: Vector) -> Vector:
        if self.emphasis is None:
            return self.plain(x)
        return self.plain(x[0]), self.plain(_product(self.emphasis, x[1]))

    def inverse(self) -> "Weight":
        return jax.tree.map(jnp.reciprocal, Weight(self.modes, self.emphasis))

    def of_field(self, field: int) -> "Weight":
        parts = map(jax.tree.leaves, (self.modes, self.emphasis, self.diagonal))
        return Weight(*(arrays[field] if arrays else None for arrays in parts))

    def in_time(self, operator: CDROperator, factor: Number) -> "Weight":
        """This steady weight at every node, with the rounding that ∂/∂t adds."""
        if (time := operator.time) is None:
            return self
        unknowns = operator.unknowns
        everywhere = lambda x: jnp.broadcast_to(x, unknowns.shape)

        def diagonal(field: int) -> Volume:
            capacity = operator.of_field(field).mean().capacity()
            size = capacity.level
            if isinstance(unknowns.space, NodalSpace):
                size = diagonal_size(capacity.forms())
            total = times(factor * time.rates, everywhere(size))
            steady = self.of_field(field).diagonal
            return total if steady is None else total + everywhere(steady)

        modes = jax.tree.map(everywhere, self.modes)
        weight = Weight(modes, self.emphasis, unknowns.by_field(diagonal))
        return jax.lax.stop_gradient(weight)

    def residual_floor(self, x: Vector, control: Mass | None = None) -> Number:
        """The residual that rounding the unknowns leaves, beside a load of norm one.

        Where α is high or elements are thin, one unit in the last place is a steep
        gradient. And at small ρ, a `control` on faces or actuators is a small
        difference in a large adjoint.
        """
        residuals = []
        if (diagonal := self.diagonal) is not None and self.emphasis is None:
            residuals.append(self(_product(diagonal, x)))
        elif diagonal is not None:
            residuals.append(self([_product(diagonal, part) for part in x[::-1]]))
        if control is not None and control.roundings:
            error = control.mv(jax.tree.map(with_scattered_signs, x[1]))
            error = jax.tree.map(lambda part: control.roundings * part, error)
            residuals.append(self((error, error))[1])
        if not residuals:
            return 0.0
        size = jnp.sqrt(sum(jnp.square(x).sum() for x in jax.tree.leaves(residuals)))
        return jnp.minimum(_ROUNDINGS * epsilon() * size, epsilon() ** (1 / 3))

    def for_unknowns(self) -> "Weight":
        """The weight under which a solution is about as large as its residual."""
        return Weight(jax.tree.map(jnp.reciprocal, self.modes), self.emphasis)


# The measures below take the steady operator of one field.


def typical_alpha(operator: CDROperator) -> Float[Real, " d"]:
    """The midrange; on elements, where α may span decades, the geometric mean."""
    if not isinstance(operator.space, NodalSpace):
        return operator.midrange_alpha
    quadrature = operator.quadrature
    solid = jnp.asarray(quadrature.grid.is_exposed(), operator.space.dtype)
    # A sliver's α may be negative, but has no weight.
    weights = (form.weight for form in operator.diffusion_forms())
    logarithms = (solid * jnp.log(jnp.where(x > 0, x, 1)) for x in weights)
    means = jnp.stack(list(map(quadrature.integrate, logarithms)))
    if quadrature.grid.holes:
        means /= quadrature.integrate(solid)
    return jax.lax.stop_gradient(jnp.exp(means)).astype(operator.space.dtype)


def least_diffusion(operator: CDROperator) -> Float[Real, ""]:
    return jnp.min(typical_alpha(operator) / operator.space.lengths**2)


def _diagonals(operator: CDROperator) -> tuple[Volume, Volume | None]:
    """The size of B's diagonal, and what is left of it without a huge Robin term."""
    space = operator.space
    gamma = abs(operator.midrange_gamma)
    faces = operator.robin_forms()
    if isinstance(space, NodalSpace):
        inside = diagonal_size(operator.diffusion_forms() + operator.reaction_forms())
        inside = jnp.asarray(inside)
        return inside + diagonal_size(faces), inside if faces else None
    full = operator.diagonal(gamma=gamma)
    if not faces:
        return full, None

    def capped(basis: FourierLikeBasis) -> FourierLikeBasis:
        top = FourierLikeBasis(
            basis.degree, basis.dirichlet, basis.periodic
        ).eigenvalues[-1]
        return eqx.tree_at(
            lambda b: b.eigenvalues, basis, jnp.minimum(basis.eigenvalues, top)
        )

    assert isinstance(space, ModalSpace)
    space = eqx.tree_at(lambda s: s.bases, space, tuple(map(capped, space.bases)))
    return full, space.stiffness(operator.midrange_alpha) + gamma


def _weight(
    operator: CDROperator, scale: Number, shift: Number, emphasis: Real | None
) -> Weight:
    """(shift + scale·B̂)^(−1/2), but less at the ends of a huge Robin coefficient.

    Their share of the right-hand side would otherwise hide all the rest.
    """
    full, capped = _diagonals(operator)
    size = shift + scale * full
    modes = (
        jax.lax.rsqrt(size)
        if capped is None
        else jnp.sqrt(shift + scale * capped) / size
    )
    diagonal = scale * full if isinstance(operator.space, NodalSpace) else None
    return jax.lax.stop_gradient(Weight(modes, emphasis, diagonal))


def _by_field(
    operator: CDROperator, weight_of: Callable[[CDROperator], Weight]
) -> Weight:
    unknowns = operator.unknowns
    weights = [weight_of(operator.of_field(k)) for k in range(unknowns.count)]
    return jax.tree.map(lambda *arrays: unknowns.structure.unflatten(arrays), *weights)


def forward_weight(operator: CDROperator) -> Weight:
    """The weight of a steady PDE alone."""
    return _by_field(
        operator, lambda own: _weight(own, 1.0, least_diffusion(own), None)
    )


def _smoothest(basis: FourierLikeBasis | NodalBasis) -> Number:
    """The least eigenvalue of −∂² on [−1, 1], or one near it."""
    if isinstance(basis, FourierLikeBasis):
        return basis.eigenvalues[0]
    fixed_ends = sum(basis.dirichlet)
    if basis.robin is not None:
        fixed_ends += (basis.robin / (1 + basis.robin)).sum()
    return (fixed_ends * np.pi / 4) ** 2


def typical_control(operator: CDROperator) -> Float[Real, ""]:
    """The size of the control that holds a smooth state of size one."""
    smoothest = jnp.array([_smoothest(basis) for basis in operator.bases])
    diffusion = typical_alpha(operator) * smoothest * (2 / operator.space.lengths) ** 2
    least = jnp.maximum(diffusion.sum(), least_diffusion(operator))
    return least + abs(operator.midrange_gamma)


def saddle_weight(operator: CDROperator, root_rho: Real) -> Weight:
    """The weight of a steady optimality system."""
    # For tiny ρ, √ρ·u and its equation would vanish beside y and the adjoint's.
    least_share = 1e-3 if epsilon() < 1e-10 else 1e-1

    def weight_of(own: CDROperator) -> Weight:
        emphasis = jnp.maximum(least_share / (root_rho * typical_control(own)), 1)
        return _weight(own, root_rho, 1.0, emphasis)

    return _by_field(operator, weight_of)
