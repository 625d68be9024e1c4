"""What the results of earlier releases lack, in pickles and files of leaves alike."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from .._fields.actuator_control import ActuatorControl
from .._fields.face_control import FaceControl
from .._fields.projected import ProjectedControl
from .._fields.series import Amplitudes, Interpolant
from .._fields.trajectory import Trajectory, steady_form
from .._results.fluxes import Fluxes
from .._results.solution import NOT_MEASURED
from .._results.tables import with_tables
from .._runtime.deferred import Deferred

T = TypeVar("T")

# In this order, each kind is done before any other that may hold it.
CONTROLS = Amplitudes, FaceControl, ProjectedControl, ActuatorControl


def replaced(node: T, **fields: Any) -> T:
    """A copy of a module with other fields, which no constructor checks."""
    copy = object.__new__(type(node))
    vars(copy).update(vars(node), **fields)
    return copy


def add_tables(control: Any) -> None:
    """Samples, in place, the functions that a control has held."""

    def sampled(control: Any) -> Any:
        is_series = isinstance(control, Amplitudes)
        point = control.point if is_series else control.box.lower
        return jax.vmap(sampled)(control) if point.ndim > 1 else with_tables(control)

    vars(control).update(vars(sampled(control)))


def completed(solution: dict[str, Any], fluxes: dict[str, Any]) -> dict[str, Any]:
    """The fields of an old solution with those that it lacked.

    Args:
        fluxes: The parts of `Fluxes` that it had: arrays, or series.
    """
    fields = solution | {"_fluxes": Deferred.of(_fluxes(solution, fluxes))}
    residual = solution["stats"].residual
    fields["_solver_error"] = np.zeros(residual.shape, residual.dtype)
    if fields.get("_measured_error") is None:
        fields["_measured_error"] = np.full(
            residual.shape, NOT_MEASURED, residual.dtype
        )
    if "control" in fields:
        fields.setdefault("_amplitudes", None)
        _complete_actuators(fields)
    return fields


def _fluxes(solution: dict[str, Any], stored: dict[str, Any]) -> Fluxes:
    state = steady_form(solution["state"])
    values = getattr(state.coefficients, "values", state.coefficients)
    dim = state.box.dim
    leading, sizes = values.shape[:-dim], values.shape[-dim:]
    missing = lambda shape: jnp.full((*leading, *shape), np.nan, values.dtype)
    planes = [
        [1 if i == k // 2 else sizes[i] for i in range(dim)] for k in range(2 * dim)
    ]
    fluxes = Fluxes(
        missing([2 * dim]),
        missing([len(state.domain.holes) if state.domain else 0]),
        tuple(missing(state.own_layout().padded(plane)) for plane in planes),
    )
    is_series = lambda node: isinstance(node, Interpolant)
    bare = lambda node: node.values if is_series(node) else node
    parts = {name: part for name, part in stored.items() if part is not None}
    return fluxes._replace(**jax.tree.map(bare, parts, is_leaf=is_series))


def _complete_actuators(solution: dict[str, Any]) -> None:
    """Only the solution held the elements, and the steady amplitudes on faces."""
    control = solution["control"]
    own = control.template if isinstance(control, Trajectory) else control
    if not isinstance(own, ActuatorControl):
        return
    amplitudes = own._amplitudes
    if own._faces and own is control:
        in_volume = amplitudes[..., : len(own._shapes)]
        amplitudes = jnp.concatenate([in_volume, solution["_amplitudes"]], -1)
    axes = steady_form(solution["state"])._axes
    vars(own).update(_amplitudes=amplitudes, _axes=axes)
