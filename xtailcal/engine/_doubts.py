"""Do the two sides belong together? The marks that a wrong pairing leaves in a sample.

Whatever its cause, nearly every bad pair is shifted in time, at other places, or in other units.
Arrays are along (time, lead, place). docs/pairing.md says how often each mark is found.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from xtailcal._types import Array
from xtailcal.engine._pair_sample import ForecastSample
from xtailcal.inputs import Doubt, PairingDoubts

# Another pairing must have this correlation, and beat the given one by this much, and by so many
# standard errors. Fewer times than the last tell nothing.
_LEAST_FIT, _LEAST_GAIN, _STANDARD_ERRORS, _FEWEST_TIMES = 0.3, 0.2, 4, 20
_LONGEST_SHIFT = 3
# Neighbouring changes share a value, which raises the variance of their correlation by this factor.
_OVERLAP_OF_CHANGES = 1.5
# A sound forecast may be made of the last observation, and so fit that best. A shift into the past
# is doubted only if the errors are also this many times as large as the forecast claims.
_LEAST_ERROR_RATIO = 1.2
# Spreads are doubted beyond these ratios. A coarse model may well have a twelfth of a gauge's.
_WIDEST_RATIO, _NARROWEST_RATIO = 8, 1 / 20
# A bias is doubted from so many standard deviations on, or from the second in a few times.
_LARGEST_BIAS, _LARGEST_BIAS_OF_FEW = 2.5, 12
_FEWEST_TIMES_FOR_SCALE, _FEWEST_VALUES = 10, 20
# From the 10% to the 90% quantile of a normal distribution, in standard deviations.
_CENTRAL_WIDTH = 2.56
# Running totals rise so many times as often as they fall, and amounts no more than the second.
_RISES_OF_TOTALS, _RISES_OF_AMOUNTS, _FEWEST_RISES = 10, 3, 30


class _Fit(NamedTuple):
    """The correlations of another pairing and of the given one."""

    other: float
    own: float
    hours: float = np.nan  # by which the other is shifted, if that is known
    steps: float = np.nan


@np.errstate(all="ignore")
def doubts_about(
    obs: Array, models: list[ForecastSample], hours_apart: tuple[float, float]
) -> PairingDoubts:
    """Those about the first model that raises any."""
    observed_changes = _changes_in_rank(obs)
    for number, forecast in enumerate(models):
        doubts, flags = PairingDoubts(model=number), Doubt(0)
        changes = _changes_in_rank(forecast.centre)
        fit = max(_better_shifts(changes, observed_changes, hours_apart), default=None)
        if fit is not None and (fit.steps > 0 or not _is_as_claimed(forecast, obs)):
            flags |= Doubt.SHIFTED
        elif (fit := _better_places(changes[:, 0], observed_changes[:, 0])) is not None:
            flags |= Doubt.OTHER_PLACES
        if fit is not None:
            doubts = doubts._replace(
                fit=fit.other, own_fit=fit.own, hours=fit.hours, steps=fit.steps
            )
        if _are_running_totals(obs, forecast.centre):
            flags |= Doubt.RUNNING_TOTALS
        ratio, bias = _odd_scale(forecast.draw, obs)
        if not np.isnan([ratio, bias]).all():
            flags |= Doubt.OTHER_UNITS
        if flags:
            return doubts._replace(doubt=int(flags), ratio=ratio, bias=bias)
    return PairingDoubts()


def _changes_in_rank(values: Array) -> Array:
    """From one time to the next, standardised for each lead and place. They have no climate."""
    ranks = pd.DataFrame(values.reshape(len(values), -1)).rank().to_numpy()
    changes = np.diff(ranks, axis=0).reshape(-1, *values.shape[1:])
    return changes / np.sqrt(_mean(changes**2, axis=0))


def _mean(values: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    is_known = ~np.isnan(values)
    return np.sum(values, axis, where=is_known) / np.sum(is_known, axis)


def _shifted(values: Array, steps: int, axis: int) -> Array:
    """Each entry holds the value so many `steps` later, or else NaN."""
    later = np.moveaxis(np.roll(values, -steps, axis), axis, 0)
    later[slice(-steps, None) if steps > 0 else slice(-steps)] = np.nan
    return np.moveaxis(later, 0, axis)


def _better_shifts(forecast: Array, obs: Array, hours_apart: tuple[float, float]) -> Iterator[_Fit]:
    """The shifts, along the starts or the leads, at which the changes agree clearly better."""
    # Starts are shifted at the first lead alone, where the forecast is best.
    for axis, leads in enumerate([slice(1), slice(None)]):
        ours, theirs = forecast[:, leads], obs[:, leads]
        longest = min(_LONGEST_SHIFT, ours.shape[axis] - 1)
        for steps in (step for step in range(-longest, longest + 1) if step):
            other = ours * _shifted(theirs, steps, axis)
            # Neighbouring changes are opposed, so a forecast of the wrong sign fits them weakly.
            if not _mean(other) > max(_LEAST_FIT, -_mean(ours * theirs)) or (
                steps < 0 and _is_of_start(forecast, obs, steps, axis)
            ):
                continue
            # The places of one time share their weather, so the times give the standard error.
            gains = _mean(other - ours * theirs, axis=(1, 2))
            gains = gains[~np.isnan(gains)]
            if len(gains) < _FEWEST_TIMES:
                continue
            error = gains.std() * math.sqrt(_OVERLAP_OF_CHANGES / len(gains))
            if gains.mean() > max(_LEAST_GAIN, _STANDARD_ERRORS * error):
                fit = min(float(_mean(other)), 1)
                yield _Fit(fit, fit - gains.mean(), steps * hours_apart[axis], steps)


def _is_of_start(forecast: Array, obs: Array, steps: int, axis: int) -> bool:
    """Whether the last lead fits another shift best, as it does if it repeats its start."""
    if forecast.shape[1] == 1:
        return False
    shifts = range(-min(_LONGEST_SHIFT + 1, obs.shape[axis] - 1), 1)
    fits = [_mean((forecast * (_shifted(obs, x, axis) if x else obs))[:, -1]) for x in shifts]
    return steps == shifts[0] or shifts[int(np.argmax(np.nan_to_num(fits)))] != steps


def _is_as_claimed(forecast: ForecastSample, obs: Array) -> bool:
    """Whether the errors at the first lead are about as large as the forecast says."""
    errors, claimed = (forecast.centre - obs)[:, 0], forecast.variance[:, 0]
    errors = errors - _mean(errors, axis=0)
    return bool(_mean(errors**2) < _LEAST_ERROR_RATIO**2 * _mean(claimed + 0 * errors))


def _better_places(forecast: Array, obs: Array) -> _Fit | None:
    """Whether a typical place fits some other better than its own. The axes are (time, place)."""
    n_times = np.sum(~np.isnan(forecast * obs), axis=0)
    is_usable = n_times >= max(_FEWEST_TIMES, np.median(n_times) / 2)
    if (n_places := int(is_usable.sum())) < 2:
        return None
    forecast, obs = (np.nan_to_num(x[:, is_usable]) for x in (forecast, obs))
    norms = np.sqrt(np.outer(np.sum(forecast**2, axis=0), np.sum(obs**2, axis=0)))
    # einsum keeps to one thread, where a matrix product would take all of a worker's.
    fits = np.einsum("tp,tq->pq", forecast, obs) / norms
    own = fits.diagonal().copy()
    np.fill_diagonal(fits, -1)
    best = fits.max(axis=1)
    # The largest of so many correlations lies about this far out by chance alone.
    by_chance = math.sqrt(2 * math.log(n_places)) + _STANDARD_ERRORS / math.sqrt(n_places)
    error = math.sqrt(_OVERLAP_OF_CHANGES / np.median(n_times[is_usable]))
    is_clear = np.median(best - own.clip(0)) > max(_LEAST_GAIN, by_chance * error)
    return (
        _Fit(np.median(best), np.median(own)) if is_clear and np.median(best) > _LEAST_FIT else None
    )


def _are_running_totals(obs: Array, centre: Array) -> bool:
    """Whether the observations hardly ever fall, in time or along the leads, while forecasts do."""
    for axis in 0, 1:
        observed, forecast = np.diff(obs, axis=axis), np.diff(centre, axis=axis)
        rises, falls = int(np.sum(observed > 0)), int(np.sum(observed < 0))
        only_rises = rises >= max(_FEWEST_RISES, _RISES_OF_TOTALS * falls)
        is_often = np.any(observed > 0, axis=(1, 2)).sum() >= _FEWEST_TIMES
        falls_too = np.sum(forecast > 0) < _RISES_OF_AMOUNTS * np.sum(forecast < 0)
        if only_rises and is_often and falls_too and not np.any(obs < 0):
            return True
    return False


def _odd_scale(draws: Array, obs: Array) -> tuple[float, float]:
    """The ratio of the spreads, and the bias in standard deviations. Each is NaN unless it is odd.

    Spreads are distances between quantiles, so that a heavy tail does not decide. The upper one is
    taken among the observations that are above their least value, as wet days are.
    """
    is_paired = ~np.isnan(draws + obs)
    if is_paired.sum() < _FEWEST_VALUES:
        return np.nan, np.nan
    is_wet = is_paired & (obs > obs[is_paired].min())
    n_times = int(is_wet.any(axis=(1, 2)).sum())
    levels = [0.1, 0.5, 1 - 0.1 * is_wet.sum() / is_paired.sum(), 1]
    (low, middle, high, top), observed = (np.quantile(x[is_paired], levels) for x in (draws, obs))
    spread, observed_spread = high - low, observed[2] - observed[0]

    ratio = spread / observed_spread
    is_wide = ratio > _WIDEST_RATIO and spread > observed[3] - observed[0]
    is_narrow = ratio < _NARROWEST_RATIO and 0 < 2 * (top - low) < observed_spread
    has_enough = n_times >= _FEWEST_TIMES_FOR_SCALE and is_wet.sum() >= _FEWEST_VALUES
    bias = (middle - observed[1]) / (max(spread, observed_spread) / _CENTRAL_WIDTH)
    largest_bias = _LARGEST_BIAS if n_times >= _FEWEST_TIMES else _LARGEST_BIAS_OF_FEW
    is_biased = np.isfinite(bias) and abs(bias) > largest_bias
    return (
        float(ratio) if has_enough and (is_wide or is_narrow) else np.nan,
        float(bias) if is_biased else np.nan,
    )
