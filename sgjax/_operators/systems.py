"""The linear systems that solvers and preconditioners see, steady or in time."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.blocks import Block
from .._basis.contraction import Volume
from .._basis.time_axis import TimeAxis
from .._runtime.types import Number, Real, Vector
from .cdr_operator import CDROperator
from .mass import Mass
from .mode_solve import mode_solve
from .weight import Weight, least_diffusion


class ModeEntries(NamedTuple):
    """Each spatial mode's own entry in the steady matrices of an evolution."""

    rate: Volume  # In B.
    capacity: Number
    norm: Number  # In the identity.
    masses: tuple[Number, ...] = ()  # In O and C.

    def flat(self, entry: Number) -> Real:
        return jnp.broadcast_to(entry, self.rate.shape).astype(self.rate.dtype).ravel()

    def tamed_rate(self, time: TimeAxis) -> Real:
        """Faster growth than this could meet a pole of the elimination."""
        least = -self.capacity / time.widths.max()
        return self.flat(jnp.maximum(self.rate, least))


def _on_unknowns(solve: Callable, time: TimeAxis, loads: list[Volume]) -> list[Volume]:
    values = [time.values(x).reshape(time.size, -1) for x in loads]
    return [time.scaled(x).reshape(loads[0].shape) for x in solve(values)]


class AbstractSystem(eqx.Module):
    """A linear system, with the norm in which its residual is measured.

    Attributes:
        operator: The PDE's `CDROperator`, B.
        weight: The diagonal matrix that a residual is multiplied by, to measure it.
    """

    operator: eqx.AbstractVar[CDROperator]
    weight: eqx.AbstractVar[Weight]

    is_symmetric: eqx.AbstractClassVar[bool]

    @property
    @abc.abstractmethod
    def masses(self) -> tuple[Mass, ...]:
        """The masses on its diagonal: O and C, or none beside B alone."""

    @property
    def fields(self) -> int:
        """How many unknowns one field has at a node: itself, and any adjoint."""
        return len(self.masses) or 1

    @abc.abstractmethod
    def blocks(self, b: Real, transposed: Real, masses: Sequence[Real]) -> Block:
        """The system's blocks, given what stands for B, Bᵀ and each of `masses`."""

    @abc.abstractmethod
    def reaction_of(self, weights: Sequence[Number]) -> Number:
        """The reaction that is as large beside B as `masses` of these weights are."""

    @abc.abstractmethod
    def zeros(self) -> Vector:
        """The zero vector."""

    @abc.abstractmethod
    def mv(self, x: Vector) -> Vector:
        """The matrix times a vector."""

    @abc.abstractmethod
    def transpose(self) -> Self:
        """The transposed system."""

    @abc.abstractmethod
    def with_matrices(self, change: Callable) -> Self:
        """A copy with one change to B and to each mass."""

    def of_field(self, field: int) -> Self:
        """The system of one field and its adjoint, uncoupled from the others."""
        block = self.with_matrices(lambda matrix: matrix.of_field(field))
        return dataclasses.replace(block, weight=self.weight.of_field(field))

    @abc.abstractmethod
    def _steady_inverse(self, diagonal: Volume) -> Callable[[Vector], Vector]: ...

    @abc.abstractmethod
    def inverse_in_time(self, modes: ModeEntries) -> Callable[[Vector], Vector]:
        """An evolution's inverse, on modes that the steady matrices do not couple."""

    def modal_inverse(self, diagonal: Volume) -> Callable[[Vector], Vector]:
        """`diagonal_inverse`, on the coefficients of eigenfunctions."""
        if self.operator.time is None:
            return self._steady_inverse(diagonal)
        capacity = jnp.asarray(self.operator.own.capacity)
        levels = tuple(mass.level for mass in self.masses)
        return self.inverse_in_time(ModeEntries(diagonal, capacity, 1.0, levels))

    def diagonal_inverse(self, diagonal: Volume) -> Callable[[Vector], Vector]:
        """The inverse of the system with this diagonal for B, and uniform masses."""
        return self.operator.unknowns.in_eigenbasis(self.modal_inverse(diagonal))

    def residual_floor(self, x: Vector) -> Number:
        """The weighted residual that merely storing this solution leaves."""
        return self.weight.residual_floor(x)

    @property
    def is_diagonal(self) -> bool:
        """Whether the midrange diagonal is exact."""
        return self.operator.is_diagonal and all(x.is_uniform for x in self.masses)


