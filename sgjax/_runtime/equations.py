"""Reading and running the equations of a jaxpr, in any version of JAX."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.extend.core as core

from .types import Real


def _for_mesh(parameter: Any, mesh: jax.sharding.AbstractMesh) -> Any:
    """Drops a layout over the mesh of the trace, if the run has another."""
    if not isinstance(parameter, jax.sharding.NamedSharding):
        return parameter
    is_concrete = isinstance(parameter.mesh, jax.sharding.Mesh)
    return parameter if is_concrete or parameter.mesh == mesh else None


def bind(equation: core.JaxprEqn) -> Callable[[Sequence[Real]], Sequence[Real]]:
    """The operation of a jaxpr's equation, as it was traced."""
    # The equation itself would keep its constants alive.
    primitive = equation.primitive
    parameters = equation.params
    context = equation.ctx

    def operation(arguments: Sequence[Real]) -> Sequence[Real]:
        # A solve makes the explicit axes of its caller's mesh automatic.
        mesh = jax.sharding.get_abstract_mesh()
        present = {key: _for_mesh(value, mesh) for key, value in parameters.items()}
        bound = primitive.get_bind_params(present)
        functions, bound = bound if isinstance(bound, tuple) else ((), bound)
        with context.manager, jax.sharding.use_abstract_mesh(mesh):
            results = primitive.bind(*functions, *arguments, **bound)
        return results if primitive.multiple_results else [results]

    return operation


def scan_counts(parameters: Mapping[str, Any]) -> tuple[int, int] | None:
    """How many constants and carries a scan has, as this version of JAX says it."""
    if "num_carry" in parameters:
        return parameters["num_consts"], parameters["num_carry"]
    if "ft_in" in parameters:
        consts, carry, _ = parameters["ft_in"].unpack()
        return len(consts), len(carry)
    return None
