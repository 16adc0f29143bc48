"""From the `forecast` argument to forecast objects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeAlias

from xtailcal._errors import InputError
from xtailcal._flags import ForecastKind
from xtailcal._types import Variable
from xtailcal.cf.roles import RELATION, dims_with
from xtailcal.forecasts._base import BoundForecast, Forecast
from xtailcal.forecasts._ensemble import Ensemble
from xtailcal.forecasts._parametric import Parametric
from xtailcal.forecasts._probabilities import Probabilities
from xtailcal.forecasts._quantiles import Quantiles
from xtailcal.forecasts._source import Source, describe
from xtailcal.inputs import forecast_candidates, named_models, only_candidate

Forecasts: TypeAlias = Forecast | Variable | Mapping[str, Forecast | Variable] | None


class SingleRun(Forecast):
    """A deterministic forecast: all its probability lies on its one value."""

    def __init__(self, values: Variable) -> None:
        self.values = values

    def __repr__(self) -> str:
        return describe(self.values)

    def _bind(self, source: Source) -> BoundForecast:
        values = source.array(self.values, "forecast")
        extra = [
            dim for dim, size in values.sizes.items() if dim not in source.obs_dims and size > 1
        ]
        if source.obs_dims and extra:  # which may be members under a name that is not known
            return Ensemble(self.values)._bind(source)
        point = Parametric("normal", loc=self.values, scale=0)._bind(source)
        return replace(point, kind=ForecastKind.SINGLE_RUN)


def as_forecast(value: Forecast | Variable, source: Source, is_rival: bool = False) -> Forecast:
    """A bare variable is an ensemble, unless its dimensions say otherwise.

    Without members it is a single run, if it `is_rival` to other forecasts.
    """
    if isinstance(value, Forecast):
        return value
    array = source.array(value, "forecast")
    if any(RELATION in array[dim].attrs for dim in dims_with(array, "threshold")):
        return Probabilities(value)
    if all(array.sizes[dim] == 1 for dim in dims_with(array, "member")):
        if dims_with(array, "quantile"):
            return Quantiles(value)
        if dims_with(array, "threshold"):
            return Probabilities(value)
    return SingleRun(value) if is_rival and not dims_with(array, "member") else Ensemble(value)


def resolve_forecasts(forecast: Forecasts, source: Source) -> dict[str | None, Forecast]:
    """The forecasts by model name. A single forecast has the name None."""
    if forecast is None:
        dataset = source.dataset
        forecast = {name: name for name in named_models(dataset)} or only_candidate(
            forecast_candidates(dataset), dataset, "forecast", "forecast"
        )
    if not isinstance(forecast, Mapping):
        return {None: as_forecast(forecast, source)}
    if not forecast:
        raise InputError("The dict of forecasts is empty: give at least one.")
    return {name: as_forecast(value, source, is_rival=True) for name, value in forecast.items()}
