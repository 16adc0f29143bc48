"""The steps of a command that reads an archive and writes a result."""

import contextlib
import datetime
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import xarray as xr

from xtailcal._errors import InputError, PairingWarning, for_command, listing
from xtailcal.cli import _cluster
from xtailcal.cli._events import formed_event, parse_event, record_of_event
from xtailcal.cli._expressions import blocks_from, strata_from
from xtailcal.cli._input_options import CommandInput, InputOptions, InputWatch, load_input
from xtailcal.cli._printing import print_notes, print_text, summary_text
from xtailcal.forecasts import Source
from xtailcal.inputs import read_field
from xtailcal.presentation import (
    FigureKind,
    Summary,
    fitting_kind,
    report_writer,
    strict_json,
    summarise,
    summary_document,
)
from xtailcal.results import (
    ResultKind,
    as_result,
    check_outputs,
    csv_writer,
    doubt_log,
    in_cf_order,
    netcdf_writer,
    output_format,
    quality_log,
    with_status,
    write_all,
)

_IMAGE_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")
_DOTS_PER_INCH = 150
# The options that are arguments of the same name.
_PASSED_ON = (
    "resolution",
    "observation_error",
    "tolerance",
    "tail",
    "level",
    "seed",
    "trust_range",
)
_RESULT_FORMATS = ("netCDF", "CSV", "JSON")
_OUTPUT_OPTIONS = ("output", "plot", "report", "state")


class Job:
    """One run. Making it checks the outputs and opens the inputs, before any work is done."""

    def __init__(self, options: dict[str, Any], formats: Sequence[str] = _RESULT_FORMATS) -> None:
        """`formats` are those in which the option ``output`` may ask for the result."""
        self.options, self.input_options = options, InputOptions.among(options)
        self._workers, self._scheduler = options.get("workers"), options.get("scheduler")
        if self._workers and self._scheduler:
            raise InputError(
                "Give either --workers, to start a cluster, or --scheduler, to join one."
            )
        checked_outputs(options, formats)
        self.watch = InputWatch(self.input_options.patterns)
        self.notes: list[str] = []

        self._strata = strata_from(options.get("by", ()))
        carried = [*(self._strata or ()), *options.get("weights", ())]
        self._event = parse_event(options["event"]) if options.get("event") else None
        carried += self._event.values("regions") if self._event else []
        loaded: dict[str | None, CommandInput] = {}

        def load(variable: str | None) -> tuple[xr.Dataset, dict[str, Any]]:
            if variable not in loaded:
                own = replace(self.input_options, variable=variable or self.input_options.variable)
                loaded[variable] = load_input(own, carried, bool(self._workers or self._scheduler))
            given = loaded[variable]
            # The members are rounded as the observations are, before an event is formed.
            resolution = options.get("resolution") or "auto"
            return given.loaded.dataset, {
                "obs": given.loaded.obs,
                "forecast": given.forecast,
                "resolution": None if resolution == "none" else resolution,
            }

        with self.watch.reading():
            if self._event is None:
                self.dataset = load(None)[0]
            else:
                with warnings_as_notes():
                    self.dataset = formed_event(self._event, load)
                self.options = options | {"resolution": None}
        self.given = next(iter(loaded.values()))

    def thresholds(self) -> dict[str, Any]:
        """The arguments that say which thresholds are wanted, as far as the options give them."""
        names = "threshold", "quantile", "return_period"
        given = {name: self.options.get(name) for name in names}
        asked = {
            k: list(x) if isinstance(x, tuple) else x
            for k, x in given.items()
            if x not in (None, ())
        }
        if record := self.options.get("climatology"):
            if self._event is not None:
                source = Source(self.given.loaded.dataset)
                record = read_field(record, source.variable_names, "climatology", source.log)
                record = record_of_event(self._event, record)
            asked["climatology"] = record
        return asked

    def arguments(self) -> dict[str, Any]:
        """The arguments that the functions share, as far as the options give them."""
        options, weights = self.options, list(self.options.get("weights", ()))
        stated = {
            "weights": weights[0] if len(weights) == 1 else weights or None,
            "dim": options.get("dim") or None,
            "preserve_dims": options.get("keep") or None,
            "by": self._strata,
            "block": blocks_from(options.get("block", ())),
            **{name: options.get(name) for name in _PASSED_ON},
        }
        # What is not given keeps the function's own default, which "none" turns off.
        arguments = {
            name: None if x == "none" else x for name, x in stated.items() if x is not None
        }
        return {"obs": self.given.loaded.obs, "forecast": self.given.forecast, **arguments}

    def computed(self, call: Callable[[], xr.Dataset]) -> xr.Dataset:
        """The result of `call`, computed where the options say, with a record of this command."""
        with self.watch.reading():
            with warnings_as_notes() as self.notes:
                result = call()
            if self.options.get("plot"):
                fitting_kind(
                    result
                )  # which refuses, before the work, a result that no figure holds
            result = _cluster.compute(result, self._workers, self._scheduler)
        log = quality_log(as_result(result))
        print_notes(log.warnings)
        for assumption in doubt_log(as_result(result)).assumptions:
            log.note(assumption)
        result.attrs |= log.resume(result.attrs).attrs
        return result.assign_attrs(self.origin)

    @property
    def origin(self) -> dict[str, str]:
        """The attributes that say which command has made a file, and of what."""
        attrs = {"history": history(), "inputs": "\n".join(self.input_options.patterns)}
        config = self.options.get("config")
        return attrs | ({"config": config.text} if config else {})

    def deliver(
        self, result: xr.Dataset, path: Path | None, *, headline: str = "", advice: str = ""
    ) -> None:
        """Write `result` to `path`, and any figure and report. Only then print its summary."""
        summary = summarise(result)
        if summary.verdicts and summary.kind != ResultKind.MONITOR and "n_cases" in result:
            result = with_status(result, summary.verdicts)
        if self.options.get("cf_order"):
            result = in_cf_order(result)
        writers: dict[Path, Callable[[Path], object]] = {}
        if path:
            writers[path] = _result_writer(result, summary, path)
        if figure_path := self.options.get("plot"):
            writers[figure_path] = figure_writer(result, figure_path, fitting_kind(result))
        if report_path := self.options.get("report"):
            writers[report_path] = report_writer(summary, for_command)
        write_all(writers)
        if self.options["as_json"]:
            print_text(strict_json(summary_document(summary)))
        else:
            print_text(summary_text(summary, headline, advice))


