"""Sums over excess PITs that other statistics build on: by bin of u, and by block."""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np

from xtailcal._flags import ForecastKind
from xtailcal._types import Array
from xtailcal.engine import (
    EvaluatedBatch,
    Extent,
    Finished,
    ResultVariable,
    SparseTotals,
    Statistic,
    Totals,
)
from xtailcal.statistics._block_variance import (
    blocks_to_merge,
    mean_error_lag,
    merged,
    variance_inflation,
)
from xtailcal.statistics._counts import CaseCounts, by_series


class BlockCounts(Statistic):
    """N and E for each block, as ``observed`` and ``expected`` along (series, block).

    It also says which blocks are ``used``, by having a case, and how many: ``n_used``. Where blocks
    are merged, these are the merged ones. ``missed_variance`` is what they miss across their ends,
    and ``inflation`` the factor that a test takes for it.
    """

    variables = {
        "merged_blocks": ResultVariable(
            "number of neighbouring blocks that are taken as one", dtype=np.int64
        )
    }

    def needs(self) -> list[type[Statistic]]:
        return [CaseCounts]

    def sums(self, extent: Extent) -> Totals:
        """Of w I, w p and w I z, and the number of cases that are left out."""
        names = ["observed", "expected"] + ["pit"] * self.settings.merges_blocks
        names += ["left_out"] * (ForecastKind.POINTS in self.settings.kinds)
        return Totals(extent, *names, by_block=True)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        tail, events = cases.tail, cases.events
        sums.add(tail.series, tail.block, expected=tail.weight * tail.probability)
        sums.add(events.series, events.block, observed=events.weight)
        if "pit" in sums.names and cases.answer.pit is not None:
            sums.add(events.series, events.block, pit=events.weight * events.pit)
        if "left_out" in sums.names:
            sums.add(cases.left_out.series, cases.left_out.block, left_out=1)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        settings, observed, expected = self.settings, sums["observed"], sums["expected"]
        n_cases = by_series(finished[CaseCounts]["judged"], observed)
        if "left_out" in sums.names:
            n_cases -= sums["left_out"]
        lag, n_merged = np.zeros(len(observed)), np.ones(len(observed), np.int64)
        if settings.merges_blocks:
            lag = np.maximum(
                mean_error_lag(observed, expected, settings.seasonal_patterns),
                mean_error_lag(sums["pit"], observed, settings.seasonal_patterns),
            )
            n_merged = blocks_to_merge(lag, np.count_nonzero(n_cases, axis=1))

        is_used = merged(n_cases, n_merged) > 0
        missed_variance = (settings.missed_variance + lag) / n_merged
        return {
            "used": is_used,
            "n_used": np.count_nonzero(is_used, axis=1),
            "observed": merged(observed, n_merged),
            "expected": merged(expected, n_merged),
            "merged_blocks": n_merged,
            "missed_variance": missed_variance,
            "inflation": variance_inflation(missed_variance, settings.n_blocks / n_merged),
        }


class Steps(NamedTuple):
    """The rises of each block's count of PITs up to u, in the order of series and then of u."""

    starts: Array  # where each series' steps begin, and where the last one's end
    u: Array  # the first level that the step counts for
    block: Array
    weight: Array

    def up_to(self, u: Array, series: Array, n_blocks: int) -> Array:
        """(series, u, block): the sum of w I 1{z <= u}, for some `series` and rising `u`."""
        lengths = self.starts[series + 1] - self.starts[series]
        owner = np.repeat(np.arange(len(series)), lengths)
        own = np.arange(len(owner)) + (self.starts[series] - lengths.cumsum() + lengths)[owner]
        rises = np.zeros((len(u) + 1, len(series), n_blocks))
        index = (np.searchsorted(u, self.u[own]) * len(series) + owner) * n_blocks + self.block[own]
        np.add.at(rises.reshape(-1), index, self.weight[own])
        for before, level in itertools.pairwise(rises[:-1]):
            level += before
        return rises[:-1].swapaxes(0, 1)


