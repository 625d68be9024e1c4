"""A PDE as checked arrays: what the compiled core takes in place of the user's."""

import dataclasses
import functools
from collections.abc import Collection

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.contraction import Layout, Volume
from .._basis.matrix import scale_rows, selection
from .._basis.rules import ElementRule
from .._data.box import Box, contains, to_reference
from .._data.charts import AbstractChart
from .._data.datum import Datum, all_of, as_datum
from .._data.timed import is_timed, steady_error
from .._grids.grid import Grid
from .._grids.mesh import Features
from .._grids.sampler import Request, Sampler, Samples, check_values
from .._problem.boundary import Robin, by_face
from .._problem.cdr import CDR
from .._problem.geometry import Axisymmetric
from .._problem.point_sources import PointSources
from .._runtime.checks import Faults, as_real, as_scalar, epsilon, is_zero, settle
from .._runtime.types import Face, Flag, Real, RealLike, Record
from .._tracing.frozen import FrozenFunction
from .domain import domain_of
from .faces import SampledFace, sample_faces, unless_zero
from .holes import SampledPins, SampledWall, sample_pins, sample_walls
from .pullback import pulled_back, weighted


class SampledNonlinearity(eqx.Module):
    function: FrozenFunction
    grid: Grid
    chart: AbstractChart | None = None


class SampledPoints(eqx.Module):
    points: Float[Real, "n d"]
    values: Float[Real, " #n"]

    def in_reference(self, box: Box) -> Float[Real, "d n"]:
        return jnp.stack([to_reference(box, i, x) for i, x in enumerate(self.points.T)])


class SampledPDE(Record):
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
    point_sources: SampledPoints | None = None
    mean: Real | None = None  # That of the state, where nothing else fixes its level.
    pins: SampledPins | None = None
    walls: tuple[SampledWall, ...] = ()
    unit: Real | None = None  # That of the grids' densities.
    # The ranges of its coefficients then leave out the radius.
    is_revolved: bool = eqx.field(static=True, default=False)

    @property
    def volume(self) -> Real:
        """What turns a mean over the box into a physical integral."""
        return self.box.volume if self.unit is None else self.unit * self.box.volume

    @property
    def is_cut(self) -> bool:
        return isinstance(self.axes[0], ElementAxis)

    @property
    def has_dirichlet(self) -> bool:
        return self.pins is not None or any(face.is_dirichlet for face in self.faces)

    def dirichlet_ends(self, axis: int) -> list[int]:
        return [
            face.end for face in self.faces if face.axis == axis and face.is_dirichlet
        ]

    def diagonal_of_alpha(self, by_component: Real) -> Real:
        """Picks, from one number for each component of α, one for each axis."""
        dim, count = self.box.dim, len(self.alpha.components)
        stride = {1: 0, dim: 1}.get(count, dim + 1)
        return by_component[np.arange(dim) * stride]


@jax.jit
def element_means_of_alpha(pde: SampledPDE) -> tuple[Volume, ...]:
    """For each axis, the diagonal entry of α averaged over each element."""
    matrices = []
    for rule, axis in zip(pde.alpha.grid.rules, pde.axes, strict=True):
        assert isinstance(rule, ElementRule) and isinstance(axis, ElementAxis)
        members = selection(rule.elements(axis), axis.pattern.elements)
        matrices.append(
            scale_rows(1 / axis.fractions(), scale_rows(rule.weights, members).T)
        )
    components = pde.alpha.components
    diagonal = (
        components[k] for k in pde.diagonal_of_alpha(np.arange(len(components)))
    )
    means = tuple(pde.layout.contract(matrices, a) if a.ndim else a for a in diagonal)
    return jax.lax.stop_gradient(means)


def pde_features(pde: CDR, faults: Faults, *data: Datum | None) -> Features:
    """What elements have to follow in a PDE, and in some further data."""
    conditions = [
        *by_face(pde.boundary, pde.box.dim).values(),
        *(c for _, c in pde.holes),
    ]
    robin = [c.coefficient for c in conditions if isinstance(c, Robin)]
    sources = [pde.source] if isinstance(pde.source, PointSources) else []
    points, domain = [s.positions(pde.box.dim) for s in sources], domain_of(pde, faults)
    if domain is not None:
        points = [domain.located(pde.box, x, "source", faults) for x in points]
    return Features(
        points=points,
        domain=domain,
        coefficients=[pde.alpha, pde.beta, pde.velocity, pde.gamma, *robin],
        data=[pde.source, *(c.value for c in conditions), *data],
    )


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


