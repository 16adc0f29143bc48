"""`pair`: one Dataset from forecasts and observations that were saved apart."""

from collections.abc import Iterable, Mapping
from typing import Literal, NamedTuple, TypeAlias

import xarray as xr

from xtailcal._errors import InputError, require_choice
from xtailcal.inputs._archives import Archive, read_archive
from xtailcal.inputs._declarations import Codes, Declarations, Sided
from xtailcal.inputs._findings import Findings
from xtailcal.inputs.cf._labels import text
from xtailcal.inputs.cf._roles import DISTRIBUTIONS, ROLE, TIMES, dims_with, require_name, role
from xtailcal.inputs.cf._storage import MISSING, decoded
from xtailcal.inputs.cf._times import PERIOD
from xtailcal.inputs.cf._units import IDENTITY, conversion, units_attrs, units_of
from xtailcal.inputs.conventions._masking import with_sound_masks
from xtailcal.inputs.files._chunks import choose_chunks, on_disk, streamed, with_coords_read
from xtailcal.inputs.files._opening import checked
from xtailcal.inputs.pairing._broadcasting import require_explained, without_distribution
from xtailcal.inputs.pairing._candidates import choose_variables
from xtailcal.inputs.pairing._evidence import (
    Sides,
    doubt_unstated_units,
    require_agreement,
    statement,
)
from xtailcal.inputs.pairing._gathering import gather_coords, gather_values
from xtailcal.inputs.pairing._matching import Match, match_cases

Names: TypeAlias = str | tuple[str | None, str | None] | None


class Paired(NamedTuple):
    dataset: xr.Dataset
    match: Match
    observed: xr.Dataset  # no variables, but the observations' own coordinates for each case


def pair(
    forecast: Archive,
    obs: Archive,
    variable: Names = None,
    *,
    keep: str | Iterable[str] = (),
    time_is: Literal["start", "valid"] | None = None,
    units: Sided = None,
    missing: Codes = None,
    roles: Mapping[str, str] | None = None,
    group: Sided = None,
    accept: str | Iterable[str] = (),
) -> xr.Dataset:
    """Match forecasts with their observations.

    Dimensions are matched by role and their entries by label. Observations on one time axis are
    taken at each forecast's valid time. Whatever both sides then say of where, when and what must
    agree. Chunked input stays lazy.

    Parameters
    ----------
    forecast, obs : Dataset, DataArray, DataTree or path
        A path may be a netCDF file, a zarr store or a glob.
    variable : str or (str, str), optional
        The variable's name, or its names in the forecasts and in the observations. Default: the
        one evident candidate.
    keep : str or list of str, optional
        Further variables of the forecasts to carry along under their own names, such as the
        parameters of a distribution.
    time_is : {"start", "valid"}, optional
        What the forecasts' time axis holds, for a file that leaves it in doubt.
    units : str, (str, str) or dict, optional
        The units of whichever side states none; of the forecasts and of the observations; or a
        dict from ``"forecast"``, ``"obs"`` or any variable's or coordinate's name.
    missing : float, list of float or dict, optional
        Undeclared codes for a missing value, such as -999. A dict has the keys of `units`. NaN
        says that a fill value of 0 is a value.
    roles : dict, optional
        What dimensions and coordinates are, such as ``{"run": "member", "horizon": "lead"}``.
    group : str or (str, str), optional
        The netCDF or zarr group to read. Default: the one that holds variables.
    accept : str or list of str, optional
        Doubts that you have checked, by the names that their warnings give.

    Returns
    -------
    Dataset
        ``forecast`` and ``obs`` on the shared cases, in the observations' units.

    Raises
    ------
    InputError
        If there are no shared cases, the grids differ, labels repeat, units do not convert, or
        the two sides contradict each other.

    Warns
    -----
    PairingWarning
        If labels are dropped, or something is assumed that could change the answer. The attributes
        ``dropped`` and ``assumptions`` keep the same report.

    Examples
    --------
    >>> forecasts, observations = xt.simulate.precipitation_archive(n_stations=3, n_starts=10)
    >>> list(xt.pair(forecasts, observations))
    ['forecast', 'obs']
    """
    declared = Declarations.of(
        units=units, missing=missing, roles=roles, group=group, accept=accept
    )
    findings = Findings(declared.accepted)
    forecasts = read_archive(forecast, "forecast", declared, findings)
    observations = read_archive(obs, "obs", declared, findings)
    declared.require_known(forecasts, observations)
    if isinstance(variable, str):  # a DataArray is its own choice, whatever its name
        variable = (
            None if isinstance(forecast, xr.DataArray) else variable,
            None if isinstance(obs, xr.DataArray) else variable,
        )
    paired = pair_archives(
        forecasts,
        observations,
        names=variable or (None, None),
        keep=[keep] if isinstance(keep, str) else list(keep),
        time_is=time_is,
        declared=declared,
        findings=findings,
    )
    findings.warnings[:0] = [entry.message for entry in paired.match.dropped]
    findings.warn()
    return paired.dataset.drop_vars(PERIOD, errors="ignore")


