"""What the controls share: each is made of other data, and follows their jumps."""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp

from .._data.boxed import unmasked
from .._data.datum import AbstractDatum, AbstractWithParts, Axes, all_of
from .._runtime.types import Real
from .readable import AbstractField


class AbstractComposite(AbstractWithParts, AbstractField):
    """A field that is computed from its `parts`, which are all the data it holds."""

    def covers(self, axes):
        flags = [part.covers(axes) for part in self.parts()]
        return all_of([super().covers(axes), *flags])

    def frozen(self, freeze):
        def is_part(node: object) -> bool:
            return node is not self and isinstance(node, AbstractDatum)

        def freeze_part(node: AbstractDatum) -> AbstractDatum:
            # The holes are masked once, in the result.
            return unmasked(node.frozen(freeze)) if is_part(node) else node

        self.require_fit(freeze)
        copy = jax.tree.map(freeze_part, self, is_leaf=is_part)
        return AbstractField.frozen(copy, freeze)

    def is_batch(self):
        return self.parts()[0].is_batch()

    def own_layout(self):
        return self.parts()[0].own_layout()


class AbstractPointwise(AbstractComposite):
    """A field whose value at a point is a function of its parts' values there."""

    @abc.abstractmethod
    def _combine(self, read: Callable[[AbstractDatum], Real]) -> Real:
        """Computes the field's values, given what reads a part at those points."""

    def value_at(self, point):
        return self._combine_outside_holes(
            lambda part: part.value_at(point).reshape(()), list(point)
        )

    def values_on(self, axes, layout):
        shape = layout.padded([len(x) for x in axes])
        return self._combine_outside_holes(
            lambda part: part.values_on(axes, layout).reshape(shape),
            layout.spread(axes, "edge"),
        )

    def _combine_outside_holes(
        self, read: Callable[[AbstractDatum], Real], coordinates: Axes
    ) -> Real:
        """A part may be NaN in a hole, which would spoil the others' gradients."""
        if self.domain is None or not self.domain.holes:
            return self._combine(read)
        is_void = self.domain.is_void(self.box, coordinates)
        return self._combine(lambda part: jnp.where(is_void, 1, read(part)))
