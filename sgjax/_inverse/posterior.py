"""The Laplace approximation of a posterior."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from .._basis.contraction import safe_norm
from .._data.box import as_points, unpin
from .._fields.field import Field
from .._runtime.checks import is_known
from .._runtime.programs import small_program
from .._runtime.status import Result
from .._runtime.types import Real, RealLike
from .low_rank import narrowed
from .priors import JointPrior, is_prior

# Each value's deviation takes a few vectors like the noise, so they go in batches.
_BATCH = 256


class InversionStats(NamedTuple):
    """The Gauss-Newton steps, and the iterations of conjugate gradients in them all."""

    newton_steps: Int[Array, ""]
    iterations: Int[Array, ""]


class Posterior(eqx.Module):
    """The Gaussian that matches the posterior at its peak. `invert` returns it.

    It is exact for a linear model. Its methods compose with `jit`, `vmap` and `grad`.
    If the prior was a dict or a tuple, then so is each of their results, and
    `posterior[key]` is the posterior of one member.

    Attributes:
        eigenvalues: In descending order, how much more precise the data are than the
            prior, in each direction that they inform. Those above 1 count.
        objective: The negative log posterior at `mean`: half the sum of squares of the
            residuals in units of `noise`, and of the prior's noise.
        misfit: The root mean square of those residuals. A good fit has about 1, or less
            if there are few readings for each eigenvalue above 1.
        success: Whether the search converged.
        result: How it ended, as a `Result`.
        stats: Its `newton_steps`, and the `iterations` of conjugate gradients.
    """

    eigenvalues: Float[Array, " k"]
    objective: Float[Array, ""]
    misfit: Float[Array, ""]
    success: Bool[Array, ""]
    result: Result
    stats: InversionStats
    _prior: JointPrior
    _peak: Float[Array, " n"]  # The most probable noise of the prior.
    _vectors: Float[Array, "k n"]
    _path: tuple[Any, ...] = eqx.field(static=True, default=())

    def _member(self, tree: PyTree) -> PyTree:
        for key in self._path:
            tree = tree[key]
        return tree

    def __getitem__(self, key: Any) -> "Posterior":
        """The posterior of one member of the prior, whatever the others' values."""
        if is_prior(priors := self._member(self._prior.priors)):
            raise TypeError("This posterior is of one parameter, so it has no members.")
        priors[key]  # A wrong key raises here.
        return dataclasses.replace(self, _path=(*self._path, key))

    @property
    def mean(self) -> Any:
        """The most probable parameter: a `Field`, an array, or a pytree of them.

        A field may have a higher degree than its prior was given.
        """
        return self._member(self._prior(self._peak))

    def sample(self, key: PRNGKeyArray) -> Any:
        """A random draw, which is a parameter like `mean`."""
        return self._member(_draw(self, key))

    def deviation(self, points: RealLike | None = None) -> Any:
        """The standard deviation of a field's values, or of each entry of an array.

        Args:
            points: Where to read a field, with shape `(..., d)`. Arrays need none.
        """
        prior = self._prior
        indices = prior.arranged(list(range(len(prior.members))))
        return jax.tree.map(lambda k: self._deviation(k, points), self._member(indices))

    def _deviation(self, index: int, points: RealLike | None) -> Array:
        mean = self._prior.members[index](self._prior.noise_of(index, self._peak))
        if not isinstance(mean, Field):
            return _deviations(self, index, jnp.arange(mean.size)).reshape(mean.shape)
        if points is None:
            raise ValueError(
                "`points` is missing, but a field has a deviation at each point; call "
                "`deviation(points)`."
            )
        values = mean(points)
        flat = as_points(points, mean.box.dim).reshape(-1, mean.box.dim)
        # Adding the values keeps their check of the points, under `jit` too.
        return _deviations(self, index, flat).reshape(values.shape) + 0 * values

    def _narrowed(self, noise: Float[Array, " n"]) -> Float[Real, " n"]:
        return narrowed(self.eigenvalues, self._vectors, noise)

    def __repr__(self) -> str:
        if not (eqx.is_array(self.misfit) and is_known(self.misfit)):
            return "Posterior(...)"
        return (
            f"Posterior(misfit={float(self.misfit):.3g}, "
            f"informed={int((self.eigenvalues > 1).sum())}, result={self.result!r})"
        )


@small_program
def _draw(posterior: Posterior, key: PRNGKeyArray) -> PyTree:
    peak = posterior._peak
    noise = jax.random.normal(key, peak.shape, peak.dtype)
    return posterior._prior(peak + posterior._narrowed(noise))


@small_program
def _deviations(posterior: Posterior, index: int, places: Real) -> Array:
    """One parameter's posterior deviations, at points or at flat indices."""
    prior = posterior._prior

    def read(noise: Array, place: Real) -> Real:
        parameter = prior.members[index](prior.noise_of(index, noise))
        if isinstance(parameter, Field):
            return unpin(parameter).value_at(place)
        return parameter.ravel()[place]

    def deviation(place: Real) -> Array:
        slopes = jax.grad(read)(posterior._peak, place)
        return safe_norm(posterior._narrowed(slopes))

    if len(places) <= _BATCH:
        return jax.vmap(deviation)(places)
    return jax.lax.map(deviation, places, batch_size=_BATCH)
