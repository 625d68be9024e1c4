"""Sampling a problem at every node in time, as the steady problem of that instant."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from .._basis.instants import Instants
from .._basis.time_axis import TimeAxis
from .._data.box import as_points
from .._data.timed import AbstractTimed, at_time, is_timed
from .._grids.sampler import Sampler, Samples
from .._problem.control import ControlProblem, Sensors
from .._problem.evolution import steady_part
from .._problem.places import Actuators
from .._problem.point_sources import PointSources
from .._runtime.checks import Faults, as_real, settle
from .._runtime.types import Real

T = TypeVar("T")
S = TypeVar("S")


def timed_parts(tree: object) -> list[tuple[str, AbstractTimed]]:
    """Each datum that varies in time, with the name of its argument."""
    found = []
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=is_timed):
        if is_timed(node):
            keys = [getattr(key, "name", getattr(key, "key", None)) for key in path]
            found.append((next(k for k in keys if k not in (None, "pde")), node))
    return found


def _listed(datum: Any, t: Real, points: Real, name: str) -> Any:
    """For a datum in time, one value for each point, if it gives them all at once."""
    steady = at_time(datum, t)
    if not (is_timed(datum) and callable(steady)):
        return steady
    read = lambda x: jnp.asarray(as_real(steady(x), name))
    value = read(points[0])
    return value if value.size > 1 else jax.vmap(read)(points).ravel()


def _lists_at(node: Any, t: Real, dim: int) -> Any:
    """Takes at one time the arguments that hold a number for each of some things."""
    if isinstance(node, PointSources):
        strengths = _listed(node.strengths, t, node.positions(dim), "strengths")
        return eqx.tree_at(lambda s: s.strengths, node, strengths)
    if not isinstance(node, ControlProblem):
        return node
    changes = {"pde": instant_of(steady_part(node.pde), t, dim)}
    if isinstance(node.observe, Sensors):
        points = as_points(node.observe.points, dim, "Sensors.points").reshape(-1, dim)
        changes["target"] = _listed(node.target, t, points, "target")
    if isinstance(node.actuate, Actuators):
        box = node.pde.box
        centre = (box.lower + box.upper)[None] / 2
        for name in ("bounds", "nominal"):
            read = lambda x, name=name: (
                _listed(x, t, centre, name).squeeze() if is_timed(x) else x
            )
            changes[name] = jax.tree.map(read, getattr(node, name), is_leaf=is_timed)
    steady = object.__new__(ControlProblem)
    vars(steady).update(vars(node), terminal=None, **changes)
    return steady


def instant_of(tree: T, t: Real, dim: int) -> T:
    """The steady problem, PDE or datum of one instant."""
    has_lists = lambda node: isinstance(node, ControlProblem | PointSources)
    tree = jax.tree.map(lambda x: _lists_at(x, t, dim), tree, is_leaf=has_lists)
    return at_time(tree, t)


def _with_ranges_over_time(instants: Instants[S]) -> Instants[S]:
    """The ranges choose the basis, which has to be the same at all times."""

    def change(tree: Any, ranges: Callable[[Samples], tuple[Any, Any]]) -> Any:
        is_samples = lambda node: isinstance(node, Samples)
        new = lambda s: Samples(s.grid, s.components, *ranges(s))
        return jax.tree.map(
            lambda x: new(x) if is_samples(x) else x, tree, is_leaf=is_samples
        )

    def widest(samples: Samples) -> tuple[Real, Real]:
        low, high = settle(samples.low), settle(samples.high)
        return (low, high) if low.ndim == 1 else (low.min(axis=0), high.max(axis=0))

    varies = jax.tree.leaves(change(instants.flags, lambda _: (False, False)))
    return Instants(change(instants.tree, widest), tuple(varies), instants.size)


def sample_instants(
    given: T, sample: Callable[[T, Sampler], S], sampler: Sampler, time: TimeAxis
) -> Instants[S]:
    """`sample(given, sampler)`, with `given` taken at each node."""
    parts, dim = timed_parts(given), sampler.box.dim
    if not parts:
        steady = instant_of(given, time.edges[0], dim)
        return Instants.constant(sample(steady, sampler), time.size)
    for name, part in parts:
        sampler.faults.add(
            ~settle(part.lasts(time.duration)),
            f"`{name}` comes from an evolution that is shorter than `duration`; "
            "shorten that, or continue it with `InTime`.",
        )
    faults = Faults()

    def at_node(_: None, t: Real) -> tuple[S, list[Any]]:
        own = dataclasses.replace(sampler, faults=faults)
        return sample(instant_of(given, t, dim), own), [f for f, _ in faults.pending]

    found = Instants.constant(None, time.size).derive(at_node, time.nodes)
    for flags, (_, message) in zip(found.tree[1], faults.pending, strict=True):
        sampler.faults.add(settle(flags).any(), message)
    return _with_ranges_over_time(found.select(lambda pair: pair[0]))
