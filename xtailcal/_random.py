"""Random numbers that are a hash of the seed and a case's position, so chunks do not matter."""

import math
from typing import Any

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array

_GOLDEN = 0x9E3779B97F4A7C15
_MIXING = (
    (np.uint64(30), np.uint64(0xBF58476D1CE4E5B9)),
    (np.uint64(27), np.uint64(0x94D049BB133111EB)),
)
_POISSON_CDF = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(15)])


def _draw(stream: Any, positions: Any) -> Array:
    """The 64 bits that the SplitMix64 generator gives at these positions of a stream."""
    state = (np.atleast_1d(positions).astype(np.uint64) + 1) * np.uint64(_GOLDEN) + stream
    for shift, factor in _MIXING:
        state ^= state >> shift
        state *= factor
    state ^= state >> 31
    return state


def _unit(bits: Array) -> Array:
    return ((bits >> 12).view(np.int64) + 0.5) * 2.0**-52


def uniforms(seed: int, positions: Array) -> Array:
    """One draw from (0, 1) for each position."""
    return _uniforms(positions, _draw(0, seed)[0])


@compiled(in_numpy=lambda positions, stream: _unit(_draw(stream, positions)))
def _uniforms(positions: Array, stream: np.uint64) -> Array:
    result = np.empty(len(positions))
    for i in range(len(positions)):
        state = stream + (np.uint64(positions[i]) + np.uint64(1)) * np.uint64(_GOLDEN)
        for shift, factor in _MIXING:
            state = (state ^ (state >> shift)) * factor
        result[i] = (np.int64((state ^ (state >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52
    return result


def _several_uniforms(stream: Array, positions: Array, count: int) -> Array:
    return _unit(_draw(_draw(stream, positions)[:, None], np.arange(count)))


def poisson_counts(seed: int, positions: Array, count: int) -> Array:
    """(position, draw): so many draws from Poisson(1) for each position."""
    draws = _several_uniforms(_draw(_GOLDEN, seed), positions, count)
    counts = np.zeros(draws.shape, np.uint8)
    for probability in _POISSON_CDF[: np.searchsorted(_POISSON_CDF, draws.max(initial=0))]:
        counts += draws > probability
    return counts.astype(np.float64)


def member_uniforms(seed: int, positions: Array, n_members: int) -> Array:
    """(position, member): a draw from (0, 1) for each member, unrelated to those of `uniforms`."""
    return _several_uniforms(_draw(1, seed), positions, n_members)
