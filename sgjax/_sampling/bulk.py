"""The coefficients of the volume, checked, and the capacity."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._data.box import Box
from .._grids.sampler import Sampler
from .._grids.samples import Samples, ranges_over
from .._problem.evolution import NOT_POSITIVE_CAPACITY
from .._problem.law import DIFFUSION
from .._runtime.checks import Faults, epsilon, is_zero, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real
from .laws import SampledLaw, typical_strength
from .pullback import Alpha, as_matrix, plus_isotropic, pulled_back
from .terms import SampledTerm, is_empty


class Bulk(NamedTuple):
    """The four coefficients of the PDE on the box, which share a grid.

    Attributes:
        alpha: Where α depends on the state, a typical number stands in for it.
        linear_alpha: The components of α with zero there instead, if it does anywhere.
    """

    alpha: Samples
    gamma: Samples
    beta: Samples | None
    velocity: Samples | None
    linear_alpha: Alpha | None


@small_program
def _matrix_faults(entries: tuple[Real, ...], dim: int):
    """Whether a matrix is anywhere unsymmetric, and whether anywhere not definite."""
    a = [list(entries[row * dim :][:dim]) for row in range(dim)]
    unsymmetric = indefinite = False
    for i in range(dim):
        for j in range(i):
            slack = epsilon() ** 0.75 * (abs(a[i][i]) + abs(a[j][j]))
            unsymmetric |= jnp.any(abs(a[i][j] - a[j][i]) > slack)
    for k in range(dim):  # The pivots of Gaussian elimination.
        indefinite |= jnp.any(a[k][k] <= 0)
        for i in range(k + 1, dim):
            a[i] = [a[i][j] - a[i][k] / a[k][k] * a[k][j] for j in range(dim)]
    return unsymmetric, indefinite


def _checked_alpha(alpha: Samples, dim: int, faults: Faults) -> Samples:
    if len(alpha.components) == 1:
        faults.add(
            (alpha.low <= 0).any(),
            "`alpha` is zero or negative somewhere in the box, so the equation is not "
            "elliptic; keep it positive, for instance as the `exp` of a parameter.",
        )
        return alpha
    unsymmetric, indefinite = _matrix_faults(alpha.components, dim)
    message = "`alpha` must be symmetric positive definite, but somewhere it is not"
    faults.add(unsymmetric, f"{message} symmetric; pass (A + A.T) / 2.")
    faults.add(indefinite, f"{message} positive definite; build it as L @ L.T.")
    diagonal = slice(None, None, dim + 1)
    off_diagonal = [c for k, c in enumerate(alpha.components) if k % (dim + 1)]
    if alpha.is_constant and all(map(is_zero, off_diagonal)):
        ranges = alpha.low[diagonal], alpha.high[diagonal]
        return Samples(alpha.grid, alpha.components[diagonal], *ranges)
    return alpha


def _stand_in(law: SampledLaw, box: Box, typical: Real) -> Real:
    strength = typical_strength(law, box, typical)
    return strength if law.support is None else strength * law.support


def _with_stand_ins(
    alpha: Samples, laws: Sequence[SampledLaw], box: Box, typical: Real
) -> Samples:
    components = alpha.components
    for law in laws:
        stand_in = _stand_in(law, box, typical)
        if not law.entry:
            components = plus_isotropic(components, stand_in, box.dim)
            continue
        entries = list(as_matrix(components, box.dim))
        entries[law.entry[0] * (box.dim + 1)] += stand_in
        components = tuple(entries)
    return alpha.with_components(jnp.broadcast_arrays(*components))


def bulk_of(term: SampledTerm, sampler: Sampler, typical: Real) -> Bulk:
    """Checks the coefficients. Laws are looked at near the `typical` state."""
    zero = Samples(term.grid, (np.zeros(()),), np.zeros(1), np.zeros(1))
    alpha, gamma, *flows = term.data
    alpha = alpha or zero
    linear = None
    if sampler.holes:
        sampler.faults.add(
            numpy_if_known(is_empty([term.grid])),
            "`holes` cover the whole box, so no domain is left; shrink them.",
        )
    if any(law.kind is DIFFUSION for law in term.laws):
        linear = pulled_back(alpha, sampler, 2).components
        laws = [law for law in term.laws if law.has_strength]
        alpha = _with_stand_ins(alpha, laws, sampler.box, typical)
    alpha = _checked_alpha(alpha, sampler.box.dim, sampler.faults)
    beta, velocity = (flow and pulled_back(flow, sampler, 1) for flow in flows)
    gamma = pulled_back(gamma or zero, sampler)
    return Bulk(pulled_back(alpha, sampler, 2), gamma, beta, velocity, linear)


def capacity_of(term: SampledTerm, sampler: Sampler, typical: Real) -> Samples:
    """The capacity or, for a `storage`, a typical slope that stands in for one."""
    (capacity,) = term.data
    message = NOT_POSITIVE_CAPACITY
    if term.laws:
        total = sum(_stand_in(law, sampler.box, typical) for law in term.laws)
        total = jnp.broadcast_to(total, term.grid.stored_shape)
        capacity = Samples(
            term.grid, (total,), *ranges_over([total], term.grid.measure())
        )
        message = (
            "`storage` does not depend on the state in a part of the domain; make "
            "every piece `OfState`, as in `OfState(lambda s: capacity * s.y)`."
        )
    sampler.faults.add((capacity.low <= 0).any(), message)
    return capacity.weighted()
