"""Each producer's layout, turned into plain CF.

A producer has one function here, which is listed in `plain_cf`. It leaves any other Dataset as it
is, reads no values of forecasts or observations, and changes nothing when it runs a second time.
"""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal.cf.chunks import streamed
from xtailcal.cf.labels import label_text, labels_of, require_unique
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import (
    RELATION,
    ROLE,
    TIMES,
    coord_with,
    dims_with,
    find_name,
    holds_dates,
    role,
    time_unit,
)
from xtailcal.cf.rows import KEY, ROWS, as_cube
from xtailcal.cf.storage import MISSING, Storage, decoded, unpacked
from xtailcal.cf.times import CELL, add_lead, valid_times, with_valid_time
from xtailcal.cf.units import IDENTITY
from xtailcal.cf.zones import with_times_in_utc
from xtailcal.inputs._repairs import (
    with_checked_positions,
    with_dates_decoded,
    with_grid_mappings,
    with_loose_coords_set,
    with_period_coords,
    without_disowned_fill,
)


def plain_cf(dataset: xr.Dataset, log: InputLog, zone: str | None = None) -> xr.Dataset:
    """`dataset` with its producer's conventions stated as CF attributes and coordinates.

    Times that state no zone are in `zone`, or else in UTC.
    """
    # verif's format says what its bare numbers are, which the general repairs then decode.
    dataset = _from_verif(dataset, log)
    for repair in (
        with_loose_coords_set,
        with_dates_decoded,
        without_disowned_fill,
        with_period_coords,
        with_grid_mappings,
    ):
        dataset = repair(dataset)
    dataset = with_checked_positions(with_times_in_utc(dataset, log, zone), log)
    for convention in (
        _from_ragged,
        _from_one_run,
        _from_cfgrib,
        _from_anemoi,
        _from_iri,
        _from_climpred,
        _from_seasonal,
        _from_lagged,
        _from_improver,
    ):
        dataset = convention(dataset, log)
    return dataset


_IN_THE_UNITS = ("obs", "fcst", "ensemble", "ensemble_mean", "x", "threshold")


