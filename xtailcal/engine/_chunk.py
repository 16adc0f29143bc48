"""Judging the cases of one chunk. NumPy input and dask input both run this."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xtailcal._compile import plain
from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.engine import _kernels, _slabs
from xtailcal.engine._screening import Watched
from xtailcal.engine._slabs import Box, Layout
from xtailcal.engine._tally import Request
from xtailcal.forecasts._base import Answer, Distribution, Query, rows_of
from xtailcal.inputs.cf._storage import Storage

_MALLOC_BLOCK = 31 * 2**20


class Key(NamedTuple):
    """Which input a block belongs to."""

    role: str
    number: int = 0
    name: str = ""


OBS, WEIGHTS = Key("obs"), Key("weights")


@dataclass(frozen=True)
class Job:
    """All that a worker needs besides the blocks. It holds no data.

    The blocks come in the order of `layouts`, followed by each axis' positions in the whole array.
    """

    layouts: dict[Key, Layout]
    builds: Sequence[Callable[..., Distribution]]
    requests: Sequence[Request]
    n_thresholds: Sequence[int]
    strides: Sequence[int]  # per axis, to number the cases of the whole array
    kept: Sequence[int]
    group_sizes: Sequence[int]
    blocked: bool
    has_points: bool
    sign: int
    seed: int
    slab_bytes: int
    watched: dict[Key, Watched]
    lead_axis: int | None

    def storage(self, name: Key) -> Storage:
        storage = self.layouts[name].storage
        assert storage is not None
        return storage


class Judged(NamedTuple):
    """One model's side of a slab at one set of thresholds."""

    distribution: Distribution
    query: Query
    answer: Answer


class Slab:
    """The inputs of the cases in one box of a chunk."""

    def __init__(
        self, job: Job, blocks: dict[Key, Array], positions: list[Array], box: Box
    ) -> None:
        self.job, self.blocks, self.box = job, blocks, box
        self._positions = positions
        self.size = math.prod(_slabs.shape_of(box))
        self.y = plain(self.full(OBS))
        self.distributions = [
            build({key.name: self.read(key) for key in blocks if key[:2] == ("model", m)}, job.sign)
            for m, build in enumerate(job.builds)
        ]

    def read(self, name: Key) -> Array:
        return _slabs.read(self.blocks[name], self.job.layouts[name], self.box)

    def full(self, name: Key) -> Array:
        return np.broadcast_to(self.read(name), self.size)

    @functools.cached_property
    def positions(self) -> Array:
        return _slabs.codes(self._positions, self.box)

    @functools.cached_property
    def uniforms(self) -> Array:
        return _kernels.uniforms(self.job.seed, self.positions)

    def judge(self, part: int, needs_pit: bool) -> list[Judged]:
        """Ask each model about one set of thresholds, on the cases that all of them cover."""
        name, sign = Key("thresholds", part), self.job.sign
        rounding = self.job.storage(name)
        if self.job.layouts[name].axes:
            thresholds = rows_of(self.read(name))
        else:
            thresholds = rounding.decode(self.blocks[name]).astype(np.float64)[None]
        if np.isnan(thresholds).any() and np.any(
            np.isnan(thresholds).any(axis=1) & ~np.isnan(self.y)
        ):
            raise InputError(
                "The threshold is NaN for cases that have an observation: "
                "fill it in, or leave those cases out."
            )
        limits = plain(self.job.storage(OBS).against(rounding).edge(thresholds, sign))

        asked = []
        for distribution in self.distributions:
            y = distribution.observe(self.y)
            exceeds = _kernels.exceeding(y, limits, sign)
            query = Query(y, thresholds, rounding, exceeds, self.uniforms if needs_pit else None)
            asked.append(Judged(distribution, query, distribution.answer(query)))
        if len(asked) > 1:
            unknown = np.isnan(sum(answer.probability for _, _, answer in asked))
            for _, _, answer in asked:
                answer.probability[unknown] = np.nan
        return asked


def slabs_of(job: Job, arrays: Sequence[Array]) -> tuple[tuple[int, ...], Iterator[Slab]]:
    blocks = dict(zip(job.layouts, arrays, strict=False))
    indices = arrays[len(blocks) :]
    shape = tuple(len(index) for index in indices)
    positions = [index * stride for index, stride in zip(indices, job.strides, strict=True)]
    # Roughly the bytes that one case needs in temporaries.
    cores = [blocks[key].shape[at.core] for key, at in job.layouts.items() if at.core is not None]
    width = 64 + 4 * sum(cores)
    width += len(job.builds) * max(
        (24 if request.needs_pit else 13) * n + (0 if request.x is None else 64 * len(request.x))
        for n, request in zip(job.n_thresholds, job.requests, strict=True)
    )
    # Parametric forecasts need more than their few inputs suggest.
    most = job.slab_bytes // max(width, 400)
    if width * min(most, math.prod(shape)) > _MALLOC_BLOCK / 2:
        # Once it has freed a block this large, glibc keeps a slab's memory for the next one,
        # instead of returning it and faulting it in again. Never touched, the block costs nothing.
        np.empty(_MALLOC_BLOCK, np.uint8)
    return shape, (Slab(job, blocks, positions, box) for box in _slabs.boxes(shape, most))


def score_chunk(job: Job, *arrays: Array) -> Array:
    """Each case's excess PIT, if the request needs it, or else its exceedance probability."""
    shape, slabs = slabs_of(job, arrays)
    needs_pit = job.requests[0].needs_pit
    result = np.empty((len(job.builds), *shape, job.n_thresholds[0]))
    with np.errstate(all="ignore"):
        for slab in slabs:
            for m, (_, query, answer) in enumerate(slab.judge(0, needs_pit)):
                if answer.pit is None:
                    values = np.where(np.isnan(slab.y)[:, None], np.nan, answer.probability)
                else:
                    values = np.where(query.exceeds & (answer.probability >= 0), answer.pit, np.nan)
                result[m][slab.box] = values.reshape(*_slabs.shape_of(slab.box), -1)
    return result
