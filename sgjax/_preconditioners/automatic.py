"""The choice between the paper's preconditioner and the robust one.

Each of the things that slow the paper's preconditioner has a dimensionless measure.
The limits are where `RobustPreconditioner` starts to take clearly less time.
"""

from typing import ClassVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._data.box import Box
from .._grids.samples import Samples
from .._operators.systems import AbstractSystem
from .._runtime.checks import is_known, numpy_if_known
from .._runtime.types import Number, Real
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem
from .base import AbstractPreconditioner
from .profile import ProfilePreconditioner
from .robust.medium import steepest_step
from .robust.two_level import RobustPreconditioner
from .sg import SGPreconditioner

_CONTRAST = 16.0
_ROUGH_CONTRAST = 150.0  # The robust one is slower here, but converges further.
_CONVECTION = 2.5
_MASS = 8.0
_MASS_WITH_KINKS = 25.0  # Higher, because each Newton step repeats the set-up.


def _any(flags: list[Real]) -> Bool[Real, ""]:
    """Whether any flag is set in a whole batch, so that `vmap` runs one branch."""
    return eqxi.unvmap_any(jnp.array(flags)) if flags else np.array(False)


class Either(AbstractPreconditioner):
    """The choice when it depends on traced values: both are compiled, and one runs."""

    is_hard: Bool[Real, ""]
    is_semilinear: bool = eqx.field(static=True)
    easy: AbstractPreconditioner
    is_to_scale: ClassVar[bool] = True

    def prepare(self, system):
        is_hard = self.is_hard
        if self.is_semilinear:
            is_hard = is_hard | _any(_reaction_flags(system))
        # Jitted, so that finding its shapes does not trace it a second time.
        set_up = jax.jit(lambda: RobustPreconditioner().set_up(system), inline=True)
        blank = lambda: jax.tree.map(jnp.zeros_like, set_up.eval_shape())
        levels = jax.lax.cond(is_hard, set_up, blank)
        robust = lambda residual: levels.apply(system, residual)
        paper = self.easy.prepare(system)
        return lambda residual: jax.lax.cond(is_hard, robust, paper, residual)


def _reaction_measures(
    low: Real, high: Real, diffusion: Real, mass: Number
) -> list[Real]:
    contrast = (high - low) / (diffusion + _larger(low, 0) + mass)
    return [contrast / _CONTRAST, -low / (diffusion + mass)]


def _reaction_flags(system: AbstractSystem) -> list[Real]:
    """The slope of a nonlinearity is known only at each Newton step."""
    operator = system.operator
    rate = operator.reactions[-1].weight if operator.reactions else operator.gamma
    assert rate is not None
    diffusion = (operator.midrange_alpha * (np.pi / operator.space.lengths) ** 2).sum()
    mass = system.reaction_of([1.0, 1.0])
    measures = _reaction_measures(rate.min(), rate.max(), diffusion, mass)
    return [measure > 1 for measure in measures]


def _larger(a: Real, b: Number) -> Real:
    """The maximum, in NumPy or traced as its arguments are."""
    return (a + b + abs(a - b)) / 2


def _lengths(box: Box) -> Real:
    return numpy_if_known(box.upper) - numpy_if_known(box.lower)


def _contrast(alpha: Samples, ratio: Real) -> Real:
    """α is rough if one step between nodes spans a quarter of its logarithm's range."""
    if is_known(ratio) and ratio <= _CONTRAST:
        return ratio / _CONTRAST
    with np.errstate(all="ignore"):  # α may be zero in a hole.
        is_rough = steepest_step(numpy_if_known(alpha.components[0])) ** 4 > ratio
    return ratio / (_CONTRAST + is_rough * (_ROUGH_CONTRAST - _CONTRAST))


def uneven_mass(problem: SampledProblem) -> Number | None:
    """How far the product of the two masses' weights varies, if it does."""
    tracking = problem.tracking[0]
    law = problem.actuation
    if tracking.is_on_face:
        return 1 + 1 / _lengths(problem.pde.box).min()
    if tracking.is_at_points:
        return 1 + len(tracking.target.grid.points) / _lengths(problem.pde.box).prod()
    weight = tracking.weight
    high = 1.0 if weight is None else weight.high[0]
    if (law is not None and not law.is_uniform) or tracking.region is not None:
        return high
    return None if weight is None or weight.is_constant else high - weight.low[0]


def _mass_limit(problem: SampledProblem) -> float:
    law = problem.actuation
    return _MASS_WITH_KINKS if law is not None and law.has_kinks else _MASS


def difficulties(pde: SampledPDE, problem: SampledProblem | None) -> list[Real]:
    """The measures that apply to a problem, each over its limit."""
    low, high = map(pde.diagonal_of_alpha, (pde.alpha.low, pde.alpha.high))
    alpha = low**0.5 * high**0.5
    least_gamma = pde.gamma.low[0]
    # The terms' sizes on the smoothest mode, with the mass in the units of B.
    diffusion = (alpha * (np.pi / _lengths(pde.box)) ** 2).sum()
    operator = diffusion + _larger(least_gamma, 0)
    mass = 0 if problem is None else numpy_if_known(problem.rho) ** -0.5

    measures = (
        [] if pde.alpha.is_constant else [_contrast(pde.alpha, (high / low).max())]
    )
    for flow in (pde.beta, pde.velocity):
        if flow is not None:
            # Convection over all else, at the wavenumber where that ratio peaks.
            speed = _larger(-flow.low, flow.high)
            peclet = ((speed**2 / alpha).sum() / (operator + mass)) ** 0.5 / 2
            measures.append(peclet / _CONVECTION)
    if problem is not None and (uneven := uneven_mass(problem)) is not None:
        measures.append(uneven**0.5 * mass / operator / _mass_limit(problem))
    if pde.gamma.is_constant and not measures:
        return []  # The paper's preconditioner is exact, even if γ is negative.

    reaction = _reaction_measures(least_gamma, pde.gamma.high[0], diffusion, mass)
    if is_known(measures) and not is_known(reaction):
        return measures  # γ is too seldom the trouble to compile both for it alone.
    return measures + reaction


def seen_whole(problem: SampledProblem | None) -> SampledProblem | None:
    """The problem; or `None` with faces or actuators, where only B is inverted."""
    return None if problem is None or problem.is_thin else problem


def choose_preconditioner(
    pde: SampledPDE, problem: SampledProblem | None
) -> AbstractPreconditioner:
    """Runs outside the compiled core: the samples' ranges are NumPy unless traced."""
    problem = seen_whole(problem)
    undecided = []
    easy = ProfilePreconditioner() if pde.is_revolved else SGPreconditioner()
    for measure in difficulties(pde, problem):
        try:
            if measure > 1:
                return RobustPreconditioner()
        except jax.errors.ConcretizationTypeError:
            undecided.append(measure > 1)
    is_semilinear = bool(pde.laws)
    # The samples say nothing of a coefficient or a weight that the state decides.
    is_hidden = pde.hides_coefficients or (problem and problem.costs)
    if is_hidden and pde.layout.parts == 1:
        return RobustPreconditioner()
    # Every device would hold the coarse matrix, needed or not.
    if not (undecided or is_semilinear) or pde.layout.parts > 1:
        return easy
    return Either(_any(undecided), is_semilinear, easy)
