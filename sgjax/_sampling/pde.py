"""A PDE as checked arrays: what the compiled core takes in place of the user's."""

import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.contraction import Layout
from .._checks import Faults, epsilon, is_zero, settle
from .._fields.box import Box
from .._fields.datum import Datum, StoredDatum, as_datum
from .._problem.boundary import Dirichlet, Robin, by_face
from .._problem.cdr import CDR
from .._types import Flag, Real
from .grid import Grid
from .mesh import Features
from .sampler import Request, Sampler, Samples
from .tracing import FrozenFunction


class SampledFace(eqx.Module):
    """A boundary condition; a part that is known to be zero is `None`."""

    axis: int = eqx.field(static=True)
    end: int = eqx.field(static=True)
    is_dirichlet: bool = eqx.field(static=True)
    value: Samples | None
    coefficient: Samples | None


class SampledNonlinearity(eqx.Module):
    function: FrozenFunction
    grid: Grid


class SampledPDE(eqx.Module):
    """The four coefficients share a grid; `alpha` has 1, d or d² components."""

    box: Box
    axes: tuple[AbstractAxis, ...]
    layout: Layout = eqx.field(static=True)
    alpha: Samples
    gamma: Samples
    beta: Samples | None
    velocity: Samples | None
    source: Samples
    faces: tuple[SampledFace, ...]
    nonlinearity: SampledNonlinearity | None

    @property
    def is_cut(self) -> bool:
        return isinstance(self.axes[0], ElementAxis)

    def diagonal_of_alpha(self, by_component: Real) -> Real:
        """Picks, from one number for each component of α, one for each axis."""
        dim, count = self.box.dim, len(self.alpha.components)
        stride = {1: 0, dim: 1}.get(count, dim + 1)
        return by_component[np.arange(dim) * stride]


def pde_features(pde: CDR, *data: Datum | None) -> Features:
    """What elements have to follow in a PDE, and in some further data."""
    conditions = by_face(pde.boundary, pde.box.dim).values()
    robin = [c.coefficient for c in conditions if isinstance(c, Robin)]
    return Features(
        coefficients=[pde.alpha, pde.beta, pde.velocity, pde.gamma, *robin],
        data=[pde.source, *(c.value for c in conditions), *data],
    )


def _unless_zero(
    datum: Datum | None, name: str, shapes: Sequence[tuple[int, ...]] = ((),)
) -> StoredDatum | None:
    datum = None if datum is None else as_datum(datum, name)
    return None if is_zero(datum) and datum.shape in shapes else datum


@functools.partial(jax.jit, static_argnums=1)
def _matrix_faults(entries: tuple[jax.Array, ...], dim: int):
    """Whether a matrix is anywhere unsymmetric, and whether anywhere not definite."""
    a = [list(entries[row * dim :][:dim]) for row in range(dim)]
    unsymmetric = indefinite = False
    for i in range(dim):
        for j in range(i):
            slack = epsilon() ** 0.75 * (abs(a[i][i]) + abs(a[j][j]))
            unsymmetric |= jnp.any(abs(a[i][j] - a[j][i]) > slack)
    for k in range(dim):  # The pivots of Gaussian elimination.
        indefinite |= jnp.any(a[k][k] <= 0)
        for i in range(k + 1, dim):
            a[i] = [a[i][j] - a[i][k] / a[k][k] * a[k][j] for j in range(dim)]
    return unsymmetric, indefinite


def _checked_alpha(alpha: Samples, dim: int, faults: Faults) -> Samples:
    if len(alpha.components) == 1:
        faults.add(
            (alpha.low <= 0).any(),
            "`alpha` is zero or negative somewhere in the box, so the equation is not "
            "elliptic; keep it positive, for instance as the `exp` of a parameter.",
        )
        return alpha
    unsymmetric, indefinite = _matrix_faults(alpha.components, dim)
    message = "`alpha` must be symmetric positive definite, but somewhere it is not"
    faults.add(unsymmetric, f"{message} symmetric; pass (A + A.T) / 2.")
    faults.add(indefinite, f"{message} positive definite; build it as L @ L.T.")
    diagonal = slice(None, None, dim + 1)
    off_diagonal = [c for k, c in enumerate(alpha.components) if k % (dim + 1)]
    if alpha.is_constant and all(map(is_zero, off_diagonal)):
        ranges = alpha.low[diagonal], alpha.high[diagonal]
        return Samples(alpha.grid, alpha.components[diagonal], *ranges)
    return alpha


