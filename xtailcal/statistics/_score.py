"""Score intervals for independent cases, which cover where few events or heavy weights defeat the
delta method: each limit is judged by the variance that it would itself imply.
"""

import numpy as np
import scipy.special

from xtailcal._types import Array
from xtailcal.engine._statistic import Found
from xtailcal.statistics._calibration import NullVariance
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._occurrence import Occurrence


def has_few_heavy_weights(found: Found) -> Array:
    worth = found[Occurrence]["expected"] ** 2 / found[NullVariance]["variance"]
    return (worth < 50) & (found[Counts]["expected_exceedances"] > 1.5 * worth)


def of_ratio(value: Array, squares: tuple[Array, ...], found: Found, level: float) -> Array:
    """The r with (value - r)^2 = z^2 r v, for the variance v per unit of the ratio.

    The forecasts' own v holds if they are right. The cases' own takes over if it is clearly larger.
    """
    (aa, ab, bb), expected = squares, found[Occurrence]["expected"]
    variance, sharpness, grain = found[NullVariance].values()
    own = variance * (1 + grain) ** 2 * (1 - sharpness * np.minimum(value, 1))
    seen = np.maximum(aa - value * (2 * ab - value * bb), 0) / value
    half = scipy.special.ndtri((1 + level) / 2) ** 2 * np.fmax(own, seen / 2) / expected**2 / 2
    margin = np.sqrt(half * (2 * value + half))
    return np.stack([value + half - margin, value + half + margin])


def of_share(value: Array, events: Array, level: float) -> Array:
    """Wilson's interval."""
    half = scipy.special.ndtri((1 + level) / 2) ** 2 / events / 2
    margin = np.sqrt(half * (2 * np.maximum(value * (1 - value), 0) + half))
    return np.stack([value + half - margin, value + half + margin]) / (1 + 2 * half)


def of_mean(value: Array, delta: Array, events: Array, level: float) -> Array:
    """For PITs: the `delta` limits, with their variance drawn towards that of uniform ones."""
    uniform = scipy.special.ndtri((1 + level) / 2) ** 2 / 12 / events
    seen = ((delta[1] - delta[0]) / 2) ** 2
    margin = np.sqrt((events * seen + 30 * uniform) / (events + 29))
    return np.stack([value - margin, value + margin])
