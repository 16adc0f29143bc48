"""Quantiles of any distribution, from its tail probabilities alone."""

import numpy as np

from xtailcal._types import Array
from xtailcal.forecasts._base import Distribution

_SIGN_BIT = np.int64(-(2**63))


def least_with_tail(forecast: Distribution, log_tail: Array) -> Array:
    """The least x beyond which at most exp(`log_tail`) lies, or NaN if the forecast does not say.

    It bisects the floating-point numbers in their order, and so needs no scale and ends exactly on
    any jump.
    """
    wanted = log_tail * (1 - 1e-13)

    def is_reached(x: Array) -> Array:
        return np.broadcast_to(forecast.log_jump(x)[0], x.shape) <= wanted

    low, high = np.full(len(wanted), -1.0), np.ones(len(wanted))
    for reach in 1e3, 1e9, 1e30, 1e100, np.inf:
        too_high, too_low = (
            is_reached(np.maximum(low, -1e100)),
            ~is_reached(np.minimum(high, 1e100)),
        )
        if not np.any((too_high | too_low) & ~forecast.missing()):
            break
        low, high = np.where(too_high, -reach, low), np.where(too_low, reach, high)
    is_unknown = np.isinf(low) | np.isinf(high) | forecast.missing()
    below, above = (_in_order(np.where(is_unknown, 0.0, x).view(np.int64)) for x in (low, high))
    for _ in range(64):
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        reached = is_reached(_in_order(middle).view(np.float64))
        below, above = np.where(reached, below, middle), np.where(reached, middle, above)
    found = _in_order(above).view(np.float64)
    return np.where(is_unknown, np.nan, found)


def _in_order(bits: Array) -> Array:
    """From the bits of floats to integers that sort alike, and back."""
    return np.where(bits < 0, _SIGN_BIT - bits, bits)
