"""`xtailcal monitor`, for a daily job."""

import contextlib
import datetime
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

import xtailcal as xt
from xtailcal._errors import InputError
from xtailcal.cf.intervals import parse_period
from xtailcal.cli._input_options import InputWatch
from xtailcal.cli._job import Job, checked_outputs
from xtailcal.cli._printing import print_notes
from xtailcal.presentation import alarm_headline
from xtailcal.results import newest_case, rings_overall

_ALARM_STATUS, _STALE_STATUS = 3, 4
# A run waits so many seconds for another that holds the state.
_LONGEST_WAIT = 3600


def run_monitor(**options: Any) -> None:
    """The work of ``xtailcal monitor``."""
    from xtailcal.monitoring import SEEN_FILES, files_to_skip, opened_state

    max_age = parse_period(options["max_age"]) if options["max_age"] else None
    path = options["state"]
    checked_outputs(options)
    with _alone_with(path):
        saved = path if path and path.exists() else None
        with InputWatch([str(saved)] if saved else []).reading():
            state = opened_state(saved)
        job = Job(options | {"skipped": files_to_skip(state)})
        own = {name: options[name] for name in ("alarm_on", "reference", "lead")}
        result = job.computed(
            lambda: xt.monitor(
                job.dataset, state=state, **own, **job.thresholds(), **job.arguments()
            )
        )
        result = result.assign_attrs({SEEN_FILES: json.dumps(job.given.last_times)})
        is_new = state is None or state.attrs["progress"] != result.attrs["progress"]
        age_text, is_stale = _age_of_newest_case(result, max_age)
        # A note tells of starts that were new, and could not be taken.
        unchanged = "The state is unchanged." if job.notes else "Nothing was new."
        headline = [alarm_headline(result), *([] if is_new else [unchanged]), age_text]
        job.deliver(result, path if is_new else None, headline=" ".join(headline).strip())
    if is_stale:
        print_notes([f"{age_text} That fails --max-age: check the feeds of both sides."])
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
    if seconds < -86400:
        text = f"The newest case is valid at {newest:%Y-%m-%d %H:%M} UTC, which is in the future."
        return text, max_age is not None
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
