"""What the statistics are given: all cases of a batch in brief, and a table of those in the tail.

In most cases of an ensemble, neither a member nor the observation passes even the lowest threshold.
So the members are scanned once, at that threshold. The other thresholds, the excess PITs and the
scores are then found only for the few cases that are *picked*. A distribution gives every case some
probability, and has them all picked.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xtailcal._errors import InputError
from xtailcal._random import uniforms
from xtailcal._types import Array
from xtailcal.arguments import RisingThreshold
from xtailcal.cf.storage import Storage
from xtailcal.engine._batches import OBS, Batch
from xtailcal.engine._boxes import shape_of
from xtailcal.engine._sums import Runs
from xtailcal.forecasts import Answer, Distribution, Query, passes

# Cases that have fallen behind a rising threshold are dropped once less than this share is left.
_DROPPED_BELOW = 0.7
# Few cases are asked about several thresholds at once, up to about so many pairs.
_PAIRS_AT_ONCE = 200_000


class TailTable:
    """Some pairs of a picked case and a threshold, one to a row. Each column is made on demand."""

    def __init__(self, cases: "EvaluatedBatch", is_listed: Array) -> None:
        self._cases = cases
        n_picked, n_thresholds = is_listed.shape
        listed = is_listed.ravel("F")
        # A distribution's table mostly lists all pairs, and then needs no copy of their values.
        self._entries = slice(None) if listed.all() else np.flatnonzero(listed)
        n_rows = [np.count_nonzero(column) for column in is_listed.T]
        self.threshold = np.repeat(np.arange(n_thresholds), n_rows)
        # Each row's place among the cases that were picked.
        self.picked = np.arange(len(listed)) if listed.all() else np.array(self._entries)
        self.picked -= self.threshold * n_picked

    def _column(self, by_case_and_threshold: Array) -> Array:
        return by_case_and_threshold.ravel("F")[self._entries]

    @cached_property
    def case(self) -> Array:
        """The case's place in the batch."""
        rows = self._cases.picked
        return self.picked if rows is None else rows.take(self.picked)

    @cached_property
    def series(self) -> Array:
        """The series to which the row adds: its model, kept place, stratum and threshold."""
        first = self._cases.of_picked(self._cases.cell) * self._cases.n_thresholds
        return first.take(self.picked) + self.threshold

    @cached_property
    def block(self) -> Array:
        return self._cases.batch.block.take(self.case)

    @cached_property
    def weight(self) -> Array:
        batch = self._cases.batch
        return (
            batch.weights[self.case]
            if batch.is_weighted
            else np.broadcast_to(1.0, len(self.picked))
        )

    @cached_property
    def exceeds(self) -> Array:
        return self._column(self._cases.exceeds)

    @cached_property
    def probability(self) -> Array:
        return self._column(self._cases.probability)

    @cached_property
    def ensemble_size(self) -> Array | None:
        """The number of members, for any ensemble."""
        sizes = self._cases.answer.ensemble_size
        return None if sizes is None else sizes.take(self.picked)

    @cached_property
    def member_weight(self) -> Array | float:
        """g: one over the number of members for a forecast that is judged by ranks, and else 0."""
        members = self._cases.answer.members
        return 0.0 if members is None else 1 / np.maximum(members.take(self.picked), 1)

    @cached_property
    def joint_probability(self) -> Array:
        """q = (p + g I) / (1 + g). For ranks it is the share of members and observation together.

        Given q, an exceedance has exactly the probability q if the forecast is right.
        """
        if self._cases.answer.members is None:
            return self.probability
        return (self.probability + self.member_weight * self.exceeds) / (1 + self.member_weight)

    @cached_property
    def pit(self) -> Array:
        """The excess PIT, which only a table of exceedances has."""
        assert self._cases.answer.pit is not None, "a statistic that reads PITs must set uses_pit"
        pit = self._column(self._cases.answer.pit)
        if not np.all((pit >= 0) & (pit <= 1)):
            raise InputError(
                "The forecast gives no probability at some observations: check its parameters."
            )
        return pit


class FurtherOut(NamedTuple):
    """The n cases that may pass T further thresholds, of which the first has this `number`."""

    number: int
    case: Array
    is_beyond: Array  # (n, T)
    exceeds: Array  # the same, unless quantiles have had to move the thresholds to their points
    probability: Array  # (n, T)
    members: Array | None  # how many, for a forecast that is judged by ranks


