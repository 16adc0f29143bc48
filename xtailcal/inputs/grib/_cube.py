"""From the catalogue of all messages to one lazy cube of members, starts, leads and levels."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from xtailcal._errors import InputError, listing, option
from xtailcal._types import Array
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import ROLE, find_name
from xtailcal.cf.storage import PACKING_ERROR
from xtailcal.cf.times import PERIOD
from xtailcal.cf.zones import ZONE
from xtailcal.inputs._wind import asks_for_wind_speed, is_of_wind
from xtailcal.inputs.files._opening import identity
from xtailcal.inputs.grib._grid import MessageGrid, grid_of
from xtailcal.inputs.grib._messages import Location, catalogue, points_at, texts_at, values_at

_NAME_KEYS = ["cfVarName", "shortName", "name", "units", "cfName"]
# What tells apart the ways in which one variable can be given.
_KIND_KEYS = ["typeOfLevel", "stepType"]
# The types of a single forecast and of an analysis, whose number may be 0 as a control's is.
_SINGLE_TYPES = ("fc", "an")
# The types of an ensemble's mean, its standard deviation and its probabilities.
_DERIVED_TYPES = ("em", "es", "ep")
_AXIS_ATTRS: dict[str, dict[str, str]] = {
    "number": {"standard_name": "realization", "units": "1"},
    "time": {"standard_name": "forecast_reference_time", ZONE: "UTC"},
    "step": {"standard_name": "forecast_period"},
    "forecastMonth": {"long_name": "month of the forecast", "units": "1"},
    "isobaricInhPa": {"standard_name": "air_pressure", "units": "hPa", "positive": "down"},
    "isobaricInPa": {"standard_name": "air_pressure", "units": "Pa", "positive": "down"},
    "heightAboveGround": {"standard_name": "height", "units": "m", "positive": "up"},
    "depthBelowLand": {"standard_name": "depth", "units": "m", "positive": "down"},
    "depthBelowLandLayer": {"standard_name": "depth", "units": "m", "positive": "down"},
    "hybrid": {"standard_name": "atmosphere_hybrid_sigma_pressure_coordinate", "positive": "down"},
}


def open_grib(
    paths: Sequence[Path], source: str, variables: Collection[str], group: str | None, log: InputLog
) -> tuple[xr.Dataset, dict[str, float]]:
    """The `variables` that the files have, or else all, and each file's last start in seconds.

    No values are read.
    """
    messages = catalogue(paths)
    if messages.empty:
        raise InputError(f"'{source}' holds no GRIB message: check that it is whole.")
    by_variable = [
        (texts_at(_locations(own)[0], _NAME_KEYS), own)
        for _, own in messages.groupby("paramId", sort=False)
    ]
    wanted = [
        (names, own)
        for names, own in by_variable
        if any(find_name(names[key], variables) for key in ("cfVarName", "shortName"))
    ]
    if not wanted and asks_for_wind_speed(variables):
        wanted = [(names, own) for names, own in by_variable if is_of_wind(names["cfVarName"])]
    arrays = [_variable(own, names, source, group, log) for names, own in wanted or by_variable]

    shared = [array.drop_vars(f"{PACKING_ERROR} of {array.name}").coords for array in arrays]
    if not all(coords.equals(shared[0]) for coords in shared[1:]):
        raise InputError(
            f"The variables of '{source}' lie on different steps, levels or members: set "
            + option("variable")
            + f" to one of {listing(array.name for array in arrays)}."
        )
    coords = {name: x.variable for array in arrays for name, x in array.coords.items()}
    starts = _dates(messages["dataDate"], messages["dataTime"]).groupby(messages["path"]).max()
    last_starts = {identity(Path(path)): start.timestamp() for path, start in starts.items()}
    return xr.Dataset({array.name: array.variable for array in arrays}, coords), last_starts


def _locations(messages: pd.DataFrame) -> list[Location]:
    return list(map(Location._make, messages[list(Location._fields)].to_numpy(object).tolist()))


def _variable(
    messages: pd.DataFrame, names: Mapping[str, str], source: str, group: str | None, log: InputLog
) -> xr.DataArray:
    """One variable's messages as a lazy array."""
    name = names["cfVarName"] if names["cfVarName"] != "unknown" else names["shortName"]
    messages = _with_times(_of_one_kind(messages, name, source, group))
    messages = _with_lagged_runs_joined(_members(messages, name, log), log)
    level = messages["typeOfLevel"].iloc[0]
    lead = "forecastMonth" if "forecastMonth" in messages else "step"
    messages = messages.rename(columns={"level": level})
    axes = [axis for axis in ("number", "time", lead, level) if messages[axis].notna().all()]
    messages = _each_field_once(messages, axes, name, source)

    labels, codes = zip(
        *(np.unique(messages[x].to_numpy(), return_inverse=True) for x in axes), strict=True
    )
    rows = np.full([len(own) for own in labels], -1, np.int32)
    rows[codes] = np.arange(len(messages))
    coords = {
        axis: xr.Variable(axis, own, _AXIS_ATTRS.get(axis))
        for axis, own in zip(axes, labels, strict=True)
    }
    errors = np.append(messages["packing_error"].to_numpy(), 0)[rows]
    coords[f"{PACKING_ERROR} of {name}"] = xr.Variable(axes, errors, {ROLE: "other"})
    if lead == "step":
        coords |= _times_of_steps(messages, coords["time"], coords["step"], name)
    _report_gaps(rows, axes, name, log)

    grid, orders = _grid_and_orders(messages, name, source)
    fields = _Fields(rows, _locations(messages), messages["md5GridSection"].tolist(), orders, grid)
    variable = xr.Variable(
        [*axes, *grid.sizes], indexing.LazilyIndexedArray(fields), _attrs(messages, names, name)
    )
    variable.encoding = {"source": source, "preferred_chunks": dict(grid.sizes)}
    array = xr.DataArray(variable, coords | grid.coords, name=name)
    return array.isel({axis: 0 for axis in axes if array.sizes[axis] == 1})


