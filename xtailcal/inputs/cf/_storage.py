"""How a variable's numbers are stored: which are missing, and how far rounding moved the rest."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.inputs.cf._units import IDENTITY, Conversion, units_attrs

# Written on variables that we convert, whose dtype no longer tells how they were rounded.
ROUNDING = "rounding_error"
_RANGE_ATTRS = ("valid_range", "valid_min", "valid_max", "actual_range")
_PACKING = ("scale_factor", "add_offset")
_EPS32, _EPS64 = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
_FLOAT_FILL = 9.969209968386869e36


@dataclass(frozen=True)
class Storage:
    """Turns stored blocks into plain floats, and compares them as they read.

    A stored value reads as x if it lies within ``relative * |x| + absolute`` of x or, for
    `single` precision, is the float32 nearest to x.
    """

    single: bool = False
    relative: float = 2 * _EPS64
    absolute: float = 0.0
    valid: tuple[float, float] = (-np.inf, np.inf)
    fill: tuple[float, float] = (0.999 * _FLOAT_FILL, 1.001 * _FLOAT_FILL)
    convert: Conversion = IDENTITY

    @classmethod
    def of(cls, array: xr.DataArray, convert: Conversion = IDENTITY) -> "Storage":
        if array.dtype.kind not in "fiub":
            raise InputError(f"'{array.name}' holds {array.dtype} values: choose numbers.")
        encoding = array.encoding
        on_disk = np.dtype(encoding.get("dtype", array.dtype))
        single = array.dtype.kind == "f" and array.dtype.itemsize == 4
        packing = [np.asarray(encoding[key]).dtype for key in _PACKING if key in encoding]
        floats = [dtype for dtype in (array.dtype, on_disk, *packing) if dtype.kind == "f"]
        eps = max((float(np.finfo(dtype).eps) for dtype in floats), default=_EPS64)
        step, origin = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
        noise = 2 * eps  # of one multiplication and one addition

        relative, absolute = array.attrs.get(ROUNDING, (cls.relative, cls.absolute))
        if packing:
            relative, absolute = relative + noise, absolute + noise * abs(origin)
        elif eps > (_EPS32 if single else _EPS64):  # rounded more coarsely than it is compared
            relative += eps / 2
        stored = cls(single, float(relative), float(absolute))

        low, high = _valid_range(array.attrs, on_disk, step, origin)
        valid = float(stored.edge(low, -1)), float(stored.edge(high, 1))
        stored = replace(stored, valid=valid, fill=_default_fill(encoding, on_disk, step, origin))
        if convert == IDENTITY:
            return stored
        relative = stored.relative + noise
        absolute = stored.absolute * convert.factor + relative * abs(convert.offset)
        return replace(stored, relative=relative, absolute=absolute, convert=convert)

    def decode(self, block: Array) -> Array:
        """Floats in the target units, NaN where missing. Clean blocks are not copied."""
        block = np.asarray(block, dtype=np.float32 if self.single else np.float64)
        low, high = self.valid
        top = block.max(initial=-np.inf)
        if np.isnan(top):  # fmax skips NaN, at half the speed
            top = np.fmax.reduce(block, axis=None, initial=-np.inf)
        if low > -np.inf or top > high or top >= self.fill[0]:
            filled = (block >= self.fill[0]) & (block <= self.fill[1])
            block = np.where(filled | (block < low) | (block > high), np.nan, block)
        if self.convert != IDENTITY:
            block = block * self.convert.factor + self.convert.offset
        return block

    def against(self, other: "Storage") -> "Storage":
        """This storage, for comparison with values that were themselves rounded by `other`."""
        coarser = _EPS32 / 2 if other.single and not self.single else 0.0
        return replace(
            self,
            relative=max(self.relative, other.relative) + coarser,
            absolute=self.absolute + other.absolute,
        )

    def edge(self, x: Any, sign: int) -> Array:
        """The furthest stored value, up (`sign` 1) or down (-1), that still reads as `x`."""
        x = np.asarray(x, dtype=np.float64)
        with np.errstate(all="ignore"):
            far = x + sign * (self.relative * np.abs(x) + self.absolute)
            if self.single:
                far = (np.maximum if sign > 0 else np.minimum)(far, x.astype(np.float32))
        return np.where(np.isinf(x), x, far)

    def snap(self, stored: Array, x: Any) -> Array:
        """`stored`, with the values that read as `x` set to exactly `x`."""
        return np.where((stored >= self.edge(x, -1)) & (stored <= self.edge(x, 1)), x, stored)

    @property
    def attrs(self) -> dict[str, list[float]]:
        """What values derived from this storage carry, to be compared as the originals are."""
        return {ROUNDING: [self.relative, self.absolute]}


def unpacked(array: xr.DataArray) -> xr.DataArray:
    """Apply packing and fill attributes that were left undecoded when the file was opened."""
    if not {*_PACKING, "_FillValue", "missing_value"} & array.attrs.keys():
        return array
    alone = xr.Dataset({"values": array.variable})
    variable = xr.decode_cf(alone, decode_times=False, decode_timedelta=False)["values"].variable
    decoded = xr.DataArray(variable, coords=array.coords, name=array.name)
    decoded.encoding = variable.encoding
    return decoded


def decoded(array: xr.DataArray, convert: Conversion, units: str | None) -> xr.DataArray:
    """`array` as `Storage.decode` gives it, lazily if it is chunked."""
    storage = Storage.of(array, convert)
    dtype = np.float32 if storage.single else np.float64
    result = xr.apply_ufunc(
        storage.decode, array, dask="parallelized", output_dtypes=[dtype], keep_attrs=True
    )
    kept = {key: value for key, value in array.attrs.items() if key not in _RANGE_ATTRS}
    result.attrs = kept | storage.attrs | units_attrs(units)
    result.encoding = {key: array.encoding[key] for key in ["source"] if key in array.encoding}
    return result


def _valid_range(attrs: Any, on_disk: np.dtype, step: float, origin: float) -> list[float]:
    default = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    bounds = [np.asarray(bound) for bound in attrs.get("valid_range", default)]
    # CF states the range in packed numbers; a float range on packed integers is unpacked.
    return sorted(
        float(bound) * step + origin
        if bound.dtype.kind != "f" or on_disk.kind == "f" or np.isinf(bound)
        else float(bound)
        for bound in bounds
    )


def _default_fill(
    encoding: Any, on_disk: np.dtype, step: float, origin: float
) -> tuple[float, float]:
    """The values that netCDF's fill, left in unwritten places, can decode to."""
    if on_disk.kind not in "iu" or on_disk.itemsize == 1 or "_FillValue" in encoding:
        fill = _FLOAT_FILL * (step if on_disk.kind == "f" else 1)
        width = 0.001 * abs(fill)
    else:
        limits = np.iinfo(on_disk)
        fill = (limits.min + 1 if on_disk.kind == "i" else limits.max) * step + origin
        width = max(abs(step) / 2, 1e-6 * abs(fill - origin))
    return fill - width, fill + width
