"""The rule of all pairing: what both sides say must agree, and no dimension goes unexplained.

It runs on what `pair` has matched, and on any forecast and observations that are evaluated.
"""

import json
import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._types import Array
from xtailcal.cf.intervals import statistic_of
from xtailcal.cf.labels import id_keys, in_units_of, only_counts
from xtailcal.cf.log import InputLog
from xtailcal.cf.places import FAR_KM, NEAR_KM, PROJECTION, SAME_KM, kilometres, positions_of
from xtailcal.cf.roles import TIMES, coord_with, is_altitude, role
from xtailcal.cf.times import PERIOD, valid_times_if_known
from xtailcal.cf.units import converts, is_difference, is_dimensionless, units_of

_CHECK = "check that the files belong together"


@dataclass(frozen=True)
class Sides:
    """What a forecast and its observations each state of their common cases."""

    forecast: xr.Dataset
    obs: xr.Dataset
    log: InputLog
    by_valid_time: bool = False
    # Which cases have an observation. What is said of the others means nothing.
    present: xr.Variable | bool = True

    def first_where(self, differ: xr.Variable, *shown: xr.DataArray) -> list[str] | None:
        """The values of `shown` in the first case that differs, if there is one."""
        differ = differ & self.present
        if not differ.values.any():
            return None
        case = dict(zip(differ.dims, np.argwhere(differ.values)[0], strict=True))
        return [label_of(array.isel(case, missing_dims="ignore")) for array in shown]

    def stating(self, *kinds: str | None) -> Iterator[tuple[xr.DataArray, xr.DataArray]]:
        """Each of the forecast's coordinates of these roles with each of the observations'."""
        for mine in self.forecast.coords:
            if role(self.forecast, mine) in kinds:
                for other in self.obs.coords:
                    if role(self.obs, other) in kinds:
                        yield self.forecast.coords[mine], self.obs.coords[other]


def stated_metadata(
    coords: Mapping[Hashable, xr.Variable], array: xr.DataArray | None
) -> xr.Dataset:
    """All that a side states, with no values: its coordinates, and the attributes of `array`."""
    sizes = {dim: size for coord in coords.values() for dim, size in coord.sizes.items()}
    plain = {name: xr.Variable(x.dims, x.data, x.attrs) for name, x in coords.items()}
    for name in sizes:
        if name in plain and not plain[name].ndim:  # as the observations' step may be
            plain[name] = plain[name].set_dims({name: sizes[name]})
    stated = xr.Dataset(coords=xr.Coordinates(plain, indexes={}))
    if array is not None:
        stated.attrs, stated.encoding = array.attrs, array.encoding
    return stated


def assume_units(name: Hashable, units: str, log: InputLog) -> None:
    """Warn that `name` states no units, and is taken to have the other side's."""
    subject = {"obs": "the observations", "forecast": "the forecasts"}.get(str(name), f"'{name}'")
    assumption = f"No units are stated for {subject}, so '{units}' is assumed"
    if is_dimensionless(units):  # which is what no units mean in CF
        log.note(f"{assumption}.")
    remedy = "state the true ones with " + option("units", {name: "UNITS"})
    log.assume("units", assumption, remedy, acceptable=False)


def label_of(value: xr.DataArray) -> str:
    """One value of a coordinate, for a message."""
    if value.dtype.kind == "m":
        return f"{value.values / np.timedelta64(1, 'h'):g} h"
    if value.dtype.kind in "fiu":
        number = f"{value.item():{'g' if value.dtype.kind == 'f' else 'd'}}"
        units = units_of(value.attrs)
        return number if units in (None, "1") or units.startswith("degree") else f"{number} {units}"
    return str(id_keys(value, value).iloc[0]).removesuffix(":00")


def require_agreement(sides: Sides) -> None:
    """Refuse what contradicts, and warn of what differs in a way that we cannot judge."""
    for check in (
        _when,
        _statistics,
        _periods,
        _where,
        _projections,
        _ids,
        _levels,
        _what,
        _all_else,
    ):
        check(sides)


