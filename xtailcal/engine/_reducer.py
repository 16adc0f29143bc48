"""What the tasks do: sum the chunks of a tile, merge the sums, and make variables of them."""

import functools
import itertools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xtailcal._compile import archive_of
from xtailcal._types import Array
from xtailcal.engine import _boxes
from xtailcal.engine._batches import Chunk, ChunkReader, batches_of
from xtailcal.engine._memory import SORTING, require_room
from xtailcal.engine._quality_check import QualityCheck, ValueSummary
from xtailcal.engine._statistic import ArchiveStatistic, PerCase, ResultVariable, Statistic
from xtailcal.engine._sums import Extent, Sums
from xtailcal.engine._tables import evaluate, unshared_counts

# Roughly the bytes of temporaries for one case at one threshold: with PITs, without, and for values
# that are not summed.
_BYTES_WITH_PITS, _BYTES_WITHOUT_PITS, _BYTES_PER_VALUE = 56, 13, 24


@dataclass(frozen=True, kw_only=True)
class StatisticSet:
    """Statistics at one set of thresholds, each after those that it needs."""

    n_thresholds: int
    statistics: Sequence[Statistic]
    # For each name in the result, the statistic that gives it and its name there.
    outputs: Mapping[str, tuple[type[Statistic], str]]

    as_issued: bool = False  # see `Distribution.as_issued`
    over_archive: Sequence[ArchiveStatistic] = ()

    @property
    def needs_pit(self) -> bool:
        return any(statistic.uses_pit for statistic in self.statistics)

    def variable(self, name: str) -> ResultVariable:
        kind, own = self.outputs[name]
        return kind.variables[own]

    def shape(self, name: str) -> tuple[int, ...]:
        """An output's axes after those of the cells."""
        variable, axes = self.variable(name), self.statistics[0].settings.axes
        of_axis = [axes[variable.axis].size] if variable.axis else []
        return (self.n_thresholds, *of_axis) if variable.by_threshold else tuple(of_axis)

    def empty_sums(self, cells: int, blocks: range, cases: int) -> list[Sums | None]:
        """Each statistic's sums over no cases yet. None for one that keeps none."""
        extent = Extent(cells * self.n_thresholds, blocks, cases, self.n_thresholds)
        return [statistic.sums(extent) for statistic in self.statistics]


@dataclass
class PartialSums:
    """Each statistic's sums over some cases of a tile, and a summary of their values."""

    sums: list[list[Sums | None]]
    over_archive: list[list[Sums]]
    seen: list[ValueSummary]

    def __sizeof__(self) -> int:
        # dask.distributed decides when to spill to disk by this.
        every = itertools.chain(*self.sums, *self.over_archive)
        return sum(sums.nbytes for sums in every if sums is not None)

    @property
    def across_tiles(self) -> "PartialSums":
        """What is still needed once the tile is finished."""
        return replace(self, sums=[])


