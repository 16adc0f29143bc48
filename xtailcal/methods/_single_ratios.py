"""The paper's ratios and distances, one at a time."""

from typing import Literal

import xarray as xr

from xtailcal._errors import require_choice
from xtailcal._types import By, Dims, Grid, Ratio, Resolution, Tail, Threshold, Variable, Weights
from xtailcal.arguments import Arguments, resolve_cases
from xtailcal.forecasts import Forecasts
from xtailcal.methods._calculation import calculate, calibration_request, own_names, settings_for

_DISTANCES = {
    "combined": "sup_distance",
    "severity": "ks_statistic",
    "occurrence": "occurrence_distance",
}


def combined_ratio(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    u: Grid | None = None,
    obs: Variable | None = None,
    forecast: Forecasts = None,
    dim: Dims = None,
    preserve_dims: Dims = None,
    by: By = None,
    weights: Weights = None,
    tail: Tail = "upper",
    resolution: Resolution = None,
    seed: int = 0,
) -> xr.DataArray:
    """Compute the combined ratio, which judges occurrence and severity together.

    It is ``R(u) = sum 1{y > t, z <= u} / sum S(t)``, where y is the observation, t the threshold,
    S the forecast's survival function, and z the excess probability integral transform (PIT) that
    `excess_pit` gives.

    Parameters
    ----------
    ds : Dataset
        Forecasts and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    threshold : number, str, list or DataArray
        The threshold t, such as ``5`` (in the observations' units) or ``"5 mm"``. A list adds the
        dimension ``threshold``. A DataArray or a file is matched to the cases' places and valid
        times, also by ``month`` or ``dayofyear``, and keeps its other dimensions. With ``-inf``
        every case exceeds, which is standard calibration.
    u : list of float, optional
        Excess PIT values at which the calibration curves are evaluated. By default 0, 0.01,
        ..., 1.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray, Forecast or dict of these, optional
        A variable of members, quantiles or probabilities, or an object such as `Parametric`.
        Inferred if only one variable qualifies. A dict adds the dimension ``model``, and all its
        models are judged on the cases that they share.
    dim : str or list of str, optional
        The dimensions to pool. By default all are pooled.
    preserve_dims : str or list of str, optional
        The dimensions to keep, in place of `dim`.
    by : str, DataArray, list of these or dict of Groupers, optional
        Strata to judge separately, as `Dataset.groupby` takes them, such as ``"time.season"``.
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
    DataArray
        Along ``u``. It lies on the diagonal for a tail calibrated forecast.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> xt.combined_ratio(ds, 2, u=[0.5, 1], forecast=forecasts["ideal"]).values.round(1)
    array([0.5, 1. ])
    """
    return _one_variable(
        Arguments(
            ds,
            obs=obs,
            forecast=forecast,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
            tail=tail,
            resolution=resolution,
            seed=seed,
        ),
        threshold,
        "combined_ratio",
        u=u,
    )


def severity_ratio(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    u: Grid | None = None,
    obs: Variable | None = None,
    forecast: Forecasts = None,
    dim: Dims = None,
    preserve_dims: Dims = None,
    by: By = None,
    weights: Weights = None,
    tail: Tail = "upper",
    resolution: Resolution = None,
    seed: int = 0,
) -> xr.DataArray:
    """Compute the severity ratio, which judges the size of the exceedances.

    It is ``sum 1{y > t, z <= u} / sum 1{y > t}``, where y is the observation, t the threshold, and
    z the excess probability integral transform (PIT) that `excess_pit` gives.

    Parameters
    ----------
    ds : Dataset
        Forecasts and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    threshold : number, str, list or DataArray
        The threshold t, such as ``5`` (in the observations' units) or ``"5 mm"``. A list adds the
        dimension ``threshold``. A DataArray or a file is matched to the cases' places and valid
        times, also by ``month`` or ``dayofyear``, and keeps its other dimensions. With ``-inf``
        every case exceeds, which is standard calibration.
    u : list of float, optional
        Excess PIT values at which the calibration curves are evaluated. By default 0, 0.01,
        ..., 1.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray, Forecast or dict of these, optional
        A variable of members, quantiles or probabilities, or an object such as `Parametric`.
        Inferred if only one variable qualifies. A dict adds the dimension ``model``, and all its
        models are judged on the cases that they share.
    dim : str or list of str, optional
        The dimensions to pool. By default all are pooled.
    preserve_dims : str or list of str, optional
        The dimensions to keep, in place of `dim`.
    by : str, DataArray, list of these or dict of Groupers, optional
        Strata to judge separately, as `Dataset.groupby` takes them, such as ``"time.season"``.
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
    DataArray
        Along ``u``. It lies below the diagonal if the forecast's tail is too light, and above it
        if too heavy. It is NaN without exceedances.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> xt.severity_ratio(ds, 2, u=[0.5], forecast=forecasts["extremist"]).values.round(1)
    array([0.6])
    """
    return _one_variable(
        Arguments(
            ds,
            obs=obs,
            forecast=forecast,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
            tail=tail,
            resolution=resolution,
            seed=seed,
        ),
        threshold,
        "severity_ratio",
        u=u,
    )


