"""The choices that `assess` and `compare` make where the caller has left an argument open."""

import math
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._cutoffs import is_beyond_record
from xtailcal._errors import InputError, joined, option
from xtailcal._types import Duration, Grid, Record, Threshold
from xtailcal.arguments import (
    Arguments,
    Cases,
    Climatology,
    Thresholds,
    Timeline,
    climatological_quantiles,
    left_out_thresholds,
    resolve_cases,
    return_levels,
    sample_observations,
    seasonal_share,
    unit_levels,
)
from xtailcal.cf.roles import find_name
from xtailcal.cf.units import units_attrs
from xtailcal.forecasts import SUMMARY, Field, Probabilities, own_threshold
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
_SEASONAL_CHOICE = (
    f"Quantiles of the {_WINDOW_DAYS} days on either side of the time of year, as the "
    "observations have a strong seasonal cycle."
)
_SAMPLED_COUNTS = 100_000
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


class Asked(NamedTuple):
    """The arguments that say which thresholds are wanted."""

    threshold: Threshold | None = None
    quantile: float | Collection[float] | None = None
    climatology: Record | None = None
    return_period: Duration | Collection[Duration] | None = None

    def require_one(self, may_be_open: bool = True) -> None:
        """Refuse several at once, and also none unless the choice `may_be_open`."""
        names = "threshold", "quantile", "return_period"
        n_given = sum(getattr(self, name) is not None for name in names)
        if n_given > 1 or not (n_given or may_be_open):
            either = joined(", ", map(option, names[:2])) + " or " + option(names[2])
            chosen = ", or neither to have them chosen." if may_be_open else "."
            raise InputError("Give either " + either + chosen)
        if self.threshold is not None and self.climatology is not None:
            raise InputError(
                "A climatology is for "
                + option("quantile")
                + " or "
                + option("return_period")
                + ", and has no use beside a threshold: leave one out."
            )


def thresholds_or_default(cases: Cases, asked: Asked) -> Thresholds:
    """The thresholds that were given, or else quantiles of a record or of the observations."""
    asked.require_one()
    if asked.threshold is not None:
        return cases.thresholds(asked.threshold)
    if asked.climatology is not None:
        return thresholds_of_record(cases, asked)
    quantile = asked.quantile
    if asked.return_period is not None:
        quantile = own_return_levels(cases, asked.return_period)
    if quantile is None and (natural := _natural_thresholds(cases)) is not None:
        return cases.thresholds(natural)

    timeline = cases.timeline
    if timeline is None or timeline.dim not in cases.obs.array.dims:
        raise InputError("Local quantiles need observations at many times: give a threshold.")
    window = None
    if quantile is None:
        is_seasonal = _is_seasonal(cases.obs, timeline)
        quantile = _default_levels(cases, timeline, _WINDOW_SHARE if is_seasonal else 1)
        if is_seasonal:
            window = _WINDOW_DAYS
            cases.choices.append(_SEASONAL_CHOICE)
    cases.choices.append(
        "Quantiles found without the days round each case, so that no event sets its own threshold."
    )
    history = [dim for dim in timeline.history if dim in cases.obs.array.dims]
    if len(history) < cases.obs.array.ndim:
        return left_out_thresholds(cases.obs, quantile, history, window, _DAY_STEP)
    local = climatological_quantiles(cases.obs, quantile, history, "auto", window, _DAY_STEP)
    return cases.thresholds(local)


def _is_seasonal(obs: Field, timeline: Timeline | None) -> bool:
    return timeline is not None and seasonal_share(obs, timeline) > _STRONG_SEASONAL_SHARE


