"""Files of leaves, which are the arrays of a pytree in order, and nothing else.

`like` is walked, and takes an array for each of its leaves. Where the file may be laid
out in more than one way, the walk makes a choice, and starts again with the other if
the arrays stop fitting. The reading that counts is the first to use up the file.
"""

import functools
import os
from collections.abc import Callable
from typing import IO, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._basis.axis import ElementAxis
from .._basis.contraction import Layout
from .._basis.elements import Elements
from .._basis.pattern import Pattern
from .._basis.time_axis import TimeAxis
from .._data.box import HeldBox, to_physical
from .._data.gridded import Gridded
from .._data.recorded import Recorded
from .._data.tabulated import Tabulated, TabulatedInTime
from .._data.timed import at_time, is_timed
from .._fields.actuator_control import ActuatorControl
from .._fields.field import Field
from .._fields.series import Interpolant
from .._fields.stored_axes import HeldAxis, PinnedAxis
from .._fields.trajectory import Trajectory, steady_form
from .._inverse.matern import MaternPrior
from .._inverse.posterior import Posterior
from .._results.solution import AbstractSolution
from .._runtime.checks import working_dtype
from .._runtime.warn import warn
from .._tracing.frozen import FrozenFunction
from .results import CONTROLS, add_tables, completed, replaced
from .spaces import pattern_of

# The fields that follow a solution's state in every release.
_SHARED = "control adjoint objective multipliers success result stats _typical_control"


class _Mismatch(Exception):
    """The arrays do not fit this reading. The message says how."""


def _is_shape(leaf: object) -> bool:
    return isinstance(leaf, jax.ShapeDtypeStruct)


def _values(part: Any) -> Any:
    return part.values if isinstance(part, Interpolant) else part


