"""The discrete problem assembled as dense matrices, with no code from sgjax.

It uses the plain basis Lⱼ − Lⱼ₊₂ and NumPy's Legendre module, on Dirichlet faces.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre


def lobatto(degree):
    top = legendre.Legendre.basis(degree)
    nodes = np.concatenate([[-1], np.sort(top.deriv().roots().real), [1]])
    return nodes, 2 / (degree * (degree + 1) * top(nodes) ** 2)


def gauss(degree):
    return legendre.leggauss(degree + 1)


def kron(matrices):
    return functools.reduce(jnp.kron, matrices)


def basis_at(nodes, degree, order=0):
    combinations = np.eye(degree + 1, degree - 1) - np.eye(degree + 1, degree - 1, -2)
    return legendre.legval(nodes, legendre.legder(combinations, order)).T


class Rule:
    """A tensor rule on a box, and the basis and its gradient at the nodes."""

    def __init__(self, lower, upper, degrees, rule):
        half = (jnp.asarray(upper, float) - jnp.asarray(lower, float)) / 2
        nodes, weights = zip(*map(rule, degrees), strict=True)
        axes = [lower[i] + half[i] * (t + 1) for i, t in enumerate(nodes)]
        mesh = jnp.meshgrid(*axes, indexing="ij")
        self.nodes = nodes
        self.points = jnp.stack(mesh, -1).reshape(-1, len(degrees))
        self.weights = kron(weights) * half.prod()
        values = list(map(basis_at, nodes, degrees))
        self.values = kron(values)
        self.slopes = [
            kron([*values[:i], basis_at(t, n, 1) / half[i], *values[i + 1 :]])
            for i, (t, n) in enumerate(zip(nodes, degrees, strict=True))
        ]

    def sample(self, function):
        return jax.vmap(function)(self.points)

    def form(self, test, weight, trial):
        return test.T @ ((self.weights * weight)[:, None] * trial)


class Dense:
    """B by Lobatto quadrature; the mass and the loads of interpolants exactly."""

    def __init__(self, lower, upper, degrees):
        self.lobatto = Rule(lower, upper, degrees, lobatto)
        self.gauss = Rule(lower, upper, degrees, gauss)
        self.mass = self.gauss.form(self.gauss.values, 1, self.gauss.values)
        pairs = zip(self.lobatto.nodes, self.gauss.nodes, degrees, strict=True)
        self._interpolation = kron(
            [
                legendre.legvander(to, n) @ np.linalg.inv(legendre.legvander(at, n))
                for at, to, n in pairs
            ]
        )

    def operator(self, alpha, gamma, beta=None, velocity=None):
        rule = self.lobatto
        matrix = rule.form(rule.values, rule.sample(gamma), rule.values)
        alphas = rule.sample(alpha)
        for i, slope in enumerate(rule.slopes):
            if alphas.ndim == 1:
                matrix += rule.form(slope, alphas, slope)
            else:
                for j, other in enumerate(rule.slopes):
                    matrix += rule.form(slope, alphas[:, i, j], other)
            if beta is not None:
                matrix += rule.form(slope, rule.sample(beta)[:, i], rule.values)
            if velocity is not None:
                matrix += rule.form(rule.values, rule.sample(velocity)[:, i], slope)
        return matrix

    def interpolant(self, function):
        """Its values at the Gauss nodes."""
        return self._interpolation @ self.lobatto.sample(function)

    def load(self, values):
        return self.gauss.values.T @ (self.gauss.weights * values)

    def solve(self, operator, source, target, rho):
        """The state and the control at the Gauss nodes, and the objective."""
        target = self.interpolant(target)
        matrix = jnp.block([[self.mass, rho * operator.T], [operator, -self.mass]])
        rhs = jnp.concatenate([self.load(target), self.load(self.interpolant(source))])
        y, u = (
            self.gauss.values @ c for c in jnp.split(jnp.linalg.solve(matrix, rhs), 2)
        )
        return y, u, self.gauss.weights @ ((y - target) ** 2 + rho * u**2) / 2
