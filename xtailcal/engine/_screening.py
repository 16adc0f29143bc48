"""Signs of trouble in the values, which each chunk gathers on the way and all chunks decide."""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xtailcal._types import Array
from xtailcal.engine._slabs import Layout
from xtailcal.inputs._suspects import Suspect, Suspects
from xtailcal.inputs.cf._units import IDENTITY, Conversion

# What files put for a missing value. A value beyond _HUGE is one whatever its digits.
_CODES = np.array([99.9, 99.99, 99, 999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 32767, 32768])
_HUGE = 1e19
# Sums are told from this many cases of each lead, in this many parts of the archive.
_PROBED_CASES, _PROBED_MEMBERS, _PROBES = 256, 4, 32
# So many rises with no fall do not come by chance, and so many zeros are not a dry spell.
_TELLING_RISES, _TELLING_ZEROS = 10, 20


class Watched(NamedTuple):
    """An input that holds values of the variable itself."""

    layout: Layout
    is_obs: bool
    converted: Conversion  # what has been done to the file's numbers before we get them
    says_accumulated: bool


@dataclass
class Seen:
    """What the chunks so far hold of one input."""

    codes: set[float] = field(default_factory=set)
    low: float = np.inf  # of all that is neither missing nor like a code
    high: float = -np.inf
    size: int = 0
    out_of_range: int = 0
    # For each position along the leads: how many values there are, and whether any is not zero.
    counts: dict[int, int] = field(default_factory=dict)
    wet: set[int] = field(default_factory=set)
    # For a chunk's first position along each other axis, and a lead: (case, member).
    probes: dict[tuple[int, ...], dict[int, Array]] = field(default_factory=dict)

    def __add__(self, other: "Seen") -> "Seen":
        origins = sorted({*self.probes, *other.probes})[:_PROBES]
        return Seen(
            codes=self.codes | other.codes,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            size=self.size + other.size,
            out_of_range=self.out_of_range + other.out_of_range,
            counts={
                lead: self.counts.get(lead, 0) + other.counts.get(lead, 0)
                for lead in {*self.counts, *other.counts}
            },
            wet=self.wet | other.wet,
            probes={x: self.probes.get(x, {}) | other.probes.get(x, {}) for x in origins},
        )


def screen(block: Array, watched: Watched, lead_axis: int | None, positions: list[Array]) -> Seen:
    """`positions` holds, for each axis of the cases, the chunk's positions in the whole array."""
    seen = Seen(size=block.size)
    _look_for_codes(seen, block, watched)
    if lead_axis in watched.layout.axes:
        origin = tuple(int(x[0]) for axis, x in enumerate(positions) if axis != lead_axis)
        _look_along_leads(seen, block, watched.layout, lead_axis, positions[lead_axis], origin)
    return seen


def _look_for_codes(seen: Seen, block: Array, watched: Watched) -> None:
    storage = watched.layout.storage
    assert storage is not None
    factor, offset = watched.converted

    def extremes(values: Array) -> Array:
        ends = [reduce.reduce(values, axis=None) for reduce in (np.fmin, np.fmax)]
        return np.array(ends, np.float64)

    ends = extremes(block)
    as_filed = (ends - offset) / factor
    is_in_range = not (ends[0] < storage.valid[0] or ends[1] > storage.valid[1])
    if (
        not is_in_range
        or storage.codes
        or _like_codes(as_filed).any()
        or ends[0] <= storage.fill[1] < 0
    ):
        unconverted = replace(storage, convert=IDENTITY)
        values = unconverted.decode(block)
        if not is_in_range:
            declared = replace(unconverted, valid=(-np.inf, np.inf)).decode(block)
            seen.out_of_range = int(np.isnan(values).sum() - np.isnan(declared).sum())
        as_filed = (extremes(values) - offset) / factor
        while (suspect := _like_codes(as_filed)).any():
            seen.codes |= {float(f"{code:.6g}") for code in as_filed[suspect]}
            for end in extremes(values)[suspect]:
                huge = np.abs(values) >= _HUGE * factor
                values = np.where((values == end) | huge, np.nan, values)
            as_filed = (extremes(values) - offset) / factor
    seen.low, seen.high = np.fmin(as_filed[0], np.inf), np.fmax(as_filed[1], -np.inf)