def pair_archives(
    forecasts: xr.Dataset,
    observations: xr.Dataset,
    *,
    names: tuple[str | None, str | None],
    keep: list[str],
    time_is: str | None,
    declared: Declarations,
    findings: Findings,
) -> Paired:
    """`pair` for two archives in plain CF. It leaves the warnings to its caller."""
    if time_is is not None:
        require_choice("time_is", time_is, ("start", "valid"))
    kept = [require_name(name, forecasts.variables, "forecast variable") for name in keep]
    main, observed = choose_variables(forecasts, observations, names, bool(kept))
    arrays = {
        name: _usable(forecasts[name], findings) for name in kept if name in forecasts.data_vars
    }
    if "obs" in arrays or ("forecast" in arrays and main not in (None, "forecast")):
        raise InputError(
            "A kept variable is called 'obs' or 'forecast', as the pair is: rename it."
        )
    obs = declared.on_variable(_usable(observations[observed], findings), "obs")
    if main is not None:
        arrays["forecast"] = declared.on_variable(_usable(forecasts[main], findings), "forecast")
        arrays["forecast"], obs = _with_shared_units(arrays["forecast"], obs, findings)
        if main in kept:  # which a definition then uses under its own name
            arrays[main] = arrays["forecast"]
    if on_disk(obs) and any(array.chunks is not None for array in arrays.values()):
        obs = obs.chunk(choose_chunks(obs))  # or they might be read, and travel inside the graph

    dataset, match, said = _matched(xr.Dataset(arrays), with_coords_read(obs), time_is, findings)
    if main is not None:
        dataset["forecast"] = _in_units(dataset["forecast"], units_of(obs.attrs)).variable
    for name, array in dataset.items():
        if MISSING in array.attrs:
            dataset[name] = decoded(streamed(array), IDENTITY, None).variable

    dataset.attrs = {"obs_variable": str(observed)} | findings.attrs
    dataset.attrs |= {} if main is None else {"forecast_variable": str(main)}
    if match.dropped:
        dataset.attrs["dropped"] = " ".join(entry.message for entry in match.dropped)
    dataset.attrs |= {key: forecasts.attrs[key] for key in ["title"] if key in forecasts.attrs}
    return Paired(dataset, match, said)


def _usable(array: xr.DataArray, findings: Findings) -> xr.DataArray:
    return with_sound_masks(checked(array), findings)


def _matched(
    forecast: xr.Dataset, obs: xr.DataArray, time_is: str | None, findings: Findings
) -> Paired:
    forecast = with_coords_read(forecast)
    spare = [
        dim for dim, size in forecast.sizes.items() if size == 1 and role(forecast, dim) is None
    ]
    match = match_cases(forecast.squeeze(spare), obs, time_is, findings)
    forecast = match.forecast
    unmatched = without_distribution(
        forecast, [d for d in forecast.dims if d not in match.evidence]
    )
    require_explained(
        forecast, unmatched, findings, "give them that dimension, and dates that xarray can decode"
    )

    coords = gather_coords(obs, match)
    described = forecast["forecast"] if "forecast" in forecast else None
    sides = Sides(
        forecast=statement(forecast.coords.variables, described),
        obs=statement(coords, obs),
        findings=findings,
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
        and (name not in obs.dims or not coord.ndim)
        and coord.attrs.get(ROLE) not in (*TIMES, "lead", *DISTRIBUTIONS)
        and not set(coord.dims) & set(timed)
    }
    dataset = forecast.assign(obs=gather_values(obs, match)).assign_coords(extra)
    return Paired(_with_text_decoded(dataset), match, sides.obs)


def _with_text_decoded(dataset: xr.Dataset) -> xr.Dataset:
    for name, coord in list(dataset.coords.items()):
        if coord.dtype.kind == "S":
            labels = xr.Variable("label", [text(label) for label in coord.values.ravel()])
            decoded_labels = labels.values.reshape(coord.shape)
            dataset = dataset.assign_coords({name: (coord.dims, decoded_labels, coord.attrs)})
    return dataset


def _with_shared_units(
    forecast: xr.DataArray, obs: xr.DataArray, findings: Findings
) -> tuple[xr.DataArray, xr.DataArray]:
    """Both with units if either has them, so that the assumption is made here and only here."""
    # Probabilities have the variable's units on their thresholds.
    axis = next(iter(dims_with(forecast, "threshold")), None)
    ours, theirs = (
        units_of((forecast if axis is None else forecast[axis]).attrs),
        units_of(obs.attrs),
    )
    if ours and not theirs:
        doubt_unstated_units("obs", ours, findings)
        obs = obs.assign_attrs(units_attrs(ours))
    elif theirs and not ours:
        doubt_unstated_units("forecast" if axis is None else axis, theirs, findings)
        if axis is None:
            forecast = forecast.assign_attrs(units_attrs(theirs))
        elif axis in forecast.coords:
            forecast = forecast.assign_coords(
                {axis: forecast[axis].assign_attrs(units_attrs(theirs))}
            )
    return forecast, obs


def _in_units(forecast: xr.DataArray, units: str | None) -> xr.DataArray:
    if dims_with(forecast, "threshold"):
        return forecast  # probabilities: their thresholds are converted when they are used
    convert = conversion(units_of(forecast.attrs), units, "the forecasts")
    return forecast if convert == IDENTITY else decoded(streamed(forecast), convert, units)