def occurrence_ratio(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    obs: Variable | None = None,
    forecast: Forecasts = None,
    dim: Dims = None,
    preserve_dims: Dims = None,
    by: By = None,
    weights: Weights = None,
    tail: Tail = "upper",
    resolution: Resolution = None,
    seed: int = 0,
) -> xr.DataArray:
    """Compute the occurrence ratio: exceedances observed over exceedances forecast.

    It is ``sum 1{y > t} / sum S(t)``, where y is the observation, t the threshold, and S the
    forecast's survival function.

    Parameters
    ----------
    ds : Dataset
        Forecasts and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    threshold : number, str, list or DataArray
        The threshold t, such as ``5`` (in the observations' units) or ``"5 mm"``. A list adds the
        dimension ``threshold``. A DataArray or a file is matched to the cases' places and valid
        times, also by ``month`` or ``dayofyear``, and keeps its other dimensions. With ``-inf``
        every case exceeds, which is standard calibration.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray, Forecast or dict of these, optional
        A variable of members, quantiles or probabilities, or an object such as `Parametric`.
        Inferred if only one variable qualifies. A dict adds the dimension ``model``, and all its
        models are judged on the cases that they share.
    dim : str or list of str, optional
        The dimensions to pool. By default all are pooled.
    preserve_dims : str or list of str, optional
        The dimensions to keep, in place of `dim`.
    by : str, DataArray, list of these or dict of Groupers, optional
        Strata to judge separately, as `Dataset.groupby` takes them, such as ``"time.season"``.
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
    DataArray
        Above 1 if exceedances are forecast too rarely, and below 1 if too often.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> xt.occurrence_ratio(ds, [2], forecast=forecasts["extremist"]).values.round(1)
    array([0.7])
    """
    return _one_variable(
        Arguments(
            ds,
            obs=obs,
            forecast=forecast,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
            tail=tail,
            resolution=resolution,
            seed=seed,
        ),
        threshold,
        "occurrence_ratio",
    )


