"""Starting a large solve from the solution at half the degree.

That costs a sixteenth of the work in 3D, and leaves only the upper modes to find.
"""

import dataclasses
import math

from .._basis.axis import polynomials
from .._grids.mesh import Mesh
from .._grids.sampler import Sampler
from .._krylov.fgmres import FGMRES
from .._newton.linear import LinearMethod
from .._runtime.checks import Faults
from .._sampling.pde import SampledPDE
from .compiled import Settings

# The nodes from which the iterations saved repay compiling a second solve.
_LARGE = 1_500_000


def coarser(
    pde: SampledPDE, sampler: Sampler, settings: Settings
) -> tuple[Sampler, Settings] | None:
    """What the solve at half the degree needs, if it is worth making."""
    mesh, has_flow = sampler.mesh, pde.beta is not None or pde.velocity is not None
    is_constant = pde.alpha.is_constant and pde.gamma.is_constant and not has_flow
    is_large = math.prod(axis.size for axis in mesh.axes) >= _LARGE
    if mesh.is_cut or is_constant or not is_large:
        return None
    axes = polynomials(tuple(max(n // 2, 2) for n in mesh.degree))
    # It is only a guess, so nothing about it is reported.
    quiet = dataclasses.replace(
        sampler.quiet(), mesh=Mesh(axes), faults=Faults(is_pure=True)
    )
    # It compiles in half the time of the default, which is mixed at this size.
    method = LinearMethod(FGMRES(), settings.method.preconditioner)
    return quiet, dataclasses.replace(settings, method=method, throw=False)
