"""Exact supremum distances from the diagonal, from the sorted excess PITs."""

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.engine._sums import Extent, Rows
from xtailcal.statistics._occurrence import Occurrence


class _Pits(Rows):
    """Series and PIT share one integer, so that one vectorised sort serves all series.

    The PIT keeps 48 bits, or 4e-15, unless a tile has more than 32768 series.
    """

    def __init__(self, extent: Extent, weighted: bool) -> None:
        super().__init__(np.int64, *[np.float64] * weighted)
        self.bits = min(48, 63 - (extent.series - 1).bit_length())


class Distances(Statistic):
    variables = {
        "sup_distance": Variable("supremum distance of the combined ratio from the diagonal"),
        "ks_statistic": Variable("supremum distance of the severity ratio from the diagonal"),
        "tail_miscalibration": Variable("area between the combined ratio and the diagonal"),
    }
    uses_pit = True

    def needs(self) -> list[type[Statistic]]:
        return [Occurrence]

    def sums(self, extent: Extent) -> _Pits:
        return _Pits(extent, self.settings.weighted)

    def add(self, sums: _Pits, cases: Judged) -> None:
        events = cases.events
        keys = _keys(events.series, events.pit, sums.bits)
        sums.append(keys, *[events.weight] * self.settings.weighted)

    def finish(self, sums: _Pits, found: Found) -> dict[str, Array]:
        keys, *weights = sums.columns()
        if weights:
            order = np.argsort(keys)
            keys, weight = keys[order], weights[0][order]
        else:
            keys.sort()
            weight = np.empty(0)
        totals = np.stack([found[Occurrence]["expected"], found[Occurrence]["observed"]], axis=1)
        return dict(zip(self.variables, _suprema(keys, sums.bits, weight, totals).T, strict=True))


@compiled
def _keys(series: Array, pit: Array, bits: int) -> Array:
    keys, largest = np.empty(len(pit), np.int64), (1 << bits) - 1
    for i in range(len(pit)):
        keys[i] = (np.int64(series[i]) << bits) + np.int64(pit[i] * largest + 0.5)
    return keys


@compiled
def _suprema(keys: Array, bits: int, weights: Array, totals: Array) -> Array:
    """A step function is furthest from the diagonal on either side of a step, or at u = 1."""
    result, largest, i = np.empty((len(totals), 3)), (1 << bits) - 1, 0
    for s in range(len(totals)):
        expected, observed = totals[s, 0], totals[s, 1]
        height = combined = severity = area = pit = 0.0
        while i < len(keys) and keys[i] >> bits == s:
            last, pit, before = pit, (keys[i] & largest) / largest, height
            area += _area(last, pit, height, expected)
            height += weights[i] if len(weights) else 1.0
            combined = max(combined, max(pit * expected - before, height - pit * expected))
            severity = max(severity, max(pit * observed - before, height - pit * observed))
            i += 1
        result[s, 0] = max(combined, abs(height - expected)) / expected
        result[s, 1] = max(severity, abs(height - observed)) / observed
        result[s, 2] = (area + _area(pit, 1.0, height, expected)) / expected**2
    return result


@compiled
def _area(first: float, last: float, height: float, expected: float) -> float:
    """Between a level `height` and the line u E, from `first` to `last`, times E."""
    left, right = first * expected - height, last * expected - height
    return (right * abs(right) - left * abs(left)) / 2
