"""Deriving a problem from its solution."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import Layout
from .._data.datum import AbstractDatum, Axes, Datum, as_function, map_over_grid
from .._data.freezing import freeze
from .._data.timed import steady_error
from .._fields.trajectory import Trajectory
from .._problem.boundary import (
    FACES,
    Boundary,
    Dirichlet,
    Robin,
    by_face,
    periodic_axes,
)
from .._problem.cdr import CDR
from .._problem.control import ControlProblem
from .._results.solution import Solution
from .._runtime.checks import Faults, as_scalar, epsilon
from .._runtime.types import Real, RealLike

Point = Float[Real, " d"]
Function = Callable[[Point], Real]


class Example(eqx.Module):
    """A problem and its exact solution.

    Attributes:
        problem: The problem.
        state: The optimal state, as a function of one point.
        control: The optimal control, as a function of one point.
    """

    problem: ControlProblem
    state: Function
    control: Function

    def errors(self, solution: Solution, points: int = 24) -> tuple[Real, Real]:
        """The relative maximum errors of y and u, on a uniform grid.

        Args:
            solution: A solution of `problem`.
            points: The grid's points on each axis.
        """
        box = self.problem.pde.box
        axes = [
            jnp.linspace(box.lower[i], box.upper[i], points) for i in range(box.dim)
        ]
        state = solution.state
        control = solution.control
        if isinstance(state, Trajectory) or isinstance(control, Trajectory):
            raise steady_error("solution")
        return (
            _relative_error(state.on_grid(axes), self.state, axes),
            _relative_error(control.on_grid(axes), self.control, axes),
        )


@eqx.filter_jit
def _relative_error(values: Real, function: Function, axes: Axes) -> Real:
    exact = map_over_grid(function, axes, Layout()).reshape(values.shape)
    return abs(values - exact).max() / abs(exact).max()


def _at(datum: Datum, x: Point) -> Real:
    return freeze(datum, "pde", len(x)).value_at(x)


def partial_derivative(function: Function, axis: int, x: Point) -> Real:
    return jax.jvp(function, (x,), (jnp.eye(len(x), dtype=x.dtype)[axis],))[1]


def _scalar(function: Datum) -> Function:
    return lambda x: _at(function, x).reshape(())


def _flux(
    pde: CDR, convection: Datum | None, function: Function, axis: int, x: Point
) -> Real:
    """One component of α∇v + convection·v."""
    alpha = _at(pde.alpha, x)
    if alpha.ndim == 2:
        terms = [
            alpha[axis, j] * partial_derivative(function, j, x) for j in range(len(x))
        ]
    else:
        terms = [alpha.reshape(()) * partial_derivative(function, axis, x)]
    if convection is not None:
        terms.append(_at(convection, x).reshape(-1)[axis] * function(x))
    return sum(terms[1:], terms[0])


def _operator(
    pde: CDR, beta: Datum | None, velocity: Datum | None, function: Function, x: Point
) -> Real:
    """−∇·(α∇v + βv) + velocity·∇v + γv. The adjoint swaps β and the velocity."""
    total = _scalar(pde.gamma)(x) * function(x)
    for axis in range(len(x)):
        total -= partial_derivative(
            functools.partial(_flux, pde, beta, function, axis), axis, x
        )
        if velocity is not None:
            total += _at(velocity, x).reshape(-1)[axis] * partial_derivative(
                function, axis, x
            )
    return total


def _reaction(pde: CDR, y: Real, x: Point) -> Real:
    if pde.nonlinearity is None:
        return jnp.zeros_like(y)
    return jnp.reshape(pde.nonlinearity(y, x), ())


# Derivatives of high order are slow to trace, so these three are traced once.
@eqx.filter_jit
def _source(pde: CDR, state: Function, control: Function, x: Point) -> Real:
    y = _scalar(state)
    u = _scalar(control)
    return _operator(pde, pde.beta, pde.velocity, y, x) + _reaction(pde, y(x), x) - u(x)


@eqx.filter_jit
def _target(
    pde: CDR, state: Function, control: Function, rho: RealLike, x: Point
) -> Real:
    y = _scalar(state)
    u = _scalar(control)
    slope = jax.grad(lambda value: _reaction(pde, value, x))(y(x))
    return y(x) + rho * (_operator(pde, pde.velocity, pde.beta, u, x) + slope * u(x))


@eqx.filter_jit
def _trace(pde: CDR, face: str, function: Function, x: Point, adjoint: bool = False):
    """The left-hand side of a face's condition."""
    condition = by_face(pde.boundary, len(x))[face]
    v = _scalar(function)
    if isinstance(condition, Dirichlet):
        return v(x)
    axis, end = divmod(FACES.index(face), 2)
    flux = _flux(pde, pde.velocity if adjoint else pde.beta, v, axis, x) * (2 * end - 1)
    if isinstance(condition, Robin):
        return flux + _scalar(condition.coefficient)(x) * v(x)
    return flux


