"""`aggregate`: means, sums, extremes and counts over places and days, member by member."""

import functools
import numbers
import os
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, joined, option, require_choice
from xtailcal._types import Array, Dims, Duration, Quantity, Resolution, Variable
from xtailcal.arguments import Event, Scale, area_weights
from xtailcal.cf.chunks import chunked_like, streamed
from xtailcal.cf.rows import table_keys
from xtailcal.cf.storage import Storage
from xtailcal.events._groups import Groups, named_regions, neighbourhoods, whole_dims, windows
from xtailcal.events._sides import Sides
from xtailcal.forecasts import Forecasts
from xtailcal.inputs import declare

Regions: TypeAlias = Variable | os.PathLike[str] | Mapping[str, Variable]

_NAMES = {"mean": "mean", "sum": "sum", "max": "maximum", "min": "minimum", "count": "count"}
# What takes the place of a value that is left out, so that it changes nothing.
_NEUTRAL = {"mean": 0.0, "sum": 0.0, "max": -np.inf, "min": np.inf}
# By default an aggregate needs all the leads of its window, and this share of its places.
_LEAST_SHARE_OF_PLACES = 0.5
# Values are aggregated in slabs that fit the processor's cache, and rechunked to about this size.
_SLAB_BYTES, _CHUNK_BYTES = 2 * 2**20, 16 * 2**20
_FEWEST_COLUMNS = 64


def aggregate(
    ds: xr.Dataset | xr.DataArray,
    how: Literal["mean", "sum", "max", "min", "count"],
    *,
    over: Dims = None,
    window: Duration | int | None = None,
    radius: Quantity | None = None,
    regions: Regions | None = None,
    min_share: float | None = None,
    resolution: Resolution = None,
    obs: Variable | None = None,
    forecast: Forecasts = None,
) -> Any:
    """Take the mean, sum, extreme or count over places or days, of each member and observation.

    Both sides describe the same places and days. Where the observation is missing, or all members
    of some model are, that entry is left out on every side. A member that lacks any other entry is
    missing. Means over a grid are weighted by the cosine of latitude.

    Parameters
    ----------
    ds : Dataset
        Ensembles and observations on the same cases, as `pair` or `excess` gives them. Left out
        when the function is called as a method of ``ds.tailcal``. A DataArray is taken as a record
        of observations, and gives a DataArray for use as the event's `climatology`.
    how : {"mean", "sum", "max", "min", "count"}
        ``"count"`` is the number of values above 0, as after `excess`.
    over : str or list of str, optional
        Dimensions to take it over, such as ``"station"``.
    window : str, timedelta or int, optional
        A length of time such as ``"3D"``, or a number of leads. It runs along the leads of one
        start, and ends at its label. Leads at which no whole window ends are dropped.
    radius : str or number, optional
        A distance round each place, such as ``"100 km"``. A bare number is in kilometres.
    regions : DataArray, dict, str or path, optional
        Masks along a dimension of their own, as regionmask's ``mask_3D`` gives; a dict of masks by
        name; or a label for each place, which may be a variable's name. Masks may overlap, and may
        hold shares from 0 to 1. The result has the dimension ``region``.
    min_share : float, optional
        The share of the entries that must be left, or else the case is missing. By default it is
        all of a window, and half of the places.
    resolution : number, str or DataArray, optional
        The step to which the observations are rounded, or ``"auto"`` to find it. The members are
        first rounded alike, as no allowance can be made once an event has been formed.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray, Ensemble or dict of these, optional
        The ensembles. By default all that `ds` has.

    Returns
    -------
    Dataset
        The aggregates, under the names that the values had. Chunked input stays lazy. If several
        of `window`, `radius`, `regions` and `over` are given, they are taken in that order.

    Raises
    ------
    InputError
        If a forecast has no members, or a window would join members of different starts.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4, n_starts=10))
    >>> sums = xt.aggregate(ds, "sum", window=2, resolution="auto")
    >>> wettest = xt.aggregate(sums, "max", over="station_id")
    >>> wettest["obs"].dims
    ('time', 'step')
    """
    require_choice("how", how, _NAMES)
    if over is None and window is None and radius is None and regions is None:
        arguments = joined(", ", map(option, ["over", "window", "radius"]))
        raise InputError(
            "Say what to aggregate, with " + arguments + " or " + option("regions") + "."
        )
    if min_share is not None and not (isinstance(min_share, numbers.Real) and 0 <= min_share <= 1):
        raise InputError(f"min_share must lie between 0 and 1, not '{min_share}'.")
    if isinstance(ds, xr.DataArray):
        as_pair = xr.Dataset({"obs": ds, "forecast": streamed(ds).expand_dims("member")})
        as_pair = declare(as_pair.assign_attrs(obs_variable=ds.name), accept="window")
        grouping: Any = {"over": over, "window": window, "radius": radius, "regions": regions}
        return aggregate(as_pair, how, min_share=min_share, **grouping)["obs"].rename(ds.name)

    sides = Sides.of(ds, obs, forecast, resolution)
    cases, subject, event = sides.cases, sides.subject, sides.cases.event
    if table_keys(sides.layout):
        raise InputError(
            "The cases are a sparse table, which is not aggregated: keep the stations and starts "
            "that have most of their rows."
        )
    if how == "count":
        is_positive = functools.partial(_is_positive, storage=sides.storage)
        sides = replace(sides.map(is_positive), storage=Storage())

    steps: list[Groups] = []

    def after(groups: Groups, usual_share: float = _LEAST_SHARE_OF_PLACES) -> Sides:
        steps.append(groups)
        least_share = usual_share if min_share is None else min_share
        return _aggregated(sides, groups, "sum" if how == "count" else how, least_share)

    if window is not None:
        sides = after(windows(sides.layout, window, cases.source), usual_share=1)
    if radius is not None:
        sides = after(neighbourhoods(sides.layout, radius))
    if regions is not None:
        sides = after(named_regions(sides.layout, regions, cases.source))
    if over is not None:
        sides = after(whole_dims(sides.layout, over, cases.source))

    where = " and ".join(groups.words for groups in steps)
    of_what = "the values above 0 of {}" if how == "count" else "{}"
    event = Event.after(
        event,
        f"{_NAMES[how]} {where} of {of_what}",
        subject,
        _scale_after(how, event),
        joins=tuple(kind for groups in steps for kind in groups.joins),
        reach_seconds=sum(groups.reach_seconds for groups in steps),
    )
    return sides.dataset(event, "1" if how == "count" else cases.source.units)


