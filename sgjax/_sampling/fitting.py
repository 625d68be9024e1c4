"""The field that is nearest to a datum."""

import equinox as eqx
import numpy as np

from .._basis.contraction import Layout, Volume
from .._basis.space import as_degree
from .._checks import Faults
from .._fields.box import Box, checked_box, require_box
from .._fields.datum import Datum, as_datum
from .._fields.field import Field
from .._memory import require_memory
from .._types import PerAxis
from .sampler import Sampler, Samples


@eqx.filter_jit
def _project(samples: Samples, degree: tuple[int, ...]) -> Volume:
    return samples.grid.project(samples.values, degree)


def fit_field(box: Box, degree: PerAxis, datum: Datum) -> Field:
    require_box(box, "box")
    degree = as_degree(degree, box.dim, minimum=0)
    sizes = np.array(degree, float) + 1
    floats = 4 * sizes.prod() + 6 * sizes.max() ** 2
    require_memory(floats, f"A field of degree {degree}", "lower `degree`")
    faults = Faults()
    checked_box(box, "box", faults)
    sampler = Sampler(box, degree, Layout(), faults)
    samples = sampler.load("fn", as_datum(datum, "fn"), gauss=0 in degree)
    return Field(box, faults.attach(_project(samples, degree)))
