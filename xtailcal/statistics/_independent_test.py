"""The calibration test for independent cases: by its Gaussian limit, or else by simulation."""

import functools
import math

import numpy as np
import scipy.special
from scipy.interpolate import CubicSpline
from scipy.optimize import elementwise

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._statistic import Found, Statistic
from xtailcal.statistics._calibration import (
    TEST_VARIABLES,
    TIE,
    NullVariance,
    among_resamples,
    batches,
    too_few_events,
)
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._distances import Distances
from xtailcal.statistics._occurrence import Occurrence
from xtailcal.statistics._reasons import first_reason

# From this many expected exceedances on, the Gaussian limit serves.
_MANY = 200


class IndependentTest(Statistic):
    variables = TEST_VARIABLES

    def needs(self) -> list[type[Statistic]]:
        return [Counts, Occurrence, NullVariance, Distances]

    def finish(self, sums: None, found: Found) -> dict[str, Array]:
        observed, expected = found[Occurrence]["observed"], found[Occurrence]["expected"]
        variance, sharpness, grain = found[NullVariance].values()
        gap = np.where(expected > 0, found[Distances]["sup_distance"] * expected, observed)
        reason = first_reason(found[Counts]["n_cases"], too_few_events(found), blocked=False)
        pvalue, critical = np.full((2, len(gap)), np.nan)

        # Weighted cases behave like a smaller number of equal ones, each of this weight.
        unit = variance * (1 + grain) / (expected + grain * observed)
        mean, steps = variance / unit**2, gap / unit
        if (many := (reason == 0) & (mean >= _MANY)).any():
            c = (1 - (1 + grain) ** 2 * (1 - sharpness))[many]
            spread = np.sqrt(variance[many])
            pvalue[many] = supremum_survival(gap[many] / spread, c)
            critical[many] = _supremum_quantile(self.settings.level)(np.sqrt(1 - c)) * spread
        for rows in batches(
            np.flatnonzero((reason == 0) & (mean < _MANY)), self.settings.resamples
        ):
            arrivals = _arrivals(self.settings.resamples, self.settings.seed)
            suprema = _simulate(mean[rows], sharpness[rows], grain[rows], arrivals)
            pvalue[rows], critical[rows] = among_resamples(
                steps[rows], suprema, self.settings.level
            )
        few = ~many & (reason == 0)
        pvalue[few] = np.minimum(pvalue[few], _poisson_bound((steps / (1 + grain))[few], mean[few]))
        critical[few] *= unit[few]
        pvalue[(reason == 0) & (variance == 0)] = 0  # exceedances, each given no chance
        return {
            "calibration_statistic": gap / np.sqrt(variance),
            "calibration_pvalue": pvalue,
            "calibration_band": critical / expected,
            "calibration_reason": reason,
        }


def supremum_survival(x: Array, c: Array) -> Array:
    """P(sup |X| >= x) over [0, 1], for the Gaussian process with covariance min(u, v) - c u v.

    X is a Brownian bridge from 0 to a normal endpoint of variance 1 - c. The series is the
    reflection formula for such a bridge, averaged over the endpoint.
    """
    x = np.maximum(x, 0.2)  # below which the probability is 1 to twelve digits
    spread = np.sqrt(np.maximum(1 - c, 1e-18))
    total = scipy.special.ndtr(-x / spread)
    for k in range(1, math.ceil(4.5 / x.min(initial=np.inf)) + 2):
        near, far = (
            scipy.special.log_ndtr(side * x / spread - 2 * k * x * spread) for side in (1, -1)
        )
        total -= (-1) ** k * np.exp(near - 2 * c * (k * x) ** 2) * -np.expm1(far - near)
    return np.clip(2 * total, 0, 1)


@functools.cache
def _supremum_quantile(level: float) -> CubicSpline:
    """The critical value against sqrt(1 - c), which is at most 2, for an ensemble of one."""

    def excess(x: Array, c: Array) -> Array:
        return np.log(supremum_survival(x, c) / (1 - level))

    spread = np.linspace(0, 2, 201)
    return CubicSpline(spread, elementwise.find_root(excess, (0.2, 16.0), args=(1 - spread**2,)).x)


def _poisson_bound(gap: Array, mean: Array) -> Array:
    """Bennett's bound for a Poisson process, the widest case. It resolves very small p-values."""
    above = scipy.special.kl_div(mean + gap, mean)
    below = scipy.special.kl_div(mean - gap * TIE, mean)
    return np.exp(-above) + np.exp(-below)


@functools.lru_cache(maxsize=2)
def _arrivals(resamples: int, seed: int) -> Array:
    """(arrival, resample): the times of a Poisson process, which scale to sorted uniforms."""
    rows = int(_MANY + 8 * math.sqrt(_MANY)) + 12
    waits = np.random.default_rng(seed).standard_exponential((rows, resamples), np.float32)
    return waits.cumsum(axis=0)


@compiled
def _simulate(means: Array, sharpness: Array, grain: Array, arrivals: Array) -> Array:
    """(series, resample): sup |D| in simulated calibrated archives.

    Each has a binomial number of exceedances with the real mean and variance, and uniform PITs.
    """
    resamples = arrivals.shape[1]
    result, slopes = np.empty((len(means), resamples), np.float32), np.empty(resamples, np.float32)
    for s in range(len(means)):
        suprema = result[s]
        trials = max(np.rint(means[s] / max(sharpness[s], 1e-9)), np.ceil(means[s] - 1e-9), 1.0)
        chance = min(means[s] / trials, 1 - 1e-12)
        log_mass, odds = trials * math.log1p(-chance), chance / (1 - chance)
        # Resamples take their counts in rising order, from evenly spaced quantiles.
        starts, cumulative, done = np.zeros(len(arrivals), np.int64), 0.0, 0
        count = 0
        while done < resamples:
            cumulative += math.exp(log_mass)
            last = count == len(arrivals) - 1 or count >= trials
            stop = resamples if last else min(resamples, int(cumulative * resamples + 0.5))
            expected = means[s] + grain[s] * (means[s] - count)
            for b in range(done, stop):
                slopes[b], suprema[b] = expected / arrivals[count, b], abs(count - expected)
            starts[count], done = stop, stop
            log_mass += math.log(odds * max(trials - count, 1.0) / (count + 1))
            count += 1
        for i in range(count - 1):
            times, slope, supremum = (
                arrivals[i, starts[i] :],
                slopes[starts[i] :],
                suprema[starts[i] :],
            )
            middle, half = np.float32(i + 0.5), np.float32(0.5)
            for b in range(len(times)):
                distance = abs(times[b] * slope[b] - middle) + half
                supremum[b] = distance if distance > supremum[b] else supremum[b]
    return result
