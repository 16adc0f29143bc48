"""Bringing forecasts and observations to one period: as sums, or as means or extremes.

That is done if `accumulated` or `period` asks for it, or if the two sides' own intervals differ.
"""

import math
import re

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, option, require_choice
from xtailcal._types import Array
from xtailcal.cf.chunks import streamed
from xtailcal.cf.intervals import (
    EXTREMES,
    hours,
    may_be_amount,
    parse_period,
    seconds,
    stated_lengths,
    statistic_of,
)
from xtailcal.cf.labels import example_labels
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import DISTRIBUTIONS, ROLE, TIMES, coord_with, dims_with, holds_dates, role
from xtailcal.cf.storage import decoded
from xtailcal.cf.times import PERIOD, date_keys, valid_times
from xtailcal.cf.units import IDENTITY, conversion, converts, units_of
from xtailcal.inputs.resampling._periods import Periods, guessed_lengths, periods_of, terms
from xtailcal.inputs.resampling._summing import summed

# Periods of months or years differ in length, and are matched as they are.
_SHORTEST_MONTH = 28 * 86400
# Running totals rise over so many times as often as they fall, and so many times more.
_RISES_OF_TOTALS, _FEWEST_RISES, _PROBED_SERIES = 3, 50, 1000


def must_be_summed(forecast: xr.DataArray, obs: xr.DataArray) -> bool:
    """Whether they state that they are over different periods, which can be matched."""
    if _is_rate(forecast, obs) != _is_rate(obs, forecast):
        return PERIOD[0] in (forecast if _is_rate(forecast, obs) else obs).coords
    ours, theirs = seconds(stated_lengths(forecast)), seconds(stated_lengths(obs))
    statistic = statistic_of(forecast)
    if not len(ours) or (ours.min() >= _SHORTEST_MONTH and np.ptp(ours) < _SHORTEST_MONTH):
        return False
    if statistic != "sum":
        is_alike = statistic in ("mean", *EXTREMES) and statistic == statistic_of(obs)
        return is_alike and len(theirs) == 1 and not np.array_equal(ours, theirs)
    if statistic_of(obs) not in (None, "sum") or dims_with(forecast, *DISTRIBUTIONS[1:]):
        return False
    if len(ours) > 1:
        return not np.array_equal(ours, theirs)
    # One length on each side. If the forecasts are as far apart as the observations, nothing adds.
    if not len(theirs):
        theirs = guessed_lengths(obs, "observations")
        if len(theirs) == 1 and theirs[0] > ours[0] and not _tiles(forecast, int(theirs[0])):
            return False
    return len(theirs) == 1 and theirs[0] != ours[0]


def _tiles(forecast: xr.DataArray, length: int) -> bool:
    """Whether the forecasts' periods add up to `length` anywhere."""
    periods = periods_of(forecast, "forecasts")
    return bool(terms(periods, periods.ends, length)[1].any())


def over_one_period(
    forecast: xr.DataArray,
    obs: xr.DataArray,
    accumulated: str | None,
    period: object,
    time_is: str | None,
    log: InputLog,
) -> tuple[xr.DataArray, xr.DataArray]:
    """Both sides over `period`, which is by default the shortest that both can be brought to."""
    if accumulated is not None:
        require_choice("accumulated", accumulated, ("start",))
    rates = _is_rate(forecast, obs), _is_rate(obs, forecast)
    statistic = _shared_statistic(forecast, obs) if not any(rates) and not accumulated else None
    if statistic is None:
        for array, is_rate in zip((forecast, obs), rates, strict=True):
            _require_amounts(array, is_rate)
    theirs = periods_of(obs, "observations")
    if period is None:
        length = _own_period(
            theirs, periods_of(forecast, "forecasts", bool(accumulated)), accumulated, log
        )
    else:
        length = parse_period(period)
    theirs = _settled(theirs, "observations", length, log)
    forecast = forecast_over(forecast, accumulated, length, log, statistic)
    if rates[1] or np.any(theirs.lengths != length):
        obs, theirs, rows = _wanted_rows(obs, theirs, valid_times(forecast, time_is), length)
        obs = _over_length(obs, theirs, rows, length, log, is_rate=rates[1], statistic=statistic)
        how = "summed" if statistic is None else f"taken as their {statistic}"
        log.note(
            f"The observations are {how} over {hours(length)}; a period with a gap is missing."
        )
    if PERIOD[0] in obs.coords:
        forecast, obs = (_without_statistic(array) for array in (forecast, obs))
    return forecast, obs


