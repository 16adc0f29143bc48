"""Each place's own quantiles as thresholds, if need be without the case's own weather."""

import functools
import math
import numbers
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xtailcal._compile import archive_of, compiled
from xtailcal._errors import InputError
from xtailcal._private import in_memory
from xtailcal._types import Array, Block, Dims
from xtailcal.arguments._blocks import duration, runs_of
from xtailcal.arguments._persistence import mean_correlated_lag
from xtailcal.arguments._sampling import sample_histories
from xtailcal.arguments._thresholds import (
    FLAT,
    IN_SAMPLE,
    QUANTILE_LEVEL,
    RECORD_LENGTH,
    Thresholds,
    unit_levels,
)
from xtailcal.arguments._timeline import DAY, Timeline, places_along, timeline_of
from xtailcal.forecasts import Field
from xtailcal.inputs import (
    IDENTITY,
    Storage,
    as_slice,
    choose_chunks,
    decoded,
    find_name,
    pooled_by_default,
    require_dims,
    require_name,
    reread,
    stored_lazily,
    streamed,
)

LeaveOut = Block | int | bool
# More runs would cost time, and hardly add to what a quantile rests on.
_MOST_RUNS = 100
# An automatic run is so many lags of the weather long, but leaves at least so many runs.
_LAGS_IN_A_RUN, _FEWEST_RUNS = 3, 12
# Thresholds for each case take several times the memory of their observations.
_BY_CASE_CHUNK_BYTES = 2**22
# The histories of so many bytes are read together. Observations that cannot be read place by place
# are gone through several times, for a share of the places each.
_TILE_BYTES, _PASS_BYTES, _MOST_PASSES = 16 * 2**20, 48 * 2**20, 8


class _Pools(NamedTuple):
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


def climatological_quantiles(
    field: Field,
    q: float | Collection[float],
    dim: Dims,
    leave_out: LeaveOut = None,
    window: int | str | None = None,
    day_step: int = 1,
) -> xr.DataArray:
    """The quantiles `q` of each place's observations. `quantile_threshold` describes the rest.

    The `window` moves through the year in steps of `day_step` days.
    """
    levels, obs = unit_levels(q, "q"), field.array
    dims = pooled_by_default(obs, "lead") if dim is None else require_dims(dim, obs.dims)
    leave_out = None if leave_out is False else leave_out
    is_table = any(places_along(obs, one).any() for one in dims[:1]) and obs.ndim == 1
    by_case = leave_out is not None or window is not None or is_table
    options: dict[str, Any] = {"levels": levels, "n_axes": len(dims)}
    if by_case:
        options["pools"] = _pools(field, dims, leave_out, window, day_step)
    obs = _with_whole_histories(obs, dims, _BY_CASE_CHUNK_BYTES if by_case else _TILE_BYTES)
    result = xr.apply_ufunc(
        _quantiles_by_case if by_case else _quantiles,
        decoded(obs, IDENTITY, None),
        kwargs=options,
        input_core_dims=[dims],
        output_core_dims=[[*dims, "quantile"] if by_case else ["quantile"]],
        dask="parallelized",
        output_dtypes=[np.float64],
        dask_gufunc_kwargs={"output_sizes": {"quantile": len(levels)}},
    )
    result.attrs = {"long_name": "climatological quantile of the observations"}
    result.attrs |= Storage().against(field.storage).attrs
    result.attrs |= {key: obs.attrs[key] for key in ["units"] if key in obs.attrs}
    result.attrs |= {IN_SAMPLE: 1} if leave_out is None else {}
    result.attrs[RECORD_LENGTH] = _record_length(field, dims, options.get("pools"), leave_out)
    coord = xr.Variable("quantile", levels, QUANTILE_LEVEL)
    result = result.assign_coords(quantile=coord).rename("threshold")
    return result if np.ndim(np.asarray(q)) else result.squeeze("quantile")


