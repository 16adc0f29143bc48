"""Finding each forecast's observation, by label and by valid time. No values are read."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal._types import Array
from xtailcal.cf.intervals import stated_lengths, statistic_of
from xtailcal.cf.labels import as_slice, example_labels, labels_of, locate, require_unique
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import (
    DISTRIBUTIONS,
    PLACES,
    TIMES,
    Data,
    coord_with,
    dims_with,
    find_name,
    holds_durations,
    role,
)
from xtailcal.cf.times import CELL, PERIOD, date_keys, shifted, valid_times
from xtailcal.inputs.pairing._entries import SideAxis, match_entries


class Dropped(NamedTuple):
    """Something that only one side has."""

    dim: Hashable
    message: str
    forecasts: bool = True  # whether forecasts went unjudged, or merely observations unused


@dataclass
class Match:
    """The forecasts that have observations, and where those lie."""

    forecast: xr.Dataset
    # For each of the observations' dimensions, positions that run along the forecasts' ones.
    positions: dict[Hashable, xr.Variable] = field(default_factory=dict)
    # With observations found by valid time: those times, and which of them have one.
    valid: xr.Variable | None = None
    present: xr.Variable | bool = True
    evidence: dict[Hashable, str] = field(default_factory=dict)
    dropped: list[Dropped] = field(default_factory=list)

    def keep(self, dim: Hashable, shared: Array) -> None:
        """Drop the forecasts' entries along `dim` that are not `shared`."""
        self.report(self.forecast, dim, ~shared, "forecasts")
        kept = {dim: as_slice(np.flatnonzero(shared))}
        self.forecast = self.forecast.isel(kept)
        self.positions = {
            name: found.isel(kept, missing_dims="ignore") for name, found in self.positions.items()
        }

    def report(self, data: Data, dim: Hashable, lost: Array, side: str) -> None:
        """Record that the entries `lost` along `dim` are only on one `side`."""
        if not lost.any():
            return
        labels = labels_of(data, dim)
        which = f": {example_labels(labels[lost])}" if labels is not None else ""
        message = f"Dropped {lost.sum()} of {lost.size} labels of '{dim}' that only the {side} have"
        self.dropped.append(Dropped(dim, f"{message}{which}.", side == "forecasts"))


def match_cases(
    forecast: xr.Dataset, obs: xr.DataArray, time_is: str | None, log: InputLog
) -> Match:
    """Find the observation of each forecast on a cube: by valid time, and else by label."""
    match = Match(forecast)
    offered = _observed_times(forecast, obs, time_is)
    skipped = () if offered is None else (*TIMES, "lead")
    for dim in obs.dims:
        if offered is None or dim not in offered.dims:
            _match_dim(match, obs, dim, log)
    # A station, level or lead that only the observations have selected is still matched.
    for dim in match.forecast.dims:
        if role(forecast, dim) not in (*DISTRIBUTIONS, *skipped) and dim not in match.evidence:
            other = counterpart(forecast, dim, obs)
            if other is not None and other not in obs.dims:
                _match_dim(match, obs, other, log, dim)
    if offered is not None:
        _match_valid_times(match, obs, offered, time_is, log)
    return match


def counterpart(data: Data, name: Hashable, other: Data) -> Hashable | None:
    """The dimension, or else scalar coordinate, of `other` that stands for `name` in `data`."""
    kind = role_or_station(data, name)
    kinds = TIMES if kind in TIMES else (kind,)
    scalars = [key for key, coord in other.coords.items() if coord.ndim == 0]
    for names in list(other.dims), scalars:
        if (found := find_name(name, names)) is not None:
            return found
        alike = [key for key in names if role_or_station(other, key) in kinds]
        if kind not in (None, "other") and alike:
            return min(alike, key=lambda key: key == "spot_index")
    return None


def role_or_station(data: Data, name: Hashable) -> str | None:
    """A dimension of any name holds stations if ids or positions run along it."""
    if (kind := role(data, name)) is not None or name not in data.dims:
        return kind
    along = {role(data, key) for key, coord in data.coords.items() if coord.dims == (name,)}
    return "station" if along & {"station", "latitude"} else None


def _match_dim(
    match: Match, obs: xr.DataArray, dim: Hashable, log: InputLog, name: Hashable | None = None
) -> None:
    """Match the observations' `dim` with the forecasts' `name`, or else with its counterpart."""
    forecast = match.forecast
    name = name or counterpart(obs, dim, forecast)
    is_distribution = name is not None and role(forecast, name) in DISTRIBUTIONS
    if (name is None or is_distribution) and obs.sizes[dim] == 1:
        match.positions[dim] = xr.Variable((), 0)
        return
    if name is None or is_distribution or name in match.evidence:
        raise _unmatched(forecast, obs, dim)
    _require_same_kind_of_time(forecast, name, obs, dim)
    found, by = match_entries(SideAxis(forecast, name), SideAxis(obs, dim), log)
    match.evidence[name] = f"'{dim}', by {by}"
    if name not in forecast.dims:
        match.positions[dim] = xr.Variable((), found[0])
        return
    if dim in obs.dims:
        match.positions[dim] = xr.Variable(name, found)
    match.keep(name, found >= 0)
    if dim in obs.dims and role(forecast, name) in ("station", None):
        match.report(obs, dim, ~np.isin(np.arange(obs.sizes[dim]), found), "observations")


