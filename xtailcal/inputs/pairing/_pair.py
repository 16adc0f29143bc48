"""`pair`: one Dataset from forecasts and observations that were saved apart."""

import os
import warnings
from collections.abc import Hashable, Iterable
from typing import Literal, TypeAlias

import xarray as xr

from xtailcal._errors import InputError, PairingWarning, require_choice
from xtailcal.inputs.cf._labels import text
from xtailcal.inputs.cf._roles import DISTRIBUTIONS, TIMES, dims_with, find_name, require_name, role
from xtailcal.inputs.cf._storage import decoded
from xtailcal.inputs.cf._units import IDENTITY, conversion, units_of
from xtailcal.inputs.files._chunks import streamed
from xtailcal.inputs.files._opening import checked, open_files
from xtailcal.inputs.pairing._candidates import (
    forecast_candidates,
    measured,
    obs_candidates,
    the_one,
)
from xtailcal.inputs.pairing._matching import Dropped, match_cases

Archive: TypeAlias = xr.Dataset | xr.DataArray | str | os.PathLike[str]
Names: TypeAlias = str | tuple[str | None, str | None] | None


def pair(
    forecast: Archive,
    obs: Archive,
    variable: Names = None,
    *,
    keep: str | Iterable[str] = (),
    time_is: Literal["start", "valid"] | None = None,
) -> xr.Dataset:
    """Match forecasts with their observations.

    Dimensions are matched by role and their entries by label. Observations on one time axis are
    taken at each forecast's valid time. Chunked input stays lazy.

    Parameters
    ----------
    forecast, obs : Dataset, DataArray or path
        A path may be a netCDF file, a zarr store or a glob.
    variable : str or (str, str), optional
        The variable's name, or its names in the forecasts and in the observations. Default: the
        one evident candidate.
    keep : str or list of str, optional
        Further variables of the forecasts to carry along under their own names, such as the
        parameters of a distribution.
    time_is : {"start", "valid"}, optional
        What the forecasts' time axis holds, for a file that leaves it in doubt.

    Returns
    -------
    Dataset
        ``forecast`` and ``obs`` on the shared cases, in the observations' units.

    Raises
    ------
    InputError
        If there are no shared cases, the grids differ, labels repeat or units do not convert.

    Warns
    -----
    PairingWarning
        If labels are dropped. The attribute ``dropped`` keeps the same report.

    Examples
    --------
    >>> forecasts, observations = xt.simulate.precipitation_archive(n_stations=3, n_starts=10)
    >>> list(xt.pair(forecasts, observations))
    ['forecast', 'obs']
    """
    paired, dropped = pair_quietly(forecast, obs, variable, keep, time_is)
    for entry in dropped:
        warnings.warn(entry.message, PairingWarning, stacklevel=2)
    return paired


def pair_quietly(
    forecast: Archive, obs: Archive, variable: Names, keep: str | Iterable[str], time_is: str | None
) -> tuple[xr.Dataset, list[Dropped]]:
    if time_is is not None:
        require_choice("time_is", time_is, ("start", "valid"))
    forecasts, observations = _as_dataset(forecast, "forecast"), _as_dataset(obs, "obs")
    wanted = [keep] if isinstance(keep, str) else keep
    kept = [require_name(name, forecasts.variables, "forecast variable") for name in wanted]
    if isinstance(variable, str):  # a DataArray is its own choice, whatever its name
        variable = (
            None if isinstance(forecast, xr.DataArray) else variable,
            None if isinstance(obs, xr.DataArray) else variable,
        )
    main, observed = _choose(forecasts, observations, variable or (None, None), bool(kept))

    arrays = {name: checked(forecasts[name]) for name in kept if name in forecasts.data_vars}
    if "obs" in arrays or ("forecast" in arrays and main not in (None, "forecast")):
        raise InputError(
            "A kept variable is called 'obs' or 'forecast', as the pair is: rename it."
        )
    if main is not None:
        arrays["forecast"] = checked(forecasts[main])
    paired, truth, dropped = match_cases(
        xr.Dataset(arrays), checked(observations[observed]), time_is
    )

    if main is not None:
        paired["forecast"] = _in_units(paired["forecast"], units_of(truth.attrs))
    # The observations add what they know of the places, but not their own idea of the cases.
    extra = {
        name: coord.variable
        for name, coord in truth.coords.items()
        if name not in paired.variables
        and name not in paired.dims
        and role(truth, name) not in (*TIMES, "lead", *DISTRIBUTIONS)
    }
    paired = paired.assign(obs=truth.variable).assign_coords(extra)
    for name, coord in list(paired.coords.items()):
        if coord.dtype.kind == "S":
            names = [text(label) for label in coord.values.ravel()]
            decoded_names = xr.Variable("label", names).values.reshape(coord.shape)
            paired = paired.assign_coords({name: (coord.dims, decoded_names, coord.attrs)})

    paired.attrs = {"obs_variable": str(observed)}
    paired.attrs |= {} if main is None else {"forecast_variable": str(main)}
    paired.attrs |= {"dropped": " ".join(entry.message for entry in dropped)} if dropped else {}
    paired.attrs |= {key: forecasts.attrs[key] for key in ["title"] if key in forecasts.attrs}
    return paired, dropped


