"""Over which period each value is, and which values add up to another period."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._types import Array
from xtailcal.cf.intervals import parse_period, seconds, with_interval
from xtailcal.cf.roles import TIMES, coord_with, holds_dates
from xtailcal.cf.times import PERIOD, durations


class Periods(NamedTuple):
    """In whole seconds, from the start or from the first time. Lengths are `stated`, or guessed."""

    axis: xr.DataArray  # the lead or the time, which may be scalar
    starts: Array
    ends: Array
    stated: bool

    @property
    def lengths(self) -> Array:
        return self.ends - self.starts


def guessed_lengths(array: xr.DataArray, side: str) -> Array:
    """The distinct lengths in seconds that the spacing of the values implies, if it implies any."""
    try:
        lengths = periods_of(array, side).lengths
    except InputError:
        return np.empty(0, np.int64)
    return np.unique(lengths[lengths > 0])


def with_declared_interval(obs: xr.DataArray, period: object, ends: object) -> xr.DataArray:
    """The observations with the interval that ``obs_period`` and ``obs_ends`` state."""
    if period is None and ends is None:
        return obs
    lengths = guessed_lengths(obs, "observations") if period is None else [parse_period(period)]
    if len(lengths) != 1:
        raise InputError(
            "Cannot tell how long the observations' period is: give it, as in "
            + option("obs_period", "24h")
            + "."
        )
    return with_interval(
        obs, int(lengths[0]), 0 if ends is None else parse_period(ends, may_be_zero=True)
    )


def periods_of(array: xr.DataArray, side: str, from_start: bool = False) -> Periods:
    """Those that bounds state. Else each ends at its stamp, and starts at the one before."""
    lead, time = coord_with(array, "lead"), coord_with(array, *TIMES)
    is_lead = lead is not None and (
        lead.ndim or side == "forecasts" or time is None or not time.ndim
    )
    axis = lead if is_lead else time
    if (
        axis is None
        or axis.ndim > 1
        or (durations(axis) is None if is_lead else not holds_dates(axis))
    ):
        raise InputError(
            f"Cannot tell the periods of the {side}: give them lead times with units, or dates."
        )
    if from_start and not is_lead:
        start = coord_with(array, "start")
        if start is None or start.ndim:
            raise InputError(
                option("accumulated", "start")
                + " needs the forecasts' lead times: give them as a coordinate."
            )
        stamps = seconds(np.atleast_1d(axis.values - start.values))
    else:
        since: Any = durations(axis) if is_lead else axis.values - axis.values.min()
        stamps = seconds(np.atleast_1d(since))

    if PERIOD[0] in array.coords:
        first, last = (stamps + _along(array.coords[name], axis.dims, side) for name in PERIOD)
        if not from_start or not first.any():
            return Periods(axis, first, last, True)
        if np.any(first[last > 0] > 0) and len(set(last - first)) > 1:
            raise InputError(
                "By their own step ranges or bounds, "
                "the forecasts are not summed from their start: leave out "
                + option("accumulated")
                + "."
            )
    if from_start:
        return Periods(axis, 0 * stamps, stamps, True)
    if len(np.unique(stamps)) < len(stamps):
        raise InputError(f"'{axis.name}' has duplicate labels in the {side}: keep one of each.")
    order = np.argsort(stamps)
    steps, lengths = np.diff(stamps[order]), np.zeros(len(stamps), np.int64)
    if is_lead and len(steps):
        # Steps may grow with the lead. One that is longer than a later one is a gap.
        steps = np.minimum.accumulate(steps[::-1])[::-1]
        lengths[order] = np.append(min(steps[0], stamps[order[0]]), steps)
    elif len(steps):
        lengths[:] = pd.Series(steps).mode().iloc[0]
    return Periods(axis, stamps - lengths, stamps, False)


def _along(offsets: xr.DataArray, dims: tuple[Hashable, ...], side: str) -> Array:
    others = [dim for dim in offsets.dims if dim not in dims]
    own = offsets.variable.isel(dict.fromkeys(others, 0))
    if not (own == offsets.variable).all():
        raise InputError(
            f"The periods of the {side} differ from start to start: "
            "pair each kind of start on its own."
        )
    return seconds(np.atleast_1d(own.values))


def terms(periods: Periods, ends: Array, length: int) -> tuple[Array, Array]:
    """(end, term): the values to add and their signs, for the `length` up to each of `ends`.

    Of the two ends, the later steps back over the period that finishes there, until both meet. That
    differences totals, undoes buckets and sums short periods alike. If they never meet, the signs
    are 0.
    """
    usable = np.flatnonzero(periods.lengths > 0)
    finishing = pd.Index(periods.ends[usable])
    if not finishing.is_unique:
        raise InputError(f"Two periods along '{periods.axis.name}' end together: keep one of each.")
    late, early = ends.copy(), ends - length
    possible, columns = np.ones(len(ends), bool), []
    while (open_ := possible & (late != early)).any():
        found = finishing.get_indexer(np.maximum(late, early))
        possible &= ~open_ | (found >= 0)
        sign, index = np.sign(late - early) * (open_ & possible), np.append(usable, 0)[found]
        late, early = (
            np.where(sign > 0, periods.starts[index], late),
            np.where(sign < 0, periods.starts[index], early),
        )
        columns.append((index, sign))
    index, signs = (np.array(x).T for x in zip(*columns, strict=True))
    signs = signs * possible[:, None]
    width = max(1, np.count_nonzero(signs, axis=1).max())
    return np.where(signs != 0, index, index[:, :1])[:, :width], signs[:, :width]
