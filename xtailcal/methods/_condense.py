"""`condense`: an ensemble cut down to what is needed to judge its tail."""

import functools
import json
import math
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._compile import archive_of
from xtailcal._errors import InputError, option
from xtailcal._flags import CONDENSED_FORMAT_VERSION
from xtailcal._types import Array, Duration, Record, Resolution, Tail, Threshold, Variable
from xtailcal.arguments import FLAT, Arguments, Cases, resolve_cases
from xtailcal.cf.chunks import chunked_like, streamed
from xtailcal.cf.log import INPUT_FILES
from xtailcal.cf.roles import require_all_members
from xtailcal.cf.storage import Storage, as_decoded, decoded
from xtailcal.cf.units import IDENTITY
from xtailcal.forecasts import (
    Field,
    Forecasts,
    Members,
    RoundingCells,
    Summary,
    condensed,
    condensed_labels,
)
from xtailcal.inputs import CASE_COUNTS, MODELS, name_in_model
from xtailcal.methods._defaults import Asked, thresholds_or_default
from xtailcal.results import file_attrs, savable_attrs, savable_coord

# Shuffling would cut each run of dropped members in four, and make the file a third larger.
_COMPRESSION = {"zlib": True, "complevel": 4, "shuffle": False}
# A chunk of the file holds one entry of at most so many cases.
_CASES_IN_CHUNK = 2**17
# These attributes would be untrue of the parts together.
_OF_ONE_PART = (CASE_COUNTS, INPUT_FILES, "dropped")


def condense(
    ds: xr.Dataset,
    threshold: Threshold | None = None,
    *,
    quantile: float | Collection[float] | None = None,
    climatology: Record | None = None,
    return_period: Duration | Collection[Duration] | None = None,
    tail: Tail = "upper",
    resolution: Resolution = "auto",
    obs: Variable | None = None,
    forecast: Forecasts = None,
) -> xr.Dataset:
    """Keep only what is needed to judge an ensemble at a threshold and beyond.

    That is the observations, the members beyond the threshold, and each case's mean and rank. Parts
    of an archive may be condensed apart, by time or by place, and saved with ``to_netcdf``. `pair`
    joins a glob of them, for which `assess`, `evaluate`, `compare` and `monitor` give what they
    would for the whole archive, with its times and places in rising order.

    Parameters
    ----------
    ds : Dataset
        Ensembles and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    threshold : number, str, list or DataArray
        The least extreme threshold that will be asked about, in any form that `assess` takes.
    quantile, climatology, return_period : optional
        In place of `threshold`, as for `assess`. The `climatology` is needed, as each part would
        have other quantiles of its own.
    tail : {"upper", "lower"}
        Which tail is kept.
    resolution : number, str or DataArray, optional
        The step to which the observations are rounded, under which the ranks are recorded too.
        State it if a part may have too few readings to show it. Under another step, the ranks
        short of the threshold, which name a bias or a wrong spread, are those without rounding.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray, Ensemble or dict of these, optional
        The ensembles. By default the one that qualifies, or all that `pair` has lined up.

    Returns
    -------
    Dataset
        A paired Dataset that is small once it is saved. Chunked input stays lazy.

    Raises
    ------
    InputError
        If a forecast is no ensemble, or the thresholds would depend on the part.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4, n_starts=100))
    >>> ratios = [xt.occurrence_ratio(x, "8 mm") for x in (ds, xt.condense(ds, "5 mm"))]
    >>> bool(ratios[0] == ratios[1])
    True
    """
    asked = Asked(threshold, quantile, climatology, return_period)
    if threshold is None and climatology is None and (quantile or return_period):
        raise InputError(
            "Each part would have other quantiles of its own: give a record to take them from as "
            + option("climatology")
            + "."
        )
    arguments = Arguments(ds, obs=obs, forecast=forecast, tail=tail, resolution=resolution)
    cases = resolve_cases(arguments)
    asked.require_one(may_be_open=cases.event is not None and cases.event.scale == "excess")
    thresholds = thresholds_or_default(cases, asked).by_case(cases.is_lazy)
    values = xr.apply_ufunc(
        thresholds.field.storage.decode, thresholds.field.array.variable, dask="parallelized"
    )
    least = values.min(FLAT, skipna=False) if tail == "upper" else values.max(FLAT, skipna=False)

    source = cases.source
    observed = decoded(streamed(cases.obs.array), IDENTITY, source.units).variable
    variables: dict[Hashable, xr.Variable] = {cases.obs.array.name: _compressed(observed)}
    labels: dict[Hashable, xr.Variable] = {}
    is_several = len(cases.models) > 1
    for model, bound in zip(cases.forecasts, cases.models, strict=True):
        if not bound.kind.is_ensemble or (field := bound.fields.get("members")) is None:
            raise InputError("Only an ensemble is condensed: save other forecasts as they are.")
        if getattr(cases.forecasts[model], "censor_below", None) is not None:
            raise InputError("The members are condensed as they are: clip them beforehand.")
        require_all_members(field.array, "condensing it again")
        name = model if is_several else field.array.name or "forecast"
        dim = name_in_model("condensed", str(name)) if labels else "condensed"
        fixed = None if least.ndim else float(least)
        own = condensed_labels(field.array.sizes[field.core], tail, fixed)
        labels[dim] = xr.Variable(dim, own.values, own.attrs)
        variables[name] = _compressed(_condensed(field, observed, least, cases, dim), dim)

    # What describes the cases comes along, for strata and weights.
    for name, array in source.dataset.items():
        if name not in variables and set(array.dims) < set(cases.sizes):
            variables[name] = array.variable
    coords = {name: savable_coord(coord.variable) for name, coord in cases.coords.items()}
    stated = {key: x for key, x in source.dataset.attrs.items() if key not in _OF_ONE_PART}
    attrs = file_attrs("Condensed ensemble forecasts", CONDENSED_FORMAT_VERSION)
    if is_several:
        stated[MODELS] = json.dumps(list(cases.forecasts))
    attrs = stated | attrs | {key: stated[key] for key in ["title"] if key in stated}
    return xr.Dataset(variables, coords | labels, savable_attrs(attrs | source.log.attrs))


