"""`xtailcal fit` and `xtailcal apply`."""

from pathlib import Path
from typing import Any

import click
import xarray as xr

import xtailcal as xt
from xtailcal._errors import InputError
from xtailcal.cli._help import GroupedCommand
from xtailcal.cli._input_options import InputOptions, load_forecasts
from xtailcal.cli._job import Job, history, reading_errors
from xtailcal.cli._options import JSON, PATH, TAIL, reads_forecasts, reads_inputs, shows_result
from xtailcal.cli._printing import print_notes, terminal_text
from xtailcal.presentation import repair_text, strict_json
from xtailcal.results import (
    DEFINITION,
    as_result,
    check_outputs,
    csv_writer,
    netcdf_writer,
    output_format,
    repair_verdict,
    write_all,
)


@click.command("fit", cls=GroupedCommand)
@reads_inputs
@click.option(
    "-t", "--threshold", metavar="VALUE", help="Where the repaired tail begins, such as 10mm."
)
@click.option(
    "-q",
    "--quantile",
    type=float,
    metavar="LEVEL",
    help="Each place's own quantile, in place of -t.",
)
@TAIL
@click.option(
    "--family",
    type=click.Choice(["logistic", "normal", "gev"]),
    help="The distribution of the EMOS.  [default: logistic, or a raw distribution's own]",
)
@click.option(
    "--seasonal/--no-seasonal",
    default=None,
    help="Let EMOS vary with the day of the year.  [default: if cross-validation supports it]",
)
@click.option(
    "--censor-below",
    metavar="VALUE",
    default="auto",
    help="The least possible value, or none.  [default: 0, if the observations pile up there]",
)
@click.option(
    "--keep", multiple=True, metavar="DIM", help="Fit both steps for each entry of DIM. Repeatable."
)
@click.option(
    "--weights",
    multiple=True,
    metavar="NAME",
    help="For the tail and the scores: a variable, coslat or auto. Repeatable.",
)
@click.option("-o", "--output", type=PATH, help="Write the model to this netCDF file.")
@shows_result
def fit_command(**options: Any) -> None:
    """Fit ensemble model output statistics (EMOS) to a forecast, and repair its tail.

    A table says what each step is worth, cross-validated in five blocks of time. The model is then
    fitted on all of them.

    \b
    Example:
      xtailcal fit past.nc obs.nc -t 10mm -o model.nc
    """
    job = Job(options, formats=["netCDF"])
    stated = {name: options[name] for name in ("family", "seasonal") if options[name] is not None}

    def call() -> xr.Dataset:
        return xt.fit_model(
            job.dataset,
            options["threshold"],
            quantile=options["quantile"],
            censor_below=None if options["censor_below"] == "none" else options["censor_below"],
            **stated,
            **job.arguments(),
        )

    model = job.computed(call)
    repair = repair_verdict(as_result(model))
    job.deliver(model, options["output"], headline=repair_text(repair) if repair else "")


@click.command("apply", cls=GroupedCommand)
@click.argument("model_path", metavar="MODEL")
@reads_forecasts
@click.option(
    "-t",
    "--threshold",
    multiple=True,
    metavar="VALUE",
    help="Write the probability of passing it. Repeatable.",
)
@click.option(
    "-q",
    "--quantile",
    multiple=True,
    type=float,
    metavar="LEVEL",
    help="Write this quantile. Repeatable.",
)
@click.option("--without-repair", is_flag=True, help="Apply the model's EMOS alone.")
@click.option("-o", "--output", type=PATH, required=True, help="The netCDF or .csv file to write.")
@JSON
def apply_command(
    model_path: str, output: Path, without_repair: bool, as_json: bool, **options: Any
) -> None:
    """Issue probabilities and quantiles with a saved MODEL.

    MODEL comes from 'xtailcal fit', and FORECAST is like the one that it was fitted on. With
    neither -t nor -q, it writes the probability at the model's own threshold and seven quantiles.

    \b
    Example:
      xtailcal apply model.nc today.grib -t 10mm -t 25mm -q 0.99 -o issued.nc
    """
    from xtailcal.postprocess import applied_model, issued_forecasts, issued_table, saved_model

    inputs = InputOptions.among(options)
    patterns = [model_path, *inputs.patterns]
    check_outputs([output], patterns)
    is_table = output_format(output, "netCDF", "CSV") == "CSV"
    if (model := saved_model(model_path)) is None:
        raise InputError(
            f"'{model_path}' is not a model: give the file that 'xtailcal fit' has written."
        )

    with reading_errors(inputs.patterns):
        dataset, log = load_forecasts(inputs, model)
        raw = None
        if inputs.member_dim and DEFINITION not in model.attrs:
            raw = xt.Ensemble(str(next(iter(dataset))), member_dim=inputs.member_dim)
        forecast, members = applied_model(
            model, dataset, log, raw, how=inputs.how_to_pair, repaired=not without_repair
        )
        print_notes(log.warnings)
        is_needless = not model.attrs.get("repair_helps", 1) and (model["tail_flag"] == 0).any()
        if is_needless and not without_repair:
            print_notes(["The repair did not help in cross-validation: see --without-repair."])
        issued = issued_forecasts(
            model, members, forecast, options["threshold"], options["quantile"]
        )
        issued.attrs |= {"history": history(), "inputs": "\n".join(patterns)} | log.attrs
        write_all({output: csv_writer(issued_table(issued)) if is_table else netcdf_writer(issued)})

    # Bounds have no long name, and are no forecast.
    names = [str(name) for name, array in issued.items() if "long_name" in array.attrs]
    if as_json:
        click.echo(
            strict_json({"output": output, "variables": names, "assumptions": log.assumptions})
        )
    else:
        click.echo(terminal_text(f"Wrote {' and '.join(names)} to {output}."))
