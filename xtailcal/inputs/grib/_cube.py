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
from xtailcal.cf.roles import RELATION, ROLE, find_name
from xtailcal.cf.storage import PACKING_ERROR
from xtailcal.cf.times import PERIOD
from xtailcal.cf.zones import ZONE
from xtailcal.inputs._wind import asks_for_wind_speed, is_of_wind
from xtailcal.inputs.files._opening import identity
from xtailcal.inputs.grib._choice import chosen_messages, dates_of, each_field_once
from xtailcal.inputs.grib._grid import MessageGrid, grid_of
from xtailcal.inputs.grib._messages import Location, catalogue, points_at, texts_at, values_at

_NAME_KEYS = ["cfVarName", "shortName", "name", "units", "cfName"]
_RELATIONS = {"above": "greater_than", "below": "less_than"}
_AXIS_ATTRS: dict[str, dict[str, str]] = {
    "number": {"standard_name": "realization", "units": "1"},
    "percentile": {"units": "%"},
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
    if not messages.empty:  # constant fields may have no date
        messages["time"] = dates_of(messages["dataDate"], messages["dataTime"])
        messages = messages[messages["time"].notna()]
    if messages.empty:
        raise InputError(f"'{source}' holds no GRIB message with a date: check that it is whole.")
    names = {
        key: texts_at(_locations(own)[0], _NAME_KEYS)
        for key, own in messages.groupby("paramId", sort=False)
    }
    wanted = [
        key
        for key, own in names.items()
        if any(find_name(own[kind], variables) for kind in ("cfVarName", "shortName"))
    ]
    if not wanted and asks_for_wind_speed(variables):
        wanted = [key for key, own in names.items() if is_of_wind(own["cfVarName"])]
    # Two parameters may go by one name, as rain in metres and in kilograms does.
    by_name = messages["paramId"].map({key: _name_of(names[key]) for key in wanted or names})
    arrays = []
    for name, own in messages.groupby(by_name, sort=False):
        own = chosen_messages(own, str(name), source, group, log)
        arrays.append(_variable(own, names[float(own["paramId"].iloc[0])], source, log))

    shared = [array.drop_vars(f"{PACKING_ERROR} of {array.name}").coords for array in arrays]
    if not all(coords.equals(shared[0]) for coords in shared[1:]):
        raise InputError(
            f"The variables of '{source}' lie on different steps, levels or members: set "
            + option("variable")
            + f" to one of {listing(array.name for array in arrays)}."
        )
    coords = {name: x.variable for array in arrays for name, x in array.coords.items()}
    starts = messages["time"].groupby(messages["path"]).max()
    last_starts = {identity(Path(path)): start.timestamp() for path, start in starts.items()}
    return xr.Dataset({array.name: array.variable for array in arrays}, coords), last_starts


def _locations(messages: pd.DataFrame) -> list[Location]:
    return list(map(Location._make, messages[list(Location._fields)].to_numpy(object).tolist()))


def _name_of(names: Mapping[str, str]) -> str:
    return names["cfVarName"] if names["cfVarName"] != "unknown" else names["shortName"]


def _variable(
    messages: pd.DataFrame, names: Mapping[str, str], source: str, log: InputLog
) -> xr.DataArray:
    """One variable's messages as a lazy array."""
    name, product = _name_of(names), messages["product"].iloc[0]
    level = messages["typeOfLevel"].iloc[0]
    lead = "forecastMonth" if "forecastMonth" in messages else "step"
    messages = messages.rename(columns={"level": level})
    # A parameter in per cent is itself a probability, whose limit is in no known units.
    distribution = "number", "percentile", *["threshold"] * (names["units"] != "%")
    axes = [axis for axis in (*distribution, "time", lead, level) if messages[axis].notna().all()]
    messages = each_field_once(messages, axes, name, source)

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
    attrs = _attrs(messages, names, name)
    if "threshold" in axes:
        of_weather = {key: attrs.pop(key) for key in ("units", "standard_name") if key in attrs}
        coords["threshold"].attrs = of_weather | {RELATION: _RELATIONS[product]}
        attrs["units"] = "%"
    variable = xr.Variable([*axes, *grid.sizes], indexing.LazilyIndexedArray(fields), attrs)
    variable.encoding = {"source": source, "preferred_chunks": dict(grid.sizes)}
    array = xr.DataArray(variable, coords | grid.coords, name=name)
    return array.isel({axis: 0 for axis in axes if array.sizes[axis] == 1 and axis != "threshold"})


def _attrs(messages: pd.DataFrame, names: Mapping[str, str], name: str) -> dict[str, Any]:
    first = messages.iloc[0]
    texts = {"long_name": names["name"], "units": names["units"], "standard_name": names["cfName"]}
    attrs: dict[str, Any] = {key: x for key, x in texts.items() if x not in ("", "unknown", "~")}
    attrs |= {f"GRIB_{key}": first[key] for key in ("typeOfLevel", "stepType")}
    attrs |= {"GRIB_paramId": int(first["paramId"]), "GRIB_shortName": names["shortName"]}
    if messages["dataType"].nunique() == 1:
        attrs["GRIB_dataType"] = first["dataType"]
    return attrs | {PACKING_ERROR: f"{PACKING_ERROR} of {name}"}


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
