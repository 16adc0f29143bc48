"""Blocks (`block`), as whole-number codes along the dimensions that they cut."""

import math
import numbers
import re
from collections.abc import Collection, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._cutoffs import FEWEST_BLOCKS
from xtailcal._errors import InputError, listing
from xtailcal._types import Array, Block
from xtailcal.arguments._event import Event
from xtailcal.arguments._persistence import mean_correlated_lag
from xtailcal.arguments._timeline import DAY, YEAR, Timeline
from xtailcal.cf.roles import MONTHS, SECONDS, find_name, holds_dates, require_dims
from xtailcal.forecasts import Field

_CALENDAR_UNITS = ("year", "season", "month", "week", "day", "date")
_DURATION = re.compile(r"(\d+\.?\d*)\s*([a-z]+?)s?", re.IGNORECASE)
_SHORT_UNITS = {"w": "week", "y": "year", "mo": "month", "M": "month", "MS": "month"}

# Automatic blocks, which docs/verdicts.md explains. Their length is counted in starts.
# More blocks gain no power. With fewer than the second, longer ones lose more than they gain.
_MOST_BLOCKS, _AMPLE_BLOCKS = 100, 15
# The ideal length, and the least, in spans of the pooled leads and in lags of the weather.
_IDEAL_SPANS, _IDEAL_LAGS = 3, 7
_LEAST_SPANS, _LEAST_LAGS = 1.25, 2
# The mean lag between two leads of a span is this share of it.
_LAG_PER_SPAN = 1 / 3
_MOST_MISSED_VARIANCE = 0.5
# The seasons of block sums are so many annual harmonics for each year of data, up to a limit, and
# need so many blocks for each harmonic.
_HARMONICS_PER_YEAR, _MOST_HARMONICS, _BLOCKS_PER_HARMONIC = 1.6, 6, 10
# A combination of harmonics that varies less than this between blocks is left out.
_WEAKEST_HARMONIC = 1e-3


class Blocking(NamedTuple):
    """How one dimension is cut into blocks."""

    name: Hashable  # of the dimension, or of a coordinate along it
    length: int | str
    codes: Array  # the block of each entry
    missed_variance: float = 0  # the share of a variance that lies across the ends of blocks


Blocks = dict[Hashable, Blocking]


def is_auto(block: object, dims: Collection[Hashable]) -> bool:
    """Whether `block` asks for a length to be chosen."""
    if isinstance(block, Mapping):
        return any(isinstance(length, str) and length == "auto" for length in block.values())
    return isinstance(block, str) and block == "auto" and block not in dims


def resolve_blocks(
    block: Block, sizes: Mapping[Hashable, int], coords: Mapping[Hashable, xr.DataArray]
) -> Blocks:
    """The blocks that the user has stated, by dimension."""
    if not isinstance(block, Collection | None):
        require_dims(block, sizes)
    if block is None or not len(block):
        return {}
    along = {name: coord for name, coord in coords.items() if coord.ndim == 1}
    names = [*sizes, *(name for name in along if name not in sizes)]
    if isinstance(block, Mapping):
        lengths: Mapping[Hashable, int | str] = dict(block.items())
    else:
        lengths = dict(
            _name_and_length(x, names) for x in ([block] if isinstance(block, str) else block)
        )

    blocks: Blocks = {}
    for given, length in lengths.items():
        name = find_name(given, names) or require_dims([given], sizes)[0]
        dim = name if name in sizes else along[name].dims[0]
        if dim in blocks:
            raise InputError(f"'{name}' and '{blocks[dim].name}' both cut '{dim}': block one.")
        labels = along[name] if name in along else xr.DataArray(np.arange(sizes[dim]), name=name)
        codes = runs_of(labels, length, is_axis=name in sizes)
        blocks[dim] = Blocking(name, length if isinstance(length, str) else int(length), codes)
    return blocks


def _name_and_length(text: Hashable, names: Collection[Hashable]) -> tuple[Hashable, int | str]:
    """``"time.year"`` is blocks of a year, and ``"time"`` of one entry."""
    name, dot, unit = str(text).rpartition(".")
    return (name, unit) if dot and find_name(text, names) is None else (text, 1)


