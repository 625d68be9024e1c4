"""The Matérn prior, as a sum of waves with random amplitudes.

A stationary covariance is the Fourier integral of its spectrum. A quadrature of that
integral, with a sine and a cosine at each frequency, is a random field that knows of no
boundary, so its variance is the same up to the faces. The frequencies form a tensor
grid, so a draw costs one matrix product an axis.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jaxtyping import Array, Float

from .._basis.axis import AbstractAxis
from .._basis.contraction import Layout
from .._basis.elements import Degree
from .._data.box import Box, require_box
from .._data.datum import Datum
from .._fields.field import Field
from .._fields.fitting import fit_field
from .._resolution.troubles import ResolutionWarning
from .._runtime.checks import as_real, as_scalar, is_known, working_dtype
from .._runtime.programs import small_program
from .._runtime.types import Real, RealLike
from .._runtime.warn import warn
from .priors import AbstractPrior, checked_positive

# Evenly spaced frequencies repeat the field, after this many lengths of the box.
_PERIOD = 1.1
# Further frequencies crowd near zero, and so keep long waves from repeating as soon.
_CROWDED = 7
# The share of the variance beyond an axis's resolution from which a user is warned.
_MOST_UNRESOLVED = 0.05


def _highest_frequency(axis: AbstractAxis) -> int:
    """On [−1, 1], a degree of n follows about n radians in each unit of length."""
    return axis.degree * axis.pattern.cells


def _frequency_count(axis: AbstractAxis) -> int:
    even = math.ceil(_PERIOD * _highest_frequency(axis) / math.pi)
    return max(even + _CROWDED, math.ceil(axis.pattern.nodes / 2))


def _frequencies(axis: AbstractAxis, length: Real) -> tuple[Array, Array]:
    """The nodes and weights of the midpoint rule in k = a·ω + b·asinh(ω·length).

    Args:
        length: The correlation length, with the axis mapped to [−1, 1].
    """
    count = _frequency_count(axis)
    highest = _highest_frequency(axis)
    a = _PERIOD / math.pi
    b = (count - a * highest) / jnp.arcsinh(highest * length)
    k = jnp.arange(count, dtype=length.dtype) + 0.5

    # In s = asinh(ω·length), k is convex, so Newton's method descends from a bound.
    def improve(_, s: Array) -> Array:
        excess = a / length * jnp.sinh(s) + b * s - k
        return s - excess / (a / length * jnp.cosh(s) + b)

    bound = jnp.minimum(k / b, jnp.arcsinh(k * length / a))
    s = jax.lax.fori_loop(0, 8, improve, bound)
    return jnp.sinh(s) / length, 1 / (a + b * length / jnp.cosh(s))


def _spectrum(squares: Real, nu: float) -> Array:
    """The density of ω·length over the positive orthant: Student's, of order 2ν."""
    half = squares.ndim / 2
    if math.isinf(nu):
        return (2 / math.pi) ** half * jnp.exp(-squares / 2)
    scale = math.exp(math.lgamma(nu + half) - math.lgamma(nu))
    decay = jnp.exp(-(nu + half) / 2 * jnp.log1p(squares / (2 * nu)))
    return scale * (2 / (nu * math.pi)) ** half * decay**2


def _variances(
    frequencies: list[Array], weights: list[Array], nu: float
) -> Float[Real, "*frequencies"]:
    """Each wave's share of the variance, for frequencies in units of 1/length."""
    cells = Layout().outer(weights)
    shares = cells * _spectrum(Layout().outer_sum([w**2 for w in frequencies]), nu)
    # What lies beyond the highest frequencies is spread evenly over those below. The
    # bound on that tail keeps the quadrature's error from roughening a smooth field.
    tail = sum(n * shares.take(n - 1, i).sum() for i, n in enumerate(shares.shape)) / nu
    shares += jnp.clip(1 - shares.sum(), 0, tail) * cells / cells.sum()
    return shares / shares.sum()


