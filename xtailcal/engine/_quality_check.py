"""Signs of trouble in the values: each chunk summarises its own, and all together decide."""

import glob
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from xtailcal._cutoffs import holds_undue_share
from xtailcal._types import Array
from xtailcal.arguments import Cases
from xtailcal.cf.intervals import may_be_amount
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import dims_with, role
from xtailcal.cf.rounding import find_rounding
from xtailcal.cf.storage import CONVERTED, HUGE, Storage, like_codes
from xtailcal.cf.units import IDENTITY, Conversion, units_of
from xtailcal.engine._alignment import AlignedInputs
from xtailcal.engine._batches import OBS, Chunk, InputKey
from xtailcal.engine._boxes import Layout
from xtailcal.engine._doubts import doubts_about
from xtailcal.engine._pair_sample import PairSampler, Piece
from xtailcal.forecasts import Field
from xtailcal.inputs import PREPARATION, PairingDoubts, QualityFlag, QualityFlags, Snapshot

_GRID_ROLES = ("latitude", "longitude", "y", "x")
# Sums are told from this many cases of each lead, in this many parts of the archive.
_PROBED_CASES, _PROBED_MEMBERS, _PROBES = 128, 4, 16
_CACHED_VALUES, _SAMPLED_STEP = 2**18, 61
# Each lead of a GRIB file is packed on its own, so a total may seem to fall by this share.
_PACKING_NOISE = 1e-3
# Observations follow an accumulation if they rise so many times as often as they fall.
_RISES_PER_FALL = 3
# Rounding is told from so many of the largest distinct observations, whatever the chunks.
_DISTINCT = 40
_MOST_NEGATIVE_CODES = 2
# So many rises with no fall do not come by chance, and so many zeros are not a dry spell.
_TELLING_RISES, _TELLING_ZEROS = 10, 20


class _Watched(NamedTuple):
    """An input that holds values of the variable itself."""

    converted: Conversion  # what has been done to the file's numbers before we get them
    says_accumulated: bool
    is_prepared: bool  # whether pairing has interpolated or summed it
    storage: Storage
    units: str | None
    is_amount: bool


@dataclass
class ValueSummary:
    """What the chunks so far hold of one input."""

    codes: set[float] = field(default_factory=set)
    low: float = np.inf  # of all that is neither missing nor like a code
    high: float = -np.inf
    size: int = 0
    largest: Array = field(default_factory=lambda: np.empty(0))  # distinct observed values
    out_of_range: int = 0
    # For each position along the leads: how many values there are, and whether any is not zero.
    counts: dict[int, int] = field(default_factory=dict)
    wet: set[int] = field(default_factory=set)
    # For a chunk's first position along each other axis, and a lead: (case, member).
    probes: dict[tuple[int, ...], dict[int, Array]] = field(default_factory=dict)

    # Where something was prepared: for each axis, the positions along it that have any value.
    present: dict[int, set[int]] = field(default_factory=dict)
    # For the observations, if there are several models: see `unshared_counts`.
    unshared: Array = field(default_factory=lambda: np.zeros((4, 1)))
    sample: list[Piece] = field(default_factory=list)  # for the observations: of all inputs

    def __add__(self, other: "ValueSummary") -> "ValueSummary":
        origins = sorted({*self.probes, *other.probes})[:_PROBES]
        return ValueSummary(
            codes=self.codes | other.codes,
            low=min(self.low, other.low),
            high=max(self.high, other.high),
            size=self.size + other.size,
            largest=np.union1d(self.largest, other.largest)[-_DISTINCT:],
            out_of_range=self.out_of_range + other.out_of_range,
            counts={
                lead: self.counts.get(lead, 0) + other.counts.get(lead, 0)
                for lead in {*self.counts, *other.counts}
            },
            wet=self.wet | other.wet,
            sample=self.sample + other.sample,
            unshared=self.unshared + other.unshared,
            present={
                axis: self.present.get(axis, set()) | other.present.get(axis, set())
                for axis in {*self.present, *other.present}
            },
            probes={x: self.probes.get(x, {}) | other.probes.get(x, {}) for x in origins},
        )


