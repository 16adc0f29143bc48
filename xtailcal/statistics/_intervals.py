"""What all pointwise confidence intervals share: their variables, and when they are withheld."""

import numpy as np

from xtailcal._types import Array
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.statistics._blocks import BlockCounts
from xtailcal.statistics._calibration import too_few_events
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._independent_events import Storms
from xtailcal.statistics._reasons import FEWEST_EVENTS, Reason, first_reason

_SIDES = ("lower", "upper")


def limits_of(name: str, long_name: str, axis: str | None = None) -> dict[str, Variable]:
    return {
        f"{name}_{side}": Variable(f"{side} confidence limit of the {long_name}", axis)
        for side in _SIDES
    }


OCCURRENCE_LIMITS = limits_of("occurrence_ratio", "occurrence ratio")
CURVE_LIMITS = limits_of("combined_ratio", "combined ratio", "u")
CURVE_LIMITS |= limits_of("severity_ratio", "severity ratio", "u")
MEAN_PIT = {"mean_excess_pit": Variable("mean excess PIT")}
MEAN_PIT |= limits_of("mean_excess_pit", "mean excess PIT")


class IntervalReason(Statistic):
    variables = {
        "interval_reason": Variable("why there is no confidence interval", None, np.int8, Reason)
    }

    def needs(self) -> list[type[Statistic]]:
        if not self.settings.n_blocks:
            return [Counts]
        return [BlockCounts, Storms] if self.settings.cautious else [BlockCounts]

    def finish(self, sums: None, found: Found) -> dict[str, Array]:
        if self.settings.n_blocks:
            blocks = found[BlockCounts]
            few = np.count_nonzero(blocks["observed"], axis=1) < FEWEST_EVENTS
            few_storms = found[Storms]["too_few"] if self.settings.cautious else False
            return {"interval_reason": first_reason(blocks["n_used"], few, True, few_storms)}
        counts = found[Counts]
        few = (counts["n_exceedances"] == 0) | (self.settings.cautious & too_few_events(found))
        return {"interval_reason": first_reason(counts["n_cases"], few, blocked=False)}


def limits(name: str, bounds: Array, found: Found, most: float | None = None) -> dict[str, Array]:
    """Lower and upper `bounds`, kept within what the ratio can be and withheld for few data."""
    bounds = np.clip(bounds, 0, most)
    bounds[:, found[IntervalReason]["interval_reason"] != Reason.NONE] = np.nan
    return {f"{name}_{side}": bound for side, bound in zip(_SIDES, bounds, strict=True)}
