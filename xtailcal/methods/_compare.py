"""`compare`: is this forecast better than that one?"""

from collections.abc import Collection

import xarray as xr

from xtailcal._cutoffs import DEFAULT_TOLERANCE
from xtailcal._errors import InputError, listing
from xtailcal._flags import ForecastKind, NoteCode
from xtailcal._types import (
    Array,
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
from xtailcal.arguments import Arguments, Cases, Thresholds
from xtailcal.engine import Statistic
from xtailcal.forecasts import Ensemble, Forecasts
from xtailcal.methods._calculation import Request, own_names, settings_for
from xtailcal.methods._defaults import Asked, thresholds_or_default, u_or_default, with_defaults
from xtailcal.methods._evaluate import evaluation
from xtailcal.methods._provenance import records_call
from xtailcal.methods._verdict_result import VerdictPlan
from xtailcal.results import SCORES, Note, ResultKind, checked_tolerance, with_status
from xtailcal.statistics import Brier, CensoredLogScore, FairTwcrps, Twcrps

_SCORES = (*SCORES, FairTwcrps.name, CensoredLogScore.name)


@records_call
def compare(
    ds: xr.Dataset,
    threshold: Threshold | None = None,
    *,
    quantile: float | Collection[float] | None = None,
    climatology: Record | None = None,
    return_period: Duration | Collection[Duration] | None = None,
    reference: str | None = None,
    u: Grid | None = None,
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
    """Score several forecasts for extremes, and assess the calibration of each.

    With S a forecast's survival function, y the observation and t the threshold, the scores are

    - the threshold-weighted continuous ranked probability score (twCRPS), the integral over
      ``x > t`` of ``(S(x) - 1{y > x})^2``;
    - the Brier score, ``(S(t) - 1{y > t})^2``.

    Lower is better. Each model's difference from the reference is tested, with the same blocks as
    its calibration. Forecasts are scored with any `observation_error` and any stated `resolution`,
    and ``Ensemble(fair=True)`` gets the fair scores. A variable without members is a single run,
    which has scores and no calibration. The data are read once.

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
    reference : str, optional
        The name of the model that the others are compared with. By default the first.
    u : list of float, optional
        Excess PIT values at which the calibration curves are evaluated. By default 0, 0.01,
        ..., 1.
    level : float
        The confidence level of intervals and bands.
    block : str, list of str or dict, optional
        Which cases may depend on each other. ``"time"`` keeps those of one start together,
        ``{"time": 10}`` those of ten starts, ``{"time": "30D"}`` those of a duration, and
        ``"time.year"`` those of a calendar unit. ``"auto"`` finds a length from the lead times
        and the observations. With None, all cases are taken as independent.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : dict, optional
        The models by name, each a variable or a forecast object. It may be left out if `pair`
        was given the models by name.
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
        The standard deviation of the observations' error, such as ``"0.5 K"``. Each forecast is
        then judged and scored as a forecast of the reading, which is the true value plus noise.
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
        Along ``model``, all that `assess` gives, and:

        - ``twcrps`` and ``brier``;
        - for each, ``_difference`` (model less reference) with its ``_difference_lower`` and
          ``_difference_upper`` limits, ``_pvalue``, and ``_skill`` (the share saved) with its
          own limits;
        - the same for ``fair_twcrps``, if the plain scores favour some ensemble for its size;
        - ``tail_miscalibration``: the area between the combined ratio and the diagonal.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    References
    ----------
    Gneiting and Ranjan (2011), "Comparing density forecasts using threshold- and quantile-weighted
    scoring rules", Journal of Business & Economic Statistics 29.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(20_000)
    >>> result = xt.compare(ds, 3, forecast=forecasts)
    >>> xt.summary(result).loc["climatological", "ranking"]
    'worse'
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
    result = comparison(
        cases, thresholds, reference, u=u, level=level, tolerance=tolerance, trust_range=trust_range
    )
    return with_status(result)


def comparison(
    cases: Cases,
    thresholds: Thresholds,
    reference: str | None,
    *,
    u: Grid | None = None,
    level: float = 0.95,
    tolerance: float = DEFAULT_TOLERANCE,
    trust_range: bool = True,
    score_edges: Array | None = None,
) -> xr.Dataset:
    """What `compare` gives. With `score_edges`, it also has the `CensoredLogScore`."""
    if not cases.has_named_models:
        raise InputError(
            'compare needs the forecasts by name, as in forecast={"old": "a", "new": "b"}.'
        )
    names = list(cases.forecasts)
    if reference is not None and reference not in names:
        raise InputError(
            f"There is no model '{reference}' to be the reference: choose from {listing(names)}."
        )
    position = 0 if reference is None else names.index(reference)

    edges = [] if score_edges is None else [xr.Variable("score_edges", score_edges)]
    u = u_or_default(cases, u)
    settings = settings_for(
        cases, u=u, other_axes=edges, level=level, cautious=True, reference=position
    )
    plan, limits = VerdictPlan(cases, thresholds, settings, trust_range), _on_ensemble_sizes(cases)
    (calibration,) = plan.requests()
    if edges:
        calibration = _with_statistics(calibration, [CensoredLogScore])
    scores: list[type[Statistic]] = [Twcrps, Brier, FairTwcrps] if limits else [Twcrps, Brier]
    result = evaluation(cases, _with_scores(calibration, scores, cases), plan.settings, limits)
    result = _without_tests_of_single_runs(result, cases)
    return plan.labelled(result, tolerance).assign_attrs(
        ResultKind.COMPARE.attrs,
        title="Comparison of forecasts for extremes",
        reference=str(names[position]),
    )


def _with_statistics(request: Request, statistics: list[type[Statistic]]) -> Request:
    names = own_names(name for statistic in statistics for name in statistic.variables)
    return request._replace(
        statistics=[*request.statistics, *statistics], names={**request.names, **names}
    )


def _with_scores(
    calibration: Request, scores: list[type[Statistic]], cases: Cases
) -> list[Request]:
    names = {**calibration.names, "tail_miscalibration": "tail_miscalibration"}
    calibration = calibration._replace(names=names)
    if cases.rounding or any(model.kind == ForecastKind.POINTS for model in cases.models):
        # The verdict makes allowances that a score must not, so each forecast is asked twice.
        as_issued = Request(calibration.thresholds, [], {}, as_issued=True)
        return [calibration, _with_statistics(as_issued, scores)]
    return [_with_statistics(calibration, scores)]


def _without_tests_of_single_runs(result: xr.Dataset, cases: Cases) -> xr.Dataset:
    """A single run claims no probabilities, so a test of them would mean nothing."""
    is_judged = xr.Variable("model", [x.kind != ForecastKind.SINGLE_RUN for x in cases.models])
    if is_judged.values.all():
        return result
    tests = [x for x in map(str, result) if x.endswith("pvalue") and not x.startswith(_SCORES)]
    blanked = {name: result[name].variable for name in [*tests, "tail_miscalibration"]}
    return result.assign(
        {name: x.copy(data=x.where(is_judged).data) for name, x in blanked.items()}
    )


def _on_ensemble_sizes(cases: Cases) -> list[Note]:
    """A note if some ensemble is favoured by its size, or by the form of its scores."""
    sizes, fairness = set(), set()
    for forecast, model in zip(cases.forecasts.values(), cases.models, strict=True):
        if isinstance(forecast, Ensemble):
            members = model.fields["members"]
            sizes.add(members.array.sizes[members.core])
            fairness.add(forecast.fair)
    if len(fairness) > 1:
        return [Note(NoteCode.FAIR_AND_PLAIN_SCORES)]
    if len(sizes) > 1 and fairness == {False}:
        return [Note(NoteCode.UNEQUAL_ENSEMBLES, tuple(sorted(sizes)))]
    return []