def _shared_statistic(forecast: xr.DataArray, obs: xr.DataArray) -> str | None:
    """The mean or the extreme that both sides state."""
    statistic = statistic_of(forecast)
    return (
        statistic if statistic in ("mean", *EXTREMES) and statistic == statistic_of(obs) else None
    )


def _without_statistic(array: xr.DataArray) -> xr.DataArray:
    array = array.copy(deep=False)
    for key in "cell_methods", "GRIB_stepType":
        array.attrs.pop(key, None)
    return array


def forecast_over(
    forecast: xr.DataArray,
    accumulated: str | None,
    length: int,
    log: InputLog,
    statistic: str | None = None,
) -> xr.DataArray:
    """The forecasts' side alone. It is summed, unless `statistic` names a mean or an extreme."""
    is_rate = statistic is None and _is_rate(forecast, xr.DataArray(0, attrs={"units": "mm"}))
    if statistic is None:
        _require_amounts(forecast, is_rate)
    if accumulated and is_rate:
        raise InputError(
            "The forecasts are a rate, which is not summed from the start: leave out "
            + option("accumulated")
            + "."
        )
    ours = _settled(periods_of(forecast, "forecasts", bool(accumulated)), "forecasts", length, log)
    signs = terms(ours, ours.ends, length)[1]
    is_whole = signs[:, 0] != 0
    if statistic in EXTREMES:  # which cannot be taken out again, as a part of a sum can
        is_whole &= np.all(signs >= 0, axis=1)
    if not len(rows := np.flatnonzero(is_whole)):
        raise InputError(
            f"No {hours(length)} can be made of the forecasts' periods, such as "
            f"{hours(ours.starts[-1])} to {hours(ours.ends[-1])}: choose another period."
        )
    how = "differenced" if np.any(signs[rows] < 0) else "taken"
    log.note(f"The forecasts are {how} over the {hours(length)} up to each lead time.")
    never_falls = bool(accumulated) and converts(units_of(forecast.attrs), "mm")
    return _over_length(
        forecast,
        ours,
        rows,
        length,
        log,
        is_rate=is_rate,
        statistic=statistic,
        never_falls=never_falls,
    )


def _is_rate(array: xr.DataArray, other: xr.DataArray) -> bool:
    """Of water. Metres a second are taken for one only beside an amount."""
    units, beside = units_of(array.attrs), units_of(other.attrs)
    if (
        units is None
        or units in ("mm", "m", "K")
        or not re.search(r"/|-1|per", units)
        or not converts(units, "mm/s")
    ):
        return False
    return bool(re.match(r"kg|mm|in", units)) or (beside is not None and converts(beside, "mm"))


def _require_amounts(array: xr.DataArray, is_rate: bool) -> None:
    """Refuse to sum what has no sum: a state, an extreme, a quantile or a probability."""
    units = units_of(array.attrs)
    method = f"{array.attrs.get('cell_methods', '')} {array.attrs.get('GRIB_stepType', '')}"
    is_extreme = re.search(r"(time|step)\w*: (max|min)| (max|min)$", method)
    is_state = (
        units
        and not is_rate
        and any(converts(units, x) for x in ("K", "m/s", "Pa", "m**3/s", "W/m**2"))
    )
    if is_extreme or is_state:
        raise InputError(
            f"'{array.name}' in '{units}' is no amount, and has no sum: "
            "leave out " + option("period") + " and " + option("accumulated") + "."
        )
    if dims_with(array, *DISTRIBUTIONS[1:]):
        raise InputError(
            "Quantiles and probabilities cannot be summed or differenced: "
            "leave out " + option("period") + " and " + option("accumulated") + "."
        )


def _own_period(theirs: Periods, ours: Periods, accumulated: str | None, log: InputLog) -> int:
    """The period in seconds. `theirs` are the observations' periods, and `ours` the forecasts'."""
    lengths, own = (np.unique(x.lengths[x.lengths > 0]) for x in (theirs, ours))
    if not theirs.stated and not accumulated and len(own) == 1 and not len(lengths):
        lengths = own
    if len(lengths) != 1:
        raise InputError(
            "The observations have no single period of their own: give one, as in "
            + option("period", "24h")
            + "."
        )
    length = int(lengths[0])
    if not theirs.stated:
        assumption = (
            f"Each observation is of the {hours(length)} up to its time stamp, "
            "as they are so far apart"
        )
        # With totals since the start, the user has asked for the observations' period.
        if ours.stated and len(own) == 1 and not accumulated and own[0] != length:
            log.assume("period", assumption, "state their period with " + option("obs_period"))
        else:
            log.note(f"{assumption}.")
    # Observations that are finer than the forecasts' steps are brought up to those.
    if ours.stated and len(own) and not terms(ours, ours.ends, length)[1].any():
        steps = np.diff(np.unique([*ours.starts, *ours.ends]))
        return math.lcm(length, int(steps.min() if len(own) > 1 else own[0]))
    return length


