"""The paper's tests, binomial and Kolmogorov-Smirnov, for many series at once."""

import math

import numpy as np
import scipy.special

from xtailcal._compile import AS_WRITTEN, FEW_SERIES, compiled
from xtailcal._types import Array
from xtailcal.engine import Finished, ResultVariable, Statistic
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._ratios import Distances

# Above this, differences of log factorials lose digits. Such results are few, and need no kernel.
_LARGEST = 20_000


class KolmogorovTest(Statistic):
    """The two-sided Kolmogorov-Smirnov test that unweighted excess PITs are uniform."""

    variables = {"ks_pvalue": ResultVariable("p-value of the Kolmogorov-Smirnov test of severity")}

    def needs(self) -> list[type[Statistic]]:
        return [Counts, Distances]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        count = finished[Counts]["n_exceedances"] * (not self.settings.weighted)  # as it takes none
        return {"ks_pvalue": ks_pvalue(finished[Distances]["ks_statistic"], count)}


def ks_pvalue(statistic: Array, count: Array) -> Array:
    """The p-value of each Kolmogorov-Smirnov `statistic`, for a sample of `count` values.

    `scipy.stats.kstwo.sf` is slow to import, and runs Python code for each value, which takes
    seconds for a map of stations. This agrees with it to rounding.
    """
    result, sizes = np.full(statistic.shape, np.nan), count.astype(np.int64)
    is_compiled = (sizes > 0) & (sizes <= _LARGEST) & (sizes.size > FEW_SERIES)
    if is_compiled.any():
        log_factorials = scipy.special.gammaln(np.arange(sizes[is_compiled].max() + 25) + 1.0)
        result[is_compiled] = _survivals(statistic[is_compiled], sizes[is_compiled], log_factorials)
    for i in np.flatnonzero((sizes > 0) & ~is_compiled):
        result.flat[i] = _survival(statistic.flat[i], int(sizes.flat[i]), np.empty(0))
    return np.clip(result, 0, 1)


@compiled
def _survivals(statistics: Array, sizes: Array, log_factorials: Array) -> Array:
    result = np.empty(len(sizes))
    for i in range(len(sizes)):
        result[i] = _survival(statistics[i], sizes[i], log_factorials)
    return result


@compiled(in_numpy=AS_WRITTEN)
def _survival(d: float, n: int, log_factorials: Array) -> float:
    """P(D >= d), by three formulas within the limits of Simard and L'Ecuyer (2011)."""
    if d >= 1 or (n > 140 and d < 0.5 and n * d * d >= 370):
        return 0.0
    if n * d <= 0.5:
        return 1.0
    if d >= 0.5 or (n * d * d > 4 if n <= 140 else n * d * d >= 2.2):
        return 2 * _one_sided(d, n, log_factorials)
    if n <= 140 or n * d**1.5 <= 1.4:
        return 1 - _durbin(d, n, log_factorials)
    return 1 - _pelz_good(d, n)


@compiled(in_numpy=lambda d, n, _: scipy.special.smirnov(n, d))
def _one_sided(d: float, n: int, log_factorials: Array) -> float:
    """The sum of Birnbaum and Tingey (1951)."""
    total = 0.0
    for j in range(n):
        reach = d + j / n
        if reach >= 1:
            break
        ways = log_factorials[n] - log_factorials[j] - log_factorials[n - j]
        total += math.exp(ways + (n - j) * math.log1p(-reach) + (j - 1) * math.log(reach))
    return d * total


@compiled(in_numpy=lambda d, n, _: scipy.stats.kstwo.cdf(d, n))
def _durbin(d: float, n: int, log_factorials: Array) -> float:
    """P(D < d) as an entry of the nth power of Durbin's (1968) matrix, applied to one vector."""
    k = math.ceil(n * d)
    size, h = 2 * k - 1, k - n * d
    # Poisson(1) probabilities, of which those past 20 jumps vanish in double precision.
    jumps = np.exp(-1 - log_factorials[: min(size, 20) + 1])
    at_edge = jumps * (1 - h ** np.arange(len(jumps)))
    corner = (
        jumps[size] * (1 - 2 * h**size + max(2 * h - 1, 0) ** size) if size < len(jumps) else 0.0
    )
    state, following = np.zeros(size), np.zeros(size)
    state[k - 1] = 1
    for _ in range(n):
        following[:] = 0
        following[size - 1] = corner * state[0]
        for jump in range(min(len(jumps), size)):
            source, target = state[1 : size - jump], following[jump : size - 1]
            for j in range(len(source)):
                target[j] += jumps[jump] * source[j]
            if jump:
                following[jump - 1] += at_edge[jump] * state[0]
                following[size - 1] += at_edge[jump] * state[size - jump]
        state, following = following, state
    return state[k - 1] * math.exp(log_factorials[n] - n * math.log(n) + n)


