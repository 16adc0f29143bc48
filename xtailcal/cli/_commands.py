"""The commands and their options."""

import contextlib
import datetime
import shlex
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import xarray as xr

from xtailcal._errors import InputError, PairingWarning, listing
from xtailcal._version import __version__
from xtailcal.cli import _cluster, _expressions, _figures, _outputs, _report
from xtailcal.cli._inspection import inspection_text
from xtailcal.cli._loading import Inputs, Loaded, load, opened_result
from xtailcal.cli._options import SEL, reads_inputs, take_inputs
from xtailcal.cli._process import as_batch_job
from xtailcal.cli._selection import select, split_selection
from xtailcal.cli._wording import for_command
from xtailcal.inputs.cf._roles import coord_with
from xtailcal.results._format import doubts_of

_PATH = click.Path(path_type=Path)


class _Refusal(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        context.with_resource(as_batch_job())
        # The commands say these themselves, once and with the names of their own options.
        context.with_resource(warnings.catch_warnings(action="ignore", category=PairingWarning))
        try:
            return super().invoke(context)
        except InputError as error:
            raise _Refusal(for_command(str(error))) from error


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="xtailcal")
def main() -> None:
    """Find out whether a probabilistic forecast can be trusted for extremes.

    \b
    Examples:
      xtailcal inspect forecasts.nc observations.nc
      xtailcal evaluate forecasts.nc observations.nc -t 5mm -t 10mm -o result.nc
      xtailcal plot result.nc -o result.png
    """


def _load(inputs: Inputs, also: list[str], for_cluster: bool = False) -> Loaded:
    loaded = load(inputs, also, for_cluster)
    _note(loaded.notes)
    return loaded


def _note(notes: list[str]) -> None:
    for note in notes:
        click.echo(f"Note: {for_command(note)}", err=True)


@main.command()
@reads_inputs
@click.option(
    "-t",
    "--threshold",
    multiple=True,
    metavar="VALUE",
    help="Such as 5, 5mm, or -inf for standard calibration. Repeatable.",
)
@click.option(
    "-q",
    "--quantile",
    multiple=True,
    type=float,
    metavar="LEVEL",
    help="Each place's own climatological quantile, in place of -t. Repeatable.",
)
@click.option(
    "--tail",
    type=click.Choice(["upper", "lower"]),
    default="upper",
    help="The lower tail is for frost or drought.",
)
@click.option("--keep", multiple=True, metavar="DIM", help="A dimension not to pool. Repeatable.")
@click.option(
    "--dim", multiple=True, metavar="DIM", help="A dimension to pool, in place of --keep."
)
@click.option(
    "--by",
    multiple=True,
    metavar="NAME[=EDGES]",
    help="Strata: time.season, or bins as in altitude=0,500,3000. Repeatable.",
)
@click.option(
    "--weights", metavar="NAME", help="A variable of weights, or 'coslat' for a grid's cell areas."
)
@click.option(
    "--block",
    multiple=True,
    metavar="DIM[=LENGTH]",
    help="Cases that depend on each other: time, or time=10.",
)
@click.option(
    "--sweep", metavar="START:STOP:COUNT", help="Add the occurrence ratio at many thresholds."
)
@click.option(
    "--marginal", metavar="START:STOP:COUNT", help="Add the marginal differences at these excesses."
)
@click.option(
    "--u", metavar="START:STOP:COUNT", help="The levels of the curves.  [default: 0:1:101]"
)
@click.option("--level", default=0.95, show_default=True, help="The confidence level.")
@click.option("--seed", default=0, show_default=True, help="Seeds tie-breaking and resampling.")
@click.option("-o", "--output", type=_PATH, help="Write the result to this netCDF file.")
@click.option("--plot", type=_PATH, help="Draw the result into this PNG, PDF or SVG file.")
@click.option(
    "--workers", type=click.IntRange(1), help="Start a local cluster of this many processes."
)
@click.option("--scheduler", metavar="ADDRESS", help="Join a running dask cluster.")
def evaluate(
    output: Path | None,
    plot: Path | None,
    workers: int | None,
    scheduler: str | None,
    **options: Any,
) -> None:
    """Evaluate FORECAST against OBS, or against the observations in the same file.

    Each is a netCDF file, a zarr store or a glob in quotes.

    \b
    Examples:
      xtailcal evaluate fc.nc obs.nc -t 5mm -t 10mm -o result.nc --plot result.png
      xtailcal evaluate 'fc_*.nc' obs.nc -q 0.99 --keep step --method rank --block time=10
      xtailcal evaluate t2m.zarr era5.zarr -t 0degC --tail lower --weights coslat --workers 4
      xtailcal evaluate both.nc -t 10 -f raw=tp -f 'emos=logistic(loc=mu, scale=s, censor_below=0)'
    """
    if bool(options["threshold"]) == bool(options["quantile"]):
        raise InputError("Give thresholds with either -t, as in -t 5mm, or -q, as in -q 0.99.")
    if workers and scheduler:
        raise InputError("Give either --workers, to start a cluster, or --scheduler, to join one.")
    inputs = take_inputs(options)
    _outputs.check_outputs([output, plot], inputs.patterns)
    if plot:
        _figures.image_format(plot)

    strata = _expressions.strata_from(options["by"])
    also = [*(strata or ()), *filter(None, [options["weights"]])]
    loaded = _load(inputs, also, bool(workers or scheduler))
    result = _lazy_result(loaded, strata, options)
    kind = _figures.fitting_kind(result) if plot else ""
    with _reading(inputs.patterns):
        result = _cluster.compute(result, workers, scheduler)

    doubts = doubts_of(result)
    _note(doubts.warnings)
    result.attrs |= doubts.resume(result.attrs).attrs
    now = datetime.datetime.now(datetime.UTC)
    result.attrs["history"] = f"{now:%Y-%m-%dT%H:%M:%SZ} xtailcal {shlex.join(sys.argv[1:])}"
    result.attrs["inputs"] = "\n".join(inputs.patterns)
    text = _report.result_text(result, loaded.dataset)
    writers: dict[Path, Callable[[Path], object]] = {}
    if output:
        writers[output] = lambda path: result.to_netcdf(path, engine="netcdf4")
    if plot:
        writers[plot] = _figures.figure_writer(result, plot, kind)
    _outputs.write_all(writers)
    click.echo(text)


