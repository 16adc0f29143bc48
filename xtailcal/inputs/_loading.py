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
from xtailcal.inputs._selection import Selections, select, selected_where
from xtailcal.inputs.pairing._candidates import (
    both_in_one,
    forecast_candidates,
    only_candidate,
)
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


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """What is wanted of the archives. Further models are known by name, and the first as None."""

    names: tuple[str | None, str | None]  # of the first model's variable, and of the observed one
    variables: Mapping[str, str | None]  # of the further models
    kept: Mapping[str | None, list[str]]  # further variables, such as a distribution's parameters
    only_kept: bool = False  # whether those, if there are any, replace the forecast variable
    member_dim: str | None = None
    # Variables for strata and weights, which come along from whichever file has them.
    carried: Sequence[str] = ()
    selections: Selections = ()
    keeps_names: bool = False  # of a file that holds both sides on the same cases
    # Whether workers will read the files, so that not even a small one may be read here.
    in_chunks: bool = False

    def variable_along(self, forecasts: xr.Dataset) -> str | None:
        """The one variable that has the members' dimension, if the user has named that."""
        if not self.member_dim:
            return None
        dim = require_name(self.member_dim, forecasts.dims, "member dimension")
        having = [name for name, array in forecasts.data_vars.items() if dim in array.dims]
        return only_candidate(having, forecasts, "forecast", option("variable"))

    def part_of(self, archive: xr.Dataset, model: str | None) -> xr.Dataset:
        """What is to be paired of one model's archive."""
        if self.only_kept and self.kept[model]:
            archive = archive[self.kept[model]]
        return chunked(archive) if self.in_chunks or (self.only_kept and model) else archive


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

    def paired(self, wanted: Wanted, method: PairingOptions) -> LoadedCases:
        """All archives on their shared cases. Python and the command both come through here."""
        forecasts, observations, loaded = self.forecasts, self.observations, None
        (main, obs), kept, selections = wanted.names, wanted.kept[None], wanted.selections
        if self.is_one_file:
            main = main or (None if wanted.only_kept and kept else wanted.variable_along(forecasts))
            main, obs = both_in_one(forecasts, (main, obs), kept, wanted.carried, wanted.only_kept)
            loaded = self._as_they_are(wanted, main, obs, method)
            # The observations may have an axis of their own.
            dims = {
                dim for name in [main, *kept] if name in forecasts for dim in forecasts[name].dims
            }
            observations, selections = selected_where(
                observations, selections, lambda name: not set(self.forecasts[name].dims) <= dims
            )
        elif not (wanted.only_kept and kept):
            main = main or wanted.variable_along(forecasts)
        if loaded is None:
            forecasts, observations = (
                _as_coords(x, wanted.carried) for x in (forecasts, observations)
            )
            paired = pair_archives(
                wanted.part_of(forecasts, None),
                observations,
                names=(main, obs),
                keep=kept,
                selections=selections,
                method=method,
                declared=self.declared,
                log=self.log,
            )
            notes = [entry.message for entry in paired.match.dropped]
            loaded = LoadedCases(paired.dataset, "obs", "forecast", paired, notes)

        for model, archive in self.others.items():
            for name, labels in wanted.selections:
                if role(archive, find_name(name, archive.coords)) == "level":
                    archive = select(archive, name, labels)
            loaded.dataset, notes = with_model(
                loaded.dataset,
                loaded.obs,
                wanted.part_of(archive, model),
                model,
                variable=wanted.variables.get(model),
                keep=wanted.kept[model],
                method=method,
                declared=self.declared,
                log=self.log,
            )
            loaded.notes += notes
        return loaded

    def _as_they_are(
        self, wanted: Wanted, main: str | None, obs: str, method: PairingOptions
    ) -> LoadedCases | None:
        """One file under its own names, if they are wanted and it needs no pairing."""
        dataset, kept = self.forecasts, wanted.kept[None]
        is_resampled = method.sums or method.interpolate
        if not wanted.keeps_names or is_resampled or not _share_cases(dataset, kept or [main], obs):
            return None
        for name, labels in wanted.selections:
            dataset = select(dataset, name, labels)
        described = main or next((x for x in kept if dims_with(dataset[x], *DISTRIBUTIONS)), None)
        dataset = with_declarations(dataset, self.declared, self.log, described, obs)
        return LoadedCases(dataset, obs, main)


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


def forecast_variable(dataset: xr.Dataset, given: Hashable | None) -> str:
    """The variable that is `given`, or else the one that can be a forecast."""
    name = given or only_candidate(
        forecast_candidates(dataset), dataset, "forecast", option("variable")
    )
    return str(require_name(name, dataset.data_vars, "variable"))


def _share_cases(dataset: xr.Dataset, used: Sequence[Hashable], obs: str) -> bool:
    """Whether one file's observations already stand beside the forecasts that they verify."""
    dims = {dim for name in used for dim in dims_with(dataset[name], *TIMES, "lead")}
    return dims <= set(dataset[obs].dims)


def _as_coords(dataset: xr.Dataset, names: Sequence[str]) -> xr.Dataset:
    found = [find_name(name, dataset.data_vars) for name in names]
    return dataset.set_coords([name for name in found if name is not None])