def waves_of(prior: "MaternPrior") -> tuple[list[Real], Real]:
    """For each axis the coefficients of its waves, and their products' amplitudes."""
    mean = prior.mean
    dtype = working_dtype()
    lengths = jnp.asarray(2 * prior.length / mean.box.lengths, dtype)
    frequencies = []
    weights = []
    waves = []
    for axis, length in zip(mean.axes, lengths, strict=True):
        nodes, widths = _frequencies(axis, length)
        frequencies.append(nodes * length)
        weights.append(widths * length)
        rule = axis.lobatto()
        phases = jnp.outer(jnp.asarray(rule.nodes, dtype), nodes)
        values = jnp.stack([jnp.cos(phases), jnp.sin(phases)], -1)
        values = values.reshape(len(phases), -1)
        waves.append(Layout().along(rule.projection(axis), values, 0))
    # The floor keeps the root's derivative finite where a smooth spectrum underflows.
    shares = _variances(frequencies, weights, prior.nu)
    amplitudes = jnp.sqrt(shares + jnp.finfo(dtype).eps ** 2)
    for i in range(amplitudes.ndim):  # A cosine and a sine share each.
        amplitudes = amplitudes.repeat(2, i)
    return waves, prior.deviation * amplitudes


@small_program
def _draw(prior: "MaternPrior", noise: Array) -> Real:
    """The coefficients of a draw."""
    waves, amplitudes = waves_of(prior)
    return prior.mean.coefficients + Layout().contract(waves, amplitudes * noise)


class MaternPrior(AbstractPrior):
    """A Gaussian random `Field` with a Matérn covariance, in scikit-learn's convention.

    For ν = 1.5 two values at a distance r have the covariance
    σ² (1 + √3 r/ℓ) exp(−√3 r/ℓ). That holds up to the faces and corners of the box.
    `prior(noise)` turns standard normal numbers of shape `prior.shape` into a draw.
    It is differentiable in them, and in `length`, `deviation` and `mean`.

    Args:
        box: Where the field is defined. Distances are in the box's own coordinates.
        degree: That of the field, at least 1: an int, one for each axis, or `Elements`.
            It need not be that of a solve.
        length: The correlation length ℓ: one number, or one for each axis.
        deviation: The standard deviation σ of the value at any point.
        nu: The smoothness ν, a positive Python number. With 0.5 the covariance is
            exponential, and with `inf` Gaussian.
        mean: The mean, as any datum.
    """

    mean: Field
    length: Float[Real, " d"]
    deviation: Float[Real, ""]
    nu: float = eqx.field(static=True)

    def __init__(
        self,
        box: Box,
        degree: Degree,
        *,
        length: RealLike,
        deviation: RealLike = 1,
        nu: float = 1.5,
        mean: Datum = 0,
    ):
        require_box(box, "box")
        lengths = as_real(length, "length")
        if lengths.shape not in [(), (box.dim,)]:
            raise ValueError(
                f"`length` has shape {lengths.shape}; give one number, or one for each "
                f"of the box's {box.dim} axes."
            )
        self.length = checked_positive(lengths * np.ones(box.dim), "length")
        self.deviation = checked_positive(
            as_scalar(deviation, "deviation"), "deviation"
        )
        if not (is_known(nu) and as_scalar(nu, "nu") > 0):
            raise ValueError(
                f"`nu` must be a positive number that is not traced, but is {nu!r}."
            )
        self.nu = float(nu)
        self.mean = fit_field(box, degree, mean, name="mean", least_degree=1)
        self._warn_if_unresolved()

    def _warn_if_unresolved(self) -> None:
        box = self.mean.box
        axes = self.mean.axes
        if not is_known(self.length, box):
            return
        sides = np.asarray(box.upper) - np.asarray(box.lower)
        highest = np.array(list(map(_highest_frequency, axes)))
        reach = highest * 2 * np.asarray(self.length) / sides
        lost = 2 * scipy.stats.t.sf(reach.min(), 2 * self.nu)
        if lost > _MOST_UNRESOLVED:
            warn(
                f"`degree` is too low for the prior's `length`: {lost:.0%} of the "
                "variance lies in waves that it cannot follow, so draws are smoother "
                "than stated. Raise `degree`, `length` or `nu`.",
                ResolutionWarning,
            )

    @property
    def shape(self):
        return tuple(2 * _frequency_count(axis) for axis in self.mean.axes)

    def _parameter(self, noise) -> Field:
        return self.mean.replaced(_draw(self, noise), None)
