"""One side's amounts over another period, lazily."""

import functools
import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._types import Array
from xtailcal.cf.chunks import streamed
from xtailcal.cf.roles import ROLE
from xtailcal.cf.storage import PACKING_ERROR, ROUNDING, Storage, as_decoded, screened
from xtailcal.cf.times import PERIOD
from xtailcal.inputs.resampling._periods import Periods, terms

# Totals since the start are refused if they fall so many times, and by this share of their rises.
_TELLING_FALLS, _LARGEST_SHARE_OF_FALLS = 10, 0.2


def summed(
    array: xr.DataArray,
    periods: Periods,
    rows: Array,
    length: int,
    weights: Array,
    *,
    never_falls: bool = False,
    extreme: np.ufunc | None = None,
    accepts_codes: bool = False,
) -> xr.DataArray:
    """The `length` up to the ends of `rows`. Each value first takes its period's weight.

    With np.maximum or np.minimum as `extreme`, that is taken in place of the sum.
    """
    array = streamed(array)
    is_scalar = not periods.axis.ndim
    dim = "__period__" if is_scalar else periods.axis.dims[0]
    variable = array.variable.set_dims((dim, *array.dims)) if is_scalar else array.variable
    index, signs = terms(periods, periods.ends[rows], length)
    storage, axis = Storage.of(array), variable.get_axis_num(dim)
    # A total in single precision has also been rounded at each step on its way.
    steps = np.maximum(np.ptp(index, axis=1), 1) ** 0.5
    whole = _Sums(
        axis=axis,
        storage=storage,
        index=index,
        factors=signs * weights[index],
        relative=(storage.relative + storage.single * np.finfo(np.float32).eps / 2) * steps,
        errors=storage.slack + _packing_errors(array, variable.dims),
        never_falls=never_falls,
        extreme=extreme,
        screen=functools.partial(screened, what=str(array.name), accepts_codes=accepts_codes),
    )

    if variable.chunks is None:
        data = whole.of_block(variable.values)
    else:
        import dask.array

        # Each chunk's sums are made from it and from as much of its neighbours as they need.
        owners = np.searchsorted(np.cumsum(variable.chunks[axis]), rows, "right")
        pieces = []
        for own in np.split(np.arange(len(rows)), np.flatnonzero(np.diff(owners)) + 1):
            needed = slice(int(index[own].min()), int(index[own].max()) + 1)
            needed = needed if len(variable.chunks[axis]) > 1 else slice(0, None)
            source = variable.isel({dim: needed}).data.rechunk({axis: -1})
            chunks = *source.chunks[:axis], (len(own),), *source.chunks[axis + 1 :]
            meta = np.empty((0,) * variable.ndim, np.float32 if storage.single else np.float64)
            pieces.append(
                source.map_blocks(whole.part(own, needed).of_block, chunks=chunks, meta=meta)
            )
        data = dask.array.concatenate(pieces, axis)

    coords = array.coords.to_dataset().drop_vars(PERIOD, errors="ignore")
    coords = coords if is_scalar else coords.isel({dim: rows}, missing_dims="ignore")
    result = xr.DataArray(data[0] if is_scalar else data, coords.coords, array.dims, array.name)
    result = as_decoded(result, array, storage)
    stale = (
        [PACKING_ERROR] if extreme else [ROUNDING, PACKING_ERROR, "GRIB_stepType", "cell_methods"]
    )
    result.attrs = {key: value for key, value in result.attrs.items() if key not in stale}
    return _over(result, array, periods, rows, length)


def _packing_errors(array: xr.DataArray, dims: tuple[Hashable, ...]) -> Array:
    """How far packing may have moved the values, with an axis of size one where that is alike."""
    stated = array.attrs.get(PACKING_ERROR, 0)
    if isinstance(stated, str):
        stated = array.coords[stated].variable if stated in array.coords else 0
    errors = stated if isinstance(stated, xr.Variable) else xr.Variable((), float(stated))
    return errors.set_dims(dims).values


def _over(
    result: xr.DataArray, array: xr.DataArray, periods: Periods, rows: Array, length: int
) -> xr.DataArray:
    """`result` with its bounds. A value that was stamped within its period still is."""
    end = (
        array.coords[PERIOD[1]].variable
        if PERIOD[1] in array.coords
        else xr.Variable((), np.timedelta64(0, "us"))
    )
    end = end.isel(dict.fromkeys(periods.axis.dims, rows), missing_dims="ignore")
    offsets = end - np.timedelta64(length, "s"), end
    return result.assign_coords(
        {name: (x.dims, x.values, {ROLE: "other"}) for name, x in zip(PERIOD, offsets, strict=True)}
    )