@dataclass(frozen=True, kw_only=True)
class Reducer:
    """All that a worker needs besides the chunks."""

    reader: ChunkReader
    statistic_sets: Sequence[StatisticSet]
    quality_check: QualityCheck
    cases_per_series: int
    batch_bytes: int
    limit: int  # in bytes, since a worker does not share our settings

    @np.errstate(all="ignore")
    def partial_sums(self, chunks: Sequence[Chunk]) -> PartialSums:
        """One pass over some chunks of one tile."""
        first = min(chunk.blocks.start for chunk in chunks)
        blocks = range(first, max(chunk.blocks.stop for chunk in chunks))
        cells = self.reader.n_cells(_boxes.shape_of(chunks[0].box))
        partial = PartialSums(
            [own.empty_sums(cells, blocks, self.cases_per_series) for own in self.statistic_sets],
            [[each.sums(blocks) for each in own.over_archive] for own in self.statistic_sets],
            [],
        )
        with archive_of(self.reader.n_values):
            partial.seen = merged_summaries([self._add(chunk, partial) for chunk in chunks])
        return partial

    def _add(self, chunk: Chunk, partial: PartialSums) -> list[ValueSummary]:
        seen, layouts = self.quality_check.summarise(chunk, self.reader.layouts)
        reader = replace(self.reader, layouts=layouts)
        case_bytes = max(
            (_BYTES_WITH_PITS if x.needs_pit else _BYTES_WITHOUT_PITS) * x.n_thresholds
            for x in self.statistic_sets
        )
        for batch in batches_of(reader, chunk, case_bytes, self.batch_bytes):
            for number, own in enumerate(self.statistic_sets):
                statistics: list[Any] = [*own.statistics, *own.over_archive]
                every = [*partial.sums[number], *partial.over_archive[number]]
                evaluated = evaluate(batch, number, own.needs_pit, as_issued=own.as_issued)
                for statistic, sums in zip(statistics, every, strict=True):
                    for cases in evaluated if sums is not None else ():
                        statistic.add(sums, cases)
                if number == 0 and len(evaluated) > 1:
                    seen[0].unshared = seen[0].unshared + unshared_counts(evaluated)
                for cases in evaluated:
                    cases.release()
        return seen

    def merge(self, parts: Sequence[PartialSums]) -> PartialSums:
        """The sums over the cases of all `parts`."""
        merged = PartialSums(
            _merged_sums([partial.sums for partial in parts]),
            _merged_sums([partial.over_archive for partial in parts]),
            merged_summaries([partial.seen for partial in parts]),
        )
        return self._within_limit(merged)

    @np.errstate(all="ignore")
    def finish_archive(self, partial: PartialSums) -> dict[str, Array]:
        """The variables of each `ArchiveStatistic`, from the sums of all tiles."""
        outputs: dict[str, Array] = {}
        for own, every in zip(self.statistic_sets, partial.over_archive, strict=True):
            for statistic, sums in zip(own.over_archive, every, strict=True):
                found, shape = statistic.finish(sums), tuple(statistic.sizes.values())
                for name, variable in statistic.variables.items():
                    outputs[name] = np.asarray(found[name], variable.dtype).reshape(shape)
        return outputs

    def _within_limit(self, partial: PartialSums) -> PartialSums:
        """How many cases exceed a finite threshold is known only once they are read."""
        require_room(
            SORTING * partial.__sizeof__(),
            "The exceedances that the result needs",
            "raise the thresholds, keep a dimension, or use combined_ratio",
            self.limit,
        )
        return partial

    @np.errstate(all="ignore")
    def finish(self, partial: PartialSums, places: Sequence[int]) -> dict[str, Array]:
        """Each output, with the axes (model, *places, *strata, threshold, *its own)."""
        self._within_limit(partial)
        cells = len(self.reader.models), *places, *self.reader.group_sizes
        outputs = {}
        for statistic_set, answers in zip(self.statistic_sets, partial.sums, strict=True):
            found: dict[type[Statistic], Mapping[str, Any]] = {}
            for statistic, sums in zip(statistic_set.statistics, answers, strict=True):
                needed = {kind: found[kind] for kind in statistic.needs()}
                found[type(statistic)] = statistic.finish(sums, needed)
            for name, (kind, own) in statistic_set.outputs.items():
                values: Array = np.ascontiguousarray(
                    found[kind][own], statistic_set.variable(name).dtype
                )
                outputs[name] = values.reshape(*cells, *statistic_set.shape(name))
        return outputs


def _merged_sums(parts: Sequence[Sequence[Sequence[Any]]]) -> list[list[Any]]:
    """For each set and each of its statistics, the sums of all `parts` together."""
    return [
        [first and first.merged(others) for first, *others in zip(*of_set, strict=True)]
        for of_set in zip(*parts, strict=True)
    ]


def merged_summaries(parts: Sequence[list[ValueSummary]]) -> list[ValueSummary]:
    """For each checked input, the summary of all `parts` together."""
    return [functools.reduce(operator.add, each) for each in zip(*parts, strict=True)]


@np.errstate(all="ignore")
def case_values(
    reader: ChunkReader, chunk: Chunk, n_thresholds: int, wanted: PerCase, batch_bytes: int
) -> Array:
    """With the axes (model, *cases, threshold)."""
    result = np.empty((len(reader.models), *_boxes.shape_of(chunk.box), n_thresholds))
    for batch in batches_of(reader, chunk, _BYTES_PER_VALUE * n_thresholds, batch_bytes):
        for cases in evaluate(batch, 0, wanted.uses_pit, picks=False):
            values = wanted.values(cases)
            result[cases.model][batch.box] = values.reshape(*_boxes.shape_of(batch.box), -1)
            cases.release()
    return result
