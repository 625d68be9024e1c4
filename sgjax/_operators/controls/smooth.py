"""A control that also pays for its gradient, or for its rate of change.

It is still a function of the adjoint, but no longer value by value. Preconditioners see
the control that is, with the ρ at which the two are about equally costly.
"""

import dataclasses
import functools
import math
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.axis import ElementAxis
from ..._basis.contraction import Layout, matmul
from ..._basis.instants import Holds
from ..._basis.matrix import dense
from ..._basis.rules import ElementRule
from ..._basis.time_axis import TimeAxis
from ..._grids.grid import Grid
from ..._runtime.types import Real, Record, Vector
from ..._sampling.actuation import Actuation, ControlValues
from ..._sampling.sampled import Goal, Sampled
from ..cdr_operator import CDROperator
from ..forms import Forms, merged
from ..mass import Mass
from ..weight import typical_alpha, typical_control
from .law import ControlLaw
from .patch import Patch
from .place import ControlPlace
from .slopes import Cuts, along, continued, slope_in_space, slope_in_time
from .smoother import Contacts, Penalties, Smoother


class SmoothPatch(Patch):
    """u = the smooth function within the bounds that is nearest to the drive.

    Attributes:
        cuts: For each axis in space, those across which a region's values are read.
    """

    smoother: Smoother = eqx.field(kw_only=True)
    cuts: list[Cuts | None] = eqx.field(kw_only=True)

    def _within_bounds(self, drive: Real) -> tuple[Real, Contacts]:
        lower = jnp.array(-jnp.inf) if self.lower is None else self.lower
        upper = jnp.array(jnp.inf) if self.upper is None else self.upper
        return self.smoother.within(self.smoother.load(drive), lower, upper)

    def control(self, drive):
        if self.has_kinks:
            return self.place.support * self._within_bounds(drive)[0]
        return self.place.support * self.smoother.solve(self.smoother.load(drive), None)

    def linearised(self, drive: Real) -> "_Linearised":
        is_free = None
        if self.has_kinks:
            is_free = self.smoother.free(self._within_bounds(drive)[1])
        return _Linearised(self.place, self.smoother, is_free)

    def response(self, drive, change):
        return self.linearised(drive)(change)

    def cost(self, u):
        penalties = self.place.support * self.smoother.penalties(u)
        return Patch.cost(self, u) + self.place.integrate(penalties)

    def shown(self, u: Real) -> Real:
        """The values to whose polynomial the user's control is the nearest."""
        return continued(u, self.place.support > 0, self.cuts)


class _Linearised(Record):
    """The derivative of a smooth control in its drive."""

    place: ControlPlace
    smoother: Smoother
    is_free: Real | None

    def __call__(self, change: Real) -> Real:
        load = self.smoother.load(change)
        return self.place.support * self.smoother.solve(load, self.is_free)

    def mv(self, q: Vector) -> Vector:
        return self.place.load(self(self.place.evaluate(q)))

    def free_set(self) -> Real:
        support = self.place.support
        return support if self.is_free is None else support * self.is_free


class SmoothMass(Mass):
    """The mass of a smooth control. Its forms are added to that of its patches.

    Attributes:
        factor: What multiplies the sum of the patches' products.
        like: The forms that preconditioners see in place of that sum.
    """

    patches: tuple[_Linearised, ...] = eqx.field(kw_only=True)
    factor: Float[Real, ""] = eqx.field(kw_only=True)
    like: tuple[Forms, ...] = eqx.field(kw_only=True)

    @property
    def is_uniform(self):
        return False

    @property
    def roundings(self):
        return 16  # Each transform adds some, and few modes leave little to average.

    def stand_in(self):
        return Mass(self.unknowns, merged(self.like + self.parts), self.level)

    def mv(self, x):
        added = lambda own, *smooth: own + self.factor * sum(smooth[1:], smooth[0])
        return jax.tree.map(added, Mass.mv(self, x), *(p.mv(x) for p in self.patches))


class SmoothControl(ControlLaw):
    """`like_rho` is the ρ of the control without penalties that stands in for it."""

    patches: tuple[SmoothPatch, ...]
    like_rho: Float[Real, ""]

    @property
    def magnifies(self):
        return True

    def mass(self, q, multipliers):
        patches = tuple(p.linearised(p.drive(q, multipliers)) for p in self.patches)
        place = patches[0].place
        weight = jax.lax.stop_gradient(self.root_rho**2 / self.like_rho)
        like = tuple(p.place.mass(weight * p.free_set()) for p in patches)
        if self.is_uniform:
            like = Mass.uniform(place.unknowns, place.field).parts
        factor = self.root_rho**2 / self.patches[0].rho
        one = jnp.ones(())
        return SmoothMass(
            place.unknowns, (), one, patches=patches, factor=factor, like=like
        )


def _gain(grid: Grid, sampled: Sampled) -> Real | None:
    """Factors of one, whose derivative gives each node the weight of its slivers.

    A sliver has no value of its own, since the gradient ties it to its neighbour. Only
    those on the box's faces count: at any other cut the region's corner leads.
    """
    gains = []
    for i, (rule, axis) in enumerate(zip(grid.rules, sampled.axes, strict=True)):
        if isinstance(rule, ElementRule) and rule.sides is not None:
            exposed = jnp.broadcast_to(grid.is_exposed(), grid.shape).astype(float)
            shares = _handed_over(rule, cast(ElementAxis, axis))
            gains.append(1 + along(shares, exposed, i))
    return functools.reduce(jnp.multiply, gains) if gains else None


