"""Gaussian priors, each as an affine function of standard normal numbers."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._runtime.checks import Faults, as_real, not_finite, not_positive, working_dtype
from .._runtime.types import Real, RealLike


class AbstractPrior(eqx.Module):
    """A Gaussian distribution of one parameter: a field, or an array."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the standard normal numbers that make one draw."""

    @abc.abstractmethod
    def _parameter(self, noise: Array) -> Any:
        """`__call__`, for noise that has been checked."""

    def __call__(self, noise: RealLike) -> Any:
        """The draw that these standard normal numbers stand for; 0 gives the mean."""
        noise = jnp.asarray(as_real(noise, "noise"), working_dtype())
        if noise.shape != self.shape:
            raise ValueError(
                f"`noise` has shape {noise.shape}, but this prior takes `prior.shape`, "
                f"which is {self.shape}; use `jax.vmap` for several draws."
            )
        return self._parameter(noise)

    def sample(self, key: PRNGKeyArray) -> Any:
        """A random draw."""
        return self(jax.random.normal(key, self.shape, working_dtype()))


def checked_positive(value: Real, name: str) -> Real:
    """The value, behind a check that holds under `jit` too."""
    faults = Faults()
    faults.add(not_positive(value), f"`{name}` must be positive and finite.")
    return faults.attach(value)


class NormalPrior(AbstractPrior):
    """Independent normal distributions for a number, or for an array of them.

    Args:
        mean: The mean of each.
        deviation: The standard deviation of each. The two arguments are broadcast.
    """

    mean: Real
    deviation: Real

    def __init__(self, mean: RealLike = 0, deviation: RealLike = 1):
        faults = Faults()
        mean = as_real(mean, "mean")
        faults.add(not_finite(mean), "`mean` must be finite.")
        self.mean = faults.attach(mean)
        self.deviation = checked_positive(as_real(deviation, "deviation"), "deviation")
        try:
            np.broadcast_shapes(self.mean.shape, self.deviation.shape)
        except ValueError as error:
            raise ValueError(
                f"`mean` has shape {self.mean.shape} and `deviation` has "
                f"{self.deviation.shape}; give one deviation, or one for each mean."
            ) from error

    @property
    def shape(self):
        return np.broadcast_shapes(self.mean.shape, self.deviation.shape)

    def _parameter(self, noise) -> Array:
        mean, deviation = jnp.broadcast_arrays(self.mean, self.deviation)
        return mean + deviation * noise


def is_prior(node: object) -> bool:
    return isinstance(node, AbstractPrior)


class JointPrior(eqx.Module):
    """A pytree of independent priors, whose noises lie end to end in one vector."""

    priors: PyTree[AbstractPrior]

    def __check_init__(self):
        members = self.members
        if not members or not all(map(is_prior, members)):
            raise TypeError(
                "`prior` must be a `MaternPrior`, a `NormalPrior`, or a dict or tuple "
                f"of them, but is {self.priors!r}."
            )

    @property
    def members(self) -> list[AbstractPrior]:
        return jax.tree.leaves(self.priors, is_leaf=is_prior)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [prior.shape for prior in self.members]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def arranged(self, values: list[Any]) -> PyTree:
        """One value for each prior, in the priors' own tree."""
        return jax.tree.structure(self.priors, is_leaf=is_prior).unflatten(values)

    def span_of(self, index: int) -> slice:
        """Where the noise of one of the priors lies in that of all."""
        sizes = list(map(math.prod, self.shapes))
        return slice(sum(sizes[:index]), sum(sizes[: index + 1]))

    def noise_of(self, index: int, noise: Float[Array, " n"]) -> Array:
        """The part of the noise that one of the priors takes."""
        return noise[self.span_of(index)].reshape(self.shapes[index])

    def __call__(self, noise: Float[Array, " n"]) -> PyTree:
        members = enumerate(self.members)
        return self.arranged([prior(self.noise_of(k, noise)) for k, prior in members])
