"""The optimal control problem."""

from collections.abc import Sequence
from typing import Any, TypeAlias, cast

from jaxtyping import Float

from .._data.box import Box, Region, as_boxes, is_region
from .._data.datum import Datum, StoredDatum, as_datum
from .._runtime.checks import (
    Faults,
    as_scalar,
    is_zero,
    not_finite,
    not_positive,
    numpy_if_known,
)
from .._runtime.types import PlainModule, Real, RealLike
from .cdr import CDR, as_tuple_of
from .custom import Cost
from .evolution import Evolution
from .integral import Integral
from .places import Actuators, Faces, Sensors
from .summary import summarise

Bounds: TypeAlias = tuple[Datum | None, Datum | None]


def _as_region(region: Region, name: str, domain: Box) -> Box | tuple[Box, ...]:
    boxes = as_boxes(region, name, domain, Faults())
    return region if isinstance(region, Box) else boxes


def _as_place(place: object, name: str, domain: Box) -> Any:
    """Checks a region, faces or actuators against the domain."""
    if isinstance(place, Actuators):
        for shape in place.shapes:
            if isinstance(shape, Faces) or is_region(shape):
                _as_place(shape, name, domain)
        return place
    if isinstance(place, Faces):
        place.places(name, domain, Faults())
        return place
    return _as_region(cast(Region, place), name, domain)


def _as_bounds(bounds: Bounds | None, name: str) -> Bounds | None:
    if bounds is None:
        return None
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            f"`{name}` must be a pair `(lower, upper)`, but is {bounds!r}; use None "
            "for a side that is free."
        )
    lower, upper = (None if b is None else as_datum(b, name) for b in bounds)
    return None if lower is None and upper is None else (lower, upper)


def _as_terminal(
    terminal: tuple[Datum, Datum] | None, pde: CDR | Evolution
) -> tuple[StoredDatum, StoredDatum] | None:
    if terminal is None:
        return None
    if not isinstance(pde, Evolution):
        raise ValueError(
            "`terminal` is given, but a steady `pde` has no end; wrap it in "
            "`Evolution(pde, duration)`, or leave `terminal` out."
        )
    if not isinstance(terminal, list | tuple) or len(terminal) != 2:
        raise ValueError(
            f"`terminal` must be a pair `(weight, target)`, but is {terminal!r}."
        )
    return as_datum(terminal[0], "terminal"), as_datum(terminal[1], "terminal")


class ControlProblem(PlainModule):
    """min ½‖y − target‖² + ρ/2 ‖u − nominal‖² + sparsity·‖u‖₁, subject to the PDE.

    For an `Evolution` each of these terms is integrated over time.

    Args:
        pde: The equation that ties the state y to the control u: a `CDR`, or an
            `Evolution`.
        target: The desired state.
        rho: The positive cost ρ of control.
        observe: Where y is tracked: a `Box`, a list of them (overlaps count once),
            a non-negative weight datum, `Sensors` or `Faces`. By default, everywhere.
        actuate: Where u acts: a `Box` or a list of them, `Faces` or `Actuators`. By
            default, everywhere.
        bounds: `(lower, upper)` for u, each a datum or `None`. For `Actuators` each is
            a number, or one for each of them, which may be `InTime` or `Recorded`.
        sparsity: The non-negative weight of ‖u‖₁. A known zero is stored as `None`.
        constraints: `Integral` constraints.
        nominal: The control that costs nothing, given as a bound is. It counts only
            where u acts. A known zero is stored as `None`.
        state_bounds: `(lower, upper)` for y, each a datum or `None`. They hold at the
            Lobatto nodes, and in time at each element's Radau nodes, of which its end
            is one.
        terminal: For an `Evolution`, `(weight, target)` adds weight/2 ‖y − target‖² at
            its end, over the whole domain. Both are data.
        costs: Further terms of the objective, each a `Cost`. With `observe=0` they
            replace the tracking.
        rho_gradient: Adds rho_gradient/2 ‖∇u‖², over where u acts. On `Faces` the
            gradient is along each of them. A known zero is stored as `None`.
        rho_rate: For an `Evolution`, adds rho_rate/2 ‖∂u/∂t‖²; for `Actuators`, that
            of their amplitudes. Neither penalty combines with `sparsity`.
    """

    pde: CDR | Evolution
    target: Datum
    rho: Float[Real, ""]
    observe: Region | Sensors | Faces | StoredDatum | None
    actuate: Box | tuple[Box, ...] | Faces | Actuators | None
    bounds: Bounds | None
    sparsity: Real | None
    constraints: tuple[Integral, ...]
    nominal: StoredDatum | None
    state_bounds: Bounds | None
    terminal: tuple[StoredDatum, StoredDatum] | None
    costs: tuple[Cost, ...]
    rho_gradient: Real | None
    rho_rate: Real | None

    def __init__(
        self,
        pde: CDR | Evolution,
        target: Datum,
        rho: RealLike,
        *,
        observe: Region | Sensors | Faces | Datum | None = None,
        actuate: Region | Faces | Actuators | None = None,
        bounds: Bounds | None = None,
        sparsity: RealLike | None = 0,
        constraints: Sequence[Integral] | Integral = (),
        nominal: Datum | None = 0,
        state_bounds: Bounds | None = None,
        terminal: tuple[Datum, Datum] | None = None,
        costs: Sequence[Cost] | Cost = (),
        rho_gradient: RealLike | None = 0,
        rho_rate: RealLike | None = 0,
    ):
        if not isinstance(pde, CDR | Evolution):
            raise TypeError(f"`pde` must be a `CDR` or an `Evolution`, but is {pde!r}.")
        self.pde = pde
        self.target = as_datum(target, "target")
        self.rho = checked_rho(rho, Faults())
        if isinstance(observe, Actuators):
            raise TypeError("`observe` holds `Actuators`; pass them as `actuate`.")
        if is_region(observe) or isinstance(observe, Faces):
            self.observe = _as_place(observe, "observe", pde.box)
        elif observe is None or isinstance(observe, Sensors):
            self.observe = observe
        else:
            self.observe = as_datum(observe, "observe")
        self.actuate = (
            None if actuate is None else _as_place(actuate, "actuate", pde.box)
        )
        self.bounds = _as_bounds(bounds, "bounds")
        self.state_bounds = _as_bounds(state_bounds, "state_bounds")
        nominal = as_datum(0 if nominal is None else nominal, "nominal")
        self.nominal = None if is_zero(nominal) and nominal.ndim == 0 else nominal
        self.sparsity = checked_weight(sparsity, "sparsity", Faults())
        self.rho_gradient = checked_weight(rho_gradient, "rho_gradient", Faults())
        self.rho_rate = checked_weight(rho_rate, "rho_rate", Faults())
        self.constraints = as_tuple_of(Integral, constraints, "constraints")
        self.costs = as_tuple_of(Cost, costs, "costs")
        self.terminal = _as_terminal(terminal, pde)
        _require_derivatives(self)

    def __repr__(self) -> str:
        return summarise(self)