def _handed_over(rule: ElementRule, axis: ElementAxis) -> Float[Real, "n n"]:
    """From ones at the slivers on the faces, to their share of each node's weight."""
    weights = jnp.asarray(rule.weights, float)
    values, projection = jax.lax.stop_gradient(
        (dense(rule.vandermonde(axis)), dense(rule.projection(axis)))
    )
    element, local = rule.pieces[-1]
    is_on_face = (element == 0) | (local[:, 0] > 0)
    is_on_face = jnp.pad(is_on_face.repeat(2), (len(weights) - local.size, 0))
    shares = matmul(values, projection).T * (is_on_face * weights)[None]
    return shares / jnp.where(weights > 0, weights, 1)[:, None]


def _without_slivers(patch: Patch, grid: Grid, gain: Real) -> Patch:
    place = patch.place
    has_weight = Layout().outer([rule.weights for rule in grid.rules]) > 0
    has_weight, gain = map(place.quadrature.when.expand, (has_weight, gain))
    support = place.support * has_weight
    place = dataclasses.replace(place, support=support, density=place.weigh(gain))
    return dataclasses.replace(patch, place=place)


def _smoother(
    patch: ControlValues,
    gain: Real | None,
    actuation: Actuation,
    rho: Real,
    sampled: Sampled,
    time: TimeAxis | None,
) -> Smoother:
    """The matrix of a patch's whole cost: ρ, and the penalties on its derivatives."""
    grid = patch.place
    rank = sampled.box.dim if isinstance(grid, Grid) else 1
    slopes = []
    measure = jnp.ones((1,) * rank)
    is_present = jnp.ones(())
    is_separable = True
    if actuation.rho_gradient is not None:
        assert isinstance(grid, Grid)
        slopes = [
            slope_in_space(
                rule, axis, sampled.box.lengths[i], sampled.is_periodic(i), i - rank
            )
            for i, (rule, axis) in enumerate(zip(grid.rules, sampled.axes, strict=True))
            if grid.face is None or grid.face[0] != i
        ]
        weights = Layout().outer([rule.weights for rule in grid.rules])
        # The slivers beside traced corners have no weight, and no values of their own.
        is_present = jnp.asarray(grid.is_exposed() * (weights > 0), float)
        measure = jnp.asarray(weights * is_present * grid.measure())
        measure = measure if gain is None else measure * gain
        is_separable = grid.is_uniform and gain is None
    rate = None
    if time is not None:
        measure = measure[None]
        if actuation.rho_rate is not None:
            rate = slope_in_time(time, -1 - rank)
            measure *= rate.weights.reshape(-1, *[1] * rank)
    penalties = Penalties(
        tuple(slopes),
        rate,
        actuation.rho_gradient,
        actuation.rho_rate,
        patch.metric,
        jax.lax.stop_gradient(is_present),
    )
    return Smoother.of(rho, penalties, measure, is_separable)


def _like_rho(smoother: Smoother, strength: Real, operator: CDROperator) -> Real:
    """ρ plus the penalties on the shortest waves that still repay their cost.

    Longer waves are cheap for either control, and shorter ones too dear, so that is the
    ρ for which the two optimality systems differ least.

    Args:
        strength: That of the control, times the typical weight of the tracking.
        operator: A steady one of the size that the controlled field's PDE has.
    """
    penalties = smoother.penalties
    total = smoother.rho
    least = typical_control(operator)
    alpha, capacity = typical_alpha(operator).mean(), operator.own.capacity
    for slope, weight in zip(penalties.derivatives, penalties.weights(), strict=True):
        waves = jnp.arange(1, len(slope.weights) + 1) * math.pi / slope.length
        is_rate = slope is penalties.rate
        force = least + (waves * cast(Real, capacity) if is_rate else alpha * waves**2)
        cost = (smoother.rho + weight * waves**2) * force**2
        wave = jnp.where(cost < strength, waves, waves[0]).max()
        total += weight * wave**2 / len(penalties.derivatives)
    return total


def _cuts(patch: ControlValues, sampled: Sampled) -> list[Cuts | None]:
    grid = patch.place
    if not (isinstance(grid, Grid) and grid.region):
        return []
    normal = grid.face and grid.face[0]
    return [
        None if i == normal else Cuts.of(rule, axis, False)
        for i, (rule, axis) in enumerate(zip(grid.rules, sampled.axes, strict=True))
    ]


def smoothed(
    law: ControlLaw, goal: Goal, sampled: Sampled, scale: CDROperator, observed: Real
) -> ControlLaw:
    """The law with any penalties on derivatives.

    Args:
        scale: A steady operator of the size that the PDE has.
        observed: The typical weight of the tracking.
    """
    actuation = goal.actuation
    rho = goal.rho
    if actuation is None or not actuation.is_smooth:
        return law
    time = sampled.time
    if isinstance(holds := actuation.when, Holds):
        time = TimeAxis(holds.edges, 0, holds.time.is_periodic)
    pointwise = []
    smoothers = []
    for patch, given in zip(law.patches, actuation.patches, strict=True):
        grid = cast(Grid, given.place)
        gain = None if actuation.rho_gradient is None else _gain(grid, sampled)
        pointwise.append(patch if gain is None else _without_slivers(patch, grid, gain))
        smoothers.append(_smoother(given, gain, actuation, rho, sampled, time))
    strength = rho / law.root_rho**2
    sizes = smoothers[0], strength * observed, scale.of_field(goal.field)
    like_rho = _like_rho(*jax.lax.stop_gradient(sizes))
    root_rho = jnp.sqrt(like_rho / jax.lax.stop_gradient(strength))
    patches = tuple(
        SmoothPatch(
            **vars(patch) | {"root_rho": root_rho},
            smoother=smoother,
            cuts=_cuts(given, sampled),
        )
        for patch, smoother, given in zip(
            pointwise, smoothers, actuation.patches, strict=True
        )
    )
    return SmoothControl(root_rho, patches, actuation.is_uniform, like_rho)
