"""The compiled programs that solve for all times at once."""

import jax
import jax.numpy as jnp

from .._basis.contraction import Volume
from .._basis.instants import Instants
from .._krylov import vectors as v
from .._operators.controls.patch import Patch
from .._operators.equations import Unknowns
from .._operators.time.couplings import AtEachNode
from .._operators.time.equations import EvolutionEquations, HorizonEquations, scale_of
from .._operators.time.state import EvolutionEquation
from .._operators.weight import forward_weight, typical_control
from .._pipeline.compiled import (
    Optimum,
    Outcome,
    PatchResult,
    Settings,
    face_drive,
    find_root,
    optimal_value,
)
from .._runtime.programs import program
from .._runtime.types import Real
from .._sampling.evolution import Horizon
from .._sampling.problem import SampledProblem, SampledTracking
from .march import Forward, March, course_of


@program(lambda sampled: (sampled.size, *sampled.tree[0].alpha.grid.shape))
def cycle(
    sampled: Forward, horizon: Horizon, guess: Volume | None, settings: Settings
) -> March:
    """The solution that is periodic in time."""
    time, course = horizon.time, course_of(sampled, horizon)
    state = EvolutionEquation(course.instants, course.capacity, course.start, time)
    weight = forward_weight(scale_of(course, time, time.duration))
    start = None if guess is None else Unknowns(state.from_legendre(guess))
    root, report, steps, call = find_root(
        EvolutionEquations(state, weight), start, settings
    )
    ok, values = report.status == 0, state.to_legendre(root.fields)
    return March(Outcome(report, steps, call, ok, values), None, None)


def _patch_result(patch: Patch, q: Volume) -> tuple[PatchResult, Real]:
    coupling, pull = patch.place.coupling, patch.pull(q)
    assert isinstance(coupling, AtEachNode)
    control = patch.control(patch.drive(q, None))
    return PatchResult(control, coupling.steady.map(face_drive, pull)), pull


@program(lambda problem: (problem.size, *problem.tree.pde.alpha.grid.shape))
def optimise(
    problem: Instants[SampledProblem],
    horizon: Horizon,
    terminal: SampledTracking | None,
    guess: tuple[Volume, Volume | None] | None,
    settings: Settings,
) -> tuple[March, Optimum, list[Real]]:
    """Last come the polynomials of which each patch's values are the projection."""
    equations, time = HorizonEquations(problem, horizon, terminal), horizon.time
    state, root_rho, law = equations.state, equations.root_rho, equations.law
    operator, start = equations.scale, None
    if guess is not None:
        q = state.space.zeros()
        if guess[1] is not None:
            q = time.scaled(jax.vmap(operator.space.from_legendre)(guess[1])) / root_rho
        start = Unknowns((state.from_legendre(guess[0]), q))
    root, report, steps, call = find_root(equations, start, settings)

    ok, (y, q) = report.status == 0, root.fields
    to_legendre = lambda x: operator.space.to_legendre(operator.interior(x))
    adjoint = jax.vmap(to_legendre)(time.values(q)) * root_rho
    patches = [_patch_result(patch, q) for patch in law.patches]
    typical = typical_control(operator) * (
        root_rho**2 if problem.tree.has_thin_control else 1
    )
    # The Lagrangian is stationary, so its error is the square of the residual.
    fixed, at_root = v.stop_gradient((equations, root))
    correction = fixed.lagrangian(at_root) - fixed.objective(at_root)
    optimum = Optimum(
        adjoint=adjoint,
        drive=adjoint / problem.tree.rho,
        objective=optimal_value(equations, root, ok) + jnp.where(ok, correction, 0),
        multipliers=jnp.zeros(0),
        patches=[result for result, _ in patches],
        typical_control=jax.lax.stop_gradient(typical),
    )
    outcome = Outcome(report, steps, call, ok, state.to_legendre(y))
    return (
        March(outcome, equations.initial, None),
        optimum,
        [pull for _, pull in patches],
    )
