"""Which of a call's starts may be taken: not those that come too late, or that cannot be yet."""

import datetime

import numpy as np
import xarray as xr

from xtailcal._types import Array
from xtailcal.arguments import Cases
from xtailcal.cf.chunks import streamed
from xtailcal.cf.storage import decoded
from xtailcal.cf.times import start_text, times_as_numbers
from xtailcal.cf.units import IDENTITY
from xtailcal.monitoring._progress import Progress

_DAY = 86400
# Up to so many last starts are taken as mistyped, if they lie in the future after a gap of so many
# times the usual spacing.
_MOST_MISTYPED, _LEAP = 3, 5


def observations_at(cases: Cases, time: xr.DataArray, rows: Array) -> xr.DataArray:
    """Those of some entries of `time`, in memory."""
    obs = cases.obs.array.isel({time.dims[0]: rows}, missing_dims="ignore")
    return decoded(streamed(obs), IDENTITY, None).compute()


def are_due(cases: Cases, time: xr.DataArray, progress: Progress) -> Array:
    """Which entries may be new. A mistyped date in the future would bar all starts up to it."""
    starts = times_as_numbers(time)
    is_open = starts > progress.earliest_open
    if time.dtype.kind != "M":
        return is_open
    known = np.unique([*starts, *progress.first_starts, *progress.last[np.isfinite(progress.last)]])
    steps = np.diff(known)
    spacing = np.quantile(steps[:-1], 0.5, method="lower") if len(steps) > 1 else _DAY
    has_leapt = (steps > _LEAP * spacing) & (known[1:] > datetime.datetime.now().timestamp() + _DAY)
    # A simulated archive may well run on into the future, with gaps.
    leaps = [
        x for x in known[1:][has_leapt][-_MOST_MISTYPED:] if np.sum(known >= x) <= _MOST_MISTYPED
    ]
    if not leaps or leaps[0] <= progress.last.max():
        return is_open
    cases.source.log.assume(
        "future",
        f"The start {start_text(leaps[0], time)} lies in the future and far from all others, and "
        "is left out",
        "correct its date",
        acceptable=False,
    )
    return is_open & (starts < leaps[0])


def warn_of_late_starts(
    cases: Cases, time: xr.DataArray, state: xr.Dataset | None, progress: Progress
) -> None:
    """Bets are made in the order of time, so a start that comes after later ones is never taken."""
    if state is None or "late" in cases.source.log.accepted:
        return
    starts, taken = times_as_numbers(time), times_as_numbers(state[time.name])
    # A state that has been through many starts forgets the first of them.
    is_forgotten = (starts >= min(progress.first_starts, default=np.inf)) & (starts < taken.min())
    rows = np.flatnonzero((starts <= progress.last.min()) & ~np.isin(starts, taken) & ~is_forgotten)
    if not len(rows):
        return
    obs = observations_at(cases, time, rows).variable
    is_observed = obs.notnull().any([dim for dim in obs.dims if dim not in time.dims]).values
    if len(late := np.unique(starts[rows][np.broadcast_to(is_observed, len(rows))])):
        span = " to ".join(dict.fromkeys(start_text(x, time) for x in late[[0, -1]]))
        cases.source.log.assume(
            "late",
            f"{len(late)} starts ({span}) are older than the last that the state has taken, and "
            "are left out",
            "to have them counted, begin a new state with all starts",
        )