def left_out_thresholds(
    field: Field,
    q: float | Collection[float],
    dims: list[Hashable],
    window: int | None,
    day_step: int,
) -> Thresholds:
    """The same with ``leave_out="auto"``, as a table of each place's few distinct thresholds.

    The table has a row for each pool and level, and does not grow with the archive as thresholds
    for each case would. The observations must have dimensions of places besides `dims`.
    """
    levels, obs = unit_levels(q, "q"), field.array.reset_coords(drop=True)
    places = [dim for dim in obs.dims if dim not in dims]
    pools = _pools(field, dims, "auto", window, day_step)
    codes = pools.codes.reshape([obs.sizes[dim] for dim in dims])
    n_rows = (int(codes.max()) + 1) * len(levels)
    tabulate = functools.partial(
        _table, storage=field.storage, levels=levels, pools=pools, n_values=obs.size
    )

    def table_of(part: xr.DataArray) -> Any:
        values = _with_whole_histories(part, dims, _TILE_BYTES).transpose(*dims, *places).data
        if isinstance(values, np.ndarray):
            return tabulate(values, len(dims))
        chunks, drop_axis = ((n_rows,), *values.chunks[len(dims) :]), range(1, len(dims))
        meta = np.empty((0,) * len(chunks))
        return values.map_blocks(tabulate, len(dims), chunks=chunks, drop_axis=drop_axis, meta=meta)

    table = _in_passes(obs, places[0], table_of)
    attrs = Storage().against(field.storage).attrs
    array = xr.DataArray(table, dims=[FLAT, *places], name="threshold", attrs=attrs)
    rows = xr.DataArray(codes[..., None] * len(levels) + np.arange(len(levels)), dims=[*dims, FLAT])
    coord = xr.Variable("quantile", levels, QUANTILE_LEVEL)
    sizes: dict[Hashable, int] = {"quantile": len(levels)}
    if not np.ndim(np.asarray(q)):
        sizes, coord = {}, coord[0]
    table_field = Field(array, Storage.of(array), FLAT)
    return Thresholds(
        table_field,
        sizes,
        {"quantile": coord},
        rows=Field(rows, Storage(), FLAT),
        record_length=_record_length(field, dims, pools, "auto"),
    )


def _record_length(
    obs: Field, dims: list[Hashable], pools: _Pools | None, leave_out: LeaveOut
) -> float:
    """On how many distinct readings a typical quantile rests.

    Lazy observations are taken to be complete, unless `leave_out` has them sampled anyway.
    """
    sizes = {dim: obs.array.sizes[dim] for dim in dims}
    length = float(math.prod(sizes.values()))
    timeline = timeline_of(sizes, dict(obs.array.coords))
    if timeline is not None and timeline.leads and set(timeline.valid.dims) <= set(dims):
        length *= len(np.unique(timeline.valid.values)) / timeline.valid.size
    if pools is not None:
        length *= np.mean(pools.is_in_window(pools.day, np.median(pools.day)))
        length /= pools.place.max() + 1
    if in_memory(obs.array.variable) or leave_out == "auto":
        present = np.mean(np.isfinite(sample_histories(obs, dims)), axis=1)
        length *= np.median(present[present > 0]) if present.any() else 1
    return float(length)


def _with_whole_histories(obs: xr.DataArray, dims: list[Hashable], target: int) -> xr.DataArray:
    """In chunks of some places each. From a file they are read so, and not rearranged in memory."""
    if obs.chunks is None and (in_memory(obs.variable) or obs.nbytes <= _TILE_BYTES):
        return streamed(obs)
    chunks = choose_chunks(obs, whole=dims, target=target)
    return reread(obs, chunks) if obs.chunks and stored_lazily(obs) else obs.chunk(chunks)


def _in_passes(obs: xr.DataArray, dim: Hashable, table_of: Callable[[xr.DataArray], Any]) -> Any:
    """The tables of stripes along `dim`, joined. Each stripe waits for the one before.

    Chunks that hold whole maps would otherwise all stay in memory until the last place is done.
    """
    n_passes = min(math.ceil(obs.nbytes / _PASS_BYTES), _MOST_PASSES, obs.sizes[dim])
    if obs.chunks is None or stored_lazily(obs) or len(obs.chunksizes[dim]) >= n_passes:
        return table_of(obs)
    import dask.array
    from dask.graph_manipulation import bind

    tables: list[Any] = []
    for stripe in np.array_split(np.arange(obs.sizes[dim]), n_passes):
        part = obs.isel({dim: as_slice(stripe)})
        tables.append(table_of(part.copy(data=bind(part.data, tables[-1] if tables else None))))
    return dask.array.concatenate(tables, axis=1)


def _pools(
    obs: Field, dims: list[Hashable], leave_out: LeaveOut, window: int | str | None, day_step: int
) -> _Pools:
    """Sort the entries of a place's history by their day of the year and their run of time."""
    sizes = {dim: obs.array.sizes[dim] for dim in dims}
    name, length = _what_to_leave_out(leave_out, [*sizes, *obs.array.coords])
    timeline = timeline_of(sizes, dict(obs.array.coords), name=name)
    if timeline is None:
        raise InputError("leave_out and window need a time among the dimensions that are pooled.")

    def flat(variable: xr.Variable) -> Array:
        return variable.set_dims(sizes).transpose(*dims).values.ravel()

    group, reach = xr.Variable((), 0), -1
    if length is not None:
        group, reach = _groups(obs, timeline, length)
        for dim in timeline.years:
            if dim not in group.dims:
                group = group + xr.Variable([dim], np.arange(sizes[dim]) * (int(group.max()) + 2))
    day, days, year_length = xr.Variable((), 0), np.inf, 365
    if window is not None:
        days = _days(window)
        if timeline.valid_dates is None:
            raise InputError(f"window needs dates, and '{timeline.name}' has none.")
        day = timeline.valid_dates.dt.dayofyear.variable
        year_length = 360 if timeline.valid_dates.dt.calendar == "360_day" else 365
    place = xr.Variable([timeline.dim], timeline.places)
    stepped = flat(day) // day_step * day_step + day_step // 2
    return _Pools(flat(place), stepped, flat(group), reach, days, year_length)


