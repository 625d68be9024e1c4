"""The exact solve in one element of a march.

The eigenvectors of the element's ∂/∂t part its nodes in time. Each pair of complex
eigenvalues λ leaves one steady system B + λ·capacity, which is factorised as two real
fields. A B that varies within the element is taken at its mean.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._basis import legendre
from ..._basis.contraction import Volume
from ..._basis.matrix import as_dtype
from ..._basis.time_axis import reference_element
from ..._operators.cdr_operator import CDROperator
from ..._runtime.types import Real
from ..assembly import interleaved
from ..base import AbstractPreconditioner, ExactInverse
from ..dissection.exact import Factorised, checked_plan
from ..dissection.factors import factorise
from ..dissection.matrices import Assembler

# The eigenvectors lose half a digit for each degree; this leaves float32 a few.
MOST_DEGREE = 8


class _Pairs(NamedTuple):
    """The eigenvalues of an element of length one, and the maps to and from them."""

    rates: Float[np.ndarray, "pairs 2"]  # Their real and imaginary parts.
    into: Float[np.ndarray, "pairs 2 nodes"]
    out_of: Float[np.ndarray, "pairs 2 nodes"]


@legendre.cached
def _pairs(degree: int) -> _Pairs:
    rates, vectors = np.linalg.eig(reference_element(degree).scaled_derivative)
    kept = np.imag(rates) >= 0
    # The conjugate of a solution is the solution for the conjugate eigenvalue.
    columns = (vectors * (1 + (np.imag(rates) > 0))[None]).T[kept]
    parts = lambda z: np.stack([z.real, z.imag], axis=1)
    return _Pairs(*map(parts, (rates[kept], np.linalg.inv(vectors)[kept], columns)))


class StepInverse(ExactInverse):
    """Solves in an element of the length for which it was factorised."""

    inverses: Factorised  # One for each pair, on a leading axis.
    degree: int = eqx.field(static=True)
    is_transposed: bool = eqx.field(static=True, default=False)

    def __call__(self, residual: Volume) -> Volume:
        _, into, out_of = (x.astype(residual.dtype) for x in _pairs(self.degree))
        if self.is_transposed:
            into, out_of = out_of, into
        loads = jnp.tensordot(into, residual, 1, precision="highest")
        solve = lambda inverse, load: jnp.stack(inverse(list(load)))
        solved = jax.vmap(solve)(self.inverses, loads)
        return jnp.einsum("pfn,pf...->n...", out_of, solved, precision="highest")

    def transpose(self) -> "StepInverse":
        return StepInverse(
            self.inverses.transpose(), self.degree, not self.is_transposed
        )


def _step_inverse(operator: CDROperator) -> StepInverse:
    """Factorises one step, of the mean length of the operator's elements."""
    if operator.is_transposed:
        return _step_inverse(operator.transpose()).transpose()
    steady = operator.mean()
    time = operator.time
    assert time is not None
    assembler = Assembler(steady.unknowns)
    rates = _pairs(time.degree).rates
    unknowns = (time.degree + 1) * math.prod(line.size for line in assembler.lines)
    plan = checked_plan(
        assembler.lines,
        2,
        f"`DissectionPreconditioner` on {unknowns:,} unknowns a step",
        "lower `degree` or `time`, or leave `preconditioner` as None",
        copies=len(rates),
    )
    b = assembler.operator(steady, is_alone=False)
    mass = assembler.interior(steady, assembler.mass(steady.capacity()))
    mass *= (time.elements / time.duration).astype(mass.dtype)

    def factors(rate: Real) -> Factorised:
        # For the real part and minus the imaginary, which keeps B's symmetry.
        real = b + rate[0] * mass
        imaginary = rate[1] * mass
        blocks = [[real, imaginary], [imaginary, -real]]
        found = factorise(interleaved(blocks), plan, 2, steady.is_self_adjoint)
        return Factorised(found, steady.space.layout)

    return StepInverse(jax.vmap(factors)(rates.astype(b.dtype)), time.degree)


class DissectionInTime(AbstractPreconditioner):
    """What `DissectionPreconditioner` stands for in a march.

    Attributes:
        is_shared: Whether the PDE is linear and steady, and the elements are equal.
        shared: The factors of all those elements, once they are set up.
    """

    is_shared: bool = eqx.field(static=True)
    shared: StepInverse | None = None
    is_to_scale: ClassVar[bool] = True
    is_exact: ClassVar[bool] = True
    takes_masks: ClassVar[bool] = True

    @property
    def is_kept(self):
        """Reverse mode would otherwise store the factors of every step."""
        return self.is_shared

    def for_march(self, operator):
        return (
            DissectionInTime(True, _step_inverse(operator)) if self.is_shared else self
        )

    def prepare(self, system):
        if self.shared is None:
            return _step_inverse(system.operator)
        shared = as_dtype(self.shared, system.weight.dtype)
        return shared.transpose() if system.operator.is_transposed else shared
