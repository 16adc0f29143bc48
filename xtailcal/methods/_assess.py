"""`assess`: can the forecast be trusted for extremes?"""

from collections.abc import Collection

import xarray as xr

from xtailcal._cutoffs import DEFAULT_TOLERANCE
from xtailcal._types import (
    Block,
    By,
    Dims,
    Duration,
    Grid,
    ObservationError,
    Record,
    Resolution,
    Tail,
    Threshold,
    Variable,
    Weights,
)
from xtailcal.arguments import Arguments
from xtailcal.forecasts import Forecasts
from xtailcal.methods._calculation import settings_for
from xtailcal.methods._defaults import Asked, thresholds_or_default, u_or_default, with_defaults
from xtailcal.methods._evaluate import evaluation
from xtailcal.methods._provenance import records_call
from xtailcal.methods._verdict_result import VerdictPlan
from xtailcal.results import ResultKind, checked_tolerance, with_status


@records_call
def assess(
    ds: xr.Dataset,
    threshold: Threshold | None = None,
    *,
    quantile: float | Collection[float] | None = None,
    climatology: Record | None = None,
    return_period: Duration | Collection[Duration] | None = None,
    sweep: Threshold | bool | None = None,
    u: Grid | None = None,
    x: Grid | None = None,
    level: float = 0.95,
    block: Block = "auto",
    obs: Variable | None = None,
    forecast: Forecasts = None,
    dim: Dims = None,
    preserve_dims: Dims = None,
    by: By = None,
    weights: Weights = "auto",
    tail: Tail = "upper",
    resolution: Resolution = "auto",
    observation_error: ObservationError = None,
    tolerance: float = DEFAULT_TOLERANCE,
    trust_range: bool = True,
    seed: int = 0,
) -> xr.Dataset:
    """Test whether a probabilistic forecast can be trusted for extremes.

    Two things are checked at each threshold t. *Occurrence*: do observations exceed t as often as
    the forecast says? *Severity*: when they do, are they as large as it says? For the second, each
    exceedance y gets an excess probability integral transform (PIT), ``1 - S(y) / S(t)``, where S
    is the forecast's survival function. These PITs are uniform if the forecast's tail is right.

    Faults can cancel when cases are pooled. So both checks are also made for each range of forecast
    probability, lead, season, region and place, under one error rate. `findings` lists them.

    The quantities are those of `evaluate`, but every argument that is left open is chosen so that
    a perfect forecast passes: ensembles are judged by ranks, cases that share their weather are
    blocked, and rounding of the observations is allowed for. The observations are read to make
    these choices. The forecasts stay lazy if they are chunked.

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
        With neither, the highest levels that leave enough exceedances are used, and they follow
        the time of year if the observations have a strong seasonal cycle.
    climatology : DataArray or path, optional
        A longer record of the observed variable. `quantile` then means its quantiles, and
        ``quantile=1`` its records. They follow the time of year if it has a strong seasonal cycle.
    return_period : str or list of str, optional
        In place of `quantile`: the level that is passed so often on average, such as ``"2 years"``.
    sweep : bool, int, list or DataArray, optional
        Further thresholds at which only the occurrence ratio is computed. An integer n gives n
        evenly spaced thresholds between the lowest and the highest finite one; True means 101.
    u : list of float, optional
        Excess PIT values at which the calibration curves are evaluated. By default 0, 0.01,
        ..., 1.
    x : list of float or str, optional
        Excesses over the threshold at which the marginal differences are evaluated. At an
        infinite threshold they are values of the variable itself.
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
    observation_error : number, str or DataArray, optional
        The standard deviation of the observations' error, such as ``"0.5 K"``. The forecast is
        then judged as a forecast of the reading, which is the true value plus normal noise.
    tolerance : float
        The factor on the number of events that does not matter in practice. A fault whose
        confidence intervals lie within it has the status ``minor``.
    trust_range : bool
        Whether to examine a rising series of thresholds too, from the lowest up to where the events
        run out. `trust_range` lists it, and a fault in it counts for the threshold below.
    seed : int
        Seeds the random draws at jumps of the forecast distribution, and all resampling.

    Returns
    -------
    Dataset
        Pass it to `summary` for a verdict on each row, or to `findings`, `misses` or `report`. Its
        main variables are:

        - ``occurrence_ratio``: exceedances observed over exceedances forecast, ideally 1;
        - ``severity_ratio``: the distribution function of the excess PITs, ideally ``u``;
        - ``combined_ratio``: their product, ideally ``u``;
        - ``mean_excess_pit``: above 0.5 if the forecast's tail is too light;
        - the ``_lower`` and ``_upper`` confidence limits of each, NaN where they would not cover;
        - ``overall_pvalue``: the p-value that verdicts follow, which covers all groups of cases;
        - ``n_unforeseen`` and ``expected_unforeseen``: exceedances that no member had, or that
          were given under 1%, and how many of them a calibrated forecast would have;
        - ``n_cases``, ``n_exceedances``, ``expected_exceedances`` and ``independent_events``;
        - ``body_shift`` and ``body_spread``: the bias and spread of the whole forecast.

        The attribute ``choices`` says what was chosen and why. docs/results.md lists the rest.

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
    >>> result = xt.assess(ds, 2, forecast=forecasts["extremist"])
    >>> round(float(result["occurrence_ratio"]), 1)
    0.7
    >>> xt.summary(result)["status"].item()
    'fault'
    """
    tolerance = checked_tolerance(tolerance)
    cases = with_defaults(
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
            observation_error=observation_error,
            seed=seed,
        )
    )
    thresholds = thresholds_or_default(
        cases, Asked(threshold, quantile, climatology, return_period)
    )
    settings = settings_for(cases, u=u_or_default(cases, u), x=x, level=level, cautious=True)
    plan = VerdictPlan(cases, thresholds, settings, trust_range)
    result = evaluation(cases, plan.requests(sweep), plan.settings)
    return with_status(plan.labelled(result, tolerance).assign_attrs(ResultKind.ASSESS.attrs))