def _unmatched(forecast: xr.Dataset, obs: xr.DataArray, dim: Hashable) -> InputError:
    """The refusal for a dimension of the observations that the forecasts lack."""
    kind = role_or_station(obs, dim)
    if kind == "station" and len(dims_with(forecast, *PLACES)) == 2:
        return InputError(
            f"The forecasts lie on a grid and the observations at the places '{dim}': "
            "take the forecasts there with "
            + option("interpolate", "nearest")
            + " or "
            + option("interpolate", "linear")
            + "."
        )
    return InputError(
        f"The observations' dimension '{dim}' matches none of the forecasts' cases "
        f"({listing(forecast.dims)}): select one of its values or, if one of those is the same "
        "under another name, give both the same role, as in "
        + option("roles", {"DIM": "station"})
        + "."
    )


def _require_same_kind_of_time(
    forecast: xr.Dataset, name: Hashable, obs: xr.DataArray, dim: Hashable
) -> None:
    if dims_with(obs, "lead") and _is_valid_time(forecast, name) != _is_valid_time(obs, dim):
        raise InputError(
            f"One of the forecasts' '{name}' and the observations' '{dim}' is a start and the "
            "other a valid time: put the observations on one axis of valid times."
        )


def _is_valid_time(data: Data, name: Hashable) -> bool:
    kind = role(data, name)
    return kind == "valid" or (kind == "time" and coord_with(data, "start") is not None)


def _observed_times(
    forecast: xr.Dataset, obs: xr.DataArray, time_is: str | None
) -> xr.DataArray | None:
    """The observations' valid times, unless they are to be matched by start and lead."""
    axes, leads = dims_with(obs, *TIMES), dims_with(obs, "lead")
    if leads and _has_all_starts_and_leads(forecast, obs):
        return None  # which gives the same pairs, and reads them by slices
    says_valid = len(axes) == 1 and obs[axes[0]].attrs.get("standard_name") == "time"
    offered = valid_times(obs, "valid" if says_valid and not leads else None)
    if offered is None or valid_times(forecast, time_is) is None:
        return None
    if not axes and offered.ndim == 1 and counterpart(obs, offered.dims[0], forecast) is None:
        return offered  # dates beside a dimension that only counts
    if leads:
        is_one_series = date_keys(offered.values).is_unique
        return offered if is_one_series and set(offered.dims) == {*axes, *leads} else None
    return offered if len(axes) <= 1 and offered.dims == tuple(axes) else None


def _has_all_starts_and_leads(forecast: xr.Dataset, obs: xr.DataArray) -> bool:
    start = coord_with(obs, "start")
    only_start = [start.name] if start is not None and not dims_with(obs, *TIMES) else []
    for dim in *only_start, *dims_with(obs, *TIMES, "lead"):
        name = counterpart(obs, dim, forecast)
        if name is None or _is_valid_time(forecast, name) != _is_valid_time(obs, dim):
            return False
        if name in forecast.coords and dim in obs.coords:
            found = locate(forecast[name], obs[dim], None, "observations")
            if np.any(found < 0):
                return False
    return True


def _match_valid_times(
    match: Match,
    obs: xr.DataArray,
    offered: xr.DataArray,
    time_is: str | None,
    log: InputLog,
) -> None:
    """Find each forecast's valid time among those `offered`, and drop what never has one."""
    forecast = match.forecast
    wanted = valid_times(forecast, time_is)
    assert wanted is not None
    _require_known_leads(match, obs, wanted, time_is, log)
    for dim in wanted.dims:
        if dim in forecast.indexes:
            require_unique(forecast.indexes[dim], dim, "forecasts")
    match.valid = wanted.variable.to_base_variable()
    wanted, offered = _as_compared(
        forecast, wanted, obs, offered.rename(next(iter(offered.dims), "time"))
    )
    flat = locate(wanted, offered, "valid", "observations")
    if np.all(flat < 0) and len(stated_lengths(obs)):
        raise InputError(
            "Forecasts and observations share no cases, as the forecasts' periods end at times "
            "such "
            f"as {example_labels(wanted)}, and the observations' at times such as "
            f"{example_labels(offered)}: give forecasts with leads that end when the "
            "observations do."
        )
    if np.all(flat < 0):
        raise InputError(
            "Forecasts and observations share no cases, as no valid time (start plus lead, such as "
            f"{example_labels(wanted)}) meets an observed time (such as "
            f"{example_labels(offered)}): check the lead times and the periods."
        )
    found = xr.Variable(wanted.dims, flat.reshape(wanted.shape))
    for dim in found.dims:
        shared = (found >= 0).any([other for other in found.dims if other != dim]).values
        match.keep(dim, shared)
        found, match.valid = (x.isel({dim: shared}) for x in (found, match.valid))
    if absent := int((found < 0).sum()):
        message = f"{absent} of {found.size} valid times have no observation and count as missing."
        match.dropped.append(Dropped(offered.name, message))
        match.present = found >= 0

    # A valid time without an observation borrows the nearest place in the file, to be masked.
    somewhere = np.where(found >= 0, found, found.values[found.values >= 0].min())
    along = np.unravel_index(somewhere, offered.shape) if offered.ndim else ()
    for dim, positions in zip(offered.dims, along, strict=True):
        match.positions[dim] = xr.Variable(found.dims, positions)
    cell = wanted.attrs.get(CELL) or offered.attrs.get(CELL) or "time"
    for dim in {*found.dims, *dims_with(forecast, "lead", "start")} - set(match.evidence):
        match.evidence[dim] = f"{listing(offered.dims or [offered.name])}, by valid {cell}"


