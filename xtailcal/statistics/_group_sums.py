"""The sums by block from which groups of cases are examined, for each row or over a whole map.

For an ensemble, q is the share of members and observation together that exceed the threshold, and
for other forecasts it is p. Given q, an exceedance has the probability q.

An ensemble's bins of probability go by the share that the members would have had if the observation
were among those that exceed. That follows from q, so the test holds, and it puts each exceedance
into the bin of the probability that was issued for it.
"""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from xtailcal._cutoffs import (
    FAR_EXCESS_PIT,
    POOLED_SHARE,
    PROBABILITY_EDGES,
    UNFORESEEN_PROBABILITY,
)
from xtailcal._types import Array
from xtailcal.engine import (
    ArchiveStatistic,
    EvaluatedBatch,
    Extent,
    Finished,
    ResultVariable,
    Settings,
    Statistic,
    TailTable,
    Totals,
)
from xtailcal.statistics._block_variance import (
    blocks_to_merge,
    mean_error_lag,
    merged,
    variance_inflation,
)
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._dependence import ClusterCheck
from xtailcal.statistics._group_tests import FINDING_VARIABLES, GroupSums, examine
from xtailcal.statistics._intervals import DeltaOccurrence
from xtailcal.statistics._jackknife import JackknifeOccurrence
from xtailcal.statistics._overall_pvalue import OverallTest
from xtailcal.statistics._pit_sums import BlockCounts
from xtailcal.statistics._ratios import Occurrence

# The names of the `Cases.labels` that are read here: the slots of each partition, and for a map the
# position along the kept dimensions that are not its own.
SLOTS_LABEL, ROW_LABEL = "slots", "row"
# More blocks than this are joined, and independent cases are dealt into so many. It is a prime, so
# that dealing them out does not put one station or lead into one block.
_MOST_BLOCKS = 101
# The trend weights a case by q^(-1/2), but by no more than it would at this q.
_LEAST_TREND_PROBABILITY = 1e-3
_TREND_SLOT = len(PROBABILITY_EDGES) + 2


class Groups(Statistic):
    """Tests each group of a series' cases, and joins those tests with the pooled ones."""

    variables = FINDING_VARIABLES | {
        "pooled_pvalue": ResultVariable("p-value of the tests of all cases together"),
        "overall_pvalue": ResultVariable("p-value of the tests of all cases and of their groups"),
    }
    uses_pit = True

    @property
    def _interval(self) -> type[Statistic]:
        return JackknifeOccurrence if self.settings.n_blocks else DeltaOccurrence

    def needs(self) -> list[type[Statistic]]:
        pooled: list[type[Statistic]] = [Counts, Occurrence, OverallTest, self._interval]
        return [*pooled, BlockCounts, ClusterCheck] if self.settings.n_blocks else pooled

    def sums(self, extent: Extent) -> Totals:
        return _empty_sums(extent, self.settings)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        tail, events = _terms_of(cases, self.settings)
        for terms in tail, events:
            terms.add_to_partitions(sums, terms.table.series, cases)
        _add_by_probability(sums, tail, events)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        values = _completed(sums, n_bins=_TREND_SLOT)
        inflation, has_few_storms = np.ones(len(values)), np.zeros(len(values), bool)
        if self.settings.n_blocks:
            values = merged(values, finished[BlockCounts]["merged_blocks"])
            inflation = finished[BlockCounts]["inflation"]
            has_few_storms = finished[ClusterCheck]["too_few"]
        found = examine(values, self.settings, inflation, has_few_storms, is_all_tested=False)

        pooled = finished[OverallTest]["overall_pvalue"]
        of_groups = np.fmin(found["finding_occurrence_pvalue"], found["finding_severity_pvalue"])
        smallest = np.fmin.reduce(of_groups, axis=1)
        # Where no group can be tested, the pooled tests keep the whole level.
        adjusted = np.minimum(np.where(np.isnan(smallest), pooled, pooled / POOLED_SHARE), 1)
        # Without a pooled p-value, only a fault that is found counts.
        smallest = np.where(np.isnan(pooled) & (smallest == 1), np.nan, smallest)

        of_all_cases = {
            "finding_n_exceedances": finished[Counts]["n_exceedances"],
            "finding_expected_exceedances": finished[Counts]["expected_exceedances"],
            "finding_calibrated_exceedances": finished[Counts]["expected_exceedances"],
            "finding_ratio": finished[Occurrence]["occurrence_ratio"],
            "finding_ratio_lower": finished[self._interval]["occurrence_ratio_lower"],
            "finding_ratio_upper": finished[self._interval]["occurrence_ratio_upper"],
            "finding_occurrence_pvalue": adjusted,
        }
        for name, column in of_all_cases.items():
            found[name][:, 0] = column
        return found | {"pooled_pvalue": pooled, "overall_pvalue": np.fmin(adjusted, smallest)}