def _what_to_leave_out(leave_out: Any, names: list[Hashable]) -> tuple[Hashable | None, Any]:
    """The time coordinate, if it is named, and a length of it as `block` takes one."""
    if isinstance(leave_out, Mapping) and len(leave_out) == 1:
        return next(iter(leave_out.items()))
    if leave_out is None or isinstance(leave_out, numbers.Integral):
        return None, None if leave_out is None else int(leave_out)
    if not isinstance(leave_out, str):
        raise InputError(
            'leave_out takes one length of time, such as "time", 10, "30D", "time.year" '
            f"or \"auto\", not '{leave_out}'."
        )
    base, dot, unit = leave_out.rpartition(".")
    if find_name(leave_out, names) is not None:
        return leave_out, 1
    if leave_out[:1].isdigit() or leave_out in ("auto", "year", "season", "month", "week", "day"):
        return None, leave_out
    return (base, unit) if dot else (require_name(leave_out, names, "time to leave out"), 1)


def _groups(obs: Field, timeline: Timeline, length: int | str) -> tuple[xr.Variable, int]:
    """Runs of valid time, and how many neighbours on either side are left out with a run.

    Going by valid time leaves an observation out at all of its leads.
    """
    valid = timeline.valid
    if length == "auto":
        lag = mean_correlated_lag(obs, timeline, ())
        # Lasting weather crosses the ends of a run, so its two neighbours are left out too.
        n_starts = timeline.n_starts
        starts = max(1, min(_LAGS_IN_A_RUN * lag, n_starts / _FEWEST_RUNS), n_starts // _MOST_RUNS)
        runs = (valid - valid.min()) // (starts * timeline.spacing)
        return runs.astype(np.int64), int(lag > 0)
    times = valid.values
    if isinstance(length, str) and timeline.valid_dates is not None:
        times = timeline.valid_dates.values
    labels = xr.DataArray(times.ravel(), name=timeline.name)
    return xr.Variable(valid.dims, runs_of(labels, length).reshape(valid.shape)), 0


def _days(window: object) -> float:
    if isinstance(window, str) and (seconds := duration(window, "window")[0]):
        return seconds / DAY
    if isinstance(window, bool) or not isinstance(window, numbers.Real) or not float(window) >= 0:
        raise InputError(f"window must be a number of days, such as 15, not '{window}'.")
    return float(window)


def _as_rows(values: Array, n_axes: int) -> Array:
    return values.reshape(-1, math.prod(values.shape[values.ndim - n_axes :]))


def _quantiles(values: Array, levels: Array, n_axes: int) -> Array:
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


def _quantiles_by_case(values: Array, levels: Array, n_axes: int, pools: _Pools) -> Array:
    """Each entry's quantiles of its own pool. The last `n_axes` axes are a place's history."""
    table = _by_pool(_as_rows(values, n_axes).T, levels, pools, codes := pools.codes)
    return table.transpose(2, 0, 1)[:, codes].reshape(*values.shape, len(levels))


def _table(
    values: Array, n_axes: int, storage: Storage, levels: Array, pools: _Pools, n_values: int
) -> Array:
    """(pool and level, *places), from stored `values` whose first `n_axes` axes are a history."""
    columns, codes = values.reshape(len(pools.group), -1), pools.codes
    n_parts = min(math.ceil(columns.nbytes / _TILE_BYTES), columns.shape[1])
    parts = np.array_split(columns, n_parts, axis=1)
    with archive_of(n_values):
        tables = [_by_pool(storage.decode(part), levels, pools, codes) for part in parts]
    return np.concatenate(tables, axis=-1).reshape(-1, *values.shape[n_axes:])


def _by_pool(columns: Array, levels: Array, pools: _Pools, codes: Array) -> Array:
    """(pool, level, place), from a column of values for each place."""
    table = np.empty((codes.max() + 1, len(levels), columns.shape[1]))
    for at_place in _split(pools.place):
        for on_day in _split(pools.day[at_place]):
            targets = at_place[on_day]
            window = at_place[pools.is_in_window(pools.day[at_place], pools.day[targets[0]])]
            window = window[np.argsort(pools.group[window], kind="stable")]
            values, groups = columns[window].T.copy(), pools.group[window]
            counts = len(window) - np.count_nonzero(np.isnan(values), axis=1)
            rows, first = np.unique(codes[targets], return_index=True)
            own = pools.group[targets[first]]
            ends = np.searchsorted(groups, [own - pools.reach, own + pools.reach + 1])
            runs = np.column_stack([rows, *ends])
            _without_each(values, np.sort(values, axis=1), counts, runs, levels, table)
    return table


def _split(codes: Array) -> list[Array]:
    """The positions of each distinct code."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
