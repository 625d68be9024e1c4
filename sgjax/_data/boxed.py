"""Evaluating, with checks, a function that lives on a box."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import Layout
from .._runtime.checks import Faults, as_real, epsilon, is_known
from .._runtime.programs import small_program
from .._runtime.types import Real, RealLike
from .._tracing.calls import note_call
from .._tracing.frozen import in_pure_solve
from .box import Box, StoredBox, as_points, contains, slack_of, unpin, within
from .called import Outline
from .datum import AbstractDatum, AbstractWithParts, Axes, Freezer, all_of
from .domain import Domain

Method = TypeVar("Method", bound=Callable)

# Points are taken in batches, because each needs a face's worth of workspace.
_BATCH = 2048
# The largest result that may be copied to every device when it cannot be split.
_LARGEST_COPIED = 2**20


def rounding_of(x: object) -> float:
    """The relative error of float32 points, by which they may miss a float64 face."""
    single = getattr(x, "dtype", None) == np.float32
    return float(np.finfo(np.float32).eps) if single else 0.0


def _check_inside(inside: Real, name: str, is_pure: bool = False) -> Faults:
    faults = Faults(is_pure=is_pure)
    faults.add(
        ~inside,
        f"`{name}` has a point outside the box on which the field is defined (or "
        "NaN); evaluate it only inside `field.box`.",
    )
    return faults


@small_program
def at_points(datum: AbstractDatum, points: Real) -> Real:
    flat = points.reshape(-1, points.shape[-1])
    if len(flat) > _BATCH:
        values = jax.lax.map(datum.value_at, flat, batch_size=_BATCH)
    else:
        values = jax.vmap(datum.value_at)(flat)
    return values.reshape(points.shape[:-1] + values.shape[1:])


@functools.partial(jax.jit, static_argnums=(2, 3))
def _at_traced_points(
    datum: "AbstractBoxedDatum", points: Real, rounding: float, is_pure: bool
):
    faults = _check_inside(contains(datum.box, points, rounding), "points", is_pure)
    if is_pure:  # A pixel has a value even at NaN.
        return faults.attach(at_points(datum, points))
    return at_points(datum, faults.attach(points))


def _at_checked_points(datum: "AbstractBoxedDatum", points: Real, rounding: float):
    if not is_known(points, datum.box):
        return _at_traced_points(datum, points, rounding, in_pure_solve.get())
    _check_inside(contains(datum.box, points, rounding), "points")
    return at_points(datum, points)


@small_program
def _on_axes(datum: "AbstractBoxedDatum", axes: Axes, layout: Layout) -> Real:
    values = datum.values_on(axes, layout)
    if datum.domain is not None:
        values = datum.domain.blanked(datum.box, layout.spread(axes, "edge"), values)
    if len(axes[0]) % layout.parts == 0:
        return layout.split(values)
    if values.size > _LARGEST_COPIED:
        raise ValueError(
            f"`axes` starts with {len(axes[0])} points, which {layout.parts} devices "
            "cannot share evenly, and the grid is too large to gather; use a "
            f"multiple of {layout.parts}."
        )
    return values[: len(axes[0])]


def over_batch(method: Method) -> Method:
    """Lets a method serve a batch, such as `vmap` returns, member by member."""

    @functools.wraps(method)
    def batched(self: "AbstractBoxedDatum", *args: Any, **kwargs: Any) -> Any:
        if not self.is_batch():
            return method(self, *args, **kwargs)
        return jax.vmap(lambda member: batched(member, *args, **kwargs))(self)

    return batched  # pyright: ignore[reportReturnType]


class AbstractBoxedDatum(AbstractDatum):
    """A function on a box, which the user can evaluate."""

    _box: eqx.AbstractVar[StoredBox]

    @property
    def box(self) -> Box:
        """The box on which this is defined."""
        return unpin(self._box)  # pyright: ignore[reportReturnType]

    @property
    def domain(self) -> Domain | None:
        """What the box stands for, unless that is the box itself."""
        return None

    @over_batch
    def __call__(self, points: RealLike) -> Float[Real, "..."]:
        """The values at points of shape `(..., d)`; in 1D plain numbers serve."""
        datum = unpin(self)
        box = datum.box
        domain = datum.domain
        rounding = rounding_of(points)
        x = as_points(points, box.dim)
        is_mapped = domain is not None and domain.moves_points
        note_call(x, lambda: Outline.of(datum, box.dim, is_mapped))
        if domain is None:
            return _at_checked_points(datum, datum._admitted(x, rounding), rounding)
        faults = Faults(is_pure=domain.is_pure or in_pure_solve.get())
        x = domain.located(box, x, "points", faults, rounding)
        x = datum._admitted(faults.attach(x), rounding)
        if domain.moves_points:  # Locating the points has checked them.
            values = at_points(datum, x)
        else:
            values = _at_checked_points(datum, x, rounding)
        return domain.blanked(box, list(jnp.moveaxis(x, -1, 0)), values)

    def _admitted(self, x: Float[Real, "... d"], rounding: float) -> Real:
        """Coordinates that a user asks for, behind any further check of a subclass."""
        return x

    @over_batch
    def on_grid(self, axes: Sequence[Any]) -> Float[Real, "..."]:
        """The values on a tensor grid, computed axis by axis.

        Args:
            axes: One array of coordinates for each axis.

        Returns:
            An array whose entry `[i, j]` belongs to `(axes[0][i], axes[1][j])`.
        """
        datum = unpin(self)
        box = datum.box
        if box.dim == 1 and len(axes) and np.ndim(axes[0]) == 0:
            axes = [axes]
        arrays = [as_real(x, "axes") for x in axes]
        if len(arrays) != box.dim or any(x.ndim != 1 for x in arrays):
            raise ValueError(
                f"`axes` must be {box.dim} one-dimensional arrays, one for each axis, "
                f"but their shapes are {[x.shape for x in arrays]}."
            )
        inside = [
            within(box, axis, x, rounding_of(axes[axis])).all()
            for axis, x in enumerate(arrays)
        ]
        arrays = _check_inside(all_of(inside), "axes").attach(arrays)
        if math.prod(map(len, arrays)) == 0:
            return jnp.zeros((*map(len, arrays), *self.value_shape()))
        for axis, rounding in enumerate(map(rounding_of, axes)):
            if datum.domain is not None and rounding > epsilon():
                slack = slack_of(box, rounding)[axis]
                arrays[axis] = datum.domain.snapped(box, axis, arrays[axis], slack)
        return _on_axes(datum, arrays, self.own_layout())

    def is_batch(self) -> bool:
        """Whether its arrays have the leading axes that `vmap` adds."""
        return False

    def own_layout(self) -> Layout:
        """The devices on which its values live."""
        return Layout()

    def has_axis(self, axis):
        return axis < self.box.dim and not self.is_batch()

    def covers(self, axes):
        return all_of([within(self.box, i, x).all() for i, x in enumerate(axes)])

    def frozen(self, freeze):
        self.require_fit(freeze)
        datum = unpin(self)
        if datum.domain is None or not datum.domain.holes:
            return datum
        return _Masked(datum)  # pyright: ignore[reportCallIssue]

    def require_fit(self, freeze: Freezer) -> None:
        """Refuses a batch, or a function with other axes than the problem's."""
        if self.is_batch():
            raise ValueError(
                f"`{freeze.name}` is a batch of fields; map over it with `jax.vmap`."
            )
        if self.box.dim != freeze.dim:
            raise ValueError(
                f"`{freeze.name}` is defined on a box with {self.box.dim} axes, but "
                f"the domain has {freeze.dim}; build it on the domain's box."
            )


class _Masked(AbstractWithParts, AbstractBoxedDatum):
    """A result with holes, as a datum: it is NaN in them, with a zero gradient."""

    datum: AbstractBoxedDatum

    @property
    def _box(self):  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.datum._box

    @property
    def domain(self) -> Domain:
        assert self.datum.domain is not None
        return self.datum.domain

    def parts(self):
        return [self.datum]

    def value_at(self, point):
        return self.domain.blanked(self.box, list(point), self.datum.value_at(point))

    def values_on(self, axes, layout):
        values = self.datum.values_on(axes, layout)
        return self.domain.blanked(self.box, layout.spread(axes, "edge"), values)

    def value_shape(self):
        return self.datum.value_shape()

    def covers(self, axes):
        return self.datum.covers(axes)

    def frozen(self, freeze):
        return self.datum.frozen(freeze)


def unmasked(frozen: AbstractDatum) -> AbstractDatum:
    """A frozen datum with meaningless numbers in its holes, in place of NaN."""
    return frozen.datum if isinstance(frozen, _Masked) else frozen
