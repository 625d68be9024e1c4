"""A smooth polynomial that takes the Dirichlet values."""

import jax.numpy as jnp
import numpy as np

from .._basis import legendre
from .._basis.contraction import Layout, Volume
from .._sampling.pde import SampledFace, SampledPDE


def _nodal_values(face: SampledFace, degree: tuple[int, ...]) -> Volume:
    """A face's values at its Lobatto nodes, with length one along its normal."""
    assert face.value is not None
    values, rules = face.value.values, face.value.grid.rules
    if values.ndim == 0:
        return values
    for axis, rule in enumerate(rules):
        if axis != face.axis and not rule.is_lobatto:
            values = Layout().along(rule.to_lobatto(degree[axis]), values, axis)
    return values


def _blend(degree: int, dirichlet: list[bool]) -> np.ndarray:
    """Replaces nodal values by the line through those at the Dirichlet ends."""
    nodes = legendre.lobatto(degree).nodes
    matrix = np.zeros((degree + 1, degree + 1))
    shapes = [(1 - nodes) / 2, (1 + nodes) / 2] if all(dirichlet) else [1, 1]
    for column, shape, fixed in zip((0, -1), shapes, dirichlet, strict=True):
        matrix[:, column] = shape * fixed
    return matrix


def dirichlet_lift(pde: SampledPDE) -> Volume | None:
    """Legendre coefficients of the transfinite interpolant of the Dirichlet data.

    Setting the interior nodes to zero would serve too, but its steep sides would
    swamp the right-hand side against which the residual is measured.
    """
    faces = [face for face in pde.faces if face.is_dirichlet]
    if all(face.value is None for face in faces):
        return None
    layout, degree = pde.layout, pde.degree
    total = count = layout.zeros([n + 1 for n in degree])
    for face in faces:
        vectors = [np.ones(n + 1) for n in degree]
        vectors[face.axis] = np.eye(degree[face.axis] + 1)[-face.end]
        on_face = layout.outer(vectors)
        count += on_face
        if face.value is not None:
            values = _nodal_values(face, degree)
            along_slabs = values.ndim > 0 and face.axis != 0
            total += on_face * (layout.pad(values) if along_slabs else values)
    boundary = total / jnp.maximum(count, 1)

    interpolations = [legendre.lobatto(n).interpolation for n in degree]
    remainders = []
    for axis, matrix in enumerate(interpolations):
        dirichlet = [face.is_dirichlet for face in pde.faces[2 * axis : 2 * axis + 2]]
        remainders.append(matrix - matrix @ _blend(degree[axis], dirichlet))
    return layout.contract(interpolations, boundary) - layout.contract(
        remainders, boundary
    )
