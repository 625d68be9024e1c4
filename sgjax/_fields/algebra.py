"""Which kind of result arithmetic gives, and which operands go together.

`apply` checks two operands once. `_combine` then builds the result, and does so again
at each instant of a trajectory.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._basis.elements import Elements
from .._basis.matrix import array_module
from .._basis.time_axis import TimeAxis
from .._data.arithmetic import Operation
from .._data.box import Box, unpin
from .._data.charts import AbstractChart, spread_points
from .._data.datum import AbstractDatum
from .._data.domain import Domain
from .._data.tabulated import Tabulated
from .._data.timed import AbstractTimed, at_time
from .._runtime.checks import (
    Faults,
    as_real,
    as_scalar,
    epsilon,
    is_known,
    numpy_if_known,
)
from .arithmetic import AbstractResultOperand
from .combined import SUMS, CombinedField, is_scaling
from .face_control import FaceControl
from .field import Field
from .readable import AbstractField
from .series import AbstractHistory, TimeSeries
from .trajectory import Trajectory

_NO_FIELD = (
    "The result would not be a `Field`, which can only be added to another or combined "
    "with a number; write a function of x, or use `from_function`."
)


def apply(operation: Operation, left: object, right: object) -> Any:
    """The result of an operator, one of whose operands is part of a result."""
    operands = _as_operand(left), _as_operand(right)
    axes = [0 if _is_batch(x) else None for x in operands]
    if 0 in axes:
        return jax.vmap(lambda *pair: apply(operation, *pair), axes)(*operands)
    faults = Faults()
    if any(isinstance(x, AbstractHistory) for x in operands):
        result = _in_time(operation, *operands, faults)
    elif all(isinstance(x, Field) or eqx.is_array(x) for x in operands):
        result = _of_polynomials(operation, *operands, faults)
    else:
        _require_compatible(*operands, faults)
        result = _combine(operation, *operands)
    return faults.attach(result)


def _is_batch(operand: object) -> bool:
    return isinstance(operand, AbstractField | AbstractHistory) and operand.is_batch()


def _as_operand(value: object) -> Any:
    if isinstance(value, AbstractResultOperand):
        return value
    if callable(value) or isinstance(value, AbstractDatum):
        raise TypeError(
            "The result would not be a `Field` or another part of a solution, which "
            "combine only with numbers and with each other; write a function of x, or "
            "make the datum a field with `Field.from_function`."
        )
    return as_real(value, "the number beside a field or a series")


def _of_type(kind: type, *operands: object) -> list[Any]:
    return [x for x in operands if isinstance(x, kind)]


def _require_equal(ours: object, theirs: object, message: str, faults: Faults) -> None:
    """Two pieces of geometry have to agree to rounding."""
    ours, theirs = unpin((ours, theirs))
    faults.add(jax.tree.structure(ours) != jax.tree.structure(theirs), message)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        a, b = numpy_if_known(a), numpy_if_known(b)
        faults.add(a.shape != b.shape, message)
        faults.add((abs(a - b) > 16 * epsilon() * abs(a).max(initial=0)).any(), message)


def _require_one_chart(
    ours: AbstractChart, theirs: AbstractChart, box: Box, message: str, faults: Faults
) -> None:
    """A map that has been pickled is a table, which is compared by its values."""
    maps = [getattr(chart, "function", None) for chart in (ours, theirs)]
    if None in maps or not any(isinstance(x, Tabulated) for x in maps):
        return _require_equal(ours, theirs, message, faults)
    a, b = (jax.vmap(chart.position)(spread_points(box)) for chart in (ours, theirs))
    faults.add(abs(a - b).max() > epsilon() ** 0.5 * jnp.ptp(a, axis=0).max(), message)


def _require_compatible(left: Any, right: Any, faults: Faults) -> None:
    """Steady operands need one box, and no two geometries or sets of holes or faces."""
    fields = _of_type(AbstractField, left, right)
    if len(fields) == 1:
        as_scalar(right if fields[0] is left else left, "the number beside a field")
    if len(fields) < 2:
        return
    message = "Two fields can be combined only on one box; build both on the same."
    _require_equal(left.box, right.box, message, faults)
    if len(_of_type(FaceControl, *fields)) == 2 and {*left.faces} != {*right.faces}:
        raise ValueError(
            "Two controls on `Faces` can be combined only if they act on the same "
            "faces; give each as the `value` of its own."
        )
    if left.domain is None or right.domain is None:
        return
    message = (
        "Two fields can be combined only if their `geometry` and `holes` agree, or one "
        "has none; drop those of a `Field` with `field.on_box()`."
    )
    if left.domain.chart and right.domain.chart:
        charts = left.domain.chart, right.domain.chart
        _require_one_chart(*charts, left.box, message, faults)
    if left.domain.holes and right.domain.holes:
        _require_equal(left.domain.holes, right.domain.holes, message, faults)


def _shared_domain(fields: list[AbstractField]) -> Domain | None:
    """A field with no geometry, or no holes, takes on those of the other."""
    domains = [field.domain for field in fields if field.domain is not None]
    if not domains:
        return None
    holed = next((domain for domain in domains if domain.holes), domains[0])
    chart = next((domain.chart for domain in domains if domain.chart), None)
    return dataclasses.replace(holed, chart=chart)


def _of_polynomials(
    operation: Operation, left: Any, right: Any, faults: Faults
) -> Field:
    """Steady fields and numbers give a `Field`, which can be learnt, or an error."""
    if not (operation in SUMS or is_scaling(operation, left, right)):
        raise TypeError(_NO_FIELD)
    if len(_of_type(Field, left, right)) == 2:
        message = (
            "Two fields can be added only on one box, with one degree and the same "
            "elements; move one to the other's space with `Field.from_function`."
        )
        _require_equal((left.box, left.axes), (right.box, right.axes), message, faults)
    _require_compatible(left, right, faults)
    return _by_coefficients(operation, left, right)


def _by_coefficients(operation: Operation, left: Any, right: Any) -> Field:
    fields = _of_type(Field, left, right)
    first: Field = fields[0]

    def coefficients(x: Any) -> Any:
        if isinstance(x, Field):
            return x.stored_in(first.own_layout())
        return x * first.constant() if operation in SUMS else x

    result = operation(coefficients(left), coefficients(right))
    return first.replaced(result, _shared_domain(fields))


def _combine(operation: Operation, left: Any, right: Any) -> Any:
    """The result for steady operands, which is not checked."""
    fields = _of_type(AbstractField, left, right)
    if not fields:
        return operation(*jnp.broadcast_arrays(left, right))
    if _of_type(FaceControl, *fields):
        return _face_by_face(operation, left, right)
    is_linear = operation in SUMS or is_scaling(operation, left, right)
    if is_linear and len(fields) == 1 and isinstance(fields[0], Field):
        return _by_coefficients(operation, left, right)
    return _pointwise(operation, left, right, is_one_place=True)


def _pointwise(
    operation: Operation, left: Any, right: Any, is_one_place: bool
) -> CombinedField:
    fields = _of_type(AbstractField, left, right)
    domain = _shared_domain(fields)
    forms = {jax.tree.structure(x) for x in [domain, *(f.domain for f in fields)]}
    is_one_place = is_one_place and len(forms) == 1
    return CombinedField(fields[0]._box, operation, (left, right), domain, is_one_place)


def _face_by_face(operation: Operation, left: Any, right: Any) -> FaceControl:
    """A field of the volume counts with its values on the control's faces."""
    controls = _of_type(FaceControl, left, right)
    is_one_place = len(controls) == len(_of_type(AbstractField, left, right))

    def on(face: tuple[int, int], x: Any) -> Any:
        return dict(x.on_faces())[face] if isinstance(x, FaceControl) else x

    parts = [
        _pointwise(operation, on(face, left), on(face, right), is_one_place)
        for face in controls[0].faces
    ]
    return dataclasses.replace(controls[0], _parts=tuple(parts))


