"""The commands and their options. Each imports its work only to run, so that help comes at once."""

from typing import Any

import click

from xtailcal._flags import FigureKind
from xtailcal.cli._help import GroupedCommand
from xtailcal.cli._options import (
    CONFIG,
    JSON,
    PATH,
    QUANTILES,
    SEL,
    TAIL,
    chooses_cases,
    chooses_thresholds,
    defines_event,
    draws_curves,
    reads_forecasts,
    reads_inputs,
    shows_result,
    weighs_faults,
    writes_result,
)


@click.command("assess", cls=GroupedCommand)
@reads_inputs
@chooses_cases
@weighs_faults
@draws_curves
@writes_result
@CONFIG
def assess_command(**options: Any) -> None:
    """Can FORECAST be trusted for extremes? What you leave open is chosen, and said.

    OBS holds the observations, unless FORECAST does. Each is a file or a glob in quotes.

    \b
    Examples:
      xtailcal assess fc.nc obs.nc
      xtailcal assess 'fc_*.nc' obs.nc -t 10mm --keep step -o result.nc --plot result.png
    """
    from xtailcal.cli._verdict_commands import run_assess

    run_assess(**options)


@click.command("evaluate", cls=GroupedCommand)
@reads_inputs
@chooses_cases
@click.option(
    "--leave-out",
    metavar="LENGTH",
    help="Find -q without the case's own weather: time, 30D, time.year or auto.",
)
@click.option("--window", type=int, metavar="DAYS", help="Find -q within so many days of the year.")
@draws_curves
@writes_result
@CONFIG
def evaluate_command(**options: Any) -> None:
    """Evaluate FORECAST against OBS by the paper's definitions, choosing nothing for you.

    OBS may be left out if FORECAST holds both. Each is a file or a glob in quotes.

    \b
    Examples:
      xtailcal evaluate fc.nc obs.nc -t 5mm -t 10mm -o result.nc --plot result.png
      xtailcal evaluate 'fc_*.nc' obs.nc -q 0.99 --keep step --method rank --block time=10
      xtailcal evaluate t2m.zarr era5.zarr -t 0degC --tail lower --weights coslat --workers 4
      xtailcal evaluate both.nc -t 10 -f raw=tp -f 'emos=logistic(loc=mu, scale=s, censor_below=0)'
    """
    from xtailcal.cli._verdict_commands import run_evaluate

    run_evaluate(**options)


@click.command("compare", cls=GroupedCommand)
@reads_inputs
@click.argument("more_paths", metavar="[OTHER]...", nargs=-1)
@click.option("--reference", metavar="NAME", help="The model to compare with. Default: the first.")
@chooses_cases
@weighs_faults
@writes_result
@CONFIG
def compare_command(**options: Any) -> None:
    """Which forecast is better for extremes, and is each calibrated?

    After FORECAST come the observations, unless it holds them, and other models' files, in any
    order. Models may also be variables of one file, by -f, or files with a name, by --compare.

    \b
    Examples:
      xtailcal compare old.nc new.nc obs.nc -t 10mm --keep step --plot scorecard.png
      xtailcal compare raw.txt kf.txt -t 0 --tail lower
      xtailcal compare fc.nc obs.nc -t 10mm -f raw=tp -f 'smoothed=smooth(tp, censor_below=0)'
    """
    from xtailcal.cli._verdict_commands import run_compare

    run_compare(**options)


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
@defines_event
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
@CONFIG
def fit_command(**options: Any) -> None:
    """Fit ensemble model output statistics (EMOS) to a forecast, and repair its tail.

    A table says what each step is worth, cross-validated in five blocks of time. The model is then
    fitted on all of them.

    \b
    Example:
      xtailcal fit past.nc obs.nc -t 10mm -o model.nc
    """
    from xtailcal.cli._model_commands import run_fit

    run_fit(**options)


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
@CONFIG
def apply_command(**options: Any) -> None:
    """Issue probabilities and quantiles with a saved MODEL.

    MODEL comes from 'xtailcal fit', and FORECAST is like the one that it was fitted on. With
    neither -t nor -q, it writes the probability at the model's own threshold and seven quantiles.

    \b
    Example:
      xtailcal apply model.nc today.grib -t 10mm -t 25mm -q 0.99 -o issued.nc
    """
    from xtailcal.cli._model_commands import run_apply

    run_apply(**options)