def _scale_after(how: str, before: Event | None) -> Scale:
    """An extreme of excesses is an excess, and an extreme or a sum of counts is a count."""
    scale = "amount" if before is None else before.scale
    if how == "count" or (how == "sum" and scale == "count"):
        return "count"
    return scale if how in ("min", "max") else "amount"


def _is_positive(values: xr.Variable, storage: Storage) -> xr.Variable:
    is_positive = values > float(storage.edge(0.0, 1))
    return is_positive.astype(values.dtype).where(values.notnull())


def _aggregated(sides: Sides, groups: Groups, how: str, least_share: float) -> Sides:
    """Both sides' aggregates of the entries that all of them have."""
    kept = [dim for dim in sides.layout.dims if dim not in groups.dims]
    if how == "mean" and (areas := area_weights(sides.layout, kept)) is not None:
        sizes = {dim: sides.layout.sizes[dim] for dim in groups.dims}
        # A pole's weight is tiny, and not 0, so that it still has a mean of its own.
        by_area = groups.matrix.multiply(areas.variable.set_dims(sizes).values.ravel())
        groups = groups._replace(matrix=by_area.tocsr())

    sides = sides.map(functools.partial(_with_whole, dims=groups.dims, sizes=sides.layout.sizes))
    is_present = sides.obs.notnull()
    for values in sides.members.values():
        members = [dim for dim in values.dims if dim not in sides.obs.dims]
        is_present = values.notnull().any(members) & is_present

    # The coordinates are left out of what each task is sent.
    bare = groups._replace(coords={})
    reduce = functools.partial(_reduced, groups=bare, how=how, least_share=least_share)
    new_sizes = {f"new {dim}": size for dim, size in groups.sizes.items()}

    def aggregate_of(values: xr.Variable) -> xr.Variable:
        result = xr.apply_ufunc(
            reduce,
            values,
            chunked_like(is_present, values),
            input_core_dims=[groups.dims] * 2,
            output_core_dims=[list(new_sizes)],
            dask="parallelized",
            output_dtypes=[values.dtype],
            dask_gufunc_kwargs={"output_sizes": new_sizes},
        )
        return xr.Variable(
            [*result.dims[: values.ndim - len(groups.dims)], *groups.sizes], result.data
        )

    storage = sides.storage
    if how in ("mean", "sum"):
        # A sum that should equal a threshold, as 0.1 + 0.2 should 0.3, must still read as it.
        n_terms = int(np.diff(groups.matrix.indptr).max())
        relative = storage.relative + np.finfo(sides.obs.dtype).eps + n_terms * np.finfo(float).eps
        absolute = storage.absolute * (n_terms if how == "sum" else 1)
        storage = Storage(relative=float(relative), absolute=absolute)
    return replace(
        sides.map(aggregate_of), storage=storage, layout=groups.layout_after(sides.layout)
    )


