"""The Matérn prior, and the degree that it needs."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jaxtyping import Array, Float

from .._basis.axis import AbstractAxis, ElementAxis, Polynomial
from .._basis.contraction import Layout
from .._basis.elements import Degree
from .._basis.matrix import array_module
from .._data.box import Box, require_box
from .._data.datum import Datum
from .._fields.field import Field
from .._fields.fitting import fit_field
from .._runtime.checks import (
    Faults,
    as_real,
    as_scalar,
    concrete_values,
    is_known,
    working_dtype,
)
from .._runtime.programs import small_program
from .._runtime.types import Real, RealLike
from .priors import AbstractPrior, checked_positive
from .waves import followed_frequency, frequency_count, spectrum_of, waves_at

# An axis may leave out this share of the variance. If it leaves out more, its degree is
# raised for the second share, or as far towards that as it can be.
_MOST_LEFT_OUT = 0.05
_AIMS = 0.01, 0.02, _MOST_LEFT_OUT
# No degree is raised beyond this many coefficients along an axis, or in all.
_LONGEST = 2500
_LARGEST = 2**19


def is_affordable(prior: "MaternPrior", degrees: Sequence[int]) -> bool:
    """Whether a prior may be raised to these degrees."""
    pairs = list(zip(prior.mean.axes, degrees, strict=True))
    sizes = [axis.pattern._replace(degree=n).size for axis, n in pairs]
    raised = [size for size, (a, n) in zip(sizes, pairs, strict=True) if n > a.degree]
    return max(raised, default=0) <= _LONGEST and math.prod(sizes) <= _LARGEST


def padded(field: Field, degrees: Sequence[int]) -> Field:
    """The same function, on the same elements at higher degrees."""
    axes: list[AbstractAxis] = []
    places = []
    for axis, degree in zip(field.axes, degrees, strict=True):
        if isinstance(axis, ElementAxis):
            axes.append(
                finer := ElementAxis(axis.cuts, axis.pattern._replace(degree=degree))
            )
            entries = finer.tables.entries[:, : axis.degree + 1]
            places.append(entries[axis.tables.is_entry])
        else:
            axes.append(Polynomial(degree))
            places.append(np.arange(axis.size))
    zeros = jnp.zeros([axis.size for axis in axes], field.coefficients.dtype)
    coefficients = zeros.at[np.ix_(*places)].set(field.coefficients)
    return Field.on_axes(field.box, axes, coefficients)


def reference_lengths(prior: "MaternPrior") -> Float[Real, " d"]:
    """The correlation lengths, with each side of the box mapped to [−1, 1]."""
    return 2 * prior.length / prior.mean.box.lengths


def waves_of(prior: "MaternPrior") -> tuple[list[Real], Real]:
    """For each axis the coefficients of its waves, and their products' amplitudes."""
    axes = prior.mean.axes
    lengths = jnp.asarray(reference_lengths(prior), working_dtype())
    frequencies, amplitudes = spectrum_of(axes, lengths, prior.nu)
    waves = []
    for axis, own in zip(axes, frequencies, strict=True):
        rule = axis.lobatto()
        waves.append(
            Layout().along(rule.projection(axis), waves_at(rule.nodes, own), 0)
        )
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
        degree: The least degree of the field, from 1: an int, one for each axis, or
            `Elements`. It need not be that of a solve. If it leaves out over 5% of the
            variance it is raised, or refused where `length` is traced. `invert` raises
            it further if the readings call for that.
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
        self.mean = self._resolving()

    def _resolving(self) -> Field:
        """The mean, at degrees that follow nearly all the variance."""
        mean = self.mean
        followed = [followed_frequency(axis) for axis in mean.axes]
        reach = array_module(followed).stack(followed) * reference_lengths(self)
        needed = lambda share: float(scipy.stats.t.isf(share / 2, 2 * self.nu))
        cause = (
            "`degree` is too low for the prior's `length` and `nu`, so draws would be "
            "smoother than stated"
        )
        if (known := concrete_values(reach)) is None:
            faults = Faults()
            faults.add(
                (reach < needed(_MOST_LEFT_OUT)).any(),
                f"{cause}, and it cannot be raised for a traced `length` or box. Raise "
                "`degree`, or keep `length` from falling so low.",
            )
            return mean.replaced(faults.attach(mean.coefficients), None)
        if known.min() >= needed(_MOST_LEFT_OUT):
            return mean
        degrees = []
        for share in _AIMS:
            factors = np.clip(needed(share) / known, 1, 2 * _LONGEST)
            degrees = np.ceil(factors * mean.degree).astype(int).tolist()
            if is_affordable(self, degrees):
                return padded(mean, degrees)
        raise ValueError(
            f"{cause}. It would take a degree of at least {tuple(degrees)}, which is "
            "too large to be chosen for you; raise `length` or `nu`, or give it."
        )

    @property
    def shape(self):
        return tuple(2 * frequency_count(axis) for axis in self.mean.axes)

    def _parameter(self, noise) -> Field:
        return self.mean.replaced(_draw(self, noise), None)