class EvaluatedBatch:
    """One model's side of a batch of cases, at T thresholds.

    `tail`, `events` and `unjudged` are its tables, and `runs` sums over all its cases. The
    `distribution`, the `query` and its `answer` are those of the k picked cases, and `exceeds` and
    `probability` have the shape (k, T).
    """

    def __init__(
        self, batch: Batch, model: int, scan: "_Scan", picked: Array | None, query: Query
    ) -> None:
        self.batch, self.model, self.picked, self.query = batch, model, picked, query
        self.whole, self.n_thresholds = scan, query.exceeds.shape[1]
        self.distribution = scan.distribution if picked is None else scan.distribution.take(picked)
        self.answer = answer = self.distribution.answer(query)
        self.exceeds = query.exceeds if answer.exceeds is None else answer.exceeds
        self.probability = answer.probability
        self._of_all = scan.answer or answer
        self.lacks_own_forecast = np.isnan(self._of_all.probability[:, 0])
        if self.lacks_own_forecast.any():  # or else the forecast does not reach the threshold
            self.lacks_own_forecast &= scan.distribution.missing()
        # These two are set once all models have answered.
        self.lacks_forecast = self.lacks_own_forecast
        self.all_models: Sequence[EvaluatedBatch] = [self]

    def of_picked(self, values: Array) -> Array:
        """Of a value for each case of the batch, those of the picked cases."""
        return values if self.picked is None else values[self.picked]

    @cached_property
    def cell(self) -> Array:
        """Each case's model, kept place and stratum. Negative if it is not observed."""
        place, reader = self.batch.place, self.batch.reader
        if not self.model:
            return place
        per_model = reader.n_cells(shape_of(self.batch.chunk.box)) // len(reader.models)
        return np.where(place < 0, -1, place + self.model * per_model)

    @cached_property
    def judged_cell(self) -> Array:
        """The same, but also negative if some model has no forecast."""
        is_lacking = self.lacks_forecast
        return np.where(is_lacking, -1, self.cell) if is_lacking.any() else self.cell

    @cached_property
    def runs(self) -> Runs:
        """The judged cases, as runs of neighbours that share their cell and their block."""
        return Runs(self.judged_cell, self.batch.block)

    def _table(self, is_listed: Array) -> TailTable:
        is_observed = self.of_picked(self.cell) >= 0
        return TailTable(self, is_listed if is_observed.all() else (is_listed.T & is_observed).T)

    @cached_property
    def tail(self) -> TailTable:
        """Where there was an exceedance, or any chance of one."""
        return self._table((self.probability > 0) | (self.exceeds & (self.probability == 0)))

    @cached_property
    def events(self) -> TailTable:
        """The exceedances."""
        return self._table(self.exceeds & (self.probability >= 0))

    @cached_property
    def has_unjudged(self) -> bool:
        """Whether the next two tables may have any rows."""
        return bool(np.isnan(self.probability).any())

    @cached_property
    def unjudged(self) -> TailTable:
        """Where there is no probability, for want of a forecast or outside its points."""
        return self._table(np.isnan(self.probability))

    @cached_property
    def left_out(self) -> TailTable:
        """Where the threshold lies outside the forecast's points."""
        has_forecast = ~self.of_picked(self.lacks_forecast)
        return self._table((np.isnan(self.probability).T & has_forecast).T)

    def stated(self, is_calm: bool = False) -> Array:
        """(T, case): where there is a probability or, if `is_calm`, no row in `tail`."""
        flags = np.ones((self.n_thresholds, self.batch.size), bool)
        of_picked = (self.probability == 0) & ~self.exceeds if is_calm else self.probability >= 0
        if not of_picked.all():
            flags[:, slice(None) if self.picked is None else self.picked] = of_picked.T
        return flags

    @cached_property
    def tail_range(self) -> tuple[Array, Array]:
        """For every case of the batch, exceeding or not: see `Distribution.tail_range`."""
        find = self._of_all.tail_range
        beyond, reaching = find() if find else self.whole.distribution.tail_range(self.whole.y)
        return np.broadcast_to(beyond, self.batch.size), np.broadcast_to(reaching, self.batch.size)

    def tail_range_of(self, table: TailTable) -> tuple[Array, Array]:
        """The `tail_range` of the cases in a table alone."""
        if self.answer.tail_range is None:
            ends = self.distribution.take(table.picked).tail_range(self.query.y[table.picked])
            beyond, reaching = (np.broadcast_to(end, len(table.picked)) for end in ends)
        else:
            beyond, reaching = (end[table.picked] for end in self.answer.tail_range())
        return beyond, reaching

    def further_out(self, series: Sequence[RisingThreshold]) -> Iterator[FurtherOut]:
        """Ask about each of a rising series of thresholds, while any case may still pass it."""
        case = np.arange(self.batch.size) if self.picked is None else self.picked
        distribution, y, of_call = self.distribution, self.query.y, self.query.thresholds
        sign, number = distribution.sign, 0
        highest = np.full(len(of_call), -sign * np.inf)
        while number < len(series) and len(case):
            columns = []
            for rising in series[number : number + math.ceil(_PAIRS_AT_ONCE / len(case))]:
                highest = (np.maximum if sign > 0 else np.minimum)(highest, rising.of(of_call))
                columns.append(highest)
            query = self.whole.query(y, np.array(columns).T, None, wants_ranks=False)
            answer = distribution.answer(query)
            exceeds = query.exceeds if answer.exceeds is None else answer.exceeds
            yield FurtherOut(
                number, case, query.exceeds, exceeds, answer.probability, answer.members
            )

            number, chance = number + len(columns), answer.probability[:, -1]
            if (is_unstated := np.isnan(chance)).any():
                # Such a case is done with only once the threshold has passed its last point.
                least, most = distribution.probability_bounds(highest)
                chance = np.where(is_unstated, (least > 0) | (most == 1), chance)
            left = np.flatnonzero(query.exceeds[:, -1] | exceeds[:, -1] | (chance > 0))
            if number < len(series) and len(left) < _DROPPED_BELOW * len(case):
                case, distribution, y = case[left], distribution.take(left), y[left]
                if len(of_call) > 1:
                    of_call, highest = of_call.T.take(left, axis=1).T, highest[left]

    def mean(self) -> Array | None:
        """For every case of the batch: see `Distribution.mean`."""
        return (self._of_all.mean or self.whole.distribution.mean)()

    def once(self, name: str, find: Callable[["EvaluatedBatch"], Any]) -> Any:
        """What a statistic finds for this model, and needs again for another."""
        if name not in vars(self):
            vars(self)[name] = find(self)
        return vars(self)[name]

    def release(self) -> None:
        """Drop the tables, which refer back to this and would else wait for collection."""
        vars(self).clear()


