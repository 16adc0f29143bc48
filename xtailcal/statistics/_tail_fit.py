"""The coefficients that repair a tail. docs/recalibration.md has the formulas."""

from collections.abc import Callable

import numpy as np
import scipy

from xtailcal._errors import InputError
from xtailcal._flags import FitFlag
from xtailcal._types import Array
from xtailcal.engine import (
    EvaluatedBatch,
    Extent,
    Finished,
    ResultVariable,
    Rows,
    Statistic,
    Totals,
)
from xtailcal.forecasts import LEAST_LOG_CHANCE, ONSET_WIDTH, Splice
from xtailcal.statistics._counts import Counts

# Log odds are binned in fifths, as far as this either way.
_FURTHEST, _PER_UNIT = 30, 5


class OddsBins(Statistic):
    """For each bin of log odds, the sums of w, w logit p and w I."""

    def sums(self, extent: Extent) -> Totals:
        shape = [2 * _FURTHEST * _PER_UNIT + 1]
        return Totals(extent, "cases", "log_odds", "events", shape=shape)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        tail = cases.tail
        log_odds = np.log(tail.probability / (1 - tail.probability))
        weight = tail.weight * np.isfinite(log_odds)  # as a certain forecast stays certain
        log_odds = np.clip(log_odds, -_FURTHEST, _FURTHEST)
        bins = ((log_odds + _FURTHEST) * _PER_UNIT + 0.5).astype(np.int64)
        sums.add(
            tail.series,
            bins,
            cases=weight,
            log_odds=weight * log_odds,
            events=weight * tail.exceeds,
        )


class TailFit(Statistic):
    """The coefficients of a `Splice`, from bins of all cases and a row for each exceedance.

    An exceedance's *surprise* is minus the log of the forecast probability of a larger one, given
    that there is one. It is a standard exponential variable if the forecast is right.
    """

    variables = {
        "a": ResultVariable("intercept of the log odds of an exceedance"),
        "b": ResultVariable("slope of the log odds of an exceedance"),
        "c": ResultVariable("intercept of the log scale of the excess"),
        "d": ResultVariable("slope of the log scale in the log probability of an exceedance"),
        "onset": ResultVariable("factor on the density of the smallest excesses"),
        "xi": ResultVariable("shape of the excess, positive for a heavier tail"),
        "knee": ResultVariable("surprise beyond which the forecast's own decay goes on"),
        "flag": ResultVariable("why the tail is left as it is", dtype=np.int8, flags=FitFlag),
    }
    uses_pit = True

    def needs(self) -> list[type[Statistic]]:
        return [Counts, OddsBins]

    def sums(self, extent: Extent) -> Rows:
        """Each exceedance's series, log odds, surprise and weight."""
        return Rows(np.int32, np.float64, np.float64, np.float64)

    def add(self, sums: Rows, cases: EvaluatedBatch) -> None:
        events, query = cases.events, cases.query
        if not len(rows := events.case):
            return
        # From log probabilities, as a PIT rounds to 1 long before a thin tail has ended.
        part = cases.distribution.take(rows)
        given = part.log_tail_anywhere(query.thresholds_of(rows)[:, 0])
        (beyond, reaching), v = part.log_jump(query.y[rows]), cases.batch.uniforms[rows]
        surprise = np.maximum(given - np.logaddexp(beyond + np.log(v), reaching + np.log1p(-v)), 0)
        log_odds = np.broadcast_to(given - np.log(-np.expm1(given)), len(rows))
        sums.append(events.series, log_odds, surprise, events.weight)

    def finish(self, sums: Rows, finished: Finished) -> dict[str, Array]:
        series, log_odds, surprise, weight = sums.columns()
        is_foreseen = np.isfinite(surprise)
        if (unforeseen := np.sum(~is_foreseen)) > _MOST_UNFORESEEN * len(series) + 1:
            raise InputError(
                f"{unforeseen} of {len(series)} exceedances lie beyond the end of their forecast, "
                "where no repair can give them a chance: use a family with an unbounded tail, "
                "such as the logistic of fit_emos."
            )
        order = np.flatnonzero(is_foreseen)
        order = order[np.lexsort((surprise[order], series[order]))]
        bins = np.stack(list(finished[OddsBins].values()), axis=-1)
        starts = np.searchsorted(series[order], np.arange(len(bins) + 1))
        result = np.tile(np.array([*Splice(), FitFlag.TOO_FEW_EXCEEDANCES], float), (len(bins), 1))
        for s in np.flatnonzero(np.diff(starts) >= FEWEST_EXCEEDANCES):
            own = order[starts[s] : starts[s + 1]]
            result[s] = _fit(bins[s], log_odds[own], surprise[own], weight[own])
        return dict(zip(self.variables, result.T, strict=True))


