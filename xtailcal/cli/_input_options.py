"""The options that say what is read, and the Dataset and forecasts that they describe."""

import contextlib
import dataclasses
import os
import traceback
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import click
import xarray as xr

import xtailcal as xt
from xtailcal._errors import InputError, PairingWarning, listing
from xtailcal.arguments import Arguments, Cases, resolve_cases
from xtailcal.cf.chunks import chunked
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import find_name
from xtailcal.cf.units import is_path
from xtailcal.cli._events import parse_event
from xtailcal.cli._expressions import keyed_from, split_comparison, split_label, split_selection
from xtailcal.cli._printing import print_notes
from xtailcal.forecasts import ECDF, Forecast, Source, as_forecast
from xtailcal.inputs import (
    Archives,
    Declarations,
    LoadedCases,
    PairingOptions,
    Snapshot,
    Wanted,
    forecast_variable,
    matching_paths,
    name_in_model,
    read_archive,
    select,
)
from xtailcal.results import DEFINITION

# For one model: its name, if it has one, and a variable or a call such as "gev(loc=mu, ...)".
_Definition = tuple[str | None, str]


@dataclass(frozen=True)
class InputOptions:
    """As they were typed. `_options` has their help."""

    forecast_path: str
    obs_path: str | None = None
    variable: str | None = None
    obs: str | None = None
    forecast: Sequence[str] = ()
    compare: Sequence[str] = ()
    member_dim: str | None = None
    method: Literal["ecdf", "rank"] | None = None
    time_is: str | None = None
    sel: Sequence[str] = ()
    units: Sequence[str] = ()
    missing: Sequence[str] = ()
    role: Sequence[str] = ()
    group: Sequence[str] = ()
    accept: Sequence[str] = ()
    interpolate: str | None = None
    accumulated: str | None = None
    period: str | None = None
    obs_period: str | None = None
    obs_ends: str | None = None
    time_zone: Sequence[str] = ()
    members: Sequence[str] = ()
    date_format: str | None = None
    threshold: Sequence[str] | str | None = ()
    climatology: str | None = None
    event: str | None = None
    # No option, but what a monitor's state has seen: see `Declarations.skipped`.
    skipped: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> "InputOptions":
        """Those that are among all options of a command."""
        return cls(
            **{x.name: options[x.name] for x in dataclasses.fields(cls) if x.name in options}
        )

    @property
    def declarations(self) -> Declarations:
        """What the options say of the files."""

        def last_by_name(texts: Sequence[str]) -> dict[Any, str]:
            return {name: values[-1] for name, values in keyed_from(texts).items()}

        roles = last_by_name(self.role)
        if None in roles:
            raise InputError(
                f"Cannot read --role '{roles[None]}': write NAME=ROLE, as in run=member."
            )
        codes = {name: _between_commas(texts) for name, texts in keyed_from(self.missing).items()}
        words = _words_in(split_label(text)[1] for text in self.forecast)
        declared = Declarations.of(
            units=last_by_name(self.units),
            missing=codes,
            roles=roles,
            group=last_by_name(self.group),
            time_zone=last_by_name(self.time_zone),
            accept=self.accept,
            members=_between_commas(self.members),
            date_format=self.date_format,
            variables=[self.variable, self.obs, *words],
        )
        return replace(declared, skipped=self.skipped)

    @property
    def how_to_pair(self) -> PairingOptions:
        return PairingOptions(
            self.time_is,
            self.interpolate,
            self.accumulated,
            self.period,
            self.obs_period,
            self.obs_ends,
        )

    @property
    def patterns(self) -> list[str]:
        """All paths and globs that are read."""
        paths = [self.forecast_path, self.obs_path, *(x.partition("=")[2] for x in self.compare)]
        paths += [text for _, text in map(split_label, self.forecast) if os.path.isfile(text)]
        values = [self.threshold] if isinstance(self.threshold, str) else [*(self.threshold or ())]
        if self.event:
            values += parse_event(self.event).values("threshold", "climatology", "regions")
        paths += [self.climatology, *(text for text in values if is_path(text))]
        return [path for path in paths if path]


def _words_in(definitions: Iterable[str]) -> list[str]:
    """All that might name a variable. Without definitions, `inspect` is spared a slow import."""
    if not (definitions := list(definitions)):
        return []
    from xtailcal.postprocess import words_in

    return [word for text in definitions for word in words_in(text)]


def _between_commas(texts: Iterable[str]) -> list[Any]:
    return [part for text in texts for part in text.split(",")]