def _as_dataset(archive: Archive, name: str) -> xr.Dataset:
    if isinstance(archive, xr.DataArray):
        usable = archive.name is not None and archive.name not in archive.coords
        return archive.to_dataset(name=archive.name if usable else name)
    if isinstance(archive, xr.Dataset):
        return archive
    if isinstance(archive, str | os.PathLike):
        return open_files(archive)
    raise InputError(f"{name} must be a Dataset, a DataArray or a path, not a {type(archive)}.")


def _choose(
    forecasts: xr.Dataset,
    observations: xr.Dataset,
    names: tuple[str | None, str | None],
    optional: bool,
) -> tuple[Hashable | None, Hashable]:
    """The forecast variable, if one is needed or evident, and the observed variable."""
    main, observed = names
    ours = forecast_candidates(forecasts)
    if not ours and not optional and len(measured(forecasts)) == 1:
        ours = measured(forecasts)
    theirs = obs_candidates(observations, set())
    if observed is not None:
        theirs = [require_name(observed, observations.data_vars, "observed variable")]
    if main is not None and find_name(main, forecasts.data_vars) is None and main == observed:
        # Probabilities carry the variable's name inside their own; parameters may not at all.
        ours = [name for name in ours if f"_of_{main}_".casefold() in str(name).casefold()]
        main = None if ours or optional else main
    if main is not None:
        ours = [require_name(main, forecasts.data_vars, "forecast variable")]

    offered = theirs if observed is not None else measured(observations)
    twins = [
        (one, other)
        for one in ours
        for other in offered
        if _same_quantity(forecasts[one], observations[other])
    ]
    if named_alike := [twin for twin in twins if find_name(twin[0], [twin[1]]) is not None]:
        twins = named_alike
    if len(twins) == 1:
        return twins[0]
    if twins:
        ours = list(dict.fromkeys(one for one, _ in twins))
    if optional and len(ours) != 1:
        return None, the_one(theirs, observations, "observation", "variable")
    return (
        the_one(ours, forecasts, "forecast", "variable"),
        the_one(theirs, observations, "observation", "variable"),
    )


def _same_quantity(forecast: xr.DataArray, obs: xr.DataArray) -> bool:
    if any(obs.sizes[dim] > 1 for dim in dims_with(obs, *DISTRIBUTIONS)):
        return False
    if find_name(forecast.name, [obs.name]) is not None:
        return True
    # Probabilities state their quantity on the threshold coordinate.
    described = next((forecast[dim] for dim in dims_with(forecast, "threshold")), forecast)
    standard = described.attrs.get("standard_name")
    return standard is not None and standard in (obs.attrs.get("standard_name"), obs.name)


def _in_units(forecast: xr.DataArray, units: str | None) -> xr.DataArray:
    if dims_with(forecast, "threshold"):
        return forecast  # probabilities: their thresholds are converted when they are used
    convert = conversion(units_of(forecast.attrs), units, "the forecasts")
    return forecast if convert == IDENTITY else decoded(streamed(forecast), convert, units)