def _differ(ours: xr.DataArray, theirs: xr.DataArray, slack: float = 0.0) -> xr.Variable:
    """Where both are set and unequal, however each is written."""
    theirs = in_units_of(theirs, ours)
    first, second = (
        xr.Variable(x.dims, id_keys(x, y).to_numpy().reshape(x.shape))
        for x, y in ((ours, theirs), (theirs, ours))
    )
    if (
        first.dtype.kind in "fiu"
        and second.dtype.kind in "fiu"
        and "f" in first.dtype.kind + second.dtype.kind
    ):
        return abs(first - second) > slack + 2.5e-7 * abs(first)
    return (first != second) & first.notnull() & second.notnull()


def _is_shared(ours: xr.DataArray, theirs: xr.DataArray) -> bool:
    return ours.name == theirs.name and ours.variable.equals(theirs.variable)


def _when(sides: Sides) -> None:
    """Each forecast must hold at the time of its observation."""
    forecast, obs = sides.forecast, sides.obs
    ours, theirs = (
        {name for name in x.coords if role(x, name) in (*TIMES, "lead")} for x in (forecast, obs)
    )
    if sides.by_valid_time or (
        ours == theirs and all(_is_shared(forecast[n], obs[n]) for n in ours)
    ):
        return
    valid, observed = valid_times_if_known(forecast), valid_times_if_known(obs)
    # A side that has lost its lead time may still mean the other's.
    is_open = any(coord_with(x, "lead", "valid") is None for x in (forecast, obs))
    pairs = [(valid, observed)] if valid is not None and observed is not None else []
    lead = coord_with(forecast, "lead")
    if not pairs and lead is not None and lead.values.any() and is_open and theirs:
        sides.log.assume(
            "lead",
            f"The times are not dates, so the lead time '{lead.name}' is not added to them",
            "give both sides dates that xarray can decode",
        )
    if not pairs:
        pairs = [*sides.stating("lead"), *sides.stating("start"), *sides.stating("time")]
        pairs = [(a, b) for a, b in pairs if a.ndim == 0 or b.ndim == 0 or a.name not in a.dims]
    for mine, other in pairs:
        if not (shown := sides.first_where(_differ(mine, other), mine, other)):
            continue
        problem = f"A forecast for {shown[0]} meets an observation for {shown[1]}"
        if not (is_open and any(_is_shared(a, b) for a, b in sides.stating(*TIMES))):
            raise InputError(f"{problem}: {_CHECK}, and match them with xtailcal.pair.")
        sides.log.assume("time", problem, "give both the same lead time, or pair them first")


def _statistics(sides: Sides) -> None:
    """A maximum is not verified by an instant, nor a mean by a sum."""
    ours, theirs = statistic_of(sides.forecast), statistic_of(sides.obs)
    if not ours or not theirs or ours == theirs:
        return
    named = ["instants" if x == "point" else f"a {x} over time" for x in (ours, theirs)]
    problem = (
        f"By their cell_methods or step type, the forecasts are {named[0]} "
        f"and the observations {named[1]}"
    )
    # An hour's mean is often called an instant, and a daily amount the mean of a rate.
    is_near = {ours, theirs} in ({"point", "mean"}, {"sum", "mean"})
    if not is_near and "cell_methods" not in sides.log.accepted:
        raise InputError(
            f"{problem}: choose variables of the same kind, or pass "
            + option("accept", "cell_methods")
            + " if they are."
        )
    sides.log.assume("cell_methods", problem, "check that both are of the same quantity")


def _periods(sides: Sides) -> None:
    """Sums, means and extremes must be over the same stretch of time."""
    both = sides.forecast, sides.obs
    if not all(PERIOD[0] in x.coords and statistic_of(x) != "point" for x in both):
        return
    lengths = [xr.DataArray(x[PERIOD[1]].variable - x[PERIOD[0]].variable) for x in both]
    # Months and years are not equally long in all calendars.
    is_long = lengths[0].variable >= np.timedelta64(28, "D")
    gap = abs(lengths[0].variable - lengths[1].variable)
    differ = (gap > np.timedelta64(1, "s")) & ~(is_long & (gap * 10 < lengths[0].variable))
    if shown := sides.first_where(differ, *lengths):
        raise InputError(
            f"By their time bounds, the forecasts are over {shown[0]} and the observations over "
            f"{shown[1]}: bring both to the same period, as "
            + option("period", "24h")
            + " does for amounts."
        )
    ends = [xr.DataArray(x[PERIOD[1]].variable) for x in both]
    differ = (abs(ends[0].variable - ends[1].variable) > np.timedelta64(1, "s")) & ~is_long
    if not sides.by_valid_time and (shown := sides.first_where(differ, *ends)):
        raise InputError(
            f"By their time bounds, the forecasts' period ends {shown[0]} after its time stamp and "
            f"the observations' {shown[1]}: stamp both at the end of their period."
        )


