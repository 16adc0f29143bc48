"""The forms in which a statistic keeps its sums. All add up across chunks.

A *series* is what gets one value in a result: a model, a place along the kept dimensions, a stratum
and a threshold, numbered in that order.
"""

import copy
import functools
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import numpy as np

from xtailcal._compile import compiled, read_only
from xtailcal._types import Array

# Sums are kept densely if a series is likely to fill them: if it has this many cases a slot.
_CASES_PER_SLOT = 20
# Runs are summed first if they are longer than this on average.
_SHORTEST_RUNS = 8


class Extent(NamedTuple):
    """What one set of sums covers."""

    series: int
    blocks: range  # those that its cases are in; one, if there are no blocks
    cases: int  # in a series of the whole archive, at most
    thresholds: int

    @property
    def of_cells(self) -> "Extent":
        """For sums that are the same at all thresholds."""
        return self._replace(series=self.series // self.thresholds, thresholds=1)


class Sums(ABC):
    """What a statistic keeps of some cases."""

    # How much each exceedance adds to `nbytes`.
    bytes_per_event = 0

    @abstractmethod
    def merged(self, others: Sequence[Self]) -> Self:
        """The sums of all. None is changed, as dask may have to add them again."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...


class Runs:
    """Neighbouring entries that have the same `keys`, but for those whose first key is negative.

    To sum each run, and then add the runs to their totals, is several times as fast as to add the
    entries one by one. Short runs would gain nothing, so each entry is then a run of its own.
    """

    def __init__(self, *keys: Array) -> None:
        begins = np.ones(len(keys[0]), bool)
        begins[1:] = functools.reduce(np.logical_or, (key[1:] != key[:-1] for key in keys))
        self._starts, self._size = None, len(begins)
        if _SHORTEST_RUNS * np.count_nonzero(begins) < len(begins):
            self._starts = np.flatnonzero(begins)
            keys = tuple(key[self._starts] for key in keys)
        self._kept = slice(None) if keys[0].min(initial=0) == 0 else keys[0] >= 0
        self.keys = tuple(key[self._kept] for key in keys)

    def total(self, terms: Array | float) -> Array:
        """For each run, the sum of its `terms`."""
        if self._starts is None:
            return np.broadcast_to(np.asarray(terms, np.float64), self._size)[self._kept]
        if np.ndim(terms) == 0:
            return float(terms) * np.diff(self._starts, append=self._size)[self._kept]
        return np.add.reduceat(np.asarray(terms, np.float64), self._starts)[self._kept]


class Totals(Sums):
    """Named sums. ``totals[name]`` lies along (series, *shape), or (series, block, *shape).

    Totals `by_block` hold only the blocks of their extent, which after merging are all.
    """

    def __init__(
        self, extent: Extent, *names: str, shape: Sequence[int] = (), by_block: bool = False
    ) -> None:
        self.names, self.blocks = names, extent.blocks if by_block else None
        shape = (len(extent.blocks), *shape) if by_block else shape
        self.values = np.zeros((len(names), extent.series, *shape))

    def __getitem__(self, name: str) -> Array:
        return self.values[self.names.index(name)]

    def add(self, *where: Array, **terms: Array | float) -> None:
        """Add the `terms` by name. `where` has their position along each axis."""
        index = where[0]
        for size, position in zip(self.values.shape[2:], where[1:], strict=True):
            index = index * size
            index += position
        if self.blocks and self.blocks.start:
            index = index - self.blocks.start * math.prod(self.values.shape[3:])
        for name, own in terms.items():
            own = own if np.ndim(own) else np.full(len(index), own)
            _add_at(
                self[name].reshape(-1), read_only(index), read_only(np.asarray(own, np.float64))
            )

    def add_by_threshold(self, runs: Runs, **terms: Array) -> None:
        """Add terms along (threshold, case) to their series and block, and first in any `shape`."""
        cell, block = runs.keys
        for name, own in terms.items():
            for j, at_threshold in enumerate(own):
                where = [cell * len(own) + j, *[block] * bool(self.blocks)]
                where += [np.zeros_like(cell)] * (self.values.ndim - 1 - len(where))
                self.add(*where, **{name: runs.total(at_threshold)})

    def merged(self, others: Sequence[Self]) -> Self:
        parts, total = [self, *others], copy.copy(self)
        if self.blocks is None:
            total.values = _added([part.values for part in parts])
            return total
        spans = [cast(range, part.blocks) for part in parts]
        first = min(span.start for span in spans)
        total.blocks = range(first, max(span.stop for span in spans))
        total.values = np.zeros((*self.values.shape[:2], len(total.blocks), *self.values.shape[3:]))
        for part, span in zip(parts, spans, strict=True):
            total.values[:, :, span.start - first : span.stop - first] += part.values
        return total

    @property
    def nbytes(self) -> int:
        return self.values.nbytes


class Rows(Sums):
    """One row for each exceedance, for what is no sum at all."""

    def __init__(self, *dtypes: type) -> None:
        self._pieces: list[tuple[Array, ...]] = [tuple(np.empty(0, dtype) for dtype in dtypes)]
        self.bytes_per_event = sum(np.dtype(dtype).itemsize for dtype in dtypes)

    def append(self, *columns: Array) -> None:
        self._pieces.append(columns)

    def columns(self) -> list[Array]:
        """New arrays, which the caller may sort in place."""
        return [np.concatenate(column) for column in zip(*self._pieces, strict=True)]

    def merged(self, others: Sequence[Self]) -> Self:
        total = copy.copy(self)
        total._pieces = [piece for part in (self, *others) for piece in part._pieces]
        return total

    @property
    def nbytes(self) -> int:
        return sum(column.nbytes for piece in self._pieces for column in piece)


class SparseTotals(Sums):
    """`width` totals over the exceedances in each slot of a series, where most slots may be empty.

    A pooled archive fills its slots, and keeps them all. A place on a map keeps its few rows.
    """

    def __init__(self, extent: Extent, slots: Sequence[int], width: int) -> None:
        self.shape = (extent.series, *slots)
        self._rows = Rows(np.int64, *[np.float64] * width)
        self._dense: Array | None = None
        if _CASES_PER_SLOT * math.prod(slots) <= extent.cases:
            self._dense = np.zeros((width, math.prod(self.shape)))
        else:
            self.bytes_per_event = self._rows.bytes_per_event

    def add(self, index: Array, *terms: Array) -> None:
        """`index` is each exceedance's flat position in `shape`."""
        if self._dense is None:
            self._rows.append(index, *terms)
            return
        for totals, term in zip(self._dense, terms, strict=True):
            np.add.at(totals, index, term)

    def dense(self) -> list[Array]:
        """Each of the totals, in `shape`."""
        if self._dense is not None:
            return [totals.reshape(self.shape) for totals in self._dense]
        index, *terms = self._rows.columns()
        size = math.prod(self.shape)
        return [np.bincount(index, term, size).astype(float).reshape(self.shape) for term in terms]

    def entries(self) -> list[Array]:
        """Rising flat positions, which may repeat, and what each adds to each of the totals."""
        if self._dense is not None:
            index = np.flatnonzero(self._dense[0])
            return [index, *(totals[index] for totals in self._dense)]
        columns = self._rows.columns()
        order = np.argsort(columns[0])
        return [column[order] for column in columns]

    def merged(self, others: Sequence[Self]) -> Self:
        total = copy.copy(self)
        total._rows = self._rows.merged([other._rows for other in others])
        if self._dense is not None:
            total._dense = _added([x._dense for x in (self, *others) if x._dense is not None])
        return total

    @property
    def nbytes(self) -> int:
        return self._rows.nbytes if self._dense is None else self._dense.nbytes


@compiled(in_numpy=np.add.at)
def _add_at(totals: Array, index: Array, terms: Array) -> None:
    """Groups of four that go to one total, as most do, are summed first. Adding to the same place
    in memory again would have to wait for each store.
    """
    n_grouped = len(index) // 4 * 4
    for i in range(0, n_grouped, 4):
        at = index[i]
        if (index[i + 1] == at) & (index[i + 2] == at) & (index[i + 3] == at):
            totals[np.uint64(at)] += (terms[i] + terms[i + 1]) + (terms[i + 2] + terms[i + 3])
        else:
            for k in range(i, i + 4):
                totals[np.uint64(index[k])] += terms[k]
    for k in range(n_grouped, len(index)):
        totals[index[k]] += terms[k]


def _added(arrays: list[Array]) -> Array:
    total = arrays[0].copy()
    for array in arrays[1:]:
        total += array
    return total