@compiled(in_numpy=AS_WRITTEN)
def _pelz_good(d: float, n: int) -> float:
    """P(D < d) from the expansion of Pelz and Good (1976) in powers of 1 / sqrt(n)."""
    z = d * math.sqrt(n)
    v = z * z
    k0 = k1 = k2 = k3 = 0.0
    for k in range(1, 12):
        h, g = (math.pi * (k - 0.5)) ** 2, (math.pi * k) ** 2
        half, whole = math.exp(-h / (2 * v)), math.exp(-g / (2 * v))
        k0 += half
        k1 += half * (h - v) / (6 * z**3)
        k2 += (
            half * (2 * v**2 * (3 * v + 1) + h * v * (2 * v - 5) + h**2 * (1 - 2 * v)) / (72 * v**3)
        )
        k2 -= whole * g / (36 * v)
        cubic = h**3 * (5 - 30 * v) + h**2 * v * (212 * v - 60) + h * v**2 * (135 - 96 * v)
        k3 += half * (cubic - 30 * v**3 * (1 + 3 * v)) / (6480 * z**9)
        k3 += whole * g * (3 * v - g) / (216 * z**5)
    return math.sqrt(2 * math.pi) / z * (k0 + k1 / n**0.5 + k2 / n + k3 / n**1.5)


class BinomialTest(Statistic):
    """The two-sided test of `scipy.stats.binomtest`, with the mean of p. It takes no weights."""

    variables = {"binomial_pvalue": ResultVariable("p-value of the binomial test of occurrence")}

    def needs(self) -> list[type[Statistic]]:
        return [Counts]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        counts = finished[Counts]
        cases = counts["n_cases"] * (not self.settings.weighted)  # as it takes no weights
        pvalue = binomial_pvalue(counts["n_exceedances"], cases, counts["expected_exceedances"])
        return {"binomial_pvalue": pvalue}


def binomial_pvalue(events: Array, cases: Array, expected: Array) -> Array:
    """The probability of all counts that are no likelier than `events`. NaN without cases."""
    result = np.where(cases > 0, 1.0, np.nan)
    probability = np.minimum(expected / cases, 1)
    tested = (cases > 0) & (events != probability * cases)
    k, n, p = events[tested], cases[tested], probability[tested]
    as_likely = _log_binomial(k, n, p) + 1e-7  # SciPy's and R's allowance for rounding

    # Bisect, on the far side of the mean, between a count that is likelier and one that is not.
    few = k < p * n
    likelier = np.where(few, np.ceil(p * n) - 1, np.floor(p * n) + 1)
    rarer = np.where(few, n + 1, -1)
    while len(rows := np.flatnonzero(np.abs(rarer - likelier) > 1)):
        middle = (likelier[rows] + rarer[rows]) // 2
        rare = _log_binomial(middle, n[rows], p[rows]) <= as_likely[rows]
        rarer[rows[rare]], likelier[rows[~rare]] = middle[rare], middle[~rare]

    low, high = np.where(few, k, rarer), np.where(few, rarer, k)
    at_most = np.where(low < 0, 0, scipy.special.betaincc(low + 1, n - low, p))
    at_least = np.where(high > n, 0, scipy.special.betainc(high, n - high + 1, p))
    result[tested] = np.minimum(at_most + at_least, 1)
    return result


def _log_binomial(k: Array, n: Array, p: Array) -> Array:
    """The logarithm of the probability of k events in n cases, less a constant."""
    log_ways = -scipy.special.betaln(k + 1, n - k + 1)
    return log_ways + scipy.special.xlogy(k, p) + scipy.special.xlog1py(n - k, -p)
