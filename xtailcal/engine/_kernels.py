"""The compiled loops that add a slab of cases to a tally.

A case with a negative `cell`, or a NaN probability, adds nothing. Empty `weights` are all one.
"""

import math

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._tally import Detail, Sum

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(15)])
_LOOKUP = 1024


@compiled
def _mix(state: np.uint64) -> np.uint64:
    """The output function of the SplitMix64 generator."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@compiled
def _draw(stream: np.uint64, position: int) -> np.uint64:
    return _mix(stream + (np.uint64(position) + np.uint64(1)) * _GOLDEN)


@compiled
def _unit(bits: np.uint64) -> float:
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52


@compiled
def uniforms(seed: int, positions: Array) -> Array:
    """One draw from (0, 1) for each position, which depends on nothing else but the seed."""
    stream = _draw(np.uint64(0), seed)
    result = np.empty(len(positions))
    for i in range(len(positions)):
        result[i] = _unit(_draw(stream, positions[i]))
    return result


@compiled
def exceeding(y: Array, limits: Array, sign: int) -> Array:
    result = np.empty((len(y), limits.shape[1]), np.bool_)
    for i in range(len(y)):
        row = i if len(limits) > 1 else 0
        for j in range(limits.shape[1]):
            result[i, j] = sign * y[i] > sign * limits[row, j]
    return result


@compiled
def add_sums(
    sums: Array, cell: Array, weights: Array, exceeds: Array, probability: Array, members: Array
) -> None:
    """Add to `sums` (cell, Sum, threshold) all that needs no PIT."""
    detail, n_thresholds = sums.shape[1:]
    for i in range(len(cell)):
        c = cell[i]
        if c < 0:
            continue
        w = weights[i] if len(weights) else 1.0
        for j in range(n_thresholds):
            known = probability[i, j] >= 0
            hit = 1.0 if known & exceeds[i, j] else 0.0
            sums[c, Sum.CASES.value, j] += known
            sums[c, Sum.EVENTS.value, j] += hit
            sums[c, Sum.OBSERVED.value, j] += w * hit
            sums[c, Sum.EXPECTED.value, j] += w * probability[i, j] if known else 0.0
        if detail < Detail.INTERVALS.value:
            continue
        for j in range(n_thresholds):
            known = probability[i, j] >= 0
            hit = w if known & exceeds[i, j] else 0.0
            p = w * probability[i, j] if known else 0.0
            sums[c, Sum.OBSERVED_SQUARED.value, j] += hit * hit
            sums[c, Sum.CROSS.value, j] += p * hit
            sums[c, Sum.EXPECTED_SQUARED.value, j] += p * p
        if detail < Detail.TESTS.value:
            continue
        grain = 1 / members[i] if len(members) else 0.0
        for j in range(n_thresholds):
            p = probability[i, j]
            if p >= 0:
                q = (p + grain * exceeds[i, j]) / (1 + grain) if len(members) else p
                sums[c, Sum.EXPECTED_EVENTS.value, j] += p
                sums[c, Sum.NULL_FIRST.value, j] += w * w * q
                sums[c, Sum.NULL_SECOND.value, j] += w * w * q * q
                sums[c, Sum.NULL_GRAIN.value, j] += w * w * q * grain
                sums[c, Sum.UNFORESEEN.value, j] += exceeds[i, j] & (p == 0)
            else:
                sums[c, Sum.UNJUDGED.value, j] += exceeds[i, j]


def bin_edges(u: Array) -> tuple[Array, Array]:
    """Upper edges under which 1/5 <= 0.2 however either was rounded, and where to start looking."""
    edges = np.append(u * (1 + 1e-14), np.inf)
    return edges, np.searchsorted(edges, np.arange(_LOOKUP + 1) / _LOOKUP)


@compiled
def _bin(pit: float, edges: Array, lookup: Array) -> int:
    index = lookup[np.uint32(pit * _LOOKUP)]
    index += pit > edges[index]  # the usual step, without a branch to mispredict
    while pit > edges[index]:
        index += 1
    return index


@compiled
def add_pits(
    sums: Array,
    bins: Array,
    cell: Array,
    weights: Array,
    exceeds: Array,
    probability: Array,
    pit: Array,
    edges: Array,
    lookup: Array,
) -> bool:
    """Add the exceedances to `bins` (cell, threshold, u, moment). False if a PIT is NaN."""
    for i in range(len(cell)):
        c = cell[i]
        w = weights[i] if len(weights) else 1.0
        for j in range(exceeds.shape[1]):
            if not (exceeds[i, j] and c >= 0 and probability[i, j] >= 0):
                continue
            z = pit[i, j]
            if not 0 <= z <= 1:
                return False
            index = _bin(z, edges, lookup)
            if index < bins.shape[2]:
                bins[c, j, index, 0] += w
                if bins.shape[3] > 1:
                    bins[c, j, index, 1] += w * w
                    bins[c, j, index, 2] += w * w * probability[i, j]
            if sums.shape[1] == Detail.TESTS.value:
                sums[c, Sum.PIT.value, j] += w * z
                sums[c, Sum.PIT_CROSS.value, j] += w * w * z
                sums[c, Sum.PIT_SQUARED.value, j] += w * w * z * z
    return True


@compiled
def add_resamples(
    sums: Array,
    bins: Array,
    cell: Array,
    weights: Array,
    exceeds: Array,
    probability: Array,
    pit: Array,
    edges: Array,
    lookup: Array,
    seed: int,
    positions: Array,
) -> None:
    """The Poisson bootstrap: each resample holds each case a Poisson(1) number of times.

    That number is drawn from the case's position, so chunks need not know of each other.
    """
    stream = _draw(_GOLDEN, seed)
    copies = np.empty(sums.shape[1])
    for i in range(len(cell)):
        c, drawn = cell[i], False
        for j in range(exceeds.shape[1]):
            p = probability[i, j]
            if c < 0 or not (p > 0 or (p == 0 and exceeds[i, j])):
                continue
            if not drawn:
                own, w = _draw(stream, positions[i]), weights[i] if len(weights) else 1.0
                for b in range(len(copies)):
                    draw, count = _unit(_draw(own, b)), 0
                    for k in range(len(_POISSON_CDF)):
                        count += draw > _POISSON_CDF[k]
                    copies[b] = w * count
                drawn = True
            for b in range(len(copies)):
                sums[c, b, Sum.EXPECTED.value, j] += copies[b] * p
            if exceeds[i, j]:
                index = _bin(pit[i, j], edges, lookup) if bins.shape[3] else 0
                for b in range(len(copies)):
                    sums[c, b, Sum.OBSERVED.value, j] += copies[b]
                    if index < bins.shape[3]:
                        bins[c, b, j, index, 0] += copies[b]


@compiled
def gather(
    cell: Array, exceeds: Array, probability: Array, pit: Array
) -> tuple[Array, Array, Array]:
    """The row, series and PIT of each exceedance."""
    n_thresholds, most = exceeds.shape[1], np.count_nonzero(exceeds)
    rows, series, values = np.empty(most, np.int32), np.empty(most, np.int32), np.empty(most)
    found = 0
    for i in range(len(cell)):
        for j in range(n_thresholds):
            if exceeds[i, j] and cell[i] >= 0 and probability[i, j] >= 0:
                rows[found], series[found], values[found] = i, cell[i] * n_thresholds + j, pit[i, j]
                found += 1
    return rows[:found], series[:found], values[:found]
