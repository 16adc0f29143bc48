"""`xtailcal monitor`, for a daily job."""

import contextlib
import datetime
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click
import xarray as xr

import xtailcal as xt
from xtailcal._errors import InputError
from xtailcal.cli._help import GroupedCommand
from xtailcal.cli._job import Job, checked_outputs, reading_errors
from xtailcal.cli._options import PATH, TAIL, reads_inputs, shows_result
from xtailcal.cli._printing import print_notes
from xtailcal.inputs import parse_period
from xtailcal.presentation import alarm_headline
from xtailcal.results import newest_case, rings_overall

_ALARM_STATUS, _STALE_STATUS = 3, 4
# A run waits so many seconds for another that holds the state.
_LONGEST_WAIT = 3600


@click.command("monitor", cls=GroupedCommand)
@reads_inputs
@click.option(
    "-t",
    "--threshold",
    multiple=True,
    required=True,
    metavar="VALUE",
    help="Such as 10mm. Repeatable.",
)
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
    help="The probability of any false alarm is at most 1 - LEVEL.",
)
@click.option("--seed", default=0, show_default=True, help="Seeds tie-breaking.")
@shows_result
def monitor_command(**options: Any) -> None:
    """Is the forecast's tail still right? The exit status is 3 once the alarm has rung.

    Only starts that the state has not seen are read, so a day may safely be run twice.

    \b
    Example:
      xtailcal monitor 'fc_*.nc' obs.nc -t 10mm --state state.nc
    """
    from xtailcal.monitoring import SEEN_FILES, files_to_skip, opened_state

    max_age = parse_period(options["max_age"]) if options["max_age"] else None
    path = options["state"]
    checked_outputs(options)
    with _alone_with(path):
        with reading_errors([str(path)]):
            state = opened_state(path if path and path.exists() else None)
        job = Job(options | {"skipped": files_to_skip(state)})
        own = {name: options[name] for name in ("alarm_on", "reference", "lead")}
        result = job.computed(
            lambda: xt.monitor(
                job.dataset, list(options["threshold"]), state=state, **own, **job.arguments()
            )
        )
        result = result.assign_attrs({SEEN_FILES: json.dumps(job.given.last_times)})
        is_new = state is None or state.attrs["progress"] != result.attrs["progress"]
        age_text, is_stale = _age_of_newest_case(result, max_age)
        headline = [alarm_headline(result), *([] if is_new else ["Nothing was new."]), age_text]
        job.deliver(result, path if is_new else None, headline=" ".join(headline).strip())
    if is_stale:
        print_notes([f"{age_text} That is over --max-age: check the feeds of both sides."])
    if rings_overall(result):
        sys.exit(_ALARM_STATUS)
    if is_stale:
        sys.exit(_STALE_STATUS)


def _age_of_newest_case(result: xr.Dataset, max_age: int | None) -> tuple[str, bool]:
    """A sentence on it, and whether it is over `max_age` seconds."""
    if (newest := newest_case(result)) is None:
        if max_age is not None:
            raise InputError("--max-age needs starts that are dates: leave it out.")
        return "", False
    seconds = (datetime.datetime.now(datetime.UTC) - newest).total_seconds()
    age = f"{seconds / 86400:.0f} days" if seconds >= 2 * 86400 else f"{seconds / 3600:.0f} hours"
    text = f"The newest case was valid at {newest:%Y-%m-%d %H:%M} UTC, and is {age} old."
    return text, max_age is not None and seconds > max_age


@contextlib.contextmanager
def _alone_with(state: Path | None) -> Iterator[None]:
    """A second run waits, and then goes on from what the first has written."""
    import filelock

    if state is None:
        yield
        return
    lock = filelock.FileLock(f"{state.resolve()}.lock")
    try:
        lock.acquire(timeout=_LONGEST_WAIT)
    except OSError as error:
        raise InputError(
            f"Cannot lock '{state}' ({error}): check that no other run is stuck, "
            "and that its folder is writable."
        ) from error
    try:
        yield
    finally:
        lock.release()
