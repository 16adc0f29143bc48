"""The number of independent events: how many lone exceedances would tell as much as these."""

import numpy as np

from xtailcal._types import Array
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.statistics._blocks import BlockCounts, BlockCurves
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._dependence import Dependence
from xtailcal.statistics._occurrence import Occurrence
from xtailcal.statistics._pit_moments import PitMoments
from xtailcal.statistics._reasons import FEWEST_EVENTS, FEWEST_INDEPENDENT


class IndependentEvents(Statistic):
    variables = {"independent_events": Variable("number of independent exceedances")}

    def needs(self) -> list[type[Statistic]]:
        own = [BlockCounts, BlockCurves] if self.settings.n_blocks else [PitMoments]
        return [Counts, Occurrence, *own]

    def finish(self, sums: None, found: Found) -> dict[str, Array]:
        observed = found[Occurrence]["observed"]
        if self.settings.n_blocks:
            variance = np.fmax.reduce(_block_variances(found))
        else:
            variance = found[PitMoments]["squared_weight"]
        return {
            "independent_events": np.fmin(observed**2 / variance, found[Counts]["n_exceedances"])
        }


def _block_variances(found: Found) -> list[Array]:
    """Each is the number of exceedances if they come alone, and grows with their clusters."""
    blocks, pit = found[BlockCounts], found[BlockCurves]["pit"]
    observed, total = blocks["observed"], found[Occurrence]["observed"][:, None]
    n_used = blocks["n_used"][:, None]
    residuals = (
        observed - blocks["used"] * total / n_used,
        observed - blocks["expected"] * found[Occurrence]["occurrence_ratio"][:, None],
        12**0.5 * (pit - observed * pit.sum(axis=1, keepdims=True) / total),
    )
    few = np.where(n_used[:, 0] > 1, n_used[:, 0] / (n_used[:, 0] - 1), np.nan)
    lone = np.where(n_used[:, 0] > 1, 0, total[:, 0] ** 2)
    return [lone, *(few * np.sum(each**2, axis=1) for each in residuals)]


class Storms(Statistic):
    """For blocks: where the independent events are ``too_few`` to tell their own variance, and
    where the archive ``may_lack`` the storms that the forecasts rightly expect.
    """

    def needs(self) -> list[type[Statistic]]:
        return [Counts, Occurrence, IndependentEvents, Dependence]

    def finish(self, sums: None, found: Found) -> dict[str, Array]:
        counts, seen = found[Counts], found[IndependentEvents]["independent_events"]
        cluster = counts["n_cases"] / found[Dependence]["independent_cases"]
        ratio = found[Occurrence]["occurrence_ratio"]
        # So many independent events there would be if extremes came together as all errors do.
        least = np.maximum(counts["expected_exceedances"], counts["n_exceedances"]) / cluster
        doubtful = (cluster > 2) & (least < FEWEST_INDEPENDENT)
        # Events that are fewer than expected may be the small change of a few large storms.
        enough = FEWEST_INDEPENDENT * np.maximum(1 / ratio, 1)
        for_intervals = enough * np.clip(np.sqrt(FEWEST_EVENTS / least), 1, 2)
        return {
            "too_few": (doubtful & (seen < for_intervals)) | (seen < FEWEST_EVENTS),
            "may_lack": doubtful & (seen < enough) & (ratio < 1),
        }
