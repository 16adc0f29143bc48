"""A sample of the pairs, by time, lead and place, which the chunks gather as the pass goes by."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._types import Array
from xtailcal.arguments import Cases, Timeline, time_dim
from xtailcal.cf.roles import coord_with, dims_with, role
from xtailcal.cf.times import durations
from xtailcal.engine._batches import OBS, Chunk, InputKey
from xtailcal.engine._boxes import Layout
from xtailcal.forecasts import SUMMARY, BoundForecast, Summary

# The sample has about so many cases, at up to so many places and leads, in so many runs of times.
_SAMPLED_CASES, _MOST_PLACES, _MOST_LEADS, _RUNS = 30_000, 128, 3, 4
_MOST_TIMES, _MOST_MEMBERS = 2000, 8
# With these parameters alone, a distribution lies round its location, about a scale wide.
_PLAIN_PARAMETERS = {"loc", "scale", "shape", "censor_below", "censor_above", "truncate_below"}
# The standard deviation of a logistic distribution, which is the widest of the usual ones.
_DEVIATIONS_PER_SCALE = 1.8
_NORMAL_SCORES = np.array([-1.53, -0.89, -0.49, -0.16, 0.16, 0.49, 0.89, 1.53])


class ForecastSample(NamedTuple):
    """One model in the sampled cases. What its kind does not tell is NaN."""

    centre: Array  # anything that rises with the forecast
    variance: Array  # of its error, as it claims
    draw: Array  # one value that it might give


class Piece(NamedTuple):
    """One chunk's part of the sample."""

    positions: tuple[Array, ...]  # along each axis of the sample
    values: Array  # the observations and each model's `ForecastSample`, along the first axis


@dataclass(frozen=True, kw_only=True)
class PairSampler:
    """Which cases are sampled, and where each belongs."""

    picks: Sequence[Array]  # along each axis of the cases, in rising order
    # It gives (time, lead, place): each entry's number among the picked cases, or else -1. That is
    # made only when needed, as every task is sent the sampler.
    arrangement: Callable[[], Array]
    # For each model, the inputs that give its "values" and perhaps its "scale" and "floor".
    inputs: Sequence[Mapping[str, InputKey]]
    are_values: Sequence[bool]  # whether a model's are in the observations' units
    # The hours from one start to the next, and from one lead to the next. NaN if not known.
    hours_apart: tuple[float, float]

    @classmethod
    def of(cls, cases: Cases, dims: Sequence[Hashable]) -> "PairSampler":
        """For the `cases`, whose axes are in the order of `dims`."""
        timeline, layout = cases.timeline if cases.has_dates else None, cases.layout
        is_list = timeline is not None and timeline.n_starts < len(timeline.starts)
        if timeline is not None and is_list:  # as the rows of a sparse table are
            picks, arrangement = _of_list(timeline, layout, dims)
        else:
            picks, arrangement = _of_cube(layout, dims, time_dim(layout, cases.kept), timeline)
        hours_apart = np.nan, np.nan
        if timeline is not None:
            leads = np.unique(timeline.lead_times.values)[: _MOST_LEADS + 1]
            step = np.median(np.diff(leads)) if len(leads) > 1 else np.nan
            hours_apart = timeline.spacing / 3600, float(step) / 3600
        inputs, are_values = zip(*map(_inputs_of, enumerate(cases.models)), strict=True)
        return cls(
            picks=picks,
            arrangement=arrangement,
            inputs=inputs,
            are_values=are_values,
            hours_apart=hours_apart,
        )

    def pieces(self, chunk: Chunk, layouts: Mapping[InputKey, Layout]) -> list[Piece]:
        """What a chunk holds of the sample: one piece, or none."""
        positions = tuple(
            np.flatnonzero((own >= cut.start) & (own < cut.stop))
            for own, cut in zip(self.picks, chunk.box, strict=True)
        )
        if not all(map(len, positions)):
            return []
        rows = [
            x[at] - cut.start for x, at, cut in zip(self.picks, positions, chunk.box, strict=True)
        ]
        return [self.piece(positions, rows, chunk.arrays, layouts)]

    @np.errstate(all="ignore")
    def piece(
        self,
        positions: tuple[Array, ...],
        rows: Sequence[Array],
        arrays: Mapping[InputKey, Array],
        layouts: Mapping[InputKey, Layout],
    ) -> Piece:
        """From the `rows` along each axis of some `arrays`."""
        shape = tuple(map(len, rows))
        # Which member is a case's draw follows from its place in the sample, whatever the chunks.
        turn = np.asarray(sum(np.ix_(*positions)))[..., None]

        def read(key: InputKey) -> Array:
            return _picked(arrays[key], layouts[key], rows)

        parts = [read(OBS)[..., 0]]
        for keys, are_values in zip(self.inputs, self.are_values, strict=True):
            parts += _described({name: read(key) for name, key in keys.items()}, are_values, turn)
        return Piece(positions, np.array([np.broadcast_to(x, shape) for x in parts], np.float64))

    def arranged(self, pieces: Sequence[Piece]) -> tuple[Array, list[ForecastSample]]:
        """The observations and each model, along (time, lead, place)."""
        n_parts = 1 + len(ForecastSample._fields) * len(self.inputs)
        picked = np.full((n_parts, *map(len, self.picks)), np.nan)
        for piece in pieces:
            picked[np.ix_(np.arange(n_parts), *piece.positions)] = piece.values
        numbers = self.arrangement()
        values = picked.reshape(n_parts, -1)[:, numbers]
        values[~np.isfinite(values) | (numbers < 0)] = np.nan
        models = values[1:].reshape(len(self.inputs), -1, *numbers.shape)
        return values[0], [ForecastSample(*model) for model in models]


