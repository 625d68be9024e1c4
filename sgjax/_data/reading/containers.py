"""xarray, NetCDF, pandas and PIL objects as one kind of table.

Each is known by its attributes, so that a package is imported only by those who use it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.checks import as_real
from ..._runtime.types import Real
from .missing import decoded, refuse_missing, unmasked
from .names import direction_of, holds_dates, names_time

# The attributes by which the CF conventions say what a coordinate is.
_MEANING = ("axis", "standard_name", "units", "calendar")
# The tag of a TIFF file in which GDAL keeps the fill value.
_GDAL_NODATA = 42113


class Axis(NamedTuple):
    """One axis of an array.

    Attributes:
        labels: Its coordinates as a pandas index, if it has any.
        direction: 0, 1 or 2 if it is said to run along x, y or z.
        may_count: Whether the labels may be row numbers.
    """

    name: str = ""
    labels: Any = None
    direction: int | None = None
    is_time: bool = False
    may_count: bool = False


class Table(NamedTuple):
    """Values, NaN where they are missing, and one `Axis` for each of their axes.

    Attributes:
        has_rows: Whether the first axis is that of a series, whatever its name.
    """

    values: Float[Real, "..."]
    axes: list[Axis]
    has_rows: bool = False


def _has(values: object, *names: str) -> bool:
    return all(hasattr(type(values), name) for name in names)


def _axis(name: object, labels: Any = None, attributes: Any = None) -> Axis:
    words = [name, *map((attributes or {}).get, _MEANING)]
    direction = direction_of(words)
    is_time = holds_dates(labels) or (direction is None and names_time(words))
    return Axis(str(name), labels, None if is_time else direction, is_time)


def _from_netcdf(variable: Any) -> Any:
    """A netCDF4 variable in xarray, with the coordinates that its group can reach."""
    import xarray as xr

    # xarray's own reader would leave the user's variables with unpacking turned off.
    def read(stored: Any) -> xr.Variable:
        mask, scale = stored.mask, stored.scale
        stored.set_auto_maskandscale(True)
        values = stored[...]
        stored.set_auto_mask(mask)
        stored.set_auto_scale(scale)
        kept = {key: getattr(stored, key) for key in _MEANING if hasattr(stored, key)}
        return xr.Variable(stored.dimensions, values, kept)

    wanted = {*variable.dimensions, *getattr(variable, "coordinates", "").split()}
    found = {}
    group = variable.group()
    while group is not None:
        found = {name: group[name] for name in wanted & {*group.variables}} | found
        group = group.parent
    return xr.DataArray(read(variable), {k: read(v) for k, v in found.items()})


def as_xarray(values: Any, decode_times: bool) -> Any:
    """A variable of xarray, NetCDF, HDF5 or Zarr, decoded; `None` for anything else."""
    if _has(values, "data_vars") or _has(values, "variables", "dimensions"):
        raise TypeError(
            "`values` is a whole dataset; pass one variable, as `dataset[name]`."
        )
    if _has(values, "set_auto_maskandscale"):
        values = _from_netcdf(values)
    elif hasattr(values, "dimensions") and not _has(values, "coords"):
        raise TypeError(
            "`values` is a NetCDF variable that cannot reach its coordinates; open the "
            "file with xarray or netCDF4."
        )
    elif _has(values, "isna") or not (
        _has(values, "coords") or getattr(values, "attrs", None)
    ):
        return None
    import xarray as xr

    if not isinstance(values, xr.DataArray):
        values = xr.DataArray(np.asarray(values), attrs=dict(values.attrs))
    return decoded(values, decode_times)


def _labelled_axis(array: Any, dim: Any) -> Axis:
    """The coordinate that runs along a dimension, which need not have its name."""
    found = []
    for name, coordinate in array.coords.items():
        if dim not in coordinate.dims:
            continue
        line = coordinate[{other: 0 for other in coordinate.dims if other != dim}]
        axis = _axis(name, line.variable.to_index(), line.attrs)
        if name == dim and (axis.direction is not None or axis.is_time):
            return axis
        if coordinate.ndim > 1 and (
            axis.direction is None or axis.labels.nunique() < 2
        ):
            continue
        found.append((axis, coordinate.ndim > 1 and (coordinate != line).any()))
    directed = [axis.name for axis, _ in found if axis.direction is not None]
    if len(directed) > 1 or any(is_curved for _, is_curved in found):
        # Stations, say: they can be the columns of a series, but no axis of a box.
        return Axis(str(dim), np.array([f"scattered in {directed}"]))
    lines = [axis for axis, _ in found]
    chosen = (
        [axis for axis in lines if axis.direction is not None]
        or [axis for axis in lines if axis.name == dim]
        or [axis for axis in lines if axis.is_time]
        or [axis for axis in lines if axis.labels.dtype.kind == "f"]
    )
    if len(chosen) > 1:
        raise ValueError(
            f"`values` has the coordinates {[axis.name for axis in chosen]} along "
            f"{dim!r}; choose one with `values.swap_dims`."
        )
    own = _axis(dim)
    if chosen and chosen[0].direction is None:
        return chosen[0]._replace(direction=own.direction)
    return chosen[0] if chosen else own


def _index_axis(index: Any, default: str) -> Axis:
    import pandas as pd

    is_unnamed = index.name is None
    name = default if is_unnamed else index.name
    if (
        is_unnamed
        and isinstance(index, pd.RangeIndex)
        and index.step == 1 > index.start
    ):
        return _axis(name)
    if index.inferred_type == "string":  # The header of a CSV file arrives as text.
        numbers: Any = pd.to_numeric(index, errors="coerce")
        index = index if numbers.hasnans else numbers
    may_count = is_unnamed and index.dtype.kind in "iu"
    return _axis(name, index)._replace(may_count=may_count)


def _from_pandas(frame: Any) -> Table:
    """Reads a series or a frame. Each level of its index becomes an axis."""
    import pandas as pd

    columns = frame.items() if frame.ndim == 2 else [(frame.name, frame)]
    for name, column in columns:
        kind = pd.api.types.infer_dtype(column.to_numpy())
        if not kind.startswith(("floating", "integer", "boolean", "mixed-integer-f")):
            raise TypeError(
                f"`values` must hold numbers, but its column {name!r} holds "
                f"{column.head(2).tolist()}. Select the columns of numbers, convert "
                "text with `pandas.to_numeric`, and make any times the index."
            )
    values = frame.astype("Float64").to_numpy(float, na_value=np.nan)
    index = frame.index
    axes = [_index_axis(index, "index")]
    if index.nlevels > 1:
        index = index.remove_unused_levels()
        if not index.is_unique or min(codes.min() for codes in index.codes) < 0:
            raise ValueError(
                "The index of `values` has repeated or missing entries; drop them."
            )
        grid = np.full(index.levshape + values.shape[1:], np.nan)
        grid[tuple(index.codes)] = values
        values = grid
        axes = [_index_axis(x, f"level_{k}") for k, x in enumerate(index.levels)]
    axes += [_index_axis(columns, "columns") for columns in frame.axes[1:]]
    return Table(values, axes, has_rows=index.nlevels == 1)


def _from_image(image: Any) -> Table:
    from PIL import ImageOps

    if len(image.getbands()) > 1 or image.mode == "P":
        raise ValueError(
            f"`values` is an image of mode {image.mode!r}, whose pixels are colours, "
            'not numbers; pass `image.convert("L")` or `image.getchannel(...)`.'
        )
    pixels = np.asarray(ImageOps.exif_transpose(image))
    fills = (
        getattr(image, "tag_v2", {}).get(_GDAL_NODATA),
        image.info.get("transparency"),
    )
    is_fill = np.isin(
        pixels, np.array(fills, float).astype(np.result_type(pixels, "f4"))
    )
    values = np.where(is_fill, np.nan, pixels.astype(float))
    refuse_missing(values)  # While an index is still a row and a column.
    return Table(values[::-1].T, [_axis("x"), _axis("y")])


def as_table(values: Any, decode_times: bool = False) -> Table:
    """Reads whatever `Gridded` or `Recorded` was given."""
    if _has(values, "getbands"):
        return _from_image(values)
    if _has(values, "index", "isna"):
        return _from_pandas(values)
    if (array := as_xarray(values, decode_times)) is not None:
        axes = [_labelled_axis(array, dim) for dim in array.dims]
        return Table(as_real(array.to_numpy(), "values"), axes)
    numbers = as_real(unmasked(values), "values")
    return Table(numbers, [Axis()] * numbers.ndim)
