"""Raising a Matérn prior's degree until the posterior is that of its covariance.

A degree leaves out the shortest waves, whose variance is known. How strongly the
readings would respond to them follows from the shortest that are kept. They do no harm
if they would add little to the noise.
"""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
import scipy.linalg
import scipy.sparse.linalg
from jaxtyping import Float

from .._basis.contraction import Layout
from .._runtime.checks import epsilon
from .low_rank import LowRank, Rows
from .matern import MaternPrior, is_affordable, padded, reference_lengths
from .model import Vector
from .priors import AbstractPrior, JointPrior
from .waves import followed_frequency, spectrum_of, variance_left_out, waves_at

# What is left out may add this share to the variance of the readings' noise. That
# leaves a deviation some 10% too small, at worst.
_SHARE = 0.3
# A rough field is never that well resolved beside a precise reading. At the highest
# degree it suffices that short waves make up no more than this share of any combination
# of readings. The posterior is then right, except within a node's gap of a reading.
_MOST_SHORT = 0.1

Gram = Float[np.ndarray, "k k"]
Values = Float[np.ndarray, "*nodes"]


def _lengths(prior: MaternPrior) -> Vector:
    return np.asarray(reference_lengths(prior), np.float64)


def _waves(prior: MaternPrior, nodes: Sequence[Vector]) -> tuple[list[Values], Values]:
    """Each axis's waves at the nodes, and their amplitudes for a deviation of one."""
    frequencies, amplitudes = spectrum_of(prior.mean.axes, _lengths(prior), prior.nu)
    waves = map(waves_at, nodes, frequencies)
    return list(map(np.asarray, waves)), np.asarray(amplitudes)


def _summed(waves: Sequence[Values], amounts: Values) -> Values:
    return np.asarray(Layout().contract(waves, amounts))


def _band(
    prior: MaternPrior, rows: Rows, lower: float, upper: float
) -> list[tuple[Gram, float]]:
    """For each axis, the waves between two shares of the frequency that it follows.

    Returns:
        The covariance that those waves give the readings, and their own variance.
    """
    axes = prior.mean.axes
    frequencies, amplitudes = spectrum_of(axes, _lengths(prior), prior.nu)
    rows = rows.reshape(-1, *prior.shape)
    found = []
    for i, (axis, own) in enumerate(zip(axes, frequencies, strict=True)):
        shares = own / followed_frequency(axis)
        is_in = (shares >= lower) & (shares < upper)
        is_in[abs(shares - lower).argmin()] |= not is_in.any()
        is_in = is_in.repeat(2)
        parts = rows.compress(is_in, i + 1).reshape(len(rows), -1)
        # A cosine and a sine share each variance, and rounding sets a floor.
        squares = np.compress(is_in, amplitudes, i) ** 2 + epsilon() ** 2
        found.append((parts @ parts.T, float(squares.sum()) / 2 ** len(axes)))
    return found


def _greatest_ratio(part: Gram, whole: Gram) -> float:
    """Of two variances, among all combinations of the readings."""
    # A vague prior leaves the whole singular, to rounding.
    whole = whole + np.diag(1e-12 * np.diag(whole))
    return float(scipy.linalg.eigh(part, whole, eigvals_only=True)[-1])


def _raised(prior: MaternPrior, degrees: Sequence[int]) -> MaternPrior:
    return eqx.tree_at(lambda x: x.mean, prior, padded(prior.mean, degrees))