class BlockCurves(Statistic):
    """Each block's excess PITs, from which curves, tests and intervals under dependence follow.

    It gives the ``steps``; for each block the sums ``pit`` of w z and ``pit_squared`` of w z^2; and
    the whole ``curve``, sum w I 1{z <= u}, which is also the ``standard_curve`` at `STANDARD_U`.
    """

    uses_pit = True

    @functools.cached_property
    def _bins(self) -> "Bins":
        return Bins(self.settings.u, STANDARD_U)

    def needs(self) -> list[type[Statistic]]:
        return [BlockCounts] if self.settings.merges_blocks else []

    def sums(self, extent: Extent) -> SparseTotals:
        """Of w, w z and w z^2, for each bin of u and each block."""
        return SparseTotals(extent, (self._bins.size, self.settings.n_blocks), 3)

    def add(self, sums: SparseTotals, cases: EvaluatedBatch) -> None:
        events = cases.events
        index = self._bins.index(events.series, events.pit) * self.settings.n_blocks + events.block
        weighted = events.weight * events.pit
        sums.add(index, events.weight, weighted, weighted * events.pit)

    def finish(self, sums: SparseTotals, finished: Finished) -> dict[str, Any]:
        index, weight, pit, pit_squared = sums.entries()
        n_series, n_bins, n_blocks = sums.shape
        series_and_bin, block = np.divmod(index, n_blocks)
        series, bin_number = np.divmod(series_and_bin, n_bins)
        if self.settings.merges_blocks:
            block //= finished[BlockCounts]["merged_blocks"][series]

        def by_block(terms: Array) -> Array:
            totals = np.bincount(series * n_blocks + block, terms, n_series * n_blocks)
            return totals.astype(float).reshape(n_series, n_blocks)

        by_bin = np.bincount(series_and_bin, weight, n_series * n_bins).reshape(n_series, n_bins)
        starts = np.searchsorted(series, np.arange(n_series + 1))
        return {
            "steps": Steps(starts, self._bins.levels[bin_number], block, weight),
            "pit": by_block(pit),
            "pit_squared": by_block(pit_squared),
            "curve": self._bins.up_to(by_bin, self.settings.u),
            "standard_curve": self._bins.up_to(by_bin, STANDARD_U),
        }


# The default values of u, and those at which the blocked test looks whichever are shown.
STANDARD_U = np.arange(101) / 100
# A PIT's bin is first guessed from a table with so many even steps.
_LOOKUP = 1024


class Bins:
    """One bin up to each of the levels, and a last one beyond them."""

    def __init__(self, *levels: Array) -> None:
        self.levels = np.unique(np.concatenate(levels))
        self.size = len(self.levels) + 1
        # Upper edges under which 1/5 <= 0.2 however either was rounded, and where to start looking.
        self._edges = np.append(self.levels * (1 + 1e-14), np.inf)
        self._lookup = np.searchsorted(self._edges, np.arange(_LOOKUP + 1) / _LOOKUP)

    def index(self, series: Array, pit: Array) -> Array:
        """Each PIT's flat position in (series, bin). A binary search for each would be slower."""
        bins = self._lookup[(pit * _LOOKUP).astype(np.intp)]
        while (is_beyond := pit > self._edges[bins]).any():
            bins += is_beyond
        return series * self.size + bins

    def up_to(self, totals: Array, u: Array) -> Array:
        """Totals by bin, on the last axis, summed up to each `u`."""
        return totals.cumsum(axis=-1)[..., np.searchsorted(self.levels, u)]

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return Bins, (self.levels,)  # the lookup would travel with every task


class PitMoments(Statistic):
    """Weighted sums of the excess PITs and their squares, for independent cases."""

    uses_pit = True

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, "pit", "pit_squared", "squared_weight", "cross", "squared")

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        weight, pit = cases.events.weight, cases.events.pit
        sums.add(
            cases.events.series,
            pit=weight * pit,
            pit_squared=weight * pit**2,
            squared_weight=weight**2,
            cross=weight**2 * pit,
            squared=(weight * pit) ** 2,
        )
