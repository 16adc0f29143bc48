"""Coordinates as people read them, for tables and figures."""

import datetime
import enum
import itertools
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import printable
from xtailcal._types import Array
from xtailcal.cf.labels import label_text
from xtailcal.cf.roles import holds_dates, role
from xtailcal.cf.times import date_keys, durations
from xtailcal.cf.units import amount_text, conversion, readable_units, units_of
from xtailcal.results import flat_columns, is_lower_tail, row_dims, threshold_dims

_SYMBOLS = {"degrees_north": "°N", "degrees_east": "°E"}
# Lead times that reach further than this are shown in days.
_LONGEST_IN_HOURS = 240
# Variables of these names say nothing of what was forecast.
_GENERIC_NAMES = ("forecast", "cdf", "ensemble", "x")


class ThresholdForm(enum.Enum):
    """How a threshold was given, which decides how a sentence speaks of it."""

    STANDARD = enum.auto()  # infinite, so that every case exceeds it
    NUMBER = enum.auto()  # without units
    QUANTITY = enum.auto()  # with units
    QUANTILE = enum.auto()
    BY_CASE = enum.auto()
    LABELLED = enum.auto()  # by the user's own dimensions


class ThresholdLabel(NamedTuple):
    """One threshold of a result."""

    form: ThresholdForm
    value: str
    mean: str = ""  # in the data's units, for a threshold that varies by case

    @property
    def text(self) -> str:
        if self.form == ThresholdForm.STANDARD:
            return f"{self.value} (standard calibration)"
        return f"{self.value} ({self.mean} on average)" if self.mean else self.value

    @property
    def short_text(self) -> str:
        if self.form == ThresholdForm.STANDARD:
            return f"{self.value} (standard)"
        return f"{self.value} ({self.mean})" if self.mean else self.value


class RowLabel(NamedTuple):
    """What tells one row of a summary from the others."""

    places: dict[str, str]  # by dimension, the model's among them
    threshold: ThresholdLabel


def display_values(coord: xr.DataArray, *, difference: bool = False) -> tuple[Array, str | None]:
    """A numeric coordinate in the units that the user typed, and lead times in hours or days."""
    if coord.dtype.kind == "m" and (steps := durations(coord)) is not None:
        hours = steps / np.timedelta64(1, "h")
        if np.max(hours) > _LONGEST_IN_HOURS and not np.any(hours % 24):
            return hours / 24, "days"
        return hours, "h"
    units = units_of(coord.attrs)
    if units == "1":
        units = None
    typed_units = coord.attrs.get("display_units")
    if typed_units is None:
        return coord.values, units
    convert = conversion(units, typed_units, "the thresholds")
    if difference:
        convert = convert.of_differences
    return np.reshape([convert(value) for value in coord.values.flat], coord.shape), typed_units


def label_texts(result: xr.Dataset, dim: Hashable) -> list[str]:
    """One text for each entry of a dimension. A station's has its name, if that is known."""
    names = [
        coord
        for name, coord in result.coords.items()
        if coord.dims == (dim,) and name != dim and "name" in str(name).casefold()
    ]
    if not names or role(result, dim) != "station":
        return value_texts(result[dim])
    texts = [printable(label_text(name)) for name in names[0].values]
    if dim not in result.coords:
        return texts
    return [
        f"{name} ({number})" for name, number in zip(texts, value_texts(result[dim]), strict=True)
    ]


def value_texts(coord: xr.DataArray) -> list[str]:
    """Each value of a coordinate, with its units."""
    if coord.dtype.kind not in "fium":
        return [_date_or_name(value) for value in np.ravel(coord.values)]
    values, units = display_values(coord)
    suffix = "" if units is None else f" {_SYMBOLS.get(units, units)}"
    form = "g" if coord.dtype == np.float32 else ".8g"
    if coord.dtype.kind in "iu":
        form = "d"
    return [f"{value:{form}}{suffix}" for value in np.ravel(values)]


def _date_or_name(value: object) -> str:
    if isinstance(value, np.datetime64):
        value = pd.Timestamp(value)
    if isinstance(value, datetime.datetime) or hasattr(value, "calendar"):
        return str(value).removesuffix(":00").removesuffix(" 00:00")
    return printable(label_text(value))