def runs_of(labels: xr.DataArray, length: object, is_axis: bool = False) -> Array:
    """For each label the run that it is in: of so many entries, a duration or a calendar unit."""
    if isinstance(length, str):
        return np.unique(_periods(labels, length), return_inverse=True)[1]
    if not isinstance(length, numbers.Integral) or length < 1:
        raise _unreadable(labels.name, length)
    if not is_axis:
        rank = np.unique(labels.values, return_inverse=True)[1]
    elif holds_dates(labels):  # runs follow the calendar, not the file
        rank = np.argsort(np.argsort(labels.values, kind="stable"))
    else:
        rank = np.arange(labels.size)
    return rank // int(length)


def _periods(times: xr.DataArray, length: str) -> Array:
    """A number for each date that is the same within one period of this `length`."""
    seconds, months = (None, None) if length in _CALENDAR_UNITS else duration(length, times.name)
    if not holds_dates(times):
        raise InputError(
            f"Blocks of '{length}' need dates, which '{times.name}' lacks: give a number."
        )
    dates = times.values
    month = 12 * times.dt.year.values + times.dt.month.values - 1
    elapsed = (dates - dates.min()).astype("m8[us]") / np.timedelta64(1, "s")
    match length:
        case "year":
            return month // 12
        case "season":  # December counts with the January that follows it
            return (month + 1) // 3
        case "month":
            return month
        case "day" | "date":
            return 31 * month + times.dt.day.values
        case "week":
            since_monday = DAY * times.dt.dayofweek.values + SECONDS["hour"] * times.dt.hour.values
            since_first_monday = elapsed + since_monday.flat[dates.argmin()]
            return np.rint((since_first_monday - since_monday) / SECONDS["week"])
    return (month - month.min()) // months if months else elapsed // seconds


def duration(text: str, name: Hashable) -> tuple[float | None, float | None]:
    """A length such as "30D" or "3 months", as either seconds or months."""
    found = _DURATION.fullmatch(text.strip())
    if found and (count := float(found[1])):
        # "M" is a month only as a capital.
        unit = _SHORT_UNITS.get(found[2]) or _SHORT_UNITS.get(found[2].lower(), found[2].lower())
        if unit in SECONDS:
            return count * SECONDS[unit], None
        if unit in MONTHS:
            return None, count * MONTHS[unit]
    raise _unreadable(name, text)


def _unreadable(name: Hashable, length: object) -> InputError:
    return InputError(
        f"A block of '{name}' must be a whole number of entries, a duration such as '30D', or one "
        f"of {listing(_CALENDAR_UNITS)}, not '{length}'."
    )


