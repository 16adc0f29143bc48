"""The calibration test: what its two forms share, and the form for independent cases.

It rests on D(u) = sum w (I 1{z <= u} - u p), which is E (R(u) - u) for the combined ratio R. For
independent cases of a calibrated forecast, D has the covariance V (min(u, v) - c u v).
docs/verdicts.md derives it.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.special

from xtailcal._compile import compiled
from xtailcal._flags import Reason
from xtailcal._types import Array
from xtailcal.engine import EvaluatedBatch, Extent, Finished, ResultVariable, Statistic, Totals
from xtailcal.statistics._counts import Counts, first_reason, too_few_events
from xtailcal.statistics._ratios import Distances, Occurrence

TEST_VARIABLES = {
    "calibration_statistic": ResultVariable(
        "scaled supremum distance of the combined ratio from the diagonal"
    ),
    "calibration_pvalue": ResultVariable("p-value of the test of the combined ratio"),
    "calibration_band": ResultVariable("half-width of the simultaneous band round the diagonal"),
    "calibration_reason": ResultVariable(
        "why the test of the combined ratio gives no p-value", dtype=np.int8, flags=Reason
    ),
}
# Simulated suprema that equal the observed one, but for float32's rounding, count as reaching it.
TIE = 1 - 1e-5
# The suprema of so many series times resamples are held together.
_SUPREMA_AT_ONCE = 2**16


class NullVariance(Statistic):
    """The ``variance`` V and the ``sharpness`` c of D, and the mean ``member_weight`` g.

    With the `TailTable.joint_probability` q, they are V = sum w^2 q and c = sum w^2 q^2 / V.
    """

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, "variance", "second_moment", "member_weight")

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        tail = cases.tail
        variance = tail.weight**2 * tail.joint_probability
        sums.add(
            tail.series,
            variance=variance,
            second_moment=variance * tail.joint_probability,
            member_weight=variance * tail.member_weight,
        )

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        return {
            "variance": sums["variance"],
            "sharpness": np.minimum(sums["second_moment"] / sums["variance"], 1),
            "member_weight": sums["member_weight"] / sums["variance"],
        }


def series_groups(series: Array, resamples: int) -> list[Array]:
    """The `series` in groups whose resampled suprema fit the cache together."""
    size = max(1, _SUPREMA_AT_ONCE // resamples)
    return [series[start : start + size] for start in range(0, len(series), size)]


def among_resamples(gaps: Array, suprema: Array, level: float) -> tuple[Array, Array]:
    """The p-values and critical values of `gaps`, among float32 `suprema` (series, resample)."""
    resamples = suprema.shape[1]
    # Which of the sorted resamples a statistic must pass for a p-value of at most 1 - level.
    rank = resamples - math.floor((1 - level) * (resamples + 1) + 1e-9)
    reaching = np.count_nonzero(suprema >= (gaps * TIE).astype(np.float32)[:, None], axis=1)
    critical = np.full(len(gaps), np.inf)
    if rank < resamples:
        critical[:] = np.partition(suprema, rank, axis=1)[:, rank]
    return (1 + reaching) / (1 + resamples), critical / TIE


# From this many expected exceedances on, the Gaussian limit serves.
_GAUSSIAN_FROM = 200


class IndependentTest(Statistic):
    """For independent cases: by the Gaussian limit of D, or by simulation for few events.

    For ranks, the members' share is itself random. D then keeps the form of its covariance, with
    1 - c multiplied by (1 + g)^2. "The calibration test" in docs/verdicts.md derives it.
    """

    variables = TEST_VARIABLES

    def needs(self) -> list[type[Statistic]]:
        return [Counts, Occurrence, NullVariance, Distances]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        observed, expected = finished[Occurrence]["observed"], finished[Occurrence]["expected"]
        variance, sharpness, member_weight = finished[NullVariance].values()
        supremum = np.where(expected > 0, finished[Distances]["sup_distance"] * expected, observed)
        reason = first_reason(finished[Counts]["n_cases"], too_few_events(finished), blocked=False)
        is_tested = reason == Reason.NONE
        # Weighted cases behave like a smaller number of equal ones, each of this weight.
        unit = variance * (1 + member_weight) / (expected + member_weight * observed)
        n_effective = variance / unit**2

        pvalue, critical = np.full((2, len(supremum)), np.nan)
        many = is_tested & (n_effective >= _GAUSSIAN_FROM)
        if many.any():
            endpoint_variance = (1 + member_weight[many]) ** 2 * (1 - sharpness[many])
            deviation = np.sqrt(variance[many])
            pvalue[many] = supremum_survival(supremum[many] / deviation, 1 - endpoint_variance)
            critical[many] = (
                _supremum_quantile(self.settings.level)(endpoint_variance**0.5) * deviation
            )

        few = np.flatnonzero(is_tested & (n_effective < _GAUSSIAN_FROM))
        for rows in series_groups(few, self.settings.resamples):
            arrivals = _arrivals(self.settings.resamples, self.settings.seed)
            simulated = _simulate(n_effective[rows], sharpness[rows], member_weight[rows], arrivals)
            in_events = supremum[rows] / unit[rows]
            counted, critical[rows] = among_resamples(in_events, simulated, self.settings.level)
            bound = _poisson_bound(in_events / (1 + member_weight[rows]), n_effective[rows])
            pvalue[rows] = np.minimum(counted, bound)
            critical[rows] *= unit[rows]

        pvalue[is_tested & (variance == 0)] = 0  # there are exceedances, each given no chance
        return {
            "calibration_statistic": supremum / np.sqrt(variance),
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
    # A term is negligible once k x passes 4.5.
    for k in range(1, math.ceil(4.5 / x.min(initial=np.inf)) + 2):
        near, far = (
            scipy.special.log_ndtr(side * x / spread - 2 * k * x * spread) for side in (1, -1)
        )
        total -= (-1) ** k * np.exp(near - 2 * c * (k * x) ** 2) * -np.expm1(far - near)
    return np.clip(2 * total, 0, 1)


@functools.cache
def _supremum_quantile(level: float) -> Callable[[Array], Array]:
    """The critical value against sqrt(1 - c), which is at most 2, for an ensemble of one."""
    from scipy.interpolate import CubicSpline
    from scipy.optimize import elementwise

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
    # Eight standard deviations beyond the largest mean that is simulated.
    rows = int(_GAUSSIAN_FROM + 8 * math.sqrt(_GAUSSIAN_FROM)) + 12
    waits = np.random.default_rng(seed).standard_exponential((rows, resamples), np.float32)
    return waits.cumsum(axis=0)


@compiled
def _simulate(means: Array, sharpness: Array, member_weight: Array, arrivals: Array) -> Array:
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
            expected = means[s] + member_weight[s] * (means[s] - count)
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
                # Not a comparison, which becomes a masked store: that is several times as slow.
                supremum[b] = np.fmax(distance, supremum[b])
    return result
