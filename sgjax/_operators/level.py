"""The level of a state that no Dirichlet face holds.

The unknowns are the state less a constant. An offset, such as that of kelvin, then
neither flatters the residual nor uses up the digits.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Volume, inner, safe_norm
from .._grids.sampler import Samples
from .._runtime.checks import epsilon
from .._runtime.types import Real
from .._sampling.pde import SampledPDE
from .assembly import anchoring_rate, assemble_operator
from .cdr_operator import CDROperator
from .forms import reaction_forms
from .quadrature import GridQuadrature
from .state_equation import Nonlinearity, StateEquation

# Levels to try, after zero and the linear part's own, for a nonlinearity to be finite.
_LEVELS = np.array([1, 0.5, 10, 100, 1e3, 1e4, 1e6, -1, -10, -100, -1e3])


def _balancing_level(state: StateEquation, aim: tuple[Real, Real] | None) -> Real:
    """The constant that leaves the least of the load, and of the target."""
    operator, space = state.operator, state.space
    terms = [*reaction_forms(operator), *operator.faces]
    rate = 0.0 if operator.constant_gamma is None else operator.constant_gamma
    signed = sum((quadrature.integrate(w) for quadrature, w, *_ in terms), rate)
    size = sum((quadrature.integrate(abs(w)) for quadrature, w, *_ in terms), abs(rate))
    load = inner(space.from_legendre(space.one()), state.load)
    divisor = jnp.where(size == 0, 1, size)
    level = load / divisor * (signed / divisor)
    if aim is None:
        return level
    target, root_rho = aim
    target_share = 1 / (1 + (root_rho * size) ** 2)
    return target_share * target + (1 - target_share) * level


def _finite_level(term: Nonlinearity, preferred: Real) -> Real:
    """The first of some levels at which N and its slope are finite."""
    levels = jnp.concatenate([jnp.zeros(1), preferred[None], _LEVELS])
    zeros = term.quadrature.space.layout.zeros(term.quadrature.grid.shape)

    def is_finite(level: Real) -> Real:
        return jnp.isfinite(
            term.at_values(zeros + level, 0) + term.at_values(zeros + level, 1)
        ).all()

    is_unfit = lambda k: (k < len(levels)) & ~is_finite(levels[k % len(levels)])
    return levels[jax.lax.while_loop(is_unfit, lambda k: k + 1, 0) % len(levels)]


def centred(
    state: StateEquation, aim: tuple[Real, Real] | None = None
) -> StateEquation:
    """The same equation, with such a constant for its lift.

    Args:
        aim: For a control problem, a typical value of the target, and √ρ.
    """
    return state if is_held(state.operator) else at_level(state, level_of(state, aim))


def is_held(operator: CDROperator) -> bool:
    """Whether a Dirichlet face or hole gives the state its level."""
    return operator.is_pinned or any(any(basis.dirichlet) for basis in operator.bases)


def level_of(state: StateEquation, aim: tuple[Real, Real] | None) -> Real:
    state, aim = jax.lax.stop_gradient((state, aim))
    level, term = _balancing_level(state, aim), state.nonlinearity
    return level if term is None else _finite_level(term, level)


def at_level(state: StateEquation, level: Real) -> StateEquation:
    term = state.nonlinearity and dataclasses.replace(state.nonlinearity, lift=level)
    load = state.load - level * state.operator.on_one()
    return StateEquation(state.operator, load, level * state.space.one(), term)


@jax.jit
def settle_mean(
    pde: SampledPDE, control: Samples | None, state: Volume
) -> tuple[Volume, Real, Real]:
    """The state with its mean exact, the data's imbalance, and whether that matters.

    The anchor turns an imbalance into a shift of the mean.
    """
    assert pde.mean is not None
    operator = assemble_operator(pde)
    space, anchor, rate = operator.space, operator.anchor, anchoring_rate(pde)
    assert anchor is not None
    shift = inner(anchor, space.from_legendre(state)) - pde.mean
    loads = [(pde.source, 1.0), (control, 1.0)]
    loads += [
        (face.value, pde.box.lengths[face.axis]) for face in (*pde.faces, *pde.walls)
    ]
    size = sum(
        GridQuadrature(space, samples.grid).integrate(abs(samples.values)) / length
        for samples, length in loads
        if samples is not None
    )
    if (sources := pde.point_sources) is not None:
        size += (abs(sources.values) * jnp.ones(len(sources.points))).sum() / pde.volume
    # Quadrature leaves an imbalance in data that balance exactly.
    slack = epsilon() ** (1 / 3) * size + 10 * epsilon() ** 0.75 * rate * safe_norm(
        state
    )
    return (
        state - shift * space.one(),
        rate * shift * pde.volume,
        rate * abs(shift) > slack,
    )
