"""How a variable's numbers are stored: which are missing, and how far rounding moved the rest."""

import math
import re
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._compile import compiled, read_only
from xtailcal._errors import InputError, option
from xtailcal._private import unread_data
from xtailcal._types import Array
from xtailcal.cf.roles import SECONDS, time_unit
from xtailcal.cf.units import IDENTITY, Conversion, units_attrs

# Written on variables that we convert, whose dtype no longer tells how they were rounded.
ROUNDING = "rounding_error"
# Also written on those: the factor and offset, by which a file's own codes can still be known.
CONVERTED = "unit_conversion"
# Further values that stand for a missing one, which xarray does not know of.
MISSING = "missing_codes"
# The same on values from which they have been taken out.
WERE_MISSING = "former_missing_codes"
# How far a GRIB packing may have moved a value, which matters once totals are differenced: one
# number, or the name of a coordinate that has one for each message.
PACKING_ERROR = "packing_error"
RANGES = ("valid_range", "valid_min", "valid_max")
_PACKING = ("scale_factor", "add_offset")
_EPS32, _EPS64 = float(np.finfo(np.float32).eps), float(np.finfo(np.float64).eps)
_FLOAT_FILL = 9.969209968386869e36
# What files put for a missing value. A value beyond `HUGE` is one whatever its digits.
_CODES = np.array([99.9, 99.99, 99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768])
HUGE = 1e19


@dataclass(frozen=True)
class Storage:
    """Turns stored blocks into plain floats, and compares them as they read.

    A stored value reads as x if it lies within ``relative * |x| + absolute + half_step`` of x or,
    for `single` precision, is the float32 nearest to x. The `half_step` is half the step of a
    packing that was fitted to the data's range, and so holds no round number exactly.
    """

    single: bool = False
    relative: float = 2 * _EPS64
    absolute: float = 0.0
    half_step: float = 0.0
    valid: tuple[float, float] = (-np.inf, np.inf)
    fill: tuple[float, float] = (0.999 * _FLOAT_FILL, 1.001 * _FLOAT_FILL)
    codes: tuple[tuple[float, float], ...] = ()  # further ranges that mean missing
    convert: Conversion = IDENTITY
    clean: bool = False  # whether the block at hand is known to hold nothing that must be masked

    @classmethod
    def of(cls, array: xr.DataArray, convert: Conversion = IDENTITY) -> "Storage":
        """How `array` is stored, by dtype, attributes and encoding. `convert` follows decoding."""
        if array.dtype.kind not in "fiub":
            raise InputError(f"'{array.name}' holds {array.dtype} values: choose numbers.")
        encoding = array.encoding
        on_disk = _stored_dtype(array)
        single = array.dtype.kind == "f" and array.dtype.itemsize == 4
        packing = [np.asarray(encoding[key]).dtype for key in _PACKING if key in encoding]
        floats = [dtype for dtype in (array.dtype, on_disk, *packing) if dtype.kind == "f"]
        eps = max((float(np.finfo(dtype).eps) for dtype in floats), default=_EPS64)
        step, origin = float(encoding.get("scale_factor", 1)), float(encoding.get("add_offset", 0))
        noise = 2 * eps  # of one multiplication and one addition

        relative, absolute, half_step = [*array.attrs.get(ROUNDING, (cls.relative, 0.0)), 0.0][:3]
        if packing:
            relative, absolute = relative + noise, absolute + noise * abs(origin)
        elif eps > (_EPS32 if single else _EPS64):  # rounded more coarsely than it is compared
            relative += eps / 2
        stored = cls(single, float(relative), float(absolute))

        low, high = _valid_range(array, on_disk, step, origin)
        codes = [float(code) for code in np.ravel(array.attrs.get(MISSING, []))]
        codes += [code * step + origin for code in codes if packing]
        if packing and on_disk.kind in "iu" and on_disk.itemsize > 1:
            half_step += 0 if _holds_round_numbers(step, origin) else abs(step) / 2
        stored = replace(stored, half_step=float(half_step))
        stored = replace(
            stored,
            valid=(float(stored.edge(low, -1)), float(stored.edge(high, 1))),
            fill=_default_fill(encoding, on_disk, step, origin),
            codes=tuple(stored._around(code) for code in codes),
        )
        if convert == IDENTITY:
            return stored
        relative = stored.relative + noise
        absolute = stored.absolute * convert.factor + relative * abs(convert.offset)
        half_step = stored.half_step * convert.factor
        return replace(
            stored, relative=relative, absolute=absolute, half_step=half_step, convert=convert
        )

    def _around(self, code: float) -> tuple[float, float]:
        slack = _EPS32 * abs(code)  # it may have been float32 on its way here
        return float(self.edge(code - slack, -1)), float(self.edge(code + slack, 1))

    @property
    def slack(self) -> float:
        """The part of the allowance that does not grow with the value."""
        return self.absolute + self.half_step

    def decode(self, block: Array) -> Array:
        """Floats in the target units, NaN where missing. Clean blocks are not copied."""
        block = np.asarray(block, dtype=np.float32 if self.single else np.float64)
        if not self.clean and self.masks_any(-np.inf, _largest(block)):
            low, high = self.valid
            missing = (block < low) | (block > high)
            for first, last in self.fill, *self.codes:
                missing |= (block >= np.float64(first)) & (block <= np.float64(last))
            block = np.where(missing, np.nan, block)
        if self.convert != IDENTITY:
            block = block * self.convert.factor + self.convert.offset
        return block

    def masks_any(self, lowest: float, highest: float) -> bool:
        """Whether some value between these two would be missing."""
        is_coded = any(
            first <= highest and last >= lowest for first, last in (self.fill, *self.codes)
        )
        return is_coded or lowest < self.valid[0] or highest > self.valid[1]

    def against(self, other: "Storage") -> "Storage":
        """This storage, for comparison with values that were themselves rounded by `other`."""
        coarser = _EPS32 / 2 if other.single and not self.single else 0.0
        return replace(
            self,
            clean=False,
            relative=max(self.relative, other.relative) + coarser,
            absolute=self.absolute + other.absolute,
            # Values of one packing were moved alike.
            half_step=self.half_step
            if self.half_step == other.half_step
            else self.half_step + other.half_step,
        )

    def edge(self, x: Any, sign: int) -> Array:
        """The furthest stored value, up (`sign` 1) or down (-1), that still reads as `x`."""
        x = np.asarray(x, dtype=np.float64)
        order: Any = "F" if x.flags.f_contiguous else "C"
        margins = float(sign * self.relative), float(sign * self.slack)
        far = _edge(read_only(x.ravel(order)), *margins, sign * bool(self.single))
        return far.reshape(x.shape, order=order)

    def snap(self, stored: Array, x: Any) -> Array:
        """`stored`, with the values that read as `x` set to exactly `x`."""
        return np.where((stored >= self.edge(x, -1)) & (stored <= self.edge(x, 1)), x, stored)

    @property
    def attrs(self) -> dict[str, list[float]]:
        """What values derived from this storage carry, to be compared as the originals are."""
        return {
            ROUNDING: [self.relative, self.absolute, *([self.half_step] if self.half_step else [])]
        }


