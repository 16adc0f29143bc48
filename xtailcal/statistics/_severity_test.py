"""Neyman's smooth test of the excess PITs, in their first two Legendre polynomials.

It sees PITs that lean to one end, or to both, whatever the number of exceedances.
"""

from collections.abc import Mapping

import numpy as np

from xtailcal._types import Array
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.statistics._blocks import BlockCounts, BlockCurves
from xtailcal.statistics._calibration import allowance
from xtailcal.statistics._independent_events import IndependentEvents, Storms
from xtailcal.statistics._occurrence import Occurrence
from xtailcal.statistics._pit_moments import PitMoments
from xtailcal.statistics._reasons import FEWEST_BLOCKS, FEWEST_EVENTS


class SeverityTest(Statistic):
    variables = {"severity_pvalue": Variable("p-value of the smooth test of severity")}

    def needs(self) -> list[type[Statistic]]:
        own = [BlockCounts, BlockCurves, Storms] if self.settings.n_blocks else [PitMoments]
        return [Occurrence, IndependentEvents, *own]

    def finish(self, sums: None, found: Found) -> dict[str, Array]:
        if self.settings.n_blocks:
            pvalue = _blocked(found, allowance(self.settings))
        else:
            first, second = _legendre(found[Occurrence]["observed"], found[PitMoments])
            pvalue = np.exp(-(first**2 + second**2) / found[PitMoments]["squared_weight"] / 2)
        enough = found[IndependentEvents]["independent_events"] >= FEWEST_EVENTS
        return {"severity_pvalue": np.where(enough, pvalue, np.nan)}


def _legendre(weight: Array, sums: Mapping[str, Array]) -> tuple[Array, Array]:
    """Sums whose terms have mean zero and variance one, and are uncorrelated."""
    first = 3**0.5 * (2 * sums["pit"] - weight)
    return first, 5**0.5 * (6 * sums["pit_squared"] - 6 * sums["pit"] + weight)


def _blocked(found: Found, widening: float) -> Array:
    """Hotelling's test that the blocks' two sums have mean zero."""
    observed = found[BlockCounts]["observed"]
    first, second = _legendre(observed, found[BlockCurves])
    a, b = first.sum(axis=1), second.sum(axis=1)
    aa, ab, bb = (np.sum(x, axis=1) for x in (first**2, first * second, second**2))
    n = np.count_nonzero(observed, axis=1)
    explained = (a * a * bb - 2 * a * b * ab + b * b * aa) / (aa * bb - ab**2) / n
    # The sums are skewed as the calibration test's are, and are widened alike.
    explained *= np.clip(found[Occurrence]["occurrence_ratio"], 0.5, 1) / widening
    pvalue = np.clip(1 - explained, 0, 1) ** (n / 2 - 1)
    return np.where((n >= FEWEST_BLOCKS) & ~found[Storms]["too_few"], pvalue, np.nan)
