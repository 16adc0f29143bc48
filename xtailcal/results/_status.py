"""Each row's status and faults as flag variables, for tools that read netCDF and not Python."""

import functools
import itertools
import uuid
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._types import Array
from xtailcal.results._findings import tolerance_of
from xtailcal.results._records import Fault, Status, Verdict
from xtailcal.results._rows import row_dims, rows_of_result, significance
from xtailcal.results._verdicts import verdicts_of

# Judging more rows than this would take a good part of the time that computing them does.
_MOST_ROWS = 5000
# In the order of their codes, which files store. A fault's bit is its place in `Fault`.
_STATUSES = (Status.PASS, Status.MINOR, Status.UNDECIDED, Status.FAULT)
_ATTRS = {
    "verdict_status": {
        "long_name": "status of the verdict",
        "flag_values": np.arange(len(_STATUSES), dtype=np.int8),
        "flag_meanings": " ".join(_STATUSES),
    },
    "verdict_faults": {
        "long_name": "faults that the verdict names",
        "flag_masks": 2 ** np.arange(len(Fault), dtype=np.int32),
        "flag_meanings": " ".join(Fault),
    },
}


def with_status(result: xr.Dataset, verdicts: Sequence[Verdict] | None = None) -> xr.Dataset:
    """`result` with the flags of these `verdicts`, or else with its own unless it is large."""
    if verdicts is not None:
        codes = _codes(result, verdicts)
    elif result["n_cases"].size > _MOST_ROWS:
        return result
    else:
        codes = _lazy_codes(result) if result["n_cases"].chunks is not None else _own_codes(result)
    variables = {
        name: xr.Variable(row_dims(result), own.astype(dtype), attrs | {"units": "1"})
        for (name, attrs), own, dtype in zip(_ATTRS.items(), codes, ("i1", "i4"), strict=True)
    }
    return result.assign(
        {name: x.transpose(*result["n_cases"].dims) for name, x in variables.items()}
    )


def _codes(result: xr.Dataset, verdicts: Sequence[Verdict]) -> Array:
    """The statuses and the faults, each along the `row_dims`."""
    bits = {fault: 1 << number for number, fault in enumerate(Fault)}
    codes = [
        (_STATUSES.index(x.status), sum(bits[code] for code in set(x.codes))) for x in verdicts
    ]
    return np.transpose(codes).reshape(2, *(result.sizes[dim] for dim in row_dims(result)))


def _own_codes(result: xr.Dataset) -> Array:
    alpha, tolerance = significance(result, None), tolerance_of(result, None)
    return _codes(result, verdicts_of(result, rows_of_result(result), alpha, tolerance))


def _lazy_codes(result: xr.Dataset) -> Any:
    """One task that waits for the result's own chunks, and so adds no pass."""
    import dask.array

    result = result.drop_dims("miss", errors="ignore")
    lazy = {name: x for name, x in result.variables.items() if x.chunks is not None}
    blanks = {
        name: x.copy(data=np.broadcast_to(np.zeros((), x.dtype), x.shape))
        for name, x in lazy.items()
    }
    shape = 2, *(result.sizes[dim] for dim in row_dims(result))
    axes = itertools.count(len(shape))
    inputs = [each for x in lazy.values() for each in (x.data, [next(axes) for _ in x.dims])]
    return dask.array.blockwise(
        functools.partial(_codes_of_values, result.assign(blanks), list(lazy)),
        range(len(shape)),
        *inputs,
        new_axes=dict(enumerate(shape)),
        concatenate=True,
        align_arrays=False,
        name=f"status-{uuid.uuid4().hex}",
        meta=np.empty((0,) * len(shape), np.int64),
    )


def _codes_of_values(blank: xr.Dataset, names: Sequence[Hashable], *values: Array) -> Array:
    filled = {
        name: blank.variables[name].copy(data=x) for name, x in zip(names, values, strict=True)
    }
    return _own_codes(blank.assign(filled))
