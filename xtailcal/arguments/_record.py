"""A longer record of the observed variable (`climatology`), and thresholds from its quantiles."""

import datetime
import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._cutoffs import is_beyond_record
from xtailcal._errors import InputError, listing, option
from xtailcal._types import Array, Duration, Record, Tail
from xtailcal.arguments._blocks import duration
from xtailcal.arguments._climatology import table_by_pool
from xtailcal.arguments._event import Event
from xtailcal.arguments._quantiles import Pools
from xtailcal.arguments._sampling import sample_histories
from xtailcal.arguments._thresholds import (
    QUANTILE_LEVEL,
    RECORD_LENGTH,
    Thresholds,
    as_list,
    paired_thresholds,
    unit_levels,
)
from xtailcal.arguments._timeline import DAY, YEAR, Timeline, coords_only, timeline_of
from xtailcal.cf.places import positions_of
from xtailcal.cf.roles import PLACES, TIMES, dims_with, role
from xtailcal.cf.storage import Storage
from xtailcal.cf.times import valid_times_if_known
from xtailcal.cf.units import units_attrs
from xtailcal.forecasts import Field, Source
from xtailcal.inputs import at_places, calendar_dims, is_on_other_grid, read_field

_POOL = "__pool__"
# Where the record holds verified days, a run of it and the two beside it are left out of their
# thresholds. A run is at least so many days long, and a record has at most so many.
_SHORTEST_RUN_DAYS, _MOST_RUNS = 30, 100
# The extreme of fewer values than this is not called a record.
_FEWEST_VALUES = 10
# The group of the cases whose day is not in the record. It is beside no run.
_OUTSIDE = -10


