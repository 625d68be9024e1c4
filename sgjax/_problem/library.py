"""The terms that problems are made of. Each is written as a user would write one."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx

from .._runtime.types import Real, Record
from .term import Term


def entries(value: Any) -> tuple[Real, ...]:
    """The entries of a vector or a matrix at one point. In 1D it is a plain number."""
    return value if isinstance(value, tuple) else (value,)


def dot(a: Sequence[Real], b: Sequence[Real] | Real) -> Real:
    products = (x * y for x, y in zip(a, b, strict=True))
    return functools.reduce(operator.add, products)


class Diffusion(Term):
    """The flux α∇y, where α has one entry, one for each axis, or all d²."""

    reads_gradient: ClassVar[bool] = True

    def flux(self, s):
        alpha = entries(self.coefficient)
        dim = len(s.grad)
        if len(alpha) <= dim:
            return [alpha[i % len(alpha)] * s.grad[i] for i in range(dim)]
        return [dot(alpha[i * dim :][:dim], s.grad) for i in range(dim)]


class Drift(Term):
    """The flux βy."""

    reads_value: ClassVar[bool] = True

    def flux(self, s):
        return [beta * s.y for beta in entries(self.coefficient)]


class Advection(Term):
    """The rate velocity·∇y."""

    reads_gradient: ClassVar[bool] = True

    def rate(self, s):
        return dot(entries(self.coefficient), s.grad)


class Reaction(Term):
    """The rate γy. A Robin face's exchange and a capacity have this form too."""

    reads_value: ClassVar[bool] = True

    def rate(self, s):
        return self.coefficient * s.y


class Source(Term):
    """What is added, in the volume, through a surface or at points."""

    def rate(self, s):
        return -self.coefficient


class Rate(Term):
    """Any rate, as a law gives it."""

    def rate(self, s):
        return self.coefficient


class Flux(Term):
    """Any flux, as a law gives it."""

    def flux(self, s):
        return entries(self.coefficient)


class Tracking(Term):
    """The cost ½ coefficient·(y − target)². Without a coefficient, that is one."""

    target: Any

    reads_value: ClassVar[bool] = True

    def rate(self, s):
        weight = 1 if self.coefficient is None else self.coefficient
        miss = s.y - self.target
        # To an older JAX the curvature of a power would seem to vary with the target.
        return weight / 2 * miss * miss


class Moment(Reaction):
    """The weighted state, whose integral the constraint of this index limits."""

    constraint: int = eqx.field(static=True)


# The rest are no integrals, but they too have data on a place.


class Condition(Record):
    """What a problem states of one field, beside its terms."""

    field: int = eqx.field(static=True, default=0, kw_only=True)


class Fixed(Condition):
    """The state is the sum of `values`: `where` is one, or else on a whole face."""

    values: tuple[Any, ...]
    where: Any = None


class Initial(Condition):
    """The state at t = 0. What it stores is given by the terms beside it."""

    state: Any


class StateLimits(Condition):
    """The bounds on the state."""

    lower: Any
    upper: Any


class Control(Condition):
    """Values of the control, with the weight that each constraint gives them."""

    lower: Any
    upper: Any
    nominal: Any
    weights: tuple[Any, ...] = ()


class Shape(Condition):
    """A part of the actuator of this index, with the constraints' weights there."""

    shape: Any
    weights: tuple[Any, ...]
    actuator: int = eqx.field(static=True)


class Uncontrolled(Condition):
    """No control may act `where` is not zero."""

    where: Any


class Watched(Condition):
    """A datum that enters no integral, but which the space has to resolve."""

    datum: Any
