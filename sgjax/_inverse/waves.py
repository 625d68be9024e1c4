"""The Matérn covariance, as a sum of waves with random amplitudes.

A stationary covariance is the Fourier integral of its spectrum. A quadrature of that
integral, with a sine and a cosine at each frequency, is a random field that knows of no
boundary, so its variance is the same up to the faces. The frequencies form a tensor
grid, so a draw costs one matrix product an axis.

Each axis is mapped to [−1, 1], and lengths with it. NumPy's arrays stay in NumPy.
"""

import math
from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
import scipy.special
import scipy.stats
from jaxtyping import Float

from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.matrix import array_module
from .._runtime.types import Real

# Evenly spaced frequencies repeat the field, after this many lengths of the box.
_PERIOD = 1.1
# Further frequencies crowd near zero, and so keep long waves from repeating as soon.
_CROWDED = 7
_NEWTON_STEPS = 8


def _highest_frequency(axis: AbstractAxis) -> int:
    """On [−1, 1], a degree of n follows about n radians in each unit of length."""
    return axis.degree * axis.pattern.cells


def followed_frequency(axis: AbstractAxis) -> Real:
    """The highest frequency that even the widest element follows."""
    widest = axis.cell_fractions().max() if isinstance(axis, ElementAxis) else 1
    return axis.degree / array_module(widest).asarray(widest)


def variance_left_out(axis: AbstractAxis, length: float, nu: float) -> float:
    """About the share of the variance that an axis cannot follow."""
    spectrum = scipy.stats.t(2 * nu)
    reach = float(followed_frequency(axis)) * length
    # Lower frequencies lose about the first term that their series leaves out.
    shares = (np.arange(64) + 0.5) / 64
    errors = 2 * scipy.special.jv(axis.degree + 1, axis.degree * shares)
    lower = reach * np.mean(spectrum.pdf(reach * shares) * errors**2)  # pyright: ignore[reportAttributeAccessIssue]
    return float(2 * (spectrum.sf(reach) + lower))


def frequency_count(axis: AbstractAxis) -> int:
    even = math.ceil(_PERIOD * _highest_frequency(axis) / math.pi)
    return max(even + _CROWDED, math.ceil(axis.pattern.nodes / 2))


def _frequencies(axis: AbstractAxis, length: Real) -> tuple[Real, Real]:
    """The nodes and weights of the midpoint rule in k = a·ω + b·asinh(ω·length)."""
    xp = array_module(length)
    count = frequency_count(axis)
    highest = _highest_frequency(axis)
    a = _PERIOD / math.pi
    b = (count - a * highest) / xp.arcsinh(highest * length)
    k = xp.arange(count, dtype=length.dtype) + 0.5

    # In s = asinh(ω·length), k is convex, so Newton's method descends from a bound.
    def improve(_, s: Real) -> Real:
        excess = a / length * xp.sinh(s) + b * s - k
        return s - excess / (a / length * xp.cosh(s) + b)

    s = xp.minimum(k / b, xp.arcsinh(k * length / a))
    if xp is np:
        for step in range(_NEWTON_STEPS):
            s = improve(step, s)
    else:
        s = jax.lax.fori_loop(0, _NEWTON_STEPS, improve, s)
    return xp.sinh(s) / length, 1 / (a + b * length / xp.cosh(s))


def _density(squares: Real, nu: float) -> Real:
    """The density of ω·length over the positive orthant: Student's, of order 2ν."""
    xp = array_module(squares)
    half = squares.ndim / 2
    if math.isinf(nu):
        return (2 / math.pi) ** half * xp.exp(-squares / 2)
    scale = math.exp(math.lgamma(nu + half) - math.lgamma(nu))
    decay = xp.exp(-(nu + half) / 2 * xp.log1p(squares / (2 * nu)))
    return scale * (2 / (nu * math.pi)) ** half * decay**2


def _variances(
    frequencies: list[Real], weights: list[Real], nu: float
) -> Float[Real, "*frequencies"]:
    """Each wave's share of the variance, for frequencies in units of 1/length."""
    xp = array_module(weights)
    cells = cast(Real, math.prod(xp.meshgrid(*weights, indexing="ij", sparse=True)))
    grid = xp.meshgrid(*frequencies, indexing="ij", sparse=True)
    shares = cells * _density(cast(Real, sum(w**2 for w in grid)), nu)
    # What lies beyond the highest frequencies is spread evenly over those below. The
    # bound on that tail keeps the quadrature's error from roughening a smooth field.
    tail = sum(n * shares.take(n - 1, i).sum() for i, n in enumerate(shares.shape)) / nu
    shares += xp.clip(1 - shares.sum(), 0, tail) * cells / cells.sum()
    return shares / shares.sum()


def spectrum_of(
    axes: Sequence[AbstractAxis], lengths: Float[Real, " d"], nu: float
) -> tuple[list[Real], Real]:
    """Each axis's frequencies, and the amplitudes of the products of their waves."""
    xp = array_module(lengths)
    frequencies = []
    scaled = []
    weights = []
    for axis, length in zip(axes, lengths, strict=True):
        nodes, widths = _frequencies(axis, length)
        frequencies.append(nodes)
        scaled.append(nodes * length)
        weights.append(widths * length)
    # The floor keeps the root's derivative finite where a smooth spectrum underflows.
    shares = _variances(scaled, weights, nu)
    amplitudes = xp.sqrt(shares + xp.finfo(lengths.dtype).eps ** 2)
    for i in range(amplitudes.ndim):  # A cosine and a sine share each.
        amplitudes = amplitudes.repeat(2, i)
    return frequencies, amplitudes


def waves_at(
    points: Float[Real, " n"], frequencies: Float[Real, " f"]
) -> Float[Real, "n 2*f"]:
    """The cosine and the sine of each frequency."""
    xp = array_module(frequencies)
    phases = xp.outer(xp.asarray(points, frequencies.dtype), frequencies)
    return xp.stack([xp.cos(phases), xp.sin(phases)], -1).reshape(len(phases), -1)
