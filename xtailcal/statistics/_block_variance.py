"""The variance of a sum over blocks, and every allowance that is made in it.

Blocks are taken to be independent, so the variance of a sum is that of its blocks' terms. Each
function here mends one way in which that falls short. docs/verdicts.md measures the outcome.

    Errors reach across the ends of blocks       `variance_inflation`, `correlation_inflation`
    Errors last longer than a block              `mean_error_lag`, `blocks_to_merge`, `merged`
    The archive happens to lack its big storms   `deficit_inflation`
    A few blocks hold most of the variance       `student_quantile`, `skew_inflation`
    A group of cases has only a few blocks       `few_blocks_scale`
"""

import functools
import math

import numpy as np
import scipy.special
from numpy.polynomial import Chebyshev

from xtailcal._cutoffs import FEWEST_BLOCKS_OF_GROUP, FEWEST_EVENTS
from xtailcal._types import Array

# With up to so many blocks, a sum that is scaled by its own terms has no room to grow.
_BLOCKS_WITHOUT_ROOM = 9
# The correlation of neighbouring blocks is lowered by this over the root of their number, which is
# half its standard error, and is taken to be no more than the second.
_CORRELATION_NOISE, _MOST_CORRELATION = 0.5, 0.7
# The most by which a deficit multiplies a variance: as a rule, and for the events of a group.
MOST_DEFICIT_INFLATION, MOST_DEFICIT_INFLATION_OF_GROUP = 2, 4
# Student's quantile is never taken with fewer degrees of freedom.
_LEAST_FREEDOM = FEWEST_EVENTS - 1
# The variance grows by this over the number of independent events.
_SKEW_ALLOWANCE = 3
# About the normal score that one of some dozens of groups must reach.
_CRITICAL_SCORE = 3.4
# Merged blocks aim at so many mean lags of the errors, but so many blocks must remain.
_IDEAL_LAGS, _AMPLE_BLOCKS = 7, 15
# A correlation counts while it passes so many standard errors.
_STANDARD_ERRORS = 2
_LONGEST_LAG_SHARE = 1 / 4
# Residuals that are smaller than this share of the sums are only rounding.
_ROUNDING = 1e-9


def residuals_of(observed: Array, expected: Array) -> Array:
    """What each block (the last axis) has beyond a share in proportion to `expected`."""
    ratio = np.nan_to_num(observed.sum(axis=-1) / expected.sum(axis=-1), posinf=0)
    return observed - ratio[..., None] * expected


def sum_of_squares(terms: Array) -> Array:
    """Over the last axis."""
    return np.einsum("...b,...b->...", terms, terms)


def variance_inflation(missed_variance: Array, n_blocks: Array) -> Array:
    """The factor on a test's variance for what blocks miss across their ends.

    It fades for few blocks, as a sum that is scaled by its own terms has little room to grow.
    """
    return 1 + missed_variance * np.maximum(0, 1 - _BLOCKS_WITHOUT_ROOM / n_blocks)


def neighbour_correlation(residuals: Array) -> Array:
    """The correlation of each series' residuals with those of the next block."""
    return np.sum(residuals[:, 1:] * residuals[:, :-1], axis=1) / sum_of_squares(residuals)


def correlation_inflation(residuals: Array, n_blocks: Array) -> Array:
    """(1 + r) / (1 - r): the factor on the variance of a sum whose terms have the correlation r."""
    correlation = neighbour_correlation(residuals) - _CORRELATION_NOISE / np.sqrt(n_blocks)
    correlation = np.clip(np.nan_to_num(correlation), 0, _MOST_CORRELATION)
    return (1 + correlation) / (1 - correlation)


def deficit_inflation(
    observed: Array, expected: Array, most: float = MOST_DEFICIT_INFLATION
) -> Array:
    """E / N, from 1 to `most`: cases that lack their big storms also understate their variance."""
    return np.clip(expected / observed, 1, most)


def skew_inflation(independent_events: Array) -> Array:
    """The sum of a few clusters is skewed, which would make its interval too short."""
    return 1 + _SKEW_ALLOWANCE / independent_events