@dataclass(frozen=True, kw_only=True)
class QualityCheck:
    """Looks for undeclared codes, masked ranges, empty leads, accumulations and rounding."""

    watched: dict[InputKey, _Watched]  # the observations first
    lead_axis: int | None
    leads: Array  # labels, in hours if they are durations
    accepted: set[str]
    seeks_rounding: bool
    # The axes of stations, leads and starts, of which a whole one should not be lost.
    listed_axes: list[int]
    sampler: PairSampler | None  # None if the pairing is not to be checked
    models: list[str]
    files: Snapshot  # those that the pass reads

    @classmethod
    def of(
        cls, cases: Cases, inputs: AlignedInputs, seeks_rounding: bool, checks_pairing: bool
    ) -> "QualityCheck":
        """The check of the observations, and of each forecast field that holds values."""
        fields, labelled, dims = inputs.fields, inputs.labelled, inputs.dims
        watched = {
            key: _Watched(
                Conversion(*one.array.attrs.get(CONVERTED, ())),
                one.array.attrs.get("GRIB_stepType") == "accum",
                PREPARATION in one.array.attrs,
                one.storage,
                units_of(one.array.attrs),
                may_be_amount(one.array) and (key == OBS or one.core is not None),
            )
            for key, one in fields.items()
            if key == OBS or (key.role == "model" and one.kind == "value" and one.array.ndim)
        }
        lead = next(iter(dims_with(labelled, "lead")), None)
        labels: Array = np.zeros(0) if lead is None else labelled[lead].values
        if labels.dtype.kind == "m":
            labels = labels / np.timedelta64(1, "h")
        return cls(
            watched=watched,
            lead_axis=None if lead is None else dims.index(lead),
            leads=labels if labels.dtype.kind in "fiu" else np.arange(len(labels)),
            accepted=cases.source.log.accepted,
            sampler=PairSampler.of(cases, dims) if checks_pairing else None,
            models=list(map(str, cases.forecasts)),
            files=Snapshot(_files_of(inputs.unread)),
            seeks_rounding=seeks_rounding,
            listed_axes=[
                axis for axis, dim in enumerate(dims) if role(labelled, dim) not in _GRID_ROLES
            ],
        )

    def summarise(
        self, chunk: Chunk, layouts: Mapping[InputKey, Layout]
    ) -> tuple[list[ValueSummary], dict[InputKey, Layout]]:
        """What is in a chunk, and its layouts with the inputs marked that need no masking."""
        found, marked = [], dict(layouts)
        for key, watched in self.watched.items():
            array, layout = chunk.arrays[key], layouts[key]
            assert layout.storage is not None
            ends = _extremes(array)
            storage = replace(layout.storage, clean=not layout.storage.masks_any(*ends))
            marked[key] = replace(layout, storage=storage)
            found.append(_look_for_codes(array, ends, storage, watched))
            if key == OBS and self.seeks_rounding:
                found[-1].largest = _largest_distinct(storage.decode(array).ravel())
            if any(each.is_prepared for each in self.watched.values()):
                found[-1].present = _positions_present(
                    storage.decode(array), layout, chunk, self.listed_axes
                )
            if (axis := self.lead_axis) is not None and axis in layout.axes:
                origin = tuple(cut.start for i, cut in enumerate(chunk.box) if i != axis)
                leads = range(chunk.box[axis].start, chunk.box[axis].stop)
                _look_along_leads(found[-1], array, marked[key], axis, leads, origin)
        if self.sampler is not None:
            found[0].sample = self.sampler.pieces(chunk, marked)
        return found, marked

    def doubts(self, found: list[ValueSummary]) -> PairingDoubts:
        """What the sample of all chunks says of the pairing, of which this also warns."""
        if self.sampler is None:
            return PairingDoubts()
        doubts = doubts_about(*self.sampler.arranged(found[0].sample), self.sampler.hours_apart)
        doubts.log_warnings(InputLog(self.accepted), self.models).emit_warnings()
        return doubts

    @np.errstate(all="ignore")
    def flags(self, found: list[ValueSummary]) -> QualityFlags:
        """What all chunks together show, of which this also warns."""
        self.files.require_unchanged()
        flags, code, lead = QualityFlag(0), np.nan, np.nan
        observed = found[0]
        for (key, watched), seen in zip(self.watched.items(), found, strict=True):
            # A pressure may well be 999, but then the next value is not far off.
            low, high = 2 * min(seen.low, 0), 2 * max(seen.high, 0)
            codes = np.array(sorted(seen.codes))
            is_dry_at_least = abs(seen.low) <= _PACKING_NOISE * seen.high
            codes = codes if is_dry_at_least else codes[like_codes(codes)]
            if apart := [x for x in codes if not low <= x <= high]:
                flags |= QualityFlag.CODE_IN_OBS if key == OBS else QualityFlag.CODE_IN_FORECAST
                code = min(apart) if np.isnan(code) else code
            if 2 * seen.out_of_range > seen.size:
                flags |= QualityFlag.OUT_OF_RANGE
            if key == OBS:
                continue
            dry = [k for k, n in seen.counts.items() if n >= _TELLING_ZEROS and k not in seen.wet]
            if seen.wet and (dry := [k for k in dry if k in observed.wet]):
                flags, lead = flags | QualityFlag.ZERO_LEAD, self.leads[min(dry)]
            if watched.is_prepared and any(
                observed.present.get(axis, set()) - own for axis, own in seen.present.items()
            ):
                flags |= QualityFlag.LOST_FORECASTS
            fewest = 1 if watched.says_accumulated else _TELLING_RISES
            if _accumulates(seen, observed, self.leads, fewest):
                flags |= QualityFlag.ACCUMULATED
        if np.any(holds_undue_share(*observed.unshared)):
            flags |= QualityFlag.UNSHARED_EVENTS
        obs = self.watched[OBS]
        lattice = find_rounding(observed.largest, obs.storage, obs.units).lattice
        quality_flags = QualityFlags(
            int(flags), code, float(lead), lattice.step if lattice else np.nan
        )
        quality_flags.log_warnings(InputLog(self.accepted)).emit_warnings()
        return quality_flags