class MapRegions(ArchiveStatistic):
    """Tests the regions of a map, whose cells are each a series of their own."""

    variables = FINDING_VARIABLES

    def __init__(
        self, settings: Settings, sizes: Mapping[Hashable, int], n_thresholds: int
    ) -> None:
        """`sizes` are those of the model, the other kept dimensions, the strata and so on."""
        self.settings, self.n_thresholds = settings, n_thresholds
        self.n_series = math.prod(sizes.values())
        self.sizes = {**sizes, "finding": len(settings.groups)}

    def sums(self, blocks: range) -> Totals:
        return _empty_sums(Extent(self.n_series, blocks, 0, self.n_thresholds), self.settings)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        per_model = self.n_series // self.n_thresholds // len(self.settings.kinds)
        for terms in _terms_of(cases, self.settings):
            row = map_row_of(cases, terms.table.case, per_model)
            terms.add_to_partitions(sums, row * self.n_thresholds + terms.table.threshold, cases)

    def finish(self, sums: Totals) -> dict[str, Array]:
        values, settings = _completed(sums, n_bins=0), self.settings
        of_map = GroupSums(*np.moveaxis(values.sum(axis=2), -1, 0))
        n_merged, missed_variance = merging_of(of_map.observed, of_map.joint, settings)
        inflation = variance_inflation(missed_variance, values.shape[1] / n_merged)
        has_few_storms = np.zeros(len(values), bool)
        return examine(
            merged(values, n_merged), settings, inflation, has_few_storms, is_all_tested=True
        )


def _blocks_joined(settings: Settings) -> int:
    return max(1, math.ceil(settings.n_blocks / _MOST_BLOCKS))


