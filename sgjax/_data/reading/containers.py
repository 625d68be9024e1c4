"""xarray, NetCDF, pandas and PIL objects as tables.

Each is known by its attributes, so that none of those packages is needed.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._runtime.warn import warn
from .missing import FILLS, PACKING, RANGES, applicable, decoded, refuse_missing
from .table import Axis, Table, direction_of, holds_dates, names_time

# The attributes by which the CF conventions give a coordinate's direction.
_DIRECTION = ("axis", "standard_name", "units")
# The numbers of two tags of an image file.
_EXIF_ORIENTATION = 274
_GDAL_NODATA = 42113


class _Coordinate(NamedTuple):
    """A coordinate variable of a labelled array or of a NetCDF file."""

    name: str
    dims: tuple[str, ...]
    values: np.ndarray
    direction: int | None
    is_time: bool


def _attributes(variable: Any) -> dict[str, Any]:
    if isinstance(getattr(variable, "attrs", None), Mapping):
        return dict(variable.attrs)
    keys = (*FILLS, *RANGES, *PACKING, *_DIRECTION, "coordinates")
    return {key: getattr(variable, key) for key in keys if hasattr(variable, key)}


def _coordinate(name: object, dims: Any, values: Any, attributes: Any) -> _Coordinate:
    values = np.asarray(values)
    if values.dtype.kind in "iuf" and attributes.keys() & {*PACKING}:
        values = np.asarray(decoded(values, attributes))
    labels = [name, *(attributes.get(key) for key in _DIRECTION)]
    is_time = names_time(labels) or attributes.get("axis") == "T" or holds_dates(values)
    return _Coordinate(
        str(name), tuple(map(str, dims)), values, direction_of(labels), is_time
    )


def _along_one_axis(coordinate: _Coordinate) -> _Coordinate:
    """A coordinate as `meshgrid` gives it, reduced to the axis where it varies."""
    values = coordinate.values
    for k, dim in enumerate(coordinate.dims):
        lines = np.moveaxis(values, k, -1).reshape(-1, values.shape[k])
        if (lines == lines[0]).all() and (lines[0] != lines[0, 0]).any():
            return coordinate._replace(dims=(dim,), values=lines[0])
    return coordinate


def _labelled_axis(dim: str, size: int, coordinates: list[_Coordinate]) -> Axis:
    """Finds the name, the direction and the coordinates of one dimension."""
    along = [c for c in coordinates if dim in c.dims]
    own = next((c for c in along if c.name == dim), None)
    named = direction_of([dim])
    if own is not None:
        named = own.direction
        is_count = np.array_equal(own.values, np.arange(size))
        if named is not None or not is_count:
            return Axis(dim, named, own.values)
    # Coordinates that are not dimensions, such as x(i) or lon(j, i).
    spatial = [c for c in along if c.direction is not None and size > 1]
    lines = [c for c in spatial if c.dims == (dim,)]
    lines = [c for c in lines if c.direction == named] or lines
    if len(lines) == 1:
        return Axis(lines[0].name, lines[0].direction, lines[0].values)
    if lines or any(len(np.unique(c.values)) > 1 for c in spatial):
        raise ValueError(
            f"The coordinates {[c.name for c in spatial]} of `values` all vary along "
            f"{dim!r}, so the points are scattered or the grid is curved. Interpolate "
            "to a grid with one coordinate an axis, or drop those that do not apply."
        )
    if own is not None:
        return Axis(dim, None, own.values)
    others = [c for c in along if c.dims == (dim,) and c.values.dtype.kind == "f"]
    if len(others) == 1:
        return Axis(others[0].name, named, others[0].values, is_doubtful=True)
    return Axis(None if dim.startswith("dim_") else dim, named)


def _labelled(values: Any, dims: Any, coordinates: list[_Coordinate]) -> Table:
    coordinates = [_along_one_axis(c) for c in coordinates if c.values.size]
    axes = []
    for dim, size in zip(map(str, dims), values.shape, strict=True):
        axis = _labelled_axis(dim, size, coordinates)
        times = [c.name for c in coordinates if c.is_time and c.dims == (dim,)]
        is_time = axis.name in times or (bool(times) and axis.coordinates is None)
        if axis.direction is None and (is_time or names_time([axis.name])):
            axis = axis._replace(name=axis.name or dim, is_time=True)
        axes.append(axis)
    return Table(values, tuple(axes))


def _xarray_contents(array: Any) -> tuple[np.ndarray, dict[str, Any]]:
    """An array's numbers, and the attributes that are still to be applied."""
    values = np.asarray(array.values)
    return values, applicable(values, array.attrs, getattr(array, "encoding", {}))


def _from_xarray(array: Any) -> Table:
    found = getattr(array, "coords", {}).items()
    coordinates = [_coordinate(name, c.dims, *_xarray_contents(c)) for name, c in found]
    return _labelled(decoded(*_xarray_contents(array)), array.dims, coordinates)