def _like_codes(values: Array) -> Array:
    size = np.abs(values)
    is_listed = np.isclose(size[:, None], _CODES, rtol=1e-6, atol=0).any(axis=1)
    return (is_listed & ((values < 0) | (size > 100))) | ((size >= _HUGE) & (size < np.inf))


def _look_along_leads(
    seen: Seen, block: Array, layout: Layout, axis: int, leads: Array, origin: tuple[int, ...]
) -> None:
    assert layout.storage is not None
    block = block[..., None] if layout.core is None else np.moveaxis(block, layout.core, -1)
    block = np.moveaxis(block, layout.axes.index(axis), 0)
    shape = block.shape[1:-1]
    picks = np.linspace(0, math.prod(shape) - 1, min(math.prod(shape), _PROBED_CASES)).astype(int)
    cases = np.unravel_index(picks, shape) if shape else (None,)
    probes = layout.storage.decode(block[(slice(None), *cases, slice(_PROBED_MEMBERS))])
    seen.probes[origin] = dict(zip(leads.tolist(), probes, strict=True))
    is_wet = (np.abs(probes) > layout.storage.slack).any(axis=(1, 2))
    for lead, values, wet in zip(leads.tolist(), block, np.ravel(is_wet), strict=True):
        seen.counts[lead] = math.prod(shape)
        if not wet:
            values = layout.storage.decode(values)
            wet = np.any(np.abs(values) > layout.storage.slack)
            seen.counts[lead] = int(np.count_nonzero(~np.isnan(values).all(axis=-1)))
        seen.wet |= {lead} if wet else set()


@np.errstate(all="ignore")
def judge(inputs: list[tuple[Watched, Seen]], leads: Array) -> Suspects:
    """`inputs` starts with the observations. `leads` labels the positions along the leads."""
    flags, code, lead = Suspect(0), np.nan, np.nan
    observed = inputs[0][1]
    for watched, seen in inputs:
        # A pressure may well be 999, but then the next value is not far off.
        apart = [x for x in seen.codes if not 2 * min(seen.low, 0) <= x <= 2 * max(seen.high, 0)]
        if apart:
            flags |= Suspect.CODE_IN_OBS if watched.is_obs else Suspect.CODE_IN_FORECAST
            code = min(apart) if np.isnan(code) else code
        if 2 * seen.out_of_range > seen.size:
            flags |= Suspect.OUT_OF_RANGE
        if watched.is_obs:
            continue
        dry = [k for k, n in seen.counts.items() if n >= _TELLING_ZEROS and k not in seen.wet]
        if seen.wet and (dry := [k for k in dry if k in observed.wet]):
            flags, lead = flags | Suspect.ZERO_LEAD, leads[min(dry)]
        if _accumulates(seen, observed, leads, 1 if watched.says_accumulated else _TELLING_RISES):
            flags |= Suspect.ACCUMULATED
    return Suspects(flags, code, lead)


def _accumulates(forecast: Seen, obs: Seen, leads: Array, fewest: int) -> bool:
    """Whether amounts only grow with lead time, while those observed do not."""
    rises, falls = _changes(forecast, leads)
    observed_rises, observed_falls = _changes(obs, leads)
    is_amount = forecast.low >= -1e-3 * forecast.high
    obs_follow = observed_rises > 3 * observed_falls
    return is_amount and rises >= fewest and not falls and not obs_follow


def _changes(seen: Seen, leads: Array) -> tuple[int, int]:
    """In how many probed cases some member rises from one lead to the next, and some falls."""
    rises = falls = 0
    for by_lead in seen.probes.values():
        series = np.array([by_lead[k] for k in sorted(by_lead, key=lambda k: leads[k])])
        steps = np.diff(series, axis=0)
        # Each lead of a GRIB file is packed on its own, so that a total may seem to fall a little.
        noise = 1e-3 * np.nan_to_num(
            np.fmax.reduce(series, axis=None) - np.fmin.reduce(series, axis=None)
        )
        rises += int((steps > noise).any(axis=-1).sum())
        falls += int((steps < -noise).any(axis=-1).sum())
    return rises, falls