@contextlib.contextmanager
def warnings_as_notes() -> Iterator[list[str]]:
    """Print what is assumed of thresholds and events in the command's wording, and list it."""
    show_warning, notes = warnings.showwarning, list[str]()

    def show(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
        if issubclass(category, PairingWarning):
            notes.append(message.args[0])
            print_notes(notes[-1:])
        else:
            show_warning(message, category, *where, **more)

    with warnings.catch_warnings(action="default", category=PairingWarning):
        warnings.showwarning = show
        yield notes


def checked_outputs(options: dict[str, Any], formats: Sequence[str] = _RESULT_FORMATS) -> None:
    """Refuse outputs that cannot be written, or not in the format that their suffix asks for."""
    paths = [options.get(name) for name in _OUTPUT_OPTIONS]
    config = [str(options["config"].path)] if options.get("config") else []
    check_outputs(paths, [*InputOptions.among(options).patterns, *config])
    if options.get("plot"):
        image_format(options["plot"])
    for name, offered in {"output": formats, "state": ["netCDF"], "report": ["HTML"]}.items():
        if options.get(name):
            output_format(options[name], *offered)


def _result_writer(result: xr.Dataset, summary: Summary, path: Path) -> Callable[[Path], object]:
    """The whole result as netCDF, or its summary as CSV or JSON."""
    match output_format(path, *_RESULT_FORMATS):
        case "CSV":
            return csv_writer(summary.table.assign(units=summary.result.attrs.get("data_units")))
        case "JSON":
            return lambda temporary: temporary.write_text(strict_json(summary_document(summary)))
    return netcdf_writer(result)


def history() -> str:
    """CF's attribute of that name: the time, and the command."""
    now = datetime.datetime.now(datetime.UTC)
    return f"{now:%Y-%m-%dT%H:%M:%SZ} xtailcal {shlex.join(sys.argv[1:])}"


def image_format(path: Path) -> str:
    """The format that the suffix of `path` asks for."""
    suffix = path.suffix[1:].lower()
    if suffix not in _IMAGE_FORMATS:
        raise InputError(
            f"Cannot tell the image format of '{path}': end it in {listing(_IMAGE_FORMATS)}."
        )
    return suffix


def figure_writer(
    result: xr.Dataset, path: Path, kind: FigureKind, **options: str
) -> Callable[[Path], None]:
    """Draw a figure, and give a function that saves it in the format of `path`."""
    from xtailcal.presentation.figures import draw_figure

    figure = draw_figure(result, kind, **options)
    return lambda temporary: figure.savefig(
        temporary, format=image_format(path), dpi=_DOTS_PER_INCH
    )
