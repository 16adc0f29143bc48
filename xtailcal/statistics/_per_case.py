"""Values for each case, which are not summed."""

import numpy as np

from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import PerCase, Variable


def _excess_pit(cases: Judged) -> Array:
    assert cases.answer.pit is not None
    return np.where(cases.exceeds & (cases.probability >= 0), cases.answer.pit, np.nan)


def _probability(cases: Judged) -> Array:
    return np.where(np.isnan(cases.slab.y)[:, None], np.nan, cases.probability)


def _joint_share(cases: Judged) -> Array:
    grain = 0 if cases.answer.members is None else 1 / cases.answer.members[:, None]
    return (_probability(cases) + grain * cases.exceeds) / (1 + grain)


EXCESS_PIT = PerCase(
    "excess_pit", Variable("excess probability integral transform"), _excess_pit, uses_pit=True
)
PROBABILITY = PerCase(
    "exceedance_probability", Variable("forecast probability of an exceedance"), _probability
)
JOINT_SHARE = PerCase(
    "exceedance_probability",
    Variable("share of the members and the observation that exceed"),
    _joint_share,
    uses_pit=True,
)


def _quantiles(cases: Judged) -> Array:
    """The levels stand in for thresholds."""
    forecast, n = cases.distribution.as_issued, cases.slab.size
    found = [np.broadcast_to(forecast.quantile(level, n), n) for level in cases.query.thresholds[0]]
    return np.column_stack(found)


QUANTILE = PerCase(
    "forecast_quantile", Variable("quantile of the forecast", is_measured=True), _quantiles
)
