"""The operators that fields, controls, series and trajectories share."""

from .._data.arithmetic import AbstractOperand


class AbstractResultOperand(AbstractOperand):
    """A part of a result. With others and with numbers it gives another such part."""

    def _apply(self, operation, left, right):
        other = right if left is self else left
        if isinstance(other, AbstractOperand) and not isinstance(
            other, AbstractResultOperand
        ):
            return super()._apply(operation, left, right)
        # `algebra` builds every kind of result, so it imports all of the subclasses.
        from .algebra import apply

        return apply(operation, left, right)
