"""Listing and decoding GRIB messages. This is the only module that calls ecCodes."""

import contextlib
import itertools
import os
import threading
from collections.abc import Generator, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from xtailcal._errors import InputError
from xtailcal._types import Array

_TEXT_KEYS = ["typeOfLevel", "stepType", "dataType", "md5GridSection", "centre"]
_NUMBER_KEYS = [
    "paramId",
    "level",
    "number",
    "dataDate",
    "dataTime",
    "validityDate",
    "validityTime",
    "startStep",
    "endStep",
    "stepUnits",
]
# These keys exist only for seasonal forecasts, and for products derived from an ensemble.
_SEASONAL_KEYS = ["indexingDate", "indexingTime", "verifyingMonth"]
_PRODUCT_KEYS = [
    "derivedForecast",
    "percentileValue",
    "probabilityType",
    "lowerLimit",
    "upperLimit",
]
_RARE_KEYS = [*_SEASONAL_KEYS, *_PRODUCT_KEYS]
# ecCodes puts this where a message has no value. Its own default, 9999, could be weather.
_MISSING = float(np.finfo(np.float32).max)
# The four bytes "7777" end a message.
_END_BYTES = 4
# Not every build of ecCodes may be called from two threads, and one of its settings is global.
_LOCK = threading.RLock()


class Location(NamedTuple):
    """Where one field lies."""

    path: str
    offset: int
    field: int  # counted from 1 in a message that holds several, as GRIB 2 allows, and else 0


class Points(NamedTuple):
    """The positions of a field's values."""

    latitude: Array
    longitude: Array
    order: Array  # for each position, the index of its value
    shape: tuple[int, int] | None  # rows and columns, if the positions run row by row


@contextlib.contextmanager
def _library(path: object) -> Iterator[Any]:
    """ecCodes, for one thread at a time, with its errors as refusals."""
    try:
        import eccodes
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"'{path}' is GRIB, which needs the extra 'grib': run pip install eccodes."
        ) from error
    try:
        with _LOCK:
            yield eccodes
    except eccodes.GribInternalError as error:
        cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read '{path}' as GRIB ({cause}): check that it is whole."
        ) from error


def _key(eccodes: Any, handle: int, key: str, kind: type) -> Any:
    """The value of a key, or else NaN or an empty text."""
    try:
        return eccodes.codes_get(handle, key, kind)
    except eccodes.GribInternalError:  # so that a message which nobody asks for breaks nothing
        return "" if kind is str else np.nan


def catalogue(paths: Sequence[Path]) -> pd.DataFrame:
    """A row for each field of all files: its `Location`, its keys and its ``packing_error``."""
    rows = []
    for path in paths:
        name = os.fspath(path.resolve())
        with _library(path) as eccodes, open(path, "rb") as file:
            while handle := eccodes.codes_grib_new_from_file(file):
                try:
                    location = Location(name, int(eccodes.codes_get(handle, "offset")), 0)
                    if _has_more_fields(eccodes, handle):
                        rows += _rows_of_all_fields(eccodes, location)
                    else:
                        rows.append(_row(eccodes, handle, location))
                finally:
                    eccodes.codes_release(handle)
    columns = [*Location._fields, *_TEXT_KEYS, *_NUMBER_KEYS, *_RARE_KEYS, "packing_error"]
    return pd.DataFrame(rows, columns=columns)


def _row(eccodes: Any, handle: int, location: Location) -> list[Any]:
    row: list[Any] = [*location, *(_key(eccodes, handle, key, str) for key in _TEXT_KEYS)]
    row += [_key(eccodes, handle, key, float) for key in _NUMBER_KEYS]
    for key in _RARE_KEYS:
        row.append(
            _key(eccodes, handle, key, float) if eccodes.codes_is_defined(handle, key) else np.nan
        )
    return [*row, _packing_error(eccodes, handle)]


def _packing_error(eccodes: Any, handle: int) -> float:
    """How far packing may have moved a value. A constant field is exact, whatever it claims."""
    error = np.nan_to_num(_key(eccodes, handle, "packingError", float))
    # A constant field has no scale factors, which ecCodes takes for a step of one whole unit.
    is_unscaled = 0.5 <= error < 1 or _key(eccodes, handle, "bitsPerValue", float) == 0
    return 0.0 if is_unscaled and _key(eccodes, handle, "isConstant", float) == 1 else float(error)


def _has_more_fields(eccodes: Any, handle: int) -> bool:
    if eccodes.codes_get(handle, "edition") != 2:
        return False
    end = sum(eccodes.codes_get(handle, key) for key in ("offsetSection7", "section7Length"))
    # The key totalLength is that of the first field alone.
    stated_length = int.from_bytes(eccodes.codes_get_message(handle)[8:16], "big")
    return end + _END_BYTES < stated_length