def _over_length(
    array: xr.DataArray,
    periods: Periods,
    rows: Array,
    length: int,
    log: InputLog,
    *,
    is_rate: bool,
    statistic: str | None,
    never_falls: bool = False,
) -> xr.DataArray:
    """The sum, or else the `statistic`, over the `length` up to the ends of `rows`."""
    weights = np.ones(len(periods.ends))
    if is_rate:
        weights = periods.lengths * conversion(units_of(array.attrs), "mm/s", "a rate").factor
    elif statistic == "mean":
        weights = periods.lengths / length
    array = streamed(array)
    result = summed(
        array,
        periods,
        rows,
        length,
        weights,
        never_falls=never_falls,
        extreme=EXTREMES.get(str(statistic)),
        accepts_codes="codes" in log.accepted,
    )
    if array.chunks is None and statistic is None and not never_falls:
        _warn_of_what_sums_hide(array, result, periods, log)
    return result.assign_attrs(units="mm") if is_rate else result


def _warn_of_what_sums_hide(
    array: xr.DataArray, sums: xr.DataArray, periods: Periods, log: InputLog
) -> None:
    """Look at amounts that are in memory. Of lazy ones, only the sums are seen, in the pass."""
    if periods.axis.ndim != 1 or len(np.unique(periods.lengths[periods.lengths > 0])) > 1:
        return
    values = decoded(array, IDENTITY, None).isel({periods.axis.dims[0]: np.argsort(periods.ends)})
    changes = values.variable.transpose(..., *periods.axis.dims).values
    changes = np.diff(changes.reshape(-1, changes.shape[-1])[:_PROBED_SERIES])
    if np.sum(changes > 0) > _RISES_OF_TOTALS * np.sum(changes < 0) + _FEWEST_RISES:
        log.assume(
            "accumulation",
            f"'{array.name}' hardly ever falls, as if it were accumulated, and yet is summed",
            "if it holds running totals, take their differences first",
        )
    if may_be_amount(array) and (lowest := float(values.min())) <= -1 and not lowest % 1:
        log.assume(
            "codes",
            f"'{array.name}' holds the negative amount {lowest:g}, which is summed as a value",
            "if it stands for a missing one, give " + option("missing", lowest),
        )
    for dim in dims_with(array, "station"):
        others = [other for other in array.dims if other != dim]
        is_lost = (
            values.notnull().any(others).variable & sums.isnull().all(others).variable
        ).values
        if is_lost.any():
            log.assume(
                "gaps",
                f"Every period of '{array.name}' at {example_labels(array[dim][is_lost])} has a "
                "gap, and so is missing",
                "if those stations report less often than the others, pair them on their own",
            )


def _settled(periods: Periods, side: str, length: int, log: InputLog) -> Periods:
    """Values that state no period, and have no neighbours to tell it by, get the one asked for."""
    if periods.stated:
        return periods
    shortest = periods.lengths[periods.lengths > 0].min(initial=np.iinfo(np.int64).max)
    if periods.lengths.any() and shortest <= length:
        return periods
    if periods.lengths.any() and "period" not in log.accepted:
        raise InputError(
            f"The {side} are {hours(shortest)} apart, and so cannot be brought to {hours(length)}: "
            "choose a longer period, or pass "
            + option("accept", "period")
            + f" if each is over {hours(length)}."
        )
    log.note(f"Each of the {side} is taken to be over {hours(length)}.")
    return periods._replace(starts=periods.ends - length)