def choose_blocks(
    obs: Field, timeline: Timeline | None, sizes: Mapping[Hashable, int], kept: Collection[Hashable]
) -> tuple[Blocks, str]:
    """Blocks that are long enough to be independent, and the choice in words."""
    pooled = {dim: size for dim, size in sizes.items() if dim not in kept}
    n_pooled = math.prod(pooled.values())
    if timeline is None or timeline.dim in kept:
        if n_pooled == 1:
            return {}, "No blocks, as nothing is pooled."
        dim = max(pooled, key=lambda dim: pooled[dim])
        one_block = Blocking(dim, sizes[dim], np.zeros(sizes[dim], int))
        return {
            dim: one_block
        }, "One block, as no times are pooled and all cases may share their weather."

    span, lag = timeline.span(kept), mean_correlated_lag(obs, timeline, kept)
    # The windows of an event share their days with those of other starts, as pooled leads do.
    if (event := Event.of(obs.array)) is not None and timeline.valid_dates is not None:
        span += event.reach_seconds / timeline.spacing
    years = {
        dim: Blocking(dim, 1, np.arange(sizes[dim])) for dim in timeline.years if dim in pooled
    }
    n_starts = timeline.n_starts * math.prod(sizes[dim] for dim in years)
    if _IDEAL_SPANS * span + _IDEAL_LAGS * lag <= 1 and n_starts == n_pooled:
        return {}, f"No blocks, as each '{timeline.name}' has one case, and its weather is new."

    length = min(_block_length(n_starts, span, lag, has_years=bool(years)), timeline.n_starts)
    missed_variance = min((lag + _LAG_PER_SPAN * span) / length, _MOST_MISSED_VARIANCE)
    along_time = Blocking(timeline.name, length, timeline.ranks // length, missed_variance)
    choice = (
        f"Blocks of {_length_text(length, timeline)} along '{timeline.name}' are taken to be "
        f"independent, as {_reasons(span, lag, timeline)}."
    )
    return years | {timeline.dim: along_time}, choice


def _block_length(n_starts: int, span: float, lag: float, has_years: bool) -> int:
    """The ideal length, which gives way to keep enough blocks, but not below the least length."""
    ideal = _IDEAL_SPANS * span + _IDEAL_LAGS * lag
    least = _LEAST_SPANS * span + _LEAST_LAGS * lag
    length = math.ceil(max(min(ideal, n_starts // _AMPLE_BLOCKS), least, n_starts / _MOST_BLOCKS))
    # Rounding up must not cost the last block that a test needs.
    if not has_years and n_starts // length < FEWEST_BLOCKS <= n_starts / max(least, 1):
        return n_starts // FEWEST_BLOCKS
    return length


def _reasons(span: float, lag: float, timeline: Timeline) -> str:
    reasons = []
    if span:
        reasons.append(f"the pooled lead times lie up to {_length_text(span, timeline)} apart")
    if lag:
        reasons.append(f"the observed weather lasts about {_length_text(1 + lag, timeline)}")
    return " and ".join(reasons) or "only cases of the same time share their weather"


def _length_text(n_starts: float, timeline: Timeline) -> str:
    """A number of starts as hours or days, if the starts have dates."""
    count, unit = n_starts, "start"
    if timeline.valid_dates is not None:
        seconds = n_starts * timeline.spacing
        unit = "day" if seconds >= DAY else "hour"
        count = seconds / SECONDS[unit]
    number = f"{count:.0f}" if count >= 10 else f"{count:.2g}"
    return f"{number} {unit}" if number == "1" else f"{number} {unit}s"


def seasonal_patterns(blocks: Blocks, timeline: Timeline | None) -> Array | None:
    """(block, pattern): orthonormal columns that span how block sums can follow the seasons.

    Their mean is zero. None if the blocks have no dates, or cover too little of a year.
    """
    if timeline is None or timeline.valid_dates is None or timeline.dim not in blocks:
        return None
    codes, n_blocks = xr.Variable((), 0), 1
    for dim, blocking in blocks.items():
        own = np.unique(blocking.codes) if dim != timeline.dim else blocking.codes
        codes = codes + n_blocks * xr.Variable([dim], own)
        n_blocks *= int(blocking.codes.max()) + 1
    n_years = np.ptp(timeline.starts) / YEAR
    n_years *= math.prod(len(blocks[dim].codes) for dim in timeline.years if dim in blocks)
    n_harmonics = min(
        int(_HARMONICS_PER_YEAR * n_years), _MOST_HARMONICS, n_blocks // _BLOCKS_PER_HARMONIC
    )
    if not n_harmonics:
        return None

    phase = xr.Variable([timeline.dim], 2 * np.pi * timeline.starts / YEAR)
    phases = phase.set_dims(dict(codes.sizes)).transpose(*codes.dims).values.ravel()
    block = codes.values.ravel()
    waves = [wave(k * phases) for k in range(1, n_harmonics + 1) for wave in (np.sin, np.cos)]
    sums = np.column_stack([np.bincount(block, wave, n_blocks) for wave in waves])
    means = sums / np.maximum(np.bincount(block, minlength=n_blocks), 1)[:, None]
    patterns, strengths, _ = np.linalg.svd(means - means.mean(axis=0), full_matrices=False)
    return patterns[:, strengths > _WEAKEST_HARMONIC * math.sqrt(n_blocks)]