def _files_of(fields: Iterable[Field]) -> list[str]:
    """As far as their encodings name a file or a glob."""
    sources = {str(one.array.encoding.get("source", "")) for one in fields}
    return [path for x in sources for path in ([x] if os.path.exists(x) else glob.glob(x))]


def _positions_present(
    values: Array, layout: Layout, chunk: Chunk, axes: list[int]
) -> dict[int, set[int]]:
    """For each of the `axes` that an input has, the positions at which the chunk has a value."""
    own = [axis for axis in layout.axes if axis in axes]
    if not np.isnan(values.max(initial=0)):
        return {axis: set(range(chunk.box[axis].start, chunk.box[axis].stop)) for axis in own}
    is_known = ~np.isnan(values)
    if layout.core is not None:
        is_known = np.asarray(is_known.any(axis=layout.core))
    present = {}
    for axis in own:
        others = tuple(i for i, other in enumerate(layout.axes) if other != axis)
        present[axis] = set(
            (np.flatnonzero(is_known.any(axis=others)) + chunk.box[axis].start).tolist()
        )
    return present


def _extremes(values: Array) -> Array:
    """The lowest and highest value, NaN aside. Each piece is still in the cache for the second."""
    pieces = [values]
    if values.flags.c_contiguous:
        pieces = np.array_split(values.reshape(-1), 1 + values.size // _CACHED_VALUES)
    ends = np.array([(np.fmin.reduce(x, axis=None), np.fmax.reduce(x, axis=None)) for x in pieces])
    return np.array([np.fmin.reduce(ends[:, 0]), np.fmax.reduce(ends[:, 1])], np.float64)


def _largest_distinct(values: Array) -> Array:
    """Those of a sample tell which of all values need to be sorted."""
    of_sample = np.unique(values[::_SAMPLED_STEP])
    of_sample = of_sample[of_sample > -np.inf][-_DISTINCT:]
    floor = of_sample[0] if len(of_sample) == _DISTINCT else -np.finfo(values.dtype).max
    return np.unique(values[values >= floor])[-_DISTINCT:].astype(np.float64)


def _look_for_codes(block: Array, ends: Array, storage: Storage, watched: _Watched) -> ValueSummary:
    """Summarise a block's range, with any values at its `ends` that look like codes set apart."""
    seen, (factor, offset) = ValueSummary(size=block.size), watched.converted

    def are_suspect(as_filed: Array) -> Array:
        """A negative amount with few digits may be a code too, as a radar's -3 is."""
        is_round = np.abs(as_filed - as_filed.round(1)) < 1e-5
        is_negative = watched.is_amount and len(seen.codes) < _MOST_NEGATIVE_CODES
        return like_codes(as_filed) | (is_negative & is_round & (as_filed < -0.5))

    as_filed = (ends - offset) / factor
    if not storage.clean or are_suspect(as_filed).any():
        unconverted = replace(storage, convert=IDENTITY)
        values = unconverted.decode(block)
        if ends[0] < storage.valid[0] or ends[1] > storage.valid[1]:
            declared = replace(unconverted, valid=(-np.inf, np.inf)).decode(block)
            seen.out_of_range = int(np.isnan(values).sum() - np.isnan(declared).sum())
        while True:
            ends = _extremes(values)
            as_filed = (ends - offset) / factor
            if not (suspect := are_suspect(as_filed)).any():
                break
            seen.codes |= {float(f"{code:.6g}") for code in as_filed[suspect]}
            is_code = np.isin(values, ends[suspect]) | (np.abs(values) >= HUGE * factor)
            values = np.where(is_code, np.nan, values)
    seen.low, seen.high = np.fmin(as_filed[0], np.inf), np.fmax(as_filed[1], -np.inf)
    return seen


def _look_along_leads(
    seen: ValueSummary,
    block: Array,
    layout: Layout,
    axis: int,
    leads: range,
    origin: tuple[int, ...],
) -> None:
    """Record which leads hold only zeros, and a few series that would show an accumulation."""
    assert layout.storage is not None
    block = block[..., None] if layout.core is None else np.moveaxis(block, layout.core, -1)
    block = np.moveaxis(block, layout.axes.index(axis), 0)
    shape = block.shape[1:-1]
    picks = np.linspace(0, math.prod(shape) - 1, min(math.prod(shape), _PROBED_CASES)).astype(int)
    cases = np.unravel_index(picks, shape) if shape else (None,)
    probes = layout.storage.decode(block[(slice(None), *cases, slice(_PROBED_MEMBERS))])
    seen.probes[origin] = dict(zip(leads, probes, strict=True))
    is_wet = (np.abs(probes) > layout.storage.slack).any(axis=(1, 2))
    for lead, values, wet in zip(leads, block, np.ravel(is_wet), strict=True):
        seen.counts[lead] = math.prod(shape)
        if not wet:
            values = layout.storage.decode(values)
            wet = np.any(np.abs(values) > layout.storage.slack)
            seen.counts[lead] = int(np.count_nonzero(~np.isnan(values).all(axis=-1)))
        seen.wet |= {lead} if wet else set()


def _accumulates(forecast: ValueSummary, obs: ValueSummary, leads: Array, fewest: int) -> bool:
    """Whether amounts only grow with lead time, while those observed do not."""
    rises, falls = _changes(forecast, leads)
    observed_rises, observed_falls = _changes(obs, leads)
    is_amount = forecast.low >= -_PACKING_NOISE * forecast.high
    obs_follow = observed_rises > _RISES_PER_FALL * observed_falls
    return is_amount and rises >= fewest and not falls and not obs_follow


def _changes(seen: ValueSummary, leads: Array) -> tuple[int, int]:
    """In how many probed cases some member rises from one lead to the next, and some falls."""
    rises = falls = 0
    for by_lead in seen.probes.values():
        series = np.array([by_lead[k] for k in sorted(by_lead, key=lambda k: leads[k])])
        steps = np.diff(series, axis=0)
        noise = _PACKING_NOISE * np.nan_to_num(
            np.fmax.reduce(series, axis=None) - np.fmin.reduce(series, axis=None)
        )
        rises += int((steps > noise).any(axis=-1).sum())
        falls += int((steps < -noise).any(axis=-1).sum())
    return rises, falls