def _wanted_rows(
    obs: xr.DataArray, periods: Periods, wanted: xr.DataArray | None, length: int
) -> tuple[xr.DataArray, Periods, Array]:
    """The observations on one axis if need be, their periods, and those that end when `wanted`."""
    offered = valid_times(obs)
    if (
        role(obs, periods.axis.name) == "lead"
        and dims_with(obs, *TIMES)
        and offered is not None
        and offered.ndim == 2
        and date_keys(offered.values).is_unique
    ):
        obs, periods = _on_one_axis(obs, periods, offered)
    rows = np.arange(len(periods.ends))
    if (
        role(obs, periods.axis.name) != "lead"
        and wanted is not None
        and PERIOD[1] not in obs.coords
    ):
        rows = np.flatnonzero(date_keys(periods.axis.values).isin(date_keys(wanted.values)))
    rows = rows if len(rows) else np.arange(len(periods.ends))
    whole = terms(periods, periods.ends[rows], length)[1][:, 0] != 0
    if not whole.any():
        raise InputError(
            f"No {hours(length)} can be made of the observations, which are over "
            f"{hours(periods.lengths.max())}: choose another period."
        )
    return obs, periods, rows[whole] if role(obs, periods.axis.name) == "lead" else rows


def _on_one_axis(
    obs: xr.DataArray, periods: Periods, valid: xr.DataArray
) -> tuple[xr.DataArray, Periods]:
    """Observations on starts by short steps, as ERA5 has them, whose sums run across the starts."""
    lengths = (
        xr.Variable(periods.axis.dims, periods.lengths)
        .set_dims(dict(valid.sizes))
        .transpose(*valid.dims)
    )
    timed = [
        name
        for name, coord in obs.coords.items()
        if set(coord.dims) & set(valid.dims) or name in PERIOD
    ]
    rest = obs.drop_vars(timed)
    flat = xr.DataArray(rest.variable.stack(valid_time=valid.dims), rest.coords, name=obs.name)
    flat = flat.assign_coords(valid_time=("valid_time", valid.values.ravel(), {ROLE: "valid"}))
    flat.encoding = obs.encoding
    ends = seconds(valid.values.ravel() - valid.values.min())
    return flat, Periods(flat["valid_time"], ends - lengths.values.ravel(), ends, periods.stated)


def warn_of_guessed_intervals(
    forecast: xr.DataArray, obs: xr.DataArray, is_summed: bool, log: InputLog
) -> None:
    """Warn where the pairs depend on an interval that is guessed, or on two that differ."""
    statistic = statistic_of(forecast) or statistic_of(obs)
    is_over_interval = is_summed or statistic not in (None, "point")
    if is_over_interval and not len(stated_lengths(obs)) and _holds_calendar_days(obs):
        log.assume(
            "day",
            "Each daily observation is taken to end at the midnight of its date, and so to be of "
            "the day before",
            "if it is of its own calendar day, give "
            + option("obs_ends", "24h")
            + ", or for a reading at 09 UTC "
            + option("obs_ends", "9h"),
        )
    if is_summed or not is_over_interval:
        return
    ours, theirs = _lengths(forecast, "forecasts"), _lengths(obs, "observations")
    if not len(ours) or not len(theirs) or min(ours.min(), theirs.min()) >= _SHORTEST_MONTH:
        return
    if not np.isin(ours, theirs).all():
        spans = [" or ".join(map(hours, own[:3])) for own in (ours, theirs)]
        log.assume(
            "period",
            f"By their bounds or their spacing, the forecasts are over {spans[0]} and the "
            f"observations over {spans[1]}, and yet are taken to be over the same period",
            "bring both to one with "
            + option("period")
            + ", or state the observations' own with "
            + option("obs_period"),
        )


def _lengths(array: xr.DataArray, side: str) -> Array:
    """Of a side's intervals, in seconds: as stated, or else by the spacing of its values.

    The spacing of starts says nothing, and nor does that of a single lead.
    """
    if len(stated := seconds(stated_lengths(array))):
        return stated
    is_spaced = side == "observations" or any(array.sizes[d] > 1 for d in dims_with(array, "lead"))
    lengths = guessed_lengths(array, side) if is_spaced else np.empty(0, np.int64)
    # A longer step may be a selection of the leads, which hardly anybody makes of sums.
    return lengths if statistic_of(array) == "sum" else lengths[:1]


def _holds_calendar_days(obs: xr.DataArray) -> bool:
    """Whether observations come once a day, with a date and no hour."""
    time = coord_with(obs, *TIMES)
    if time is None or not time.ndim or dims_with(obs, "lead") or not holds_dates(time):
        return False
    if (lead := coord_with(obs, "lead")) is not None and lead.values.any():
        return False  # as from GRIB, whose step ends the period
    is_daily = guessed_lengths(obs, "observations").tolist() == [86400]
    return is_daily and not (time.dt.hour + time.dt.minute).any()
