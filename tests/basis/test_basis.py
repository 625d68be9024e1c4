import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import legendre as numpy_legendre

import sgjax
from sgjax._basis import legendre
from sgjax._basis.contraction import Layout
from sgjax._basis.elements import ElementDegree, as_elements

from .. import dense


def as_plain_legendre(basis):
    return basis.coefficients * np.sqrt(2 * np.arange(basis.degree + 1) + 1)[:, None]


@given(st.integers(2, 60), st.tuples(st.booleans(), st.booleans()))
def test_mass_and_stiffness_are_diagonal_by_quadrature(degree, dirichlet):
    basis = sgjax.FourierLikeBasis(degree, dirichlet)
    nodes, weights = numpy_legendre.leggauss(degree + 2)
    plain = as_plain_legendre(basis)
    values = numpy_legendre.legval(nodes, plain)
    slopes = numpy_legendre.legval(nodes, numpy_legendre.legder(plain))
    modes = degree + 1 - sum(dirichlet)
    np.testing.assert_allclose(
        values * weights / 2 @ values.T, np.eye(modes), atol=1e-10
    )
    scale = np.sqrt(1 + basis.eigenvalues)
    difference = slopes * weights / 2 @ slopes.T - np.diag(basis.eigenvalues)
    assert abs(difference / np.outer(scale, scale)).max() < 1e-11
    ends = numpy_legendre.legval([-1, 1], plain)
    assert (abs(ends).max(axis=0) < 1e-11).tolist() == list(dirichlet)


def test_eigenvalues_are_those_of_the_papers_mass_matrix():
    j = np.arange(11)
    c = 1 / np.sqrt(4 * j + 6)
    off_diagonal = -c[:-2] * c[2:] * 2 / (2 * j[:-2] + 5)
    assert off_diagonal[0] == pytest.approx(-0.0436436, abs=1e-7)
    mass = np.diag(c**2 * (2 / (2 * j + 1) + 2 / (2 * j + 5))) + np.diag(
        off_diagonal, 2
    )
    expected = np.linalg.eigvalsh(mass, "U")[::-1]
    np.testing.assert_allclose(1 / sgjax.FourierLikeBasis(12).eigenvalues, expected)


@pytest.mark.parametrize(
    ("dirichlet", "first"),
    [((True, True), 1), ((True, False), 0.5), ((False, False), 0)],
)
def test_low_modes_are_sinusoids_at_high_degree(dirichlet, first):
    eigenvalues = sgjax.FourierLikeBasis(300, dirichlet).eigenvalues
    expected = (np.pi / 2 * (first + np.arange(20))) ** 2
    np.testing.assert_allclose(eigenvalues[:20], expected, rtol=1e-10)


def test_basis_evaluates_its_modes():
    x = np.linspace(-1, 1, 7)
    first = sgjax.FourierLikeBasis(20)(x)[:, 0]
    np.testing.assert_allclose(abs(first), 2**0.5 * np.cos(np.pi * x / 2), atol=1e-12)


@given(st.integers(2, 30))
def test_lobatto_rule_matches_numpy(degree):
    rule, (nodes, weights) = legendre.lobatto(degree), dense.lobatto(degree)
    np.testing.assert_allclose(rule.nodes, nodes, atol=1e-13)
    np.testing.assert_allclose(2 * rule.weights, weights, rtol=1e-11)
    identity = rule.interpolation @ rule.vandermonde
    np.testing.assert_allclose(identity, np.eye(degree + 1), atol=1e-12)
    slopes = rule.differentiation @ nodes**degree
    np.testing.assert_allclose(slopes, degree * nodes ** (degree - 1), atol=1e-10)


@pytest.mark.parametrize("rows", [(5,), (2, 6), (4, 5, 2), (3, 1, 4)])
def test_contraction_is_the_kronecker_product(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, 4, 5)[: len(rows)])
    matrices = [rng.normal(size=pair) for pair in zip(rows, x.shape, strict=True)]
    expected = (dense.kron(matrices) @ x.ravel()).reshape(rows)
    np.testing.assert_allclose(Layout().contract(matrices, x), expected, atol=1e-12)


def test_editing_what_a_basis_gives_changes_no_other():
    names = "nodes", "weights", "eigenvalues", "coefficients"
    for name in names:
        array = getattr(sgjax.FourierLikeBasis(7), name)
        original = array.copy()
        array += 1
        assert (getattr(sgjax.FourierLikeBasis(7), name) == original).all()
    with pytest.raises(ValueError, match="read-only"):
        legendre.gauss(3)[0][0] = 0


def test_a_cache_tells_a_degree_on_elements_from_a_tuple():
    def degree_of(elements):
        degree = ElementDegree((4,))
        degree.elements = elements
        return degree

    cached = functools.cache(as_elements)
    coarse, fine = sgjax.Elements(4), sgjax.Elements(4, count=2)
    degrees = (4,), degree_of(coarse), degree_of(fine), degree_of(sgjax.Elements(4))
    assert [id(cached(each)) for each in degrees] == [
        *map(id, [None, coarse, fine, coarse])
    ]