def coarse_blocks(extent: Extent, settings: Settings) -> Extent:
    """The `extent` with the blocks that `block_of` gives."""
    if not settings.n_blocks:
        return extent._replace(blocks=range(_MOST_BLOCKS))
    first, last = (x // _blocks_joined(settings) for x in (extent.blocks[0], extent.blocks[-1]))
    return extent._replace(blocks=range(first, last + 1))


def block_of(cases: EvaluatedBatch, case: Array, settings: Settings) -> Array:
    """The blocks of some cases, of which there are no more than `_MOST_BLOCKS`."""
    if not settings.n_blocks:
        return cases.batch.positions[case] % _MOST_BLOCKS
    block, joined = cases.batch.block[case], _blocks_joined(settings)
    return block if joined == 1 else block // joined


def merging_of(observed: Array, joint: Array, settings: Settings) -> tuple[Array, Array]:
    """For sums along (series, block): how many to merge, and the variance that those still miss."""
    lag = np.zeros(len(observed))
    if settings.merges_blocks:
        lag = mean_error_lag(observed, joint, settings.seasonal_patterns)
    n_merged = blocks_to_merge(lag, np.count_nonzero(joint, axis=1))
    return n_merged, (settings.missed_variance + lag) / n_merged


def map_row_of(cases: EvaluatedBatch, case: Array | slice, rows_per_model: int) -> Array:
    """Which map some cases are in, by their model, other kept places and stratum."""
    n_strata = math.prod(cases.batch.reader.group_sizes)
    row = cases.batch.label(ROW_LABEL, case) * n_strata + cases.model * rows_per_model
    return row + cases.cell[case] % n_strata if n_strata > 1 else row


def _empty_sums(extent: Extent, settings: Settings) -> Totals:
    """The `GroupSums` along (series, block, slot)."""
    shape = [max(int(group.slots.max()) for group in settings.groups) + 1]
    return Totals(coarse_blocks(extent, settings), *GroupSums._fields, shape=shape, by_block=True)


def _completed(sums: Totals, n_bins: int) -> Array:
    """The sums along (series, block, slot, term), with those that follow from the others."""
    values = np.moveaxis(sums.values.copy(), 0, -1)
    own = GroupSums(*np.moveaxis(values, -1, 0))
    own.expected[..., :n_bins] = own.joint[..., :n_bins]
    if n_bins:
        for counts in own.n_expected, own.n_issued:
            counts[..., _TREND_SLOT] = counts[..., :n_bins].sum(axis=-1)
    of_partitions = slice(n_bins and _TREND_SLOT + 1, None)
    own.n_expected[..., of_partitions] = own.n_issued[..., of_partitions]
    return values


class _Terms(NamedTuple):
    """What the rows of one table add to the `GroupSums`, by name, and the block of each."""

    table: TailTable
    block: Array
    values: dict[str, Any]

    def add_to_partitions(self, sums: Totals, series: Array, cases: EvaluatedBatch) -> None:
        """Add the rows to their lead, season and place."""
        for name in cases.batch.label_names:
            if name.startswith(SLOTS_LABEL):
                sums.add(
                    series, self.block, cases.batch.label(name, self.table.case), **self.values
                )


def _terms_of(cases: EvaluatedBatch, settings: Settings) -> tuple[_Terms, _Terms]:
    """The terms of what was expected, and of the events that came."""
    tail, events = cases.tail, cases.events
    joint = tail.weight * _joint_share(tail)
    expected = {
        "joint": joint,
        "expected": tail.weight * tail.probability,
        "n_issued": tail.probability,
        "variance": joint * (tail.weight - joint),
    }
    observed = {
        "observed": events.weight,
        "n_observed": 1,
        "pit": events.weight * (events.pit - 0.5),
        "far": events.weight * (events.pit > FAR_EXCESS_PIT),
    }
    of_tail, of_events = (block_of(cases, table.case, settings) for table in (tail, events))
    return _Terms(tail, of_tail, expected), _Terms(events, of_events, observed)


def _joint_share(table: TailTable) -> Array:
    """q, however an ensemble's PITs are found."""
    if (size := table.ensemble_size) is None:
        return table.probability
    return (np.rint(table.probability * size) + table.exceeds) / (size + 1)


def _bin_of(probability: Array, ensemble_size: Array | None) -> Array:
    """The slot of each probability. The first is for the unforeseen."""
    is_foreseen = (
        probability >= UNFORESEEN_PROBABILITY if ensemble_size is None else probability > 0
    )
    slot = is_foreseen.view(np.int8)
    for edge in PROBABILITY_EDGES:
        slot = slot + (probability >= edge)
    return slot


def _add_by_probability(sums: Totals, tail: _Terms, events: _Terms) -> None:
    """Fill the bins of probability, and after them the slot of the trend."""
    table, size = tail.table, tail.table.ensemble_size
    q, joint, variance = _joint_share(table), tail.values["joint"], tail.values["variance"]
    as_issued = own_bin = _bin_of(table.probability, size)
    if size is not None:
        own_bin = _bin_of((np.rint(table.probability * size) + table.exceeds - 1) / size, size)
    where = table.series, tail.block
    sums.add(*where, own_bin, joint=joint, n_expected=q, variance=variance)
    sums.add(*where, as_issued, n_issued=table.probability)
    trend, weight = np.full(len(q), _TREND_SLOT), _trend_weight(q)
    sums.add(
        *where,
        trend,
        joint=weight * joint,
        expected=weight * variance,
        variance=weight**2 * variance,
    )

    table, where = events.table, (events.table.series, events.block)
    sums.add(*where, _bin_of(table.probability, table.ensemble_size), **events.values)
    weight = _trend_weight(_joint_share(table))
    weighted = {name: weight * events.values[name] for name in ("observed", "pit", "far")}
    sums.add(*where, np.full(len(weight), _TREND_SLOT), n_observed=1, **weighted)


def _trend_weight(q: Array) -> Array:
    return 1 / np.sqrt(np.maximum(q, _LEAST_TREND_PROBABILITY))
