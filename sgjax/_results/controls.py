"""The control of a solution, as the user gets it."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Volume
from .._data.box import Box, Region, as_boxes, hold, is_region
from .._data.boxed import unmasked
from .._data.datum import AbstractDatum, Datum
from .._data.domain import Domain
from .._data.freezing import freeze_to_store
from .._data.piecewise import Piecewise
from .._fields.actuator_control import ActuatorControl
from .._fields.face_control import FaceControl
from .._fields.field import Field
from .._fields.projected import ProjectedControl
from .._fields.series import Augmented, TimeSeries, combined
from .._fields.stored_axes import hold_axes
from .._grids.integrals import grid_mean
from .._grids.place import Place, Surface
from .._grids.sampler import Sampler
from .._problem.control import ControlProblem, is_smooth
from .._problem.places import Actuators, Faces, Shape
from .._runtime.checks import Faults, is_known
from .._runtime.types import Face, Real
from .._sampling.sampled import Goal
from .outcome import Optimum, PatchResult
from .solution import Control


def _domain(sampler: Sampler) -> Domain | None:
    """The domain of a result, which after a pure solve is read with no callback."""
    domain = sampler.domain
    if domain is None or not (domain.moves_points and sampler.faults.is_pure):
        return domain
    return dataclasses.replace(domain, is_pure=not is_known(domain, sampler.box))


def solved_field(coefficients: Volume | TimeSeries, sampler: Sampler) -> Field:
    """A field on the space of a solve; with a series, the template of a trajectory."""
    return Field.solved(
        sampler.box,
        sampler.mesh.axes,
        cast(Volume, coefficients),
        sampler.layout,
        _domain(sampler),
    )


def stored(value: Datum | Shape | None, sampler: Sampler) -> AbstractDatum | None:
    """A datum or a region of the problem, with its functions traced."""
    if is_region(value):
        boxes = as_boxes(value, "actuate", sampler.box, Faults())
        value = Piecewise([(box, 1) for box in boxes])
    if value is None:
        return None
    datum = cast(Datum, value)
    return unmasked(freeze_to_store(datum, "control", sampler.box.dim, sampler.domain))


def _region_of(where: Any) -> Region | None:
    """The boxes to which a control in the volume, or on faces, is confined."""
    region = where.within if isinstance(where, Faces) else where
    return region or None


def _projected(
    problem: ControlProblem,
    goal: Goal,
    optimum: Optimum,
    patch: PatchResult,
    sampler: Sampler,
) -> ProjectedControl:
    """The control on one patch, as the projection of its drive onto its bounds."""
    assert goal.actuation is not None
    sparsity = goal.actuation.sparsity
    lower, upper = problem.bounds or (None, None)
    shifts: list = [
        (optimum.multipliers[k] / goal.rho, stored(constraint.weight, sampler))
        for k, constraint in enumerate(problem.constraints)
        if constraint.of == "control"
    ]
    if problem.nominal is not None:
        shifts.append((-jnp.ones(()), stored(problem.nominal, sampler)))
    if is_smooth(problem):  # Its drive is the whole control.
        shifts = []
    return ProjectedControl(
        _box=hold(sampler.box),
        _drive=solved_field(
            optimum.drive if patch.drive is None else patch.drive, sampler
        ),
        _shifts=shifts,
        _threshold=None if sparsity is None else sparsity / goal.rho,
        _lower=stored(lower, sampler),
        _upper=stored(upper, sampler),
        _support=stored(_region_of(problem.actuate), sampler),
        _integral=patch.integral,
        _norm=patch.norm,
    )


def _area(face: Face, sampler: Sampler, within: tuple[Box, ...] = ()) -> Real:
    grid, _ = sampler.sample([], Place(within, Surface(*face)), gauss=True)
    return (
        sampler.unit
        * sampler.box.volume
        / sampler.box.lengths[face[0]]
        * grid_mean(grid)
    )


def _constant_on_face(
    members: np.ndarray,
    shapes: Sequence[Any],
    amplitudes: Real | TimeSeries,
    face: Face,
    sampler: Sampler,
) -> ProjectedControl:
    """The control on one face: the sum of the amplitudes that `members` marks."""
    is_part = np.array([bool(shape.within) for shape in shapes])
    strips = [
        (
            combined(-np.eye(len(shapes))[k], amplitudes),
            stored(shapes[k].within, sampler),
        )
        for k in np.flatnonzero(members * is_part).tolist()
    ]
    members = members * ~is_part
    one = sampler.layout.outer([axis.constant() for axis in sampler.mesh.axes])
    drive = solved_field(combined(jnp.tensordot(one, members, 0), amplitudes), sampler)
    moments = None, None
    if not (strips or isinstance(amplitudes, TimeSeries)):
        area = _area(face, sampler)
        value = combined(members, amplitudes)
        moments = area * value, jnp.sqrt(area) * abs(value)
    box = hold(sampler.box)
    return ProjectedControl(
        box, drive, cast(Any, strips), None, None, None, None, *moments
    )


def _on_faces(
    faces: tuple[Face, ...],
    parts: list[ProjectedControl],
    sampler: Sampler,
    within: tuple[Box, ...] = (),
) -> FaceControl:
    area = jnp.stack([_area(face, sampler, within) for face in faces]).sum()
    return FaceControl(hold(sampler.box), faces, tuple(parts), area)


def _of_actuators(
    actuators: Actuators, amplitudes: Real | TimeSeries, sampler: Sampler
) -> Control:
    """The control that these amplitudes give: on faces alone, or in the volume too."""
    shapes = actuators.shapes
    units = np.eye(len(shapes))
    members: dict[Face, np.ndarray] = {}
    inside = []
    for k, shape in enumerate(shapes):
        if not isinstance(shape, Faces):
            inside.append(k)
            continue
        for face in shape.located(sampler.box.dim, "actuate"):
            members[face] = members.get(face, 0) + units[k]
    if not inside:
        parts = [
            _constant_on_face(row, shapes, amplitudes, face, sampler)
            for face, row in members.items()
        ]
        return _on_faces(tuple(members), parts, sampler)
    own: Any = combined(units[inside], amplitudes)
    if members and isinstance(amplitudes, TimeSeries):
        own = Augmented(units[inside], amplitudes)
    elif members:
        own = jnp.concatenate([own, cast(Real, amplitudes)])
    data: tuple = tuple(stored(shapes[k], sampler) for k in inside)
    faces = tuple((face, tuple(map(int, row))) for face, row in members.items())
    mesh = sampler.mesh
    return ActuatorControl(
        hold(sampler.box),
        own,
        data,
        mesh.degree,
        _domain(sampler),
        faces,
        hold_axes(mesh.axes),
    )


def _is_free(problem: ControlProblem) -> bool:
    limits = problem.actuate, problem.bounds, problem.sparsity, problem.nominal
    has_budget = any(c.of == "control" for c in problem.constraints)
    return all(x is None for x in limits) and not has_budget


def package_control(
    problem: ControlProblem, goal: Goal, optimum: Optimum, sampler: Sampler
) -> Control:
    """The optimal control, in the class that suits where and how it acts."""
    place = problem.actuate
    if isinstance(place, Actuators):
        return _of_actuators(place, optimum.patches[0].values, sampler)
    if goal.actuation is None or _is_free(problem):
        drive = optimum.patches[0].drive if is_smooth(problem) else optimum.drive
        return solved_field(cast(Volume, drive), sampler)
    parts = [_projected(problem, goal, optimum, p, sampler) for p in optimum.patches]
    if isinstance(place, Faces):
        faces = tuple(place.located(sampler.box.dim, "actuate"))
        return _on_faces(faces, parts, sampler, place.within)
    return parts[0]
