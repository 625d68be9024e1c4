"""What slows the paper's preconditioner, as dimensionless tests.

Each test weighs one term against the rest of the operator on the smoothest mode. Its
limit is about where `RobustPreconditioner` starts to take clearly less time. A flag is
traced if the numbers behind it are, and is plainly false if the term is absent.
"""

import numpy as np

from .._runtime.checks import concrete_values, is_known
from .._runtime.types import Flag, Number, Real
from .measures import Measures

_CONTRAST = 16.0
_JUMP = 150.0  # A few distinct values cost fewer iterations than a whole range.
_PECLET = 2.5
_MASS = 8.0
_MASS_WITH_KINKS = 25.0  # Higher, because each Newton step repeats the set-up.


def surely(flag: Flag) -> bool:
    return is_known(flag) and bool(flag)


def possibly(flag: Flag) -> bool:
    return not is_known(flag) or bool(flag)


def _positive_part(x: Real) -> Real:
    return (x + abs(x)) / 2  # In NumPy or traced, as `x` is.


def least_diffusion(alpha: Real, lengths: Real) -> Real:
    """The eigenvalue of −∇·(α∇) on the smoothest mode, between Dirichlet faces."""
    return (alpha * (np.pi / lengths) ** 2).sum()


def _smoothest(m: Measures) -> Real:
    gamma = _positive_part(m.gamma.low) if is_known(m.gamma.low) else 0
    return least_diffusion(m.alpha.low, m.lengths) + gamma


def _control_rate(m: Measures) -> Number:
    """The reaction 1/√ρ that a control in the volume amounts to."""
    return 0 if m.control is None or m.control.is_thin else m.control.rho**-0.5


def flow_rate(m: Measures) -> Number:
    """The rate of diffusion on the shortest wave that the flow outweighs."""
    return 0 if m.speed is None else (m.speed**2 / m.alpha.low).sum()


def mass_rate(m: Measures) -> Number:
    """The reaction that regions, sensors or bounds switch on and off."""
    if m.control is None or m.control.is_thin or m.control.unevenness is None:
        return 0
    return (m.control.unevenness / m.control.rho) ** 0.5


def has_strong_flow(m: Measures) -> Flag:
    if m.speed is None:
        return False
    # Only a control that acts and observes everywhere tames the flow.
    is_even = m.control is not None and m.control.unevenness is None
    rest = _smoothest(m) + (_control_rate(m) if is_even else 0)
    return flow_rate(m) > (2 * _PECLET) ** 2 * rest


def has_strong_masses(m: Measures) -> Flag:
    if surely((rate := mass_rate(m)) == 0):
        return False
    if m.time is None:
        has_kinks = m.control is not None and m.control.has_kinks
        return rate > (_MASS_WITH_KINKS if has_kinks else _MASS) * _smoothest(m)
    known = concrete_values((m.time.capacity.low, m.time.axis.edges))
    storage = 0 if known is None else known[0] / known[1][-1]
    return rate > _MASS * (_smoothest(m) + storage)


def is_hard_reaction(low: Real, high: Real, diffusion: Real, control: Number) -> Flag:
    """Whether a reaction in this range varies widely, or makes B indefinite."""
    rest = diffusion + control
    return (high - low > _CONTRAST * (rest + _positive_part(low))) | (-low > rest)


def obstacles(m: Measures) -> list[Flag]:
    """A flag for each thing that may make the paper's preconditioner slow."""
    flags = [m.hides_coefficients, has_strong_flow(m), has_strong_masses(m)]
    limit = _JUMP if m.is_piecewise_constant else _CONTRAST
    for each in [m.alpha] if m.time is None else [m.alpha, m.time.capacity]:
        if not each.is_constant:
            flags.append((each.high > limit * each.low).any())
    if is_diagonal(m):
        return flags  # An exact inverse does not mind a negative γ.
    diffusion = least_diffusion(m.alpha.low, m.lengths)
    reaction = is_hard_reaction(m.gamma.low, m.gamma.high, diffusion, _control_rate(m))
    # A traced γ is too seldom the trouble to compile two preconditioners for it alone.
    return flags if is_known(flags) and not is_known(reaction) else [*flags, reaction]


def is_diagonal(m: Measures) -> bool:
    """Whether the coefficients and masses in the volume are constant, with no flow."""
    ranges = [m.alpha, m.gamma] + ([] if m.time is None else [m.time.capacity])
    is_constant = all(each.is_constant for each in ranges)
    return is_constant and m.speed is None and surely(mass_rate(m) == 0)