class _Reader:
    """One walk over `like`.

    Attributes:
        choices: Whether each choice so far has gone against what was expected.
        space: The state of the solution being read, whose fields share its axes.
    """

    def __init__(self, arrays: list[np.ndarray], choices: list[bool]):
        self.arrays = arrays
        self.position = 0
        self.choices = choices
        self.made = 0
        self.is_old = self.choose(False)
        self.space: Field | None = None
        self.controls: list[Any] = []
        self.warnings: list[str] = []

    def choose(self, expected: bool) -> bool:
        if self.made == len(self.choices):
            self.choices.append(False)
        self.made += 1
        return expected != self.choices[self.made - 1]

    def peek(self, ahead: int = 0) -> np.ndarray:
        if self.position + ahead >= len(self.arrays):
            raise _Mismatch("it has too few arrays")
        return self.arrays[self.position + ahead]

    def take(self, like: Any, any_size: bool = False) -> Any:
        """The next array, as the kind of leaf that `like` is."""
        if not (eqx.is_array_like(like) or _is_shape(like)):
            return like
        array = self.peek()
        dtype = like.dtype if hasattr(like, "dtype") else np.result_type(like)
        if array.dtype.kind == "V" and array.itemsize == dtype.itemsize:
            array = array.view(dtype)  # NumPy saves bfloat16 as raw bytes.
        shape = getattr(like, "shape", ())
        fits = array.ndim == len(shape) if any_size else array.shape == shape
        if not fits or array.dtype.kind != dtype.kind:
            raise _Mismatch(
                f"its array {self.position} is {array.dtype}{list(array.shape)}, where "
                f"{dtype}{list(shape)} is expected"
            )
        self.position += 1
        if isinstance(like, jax.Array) or _is_shape(like):
            return jnp.asarray(array, dtype)
        is_array = isinstance(like, np.ndarray)
        return array.astype(dtype) if is_array else type(like)(array.item())

    def take_any(self, like: PyTree) -> PyTree:
        """Arrays whose sizes follow the space."""
        return jax.tree.map(functools.partial(self.take, any_size=True), like)

    def take_next(self) -> Any:
        """An array of floats for which `like` has no leaf."""
        return self.take(jax.ShapeDtypeStruct(self.peek().shape, working_dtype()))

    def read(self, like: PyTree) -> PyTree:
        readers: list[tuple[Any, Callable[[Any], Any]]] = [
            (AbstractSolution, self.solution),
            (Trajectory, self.trajectory),
            (Interpolant, self.series),
            (Field, self.field),
            (ActuatorControl, self.actuators),
            (Gridded | Recorded, self.measured),
            (Tabulated | TabulatedInTime, self.table),
            (FrozenFunction, self.function),
            (Posterior, self.posterior),
            (MaternPrior, self.matern),
        ]
        reader = next((f for kind, f in readers if isinstance(like, kind)), self.parts)
        found = reader(like)
        if isinstance(found, CONTROLS):
            self.controls.append(found)
        return found

    def parts(self, like: PyTree) -> PyTree:
        if jax.tree_util.all_leaves([like]):
            return self.take(like)
        return jax.tree.map(self.read, like, is_leaf=lambda node: node is not like)

    def fields(self, like: Any, names: str) -> dict[str, Any]:
        own = vars(like)
        return {name: self.read(own[name]) for name in names.split() if name in own}

    def posterior(self, like: Posterior) -> Posterior:
        eigenvalues = self.take_any(like.eigenvalues)
        fields = self.fields(like, "objective misfit success result stats _prior")
        peak, vectors = self.take_any((like._peak, like._vectors))
        if peak.shape[-1] != fields["_prior"].size and not like.success.ndim:
            raise _Mismatch("its posterior is of another prior")
        return replaced(
            like, eigenvalues=eigenvalues, _peak=peak, _vectors=vectors, **fields
        )

    def matern(self, like: MaternPrior) -> MaternPrior:
        """A prior's degree may have been raised, for the file or for `like`."""
        mean = like.mean
        if not (mean.is_cut and all(isinstance(x, PinnedAxis) for x in mean._axes)):
            return self.parts(like)
        coefficients = self.take_any(mean.coefficients)
        axes = []
        sizes = coefficients.shape[-len(mean._axes) :]
        for axis, size in zip(mean._axes, sizes, strict=True):
            patterns = (axis.pattern._replace(degree=n) for n in range(1, size))
            if (found := next((x for x in patterns if x.size == size), None)) is None:
                raise _Mismatch("its prior is on other elements")
            axes.append(replaced(axis, pattern=found))
        box = self.read(mean._box)
        mean = replaced(mean, coefficients=coefficients, _box=box, _axes=tuple(axes))
        return replaced(like, mean=mean, **self.fields(like, "length deviation"))

    def measured(self, like: Gridded | Recorded) -> Gridded | Recorded:
        mark = vars(like)["_fingerprint"]
        what = "coordinates" if isinstance(like, Gridded) else "times"
        name = type(like).__name__
        if not self.is_old:
            has_one = self.position < len(self.arrays) and self.peek().shape[-5:-4] == (
                0,
            )
            if (
                has_one
                and like.values is not None
                and np.shape(mark) != self.peek().shape
            ):
                raise _Mismatch(f"it holds a `{name}` with other {what}")
            return self.parts(like)
        if mark is not None:
            self.warnings.append(
                f"The file does not hold the {what} of a `{name}`, so they come from "
                "`like`. Make sure that they are those that it was saved with."
            )
        return replaced(
            self.parts(replaced(like, _fingerprint=None)), _fingerprint=mark
        )

    def function(self, like: FrozenFunction) -> FrozenFunction:
        """Earlier releases stored the numbers in loops and branches only if traced."""
        if not self.is_old or not like.inner or self.choose(_is_shape(like.inner[0])):
            return self.parts(like)
        if any(map(_is_shape, like.inner)):
            raise _Mismatch("it lacks the numbers in a function's loops and branches")
        return replaced(like, numbers=self.read(like.numbers))

    def table(self, like: Tabulated | TabulatedInTime) -> Any:
        """Earlier releases stored the numbers of the function that is now sampled."""
        if not self.is_old:
            return self.take_any(like)
        table = like.table if isinstance(like, TabulatedInTime) else like
        if (function := table.source.function) is None:
            raise _Mismatch(
                "`like` comes from a pickle, which has none of its functions"
            )
        batch = table.edges[0].shape[:-1]

        def batched(x: Any) -> Any:
            shape = *batch, *x.shape
            return (
                jax.ShapeDtypeStruct(shape, x.dtype)
                if _is_shape(x)
                else np.broadcast_to(x, shape)
            )

        if is_timed(function) and not is_timed(like):
            function = at_time(function, np.zeros(()))
        return self.read(jax.tree.map(batched, function))

    def series(self, like: Interpolant) -> Interpolant:
        edges, values, start = self.take_any((like.time.edges, like.values, like.start))
        count, rest = divmod(values.shape[edges.ndim - 1], max(edges.shape[-1] - 1, 1))
        if rest:
            raise _Mismatch("the values of a series do not fill its elements in time")
        return Interpolant(
            TimeAxis(edges, count - 1, like.time.is_periodic), values, start
        )

    def trajectory(self, like: Trajectory) -> Trajectory:
        edges = self.take_any(like._time.edges)
        template, elements = self.read((like.template, like._elements))
        degree = like._time.degree + _degree_in(template) - _degree_in(like.template)
        time = TimeAxis(edges, degree, like._time.is_periodic)
        if degree != like._time.degree or not _is_close(edges, like._time.edges):
            inner = _first(edges, 1)[1:-1]
            elements = Elements(degree, breaks=[inner]) if inner.size else None
        return Trajectory(time, template, elements)

    def cuts(self, box: HeldBox) -> list[tuple[Any, Any]]:
        """The leaves of each axis, if the next arrays are those of elements."""
        batch = box.is_movable.shape
        if self.position + 2 > len(self.arrays) or self.peek(1).shape != batch:
            return []
        cuts = self.peek()
        if cuts.ndim != len(batch) + 1 or cuts.shape[-1] < 2 or cuts.dtype.kind != "f":
            return []
        if not np.allclose(cuts[..., [0, -1]], [-1, 1]):
            return []
        like = np.zeros((*batch, 0), box.is_movable.dtype), box.is_movable
        return [self.take_any(like) for _ in range(box.box.dim)]

    def field(self, like: Field) -> Field:
        if like.is_cut and not isinstance(like._box, HeldBox):
            return self.parts(
                like
            )  # A user's field keeps its elements out of the file.
        is_series = is_timed(like.coefficients)
        coefficients = (self.series_of if is_series else self.take_any)(
            like.coefficients
        )
        box = self.read(like._box)
        leaves = self.cuts(box) if isinstance(box, HeldBox) else []
        field = replaced(like, coefficients=coefficients, _box=box, _axes=())
        shapes = [
            [x.shape for x in jax.tree.leaves(f.coefficients)] for f in (field, like)
        ]
        if like._layout.parts > 1 and shapes[0] != shapes[1]:
            field = replaced(field, _layout=Layout(), _padding=0)
        if leaves:
            patterns = self.patterns(field, [cuts for cuts, _ in leaves], like)
            pairs = zip(leaves, patterns, strict=True)
            axes = tuple(HeldAxis(ElementAxis(c, p), moves) for (c, moves), p in pairs)
            field = replaced(field, _axes=axes)
        return replaced(field, _domain=self.read(like._domain))

    def series_of(self, like: Any) -> Any:
        """A series of coefficients: itself, or a matrix times one of amplitudes."""
        if isinstance(like, Interpolant):
            return self.series(like)
        return replaced(
            like, matrix=self.take_any(like.matrix), series=self.read(like.series)
        )

    def patterns(self, field: Field, cuts: list[Any], like: Field) -> list[Pattern]:
        """How the elements of a field in the file divide each axis."""
        dim = len(cuts)
        values = _values(field.coefficients)
        if is_timed(values):  # The last axis of its matrix counts the amplitudes.
            values = values.matrix.sum(axis=-1)
        values = np.asarray(values)
        values = np.moveaxis(values, -dim, 0)[: values.shape[-dim] - field._padding]
        values = np.moveaxis(values, 0, -dim)
        sizes = values.shape[-dim:]
        if self.space is not None and self.space.is_cut:
            axes = [held.axis for held in self.space._axes]
            pairs = zip(axes, cuts, sizes, strict=True)
            if all(a.size == n and _is_close(a.cuts, c) for a, c, n in pairs):
                return [axis.pattern for axis in axes]
        values = _first(values, values.ndim - (cuts[0].ndim - 1))
        expected = [axis.pattern for axis in like.axes] if like.is_cut else None
        found = []
        for i, size in enumerate(sizes):
            lines = np.moveaxis(values, i - dim, 0).reshape(size, -1)
            guess = expected[i] if expected else Pattern(1, size - 1)
            found.append(pattern_of(_first(cuts[i], 1), lines, guess))
        if None in found:
            raise _Mismatch(
                "its elements cannot be told; solve `like` on the same ones"
            )
        return found

    def actuators(self, like: ActuatorControl) -> ActuatorControl:
        box = self.read(like._box)
        amplitudes = like._amplitudes
        count = len(like._shapes)
        is_steady = not is_timed(amplitudes)
        if (
            self.is_old
            and like._faces
            and is_steady
            and self.peek().shape[-1:] == (count,)
        ):
            # A solution kept the amplitudes on faces elsewhere.
            padding = [(0, 0)] * (amplitudes.ndim - 1) + [
                (0, amplitudes.shape[-1] - count)
            ]
            amplitudes = jnp.pad(self.take_any(amplitudes), padding)
            if self.space is None:
                self.warnings.append(
                    "This `ActuatorControl` was stored without the amplitudes on its "
                    "faces, so it acts in the volume alone. Load the whole solution, "
                    "which has them."
                )
        else:
            amplitudes = self.read(amplitudes)
        fields = self.fields(like, "_shapes _domain")
        if self.space is not None:
            if not self.is_old:
                self.cuts(box)  # They are those of the state.
            fields |= {"_axes": self.space._axes, "_degree": self.space.degree}
        elif not self.is_old or (like._axes and self.choose(False)):
            fields["_axes"] = self.read(like._axes)
        return replaced(like, _box=box, _amplitudes=amplitudes, **fields)

    def solution(self, like: AbstractSolution) -> AbstractSolution:
        outer, self.space = self.space, None
        fields = {"state": self.read(like.state)}
        self.space = state = steady_form(fields["state"])
        fields |= self.fields(like, _SHARED)
        # One polynomial may have been asked for as `Elements`, which stored more.
        has_elements = like._elements is not None
        if state.is_cut or steady_form(like.state).is_cut:
            has_elements = state.is_cut
        if self.is_old and not state.is_cut:
            has_elements = self.choose(has_elements)
        elements = self.read(like._elements) if has_elements else None
        fluxes = {}
        if self.is_old and has_elements:
            faces = like._fluxes.value.faces
            if isinstance(like.state, Trajectory):
                fluxes["faces"] = self.series(Interpolant(like.state.time_axis, faces))
            else:
                fluxes["faces"] = self.take(faces)
        alpha = [self.take_next() for _ in state._axes]
        fields["_mean_alpha"] = tuple(alpha) or None
        if has_elements:
            elements = _elements(state, elements, steady_form(like.state))
        fields["_elements"] = elements
        if not self.is_old:
            fields["_fluxes"] = self.take_any(like._fluxes)
            fields["_solver_error"] = self.take(like._solver_error)
            fields["_measured_error"] = self.take(like._measured_error)
        fields |= self.fields(like, "_amplitudes")
        self.space = outer
        return replaced(like, **(completed(fields, fluxes) if self.is_old else fields))


