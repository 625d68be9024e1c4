"""A Python function as a pytree: its numbers are leaves, its program is static.

`jit` knows a function by its identity. That compiles again for every new lambda,
and misses a change to a variable that an old one reads. Tracing the function anew
and comparing programs has neither fault, and exposes what it closes over.
"""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._checks import as_real, working_dtype
from .._types import Real

# The argument whose function is being traced, if any.
being_frozen: ContextVar[str | None] = ContextVar("being_frozen", default=None)


def _parameter_key(value: object) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_parameter_key, value))
    if isinstance(value, core.ClosedJaxpr):
        return _structure(value.jaxpr), tuple(map(id, value.consts))
    return _structure(value) if isinstance(value, core.Jaxpr) else value


def _has_rule(equation: core.JaxprEqn) -> bool:
    is_custom = equation.primitive.name.startswith("custom_")
    return is_custom and "call_jaxpr" in equation.params


def _parameters_key(equation: core.JaxprEqn) -> Hashable:
    parameters = equation.params
    if equation.primitive.name == "jit":  # JAX's own cache keeps these identical.
        return tuple(parameters.items())
    if _has_rule(equation):  # A new object at every trace; see `_derivative_key`.
        return _parameter_key(parameters["call_jaxpr"])
    return tuple((name, _parameter_key(value)) for name, value in parameters.items())


def _structure(jaxpr: Any) -> Hashable:
    """Equal for two programs only if they compute the same thing."""
    numbers: dict[Any, int] = {}

    def keys(atoms: Any) -> Hashable:
        return tuple(
            (np.asarray(atom.val).tobytes(), atom.aval)
            if isinstance(atom, core.Literal)
            else (numbers.setdefault(atom, len(numbers)), atom.aval)
            for atom in atoms
        )

    inputs = keys([*jaxpr.constvars, *jaxpr.invars])
    equations = tuple(
        (e.primitive, _parameters_key(e), keys(e.invars), keys(e.outvars))
        for e in jaxpr.eqns
    )
    return inputs, equations, keys(jaxpr.outvars)


def _has_rules(jaxpr: Any) -> bool:
    equations = [e for e in jaxpr.eqns if e.primitive.name != "jit"]
    nested = (inner for e in equations for inner in core.jaxprs_in_params(e.params))
    return any(map(_has_rule, equations)) or any(map(_has_rules, nested))


def _derivative_key(run: Callable, jaxpr: Any) -> Hashable:
    """Tells apart programs that differ only in a custom derivative rule."""
    if not _has_rules(jaxpr):
        return None
    gradient = jax.grad(lambda inputs: run(*inputs)[0].sum(), allow_int=True)
    inputs = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in jaxpr.invars]
    try:
        closed = jax.make_jaxpr(gradient)(inputs)
        constants = tuple(np.asarray(c).tobytes() for c in closed.consts)
    except (TypeError, ValueError, NotImplementedError):  # It has no gradient.
        return object()
    return _structure(closed.jaxpr), constants


class _Program:
    def __init__(self, jaxpr: Any):
        self.run = core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))
        self._key = _structure(jaxpr), _derivative_key(self.run, jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


def _hoist_numbers(closed: Any) -> tuple[Any, list[Real]]:
    """Turns a program's constants and float literals into leading arguments."""
    jaxpr = closed.jaxpr
    variables = list(jaxpr.constvars)
    numbers = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]

    def hoist(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or aval.dtype.kind != "f":
            return atom
        variables.append(core.Var(aval))
        numbers.append(np.asarray(atom.val, aval.dtype))
        return variables[-1]

    equations = [e.replace(invars=list(map(hoist, e.invars))) for e in jaxpr.eqns]
    outputs = list(map(hoist, jaxpr.outvars))
    inputs = [*variables, *jaxpr.invars]
    hoisted = jaxpr.replace(
        constvars=[], invars=inputs, outvars=outputs, eqns=equations
    )
    return hoisted, numbers


def _refuse_missing_coordinate(jaxpr: Any, name: str) -> None:
    """JAX clamps an index that is out of range, so `x[2]` in 2D would read `x[1]`."""
    point = jaxpr.invars[-1]
    dim = point.aval.shape[0]
    # An index in range gives a plain slice; others are wrapped by a `select_n`.
    indices = {
        e.outvars[0]: e.invars[1].val
        for e in jaxpr.eqns
        if e.primitive.name == "select_n" and isinstance(e.invars[1], core.Literal)
    }
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice" and equation.invars[0] is point:
            start = equation.invars[1]
            index = start.val if isinstance(start, core.Literal) else indices.get(start)
            if index is not None and not -dim <= index < dim:
                raise ValueError(
                    f"`{name}` reads x[{int(index)}], but the box has {dim} axes; the "
                    f"last coordinate is x[{dim - 1}]."
                )


class FrozenFunction(eqx.Module):
    """A traced function whose last argument is a point."""

    numbers: list[Real]
    program: _Program = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, function: Callable, name: str, *shapes: tuple[int, ...]):
        def real_valued(*arguments: Array) -> Array:
            return jnp.asarray(as_real(function(*arguments), name), working_dtype())

        arguments = [jax.ShapeDtypeStruct(shape, working_dtype()) for shape in shapes]
        token = being_frozen.set(name)
        try:
            closed = jax.make_jaxpr(real_valued)(*arguments)
        except (jax.errors.JAXTypeError, IndexError, TypeError) as error:
            raise TypeError(
                f"`{name}` could not be evaluated at one point x of shape "
                f"{shapes[-1]}. Write it for a single point, with `jax.numpy` and "
                f"`jnp.where` in place of NumPy, `math` and `if`. It raised: {error}"
            ) from error
        finally:
            being_frozen.reset(token)
        _refuse_missing_coordinate(closed.jaxpr, name)
        jaxpr, self.numbers = _hoist_numbers(closed)
        self.program = _Program(jaxpr)
        self.shape = closed.out_avals[0].shape

    def __call__(self, *arguments: Real) -> Array:
        return self.program.run(*self.numbers, *arguments)[0]
