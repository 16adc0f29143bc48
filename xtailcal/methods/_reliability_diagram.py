"""`reliability`: do exceedances follow their forecast probabilities?"""

from collections.abc import Collection

import xarray as xr

from xtailcal._types import (
    Block,
    By,
    Dims,
    Duration,
    Record,
    Resolution,
    Tail,
    Threshold,
    Variable,
    Weights,
)
from xtailcal.arguments import Arguments, resolve_cases
from xtailcal.forecasts import Forecasts
from xtailcal.methods._calculation import Request, own_names, settings_for
from xtailcal.methods._defaults import Asked, thresholds_or_default
from xtailcal.methods._provenance import described_result, records_call
from xtailcal.results import ResultKind
from xtailcal.statistics import BIN_CENTRES, Counts, Reliability


@records_call
def reliability(
    ds: xr.Dataset,
    threshold: Threshold | None = None,
    *,
    quantile: float | Collection[float] | None = None,
    climatology: Record | None = None,
    return_period: Duration | Collection[Duration] | None = None,
    level: float = 0.95,
    block: Block = "auto",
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
    """Estimate how often an exceedance follows each forecast probability.

    The curve is the isotonic regression of ``1{y > t}`` on the forecast probability, for the
    observation y and the threshold t. It splits the Brier score into miscalibration, less
    discrimination, plus uncertainty.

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
    quantile : float or list of float, optional
        Use each place's own climatological quantiles at these levels in place of `threshold`.
        With neither, the highest levels that leave enough exceedances are used.
    climatology : DataArray or path, optional
        A longer record of the observed variable. `quantile` then means its quantiles, and
        ``quantile=1`` its records. They follow the time of year if it has a strong seasonal cycle.
    return_period : str or list of str, optional
        In place of `quantile`: the level that is passed so often on average, such as ``"2 years"``.
    level : float
        The confidence level of intervals and bands.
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
        ``brier``, ``miscalibration``, ``discrimination`` and ``uncertainty``; the counts of cases
        and exceedances; and along ``probability``, NaN in bins without cases:

        - ``forecast_probability`` and ``observed_frequency``, which make the curve;
        - ``case_share``, the share of the cases in each bin;
        - ``band_lower`` and ``band_upper``, between which a calibrated forecast's curve would lie.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    References
    ----------
    Dimitriadis, Gneiting and Jordan (2021), "Stable reliability diagrams for probabilistic
    classifiers", PNAS 118.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(20_000)
    >>> parts = xt.reliability(ds, 3, forecast=forecasts["climatological"])
    >>> round(float(parts["discrimination"]), 9)
    0.0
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
    names = own_names([*Reliability.variables, "n_cases", "n_exceedances", "expected_exceedances"])
    request = Request(
        thresholds_or_default(cases, Asked(threshold, quantile, climatology, return_period)),
        [Reliability, Counts],
        names,
    )
    attrs = {"long_name": "forecast probability of an exceedance", "units": "1"}
    settings = settings_for(
        cases, other_axes=[xr.Variable("probability", BIN_CENTRES, attrs)], level=level
    )
    result = described_result(cases, [request], settings, with_quality_flags=True)
    return result.assign_attrs(
        ResultKind.RELIABILITY.attrs, title="Reliability of exceedance probabilities"
    )
