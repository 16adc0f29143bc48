"""Counts of cases and exceedances, which are never weighted."""

import numpy as np

from xtailcal._cutoffs import FEWEST_BLOCKS, FEWEST_EVENTS, UNFORESEEN_PROBABILITY
from xtailcal._flags import ForecastKind, Reason
from xtailcal._types import Array
from xtailcal.engine import EvaluatedBatch, Extent, Finished, ResultVariable, Statistic, Totals

# A range that is this wide is all of (0, 1), but for rounding.
_WHOLE_RANGE = 1 - 1e-4


class CaseCounts(Statistic):
    """The number of ``judged`` cases along (cell, block), and of observed ones ``unjudged``."""

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent.of_cells, "judged", "unjudged", by_block=True)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        sums.add(*cases.runs.keys, judged=cases.runs.total(1))
        if len(rows := np.flatnonzero(cases.lacks_forecast & (cases.cell >= 0))):
            sums.add(cases.cell[rows], cases.batch.block[rows], unjudged=1)


def by_series(by_cell: Array, like: Array) -> Array:
    """Values for each cell, repeated for each of its thresholds as in the array `like`."""
    return np.repeat(by_cell, len(like) // len(by_cell), axis=0)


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

    def needs(self) -> list[type[Statistic]]:
        return [CaseCounts]

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, "expected", "events", "unforeseen", "unjudged", "left_out")

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        sums.add(cases.tail.series, expected=cases.tail.probability)
        sums.add(cases.events.series, events=1, unforeseen=cases.events.probability == 0)
        if cases.has_unjudged:
            sums.add(cases.unjudged.series, unjudged=cases.unjudged.exceeds)
            sums.add(cases.left_out.series, left_out=1)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        events, of_cells = sums["events"], finished[CaseCounts]
        n_cases = by_series(of_cells["judged"].sum(axis=1), events) - sums["left_out"]
        return {
            "n_cases": n_cases,
            "n_exceedances": events,
            "expected_exceedances": sums["expected"],
            "exceedance_frequency": events / n_cases,
            "unforeseen_share": sums["unforeseen"] / events,
            "n_unjudged": sums["unjudged"],
            "n_unjudged_cases": by_series(of_cells["unjudged"].sum(axis=1), events),
            "forecast_kind": by_series(np.array(self.settings.kinds), events),
        }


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
        return Totals(extent, *self.variables)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        tail = cases.tail
        chance, is_lowest = tail.probability, tail.probability < UNFORESEEN_PROBABILITY
        if (size := tail.ensemble_size) is not None:
            chance, is_lowest = 1 / (size + 1), tail.probability * size + tail.exceeds < 1.5
        sums.add(
            tail.series,
            n_unforeseen=is_lowest & tail.exceeds,
            expected_unforeseen=is_lowest * chance,
        )


class MeanThreshold(Statistic):
    """What a threshold that varies by case, such as a local quantile, is in the data's units."""

    variables = {"mean_threshold": ResultVariable("mean threshold of the cases", is_measured=True)}

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, "n_finite", "total")

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        thresholds = cases.whole.thresholds.T
        counts = np.isfinite(thresholds) & cases.stated()
        if not counts.all():
            thresholds = np.where(counts, thresholds, 0)
        thresholds = np.broadcast_to(thresholds, counts.shape)
        sums.add_by_threshold(cases.runs, n_finite=counts, total=thresholds)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        return {"mean_threshold": sums["total"] / sums["n_finite"]}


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
        return Totals(extent, "n_informative", "width")

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        events = cases.events
        beyond, reaching = cases.tail_range_of(events)
        width = np.clip(np.nan_to_num((reaching - beyond) / events.joint_probability), 0, 1)
        sums.add(events.series, n_informative=width < _WHOLE_RANGE, width=width)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        drawn_share = sums["width"] / finished[Counts]["n_exceedances"]
        return {"n_informative": sums["n_informative"], "drawn_share": drawn_share}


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
