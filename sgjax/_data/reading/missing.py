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


def refuse_missing(values: Float[Real, "..."]) -> None:
    """Traced values pass: a solve checks what it samples."""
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
            "fill them in, and if need be give them zero weight in `observe`."
        )
    lowest = values.min()
    if lowest in _CUSTOMARY_FILLS:
        rest = values[values > lowest]
        if rest.size and rest.min() - lowest > 2 * np.ptp(rest):
            warn(
                f"`values` holds {lowest:g}, far below the rest, and is read as data. "
                "If that marks missing values, fill them in."
            )
