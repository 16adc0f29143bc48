"""The steps of pairing two archives in plain CF: choose, resample, match, check and gather."""

import functools
import itertools
import json
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, option, require_choice
from xtailcal.cf.chunks import choose_chunks, on_disk, streamed, with_coords_read
from xtailcal.cf.labels import label_text
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import (
    DISTRIBUTIONS,
    PLACES,
    ROLE,
    TIMES,
    dims_with,
    require_all_members,
    require_name,
    role,
)
from xtailcal.cf.rows import EXTRA, table_keys
from xtailcal.cf.storage import MISSING, PACKING_ERROR, decoded
from xtailcal.cf.times import PERIOD, valid_times
from xtailcal.cf.units import IDENTITY, conversion, converts, units_attrs, units_of
from xtailcal.inputs._declarations import Declarations
from xtailcal.inputs._repairs import with_checked_masks
from xtailcal.inputs._selection import Selections, select, selected_where
from xtailcal.inputs.files._opening import ready_to_read
from xtailcal.inputs.pairing._accounting import CASE_COUNTS, CaseCounts, count_places
from xtailcal.inputs.pairing._broadcasting import require_explained, without_distribution
from xtailcal.inputs.pairing._candidates import choose_variables
from xtailcal.inputs.pairing._evidence import (
    Sides,
    assume_units,
    require_agreement,
    stated_metadata,
)
from xtailcal.inputs.pairing._gathering import gather_coords, gather_values
from xtailcal.inputs.pairing._matching import Dropped, Match, match_cases
from xtailcal.inputs.pairing._rows import match_rows, on_a_cube
from xtailcal.inputs.resampling._accumulation import (
    must_be_summed,
    over_one_period,
    warn_of_guessed_intervals,
)
from xtailcal.inputs.resampling._interpolation import interpolated
from xtailcal.inputs.resampling._periods import with_declared_interval

# On a forecast that pairing has interpolated or summed: `PairingOptions.record`.
PREPARATION = "xtailcal_preparation"
# On a forecast whose units pairing has converted: those that it came in.
SOURCE_UNITS = "xtailcal_source_units"


class PairingOptions(NamedTuple):
    """The arguments of `pair` that say how the two sides meet."""

    time_is: str | None = None
    interpolate: str | None = None
    accumulated: str | None = None
    period: object = None
    obs_period: object = None
    obs_ends: object = None

    @property
    def sums(self) -> bool:
        """Whether they ask for amounts over another period."""
        return self.accumulated is not None or self.period is not None

    def record(self, period: np.timedelta64 | None = None) -> str:
        """In JSON, how forecasts were prepared, with the `period` that they were brought to."""
        steps = {"interpolate": self.interpolate, "accumulated": self.accumulated}
        if period is not None:
            steps["period"] = f"{period / np.timedelta64(1, 's'):.0f}s"
        return json.dumps(steps)


class Paired(NamedTuple):
    """Forecasts and observations on the same cases, and how they were matched."""

    dataset: xr.Dataset
    match: Match
    observed: xr.Dataset  # no variables, but the observations' own coordinates for each case


