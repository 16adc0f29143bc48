"""The exceedances that the forecast held least likely."""

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Self

import numpy as np

from xtailcal._types import Array
from xtailcal.engine import ArchiveStatistic, EvaluatedBatch, ResultVariable, Sums

MOST_MISSES = 100
# The name of the label that cases of one place share if they verify at one time.
VALID_TIME_LABEL = "valid time"
# Sorting by these fields puts each series' worst miss first.
_ORDER = ["series", "probability", "nearness", "mildness", "case"]
_ROW = np.dtype(
    [
        ("series", np.int64),
        ("probability", np.float64),
        ("nearness", np.float64),  # the distance beyond the furthest member, negated
        ("mildness", np.float64),  # the distance towards the tail, negated
        ("case", np.int64),
        ("event", np.int64),
        ("stratum", np.int64),
        ("obs", np.float64),
        ("threshold", np.float64),
    ]
)


class _Worst(Sums):
    """The worst events of each series, each with the case in which it was least foreseen."""

    def __init__(self) -> None:
        self.rows = np.empty(0, _ROW)

    def add(self, *others: Array) -> None:
        rows = np.concatenate([self.rows, *others])
        rows = rows[np.lexsort([rows[name] for name in reversed(_ORDER)])]
        # The sort is stable, so the first row of each event is its worst.
        by_event = np.lexsort([rows["obs"], rows["event"], rows["series"]])
        repeats = np.ones(len(rows), bool)
        for name in "series", "event", "obs":
            repeats[1:] &= np.diff(rows[name][by_event]) == 0
        repeats[:1] = False
        rows = np.delete(rows, by_event[repeats])
        self.rows = rows[_ranks(rows) < MOST_MISSES]

    def merged(self, others: Sequence[Self]) -> Self:
        total = copy.copy(self)
        total.add(*(other.rows for other in others))
        return total

    @property
    def nbytes(self) -> int:
        return self.rows.nbytes


def _ranks(rows: Array) -> Array:
    """Each sorted row's place within its series."""
    return np.arange(len(rows)) - np.searchsorted(rows["series"], rows["series"])


class Misses(ArchiveStatistic):
    """For each model and threshold, the least likely events of the whole archive."""

    variables = {
        "miss_case": ResultVariable("number of the case of each miss", dtype=np.int64),
        "miss_stratum_number": ResultVariable("number of the stratum of each miss", dtype=np.int64),
        "miss_obs": ResultVariable("observation of each miss", is_measured=True),
        "miss_threshold": ResultVariable("threshold of each miss", is_measured=True),
        "miss_probability": ResultVariable("probability of a value as extreme as each miss"),
        "miss_distance": ResultVariable(
            "distance of each miss beyond the furthest member", is_measured=True
        ),
    }

    def __init__(
        self,
        sizes: Mapping[Hashable, int],
        time_axes: Sequence[tuple[int, int]],
        n_valid_times: int,
        most_cases_of_event: int,
    ) -> None:
        """`sizes` are those of the model and the thresholds.

        `time_axes` has the stride and the size, in the cases' numbers, of the start and the leads.
        """
        self.sizes = {**sizes, "miss": MOST_MISSES}
        self.time_axes, self.n_valid_times = time_axes, n_valid_times
        self.n_candidates = MOST_MISSES * most_cases_of_event

    def sums(self, blocks: range) -> _Worst:
        return _Worst()

    def add(self, sums: _Worst, cases: EvaluatedBatch) -> None:
        events, found = cases.events, []
        probability = _probability_of_reaching(cases)
        for j in range(cases.n_thresholds):
            series = cases.model * cases.n_thresholds + j
            known = sums.rows["probability"][sums.rows["series"] == series]
            limit = known[-1] if len(known) == MOST_MISSES else 1
            own = np.flatnonzero((events.threshold == j) & (probability <= limit))
            if len(own):
                found.append(self._candidates(cases, own, probability[own], j))
                found[-1]["series"] = series
        sums.add(*found)

    def _candidates(self, cases: EvaluatedBatch, own: Array, probability: Array, j: int) -> Array:
        """Rows for those of the events `own` that can be among the worst."""
        is_candidate = _among_smallest(probability, self.n_candidates)
        own, probability = own[is_candidate], probability[is_candidate]
        case, picked = cases.events.case[own], cases.events.picked[own]
        sign, nearness = cases.distribution.sign, np.zeros(len(case))
        if (furthest := cases.distribution.take(picked).furthest_member()) is not None:
            nearness = sign * (furthest - cases.batch.y[case])
        ties_by_nearness = np.where(probability < probability.max(), -np.inf, nearness)
        is_candidate = _among_smallest(ties_by_nearness, self.n_candidates)
        case, picked = case[is_candidate], picked[is_candidate]

        rows = np.empty(len(case), _ROW)
        rows["probability"], rows["nearness"] = probability[is_candidate], nearness[is_candidate]
        rows["obs"], rows["case"] = cases.batch.y[case], cases.batch.positions[case]
        rows["stratum"] = cases.cell[case] % math.prod(cases.batch.reader.group_sizes)
        rows["mildness"] = -sign * rows["obs"]
        rows["threshold"] = cases.query.thresholds_of(picked)[:, j]
        place = rows["case"] - sum(
            rows["case"] // stride % n * stride for stride, n in self.time_axes
        )
        rows["event"] = place * self.n_valid_times + cases.batch.label(VALID_TIME_LABEL, case)
        return rows

    def finish(self, sums: _Worst) -> dict[str, Array]:
        rows = sums.rows
        position = rows["series"] * MOST_MISSES + _ranks(rows)
        size = np.prod(list(self.sizes.values()))

        def laid_out(values: Array, absent: float) -> Array:
            column = np.full(size, absent, values.dtype)
            column[position] = values
            return column

        found = {
            f"miss_{x}": laid_out(rows[x], np.nan) for x in ("obs", "threshold", "probability")
        }
        return found | {
            "miss_case": laid_out(rows["case"], -1),
            "miss_stratum_number": laid_out(rows["stratum"], -1),
            "miss_distance": laid_out(-rows["nearness"], np.nan),
        }


def _probability_of_reaching(cases: EvaluatedBatch) -> Array:
    """For each event, the probability of a value as extreme, or the share of such members."""
    reaching = cases.tail_range[1][cases.events.case].astype(np.float64)
    if (size := cases.events.ensemble_size) is None:
        return reaching
    own_rank = int(cases.answer.members is not None)
    return (np.rint(reaching * (size + own_rank)) - own_rank) / size


def _among_smallest(values: Array, count: int) -> Array:
    """Which values are among the `count` smallest, with all that tie."""
    if len(values) <= count:
        return np.ones(len(values), bool)
    return values <= np.partition(values, count - 1)[count - 1]