def _netcdf_contents(variable: Any) -> tuple[Any, dict[str, Any]]:
    """A variable's numbers, and the attributes that its reader has not applied."""
    stored = variable[...]
    attributes = _attributes(variable)
    scales = getattr(variable, "scale", getattr(variable, "maskandscale", False))
    if scales is True and attributes.keys() & {*PACKING}:
        if getattr(variable, "mask", True) is False:
            raise ValueError(
                "`values` is unpacked with its mask off, which hides missing values; "
                "call `set_auto_mask(True)` on it."
            )
        attributes = {key: attributes[key] for key in attributes.keys() & {*_DIRECTION}}
    return stored, attributes


def _from_netcdf(variable: Any) -> Table:
    """Reads a NetCDF variable, with the coordinates that its group can reach."""
    values = decoded(*_netcdf_contents(variable))
    group = variable.group() if hasattr(variable, "group") else None
    if group is None:
        refuse_missing(values)
        warn(
            "`values` is a NetCDF variable that cannot reach its coordinates, so they "
            "are taken to ascend evenly over the box. Open the file with xarray."
        )
    listed = str(_attributes(variable).get("coordinates", "")).split()
    wanted = dict.fromkeys([*variable.dimensions, *listed])
    coordinates = []
    while group is not None:  # A group sees the coordinates of those above it.
        for name in [name for name in wanted if name in group.variables]:
            found = group.variables[name]
            contents = _netcdf_contents(found)
            coordinates.append(_coordinate(name, found.dimensions, *contents))
            del wanted[name]
        group = group.parent
    return _labelled(values, variable.dimensions, coordinates)


def _index_axis(index: Any) -> Axis:
    name = None if index.name is None else str(index.name)
    direction = direction_of([name])
    axis = Axis(name, direction, is_time=direction is None and names_time([name]))
    labels = np.asarray(getattr(index, "mid", index))  # Intervals give their middles.
    if holds_dates(labels):
        return axis._replace(coordinates=labels, is_time=True)
    if labels.dtype.kind in "OU":
        try:  # A CSV file's header arrives as text.
            labels = np.char.replace(labels.astype(str), ",", ".").astype(float)
        except ValueError:
            return axis
    if labels.dtype.kind == "b":
        return axis
    if name is None and np.array_equal(labels, np.arange(len(labels))):
        return axis
    is_whole = name is None and labels.dtype.kind in "iu"
    return axis._replace(coordinates=labels, is_doubtful=is_whole)


def _from_pandas(frame: Any, dim: int) -> Table:
    """Reads a series or a frame. Each level of its index becomes an axis."""
    index = frame.index
    columns = [frame.columns] if frame.ndim == 2 else []
    if columns and index.nlevels == 1:
        named = [c for c in frame.columns if direction_of([c]) is not None]
        if named and (dim > 1 or index.name is None) and len(frame.columns) > 1:
            raise ValueError(
                "`values` seems to list points, with coordinates in the columns "
                f"{named}; pass `frame.set_index(coordinates)[column]`, or, if it is "
                "a grid, `frame.to_numpy()`."
            )
    stored = np.ma.masked_array(frame.to_numpy(), frame.isna().to_numpy())
    values = decoded(stored, applicable(stored.data, frame.attrs, {}))
    indexes = [index]
    if index.nlevels > 1:
        index = index.remove_unused_levels()
        if not index.is_unique or min(codes.min() for codes in index.codes) < 0:
            raise ValueError(
                "The index of `values` has repeated or missing entries; drop them."
            )
        grid = np.full(index.levshape + values.shape[1:], np.nan)
        grid[tuple(index.codes)] = values
        values = grid
        indexes = index.levels
    return Table(values, tuple(map(_index_axis, [*indexes, *columns])))


def _from_image(image: Any, dim: int) -> Table:
    if dim != 2:
        raise ValueError(f"`values` is an image, but the box has {dim} axes, not 2.")
    if len(image.getbands()) > 1 or image.mode == "P":
        raise ValueError(
            f"`values` is an image of mode {image.mode!r}, whose pixels are colours, "
            'not numbers; pass `image.convert("L")` or `image.getchannel(...)`.'
        )
    nodata = getattr(image, "tag_v2", {}).get(_GDAL_NODATA)
    fills = {"nodata": nodata, "fill_value": image.info.get("transparency")}
    if image.getexif().get(_EXIF_ORIENTATION, 1) != 1:
        from PIL import ImageOps

        image = ImageOps.exif_transpose(image)
    values = decoded(np.asarray(image), fills)
    refuse_missing(values)  # While an index is still a row and a column.
    return Table(values[::-1].T, (Axis(), Axis()))


def as_table(values: Any, dim: int) -> Table:
    """Reads whatever `Gridded` was given, for a box with `dim` axes."""
    has = lambda *names: all(hasattr(type(values), name) for name in names)
    if has("data_vars") or has("variables", "dimensions"):
        names = list(values.data_vars if has("data_vars") else values.variables)
        raise TypeError(f"`values` is a whole dataset; pass one of {names}.")
    if has("getbands"):
        return _from_image(values, dim)
    if has("index", "to_numpy", "isna"):
        return _from_pandas(values, dim)
    if has("dims", "attrs"):
        return _from_xarray(values)
    if isinstance(getattr(values, "dimensions", None), tuple):
        return _from_netcdf(values)
    attributes = getattr(values, "attrs", {})  # As HDF5 and Zarr arrays have.
    array = decoded(values, dict(attributes))
    return Table(array, (Axis(),) * array.ndim)
