"""A model: EMOS and then a repair of its tail, as one Dataset that saves to one file."""

import json
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._flags import require_known_version
from xtailcal.cf.intervals import parse_period
from xtailcal.cf.labels import locate
from xtailcal.cf.log import InputLog
from xtailcal.cf.places import positions_of
from xtailcal.cf.roles import PLACES, role
from xtailcal.cf.times import PERIOD
from xtailcal.forecasts import Ensemble, Forecast, Source, as_forecast
from xtailcal.inputs import (
    PREPARATION,
    PairingOptions,
    forecast_over,
    format_of,
    interpolated,
    mostly_falls,
    open_file,
)
from xtailcal.postprocess._emos import apply_emos
from xtailcal.postprocess._raw import as_members, is_of_mean_and_spread, raw_forecast
from xtailcal.postprocess._record import (
    TrainingRecord,
    changes_with_lead,
    require_known_labels,
    require_same_cases_as_trained,
    require_same_quantity,
    with_training_codes,
    with_training_units,
)
from xtailcal.postprocess._repair import apply_tail
from xtailcal.results import DEFINITION, savable_coord, with_own_names

_EMOS, _TAIL = "emos_", "tail_"
_AS_RECORDED = PairingOptions()


def joined_stages(emos: xr.Dataset, repair: xr.Dataset) -> xr.Dataset:
    """The coefficients of `fit_emos` and of `fit_tail` as one model."""
    stages = [
        stage.rename({name: f"{prefix}{name}" for name in stage})
        for prefix, stage in ((_EMOS, emos), (_TAIL, repair))
    ]
    model = xr.merge(stages, compat="override", join="exact", combine_attrs="override")
    return model.assign_attrs(repair.attrs | emos.attrs, title="EMOS with a repaired tail")


def _stage(model: xr.Dataset, prefix: str) -> xr.Dataset:
    names = {name: str(name).removeprefix(prefix) for name in model if str(name).startswith(prefix)}
    return model[list(names)].rename(names)


def _is_model(dataset: object) -> bool:
    return isinstance(dataset, xr.Dataset) and {"emos_a", "tail_a"} <= set(dataset.variables)


def saved_model(text: str) -> xr.Dataset | None:
    """The model in the file that `text` names, if it names one."""
    path = Path(text).expanduser()
    try:
        if not path.is_file() or format_of(path) != "netcdf":
            return None
    except (OSError, InputError):  # such as a definition too long to be a path
        return None
    with open_file(path) as dataset:
        return dataset.load() if _is_model(dataset) else None


def apply_model(
    model: xr.Dataset,
    members: xr.DataArray | xr.Dataset | Forecast,
    *,
    member_dim: str | None = None,
    repaired: bool = True,
    prepare: bool = True,
    accept: str | Iterable[str] = (),
) -> Forecast:
    """Make the forecast that a fitted model gives for a raw forecast.

    A raw ensemble is first prepared as the training data were: interpolated to the model's places,
    and differenced or summed to its period. An ensemble that `pair` has already prepared is left as
    it is. Its variable, units, period, leads and cycle are checked against the training's.

    Parameters
    ----------
    model : Dataset
        From `fit_model` or ``xtailcal fit``, or read back from its file.
    members : DataArray, Dataset or Forecast
        The ensemble, of any size. Stations and leads are matched by label. For a model of another
        kind of forecast: a Dataset with the variables of its definition, or a forecast object that
        is made of arrays.
    member_dim : str, optional
        The dimension of the members. Inferred if only one qualifies.
    repaired : bool
        False gives the model's first stage alone, ensemble model output statistics (EMOS).
    prepare : bool
        False takes `members` as they are, for an ensemble that you have prepared yourself.
    accept : str or list of str, optional
        Names of differences from the training to let pass. Each message gives its name.

    Returns
    -------
    Forecast
        Pass it as `forecast` to any function, such as `exceedance_probability`.

    Raises
    ------
    InputError
        If `model` is no model, or the ensemble has a station or lead that it lacks, is of another
        quantity, or cannot be brought to its places or period.

    Warns
    -----
    PairingWarning
        If a place lies outside the ensemble's grid, or the ensemble differs from the training's in
        its name, leads, cycle or accumulation, or states no units.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4, n_steps=1))
    >>> model = xt.fit_model(ds.sel(time="2017"), "2 mm")
    >>> today = ds.isel(time=-1)
    >>> forecast = xt.apply_model(model, today["forecast"])
    >>> xt.exceedance_probability(today, "10 mm", forecast=forecast).dims
    ('station_id', 'step')
    """
    if not _is_model(model):
        raise InputError("This is not a model: give what fit_model or 'xtailcal fit' has made.")
    if isinstance(members, xr.Dataset):
        dataset, raw = members, None
    elif isinstance(members, xr.DataArray):
        dataset, raw = xr.Dataset(), as_forecast(members, Source(xr.Dataset()))
    elif isinstance(members, Forecast):
        dataset, raw = xr.Dataset(), members
    else:
        raise InputError(f"members must be a DataArray, such as ds['forecast'], not '{members}'.")
    log = InputLog([accept] if isinstance(accept, str) else accept)
    how = PairingOptions() if prepare else None
    applied = applied_model(model, dataset, log, raw, member_dim, how, repaired)
    log.emit_warnings()
    return applied.forecast


class AppliedModel(NamedTuple):
    """A model's forecast, and the prepared members that it was made of."""

    forecast: Forecast
    members: xr.DataArray


