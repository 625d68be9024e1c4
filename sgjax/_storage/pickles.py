"""Pickles of earlier releases.

A pickle names each class by its module, and gives each object the fields that it had.
So classes are first looked up where they live now, and the objects are then brought up
to date in place, wherever in a user's containers they lie.
"""

import hashlib
import pickle
import types
from collections.abc import Callable
from typing import IO, Any

import equinox as eqx
import jax
import numpy as np

from .._data.box import unpin
from .._data.domain import Domain
from .._data.fingerprint import fingerprint
from .._data.gridded import Gridded
from .._data.in_time import InTime
from .._data.reading.times import Clock
from .._data.recorded import Recorded
from .._fields.actuator_control import ActuatorControl
from .._fields.field import Field
from .._fields.stored_axes import PinnedAxis, hold_axes
from .._preconditioners.cells.balancing import CellPreconditioner
from .._problem.cdr import CDR
from .._problem.control import ControlProblem
from .._problem.evolution import Evolution
from .._problem.places import Actuators, Faces
from .._results.failure import TimedResult, Weakest
from .._results.solution import AbstractSolution
from .._runtime.deferred import Deferred
from .._runtime.status import Result
from .._runtime.warn import warn
from .._tracing.frozen import FrozenFunction
from .._tracing.program import Fixed, Number, Program
from .._tracing.rules import CUSTOM_CALLS
from .results import CONTROLS, add_tables, completed

# From a module of a release to the one that now holds what it defined.
_MOVED = {
    "_discretize": "_studies.discretize",
    "_fields.box": "_data.box",
    "_fields.boxed": "_data.boxed",
    "_fields.charts": "_data.charts",
    "_fields.datum": "_data.datum",
    "_fields.domain": "_data.domain",
    "_fields.gridded": "_data.gridded",
    "_fields.piecewise": "_data.piecewise",
    "_fields.timed": "_data.timed",
    "_sampling.freezing": "_data.freezing",
    "_sampling.grid": "_grids.grid",
    "_sampling.resolution": "_resolution.troubles",
    "_solution": "_results.solution",
    "_status": "_runtime.status",
    "_transient.failure": "_results.failure",
}

# The fields that classes have gained, with what they would have held.
_GAINED: dict[type, dict[str, Any]] = {
    ActuatorControl: {"_faces": (), "_axes": ()},
    Actuators: {"hold": False},
    CDR: {"holes": (), "geometry": None, "terms": ()},
    CellPreconditioner: {"symmetric": True},
    ControlProblem: {"costs": ()}
    | dict.fromkeys(
        ["nominal", "state_bounds", "terminal", "rho_gradient", "rho_rate"]
    ),
    Domain: {"periodic": (), "is_pure": False},
    Evolution: {"storage": None},
    Faces: {"within": ()},
    Field: {"_axes": (), "_domain": None},
    Gridded: {"cells": False},
    TimedResult: {"weakest": None},
}


class _Fields(types.SimpleNamespace):
    """Takes the fields of an object whose class is gone."""


# What builds the objects of classes that are gone or have left their module.
_GONE: dict[str, Callable] = {
    "_Origin": _Fields,
    "_WithFaces": _Fields,
    "Appraisal": _Fields,
    "InTime": InTime,
    "KeptFluxes": dict,
    "PinnedArrays": _Fields,
    "UnsavedCoordinates": _Fields,
    "Weakest": Weakest,
}


class _Unpickler(pickle.Unpickler):
    def __init__(self, file: IO[bytes]):
        super().__init__(file)
        # Functions are traced last, since they may close over other old objects.
        self.functions: list[tuple[FrozenFunction, tuple]] = []

    def _function(self, *stored: Any) -> FrozenFunction:
        self.functions.append((object.__new__(FrozenFunction), stored))
        return self.functions[-1][0]

    def find_class(self, module_name: str, global_name: str, /) -> Any:
        package, _, module = module_name.partition(".")
        if package != "sgjax":
            return super().find_class(module_name, global_name)
        if global_name == "_unpickle":
            return self._function
        if global_name in _GONE:
            return _GONE[global_name]
        if module in _MOVED:
            module_name = f"sgjax.{_MOVED[module]}"
        return super().find_class(module_name, global_name)


def read_pickle(file: IO[bytes]) -> Any:
    unpickler = _Unpickler(file)
    try:
        loaded = unpickler.load()
    except (pickle.UnpicklingError, EOFError) as error:
        raise ValueError(
            f"`path` is neither a whole pickle nor a file of leaves ({error}); check "
            "that it is the file that was saved, and was written to its end."
        ) from error
    # The memo lists every object that has been built.
    objects = list(unpickler.memo.copy().values())  # pyright: ignore[reportAttributeAccessIssue]
    modules = [x for x in objects if isinstance(x, eqx.Module)]
    for module in modules:
        _update_fields(module)
    for module in modules:
        if isinstance(module, AbstractSolution):
            _update_solution(vars(module))
    for function, stored in unpickler.functions:
        vars(function).update(vars(_traced_again(*stored)))
    for kind in CONTROLS if unpickler.functions else ():
        for module in modules:
            if isinstance(module, kind):
                add_tables(module)
    return loaded