def _first(array: Any, rank: int) -> np.ndarray:
    """The first member of a batch of arrays of that rank."""
    array = np.asarray(array)
    return array[(0,) * (array.ndim - rank)]


def _is_close(ours: Any, theirs: Any) -> bool:
    if ours.shape != theirs.shape:
        return False
    return _is_shape(theirs) or np.allclose(ours, theirs, rtol=1e-6, atol=0)


def _degree_in(tree: PyTree) -> int:
    """The highest degree in time of the series in a tree."""
    is_series = lambda node: isinstance(node, Interpolant)
    series = filter(is_series, jax.tree.leaves(tree, is_leaf=is_series))
    return max((x.time.degree for x in series), default=0)


def _elements(state: Field, given: Elements | None, like: Field) -> Elements:
    """What gives the space of a state again: that of `like`, if it does."""
    patterns = [axis.pattern for axis in state.axes]
    if given is not None and patterns == [axis.pattern for axis in like.axes]:
        pairs = zip(state.axes, like.axes, strict=True) if state.is_cut else ()
        if not given._known_breaks or all(_is_close(a.cuts, b.cuts) for a, b in pairs):
            return given
    intervals, degree, count, grading = zip(*patterns, strict=True)
    box = jax.tree.map(lambda x: _first(x, 1), state.box)
    breaks = [
        to_physical(box, i, _first(axis.cuts, 1)[1:-1]) if state.is_cut else []
        for i, axis in enumerate(state.axes)
    ]
    elements = Elements(degree, count=count, breaks=breaks, grading=grading)
    return elements.with_intervals(intervals)


