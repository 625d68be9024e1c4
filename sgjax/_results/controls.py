"""The control of a solution, as the user gets it."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Volume
from .._data.box import as_boxes, hold, is_region
from .._data.datum import AbstractDatum, Datum
from .._data.freezing import freeze_to_store
from .._data.piecewise import Piecewise
from .._fields.actuator_control import ActuatorControl
from .._fields.face_control import FaceControl
from .._fields.field import Field
from .._fields.projected import ProjectedControl
from .._fields.series import TimeSeries, combined
from .._grids.integrals import grid_mean
from .._grids.sampler import Sampler
from .._pipeline.compiled import Optimum, PatchResult
from .._problem.control import ControlProblem
from .._problem.places import Actuators, Faces, Shape
from .._runtime.checks import Faults
from .._runtime.types import Face, Real
from .._sampling.problem import SampledProblem
from .solution import Control


def solved_field(coefficients: Volume | TimeSeries, sampler: Sampler) -> Field:
    return Field.solved(
        sampler.box,
        sampler.mesh.axes,
        cast(Volume, coefficients),
        sampler.layout,
        sampler.domain,
    )


def stored(value: Datum | Shape | None, sampler: Sampler) -> AbstractDatum | None:
    if is_region(value):
        boxes = as_boxes(value, "actuate", sampler.box, Faults())
        value = Piecewise([(box, 1) for box in boxes])
    if value is None:
        return None
    return freeze_to_store(
        cast(Datum, value), "control", sampler.box.dim, sampler.domain
    )


def _projected(
    problem: ControlProblem,
    sampled: SampledProblem,
    optimum: Optimum,
    patch: PatchResult,
    sampler: Sampler,
) -> ProjectedControl:
    assert sampled.actuation is not None
    sparsity, (lower, upper) = (
        sampled.actuation.sparsity,
        problem.bounds or (None, None),
    )
    shifts: list = [
        (optimum.multipliers[k] / sampled.rho, stored(constraint.weight, sampler))
        for k, constraint in enumerate(problem.constraints)
        if constraint.of == "control"
    ]
    if problem.nominal is not None:
        shifts.append((-jnp.ones(()), stored(problem.nominal, sampler)))
    return ProjectedControl(
        _box=hold(sampler.box),
        _drive=solved_field(
            optimum.drive if patch.drive is None else patch.drive, sampler
        ),
        _shifts=shifts,
        _threshold=None if sparsity is None else sparsity / sampled.rho,
        _lower=stored(lower, sampler),
        _upper=stored(upper, sampler),
        _support=stored(problem.actuate, sampler)
        if is_region(problem.actuate)
        else None,
        _integral=patch.integral,
        _norm=patch.norm,
    )


def _area(face: Face, sampler: Sampler) -> Real:
    grid, _ = sampler.sample([], gauss=True, face=face)
    return (
        sampler.unit
        * sampler.box.volume
        / sampler.box.lengths[face[0]]
        * grid_mean(grid)
    )


def _constant_on_face(
    members: np.ndarray, amplitudes: Real | TimeSeries, face: Face, sampler: Sampler
) -> ProjectedControl:
    """The sum of the amplitudes that are its members."""
    one = sampler.layout.outer([axis.constant() for axis in sampler.mesh.axes])
    drive = solved_field(combined(jnp.tensordot(one, members, 0), amplitudes), sampler)
    moments = None, None
    if not isinstance(amplitudes, TimeSeries):
        area, value = _area(face, sampler), combined(members, amplitudes)
        moments = area * value, jnp.sqrt(area) * abs(value)
    box = hold(sampler.box)
    return ProjectedControl(box, drive, [], None, None, None, None, *moments)


def _on_faces(
    faces: tuple[Face, ...], parts: list[ProjectedControl], sampler: Sampler
) -> FaceControl:
    area = jnp.stack([_area(face, sampler) for face in faces]).sum()
    return FaceControl(hold(sampler.box), faces, tuple(parts), area)


def _of_actuators(
    actuators: Actuators, amplitudes: Real | TimeSeries, sampler: Sampler
) -> Control:
    box, shapes = sampler.box, actuators.shapes
    inside = [k for k, shape in enumerate(shapes) if not isinstance(shape, Faces)]
    if inside:
        data: tuple = tuple(stored(shapes[k], sampler) for k in inside)
        return ActuatorControl(
            hold(box),
            combined(np.eye(len(shapes))[inside], amplitudes),
            data,
            sampler.mesh.degree,
            sampler.domain,
        )
    members = {}
    for shape, unit in zip(shapes, np.eye(len(shapes)), strict=True):
        assert isinstance(shape, Faces)
        for face in shape.located(box.dim, "actuate"):
            members[face] = members.get(face, 0) + unit
    parts = [_constant_on_face(m, amplitudes, f, sampler) for f, m in members.items()]
    return _on_faces(tuple(members), parts, sampler)


def _is_free(problem: ControlProblem) -> bool:
    limits = problem.actuate, problem.bounds, problem.sparsity, problem.nominal
    has_budget = any(c.of == "control" for c in problem.constraints)
    return all(x is None for x in limits) and not has_budget


def package_control(
    problem: ControlProblem, sampled: SampledProblem, optimum: Optimum, sampler: Sampler
) -> Control:
    place = problem.actuate
    if isinstance(place, Actuators):
        return _of_actuators(place, optimum.patches[0].values, sampler)
    if sampled.actuation is None or _is_free(problem):
        return solved_field(optimum.drive, sampler)
    parts = [_projected(problem, sampled, optimum, p, sampler) for p in optimum.patches]
    if isinstance(place, Faces):
        faces = tuple(place.located(sampler.box.dim, "actuate"))
        return _on_faces(faces, parts, sampler)
    return parts[0]
