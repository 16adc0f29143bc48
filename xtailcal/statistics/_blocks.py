"""Each block's share of the ratios, from which tests and intervals under dependence follow."""

import functools
from typing import Any, NamedTuple

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Statistic
from xtailcal.engine._sums import BlockTotals, Extent, SparseTotals
from xtailcal.statistics._bins import STANDARD_U, Bins


class BlockCounts(Statistic):
    """As (series, block): whether it is ``used``, and the ``observed`` and ``expected`` weight."""

    def sums(self, extent: Extent) -> BlockTotals:
        return BlockTotals(extent, 3)

    def add(self, sums: BlockTotals, cases: Judged) -> None:
        where = cases.runs, cases.slab.block, sums.blocks.start
        _add(sums.values, *where, cases.weights, cases.exceeds, cases.probability)

    def finish(self, sums: BlockTotals, found: Found) -> dict[str, Array]:
        cases, observed, expected = np.moveaxis(sums.values, -1, 0)
        return {
            "used": cases > 0,
            "n_used": np.count_nonzero(cases, axis=1),
            "observed": np.ascontiguousarray(observed),
            "expected": np.ascontiguousarray(expected),
        }


@compiled(reorder_sums=True)
def _add(
    sums: Array,
    runs: Array,
    block: Array,
    first_block: int,
    weights: Array,
    exceeds: Array,
    probability: Array,
) -> None:
    by_cell = sums.reshape(-1, exceeds.shape[1], sums.shape[1], 3)
    for first, stop, cell in runs:
        b = np.uint64(block[first] - first_block)
        for j in range(exceeds.shape[1]):
            cases, observed, expected = 0, 0.0, 0.0
            for i in range(first, stop):
                w, p = weights[i] if len(weights) else 1.0, probability[i, j]
                cases += p >= 0
                observed += w * (exceeds[i, j] & (p >= 0))
                expected += w * (p if p >= 0 else 0.0)
            by_cell[cell, j, b, 0] += cases
            by_cell[cell, j, b, 1] += observed
            by_cell[cell, j, b, 2] += expected


class Steps(NamedTuple):
    """The rises of each block's count of PITs up to u, in the order of series and then of u."""

    starts: Array  # where each series' steps begin, and where the last one's end
    u: Array  # the first level that the step counts for
    block: Array
    weight: Array


class BlockCurves(Statistic):
    """The ``steps``, by block the sums ``pit`` of w z and ``pit_squared``; and the whole ``curve``.

    The tests have their own levels of u, whichever are shown.
    """

    uses_pit = True

    @functools.cached_property
    def _bins(self) -> Bins:
        return Bins(self.settings.u, STANDARD_U)

    def sums(self, extent: Extent) -> SparseTotals:
        return SparseTotals(extent, (self._bins.size, self.settings.n_blocks), 3)

    def add(self, sums: SparseTotals, cases: Judged) -> None:
        events = cases.events
        index = self._bins.index(events.series, events.pit)
        index *= self.settings.n_blocks
        index += cases.slab.block.take(events.case)
        weighted = events.weight * events.pit
        sums.add(index, events.weight, weighted, weighted * events.pit)

    def finish(self, sums: SparseTotals, found: Found) -> dict[str, Any]:
        index, weight, *moments = sums.entries()
        n_series, n_bins, n_blocks = sums.shape
        binned, block = np.divmod(index, n_blocks)
        series, level = np.divmod(binned, n_bins)
        by_bin = np.bincount(binned, weight, n_series * n_bins).reshape(n_series, n_bins)
        pit, squared = (
            np.bincount(series * n_blocks + block, terms, n_series * n_blocks)
            .astype(float)
            .reshape(n_series, n_blocks)
            for terms in moments
        )
        starts = np.searchsorted(series, np.arange(n_series + 1))
        return {
            "steps": Steps(starts, self._bins.levels[level], block, weight),
            "pit": pit,
            "pit_squared": squared,
            "curve": self._bins.up_to(by_bin, self.settings.u),
        }