@dataclass
class CommandInput:
    """The first arguments of the function that a command calls."""

    loaded: LoadedCases
    forecast: Forecast | str | dict[str, Forecast | str]
    is_first_named: bool  # whether the user has named the first file's forecasts
    last_times: dict[str, dict[str, float]]  # as `InputLog` has them

    def cases(self) -> Cases:
        return resolve_cases(
            Arguments(self.loaded.dataset, obs=self.loaded.obs, forecast=self.forecast)
        )


def load_input(
    options: InputOptions, carried: Sequence[str] = (), for_cluster: bool = False
) -> CommandInput:
    """Open and pair the files, and print the notes on them. They are closed when the command ends.

    `carried` names further variables that are needed: those of strata and weights.
    """
    options, fitted, replaces_ensemble = _without_fitted_models(options)
    other_paths = dict(map(split_comparison, options.compare))
    if len(other_paths) < len(options.compare):
        raise InputError("Two files of --compare have the same name: name them apart.")
    archives = Archives.open(
        options.forecast_path, options.obs_path or None, other_paths, options.declarations
    )
    click.get_current_context().call_on_close(archives.close)

    definitions = [split_label(text) for text in options.forecast]
    own = [(name, text) for name, text in definitions if name not in archives.others]
    # A model of a distribution needs the variables that made it, unless others are named.
    for saved in fitted.values():
        from xtailcal.postprocess import needed_definition

        if not own and (definition := needed_definition(saved, archives.forecasts)):
            own.append((None, definition))
    used: dict[str | None, list[str]] = {None: _used_variables(own, archives.forecasts)}
    for model, archive in archives.others.items():
        used[model] = _used_variables([x for x in definitions if x[0] == model], archive)
    obs = options.obs or (None if archives.is_one_file else options.variable)
    wanted = Wanted(
        names=(None if used[None] else options.variable, obs),
        variables={x: None if used[x] else options.variable for x in archives.others},
        kept=used,
        only_kept=True,
        member_dim=options.member_dim,
        carried=carried,
        selections=[split_selection(text) for text in options.sel],
        keeps_names=True,
        in_chunks=for_cluster,
    )
    loaded = archives.paired(wanted, options.how_to_pair)
    loaded.dataset = chunked(loaded.dataset).assign_attrs(archives.log.attrs)
    if own and loaded.paired is not None:
        loaded.dataset.attrs.pop("forecast_variable", None)

    of_others = {model: dict(definitions).get(model, "forecast") for model in archives.others}
    first = own or [(archives.first_model, str(loaded.forecast))]
    forecast = _forecasts(options, first, of_others, loaded.dataset)
    if fitted:
        forecast = _with_fitted_models(
            forecast, loaded.dataset, fitted, replaces_ensemble, archives.log
        )
        loaded.dataset.attrs |= archives.log.attrs
    is_first_named = bool(own or archives.first_model) or replaces_ensemble
    given = CommandInput(loaded, forecast, is_first_named, archives.log.last_times)

    # What is evaluated is checked once more, by the rule for any Dataset.
    with warnings.catch_warnings(action="ignore", category=PairingWarning):
        last_log = given.cases().source.log
    loaded.dataset.attrs |= last_log.attrs
    print_notes([*loaded.notes, *archives.log.warnings, *last_log.warnings])
    return given


def _used_variables(definitions: Sequence[_Definition], archive: xr.Dataset) -> list[str]:
    """The variables of `archive` that the definitions name."""
    words = _words_in(text for _, text in definitions)
    used = [str(name) for word in words if (name := find_name(word, archive.data_vars))]
    if not used:
        # A misspelt variable is reported as such, before pairing can stumble over its absence.
        for _, text in definitions:
            from xtailcal.postprocess import forecast_from

            source = Source(archive)
            as_forecast(forecast_from(text, archive, {}), source, is_rival=True)._bind(source)
    return list(dict.fromkeys(used))


def _forecasts(
    options: InputOptions, own: list[_Definition], of_others: dict[str, str], dataset: xr.Dataset
) -> Any:
    """The first file's `own` forecasts and those of other files: one object, or a dict by name."""
    models = {}
    for name, text in [*own, *of_others.items()]:
        if (name or text) in models:
            raise InputError(f"Two forecasts are called '{name or text}': name them apart.")
        models[name or text] = _defined_forecast(
            options, text, dataset, name if name in of_others else None
        )
    is_nameless = len(models) == 1 and own[0][0] is None
    return next(iter(models.values())) if is_nameless else models