def _sample_nonlinearity(pde: CDR, sampler: Sampler) -> SampledNonlinearity | None:
    if pde.nonlinearity is None:
        return None
    frozen = FrozenFunction(pde.nonlinearity, "nonlinearity", (), (pde.box.dim,))
    if frozen.shape not in [(), (1,)]:
        raise ValueError(
            f"`nonlinearity` must return a scalar, but returns shape {frozen.shape}."
        )
    return SampledNonlinearity(
        frozen, sampler.sample([])[0], sampler.domain and sampler.domain.chart
    )


def _sample_points(sources: PointSources, sampler: Sampler) -> SampledPoints:
    if is_timed(sources.strengths):
        raise steady_error("strengths")
    points, strengths = (
        sources.positions(sampler.box.dim),
        as_real(sources.strengths, "strengths"),
    )
    if strengths.shape not in [(), (len(points),)]:
        raise ValueError(
            f"`strengths` must be one number, or one for each of the {len(points)} "
            f"points, but has shape {strengths.shape}."
        )
    points = sampler.located(points, "source")
    sampler.faults.add(
        ~contains(sampler.box, points),
        "`source` has a point outside the domain's box (or at NaN); move it inside.",
    )
    check_values(Request("strengths", None), strengths, strengths, sampler.faults)
    return SampledPoints(points, strengths)


def sample_pde(
    pde: CDR, sampler: Sampler, controlled: Collection[Face] = ()
) -> SampledPDE:
    dim = sampler.box.dim
    vector = [(dim,), ()]
    _, (alpha, gamma, beta, velocity) = sampler.sample(
        [
            Request("alpha", as_datum(pde.alpha, "alpha"), "scalar or matrix"),
            Request("gamma", as_datum(pde.gamma, "gamma")),
            Request("beta", unless_zero(pde.beta, "beta", vector), "vector"),
            Request(
                "velocity", unless_zero(pde.velocity, "velocity", vector), "vector"
            ),
        ],
        use="coefficient",
        # On the axis of a cylinder a node would have no weight.
        gauss=isinstance(pde.geometry, Axisymmetric),
    )
    alpha = _checked_alpha(alpha, dim, sampler.faults)
    alpha, gamma, beta, velocity = pulled_back(alpha, gamma, [beta, velocity], sampler)
    if sampler.holes:
        sampler.rough.append("holes")
        sampler.faults.add(
            settle(alpha.high).max() <= 0,
            "`holes` cover the whole box, so no domain is left; shrink them.",
        )
    source, points = pde.source, None
    if isinstance(source, PointSources):
        source, points = source.background, _sample_points(source, sampler)
    return SampledPDE(
        point_sources=points,
        box=sampler.box,
        axes=sampler.mesh.axes,
        layout=sampler.layout,
        alpha=alpha,
        gamma=gamma,
        is_revolved=isinstance(pde.geometry, Axisymmetric),
        beta=beta,
        velocity=velocity,
        source=weighted(sampler.load("source", as_datum(source, "source"))),
        pins=sample_pins(pde, alpha.grid, sampler),
        walls=sample_walls(pde, sampler),
        unit=None if pde.geometry is None else settle(sampler.unit),
        faces=sample_faces(pde, alpha, sampler, controlled),
        nonlinearity=_sample_nonlinearity(pde, sampler),
    )


def sample_control(control: Datum, sampler: Sampler) -> Samples | None:
    """That of `simulate`; `None` if it is known to be zero."""
    if is_zero(control) and control.ndim == 0:
        return None
    return weighted(sampler.load("control", control))


def has_no_level(pde: SampledPDE) -> Flag:
    """Whether any constant can be added to a steady solution."""

    def vanishes(samples: Samples | None) -> Flag:
        if samples is None:
            return np.True_
        return ((settle(samples.low) == 0) & (settle(samples.high) == 0)).all()

    if pde.nonlinearity is not None or pde.has_dirichlet:
        return np.False_
    robin = [vanishes(face.coefficient) for face in (*pde.faces, *pde.walls)]
    return all_of(
        [vanishes(pde.gamma), vanishes(pde.beta) | vanishes(pde.velocity), *robin]
    )


def with_level(pde: SampledPDE, mean: RealLike | None, faults: Faults) -> SampledPDE:
    """Checks that one thing fixes the constant: the PDE itself, or else `mean`."""
    floats = settle(has_no_level(pde))
    if mean is None:
        faults.add(
            floats,
            "The PDE is singular: with all of `boundary` Neumann or periodic and "
            "`gamma` zero, nothing fixes the level of y. Pass `mean`, make a face "
            "Dirichlet or Robin, or give a positive `gamma`.",
        )
        return pde
    mean = as_scalar(mean, "mean")
    check_values(Request("mean", None), mean, mean, faults)
    faults.add(
        ~floats,
        "`mean` is given, but the PDE fixes the level of y itself, by a Dirichlet or "
        "Robin face, `gamma` or `nonlinearity`; leave `mean` out.",
    )
    return dataclasses.replace(pde, mean=mean)