def _rows_of_all_fields(eccodes: Any, first: Location) -> list[list[Any]]:
    with (
        open(first.path, "rb") as file,
        contextlib.closing(_fields(eccodes, file, first.offset)) as fields,
    ):
        return [
            _row(eccodes, handle, first._replace(field=i)) for i, handle in enumerate(fields, 1)
        ]


def _fields(eccodes: Any, file: BinaryIO, offset: int) -> Generator[int, None, None]:
    """A handle for each field of the message at `offset`, which is valid until the next."""
    file.seek(offset)
    eccodes.codes_grib_multi_support_on()
    try:
        while handle := eccodes.codes_grib_new_from_file(file):
            try:
                if eccodes.codes_get(handle, "offset") != offset:
                    return
                yield handle
            finally:
                eccodes.codes_release(handle)
    finally:
        eccodes.codes_grib_multi_support_reset_file(file)
        eccodes.codes_grib_multi_support_off()


@contextlib.contextmanager
def _opened(location: Location) -> Iterator[tuple[Any, int]]:
    """ecCodes, and its handle of one field."""
    with _library(location.path) as eccodes, open(location.path, "rb") as file:
        if location.field:
            with contextlib.closing(_fields(eccodes, file, location.offset)) as fields:
                yield eccodes, next(itertools.islice(fields, location.field - 1, None))
            return
        file.seek(location.offset)
        if not (handle := eccodes.codes_grib_new_from_file(file)):
            raise InputError(f"'{location.path}' has changed since it was opened: run again.")
        try:
            yield eccodes, handle
        finally:
            eccodes.codes_release(handle)


def texts_at(location: Location, keys: Sequence[str]) -> dict[str, str]:
    """Keys that are the same for all fields of one variable, and so are not in the catalogue."""
    with _opened(location) as (eccodes, handle):
        return {key: _key(eccodes, handle, key, str) for key in keys}


def values_at(location: Location) -> Array:
    """A field's values in the order of its message, and NaN where it has none."""
    with _opened(location) as (eccodes, handle):
        eccodes.codes_set(handle, "missingValue", _MISSING)
        values = eccodes.codes_get_values(handle)
    return np.where(values == _MISSING, np.nan, values)


def points_at(location: Location) -> Points:
    """The positions of a field, which are NaN on a grid that is defined outside the file.

    For some grids ecCodes lists positions in another order than values. So a field is made to hold
    the index of each value, and ecCodes is asked where those lie.
    """
    with _opened(location) as (eccodes, handle):
        size = eccodes.codes_get(handle, "numberOfDataPoints")
        n_columns, n_rows, by_columns, alternates = (
            _key(eccodes, handle, key, float)
            for key in ("Nx", "Ny", "jPointsAreConsecutive", "alternativeRowScanning")
        )
        is_projected = eccodes.codes_is_defined(handle, "DxInMetres")
        scans = [_key(eccodes, handle, x, float) for x in ("iScansNegatively", "jScansPositively")]
        try:
            eccodes.codes_set(handle, "packingType", "grid_simple")
            eccodes.codes_set(handle, "bitmapPresent", 0)
            eccodes.codes_set(handle, "decimalScaleFactor", 0)
            eccodes.codes_set(handle, "bitsPerValue", 32)
            eccodes.codes_set(handle, "missingValue", _MISSING)
            eccodes.codes_set_values(handle, np.arange(size, dtype=float))
            latitude, longitude, order = (
                eccodes.codes_get_array(handle, "latLonValues").reshape(-1, 3).T
            )
        except (eccodes.KeyValueNotFoundError, eccodes.FunctionNotImplementedError):
            return Points(np.full(size, np.nan), np.full(size, np.nan), np.arange(size), None)

    order, is_box = np.rint(order).astype(np.int64), n_columns * n_rows == size
    if is_projected and scans != [0, 1]:
        raise InputError(
            f"The projected grid of '{location.path}' is scanned southwards or westwards, for "
            "which ecCodes gives wrong positions: convert it to netCDF, or rewrite it northwards."
        )
    is_as_stored = bool(np.all(np.diff(order) == 1))
    if is_box and is_as_stored and alternates == 1:
        # On these grids ecCodes does not allow for every other row running backwards.
        lines = order.reshape(-1, int(n_rows if by_columns == 1 else n_columns))
        lines[1::2] = lines[1::2, ::-1].copy()
    runs_by_rows = is_box and not (is_as_stored and by_columns == 1)
    return Points(
        latitude, longitude, order, (int(n_rows), int(n_columns)) if runs_by_rows else None
    )
