"""Matplotlib pictures of fields, solutions, posteriors, residual histories and spectra.

Drawing needs the extra `plot`; importing does not. Each function draws on the axes
that it is given, or else on a new figure, and returns them for further work. None
can run under `jit`, `vmap` or `grad`.
"""

from ._fields import field
from ._posterior import posterior
from ._solution import solution
from ._studies import residuals, spectrum
from ._time import animation, snapshots

__all__ = [
    "animation",
    "field",
    "posterior",
    "residuals",
    "snapshots",
    "solution",
    "spectrum",
]
