"""Matching where a side is a sparse table, whose rows each say where and when they are."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal._types import Array
from xtailcal.cf.labels import comparable_labels, in_units_of, labels_of
from xtailcal.cf.roles import ROLE, TIMES, Data, find_name, role
from xtailcal.cf.rows import ROWS, as_cube, table_keys
from xtailcal.cf.times import valid_times
from xtailcal.inputs.pairing._matching import Dropped, Match


def on_a_cube(
    obs: xr.DataArray, wanted: xr.DataArray | None, margin: np.timedelta64 | None
) -> xr.DataArray:
    """A sparse table of observations with a dimension for each key, at the `wanted` times alone.

    With a `margin`, all times from so long before the first are kept.
    """
    offered = valid_times(obs)
    if (
        wanted is not None
        and offered is not None
        and wanted.dtype.kind == offered.dtype.kind == "M"
    ):
        times = np.unique(wanted.values[~np.isnat(wanted.values)])
        if margin is None:
            is_needed = np.isin(offered.values, times.astype(offered.dtype))
        else:
            is_needed = (offered.values >= times[0] - margin) & (offered.values <= times[-1])
        obs = obs.isel({ROWS: is_needed}) if is_needed.any() else obs.isel({ROWS: slice(1000)})
    return as_cube(obs.to_dataset())[obs.name]


def match_rows(forecast: xr.Dataset, obs: xr.DataArray, time_is: str | None) -> Match:
    """For forecasts along their rows. The observations may lie along theirs, or on a cube."""
    pairs = _shared_keys(forecast, obs, time_is)
    positions: dict[Hashable, Array] = {}
    for dims in _groups_of_dims(pairs):
        own = [
            (ours, theirs)
            for ours, theirs in pairs
            if set(theirs.dims) <= set(dims) and theirs.ndim
        ]
        sizes = {dim: obs.sizes[dim] for dim in dims}
        found = _located(own, sizes)
        for dim, along in zip(
            dims, np.unravel_index(np.maximum(found, 0), list(sizes.values())), strict=True
        ):
            positions[dim] = np.where(found >= 0, along, -1)
    if unmatched := [dim for dim in obs.dims if dim not in positions and obs.sizes[dim] > 1]:
        raise InputError(
            f"The table has no column to match the observations' {listing(unmatched)}: select one "
            "of its values, or name the column, as in "
            + option("roles", {"COLUMN": "station"})
            + "."
        )
    shared = np.all([found >= 0 for found in positions.values()], axis=0)
    by = " and ".join(f"'{ours.name}'" for ours, _ in pairs)
    if not np.any(shared):
        raise InputError(
            f"Forecasts and observations share no cases by {by}: "
            "check that the files belong together."
        )

    match = Match(forecast.isel({ROWS: shared}), evidence={ROWS: f"rows, by {by}"})
    match.positions = {
        dim: xr.Variable(ROWS, positions[dim][shared]) if dim in positions else xr.Variable((), 0)
        for dim in obs.dims
    }
    if (valid := valid_times(match.forecast, time_is)) is not None:
        match.valid = valid.variable
    if lost := int(np.sum(~shared)):
        match.dropped.append(
            Dropped(ROWS, f"Dropped {lost} of {len(shared)} rows that have no observation.")
        )
    return match


def _shared_keys(
    forecast: xr.Dataset, obs: xr.DataArray, time_is: str | None
) -> list[tuple[xr.DataArray, xr.DataArray]]:
    """Each key of the forecasts with the observations' labels for it."""
    valid, offered = valid_times(forecast, time_is), valid_times(obs)
    by_time = valid is not None and offered is not None
    pairs = (
        [(valid.rename("valid time"), offered)] if valid is not None and offered is not None else []
    )
    for name in table_keys(forecast):
        kind, theirs = role(forecast, name), _counterpart(forecast, name, obs)
        if (
            theirs is not None
            and not (by_time and kind in TIMES)
            and (theirs.ndim or kind == "station")
        ):
            pairs.append((forecast[name], theirs))
        elif (
            theirs is None
            and not (by_time and kind in (*TIMES, "lead"))
            and len(np.unique(forecast[name].values)) > 1
        ):
            raise InputError(
                f"The observations have nothing to match the table's '{name}': "
                "give them that coordinate."
            )
    for ours, theirs in pairs:
        if not theirs.ndim and len(np.unique(ours.values)) > 1:
            raise InputError(
                f"The observations are of one '{theirs.name}', and the table of several: "
                "keep its rows alone."
            )
    return pairs


def _counterpart(forecast: xr.Dataset, name: str, obs: Data) -> xr.DataArray | None:
    kind = role(forecast, name)
    if (same := find_name(name, obs.coords)) is not None:
        return obs.coords[same]
    alike = [key for key in obs.coords if role(obs, key) == kind and kind is not None]
    found = [labels_of(obs, key) if key in obs.dims else obs.coords[key] for key in alike]
    ours = forecast[name]
    sharing = [
        x
        for x in found
        if x is not None
        and comparable_labels(x, ours).isin(comparable_labels(ours[:1000], x)).any()
    ]
    return next(iter(sharing or found), None)


def _groups_of_dims(pairs: list[tuple[xr.DataArray, xr.DataArray]]) -> list[list[Hashable]]:
    """The observations' dimensions, together where one key runs along several."""
    groups: list[list[Hashable]] = []
    for _, theirs in sorted(pairs, key=lambda pair: -pair[1].ndim):
        if theirs.ndim and not any(set(theirs.dims) & set(group) for group in groups):
            groups.append(list(theirs.dims))
    return groups


def _located(pairs: list[tuple[xr.DataArray, xr.DataArray]], sizes: dict[Hashable, int]) -> Array:
    """For each row, the flat position at which all its keys are met, or -1."""
    wanted, offered = [], []
    for ours, theirs in pairs:
        ours, theirs = (
            ours.reset_coords(drop=True),
            in_units_of(theirs.reset_coords(drop=True), ours),
        )
        codes, distinct = pd.factorize(ours.values)
        other_codes, others = pd.factorize(
            theirs.variable.set_dims(sizes).transpose(*sizes).values.ravel()
        )
        first, second = (
            xr.DataArray(x, attrs=like.attrs, name="key")
            for x, like in ((distinct, ours), (others, theirs))
        )
        keys = [comparable_labels(first, second), comparable_labels(second, first)]
        if ours.attrs.get(ROLE) in ("latitude", "longitude"):  # however they were rounded
            keys = [pd.Index(np.round(x.to_numpy(float) % 360, 4)) for x in keys]
        shared = pd.factorize(keys[0].append(keys[1]))[0]
        wanted.append(shared[: len(distinct)][codes])
        offered.append(np.append(shared[len(distinct) :], -2)[other_codes])
    index = pd.MultiIndex.from_arrays(offered)
    known = np.flatnonzero(np.all(np.array(offered) >= 0, axis=0))
    if not index[known].is_unique:
        raise InputError(
            "The observations have duplicate labels in "
            f"{listing(theirs.name for _, theirs in pairs)}: keep one of each."
        )
    found = index[known].get_indexer(pd.MultiIndex.from_arrays(wanted))
    return np.append(known, -1)[found]