def pair_archives(
    forecasts: xr.Dataset,
    observations: xr.Dataset,
    *,
    names: tuple[str | None, str | None],
    keep: list[str],
    method: PairingOptions,
    declared: Declarations,
    log: InputLog,
    selections: Selections = (),
) -> Paired:
    """`pair` for two archives in plain CF. It leaves the warnings to its caller.

    A selection is made as early as it can be without changing any case that it keeps.
    """
    sizes = dict(forecasts.sizes)
    is_independent = functools.partial(_is_independent, forecasts, method)
    forecasts, selections = selected_where(forecasts, selections, is_independent)
    cut = {role(forecasts, dim) or dim for dim in sizes if forecasts.sizes[dim] < sizes[dim]}
    if method.time_is is not None:
        require_choice("time_is", method.time_is, ("start", "valid"))
    kept = [require_name(name, forecasts.variables, "forecast variable") for name in keep]
    main, observed = choose_variables(forecasts, observations, names, bool(kept))
    arrays = {name: _usable(forecasts[name], log) for name in kept if name in forecasts.data_vars}
    if "obs" in arrays or ("forecast" in arrays and main not in (None, "forecast")):
        raise InputError(
            "A kept variable is called 'obs' or 'forecast', as the pair is: rename it."
        )
    described = [
        name
        for name, x in observations.items()
        if EXTRA in x.attrs and name not in (observed, *forecasts.variables)
    ]
    observations = observations.set_coords(described)
    obs = declared.on_variable(_usable(observations[observed], log), "obs")
    obs = with_declared_interval(with_coords_read(obs), method.obs_period, method.obs_ends)
    if main is not None:
        arrays["forecast"] = declared.on_variable(_usable(forecasts[main], log), "forecast")
        arrays["forecast"], obs = _with_shared_units(arrays["forecast"], obs, log)
        arrays.pop(main if main != "forecast" else None, None)
    both = xr.Dataset(arrays)
    counts = CaseCounts(both)
    both, obs, outside = _resampled(both, obs, method, counts, log)
    resampled = both
    both, selections = selected_where(both, selections, lambda name: True)
    if both is not resampled:
        counts.after(both, "are not selected")
    if main in kept:  # which a definition then uses under its own name
        both[main] = both["forecast"]
    # A table's other columns come along, for strata and weights.
    extras = [
        name
        for name, x in forecasts.items()
        if EXTRA in x.attrs and name not in (*both.variables, "obs", "forecast", observed)
    ]
    both = both.assign(
        {
            name: forecasts[name].variable
            for name in extras
            if forecasts[name].sizes.items() <= both.sizes.items()
        }
    )
    if on_disk(obs) and any(array.chunks is not None for array in both.values()):
        obs = obs.chunk(choose_chunks(obs))  # or they might be read, and travel inside the graph

    dataset, match, said = _matched(both, obs, method.time_is, log)
    # Observations that a selection has left unused are no news.
    is_news = [x.forecasts or (role(obs, x.dim) or x.dim) not in cut for x in match.dropped]
    match.dropped = [*outside, *itertools.compress(match.dropped, is_news)]
    counts.after(dataset, "have no observations of their place or time", match.present)
    if main is not None:
        dataset["forecast"] = _in_units(dataset["forecast"], units_of(obs.attrs)).variable
    for name, array in dataset.items():
        if MISSING in array.attrs:
            dataset[name] = decoded(streamed(array), IDENTITY, None).variable

    dataset.attrs = {"obs_variable": str(observed), CASE_COUNTS: counts.text} | log.attrs
    dataset.attrs |= {} if main is None else {"forecast_variable": str(main)}
    if match.dropped:
        dataset.attrs["dropped"] = " ".join(entry.message for entry in match.dropped)
    dataset.attrs |= {key: forecasts.attrs[key] for key in ["title"] if key in forecasts.attrs}
    for name, labels in selections:  # of what only the observations have
        dataset = select(dataset, name, labels)
    return Paired(dataset, match, said)


def _is_independent(forecasts: xr.Dataset, method: PairingOptions, name: Hashable) -> bool:
    """Whether no case rests on others along a coordinate, as a sum does on the leads before it."""
    if table_keys(forecasts):
        return True
    along = {role(forecasts, dim) for dim in (name, *forecasts[name].dims)}
    has_periods = method.sums or PERIOD[0] in forecasts.coords
    if along & {"lead"} or (
        along & set(TIMES) and has_periods and not dims_with(forecasts, "lead")
    ):
        return False
    return not (method.interpolate and along & set(PLACES))


def _usable(array: xr.DataArray, log: InputLog) -> xr.DataArray:
    return with_checked_masks(ready_to_read(array, log), log)


def _resampled(
    forecast: xr.Dataset,
    obs: xr.DataArray,
    method: PairingOptions,
    counts: CaseCounts,
    log: InputLog,
) -> tuple[xr.Dataset, xr.DataArray, list[Dropped]]:
    """Both sides at the same places and over the same period, and the places that were dropped."""
    forecast, outside = with_coords_read(forecast), list[Dropped]()
    if table_keys(forecast) and (method.interpolate or method.sums):
        raise InputError(
            "The forecasts are a sparse table, which is neither interpolated nor summed: "
            "keep the stations and starts that have most of their rows."
        )
    is_cube = "forecast" in forecast and not table_keys(forecast)
    if table_keys(obs) and not table_keys(forecast):
        may_sum = method.sums or PERIOD[0] in (*forecast.coords, *obs.coords)
        margin = np.timedelta64(366, "D") if may_sum else None
        obs = on_a_cube(obs, valid_times(forecast, method.time_is), margin)
    sums = method.sums or (is_cube and must_be_summed(forecast["forecast"], obs))
    if sums or method.interpolate:
        require_all_members(forecast, "interpolating or summing")
    if is_cube:
        warn_of_guessed_intervals(forecast["forecast"], obs, sums, log)
    if method.interpolate is not None:
        n_places = count_places(obs)
        forecast, obs, outside = interpolated(forecast, obs, method.interpolate, log)
        counts.at_places(forecast, n_places / count_places(obs))
    if sums:
        others = {name: x.variable for name, x in forecast.items() if name != "forecast"}
        timed = [name for name in others if dims_with(forecast[name], "lead")]
        if "forecast" not in forecast or timed:
            raise InputError("Only one ensemble is summed or differenced: pair it on its own.")
        amounts, obs = over_one_period(
            forecast["forecast"], obs, method.accumulated, method.period, method.time_is, log
        )
        forecast = amounts.to_dataset().assign(others)
        counts.after(forecast, "are at leads at which no whole period ends")
    if sums or method.interpolate:
        period = np.ravel(forecast[PERIOD[1]] - forecast[PERIOD[0]])[0] if sums else None
        forecast = forecast.copy()
        for array in forecast.values():
            array.attrs[PREPARATION] = method.record(period)
    errors = [name for name in forecast.coords if str(name).startswith(PACKING_ERROR)]
    return forecast.drop_vars(errors), obs, outside