def _attrs(messages: pd.DataFrame, names: Mapping[str, str], name: str) -> dict[str, Any]:
    first = messages.iloc[0]
    texts = {"long_name": names["name"], "units": names["units"], "standard_name": names["cfName"]}
    attrs: dict[str, Any] = {key: x for key, x in texts.items() if x not in ("", "unknown", "~")}
    attrs |= {f"GRIB_{key}": first[key] for key in _KIND_KEYS}
    attrs |= {"GRIB_paramId": int(first["paramId"]), "GRIB_shortName": names["shortName"]}
    if messages["dataType"].nunique() == 1:
        attrs["GRIB_dataType"] = first["dataType"]
    return attrs | {PACKING_ERROR: f"{PACKING_ERROR} of {name}"}


# Choosing the messages
# ---------------------


def _of_one_kind(messages: pd.DataFrame, name: str, source: str, group: str | None) -> pd.DataFrame:
    """The messages on one kind of level and of step."""
    # An accumulation's step 0 may be marked as an instant.
    is_instant = messages["stepType"] == "instant"
    if not is_instant.all():
        messages = messages[~is_instant | (messages["endStep"] > 0)]
    varying = [key for key in _KIND_KEYS if messages[key].nunique() > 1]
    if not varying:
        return messages
    kinds = {"/".join(key): own for key, own in messages.groupby(varying, sort=False)}
    if group not in kinds:
        raise InputError(
            f"'{source}' holds '{name}' in several ways: choose from {listing(kinds)} with "
            + option("group", "GROUP")
            + "."
        )
    return kinds[str(group)]