class _Scan:
    """One model's view of all cases of a batch, and for an ensemble its scan of the members."""

    def __init__(
        self, batch: Batch, distribution: Distribution, thresholds: Array, storage: Storage
    ) -> None:
        self.distribution, self.y = distribution, distribution.observe(batch.y)
        self.thresholds, self._storage = thresholds, storage
        self._obs_storage = batch.reader.storage(OBS).against(storage)
        self.answer: Answer | None = None

    def query(self, y: Array, thresholds: Array, draws: Array | None, wants_ranks: bool) -> Query:
        sign = self.distribution.sign
        exceeds = passes(y, self._obs_storage.edge(thresholds, sign), sign)
        return Query(y, thresholds, self._storage, exceeds, draws, wants_ranks)

    def reaches(self, lowest: Array, wants_ranks: bool) -> Array:
        """Scan the members. Gives the cases in which one, or the observation, passes `lowest`."""
        query = self.query(self.y, lowest, None, wants_ranks)
        self.answer = answer = self.distribution.answer(query)
        exceeds = query.exceeds if answer.exceeds is None else answer.exceeds
        return (exceeds | (answer.probability > 0))[:, 0]


def evaluate(
    batch: Batch, number: int, needs_pit: bool, *, as_issued: bool = False, picks: bool = True
) -> list[EvaluatedBatch]:
    """Ask each model about one set of thresholds, on the cases for which all have a forecast.

    Quantiles that do not reach a threshold are still a forecast, and leave the other models alone.
    """
    (thresholds, storage), sign = batch.thresholds(number), batch.reader.sign
    distributions = [x.as_issued if as_issued else x for x in batch.distributions]
    scans = [_Scan(batch, distribution, thresholds, storage) for distribution in distributions]
    lowest = (np.min if sign > 0 else np.max)(thresholds, axis=1, keepdims=True)

    picked, draws = None, None
    if picks and all(x.is_ensemble for x in distributions) and sign * lowest[0, 0] > -math.inf:
        picked = np.flatnonzero(_in_any([scan.reaches(lowest, needs_pit) for scan in scans]))
        thresholds = thresholds.T.take(picked, axis=1).T if len(thresholds) > 1 else thresholds
    if needs_pit:
        positions = batch.positions if picked is None else batch.positions[picked]
        draws = batch.uniforms if picked is None else uniforms(batch.reader.seed, positions)

    evaluated = []
    for model, scan in enumerate(scans):
        y = scan.y if picked is None else scan.y[picked]
        query = scan.query(y, thresholds, draws, needs_pit)
        evaluated.append(EvaluatedBatch(batch, model, scan, picked, query))
    lacks_forecast = _in_any([cases.lacks_own_forecast for cases in evaluated])
    for cases in evaluated:
        cases.lacks_forecast, cases.all_models = lacks_forecast, evaluated
        if len(evaluated) > 1 and lacks_forecast.any():
            cases.probability[cases.of_picked(lacks_forecast)] = np.nan
    return evaluated


def unshared_counts(evaluated: Sequence[EvaluatedBatch]) -> Array:
    """(4, threshold): the cases that only some models have, and their exceedances; then the same
    of the cases that all have.
    """
    first, counts = evaluated[0], []
    has_any = _in_any([~cases.lacks_own_forecast for cases in evaluated])
    for part in has_any & first.lacks_forecast, ~first.lacks_forecast:
        part &= first.cell >= 0
        counts += [part.sum(), np.sum(first.query.exceeds.T & first.of_picked(part), axis=1)]
    return np.array(np.broadcast_arrays(*counts))


def _in_any(flags: Sequence[Array]) -> Array:
    return functools.reduce(np.logical_or, flags)
