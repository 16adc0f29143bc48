"""Confidence intervals and tests, one at a time."""

from typing import Literal

import xarray as xr

from xtailcal._errors import InputError, require_choice
from xtailcal._types import (
    Block,
    By,
    Dims,
    Grid,
    Ratio,
    Resolution,
    Tail,
    Threshold,
    Variable,
    Weights,
)
from xtailcal.arguments import Arguments, Cases, resolve_cases
from xtailcal.engine import Settings
from xtailcal.forecasts import Forecasts
from xtailcal.methods._calculation import (
    TEST_RESAMPLES,
    calibration_request,
    own_names,
    settings_for,
)
from xtailcal.methods._provenance import described_result
from xtailcal.statistics import BootstrapCurves, BootstrapOccurrence


def confidence_interval(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    ratio: Ratio = "combined",
    u: Grid | None = None,
    level: float = 0.95,
    method: Literal["delta", "bootstrap"] = "delta",
    n_resamples: int = 999,
    block: Block = None,
    obs: Variable | None = None,
    forecast: Forecasts = None,
    dim: Dims = None,
    preserve_dims: Dims = None,
    by: By = None,
    weights: Weights = None,
    tail: Tail = "upper",
    resolution: Resolution = None,
    seed: int = 0,
) -> xr.Dataset:
    """Compute one of the paper's ratios with its pointwise confidence interval.

    `evaluate` defines the ratios. With `block`, whole blocks are left out or resampled, so that the
    interval holds for cases that depend on each other.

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
        The ratio to estimate.
    u : list of float, optional
        Excess PIT values at which the calibration curves are evaluated. By default 0, 0.01,
        ..., 1.
    level : float
        The confidence level of intervals and bands.
    method : {"delta", "bootstrap"}
        The paper's delta method, or the percentile bootstrap of cases or blocks.
    n_resamples : int
        The number of resamples.
    block : str, list of str or dict, optional
        Which cases may depend on each other. ``"time"`` keeps those of one start together,
        ``{"time": 10}`` those of ten starts, ``{"time": "30D"}`` those of a duration, and
        ``"time.year"`` those of a calendar unit. ``"auto"`` finds a length from the lead times
        and the observations. With None, all cases are taken as independent.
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
    Dataset
        ``estimate``, ``lower`` and ``upper``, and the flag ``reason`` for limits that are NaN.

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
    >>> extremist = forecasts["extremist"]
    >>> bool(xt.confidence_interval(ds, 2, ratio="occurrence", forecast=extremist)["upper"] < 1)
    True
    """
    require_choice("ratio", ratio, ("combined", "severity", "occurrence"))
    require_choice("method", method, ("delta", "bootstrap"))
    cases = resolve_cases(
        Arguments(
            ds,
            obs=obs,
            forecast=forecast,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
            block=block,
            tail=tail,
            resolution=resolution,
            seed=seed,
        )
    )
    names = {
        "estimate": f"{ratio}_ratio",
        "lower": f"{ratio}_ratio_lower",
        "upper": f"{ratio}_ratio_upper",
        "reason": "interval_reason",
    }
    others = [BootstrapOccurrence, BootstrapCurves] if method == "bootstrap" else []
    request = calibration_request(cases, cases.thresholds(threshold), names, *others)
    settings = settings_for(cases, u=u, level=level, n_resamples=n_resamples)
    return described_result(cases, [request], settings).assign_attrs(method=method)


def binomial_test(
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
) -> xr.Dataset:
    """Test whether exceedances come as often as forecast, by the two-sided binomial test.

    The probability of success is the mean forecast probability of an exceedance. The test assumes
    independent cases.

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
    weights : None
        The test takes no weights. `calibration_test` does.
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
        ``statistic`` (the share of cases that exceed), ``pvalue`` and ``n_exceedances``.

    Raises
    ------
    InputError
        If the cases are weighted, or an argument or the data cannot be evaluated.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> bool(xt.binomial_test(ds, 2, forecast=forecasts["extremist"])["pvalue"] < 0.01)
    True
    """
    cases = resolve_cases(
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
        )
    )
    _require_unweighted(cases, "binomial_test")
    names = {"statistic": "exceedance_frequency", "pvalue": "binomial_pvalue"}
    return _test(cases, threshold, names, settings_for(cases))


def ks_test(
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
) -> xr.Dataset:
    """Test whether exceedances are as large as forecast, by the Kolmogorov-Smirnov test.

    It is the two-sided test that the excess probability integral transforms, which `excess_pit`
    gives, are uniform. It assumes independent cases.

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
    weights : None
        The test takes no weights. `calibration_test` does.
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
        ``statistic``, ``pvalue`` and ``n_exceedances``.

    Raises
    ------
    InputError
        If the cases are weighted, or an argument or the data cannot be evaluated.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> bool(xt.ks_test(ds, 2, forecast=forecasts["extremist"])["pvalue"] < 0.01)
    True
    """
    cases = resolve_cases(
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
        )
    )
    _require_unweighted(cases, "ks_test")
    names = {"statistic": "ks_statistic", "pvalue": "ks_pvalue"}
    return _test(cases, threshold, names, settings_for(cases))


def calibration_test(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    level: float = 0.95,
    n_resamples: int = TEST_RESAMPLES,
    block: Block = None,
    obs: Variable | None = None,
    forecast: Forecasts = None,
    dim: Dims = None,
    preserve_dims: Dims = None,
    by: By = None,
    weights: Weights = None,
    tail: Tail = "upper",
    resolution: Resolution = None,
    seed: int = 0,
) -> xr.Dataset:
    """Test occurrence and severity together, by the whole combined ratio.

    The statistic is ``sqrt(sum S(t)) sup |R(u) - u|``, where R is the `combined_ratio` and S(t) the
    forecast probability of an exceedance. It takes weights, and with `block` it holds for cases
    that depend on each other.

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
    level : float
        The confidence level of intervals and bands.
    n_resamples : int
        The number of resamples.
    block : str, list of str or dict, optional
        Which cases may depend on each other. ``"time"`` keeps those of one start together,
        ``{"time": 10}`` those of ten starts, ``{"time": "30D"}`` those of a duration, and
        ``"time.year"`` those of a calendar unit. ``"auto"`` finds a length from the lead times
        and the observations. With None, all cases are taken as independent.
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
    Dataset
        ``statistic``, ``pvalue`` and ``n_exceedances``; ``band``, the half-width of the
        simultaneous band round the diagonal; and the flag ``reason`` for a p-value that is NaN.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    References
    ----------
    docs/verdicts.md derives the test, and measures its level and power.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> bool(xt.calibration_test(ds, 2, forecast=forecasts["extremist"])["pvalue"] < 0.01)
    True
    """
    cases = resolve_cases(
        Arguments(
            ds,
            obs=obs,
            forecast=forecast,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
            block=block,
            tail=tail,
            resolution=resolution,
            seed=seed,
        )
    )
    names = {name: f"calibration_{name}" for name in ("statistic", "pvalue", "band", "reason")}
    return _test(cases, threshold, names, settings_for(cases, level=level, n_resamples=n_resamples))


def _require_unweighted(cases: Cases, test: str) -> None:
    if cases.weights is not None:
        raise InputError(f"{test} needs unweighted cases: calibration_test takes weights.")


def _test(
    cases: Cases, threshold: Threshold, names: dict[str, str], settings: Settings
) -> xr.Dataset:
    names = names | own_names(["n_exceedances"])
    return described_result(
        cases, [calibration_request(cases, cases.thresholds(threshold), names)], settings
    )
