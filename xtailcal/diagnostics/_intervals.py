"""Pointwise confidence intervals for ratios of sums."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.special

from xtailcal._types import Array
from xtailcal.diagnostics._ratios import DENOMINATORS, estimate, per_block
from xtailcal.diagnostics._reasons import FEWEST_EVENTS, first_reason
from xtailcal.engine._tally import Sum, Tally


class Interval(NamedTuple):
    estimate: Array
    lower: Array
    upper: Array


def interval_reason(tally: Tally, blocked: bool) -> Array:
    with_events = np.count_nonzero(tally.per_block(Sum.EVENTS), axis=-1)
    few = with_events < (FEWEST_EVENTS if blocked else 1)
    return first_reason(tally.per_block(Sum.CASES), few, blocked)


def delta(tally: Tally, ratio: str, level: float, blocked: bool) -> Interval:
    """The delta method: R = sum a / sum b has the variance sum (a - R b)^2 / (sum b)^2."""
    if blocked:
        interval = _blocked_delta(tally, *per_block(tally, ratio), level, ratio == "severity")
        return _shaped(interval, tally, ratio, True)
    value = estimate(tally, ratio)
    if ratio == "occurrence":
        value = value[..., None]
        aa, ab = (tally.total(name)[..., None] for name in (Sum.OBSERVED_SQUARED, Sum.CROSS))
    else:
        aa = tally.curve(1)
        ab = tally.curve(2) if ratio == "combined" else aa
    bb = tally.total(Sum.OBSERVED_SQUARED if ratio == "severity" else Sum.EXPECTED_SQUARED)
    interval = _normal(
        value, aa, ab, bb[..., None], tally.total(DENOMINATORS[ratio])[..., None], level
    )
    return _shaped(interval, tally, ratio, False)


def mean_pit(tally: Tally, level: float, blocked: bool) -> Interval:
    """The mean excess PIT, which is above one half for a tail that is too light."""
    if blocked:
        a, b = (tally.per_block(name)[..., None] for name in (Sum.PIT, Sum.OBSERVED))
        interval = _blocked_delta(tally, a, b, level, True)
    else:
        names = Sum.PIT, Sum.PIT_SQUARED, Sum.PIT_CROSS, Sum.OBSERVED_SQUARED, Sum.OBSERVED
        a, aa, ab, bb, b = (tally.total(name)[..., None] for name in names)
        interval = _normal(a / b, aa, ab, bb, b, level)
    return Interval(*(part[..., 0] for part in _shaped(interval, tally, "severity", blocked)))


def bootstrap(
    tally: Tally, ratio: str, level: float, blocked: bool, resamples: int, seed: int
) -> Interval:
    """The percentile bootstrap, of cases or of blocks."""
    value = estimate(tally, ratio)
    value = value[..., None] if ratio == "occurrence" else value
    bounds = np.full((2, *value.shape), np.nan)
    a, b = per_block(tally.resampled or tally, ratio)
    used = tally.per_block(Sum.CASES) > 0
    for index in zip(*np.nonzero(interval_reason(tally, blocked) == 0), strict=True):
        numerators, denominators = a[index], b[index]
        tail = np.full(numerators.shape[1], (1 - level) / 2)
        if blocked:
            numerators, denominators = numerators[used[index]], denominators[used[index]]
            n = len(numerators)
            # Percentiles are too close for few blocks, by the factor between t and the normal.
            reach = _student(numerators - value[index] * denominators, n, level)
            tail = scipy.special.ndtr(-np.sqrt(n / (n - 1)) * reach)
            copies = _copies(n, resamples, seed)
            numerators, denominators = copies @ numerators, copies @ denominators
        ratios = np.sort((numerators / denominators)[denominators[:, 0] > 0], axis=0)
        if len(ratios):
            bounds[0][index], bounds[1][index] = (
                _percentile(ratios, tail),
                _percentile(ratios, 1 - tail),
            )
    return _shaped(Interval(value, *bounds), tally, ratio, blocked)


def _percentile(ordered: Array, share: Array) -> Array:
    """For each column its own quantile, at the rank ``share * (n + 1)``."""
    position = np.clip(share * (len(ordered) + 1) - 1, 0, len(ordered) - 1)
    low, high = (
        ordered[f(position).astype(int), np.arange(len(share))] for f in (np.floor, np.ceil)
    )
    return low + position % 1 * (high - low)


def _student(residuals: Array, n: Array | int, level: float) -> Array:
    """Student's quantile for a variance from `residuals` (..., block, u) of `n` blocks.

    The degrees of freedom are Satterthwaite's: few, if a few blocks hold most of the variance.
    """
    squares = residuals**2
    unevenness = (squares**2).sum(axis=-2) / squares.sum(axis=-2) ** 2 - 1 / n
    freedom = np.fmin(n - 1, np.maximum(2 / np.maximum(unevenness, 0), FEWEST_EVENTS - 1))
    return scipy.special.stdtrit(freedom, (1 + level) / 2)


@functools.lru_cache(maxsize=2)
def _copies(blocks: int, resamples: int, seed: int) -> Array:
    """How often each resample holds each block. Cells share it, so chunks do not matter."""
    chances = np.full(blocks, 1 / blocks)
    return np.random.default_rng(seed).multinomial(blocks, chances, resamples).astype(np.float64)


def _normal(value: Array, aa: Array, ab: Array, bb: Array, b: Array, level: float) -> Interval:
    error = np.sqrt(np.maximum(aa - value * (2 * ab - value * bb), 0)) / b
    margin = scipy.special.ndtri((1 + level) / 2) * error
    return Interval(value, value - margin, value + margin)


def _blocked_delta(tally: Tally, a: Array, b: Array, level: float, share: bool) -> Interval:
    """Blocks are few and skewed, so this leaves one out at a time for the variance, takes Student's
    t, and lets the variance grow in proportion to the ratio or, for a `share`, to its odds.
    """
    used = (tally.per_block(Sum.CASES) > 0)[..., None]
    n = used.sum(axis=2)
    total = b.sum(axis=2, keepdims=True)
    value = a.sum(axis=2, keepdims=True) / total
    residuals = a - value * b
    shifts = residuals / (total - b)
    variance = (
        (np.einsum("ctbu,ctbu->ctu", shifts, shifts) - shifts.sum(axis=2) ** 2 / n) * (n - 1) / n
    )
    value = value[:, :, 0]
    margin = _student(residuals, n, level) * np.sqrt(np.maximum(variance, 0))
    slope = value * (1 - value) if share else value
    # The arcsinh makes this a count's score interval, which stays sane for a single exceedance.
    factor = np.exp(np.where(slope > 1e-12, 2 * np.arcsinh(margin / slope / 2), 0))
    lower, upper = value / factor, value * factor
    if share:
        lower, upper = lower / (lower + 1 - value), upper / (upper + 1 - value)
    return Interval(value, lower, upper)


def _shaped(interval: Interval, tally: Tally, ratio: str, blocked: bool) -> Interval:
    """Keep the bounds within what the ratio can be, and withhold them where data are too few."""
    value, lower, upper = interval
    withheld = interval_reason(tally, blocked) != 0
    for bound in lower, upper:
        np.clip(bound, 0, 1 if ratio == "severity" else None, out=bound)
        bound[withheld] = np.nan
    parts = value, lower, upper
    return Interval(*(part[..., 0] if ratio == "occurrence" else part for part in parts))