def _largest(block: Array) -> float:
    top = block.max(initial=-np.inf)
    # fmax skips NaN, at half the speed.
    return np.fmax.reduce(block, axis=None, initial=-np.inf) if np.isnan(top) else top


def like_codes(values: Array) -> Array:
    """Which values files often put for a missing one. A positive 99 or 99.9 may well be weather."""
    size = np.abs(values)
    is_listed = (np.abs(size[:, None] - _CODES) <= 1e-6 * _CODES).any(axis=1)
    return (is_listed & ((values < 0) | (size > 100))) | ((size >= HUGE) & (size < np.inf))


def screened(values: Array, what: str, accepts_codes: bool) -> Array:
    """Decoded values that are about to be blended, after which no code would be visible.

    Huge values become missing. A usual code that lies far from all other values is refused.
    """

    def ends(array: Array) -> Array:
        return np.array(
            [x.reduce(array, axis=None, initial=np.nan) for x in (np.fmin, np.fmax)], float
        )

    extremes = ends(values)
    if np.any(np.abs(extremes) >= HUGE):
        values = np.where(np.abs(values) >= HUGE, np.nan, values)
        extremes = ends(values)
    if accepts_codes or not len(codes := extremes[like_codes(extremes)]):
        return values
    low, high = np.nan_to_num(ends(np.where(np.isin(values, codes), np.nan, values)))
    if apart := [code for code in codes if not 2 * min(low, 0) <= code <= 2 * max(high, 0)]:
        raise InputError(
            f"'{what}' holds {apart[0]:g}, which would be blended into good values: if it stands "
            "for a missing one, give "
            + option("missing", float(apart[0]))
            + ", and else "
            + option("accept", "codes")
            + "."
        )
    return values


def unpacked(array: xr.DataArray) -> xr.DataArray:
    """Plain numbers, from packing that was left undecoded, pint's quantities or timedeltas."""
    data = unread_data(array.variable)
    if hasattr(data, "magnitude") and hasattr(data, "units"):
        array = array.copy(deep=False, data=data.magnitude).assign_attrs(units=f"{data.units:~}")
    if array.dtype.kind == "m":
        return _as_numbers(array)
    if not {*_PACKING, "_FillValue", "missing_value", "_Unsigned"} & array.attrs.keys():
        return array
    alone = xr.Dataset({"values": array.variable})
    alone["values"].encoding = {k: v for k, v in array.encoding.items() if k not in array.attrs}
    with warnings.catch_warnings(action="ignore"):  # such as that there are two fill values
        alone = xr.decode_cf(alone, decode_times=False, decode_timedelta=False)
    variable = alone["values"].variable
    decoded = xr.DataArray(variable, coords=array.coords, name=array.name)
    decoded.encoding = variable.encoding
    return decoded


