"""What `assess` and `compare` compute beyond `evaluate`: groups, the range, and the misses."""

import functools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._flags import GroupKind
from xtailcal._types import Array, Threshold
from xtailcal.arguments import (
    Bounds,
    Cases,
    Grouping,
    Thresholds,
    Timeline,
    grouping_of,
    seasonal_patterns,
)
from xtailcal.cf.labels import label_text
from xtailcal.cf.roles import coord_with, role
from xtailcal.engine import ArchiveStatistic, ResultVariable, Settings, Statistic
from xtailcal.methods._calculation import Request
from xtailcal.methods._evaluate import evaluation_requests
from xtailcal.methods._range import range_thresholds, with_range
from xtailcal.results import MISS_PREFIX, as_json, savable_coord
from xtailcal.statistics import (
    RANGE_DIM,
    ROW_LABEL,
    SLOTS_LABEL,
    VALID_TIME_LABEL,
    Bias,
    BlockCounts,
    Body,
    DeficitTest,
    Groups,
    MapRange,
    MapRegions,
    MeanThreshold,
    Misses,
    Range,
    Unforeseen,
    can_merge,
)

# Nearer to the equator than this, seasons are not called winter or summer.
_TROPIC = 23.5
# Smaller labels of a reforecast's years only number them.
_EARLIEST_YEAR = 1800


class VerdictPlan:
    """The requests for a verdict on some cases, and the labels of what they give.

    Making it adds to the `cases` the labels that its statistics read.
    """

    def __init__(
        self, cases: Cases, thresholds: Thresholds, settings: Settings, has_range: bool
    ) -> None:
        self.cases, self.thresholds = cases, thresholds
        self.grouping = grouping_of(cases)
        self.settings = _with_lasting_errors(settings, cases)
        if self.grouping is not None:
            groups = self.grouping.groups
            axis = xr.Variable("finding", np.arange(len(groups)), {"long_name": "group of cases"})
            axes = {**settings.axes, "finding": axis}
            self.settings = replace(self.settings, groups=groups, axes=axes)
            for number, slots in enumerate(self.grouping.slots):
                cases.labels[f"{SLOTS_LABEL} {number}"] = slots
        self.rising = range_thresholds(cases, thresholds) if has_range and self.grouping else []
        if self.rising:
            attrs = {"long_name": "number of the threshold in the range"}
            axis = xr.Variable(RANGE_DIM, np.arange(len(self.rising)), attrs)
            axes = {**self.settings.axes, RANGE_DIM: axis}
            self.settings = replace(self.settings, rising_thresholds=self.rising, axes=axes)

    def requests(self, sweep: Threshold | bool | None = None) -> list[Request]:
        """Those of `evaluate`, of which the first also asks for all that verdicts need."""
        statistics: list[type[Statistic]] = [Body, Bias, Unforeseen]
        over_archive: list[ArchiveStatistic] = [self._misses()]
        if self.thresholds.field.case_dims:
            statistics.append(MeanThreshold)
        if self.cases.blocks:
            statistics += [BlockCounts, DeficitTest]
        if self.grouping is not None and self.grouping.map_dims:
            over_archive += self._of_map(self.grouping.map_dims)
        elif self.grouping is not None:
            statistics += [Groups, Range] if self.rising else [Groups]
        first, *others = evaluation_requests(
            self.cases, self.thresholds, self.settings, sweep=sweep, others=statistics
        )
        return [first._replace(over_archive=over_archive), *others]

    @property
    def _model_size(self) -> dict[Hashable, int]:
        return {"model": len(self.cases.models)} if self.cases.has_named_models else {}

    def _of_map(self, map_dims: Sequence[Hashable]) -> list[ArchiveStatistic]:
        cases = self.cases
        kept = {dim: cases.sizes[dim] for dim in cases.kept if dim not in map_dims}
        rows = np.arange(math.prod(kept.values())).reshape(list(kept.values()))
        cases.labels[ROW_LABEL] = xr.Variable(list(kept), rows)
        strata = {stratum.labels.dims[0]: stratum.labels.size for stratum in cases.strata}
        sizes = self._model_size | kept | strata
        regions = MapRegions(self.settings, sizes | self.thresholds.sizes, self.thresholds.size)
        return [regions, MapRange(self.settings, sizes)] if self.rising else [regions]

    def _misses(self) -> Misses:
        """The cases of one event have one place and one valid time, at any start and lead."""
        cases, timeline = self.cases, self.cases.timeline
        times, time_dims = xr.Variable((), 0), []
        if timeline is not None:
            time_dims = [timeline.dim, *timeline.leads]
            ranks = np.unique(timeline.valid.values, return_inverse=True)[1]
            times = xr.Variable(timeline.valid.dims, ranks.reshape(timeline.valid.shape))
            if timeline.places.any():
                times = times * (timeline.places.max() + 1) + xr.Variable(
                    [timeline.dim], timeline.places
                )
        codes = np.unique(times.values, return_inverse=True)[1].reshape(times.shape)
        cases.labels[VALID_TIME_LABEL] = xr.Variable(times.dims, codes.astype(np.int32))

        counts = np.bincount(codes.ravel())
        n_repeats = math.prod(cases.sizes[dim] for dim in time_dims if dim not in times.dims)
        strides = _strides(cases)
        return Misses(
            self._model_size | self.thresholds.sizes,
            time_axes=[(strides[dim], cases.sizes[dim]) for dim in time_dims],
            n_valid_times=len(counts),
            most_cases_of_event=int(counts.max()) * n_repeats,
        )

    def labelled(self, result: xr.Dataset, tolerance: float) -> xr.Dataset:
        """The `result` with the coordinates of its findings and misses."""
        coords = _miss_coords(self.cases, result["miss_case"].variable)
        coords = _miss_strata(self.cases, result["miss_stratum_number"].variable) | coords
        attrs: dict[str, object] = {"tolerance": tolerance}
        if self.grouping is not None:
            coords |= _finding_coords(self.grouping)
            if self.grouping.map_dims:
                attrs["map_dims"] = as_json(self.grouping.map_dims)
        if self.rising:
            result = with_range(result, self.cases, self.rising, self.thresholds)
        if hemisphere := _hemisphere(self.cases):
            attrs["hemisphere"] = hemisphere
        return result.drop_vars("miss_stratum_number").assign_coords(coords).assign_attrs(attrs)


