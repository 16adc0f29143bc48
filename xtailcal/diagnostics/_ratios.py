"""The paper's ratios. All arrays are (cell, threshold), or that and u or x."""

from xtailcal._types import Array
from xtailcal.engine._tally import Sum, Tally

DENOMINATORS = {"combined": Sum.EXPECTED, "severity": Sum.OBSERVED, "occurrence": Sum.EXPECTED}


def estimate(tally: Tally, ratio: str) -> Array:
    denominator = tally.total(DENOMINATORS[ratio])
    if ratio == "occurrence":
        return tally.total(Sum.OBSERVED) / denominator
    return tally.curve() / denominator[..., None]


def per_block(tally: Tally, ratio: str) -> tuple[Array, Array]:
    """A ratio's numerators (cell, threshold, block, u or 1) and denominators (..., block, 1)."""
    denominators = tally.per_block(DENOMINATORS[ratio])[..., None]
    if ratio == "occurrence":
        return tally.per_block(Sum.OBSERVED)[..., None], denominators
    return tally.bins[..., 0].swapaxes(1, 2).cumsum(axis=-1), denominators


def marginal_difference(tally: Tally, ratio: str) -> Array:
    """The observed excess distribution less the mean forecast one."""
    observed, forecast, unstated = (tally.marginal[..., k] for k in range(3))
    difference = observed / tally.total(DENOMINATORS[ratio])[..., None]
    difference -= forecast / tally.total(Sum.OBSERVED)[..., None]
    difference[unstated > 0] = float("nan")
    return difference