def marginal_difference(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    x: Grid,
    ratio: Literal["combined", "severity"] = "combined",
    obs: Variable | None = None,
    forecast: Forecasts = None,
    dim: Dims = None,
    preserve_dims: Dims = None,
    by: By = None,
    weights: Weights = None,
    tail: Tail = "upper",
    resolution: Resolution = None,
    seed: int = 0,
) -> xr.DataArray:
    """Compute the observed distribution of the excesses less the mean forecast one.

    This is the term inside the supremum of marginal tail calibration. With y the observation, t the
    threshold and S the forecast's survival function, it is ``sum 1{t < y <= t + x} / d``, less the
    mean over the exceedances of ``1 - S(t + x) / S(t)``.

    Parameters
    ----------
    ds : Dataset
        Forecasts and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    threshold : number, str, list or DataArray
        The threshold t, such as ``5`` (in the observations' units) or ``"5 mm"``. A list adds the
        dimension ``threshold``. A DataArray or a file is matched to the cases' places and valid
        times, also by ``month`` or ``dayofyear``, and keeps its other dimensions. With ``-inf``
        every case exceeds, which is standard calibration.
    x : list of float or str
        Excesses over the threshold. At an infinite threshold they are values of the variable.
    ratio : {"combined", "severity"}
        Whether the divisor d is the expected or the observed number of exceedances.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray, Forecast or dict of these, optional
        A variable of members, quantiles or probabilities, or an object such as `Parametric`.
        Inferred if only one variable qualifies. A dict adds the dimension ``model``, and all its
        models are judged on the cases that they share.
    dim : str or list of str, optional
        The dimensions to pool. By default all are pooled.
    preserve_dims : str or list of str, optional
        The dimensions to keep, in place of `dim`.
    by : str, DataArray, list of these or dict of Groupers, optional
        Strata to judge separately, as `Dataset.groupby` takes them, such as ``"time.season"``.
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
    DataArray
        Along ``x``. It is zero for a marginally tail calibrated forecast.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> difference = xt.marginal_difference(ds, 2, x=[1, 2], forecast=forecasts["ideal"])
    >>> bool(abs(difference).max() < 0.03)
    True
    """
    require_choice("ratio", ratio, ("combined", "severity"))
    difference = _one_variable(
        Arguments(
            ds,
            obs=obs,
            forecast=forecast,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
            tail=tail,
            resolution=resolution,
            seed=seed,
        ),
        threshold,
        f"marginal_{ratio}",
        x=x,
    )
    return difference.rename("marginal_difference")


def sup_distance(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    ratio: Ratio = "combined",
    obs: Variable | None = None,
    forecast: Forecasts = None,
    dim: Dims = None,
    preserve_dims: Dims = None,
    by: By = None,
    weights: Weights = None,
    tail: Tail = "upper",
    resolution: Resolution = None,
    seed: int = 0,
) -> xr.DataArray:
    """Compute the largest distance of a ratio from its ideal value.

    For the combined and the severity ratio R, it is the exact supremum of ``|R(u) - u|`` over
    [0, 1]. For the occurrence ratio it is the distance from 1.

    Parameters
    ----------
    ds : Dataset
        Forecasts and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    threshold : number, str, list or DataArray
        The threshold t, such as ``5`` (in the observations' units) or ``"5 mm"``. A list adds the
        dimension ``threshold``. A DataArray or a file is matched to the cases' places and valid
        times, also by ``month`` or ``dayofyear``, and keeps its other dimensions. With ``-inf``
        every case exceeds, which is standard calibration.
    ratio : {"combined", "severity", "occurrence"}
        The ratio whose distance is wanted.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray, Forecast or dict of these, optional
        A variable of members, quantiles or probabilities, or an object such as `Parametric`.
        Inferred if only one variable qualifies. A dict adds the dimension ``model``, and all its
        models are judged on the cases that they share.
    dim : str or list of str, optional
        The dimensions to pool. By default all are pooled.
    preserve_dims : str or list of str, optional
        The dimensions to keep, in place of `dim`.
    by : str, DataArray, list of these or dict of Groupers, optional
        Strata to judge separately, as `Dataset.groupby` takes them, such as ``"time.season"``.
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
    DataArray
        Zero for a tail calibrated forecast, but for sampling noise.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> xt.sup_distance(ds, [2], forecast=forecasts["extremist"]).values.round(1)
    array([0.3])
    """
    require_choice("ratio", ratio, _DISTANCES)
    return _one_variable(
        Arguments(
            ds,
            obs=obs,
            forecast=forecast,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
            tail=tail,
            resolution=resolution,
            seed=seed,
        ),
        threshold,
        _DISTANCES[ratio],
    ).rename("sup_distance")


def _one_variable(
    arguments: Arguments,
    threshold: Threshold,
    name: str,
    *,
    u: Grid | None = None,
    x: Grid | None = None,
) -> xr.DataArray:
    cases = resolve_cases(arguments)
    request = calibration_request(cases, cases.thresholds(threshold), own_names([name]))
    return calculate(cases, [request], settings_for(cases, u=u, x=x))[name]
