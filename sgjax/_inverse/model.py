"""The user's model, compiled, and its linearisation in the prior's noise."""

import abc
import functools
import time
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._runtime.checks import working_dtype
from .._runtime.programs import draft_options
from .._runtime.types import Real
from .._tracing.program import Fixed
from .._tracing.splitting import fingerprint
from .priors import JointPrior
from .readings import Readings

Vector = Float[np.ndarray, " _"]


class AbstractLinearisation(abc.ABC):
    """The residuals r at one value z of the prior's noise, and their Jacobian J.

    Residuals are in units of the readings' deviations.
    """

    z: Vector
    residuals: Vector

    @property
    def objective(self) -> float:
        """The negative log posterior, ½‖r‖² + ½‖z‖²."""
        with np.errstate(over="ignore"):
            return float(self.residuals @ self.residuals + self.z @ self.z) / 2

    @abc.abstractmethod
    def push(self, direction: Vector) -> Vector:
        """J times a change of z."""

    @abc.abstractmethod
    def pull(self, weights: Vector) -> Vector:
        """Jᵀ times a vector like the residuals."""


class _Drafted:
    """A function that is compiled as a draft, and properly once that would have paid.

    It uses Equinox's `jit`, which keeps a failed solve from printing a traceback.
    """

    def __init__(self, function: Callable):
        self._proper = eqx.filter_jit(function)
        # Around the same trace, so that the results of both have one tree structure.
        self._draft = cast(Any, eqx.filter_jit)(
            lambda *arguments: self._proper(*arguments),
            compiler_options=draft_options(),
        )
        self._credit: float | None = None

    def __call__(self, *arguments: PyTree) -> PyTree:
        if self._credit is not None and self._credit < 0:
            return self._proper(*arguments)
        start = time.perf_counter()
        results = self._draft(*arguments)
        seconds = time.perf_counter() - start
        self._credit = seconds if self._credit is None else self._credit - seconds
        return results


class _Programs:
    """What is compiled for one model: its value, and the two products with J."""

    def __init__(self, traced: jax.extend.core.ClosedJaxpr):
        forward = jax.extend.core.jaxpr_as_fun(traced)

        def linearise(prior: JointPrior, kept: Real, z: Array):
            def predict(z: Array) -> Array:
                outputs = forward(*jax.tree.leaves(prior(z)))
                flat = jnp.concatenate([jnp.ravel(x) for x in outputs])
                return flat[kept].astype(z.dtype)

            return jax.linearize(predict, z)

        def pull(linear: Callable, z: Array, weights: Array) -> Array:
            return jax.linear_transpose(linear, z)(weights)[0]

        self.linearise = _Drafted(linearise)
        self.push = jax.jit(lambda linear, z, direction: linear(direction))
        self.pull = jax.jit(pull)
        self.lacks: str | None = None
        self._is_examined = False

    def examine(self, linear: Callable, z: Array, predicted: Array) -> None:
        """Finds out once whether JAX refuses forward or reverse mode."""
        if self._is_examined:
            return
        refusals = TypeError, ValueError, NotImplementedError
        try:
            self.push.lower(linear, z, z)
        except refusals:  # As for a `custom_vjp`.
            self.lacks = "push"
        try:
            self.pull.lower(linear, z, predicted)
        except refusals:  # As for a `while_loop`.
            if self.lacks:
                raise
            self.lacks = "pull"
        self._is_examined = True


@functools.lru_cache(4)
def _programs_for(traced: Fixed) -> _Programs:
    return _Programs(traced.value)


class _MatrixFree(AbstractLinearisation):
    """Each product runs the model's derivative, with the factors that it has kept."""

    def __init__(self, model: "Model", z: Vector):
        self.z = z
        self._at = jnp.asarray(z, working_dtype())
        self._programs = model.programs
        readings = model.readings
        predicted, self._linear = self._programs.linearise(
            model.prior, readings.kept, self._at
        )
        self._noise = readings.noise
        self.residuals = (np.asarray(predicted) - readings.values) / self._noise
        self._programs.examine(self._linear, self._at, predicted)

    def _apply(self, product: Callable, x: Vector) -> Vector:
        result = product(self._linear, self._at, x.astype(self._at.dtype))
        result = np.asarray(result, np.float64)
        if not np.isfinite(result).all():
            raise FloatingPointError(
                "`forward` has a finite value, but a derivative that is NaN or "
                "infinite. Look for a root, a norm or a `where` that is differentiated "
                "at zero, as at a prior's mean of 0; `jax.debug_nans` finds it."
            )
        return result

    def push(self, direction):
        return self._apply(self._programs.push, direction) / self._noise

    def pull(self, weights):
        return self._apply(self._programs.pull, weights / self._noise)


class _Assembled(AbstractLinearisation):
    """J as a matrix, for a model that has only one of the two products."""

    def __init__(self, products: _MatrixFree, lacks: str):
        self.z = products.z
        self.residuals = products.residuals
        self._products = products
        self._lacks = lacks

    @functools.cached_property
    def _matrix(self) -> Float[np.ndarray, "m n"]:
        products = self._products
        m, n = len(self.residuals), len(self.z)
        if self._lacks == "push":
            return np.stack([products.pull(np.eye(1, m, k)[0]) for k in range(m)])
        return np.stack([products.push(np.eye(1, n, k)[0]) for k in range(n)], axis=1)

    def push(self, direction):
        return self._matrix @ direction

    def pull(self, weights):
        return weights @ self._matrix


class Model:
    """A forward model with its prior and its readings.

    `forward` is traced anew, so it sees its variables as they are now. It is compiled
    only if no recent model had the same operations and numbers.
    """

    def __init__(
        self, forward: Callable[[Any], PyTree], prior: JointPrior, data: Any, noise: Any
    ):
        if not callable(forward):
            raise TypeError(
                f"`forward` must be a function of the parameter, but is {forward!r}."
            )
        example = jax.eval_shape(prior, jnp.zeros(prior.size, working_dtype()))
        traced, shapes = jax.make_jaxpr(lambda x: forward(x), return_shape=True)(
            example
        )
        self.prior = prior
        self.readings = Readings.like(shapes, data, noise)
        self.programs = _programs_for(Fixed(traced, fingerprint(traced)))

    def at(self, z: Vector) -> AbstractLinearisation:
        products = _MatrixFree(self, z)
        lacks = self.programs.lacks
        return products if lacks is None else _Assembled(products, lacks)