def _require_known_leads(
    match: Match, obs: xr.DataArray, wanted: xr.DataArray, time_is: str | None, log: InputLog
) -> None:
    """Whatever may move the valid time must be part of it."""
    forecast = match.forecast
    lead = coord_with(forecast, "lead")
    for dim, size in forecast.sizes.items():
        kind = role(forecast, dim)
        is_unused_lead = kind == "lead" and (lead is None or lead.name != dim)
        is_used = dim in match.evidence or dim in wanted.dims
        # Beside an axis of valid times, every start is a forecast of the same moment.
        is_used |= kind == "start" and any(_is_valid_time(forecast, axis) for axis in wanted.dims)
        if (kind in ("year", *TIMES) or is_unused_lead) and size > 1 and not is_used:
            raise InputError(
                f"Cannot tell the valid time along the forecasts' dimension '{dim}': "
                "add a 'valid_time' coordinate that spans it."
            )
    if lead is not None or coord_with(forecast, "valid") is not None or time_is == "valid":
        return
    start = coord_with(forecast, "start")
    if (
        start is not None
        and coord_with(forecast, "time") is None
        and coord_with(obs, "start") is None
    ):
        log.assume(
            "lead",
            f"The forecasts state no lead, so each meets the observation at its '{start.name}'",
            "give them their lead time as a coordinate",
        )
    for name, coord in forecast.coords.items():
        if role(forecast, name) is None and holds_durations(coord) and coord.values.any():
            log.assume(
                name,
                f"The forecasts' '{name}' is a length of time, and is not taken as their lead",
                "if it is, say so with " + option("roles", {name: "lead"}),
            )


def _as_compared(
    forecast: xr.Dataset, wanted: xr.DataArray, obs: xr.DataArray, offered: xr.DataArray
) -> tuple[xr.DataArray, xr.DataArray]:
    """Both sides' times, moved to the same point of the periods that they stand for."""
    cell = wanted.attrs.get(CELL) or offered.attrs.get(CELL)
    have_bounds = [PERIOD[0] in side.coords for side in (forecast, obs)]

    def moved(times: xr.DataArray, side: Data, share: float) -> xr.DataArray:
        first, last = (side[name].variable for name in PERIOD)
        offsets = first + (last - first) * share
        if CELL in times.attrs or not set(offsets.dims) <= set(times.dims):
            return times
        return times.copy(data=shifted(times.variable, offsets).transpose(*times.dims).values)

    if cell is None and all(have_bounds):
        return moved(wanted, forecast, 1), moved(offered, obs, 1)
    if cell is None and have_bounds[1] and _ends_at_valid_time(forecast, wanted, obs, offered):
        return wanted, moved(offered, obs, 1)
    if cell is None:
        return wanted, offered
    wanted = moved(wanted, forecast, 0.5) if have_bounds[0] else wanted
    offered = moved(offered, obs, 0.5) if have_bounds[1] else offered
    for side, times in ("observations", offered), ("forecasts", wanted):
        instants, cells = (date_keys(times.values, x).dropna().unique() for x in (None, cell))
        if len(cells) < len(instants):
            other = "forecasts" if side == "observations" else "observations"
            raise InputError(
                f"The {other} are for a whole {cell}, and the {side} have several times in "
                f"one: take the {side}' mean or sum over each {cell} first."
            )
    return wanted, offered


def _ends_at_valid_time(
    forecast: xr.Dataset, wanted: xr.DataArray, obs: xr.DataArray, offered: xr.DataArray
) -> bool:
    """Whether forecasts without bounds are over periods that end at their valid times.

    They are taken to be, if they have lead times and are no instants; unless both sides are stamped
    at the middle of their periods.
    """
    values = forecast.get("forecast", forecast)
    statistics = statistic_of(values), statistic_of(obs)
    is_over_period = statistics[0] not in (None, "point") or statistics == (None, "sum")
    if not is_over_period or coord_with(forecast, "lead") is None:
        return False
    is_centred = bool((obs[PERIOD[0]] == -obs[PERIOD[1]]).all())
    return not (is_centred and date_keys(wanted.values).isin(date_keys(offered.values)).any())
