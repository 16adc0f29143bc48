"""Ensemble model output statistics (EMOS): a distribution made of an ensemble's mean and spread."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing, require_choice
from xtailcal._flags import require_known_version
from xtailcal._types import Array, Dims, Quantity
from xtailcal.arguments import require_paired
from xtailcal.cf.chunks import choose_chunks, streamed
from xtailcal.cf.labels import conform
from xtailcal.cf.roles import pooled_by_default, require_dims, stacked_levels
from xtailcal.cf.storage import Storage, decoded
from xtailcal.cf.times import valid_times_if_known
from xtailcal.cf.units import IDENTITY, to_number, units_attrs, units_of
from xtailcal.forecasts import CRPS_CONSTANTS, Field, Parametric, Source, fingerprint
from xtailcal.postprocess._minimising import SEASONAL_TERMS, EmosFit, fit_one
from xtailcal.postprocess._moments import ensemble_moments
from xtailcal.results import file_attrs, savable_coord, with_stacked

_LONG_NAMES = {
    "a": "intercept of the location",
    "b": "slope of the location in the ensemble mean",
    "c": "intercept of the scale",
    "d": "slope of the scale in the ensemble standard deviation",
    "shape": "shape, positive for a heavy tail",
    "crps": "mean CRPS over the training cases",
    "converged": "whether the fit reached a minimum",
    "n_cases": "number of training cases",
} | {
    f"{name}_{wave[:3]}": f"amplitude of the annual {wave} in the {part}"
    for name, part in {"a": "intercept", "b": "slope", "scale": "logarithm of the scale"}.items()
    for wave in ("cosine", "sine")
}
# Of the fields of `EmosFit`.
_DTYPES = [np.float64] * 6 + [np.bool_, np.int64] + [np.float64] * len(SEASONAL_TERMS)
# A release that reads only version 1 would pass over the seasonal terms.
_SEASONAL_FORMAT_VERSION = 2
# A fit costs far more than reading its cases, so chunks are small, to share out the work.
_CHUNK_BYTES = 2**19


def fit_emos(
    members: xr.DataArray,
    obs: xr.DataArray,
    family: str = "logistic",
    *,
    dim: Dims = None,
    censor_below: Quantity | None = None,
    member_dim: str | None = None,
    seasonal: bool = False,
) -> xr.Dataset:
    """Fit ensemble model output statistics (EMOS).

    The forecast distribution has the location ``a + b * mean`` and the scale ``c + d * sd``, from
    the ensemble's mean and standard deviation. The coefficients minimise the mean continuous ranked
    probability score (CRPS).

    Parameters
    ----------
    members : DataArray
        The ensemble of the training archive, as `pair` gives it.
    obs : DataArray
        Its observations.
    family : {"logistic", "gev", "normal"}
        The distribution. The generalized extreme value (GEV) law also has a constant ``shape``.
    dim : str or list of str, optional
        The dimensions to train over. Each place along the others gets its own fit. By default they
        are the starts and any reforecast years.
    censor_below : float or str, optional
        The least value that can be observed, which is 0 for precipitation.
    member_dim : str, optional
        The dimension of the members. Inferred if only one qualifies.
    seasonal : bool
        Let ``a``, ``b`` and the logarithm of the scale each follow one annual wave, by the valid
        time. That adds ``a_cos``, ``a_sin``, ``b_cos``, ``b_sin``, ``scale_cos`` and
        ``scale_sin``. They are 0 where there are under 100 cases, or none for three months.

    Returns
    -------
    Dataset
        ``a``, ``b``, ``c``, ``d``, the GEV's ``shape``, the training ``crps``, ``converged`` and
        ``n_cases``; lazy for chunked input, and ready for ``to_netcdf``. A place with fewer than 10
        cases, or whose observations are all equal, has NaN coefficients and is not converged.

    Raises
    ------
    InputError
        If the family is unknown, or the members and observations are not on the same cases.

    References
    ----------
    Gneiting, Raftery, Westveld and Goldman (2005), "Calibrated probabilistic forecasting using
    ensemble model output statistics and minimum CRPS estimation", Monthly Weather Review 133.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=2, n_steps=1))
    >>> coefficients = xt.fit_emos(ds["forecast"], ds["obs"], "gev", censor_below=0)
    >>> bool(coefficients["converged"].all())
    True
    """
    require_choice("family", family, CRPS_CONSTANTS)
    if not isinstance(obs, xr.DataArray):
        raise InputError(f"obs must be a DataArray, such as ds['obs'], not '{obs}'.")
    source = Source(xr.Dataset())
    observed = source.field(obs, "obs", "value")
    units = source.units or units_of(getattr(members, "attrs", {}))
    mean, spread = ensemble_moments(members, member_dim, units)
    obs = _paired_obs(observed, members, mean, source)

    floor = -np.inf
    if censor_below is not None:
        floor = to_number(censor_below, units, "censor_below")
        # A dry day that packing has moved just off the floor is still dry.
        obs = obs.where(~(obs <= float(Storage.of(obs).edge(floor, 1))), -np.inf)
    dims = pooled_by_default(mean) if dim is None else require_dims(dim, mean.dims)
    inputs = [mean, spread, obs.broadcast_like(mean)]
    if seasonal:
        inputs.append(xr.DataArray(_angle_in_year(mean).set_dims(dict(mean.sizes))))
    if any(array.chunks is not None for array in inputs):
        chunks = choose_chunks(mean, whole=dims, target=_CHUNK_BYTES)
        inputs = [array.chunk(chunks) for array in inputs]
    fitted = xr.apply_ufunc(
        _fit_each,
        *inputs,
        kwargs={"n_axes": len(dims), "family": family, "floor": floor},
        input_core_dims=[dims] * len(inputs),
        output_core_dims=[[]] * len(EmosFit._fields),
        dask="parallelized",
        output_dtypes=_DTYPES,
        keep_attrs=True,
    )

    result = _as_dataset(fitted, units)
    result = result if seasonal else result.drop_vars(SEASONAL_TERMS)
    result.attrs = file_attrs("EMOS coefficients", _SEASONAL_FORMAT_VERSION if seasonal else 1)
    result.attrs |= {"family": family} | source.log.attrs
    if censor_below is not None:
        result.attrs["censor_below"] = floor
    return result if family == "gev" else result.drop_vars("shape")


def _angle_in_year(cases: xr.DataArray) -> xr.Variable:
    """The day of the year of each valid time, in radians."""
    if (dates := valid_times_if_known(cases)) is None:
        raise InputError(
            "Seasonal EMOS needs the forecasts' dates: give them a time coordinate, and lead times "
            "with units."
        )
    year_length = 360 if dates.dt.calendar == "360_day" else 365.25
    return 2 * np.pi * (dates.dt.dayofyear.variable - 1) / year_length


def _paired_obs(
    observed: Field, members: xr.DataArray, mean: xr.DataArray, source: Source
) -> xr.DataArray:
    """The observed values, in the order of the cases of the ensemble that they must match."""
    if extra := [dim for dim in observed.array.dims if dim not in mean.dims]:
        raise InputError(f"The members lack the observations' {listing(extra)}: pair them first.")
    obs = conform(observed.array, dict(mean.coords))
    member_dim = next(dim for dim in members.dims if dim not in mean.dims)
    ensemble = source.field(members, "members", "value", member_dim)
    require_paired(replace(observed, array=obs), [ensemble], source)
    source.log.emit_warnings()
    return decoded(streamed(obs), IDENTITY, None)


def _as_dataset(fitted: Sequence[xr.DataArray], units: str | None) -> xr.Dataset:
    """The fields of `EmosFit` as variables that save to netCDF."""
    plain = xr.Dataset(dict(zip(EmosFit._fields, fitted, strict=True))).drop_encoding()
    stacked = {dim: plain.indexes[dim] for dim in plain.dims if stacked_levels(plain, dim)}
    coords = {name: savable_coord(coord) for name, coord in plain.coords.variables.items()}
    result = xr.Dataset(
        {name: x.variable for name, x in plain.items()}, with_stacked(coords, stacked)
    )
    for name, long_name in _LONG_NAMES.items():
        own_units = units if name in ("a", "c", "crps", "a_cos", "a_sin") else "1"
        result[name].attrs = {"long_name": long_name} | units_attrs(own_units)
    return result


def _fit_each(*arrays: Array, n_axes: int, family: str, floor: float) -> tuple[Array, ...]:
    """`fit_one` for each place. The last `n_axes` axes of the arrays hold its cases."""
    shape = arrays[0].shape[: arrays[0].ndim - n_axes]
    rows = [array.reshape(math.prod(shape), -1) for array in arrays]
    fits = [
        fit_one(mean, sd, y, angles[0] if angles else None, family, floor)
        for mean, sd, y, *angles in zip(*rows, strict=True)
    ]
    columns = zip(zip(*fits, strict=True), _DTYPES, strict=True)
    return tuple(np.array(column, dtype).reshape(shape) for column, dtype in columns)


def apply_emos(
    coefficients: xr.Dataset, members: xr.DataArray, *, member_dim: str | None = None
) -> Parametric:
    """Make the forecast that fitted EMOS coefficients give for an ensemble.

    Parameters
    ----------
    coefficients : Dataset
        From `fit_emos`, or read back from its file. Stations and leads are matched by label.
    members : DataArray
        The ensemble, which may be of another size than in the training.
    member_dim : str, optional
        The dimension of the members. Inferred if only one qualifies.

    Returns
    -------
    Parametric
        Missing wherever the coefficients are NaN.

    Raises
    ------
    InputError
        If `coefficients` are not those of `fit_emos`, or lack a station or lead of the members.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=2, n_steps=1))
    >>> coefficients = xt.fit_emos(ds["forecast"], ds["obs"], "logistic", censor_below=0)
    >>> xt.apply_emos(coefficients, ds["forecast"])
    Parametric('logistic', loc=<emos_loc>, scale=<emos_scale>, censor_below='0.0 m')
    """
    family = getattr(coefficients, "attrs", {}).get("family")
    if family not in CRPS_CONSTANTS or not {"a", "b", "c", "d"} <= set(coefficients):
        raise InputError("These are not coefficients: give the Dataset that fit_emos returns.")
    require_known_version(coefficients)
    units = units_of(coefficients["a"].attrs)
    mean, spread = ensemble_moments(members, member_dim, units)
    a, b, c, d = (_on_cases(coefficients[name], mean) for name in "abcd")

    def parameter(name: str, values: xr.Variable) -> xr.DataArray:
        attrs = units_attrs(units_of(spread.attrs)) | fingerprint(coefficients)
        return xr.DataArray(values, coords=mean.coords, name=f"emos_{name}", attrs=attrs)

    scale = spread.variable * d + c
    if "a_cos" in coefficients:
        angle = _angle_in_year(mean)

        def wave(name: str) -> xr.Variable:
            of_cos, of_sin = (_on_cases(coefficients[f"{name}_{x}"], mean) for x in ("cos", "sin"))
            return of_cos * np.cos(angle) + of_sin * np.sin(angle)

        a, b, scale = a + wave("a"), b + wave("b"), scale * np.exp(wave("scale"))
    params: dict[str, Any] = {
        "loc": parameter("loc", mean.variable * b + a),
        "scale": parameter("scale", scale),
    }
    if family == "gev":
        shape = _on_cases(coefficients["shape"], mean)
        labels = {dim: mean[dim].variable for dim in shape.dims if dim in mean.coords}
        params["shape"] = xr.DataArray(shape, coords=labels, name="emos_shape")
    floor = coefficients.attrs.get("censor_below")
    if floor is not None:
        floor = f"{floor} {units}" if units and not units[0].isdigit() else float(floor)
    return Parametric(family, censor_below=floor, **params)


def _on_cases(coefficient: xr.DataArray, mean: xr.DataArray) -> xr.Variable:
    """A coefficient for the stations and leads of `mean`, also one of them selected as a scalar."""
    if extra := [
        dim for dim in coefficient.dims if dim not in mean.coords and dim not in mean.dims
    ]:
        raise InputError(
            f"The coefficients vary along {listing(extra)}, which the members lack: "
            "select one value, or pool that dimension in fit_emos."
        )
    selected = [dim for dim in coefficient.dims if dim not in mean.dims]
    labels = dict(mean.expand_dims(selected).coords)
    return conform(streamed(coefficient), labels).squeeze(selected).variable