def _with_lasting_errors(settings: Settings, cases: Cases) -> Settings:
    """Let the statistics tell a forecast's lasting errors from its seasonal ones."""
    is_along_time = cases.timeline is not None and list(cases.blocks) == [cases.timeline.dim]
    return replace(
        settings,
        merges_blocks=cases.is_block_chosen and is_along_time and can_merge(cases.n_blocks),
        seasonal_patterns=seasonal_patterns(cases.blocks, cases.timeline),
    )


def _finding_coords(grouping: Grouping) -> dict[Hashable, xr.Variable]:
    groups = grouping.groups
    kind_attrs = ResultVariable("what defines each group", flags=GroupKind).attrs(None)
    coords: dict[Hashable, xr.Variable] = {
        "finding_kind": xr.Variable(
            "finding", np.array([x.kind for x in groups], np.int8), kind_attrs
        ),
        "finding_group": xr.Variable(
            "finding", [x.label for x in groups], {"long_name": "label of each group"}
        ),
    }
    for name, values in zip(Bounds._fields, np.array([x.bounds for x in groups]).T, strict=True):
        coords[f"finding_{name}"] = xr.Variable(
            "finding", values, {"long_name": f"{name} of each region, in degrees"}
        )
    return {name: savable_coord(coord) for name, coord in coords.items()}


def _hemisphere(cases: Cases) -> str:
    """Where all places lie, if they share their winter. Else empty."""
    latitude = coord_with(cases.layout, "latitude")
    if latitude is None or latitude.dtype.kind not in "fiu":
        return ""
    if latitude.min() > _TROPIC:
        return "north"
    return "south" if latitude.max() < -_TROPIC else ""


def _strides(cases: Cases) -> dict[Hashable, int]:
    """How much one step along each dimension adds to a case's number."""
    return _strides_of({dim: cases.sizes[dim] for dim in cases.numbered_dims})


def _strides_of(sizes: Mapping[Hashable, int]) -> dict[Hashable, int]:
    lengths = list(sizes.values())
    return {dim: math.prod(lengths[i + 1 :]) for i, dim in enumerate(sizes)}


