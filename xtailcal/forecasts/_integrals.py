"""The threshold-weighted CRPS of the own families, in closed form.

Each standard law gives the integrals of S and S^2 from z upwards, and those of F and F^2 up to z,
on the side of a central point where they are small. So no far tail is a small difference.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from xtailcal._types import Array
from xtailcal.forecasts._families import OWN_FAMILIES, log_pareto

Pair = tuple[Array, Array]


class _Law(NamedTuple):
    centre: Callable[[Array], Array | float]
    upper: Callable[[Array, Array], Pair]
    lower: Callable[[Array, Array], Pair]


def _normal(z: Array, shape: Array) -> Pair:
    z = np.minimum(z, 40)
    tail, density = scipy.special.ndtr(-z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    squared = tail * (2 * density - z * tail) - scipy.special.ndtr(-(2**0.5) * z) / np.pi**0.5
    return density - z * tail, np.maximum(squared, 0)


def _logistic(z: Array, shape: Array) -> Pair:
    tail, first = scipy.special.expit(-z), np.log1p(np.exp(-z))
    series = tail**2 * (1 / 2 + tail * (1 / 3 + tail * (1 / 4 + tail / 5)))
    return first, np.where(tail < 1e-3, series, first - tail)


def _at_rate(rate: float, shape: Array) -> Array:
    """The z at which (1 + shape z)^(-1 / shape) is `rate`."""
    return -np.log(rate) * scipy.special.exprel(-shape * np.log(rate))


def _gpd_upper(z: Array, shape: Array) -> Pair:
    log_tail = log_pareto(z, shape)
    return np.exp((1 - shape) * log_tail) / (1 - shape), np.exp((2 - shape) * log_tail) / (
        2 - shape
    )


def _gpd_lower(z: Array, shape: Array) -> Pair:
    f = -np.expm1(log_pareto(np.maximum(z, 0), shape))
    first, second = (f**k / k * scipy.special.hyp2f1(1 + shape, k, k + 1, f) for k in (2, 3))
    return first, second


def _gev_upper(z: Array, shape: Array) -> Pair:
    """Power series in the rate, which is at most 2."""
    log_rate = log_pareto(z, shape)
    rate, term = np.exp(log_rate), np.exp((1 - shape) * log_rate)
    first, second = term / (1 - shape), np.zeros(term.shape)
    term = np.exp((2 - shape) * log_rate) / 2
    for k in range(2, 34):
        first, second = first - term / (k - shape), second + (2.0**k - 2) * term / (k - shape)
        term = -term * rate / (k + 1)
    return first, second


def _gev_lower(z: Array, shape: Array) -> Pair:
    rate = np.minimum(np.exp(log_pareto(z, shape)), 800)

    def incomplete_gamma(x: Array) -> Array:
        """Of order -shape, by Legendre's continued fraction, for x from 2 on."""
        rest = np.zeros(x.shape)
        for k in range(45, 0, -1):
            rest = k * (k + shape) / (x + 2 * k + 1 + shape - rest)
        return np.exp(-x) * x**-shape / (x + 1 + shape - rest)

    return incomplete_gamma(rate), 2**shape * incomplete_gamma(2 * rate)


_LAWS = {
    "normal": _Law(lambda shape: 0.0, _normal, lambda z, shape: _normal(-z, shape)),
    "logistic": _Law(lambda shape: 0.0, _logistic, lambda z, shape: _logistic(-z, shape)),
    "gpd": _Law(lambda shape: _at_rate(0.5, shape), _gpd_upper, _gpd_lower),
    "gev": _Law(lambda shape: _at_rate(2.0, shape), _gev_upper, _gev_lower),
}


class _Integrals(NamedTuple):
    """Over one interval."""

    length: Array
    tail: Array
    tail_squared: Array
    cdf: Array
    cdf_squared: Array


def _between(law: _Law, a: Array, b: Array, shape: Array) -> _Integrals:
    """Those that are infinite over an infinite interval may be NaN."""
    centre = law.centre(shape)
    low_a, low_b, high_a, high_b = (f(x, centre) for f in (np.minimum, np.maximum) for x in (a, b))
    s1, s2 = (
        x - y for x, y in zip(law.upper(high_a, shape), law.upper(high_b, shape), strict=True)
    )
    f1, f2 = (y - x for x, y in zip(law.lower(low_a, shape), law.lower(low_b, shape), strict=True))
    below, above = low_b - low_a, high_b - high_a
    return _Integrals(
        b - a, s1 + below - f1, s2 + below - 2 * f1 + f2, f1 + above - s1, f2 + above - 2 * s1 + s2
    )


def standard_twcrps(
    family: str, y: Array, first: Array, last: Array, shape: Array, bound: Array | None
) -> Array:
    """The integral of (F - 1{y <= x})^2 from `first` to `last`, for a law truncated below `bound`.

    NaN where the closed form is of no use: at its pole, or where the truncation leaves next to
    nothing.
    """
    law, standard = _LAWS[family], OWN_FAMILIES[family].standard
    impossible = 0.0
    if bound is not None:  # an observation below the bound is missed by all the way up to it
        impossible = np.clip(np.minimum(bound, last) - np.maximum(y, first), 0, None)
        first = np.maximum(first, bound)
    last = np.maximum(first, last)
    split = np.clip(y, first, last)
    short, beyond = _between(law, first, split, shape), _between(law, split, last, shape)
    score = short.cdf_squared + beyond.tail_squared
    if bound is not None:
        kept, cut = (np.exp(standard(bound, shape, sign)) for sign in (1, -1))
        by_tail = short.length - (2 * short.tail - short.tail_squared / kept) / kept
        by_cdf = (
            short.cdf_squared - np.where(cut > 0, cut * (2 * short.cdf - cut * short.length), 0)
        ) / kept**2
        score = np.where(kept < 0.5, by_tail, by_cdf) + beyond.tail_squared / kept**2 + impossible
        score = np.where(kept > 1e-100, score, np.nan)
    score = np.where(first == last, impossible, np.maximum(score, 0))
    return np.where((np.abs(shape - 1) < 0.02) | (shape > 1.9), np.nan, score)
