"""The coefficients that repair a tail, from bins of all cases and a row for each exceedance."""

import enum

import numpy as np

from xtailcal._compile import compiled
from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.engine._sums import Extent, Rows, Totals
from xtailcal.forecasts._splice import Splice
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._tail_likelihood import FEWEST_EXCEEDANCES, fit_excesses, fit_odds

# Log odds are binned in fifths, as far as this either way.
_FURTHEST, _PER_UNIT = 30, 5


class FitFlag(enum.IntEnum):
    """The values are saved in coefficients."""

    FITTED = 0
    TOO_FEW_EXCEEDANCES = 1
    NO_FAULT_TO_REPAIR = 2


class OddsBins(Statistic):
    """The ``bins`` of log odds: in each, the sums of w, w logit p and w I."""

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, 2 * _FURTHEST * _PER_UNIT + 1, 3)

    def add(self, sums: Totals, cases: Judged) -> None:
        log_odds = np.log(cases.probability / (1 - cases.probability))
        _add(sums.values, cases.runs, cases.weights, cases.exceeds, log_odds)

    def finish(self, sums: Totals, found: Found) -> dict[str, Array]:
        return {"bins": sums.values}


class TailFit(Statistic):
    variables = {
        "a": Variable("intercept of the log odds of an exceedance"),
        "b": Variable("slope of the log odds of an exceedance"),
        "c": Variable("intercept of the log scale of the excess"),
        "d": Variable("slope of the log scale in the log probability of an exceedance"),
        "onset": Variable("factor on the density of the smallest excesses"),
        "xi": Variable("shape of the excess, positive for a heavier tail"),
        "knee": Variable("surprise beyond which the forecast's own decay goes on"),
        "flag": Variable("why the tail is left as it is", dtype=np.int8, flags=FitFlag),
    }
    uses_pit = True

    def needs(self) -> list[type[Statistic]]:
        return [Counts, OddsBins]

    def sums(self, extent: Extent) -> Rows:
        """Each exceedance's series, log odds, surprise and weight."""
        return Rows(np.int32, np.float64, np.float64, np.float64)

    def add(self, sums: Rows, cases: Judged) -> None:
        events, query = cases.events, cases.query
        if not len(rows := events.case):
            return
        # From log probabilities, as a PIT rounds to 1 long before a thin tail has ended.
        part = cases.distribution.take(rows)
        given = part.log_tail_anywhere(
            query.thresholds[rows if len(query.thresholds) > 1 else [0], 0]
        )
        (beyond, reaching), v = part.log_jump(query.y[rows]), cases.slab.uniforms[rows]
        surprise = np.maximum(given - np.logaddexp(beyond + np.log(v), reaching + np.log1p(-v)), 0)
        log_odds = np.broadcast_to(given - np.log(-np.expm1(given)), len(rows))
        sums.append(events.series, log_odds, surprise, events.weight)

    def finish(self, sums: Rows, found: Found) -> dict[str, Array]:
        series, log_odds, surprise, weight = sums.columns()
        is_foreseen = np.isfinite(surprise)
        if (unforeseen := np.sum(~is_foreseen)) > 0.02 * len(series) + 1:
            raise InputError(
                f"{unforeseen} of {len(series)} exceedances lie beyond the end of their forecast, "
                "where "
                "no repair can give them a chance: use a family with an unbounded tail, such as "
                "the logistic of fit_emos."
            )
        order = np.flatnonzero(is_foreseen)
        order = order[np.lexsort((surprise[order], series[order]))]
        bins = found[OddsBins]["bins"]
        starts = np.searchsorted(series[order], np.arange(len(bins) + 1))
        result = np.tile(np.array([*Splice(), FitFlag.TOO_FEW_EXCEEDANCES], float), (len(bins), 1))
        for s in np.flatnonzero(np.diff(starts) >= FEWEST_EXCEEDANCES):
            own = order[starts[s] : starts[s + 1]]
            result[s] = _fit(bins[s], log_odds[own], surprise[own], weight[own])
        return dict(zip(self.variables, result.T, strict=True))


def _fit(bins: Array, log_odds: Array, surprise: Array, weight: Array) -> list[float]:
    # Weights then count as many exceedances as they are worth.
    unit = np.sum(weight**2) / weight.sum()
    cases, total, events = bins[bins[:, 0] > 0].T / unit
    splice, odds_kept = fit_odds(total / cases, cases, events) if events.any() else (Splice(), 0.0)
    splice, excess_kept = fit_excesses(splice, log_odds, surprise, weight / unit)
    return [
        *map(float, splice),
        FitFlag.FITTED if odds_kept or excess_kept else FitFlag.NO_FAULT_TO_REPAIR,
    ]


@compiled
def _add(sums: Array, runs: Array, weights: Array, exceeds: Array, log_odds: Array) -> None:
    for first, stop, cell in runs:
        for i in range(first, stop):
            # A certain forecast stays certain, and so has no say.
            if np.isfinite(log_odds[i, 0]):
                x, w = (
                    min(max(log_odds[i, 0], -_FURTHEST), _FURTHEST),
                    weights[i] if len(weights) else 1.0,
                )
                own = sums[cell, np.uint32((x + _FURTHEST) * _PER_UNIT + 0.5)]
                own[0] += w
                own[1] += w * x
                own[2] += w * exceeds[i, 0]
