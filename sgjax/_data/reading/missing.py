"""Masks, fill values and packing, which files mark in many ways."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from ..._runtime.checks import as_real, is_known
from ..._runtime.types import Real
from ..._runtime.warn import warn

FILLS = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")
RANGES = ("valid_range", "valid_min", "valid_max")
PACKING = ("scale_factor", "add_offset", "_Unsigned")
# What NetCDF and GDAL write in place of a float, often without saying so.
_DEFAULT_FILLS = np.array([9.969209968386869e36, 3.4028235e38, 1.7976931348623157e308])
# These are customary, but could be data.
_CUSTOMARY_FILLS = (-999, -9999, -99999, -32767, -32768)


def unmasked(values: object) -> object:
    """NaN in place of masks and `None`, which NumPy drops from a list of rows."""
    if values is None:
        return np.nan
    if isinstance(values, list | tuple):
        return [unmasked(entry) for entry in values]
    if isinstance(values, np.ndarray) and values.dtype == object:
        return unmasked(values.tolist())
    return as_real(values, "values") if np.ma.isMaskedArray(values) else values


def _marked(stored: np.ndarray, attributes: Mapping[str, Any]) -> Bool[Real, "..."]:
    def numbers(key: str, default: object = ()) -> np.ndarray:
        found = np.ravel(np.array(attributes.get(key, default), float))
        if stored.dtype.kind != "f":
            return found
        with np.errstate(over="ignore"):  # A float32 -999.9 is no float64 -999.9.
            return found.astype(stored.dtype)

    lowest, highest = numbers("valid_range", (-np.inf, np.inf))
    fills = np.concatenate([numbers(key) for key in FILLS])
    outside = stored < numbers("valid_min", lowest)[0]
    outside |= stored > numbers("valid_max", highest)[0]
    return np.isin(stored, fills) | outside


def decoded(stored: object, attributes: Mapping[str, Any]) -> Float[Real, "..."]:
    """The values, with the attributes of the CF conventions applied."""
    values = as_real(unmasked(stored), "values")
    if not is_known(values) or not attributes.keys() & {*FILLS, *RANGES, *PACKING}:
        return values
    raw = np.asarray(stored)
    if str(attributes.get("_Unsigned")).lower() == "true" and raw.dtype.kind == "i":
        period = 2.0 ** (8 * raw.itemsize)
        marks = attributes.keys() & {*FILLS, *RANGES}
        wrapped = {key: np.array(attributes[key], float) % period for key in marks}
        attributes = {**attributes, **wrapped}
        values = raw = np.asarray(values) % period
    scale = np.asarray(attributes.get("scale_factor", 1), float).item()
    offset = np.asarray(attributes.get("add_offset", 0), float).item()
    return np.where(_marked(raw, attributes), np.nan, values * scale + offset)


def applicable(
    values: np.ndarray, attributes: Mapping[str, Any], encoding: Mapping[str, Any]
) -> dict[str, Any]:
    """Those attributes of an xarray or pandas object that still describe its values.

    Both libraries carry attributes through arithmetic, and xarray leaves the valid
    range packed when it unpacks. Integers, and floats straight from a file, are taken
    to be as they were stored.
    """
    without_range = {k: v for k, v in attributes.items() if k not in RANGES}
    if values.dtype.kind != "f":
        return dict(attributes)
    was_unpacked = bool(encoding.keys() & {*PACKING})
    if "dtype" in encoding and encoding["dtype"] == values.dtype and not was_unpacked:
        return dict(attributes)
    if attributes.get("scale_factor", 1) != 1 or attributes.get("add_offset", 0) != 0:
        raise ValueError(
            "`values` holds floats, but has the attribute `scale_factor` or "
            "`add_offset`, so it may or may not be unpacked already. If it is, drop "
            "them, as `values.drop_attrs()` does; if not, use `xarray.decode_cf`."
        )
    limits = {k: v for k, v in attributes.items() if k in RANGES}
    outside = _marked(values, limits)[~np.isnan(values)]
    if was_unpacked or outside.all():
        return without_range
    # By the CF conventions a range has the type of the numbers that it is meant for.
    kinds = {getattr(limit, "dtype", values.dtype).kind for limit in limits.values()}
    if outside.any() and "f" not in kinds:
        warn(
            "`values` holds floats outside its valid range, but that is of integers, "
            "so it is taken to be in packed units and ignored. Mask any invalid "
            "values, and drop the attribute."
        )
        return without_range
    return dict(attributes)


def refuse_missing(values: Float[Real, "..."]) -> None:
    """Raises if a known value is missing. A solve checks the traced ones."""
    if not is_known(values) or values.size == 0:
        return
    values = np.asarray(values)
    missing = ~np.isfinite(values)
    if not abs(values).max() < _DEFAULT_FILLS[0] / 2:
        for fill in _DEFAULT_FILLS:
            missing |= abs(abs(values.astype(float)) / fill - 1) < 1e-5
    if missing.any():
        places = np.argwhere(missing)
        raise ValueError(
            "`values` is missing (NaN, masked, infinite or a fill value) at "
            f"{len(places)} place(s), the first at index {tuple(places[0].tolist())}; "
            "fill them in, and if need be give them zero weight in `observe`. If an "
            "attribute such as `valid_range` no longer holds, drop it."
        )
    lowest = values.min()
    if lowest in _CUSTOMARY_FILLS:
        rest = values[values > lowest]
        if rest.size and rest.min() - lowest > 2 * np.ptp(rest):
            warn(
                f"`values` holds {lowest:g}, far below the rest, and is read as data. "
                "If that marks missing values, fill them in."
            )
