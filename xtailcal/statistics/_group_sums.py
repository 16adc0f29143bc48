"""The sums by block from which groups of cases are examined, for each row or over a whole map.

For an ensemble, q is the share of members and observation together that exceed the threshold, and
for other forecasts it is p. Given q, an exceedance has the probability q.

An ensemble's bins of probability go by the share that the members would have had if the observation
were among those that exceed. That follows from q, so the test holds, and it puts each exceedance
into the bin of the probability that was issued for it.
"""

import math
from collections.abc import Hashable, Mapping

import numpy as np

from xtailcal._compile import compiled, kernel_ready
from xtailcal._cutoffs import (
    FAR_EXCESS_PIT,
    POOLED_SHARE,
    PROBABILITY_EDGES,
    UNFORESEEN_PROBABILITY,
)
from xtailcal._types import Array
from xtailcal.engine import (
    ArchiveStatistic,
    BlockTotals,
    EvaluatedBatch,
    Extent,
    Finished,
    ResultVariable,
    Settings,
    Statistic,
)
from xtailcal.statistics._blocked_test import block_inflation
from xtailcal.statistics._calibration_test import variance_inflation
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._dependence import ClusterCheck
from xtailcal.statistics._group_tests import FINDING_VARIABLES, GroupSums, examine
from xtailcal.statistics._intervals import DeltaOccurrence
from xtailcal.statistics._jackknife import JackknifeOccurrence
from xtailcal.statistics._merging import blocks_to_merge, mean_error_lag, merged
from xtailcal.statistics._overall_test import OverallTest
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
_N_TERMS = len(GroupSums._fields)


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

    def sums(self, extent: Extent) -> BlockTotals:
        return _empty_sums(extent, self.settings)

    def add(self, sums: BlockTotals, cases: EvaluatedBatch) -> None:
        _add(sums, cases, cases.cell, self.settings, np.array(PROBABILITY_EDGES))

    def finish(self, sums: BlockTotals, finished: Finished) -> dict[str, Array]:
        values = sums.values
        inflation, has_few_storms = np.ones(len(values)), np.zeros(len(values), bool)
        if self.settings.n_blocks:
            values = merged(values, finished[BlockCounts]["merged_blocks"])
            inflation = block_inflation(self.settings, finished)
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

    def sums(self, blocks: range) -> BlockTotals:
        return _empty_sums(Extent(self.n_series, blocks, 0, self.n_thresholds), self.settings)

    def add(self, sums: BlockTotals, cases: EvaluatedBatch) -> None:
        n_strata = math.prod(cases.batch.reader.group_sizes)
        per_model = self.n_series // self.n_thresholds // len(self.settings.kinds)
        row = cases.batch.label(ROW_LABEL) * n_strata + cases.model * per_model
        if n_strata > 1:
            row = row + cases.cell % n_strata
        _add(sums, cases, np.where(cases.cell < 0, -1, row), self.settings, np.empty(0))

    def finish(self, sums: BlockTotals) -> dict[str, Array]:
        values, settings = sums.values, self.settings
        lag, n_merged = np.zeros(len(values)), np.ones(len(values), np.int64)
        if settings.merges_blocks:
            of_map = GroupSums(*np.moveaxis(values.sum(axis=2), -1, 0))
            lag = mean_error_lag(of_map.observed, of_map.joint, settings.seasonal_patterns)
            n_merged = blocks_to_merge(lag, np.count_nonzero(of_map.joint, axis=1))
        missed_variance = (settings.missed_variance + lag) / n_merged
        inflation = variance_inflation(missed_variance, values.shape[1] / n_merged)
        has_few_storms = np.zeros(len(values), bool)
        return examine(
            merged(values, n_merged), settings, inflation, has_few_storms, is_all_tested=True
        )


def _blocks_joined(settings: Settings) -> int:
    return max(1, math.ceil(settings.n_blocks / _MOST_BLOCKS))


