"""One test of the whole combined ratio. docs/verdicts.md derives it.

It rests on D(u) = sum w (1{y > t, z <= u} - u p), which is E (R(u) - u). For independent cases
of a calibrated forecast, D has the covariance V (min(u, v) - c u v).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.special
from scipy.optimize import elementwise

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.diagnostics._ratios import per_block
from xtailcal.diagnostics._reasons import FEWEST_EVENTS, first_reason
from xtailcal.engine._tally import Sum, Tally

# From this many expected exceedances on, the Gaussian limit serves.
_MANY = 200
# Simulated suprema that equal the observed one, but for float32's rounding, count as reaching it.
_TIE = 1 - 1e-5


class Test(NamedTuple):
    statistic: Array
    pvalue: Array
    band: Array  # the distance from the diagonal beyond which the test rejects
    reason: Array


def independent_test(
    tally: Tally, distance: Array, level: float, resamples: int, seed: int
) -> Test:
    """`distance` is the exact sup |R(u) - u|."""
    expected, observed = tally.total(Sum.EXPECTED), tally.total(Sum.OBSERVED)
    variance = tally.total(Sum.NULL_FIRST)
    sharpness = np.minimum(tally.total(Sum.NULL_SECOND) / variance, 1)
    grain = tally.total(Sum.NULL_GRAIN) / variance
    gap = np.where(expected > 0, distance * expected, observed)
    reason = _reason(tally, False)
    pvalue, critical = np.full((2, *gap.shape), np.nan)

    # Weighted cases behave like a smaller number of equal ones, each of this weight.
    unit = variance * (1 + grain) / (expected + grain * observed)
    effective = variance / unit**2
    if (many := (reason == 0) & (effective >= _MANY)).any():
        c = (1 - (1 + grain) ** 2 * (1 - sharpness))[many]
        spread = np.sqrt(variance[many])
        pvalue[many] = supremum_survival(gap[many] / spread, c)
        critical[many] = _supremum_quantile(level, c) * spread
    if (few := (reason == 0) & (effective < _MANY)).any():
        steps, mean = (gap / unit)[few], effective[few]
        pvalue[few], critical[few] = _simulate(
            steps, mean, sharpness[few], grain[few], _arrivals(mean.max(), resamples, seed),
            _rank(level, resamples),
        )  # fmt: skip
        pvalue[few] = np.minimum(pvalue[few], _poisson_bound(steps / (1 + grain[few]), mean))
        critical[few] *= unit[few]
    impossible = (reason == 0) & (variance == 0)  # exceedances, each given no chance
    pvalue[impossible] = 0
    return Test(gap / np.sqrt(variance), pvalue, critical / expected, reason)


def blocked_test(
    tally: Tally, u: Array, columns: Array, level: float, resamples: int, seed: int
) -> Test:
    """Flip the sign of each block's share of D at random. `columns` picks `u` from the tally's."""
    expected, variance = tally.total(Sum.EXPECTED), tally.total(Sum.NULL_FIRST)
    reason = _reason(tally, True)
    gap = np.abs(tally.curve()[..., columns] - u * expected[..., None]).max(axis=-1)
    pvalue, critical = np.full((2, *gap.shape), np.nan)
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], (resamples, tally.sums.shape[1]))
    observed, forecast = per_block(tally, "combined")
    # An archive that happens to lack its few big storms also understates its own variance.
    widening = np.sqrt(np.clip(expected / tally.total(Sum.OBSERVED), 1, 2))
    for index in zip(*np.nonzero(reason == 0), strict=True):
        shares = (observed[index][:, columns] - u * forecast[index]) * widening[index]
        suprema = np.sort(np.abs(signs @ shares).max(axis=1))
        reaching = np.count_nonzero(suprema >= gap[index] * _TIE)
        # Hoeffding's bound at each u resolves p-values below what resampling can.
        bound = 2 * np.exp(-(gap[index] ** 2) / (2 * np.sum(shares**2, axis=0))).sum()
        pvalue[index] = np.fmin((1 + reaching) / (1 + resamples), bound)
        critical[index] = np.append(suprema, np.inf)[_rank(level, resamples)]
    return Test(gap / np.sqrt(variance), pvalue, critical / expected, reason)


def _reason(tally: Tally, blocked: bool) -> Array:
    events = np.maximum(tally.total(Sum.EVENTS), tally.total(Sum.EXPECTED_EVENTS))
    return first_reason(tally.per_block(Sum.CASES), events < FEWEST_EVENTS, blocked)


def _rank(level: float, resamples: int) -> int:
    """Which of the sorted resamples a statistic must pass for a p-value of at most 1 - level."""
    return resamples - math.floor((1 - level) * (resamples + 1) + 1e-9)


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


def _supremum_quantile(level: float, c: Array) -> Array:
    distinct, inverse = np.unique(c, return_inverse=True)

    def excess(x: Array, c: Array) -> Array:
        return np.log(supremum_survival(x, c) / (1 - level))

    return elementwise.find_root(excess, (0.2, 12.0), args=(distinct,)).x[inverse]


def _poisson_bound(gap: Array, mean: Array) -> Array:
    """Bennett's bound for a Poisson process, the widest case. It resolves very small p-values."""
    above = scipy.special.kl_div(mean + gap, mean)
    below = scipy.special.kl_div(mean - gap * _TIE, mean)
    return np.exp(-above) + np.exp(-below)


def _arrivals(mean: float, resamples: int, seed: int) -> Array:
    """(arrival, resample): the times of a Poisson process, which scale to sorted uniforms.

    Rows are drawn in order, so a result does not depend on how many its neighbours need.
    """
    rows = int(mean + 8 * math.sqrt(mean)) + 12
    waits = np.random.default_rng(seed).standard_exponential((rows, resamples), np.float32)
    return waits.cumsum(axis=0)


@compiled
def _simulate(
    gaps: Array, means: Array, sharpness: Array, grain: Array, arrivals: Array, rank: int
) -> tuple[Array, Array]:
    """The p-value and critical value of sup |D| among simulated calibrated archives.

    Each has a binomial number of exceedances with the real mean and variance, and uniform PITs.
    """
    resamples = arrivals.shape[1]
    pvalues, critical = np.empty(len(gaps)), np.full(len(gaps), np.inf)
    suprema, slopes = np.empty(resamples, np.float32), np.empty(resamples, np.float32)
    for s in range(len(gaps)):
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
        reaching = 0
        for b in range(resamples):
            reaching += suprema[b] >= gaps[s] * _TIE
        pvalues[s] = (1 + reaching) / (1 + resamples)
        if rank < resamples:
            critical[s] = _order_statistic(suprema, rank) / _TIE
    return pvalues, critical


@compiled
def _order_statistic(values: Array, rank: int) -> float:
    """`np.sort(values)[rank]` for values that are not negative, by bisection on their bits."""
    bits, found = values.view(np.int32), np.int32(0)
    for bit in range(30, -1, -1):
        trial, below = np.int32(found | (1 << bit)), np.int32(0)
        for i in range(len(bits)):
            below = np.int32(below + np.int32(bits[i] < trial))
        if below <= rank:
            found = trial
    return np.array([found], np.int32).view(np.float32)[0]