def applied_model(
    model: xr.Dataset,
    dataset: xr.Dataset,
    log: InputLog,
    raw: Forecast | str | None = None,
    member_dim: str | None = None,
    how: PairingOptions | None = _AS_RECORDED,
    repaired: bool = True,
) -> AppliedModel:
    """The one route from a `raw` forecast in `dataset` to a model's, for Python and the commands.

    The members are prepared as the model has recorded, unless `how` overrides that or is None.
    """
    require_known_version(model := with_own_names(model))
    raw = raw_forecast(model, dataset) if raw is None else as_forecast(raw, Source(dataset))
    if isinstance(raw, Ensemble) and is_of_mean_and_spread(model):
        log.note("The model was fitted on a mean and a spread, and is given the ensemble's.")
    elif isinstance(raw, Ensemble) == (DEFINITION in model.attrs):
        trained_on = model.attrs.get(DEFINITION, "an ensemble")
        raise InputError(
            f"The model was fitted on {trained_on}, and is given {raw!r}: give the like."
        )
    members, own_dim = as_members(raw, dataset)

    if how is not None:
        require_same_quantity(model, members, log)
        members = with_training_codes(model, with_training_units(model, members, log), log)
        members = prepared_members(model, members, how, log)
        require_known_labels(model, members)
        is_period_stated = PERIOD[0] in members.coords or PREPARATION in members.attrs
        require_same_cases_as_trained(model, members, is_period_stated, log)
    forecast = model_forecast(model, members, own_dim or member_dim, repaired=repaired)
    return AppliedModel(forecast, members)


def model_forecast(
    model: xr.Dataset, members: xr.DataArray, member_dim: str | None, *, repaired: bool
) -> Forecast:
    """The model's forecast for members that are already at its places and over its period."""
    emos = apply_emos(_stage(model, _EMOS), members, member_dim=member_dim)
    return apply_tail(_stage(model, _TAIL), emos) if repaired else emos


def with_preparation(model: xr.Dataset, members: xr.DataArray, obs: xr.DataArray) -> xr.Dataset:
    """The model with a record of how `pair` prepared its `members`, and at which places."""
    record = members.attrs.get(PREPARATION) or PairingOptions().record()
    if json.loads(record)["interpolate"]:
        places = {name: savable_coord(x) for name, x in _place_coords(obs).items()}
        model = model.assign_coords(
            {name: x for name, x in places.items() if name not in model.coords}
        )
    return model.assign_attrs(preparation=record)


def prepared_members(
    model: xr.Dataset, members: xr.DataArray, given: PairingOptions, log: InputLog
) -> xr.DataArray:
    """`members` at the model's places and over its period. What is `given` overrides its record."""
    record = (
        {} if PREPARATION in members.attrs else json.loads(model.attrs.get("preparation", "{}"))
    )
    interpolate = given.interpolate or record.get("interpolate")
    accumulated = given.accumulated or record.get("accumulated")
    period = given.period or record.get("period")
    if not (interpolate or accumulated or period):
        return members
    members = Source(xr.Dataset()).array(members, "members")

    if interpolate and (given.interpolate or not _lies_at_places(members, model)):
        members = _at_places(members, model, interpolate, log)
    if accumulated and not period and (length := TrainingRecord.of_model(model).period):
        period = f"{length}s"
    if accumulated and not period:
        raise InputError(
            "The model was not fitted on differences, so their period is unknown: give "
            + option("period")
            + "."
        )
    if accumulated and not given.accumulated and mostly_falls(changes_with_lead(members)):
        accumulated = None
        log.assume(
            "accumulation",
            "The model was fitted on totals since the start, but these forecasts fall with lead "
            "time, and so are not differenced",
            "check that they are of the same variable",
            acceptable=False,
        )
    if period:
        members = forecast_over(members, accumulated, parse_period(period), log)
    return members


def _place_coords(data: xr.Dataset | xr.DataArray) -> dict[Hashable, xr.Variable]:
    """The positions and ids of the places."""
    dims = positions_of(data)[0].dims
    return {
        name: coord.variable
        for name, coord in data.coords.items()
        if set(coord.dims) <= dims and role(data, name) in PLACES
    }


def _lies_at_places(members: xr.DataArray, model: xr.Dataset) -> bool:
    """Whether an ensemble is at some of the model's places already, and so is on no raw grid."""
    own = positions_of(members)
    if not own or not own[0].dims:
        return True
    for dim in own[0].dims:
        if dim not in model.dims:
            return False
        if dim in members.coords and dim in model.coords:
            if np.any(locate(members[dim], model[dim], role(model, dim), "model") < 0):
                return False
        elif members.sizes[dim] != model.sizes[dim]:
            return False
    return True


def _at_places(
    members: xr.DataArray, model: xr.Dataset, method: str, log: InputLog
) -> xr.DataArray:
    if not positions_of(model):
        raise InputError(
            "The model was not fitted at places to interpolate to: leave out "
            + option("interpolate")
            + "."
        )
    sizes = {dim: model.sizes[dim] for dim in positions_of(model)[0].dims}
    places = xr.DataArray(xr.Variable((), 0).set_dims(sizes)).assign_coords(_place_coords(model))
    at_places, _, outside = interpolated(members.to_dataset(name="forecast"), places, method, log)
    log.warnings += [entry.message for entry in outside]
    return at_places["forecast"].rename(members.name)
