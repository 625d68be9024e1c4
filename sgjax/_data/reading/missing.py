"""Masks, fill values and packing."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._runtime.checks import as_real, is_known
from ..._runtime.types import Real

# What loggers and models write for a missing value, often without declaring it.
_NINES = np.array([99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999])
_CUSTOMARY = np.r_[-99, _NINES, -_NINES, -32768, -32767, 32767, 65535]
_HUGE = 0.99e20
_FILLS = "missing_value", "fill_value", "nodata", "nodatavals"


def unmasked(values: object) -> object:
    """NaN in place of masks and `None`, which NumPy drops from a list of rows."""
    if values is None:
        return np.nan
    if isinstance(values, list | tuple):
        return [unmasked(entry) for entry in values]
    if isinstance(values, np.ndarray) and values.dtype == object:
        return unmasked(values.tolist())
    return as_real(values, "values") if np.ma.isMaskedArray(values) else values


def decoded(array: Any, decode_times: bool) -> Any:
    """A `DataArray` as the CF conventions read it, NaN outside its valid range."""
    import xarray as xr

    for part in array, *array.coords.values():
        packing = part.attrs.get("scale_factor", 1), part.attrs.get("add_offset", 0)
        is_from_file = part.encoding.get("dtype", "i8") == part.dtype
        if packing != (1, 0) and part.dtype.kind == "f" and not is_from_file:
            raise ValueError(
                "`values` holds floats, but has the attribute `scale_factor` or "
                "`add_offset`, so it may or may not be unpacked already. If it is, "
                "pass `values.drop_attrs()`; if not, use `xarray.decode_cf`."
            )
    if array.dtype.kind not in "iuf":
        return array
    # Only numbers need decoding, and xarray fails on bins and on dates with a zone.
    plain = {k: c for k, c in array.coords.items() if c.dtype.kind not in "iuf"}
    dataset = array.drop_vars(plain).to_dataset(name="_")
    dataset = xr.decode_cf(dataset, decode_times=decode_times, decode_timedelta=False)
    result = dataset["_"].assign_coords({k: c.variable for k, c in plain.items()})
    if result.dtype.kind not in "iuf":
        return result
    # xarray applies neither the valid range nor the fill values of rasters.
    scale = result.encoding.get("scale_factor", 1)
    offset = result.encoding.get("add_offset", 0)
    values = packed = result.to_numpy()
    if (scale, offset) != (1, 0):
        packed = np.round((values - offset) / scale)
    alike = lambda x: np.asarray(x, np.result_type(values, "f4"))
    fills = [array.attrs.get(key, ()) for key in _FILLS]
    is_missing = np.isin(array, alike(np.hstack(fills)))
    lowest, highest = array.attrs.get("valid_range", (-np.inf, np.inf))
    for key, limit, is_beyond in ("min", lowest, np.less), ("max", highest, np.greater):
        limit = np.asarray(array.attrs.get(f"valid_{key}", limit))
        # A range of integers is in the units in which the values were packed.
        is_missing |= is_beyond(
            values if limit.dtype.kind == "f" else packed, alike(limit)
        )
    return result.where(~is_missing) if is_missing.any() else result


def refuse_missing(values: Float[Real, "..."]) -> None:
    """Raises if a known value is missing. A solve checks the traced ones."""
    if is_known(values) and len(
        places := np.argwhere(~np.isfinite(np.asarray(values)))
    ):
        raise ValueError(
            "`values` is missing (NaN, masked, infinite or a fill value) at "
            f"{len(places)} place(s), the first at index {tuple(places[0].tolist())}; "
            "fill them in, and if need be give them zero weight in `observe`. If an "
            "attribute such as `valid_range` no longer holds, drop it."
        )


def refuse_fills(values: Float[Real, "..."]) -> None:
    """Raises if a customary fill value lies far from the other values."""
    if not is_known(values):
        return
    values = np.asarray(values, float)
    values = values[np.isfinite(values)]
    for end in (values.min(), values.max()) if values.size else ():
        is_huge = abs(end) > _HUGE
        if not (is_huge or np.isclose(end, _CUSTOMARY, rtol=1e-7, atol=0).any()):
            continue
        rest = values[values != end]
        spread = np.ptp(rest) if rest.size else 0
        gap = abs(rest - end).min(initial=np.inf)
        # Beside one other value, a positive number is more likely a second material.
        is_apart = gap > spread / 2 and (spread > 0 or end < 0)
        if is_apart or (is_huge and abs(rest).max(initial=0) < 1e-6 * abs(end)):
            raise ValueError(
                f"`values` holds {end:g}, far from the rest, which is a customary mark "
                "of a missing value. Fill those in, or drop their rows; if it is a "
                "true value, pass `check_fills=False`."
            )