class CombinedInTime(AbstractTimed):
    """An operation whose operands are first taken at an instant."""

    operation: Operation = eqx.field(static=True)
    operands: tuple[Any, Any]

    def at_instant(self, t):
        return _combine(self.operation, *at_time(self.operands, t))


class CombinedSeries(TimeSeries):
    """The result of arithmetic on series and numbers."""

    time: TimeAxis
    values: CombinedInTime

    @property
    def time_axis(self):
        return self.time

    def at_instant(self, t):
        return self.values.at_instant(t)


def _in_time(operation: Operation, left: Any, right: Any, faults: Faults) -> Any:
    """The result if an operand varies in time. It has the edges in time of both."""
    histories = _of_type(AbstractHistory, left, right)
    axes = [history.time_axis for history in histories]
    message = (
        "Two results in time can be combined only if they have the same `duration`; "
        "take both at some times with `.at(t)`, and combine those."
    )
    _require_equal(axes[0].duration, axes[-1].duration, message, faults)
    instants = at_time((left, right), np.zeros(()))
    _require_compatible(*instants, faults)
    _combine(operation, *instants)  # Shapes that do not broadcast fail here.

    degrees = [axis.degree for axis in axes]
    degree = max(degrees) if operation in SUMS else sum(degrees)
    edges = _shared_edges(axes[0].edges, axes[-1].edges)
    time = TimeAxis(edges, degree, all(axis.is_periodic for axis in axes))
    values = CombinedInTime(operation, (left, right))
    if not _of_type(AbstractField, *instants):
        return CombinedSeries(time, values)
    for trajectory in _of_type(Trajectory, left, right):
        if trajectory.times is edges and trajectory.time_axis.degree == degree:
            return trajectory.of(values)
    return Trajectory(time, values, Elements(degree, breaks=[edges[1:-1]]))


def _shared_edges(ours: Any, theirs: Any) -> Any:
    """The edges in time of both. Traced ones that repeat leave elements of no width."""
    if ours is theirs:
        return ours
    if is_known(ours, theirs):
        edges = np.union1d(ours, np.asarray(theirs)[1:-1])
        return ours if len(edges) == len(ours) else edges
    xp = array_module(ours, theirs)
    return xp.sort(xp.concatenate([ours, theirs[1:-1]]))
