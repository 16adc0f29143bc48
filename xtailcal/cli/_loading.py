"""From paths and options to one lazy Dataset with its forecasts."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import click
import xarray as xr

import xtailcal as xt
from xtailcal._errors import InputError
from xtailcal.cli._expressions import forecast_from, split_label, words_in
from xtailcal.cli._selection import select, split_selection
from xtailcal.forecasts._resolve import as_forecast
from xtailcal.forecasts._source import Source
from xtailcal.inputs.cf._roles import (
    DISTRIBUTIONS,
    ROLE,
    TIMES,
    dims_with,
    find_name,
    require_name,
    role,
)
from xtailcal.inputs.files._opening import chunked, open_files
from xtailcal.inputs.pairing._candidates import forecast_candidates, obs_candidates, the_one
from xtailcal.inputs.pairing._pair import pair_quietly


@dataclass(frozen=True)
class Inputs:
    """The options that say what is read."""

    forecast_path: str
    obs_path: str | None
    variable: str | None
    obs: str | None
    forecast: Sequence[str]
    compare: Sequence[str]
    member_dim: str | None
    method: str
    time_is: str | None
    sel: Sequence[str]

    @property
    def patterns(self) -> list[str]:
        paths = [self.forecast_path, self.obs_path, *(x.partition("=")[2] for x in self.compare)]
        return [path for path in paths if path]


@dataclass
class Loaded:
    dataset: xr.Dataset
    obs: str
    forecast: Any
    notes: list[str] = field(default_factory=list)


def opened(pattern: str) -> xr.Dataset:
    """A dataset that is closed when the command ends."""
    return click.get_current_context().with_resource(open_files(pattern))


def load(inputs: Inputs, also: Sequence[str], for_cluster: bool) -> Loaded:
    """`also` names further variables that are needed: those of strata and weights."""
    forecasts = opened(inputs.forecast_path)
    definitions = [split_label(text) for text in inputs.forecast]

    # Selecting before anything is chunked spares reading the rest.
    later, cut = [], set()
    for name, wanted in map(split_selection, inputs.sel):
        if find_name(name, {**forecasts.sizes, **forecasts.coords}) is None:
            later.append((name, wanted))
            continue
        forecasts, dim = select(forecasts, name, wanted)
        cut.add(role(forecasts, dim) or dim)

    observations = opened(inputs.obs_path) if inputs.obs_path else forecasts
    used = _used_variables(definitions, forecasts)
    main, obs = _variables(inputs, forecasts, used, also)
    if inputs.obs_path is None and _share_cases(forecasts, used or [str(main)], obs):
        loaded = Loaded(forecasts, str(obs), main)
    else:
        # Variables of strata and weights travel as coordinates, from whichever file has them.
        forecasts, observations = (_with_coords(x, also) for x in (forecasts, observations))
        forecasts = forecasts[used] if used else forecasts
        # Pairing reads small files that are not chunked, but workers are to read for themselves.
        forecasts = chunked(forecasts) if for_cluster else forecasts
        paired, dropped = pair_quietly(forecasts, observations, (main, obs), used, inputs.time_is)
        asked = [
            d for d in dropped if not d.forecasts and (role(observations, d.dim) or d.dim) in cut
        ]
        loaded = Loaded(paired, "obs", "forecast", [d.message for d in dropped if d not in asked])
        if definitions:
            paired.attrs.pop("forecast_variable", None)

    for text in inputs.compare:
        _add_file(loaded, text, observations, (main, obs), inputs.time_is)
    for name, wanted in later:
        loaded.dataset, _ = select(loaded.dataset, name, wanted)
    loaded.dataset = chunked(loaded.dataset)
    loaded.forecast = _models(inputs, definitions or [(None, loaded.forecast)], loaded.dataset)
    return loaded


def _used_variables(definitions: list[tuple[str | None, str]], forecasts: xr.Dataset) -> list[str]:
    words = [word for _, definition in definitions for word in words_in(definition)]
    used = [str(name) for word in words if (name := find_name(word, forecasts.data_vars))]
    for _, definition in [] if used else definitions:
        # A misspelt variable is reported as such, before pairing can stumble over its absence.
        source = Source(forecasts)
        as_forecast(forecast_from(definition, forecasts, {}), source)._bind(source)
    return list(dict.fromkeys(used))


def _variables(
    inputs: Inputs, forecasts: xr.Dataset, used: list[str], also: Sequence[str]
) -> tuple[str | None, str | None]:
    """The forecast and the observed variable. With two files, pairing finds those left as None."""
    main = None if used else inputs.variable
    if main is None and not used and inputs.member_dim:
        dim = require_name(inputs.member_dim, forecasts.dims, "member dimension")
        having = [name for name, array in forecasts.data_vars.items() if dim in array.dims]
        main = the_one(having, forecasts, "forecast", "--variable")
    if inputs.obs_path is not None:
        return main, inputs.obs or inputs.variable
    if not used:
        main = main or the_one(forecast_candidates(forecasts), forecasts, "forecast", "--variable")
        main = str(require_name(main, forecasts.data_vars, "variable"))
    taken = {main, *used, *(find_name(name, forecasts.data_vars) for name in also)}
    obs = inputs.obs or the_one(obs_candidates(forecasts, taken), forecasts, "observation", "--obs")
    return main, str(require_name(obs, forecasts.data_vars, "variable"))


def _share_cases(dataset: xr.Dataset, used: Sequence[Hashable], obs: str | None) -> bool:
    """Whether one file's observations already stand beside the forecasts that they verify."""
    dims = {dim for name in used for dim in dims_with(dataset[name], *TIMES, "lead")}
    return dims <= set(dataset[obs].dims)