def _defined_forecast(
    options: InputOptions, text: str, dataset: xr.Dataset, other_model: str | None
) -> Forecast | str:
    def renamed(word: str) -> str:
        """A word of the definition as `dataset` has it, if it names anything there."""
        if other_model is None:
            return word
        return str(find_name(name_in_model(word, other_model), dataset.variables) or word)

    method = options.method or ECDF
    forecast = renamed(text)
    if "(" in text:
        from xtailcal.postprocess import forecast_from

        forecast = forecast_from(text, dataset, {"method": method}, renamed)
    if not isinstance(forecast, str):
        return forecast
    source = Source(dataset)
    dims = source.array(forecast, "forecast").dims
    if options.member_dim and (dim := find_name(renamed(options.member_dim), dims)) is not None:
        return xt.Ensemble(forecast, member_dim=str(dim), method=method)
    if isinstance(as_forecast(forecast, source, is_rival=True), xt.Ensemble):
        return xt.Ensemble(forecast, method=method)
    return forecast


def _without_fitted_models(
    options: InputOptions,
) -> tuple[InputOptions, dict[str, xr.Dataset], bool]:
    """Also the saved models that -f and --compare name, and whether they replace the ensemble."""
    if not options.forecast and not options.compare:  # which spares `inspect` a slow import
        return options, {}, False
    from xtailcal.postprocess import saved_model

    fitted = {}

    def others(texts: Sequence[str]) -> list[str]:
        rest = []
        for text in texts:
            name, path = split_label(text)
            if (model := saved_model(path)) is None:
                rest.append(text)
            else:
                fitted[name or Path(path).stem] = model
        return rest

    rest = replace(options, forecast=others(options.forecast), compare=others(options.compare))
    return rest, fitted, bool(options.forecast) and not rest.forecast


def load_forecasts(options: InputOptions, model: xr.Dataset) -> tuple[xr.Dataset, InputLog]:
    """A file that needs no observations, cut to the variables that `model` is to be applied to."""
    definitions = [model.attrs[DEFINITION]] if DEFINITION in model.attrs else []
    usual_name = model.attrs.get("forecast_variable")
    declared = replace(options, obs=usual_name, forecast=definitions).declarations
    log = InputLog(declared.accepted)
    dataset = read_archive(options.forecast_path, "forecast", declared, log)
    click.get_current_context().call_on_close(dataset.close)
    declared.require_known(dataset)
    for text in options.sel:
        dataset = select(dataset, *split_selection(text))
    if definitions:
        return dataset, log
    name = forecast_variable(dataset, options.variable or find_name(usual_name, dataset.data_vars))
    return declared.on_variable(dataset[name], "forecast").to_dataset(), log


def _with_fitted_models(
    forecast: Any,
    dataset: xr.Dataset,
    fitted: dict[str, xr.Dataset],
    replaces_raw: bool,
    log: InputLog,
) -> Any:
    """The forecasts, with those that the `fitted` models make of the first raw one among them."""
    from xtailcal.postprocess import applied_model

    given = forecast if isinstance(forecast, dict) else {"raw": forecast}
    ensembles = [x for x in given.values() if isinstance(x, xt.Ensemble)]
    made = {}
    for name, model in fitted.items():
        if DEFINITION not in model.attrs and not ensembles:
            raise InputError("A saved model needs an ensemble to work on: choose one with -v.")
        raw = next(iter(given.values())) if DEFINITION in model.attrs else ensembles[0]
        made[name] = applied_model(model, dataset, log, raw=raw).forecast
    if twice := made.keys() & given.keys():
        raise InputError(f"Two forecasts are called '{min(twice)}': name them apart.")
    models = made | dict(list(given.items())[1:]) if replaces_raw else given | made
    return models if len(models) > 1 else next(iter(models.values()))


class InputWatch:
    """The files of some paths and globs as they are now, before anything is read from them."""

    def __init__(self, patterns: Sequence[str]) -> None:
        self._patterns = patterns
        self.files = Snapshot(path for pattern in patterns for path in matching_paths(pattern))

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Refuse files that turn out to be damaged inside, or that have changed by the end."""
        try:
            yield
        except Exception as error:
            self.files.require_unchanged()
            if isinstance(error, InputError | MemoryError) or not _is_of_reading(error):
                raise
            raise InputError(
                f"Cannot read the values in {listing(self._patterns)} ({error}): check that the "
                "files are whole, and that every worker can see them."
            ) from error
        self.files.require_unchanged()


def _is_of_reading(error: Exception) -> bool:
    """zarr's codecs raise errors of many kinds."""
    files = [Path(frame.filename) for frame in traceback.extract_tb(error.__traceback__)]
    return isinstance(error, OSError | RuntimeError) or any("zarr" in file.parts for file in files)