def _update_fields(node: Any) -> None:
    fields = vars(node)
    for kind in type(node).__mro__:
        fields.update(_GAINED.get(kind, {}) | fields)
    if isinstance(node, Result) and "code" in fields:
        fields["_packed"] = fields.pop("code")
    if isinstance(node, ActuatorControl):
        if isinstance(node._amplitudes, _Fields):
            fields["_amplitudes"] = node._amplitudes.values
        if any(isinstance(axis, PinnedAxis) for axis in node._axes):
            fields["_axes"] = hold_axes(unpin(fields["_axes"]))
    if isinstance(node, Gridded):
        fields.pop("_unsaved", None)
        fields.pop("_time_axis", None)
        fields.setdefault("_shape", np.shape(node.values))
        # The grid of a `Recorded` has no values.
        if "_fingerprint" not in fields and node.values is not None:
            batch = node.values.shape[: node.values.ndim - len(node._shape)]
            _add_fingerprint(node, node._fingerprint_for(node.values), batch)
    if isinstance(node, Recorded) and "_origin" in fields:
        date = fields.pop("_origin").date
        fields["_clock"] = date and Clock(date)
    if isinstance(node, Recorded) and "_fingerprint" not in fields:
        times, values = node._known_times, node.values
        batch = values.shape[: values.shape.index(len(times) or node.times.shape[-1])]
        _add_fingerprint(node, fingerprint([times], values) if times else None, batch)
        if (grid := node._grid) is not None:
            _add_fingerprint(grid, grid._fingerprint_for(values), batch)


def _add_fingerprint(node: Any, leaf: Any, batch: tuple[int, ...]) -> None:
    """Gives it the leading axes that `vmap` has given the other leaves."""
    batched = None if leaf is None else np.zeros((*batch, *leaf.shape), leaf.dtype)
    vars(node)["_fingerprint"] = batched


def _update_solution(fields: dict[str, Any]) -> None:
    if isinstance(stored := fields.get("_fluxes"), Deferred):
        return
    # The second release held those of the faces, and the third a dict of all.
    fluxes = stored if isinstance(stored, dict) else {"faces": stored}
    appraisal = fields.pop("_appraisal", None)
    fields["_elements"] = appraisal and appraisal.elements
    fields["_mean_alpha"] = appraisal and appraisal.alpha
    if appraisal is not None:
        fluxes = fluxes | {"faces": appraisal.fluxes}
    fields.update(completed(fields, fluxes))


def _plain(key: object) -> object:
    """The part of a program's key that is the same in every process."""
    if isinstance(key, Fixed | Program):
        return _plain(key.key)
    if isinstance(key, tuple):
        return type(key) is Number, *map(_plain, key)
    return key if type(key) in (bool, int, str, bytes) else None


def _traced_again(
    origin: _Fields,
    form: tuple[str, Any],
    numbers: list[Any],
    inner: Any,
    digest_has_rules: bool = True,
) -> FrozenFunction:
    """The program of a user's function, with the numbers that it had in the solve.

    Args:
        origin: The function, with shapes in place of its traced leaves.
        form: A digest of its program, and the places of its numbers.
        digest_has_rules: Whether that digest covered the traces of custom rules, as in
            the second release. If there are any, only the layout can be compared.
    """
    is_shape = lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    shapes, rest = eqx.partition(origin.function, is_shape)

    def freeze(leaves: Any) -> FrozenFunction:
        return FrozenFunction(eqx.combine(leaves, rest), origin.name, *origin.shapes)

    was_traced = bool(jax.tree.leaves(shapes))
    fresh = jax.eval_shape(freeze, shapes) if was_traced else freeze(shapes)
    if isinstance(inner, _Fields):
        inner = [np.frombuffer(x, dtype).reshape(n) for x, dtype, n in inner.contents]
    old = [*numbers, *jax.tree.leaves(inner)]
    new, structure = jax.tree.flatten(fresh)
    digest, places = form
    is_alike = (
        digest == hashlib.sha256(repr(_plain(fresh.program)).encode()).hexdigest()
    )
    if digest_has_rules and fresh.program.mentions(CUSTOM_CALLS):
        pairs = zip(old, new, strict=False)  # A batch adds leading axes.
        is_alike = all(a.shape[a.ndim - b.ndim :] == b.shape for a, b in pairs)
    if is_alike and places == fresh.places:
        batch = old[0].shape[: old[0].ndim - new[0].ndim] if numbers else ()
        return structure.unflatten(
            np.broadcast_to(np.asarray(a, b.dtype), (*batch, *b.shape))
            for a, b in zip(old, new, strict=True)
        )
    changed = (
        f"A function in `{origin.name}` does not trace as it did when it was pickled: "
        "its code, JAX or the precision has changed"
    )
    if was_traced or tuple(x.ndim for x in numbers) != origin.ranks:
        raise pickle.UnpicklingError(f"{changed}. Restore that, or solve again.")
    warn(f"{changed}. It is used as it is now; solve again if its values differ.")
    return fresh
