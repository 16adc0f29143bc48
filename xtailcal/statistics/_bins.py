"""Sorting excess PITs into the bins between levels of u."""

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array

STANDARD_U = np.arange(101) / 100
_LOOKUP = 1024


class Bins:
    """One bin up to each of the levels, and a last one beyond them."""

    def __init__(self, *levels: Array) -> None:
        self.levels = np.unique(np.concatenate(levels))
        self.size = len(self.levels) + 1
        # Upper edges under which 1/5 <= 0.2 however either was rounded, and where to start looking.
        self._edges = np.append(self.levels * (1 + 1e-14), np.inf)
        self._lookup = np.searchsorted(self._edges, np.arange(_LOOKUP + 1) / _LOOKUP)

    def index(self, series: Array, pit: Array) -> Array:
        """Each PIT's flat position in (series, bin)."""
        return _index(series, pit, self._edges, self._lookup)

    def up_to(self, totals: Array, u: Array) -> Array:
        """Totals by bin, on the last axis, summed up to each `u`."""
        return totals.cumsum(axis=-1)[..., np.searchsorted(self.levels, u)]

    def __reduce__(self) -> tuple[type, tuple[Array]]:
        return Bins, (self.levels,)  # the lookup would travel with every task


@compiled
def _index(series: Array, pit: Array, edges: Array, lookup: Array) -> Array:
    result = np.empty(len(pit), np.int64)
    for i in range(len(pit)):
        index = lookup[np.uint32(pit[i] * _LOOKUP)]
        index += pit[i] > edges[index]  # the usual step, without a branch to mispredict
        while pit[i] > edges[index]:
            index += 1
        result[i] = series[i] * len(edges) + index
    return result
