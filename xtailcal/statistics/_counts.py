"""Counts of cases and exceedances, which are never weighted."""

import numpy as np

from xtailcal._compile import compiled, kernel_ready
from xtailcal._cutoffs import FEWEST_BLOCKS, FEWEST_EVENTS, UNFORESEEN_PROBABILITY
from xtailcal._flags import ForecastKind, Reason
from xtailcal._types import Array
from xtailcal.engine import EvaluatedBatch, Extent, Finished, ResultVariable, Statistic, Totals

# A range that is this wide is all of (0, 1), but for rounding.
_WHOLE_RANGE = 1 - 1e-4


class Counts(Statistic):
    """How many cases and exceedances there are, and how many exceedances were expected."""

    variables = {
        "n_cases": ResultVariable("number of cases", dtype=np.int64),
        "n_exceedances": ResultVariable("number of exceedances", dtype=np.int64),
        "expected_exceedances": ResultVariable("number of exceedances that the forecasts expect"),
        "exceedance_frequency": ResultVariable("share of cases with an exceedance"),
        "unforeseen_share": ResultVariable("share of the exceedances that were given no chance"),
        "n_unjudged": ResultVariable(
            "number of exceedances in cases without a forecast", dtype=np.int64
        ),
        "n_unjudged_cases": ResultVariable(
            "number of observed cases without a forecast", dtype=np.int64
        ),
        "forecast_kind": ResultVariable("kind of forecast", dtype=np.int8, flags=ForecastKind),
    }

    def sums(self, extent: Extent) -> Totals:
        """Of cases, and of exceedances: expected, seen, unforeseen, and without a forecast; and of
        the cases without one.
        """
        return Totals(extent, 6)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        _add_counts(sums.values, cases.runs, cases.exceeds, cases.probability)
        unjudged = cases.cell[cases.batch.lacks_forecast & (cases.cell >= 0)]
        np.add.at(sums.values.reshape(-1, cases.exceeds.shape[1], 6)[..., 5], unjudged, 1)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        cases, expected, events, unforeseen, unjudged, unjudged_cases = sums.values.T
        kinds = self.settings.kinds
        return {
            "n_cases": cases,
            "n_exceedances": events,
            "expected_exceedances": expected,
            "exceedance_frequency": events / cases,
            "unforeseen_share": unforeseen / events,
            "n_unjudged": unjudged,
            "n_unjudged_cases": unjudged_cases,
            "forecast_kind": np.repeat(kinds, len(cases) // len(kinds)),
        }


@compiled(reorder_sums=True)
def _add_counts(sums: Array, runs: Array, exceeds: Array, probability: Array) -> None:
    by_cell = sums.reshape(-1, exceeds.shape[1], 6)
    for first, stop, cell in runs:
        for j in range(exceeds.shape[1]):
            expected, cases, events, unforeseen, exceeding = 0.0, 0, 0, 0, 0
            for i in range(first, stop):
                p = probability[i, j]
                cases += p >= 0
                expected += p if p >= 0 else 0.0
                events += exceeds[i, j] & (p >= 0)
                unforeseen += exceeds[i, j] & (p == 0)
                exceeding += exceeds[i, j]
            by_cell[cell, j, 0] += cases
            by_cell[cell, j, 1] += expected
            by_cell[cell, j, 2] += events
            by_cell[cell, j, 3] += unforeseen
            by_cell[cell, j, 4] += exceeding - events


class Unforeseen(Statistic):
    """The exceedances that no member had or, without members, that were given under 1%.

    If one of M members and the observation exceeds, it is the observation with probability
    1 / (M + 1). The sum of that over such cases is what a calibrated ensemble would have.
    """

    variables = {
        "n_unforeseen": ResultVariable("number of unforeseen exceedances", dtype=np.int64),
        "expected_unforeseen": ResultVariable(
            "number of unforeseen exceedances that a calibrated forecast would have"
        ),
    }

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, 2)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        answer = cases.exceeds, cases.probability, cases.ensemble_size
        _add_unforeseen(sums.values, cases.runs, *answer, UNFORESEEN_PROBABILITY)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        return dict(zip(self.variables, sums.values.T, strict=True))


