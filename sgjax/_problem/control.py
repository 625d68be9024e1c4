"""The optimal control problem."""

from collections.abc import Sequence
from typing import TypeAlias, TypeGuard

import equinox as eqx
from jaxtyping import Float

from .._checks import (
    Faults,
    as_real,
    as_scalar,
    is_zero,
    not_finite,
    not_positive,
    settle,
)
from .._fields.box import Box, Region, checked_region, require_box
from .._fields.datum import Datum, StoredDatum, as_datum
from .._types import Real, RealLike
from .cdr import CDR
from .integral import Integral
from .summary import summarise

Bounds: TypeAlias = tuple[Datum | None, Datum | None]


class Sensors(eqx.Module):
    """Tracking at points: ½ Σ (y(xᵢ) − targetᵢ)².

    The problem's `target` is then one value for each sensor, or a datum to be read
    at the sensors.

    Args:
        points: The positions, of shape `(n, d)`; in 1D, `(n,)` serves.
    """

    points: Float[Real, "n d"]

    def __init__(self, points: RealLike):
        self.points = as_real(points, "points")
        if self.points.size == 0:
            raise ValueError("`points` is empty; give at least one sensor.")


def is_region(value: object) -> TypeGuard[Region]:
    if isinstance(value, list | tuple):
        return not value or any(isinstance(item, Box) for item in value)
    return isinstance(value, Box)


def as_boxes(region: Region, name: str, domain: Box, faults: Faults) -> tuple[Box, ...]:
    """A region as a tuple of checked boxes."""
    boxes = tuple(region) if isinstance(region, Sequence) else (region,)
    if not boxes:
        raise ValueError(
            f"`{name}` is empty; give a box, or None for the whole domain."
        )
    for box in boxes:
        require_box(box, name)
        checked_region(box, domain, name, faults)
    return boxes


def _as_region(region: Region, name: str, domain: Box) -> Box | tuple[Box, ...]:
    boxes = as_boxes(region, name, domain, Faults())
    return region if isinstance(region, Box) else boxes


def _as_bounds(bounds: Bounds | None) -> Bounds | None:
    if bounds is None:
        return None
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(
            f"`bounds` must be a pair `(lower, upper)`, but is {bounds!r}; use None "
            "for a side that is free."
        )
    lower, upper = (None if b is None else as_datum(b, "bounds") for b in bounds)
    return None if lower is None and upper is None else (lower, upper)


class ControlProblem(eqx.Module):
    """min ½‖y − target‖² + ρ/2 ‖u‖² + sparsity·‖u‖₁, subject to the PDE.

    Args:
        pde: The equation that ties the state y to the control u.
        target: The desired state.
        rho: The positive cost ρ of control.
        observe: Where y is tracked: a `Box`, a list of them (overlaps count once),
            a non-negative weight datum, or `Sensors`. By default, everywhere.
        actuate: A `Box` or a list of them, outside which u is zero.
        bounds: `(lower, upper)` for u, each a datum or `None`.
        sparsity: The non-negative weight of ‖u‖₁. A known zero is stored as `None`.
        constraints: `Integral` constraints.
    """

    pde: CDR
    target: Datum
    rho: Float[Real, ""]
    observe: Region | Sensors | StoredDatum | None
    actuate: Box | tuple[Box, ...] | None
    bounds: Bounds | None
    sparsity: Real | None
    constraints: tuple[Integral, ...]

    def __init__(
        self,
        pde: CDR,
        target: Datum,
        rho: RealLike,
        *,
        observe: Region | Sensors | Datum | None = None,
        actuate: Region | None = None,
        bounds: Bounds | None = None,
        sparsity: RealLike | None = 0,
        constraints: Sequence[Integral] | Integral = (),
    ):
        if not isinstance(pde, CDR):
            raise TypeError(f"`pde` must be a `CDR`, but is {pde!r}.")
        self.pde = pde
        self.target = as_datum(target, "target")
        self.rho = checked_rho(rho, Faults())
        if is_region(observe):
            observe = _as_region(observe, "observe", pde.box)
        elif not (observe is None or isinstance(observe, Sensors)):
            observe = as_datum(observe, "observe")
        self.observe = observe
        self.actuate = (
            None if actuate is None else _as_region(actuate, "actuate", pde.box)
        )
        self.bounds = _as_bounds(bounds)
        self.sparsity = checked_sparsity(sparsity, Faults())
        self.constraints = (
            tuple(constraints) if isinstance(constraints, Sequence) else (constraints,)
        )
        if not all(isinstance(item, Integral) for item in self.constraints):
            raise TypeError("`constraints` must be a list of `Integral`s.")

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


def checked_sparsity(sparsity: RealLike | None, faults: Faults) -> Real | None:
    sparsity = as_scalar(0 if sparsity is None else sparsity, "sparsity")
    faults.add(
        not_finite(sparsity) | (settle(sparsity) < 0),
        "`sparsity` is negative, NaN or infinite; give a weight of 0 or more.",
    )
    return None if is_zero(sparsity) else sparsity