def _inputs_of(numbered: tuple[int, BoundForecast]) -> tuple[dict[str, InputKey], bool]:
    number, model = numbered
    fields = model.fields
    if SUMMARY in fields:
        return {SUMMARY: InputKey("model", number, SUMMARY)}, False
    main = max(
        fields,
        key=lambda name: (fields[name].kind == "value", fields[name].array.size),
        default=None,
    )
    if main is None:
        return {}, False
    names = {"values": main}
    parameters = {name for name in fields if " " not in name}  # and not what allowances have added
    is_plain = "loc" in fields and parameters <= _PLAIN_PARAMETERS
    if is_plain:
        floor = next((x for x in ("censor_below", "truncate_below") if x in fields), None)
        stated = {"values": "loc", "scale": "scale", "floor": floor, "ceiling": "censor_above"}
        names = {use: name for use, name in stated.items() if name in fields}
    has_members = main in ("members", "values") and fields[main].kind == "value"
    keys = {use: InputKey("model", number, name) for use, name in names.items()}
    return keys, (is_plain and "scale" in fields) or has_members


def _picked(array: Array, layout: Layout, rows: Sequence[Array]) -> Array:
    """An input in the picked cases, with an axis for each of theirs and last a few members."""
    assert layout.storage is not None
    index = [rows[axis] for axis in layout.axes]
    if layout.core is None:
        values = np.asarray(array[np.ix_(*index)])[..., None]
    else:
        size = array.shape[layout.core]
        members = (np.arange(n := min(size, _MOST_MEMBERS)) + 0.5) * size / n
        index.insert(layout.core, members.astype(int))
        values = np.moveaxis(array[np.ix_(*index)], layout.core, -1)
    shape = [len(own) if axis in layout.axes else 1 for axis, own in enumerate(rows)]
    return layout.storage.decode(values).reshape(*shape, -1)


def _described(inputs: Mapping[str, Array], are_values: bool, turn: Array) -> ForecastSample:
    unknown = np.asarray(np.nan)
    if not inputs:
        return ForecastSample(unknown, unknown, unknown)
    if SUMMARY in inputs:  # of a condensed ensemble
        return ForecastSample(inputs[SUMMARY][..., Summary.MEAN], unknown, unknown)
    values = inputs["values"]
    count = np.sum(~np.isnan(values), axis=-1)
    centre = np.nansum(values, axis=-1) / count
    if not are_values:
        return ForecastSample(centre, unknown, unknown)
    if "scale" in inputs:
        variance = (_DEVIATIONS_PER_SCALE * inputs["scale"][..., 0]) ** 2
        draws = values + inputs["scale"] * _NORMAL_SCORES[turn % len(_NORMAL_SCORES)]
        draws = np.clip(draws, inputs.get("floor", -np.inf), inputs.get("ceiling", np.inf))
    else:
        squares = np.nansum((values - centre[..., None]) ** 2, axis=-1)
        variance = squares / (count - 1) * (1 + 1 / count)
        values = np.broadcast_to(values, (*turn.shape[:-1], values.shape[-1]))
        draws = np.take_along_axis(values, turn % values.shape[-1], axis=-1)
    return ForecastSample(centre, variance, draws[..., 0])


