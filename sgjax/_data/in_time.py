"""A function of the time and the point, as a datum."""

from collections.abc import Callable

import jax

from .._runtime.types import Number, Real
from .arithmetic import AbstractOperand
from .datum import argument_names, as_function
from .timed import AbstractTimed


class InTime(AbstractTimed, AbstractOperand):
    """A datum of an `Evolution` that varies in time. Any other is constant in time.

    It may be a piece of a `Piecewise`. For the `target` of `Sensors`, the `bounds` and
    `nominal` of `Actuators`, and the `strengths` of `PointSources`, the function may
    return one value for each of them, or a list may hold one `InTime` for each.

    Args:
        function: A JAX function of the scalar time `t` and one point `x`.
    """

    function: Callable

    def __init__(self, function: Callable):
        if not callable(function):
            raise TypeError(f"`InTime` takes a function of (t, x), not {function!r}.")
        if argument_names(function)[:2] == ("x", "t"):
            raise TypeError("`InTime` gives the time first; write `lambda t, x: ...`.")
        self.function = as_function(function)

    def __call__(self, t: Number, x: Real) -> Real:
        return self.function(t, x)

    def at(self, t: Number) -> Callable:
        """The function of x at one time."""
        return jax.tree_util.Partial(self.function, t)

    def at_instant(self, t):
        return self.at(t)
