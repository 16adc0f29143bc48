"""The attributes that say how a result was made. docs/results.md lists them."""

import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import xarray as xr
from xarray.groupers import BinGrouper, UniqueGrouper

import xtailcal
from xtailcal._private import unread_data
from xtailcal.arguments import Cases
from xtailcal.cf.roles import coord_with, holds_dates
from xtailcal.cf.times import date_keys
from xtailcal.engine import Settings
from xtailcal.forecasts import Default, Forecast
from xtailcal.inputs import CASE_COUNTS
from xtailcal.methods._calculation import Request, calculate
from xtailcal.results import as_json, file_attrs, savable_attrs

_Function = TypeVar("_Function", bound=Callable[..., xr.Dataset])
_REFERENCE = (
    "Allen, Koh, Segers and Ziegel, Tail calibration of probabilistic forecasts, arXiv:2407.03167"
)


def described_result(
    cases: Cases,
    requests: Sequence[Request],
    settings: Settings,
    *,
    with_quality_flags: bool = False,
) -> xr.Dataset:
    """What `calculate` gives, with the attributes of a file that describes itself."""
    result = calculate(cases, requests, settings, with_quality_flags=with_quality_flags)
    given = cases.source.dataset.attrs
    attrs = file_attrs("Tail calibration of probabilistic forecasts") | {
        "references": _REFERENCE,
        "inputs": "\n".join(_paths(cases)) or "data in memory",
        "forecast_definition": "\n".join(
            repr(forecast) if name is None else f"{name} = {forecast!r}"
            for name, forecast in cases.forecasts.items()
        ),
        "obs_variable": str(cases.obs.array.name),
        "pooled_dims": as_json([dim for dim in cases.sizes if dim not in cases.kept]),
        "threshold_dims": as_json(list(requests[0].thresholds.sizes)),
        "total_cases": math.prod(cases.sizes.values()),
        "tail": cases.tail,
        "seed": cases.seed,
        "level": settings.level,
    }
    block_lengths = {str(blocking.name): blocking.length for blocking in cases.blocks.values()}
    record_length = requests[0].thresholds.record_length
    where_they_apply = {
        "data_units": str(cases.source.units or ""),
        "weights": cases.weights and str(cases.weights.array.name),
        "block": block_lengths and as_json(block_lengths),
        "variable": cases.obs.array.attrs.get("long_name") or given.get("obs_variable"),
        "event": cases.event and cases.event.words,
        "event_joins": cases.event and " ".join(cases.event.joins),
        **_time_coverage(cases),
        "resolution": cases.rounding and cases.rounding.text,
        "observation_error": cases.observation_error,
        "record_length": math.isfinite(record_length) and record_length,
        "choices": "\n".join(cases.choices),
        "input_title": given.get("title"),
        **{
            key: given.get(key)
            for key in ("forecast_variable", "obs_variable", "dropped", CASE_COUNTS)
        },
        **cases.source.log.attrs,
    }
    attrs |= {key: value for key, value in where_they_apply.items() if value}
    return result.assign_attrs(savable_attrs(attrs))


def _paths(cases: Cases) -> list[str]:
    """The files that were read, each once."""
    fields = [*(field for model in cases.models for field in model.fields.values()), cases.obs]
    paths = dict.fromkeys(str(field.array.encoding.get("source", "")) for field in fields)
    return [os.fsencode(path).decode(errors="replace") for path in paths if path]


def _time_coverage(cases: Cases) -> dict[str, str]:
    """The first and the last start, if they are dates."""
    if cases.has_dates and (timeline := cases.timeline):
        ends = [timeline.starts.argmin(), timeline.starts.argmax()]
        first, last = date_keys(cases.coords[timeline.name].values[ends])
    else:
        only_start = coord_with(cases.source.dataset, "start")
        if only_start is None or only_start.ndim or not holds_dates(only_start):
            return {}
        first = last = date_keys(only_start.values)[0]
    return {"time_coverage_start": first, "time_coverage_end": last}


def records_call(function: _Function) -> _Function:
    """Write into a result the call that made it, with which its report ends."""

    @functools.wraps(function)
    def recording(ds: xr.Dataset, *arguments: Any, **options: Any) -> xr.Dataset:
        call = f"ds.tailcal.{function.__name__}({_arguments_as_code(arguments, options, ds)})"
        return function(ds, *arguments, **options).assign_attrs(call=call)

    return cast(_Function, recording)


def _arguments_as_code(arguments: Sequence[Any], options: Mapping[str, Any], ds: xr.Dataset) -> str:
    """The arguments as they would be typed. One that only stands for a default is left out."""
    parts = [_as_code(argument, ds) for argument in arguments]
    stated = {name: x for name, x in options.items() if not isinstance(x, Default)}
    return ", ".join([*parts, *(f"{name}={_as_code(x, ds)}" for name, x in stated.items())])


def _as_code(value: Any, ds: xr.Dataset) -> str:
    """An argument as it would be typed, with a placeholder for an array that `ds` does not hold."""
    if isinstance(value, xr.DataArray) and _is_variable(value, ds):
        return f"ds[{value.name!r}]"
    if isinstance(value, xr.DataArray | xr.Dataset):
        return f"<{getattr(value, 'name', None) or type(value).__name__}>"
    if isinstance(value, Forecast) and type(value).__name__ in dir(xtailcal):
        return f"xt.{type(value).__name__}({_arguments_as_code(*value._given, ds)})"
    if isinstance(value, BinGrouper):
        stated = {"bins": value.bins, "right": value.right, "include_lowest": value.include_lowest}
        return f"xr.groupers.BinGrouper({_arguments_as_code([], stated, ds)})"
    if isinstance(value, UniqueGrouper):
        return f"xr.groupers.UniqueGrouper(labels={_as_code(value.labels, ds)})"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key!r}: {_as_code(x, ds)}" for key, x in value.items()) + "}"
    if isinstance(value, list | tuple | np.ndarray) and np.iterable(value):
        return f"[{', '.join(_as_code(entry, ds) for entry in value)}]"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    return repr(value.item() if isinstance(value, np.generic) else value)


def _is_variable(array: xr.DataArray, ds: object) -> bool:
    if not isinstance(ds, xr.Dataset) or array.name not in ds.variables:
        return False
    return unread_data(ds.variables[array.name]) is unread_data(array.variable)