def _with_whole(
    values: xr.Variable, dims: list[Hashable], sizes: Mapping[Hashable, int]
) -> xr.Variable:
    """With all dimensions of the cases, and in chunks that hold `dims` whole."""
    values = values.set_dims(dict(sizes) | dict(values.sizes)).transpose(..., *values.dims)
    if values.chunks is None or all(len(values.chunksizes[dim]) == 1 for dim in dims):
        return values
    chunks = {axis: -1 if dim in dims else "auto" for axis, dim in enumerate(values.dims)}
    return values.copy(deep=False, data=values.data.rechunk(chunks, block_size_limit=_CHUNK_BYTES))


@np.errstate(all="ignore")
def _reduced(
    values: Array, is_present: Array, groups: Groups, how: str, least_share: float
) -> Array:
    """The aggregates of a block, whose last axes hold the entries and become the groups."""
    matrix, n_axes = groups.matrix, len(groups.dims)
    n_groups, n_entries = matrix.shape
    values, is_present = (
        x.reshape(*x.shape[: x.ndim - n_axes], n_entries) for x in (values, is_present)
    )
    outer = values.shape[:-1]

    def as_columns(x: Array) -> Array:
        return np.moveaxis(x, -1, 0).reshape(n_entries, -1)

    # The weight that each group has left. It is the same for all members, and so is found once.
    left = (matrix @ as_columns(is_present).astype(float)).T.reshape(*is_present.shape[:-1], -1)
    is_enough = (left > 0) & (left >= (1 - 1e-9) * least_share * matrix.sum(axis=1))
    if not is_present.all():
        values = np.where(is_present, values, _NEUTRAL[how])
    columns = as_columns(values)
    found = np.empty((n_groups, columns.shape[1]), values.dtype if how in ("max", "min") else float)
    width = max(_FEWEST_COLUMNS, _SLAB_BYTES // (n_entries * values.itemsize))
    for first in range(0, columns.shape[1], width):
        slab = np.ascontiguousarray(columns[:, first : first + width])
        found[:, first : first + width] = (
            _extremes(slab, matrix, how) if how in ("max", "min") else matrix @ slab
        )
    found = found.T.reshape(*outer, n_groups)
    if how == "mean":
        found /= left
    np.copyto(found, np.nan, where=~is_enough)
    return found.astype(values.dtype, copy=False).reshape((*outer, *groups.sizes.values()))


def _extremes(columns: Array, matrix: Any, how: str) -> Array:
    """Each group's extreme in each column, which is NaN if any of its entries is.

    The loop in Python runs over the groups or over their entries, whichever are fewer.
    """
    pick = np.maximum if how == "max" else np.minimum
    firsts, sizes = matrix.indptr[:-1], np.diff(matrix.indptr)
    if len(sizes) <= sizes.max():
        return np.array([pick.reduce(columns[x]) for x in np.split(matrix.indices, firsts[1:])])
    largest_first = np.argsort(-sizes, kind="stable")
    firsts, sizes = firsts[largest_first], sizes[largest_first]
    found = columns.take(matrix.indices[firsts], axis=0)
    for number in range(1, sizes[0]):
        n_groups = np.searchsorted(-sizes, -number)  # those that have so many entries
        entries = columns.take(matrix.indices[firsts[:n_groups] + number], axis=0)
        pick(found[:n_groups], entries, out=found[:n_groups])
    return found.take(np.argsort(largest_first), axis=0)
