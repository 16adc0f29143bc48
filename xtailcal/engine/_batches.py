"""Reading the cases of one chunk, batch by batch. NumPy input and dask input both run this."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xtailcal._errors import InputError
from xtailcal._random import uniforms
from xtailcal._types import Array
from xtailcal.arguments import checked_weights
from xtailcal.cf.storage import Storage
from xtailcal.engine import _boxes
from xtailcal.engine._boxes import Box, Layout
from xtailcal.forecasts import CASE_NUMBERS, Distribution, rows_of

# Just under the largest block that glibc will keep for reuse.
_MALLOC_BLOCK = 31 * 2**20
# The bytes of temporaries that any case needs, and the least that one is reckoned with, as
# parametric forecasts need more than their few inputs suggest.
_BYTES_PER_CASE, _LEAST_BYTES_PER_CASE = 64, 300
# A distribution has all its cases in the table of the tail, whose columns should fit the cache.
_MOST_CASES_OF_DISTRIBUTIONS = 80_000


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
    n_values: int  # a measure of the whole archive's work, for `archive_of`
    has_only_ensembles: bool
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
        self.size = math.prod(_boxes.shape_of(box))
        self.is_weighted = WEIGHTS in chunk.arrays
        self.y = np.broadcast_to(self.read(OBS), self.size)
        self.distributions = [self._distribution(model) for model in range(len(reader.models))]

    def _distribution(self, model: int) -> Distribution:
        arrays = {k.name: self.read(k) for k in self.chunk.arrays if k[:2] == ("model", model)}
        if model in self.reader.random_models:
            arrays[CASE_NUMBERS] = self.positions
        return self.reader.models[model](arrays, self.reader.sign)

    def label(self, name: str, cases: Array | slice) -> Array:
        """The codes of some cases in one of the `Cases.labels`."""
        return np.broadcast_to(self.read(InputKey("labels", 0, name)), self.size)[cases]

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
        """Each case's weight."""
        if not self.is_weighted:
            return np.broadcast_to(1.0, self.size)
        return np.broadcast_to(checked_weights(self.read(WEIGHTS), scale=1), self.size)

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
        if self.is_weighted and not self.weights.min() > 0:
            if np.any(np.isnan(self.weights) & ~absent):
                raise InputError(
                    "Some observed cases have a NaN weight: use 0 to leave a case out."
                )
            absent |= self.weights == 0
        if absent.any():
            cell[absent] = -1
        return cell

    def thresholds(self, number: int) -> tuple[Array, Storage]:
        """One set of thresholds, along (case or 1, threshold), and how they were stored."""
        key, rows = InputKey("thresholds", number), InputKey("threshold rows", number)
        arrays, layouts, storage = self.chunk.arrays, self.reader.layouts, self.reader.storage(key)
        if rows in arrays:
            thresholds = _boxes.looked_up(
                arrays[key], layouts[key], arrays[rows], layouts[rows], self.box
            )
        elif layouts[key].axes:
            thresholds = np.asfortranarray(rows_of(self.read(key)))
        else:
            thresholds = storage.decode(arrays[key]).astype(np.float64)[None]
        unset = np.isnan(thresholds)
        if unset.any() and np.any(unset.any(axis=1) & ~np.isnan(self.y)):
            raise InputError(
                "The threshold is NaN for cases that have an observation: "
                "fill it in, let it cover their valid times, or leave those cases out."
            )
        return thresholds, storage


def batches_of(
    reader: ChunkReader, chunk: Chunk, case_bytes: int, batch_bytes: int
) -> Iterator[Batch]:
    """`case_bytes` is roughly what one case needs in temporaries, for each model."""
    cores = [
        chunk.arrays[key].shape[layout.core]
        for key, layout in reader.layouts.items()
        if key.role == "model" and layout.core is not None
    ]
    width = _BYTES_PER_CASE + 4 * sum(cores) + len(reader.models) * case_bytes
    shape, most = _boxes.shape_of(chunk.box), batch_bytes // max(width, _LEAST_BYTES_PER_CASE)
    most = most if reader.has_only_ensembles else min(most, _MOST_CASES_OF_DISTRIBUTIONS)
    if width * min(most, math.prod(shape)) > _MALLOC_BLOCK / 2:
        # Once it has freed a block this large, glibc keeps a batch's memory for the next one,
        # instead of returning it and faulting it in again. Never touched, the block costs nothing.
        np.empty(_MALLOC_BLOCK, np.uint8)
    return (Batch(reader, chunk, box) for box in _boxes.boxes(shape, most))
