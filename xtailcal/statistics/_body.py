"""The bias and the spread of the whole forecast, which are behind many a fault in its tail."""

import numpy as np
import scipy.special

from xtailcal._types import Array
from xtailcal.engine import Finished, ResultVariable, Statistic
from xtailcal.statistics._all_cases import AllCases
from xtailcal.statistics._counts import Counts, by_series

_DECILES = np.arange(1, 10) / 10
# Shares are kept this far from 0 and 1, whose normal scores are infinite.
_LEAST_SHARE = 1e-4
# The fitted spread is kept within this factor of 1.
_WIDEST_SPREAD = 20
# PITs whose mean normal score is beyond this, and whose curve is flat, all lie at one end.
_EXTREME_SCORE, _FLAT_SLOPE = 3, 1e-6


class Body(Statistic):
    """The bias and spread of the whole forecast, from the ordinary PITs of all cases."""

    variables = {
        "body_shift": ResultVariable(
            "how far the observations lie towards the tail, in forecast spreads"
        ),
        "body_spread": ResultVariable("spread of the observations over that of the forecasts"),
    }

    def needs(self) -> list[type[Statistic]]:
        return [Counts, AllCases]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        totals = finished[AllCases]["by_cell"].tenths.cumsum(axis=1)
        shift, spread = shift_and_spread(_DECILES, totals[:, :-1] / totals[:, -1:])
        like = finished[Counts]["n_cases"]
        return {"body_shift": by_series(shift, like), "body_spread": by_series(spread, like)}


class Bias(Statistic):
    """The mean error in the data's units, which the PITs alone can belie.

    A model that drizzles on dry days lies above most observations, even with too little rain.
    """

    variables = {
        "mean_error": ResultVariable("mean of the forecast less the observation", is_measured=True),
        "rms_error": ResultVariable("root mean square of that difference", is_measured=True),
    }

    def needs(self) -> list[type[Statistic]]:
        return [Counts, AllCases]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        of_cells, like = finished[AllCases]["by_cell"], finished[Counts]["n_cases"]
        return {
            "mean_error": by_series(of_cells.error / of_cells.weight, like),
            "rms_error": by_series(np.sqrt(of_cells.error_squared / of_cells.weight), like),
        }


@np.errstate(all="ignore")
def shift_and_spread(u: Array, shares: Array) -> tuple[Array, Array]:
    """The mean and standard deviation of the PITs' normal scores, which are ideally 0 and 1.

    `shares` is the PITs' distribution function at `u`, on its last axis. A weighted line is drawn
    through the central part of its probit plot, so neither tail has a say, and a mere bias leaves
    the spread at one.
    """
    is_central = np.abs(u - 0.5) < 0.401
    shares = np.clip(shares[..., is_central], _LEAST_SHARE, 1 - _LEAST_SHARE)
    ideal, observed = scipy.special.ndtri(u[is_central]), scipy.special.ndtri(shares)

    # One over the sampling variance of each observed score.
    weights = np.exp(-(observed**2)) / (shares * (1 - shares))
    weights /= weights.sum(axis=-1, keepdims=True)
    ideal_mean, observed_mean = (np.sum(weights * x, axis=-1) for x in (ideal, observed))
    centred = ideal - ideal_mean[..., None]
    slope = np.sum(weights * centred * observed, axis=-1) / np.sum(weights * centred**2, axis=-1)

    # With all PITs at one end, only the shift is known.
    has_spread = (slope > _FLAT_SLOPE) | (np.abs(observed_mean) < _EXTREME_SCORE)
    spread = np.where(has_spread, 1 / np.clip(slope, 1 / _WIDEST_SPREAD, _WIDEST_SPREAD), np.nan)
    shift = ideal_mean - observed_mean * np.nan_to_num(spread, nan=1)
    return shift, np.where(np.isnan(slope), np.nan, spread)
