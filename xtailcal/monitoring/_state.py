"""The state: a monitor's result, with all that the next call needs. It holds no cases."""

import functools
import json
import operator
import os
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._flags import require_known_version
from xtailcal._types import Array
from xtailcal.arguments import Cases, Thresholds
from xtailcal.cf.times import times_as_numbers
from xtailcal.inputs import open_file
from xtailcal.monitoring._betting import Streams
from xtailcal.monitoring._calendar import numbered_by_label
from xtailcal.monitoring._material import Watch
from xtailcal.monitoring._progress import Progress
from xtailcal.results import with_own_names

# In a state that the command has written: `InputLog.last_times`, in JSON.
SEEN_FILES = "seen_files"
# An observation's period may end after its time stamp. The newest files show the spacing of times.
_MARGIN_SECONDS, _TIMES_ALWAYS_READ = 2 * 86400, 3
# Thresholds that differ by less than this share are the same, but for their precision in a file.
SAME_THRESHOLD = 1e-6
_OWN_DIMS = {
    "free_from": ["chain"],
    "bets": ["chain"],
    "usual_risk": ["chain", "wager"],
    "capital": ["chain", "strategy"],
    "leader": ["chain", "strategy", "record"],
    "alarm": ["record"],
    "skipped": [],
    "reference": ["moment", "wager"],
    "errors": ["error_series", "error_sum"],
    "memory": ["memory_stage"],
    "storms": ["storm_sum"],
    "block": ["block_sum"],
    "n_blocks": [],
    "block_capital": ["block_strategy"],
    "block_leader": ["block_strategy", "record"],
}


def opened_state(state: xr.Dataset | str | os.PathLike[str] | None) -> xr.Dataset | None:
    """A state in memory, from a result or its file. Anything else is refused."""
    if state is None:
        return None
    if not isinstance(state, xr.Dataset):
        with open_file(Path(state)) as file:
            state = with_own_names(file.load())
    require_known_version(state)
    if "settings" not in state.attrs or not {f"state_{x}" for x in Streams._fields} <= set(state):
        raise InputError("This is not a monitor's state: give the whole result of an earlier call.")
    return state.compute()


def files_to_skip(state: xr.Dataset | None) -> dict[str, dict[str, float]]:
    """For each side, the files that `state` has seen and that no open start can need."""
    if state is None or SEEN_FILES not in state.attrs:
        return {}
    horizon = Progress.of(state, np.empty(0)).earliest_open - _MARGIN_SECONDS
    skipped = {}
    for side, last_times in json.loads(state.attrs[SEEN_FILES]).items():
        newest = sorted(set(last_times.values()))[-_TIMES_ALWAYS_READ:]
        skipped[side] = {key: x for key, x in last_times.items() if x < min([horizon, *newest])}
    return skipped


def require_same_settings(state: xr.Dataset, settings: Mapping[str, Any]) -> None:
    """Refuse to go on from a state that was begun with other settings."""
    before = json.loads(state.attrs["settings"])
    for name, value in json.loads(json.dumps(settings)).items():
        if before.get(name) != value:
            raise InputError(
                f"The state was begun with {name} {before.get(name)}, and this call has {value}: "
                "keep to the state's settings, or begin a new state."
            )


def _as_floats(carried: Streams | Watch) -> dict[str, Array]:
    """Views of its arrays, in which the fields of any record lie along one more axis."""
    arrays = carried._asdict()
    for name, values in arrays.items():
        if fields := values.dtype.names:
            arrays[name] = values.view((np.float64, (len(fields), *values.dtype[0].shape)))
    return arrays


def as_variables(streams: Streams | Watch, sizes: Mapping[Hashable, int]) -> dict[str, xr.Variable]:
    """`sizes` are those of the dimensions that the streams are numbered over."""
    return {
        f"state_{name}": xr.Variable(
            [*sizes, *_OWN_DIMS[name]],
            values.reshape(*sizes.values(), *values.shape[1:]),
            {"long_name": f"the bets' {name.replace('_', ' ')}"},
        )
        for name, values in _as_floats(streams).items()
    }


def carry_over(
    state: xr.Dataset | None, sizes: Mapping[Hashable, int], fresh: Streams | Watch
) -> None:
    """Fill `fresh` arrays from the aligned `state`, as far as it has their streams."""
    if state is None:
        return
    for name, values in _as_floats(fresh).items():
        old = state[f"state_{name}"].transpose(*sizes, *_OWN_DIMS[name]).values
        old = old.reshape(len(values), *old.shape[len(sizes) :])
        own = values[:, : old.shape[1]] if "chain" in _OWN_DIMS[name] else values
        np.copyto(own, old, where=~np.isnan(old))


def local_thresholds(
    cases: Cases, thresholds: Thresholds, time: xr.DataArray, state: xr.Dataset | None
) -> dict[str, xr.Variable]:
    """A record of thresholds that vary by place, after refusing any that differ from the state's.

    Each place is known by a hash of its labels. Of thresholds that vary in time, the record holds
    those of the latest start.
    """
    field = thresholds.field
    if not field.case_dims:
        return {}
    numbers = {dim: xr.Variable([dim], x) for dim, x in numbered_by_label(cases).items()}
    if time.dims[0] in field.case_dims:
        starts = times_as_numbers(time)
        recorded = -np.inf if state is None else times_as_numbers(state[time.name]).max()
        rows = np.flatnonzero(np.isin(starts, [recorded, starts.max()]))
        field, numbers[time.dims[0]] = field.along(time.dims[0], rows), numbers[time.dims[0]][rows]
    keys = functools.reduce(operator.add, (numbers[dim] for dim in field.case_dims))
    values = field.storage.decode(field.array.transpose(*keys.dims, field.core).values)
    record = pd.DataFrame(values.reshape(keys.size, -1).astype(float), keys.values.ravel())
    record = record[~record.index.duplicated()]

    if state is not None and "state_thresholds" in state:
        before = pd.DataFrame(state["state_thresholds"].values, state["state_places"].values)
        has_changed = abs(before - record) - SAME_THRESHOLD * abs(before) > 0
        if before.shape[1] != record.shape[1] or has_changed.any(axis=None):
            raise InputError(
                "The state was begun with other thresholds: keep to them, or begin a new state."
            )
        if time.dims[0] not in field.case_dims:
            record = before.combine_first(record)
    return {
        "state_places": xr.Variable(
            "hashed_place", record.index.to_numpy(), {"long_name": "hash of a place's labels"}
        ),
        "state_thresholds": xr.Variable(
            ["hashed_place", "own_threshold"], record.to_numpy(), {"long_name": "its thresholds"}
        ),
    }