def _lazy_result(loaded: Loaded, strata: Any, options: dict[str, Any]) -> xr.Dataset:
    dataset, weights = loaded.dataset, options["weights"]
    threshold = list(options["threshold"])
    sweep = _expressions.grid_from(options["sweep"], "--sweep")
    if options["quantile"]:
        threshold = dataset.tailcal.quantile_threshold(options["quantile"], obs=loaded.obs)
        sweep = sweep and dataset.tailcal.quantile_threshold(sweep, obs=loaded.obs)
    if weights == "coslat" and weights not in dataset.variables:
        if (latitude := coord_with(dataset, "latitude")) is None:
            raise InputError(
                "--weights coslat needs a latitude coordinate, and the data have none."
            )
        cosine = np.cos(np.radians(latitude.values.astype(np.float64))).clip(0)
        weights = xr.DataArray(cosine, dims=latitude.dims, name="coslat")
    return dataset.tailcal.evaluate(
        threshold,
        obs=loaded.obs,
        forecast=loaded.forecast,
        dim=options["dim"] or None,
        preserve_dims=options["keep"] or None,
        by=strata,
        weights=weights,
        block=_expressions.blocks_from(options["block"]),
        sweep=sweep,
        x=_expressions.grid_from(options["marginal"], "--marginal"),
        u=_expressions.grid_from(options["u"], "--u"),
        **{name: options[name] for name in ("tail", "level", "seed")},
    )


@contextlib.contextmanager
def _reading(patterns: list[str]) -> Iterator[None]:
    """A file can open well and still be damaged inside."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"Cannot read the values in {listing(patterns)} ({error}): check that the files are "
            "whole, and that every worker can see them."
        ) from error


@main.command()
@reads_inputs
def inspect(**options: Any) -> None:
    """Show which variables and dimensions would be taken for what, without reading values.

    \b
    Example:
      xtailcal inspect forecasts.nc observations.nc --variable tp6
    """
    click.echo(inspection_text(_load(take_inputs(options), [])))


@main.command()
@click.argument("result_path", metavar="RESULT")
@click.option(
    "-o", "--output", type=_PATH, required=True, help="The PNG, PDF or SVG file to write."
)
@click.option("--kind", type=click.Choice(_figures.KINDS), help="Default: panels, if they fit.")
@click.option(
    "--show", metavar="NAME", help="For lead and map: the variable.  [default: occurrence_ratio]"
)
@SEL
def plot(
    result_path: str, output: Path, kind: str | None, show: str | None, sel: list[str]
) -> None:
    """Draw a result that 'xtailcal evaluate' has saved.

    \b
    Examples:
      xtailcal plot result.nc -o result.png
      xtailcal plot result.nc -o map.pdf --kind map --show sup_distance --sel step=24h
    """
    _outputs.check_outputs([output], [result_path])
    _figures.image_format(output)
    result = opened_result(result_path)
    for selection in sel:
        result, _ = select(result, *split_selection(selection))
    kind = kind or _figures.fitting_kind(result)
    if show and kind not in ("lead", "map"):
        raise InputError("--show applies only to --kind lead and --kind map.")
    with _reading([result_path]):
        result = result.load()
    options = {"name": show} if show else {}
    _outputs.write_all({output: _figures.figure_writer(result, output, kind, **options)})