def _as_numbers(durations: xr.DataArray) -> xr.DataArray:
    """A variable such as sunshine hours, which xarray took for a timedelta, as its file has it."""
    units = durations.encoding.get("units")
    seconds = SECONDS.get(time_unit(xr.Variable((), 0, {"units": units})))
    if seconds is None:
        raise InputError(
            f"'{durations.name}' holds timedelta values in no known unit: divide it by one, "
            "such as np.timedelta64(1, 'h')."
        )
    return (durations / np.timedelta64(seconds, "s")).assign_attrs(durations.attrs, units=units)


def decoded(array: xr.DataArray, convert: Conversion, units: str | None) -> xr.DataArray:
    """`array` as `Storage.decode` gives it, lazily if it is chunked."""
    storage = Storage.of(array, convert)
    dtype = np.float32 if storage.single else np.float64
    result = xr.apply_ufunc(
        storage.decode, array, dask="parallelized", output_dtypes=[dtype], keep_attrs=True
    )
    return as_decoded(result, array, storage, units)


def as_decoded(
    result: xr.DataArray, array: xr.DataArray, storage: Storage, units: str | None = None
) -> xr.DataArray:
    """`result`, whose values `storage` has decoded from `array`, with the attributes for that."""
    convert = storage.convert
    stale = (*RANGES, "actual_range", MISSING)
    kept = {key: value for key, value in array.attrs.items() if key not in stale}
    if MISSING in array.attrs:
        kept[WERE_MISSING] = array.attrs[MISSING]
    if convert != IDENTITY:
        before = Conversion(*kept.get(CONVERTED, IDENTITY))
        kept[CONVERTED] = [before.factor * convert.factor, convert(before.offset)]
    result.attrs = kept | storage.attrs | units_attrs(units)
    result.encoding = {key: array.encoding[key] for key in ["source"] if key in array.encoding}
    return result


def _stored_dtype(array: xr.DataArray) -> np.dtype:
    dtype = np.dtype(array.encoding.get("dtype", array.dtype))
    is_unsigned = dtype.kind == "i" and str(array.encoding.get("_Unsigned")).lower() == "true"
    return np.dtype(f"u{dtype.itemsize}") if is_unsigned else dtype


def _holds_round_numbers(step: float, origin: float) -> bool:
    """Whether a packing was chosen for the data's resolution, as 0.1 is, and not for its range."""

    def is_whole(x: float) -> bool:
        return abs(x - round(x)) <= _EPS32 * abs(x)

    if not step:
        return True
    digits = abs(step) / 10.0 ** (math.floor(math.log10(abs(step))) - 2)  # from 100 to 1000
    if not origin:
        return is_whole(digits)  # such as hundredths of an inch, in millimetres
    # An offset of 273.15 is as deliberate as a multiple of the step.
    return is_whole(1e5 / digits) and (is_whole(origin / step) or is_whole(100 * origin))


def _valid_range(array: xr.DataArray, on_disk: np.dtype, step: float, origin: float) -> list[float]:
    """The lowest and the highest valid value, as they read once unpacked."""
    attrs = array.attrs
    stated = attrs.get(
        "valid_range", (attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf))
    )
    try:
        stated = re.split(r"[,;\s]+", stated.strip(" []()")) if isinstance(stated, str) else stated
        bounds = [np.asarray(float(x) if isinstance(x, str) else x).reshape(()) for x in stated]
        low, high = bounds
    except (ValueError, TypeError):
        raise InputError(
            f"Cannot read the valid range '{stated}' of '{array.name}': make that attribute two "
            "numbers, or delete it."
        ) from None
    if on_disk.kind == "u" and "_Unsigned" in array.encoding:
        # netCDF-3 has no such type, so the range is stored signed too
        bounds = [x.astype(on_disk) if x.dtype.kind == "i" else x for x in (low, high)]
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


@np.errstate(all="ignore")
def _edge_in_numpy(x: Array, relative: float, slack: float, to_single: int) -> Array:
    far = np.abs(x) * relative + slack + x
    if to_single:
        far = (np.maximum if to_single > 0 else np.minimum)(far, x.astype(np.float32))
    return np.where(np.isinf(x), x, far)


@compiled(in_numpy=_edge_in_numpy)
def _edge(x: Array, relative: float, slack: float, to_single: int) -> Array:
    """`x` with its margins, and as far out as its float32 on the side of `to_single`."""
    result = np.empty(len(x))
    for i in range(len(x)):
        far, single = abs(x[i]) * relative + slack + x[i], np.float64(np.float32(x[i]))
        far = single if to_single * (single - far) > 0 else far
        result[i] = x[i] if abs(x[i]) == np.inf else far
    return result
