"""What the tasks do: tally the chunks of a tile, merge tallies, and finish them into variables.

A *tile* is a box of the kept dimensions, with all of the pooled ones.
"""

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xtailcal._types import Array
from xtailcal.engine import _slabs
from xtailcal.engine._judging import Chunk, Reading, slabs_of
from xtailcal.engine._memory import SORTING, require_room
from xtailcal.engine._screening import Screen, Seen
from xtailcal.engine._statistic import PerCase, Statistic, Variable
from xtailcal.engine._sums import Extent, Sums


@dataclass(frozen=True, kw_only=True)
class Question:
    """Statistics at one set of thresholds, each after those that it needs."""

    n_thresholds: int
    statistics: Sequence[Statistic]
    # For each name in the result, the statistic that gives it and its name there.
    outputs: Mapping[str, tuple[type[Statistic], str]]

    as_issued: bool = False  # see `Distribution.as_issued`

    @property
    def needs_pit(self) -> bool:
        return any(statistic.uses_pit for statistic in self.statistics)

    def variable(self, name: str) -> Variable:
        kind, own = self.outputs[name]
        return kind.variables[own]

    def shape(self, name: str) -> tuple[int, ...]:
        """An output's axes after those of the cells."""
        axis = self.variable(name).axis
        grids = [] if axis is None else [self.statistics[0].settings.grids[axis]]
        return self.n_thresholds, *map(len, grids)

    def empty_sums(self, cells: int, blocks: range, cases: int) -> list[Sums | None]:
        extent = Extent(cells * self.n_thresholds, blocks, cases, self.n_thresholds)
        return [statistic.sums(extent) for statistic in self.statistics]


@dataclass
class Tally:
    """The sums of each question's statistics over some cases of a tile, and what was seen there."""

    sums: list[list[Sums | None]]
    seen: list[Seen]

    def __sizeof__(self) -> int:
        # dask.distributed decides when to spill to disk by this.
        return sum(sums.nbytes for answers in self.sums for sums in answers if sums is not None)


@dataclass(frozen=True, kw_only=True)
class Tallier:
    """All that a worker needs besides the chunks."""

    reading: Reading
    questions: Sequence[Question]
    screen: Screen
    cases_per_series: int
    slab_bytes: int
    limit: int  # in bytes, since a worker does not share our settings

    @np.errstate(all="ignore")
    def tally(self, chunks: Sequence[Chunk]) -> Tally:
        """One pass over some chunks of one tile."""
        first = min(chunk.blocks.start for chunk in chunks)
        blocks = range(first, max(chunk.blocks.stop for chunk in chunks))
        cells = self.reading.n_cells(_slabs.shape_of(chunks[0].box))
        sums = [asked.empty_sums(cells, blocks, self.cases_per_series) for asked in self.questions]
        seen = [self._add(chunk, sums) for chunk in chunks]
        return Tally(sums, merged_seen(seen))

    def _add(self, chunk: Chunk, sums: list[list[Sums | None]]) -> list[Seen]:
        seen, layouts = self.screen.look(chunk, self.reading.layouts)
        reading = replace(self.reading, layouts=layouts)
        case_bytes = max((56 if x.needs_pit else 13) * x.n_thresholds for x in self.questions)
        for slab in slabs_of(reading, chunk, case_bytes, self.slab_bytes):
            for number, question in enumerate(self.questions):
                for cases in slab.judge(number, question.needs_pit, question.as_issued):
                    for statistic, own in zip(question.statistics, sums[number], strict=True):
                        if own is not None:
                            statistic.add(own, cases)
                slab.release()
        return seen

    def merge(self, tallies: Sequence[Tally]) -> Tally:
        sums = [
            [first and first.merged(others) for first, *others in zip(*answers, strict=True)]
            for answers in zip(*(tally.sums for tally in tallies), strict=True)
        ]
        return self._within_limit(Tally(sums, merged_seen([tally.seen for tally in tallies])))

    def _within_limit(self, tally: Tally) -> Tally:
        """How many cases exceed a finite threshold is known only once they are read."""
        require_room(
            SORTING * tally.__sizeof__(),
            "The exceedances that the result needs",
            "raise the thresholds, keep a dimension, or use combined_ratio",
            self.limit,
        )
        return tally

    @np.errstate(all="ignore")
    def finish(self, tally: Tally, places: Sequence[int]) -> dict[str, Array]:
        """Each output, with the axes (model, *places, *strata, threshold, *its own)."""
        self._within_limit(tally)
        cells = len(self.reading.models), *places, *self.reading.group_sizes
        outputs = {}
        for question, answers in zip(self.questions, tally.sums, strict=True):
            found: dict[type[Statistic], Mapping[str, Any]] = {}
            for statistic, sums in zip(question.statistics, answers, strict=True):
                needed = {kind: found[kind] for kind in statistic.needs()}
                found[type(statistic)] = statistic.finish(sums, needed)
            for name, (kind, own) in question.outputs.items():
                values: Array = np.ascontiguousarray(
                    found[kind][own], question.variable(name).dtype
                )
                outputs[name] = values.reshape(*cells, *question.shape(name))
        return outputs


def merged_seen(parts: Sequence[list[Seen]]) -> list[Seen]:
    return [functools.reduce(operator.add, each) for each in zip(*parts, strict=True)]


@np.errstate(all="ignore")
def case_values(
    reading: Reading, chunk: Chunk, n_thresholds: int, wanted: PerCase, slab_bytes: int
) -> Array:
    """With the axes (model, *cases, threshold)."""
    result = np.empty((len(reading.models), *_slabs.shape_of(chunk.box), n_thresholds))
    for slab in slabs_of(reading, chunk, 24 * n_thresholds, slab_bytes):
        for cases in slab.judge(0, wanted.uses_pit):
            values = wanted.values(cases)
            result[cases.model][slab.box] = values.reshape(*_slabs.shape_of(slab.box), -1)
        slab.release()
    return result
