"""The archives of one call: opened together, cut to a selection, and put on the same cases."""

import contextlib
import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import option
from xtailcal.cf.chunks import chunked
from xtailcal.cf.labels import label_text, only_counts
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import (
    DISTRIBUTIONS,
    TIMES,
    coord_with,
    dims_with,
    find_name,
    require_name,
    role,
)
from xtailcal.cf.zones import GIVEN_ZONE, states_zone, with_times_in_utc
from xtailcal.inputs._archives import Archive, read_models, with_declarations
from xtailcal.inputs._declarations import Declarations
from xtailcal.inputs._selection import select
from xtailcal.inputs.pairing._candidates import forecast_candidates, obs_candidates, only_candidate
from xtailcal.inputs.pairing._models import with_model
from xtailcal.inputs.pairing._steps import Paired, PairingOptions, pair_archives


@dataclass
class LoadedCases:
    """One lazy Dataset, and how it came about."""

    dataset: xr.Dataset
    obs: str
    forecast: str | None  # None if only the variables that were asked for are there
    paired: Paired | None = None  # None if one file held both sides on the same cases
    notes: list[str] = field(default_factory=list)  # on what was dropped


@dataclass
class Archives:
    """Forecasts, observations and further models in plain CF, with no values read."""

    forecasts: xr.Dataset
    observations: xr.Dataset
    others: dict[str, xr.Dataset]
    is_one_file: bool
    declared: Declarations
    log: InputLog
    first_model: str | None = None  # the name of `forecasts`, if its table holds `others` too

    @classmethod
    def open(
        cls,
        forecast: Archive,
        obs: Archive | None,
        others: Mapping[str, Archive],
        declared: Declarations,
    ) -> "Archives":
        """Without `obs`, the first archive holds both sides, perhaps in two groups."""
        log = InputLog(declared.accepted)
        is_one_file = obs is None and declared.group("obs") == declared.group("forecast")
        with contextlib.ExitStack() as on_failure:

            def read(
                archive: Archive, side: str, stations: Collection[str] = ()
            ) -> dict[str | None, xr.Dataset]:
                models = read_models(archive, side, declared, log, stations)
                if isinstance(archive, str | os.PathLike):
                    for dataset in models.values():
                        on_failure.callback(dataset.close)
                return models

            (first_model, forecasts), *more = read(
                forecast, "both" if is_one_file else "forecast"
            ).items()
            observations = forecasts
            if not is_one_file:
                archive = forecast if obs is None else obs
                observations = read(archive, "obs", _station_names(forecasts))[None]
            forecasts = _with_unclaimed_zone(forecasts, observations, declared, log)
            opened = {str(model): dataset for model, dataset in more}
            for name, archive in others.items():
                for model, dataset in read(archive, "forecast").items():
                    opened[name if model is None else f"{model} of {name}"] = dataset
            declared.require_known(forecasts, observations, *opened.values())
            on_failure.pop_all()
        return cls(forecasts, observations, opened, is_one_file, declared, log, first_model)

    def close(self) -> None:
        for dataset in self.forecasts, self.observations, *self.others.values():
            dataset.close()

    def load(
        self,
        *,
        variable: str | None,
        obs: str | None,
        member_dim: str | None,
        used: Mapping[str | None, list[str]],
        carried: Sequence[str],
        selections: Sequence[tuple[str, str]],
        method: PairingOptions,
        for_cluster: bool,
    ) -> LoadedCases:
        """All archives on their shared cases, in chunks.

        Parameters
        ----------
        variable, obs, member_dim
            The names that the user has given, if any.
        used
            For each further model, and under None for the first, the variables that its definition
            uses. They take the place of its one forecast variable.
        carried
            Variables for strata and weights, which come along from whichever file has them.
        selections
            Names of coordinates, each with the labels to keep as `select` takes them.
        method
            How the two sides meet.
        for_cluster
            Whether workers will read the files, so that not even a small one may be read here.
        """
        # Selecting before anything is chunked spares reading the rest.
        forecasts, selected_dims, postponed = self.forecasts, set(), []
        for name, labels in selections:
            if find_name(name, {**forecasts.sizes, **forecasts.coords}) is None:
                postponed.append((name, labels))
            else:
                forecasts, dim = select(forecasts, name, labels)
                selected_dims.add(role(forecasts, dim) or dim)
        observations = forecasts if self.is_one_file else self.observations

        own = used[None]
        main = None if own else variable or _variable_along(forecasts, member_dim)
        if self.is_one_file:
            main, obs = _both_variables(forecasts, main, obs, own, carried)
        else:
            obs = obs or variable

        is_resampled = method.sums or method.interpolate
        if (
            self.is_one_file
            and not is_resampled
            and _share_cases(forecasts, own or [str(main)], obs)
        ):
            described = main or next(
                (x for x in own if dims_with(forecasts[x], *DISTRIBUTIONS)), None
            )
            dataset = with_declarations(forecasts, self.declared, self.log, described, obs)
            loaded = LoadedCases(dataset, str(obs), main)
        else:
            forecasts, observations = (_as_coords(x, carried) for x in (forecasts, observations))
            forecasts = forecasts[own] if own else forecasts
            paired = pair_archives(
                chunked(forecasts) if for_cluster else forecasts,
                observations,
                names=(main, obs),
                keep=own,
                method=method,
                declared=self.declared,
                log=self.log,
            )
            # Observations that a selection has left unused are no news.
            notes = [
                entry.message
                for entry in paired.match.dropped
                if entry.forecasts
                or (role(observations, entry.dim) or entry.dim) not in selected_dims
            ]
            loaded = LoadedCases(paired.dataset, "obs", "forecast", paired, notes)

        for model, archive in self.others.items():
            keep = used[model]
            loaded.dataset, notes = with_model(
                loaded.dataset,
                loaded.obs,
                chunked(archive[keep] if keep else archive),
                model,
                variable=None if keep else variable,
                keep=keep,
                method=method,
                declared=self.declared,
                log=self.log,
            )
            loaded.notes += notes
        for name, labels in postponed:
            loaded.dataset, _ = select(loaded.dataset, name, labels)
        loaded.dataset = chunked(loaded.dataset).assign_attrs(self.log.attrs)
        return loaded


