"""Checking the options that `solve`, `simulate` and the studies share."""

import dataclasses
import functools
import math
from collections.abc import Sequence

from .._basis.contraction import Layout
from .._basis.elements import Degree, as_elements
from .._basis.pattern import Pattern
from .._data.box import Box
from .._grids.mesh import Features
from .._grids.sampler import Sampler, make_sampler
from .._krylov.base import AbstractSolver
from .._krylov.direct import Direct
from .._krylov.fgmres import FGMRES
from .._krylov.gmres import GMRES
from .._newton.linear import LinearMethod
from .._preconditioners.base import AbstractPreconditioner
from .._preconditioners.default import default_preconditioner
from .._preconditioners.sg import SGPreconditioner
from .._runtime.checks import Faults, as_count
from .._runtime.types import Devices
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem
from .compiled import Settings

# Volume arrays for each field beside the solver's: samples, loads and transforms.
_OTHER_VOLUMES = 8
# After a factorisation one or two iterations are left. JAX's GMRES would apply the
# factors once more than this does, and compile them twice.
_POLISHING = FGMRES(restart=6)


def require_type(value: object, kind: type, name: str, example: str = "") -> None:
    if not isinstance(value, kind):
        hint = f", such as `{example}`" if example else ""
        raise TypeError(
            f"`{name}` must be a `{kind.__name__}`{hint}, but is {value!r}."
        )


def checked_preconditioner(
    preconditioner: AbstractPreconditioner, dim: int, faults: Faults
) -> None:
    name = "preconditioner"
    require_type(preconditioner, AbstractPreconditioner, name, "SGPreconditioner()")
    preconditioner.check_settings(dim, faults)


def sampler_for(
    box: Box,
    degree: Degree,
    features: Features,
    fields: int,
    solver: AbstractSolver | None,
    devices: Devices,
    faults: Faults,
) -> Sampler:
    """A sampler, once it is clear that the solve can run."""
    if solver is None:
        solver = default_solver(False, as_elements(degree) is not None)
    require_type(solver, AbstractSolver, "solver", "GMRES()")
    solver.check_settings(faults)
    layout = Layout.over(devices)
    if layout.parts > 1 and box.dim == 1:
        raise ValueError("`devices` cannot split a 1D problem; leave it as None.")
    if layout.parts > 1 and isinstance(solver, Direct):
        raise ValueError(
            "`devices` cannot split the dense matrix of `Direct`; use `GMRES`."
        )

    def volumes(patterns: Sequence[Pattern]) -> float:
        unknowns = fields * math.prod(max(p.nodes - 2, 1) for p in patterns)
        return fields * (solver.stored_vectors(unknowns) + _OTHER_VOLUMES)

    return make_sampler(box, degree, features, layout, faults, volumes)


@functools.cache
def default_solver(
    is_flexible: bool, is_costly: bool, rtol: float | None = None
) -> AbstractSolver:
    if is_flexible:
        return FGMRES(rtol)
    # Beside the solves in cells or on faces a longer cycle is free, and float32 is too
    # coarse for their contrasts.
    return GMRES(rtol, restart=16, mixed_precision=False) if is_costly else GMRES(rtol)


def make_settings(
    sampled: SampledProblem | SampledPDE,
    sampler: Sampler,
    solver: AbstractSolver | None,
    preconditioner: AbstractPreconditioner | None,
    throw: bool,
    max_newton_steps: int,
) -> Settings:
    if preconditioner is None:
        needs_none = isinstance(solver, Direct)
        preconditioner = (
            SGPreconditioner() if needs_none else default_preconditioner(sampled)
        )
    checked_preconditioner(preconditioner, sampler.box.dim, sampler.faults)
    if solver is None and preconditioner.is_exact:
        solver = _POLISHING
    if solver is None:
        is_thin = isinstance(sampled, SampledProblem) and sampled.is_thin
        solver = default_solver(
            not preconditioner.is_linear, sampler.mesh.is_cut or is_thin
        )
    if not (preconditioner.is_linear or solver.is_flexible):
        raise ValueError(
            "`preconditioner` is not a fixed linear map, which "
            f"`{type(solver).__name__}` needs; pass `solver=FGMRES()`."
        )
    max_newton_steps = as_count(max_newton_steps, "max_newton_steps", 1)
    return Settings(LinearMethod(solver, preconditioner), bool(throw), max_newton_steps)


def behind_checks(pde: SampledPDE, faults: Faults) -> SampledPDE:
    """Makes the core wait for the traced checks: everything depends on the box."""
    return dataclasses.replace(pde, box=faults.attach(pde.box))
