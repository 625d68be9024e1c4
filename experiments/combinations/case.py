"""The numbers of one seeded problem, and the data that are made of them.

As drawn, its answer is the manufactured state; a control problem has that state as its
target and the control that gives it as its nominal one. A `Change` disturbs it, for the
checks that need no closed form.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import sgjax

from .domain import FACES, Domain, Shape, inside
from .features import Structure
from .manufactured import Manufactured
from .polynomials import value_at
from .units import Units, draw_units

# The conditions on the faces, in their order. The open face gets each kind somewhere.
_KINDS = {
    "mixed": ["held", "robin", "flux", "held", "robin", "flux"],
    "periodic": ["robin", "held", "flux", "held", "flux", "robin"],
    "parts": ["robin", "robin", "held", "flux", "held", "robin"],
}


@jax.jit
def _evaluate(coefficients, shape: Shape, duration, t, x):
    """All data go through this, so that tracing one anew takes a single step."""
    return value_at(coefficients, [t / duration, *shape.locate(x)])


@dataclass(frozen=True)
class Change:
    """How a problem differs from the manufactured one. The numbers have no units.

    Attributes:
        sink: What is taken from the source. It is never quite zero, since a known zero
            may compile another program.
        miss: What is added to the target.
        nudge: By how much α, the capacity and a map grow. It may be traced.
        is_padded: Whether the box is longer, and a hole cuts the surplus off again.
        face_control: A control that is added to the open face's value.
    """

    sink: float = 1e-12
    miss: float = 0.0
    nudge: Any = 0.0
    is_padded: bool = False
    face_control: Callable | None = None


class Case:
    """All that one seed draws. Other `units` leave the rest as it is."""

    def __init__(self, structure: Structure, seed: int, units: Units | None = None):
        stream = lambda part: np.random.default_rng([seed, part])
        self.structure = structure
        self.seed = seed
        self.is_steady = structure.time == "steady"
        self.units = units or draw_units(structure, stream(0))
        self.domain = Domain(structure, self.units, stream(1))
        self.outer = Manufactured(self.domain, stream(2), is_block=False)
        self.inner = Manufactured(self.domain, stream(2), is_block=True)
        self.block = self.domain.box(self.domain.block)
        self.is_face_driven = structure.control in ("face", "patch", "actuators")

        rng = stream(3)
        transfer = self.units.conductivity / self.units.length
        self.film = transfer * 10 ** rng.uniform(-0.5, 1.5)
        self.nominal = self.control_unit * rng.uniform(0.5, 1)
        self.leeway = self.control_unit * rng.uniform(0.3, 1)
        self.cheapness = 10 ** rng.uniform(1, 2.5)
        # How far a ceiling, or the mean that a budget allows, is above the state.
        self.headroom = 0.05 * self.units.amplitude
        # The sensors lie in the first cell and in the block, where no hole does.
        corner, far_corner = self.domain.block
        self.sensors = [
            rng.uniform(0.1, 0.9) * np.where(corner > 0, corner, 1),
            corner + rng.uniform(0.1, 0.9) * (far_corner - corner),
        ]

    # ---- The manufactured answer

    def exact(self, axes: list, read: Callable = lambda side: side.state) -> np.ndarray:
        """An array of `Manufactured`, on a grid in time and the cube."""
        fit = self.outer.grid.fit
        inner = fit(read(self.inner)).on_grid(axes)
        outer = fit(read(self.outer)).on_grid(axes)
        in_block = inside(self.domain.block, axes[1:])
        components = (1,) * (inner.ndim - len(axes))
        return np.where(in_block.reshape(*in_block.shape, *components), inner, outer)

    # ---- Data

    def function(self, values: np.ndarray) -> Callable:
        """Values on the grid, as a function of the time and a physical point."""
        coefficients = self.outer.grid.fit(values).coefficients
        numbers = coefficients, self.domain.shape, self.units.duration
        return lambda t, x: _evaluate(*numbers, t, x)

    def datum(self, function: Callable, loss: Callable | None = None):
        """A function of the time and a point, less any `loss` of the state."""
        if loss is not None:
            return sgjax.OfState(lambda s: function(self.time_of(s), s.x) - loss(s.y))
        return (
            (lambda x: function(0.0, x)) if self.is_steady else sgjax.InTime(function)
        )

    def recorded(self, values: np.ndarray) -> tuple[sgjax.Recorded, sgjax.InTime]:
        """A series with a kink at the switch that outlasts the case, and its like."""
        times = self.units.duration * np.array([-0.3, self.domain.switch, 1.2])
        joined = lambda t, x: jnp.interp(t, times, values)
        return sgjax.Recorded(values, times), sgjax.InTime(joined)

    def time_of(self, s):
        return 0.0 if self.is_steady else s.t

    def by_side(self, make: Callable[[Manufactured], Any]):
        """One datum in the block, and another outside it."""
        return sgjax.Piecewise([(self.block, make(self.inner))], make(self.outer))

    def pieces(self, read: Callable, wrap: Callable | None = None):
        """The array that `read` gives for each side of the block's border, as a datum.

        `wrap` makes a datum of a function of the time and a point.
        """
        make = lambda side: (wrap or self.datum)(self.function(read(side)))
        is_smooth = np.array_equal(read(self.inner), read(self.outer))
        return make(self.outer) if is_smooth else self.by_side(make)

    def at_time(self, t: float, read: Callable):
        """The same as `pieces`, but steady."""
        return self.pieces(read, lambda function: lambda x: function(t, x))

    # ---- Kinds and scales

    def kind_of(self, face: str) -> str:
        """The condition on a face. Under `Parts`, it is that of the larger part."""
        kinds = _KINDS.get(self.structure.faces)
        return kinds[FACES.index(face)] if kinds else self.structure.faces

    @property
    def volume_unit(self) -> float:
        domain = self.domain
        return domain.factor * self.units.length ** (domain.dim + domain.power)

    @property
    def control_unit(self) -> float:
        if not self.is_face_driven:
            return self.units.source
        is_held = self.kind_of(self.domain.open_face) == "held"
        return self.units.amplitude if is_held else self.units.flux

    @property
    def well_strength(self) -> float:
        """What a well gives in place of a source of size one."""
        return self.units.source * self.volume_unit / 4