def checked_rho(rho: RealLike, faults: Faults) -> Real:
    rho = as_scalar(rho, "rho")
    faults.add(
        not_positive(rho),
        "`rho` must be positive and finite, or the problem has no unique solution; "
        "for nearly free control use a small value such as 1e-8.",
    )
    return rho


def checked_weight(weight: RealLike | None, name: str, faults: Faults) -> Real | None:
    """The weight of an optional term of the objective; `None` for a known zero."""
    weight = as_scalar(0 if weight is None else weight, name)
    faults.add(
        not_finite(weight) | (numpy_if_known(weight) < 0),
        f"`{name}` is negative, NaN or infinite; give a weight of 0 or more.",
    )
    return None if is_zero(weight) else weight


def is_smooth(problem: ControlProblem) -> bool:
    """Whether it penalises a derivative of the control."""
    return problem.rho_gradient is not None or problem.rho_rate is not None


def _require_derivatives(problem: ControlProblem) -> None:
    """Refuses a penalty on a derivative that the control does not have."""
    if problem.rho_rate is not None and not isinstance(problem.pde, Evolution):
        raise ValueError(
            "`rho_rate` is given, but a steady control has no rate; wrap `pde` in "
            "`Evolution(pde, duration)`, or leave `rho_rate` out."
        )
    where = problem.actuate
    is_at_ends = isinstance(where, Faces) and problem.pde.box.dim == 1
    if problem.rho_gradient is not None and (
        is_at_ends or isinstance(where, Actuators)
    ):
        raise ValueError(
            "`rho_gradient` is given, but the control is a few numbers, with no "
            "gradient: the amplitudes of `Actuators`, or the ends of a line. Leave it "
            "out; `rho_rate` smooths them in time."
        )
    if is_smooth(problem) and problem.sparsity is not None:
        raise ValueError(
            "`sparsity` cannot be combined with `rho_gradient` or `rho_rate`; leave it "
            "out. For u ≥ 0 it equals a `nominal` of −sparsity/rho, up to a constant."
        )


Problem: TypeAlias = ControlProblem | CDR | Evolution


def equation_of(problem: Problem) -> CDR | Evolution:
    return problem.pde if isinstance(problem, ControlProblem) else problem


def evolution_of(problem: Problem) -> Evolution | None:
    equation = equation_of(problem)
    return equation if isinstance(equation, Evolution) else None


def holds_amplitudes(problem: Problem) -> bool:
    """Whether its control is constant in each element of time."""
    if not isinstance(problem, ControlProblem) or evolution_of(problem) is None:
        return False
    return isinstance(problem.actuate, Actuators) and problem.actuate.hold