def _arrays(file: IO[bytes]) -> list[np.ndarray]:
    arrays = []
    while file.read(1):
        file.seek(-1, os.SEEK_CUR)
        try:
            arrays.append(np.load(file))
        except (ValueError, EOFError) as error:
            raise ValueError(
                f"`path` is damaged after {len(arrays)} arrays; check that it was "
                "written to its end, and holds nothing but leaves."
            ) from error
    return arrays


def read_leaves(file: IO[bytes], like: PyTree) -> PyTree:
    arrays = _arrays(file)
    choices: list[bool] = []
    failures = []
    while True:
        reader = _Reader(arrays, choices)
        try:
            loaded = reader.read(like)
            if reader.position == len(arrays):
                break
            raise _Mismatch("it has too many arrays")
        except _Mismatch as mismatch:
            failures.append((reader.position, str(mismatch)))
        while choices and choices[-1]:
            choices.pop()
        if not choices:
            _, cause = max(failures, key=lambda failure: failure[0])
            raise ValueError(
                f"The file of leaves does not fit `like`: {cause}. Build `like` from "
                "the same problem, or the same data, as what was saved."
            )
        choices[-1] = True
    for message in dict.fromkeys(reader.warnings):
        warn(message)
    for kind in CONTROLS if reader.is_old else ():
        for control in reader.controls:
            if isinstance(control, kind):
                add_tables(control)
    return loaded