def _with_coords(dataset: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    found = [find_name(name, dataset.data_vars) for name in names]
    return dataset.set_coords([name for name in found if name is not None])


def _add_file(
    loaded: Loaded,
    text: str,
    obs: xr.Dataset,
    names: tuple[str | None, str | None],
    time_is: str | None,
) -> None:
    """Add the forecasts of another file, and keep the cases that both have."""
    label, equals, path = text.partition("=")
    if not equals:
        raise InputError(f"Cannot read --compare '{text}': write NAME=FILE.")
    other, dropped = pair_quietly(chunked(opened(path)), obs, names, (), time_is)
    values = other["forecast"].reset_coords(drop=True)
    ours = loaded.dataset
    case_dims = set(values.dims) - set(dims_with(values, *DISTRIBUTIONS))
    if case_dims != set(ours[loaded.obs].dims):
        raise InputError(f"'{path}' must have the same dimensions of cases as the first forecasts.")
    # Each ensemble has its own members, so its own dimension for them.
    for dim in set(values.dims) - case_dims:
        values = values.assign_coords({dim: values[dim].assign_attrs({ROLE: role(values, dim)})})
        values = values.rename({dim: f"{dim} of {label}"})
    before = ours[loaded.obs].size
    ours, values = xr.align(ours, values, join="inner", copy=False)
    loaded.dataset = ours.assign({_variable_of(label): values})
    loaded.notes += [f"{label}: {entry.message}" for entry in dropped if entry.forecasts]
    if lost := before - ours[loaded.obs].size:
        loaded.notes.append(f"Dropped {lost} of {before} cases that '{label}' does not cover.")


def _variable_of(label: str) -> str:
    return f"forecast of {label}"


def _models(inputs: Inputs, definitions: list[tuple[str | None, str]], dataset: xr.Dataset) -> Any:
    labels = [text.partition("=")[0] for text in inputs.compare]
    definitions = definitions + [(label, _variable_of(label)) for label in labels]
    models = {}
    for label, definition in definitions:
        forecast = forecast_from(definition, dataset, {"method": inputs.method})
        if isinstance(forecast, str):
            array = Source(dataset).array(forecast, "forecast")
            dim = find_name(inputs.member_dim, array.dims) if inputs.member_dim else None
            if dim is not None or isinstance(as_forecast(forecast, Source(dataset)), xt.Ensemble):
                forecast = xt.Ensemble(forecast, member_dim=dim, method=inputs.method)  # type: ignore[arg-type]
        if (label or definition) in models:
            raise InputError(f"Two forecasts are called '{label or definition}': name them apart.")
        models[label or definition] = forecast
    return forecast if len(definitions) == 1 and definitions[0][0] is None else models
