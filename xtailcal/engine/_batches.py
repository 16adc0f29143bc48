"""Evaluating the cases of one chunk, batch by batch. NumPy input and dask input both run this."""

import functools
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xtailcal._compile import compiled, kernel_ready
from xtailcal._errors import InputError
from xtailcal._random import uniforms
from xtailcal._types import Array
from xtailcal.arguments import checked_weights
from xtailcal.engine import _boxes
from xtailcal.engine._boxes import Box, Layout
from xtailcal.forecasts import CASE_NUMBERS, Distribution, Query, rows_of
from xtailcal.inputs import Storage

# Just under the largest block that glibc will keep for reuse.
_MALLOC_BLOCK = 31 * 2**20
# The bytes of temporaries that any case needs, and the least that one is reckoned with, as
# parametric forecasts need more than their few inputs suggest.
_BYTES_PER_CASE, _LEAST_BYTES_PER_CASE = 64, 400
# So that a run's cases stay in the cache while one threshold after another is added.
_LONGEST_RUN = 256
_NO_WEIGHTS, _NO_MEMBERS = np.empty(0), np.empty(0, np.int32)


class InputKey(NamedTuple):
    """Which input an array belongs to."""

    role: str
    number: int = 0
    name: str = ""


OBS, WEIGHTS = InputKey("obs"), InputKey("weights")


@dataclass(frozen=True, kw_only=True)
class ChunkReader:
    """How a worker makes cases of a chunk's arrays. It holds no data."""

    layouts: Mapping[InputKey, Layout]
    models: Sequence[Callable[..., Distribution]]
    strides: Sequence[int]  # per axis, to number the cases of the whole archive
    kept: Sequence[int]  # axes
    group_sizes: Sequence[int]  # of the strata
    sign: int
    seed: int
    random_models: Sequence[int] = ()

    def storage(self, key: InputKey) -> Storage:
        storage = self.layouts[key].storage
        assert storage is not None
        return storage

    def n_cells(self, shape: Sequence[int]) -> int:
        """A cell is a model, a place along the kept dimensions, and a stratum."""
        kept = (shape[axis] for axis in self.kept)
        return len(self.models) * math.prod(kept) * math.prod(self.group_sizes)


class Chunk(NamedTuple):
    """The inputs of the cases in one box of the archive."""

    arrays: dict[InputKey, Array]
    box: Box

    @property
    def blocks(self) -> range:
        codes = [array for key, array in self.arrays.items() if key.role == "blocks"]
        return range(sum(int(x.min()) for x in codes), sum(int(x.max()) for x in codes) + 1)