@click.command("monitor", cls=GroupedCommand)
@reads_inputs
@click.option(
    "-t",
    "--threshold",
    multiple=True,
    metavar="VALUE",
    help="Such as 10mm, or a file of them. Repeatable.",
)
@QUANTILES
@defines_event
@TAIL
@click.option(
    "--state",
    type=PATH,
    help="The netCDF file to go on from and to update. The first run makes it.",
)
@click.option(
    "--alarm-on",
    type=click.Choice(["material", "any"]),
    help="Which faults ring.  [default: the state's own rule, or else material]",
)
@click.option(
    "--tolerance",
    type=float,
    metavar="FACTOR",
    help="The factor on the number of events that does not matter.  [default: 1.25]",
)
@click.option(
    "--reference",
    metavar="FIRST..LAST",
    help="Ring only for a change from this period of starts, such as 2023..2024-06.",
)
@click.option(
    "--lead", metavar="LENGTH", help="The lead time, such as 72h, if the files state none."
)
@click.option(
    "--max-age",
    metavar="LENGTH",
    help="Exit with status 4 if the newest verified case is older than this, such as 2d.",
)
@click.option(
    "--keep", multiple=True, metavar="DIM", help="Monitor each entry of DIM on its own. Repeatable."
)
@click.option(
    "--weights",
    multiple=True,
    metavar="NAME",
    help="A variable of weights, coslat or auto. Repeatable.",
)
@click.option(
    "--resolution", metavar="STEP", help="To what the observations are rounded: 1mm, auto or none."
)
@click.option(
    "--level",
    metavar="LEVEL",
    default=0.95,
    show_default=True,
    help="A false alarm has the probability 1 - LEVEL or less, unless errors last for long.",
)
@click.option("--seed", default=0, show_default=True, help="Seeds tie-breaking.")
@shows_result
@CONFIG
def monitor_command(**options: Any) -> None:
    """Is the forecast's tail still right? The exit status is 3 once the alarm has rung.

    Only starts that the state has not seen are read, so a day may safely be run twice.

    \b
    Example:
      xtailcal monitor 'fc_*.nc' obs.nc -t 10mm --state state.nc
    """
    from xtailcal.cli._monitor_command import run_monitor

    run_monitor(**options)


@click.command("inspect", cls=GroupedCommand)
@reads_inputs
@JSON
@CONFIG
def inspect_command(**options: Any) -> None:
    """Show what would be taken for what, and whether a sample of the pairs belongs together.

    \b
    Example:
      xtailcal inspect forecasts.nc observations.nc --variable tp6
    """
    from xtailcal.cli._inspect_command import run_inspect

    run_inspect(**options)


@click.command("plot")
@click.argument("result_path", metavar="RESULT")
@click.option("-o", "--output", type=PATH, required=True, help="The PNG, PDF or SVG file to write.")
@click.option(
    "--kind",
    type=click.Choice([kind.value for kind in FigureKind]),
    help="Default: the one that fits.",
)
@click.option(
    "--show", metavar="NAME", help="For lead and map: the variable.  [default: occurrence_ratio]"
)
@SEL
@JSON
@CONFIG
def plot_command(**options: Any) -> None:
    """Draw a result that another command has saved. With --json, also print its summary.

    \b
    Examples:
      xtailcal plot result.nc -o result.png
      xtailcal plot result.nc -o map.pdf --kind map --show sup_distance --sel step=24h
    """
    from xtailcal.cli._plot_command import run_plot

    run_plot(**options)


@click.command("condense", cls=GroupedCommand)
@reads_inputs
@chooses_thresholds
@click.option(
    "--resolution", metavar="STEP", help="To what the observations are rounded: 1mm, auto or none."
)
@click.option("-o", "--output", type=PATH, required=True, help="The netCDF file to write.")
@JSON
@CONFIG
def condense_command(**options: Any) -> None:
    """Keep only what is needed to judge an ensemble at a threshold and beyond.

    Parts that were condensed apart, by time or by place, are then judged together as one glob.

    \b
    Example:
      xtailcal condense fc_2024-01.nc obs.nc -t 10mm -o part_2024-01.nc
      xtailcal assess 'part_*.nc'
    """
    from xtailcal.cli._model_commands import run_condense

    run_condense(**options)
