"""The one place that decides whether a space resolves a problem's data."""

import itertools
from typing import Any

import numpy as np

from .._data.datum import knots
from .._grids.sampler import Sampler
from .._problem.boundary import FACES
from .._runtime.checks import concrete_values, epsilon
from .._runtime.types import Face
from .._runtime.warn import is_silenced
from .._sampling.sampled import Sampled
from .._sampling.statement import Statement
from .convergence import sampling_trouble
from .layers import layer_troubles
from .pixels import lost_resistance
from .time_resolution import troubles_in_time
from .troubles import ResolutionWarning, Trouble

# A conductivity is refused if the space would lose this share of its resistance.
_MOST_LOST = 0.02


def troubles_of(
    statement: Statement, sampled: Sampled, sampler: Sampler
) -> list[Trouble]:
    """Whatever the structure of the terms, and their samples, show to be missed."""
    troubles = []
    if sampled.time is not None:
        troubles += troubles_in_time(statement, sampler, sampled.time)
    for placed in (x for x in statement.at_start() if x.use == "coefficient"):
        for name, datum, _ in placed.requests():
            troubles += _coefficient_troubles(name, datum, sampler)
    if sampler.seen and (known := concrete_values((sampler.mesh.axes, sampler.box))):
        mesh = sampler.mesh._replace(axes=known[0])
        found = (sampling_trouble(seen, mesh, known[1]) for seen in sampler.seen)
        troubles += filter(None, found)
    goal = sampled.goal
    has_layers = goal and not (sampled.is_thin or goal.has_smooth_control)
    rho = goal.rho if goal and has_layers else None
    return troubles + _clash_troubles(sampled) + layer_troubles(sampled, rho)


def _coefficient_troubles(name: str, datum: Any, sampler: Sampler) -> list[Trouble]:
    """Whether a coefficient that is joined linearly has more detail than the space."""
    troubles = []
    for i, axis in enumerate(sampler.mesh.axes):
        kinks = [len(k.positions) for k in knots([datum], i) if not k.is_jump]
        if (pixels := max(kinks, default=0) + 2) > axis.pattern.nodes:
            message = (
                f"`{name}` has {pixels} pixels along an axis with {axis.pattern.nodes} "
                "nodes, so the solution cannot follow its detail. Raise `degree`, or "
                "give it `cells=True`"
            )
            # `refine` silences the warning, and goes on to a finer space by itself.
            matters = name == "alpha" and not is_silenced(ResolutionWarning)
            lost = lost_resistance(datum, sampler, i, pixels) if matters else 0
            if lost > _MOST_LOST:
                raise ValueError(
                    f"{message}; or call `refine`. This space would miss {lost:.0%} "
                    "of the resistance."
                )
            troubles.append(Trouble(message))
    return troubles[:1]


def _known_dirichlet_values(sampled: Sampled) -> dict[Face, np.ndarray]:
    """The Dirichlet values of the faces where they can be read at Lobatto nodes."""
    faces = [
        divmod(k, 2) for k, kind in enumerate(sampled.kinds) if kind == "dirichlet"
    ]
    known = dict.fromkeys(faces, np.zeros(()))
    for part in sampled.fields[0].fixed:
        face = part.surface[:2]
        values = concrete_values(part.values.values)
        rules = [r for i, r in enumerate(part.grid.rules) if i != face[0]]
        is_nodal = all(rule.is_lobatto for rule in rules)
        if values is not None and (values.ndim == 0 or is_nodal):
            # In time, one instant stands for all.
            known[face] = (
                values[len(values) // 2] if sampled.time and values.ndim else values
            )
        else:
            del known[face]
    return known


def _clash_troubles(sampled: Sampled) -> list[Trouble]:
    """Whether two Dirichlet faces of one polynomial differ on their common edge."""
    if sampled.is_cut or not sampled.fields[0].fixed:
        return []
    known = _known_dirichlet_values(sampled)
    everything = np.concatenate([np.ravel(x) for x in known.values()] or [np.zeros(1)])
    slack = 1e-6 * np.ptp(everything) + 50 * epsilon() * max(abs(everything).max(), 1)
    for (first, x), (second, y) in itertools.combinations(known.items(), 2):
        if first[0] == second[0]:
            continue
        x = x.take([-second[1]], second[0]) if x.ndim else x
        y = y.take([-first[1]], first[0]) if y.ndim else y
        if np.abs(x - y).max() > slack:
            a, b = (FACES[2 * axis + end] for axis, end in (first, second))
            message = (
                f"`boundary` has Dirichlet values that disagree where {a} and {b} "
                "meet, which spoils one polynomial's gradient along those faces. Pass "
                "`Elements` with `grading`"
            )
            return [Trouble(message)]
    return []
