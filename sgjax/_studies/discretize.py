"""The saddle-point system as a plain matrix, for research on the method."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._basis.contraction import Layout
from .._basis.elements import Degree
from .._data.timed import steady_error
from .._fields.field import Field
from .._krylov.direct import dense_matrix, require_dense
from .._operators.assembly import Assembly
from .._operators.equations import OptimalityEquations
from .._operators.state_assembly import assemble_state_equation
from .._operators.state_equation import StateEquation
from .._operators.systems import SaddleSystem
from .._operators.weight import Weight
from .._pipeline.options import require_type
from .._preconditioners.base import AbstractPreconditioner
from .._preconditioners.reduced.inverse import inverse_of
from .._problem.control import ControlProblem
from .._problem.evolution import Evolution
from .._results.solution import Solution
from .._runtime.checks import Faults
from .._runtime.types import Real, Vector
from .._sampling.sample import sample
from .._sampling.sampled import Sampled
from .._sampling.statement import Statement


class DiscreteSystem(eqx.Module):
    """The symmetric, well-scaled system W A W x = W b, on flat vectors.

    A is the `SaddleSystem`, and W its `weight`. The unknown x
    is the modes of y and then those of √ρ u, divided by W. A cost whose weight on y is
    far from one is first divided by a power of two near that weight, and ρ with it.

    Attributes:
        rhs: The right-hand side.
        blocks: The unscaled system, with its operator and masses.
    """

    rhs: Float[Array, " n"]
    blocks: SaddleSystem
    _state: StateEquation
    _adjoint_unit: Float[Real, ""]

    def mv(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The matrix times a vector, matrix-free."""
        if jnp.shape(x) != self.rhs.shape:
            raise ValueError(
                f"`x` must have the shape of `rhs`, {self.rhs.shape}, but has shape "
                f"{jnp.shape(x)}; use `jax.vmap` for several vectors."
            )
        return _scaled_product(self.blocks, jnp.asarray(x))

    def as_matrix(self) -> Float[Array, "n n"]:
        """The dense matrix."""
        require_dense(self.rhs.size, "The matrix", "lower `degree`, or use `mv`")
        return _as_matrix(self)

    def inverse(
        self, preconditioner: AbstractPreconditioner
    ) -> Callable[[Array], Array]:
        """A preconditioner's P⁻¹, in this scaling and on flat vectors."""
        unscaled = inverse_of(preconditioner, self.blocks)
        weight = self.blocks.weight
        return lambda x: _conjugated(unscaled, weight.inverse(), x)

    def to_vector(self, solution: Solution) -> Float[Array, " n"]:
        """A solution as the unknown x."""
        if self.blocks.operator.own.controlled is not None:
            raise ValueError(
                "With control on a Dirichlet face, x also holds that face's "
                "multiplier, which `solution` does not keep; solve this system for x."
            )
        state = solution.state
        adjoint = solution.adjoint
        if not (isinstance(state, Field) and isinstance(adjoint, Field)):
            raise steady_error("solution")
        y = self._state.from_legendre([state.coefficients])
        adjoint = self._state.from_legendre([adjoint.coefficients], is_lifted=False)
        return _flatten((y, adjoint / self._adjoint_unit), self.blocks.weight.inverse())

    def __repr__(self) -> str:
        return f"DiscreteSystem(unknowns={self.rhs.shape[-1]})"


def _flatten(pair: Vector, weight: Weight) -> Array:
    return jnp.concatenate([part.ravel() for part in weight(pair)])


def _conjugated(function: Callable, weight: Weight, x: Array) -> Array:
    pair = weight(tuple(x.reshape(2, *weight.modes.shape)))
    return _flatten(function(pair), weight)


@jax.jit
def _scaled_product(blocks: SaddleSystem, x: Array) -> Array:
    return _conjugated(blocks.mv, blocks.weight, x)


@jax.jit
def _as_matrix(system: DiscreteSystem) -> Array:
    return dense_matrix(system.mv, system.rhs)


@jax.jit
def _assemble(sampled: Sampled) -> DiscreteSystem:
    assembly = Assembly.of(sampled)
    equations = OptimalityEquations.of(assembly, assemble_state_equation(assembly))
    if not equations.is_linear:
        raise ValueError(
            "`problem` is nonlinear, so it has no single linear system; leave out its "
            "`bounds`, `state_bounds`, `sparsity`, `constraints`, `costs`, "
            "`nonlinearity` and `OfState`."
        )
    blocks = equations.linearise(equations.zeros())
    rhs = _flatten(equations.rhs(), blocks.weight)
    return DiscreteSystem(rhs, blocks, equations.state, equations.adjoint_unit)


def sample_for_study(
    problem: ControlProblem, degree: Degree, faults: Faults
) -> Sampled:
    require_type(problem, ControlProblem, "problem")
    if isinstance(problem.pde, Evolution):
        raise ValueError(
            "`problem` holds an `Evolution`, which cannot be combined with "
            "`discretize`, `spectrum`, `residual_history` or `tune_preconditioner`; "
            "study its steady `pde`, or read `stats` off a solve."
        )
    statement = Statement.of(problem, None, faults)
    return sample(statement, statement.sampler(degree, Layout(), faults), None)


def assemble(sampled: Sampled, faults: Faults) -> DiscreteSystem:
    return faults.attach(_assemble(sampled))


def discretize(problem: ControlProblem, degree: Degree) -> DiscreteSystem:
    """The saddle-point system that `solve` solves for a linear problem.

    Args:
        problem: A problem without bounds, sparsity, constraints or a nonlinearity.
        degree: The degree N ≥ 2: an int, or one for each axis; or `Elements`.
    """
    faults = Faults()
    return assemble(sample_for_study(problem, degree, faults), faults)
