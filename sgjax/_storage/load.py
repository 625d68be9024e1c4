"""Opening what this release, or an earlier one, has stored."""

import os
import pathlib
from typing import IO, Any

from jaxtyping import PyTree

from .leaves import read_leaves
from .pickles import read_pickle

_ARRAY = b"\x93NUMPY"  # How each array in a file of leaves starts.
_DATASETS = b"CDF", b"\x89HDF"


def load(path: str | os.PathLike[str] | IO[bytes], like: PyTree = None) -> Any:
    """Opens a pickle, or a file of `eqx.tree_serialise_leaves`, of any release.

    Opening a pickle runs code, so open only those that you trust.

    Args:
        path: A path, or a binary file. As in Equinox, `.eqx` may be left out.
        like: For a file of leaves, what was saved as this release builds it: a
            solution, any other object, or a pytree of them. It gives what is not among
            the leaves, such as functions. Its degrees and elements, in space and time,
            yield to those of the file. A pickle needs none.

    Returns:
        What was stored, as this release's objects.

    Raises:
        ValueError: If the file does not fit `like`, or is of neither kind.
    """
    if not isinstance(path, str | os.PathLike):
        return _read(path, like)
    path = pathlib.Path(path)
    if not path.suffix and not path.exists():
        path = path.with_suffix(".eqx")
    with path.open("rb") as file:
        return _read(file, like)


def _read(file: IO[bytes], like: PyTree) -> Any:
    start = file.read(len(_ARRAY))
    file.seek(-len(start), os.SEEK_CUR)
    if start.startswith(_DATASETS):
        raise ValueError(
            "`path` is a NetCDF file; open it with `xarray.load_dataset`, and give its "
            "variables to `Gridded`."
        )
    if start not in (_ARRAY, b""):  # An object without leaves gives an empty file.
        return read_pickle(file)
    if like is None:
        raise ValueError(
            "`like` is missing, but `path` is a file of leaves, which holds arrays "
            "alone; pass an object of the kind that was saved."
        )
    return read_leaves(file, like)
