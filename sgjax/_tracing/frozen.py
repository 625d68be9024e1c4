"""A Python function as a pytree: its numbers are leaves, its program is static.

`jit` knows a function by its identity. That compiles again for every new lambda,
and misses a change to a variable that an old one reads. Tracing the function anew
and comparing programs has neither fault, and exposes what it closes over.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import equinox as eqx
import jax
from jaxtyping import Array

from .._runtime.checks import is_known
from .._runtime.programs import small_program
from .._runtime.types import Real, Record
from .calls import Call
from .program import Fixed, Program
from .trace import Places, Shapes, trace

# Whether a check inside a function that is being traced has to do without a callback.
in_pure_solve: ContextVar[bool] = ContextVar("in_pure_solve", default=False)


@contextlib.contextmanager
def checks_pure_if(is_pure: bool) -> Iterator[None]:
    """Sets `in_pure_solve` while a problem's functions are traced."""
    token = in_pure_solve.set(is_pure)
    try:
        yield
    finally:
        in_pure_solve.reset(token)


def _unpacked(places: Places, arrays: list[Real]) -> list[Real]:
    return [
        arrays[k] if index is None else jax.lax.stop_gradient(arrays[k])[index]
        for k, index in places
    ]


@small_program
def _run(recipe: Fixed, arrays: list[Real], *arguments: Real) -> Array:
    program, places = recipe.value
    return program.run(_unpacked(places, arrays), *arguments)[0]  # pyright: ignore[reportReturnType]


class FrozenFunction(Record):
    """A traced function whose last argument is a point.

    Attributes:
        numbers: Its constants and floats.
        inner: The other numbers, such as those inside loops and branches.
        shapes: Those of its arguments.
    """

    numbers: list[Real]
    inner: tuple[Real, ...]
    program: Program = eqx.field(static=True)
    places: Places = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    shapes: Shapes = eqx.field(static=True)

    def __init__(
        self,
        function: Callable,
        name: str,
        *shapes: tuple[int, ...],
        calls: list[Call] | None = None,
    ):
        """Traces the function, and adds the data that it calls to `calls`."""
        try:
            traced = trace(function, name, shapes, calls)
        except (
            jax.errors.JAXTypeError,
            AttributeError,
            IndexError,
            TypeError,
        ) as error:
            raise TypeError(
                f"`{name}` could not be evaluated at one point x of shape "
                f"{shapes[-1]}. Write it for a single point, with `jax.numpy` and "
                f"`jnp.where` in place of NumPy, `math` and `if`; a function of "
                f"(t, x) goes in `InTime`, and one of the state in `OfState`. It "
                f"raised: {error}"
            ) from error
        self.program, self.places, outer, self.inner, self.shape = traced
        self.numbers = list(outer)
        self.shapes = shapes

    def _arrays(self) -> list[Real]:
        return [*self.numbers, *self.inner]

    def __call__(self, *arguments: Real) -> Array:
        recipe = self.program, self.places
        return _run(Fixed(recipe, recipe), self._arrays(), *arguments)

    def program_numbers(self) -> list[Real]:
        """The numbers as `program` takes them."""
        return _unpacked(self.places, self._arrays())

    def traced_numbers(self) -> list[bool]:
        """Whether each of the numbers that `program` takes is traced."""
        arrays = self._arrays()
        return [not is_known(arrays[k]) for k, _ in self.places]

    def reads(self, argument: int) -> bool:
        """Whether the argument at this position is used, or passed on, at all."""
        program = self.program
        sources = [source for step in program.steps for source in step.sources]
        return any(
            type(s) is int and s == argument for s in (*sources, *program.outputs)
        )