def student_quantile(squares: Array, fourth_powers: Array, n: Array | int, level: float) -> Array:
    """Student's quantile for a variance from `n` blocks, given those sums of their residuals.

    The degrees of freedom are Satterthwaite's: few, if a few blocks hold most of the variance.
    """
    scaled = 2 * _LEAST_FREEDOM / degrees_of_freedom(squares, fourth_powers, n) - 1
    return np.polynomial.chebyshev.chebval(scaled, _student_series(level))


def degrees_of_freedom(squares: Array, fourth_powers: Array, n: Array | int) -> Array:
    """Satterthwaite's, from how unevenly `n` blocks share a sum of squares."""
    unevenness = fourth_powers / squares**2 - 1 / n
    return np.maximum(np.fmin(n - 1, 2 / np.maximum(unevenness, 0)), _LEAST_FREEDOM)


@functools.cache
def _student_series(level: float) -> Array:
    """The quantile is smooth in one over the degrees of freedom. SciPy's takes microseconds."""

    def quantile(scaled: Array) -> Array:
        return scipy.special.stdtrit(2 * _LEAST_FREEDOM / (scaled + 1), (1 + level) / 2)

    return Chebyshev.interpolate(quantile, 24).trim(1e-14).coef


def few_blocks_scale(n_blocks: Array) -> Array:
    """The factor that makes a score over few blocks as likely to be large as one over many.

    It is from Wallace's normal approximation to Student's distribution, near the critical score.
    """
    n = np.maximum(n_blocks, FEWEST_BLOCKS_OF_GROUP)
    return _CRITICAL_SCORE / np.sqrt(-n * np.expm1(-(_CRITICAL_SCORE**2) / (n - 1.5)))


# Merging blocks
# --------------
# Blocks are chosen before the pass, from the observations alone. How long the errors last shows
# only in the sums, and so each series then merges its own.


def without_seasons(residuals: Array, patterns: Array | None) -> Array:
    """(series, block) less what follows the seasons, which is a bias and no dependence."""
    return residuals if patterns is None else residuals - (residuals @ patterns) @ patterns.T


def mean_error_lag(totals: Array, due: Array, patterns: Array | None) -> Array:
    """The mean lag, in blocks, between correlated errors of each series.

    An error is what a block's total is beyond its share, which is in proportion to `due`.
    """
    errors = without_seasons(residuals_of(totals, due), patterns)
    variance = sum_of_squares(errors)
    noise = _STANDARD_ERRORS / math.sqrt(errors.shape[1])

    weighted, summed = np.zeros((2, len(errors)))
    rows = np.flatnonzero(variance > (_ROUNDING * totals.sum(axis=1)) ** 2)
    for lag in range(1, int(_LONGEST_LAG_SHARE * errors.shape[1])):
        if not len(rows):
            break
        correlation = np.sum(errors[rows, lag:] * errors[rows, :-lag], axis=1) / variance[rows]
        rows, correlation = rows[correlation > noise], correlation[correlation > noise]
        weighted[rows] += lag * correlation
        summed[rows] += correlation
    return 2 * weighted / (1 + 2 * summed)


def blocks_to_merge(lag: Array, n_used: Array) -> Array:
    """How many neighbours make one block, for errors of this mean lag."""
    most = np.maximum(n_used // _AMPLE_BLOCKS, 1)
    return np.clip(np.ceil(_IDEAL_LAGS * lag), 1, most).astype(np.int64)


def can_merge(n_blocks: int) -> bool:
    return n_blocks >= 2 * _AMPLE_BLOCKS


def merged(sums: Array, n_merged: Array) -> Array:
    """(series, block, ...) with each series' runs of `n_merged` added up, and zeros after them."""
    if np.all(n_merged == 1):
        return sums
    result = sums.copy()
    for length in np.unique(n_merged[n_merged > 1]):
        rows = np.flatnonzero(n_merged == length)
        totals = np.add.reduceat(sums[rows], np.arange(0, sums.shape[1], length), axis=1)
        result[rows] = 0
        result[rows, : totals.shape[1]] = totals
    return result
