"""Each place's own quantiles as thresholds, if need be without the case's own weather."""

import functools
import math
import numbers
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._private import in_memory
from xtailcal._types import Array, Block, Dims
from xtailcal.arguments._blocks import duration, runs_of
from xtailcal.arguments._persistence import mean_correlated_lag
from xtailcal.arguments._quantiles import (
    TILE_BYTES,
    Pools,
    plain_quantiles,
    quantile_table,
    quantiles_by_case,
)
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
from xtailcal.cf.chunks import choose_chunks, reread, stored_lazily, streamed
from xtailcal.cf.labels import as_slice
from xtailcal.cf.roles import find_name, pooled_by_default, require_dims, require_name
from xtailcal.cf.storage import Storage, decoded
from xtailcal.cf.units import IDENTITY
from xtailcal.forecasts import Field

LeaveOut = Block | int | bool
# More runs would cost time, and hardly add to what a quantile rests on.
_MOST_RUNS = 100
# An automatic run is so many lags of the weather long, but leaves at least so many runs.
_LAGS_IN_A_RUN, _FEWEST_RUNS = 3, 12
# Thresholds for each case take several times the memory of their observations.
_BY_CASE_CHUNK_BYTES = 2**22
# Observations that cannot be read place by place are gone through several times, for a share of
# the places each.
_PASS_BYTES, _MOST_PASSES = 48 * 2**20, 8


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
    obs = _with_whole_histories(obs, dims, _BY_CASE_CHUNK_BYTES if by_case else TILE_BYTES)
    result = xr.apply_ufunc(
        quantiles_by_case if by_case else plain_quantiles,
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
    levels, obs = unit_levels(q, "q"), field.array
    places = [dim for dim in obs.dims if dim not in dims]
    pools = _pools(field, dims, "auto", window, day_step)
    codes = pools.codes.reshape([obs.sizes[dim] for dim in dims])
    table = table_by_pool(field, dims, levels, pools, pools)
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


def table_by_pool(
    field: Field, dims: list[Hashable], levels: Array, pools: Pools, wanted: Pools
) -> Any:
    """`quantile_table` of a field whose history lies along `dims`. Lazy unless that is small."""
    obs = field.array.reset_coords(drop=True)
    places = [dim for dim in obs.dims if dim not in dims]
    n_rows = (int(wanted.codes.max()) + 1) * len(levels)
    tabulate = functools.partial(
        quantile_table,
        storage=field.storage,
        levels=levels,
        pools=pools,
        wanted=wanted,
        n_values=obs.size,
    )

    def table_of(part: xr.DataArray) -> Any:
        values = _with_whole_histories(part, dims, TILE_BYTES).transpose(*dims, *places).data
        if isinstance(values, np.ndarray):
            return tabulate(values, len(dims))
        chunks, drop_axis = ((n_rows,), *values.chunks[len(dims) :]), range(1, len(dims))
        meta = np.empty((0,) * len(chunks))
        return values.map_blocks(tabulate, len(dims), chunks=chunks, drop_axis=drop_axis, meta=meta)

    return _in_passes(obs, places[0], table_of) if places else table_of(obs)


def _record_length(
    obs: Field, dims: list[Hashable], pools: Pools | None, leave_out: LeaveOut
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
    if obs.chunks is None and (in_memory(obs.variable) or obs.nbytes <= TILE_BYTES):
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
) -> Pools:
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
        days = window_days(window)
        if timeline.valid_dates is None:
            raise InputError(f"window needs dates, and '{timeline.name}' has none.")
        day = timeline.valid_dates.dt.dayofyear.variable
        year_length = 360 if timeline.valid_dates.dt.calendar == "360_day" else 365
    place = xr.Variable([timeline.dim], timeline.places)
    stepped = flat(day) // day_step * day_step + day_step // 2
    return Pools(flat(place), stepped, flat(group), reach, days, year_length)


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


def window_days(window: object) -> float:
    if isinstance(window, str) and (seconds := duration(window, "window")[0]):
        return seconds / DAY
    if isinstance(window, bool) or not isinstance(window, numbers.Real) or not float(window) >= 0:
        raise InputError(f"window must be a number of days, such as 15, not '{window}'.")
    return float(window)