@dataclass(frozen=True, kw_only=True)
class _Sums:
    """How the values along one axis make those over other periods. See `signed_sums`."""

    axis: int
    storage: Storage
    index: Array  # (end, term)
    factors: Array  # (end, term)
    relative: Array  # (end,)
    errors: Array  # absolute, broadcasting against the values
    never_falls: bool
    extreme: np.ufunc | None
    screen: Callable[[Array], Array]

    def part(self, ends: Array, needed: slice) -> "_Sums":
        """For some of the ends, from the values that they need."""
        errors = self.errors
        if errors.shape[self.axis] > 1:
            errors = errors[(*[slice(None)] * self.axis, needed)]
        return replace(
            self,
            index=self.index[ends] - needed.start,
            factors=self.factors[ends],
            relative=self.relative[ends],
            errors=errors,
        )

    def of_block(self, block: Array, block_info: Any = None) -> Array:
        """The sums of one chunk. dask gives its place in `block_info`."""
        values = self.screen(self.storage.decode(block))
        if self.extreme is not None:
            extremes = self.extreme.reduce(values.take(self.index, self.axis), axis=self.axis + 1)
            extremes[(*[slice(None)] * self.axis, self.factors[:, 0] == 0)] = np.nan
            return extremes

        errors = self.errors
        if block_info:
            spans = zip(block_info[0]["array-location"], errors.shape, strict=True)
            errors = errors[
                tuple(slice(*span) if size > 1 else slice(None) for span, size in spans)
            ]
        # Each start and member of a GRIB file has errors of its own.
        others = [1 if axis == self.axis else size for axis, size in enumerate(errors.shape)]
        if math.prod(others) == 1:
            result = self._summed(values, errors.ravel())
        else:
            shape = *values.shape[: self.axis], len(self.index), *values.shape[self.axis + 1 :]
            result = np.empty(shape, values.dtype)
            for position in np.ndindex(*others):
                own = tuple(
                    slice(i, i + 1) if size > 1 else slice(None)
                    for i, size in zip(position, others, strict=True)
                )
                result[own] = self._summed(values[own], errors[own].ravel())
        if self.never_falls:
            _require_rising(result.ravel("K")[:: 1 + 2 * (result.size // 20_000)])
        return result

    def _summed(self, block: Array, errors: Array) -> Array:
        """`errors` has one entry for each period, or one for all."""
        from xtailcal.inputs.resampling._summing_kernel import signed_sums

        # In the order in which the axes lie in memory.
        order = np.argsort([-abs(stride) for stride in block.strides], kind="stable")
        values, at = (
            np.ascontiguousarray(block.transpose(order)).view(),
            int(np.argmax(order == self.axis)),
        )
        shape = *values.shape[:at], len(self.index), *values.shape[at + 1 :]
        values = values.reshape(math.prod(shape[:at]), values.shape[at], math.prod(shape[at + 1 :]))
        values.flags.writeable = False  # so that one compiled kernel serves

        of_terms = np.broadcast_to(errors, values.shape[1])[self.index]
        absolute = np.sum(of_terms * np.abs(self.factors), axis=1)
        result = np.empty((len(values), shape[at], values.shape[2]), values.dtype)
        index, factors, relative = map(
            np.ascontiguousarray, (self.index, self.factors, self.relative)
        )
        signed_sums(values, index, factors, relative, absolute, result)
        return result.reshape(shape).transpose(np.argsort(order))


def _require_rising(differences: Array) -> None:
    if mostly_falls(differences) and np.count_nonzero(differences < 0) >= _TELLING_FALLS:
        raise InputError(
            "The forecasts fall with lead time, so they are not summed from their start: "
            "leave out " + option("accumulated") + "."
        )


def mostly_falls(differences: Array) -> bool:
    """Whether changes from one lead to the next fall by more than packing errors could explain."""
    falls, rises = -np.sum(differences[differences < 0]), np.sum(differences[differences > 0])
    return bool(rises and falls > _LARGEST_SHARE_OF_FALLS * rises)