class _Bound(AbstractDatum):
    """A function with all its arguments but the point; unlike a closure, a pytree."""

    function: Callable = eqx.field(static=True)
    arguments: tuple
    face: str | None = eqx.field(static=True, default=None)

    def __call__(self, x: Point) -> Real:
        pde, *rest = self.arguments
        leading = [pde] if self.face is None else [pde, self.face]
        return self.function(*leading, *rest, x)

    def value_at(self, point):
        return self(point)

    def value_shape(self):
        return ()

    def frozen(self, freeze):
        # `function` is jitted, so tracing it again could find nothing new.
        if all(map(eqx.is_array, jax.tree.leaves(self))):
            return self
        return freeze(lambda x: self(x))


def derive(
    pde: CDR, state: Function, control: Function, rho: RealLike, boundary: Boundary
):
    state = as_function(state)
    control = as_function(control)
    rho = as_scalar(rho, "rho")
    source = _Bound(_source, (pde, state, control))
    target = _Bound(_target, (pde, state, control, rho))
    pde = dataclasses.replace(pde, source=source, boundary=boundary)
    return Example(ControlProblem(pde, target, rho), state, control)


@eqx.filter_jit
def _breaks_adjoint_conditions(pde: CDR, control: Function) -> Real:
    """For each face, whether the control's trace on it is far from zero."""
    box = pde.box
    flags = []
    fractions = np.random.default_rng(0).random((16, box.dim))
    inside = jnp.asarray(box.lower[None] + fractions * box.lengths[None])
    for k, face in enumerate(FACES[: 2 * box.dim]):
        axis, end = divmod(k, 2)
        on_face = inside.at[:, axis].set((box.lower, box.upper)[end][axis])
        trace = jax.vmap(lambda x, face=face: _trace(pde, face, control, x, True))
        typical = abs(trace(inside)).max() + abs(jax.vmap(control)(inside)).max()
        flags.append(abs(trace(on_face)).max() > epsilon() ** 0.5 * typical)
    return jnp.stack(flags)


def manufactured(
    pde: CDR, state: Function, control: Function, rho: RealLike
) -> Example:
    """The problem that has a chosen solution: its data come by autodiff.

    The functions are traced once, as by `jax.jit`.

    Args:
        pde: The coefficients and the kind of each face. Its source and its boundary
            values are replaced by those that the chosen solution needs.
        state: The optimal y, a function of one point.
        control: The optimal u. Being the adjoint over ρ, it has to meet the adjoint's
            conditions: u = 0 on Dirichlet faces, and on the others
            (α∇u + velocity·u)·n + coefficient·u = 0.
        rho: The cost of control.
    """
    if not isinstance(pde, CDR):
        raise TypeError(f"`pde` must be a steady `CDR`, but is {pde!r}.")
    if (
        pde.geometry is not None
        or pde.holes
        or periodic_axes(pde.boundary, pde.box.dim)
    ):
        raise ValueError(
            "`pde` has a `geometry`, `holes` or a `Periodic` axis, but data are "
            "derived only for a plain box; write its source with `jax.grad` instead."
        )
    state = as_function(state)
    control = as_function(control)
    conditions = by_face(pde.boundary, pde.box.dim)
    faults = Faults()
    for face, broken in zip(
        conditions, _breaks_adjoint_conditions(pde, control), strict=True
    ):
        faults.add(
            broken,
            f"`control` breaks the adjoint's condition on the {face} face, so it "
            "cannot be optimal; multiply it by the squared distance to that face.",
        )
    boundary = {
        face: dataclasses.replace(condition, value=_Bound(_trace, (pde, state), face))
        for face, condition in conditions.items()
    }
    return derive(pde, state, control, faults.attach(as_scalar(rho, "rho")), boundary)
