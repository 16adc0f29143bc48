"""The choices that `assess` and `compare` make where the caller has left an argument open."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._types import Grid, Threshold
from xtailcal.arguments import (
    Arguments,
    Cases,
    Thresholds,
    Timeline,
    climatological_quantiles,
    left_out_thresholds,
    resolve_cases,
    seasonal_share,
)
from xtailcal.forecasts import Probabilities
from xtailcal.inputs import find_name
from xtailcal.methods._case_values import ShareOrigin, exceedance_probability

# The probabilities of exceeding a default threshold. The smallest that leaves enough events is
# taken.
_EXCEEDANCE_PROBABILITIES = (0.2, 0.1, 0.05, 0.02, 0.01)
_ENOUGH_EVENTS, _ENOUGH_EVENTS_AT_A_PLACE = 30, 3
# A threshold that is exceeded less often than the first is accompanied by one at the second.
_RARE, _COMMON = 0.05, 0.1
# If the seasons explain more than this share of the variance, thresholds follow them. They are
# found within so many days of the year on either side, in steps of so many days.
_STRONG_SEASONAL_SHARE, _WINDOW_DAYS, _DAY_STEP = 0.25, 30, 15
_WINDOW_SHARE = (2 * _WINDOW_DAYS + _DAY_STEP) / 365
# Neighbours share their extremes, so many places count for no more than so many.
_MOST_INDEPENDENT_PLACES = 8
# A result with more kept places than this gets short curves.
_LARGE_MAP = 2000
_SHORT_U = np.arange(11) / 10


def with_defaults(arguments: Arguments) -> Cases:
    """The cases of a call that gives a verdict, with everything chosen that was left open."""
    joint_strata = _joint_strata(arguments)
    dataset = arguments.dataset.assign(joint_strata) if joint_strata else arguments.dataset
    cases = resolve_cases(replace(arguments, dataset=dataset, for_verdicts=True))
    if joint_strata:
        cases.choices.append(
            "Strata of the share of members and observation together, as ranks are not uniform "
            "within those of the members alone."
        )
    return cases


def _joint_strata(arguments: Arguments) -> dict[Hashable, xr.Variable]:
    """Any strata of an ensemble's own probability, made anew with the observation."""
    if not isinstance(arguments.by, Mapping) or isinstance(arguments.forecast, Mapping):
        return {}
    dataset, strata = arguments.dataset, {}
    for key in arguments.by:
        name = find_name(key, dataset.variables)
        origin = None if name is None else ShareOrigin.of(dataset[name])
        if origin is not None and origin.threshold is not None and not origin.with_obs:
            strata[name] = exceedance_probability(
                dataset.drop_vars([name]),
                origin.threshold,
                with_obs=True,
                obs=arguments.obs,
                forecast=arguments.forecast,
                tail=origin.tail,
                resolution=arguments.resolution,
            ).variable
    return strata


def thresholds_or_default(
    cases: Cases, threshold: Threshold | None, quantile: float | Collection[float] | None
) -> Thresholds:
    """The thresholds that were given, or else each place's own quantiles."""
    if threshold is not None and quantile is not None:
        raise InputError(
            "Give either "
            + option("threshold")
            + " or "
            + option("quantile")
            + ", or neither to have them chosen."
        )
    if threshold is not None:
        return cases.thresholds(threshold)
    if quantile is None and (stated := stated_thresholds(cases)):
        cases.choices.append("The forecast's own thresholds, as it states no other probability.")
        return cases.thresholds(stated)

    timeline = cases.timeline
    if timeline is None or timeline.dim not in cases.obs.array.dims:
        raise InputError("Local quantiles need observations at many times: give a threshold.")
    window = None
    if quantile is None:
        is_seasonal = seasonal_share(cases.obs, timeline) > _STRONG_SEASONAL_SHARE
        quantile = _default_levels(cases, timeline, _WINDOW_SHARE if is_seasonal else 1)
        named = " and ".join(f"{100 * level:g}%" for level in quantile)
        cases.choices.append(f"Each place's {named} quantile, so that enough events are left.")
        if is_seasonal:
            window = _WINDOW_DAYS
            cases.choices.append(
                f"Quantiles of the {_WINDOW_DAYS} days on either side of the time of year, as the "
                "observations have a strong seasonal cycle."
            )
    cases.choices.append(
        "Quantiles found without the days round each case, so that no event sets its own threshold."
    )
    history = [dim for dim in timeline.history if dim in cases.obs.array.dims]
    if len(history) < cases.obs.array.ndim:
        return left_out_thresholds(cases.obs, quantile, history, window, _DAY_STEP)
    local = climatological_quantiles(cases.obs, quantile, history, "auto", window, _DAY_STEP)
    return cases.thresholds(local)


def u_or_default(cases: Cases, u: Grid | None) -> Grid | None:
    """The values of u that were given. Without any, a large map gets few, and else the usual."""
    n_places = math.prod(cases.sizes[dim] for dim in cases.kept)
    if u is not None or n_places <= _LARGE_MAP:
        return u
    cases.choices.append(f"Curves at {len(_SHORT_U)} values of u, to keep so large a result small.")
    return _SHORT_U


def stated_thresholds(cases: Cases) -> list[str]:
    """For probabilities with no shape between them, the thresholds at which they are stated."""
    forecast = next(iter(cases.forecasts.values()))
    if not isinstance(forecast, Probabilities) or forecast.interpolate:
        return []
    probabilities = cases.models[0].fields["values"]
    coord = probabilities.array[probabilities.core]
    units = coord.attrs.get("units", "")
    return [f"{value!s} {units}".strip() for value in np.sort(coord.values)]


def _default_levels(cases: Cases, timeline: Timeline, share_used: float) -> list[float]:
    """The most extreme quantile level that leaves enough events, and a common one beside a rare.

    Each quantile rests on `share_used` of a place's record.
    """
    n_times = timeline.n_starts * math.prod(cases.sizes[dim] for dim in timeline.years)
    n_pooled = math.prod(size for dim, size in cases.sizes.items() if dim not in cases.kept)
    n_leads = math.prod(cases.sizes[dim] for dim in timeline.leads if dim not in cases.kept)
    n_places = np.clip(n_pooled / n_leads / n_times, 1, _MOST_INDEPENDENT_PLACES)
    effective_sample_size = n_times * n_places / cases.n_groups

    usable = [
        probability
        for probability in _EXCEEDANCE_PROBABILITIES
        if probability * effective_sample_size >= _ENOUGH_EVENTS
        and probability * n_times * share_used >= _ENOUGH_EVENTS_AT_A_PLACE
    ]
    rarest = min(usable, default=max(_EXCEEDANCE_PROBABILITIES))
    probabilities = [_COMMON, rarest] if rarest < _RARE else [rarest]
    if cases.tail == "lower":
        return probabilities
    return [round(1 - probability, 6) for probability in probabilities]