def _fit(bins: Array, log_odds: Array, surprise: Array, weight: Array) -> list[float]:
    """The coefficients of one series, and then its `FitFlag`."""
    # Weights then count as many exceedances as they are worth.
    unit = np.sum(weight**2) / weight.sum()
    cases, total, events = bins[bins[:, 0] > 0].T / unit
    splice, odds_kept = fit_odds(total / cases, cases, events) if events.any() else (Splice(), 0.0)
    splice, excess_kept = fit_excesses(splice, log_odds, surprise, weight / unit)
    flag = FitFlag.FITTED if odds_kept or excess_kept else FitFlag.NO_FAULT_TO_REPAIR
    return [*map(float, splice), flag]


# With fewer exceedances, a tail is left as it is.
FEWEST_EXCEEDANCES = 15
# Up to this share of the exceedances, and one more, may lie beyond the end of their forecast.
_MOST_UNFORESEEN = 0.02
# The deviations of normal penalties round no change: the shift and slope of the log odds; and the
# log scale, its slope, the log onset and xi.
_ODDS_PRIOR, _EXCESS_PRIOR = np.array([1.0, 0.4]), np.array([0.7, 0.3, 0.5, 0.3])
_ODDS_BOUNDS = [(None, None), (-0.95, None)]
_EXCESS_BOUNDS = [(-10, 10), (-1, 1), (-2, 2), (0, 0.5)]
# The repair is carried so much further than the most surprising excess that it has seen.
_REACH = 1.5

Loss = Callable[[Array], tuple[float, Array]]


def fit_odds(log_odds: Array, cases: Array, events: Array) -> tuple[Splice, float]:
    """Logistic regression on bins of cases, and how much of it was kept."""
    information = cases * scipy.special.expit(log_odds) * scipy.special.expit(-log_odds) + events
    centre = np.average(log_odds, weights=information)
    design = np.stack([np.ones(len(cases)), log_odds - centre])

    def loss(change: Array) -> tuple[float, Array]:
        repaired = log_odds + change @ design
        value = cases @ np.logaddexp(0, repaired) - events @ repaired
        return value, design @ (cases * scipy.special.expit(repaired) - events)

    (shift, slope), kept = _shrunk(loss, _ODDS_PRIOR, _ODDS_BOUNDS, events.sum())
    return Splice(a=shift - slope * centre, b=1 + slope), kept


def fit_excesses(
    splice: Splice, log_odds: Array, surprise: Array, weights: Array
) -> tuple[Splice, float]:
    """Fit the size of the excess by maximum likelihood. Also gives how much of the fit was kept."""
    log_chance = np.maximum(splice.log_chances(log_odds)[0], LEAST_LOG_CHANCE)
    centre = np.average(log_chance, weights=weights)
    log_chance = log_chance - centre

    def loss(change: Array) -> tuple[float, Array]:
        """Minus the log likelihood, and its gradient. The steps are those of `Splice.surprise`."""
        log_scale = change[0] + change[1] * log_chance
        onset = np.exp(change[2])
        xi = max(change[3], 1e-7)  # as it divides

        scaled = surprise * np.exp(-log_scale)
        nearness = np.exp(-scaled / ONSET_WIDTH)
        eased = scaled - (1 - onset) * ONSET_WIDTH * (1 - nearness)
        easing_slope = 1 - (1 - onset) * nearness
        bent = np.log1p(xi * eased)

        by_eased = (1 + xi) / (1 + xi * eased)
        by_scale = 1 - scaled * (
            by_eased * easing_slope - (1 - easing_slope) / easing_slope / ONSET_WIDTH
        )
        by_onset = onset * (by_eased * ONSET_WIDTH * (1 - nearness) - nearness / easing_slope)
        by_xi = (by_eased * eased - bent / xi) / xi
        value = np.sum(weights * ((1 + 1 / xi) * bent - np.log(easing_slope) + log_scale))
        gradient = [np.sum(weights * x) for x in (by_scale, by_scale * log_chance, by_onset, by_xi)]
        return value, np.array(gradient)

    (scale, slope, log_onset, xi), kept = _shrunk(
        loss, _EXCESS_PRIOR, _EXCESS_BOUNDS, weights.sum()
    )
    knee = _REACH * surprise.max() if kept else 0.0
    fitted = splice._replace(
        c=scale - slope * centre, d=slope, onset=np.exp(log_onset), xi=xi, knee=knee
    )
    return fitted, kept


def _shrunk(loss: Loss, prior: Array, bounds: list, size: float) -> tuple[Array, float]:
    """The penalised fit, drawn towards no change by the share of its gain that chance would give.

    That is James and Stein's rule, with twice the gain in log likelihood for the squared distance.
    """

    def penalised(change: Array) -> tuple[float, Array]:
        value, gradient = loss(change)
        value += np.sum((change / prior) ** 2) / 2
        return value / size, (gradient + change / prior**2) / size

    start = np.zeros(len(prior))
    options = {"ftol": 1e-13, "gtol": 1e-7}
    found = scipy.optimize.minimize(
        penalised, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    gain = 2 * (loss(start)[0] - loss(found)[0])
    kept = 1 - len(prior) / gain if gain > len(prior) else 0.0
    return kept * found + 0.0, kept  # adding zero turns -0.0 into 0.0
