"""`fit_tail` and `apply_tail`: a repair of any forecast's tail."""

import numpy as np
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._flags import require_known_version
from xtailcal._types import Array, Dims, Resolution, Tail, Threshold, Variable, Weights
from xtailcal.arguments import Arguments, Cases, Thresholds, resolve_cases
from xtailcal.cf.storage import decoded
from xtailcal.cf.units import units_attrs
from xtailcal.forecasts import Forecast, Forecasts, Repaired, RoundingCells, Splice, require_tail
from xtailcal.methods import Request, described_result, own_names, settings_for
from xtailcal.results import savable_coord
from xtailcal.statistics import Counts, TailFit


def fit_tail(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    obs: Variable | None = None,
    forecast: Forecasts = None,
    dim: Dims = None,
    preserve_dims: Dims = None,
    weights: Weights = None,
    tail: Tail = "upper",
    resolution: Resolution = None,
    seed: int = 0,
) -> xr.Dataset:
    """Fit a repair of how often a forecast exceeds a threshold, and of how far.

    The log odds of an exceedance get an intercept and a slope, by logistic regression. The size of
    the excess gets a scale and a shape, by maximum likelihood. Both are drawn towards no change by
    as much as chance could explain them. `apply_tail` then makes the repaired forecast.

    Parameters
    ----------
    ds : Dataset
        Forecasts and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    threshold : number, str or DataArray
        Where the repaired tail begins: one value, or one for each place.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : Forecast
        It needs an unbounded tail, so an ensemble goes through `fit_emos` or `smooth` first.
    dim : str or list of str, optional
        The dimensions to pool. By default all are pooled.
    preserve_dims : str or list of str, optional
        The dimensions to keep, in place of `dim`.
    weights : str, DataArray or list of these, optional
        Non-negative case weights. ``"coslat"`` is the cosine of latitude, and ``"auto"`` uses
        that only where the latitudes of a grid are pooled. A list is multiplied, as in
        ``["auto", "land"]``.
    tail : {"upper", "lower"}
        ``"lower"`` judges values below the threshold, as for frost or drought.
    resolution : number, str or DataArray, optional
        The step to which the observations are rounded, such as ``"1 mm"`` or ``"1 degF"``. The
        forecast is then judged as a forecast of the rounded value. ``"auto"`` finds the step
        from the observations, and None makes no allowance.
    seed : int
        Seeds the random draws at jumps of the forecast distribution, and all resampling.

    Returns
    -------
    Dataset
        The coefficients ``a``, ``b``, ``c``, ``d``, ``onset``, ``xi`` and ``knee``, with their
        ``threshold``, ready for ``to_netcdf``. ``flag`` is 1 where there were fewer than 15
        exceedances, and 2 where there was no fault to repair. The forecast is then left as it is.

    Raises
    ------
    InputError
        If the forecast has no tail to repair, or there is not exactly one finite threshold.

    References
    ----------
    docs/recalibration.md has the formulas, and what they gain on real forecasts.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> int(xt.fit_tail(ds, 2, forecast=forecasts["extremist"])["flag"])
    0
    """
    cases = resolve_cases(
        Arguments(
            ds,
            obs=obs,
            forecast=forecast,
            dim=dim,
            preserve_dims=preserve_dims,
            weights=weights,
            tail=tail,
            resolution=resolution,
            seed=seed,
        )
    )
    if cases.has_named_models:
        raise InputError("fit_tail repairs one forecast: give it alone, and not in a dict.")
    require_tail(cases.models[0])
    thresholds = cases.thresholds(threshold).by_case(cases.is_lazy)
    if thresholds.size != 1:
        raise InputError(
            "A tail is spliced at one threshold, and repaired at all beyond it: give one."
        )
    if cases.strata:
        raise InputError("A sparse table's coefficients are pooled: leave out preserve_dims.")
    splice = _splice_point(cases, thresholds)

    unlabelled = Thresholds(thresholds.field, sizes={}, coords={})
    names = own_names([*TailFit.variables, "n_cases", "n_exceedances"])
    result = described_result(
        cases, [Request(unlabelled, [TailFit, Counts], names)], settings_for(cases)
    )

    # The threshold may vary along dimensions that the coefficients are pooled over.
    result = result.drop_vars("local_threshold", errors="ignore")
    labels = {
        dim: savable_coord(cases.coords[dim].variable)
        for dim in splice.dims
        if dim in cases.coords and dim not in result.coords
    }
    result = result.assign_coords(labels).assign(threshold=splice)
    del result.attrs["level"], result.attrs["threshold_dims"]
    return result.assign_attrs(title="Tail coefficients")


def _splice_point(cases: Cases, thresholds: Thresholds) -> xr.Variable:
    """The threshold in the observations' units. With rounding, the edge of its cell."""
    given = thresholds.field
    values = decoded(given.array, given.storage.convert, None).variable.squeeze(given.core)
    if values.chunks is None and np.isinf(values.values).any():
        raise InputError(
            "A tail is spliced at a finite threshold: give one that some cases exceed."
        )
    if cases.rounding is not None:

        @np.errstate(all="ignore")
        def edge(threshold: Array, step: Array, origin: Array) -> Array:
            return RoundingCells(step, origin).edge(threshold, sign)

        sign = cases.sign
        step = cases.aligned(cases.rounding.step).array.variable
        origin = cases.aligned(cases.rounding.origin).array.variable
        values = xr.apply_ufunc(edge, values, step, origin, dask="parallelized")
    attrs = {"long_name": "threshold of the splice"} | units_attrs(cases.source.units)
    return xr.Variable(values.dims, values.data, attrs)


def apply_tail(coefficients: xr.Dataset, forecast: Forecast | Variable) -> Forecast:
    """Make the forecast with its tail repaired, which is usable wherever a forecast is.

    Parameters
    ----------
    coefficients : Dataset
        From `fit_tail`, or read back from its file. Stations and leads are matched by label, and
        the threshold is converted to the units of the data.
    forecast : Forecast
        Of the kind that the coefficients were fitted on.

    Returns
    -------
    Forecast
        Beyond the threshold it has the repaired tail. Short of it, it keeps its shape.

    Raises
    ------
    InputError
        If `coefficients` are not those of `fit_tail`. Once the forecast is used, also for a station
        or lead without coefficients, or a forecast without a tail.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> coefficients = xt.fit_tail(ds, 2, forecast=forecasts["extremist"])
    >>> repaired = xt.apply_tail(coefficients, forecasts["extremist"])
    >>> xt.occurrence_ratio(ds, [2, 5], forecast=repaired).values.round(1)
    array([1., 1.])
    """
    are_coefficients = (
        isinstance(coefficients, xr.Dataset)
        and {*Splice._fields, "threshold"} <= set(coefficients.variables)
        and "tail" in coefficients.attrs
    )
    if not are_coefficients:
        raise InputError("These are not coefficients: give the Dataset that fit_tail returns.")
    require_known_version(coefficients)
    return Repaired(coefficients, forecast)
