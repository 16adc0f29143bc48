"""Fitting one splice: the odds of an exceedance, and then the size of its excess."""

from collections.abc import Callable

import numpy as np
import scipy

from xtailcal._types import Array
from xtailcal.forecasts._splice import LEAST_LOG_CHANCE, ONSET_WIDTH, Splice

FEWEST_EXCEEDANCES = 15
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
    """By the likelihood of each exceedance's `surprise`, which is exponential if all is right."""
    log_chance = np.maximum(splice.log_chances(log_odds)[0], LEAST_LOG_CHANCE)
    centre = np.average(log_chance, weights=weights)
    log_chance = log_chance - centre

    def loss(change: Array) -> tuple[float, Array]:
        log_scale, onset, xi = (
            change[0] + change[1] * log_chance,
            np.exp(change[2]),
            max(change[3], 1e-7),
        )
        scaled = surprise * np.exp(-log_scale)
        near = np.exp(-scaled / ONSET_WIDTH)
        eased, slope = scaled - (1 - onset) * ONSET_WIDTH * (1 - near), 1 - (1 - onset) * near
        bent, by_eased = np.log1p(xi * eased), (1 + xi) / (1 + xi * eased)
        by_scale = 1 - scaled * (by_eased * slope - (1 - slope) / slope / ONSET_WIDTH)
        terms = [
            (1 + 1 / xi) * bent - np.log(slope) + log_scale,
            by_scale,
            by_scale * log_chance,
            onset * (by_eased * ONSET_WIDTH * (1 - near) - near / slope),
            (by_eased * eased - bent / xi) / xi,
        ]
        value, *gradient = (np.sum(weights * term) for term in terms)
        return value, np.array(gradient)

    (scale, slope, log_onset, xi), kept = _shrunk(
        loss, _EXCESS_PRIOR, _EXCESS_BOUNDS, weights.sum()
    )
    knee = _REACH * surprise.max() if kept else 0.0
    return splice._replace(
        c=scale - slope * centre, d=slope, onset=np.exp(log_onset), xi=xi, knee=knee
    ), kept


def _shrunk(loss: Loss, prior: Array, bounds: list, size: float) -> tuple[Array, float]:
    """The penalised fit, drawn towards no change by the share of its gain that chance would give.

    That is James and Stein's rule, with twice the gain in log likelihood for the squared distance.
    """

    def penalised(change: Array) -> tuple[float, Array]:
        value, gradient = loss(change)
        return (value + np.sum((change / prior) ** 2) / 2) / size, (
            gradient + change / prior**2
        ) / size

    start = np.zeros(len(prior))
    options = {"ftol": 1e-13, "gtol": 1e-7}
    found = scipy.optimize.minimize(
        penalised, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    gain = 2 * (loss(start)[0] - loss(found)[0])
    kept = 1 - len(prior) / gain if gain > len(prior) else 0.0
    return kept * found + 0.0, kept