def _miss_coords(cases: Cases, numbers: xr.Variable) -> dict[Hashable, xr.Variable]:
    """The coordinates of the cases with these `numbers`, which may be lazy."""
    # A lazy coordinate is read for this, unless it is as large as the data.
    variables = {
        name: x.variable
        for name, x in cases.coords.items()
        if x.ndim and (x.ndim <= 2 or not x.chunks)
    }
    for dim, size in cases.sizes.items():
        variables.setdefault(dim, xr.Variable([dim], np.arange(size)))
    timeline = cases.timeline
    if timeline is not None and timeline.valid_dates is not None:
        dates: xr.Variable | None = timeline.valid_dates.variable
        data = cases.layout
        if (years := coord_with(data, "year")) is not None and years.dims != (timeline.dim,):
            dates = _reforecast_dates(timeline, years)
            variables = {name: x for name, x in variables.items() if role(data, name) != "valid"}
        if dates is not None and (timeline.leads or timeline.years):
            variables.setdefault("valid_time", dates)
    return _at_numbers(variables, {dim: cases.sizes[dim] for dim in cases.numbered_dims}, numbers)


def _reforecast_dates(timeline: Timeline, years: xr.DataArray) -> xr.Variable | None:
    """The valid times in each year of a reforecast, whose starts bear the date of the model's run.

    None if the years are only numbered, as the numbers do not say which years they stand for.
    """
    assert timeline.valid_dates is not None
    dates = timeline.valid_dates.variable
    if years.ndim and set(years.dims) <= set(dates.dims):
        return dates
    are_calendar_years = years.dtype.kind in "iu" and years.values.min() > _EARLIEST_YEAR
    if not are_calendar_years or dates.dtype.kind != "M":
        return None
    after_start = (timeline.lead_times * 1e6).astype("m8[us]")
    starts = (dates - after_start).transpose(*dates.dims)
    days = pd.DatetimeIndex(starts.values.ravel())
    month = xr.Variable(starts.dims, (days.month.values - 1).reshape(starts.shape))
    in_month = starts - starts.copy(data=starts.values.astype("M8[M]"))
    months = 12 * (years.variable.to_base_variable() - 1970) + month
    return xr.Variable(months.dims, months.values.astype("M8[M]")) + in_month + after_start


def _miss_strata(cases: Cases, numbers: xr.Variable) -> dict[Hashable, xr.Variable]:
    """The labels of the strata with these `numbers`."""
    labels = {stratum.labels.dims[0]: stratum.labels for stratum in cases.strata}
    return _at_numbers(labels, {dim: x.size for dim, x in labels.items()}, numbers)


def _at_numbers(
    variables: Mapping[Hashable, xr.Variable], sizes: Mapping[Hashable, int], numbers: xr.Variable
) -> dict[Hashable, xr.Variable]:
    """The `variables` as coordinates of the misses, whose `numbers` count through `sizes`."""
    strides = _strides_of(sizes)
    coords: dict[Hashable, xr.Variable] = {}
    for name, variable in variables.items():
        if f"miss_{name}" in Misses.variables or not set(variable.dims) <= set(sizes):
            continue
        values = variable.values
        if values.dtype.kind not in "fiubmMU":  # as text, other calendars can be saved lazily too
            values = np.vectorize(label_text, [str])(values)
        axes = [(strides[dim], sizes[dim]) for dim in variable.dims]
        at_cases = functools.partial(_at_cases, values, axes)
        data = (
            numbers.data.map_blocks(at_cases, meta=np.empty((0,) * numbers.ndim, values.dtype))
            if numbers.chunks
            else at_cases(numbers.values)
        )
        coord = xr.Variable(numbers.dims, data, {"long_name": f"{name} of each miss"})
        coords[f"{MISS_PREFIX}{name}"] = savable_coord(coord)
    return coords


def _at_cases(values: Array, axes: Sequence[tuple[int, int]], numbers: Array) -> Array:
    """A coordinate's `values` at numbered cases. `axes` has each axis's stride and size."""
    return values[tuple(np.maximum(numbers, 0) // stride % size for stride, size in axes)]