@compiled(reorder_sums=True)
def _add_unforeseen(
    sums: Array, runs: Array, exceeds: Array, probability: Array, members: Array, limit: float
) -> None:
    by_cell = sums.reshape(-1, exceeds.shape[1], 2)
    for first, stop, cell in runs:
        for j in range(exceeds.shape[1]):
            observed, expected = 0, 0.0
            for i in range(first, stop):
                p = probability[i, j]
                if len(members):
                    is_lowest = abs(p * members[i] + exceeds[i, j] - 1) < 0.5
                    expected += 1 / (members[i] + 1) if is_lowest else 0.0
                else:
                    is_lowest = p < limit
                    expected += p if is_lowest else 0.0
                observed += is_lowest & exceeds[i, j]
            by_cell[cell, j, 0] += observed
            by_cell[cell, j, 1] += expected


class MeanThreshold(Statistic):
    """What a threshold that varies by case, such as a local quantile, is in the data's units."""

    variables = {"mean_threshold": ResultVariable("mean threshold of the cases", is_measured=True)}

    def sums(self, extent: Extent) -> Totals:
        """The number of finite thresholds, and their sum."""
        return Totals(extent, 2)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        thresholds = kernel_ready(np.broadcast_to(cases.query.thresholds, cases.probability.shape))
        _add_thresholds(sums.values, cases.runs, thresholds, cases.probability)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        return {"mean_threshold": sums.values[:, 1] / sums.values[:, 0]}


@compiled(reorder_sums=True)
def _add_thresholds(sums: Array, runs: Array, thresholds: Array, probability: Array) -> None:
    by_cell = sums.reshape(-1, thresholds.shape[1], 2)
    for first, stop, cell in runs:
        for j in range(thresholds.shape[1]):
            count, total = 0, 0.0
            for i in range(first, stop):
                counts = (probability[i, j] >= 0) & (abs(thresholds[i, j]) < np.inf)
                count += counts
                total += thresholds[i, j] if counts else 0.0
            by_cell[cell, j, 0] += count
            by_cell[cell, j, 1] += total


class Informative(Statistic):
    """How much the exceedances say about severity.

    An excess PIT is drawn over a range wherever the forecast cannot place the observation exactly.
    If no member exceeds the threshold, that range is all of (0, 1), however large the excess was.
    """

    variables = {
        "n_informative": ResultVariable(
            "number of exceedances whose excess PIT is more than a random draw", dtype=np.int64
        ),
        "drawn_share": ResultVariable("mean width of the ranges over which excess PITs are drawn"),
    }
    uses_pit = True

    def needs(self) -> list[type[Statistic]]:
        return [Counts]

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, 2)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        events = cases.events
        beyond, reaching = (end[events.case] for end in cases.tail_range)
        member_weight = 1 / cases.n_members[events.case] if len(cases.n_members) else 0
        joint_share = (events.probability + member_weight) / (1 + member_weight)
        width = np.clip(np.nan_to_num((reaching - beyond) / joint_share), 0, 1)
        np.add.at(sums.values[:, 0], events.series, width < _WHOLE_RANGE)
        np.add.at(sums.values[:, 1], events.series, width)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        n_informative, widths = sums.values.T
        drawn_share = widths / finished[Counts]["n_exceedances"]
        return {"n_informative": n_informative, "drawn_share": drawn_share}


def first_reason(
    n_units: Array, has_few_events: Array, *, blocked: bool, may_lack_storms: Array | bool = False
) -> Array:
    """For each series, the first `Reason` that withholds a p-value or an interval.

    `n_units` is the number of cases or, if `blocked`, of the blocks that have any.
    """
    conditions = {
        Reason.NO_CASES: n_units == 0,
        Reason.TOO_FEW_BLOCKS: blocked & (n_units < FEWEST_BLOCKS),
        Reason.TOO_FEW_EXCEEDANCES: has_few_events,
        Reason.TOO_FEW_INDEPENDENT_EVENTS: np.asarray(may_lack_storms),
    }
    return np.select(list(conditions.values()), list(conditions), Reason.NONE)


def too_few_events(finished: Finished) -> Array:
    """Where so few exceedances are both observed and expected that no test keeps its level."""
    counts = finished[Counts]
    return np.maximum(counts["n_exceedances"], counts["expected_exceedances"]) < FEWEST_EVENTS