class ForwardSystem(AbstractSystem):
    """B y = f, the system of `simulate`. A vector is an array of modes."""

    operator: CDROperator
    weight: Weight

    is_symmetric: ClassVar[bool] = False

    @property
    def masses(self):
        return ()

    def blocks(self, b, transposed, masses):
        return [[b]]

    def reaction_of(self, weights):
        return 0.0

    def zeros(self):
        return self.operator.unknowns.zeros()

    def mv(self, x):
        return self.operator.mv(x)

    def transpose(self):
        return ForwardSystem(self.operator.transpose(), self.weight)

    def with_matrices(self, change):
        return ForwardSystem(change(self.operator), self.weight)

    def _steady_inverse(self, diagonal) -> Callable[[Vector], Vector]:
        # At a resonance, leave the residual standing so that the solve fails.
        gamma = abs(self.operator.midrange_gamma)
        singular = abs(diagonal) <= 64 * jnp.finfo(diagonal.dtype).eps * gamma
        factor = 1 / jnp.where(
            singular, gamma + least_diffusion(self.operator), diagonal
        )
        return lambda residual: factor * residual

    def inverse_in_time(self, modes):
        time = self.operator.time
        assert time is not None
        order = 1
        if self.operator.is_transposed:
            time = time.reversed()
            order = -1
        rate = modes.tamed_rate(time)[None, None]
        solve = mode_solve(time, modes.flat(modes.capacity), rate)
        return lambda r: _on_unknowns(solve, time, [r[::order]])[0][::order]

    def regular(self) -> "ForwardSystem":
        """This system, with some reaction in each field that floats."""
        operator = self.operator
        for field in filter(operator.floats, range(operator.unknowns.count)):
            own = self.operator.of_field(field).mean()
            shift = jnp.where(own.midrange_gamma == 0, least_diffusion(own), 0)
            operator = operator.shifted(shift, field)
        return ForwardSystem(operator, self.weight)


class SaddleSystem(AbstractSystem):
    """The symmetric system [[O, √ρ Bᵀ], [√ρ B, −C]] of `solve`.

    A vector is a pair of arrays of modes: the state, and the adjoint over √ρ, which
    for a free control is √ρ u. In the paper's class O = C = I.

    Attributes:
        state_mass: O, from what is observed and a nonlinearity's curvature.
        control_mass: C, from where the control acts and is off its bounds.
        root_rho: √ρ.
    """

    operator: CDROperator
    state_mass: Mass
    control_mass: Mass
    root_rho: Float[Real, ""]
    weight: Weight

    is_symmetric: ClassVar[bool] = True

    @property
    def masses(self):
        return self.state_mass, self.control_mass

    def blocks(self, b, transposed, masses):
        observed, controlled = masses
        return [
            [observed, self.root_rho * transposed],
            [self.root_rho * b, -controlled],
        ]

    def reaction_of(self, weights):
        observed, controlled = weights
        return jnp.sqrt(observed * controlled) / self.root_rho

    def zeros(self):
        return (self.operator.unknowns.zeros(),) * 2

    def mv(self, x):
        y, q = x
        products = self.operator.transpose().mv(q), self.operator.mv(y)
        adjoint, state = jax.tree.map(lambda part: self.root_rho * part, products)
        return (
            jax.tree.map(jnp.add, self.state_mass.mv(y), adjoint),
            jax.tree.map(jnp.subtract, state, self.control_mass.mv(q)),
        )

    def transpose(self):
        return self

    def with_matrices(self, change):
        b, observed, controlled = map(change, (self.operator, *self.masses))
        return dataclasses.replace(
            self, operator=b, state_mass=observed, control_mass=controlled
        )

    def residual_floor(self, x):
        return self.weight.residual_floor(x, self.control_mass)

    def pde_system(self) -> ForwardSystem:
        """The system of the PDE's operator B alone."""
        weight = dataclasses.replace(self.weight, emphasis=None)
        return ForwardSystem(self.operator, weight)

    def _steady_inverse(self, diagonal) -> Callable[[Vector], Vector]:
        o, c = self.state_mass.level, self.control_mass.level
        b = self.root_rho * diagonal
        factor = 1 / (o * c + b**2)
        return lambda r: (
            (c * r[0] + b * r[1]) * factor,
            (b * r[0] - o * r[1]) * factor,
        )

    def inverse_in_time(self, modes):
        time = self.operator.time
        assert time is not None
        root_rho = self.root_rho
        rate = modes.tamed_rate(time)
        o, c = (modes.flat(mass / root_rho) for mass in modes.masses)
        terminal = None
        if (last := self.state_mass.terminal) is not None:
            (weight,) = last.weights.values()
            terminal = modes.flat(weight.max() * modes.norm / root_rho)
        matrix = jnp.array([[rate, -c], [o, rate]])
        solve = mode_solve(time, modes.flat(modes.capacity), matrix, terminal)
        return lambda r: tuple(
            _on_unknowns(solve, time, [r[1] / root_rho, r[0] / root_rho])
        )