def _finer(prior: MaternPrior, hessian: LowRank, span: slice) -> MaternPrior:
    """The prior, with up to four times the degree where it leaves out too much."""
    # The Jacobian, for combinations of readings that are independent and of variance 1.
    eigenvalues, vectors, _ = hessian
    rows = np.sqrt(eigenvalues / (1 + eigenvalues))[:, None] * vectors
    noise = np.diag(1 / (1 + eigenvalues))
    short = _band(prior, rows[:, span], 0.75, np.inf)
    longer = _band(prior, rows[:, span], 0.5, 0.75)
    # To each parameter, the others are noise too.
    blurs = [noise + x @ x.T for x in (rows[:, span], np.delete(rows, span, 1))]
    top, below = (
        np.array([max(_greatest_ratio(gram, x) for x in blurs) / v for gram, v in band])
        for band in (short, longer)
    )
    # A model that smooths goes on doing so. Readings of the field itself do not.
    responses = top * np.divide(top, below, out=np.ones_like(top), where=top < below)
    finer = prior
    for _ in range(2):
        pairs = zip(finer.mean.axes, _lengths(prior), strict=True)
        added = np.array([variance_left_out(*x, prior.nu) for x in pairs]) * responses
        if added.sum() <= _SHARE:
            return finer
        factors = 1 + (added >= _SHARE / len(added))
        degrees = (factors * finer.mean.degree).tolist()
        if not is_affordable(prior, degrees):
            break
        finer = _raised(prior, degrees)
    shares = (_greatest_ratio(gram, blurs[0]) for gram, _ in short)
    if finer is prior and max(shares) > _MOST_SHORT:
        raise ValueError(
            "The readings call for finer detail than `prior` follows at the degree "
            f"{prior.mean.degree}, so the error bars would be too narrow. Raise its "
            "`degree` or `nu`, or average the readings that lie closest together."
        )
    return finer


def finer_prior(prior: JointPrior, hessian: LowRank) -> JointPrior | None:
    """The prior with higher degrees, if what it leaves out matters to the readings."""
    members = prior.members
    for index, member in enumerate(members):
        if isinstance(member, MaternPrior):
            members[index] = _finer(member, hessian, prior.span_of(index))
    finer = JointPrior(prior.arranged(members))
    pairs = zip(members, prior.members, strict=True)
    return None if all(new is old for new, old in pairs) else finer


def _differ_in_degree(ours: AbstractPrior, theirs: AbstractPrior) -> bool:
    """Whether both are fields on like elements, whatever their degrees."""
    if not (isinstance(ours, MaternPrior) and isinstance(theirs, MaternPrior)):
        return False
    elements = lambda x: [axis.pattern._replace(degree=0) for axis in x.mean.axes]
    return elements(ours) == elements(theirs)


def as_fine(prior: JointPrior, other: JointPrior) -> JointPrior | None:
    """The prior with no lower degrees than another; `None` if the two are unlike."""
    members = prior.members
    if len(members) != len(other.members):
        return None
    for index, (ours, theirs) in enumerate(zip(members, other.members, strict=True)):
        if ours.shape == theirs.shape:
            continue
        if not _differ_in_degree(ours, theirs):
            return None
        assert isinstance(ours, MaternPrior) and isinstance(theirs, MaternPrior)
        members[index] = _raised(
            ours, list(map(max, ours.mean.degree, theirs.mean.degree))
        )
    return JointPrior(prior.arranged(members))


def _fitted(old: MaternPrior, noise: Values, new: MaternPrior) -> Vector:
    """The least noise that gives a finer prior about the same nodal values."""
    nodes = [np.asarray(axis.lobatto().nodes, np.float64) for axis in old.mean.axes]
    waves, amplitudes = _waves(old, nodes)
    values = _summed(waves, amplitudes * noise)
    waves, amplitudes = _waves(new, nodes)
    back = [x.T for x in waves]
    matrix = scipy.sparse.linalg.LinearOperator(
        (values.size, amplitudes.size),
        matvec=lambda z: _summed(waves, amplitudes * z.reshape(amplitudes.shape)),  # pyright: ignore[reportCallIssue]
        rmatvec=lambda y: amplitudes * _summed(back, y.reshape(values.shape)),  # pyright: ignore[reportCallIssue]
    )
    return scipy.sparse.linalg.lsqr(matrix, values.ravel(), iter_lim=200)[0]


def carried(old: JointPrior, z: Vector, new: JointPrior) -> Vector:
    """The noise of one prior, carried over to the same one with higher degrees."""
    parts = []
    for index, (before, after) in enumerate(zip(old.members, new.members, strict=True)):
        parts.append(z[old.span_of(index)])
        if before.shape != after.shape:
            assert isinstance(before, MaternPrior) and isinstance(after, MaternPrior)
            parts[-1] = _fitted(before, parts[-1].reshape(before.shape), after)
    return np.concatenate(parts)
