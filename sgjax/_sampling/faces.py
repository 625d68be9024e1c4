"""Boundary conditions as checked arrays."""

import dataclasses
import functools
import itertools
from collections.abc import Collection, Sequence

import equinox as eqx
import jax
import numpy as np

from .._basis.contraction import Layout
from .._data.datum import Datum, StoredDatum, as_datum
from .._grids.mesh import peek
from .._grids.sampler import Request, Sampler, Samples
from .._problem.boundary import FACES, Dirichlet, Periodic, Robin, by_face
from .._problem.cdr import CDR
from .._resolution.troubles import Trouble
from .._runtime.checks import epsilon, is_zero
from .._runtime.types import Face, Real, Record
from .pullback import weighted

# How many times stiffer than its end nodes a held face is.
_HOLDING = 30


class SampledFace(Record):
    """A boundary condition; a part that is known to be zero is `None`.

    Attributes:
        is_held: Whether it is a Dirichlet face whose values a control moves. It stays
            open in the space, and its equation, y = value, is scaled by `gain`.
    """

    axis: int = eqx.field(static=True)
    end: int = eqx.field(static=True)
    is_dirichlet: bool = eqx.field(static=True)
    value: Samples | None
    coefficient: Samples | None
    is_held: bool = eqx.field(static=True, default=False)
    is_periodic: bool = eqx.field(static=True, default=False)
    gain: Real | None = None


def unless_zero(
    datum: Datum | None, name: str, shapes: Sequence[tuple[int, ...]] = ((),)
) -> StoredDatum | None:
    datum = None if datum is None else as_datum(datum, name)
    return None if is_zero(datum) and datum.shape in shapes else datum


@functools.cache  # Building modules is a good part of a small solve's time.
def _homogeneous_face(axis: int, end: int, is_dirichlet: bool) -> SampledFace:
    return SampledFace(axis, end, is_dirichlet, None, None)


def _held_face(
    name: str, value: Datum | None, where: Face, alpha: Samples, sampler: Sampler
) -> SampledFace:
    """Scaled so that preconditioners can take it for a Robin face."""
    axis, end = where
    thickness = (
        sampler.mesh.axes[axis].lobatto().weights[-end] * sampler.box.lengths[axis]
    )
    scale = jax.lax.stop_gradient(_HOLDING * alpha.high.max() / thickness)
    sampler = sampler.without_holes()
    grid, _ = sampler.sample([], gauss=True, face=where)
    coefficient = weighted(Samples(grid, (scale,), scale[None], scale[None]))
    samples = (
        None
        if value is None
        else weighted(
            sampler.load(name, value, face=where, gauss=grid.density is not None)
        )
    )
    return SampledFace(axis, end, False, samples, coefficient, is_held=True, gain=scale)


def sample_faces(
    pde: CDR, alpha: Samples, sampler: Sampler, controlled: Collection[Face]
) -> tuple[SampledFace, ...]:
    # A face is small, and Dirichlet data are spread through the volume from it.
    whole = dataclasses.replace(sampler.without_holes(), layout=Layout())
    faces = []
    for k, (face, condition) in enumerate(by_face(pde.boundary, pde.box.dim).items()):
        name, where = f"boundary[{face!r}]", divmod(k, 2)
        if isinstance(condition, Periodic):
            if where in controlled:
                raise ValueError(
                    f"`actuate` names the {face} face, which is `Periodic` and has no "
                    "value to control; give it another condition."
                )
            faces.append(SampledFace(*where, False, None, None, is_periodic=True))
            continue
        is_dirichlet = isinstance(condition, Dirichlet)
        value = unless_zero(condition.value, name)
        if is_dirichlet and where in controlled:
            faces.append(_held_face(name, value, where, alpha, sampler))
            continue
        if value is not None and is_dirichlet:
            _, (value,) = whole.sample([Request(name, value)], face=where)
        elif value is not None:
            value = weighted(sampler.load(name, value, face=where))
        coefficient = None
        if isinstance(condition, Robin):
            coefficient = unless_zero(condition.coefficient, name)
        if coefficient is not None:
            request = Request(f"{name}.coefficient", coefficient)
            _, (coefficient,) = sampler.sample(
                [request], gauss=True, use="coefficient", face=where
            )
            coefficient = weighted(coefficient)
        if value is None and coefficient is None:
            faces.append(_homogeneous_face(*where, is_dirichlet))
        else:
            faces.append(SampledFace(*where, is_dirichlet, value, coefficient))
    if not sampler.mesh.is_cut and (pair := _clashing_faces(faces)):
        message = (
            f"`boundary` has Dirichlet values that disagree where {pair} meet, which "
            "spoils one polynomial's gradient along those faces. Pass `Elements` with "
            "`grading`"
        )
        sampler.troubles.append(Trouble(message))
    return tuple(faces)


def _clashing_faces(faces: Sequence[SampledFace]) -> str | None:
    """Two Dirichlet faces whose values are known to differ on their common edge."""
    known = {}
    for name, face in zip(FACES, faces, strict=False):
        if face.is_dirichlet:
            values = np.zeros(()) if face.value is None else peek(face.value.values)
            if values is not None and (values.ndim == 0 or _is_nodal(face)):
                known[name] = face, values
    spread = max((np.abs(values).max() for _, values in known.values()), default=0)
    if spread == 0:
        return None
    variation = np.ptp(np.concatenate([values.ravel() for _, values in known.values()]))
    for (a, (first, x)), (b, (second, y)) in itertools.combinations(known.items(), 2):
        if first.axis != second.axis:
            x = x.take([-second.end], second.axis) if x.ndim else x
            y = y.take([-first.end], first.axis) if y.ndim else y
            if np.abs(x - y).max() > 1e-6 * variation + 50 * epsilon() * max(spread, 1):
                return f"{a} and {b}"
    return None


def _is_nodal(face: SampledFace) -> bool:
    rules = face.value.grid.rules if face.value else ()
    return all(rule.is_lobatto for i, rule in enumerate(rules) if i != face.axis)
