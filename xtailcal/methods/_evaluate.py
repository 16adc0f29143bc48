"""`evaluate`: all of the paper's diagnostics at once. `assess` and `compare` build on it."""

import numbers
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, require_few
from xtailcal._flags import ForecastKind
from xtailcal._types import (
    Array,
    Block,
    By,
    Dims,
    Grid,
    Resolution,
    Tail,
    Threshold,
    Variable,
    Weights,
)
from xtailcal.arguments import Arguments, Cases, Thresholds, resolve_cases
from xtailcal.engine import Settings, Statistic
from xtailcal.forecasts import Forecasts
from xtailcal.methods._calculation import Request, calibration_request, own_names, settings_for
from xtailcal.methods._caveats import caveat_attrs
from xtailcal.methods._provenance import described_result, records_call
from xtailcal.results import Note, ResultKind, as_json, with_status
from xtailcal.statistics import SUMMARY_STATISTICS, Dependence, Marginal, OutsidePoints

_SUFFIXES = ("", "_lower", "_upper")
_ESTIMATES = ("combined_ratio", "severity_ratio", "occurrence_ratio", "mean_excess_pit")
_VARIABLES = [
    *(estimate + suffix for estimate in _ESTIMATES for suffix in _SUFFIXES),
    "sup_distance",
    "binomial_pvalue",
    "ks_statistic",
    "ks_pvalue",
    "calibration_statistic",
    "calibration_pvalue",
    "calibration_band",
    "calibration_reason",
    "severity_pvalue",
    "surplus_pvalue",
    "overall_pvalue",
    "interval_reason",
    "independent_events",
    "n_cases",
    "n_exceedances",
    "expected_exceedances",
    "unforeseen_share",
    "n_unjudged",
    "n_unjudged_cases",
    "n_informative",
    "drawn_share",
    "forecast_kind",
]
_DEFAULT_SWEEP_POINTS = 101