def _empty_sums(extent: Extent, settings: Settings) -> BlockTotals:
    """(series, block, slot, term), with the terms of `GroupSums`."""
    blocks = range(_MOST_BLOCKS)
    if settings.n_blocks:
        joined = _blocks_joined(settings)
        blocks = range(extent.blocks.start // joined, (extent.blocks.stop - 1) // joined + 1)
    n_slots = max(int(group.slots.max()) for group in settings.groups) + 1
    return BlockTotals(extent._replace(blocks=blocks), n_slots, _N_TERMS)


def _add(
    sums: BlockTotals, cases: EvaluatedBatch, cell: Array, settings: Settings, edges: Array
) -> None:
    """Add the cases to their slots and, if there are `edges`, to their bins of probability."""
    batch = cases.batch
    if not settings.n_blocks:
        block = batch.positions % _MOST_BLOCKS
    elif (joined := _blocks_joined(settings)) > 1:
        block = batch.block // joined
    else:
        block = batch.block
    names = [name for name in batch.label_names if name.startswith(SLOTS_LABEL)]
    slots = np.empty((len(names), batch.size), np.int16)
    for own, name in zip(slots, names, strict=True):
        own[:] = batch.label(name)

    assert cases.answer.pit is not None
    where = kernel_ready(cell), block, sums.blocks.start, slots
    answer = cases.exceeds, cases.probability, cases.answer.pit, cases.ensemble_size
    _add_cases(
        sums.values, *where, cases.weights, *answer, edges, UNFORESEEN_PROBABILITY, FAR_EXCESS_PIT
    )


@compiled
def _add_cases(
    sums: Array,
    cell: Array,
    block: Array,
    first_block: int,
    slots: Array,
    weights: Array,
    exceeds: Array,
    probability: Array,
    pit: Array,
    members: Array,
    edges: Array,
    unforeseen_below: float,
    far_pit: float,
) -> None:
    flat, n_thresholds = sums.reshape(-1), exceeds.shape[1]
    n_blocks, n_slots = sums.shape[1], sums.shape[2]
    for i in range(len(cell)):
        for j in range(n_thresholds):
            p, exceeded = probability[i, j], exceeds[i, j]
            # Most cases have neither an exceedance nor any chance of one, and add nothing.
            if not p + exceeded > 0 or cell[i] < 0:
                continue
            w = weights[i] if len(weights) else 1.0
            q, issued, if_exceeded, lowest = p, p, p, unforeseen_below
            if len(members):
                n_above = np.rint(p * members[i])
                q, lowest = (n_above + exceeded) / (members[i] + 1), 0.5 / members[i]
                if_exceeded = (n_above + exceeded - 1) / members[i]
            variance, z = w * w * q * (1 - q), pit[i, j]
            row = ((cell[i] * n_thresholds + j) * n_blocks + block[i] - first_block) * n_slots

            for partition in range(len(slots)):
                at = row + slots[partition, i]
                _add_terms(flat, at, w * q, w * p, p, variance, exceeded, w, z, far_pit)
                flat[at * _N_TERMS + 8] += p
            if len(edges):
                at, as_issued = row + (if_exceeded >= lowest), row + (issued >= lowest)
                for edge in edges:
                    at += if_exceeded >= edge
                    as_issued += issued >= edge
                flat[as_issued * _N_TERMS + 8] += p
                flat[(row + len(edges) + 2) * _N_TERMS + 8] += p
                _add_terms(flat, at, w * q, w * q, q, variance, exceeded, w, z, far_pit)
                g, at = 1 / math.sqrt(max(q, _LEAST_TREND_PROBABILITY)), row + len(edges) + 2
                _add_terms(
                    flat,
                    at,
                    g * w * q,
                    g * variance,
                    q,
                    g * g * variance,
                    exceeded,
                    g * w,
                    z,
                    far_pit,
                )


@compiled
def _add_terms(
    flat: Array,
    slot: int,
    joint: float,
    expected: float,
    n_expected: float,
    variance: float,
    exceeded: bool,
    weight: float,
    pit: float,
    far_pit: float,
) -> None:
    """Add one case to one slot, in the order of `GroupSums`."""
    first = np.uint64(slot * _N_TERMS)
    flat[first] += joint
    flat[first + np.uint64(1)] += expected
    flat[first + np.uint64(2)] += n_expected
    flat[first + np.uint64(3)] += variance
    if exceeded:
        flat[first + np.uint64(4)] += weight
        flat[first + np.uint64(5)] += 1
        flat[first + np.uint64(6)] += weight * (pit - 0.5)
        flat[first + np.uint64(7)] += weight * (pit > far_pit)
