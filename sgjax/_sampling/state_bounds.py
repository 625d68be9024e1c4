"""Bounds on the state, at the Lobatto nodes."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Layout
from .._data.datum import Datum
from .._data.piecewise import Piecewise
from .._grids.sampler import Request, Sampler
from .._problem.boundary import FACES, by_face
from .._problem.control import ControlProblem
from .._problem.evolution import steady_part
from .._runtime.checks import epsilon, settle
from .._runtime.types import Real
from .actuation import check_order
from .pde import SampledPDE


class SampledStateBounds(eqx.Module):
    """Scalars, or values at every element's own nodes. An absent side is infinite."""

    lower: Real
    upper: Real


@jax.jit
def _escapes(values: Real, lower: Real, upper: Real):
    slack = 100 * epsilon() * (abs(values).max() + (values.ndim > 0))
    return jnp.any((values < lower - slack) | (values > upper + slack))


def _sides(problem: ControlProblem, sampler: Sampler, **where) -> list[Real]:
    plain = sampler.without_holes()

    def side(datum: Datum, absent: float) -> Real:
        if sampler.holes:
            datum = Piecewise([(hole, absent) for hole in sampler.holes], datum)
        return plain.at_nodes(Request("state_bounds", datum, "bound"), **where).values

    return [
        np.array(absent) if datum is None else side(datum, absent)
        for datum, absent in zip(
            problem.state_bounds or (), (-np.inf, np.inf), strict=True
        )
    ]


def sample_state_bounds(
    problem: ControlProblem, pde: SampledPDE, sampler: Sampler
) -> SampledStateBounds | None:
    if problem.state_bounds is None:
        return None
    lower, upper = _sides(problem, sampler)
    check_order(lower, upper, "state_bounds", "state", sampler.faults)
    whole = dataclasses.replace(sampler, layout=Layout(), troubles=[])
    conditions = by_face(steady_part(problem.pde).boundary, pde.box.dim)
    for name, face in zip(FACES, pde.faces, strict=False):
        if face.is_dirichlet:
            where = face.axis, face.end
            values = (
                whole.without_holes()
                .at_nodes(Request(name, conditions[name].value), where)
                .values
            )
            sampler.faults.add(
                settle(_escapes(values, *_sides(problem, whole, face=where))),
                f"`state_bounds` are infeasible: the Dirichlet values on the {name} "
                "face lie outside them. Widen them there, or change `boundary`.",
            )
    return SampledStateBounds(lower, upper)