def _from_verif(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """verif: bare numbers for times, units for the whole file, and -999 for what is missing."""
    if not str(dataset.attrs.get("Conventions")).casefold().startswith("verif"):
        return dataset
    log.note("As in verif's format, -999 and values above 1e30 are missing.")
    dataset = dataset.copy()
    for name, variable in dataset.variables.items():
        defaults = _defaults(str(name), plain_units(str(dataset.attrs.get("units", ""))))
        if variable.dtype.kind not in "fiu":
            continue
        if name in dataset.data_vars and "time" in (*variable.dims, *dataset.coords):
            defaults["valid_max"] = 1e30
            variable.attrs[MISSING] = np.union1d(variable.attrs.get(MISSING, []), [-999.0])
        variable.attrs = defaults | variable.attrs
    return dataset


def _defaults(name: str, units: str) -> dict[str, object]:
    """The attributes that verif's format implies for the variable `name`."""
    defaults: dict[str, object] = {"units": units} if units and name in _IN_THE_UNITS else {}
    if name == "time":
        defaults |= {
            "units": "seconds since 1970-01-01",
            "standard_name": "forecast_reference_time",
        }
    elif name == "leadtime":
        defaults["units"] = "hours"
    elif name == "threshold":
        defaults[RELATION] = "less_than_or_equal_to"
    return defaults


def plain_units(label: str) -> str:
    """verif prints its units on plots, so they may be in TeX."""
    label = re.sub(r"\^\{?(o|\\circ)\}?\s*", "deg", label)
    return re.sub(r"[${}\\]", "", label).strip()


def _from_ragged(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """CF's ragged arrays: all stations' series along one dimension, by counts or by an index."""
    for name, link in dataset.variables.items():
        if (samples := link.attrs.get("sample_dimension")) in dataset.dims:
            stations, index = link.dims[0], np.repeat(np.arange(link.size), link.values.astype(int))
        elif (stations := link.attrs.get("instance_dimension")) in dataset.dims:
            samples, index = link.dims[0], link.values.astype(int)
        else:
            continue
        time, labels = coord_with(dataset, *TIMES), labels_of(dataset, stations)
        if time is None or time.dims != (samples,) or len(index) != dataset.sizes[samples]:
            raise InputError(
                f"The ragged array along '{samples}' is no series of stations: unpack it."
            )
        ids = np.arange(dataset.sizes[stations]) if labels is None else labels.values
        ids = np.array([label_text(x) for x in ids]) if ids.dtype.kind in "SO" else ids
        of_time = time.attrs | {ROLE: role(dataset, time.name), KEY: 1}
        keys = {time.name: (ROWS, time.values, of_time)}
        keys[stations] = ROWS, ids[index], {ROLE: "station", KEY: 1}
        of_stations = dataset.drop_dims([samples]).drop_vars([name, stations], errors="ignore")
        rows = dataset.drop_dims([stations]).drop_vars([name, samples, time.name], errors="ignore")
        rows = rows.assign({key: unpacked(x).compute().variable for key, x in rows.items()})
        require_unique(pd.MultiIndex.from_arrays([time.values, index]), samples, "ragged array")
        cube = as_cube(rows.rename_dims({samples: ROWS}).assign_coords(keys))
        log.note(f"The ragged series along '{samples}' are laid out by station and time.")
        at_stations = of_stations.isel({stations: pd.Index(ids).get_indexer(cube[stations].values)})
        return cube.assign_coords(at_stations.variables).assign_attrs(dataset.attrs)
    return dataset


def _from_one_run(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """Delft-FEWS: a run's start is on an axis of length one, which no forecast lies along."""
    used = {dim for array in dataset.data_vars.values() if array.ndim > 1 for dim in array.dims}
    spare = [d for d in dims_with(dataset, "start") if dataset.sizes[d] == 1 and d not in used]
    return dataset.squeeze(spare) if spare and used else dataset


def _from_cfgrib(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """cfgrib and the Climate Data Store: placeholders that look like statements."""
    unknown = [
        (name, key)
        for name, variable in dataset.variables.items()
        for key in ("standard_name", "units")
        if str(variable.attrs.get(key)) in ("unknown", "~")
    ]
    # ECMWF's experiment version tells ERA5 from its preliminary release.
    has_version = "expver" in dataset.coords and "expver" not in dataset.dims
    if unknown or has_version:
        dataset = dataset.copy()
    for name, key in unknown:
        del dataset.variables[name].attrs[key]
    if has_version:
        dataset.variables["expver"].attrs.setdefault(ROLE, "other")
    return dataset


def _from_anemoi(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """anemoi: one file a run, whose lead times run along an axis of valid times."""
    lead = coord_with(dataset, "lead")
    if lead is None or lead.ndim != 1 or lead.dims[0] not in dims_with(dataset, "time"):
        return dataset
    time = dataset[lead.dims[0]]
    if time.attrs.get("standard_name") != "time" and coord_with(dataset, "start") is None:
        return dataset
    return dataset.assign_coords({time.name: time.assign_attrs({ROLE: "valid"}).variable})


def along_leads(run: xr.Dataset) -> xr.Dataset:
    """A run with lead times as its axis, which it shares with other runs as it does no dates."""
    start, axes = coord_with(run, "start"), dims_with(run, "valid", "time")
    if start is None or start.ndim or len(axes) != 1 or dims_with(run, "lead"):
        return run
    if not (holds_dates(start) and holds_dates(run[axes[0]])):
        return run
    lead = coord_with(run, "lead")
    if lead is None or lead.dims != (axes[0],):
        steps = (run[axes[0]].values - start.values).astype("m8[us]")
        run = run.assign_coords(forecast_period=(axes[0], steps))
        lead = run["forecast_period"]
    return run.swap_dims({axes[0]: lead.name})


def _from_iri(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """The IRI Data Library: a lead is the middle of a cell, so 0.5 is the start's own day."""
    start, lead = coord_with(dataset, "start", "time"), coord_with(dataset, "lead")
    if start is None or lead is None or not holds_dates(start):
        return dataset
    # Half a month is no length of time, and so can only be the middle of a cell.
    if "pointwidth" not in lead.attrs and time_unit(lead) != "month":
        return dataset
    if lead.dtype.kind == "m":
        unit, middles = "day", lead.values / np.timedelta64(1, "D")
    else:
        unit, middles = time_unit(lead), lead.values
    width = float(lead.attrs.get("pointwidth", 1))
    # A cell of three months is named by its middle month, as IRI's observations are.
    firsts = middles - 0.5
    is_stated = coord_with(dataset, "valid") is not None
    if unit not in ("day", "month") or width % 2 != 1 or np.any(firsts % 1) or is_stated:
        return dataset
    log.note(f"As in IRI's files, '{lead.name}' 0.5 is the start's own {unit}.")
    whole = xr.DataArray(firsts, dims=lead.dims, attrs={"units": unit})
    return with_valid_time(dataset, add_lead(start, whole), unit)


def _from_climpred(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """climpred's decadal files: times are plain years, and lead 1 is the year after the start."""
    start, lead = coord_with(dataset, "start"), coord_with(dataset, "lead")
    years = start if start is not None else coord_with(dataset, "time")
    if years is None or not _holds_years(years) or coord_with(dataset, "valid") is not None:
        return dataset
    new_years = (years.values.astype(np.int64) - 1970).astype("M8[Y]").astype("M8[s]")
    dates = xr.DataArray(new_years, dims=years.dims)
    if lead is None:
        return with_valid_time(dataset, dates, "year")
    if lead.dtype.kind in "fiu" and not time_unit(lead):
        if str(lead.name).casefold() != "lead" or np.any(lead.values % 1):
            return dataset
        log.note(f"As in climpred's files, '{lead.name}' 1 is the year after '{years.name}'.")
        lead = lead.assign_attrs(units="years")
    valid = add_lead(dates, lead)
    return with_valid_time(dataset, valid, valid.attrs.get(CELL))


def _holds_years(times: xr.DataArray) -> bool:
    """Whether numbers are calendar years, which are taken to lie from 1600 to 2400."""
    if times.dtype.kind not in "fiu" or time_unit(times) not in ("", "year", "yr"):
        return False
    values = times.values
    return bool(np.all((values >= 1600) & (values <= 2400) & (values % 1 == 0)))


def _from_seasonal(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """Monthly means of seasonal forecasts, from cfgrib or the Climate Data Store."""
    if any(CELL in coord.attrs for coord in dataset.coords.variables.values()):
        return dataset
    months = _verifying_months(dataset, log)
    if months is None:
        return dataset
    firsts = months.values.astype("M8[M]").astype("M8[s]")
    return with_valid_time(dataset, xr.DataArray(firsts, dims=months.dims), "month")


def _verifying_months(dataset: xr.Dataset, log: InputLog) -> xr.Variable | None:
    """Some date within the month that each value is the mean of."""
    coords = dataset.coords.variables
    if "verifying_time" in coords and coords["verifying_time"].dtype.kind == "M":
        return coords["verifying_time"].to_base_variable()
    name = find_name("forecastMonth", coords)
    start = dataset.coords.get("indexing_time", coord_with(dataset, "start", "time"))
    if name is not None and start is not None and start.dtype.kind == "M":
        is_count = coords[name].dtype.kind in "fiu" and time_unit(coords[name]) in (
            "",
            "1",
            "month",
        )
        return _counted_from(start, dataset[name], log) if is_count else None
    kinds = {variable.attrs.get("GRIB_dataType") for variable in dataset.variables.values()}
    if "fcmean" in kinds and "valid_time" in coords and "step" in coords:
        ends = coords["valid_time"].to_base_variable()
        is_monthly = coords["step"].dtype.kind == "m" and np.all(
            coords["step"].values >= np.timedelta64(28, "D")
        )
        if is_monthly and ends.dtype.kind == "M":
            log.note("'valid_time' is the end of the month that a value is the mean of.")
            return ends - np.timedelta64(1, "D")
    return None


def _counted_from(start: xr.DataArray, count: xr.DataArray, log: InputLog) -> xr.Variable:
    """Month 1 is the first whole month, as ecCodes counts: a lagged run's is the next one."""
    own_months = start.values.astype("M8[M]")
    is_late = start.values.astype("M8[D]") > own_months
    late = " For a start after the first of a month, it is the next month." if is_late.any() else ""
    log.note(f"'{count.name}' 1 is the start's own month.{late}")
    first = xr.Variable(start.dims, own_months.astype(np.int64) + is_late)
    months = first + count.variable.to_base_variable().astype(np.int64) - 1
    return xr.Variable(months.dims, months.values.astype("M8[M]").astype("M8[s]"))


def _from_lagged(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """Lagged ensembles: start and lead vary by member, and all members share one valid time."""
    members = set(dims_with(dataset, "member"))
    lagged = [
        name
        for name, coord in dataset.coords.variables.items()
        if members & set(coord.dims) and role(dataset, name) in (*TIMES, "lead")
    ]
    if not lagged or _is_axis_of_cases(dataset, members):
        return dataset
    time, start = coord_with(dataset, "time"), coord_with(dataset, "start")
    # Members of different leads share a plain time only if it is their valid time.
    is_valid = time is not None and time.name not in lagged and start is None
    valid = valid_times(dataset, "valid" if is_valid else None)
    if valid is None:
        return dataset
    first = valid.isel(dict.fromkeys(members, 0), missing_dims="ignore", drop=True)
    if not ((valid == first) | valid.isnull()).all():
        raise InputError(
            f"The members of one case hold at different times, by {listing(lagged)}: "
            "shift the lagged members so that they share their valid time."
        )
    log.note("The members are lagged: they differ in their start, and share a valid time.")
    dataset = dataset.drop_vars(lagged)
    if first.name in dataset.coords:
        return dataset.assign_coords({first.name: first.assign_attrs({ROLE: "valid"}).variable})
    return with_valid_time(dataset, first, valid.attrs.get(CELL))


def _is_axis_of_cases(dataset: xr.Dataset, dims: set) -> bool:
    """Cases may bear a name that members often have, such as "sample", beside the real members."""
    return len(dims) > 1 or any(
        set(dataset.variables[name].dims) & dims for name in ("obs",) if name in dataset
    )


def _from_improver(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """IMPROVER: probabilities at one threshold, which iris saves as a scalar."""
    for threshold, coord in dataset.coords.variables.items():
        if RELATION in coord.attrs and coord.ndim == 0:
            dataset = _with_threshold_axis(dataset, str(threshold))
    return dataset


def _with_threshold_axis(dataset: xr.Dataset, threshold: str) -> xr.Dataset:
    names = [name for name in dataset.data_vars if str(name).startswith("probability_of")]
    names = names or [name for name, array in dataset.items() if array.ndim and name != "obs"]
    expanded = {}
    for name in names:
        expanded[name] = streamed(dataset[name]).expand_dims(threshold, -1)
        expanded[name].encoding = dataset[name].encoding
    return dataset.drop_vars([threshold, *names]).assign(expanded) if names else dataset


def over_members(probabilities: xr.DataArray) -> xr.DataArray:
    """The ensemble's probabilities, from those of each of its members."""
    members = dims_with(probabilities, "member")
    if not members:
        return probabilities
    values = decoded(streamed(unpacked(probabilities)), IDENTITY, None)
    total = values.astype(float).sum(members, min_count=1, keep_attrs=True)
    mean = total / values.count(members).clip(1)
    return mean.rename(values.name).assign_attrs(values.attrs | Storage().attrs)
