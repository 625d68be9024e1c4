"""The flux through each face, from the weak residual.

Against a function that is not zero on a Dirichlet face, the solution leaves a residual:
the flux through that face. Such functions sum to one, so the fluxes balance the
sources to rounding, and they converge twice as fast as the gradient.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis import legendre
from .._basis.axis import AbstractAxis
from .._basis.contraction import Layout, Volume
from .._basis.matrix import Blocks, Matrix, from_blocks
from .._basis.space import AbstractSpace
from .._grids.sampler import Samples
from .._runtime.types import Number, Real
from .._sampling.faces import SampledFace
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem
from .controls.law import PointwiseControl, assemble_control_law
from .lift import extend, pinned_unknowns
from .quadrature import GridQuadrature
from .state_equation import StateEquation, assemble_state_equation
from .time.capacity import Storage


def _opened(pde: SampledPDE) -> SampledPDE:
    """The PDE with test functions that are free on every face."""
    faces = (
        SampledFace(f.axis, f.end, False, None, None, f.is_held)
        if f.is_dirichlet or f.is_held or f.is_periodic
        else f
        for f in pde.faces
    )
    return dataclasses.replace(pde, faces=tuple(faces), mean=None)


def _on_face(x: Real, pde: SampledPDE, face: SampledFace) -> Real:
    """The part on a face of an array on the Lobatto grid, or of a broadcast one."""
    index = face.end * (pde.axes[face.axis].size - 1)
    if x.shape[face.axis] > 1:
        x = jax.lax.index_in_dim(x, index, face.axis)
    return x[: pde.axes[0].size]


def _extrapolation(axis: AbstractAxis, ends: list[int]) -> Matrix:
    """Replaces the weighted values at these ends by what the others imply."""
    tables, everything = axis.pattern.tables, np.arange(axis.size)[:, None]
    fixed = np.array(ends) * (axis.size - 1)
    parts = [
        Blocks(~np.isin(everything, fixed)[..., None] * 1.0, everything, everything)
    ]
    for end, row in zip(ends, fixed, strict=True):
        entries, nodes, weights = (
            tables.entries[-end],
            tables.nodes[-end],
            tables.weights[-end],
        )
        used, own = (entries >= 0) & ~np.isin(entries, fixed), entries == row
        values = legendre.vandermonde_of(nodes, used.sum() - 1)
        factors = (
            values[own] @ np.linalg.inv(values[used]) * weights[own] / weights[used]
        )
        parts.append(Blocks(factors[None], np.array([[row]]), entries[used][None]))
    return from_blocks(parts, (axis.size, axis.size))


def _dirichlet_fluxes(
    pde: SampledPDE, space: AbstractSpace, residual: Volume
) -> list[Real]:
    """The mean fluxes through the Dirichlet faces.

    A node on two faces holds the flux of both. Each takes what its other nodes imply,
    and they share the rest evenly.
    """
    faces, sizes = [f for f in pde.faces if f.is_dirichlet], [a.size for a in pde.axes]
    test = lambda boundary: space.from_legendre(extend(pde, boundary))
    (nodal,) = jax.vjp(test, pde.layout.zeros(sizes))[1](residual)
    members = [
        Layout().spread([np.arange(n) == f.end * (n - 1) for n in sizes])[f.axis] * 1.0
        for f in faces
    ]
    fluxes: list = [0.0] * len(faces)
    for k, face in enumerate(faces):
        implied = own = _on_face(nodal, pde, face)
        for i, axis in enumerate(pde.axes):
            if i != face.axis and (ends := pde.dirichlet_ends(i)):
                implied = Layout().along(_extrapolation(axis, ends), implied, i)
        sharing = [_on_face(member, pde, face) for member in members]
        count = sum(sharing)
        fluxes[k] += (implied + own / count).sum()
        for other, member in enumerate(sharing):
            fluxes[other] -= (implied * member / count).sum()
    return fluxes


def _natural_flux(face: SampledFace, space: AbstractSpace, state: Volume) -> Number:
    flux = 0.0
    if face.value is not None:
        flux += GridQuadrature(space, face.value.grid).integrate(face.value.values)
    if face.coefficient is not None:
        quadrature = GridQuadrature(space, face.coefficient.grid)
        flux -= quadrature.integrate(
            face.coefficient.values * quadrature.evaluate(state, True)
        )
    return flux / space.lengths[face.axis]


def _fluxes(
    pde: SampledPDE,
    equation: StateEquation,
    state: Volume,
    control: Volume | float,
    storage: Storage | None,
) -> Real:
    faces = (
        dataclasses.replace(f, is_dirichlet=True, is_periodic=False)
        if f.is_held or f.is_periodic
        else f
        for f in pde.faces
    )
    pde = dataclasses.replace(pde, faces=tuple(faces))
    space, held = equation.space, iter(())
    if any(face.is_dirichlet for face in pde.faces):
        lift = 0 if equation.lift is None else equation.lift  # That of Dirichlet holes.
        residual = equation.residual(space.from_legendre(state - lift)) - control
        if storage is not None:
            residual += storage.load(space)
        if pde.pins is not None:
            residual = jnp.where(pinned_unknowns(pde, space), 0, residual)
        held = iter(_dirichlet_fluxes(pde, space, residual))
    fluxes = [
        next(held) if f.is_dirichlet else _natural_flux(f, space, state)
        for f in pde.faces
    ]
    return pde.volume * jnp.array(fluxes)


@jax.jit
def simulation_fluxes(
    pde: SampledPDE,
    control: Samples | None,
    state: Volume,
    storage: Storage | None = None,
) -> Float[Real, " faces"]:
    equation = assemble_state_equation(_opened(pde), control)
    return _fluxes(pde, equation, state, 0.0, storage)


@jax.jit
def optimal_fluxes(
    problem: SampledProblem,
    state: Volume,
    drive: Volume,
    values: list[Real],
    storage: Storage | None = None,
) -> Float[Real, " faces"]:
    """The control is given by its `values` on each patch, or else by its `drive`."""
    pde, opened = problem.pde, _opened(problem.pde)
    equation = assemble_state_equation(opened)
    law = assemble_control_law(
        dataclasses.replace(problem, pde=opened), equation.operator
    )
    if not isinstance(law, PointwiseControl):
        return _fluxes(
            pde, equation, state, equation.space.from_legendre(drive), storage
        )
    fluxes = jnp.asarray(_fluxes(pde, equation, state, law.load_of(values), storage))
    for patch, u in zip(law.patches, values, strict=True):
        for (axis, end), weight in patch.place.inflows.items():
            inflow = pde.volume * patch.place.integrate(weight * u)
            fluxes = fluxes.at[2 * axis + end].add(inflow)
    return fluxes