def thresholds_of_record(cases: Cases, asked: Asked, is_steady: bool = False) -> Thresholds:
    """Quantiles of the climatology. They may follow the seasons, unless they must be steady."""
    assert asked.climatology is not None
    record = Climatology.of(asked.climatology, cases.obs, cases.source, cases.layout)
    quantile, window = asked.quantile, None
    if asked.return_period is not None:
        quantile = return_levels(asked.return_period, record.timeline, cases.tail)
        cases.choices.append(_return_period_choice(asked.return_period, quantile))
    elif not is_steady and cases.has_dates and _is_seasonal(record.field, record.timeline):
        window = _WINDOW_DAYS
    if quantile is None:
        if cases.timeline is None:
            raise InputError("The cases have no times: give a " + option("quantile") + ".")
        share = record.length(window) / cases.timeline.n_starts
        quantile = _default_levels(cases, cases.timeline, share)

    cases.choices.append(f"Quantiles of the climatology of {record.span_text}.")
    if window is not None and record.resolves(unit_levels(quantile, "quantile"), window):
        cases.choices.append(_SEASONAL_CHOICE)
    elif window is not None:
        window = None
        cases.choices.append(
            "Quantiles of the whole year, as the climatology is too short to give so rare a level "
            "for each time of year."
        )
    if record.overlaps:
        cases.choices.append(
            "The climatology's months round each verified day are left out of its threshold, so "
            "that no event sets its own."
        )
    return record.thresholds(quantile, window, _DAY_STEP, is_steady)


def own_return_levels(
    cases: Cases, periods: Duration | Collection[Duration]
) -> float | list[float]:
    """The quantile levels of return periods in the verified observations themselves."""
    levels = return_levels(periods, cases.timeline, cases.tail)
    assert cases.timeline is not None
    if np.any(is_beyond_record(np.asarray(levels), len(np.unique(cases.timeline.valid.values)))):
        raise InputError(
            "The observations are shorter than the return period: give a longer record as "
            + option("climatology")
            + "."
        )
    cases.choices.append(_return_period_choice(periods, levels))
    return levels


def _return_period_choice(periods: object, levels: float | list[float]) -> str:
    named = " and ".join(map(str, np.ravel(np.asarray(periods, object))))
    return f"Each place's {_named(levels)} quantile, which is passed once in {named} on average."


def _natural_thresholds(cases: Cases) -> Threshold | None:
    """Those that follow from the kind of event or of forecast, if any do."""
    scale = cases.event and cases.event.scale
    if summaries := [model.fields[SUMMARY] for model in cases.models if SUMMARY in model.fields]:
        cases.choices.append("The threshold at which the forecast was condensed.")
        return own_threshold(summaries[0], units_attrs(cases.source.units))
    if scale == "excess":
        cases.choices.append("The threshold 0, beyond which the event has occurred.")
        return 0
    if cases.obs.array.dtype == bool:
        cases.choices.append("The threshold 0.5, which parts true from false.")
        return 0.5
    if scale == "count":
        return _thresholds_of_counts(cases)
    if stated := stated_thresholds(cases):
        cases.choices.append("The forecast's own thresholds, as it states no other probability.")
    return stated or None


def _thresholds_of_counts(cases: Cases) -> list[float]:
    """Whole numbers near the usual quantiles. A quantile itself may be the largest count of all."""
    sample = cases.sign * sample_observations(cases.obs, [(cases.obs.array.dims, _SAMPLED_COUNTS)])
    counts = np.unique(sample := sample[~np.isnan(sample)])
    if len(counts) < 2:
        return [float(cases.sign * counts[0]) if len(counts) else 0.0]
    shares = _default_shares(cases, cases.timeline, np.inf) if cases.timeline else [_COMMON]
    # Each is the highest count that at least its share of the cases pass, or else the lowest.
    passing = np.array([np.mean(sample > count) for count in counts[:-1]])
    chosen = {counts[max(int(np.sum(passing >= share)) - 1, 0)] for share in shares}
    cases.choices.append("Whole numbers as thresholds, which leave enough events of the count.")
    return [float(cases.sign * count) + 0.0 for count in sorted(chosen)]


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


def _default_shares(cases: Cases, timeline: Timeline, share_used: float) -> list[float]:
    """The least share of exceedances that leaves enough events, and a common one beside a rare.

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
    return [_COMMON, rarest] if rarest < _RARE else [rarest]


def _default_levels(cases: Cases, timeline: Timeline, share_used: float) -> list[float]:
    """The quantile levels of `_default_shares`."""
    shares = _default_shares(cases, timeline, share_used)
    levels = shares if cases.tail == "lower" else [round(1 - share, 6) for share in shares]
    cases.choices.append(f"Each place's {_named(levels)} quantile, so that enough events are left.")
    return levels


def _named(levels: float | Collection[float]) -> str:
    return " and ".join(f"{100 * level:g}%" for level in np.ravel(np.asarray(levels)))
