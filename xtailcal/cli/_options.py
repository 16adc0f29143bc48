"""The options that several commands share."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from xtailcal.cli._config import read_config

Decorator = Callable[[Any], Any]
PATH = click.Path(path_type=Path)
# In the context's meta: why the standard output could not be written.
UNPRINTED = "xtailcal.unprinted"


def together(*options: Decorator) -> Decorator:
    """Several options as one decorator, listed in this order."""
    return lambda command: functools.reduce(lambda f, add: add(f), reversed(options), command)


def _only_once(context: click.Context, option: click.Parameter, values: tuple[str, ...]) -> Any:
    if len(set(values)) > 1:
        raise click.BadParameter("one variable is judged at a time: run the command for each.")
    return next(iter(values), None)


ONCE: dict[str, Any] = {"multiple": True, "callback": _only_once}
SEL = click.option(
    "--sel",
    multiple=True,
    metavar="NAME=VALUES",
    help="Use a subset: step=24h, station_id=11101,11105 or time=2017-06..2017-08. Repeatable.",
)


TAIL = click.option(
    "--tail",
    type=click.Choice(["upper", "lower"]),
    default="upper",
    help="The lower tail is for frost or drought.",
)
reads_forecasts = together(
    click.argument("forecast_path", metavar="FORECAST"),
    click.option(
        "-v", "--variable", metavar="NAME", help="The variable, if there are several.", **ONCE
    ),
    click.option("--member-dim", metavar="DIM", help="The members' dimension, if not evident."),
    click.option(
        "--members",
        multiple=True,
        metavar="COLUMN",
        help="A further member in a wide table, such as the control. Repeatable.",
    ),
    click.option(
        "--interpolate",
        type=click.Choice(["nearest", "linear"]),
        help="Take gridded forecasts to the observations' places.",
    ),
    click.option(
        "--accumulated",
        type=click.Choice(["start"]),
        help="The forecasts are summed from their start.",
    ),
    click.option(
        "--period",
        metavar="LENGTH",
        help="Difference and sum both sides to this period, such as 24h.",
    ),
    click.option(
        "--obs-period", metavar="LENGTH", help="The period of each observation, such as 24h."
    ),
    click.option(
        "--obs-ends",
        metavar="LENGTH",
        help="How long after its time stamp that period ends: 24h for a calendar day.",
    ),
    click.option(
        "--time-zone",
        multiple=True,
        metavar="[SIDE=]ZONE",
        help="The zone of times that state none, such as Europe/Berlin or obs=UTC+01:00.",
    ),
    click.option(
        "--date-format", metavar="FORMAT", help="How a table writes its dates, such as %d/%m/%Y."
    ),
    click.option(
        "--units",
        multiple=True,
        metavar="[NAME=]UNITS",
        help="Units that a file leaves out. NAME is forecast, obs or any variable.",
    ),
    click.option(
        "--missing",
        multiple=True,
        metavar="[NAME=]CODE",
        help="An undeclared code for a missing value, such as -999.",
    ),
    click.option(
        "--role",
        multiple=True,
        metavar="NAME=ROLE",
        help="What a dimension is, such as run=member or horizon=lead.",
    ),
    click.option(
        "--group",
        multiple=True,
        metavar="[SIDE=]GROUP",
        help="The netCDF or zarr group to read. SIDE is forecast or obs.",
    ),
    click.option(
        "--accept",
        multiple=True,
        metavar="NAME",
        help="Suppress an input warning, by the name that it gives.",
    ),
    SEL,
)
reads_inputs = together(
    reads_forecasts,
    click.argument("obs_path", metavar="[OBS]", required=False),
    click.option(
        "--obs", metavar="NAME", help="The observed variable, if named otherwise.", **ONCE
    ),
    click.option(
        "-f",
        "--forecast",
        multiple=True,
        metavar="[NAME=]DEFINITION",
        help="A variable, or a call such as 'gev(loc=mu, scale=sigma, shape=0.2)', "
        "'quantiles(q)' or 'smooth(tp, logistic)'; "
        "or a saved model's file. Repeat it to compare models.",
    ),
    click.option(
        "--compare",
        multiple=True,
        metavar="NAME=FILE",
        help="Another model's file, which -f NAME=DEFINITION may define. Repeatable.",
    ),
    click.option(
        "--method",
        type=click.Choice(["ecdf", "rank"]),
        help="For ensembles: ranks, or the paper's PITs, which evaluate takes by default.",
    ),
    click.option(
        "--time-is",
        type=click.Choice(["start", "valid"]),
        help="What the forecasts' time is, if in doubt.",
    ),
)

defines_event = together(
    click.option(
        "--climatology", metavar="FILE", help="A longer record, whose quantiles -q then means."
    ),
    click.option(
        "--return-period",
        multiple=True,
        metavar="LENGTH",
        help="In place of -q: the level that is passed so often, such as 2years.",
    ),
    click.option(
        "--event",
        metavar="CALL",
        help="Judge an event over places, days or variables, such as 'max(radius=100km)', "
        "'min(excess(30degC), window=3D)' or 'mean(regions=basins.nc)'.",
    ),
)
QUANTILES = click.option(
    "-q",
    "--quantile",
    multiple=True,
    type=float,
    metavar="LEVEL",
    help="Each place's own climatological quantile, in place of -t. Repeatable.",
)
chooses_thresholds = together(
    click.option(
        "-t",
        "--threshold",
        multiple=True,
        metavar="VALUE",
        help="Such as 5, 5mm, -inf for standard calibration, or a file of them. Repeatable.",
    ),
    QUANTILES,
    defines_event,
    TAIL,
)
chooses_cases = together(
    chooses_thresholds,
    click.option(
        "--keep", multiple=True, metavar="DIM", help="A dimension not to pool. Repeatable."
    ),
    click.option(
        "--dim", multiple=True, metavar="DIM", help="A dimension to pool, in place of --keep."
    ),
    click.option(
        "--by",
        multiple=True,
        metavar="NAME[=EDGES]",
        help="Strata: time.season, or bins as in altitude=0,500,3000. Repeatable.",
    ),
    click.option(
        "--weights",
        multiple=True,
        metavar="NAME",
        help="A variable of weights; coslat for a grid's cell areas; auto; or none. Repeat it to "
        "multiply them.",
    ),
    click.option(
        "--block",
        multiple=True,
        metavar="DIM[=LENGTH]",
        help="Cases that depend on each other: time, time=10, time=30D, time.year, auto or none.",
    ),
    click.option(
        "--resolution",
        metavar="STEP",
        help="To what the observations are rounded: 1mm, 1degF, auto or none.",
    ),
    click.option("--level", default=0.95, show_default=True, help="The confidence level."),
    click.option("--seed", default=0, show_default=True, help="Seeds tie-breaking and resampling."),
)
weighs_faults = together(
    click.option(
        "--tolerance",
        type=float,
        metavar="FACTOR",
        help="The factor on the number of events within which a fault is minor.  [default: 1.25]",
    ),
    click.option(
        "--no-trust-range",
        "trust_range",
        flag_value=False,
        default=True,
        help="Judge only the thresholds given, and none beyond them.",
    ),
    click.option(
        "--observation-error",
        metavar="SIZE",
        help="The standard deviation of the observations' error, such as 0.5K.",
    ),
)
draws_curves = together(
    click.option(
        "--sweep", metavar="START:STOP:COUNT", help="Add the occurrence ratio at many thresholds."
    ),
    click.option(
        "--marginal",
        metavar="START:STOP:COUNT",
        help="Add the marginal differences at these excesses.",
    ),
    click.option(
        "--u",
        metavar="START:STOP:COUNT",
        help="The excess PIT values of the curves.  [default: 0:1:101]",
    ),
)
JSON = click.option(
    "--json", "as_json", is_flag=True, help="Print JSON for other programs, in place of text."
)
CONFIG = click.option(
    "--config",
    type=PATH,
    is_eager=True,
    callback=read_config,
    help="Take options from this TOML file. Those that are typed come first.",
)
shows_result = together(
    JSON,
    click.option("--report", type=PATH, help="Write a report to pass on, as one HTML file."),
    click.option("--plot", type=PATH, help="Draw the result into this PNG, PDF or SVG file."),
)
writes_result = together(
    click.option(
        "-o",
        "--output",
        type=PATH,
        help="Write the result as netCDF, or its summary as .csv or .json.",
    ),
    click.option(
        "--cf-order",
        is_flag=True,
        help="Save a map with latitude and longitude last, as cdo needs.",
    ),
    shows_result,
    click.option(
        "--workers", type=click.IntRange(1), help="Start a local cluster of this many processes."
    ),
    click.option("--scheduler", metavar="ADDRESS", help="Join a running dask cluster."),
)