class Batch:
    """So many of a chunk's cases that their temporaries stay small."""

    def __init__(self, reader: ChunkReader, chunk: Chunk, box: Box) -> None:
        self.reader, self.chunk, self.box = reader, chunk, box
        self.evaluated: list[EvaluatedBatch] = []  # the models' answers at the latest thresholds
        self._found: dict[Hashable, Any] = {}
        self.size = math.prod(_boxes.shape_of(box))
        self.y = kernel_ready(np.broadcast_to(self.read(OBS), self.size))
        self.distributions = [self._distribution(model) for model in range(len(reader.models))]

    def _distribution(self, model: int) -> Distribution:
        arrays = {k.name: self.read(k) for k in self.chunk.arrays if k[:2] == ("model", model)}
        if model in self.reader.random_models:
            arrays[CASE_NUMBERS] = self.positions
        return self.reader.models[model](arrays, self.reader.sign)

    def label(self, name: str) -> Array:
        """Each case's code in one of the `Cases.labels`."""
        return np.broadcast_to(self.read(InputKey("labels", 0, name)), self.size)

    @property
    def label_names(self) -> list[str]:
        return [key.name for key in self.chunk.arrays if key.role == "labels"]

    def read(self, key: InputKey) -> Array:
        """One input's values for these cases, in the shapes that `Distribution` describes."""
        return _boxes.read(self.chunk.arrays[key], self.reader.layouts[key], self.box)

    @functools.cached_property
    def positions(self) -> Array:
        """Each case's number in the whole archive."""
        if any(key.role == "numbers" for key in self.chunk.arrays):
            return self._summed("numbers")
        terms = [
            (whole.start + np.arange(own.start, own.stop)) * stride
            for whole, own, stride in zip(
                self.chunk.box, self.box, self.reader.strides, strict=True
            )
        ]
        return _boxes.codes(terms, tuple(slice(0, len(term)) for term in terms))

    @functools.cached_property
    def uniforms(self) -> Array:
        """Each case's own draw from (0, 1), which does not depend on the chunks."""
        return uniforms(self.reader.seed, self.positions)

    @functools.cached_property
    def weights(self) -> Array:
        """Empty if all are one."""
        if WEIGHTS not in self.chunk.arrays:
            return _NO_WEIGHTS
        return kernel_ready(
            checked_weights(np.broadcast_to(self.read(WEIGHTS), self.size), scale=1)
        )

    @functools.cached_property
    def block(self) -> Array:
        """Each case's block, numbered over the whole archive."""
        return self._summed("blocks")

    def _summed(self, role: str) -> Array:
        terms: list[Array | None] = [None] * len(self.box)
        for key, codes in self.chunk.arrays.items():
            if key.role == role:
                terms[self.reader.layouts[key].axes[0]] = codes
        return _boxes.codes(terms, self.box)

    @functools.cached_property
    def place(self) -> Array:
        """Each case's cell for the first model, or -1 if it does not count."""
        shape, stride = _boxes.shape_of(self.chunk.box), math.prod(self.reader.group_sizes)
        terms: list[Array | None] = [None] * len(shape)
        for axis in reversed(self.reader.kept):
            terms[axis], stride = np.arange(shape[axis]) * stride, stride * shape[axis]
        cell, absent, stride = _boxes.codes(terms, self.box), np.isnan(self.y), 1
        for number, size in reversed(list(enumerate(self.reader.group_sizes))):
            group = self.read(InputKey("strata", number))
            absent |= ~(group >= 0)
            cell += group.astype(np.int64) * stride
            stride *= size
        if len(self.weights):
            if np.any(np.isnan(self.weights) & ~absent):
                raise InputError(
                    "Some observed cases have a NaN weight: use 0 to leave a case out."
                )
            absent |= self.weights == 0
        if absent.any():
            cell[absent] = -1
        return cell

    def evaluate(
        self, number: int, needs_pit: bool, as_issued: bool = False
    ) -> list["EvaluatedBatch"]:
        """Ask each model about one set of thresholds, on the cases for which all have a forecast.

        Quantiles that do not reach a threshold are still a forecast, and leave the others alone.
        """
        key, sign = InputKey("thresholds", number), self.reader.sign
        rounding = self.reader.storage(key)
        if (rows := InputKey("threshold rows", number)) in self.chunk.arrays:
            arrays, layouts = self.chunk.arrays, self.reader.layouts
            thresholds = _boxes.looked_up(
                arrays[key], layouts[key], arrays[rows], layouts[rows], self.box
            )
        elif self.reader.layouts[key].axes:
            thresholds = rows_of(self.read(key))
        else:
            thresholds = rounding.decode(self.chunk.arrays[key]).astype(np.float64)[None]
        unset = np.isnan(thresholds)
        if unset.any() and np.any(unset.any(axis=1) & ~np.isnan(self.y)):
            raise InputError(
                "The threshold is NaN for cases that have an observation: "
                "fill it in, or leave those cases out."
            )
        limits = kernel_ready(self.reader.storage(OBS).against(rounding).edge(thresholds, sign))

        asked = []
        for model, distribution in enumerate(self.distributions):
            distribution = distribution.as_issued if as_issued else distribution
            y = distribution.observe(self.y)
            exceeds = _exceeding(y, limits, sign)
            query = Query(y, thresholds, rounding, exceeds, self.uniforms if needs_pit else None)
            asked.append(EvaluatedBatch(self, model, distribution, query))
        self.evaluated = asked
        self.lacks_forecast = functools.reduce(np.logical_or, (x.lacks_forecast for x in asked))
        if len(asked) > 1 and self.lacks_forecast.any():
            for evaluated in asked:
                evaluated.probability[self.lacks_forecast] = np.nan
        return asked

    def unshared_counts(self) -> Array:
        """(4, threshold): the cases that only some models have and their exceedances; then the
        same of the cases that all have.
        """
        has_any = ~functools.reduce(np.logical_and, (x.lacks_forecast for x in self.evaluated))
        exceeds, is_observed = self.evaluated[0].query.exceeds, self.place >= 0
        parts = is_observed & has_any & self.lacks_forecast, is_observed & ~self.lacks_forecast
        counts = [(np.count_nonzero(part), exceeds[part].sum(axis=0)) for part in parts]
        return np.array(np.broadcast_arrays(*counts[0], *counts[1]))

    def release(self) -> None:
        """Drop the answers, which refer back to the batch and would else wait for collection."""
        self.evaluated, self._found = [], {}

    def once(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What a statistic finds for one model and needs again for another."""
        if key not in self._found:
            self._found[key] = make()
        return self._found[key]


class Events(NamedTuple):
    """The exceedances that count, one to an entry."""

    case: Array
    series: Array
    pit: Array
    probability: Array
    weight: Array


class EvaluatedBatch:
    """One model's side of a batch of n cases at T thresholds: what a statistic's kernel adds up.

    Case i at threshold j belongs to the series ``cell[i] * T + j``. It does not count if its cell
    is negative or its probability NaN. Empty `weights` are all one.
    """

    def __init__(self, batch: Batch, model: int, distribution: Distribution, query: Query) -> None:
        self.batch, self.model, self.distribution, self.query = batch, model, distribution, query
        self.answer = answer = distribution.answer(query)
        self.exceeds = query.exceeds if answer.exceeds is None else answer.exceeds  # (n, T)
        self.probability = answer.probability  # (n, T)
        self.lacks_forecast = np.isnan(self.probability[:, 0])  # (n,)
        if self.lacks_forecast.any():  # or else the forecast does not reach the threshold
            self.lacks_forecast &= distribution.missing()

    @property
    def weights(self) -> Array:
        """The weight of each case. Empty if all are one."""
        return self.batch.weights

    @property
    def n_members(self) -> Array:
        """For a forecast that is judged by ranks, each case's number of members. Else empty."""
        return _NO_MEMBERS if self.answer.members is None else self.answer.members

    @property
    def ensemble_size(self) -> Array:
        """For any ensemble, each case's number of members. Else empty."""
        return _NO_MEMBERS if self.answer.ensemble_size is None else self.answer.ensemble_size

    def sum_by_series(self, values: Array, n_series: int) -> Array:
        """The weighted sum of `values` (n, T) over the cases that count, for each series.

        This is all that a statistic needs if it has no compiled kernel of its own.
        """
        case, j = np.nonzero((self.cell >= 0)[:, None] & ~np.isnan(self.probability))
        terms = np.broadcast_to(values, self.probability.shape)[case, j].astype(np.float64)
        if len(self.weights):
            terms *= self.weights[case]
        return np.bincount(self.cell[case] * self.probability.shape[1] + j, terms, n_series)

    @functools.cached_property
    def cell(self) -> Array:
        """Each case's cell: its model, kept place and stratum. Negative if it does not count."""
        place, reader = self.batch.place, self.batch.reader
        if not self.model:
            return place
        per_model = reader.n_cells(_boxes.shape_of(self.batch.chunk.box)) // len(reader.models)
        return np.where(place < 0, -1, place + self.model * per_model)

    @functools.cached_property
    def tail_range(self) -> tuple[Array, Array]:
        """For every case, exceeding or not: see `Distribution.tail_range`."""
        find = self.answer.tail_range or functools.partial(
            self.distribution.tail_range, self.query.y
        )
        low, high = (kernel_ready(np.broadcast_to(x, self.batch.size)) for x in find())
        return low, high

    @functools.cached_property
    def runs(self) -> Array:
        """Rows of (first, stop, cell): neighbouring cases that count, in one cell and one block.

        A kernel that sums each run in local variables is several times as fast as one that adds
        case by case to an array.
        """
        is_blocked = any(key.role == "blocks" for key in self.batch.chunk.arrays)
        return _runs(self.cell, self.batch.block if is_blocked else self.cell)

    @functools.cached_property
    def events(self) -> Events:
        """The exceedances that count, with their excess PITs."""
        assert self.answer.pit is not None, "a statistic that reads PITs must set uses_pit"
        room = np.count_nonzero(self.exceeds)
        out = tuple(np.empty(room, dtype) for dtype in (np.int32, np.int32, float, float))
        n_found, is_sound = _events(self.cell, self.exceeds, self.probability, self.answer.pit, out)
        if not is_sound:
            raise InputError(
                "The forecast gives no probability at some observations: check its parameters."
            )
        case, series, pit, probability = (column[:n_found] for column in out)
        weight = self.weights[case] if len(self.weights) else np.ones(n_found)
        return Events(case, series, pit, probability, weight)


def batches_of(
    reader: ChunkReader, chunk: Chunk, case_bytes: int, batch_bytes: int
) -> Iterator[Batch]:
    """`case_bytes` is roughly what one case needs in temporaries, for each model."""
    cores = [
        chunk.arrays[k].shape[at.core] for k, at in reader.layouts.items() if at.core is not None
    ]
    width = _BYTES_PER_CASE + 4 * sum(cores) + len(reader.models) * case_bytes
    shape, most = _boxes.shape_of(chunk.box), batch_bytes // max(width, _LEAST_BYTES_PER_CASE)
    if width * min(most, math.prod(shape)) > _MALLOC_BLOCK / 2:
        # Once it has freed a block this large, glibc keeps a batch's memory for the next one,
        # instead of returning it and faulting it in again. Never touched, the block costs nothing.
        np.empty(_MALLOC_BLOCK, np.uint8)
    return (Batch(reader, chunk, box) for box in _boxes.boxes(shape, most))


@compiled
def _exceeding(y: Array, limits: Array, sign: int) -> Array:
    result = np.empty((len(y), limits.shape[1]), np.bool_)
    for i in range(len(y)):
        row = i if len(limits) > 1 else 0
        for j in range(limits.shape[1]):
            result[i, j] = sign * y[i] > sign * limits[row, j]
    return result


@compiled
def _runs(cell: Array, block: Array) -> Array:
    runs, found, first = np.empty((len(cell), 3), np.uint32), 0, 0
    for i in range(1, len(cell) + 1):
        ends = i == len(cell) or cell[i] != cell[first] or block[i] != block[first]
        if ends or i - first == _LONGEST_RUN:
            runs[found, 0], runs[found, 1], runs[found, 2] = first, i, cell[first]
            found += cell[first] >= 0
            first = i
    return runs[:found]


@compiled
def _events(
    cell: Array, exceeds: Array, probability: Array, pit: Array, out: tuple[Array, ...]
) -> tuple[np.uint64, bool]:
    """Fill `out` with the fields of `Events`. Gives their number, and if all PITs are sound."""
    n_thresholds = exceeds.shape[1]
    case, series, pits, chances = out
    found, sound = np.uint64(0), True
    for i in range(len(cell)):
        for j in range(n_thresholds):
            if exceeds[i, j] and cell[i] >= 0 and probability[i, j] >= 0:
                case[found], series[found] = i, cell[i] * n_thresholds + j
                pits[found], chances[found] = pit[i, j], probability[i, j]
                sound &= 0 <= pit[i, j] <= 1
                found += np.uint64(1)
    return found, sound
