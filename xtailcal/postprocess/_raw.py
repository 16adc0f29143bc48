"""Any raw forecast as members, whose mean and spread are then the predictors of EMOS."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import InputError
from xtailcal.cf.chunks import streamed
from xtailcal.cf.roles import dims_with, find_name
from xtailcal.cf.storage import decoded
from xtailcal.cf.units import units_attrs
from xtailcal.forecasts import (
    BoundForecast,
    Ensemble,
    Forecast,
    Parametric,
    Quantiles,
    Source,
    require_tail,
)
from xtailcal.inputs import PREPARATION, forecast_variable
from xtailcal.methods import forecast_quantile
from xtailcal.postprocess._definitions import forecast_from, words_in
from xtailcal.results import DEFINITION

# A distribution without a location and a scale is represented by so many of its quantiles.
_N_QUANTILES = 20
_LOCATION_SCALE_FAMILIES = ("normal", "logistic", "gev")


class Members(NamedTuple):
    """An ensemble, and its dimension of members if that was stated."""

    array: xr.DataArray
    dim: str | None


def as_members(raw: Forecast, dataset: xr.Dataset) -> Members:
    """An ensemble's own members, or values that have the raw forecast's centre and spread."""
    source = Source(dataset)
    if isinstance(raw, Ensemble):
        return Members(source.array(raw.members, "members"), raw.member_dim)

    bound = raw._bind(source)
    main = max(bound.fields.values(), key=lambda field: (field.kind == "value", field.array.size))
    if isinstance(raw, Quantiles):
        values = main.array.drop_vars([main.core], errors="ignore").rename({main.core: "member"})
    elif own_family(raw):
        loc, scale = (_in_source_units(bound, name) for name in ("loc", "scale"))
        # The standard deviation of these two is the scale, which a censoring point does not hide.
        values = loc + scale * xr.DataArray([-(0.5**0.5), 0.5**0.5], dims="member")
        values = values.assign_attrs(units_attrs(source.units))
    else:
        require_tail(bound)
        levels = (np.arange(_N_QUANTILES) + 0.5) / _N_QUANTILES
        values = forecast_quantile(dataset, levels, forecast=raw).drop_vars("quantile")
        values = values.rename(quantile="member")
    kept = {key: main.array.attrs[key] for key in [PREPARATION] if key in main.array.attrs}
    return Members(values.rename(main.array.name).assign_attrs(kept), "member")


def own_family(raw: Forecast) -> str | None:
    """The family of a distribution that EMOS can keep."""
    is_kept = isinstance(raw, Parametric) and raw.family in _LOCATION_SCALE_FAMILIES
    return raw.family if isinstance(raw, Parametric) and is_kept and "loc" in raw.params else None


def _in_source_units(bound: BoundForecast, name: str) -> xr.DataArray:
    if (field := bound.fields.get(name)) is None:  # a scale that is left at its default
        return xr.DataArray(1.0)
    return decoded(streamed(field.array), field.storage.convert, None).drop_attrs(deep=False)


def definition_of(raw: Forecast) -> str:
    """A forecast as text, with the names of its arrays as those of variables."""
    return re.sub(r"<([^<>']+)>", r"'\1'", repr(raw))


def is_of_mean_and_spread(model: xr.Dataset) -> bool:
    """Whether it was fitted on a normal distribution of two variables, which an ensemble has too.

    A constant scale does not count, as the fit then says nothing of how a spread should enter.
    """
    pattern = r"Parametric\('normal', loc='[^,]+', scale='[^,]+'\)"
    return re.fullmatch(pattern, model.attrs.get(DEFINITION, "")) is not None


def needed_definition(model: xr.Dataset, dataset: xr.Dataset) -> str | None:
    """The forecast that a model needs of `dataset`. None if that is its ensemble."""
    definition = model.attrs.get(DEFINITION)
    if definition is None or not is_of_mean_and_spread(model):
        return definition
    has_parameters = any(find_name(x, dataset.data_vars) for x in words_in(definition))
    return definition if has_parameters or not dims_with(dataset, "member") else None


def raw_forecast(model: xr.Dataset, dataset: xr.Dataset) -> Forecast:
    """The forecast in `dataset` that `model` was fitted on: by its definition, or the ensemble."""
    usual_name = find_name(model.attrs.get("forecast_variable"), dataset.data_vars)
    if (definition := needed_definition(model, dataset)) is None:
        return Ensemble(forecast_variable(dataset, usual_name))

    def renamed(word: str) -> str:
        """Pairing calls its one variable "forecast", whatever the file does."""
        is_renamed = word == "forecast" and word not in dataset
        return forecast_variable(dataset, usual_name) if is_renamed else word

    try:
        raw = forecast_from(definition, dataset, {}, renamed)
        raw._bind(Source(dataset))
    except InputError as error:
        raise InputError(
            f"The model was fitted on {definition}, which cannot be made of these data. "
            + error.args[0]
        ) from error
    return raw