@dataclass(frozen=True)
class Climatology:
    """A record at the places of some cases, or on a grid from which thresholds are interpolated."""

    field: Field
    history: list[Hashable]  # the dimensions along which one place's values lie
    timeline: Timeline | None  # None if it has no dates
    share_present: float  # at a typical place
    source: Source
    cases: xr.Dataset  # their dimensions and coordinates

    @classmethod
    def of(cls, record: Record, obs: Field, source: Source, cases: xr.Dataset) -> "Climatology":
        """Open a record of the observations `obs`, and check it. Only a sample is read."""
        array = read_field(record, source.variable_names, "climatology", source.log)
        if cycle := [*calendar_dims(array, cases), *dims_with(array, "quantile")]:
            raise InputError(
                f"The climatology is no record of values, as it varies by {listing(cycle)}: give "
                "it as the " + option("threshold") + ", or give the values that it was made of."
            )
        _require_same_event(array, obs.array, source)
        # Its own leads and years are pooled, whatever those of the cases.
        places = coords_only(
            {d: n for d, n in cases.sizes.items() if role(cases, d) not in ("lead", "year")},
            {k: x for k, x in cases.coords.items() if role(cases, k) not in ("lead", "year")},
        )
        if not (source.interpolation and is_on_other_grid(array, places)):
            array = at_places(array, places, source.log)
        field = source.field(array, "climatology", "value")
        history = _history(field.array, cases)
        timeline = timeline_of({d: array.sizes[d] for d in history}, dict(field.array.coords))
        if timeline is None or timeline.valid_dates is None:
            timeline = None
            source.log.assume(
                "climatology",
                "The climatology has no dates, and is taken to hold none of the verified days",
                "give it dates",
            )
        present = np.mean(np.isfinite(sample_histories(field, history)), axis=1)
        share = float(np.median(present[present > 0])) if present.any() else 1.0
        return cls(field, history, timeline, share, source, cases)

    @property
    def span_text(self) -> str:
        """The years of the record, as in "1991 to 2020"."""
        if self.timeline is None or self.timeline.valid_dates is None:
            return "no stated years"
        years = self.timeline.valid_dates.dt.year.values
        return " to ".join(map(str, dict.fromkeys([years.min(), years.max()])))

    @property
    def overlaps(self) -> bool:
        """Whether it holds some of the days that are verified."""
        return bool(np.any(self._pools(None, 1, is_steady=False)[1].group != _OUTSIDE))

    def length(self, window: float | None, is_steady: bool = False) -> float:
        """On how many values a typical place's quantile rests, in the cases that have fewest."""
        pools, wanted, _ = self._pools(window, 1, is_steady)
        counts = [
            np.sum(pools.is_in_window(pools.day, day) & (np.abs(pools.group - group) > pools.reach))
            for day, group in np.unique(np.column_stack([wanted.day, wanted.group]), axis=0)
        ]
        distinct = 1.0
        if self.timeline is not None and not dims_with(self.field.array, "member"):
            distinct = len(np.unique(self.timeline.valid.values)) / self.timeline.valid.size
        return float(min(counts) * distinct * self.share_present)

    def resolves(self, levels: Array, window: float | None, is_steady: bool = False) -> bool:
        """Whether some of its values lie beyond each level, unless that is its very extreme."""
        length = self.length(window, is_steady)
        inner = levels[(levels > 0) & (levels < 1)]
        return length >= _FEWEST_VALUES and not np.any(is_beyond_record(inner, length))

    def thresholds(
        self,
        q: float | Collection[float],
        window: float | None = None,
        day_step: int = 1,
        is_steady: bool = False,
    ) -> Thresholds:
        """The quantiles `q`, within `window` days of the time of year in steps of `day_step`.

        If they are to be `is_steady`, all verified days are left out at once, so that a place has
        one threshold at all times.
        """
        levels, length = unit_levels(q, "q"), self.length(window, is_steady)
        if not self.resolves(levels, window, is_steady):
            apart = " apart from the verified days" if self.overlaps else ""
            raise InputError(
                f"The climatology has about {length:.0f} values for each threshold{apart}, too few "
                f"for a quantile level of {max(levels, key=lambda x: abs(x - 0.5)):.8g}: give a "
                "longer record, or ask for a less rare event."
            )
        pools, wanted, times = self._pools(window, day_step, is_steady)
        array = self.field.array
        values = table_by_pool(self.field, self.history, levels, pools, wanted)
        places = [dim for dim in array.dims if dim not in self.history]
        coords = {k: x.variable for k, x in array.coords.items() if set(x.dims) <= set(places)}
        attrs = Storage().against(self.field.storage).attrs | units_attrs(self.source.units)
        table = xr.DataArray(
            values.reshape(-1, len(levels), *values.shape[1:]),
            coords | {"quantile": xr.Variable("quantile", levels, QUANTILE_LEVEL)},
            [_POOL, "quantile", *places],
            "climatology",
            attrs | {RECORD_LENGTH: length},
        )
        table = table if np.ndim(np.asarray(q)) else table.squeeze("quantile")
        if array.chunks is None:  # only a record in chunks asks for a lazy result
            table = table.compute()
        entries: dict[Hashable, xr.Variable] = {}
        if table.sizes[_POOL] == 1:
            table = table.squeeze(_POOL)
        else:
            entries[_POOL] = xr.Variable(times.dims, wanted.codes.reshape(times.shape))
        field = Field(table, Storage.of(table))
        return paired_thresholds(field, self.source, self.cases, entries=entries)

    def _pools(
        self, window: float | None, day_step: int, is_steady: bool
    ) -> tuple[Pools, Pools, xr.Variable]:
        """Those of the record's values and of the cases' valid times, and those times.

        Runs are counted from the beginning of the record, so that a case's threshold does not
        depend on which other cases are judged with it.
        """
        sizes = {dim: self.field.array.sizes[dim] for dim in self.history}
        zeros, times = np.zeros(math.prod(sizes.values()), int), valid_times_if_known(self.cases)
        if self.timeline is None or self.timeline.valid_dates is None or times is None:
            if window is not None:
                raise InputError("window needs dates, both of the cases and of the climatology.")
            pools, one = Pools(zeros, zeros, zeros, 1, np.inf, 365), zeros[:1]
            return (
                pools,
                pools._replace(place=one, day=one, group=one + _OUTSIDE),
                xr.Variable((), 0),
            )

        def flat(variable: xr.Variable) -> Array:
            return variable.set_dims(sizes).transpose(*sizes).values.ravel()

        recorded, verified = flat(_days(self.timeline.valid_dates)), _days(times).values.ravel()
        run = max(_SHORTEST_RUN_DAYS, np.ptp(recorded) / _MOST_RUNS)
        own, theirs = (
            ((days - recorded.min()) // run).astype(int) for days in (recorded, verified)
        )
        is_recorded = np.isin(verified, recorded)
        group = np.where(is_recorded, theirs, _OUTSIDE)
        if is_steady:
            is_near = np.isin(own, theirs[is_recorded, None] + [-1, 0, 1])
            own, group = np.where(is_near, _OUTSIDE, 0), np.full_like(group, _OUTSIDE)
        pools = Pools(zeros, zeros, own, 1, np.inf, 365)
        wanted = pools._replace(place=0 * group, day=0 * group, group=group)
        if window is not None:
            days = _day_of_year(times).values.ravel() // day_step * day_step + day_step // 2
            of_record = flat(_day_of_year(self.timeline.valid_dates))
            pools, wanted = pools._replace(day=of_record, window=window), wanted._replace(day=days)
        return pools, wanted, times.variable


def _history(record: xr.DataArray, cases: xr.Dataset) -> list[Hashable]:
    """All dimensions but those of places."""
    of_places = {dim for dim in cases.dims if role(cases, dim) not in (*TIMES, "lead", "year")}
    if (timeline := timeline_of(cases.sizes, dict(cases.coords))) is not None:
        of_places.discard(timeline.dim)
    of_places |= {*dims_with(record, *PLACES, "level")}
    of_places |= {dim for position in positions_of(record) for dim in position.dims}
    history = [dim for dim in record.dims if dim not in of_places]
    if not history:
        raise InputError(
            f"The climatology has one value for each place ({listing(record.dims)}), and is no "
            "record: give it as the " + option("threshold") + "."
        )
    return history


def _require_same_event(record: xr.DataArray, obs: xr.DataArray, source: Source) -> None:
    event, recorded = Event.of(obs), Event.of(record)
    if event is not None and (recorded is None or recorded.steps != event.steps):
        source.log.assume(
            "climatology",
            f"The climatology is taken to be a record of the {event.words}",
            "aggregate it as the cases were",
        )


def _days(dates: xr.DataArray) -> xr.Variable:
    """Roughly the days since the year 0, in any calendar. All times of one day are equal."""
    return (dates.dt.year * (YEAR / DAY)).variable + _day_of_year(dates)


def _day_of_year(dates: xr.DataArray) -> xr.Variable:
    stretch = 365 / 360 if dates.dt.calendar == "360_day" else 1
    return (dates.dt.dayofyear * stretch).round().astype(int).variable.to_base_variable()


def return_levels(
    periods: Duration | Collection[Duration], timeline: Timeline | None, tail: Tail
) -> float | list[float]:
    """The quantile levels that values on this `timeline` pass once in these `periods`."""
    if timeline is None or timeline.valid_dates is None:
        raise InputError(option("return_period") + " needs a record with dates.")
    times = np.unique(timeline.valid.values)
    spacing = np.median(np.diff(times)) if len(times) > 1 else DAY
    # A record of some months alone is counted in whole years.
    span = np.ptp(times) + spacing
    if len(times) > 1 and np.diff(times).max() > YEAR / 4 and spacing < YEAR / 4:
        span = math.ceil(span / YEAR) * YEAR
    levels = []
    for period in as_list(periods, "return_period"):
        share = span / len(times) / _seconds(period)
        if share >= 1:
            raise InputError(
                f"A return period of '{period}' is no longer than the time between two values: "
                "give a longer one."
            )
        share = float(f"{share:.4g}")
        levels.append(round(1 - share, 12) if tail == "upper" else share)
    return levels if np.ndim(np.array(periods, object)) else levels[0]


def _seconds(period: object) -> float:
    if isinstance(period, datetime.timedelta | np.timedelta64):
        period = f"{pd.Timedelta(period).total_seconds():.0f} s"
    try:
        seconds, months = duration(str(period), "")
    except InputError:
        raise InputError(
            f"Cannot read the return period '{period}': write it like '2 years' or '30 days'."
        ) from None
    return seconds or (months or 0) * YEAR / 12