# Choosing the cases
# ------------------


def _runs(size: int, n_wanted: int) -> Array:
    """A few unbroken runs of positions, evenly spread."""
    if size <= (n_wanted := min(n_wanted, _MOST_TIMES)):
        return np.arange(size)
    length = n_wanted // _RUNS
    firsts = np.linspace(0, size - length, _RUNS).astype(int)
    return (firsts[:, None] + np.arange(length)).ravel()


def _spread_out(layout: xr.Dataset, dims: Sequence[Hashable]) -> dict[Hashable, Array]:
    """Some places, among which each has its mirror image and the place half a globe away."""
    picks, n_left = {}, float(_MOST_PLACES)
    for n_done, dim in enumerate(sorted(dims, key=lambda dim: layout.sizes[dim])):
        size = layout.sizes[dim]
        half = max(1, int(n_left ** (1 / (len(dims) - n_done))) // 2)
        first = np.unique(((np.arange(half) + 0.5) * size / (2 * half)).astype(int))
        others = first + size // 2 if role(layout, dim) == "longitude" else size - 1 - first
        picks[dim] = np.arange(size) if size <= 2 * half + 1 else np.union1d(first, others)
        n_left /= len(picks[dim])
    return picks


def _of_cube(
    layout: xr.Dataset, dims: Sequence[Hashable], time: Hashable | None, timeline: Timeline | None
) -> tuple[list[Array], Callable[[], Array]]:
    """Without the `timeline` of dates, the entries along `time` are taken in their order."""
    times, leads = [] if time is None else [time], dims_with(layout, "lead")[:1]
    places = [dim for dim in dims if dim not in (*times, *leads)]
    picks = _spread_out(layout, places)
    for dim in leads:
        # Far ahead a forecast resembles the weather at its start, so the first leads are taken.
        steps = durations(layout[dim]) if dim in layout.coords else None
        order = np.arange(layout.sizes[dim]) if steps is None else np.argsort(steps)
        skips_start = steps is not None and len(order) > 1 and not steps[order[0]]
        picks[dim] = order[int(skips_start) :][:_MOST_LEADS]
    for dim in times:
        runs = _runs(layout.sizes[dim], _SAMPLED_CASES // math.prod(map(len, picks.values())))
        picks[dim] = runs if timeline is None else np.argsort(timeline.starts)[runs]
    ranks = {dim: np.argsort(np.argsort(picks[dim])).astype(np.int16) for dim in dims}
    arrangement = functools.partial(_in_groups, ranks, [times, leads, places])
    return [np.sort(picks[dim]) for dim in dims], arrangement


def _in_groups(ranks: Mapping[Hashable, Array], groups: Sequence[Sequence[Hashable]]) -> Array:
    """The numbers of a box's entries in the order of `ranks`, with one axis for each group."""
    shape = [len(own) for own in ranks.values()]
    numbers = xr.Variable(list(ranks), np.arange(math.prod(shape)).reshape(shape)).isel(ranks)
    sizes = [math.prod(numbers.sizes[dim] for dim in group) for group in groups]
    return numbers.transpose(*itertools.chain(*groups)).values.reshape(sizes)


def _of_list(
    timeline: Timeline, layout: xr.Dataset, dims: Sequence[Hashable]
) -> tuple[list[Array], Callable[[], Array]]:
    """The rows of the shortest lead, at the places that have most."""
    rows = pd.DataFrame({"time": timeline.ranks, "place": timeline.places})
    if (lead := coord_with(layout, "lead")) is not None and lead.dims == (timeline.dim,):
        rows = rows[lead.values == lead.values.min()]
    rows = rows.drop_duplicates()
    rows = rows[rows["place"].isin(rows["place"].value_counts().index[:_MOST_PLACES])]
    times = np.unique(rows["time"])
    rows = rows[
        rows["time"].isin(times[_runs(len(times), _SAMPLED_CASES // rows["place"].nunique())])
    ]
    time, place = (np.unique(rows[name], return_inverse=True)[1] for name in ("time", "place"))
    arrangement = np.full((time.max() + 1, 1, place.max() + 1), -1, np.int32)
    arrangement[time, 0, place] = np.arange(len(rows))
    picks = [rows.index.to_numpy() if dim == timeline.dim else np.zeros(1, int) for dim in dims]
    return picks, arrangement.copy
