"""Replacing the functions that a control holds by their samples.

Bounds, nominal values, weights and actuators' shapes are then among a result's leaves.
Each is sampled only where the control reads it, and more finely than the solve did.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._basis.axis import AbstractAxis, polynomials
from .._basis.time_axis import TimeAxis
from .._data.arithmetic import Combined
from .._data.box import Box, to_physical, unpin
from .._data.boxed import AbstractBoxedDatum
from .._data.datum import Components
from .._data.domain import Domain
from .._data.piecewise import Piecewise
from .._data.tabulated import tabulate
from .._data.timed import is_timed
from .._fields.actuator_control import ActuatorControl
from .._fields.face_control import FaceControl
from .._fields.projected import ProjectedControl
from .._fields.series import Amplitudes
from .._runtime.types import Face, Real
from .._tracing.frozen import FrozenFunction

# By the number of axes: the samples that each gets however coarse the solve is, and how
# many an element gets for each of its own nodes.
_DENSITY = {1: (1024, 2), 2: (128, 2), 3: (32, 1.5), 4: (24, 1.5)}
_LEAST_IN_AN_ELEMENT = 6


class _Extent(NamedTuple):
    """Where a control reads its data.

    Attributes:
        axes: How the solve divided each side of the box; `None` where the control has a
            single coordinate, as across a face.
        lower: With `upper`, the corners of a part of the box that holds the control.
    """

    box: Box | None
    axes: Sequence[AbstractAxis | None]
    lower: Real
    upper: Real
    domain: Domain | None = None
    time: TimeAxis | None = None

    def within(self, boxes: Sequence[Box]) -> "_Extent":
        """The part that lies in the least box around these."""
        lower = jnp.stack([box.lower for box in boxes]).min(axis=0)
        upper = jnp.stack([box.upper for box in boxes]).max(axis=0)
        clip = lambda x: jnp.clip(x, self.lower, self.upper)
        return self._replace(lower=clip(lower), upper=clip(upper))

    def on_face(self, face: Face) -> "_Extent":
        normal, end = face
        plane = (self.lower, self.upper)[end][normal]
        lower, upper = (jnp.asarray(x).at[normal].set(plane) for x in self[2:4])
        axes = [None if i == normal else axis for i, axis in enumerate(self.axes)]
        return self._replace(axes=axes, lower=lower, upper=upper)

    def edges(self, i: int) -> Real:
        if (axis := self.axes[i]) is None or self.box is None:
            return jnp.stack([self.lower[i], self.upper[i]])
        edges = to_physical(self.box, i, axis.element_edges())
        return jnp.clip(edges, self.lower[i], self.upper[i])


def _table(function: Any, extent: _Extent) -> Any:
    edges = [extent.edges(i) for i in range(len(extent.axes))]
    degrees = [None if axis is None else axis.degree for axis in extent.axes]
    if is_timed(function):
        assert extent.time is not None
        edges = [extent.time.edges, *edges]
        degrees = [extent.time.degree, *degrees]
    least, factor = _DENSITY[max(1, len(degrees) - degrees.count(None))]

    def samples(edges: Real, degree: int | None) -> int:
        if degree is None:
            return 1
        wishes = least / (len(edges) - 1), factor * (degree + 1), _LEAST_IN_AN_ELEMENT
        return math.ceil(max(wishes))

    domain, box = extent.domain, extent.box
    holed = (domain, box) if domain and domain.holes and box else None
    return tabulate(function, edges, list(map(samples, edges, degrees)), holed)


def _sampled(datum: Any, extent: _Extent) -> Any:
    """A datum with a table for each function in it. All else stays exact."""
    if not _holds(datum):
        return datum
    if isinstance(datum, Components):
        return Components(tuple(_sampled(entry, extent) for entry in datum.entries))
    if isinstance(datum, Combined):
        operands = tuple(_sampled(operand, extent) for operand in datum.operands)
        return Combined(datum.operation, operands)
    if isinstance(datum, Piecewise):
        extents = [extent.within([box]) for box in datum.boxes]
        parts = (
            tuple(map(_sampled, datum.data, extents)),
            _sampled(datum.default, extent),
        )
        return eqx.tree_at(lambda x: (x.data, x.default), datum, parts)
    return _table(datum, extent)


def _holds(datum: Any) -> bool:
    """Whether a datum holds a function, other than the map of a field's domain."""
    is_leaf = lambda x: isinstance(x, FrozenFunction | AbstractBoxedDatum)
    return any(isinstance(x, FrozenFunction) for x in jax.tree.leaves(datum, is_leaf))


def _projected(control: ProjectedControl, face: Face | None) -> ProjectedControl:
    if not _holds(control.parts()):
        return control
    drive = control.drive
    box = drive.box
    time = getattr(drive.coefficients, "time_axis", None)
    extent = _Extent(box, drive.axes, box.lower, box.upper, drive.domain, time)
    if face is not None:
        extent = extent.on_face(face)
    if isinstance(control._support, Piecewise):
        extent = extent.within(control._support.boxes)
    return dataclasses.replace(
        control,
        _shifts=[(factor, _sampled(x, extent)) for factor, x in control._shifts],
        _lower=_sampled(control._lower, extent),
        _upper=_sampled(control._upper, extent),
    )


def with_tables(control: Any, face: Face | None = None) -> Any:
    """A control, or its amplitudes, with samples in place of functions."""
    changes: dict[str, Any] = {}
    if isinstance(control, ProjectedControl):
        return _projected(control, face)
    if isinstance(control, FaceControl):
        parts = (with_tables(part, face) for face, part in control.on_faces())
        changes["_parts"] = tuple(parts)
    if isinstance(control, ActuatorControl):
        box = control.box
        axes: Any = unpin(control._axes) or polynomials(control._degree)
        time = getattr(control._amplitudes, "time_axis", None)
        extent = _Extent(box, axes, box.lower, box.upper, control.domain, time)
        changes["_shapes"] = tuple(_sampled(x, extent) for x in control._shapes)
    if isinstance(control, Amplitudes):
        point = control.point
        extent = _Extent(
            None, [None] * len(point), point, point, time=control.time_axis
        )
        changes["limits"] = tuple(_sampled(x, extent) for x in control.limits)
    return dataclasses.replace(control, **changes) if changes else control