def _where(sides: Sides) -> None:
    """Each forecast must be for the place of its observation, or for a grid point near it."""
    ours, theirs = positions_of(sides.forecast), positions_of(sides.obs)
    if not ours or not theirs:
        return
    # Where one Dataset holds both sides' positions, each variable has all of them.
    mine, other = ours[0], theirs[-1]
    if all(a.equals(b) for a, b in zip(mine, other, strict=True)):
        return
    distance = kilometres(mine, other).fillna(0)
    is_grid = len(mine.dims) > 1 and not any(role(sides.forecast, d) in TIMES for d in mine.dims)
    limit = _quarter_cell(mine.points()) if is_grid and len(theirs) == 1 else FAR_KM
    for reach in limit, NEAR_KM:
        shown = sides.first_where(distance > reach, *map(xr.DataArray, (distance, *mine, *other)))
        if shown is None:
            continue
        problem = (
            f"A forecast at ({_degrees(shown[1:3])}) meets an observation at "
            f"({_degrees(shown[3:])}), {float(shown[0]):.0f} km away"
        )
        if reach == limit and "distance" not in sides.log.accepted:
            remedy = ", or give " + option("interpolate", "nearest") if is_grid else ""
            raise InputError(f"{problem}: {_CHECK}" + remedy + ".")
        sides.log.assume("distance", problem, "check that they are of one place")
        return


def _projections(sides: Sides) -> None:
    """Equal labels on two projections are different places, unless positions show otherwise."""
    both = sides.forecast, sides.obs
    if all(positions_of(x) for x in both):
        return
    ours, theirs = (json.loads(x.attrs.get(PROJECTION, "{}")) for x in both)
    for key in sorted(ours.keys() & theirs.keys()):
        if isinstance(ours[key][0], str) or len(ours[key]) != len(theirs[key]):
            differs = set(ours[key]) != set(theirs[key])
        else:
            turns = 360 if "longitude" in key else np.inf
            gaps = np.abs(np.subtract(ours[key], theirs[key])) % turns
            differs = bool(np.any(np.minimum(gaps, turns - gaps) > 1e-5 * (1 + np.abs(ours[key]))))
        if differs and "grid_mapping" not in sides.log.accepted:
            raise InputError(
                f"By their grid_mapping, the forecasts have the {key} {ours[key][0]} and the "
                f"observations {theirs[key][0]}: regrid one to the other's projection, or pass "
                + option("accept", "grid_mapping")
                + " if the places are the same."
            )


def _degrees(labels: list[str]) -> str:
    return ", ".join(
        f"{kind} {label.split()[0]}"
        for kind, label in zip(("latitude", "longitude"), labels, strict=True)
        if not label.startswith("nan")
    )


def _quarter_cell(points: Array) -> float:
    steps = np.linalg.norm(np.diff(points, axis=0), axis=-1)
    steps = steps[np.isfinite(steps)]
    return max(float(np.median(steps)) / 4, SAME_KM) if len(steps) else FAR_KM


def _ids(sides: Sides) -> None:
    """Station ids that both sides state must be equal."""
    for mine, other in sides.stating("station"):
        is_index = mine.name in mine.dims or only_counts(other) or mine.name == "spot_index"
        if mine.name != other.name or is_index or _is_shared(mine, other):
            continue
        if shown := sides.first_where(_differ(mine, other), mine, other):
            raise InputError(
                f"A forecast for '{mine.name}' {shown[0]} meets an observation for {shown[1]}: "
                f"{_CHECK}."
            )


