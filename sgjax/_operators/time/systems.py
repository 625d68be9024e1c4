"""The linear systems of an evolution: the steady ones, with L in place of B."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ..._basis.contraction import Volume
from ..._basis.time_axis import TimeAxis
from ..._runtime.types import Number, Real, Vector
from ..systems import ForwardSystem, SaddleSystem, regularised
from .couplings import terminal_level
from .mode_solve import mode_solve
from .operator import EvolutionOperator


class ModeEntries(NamedTuple):
    """Each spatial mode's own entry in the steady matrices."""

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


class EvolutionSystem(ForwardSystem):
    """L y = f."""

    operator: EvolutionOperator

    def exact_inverse(self, modes: ModeEntries) -> Callable[[Vector], Vector]:
        """The inverse on modes that the steady matrices do not couple."""
        time = self.operator.time
        order = 1
        if self.operator.is_transposed:
            time = time.reversed()
            order = -1
        rate = modes.tamed_rate(time)[None, None]
        solve = mode_solve(time, modes.flat(modes.capacity), rate)
        return lambda r: _on_unknowns(solve, time, [r[::order]])[0][::order]

    def modal_inverse(self, diagonal):
        capacity = self.operator.capacity.level
        return self.exact_inverse(ModeEntries(diagonal, capacity, 1.0))

    @property
    def is_diagonal(self):
        return False

    def regular(self):
        if not self.operator.floats:
            return self
        steady = self.operator.steady.derive(regularised)
        operator = dataclasses.replace(self.operator, steady=steady)
        return EvolutionSystem(operator, self.weight)


class HorizonSystem(SaddleSystem):
    """[[O, √ρ Lᵀ], [√ρ L, −C]], over the whole horizon."""

    operator: EvolutionOperator

    def exact_inverse(self, modes: ModeEntries) -> Callable[[Vector], Vector]:
        time = self.operator.time
        root_rho = self.root_rho
        rate = modes.tamed_rate(time)
        terminal = terminal_level(self.state_mass)
        o, c = (modes.flat(mass / root_rho) for mass in modes.masses)
        if terminal is not None:
            terminal = modes.flat(terminal * modes.norm / root_rho)
        matrix = jnp.array([[rate, -c], [o, rate]])
        solve = mode_solve(time, modes.flat(modes.capacity), matrix, terminal)
        return lambda r: tuple(
            _on_unknowns(solve, time, [r[1] / root_rho, r[0] / root_rho])
        )

    def modal_inverse(self, diagonal):
        masses = self.state_mass.level, self.control_mass.level
        capacity = self.operator.capacity.level
        return self.exact_inverse(ModeEntries(diagonal, capacity, 1.0, masses))

    @property
    def is_diagonal(self):
        return False

    def pde_system(self):
        return EvolutionSystem(
            self.operator, dataclasses.replace(self.weight, emphasis=None)
        )
