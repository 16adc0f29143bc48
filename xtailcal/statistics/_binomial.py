"""The two-sided binomial test of `scipy.stats.binomtest`, for many results at once."""

import numpy as np
from scipy.stats import binom

from xtailcal._types import Array
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.statistics._counts import Counts


class BinomialTest(Statistic):
    variables = {"binomial_pvalue": Variable("p-value of the binomial test of occurrence")}

    def needs(self) -> list[type[Statistic]]:
        return [Counts]

    def finish(self, sums: None, found: Found) -> dict[str, Array]:
        counts = found[Counts]
        cases = counts["n_cases"] * (not self.settings.weighted)  # as it takes no weights
        pvalue = binomial_pvalue(counts["n_exceedances"], cases, counts["expected_exceedances"])
        return {"binomial_pvalue": pvalue}


def binomial_pvalue(events: Array, cases: Array, expected: Array) -> Array:
    """The probability of all counts that are no likelier than `events`. NaN without cases."""
    result = np.where(cases > 0, 1.0, np.nan)
    probability = np.minimum(expected / cases, 1)
    tested = (cases > 0) & (events != probability * cases)
    k, n, p = events[tested], cases[tested], probability[tested]
    as_likely = binom.pmf(k, n, p) * (1 + 1e-7)

    # Bisect, on the far side of the mean, between a count that is likelier and one that is not.
    few = k < p * n
    likelier = np.where(few, np.ceil(p * n) - 1, np.floor(p * n) + 1)
    rarer = np.where(few, n + 1, -1)
    while len(rows := np.flatnonzero(np.abs(rarer - likelier) > 1)):
        middle = (likelier[rows] + rarer[rows]) // 2
        rare = binom.pmf(middle, n[rows], p[rows]) <= as_likely[rows]
        rarer[rows[rare]], likelier[rows[~rare]] = middle[rare], middle[~rare]

    low, high = np.where(few, k, rarer), np.where(few, rarer, k)
    result[tested] = np.minimum(binom.cdf(low, n, p) + binom.sf(high - 1, n, p), 1)
    return result