def _levels(sides: Sides) -> None:
    """If both sides state levels, one of the forecast's must be one of the observations'."""
    conflicts, agreed = [], False
    for mine, other in sides.stating("level"):
        if not (_belongs_to(mine, sides.forecast) and _belongs_to(other, sides.obs)):
            continue
        mine, other = _with_level_units(mine), _with_level_units(other)
        if converts(units_of(other.attrs), units_of(mine.attrs)):
            # Screens stand at 1.25 to 2 m, and models call them all 2 m.
            slack = 1.0 if units_of(mine.attrs) == "m" and "depth" not in str(mine.name) else 0.0
            differ = _differ(mine, other, slack)
        elif mine.name in sides.obs.coords and other.name in sides.forecast.coords:
            continue
        else:
            differ = xr.Variable((), True)
        shown = sides.first_where(differ, mine, other)
        agreed |= shown is None
        if shown:
            conflicts.append(
                f"A forecast at '{mine.name}' {shown[0]} meets an observation at the level "
                f"'{other.name}' {shown[1]}"
            )
    if conflicts and not agreed and "level" not in sides.log.accepted:
        raise InputError(f"{conflicts[0]}: select the same level in both.")
    if conflicts:
        sides.log.assume("level", conflicts[0], "drop the level that does not apply")


def _belongs_to(coord: xr.DataArray, array: xr.Dataset) -> bool:
    """xarray lends a scalar to every variable of a file, which may say whose it is."""
    listed = array.encoding.get("coordinates")
    if coord.ndim or not isinstance(listed, str):
        return True
    own = [name for name in listed.split() if name in array.coords and role(array, name) == "level"]
    return not own or coord.name in own


def _with_level_units(level: xr.DataArray) -> xr.DataArray:
    by_name = {"isobaricinhpa": "hPa", "isobaricinpa": "Pa", "heightaboveground": "m"}
    units = units_of(level.attrs) or by_name.get(str(level.name).casefold())
    return level.assign_attrs(units=units) if units else level


def _quantity(array: xr.Dataset) -> str | None:
    """The standard name, less the words that tell a depth of water from its mass."""
    if (name := array.attrs.get("standard_name")) is None or "threshold" in array.dims:
        return None
    name = re.sub(r"^(lwe_)?(thickness_of_)?|_(amount|flux|rate)$", "", str(name))
    return name.replace("rainfall", "precipitation")


def _grib_name(array: xr.Dataset) -> str | None:
    return array.attrs.get("GRIB_shortName")


def _what(sides: Sides) -> None:
    """Both sides should be of the same quantity, taken over time in the same way."""
    both = sides.forecast, sides.obs
    if len({is_difference(units_of(x.attrs)) for x in both}) > 1 and all(
        "units_metadata" in x.attrs for x in both
    ):
        raise InputError(
            "By their units_metadata, one side holds temperatures and the other differences: "
            "make anomalies of both, or of neither."
        )
    readers = {"standard_name": _quantity, "GRIB_shortName": _grib_name}
    for key, read in readers.items():
        ours, theirs = map(read, both)
        if ours and theirs and ours != theirs:
            sides.log.assume(
                key,
                f"The forecasts' {key} is '{both[0].attrs[key]}' and the observations' "
                f"'{both[1].attrs[key]}'",
                "check that both are of the same quantity",
            )


def _all_else(sides: Sides) -> None:
    """A coordinate that we do not know may still be what tells two series apart."""
    has_positions = all(positions_of(x) for x in (sides.forecast, sides.obs))
    kinds = (None, "year") if has_positions else (None, "year", "x", "y")
    for mine, other in sides.stating(*kinds):
        name = mine.name
        if name != other.name or name in mine.dims or is_altitude(name) or _is_shared(mine, other):
            continue
        if mine.ndim and (has_positions or mine.dtype.kind == "f"):
            continue  # what a model and a station each say of a place, such as its land use
        convertible = converts(units_of(other.attrs), units_of(mine.attrs))
        differ = _differ(mine, other) if convertible else xr.Variable((), True)
        if shown := sides.first_where(differ, mine, other):
            sides.log.assume(
                name,
                f"A forecast for '{name}' {shown[0]} meets an observation for {shown[1]}",
                _CHECK,
            )
