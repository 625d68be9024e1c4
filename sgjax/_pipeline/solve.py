"""The two entry points."""

from typing import cast

from .._basis.elements import Degree
from .._data.datum import Datum, as_datum
from .._krylov.base import AbstractSolver
from .._preconditioners.base import AbstractPreconditioner
from .._problem.cdr import CDR
from .._problem.control import ControlProblem
from .._problem.evolution import Evolution
from .._results.solution import Simulation, Solution
from .._runtime.types import Devices, RealLike
from .._sampling.time_axis import Time
from .guesses import Initial
from .options import Options, require_type
from .run import run


def solve(
    problem: ControlProblem,
    degree: Degree,
    *,
    time: Time | None = None,
    solver: AbstractSolver | None = None,
    preconditioner: AbstractPreconditioner | None = None,
    initial: Initial = None,
    throw: bool = True,
    devices: Devices = None,
    max_newton_steps: int = 100,
    pure: bool = False,
) -> Solution:
    """Finds the optimal control.

    The result is differentiable, in any mode and to any order, in every array of the
    problem and every value that its functions close over.

    Args:
        problem: What to solve.
        degree: The degree N ≥ 2, as an int or one for each axis; or `Elements`. An int
            is one polynomial, unless a coefficient jumps or the like forces a cut.
        time: For an `Evolution`, the degree in time, at least 1; or `Elements`. All
            times are solved for at once.
        solver: The linear solver. `None` is `GMRES`, or `FGMRES` if the
            preconditioner needs a flexible method, and for an `Evolution`.
        preconditioner: `None` picks one to suit the problem. With that, or with
            `SGPreconditioner()`, constant coefficients are solved directly.
        initial: Where to start: an earlier solution on any space, or any datum as a
            guess of the state. For the next plan in time, `solution.shifted(delay)`.
        throw: Whether a solve that does not converge raises. If `False`, `success`
            says so, and derivatives are NaN. Bad input always raises.
        devices: A list of devices or a mesh, over which to split the solve.
        max_newton_steps: The most Newton steps, for a nonlinear problem.
        pure: Whether to keep host callbacks out of the program, as JAX's persistent
            cache and `jax.export` need. A fault in traced values, or a failed solve,
            then gives NaN and a `result` that names it, whatever `throw` is.
    """
    require_type(problem, ControlProblem, "problem")
    options = Options(
        degree, time, solver, preconditioner, throw, devices, max_newton_steps, pure
    )
    return cast(Solution, run(problem, None, initial, options))


def simulate(
    pde: CDR | Evolution,
    degree: Degree,
    *,
    time: Time | None = None,
    control: Datum = 0,
    mean: RealLike | None = None,
    solver: AbstractSolver | None = None,
    preconditioner: AbstractPreconditioner | None = None,
    initial: Initial = None,
    throw: bool = True,
    devices: Devices = None,
    max_newton_steps: int = 100,
    pure: bool = False,
) -> Simulation:
    """Solves the PDE alone, as differentiably as `solve`, whose options it shares.

    Args:
        pde: The equation: steady, or an `Evolution`.
        degree: The degree N ≥ 2, as an int or one for each axis; or `Elements`. An int
            is one polynomial, unless a coefficient jumps or the like forces a cut.
        time: For an `Evolution`, the degree in time or `Elements`, which are solved
            one after another. If one fails, `result` says when, and the state is NaN
            from there on.
        control: The datum u that is added to the source. A solution's control acts
            where it did in that solution, on faces too.
        mean: The mean of y, for a PDE that fixes no level: all faces Neumann, and no
            reaction. Its sources and fluxes must then balance.
    """
    if not isinstance(pde, Evolution):
        require_type(pde, CDR, "pde")
    options = Options(
        degree,
        time,
        solver,
        preconditioner,
        throw,
        devices,
        max_newton_steps,
        pure,
        mean,
    )
    return cast(Simulation, run(pde, as_datum(control, "control"), initial, options))