def _dates(days: pd.Series, clock: pd.Series) -> pd.Series:
    """From GRIB's YYYYMMDD and HHMM."""
    minutes = pd.to_timedelta(clock // 100 * 60 + clock % 100, "min")
    return (pd.to_datetime(days.astype(np.int64).astype(str), format="%Y%m%d") + minutes).astype(
        "M8[ns]"
    )


def _with_times(messages: pd.DataFrame) -> pd.DataFrame:
    """With each message's start ``time``, its ``step`` and the ``length`` of its period."""
    time = _dates(messages["dataDate"], messages["dataTime"])
    step = _dates(messages["validityDate"], messages["validityTime"]) - time
    # As a share, in whichever unit the steps are counted.
    share = (1 - messages["startStep"] / messages["endStep"]).fillna(0)
    return messages.assign(time=time, step=step, length=(step * share).dt.round("s"))


def _members(messages: pd.DataFrame, name: str, log: InputLog) -> pd.DataFrame:
    """An ensemble's members, among them a control that is coded as a single run."""
    is_derived = messages["derivedForecast"].notna() | messages["dataType"].isin(_DERIVED_TYPES)
    if is_derived.any() and not is_derived.all():
        log.note(f"The ensemble means, spreads and probabilities of '{name}' are left out.")
        messages = messages[~is_derived]
    is_member = messages["number"].notna() & (
        ~messages["dataType"].isin(_SINGLE_TYPES) | (messages["number"] > 0)
    )
    if is_member.all() or not is_member.any():
        return messages

    members, single = messages[is_member], messages[~is_member]
    has_control = single["time"].isin(members["time"][members["number"] == 0])
    can_join = (single["dataType"] != "an") & single["md5GridSection"].isin(
        members["md5GridSection"]
    )
    control = single[~has_control & can_join]
    if len(control) < len(single):
        log.note(f"The single runs of '{name}' beside a control, or on another grid, are left out.")
    if len(control):
        log.assume(
            "control",
            f"The ensemble of '{name}' has no control, so the single run ('fc') beside it is "
            "taken as one",
            "if it is another model, narrow the pattern to the members' files",
        )
    return pd.concat([members, control.assign(number=0.0)])


def _with_lagged_runs_joined(messages: pd.DataFrame, log: InputLog) -> pd.DataFrame:
    """Seasonal runs of several days make one ensemble, whose start is their indexing date."""
    if messages["number"].notna().all():
        messages = messages.assign(number=messages["number"].astype(np.int64))
    if (messages["indexingDate"] > 0).all():
        start = _dates(messages["indexingDate"], messages["indexingTime"].fillna(0))
        if (start != messages["time"]).any():
            log.note("The members are lagged: runs with one indexing date make one ensemble.")
            runs = messages.assign(start=start)[["start", "time", "number"]]
            if runs.drop_duplicates().duplicated(["start", "number"]).any():  # each day counts anew
                order = runs.groupby(["start", "time", "number"]).ngroup()
                messages = messages.assign(number=order - order.groupby(start).transform("min"))
            messages = messages.assign(step=messages["time"] + messages["step"] - start, time=start)

    if not ((messages["dataType"] == "fcmean") & messages["verifyingMonth"].notna()).all():
        return messages
    # Month 1 is the first whole month, as ecCodes counts.
    year, month = np.divmod(messages["verifyingMonth"].astype(np.int64), 100)
    starts = messages["time"].dt
    since = 12 * (year - starts.year) + month - starts.month
    return messages.assign(forecastMonth=since + (starts.day == 1))


def _each_field_once(
    messages: pd.DataFrame, axes: list[str], name: str, source: str
) -> pd.DataFrame:
    """NCEP writes the total since the start beside that of the bucket. All else is refused."""
    is_repeated = messages.duplicated(axes)
    if not is_repeated.any():
        return messages
    totals = messages[messages["startStep"] == 0]
    # Within the first bucket, the two are the same field.
    are_totals_and_buckets = (
        messages["stepType"].iloc[0] == "accum"
        and len(totals) < len(messages)
        and len(totals.drop_duplicates(axes)) == np.sum(~is_repeated)
        and totals.groupby(axes).size().max() <= 2
    )
    if are_totals_and_buckets:
        return totals.drop_duplicates(axes)
    first = messages[is_repeated].iloc[0]
    raise InputError(
        f"'{source}' holds the same field of '{name}' more than once, as for the start "
        f"{first['time']:%Y-%m-%d %H:%M} in '{Path(first['path']).name}': narrow the pattern, or "
        "keep one of each, as grib_copy can."
    )


# The cube
# --------


def _times_of_steps(
    messages: pd.DataFrame, time: xr.Variable, step: xr.Variable, name: str
) -> dict[str, xr.Variable]:
    """The valid times and, for a sum, mean or extreme, the periods."""
    coords = {
        "valid_time": xr.Variable(
            ["time", "step"], (time + step).values, {"standard_name": "time", ZONE: "UTC"}
        )
    }
    lengths = messages.groupby("step")["length"]
    if messages["stepType"].iloc[0] == "instant" or not lengths.max().to_numpy().any():
        return coords
    if lengths.nunique().max() > 1:
        raise InputError(
            f"The fields of '{name}' at one step are over different periods: keep those of one "
            "kind, as grib_copy can."
        )
    length = lengths.first().to_numpy().astype("m8[us]")
    ends = zip(PERIOD, (-length, 0 * length), strict=True)
    return coords | {key: xr.Variable("step", end, {ROLE: "other"}) for key, end in ends}


def _report_gaps(rows: Array, axes: list[str], name: str, log: InputLog) -> None:
    """A missing member leaves a smaller ensemble, and a missing step a missing case."""
    if not (is_gap := rows < 0).any():
        return
    log.note(
        f"{is_gap.sum()} of the {rows.size} fields of '{name}' are in no file, and are missing."
    )
    if axes[0] == "number" and (n_lost := is_gap.all(axis=0).sum()):
        log.note(
            f"In {n_lost} of its {rows[0].size} starts and steps, '{name}' has no member at all."
        )


def _grid_and_orders(
    messages: pd.DataFrame, name: str, source: str
) -> tuple[MessageGrid, dict[str, Array]]:
    """The grid, and for each way in which messages define it, their order of values on it."""
    distinct = messages.drop_duplicates("md5GridSection")
    first, *others = _locations(distinct)
    grid = grid_of(points_at(first))
    orders = [grid.points.order]
    for other in others:
        if (order := grid.order_of(points_at(other))) is None:
            raise InputError(
                f"'{name}' is on another grid in '{Path(other.path).name}' than in "
                f"'{Path(first.path).name}': narrow the pattern '{source}' to files of one grid."
            )
        orders.append(order)
    return grid, dict(zip(distinct["md5GridSection"], orders, strict=True))


class _Fields(BackendArray):
    """Decodes a message when its values are asked for. A place without one holds NaN."""

    def __init__(
        self,
        rows: Array,
        locations: list[Location],
        grids: list[str],
        orders: dict[str, Array],
        grid: MessageGrid,
    ) -> None:
        self.rows, self.locations, self.grids, self.orders = rows, locations, grids, orders
        self.map_shape = tuple(grid.sizes.values())
        self.shape, self.dtype = (*rows.shape, *self.map_shape), np.dtype(np.float32)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> Array:
        rows = _outer(self.rows, key[: self.rows.ndim])
        orders = {
            grid: _outer(order.reshape(self.map_shape), key[self.rows.ndim :])
            for grid, order in self.orders.items()
        }
        result = np.full((*rows.shape, *next(iter(orders.values())).shape), np.nan, self.dtype)
        for index, row in np.ndenumerate(rows):
            if row >= 0:
                result[index] = values_at(self.locations[row])[orders[self.grids[row]]]
        return result


def _outer(array: Array, key: tuple[Any, ...]) -> Array:
    """`array` indexed along each axis on its own."""
    for axis, index in reversed(list(enumerate(key))):
        array = np.asarray(array[(*[slice(None)] * axis, index)])
    return array
