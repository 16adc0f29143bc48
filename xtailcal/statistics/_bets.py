"""Bounds on the chance of far too many events, or far too few.

Flipping the signs of k blocks cannot give a p-value much below 2^-k, however gross the fault. These
bounds can. They are so cautious that they take no share of the level.
"""

import itertools

import numpy as np
import scipy.special

from xtailcal._types import Array

# Each of the surplus test's strategies stakes so many times its capital, over all blocks together.
_STAKES = (1.0, 3.0, 9.0)
# No block takes more than this share of the capital.
_MOST_RISKED = 0.9


@np.errstate(all="ignore")
def winnings(observed: Array, expected: Array) -> Array:
    """The mean over six strategies of the product of each block's 1 + k (N - E).

    Each factor has mean one under any dependence within the block, so one over this is a p-value.
    Half of the strategies stake the same share on each block, and half stake in proportion to E.
    """
    result = np.zeros(len(observed))
    has_surplus = observed.sum(axis=1) > expected.sum(axis=1)
    rows = np.flatnonzero(has_surplus | np.any((expected == 0) & (observed > 0), axis=1))
    observed, expected = observed[rows], expected[rows]
    is_bet = (expected > 0) | (observed > 0)
    gain = np.where(is_bet, observed / expected - 1, 0)
    even = 1 / np.count_nonzero(is_bet, axis=1, keepdims=True)
    proportional = np.where(expected > 0, expected / expected.sum(axis=1, keepdims=True), 1)
    for stake, share in itertools.product(_STAKES, (even, proportional)):
        result[rows] += np.prod(1 + np.minimum(stake * share, _MOST_RISKED) * gain, axis=1)
    return result / (2 * len(_STAKES))


def poisson_surplus_pvalue(observed: Array, expected: Array) -> Array:
    """For independent cases. No sum of independent indicators has a heavier tail than Poisson's."""
    tail = np.where(observed >= expected + 0.5, scipy.special.gammainc(observed, expected), 1)
    return np.minimum(2 * tail, 1)


def deficit_pvalue(observed: Array, expected: Array, cluster_size: Array, n_blocks: Array) -> Array:
    """A bound on the chance of so few events, if they come in clusters of this mean size.

    Chernoff's bound for a Poisson number of equal clusters is exp(-G / 2), where G is Poisson's
    deviance over their size. Clusters of unequal size make a deficit no likelier. The size is only
    an estimate, so the bound takes the form of Student's tail, (1 + G / f)^(-f / 2), with f one
    less than `n_blocks`.
    """
    deviance = 2 * scipy.special.kl_div(observed, expected) / cluster_size
    freedom = np.maximum(n_blocks - 1, 0)
    return np.where(observed < expected, (1 + deviance / freedom) ** (-freedom / 2), 1)