def threshold_labels(result: xr.Dataset, dims: list[Hashable]) -> list[ThresholdLabel]:
    """One label for each threshold, in the order of `dims` flattened."""
    levels = result.coords.get("quantile")
    if levels is not None and set(levels.dims) == set(dims):
        return [
            ThresholdLabel(ThresholdForm.QUANTILE, f"{100 * level:g}% quantile")
            for level in levels.values.ravel()
        ]
    fixed = result.coords.get("threshold")
    if fixed is not None and set(fixed.dims) == set(dims) and fixed.dtype.kind == "f":
        return _fixed_labels(fixed.transpose(*dims), np.inf if is_lower_tail(result) else -np.inf)
    if not dims:
        return [ThresholdLabel(ThresholdForm.BY_CASE, "threshold by case")]
    by_dim = [[f"{dim} {text}" for text in label_texts(result, dim)] for dim in dims]
    return [
        ThresholdLabel(ThresholdForm.LABELLED, ", ".join(x)) for x in itertools.product(*by_dim)
    ]


def _fixed_labels(thresholds: xr.DataArray, standard: float) -> list[ThresholdLabel]:
    has_units = display_values(thresholds)[1] is not None
    form = ThresholdForm.QUANTITY if has_units else ThresholdForm.NUMBER
    labels = []
    for value, text in zip(thresholds.values.ravel(), value_texts(thresholds), strict=True):
        if value == standard:
            labels.append(ThresholdLabel(ThresholdForm.STANDARD, f"{value:g}"))
        else:
            labels.append(ThresholdLabel(form, text))
    return labels


def row_labels(result: xr.Dataset, positions: Iterable[int]) -> list[RowLabel]:
    """The labels of some rows of the result's summary."""
    of_thresholds = threshold_dims(result)
    dims = [dim for dim in row_dims(result) if dim not in of_thresholds]
    texts = [label_texts(result, dim) for dim in dims]
    thresholds = threshold_labels(result, of_thresholds)
    shape = [*map(len, texts), len(thresholds)]
    means = None
    if "mean_threshold" in result:
        means = flat_columns(result, {"mean": result["mean_threshold"]})["mean"]
    units = result.attrs.get("data_units", "")
    labels = []
    for position in positions:
        *index, threshold = np.unravel_index(position, shape)
        places = {str(dim): own[i] for dim, own, i in zip(dims, texts, index, strict=True)}
        label = thresholds[threshold]
        if means is not None and np.isfinite(means[position]):
            factor, shown_units = readable_units(means[position], units)
            label = label._replace(mean=amount_text(factor * means[position], shown_units))
        labels.append(RowLabel(places, label))
    return labels


def row_index(result: xr.Dataset, dims: list[Hashable]) -> pd.Index:
    """The index of a table with a row for each entry of `dims`."""
    if not dims:
        for name in "quantile", "threshold":
            if name in result.coords:
                return pd.Index([result[name].item()], name=name)
        return pd.Index([0])
    levels = []
    for dim in dims:
        labels = result.get_index(dim)
        if result[dim].dtype.kind == "S":
            labels = labels.map(label_text)
        levels.append(labels.to_flat_index())
    index = pd.MultiIndex.from_product(levels, names=dims)
    return index if len(dims) > 1 else index.get_level_values(0)


def subject_of(result: xr.Dataset) -> str:
    """The variable and the period, as far as the result records them."""
    attrs = result.attrs
    name = str(attrs.get("variable") or attrs.get("obs_variable") or "")
    if name == "obs":
        name = str(attrs.get("forecast_variable", ""))
    if name in _GENERIC_NAMES:
        name = ""

    if "time" in attrs and holds_dates(starts := result[attrs["time"]]):
        days = list(date_keys(np.ravel(starts.values)[[0, -1]], "day"))
    else:
        ends = (attrs.get(f"time_coverage_{end}", "") for end in ("start", "end"))
        days = [str(time).partition("T")[0] for time in ends]
    period = " to ".join(dict.fromkeys(filter(None, days)))
    return ", ".join(filter(None, [name, period]))
