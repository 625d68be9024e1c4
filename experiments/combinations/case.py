"""One seeded problem, stated through sgjax's public interface.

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

_MIXED = ["robin", "held", "flux", "robin", "held", "flux"]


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
    """The numbers of one seed, and the problems that are made of them."""

    def __init__(self, structure: Structure, seed: int, units: Units | None = None):
        stream = lambda part: np.random.default_rng([seed, part])
        self.structure = structure
        self.seed = seed
        self.is_steady = structure.time == "steady"
        self.units = units or draw_units(structure, stream(0))
        self.domain = Domain(structure, self.units, stream(1))
        self.outer = Manufactured(self.domain, stream(2), is_block=False)
        self.inner = Manufactured(self.domain, stream(2), is_block=True)
        self.jumps = structure.material in ("pieces", "pixels")
        self.block = self.domain.box(self.domain.block)

        rng = stream(3)
        transfer = self.units.conductivity / self.units.length
        self.film = transfer * 10 ** rng.uniform(-0.5, 1.5)
        self.nominal = self.control_unit * rng.uniform(0.5, 1)
        self.leeway = self.control_unit * rng.uniform(0.3, 1)
        self.cheapness = 10 ** rng.uniform(1, 2.5)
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

    def _function(self, values: np.ndarray) -> Callable:
        coefficients = self.outer.grid.fit(values).coefficients
        numbers = coefficients, self.domain.shape, self.units.duration
        return lambda t, x: _evaluate(*numbers, t, x)

    def _timed(self, function: Callable):
        return (
            (lambda x: function(0.0, x)) if self.is_steady else sgjax.InTime(function)
        )

    def datum(self, values: np.ndarray, time: float | None = None):
        """Values on the grid as a function; with `time`, a steady one of that time."""
        function = self._function(values)
        return self._timed(function) if time is None else lambda x: function(time, x)

    def pieces(self, read: Callable, time: float | None = None):
        """What `read` makes of each side of the block's border, as one datum."""
        inner, outer = read(self.inner), read(self.outer)
        if np.array_equal(inner, outer):
            return self.datum(outer, time)
        piece = self.block, self.datum(inner, time)
        return sgjax.Piecewise([piece], self.datum(outer, time))

    def _alpha(self, growth):
        domain = self.domain
        size = growth * self.units.conductivity
        match self.structure.material:
            case "constant":
                return size
            case "pieces":
                return sgjax.Piecewise([(self.block, size * self.inner.contrast)], size)
            case "pixels":
                centres = [
                    np.array([1, 3, 5]) / 6 if axis < 2 else np.array([0.5])
                    for axis in range(domain.dim)
                ]
                pixels = np.where(inside(domain.block, centres), self.inner.contrast, 1)
                return sgjax.Gridded(
                    domain.box(domain.cell()), size * pixels, cells=True
                )
            case "gridded":
                corners = [[0]] + [[0, 1]] * domain.dim
                values = self.outer.grid.fit(self.outer.alpha).on_grid(corners)[0]
                return sgjax.Gridded(domain.box(domain.cell()), growth * values)
        function = self._function(self.outer.alpha)
        return self._timed(lambda t, x: growth * function(t, x))

    def _wind(self) -> Callable:
        """It is NaN deep inside a hole, as the gradient of an earlier solution is."""
        wind = self.datum(self.outer.wind, time=0.0)
        hole = self.domain.hole
        if hole is None:
            return wind

        def undefined_in_hole(x):
            offset = jnp.stack(self.domain.shape.locate(x)) - hole.mean(0)
            is_deep = (abs(offset) < 0.4 * (hole[1] - hole[0])).all()
            return wind(x) * jnp.where(is_deep, jnp.nan, 1)

        return undefined_in_hole

    @property
    def well_strength(self) -> float:
        """What a well gives in place of a source of size one."""
        return self.units.source * self.volume_unit / 4

    def _source(self, change: Change):
        control = self.structure.control
        has_well = self.structure.physics == "well"

        def source(side):
            is_driven = side is self.inner and control in ("region", "actuators")
            share = self.nominal * self.units.source / self.control_unit
            sink = 0 if has_well else change.sink * self.units.source
            return side.source - sink - share * (is_driven or control == "volume")

        if not has_well:
            return self.pieces(source)
        point = np.array([self.domain.position(self.domain.block[0])])
        strength = -change.sink * self.well_strength
        return sgjax.PointSources(point, strength, self.pieces(source))

    # ---- Faces and holes

    def kind_of(self, face: str) -> str:
        is_mixed = self.structure.faces in ("mixed", "periodic")
        return _MIXED[FACES.index(face)] if is_mixed else self.structure.faces

    def _value(self, kind: str, side: Manufactured, axis: int, outward: int):
        if kind == "held":
            return side.state
        film = self.film if kind == "robin" else 0
        return side.inflow(axis, outward) + film * side.state

    def _condition(self, kind: str, value):
        if kind == "robin":
            return sgjax.Robin(self.film, value)
        return sgjax.Dirichlet(value) if kind == "held" else sgjax.Neumann(value)

    def _face(self, face: str, change: Change):
        kind = self.kind_of(face)
        axis, end = divmod(FACES.index(face), 2)
        value = lambda side: self._value(kind, side, axis, 2 * end - 1)
        if axis == 2:  # Only these faces touch the block.
            return self._condition(kind, self.pieces(value))
        is_driven = self.structure.control in ("face", "actuators")
        if not (is_driven and face == self.domain.open_face):
            return self._condition(kind, self.datum(value(self.outer)))
        rest = self._function(value(self.outer) - self.nominal)
        control = change.face_control or (lambda t, x: 0)
        total = self._timed(lambda t, x: rest(t, x) + control(t, x))
        return self._condition(kind, total)

    def _holes(self) -> list:
        domain = self.domain
        if domain.hole is None:
            return []
        kind = self.structure.holes.partition("-")[2]
        if kind == "held":
            value = self.datum(self.outer.state)
        else:
            # The normal differs from wall to wall, so each has a piece of its own.
            pieces = []
            for axis, outward, cell in domain.walls():
                side = self.inner if np.array_equal(cell, domain.block) else self.outer
                values = self._value(kind, side, axis, outward)
                pieces.append((domain.box(cell), self.datum(values)))
            value = sgjax.Piecewise(pieces)
        return [(domain.box(domain.hole), self._condition(kind, value))]

    # ---- The equation

    def pde(self, change: Change) -> sgjax.CDR | sgjax.Evolution:
        domain = self.domain
        growth = 1 + change.nudge
        whole = domain.cell()
        holes = self._holes()
        faces = {face: self._face(face, change) for face in domain.faces}
        lower, upper = FACES[2 * domain.last_cut :][:2]
        if domain.periodic is not None:
            faces[lower] = faces[upper] = sgjax.Periodic()
        if change.is_padded:
            whole[0, domain.last_cut] = -0.2
            surplus = whole.copy()
            surplus[1, domain.last_cut] = 0
            holes.append((domain.box(surplus), faces.pop(lower)))
        physics = {
            "flow": {"velocity": self._wind()},
            "drift": {"beta": self._wind()},
            "cubic": {"nonlinearity": lambda y, x: self.outer.cubic(y)},
        }
        pde = sgjax.CDR(
            domain.box(whole),
            alpha=self._alpha(growth),
            gamma=self.outer.gamma,
            source=self._source(change),
            boundary=faces,
            holes=holes,
            geometry=domain.geometry(1 + change.nudge / 10),
            **physics.get(self.structure.physics, {}),
        )
        return pde if self.is_steady else self._evolution(pde, growth)

    def _evolution(self, pde: sgjax.CDR, growth) -> sgjax.Evolution:
        initial = sgjax.Periodic()
        if self.structure.time != "cycle":
            initial = self.pieces(lambda side: side.state, time=0.0)
        capacity = growth * self.outer.capacity
        if self.jumps:
            capacity = sgjax.Piecewise([(self.block, self.inner.capacity)], capacity)
        return sgjax.Evolution(pde, self.units.duration, initial, capacity=capacity)

    # ---- The cost

    @property
    def volume_unit(self) -> float:
        domain = self.domain
        return domain.factor * self.units.length ** (domain.dim + domain.power)

    @property
    def control_unit(self) -> float:
        if self.structure.control not in ("face", "actuators"):
            return self.units.source
        is_held = self.kind_of(self.domain.open_face) == "held"
        return self.units.amplitude if is_held else self.units.flux

    def measure_unit(self, place: str) -> float:
        """The unit of the measure of a place that is observed or controlled."""
        if place in ("sensors", "actuators"):
            return 1.0
        return self.volume_unit / (self.units.length if place == "face" else 1)

    @property
    def rho(self) -> float:
        tracking = self.measure_unit(self.structure.observe) * self.units.amplitude**2
        effort = self.measure_unit(self.structure.control) * self.control_unit**2
        return tracking / effort / self.cheapness

    @property
    def watched(self) -> np.ndarray:
        """The cell that is observed, if a region is. It may reach into a hole."""
        return self.domain.cell((self.domain.block[0, 0], 1))

    @property
    def terminal_weight(self) -> float:
        if self.structure.time != "polynomial":
            return 0.0
        tracking = self.measure_unit(self.structure.observe) * self.units.duration
        return tracking / self.volume_unit / 4

    @property
    def headroom(self) -> float:
        """How far a ceiling, or the mean that a budget allows, is above the state."""
        return 0.05 * self.units.amplitude

    def _limits(self) -> dict:
        match self.structure.limits:
            case "bounds":
                upper = self.nominal + self.leeway
                if self.structure.control != "actuators":
                    upper = self.datum(np.full(self.outer.grid.shape, upper))
                return {"bounds": (self.nominal - self.leeway, upper)}
            case "ceiling":
                ceiling = self.pieces(lambda side: side.state + self.headroom)
                return {"state_bounds": (None, ceiling)}
            case "budget":
                rule = self.domain.rule()
                budget = rule.integral(self.exact(rule.axes) + self.headroom)
                return {"constraints": sgjax.Integral("state", upper=budget)}
        return {}

    def control_problem(self, change: Change) -> sgjax.ControlProblem:
        domain = self.domain
        face = sgjax.Faces(domain.open_face)
        heater = sgjax.Piecewise([(self.block, self.units.source / self.control_unit)])
        places = {
            "volume": None,
            "face": face,
            "sensors": sgjax.Sensors([domain.position(xi) for xi in self.sensors]),
            "actuators": sgjax.Actuators([heater, face]),
        }
        target = lambda side: side.state + change.miss * self.units.amplitude
        options = self._limits()
        if self.terminal_weight:
            last = self.pieces(target, time=self.units.duration)
            options["terminal"] = self.terminal_weight, last
        return sgjax.ControlProblem(
            self.pde(change),
            self.pieces(target),
            self.rho,
            observe=places.get(self.structure.observe, domain.box(self.watched)),
            actuate=places.get(self.structure.control, self.block),
            nominal=self.nominal,
            **options,
        )

    # ---- Solving

    def discretisation(self) -> dict:
        """The `degree` and the `time` of a solve. They hold the manufactured state."""
        domain = self.domain
        per_axis = lambda *values: values[: domain.dim]
        breaks = per_axis(domain.in_box(0, domain.block[:, 0]), [], [])
        spaces = {
            "polynomial": per_axis(12, 6, 2),
            "breaks": sgjax.Elements(per_axis(7, 5, 2), breaks=list(breaks)),
            "split": sgjax.Elements(per_axis(7, 5, 2), count=per_axis(2, 1, 1)),
            "graded": sgjax.Elements(per_axis(8, 5, 2), grading=per_axis(1, 0, 0)),
        }
        steps = sgjax.Elements(2, breaks=[domain.switch * self.units.duration])
        times = {"steady": None, "polynomial": 3, "steps": steps, "cycle": 2}
        return {
            "degree": spaces[self.structure.space],
            "time": times[self.structure.time],
        }

    def solve(self, change: Change) -> sgjax.Simulation | sgjax.Solution:
        if self.structure.control == "none":
            return sgjax.simulate(self.pde(change), **self.discretisation())
        return sgjax.solve(self.control_problem(change), **self.discretisation())
