"""A notice that Equinox's files of leaves leave a grid's coordinates out.

Coordinates cannot be leaves: files that are already written have none, and an
optimiser would move them. Equinox has no hook for saving, but it walks a tree with
key paths, and a node without leaves can see who is walking.
"""

import inspect

import jax

from .._runtime.warn import warn

_MESSAGES = {
    "tree_serialise_leaves": (
        "`tree_serialise_leaves` stores the values of a `Gridded`, but not its "
        "coordinates. Load them into one with the same coordinates, or use `pickle`, "
        "which keeps both."
    ),
    "tree_deserialise_leaves": (
        "`tree_deserialise_leaves` takes the coordinates of a `Gridded` from `like`, "
        "as the file has none. Make sure that they are the saved grid's, or use "
        "`pickle`, which keeps them."
    ),
}


@jax.tree_util.register_pytree_with_keys_class
class UnsavedCoordinates:
    """Warns when a tree that holds it is saved or loaded leaf by leaf."""

    def tree_flatten(self) -> tuple[tuple[()], None]:
        return (), None

    def tree_flatten_with_keys(self) -> tuple[tuple[()], None]:
        frame = inspect.currentframe()
        while frame is not None and frame.f_code.co_name not in _MESSAGES:
            frame = frame.f_back
        if frame is not None:
            warn(_MESSAGES[frame.f_code.co_name])
        return (), None

    @classmethod
    def tree_unflatten(cls, *_: object) -> "UnsavedCoordinates":
        return cls()
