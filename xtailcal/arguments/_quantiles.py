"""The arithmetic of quantiles that leave some of a place's values out, on NumPy arrays.

A place's values are sorted once. A quantile without some of them then lies at a known position,
moved on by the number of left-out values below it.
"""

import math
from typing import NamedTuple

import numpy as np

from xtailcal._compile import archive_of, compiled
from xtailcal._types import Array
from xtailcal.cf.storage import Storage

# The histories of so many bytes are taken together.
TILE_BYTES = 16 * 2**20


class Pools(NamedTuple):
    """For each entry of a place's history, what decides which others its quantile rests on."""

    place: Array
    day: Array  # of the year
    group: Array  # those within `reach` of its own are left out
    reach: int  # -1 to leave out nothing
    window: float
    year_length: int

    @property
    def codes(self) -> Array:
        """For each entry, the number of its pool. The entries of one pool share their quantiles."""
        keys = np.column_stack([self.place, self.day, self.group])
        return np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def is_in_window(self, days: Array, middle: float) -> Array:
        """Which `days` of the year lie within the window round the `middle` one."""
        apart = np.abs(days - middle) % self.year_length
        return np.minimum(apart, self.year_length - apart) <= self.window


def _as_rows(values: Array, n_axes: int) -> Array:
    return values.reshape(-1, math.prod(values.shape[values.ndim - n_axes :]))


def plain_quantiles(values: Array, levels: Array, n_axes: int) -> Array:
    """NumPy's `nanquantile`, without its Python loop over places or its warning for empty ones."""
    ordered = np.sort(_as_rows(values, n_axes), axis=1)
    found = _without(ordered, np.sum(~np.isnan(ordered), axis=1), ordered[:, :0].T, levels)
    return found.T.reshape(*values.shape[: values.ndim - n_axes], len(levels))


def _without(ordered: Array, counts: Array, left_out: Array, levels: Array) -> Array:
    """(level, place): quantiles of each row's first `counts` values, less those `left_out`.

    `ordered` has a sorted row for each place, and `left_out` a column.
    """
    n_remaining = counts - np.count_nonzero(~np.isnan(left_out), axis=0)
    last = np.maximum(n_remaining - 1, 0)
    exact_rank = last * levels[:, None]
    lower = exact_rank.astype(np.int64)
    upper = np.minimum(lower + 1, last)
    flat, offsets = ordered.ravel(), np.arange(len(ordered)) * ordered.shape[1]

    def value_at(position: Array) -> Array:
        return flat[offsets + np.minimum(position, ordered.shape[1] - 1)]

    def position_of(rank: Array, position: Array) -> Array:
        """A remaining value's position is its rank, plus the left-out values that are no larger."""
        while len(left_out):
            is_passed = left_out[:, None] <= value_at(position)
            further = rank + np.add.reduce(is_passed.view(np.uint8), axis=0, dtype=count_type)
            if np.all(further <= position):
                break
            position = np.maximum(position, further)
        return position

    count_type = np.min_scalar_type(len(left_out))
    of_lower = position_of(lower, lower)
    low = value_at(of_lower).astype(np.float64)
    high = value_at(position_of(upper, of_lower + upper - lower))
    # With no other case to go by, nothing can be called extreme.
    extreme = np.where(counts > 0, np.where(levels < 0.5, -np.inf, np.inf)[:, None], np.nan)
    return np.where(n_remaining > 0, low + (high - low) * (exact_rank - lower), extreme)


def _without_each_in_numpy(
    values: Array, ordered: Array, counts: Array, runs: Array, levels: Array, table: Array
) -> None:
    for row, first, stop in runs:
        table[row] = _without(
            ordered, counts, np.ascontiguousarray(values[:, first:stop].T), levels
        )


@compiled(in_numpy=_without_each_in_numpy)
def _without_each(
    values: Array, ordered: Array, counts: Array, runs: Array, levels: Array, table: Array
) -> None:
    """Fill rows of the `table` by `_without`. `runs` has each row, and the `values` to leave out.

    It takes place by place, as one place's values then stay in the cache for all of its runs.
    """
    for place in range(len(values)):
        own, rising = values[place], ordered[place]
        for k in range(len(runs)):
            row, first, stop = runs[k, 0], np.uint64(runs[k, 1]), np.uint64(runs[k, 2])
            last, largest = counts[place] - 1, -np.inf
            for i in range(first, stop):
                last, largest = last - (own[i] == own[i]), np.fmax(largest, own[i])
            for j, level in enumerate(levels):
                lower, low, high = int(last * level), 0.0, 0.0
                for rank in (lower, min(lower + 1, last)):
                    # Mostly all that is left out lies lower, and then no search is needed.
                    position = further = rank + counts[place] - 1 - last
                    if last >= 0 and largest >= rising[np.uint64(max(position - 1, 0))]:
                        position, further = -1, rank
                    while further > position:
                        position, further = further, rank
                        for i in range(first, stop):
                            further += own[i] <= rising[np.uint64(position)]
                    low, high = high, np.float64(rising[np.uint64(max(position, 0))])
                found = low + (high - low) * (last * level - lower)
                if last < 0:
                    found = np.copysign(np.inf, level - 0.5) if counts[place] else np.nan
                table[row, j, place] = found


def quantiles_by_case(values: Array, levels: Array, n_axes: int, pools: Pools) -> Array:
    """Each entry's quantiles of its own pool. The last `n_axes` axes are a place's history."""
    table = _by_pool(_as_rows(values, n_axes).T, levels, pools, pools, codes := pools.codes)
    return table.transpose(2, 0, 1)[:, codes].reshape(*values.shape, len(levels))


def quantile_table(
    values: Array,
    n_axes: int,
    storage: Storage,
    levels: Array,
    pools: Pools,
    wanted: Pools,
    n_values: int,
) -> Array:
    """(pool and level, *places), from stored `values` whose first `n_axes` axes are a history.

    `pools` describes the entries of that history, and `wanted` those that need a quantile.
    """
    columns, codes = values.reshape(len(pools.group), -1), wanted.codes
    n_parts = min(math.ceil(columns.nbytes / TILE_BYTES), columns.shape[1])
    parts = np.array_split(columns, n_parts, axis=1)
    with archive_of(n_values):
        tables = [_by_pool(storage.decode(part), levels, pools, wanted, codes) for part in parts]
    return np.concatenate(tables, axis=-1).reshape(-1, *values.shape[n_axes:])


def _by_pool(columns: Array, levels: Array, pools: Pools, wanted: Pools, codes: Array) -> Array:
    """(pool, level, place), from a column of values for each place. `codes` are those `wanted`."""
    table = np.empty((codes.max() + 1, len(levels), columns.shape[1]))
    for at_place, wanted_there in zip(_split(pools.place), _split(wanted.place), strict=True):
        for on_day in _split(wanted.day[wanted_there]):
            targets = wanted_there[on_day]
            window = at_place[pools.is_in_window(pools.day[at_place], wanted.day[targets[0]])]
            window = window[np.argsort(pools.group[window], kind="stable")]
            values, groups = columns[window].T.copy(), pools.group[window]
            counts = len(window) - np.count_nonzero(np.isnan(values), axis=1)
            rows, first = np.unique(codes[targets], return_index=True)
            own = wanted.group[targets[first]]
            ends = np.searchsorted(groups, [own - pools.reach, own + pools.reach + 1])
            runs = np.column_stack([rows, *ends])
            _without_each(values, np.sort(values, axis=1), counts, runs, levels, table)
    return table


def _split(codes: Array) -> list[Array]:
    """The positions of each distinct code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
