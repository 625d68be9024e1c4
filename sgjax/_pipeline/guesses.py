"""Where a solve starts: from what the user gives, or from half the degree."""

import dataclasses
import math
from typing import TypeAlias, cast

import jax
import jax.numpy as jnp

from .._basis.axis import polynomials
from .._basis.contraction import Volume
from .._basis.time_axis import TimeAxis
from .._data.datum import Datum, as_datum
from .._data.timed import at_time
from .._fields.fitting import guess_coefficients
from .._fields.trajectory import Trajectory
from .._grids.mesh import Mesh
from .._grids.sampler import Sampler
from .._grids.samples import Request
from .._krylov import vectors as v
from .._krylov.fgmres import FGMRES
from .._newton.linear import LinearMethod
from .._operators.equations import Guess
from .._results.controls import solved_field
from .._results.solution import AbstractSolution, Shifted, Simulation, Solution
from .._runtime.types import Real
from .._sampling.sample import sample
from .._sampling.sampled import Sampled
from .._sampling.statement import Statement
from .._sampling.terms import at_instants
from .compiled import Settings, solve_at_once

# The nodes from which the iterations saved repay compiling a second solve.
_LARGE = 1_500_000

Initial: TypeAlias = Solution | Simulation | Shifted | Datum | None


def _coefficients(
    guess: Datum, sampler: Sampler, time: TimeAxis | None, delay: Real | None
) -> Volume:
    """A guess on this solve's space. A trajectory is stretched, unless delayed."""
    if time is None:
        return guess_coefficients(guess, sampler)
    if isinstance(guess, Trajectory):
        end = guess.time_axis.duration
        nodes = time.nodes * (end / time.duration)
        if delay is not None:
            nodes = jnp.minimum(time.nodes + delay, end)
        fitted = lambda t: guess_coefficients(guess.at_instant(t), sampler)
        return jax.vmap(fitted)(nodes)
    request = Request("initial", as_datum(guess, "initial"))
    fit = lambda t, own: guess_coefficients(at_time(request.datum, t), own)
    found, varies = at_instants(fit, [request], sampler, time, time.nodes)
    return found if varies else found[None]


def given_guess(initial: Initial, sampled: Sampled, sampler: Sampler) -> Guess:
    """A user's `initial`, on the space of this solve."""
    time = sampled.time
    delay = initial.delay if isinstance(initial, Shifted) else None
    state = (
        initial.state if isinstance(initial, AbstractSolution | Shifted) else initial
    )
    guess = Guess([_coefficients(cast(Datum, state), sampler, time, delay)])
    if sampled.goal is None or not isinstance(initial, Solution | Shifted):
        return guess
    matches = len(initial.multipliers) == len(sampled.goal.limits)
    adjoint = _coefficients(initial.adjoint, sampler, time, delay)
    return Guess(guess.state, [adjoint], initial.multipliers if matches else None)


def _is_worth_halving(sampled: Sampled) -> bool:
    own = sampled.fields[0].coefficients
    is_constant = own.alpha.is_constant and own.gamma.is_constant and not own.flows
    is_large = math.prod(axis.size for axis in sampled.axes) >= _LARGE
    # The multipliers of bounds on the state always start cold.
    has_contacts = sampled.goal is not None and sampled.goal.state_bounds is not None
    is_plain = sampled.time is None and not (sampled.is_cut or has_contacts)
    return is_large and is_plain and not is_constant


def from_half_the_degree(
    statement: Statement, sampled: Sampled, sampler: Sampler, settings: Settings
) -> Guess | None:
    """The solution at half the degree, if it is worth finding.

    That costs a sixteenth of the work in 3D, and leaves only the upper modes to find.
    """
    if not _is_worth_halving(sampled):
        return None
    axes = polynomials(tuple(max(n // 2, 2) for n in sampler.mesh.degree))
    half = dataclasses.replace(sampler.quiet(), mesh=Mesh(axes))
    rough = sample(statement, half, None).with_means([x.mean for x in sampled.fields])
    # It compiles in half the time of the default, which is mixed at this size.
    method = LinearMethod(FGMRES(), settings.method.preconditioner)
    settings = dataclasses.replace(settings, method=method, throw=False)
    state, *_, optimum = solve_at_once(v.stop_gradient(rough), None, settings)
    moved = lambda x: [guess_coefficients(solved_field(x, half), sampler)]
    if optimum is None:
        return Guess(moved(state))
    return Guess(moved(state), moved(optimum.adjoint), optimum.multipliers)
