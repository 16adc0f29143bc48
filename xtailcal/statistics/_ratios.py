"""The paper's ratios: occurrence, combined and severity, and their distances from the ideal."""

import functools
from collections.abc import Iterator

import numpy as np

from xtailcal._types import Array
from xtailcal.engine import (
    EvaluatedBatch,
    Extent,
    Finished,
    ResultVariable,
    Rows,
    SparseTotals,
    Statistic,
    Totals,
)
from xtailcal.statistics._pit_sums import Bins, BlockCurves

# A verdict on a series of more cases does not gather their PITs, but rounds them to so many bits.
_MOST_GATHERED_CASES, _ROUNDED_BITS = 2**23, 16
# So many sorted PITs are looked at together.
_PITS_AT_ONCE = 2**16


class Occurrence(Statistic):
    """The occurrence ratio N / E. It also gives ``observed`` N and ``expected`` E to others."""

    variables = {
        "occurrence_ratio": ResultVariable("occurrence ratio"),
        "occurrence_distance": ResultVariable("distance of the occurrence ratio from one"),
    }

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, "observed", "expected")

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        tail = cases.tail
        sums.add(
            tail.series,
            observed=tail.weight * tail.exceeds,
            expected=tail.weight * tail.probability,
        )

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        observed, expected = sums["observed"], sums["expected"]
        return {
            "observed": observed,
            "expected": expected,
            "occurrence_ratio": observed / expected,
            "occurrence_distance": np.abs(observed / expected - 1),
        }


class Curves(Statistic):
    """The combined and the severity ratio: sum w I 1{z <= u}, over E and over N."""

    variables = {
        "combined_ratio": ResultVariable("combined ratio", "u"),
        "severity_ratio": ResultVariable("severity ratio", "u"),
    }
    uses_pit = True

    @functools.cached_property
    def _bins(self) -> Bins:
        return Bins(self.settings.u)

    def needs(self) -> list[type[Statistic]]:
        return [Occurrence, BlockCurves] if self.settings.n_blocks else [Occurrence]

    def sums(self, extent: Extent) -> SparseTotals | None:
        """The weight of the PITs in each bin of u. With blocks, `BlockCurves` has that already."""
        return None if self.settings.n_blocks else SparseTotals(extent, [self._bins.size], 1)

    def add(self, sums: SparseTotals, cases: EvaluatedBatch) -> None:
        events = cases.events
        sums.add(self._bins.index(events.series, events.pit), events.weight)

    def finish(self, sums: SparseTotals | None, finished: Finished) -> dict[str, Array]:
        if sums is None:
            curve = finished[BlockCurves]["curve"]
        else:
            curve = self._bins.up_to(sums.dense()[0], self.settings.u)
        return {
            "combined_ratio": curve / finished[Occurrence]["expected"][:, None],
            "severity_ratio": curve / finished[Occurrence]["observed"][:, None],
        }


class _Pits(Rows):
    """The exceedances' `_sort_keys`, and any weights.

    The PIT keeps 48 bits, or 4e-15, unless a tile has more than 32768 series.
    """

    def __init__(self, extent: Extent, weighted: bool) -> None:
        super().__init__(np.int64, *[np.float64] * weighted)
        self.bits = min(48, 63 - (extent.series - 1).bit_length())


class Distances(Statistic):
    """The curves' exact distances from the diagonal, from the sorted excess PITs."""

    variables = {
        "sup_distance": ResultVariable("supremum distance of the combined ratio from the diagonal"),
        "ks_statistic": ResultVariable("supremum distance of the severity ratio from the diagonal"),
        "tail_miscalibration": ResultVariable("area between the combined ratio and the diagonal"),
    }
    uses_pit = True

    def needs(self) -> list[type[Statistic]]:
        return [Occurrence]

    def sums(self, extent: Extent) -> _Pits | Totals:
        if self.settings.cautious and extent.cases > _MOST_GATHERED_CASES:
            return Totals(extent, "weight", shape=[2**_ROUNDED_BITS])
        return _Pits(extent, self.settings.weighted)

    def add(self, sums: _Pits | Totals, cases: EvaluatedBatch) -> None:
        events = cases.events
        if isinstance(sums, Totals):
            keys = _sort_keys(events.series, events.pit, _ROUNDED_BITS)
            np.add.at(sums["weight"].reshape(-1), keys, events.weight)
        else:
            keys = _sort_keys(events.series, events.pit, sums.bits)
            sums.append(keys, *[events.weight] * self.settings.weighted)

    def finish(self, sums: _Pits | Totals, finished: Finished) -> dict[str, Array]:
        weights: Array | None = None
        if isinstance(sums, Totals):
            keys, bits = np.flatnonzero(sums["weight"]), _ROUNDED_BITS
            weights = sums["weight"].ravel()[keys]
        elif self.settings.weighted:
            (keys, weights), bits = sums.columns(), sums.bits
            order = np.argsort(keys)
            keys, weights = keys[order], weights[order]
        else:
            (keys,), bits = sums.columns(), sums.bits
            keys.sort()

        # A step function is furthest from the diagonal on either side of a step, or at u = 1.
        observed, expected = finished[Occurrence]["observed"], finished[Occurrence]["expected"]
        combined, severity = np.abs(observed - expected), np.zeros(len(observed))
        area = _signed_area(expected - observed)
        for series, pit, before, after in _steps(keys, bits, weights, observed):
            starts = np.flatnonzero(np.diff(series, prepend=-1))
            for furthest, total in (combined, expected), (severity, observed):
                due = pit * total[series]
                gaps = np.maximum.reduceat(np.maximum(due - before, after - due), starts)
                np.maximum.at(furthest, series[starts], gaps)
            due = pit * expected[series]
            rises = _signed_area(due - before) - _signed_area(due - after)
            area[series[starts]] += np.add.reduceat(rises, starts)
        return {
            "sup_distance": combined / expected,
            "ks_statistic": severity / observed,
            "tail_miscalibration": area / expected**2,
        }


def _sort_keys(series: Array, pit: Array, bits: int) -> Array:
    """Keys that order the exceedances by series and then by PIT, so that one sort serves all."""
    return (series << bits) + (pit * (2**bits - 1) + 0.5).astype(np.int64)


def _steps(
    keys: Array, bits: int, weights: Array | None, observed: Array
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Piece by piece, each sorted exceedance's series and PIT, and the curve before and after it.

    The curve is the sum of w I 1{z <= u}. Weights are summed as shares of their series' total, so
    that those of one series cannot swamp the next one's.
    """
    firsts = np.searchsorted(keys, np.arange(len(observed)) << bits)
    if weights is not None:
        running = np.concatenate([[0], np.cumsum(weights / observed[keys >> bits])])
    for start in range(0, len(keys), _PITS_AT_ONCE):
        own = keys[start : start + _PITS_AT_ONCE]
        series, pit, stop = own >> bits, (own & (2**bits - 1)) / (2**bits - 1), start + len(own)
        if weights is None:
            before = np.arange(start, stop, dtype=np.float64) - firsts[series]
            yield series, pit, before, before + 1
        else:
            before = (running[start:stop] - running[firsts[series]]) * observed[series]
            yield series, pit, before, before + weights[start:stop]


def _signed_area(gap: Array) -> Array:
    """The integral of |x| from 0 to `gap`. Its differences give the area between two steps."""
    return gap * np.abs(gap) / 2