@records_call
def evaluate(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    sweep: Threshold | bool | None = None,
    u: Grid | None = None,
    x: Grid | None = None,
    level: float = 0.95,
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
    """Compute the paper's ratios, their intervals and its tests, from one read of the data.

    With S the forecast's survival function, an observation y above the threshold t has the excess
    probability integral transform (PIT) ``z = 1 - S(y) / S(t)``. The ratios are

    - occurrence: ``sum 1{y > t} / sum S(t)``;
    - severity: ``sum 1{y > t, z <= u} / sum 1{y > t}``;
    - combined: ``sum 1{y > t, z <= u} / sum S(t)``.

    The defaults are the paper's: independent cases, unrounded observations, and an ensemble taken
    as its empirical distribution. They can reject a perfect forecast, so use `assess` for a
    verdict.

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
    seed : int
        Seeds the random draws at jumps of the forecast distribution, and all resampling.

    Returns
    -------
    Dataset
        Ready for `summary`, `report`, ``.tailcal.plot`` and ``to_netcdf``. It holds:

        - ``occurrence_ratio``, ``severity_ratio``, ``combined_ratio`` and ``mean_excess_pit``,
          each with ``_lower`` and ``_upper`` confidence limits;
        - ``sup_distance`` and ``ks_statistic``: the curves' largest distances from the diagonal;
        - ``binomial_pvalue`` and ``ks_pvalue``, the paper's tests, which are NaN with weights;
        - ``calibration_pvalue`` and ``overall_pvalue``, which allow for weights and blocks;
        - ``n_cases``, ``n_exceedances`` and ``expected_exceedances``;
        - with `x`, ``marginal_combined`` and ``marginal_severity``;
        - with `sweep`, ``sweep_occurrence_ratio`` and its limits.

        docs/results.md lists the rest.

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
    >>> result = xt.evaluate(ds, [2, 5], forecast=forecasts["extremist"])
    >>> xt.summary(result)["verdict"].iloc[0]
    'exceedances forecast too often; tail too heavy'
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
    settings = settings_for(cases, u=u, x=x, level=level)
    requests = evaluation_requests(cases, cases.thresholds(threshold), settings, sweep=sweep)
    return with_status(
        evaluation(cases, requests, settings).assign_attrs(ResultKind.EVALUATE.attrs)
    )


def evaluation_requests(
    cases: Cases,
    thresholds: Thresholds,
    settings: Settings,
    *,
    sweep: Threshold | bool | None = None,
    others: Sequence[type[Statistic]] = (),
) -> list[Request]:
    """The requests for the variables of `evaluate`, and for all variables of `others`."""
    statistics = [*others, *SUMMARY_STATISTICS]
    if any(model.kind == ForecastKind.POINTS for model in cases.models):
        statistics.append(OutsidePoints)
    if cases.blocks:
        statistics.append(Dependence)
    if "x" in settings.axes:
        statistics.append(Marginal)
    names = [*_VARIABLES, *(name for statistic in statistics for name in statistic.variables)]
    requests = [calibration_request(cases, thresholds, own_names(names), *statistics)]

    if sweep is not None and sweep is not False:
        swept = {f"sweep_occurrence_ratio{x}": f"occurrence_ratio{x}" for x in _SUFFIXES}
        requests.append(calibration_request(cases, _sweep(cases, thresholds, sweep), swept))
    return requests


def evaluation(
    cases: Cases, requests: Sequence[Request], settings: Settings, limits: Sequence[Note] = ()
) -> xr.Dataset:
    """Run the requests, and record all that a summary needs. `limits` are notes for every row."""
    result = described_result(cases, requests, settings, with_quality_flags=True)
    attrs = caveat_attrs(cases, requests[0].thresholds, limits)
    if shown := [name for statistic in SUMMARY_STATISTICS for name in statistic.variables]:
        attrs["summary_variables"] = as_json(shown)
    return result.assign_attrs(attrs)


def _sweep(cases: Cases, thresholds: Thresholds, sweep: Threshold) -> Thresholds:
    """The thresholds of a sweep, along the dimension ``sweep``."""
    attrs = {"long_name": "threshold"}
    if isinstance(sweep, numbers.Integral):
        require_few(int(sweep), "The sweep")
        fixed = thresholds.coords.get("threshold", xr.Variable((), np.nan))
        sweep = _evenly_spaced(fixed.values, _DEFAULT_SWEEP_POINTS if sweep is True else int(sweep))
        attrs |= {key: fixed.attrs[key] for key in ["display_units"] if key in fixed.attrs}
    elif isinstance(sweep, xr.DataArray):
        own_dims = list(cases.thresholds(sweep, "sweep").sizes)
        if len(own_dims) != 1:
            raise InputError(
                "A DataArray for sweep needs exactly one dimension that the cases lack."
            )
        of_places = [x for x, c in sweep.coords.items() if c.ndim and own_dims[0] not in c.dims]
        sweep = sweep.drop_vars([x for x in sweep.coords if x not in (*of_places, *own_dims)])
        if own_dims != ["sweep"]:
            sweep = sweep.rename({own_dims[0]: "sweep"})
        if "sweep" in sweep.coords:  # such as quantile levels, which describe themselves
            attrs = {}
    elif np.ndim(np.asarray(sweep, dtype=object)) == 0:
        raise InputError(f"sweep must be True, a count or a list of thresholds, not '{sweep}'.")

    swept = cases.thresholds(sweep, "sweep")
    if "sweep" in swept.coords:
        swept.coords["sweep"].attrs |= attrs
    return swept


def _evenly_spaced(thresholds: Array, count: int) -> list[float]:
    """So many points from the lowest finite threshold to the highest."""
    finite = np.unique(thresholds[np.isfinite(thresholds)])
    if len(finite) < 2 or count < 2:
        raise InputError(
            "A sweep by count needs two or more points between two fixed, finite thresholds: "
            "give the sweep's own thresholds instead."
        )
    # Through text, so that a point meant as 0.007 does not become 0.006999999999999999.
    return [float(f"{point:.14g}") for point in np.linspace(finite[0], finite[-1], count)]