def _condensed(
    field: Field, obs: xr.Variable, threshold: xr.Variable, cases: Cases, dim: Hashable
) -> xr.Variable:
    """One ensemble in the format, with its entries first."""
    members = streamed(field.array).variable
    cells = [xr.Variable((), 0.0)] * 2
    if cases.rounding is not None:
        cells = [cases.aligned(x).array.variable for x in cases.rounding[:2]]
    if members.chunks is not None:
        members = members.chunk({field.core: -1})
    others = [chunked_like(x, members) for x in (obs, threshold, *cells)]
    law = functools.partial(
        Members, sign=cases.sign, storage=field.storage, obs=cases.obs.storage, floor=-np.inf
    )
    entries = xr.apply_ufunc(
        functools.partial(_of_block, law=law, storage=field.storage, n_values=members.size),
        members,
        *others,
        input_core_dims=[[field.core], *[[]] * len(others)],
        output_core_dims=[[dim]],
        dask="parallelized",
        output_dtypes=[np.float32 if field.storage.single else np.float64],
        dask_gufunc_kwargs={"output_sizes": {dim: len(Summary) + members.sizes[field.core]}},
    )
    entries = entries.transpose(dim, *field.case_dims, ...)
    return as_decoded(
        xr.DataArray(entries), field.array, field.storage, cases.source.units
    ).variable


def _of_block(members: Array, *of_cases: Array, law: Any, storage: Storage, n_values: int) -> Array:
    shape = np.broadcast_shapes(members.shape[:-1], *(np.shape(x) for x in of_cases))
    y, threshold, step, origin = (np.broadcast_to(x, shape).astype(float).ravel() for x in of_cases)
    if np.any(np.isnan(threshold) & ~np.isnan(y)):
        raise InputError("The threshold is NaN for cases that have an observation: fill it in.")
    values = np.broadcast_to(storage.decode(members), (*shape, members.shape[-1]))
    whole = law({"members": values.reshape(len(y), -1, 1)}, rank=True, fair=False)
    with archive_of(n_values):
        entries = condensed(whole, y, threshold, RoundingCells(step, origin))
    return np.moveaxis(entries.reshape(-1, *shape), 0, -1)


def _compressed(variable: xr.Variable, dim: Hashable | None = None) -> xr.Variable:
    """With the encoding under which ``to_netcdf`` makes it small and quick to read."""
    sizes, room = [], _CASES_IN_CHUNK
    for name, size in reversed(list(variable.sizes.items())):
        n_chunks = math.ceil(size / room)
        sizes.append(1 if name == dim or not size else math.ceil(size / n_chunks))
        room //= sizes[-1]
    encoding = _COMPRESSION | {"chunksizes": tuple(sizes[::-1]), "_FillValue": np.nan}
    attrs = savable_attrs(variable.attrs)
    return xr.Variable(variable.dims, variable.data, attrs, encoding if variable.ndim else {})