def _matched(forecast: xr.Dataset, obs: xr.DataArray, time_is: str | None, log: InputLog) -> Paired:
    """Put each observation beside its forecast, and check all that the two sides state."""
    forecast = with_coords_read(forecast)
    spare = [
        dim for dim, size in forecast.sizes.items() if size == 1 and role(forecast, dim) is None
    ]
    if table_keys(forecast):
        match = match_rows(forecast, obs, time_is)
    else:
        match = match_cases(forecast.squeeze(spare), obs, time_is, log)
    forecast = match.forecast
    unmatched = without_distribution(
        forecast, [d for d in forecast.dims if d not in match.evidence]
    )
    require_explained(
        forecast, unmatched, log, "give them that dimension, and dates that xarray can decode"
    )

    coords = gather_coords(obs, match)
    described = forecast["forecast"] if "forecast" in forecast else None
    sides = Sides(
        forecast=stated_metadata(forecast.coords.variables, described),
        obs=stated_metadata(coords, obs),
        log=log,
        by_valid_time=match.valid is not None,
        present=match.present,
    )
    require_agreement(sides)

    # The observations add what they know of the places, but not their own idea of the cases.
    timed = () if match.valid is None else match.valid.dims
    extra = {
        name: xr.Variable(coord.dims, coord.data, obs[name].attrs)
        for name, coord in coords.items()
        if name not in (*forecast.variables, *forecast.dims, *PERIOD)
        and not str(name).startswith(PACKING_ERROR)
        and (name not in obs.dims or not coord.ndim)
        and coord.attrs.get(ROLE) not in (*TIMES, "lead", *DISTRIBUTIONS)
        and not set(coord.dims) & set(timed)
    }
    dataset = forecast.assign(obs=gather_values(obs, match)).assign_coords(extra)
    return Paired(_with_text_decoded(dataset), match, sides.obs)


def _with_text_decoded(dataset: xr.Dataset) -> xr.Dataset:
    for name, coord in list(dataset.coords.items()):
        if coord.dtype.kind == "S":
            labels = xr.Variable("label", [label_text(label) for label in coord.values.ravel()])
            decoded_labels = labels.values.reshape(coord.shape)
            dataset = dataset.assign_coords({name: (coord.dims, decoded_labels, coord.attrs)})
    return dataset


def _with_shared_units(
    forecast: xr.DataArray, obs: xr.DataArray, log: InputLog
) -> tuple[xr.DataArray, xr.DataArray]:
    """Both with units if either has them, so that the assumption is made here and only here."""
    # Probabilities have the variable's units on their thresholds.
    axis = next(iter(dims_with(forecast, "threshold")), None)
    ours, theirs = (
        units_of((forecast if axis is None else forecast[axis]).attrs),
        units_of(obs.attrs),
    )
    if ours and not theirs:
        assume_units("obs", ours, log)
        obs = obs.assign_attrs(units_attrs(ours))
    elif theirs and not ours:
        assume_units("forecast" if axis is None else axis, theirs, log)
        if axis is None:
            forecast = forecast.assign_attrs(units_attrs(theirs))
        elif axis in forecast.coords:
            forecast = forecast.assign_coords(
                {axis: forecast[axis].assign_attrs(units_attrs(theirs))}
            )
    return forecast, obs


def _in_units(forecast: xr.DataArray, units: str | None) -> xr.DataArray:
    """The forecast in the observations' `units`."""
    if dims_with(forecast, "threshold"):
        return forecast  # probabilities: their thresholds are converted when they are used
    own = units_of(forecast.attrs)
    if not converts(own, units) and all(
        converts(x, "mm") or converts(x, "mm/s") for x in (own, units)
    ):
        raise InputError(
            f"Cannot convert the forecasts from units '{own}' to '{units}', "
            "as one is a rate and its "
            "period is not stated: give it, as in " + option("period", "24h") + "."
        )
    convert = conversion(own, units, "the forecasts")
    if convert == IDENTITY:
        return forecast
    require_all_members(forecast, "a change of units")
    converted = decoded(streamed(forecast), convert, units)
    return converted.assign_attrs({SOURCE_UNITS: forecast.attrs.get(SOURCE_UNITS, str(own))})
