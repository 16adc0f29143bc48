"""The options that choose the data, which all commands share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import click

from xtailcal.cli._loading import Inputs

SEL = click.option(
    "--sel",
    multiple=True,
    metavar="NAME=VALUES",
    help="Use a subset: step=24h, station_id=11101,11105 or time=2017-06..2017-08. Repeatable.",
)


def reads_inputs(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(
        [
            click.argument("forecast_path", metavar="FORECAST"),
            click.argument("obs_path", metavar="[OBS]", required=False),
            click.option(
                "-v", "--variable", metavar="NAME", help="The variable, if there are several."
            ),
            click.option(
                "--obs", metavar="NAME", help="The observed variable, if named otherwise."
            ),
            click.option(
                "-f",
                "--forecast",
                multiple=True,
                metavar="[NAME=]DEFINITION",
                help="A variable, or a call such as 'gev(loc=mu, scale=sigma, shape=0.2)', "
                "'quantiles(q)' or 'smooth(tp, logistic)'. Repeat it to compare models.",
            ),
            click.option(
                "--compare",
                multiple=True,
                metavar="NAME=FILE",
                help="Another model's file, which -f NAME=DEFINITION may define. Repeatable.",
            ),
            click.option(
                "--member-dim", metavar="DIM", help="The members' dimension, if not evident."
            ),
            click.option(
                "--method",
                type=click.Choice(["ecdf", "rank"]),
                default="ecdf",
                help="For ensembles: the paper's PITs (default), or ranks, fair to few members.",
            ),
            click.option(
                "--time-is",
                type=click.Choice(["start", "valid"]),
                help="What the forecasts' time is, if in doubt.",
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
                metavar="DOUBT",
                help="A doubt that you have checked, by the name that its note gives.",
            ),
            SEL,
        ]
    ):
        command = option(command)
    return command


def take_inputs(options: dict[str, Any]) -> Inputs:
    return Inputs(**{field.name: options.pop(field.name) for field in dataclasses.fields(Inputs)})
