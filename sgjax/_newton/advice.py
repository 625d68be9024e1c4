"""Which remedies apply to a solve that fails."""

import equinox as eqx

from .._basis.fourier_like import FourierLikeBasis
from .._krylov.direct import Direct
from .._krylov.fgmres import FGMRES
from .._operators.constraints.state_bounds import StateBounds
from .._operators.controls.smooth import SmoothControl
from .._operators.equations import AbstractEquations, OptimalityEquations
from .._preconditioners.choice import is_a_default
from .._preconditioners.constant import AbstractConstantPreconditioner
from .._preconditioners.costs import can_rescue
from .._runtime.checks import working_dtype
from .._runtime.status import Call
from .linear import LinearMethod


def _of_problem(equations: AbstractEquations) -> dict[Call, bool]:
    """The facts about a problem on which a remedy may depend."""
    names = {law.density.term.coefficient.name for law in equations.state.laws}
    constraints = equations.constraints
    has_state_bounds = isinstance(constraints, StateBounds)
    integrals = constraints.integrals if has_state_bounds else constraints
    facts = {
        Call.has_nonlinearity: "nonlinearity" in names,
        Call.has_laws: bool(names - {"nonlinearity"}),
        Call.has_constraints: integrals is not None,
        Call.has_state_bounds: has_state_bounds,
    }
    if isinstance(equations, OptimalityEquations):
        facts[Call.has_rho] = True
        facts[Call.has_smooth_control] = isinstance(equations.law, SmoothControl)
    for patch in equations.patches:
        facts[Call.has_bounds] = patch.lower is not None or patch.upper is not None
        facts[Call.has_actuate] = patch.place.is_thin or patch.place.support.ndim > 0
    return facts


def _of_method(method: LinearMethod, equations: AbstractEquations) -> dict[Call, bool]:
    """The facts about a solver and its preconditioner that point to a remedy."""
    solver = method.solver
    preconditioner = method.preconditioner
    if isinstance(solver, Direct):
        return {}
    system = eqx.filter_eval_shape(lambda e: e.linearise(e.zeros()), equations)
    if method.is_direct_for(system):
        return {Call.has_rtol: True}
    space = system.operator.space
    bases = space.bases
    is_steady = system.operator.time is None
    return {
        Call.has_rtol: True,
        Call.has_max_steps: True,
        Call.has_restart: hasattr(solver, "restart"),
        Call.has_own_preconditioner: not is_a_default(preconditioner),
        Call.could_factorise: is_steady
        and not preconditioner.is_exact
        and can_rescue(space.axes, system.fields, is_linear=True),
        Call.could_use_fgmres: not isinstance(solver, FGMRES),
        Call.could_use_robust: isinstance(
            preconditioner, AbstractConstantPreconditioner
        )
        and all(isinstance(basis, FourierLikeBasis) for basis in bases),
    }


def describe_call(equations: AbstractEquations, method: LinearMethod) -> Call:
    facts = _of_problem(equations) | _of_method(method, equations)
    facts[Call.in_float32] = working_dtype().itemsize == 4
    return Call(sum(fact for fact, holds in facts.items() if holds))
