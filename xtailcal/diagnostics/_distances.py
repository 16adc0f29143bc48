"""Exact supremum distances from the diagonal, from the sorted excess PITs."""

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._tally import Sum, Tally


def sup_distances(tally: Tally) -> dict[str, Array]:
    """sup |R(u) - u| over [0, 1] for the combined and the severity ratio."""
    observed, expected = tally.total(Sum.OBSERVED), tally.total(Sum.EXPECTED)
    stops = np.cumsum(tally.total(Sum.EVENTS).astype(np.int64))
    starts = np.append(0, stops[:-1])
    weighted = any(piece.weight is not None for piece in tally.exceedances)
    pits, weights = np.empty(stops[-1]), np.empty(stops[-1] if weighted else 0)
    cursor = starts.copy()
    for series, pit, weight in tally.exceedances:
        _scatter(series, pit, cursor, pits, weights if weight is None else weight, weights)

    # NumPy's vectorised sort is several times as fast as numba's, even called from a loop.
    several = stops - starts > 1
    for start, stop in zip(starts[several].tolist(), stops[several].tolist(), strict=True):
        if weighted:
            order = start + np.argsort(pits[start:stop])
            pits[start:stop], weights[start:stop] = pits[order], weights[order]
        else:
            pits[start:stop].sort()
    return {
        ratio: _suprema(pits, weights, starts, stops, total.ravel()).reshape(total.shape)
        for ratio, total in {"combined": expected, "severity": observed}.items()
    }


@compiled
def _scatter(
    series: Array, pit: Array, cursor: Array, pits: Array, weight: Array, weights: Array
) -> None:
    for i in range(len(series)):
        place = cursor[series[i]]
        cursor[series[i]] += 1
        pits[place] = pit[i]
        if len(weights):
            weights[place] = weight[i]


@compiled
def _suprema(pits: Array, weights: Array, starts: Array, stops: Array, totals: Array) -> Array:
    """A step function is furthest from the diagonal on either side of a step, or at u = 1."""
    result = np.empty(len(totals))
    for s in range(len(totals)):
        height, gap = 0.0, 0.0
        for i in range(starts[s], stops[s]):
            diagonal = pits[i] * totals[s]
            gap = max(gap, diagonal - height)
            height += weights[i] if len(weights) else 1.0
            gap = max(gap, height - diagonal)
        result[s] = max(gap, abs(height - totals[s])) / totals[s]
    return result