def _station_names(forecasts: xr.Dataset) -> list[str]:
    stations = coord_with(forecasts, "station")
    if stations is None or only_counts(stations):
        return []
    return [label_text(label) for label in pd.unique(np.ravel(stations.values))]


def _with_unclaimed_zone(
    forecasts: xr.Dataset, observations: xr.Dataset, declared: Declarations, log: InputLog
) -> xr.Dataset:
    """A zone for no side in particular is the forecasts', if the observations state their own."""
    zone = declared.zones.get(None)
    if zone is None or states_zone(forecasts):
        return forecasts
    if any(GIVEN_ZONE in coord.attrs for coord in observations.coords.variables.values()):
        log.note("The time zone that was given is the observations'. The forecasts are in UTC.")
        return forecasts
    converted = with_times_in_utc(forecasts, log, zone)
    converted.set_close(forecasts.close)
    return converted


def holds_probabilistic_forecasts(pattern: str, declared: Declarations) -> bool:
    """Whether a file has members, quantiles or probabilities, and so is no file of observations."""
    dataset, *_ = read_models(pattern, "forecast", declared, InputLog()).values()
    with dataset:
        return any(
            dataset.sizes[dim] > 1 or role(dataset, dim) == "threshold"
            for name in forecast_candidates(dataset)
            for dim in dims_with(dataset[name], *DISTRIBUTIONS)
        )


def has_lead_times(pattern: str, declared: Declarations) -> bool:
    """Whether a file has lead times, as a single run has and most observations have not."""
    dataset, *_ = read_models(pattern, "forecast", declared, InputLog()).values()
    with dataset:
        return coord_with(dataset, "lead") is not None


def _variable_along(forecasts: xr.Dataset, member_dim: str | None) -> str | None:
    """The one variable that has the members' dimension, if the user has named that."""
    if not member_dim:
        return None
    dim = require_name(member_dim, forecasts.dims, "member dimension")
    having = [name for name, array in forecasts.data_vars.items() if dim in array.dims]
    return only_candidate(having, forecasts, "forecast", option("variable"))


def forecast_variable(dataset: xr.Dataset, given: Hashable | None) -> str:
    """The variable that is `given`, or else the one that can be a forecast."""
    name = given or only_candidate(
        forecast_candidates(dataset), dataset, "forecast", option("variable")
    )
    return str(require_name(name, dataset.data_vars, "variable"))


def _both_variables(
    dataset: xr.Dataset,
    main: str | None,
    obs: str | None,
    used: Sequence[str],
    carried: Sequence[str],
) -> tuple[str | None, str]:
    """The forecast and the observed variable of one file."""
    if not used:
        main = forecast_variable(dataset, main)
    taken = {main, *used, *(find_name(name, dataset.data_vars) for name in carried)}
    obs = obs or only_candidate(
        obs_candidates(dataset, taken), dataset, "observation", option("obs")
    )
    return main, str(require_name(obs, dataset.data_vars, "variable"))


def _share_cases(dataset: xr.Dataset, used: Sequence[Hashable], obs: str | None) -> bool:
    """Whether one file's observations already stand beside the forecasts that they verify."""
    dims = {dim for name in used for dim in dims_with(dataset[name], *TIMES, "lead")}
    return dims <= set(dataset[obs].dims)


def _as_coords(dataset: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    found = [find_name(name, dataset.data_vars) for name in names]
    return dataset.set_coords([name for name in found if name is not None])
