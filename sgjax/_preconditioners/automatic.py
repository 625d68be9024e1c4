"""The choice behind `preconditioner=None`."""

from .._operators.sampled_pde import SampledPDE
from .._operators.sampled_problem import SampledProblem
from .base import AbstractPreconditioner
from .sg import SGPreconditioner


def choose_preconditioner(
    sampled: SampledProblem | SampledPDE,
) -> AbstractPreconditioner:
    """Runs outside the compiled core: the samples' ranges are NumPy unless traced."""
    return SGPreconditioner()