@functools.cache  # Building modules is a good part of a small solve's time.
def _homogeneous_face(axis: int, end: int, is_dirichlet: bool) -> SampledFace:
    return SampledFace(axis, end, is_dirichlet, None, None)


def _sample_faces(pde: CDR, sampler: Sampler) -> tuple[SampledFace, ...]:
    # A face is small, and Dirichlet data are spread through the volume from it.
    whole = dataclasses.replace(sampler, layout=Layout())
    faces = []
    for k, (face, condition) in enumerate(by_face(pde.boundary, pde.box.dim).items()):
        name, where = f"boundary[{face!r}]", divmod(k, 2)
        is_dirichlet = isinstance(condition, Dirichlet)
        value = _unless_zero(condition.value, name)
        if value is not None and is_dirichlet:
            _, (value,) = whole.sample([Request(name, value)], face=where)
        elif value is not None:
            value = sampler.load(name, value, face=where)
        coefficient = None
        if isinstance(condition, Robin):
            coefficient = _unless_zero(condition.coefficient, name)
        if coefficient is not None:
            request = Request(f"{name}.coefficient", coefficient)
            _, (coefficient,) = sampler.sample(
                [request], gauss=True, use="coefficient", face=where
            )
        if value is None and coefficient is None:
            faces.append(_homogeneous_face(*where, is_dirichlet))
        else:
            faces.append(SampledFace(*where, is_dirichlet, value, coefficient))
    return tuple(faces)


def _sample_nonlinearity(pde: CDR, sampler: Sampler) -> SampledNonlinearity | None:
    if pde.nonlinearity is None:
        return None
    frozen = FrozenFunction(pde.nonlinearity, "nonlinearity", (), (pde.box.dim,))
    if frozen.shape not in [(), (1,)]:
        raise ValueError(
            f"`nonlinearity` must return a scalar, but returns shape {frozen.shape}."
        )
    return SampledNonlinearity(frozen, sampler.sample([])[0])


def sample_pde(pde: CDR, sampler: Sampler) -> SampledPDE:
    dim = sampler.box.dim
    vector = [(dim,), ()]
    _, (alpha, gamma, beta, velocity) = sampler.sample(
        [
            Request("alpha", as_datum(pde.alpha, "alpha"), "scalar or matrix"),
            Request("gamma", as_datum(pde.gamma, "gamma")),
            Request("beta", _unless_zero(pde.beta, "beta", vector), "vector"),
            Request(
                "velocity", _unless_zero(pde.velocity, "velocity", vector), "vector"
            ),
        ],
        use="coefficient",
    )
    return SampledPDE(
        box=sampler.box,
        axes=sampler.mesh.axes,
        layout=sampler.layout,
        alpha=_checked_alpha(alpha, dim, sampler.faults),
        gamma=gamma,
        beta=beta,
        velocity=velocity,
        source=sampler.load("source", as_datum(pde.source, "source")),
        faces=_sample_faces(pde, sampler),
        nonlinearity=_sample_nonlinearity(pde, sampler),
    )


def refuse_singular(pde: SampledPDE, faults: Faults) -> None:
    """Without a Dirichlet face, something must pin the constant."""

    def vanishes(samples: Samples | None) -> Flag:
        if samples is None:
            return True
        return ((settle(samples.low) == 0) & (settle(samples.high) == 0)).all()

    if pde.nonlinearity is not None or any(face.is_dirichlet for face in pde.faces):
        return
    singular = vanishes(pde.gamma) & (vanishes(pde.beta) | vanishes(pde.velocity))
    for face in pde.faces:
        singular &= vanishes(face.coefficient)
    faults.add(
        singular,
        "The PDE is singular: with Neumann conditions on all of `boundary` and `gamma` "
        "zero, nothing fixes the level of y. Make a face Dirichlet or Robin, or give "
        "a positive `gamma`.",
    )
