"""Boundary layers that the coefficients allow, and that the nodes would step over."""

import math

import numpy as np

from .._runtime.checks import concrete_values
from .._runtime.types import Real
from .._sampling.coefficients import along_axes
from .._sampling.sampled import Sampled
from .troubles import Trouble

# From this estimate on, the error may be any multiple of the solution.
_HOPELESS = 0.3


def layer_troubles(sampled: Sampled, rho: Real | None) -> list[Trouble]:
    """Whether there is a layer shows only in the solution, so the estimate decides."""
    own = sampled.fields[0].coefficients
    flows = [(flow.low, flow.high) for flow in own.flows]
    known = concrete_values(
        (own.alpha.low, own.gamma.high, flows, rho, sampled.box, sampled.axes)
    )
    if known is None:
        return []
    alpha, gamma, flows, rho, box, axes = known
    alpha = along_axes(alpha, box.dim)
    speed = sum(np.abs(f).max(axis=0) for f in flows)
    rate = max(gamma[0], 0) + (0 if rho is None else rho**-0.5)
    ends = [np.diff(axis.element_edges()).max() / axis.degree**2 for axis in axes]
    if (
        np.maximum(speed / alpha, np.sqrt(rate / alpha)) * box.lengths * ends < 2
    ).all():
        return []
    message = (
        "The solution has a layer thinner than the nodes can follow, so none of its "
        "digits can be trusted: `alpha` is small beside the convection, `gamma` or "
        "1/√`rho`. Pass `Elements` with `grading`"
    )
    return [Trouble(message, (_HOPELESS, math.inf))]
