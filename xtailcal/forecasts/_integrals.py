"""The continuous ranked probability score (CRPS) of the own families, in closed form.

All of it rests on two integrals of each standard law, for the powers 1 and 2: that of the
distribution function F up to z, and that of the survival function S from z on. The
threshold-weighted score takes each on the side of a central point where it is small, so that no far
tail is a small difference of large numbers.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy

from xtailcal._types import Array
from xtailcal.forecasts._families import OWN_FAMILIES, log_pareto

# The formulas of the generalized extreme value (GEV) law divide by its shape. Closer to zero than
# this, they are interpolated.
_SMALLEST_SHAPE = 1e-5
# Beyond these, a normal tail and exp(-rate) are zero in double precision.
_LARGEST_NORMAL_Z, _LARGEST_RATE = 40, 800
# Below this probability, the logistic's squared integral is a difference that loses its digits.
_LOGISTIC_SERIES_BELOW = 1e-3
# The GEV's upper integrals are series in its rate, which is at most the first on their side.
_GEV_CENTRAL_RATE, _GEV_TERMS = 2.0, 33
_TINY_SHARE = 1e-4
# The closed forms have poles at the shapes 1 and 2. So near them, quadrature serves.
_POLE_WIDTH, _LARGEST_SHAPE = 0.02, 1.9


class _Law(NamedTuple):
    """A standard law. The integrals take z, the shape and the power."""

    centre: Callable[[Any], Any]
    # The integral of S^power from z on.
    upper: Callable[[Array, Any, int], Array]
    # F(z), which comes free with it, and the integral of F^power up to z.
    lower: Callable[[Array, Any, int], tuple[Array, Array]]


def _normal_lower(z: Array, shape: Any, power: int) -> tuple[Array, Array]:
    z = np.maximum(z, -_LARGEST_NORMAL_Z)
    cdf, density = scipy.special.ndtr(z), np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
    if power == 1:
        return cdf, z * cdf + density
    integral = cdf * (z * cdf + 2 * density) - scipy.special.ndtr(2**0.5 * z) / np.pi**0.5
    return cdf, np.maximum(integral, 0)


def _logistic_lower(z: Array, shape: Any, power: int) -> tuple[Array, Array]:
    cdf, integral = scipy.special.expit(z), np.logaddexp(0, z)
    if power == 1:
        return cdf, integral
    if not np.any(is_small := cdf < _LOGISTIC_SERIES_BELOW):
        return cdf, integral - cdf
    series = cdf**2 * (1 / 2 + cdf * (1 / 3 + cdf * (1 / 4 + cdf / 5)))
    return cdf, np.where(is_small, series, integral - cdf)


def _gpd_upper(z: Array, shape: Any, power: int) -> Array:
    return np.exp((power - shape) * log_pareto(z, shape)) / (power - shape)


def _gpd_lower(z: Array, shape: Any, power: int) -> tuple[Array, Array]:
    cdf, k = -np.expm1(log_pareto(np.maximum(z, 0), shape)), power + 1
    return cdf, cdf**k / k * scipy.special.hyp2f1(1 + shape, k, k + 1, cdf)


def _gev_upper(z: Array, shape: Any, power: int) -> Array:
    """Term by term, from the power series of (1 - exp(-rate))^power."""
    log_rate = log_pareto(z, shape)
    rate, total = np.exp(log_rate), 0.0
    term = np.exp((power - shape) * log_rate) / power
    for k in range(power, _GEV_TERMS + 1):
        coefficient = 1 if power == 1 else 2.0**k - 2
        total = total + coefficient * term / (k - shape)
        term = -term * rate / (k + 1)
    return np.asarray(total)


def _gev_lower(z: Array, shape: Any, power: int) -> tuple[Array, Array]:
    """By parts, which leaves an upper incomplete gamma function."""

    def cdf_and_integral(shape: Any) -> Array:
        rate = np.minimum(np.exp(log_pareto(z, shape)), _LARGEST_RATE)
        cdf = np.exp(-rate)
        # Short of the law's lower end, F is zero, and the first term must be too.
        boundary = np.where(cdf > 0, (1 + shape * z) * cdf**power, 0)
        integral = (boundary - power**shape * _upper_gamma(1 - shape, power * rate)) / shape
        return np.array([cdf, integral])

    cdf, integral = _through_zero(cdf_and_integral, shape)
    return cdf, integral


def _upper_gamma(order: Any, x: Array) -> Array:
    """The upper incomplete gamma function, for an order above -1."""
    if np.any(is_negative := order < 0):
        raised = _upper_gamma(np.where(is_negative, order + 1, order), x)
        return np.where(is_negative, (raised - x**order * np.exp(-x)) / order, raised)
    # The complement of the lower function is several times as fast, but loses a tiny share's
    # digits.
    share = np.asarray(1 - scipy.special.gammainc(order, x))
    if (is_tiny := share < _TINY_SHARE).any():
        orders, x = np.broadcast_arrays(order, x)
        share[is_tiny] = scipy.special.gammaincc(orders[is_tiny], x[is_tiny])
    return scipy.special.gamma(order) * share


def _through_zero(function: Callable[[Any], Any], shape: Any) -> Any:
    """A `function` that divides by the shape, continued linearly through the shape zero."""
    is_small = np.abs(shape) < _SMALLEST_SHAPE
    if not np.any(is_small):
        return function(shape)
    below, above = (function(np.where(is_small, side * _SMALLEST_SHAPE, shape)) for side in (-1, 1))
    return np.where(is_small, below + (shape / _SMALLEST_SHAPE + 1) / 2 * (above - below), above)


def _at_rate(rate: float, shape: Any) -> Array:
    """The z at which (1 + shape z)^(-1 / shape) is `rate`."""
    return -np.log(rate) * scipy.special.exprel(-shape * np.log(rate))


def _symmetric(lower: Callable[[Array, Any, int], tuple[Array, Array]]) -> _Law:
    return _Law(lambda shape: 0.0, lambda z, shape, power: lower(-z, shape, power)[1], lower)


_LAWS = {
    "normal": _symmetric(_normal_lower),
    "logistic": _symmetric(_logistic_lower),
    "gpd": _Law(lambda shape: _at_rate(0.5, shape), _gpd_upper, _gpd_lower),
    "gev": _Law(lambda shape: _at_rate(_GEV_CENTRAL_RATE, shape), _gev_upper, _gev_lower),
}


def standard_mean_excess(family: str, z: Array) -> Array:
    """The mean of max(Y - z, 0), which is the integral of S from `z` on, for a symmetric law."""
    return _LAWS[family].upper(z, 0.0, 1)


# The threshold-weighted CRPS
# ---------------------------


class _Integrals(NamedTuple):
    """Of 1, S, S^2, F and F^2 over one interval."""

    length: Array
    tail: Array
    tail_squared: Array
    cdf: Array
    cdf_squared: Array


def _between(law: _Law, first: Array, last: Array, shape: Array) -> _Integrals:
    """The integrals from `first` to `last`. Those that are infinite may be NaN."""
    centre = law.centre(shape)
    low_first, low_last = np.minimum(first, centre), np.minimum(last, centre)
    high_first, high_last = np.maximum(first, centre), np.maximum(last, centre)
    # Of F and F^2 below the centre, and of S and S^2 above it.
    f1, f2 = (law.lower(low_last, shape, k)[1] - law.lower(low_first, shape, k)[1] for k in (1, 2))
    s1, s2 = (law.upper(high_first, shape, k) - law.upper(high_last, shape, k) for k in (1, 2))
    below, above = low_last - low_first, high_last - high_first
    return _Integrals(
        length=last - first,
        tail=s1 + below - f1,
        tail_squared=s2 + below - 2 * f1 + f2,
        cdf=f1 + above - s1,
        cdf_squared=f2 + above - 2 * s1 + s2,
    )


def standard_twcrps(
    family: str, y: Array, first: Array, last: Array, shape: Array, bound: Array | None
) -> Array:
    """The integral of (F - 1{y <= x})^2 from `first` to `last`, for a law truncated below `bound`.

    It is NaN where the closed form is of no use: near its poles, or where the truncation leaves
    next to nothing.
    """
    law, log_tail = _LAWS[family], OWN_FAMILIES[family].standard
    below_bound = 0.0
    if bound is not None:  # an observation below the bound is missed by all the way up to it
        below_bound = np.clip(np.minimum(bound, last) - np.maximum(y, first), 0, None)
        first = np.maximum(first, bound)
    last = np.maximum(first, last)
    split = np.clip(y, first, last)
    short, beyond = _between(law, first, split, shape), _between(law, split, last, shape)

    if bound is None:
        score = short.cdf_squared + beyond.tail_squared
    else:
        kept, cut = np.exp(log_tail(bound, shape, 1)), np.exp(log_tail(bound, shape, -1))
        # Two forms of the truncated law's squared distribution function. Each is exact on its side.
        by_tail = short.length - (2 * short.tail - short.tail_squared / kept) / kept
        overlap = np.where(cut > 0, cut * (2 * short.cdf - cut * short.length), 0)
        by_cdf = (short.cdf_squared - overlap) / kept**2
        score = np.where(kept < 0.5, by_tail, by_cdf) + beyond.tail_squared / kept**2 + below_bound
        score = np.where(kept > 1e-100, score, np.nan)
    score = np.where(first == last, below_bound, np.maximum(score, 0))
    return np.where((np.abs(shape - 1) < _POLE_WIDTH) | (shape > _LARGEST_SHAPE), np.nan, score)


# The plain CRPS, for fitting
# ---------------------------

# For the families that can be fitted, E X - E |X - X'| / 2 as a function of the shape.
CRPS_CONSTANTS: dict[str, Callable[[float], float]] = {
    "normal": lambda shape: -1 / np.pi**0.5,
    "logistic": lambda shape: -1.0,
    "gev": functools.partial(
        _through_zero, lambda xi: (scipy.special.gamma(1 - xi) * (2 - 2**xi) - 1) / xi
    ),
}


class CrpsWithGradient(NamedTuple):
    """The CRPS of each case, and its derivatives by the location and the scale."""

    crps: Array
    by_loc: Array
    by_scale: Array


def censored_crps(
    family: str, y: Array, loc: Array, scale: Array, shape: float, floor: float
) -> CrpsWithGradient:
    """The CRPS of a law that is censored below `floor`, for a positive scale and a shape below 1.

    For the standard law censored at l, and z >= l, it is 2 G1(z) - z + C - G2(l). Here Gk is the
    integral of F^k up to its argument, and C is the family's constant.
    """
    lower = _LAWS[family].lower
    z = (np.maximum(y, floor) - loc) / scale
    cdf, integral = lower(z, shape, 1)
    standard = 2 * integral - z + CRPS_CONSTANTS[family](shape)
    by_z = 2 * cdf - 1
    by_loc, by_scale = -by_z, -z * by_z
    if floor > -np.inf:
        bound = (floor - loc) / scale
        mass, integral = lower(bound, shape, 2)
        standard = standard - integral
        by_loc = by_loc + mass**2
        by_scale = by_scale + bound * mass**2
    return CrpsWithGradient(scale * standard, by_loc, standard + by_scale)
