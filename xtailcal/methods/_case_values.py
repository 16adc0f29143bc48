"""The functions that give a value for each case or place."""

import json
import warnings
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import xarray as xr

from xtailcal._cutoffs import is_beyond_record
from xtailcal._errors import InputError, require_choice
from xtailcal._flags import NoteCode
from xtailcal._types import Dims, Duration, Record, Resolution, Tail, Threshold, Variable
from xtailcal.arguments import (
    QUANTILE_LEVEL,
    RECORD_LENGTH,
    Arguments,
    Climatology,
    LeaveOut,
    Thresholds,
    climatological_quantiles,
    coords_only,
    find_obs,
    resolve_cases,
    return_levels,
    timeline_of,
    unit_levels,
    window_days,
)
from xtailcal.forecasts import Forecasts, Source
from xtailcal.methods._calculation import calculate_per_case
from xtailcal.presentation import note_text
from xtailcal.results import Note
from xtailcal.statistics import EXCESS_PIT, JOINT_SHARE, PROBABILITY, QUANTILE

_SHARE_ORIGIN = "xtailcal_probability_of"


class ShareOrigin(NamedTuple):
    """How an ensemble's exceedance probability was found.

    It travels as an attribute, so that strata made of such a probability are known for what they
    are.
    """

    threshold: float | None  # None unless it is one fixed number
    tail: Tail
    with_obs: bool

    @classmethod
    def of(cls, array: xr.DataArray) -> "ShareOrigin | None":
        if _SHARE_ORIGIN not in array.attrs:
            return None
        return cls(**json.loads(array.attrs[_SHARE_ORIGIN]))


def excess_pit(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    obs: Variable | None = None,
    forecast: Forecasts = None,
    tail: Tail = "upper",
    resolution: Resolution = None,
    seed: int = 0,
) -> xr.DataArray:
    """Compute each case's excess probability integral transform (PIT).

    For an observation y above the threshold t, and the forecast's survival function S, it is
    ``z = 1 - S(y) / S(t)``: the forecast probability of a smaller exceedance, given that there is
    one. Where the forecast has a jump at y, z is drawn uniformly over that jump.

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
        Uniform on [0, 1] for a calibrated forecast. It is NaN where there is no exceedance, and 1
        where the forecast gave the exceedance no chance.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.

    Examples
    --------
    >>> ds = xr.Dataset({"obs": ("case", [39.0, 40.01])})
    >>> xt.excess_pit(ds, 40, forecast=xt.Parametric("normal")).values.round(4)
    array([   nan, 0.3299])
    """
    cases = resolve_cases(
        Arguments(ds, obs=obs, forecast=forecast, tail=tail, resolution=resolution, seed=seed)
    )
    return calculate_per_case(cases, cases.thresholds(threshold), EXCESS_PIT)


def exceedance_probability(
    ds: xr.Dataset,
    threshold: Threshold,
    *,
    with_obs: bool = False,
    obs: Variable | None = None,
    forecast: Forecasts = None,
    tail: Tail = "upper",
    resolution: Resolution = None,
    seed: int = 0,
) -> xr.DataArray:
    """Compute each case's forecast probability of exceeding the threshold.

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
    with_obs : bool
        For an ensemble, give the share of its members and the observation together. Ranks stay
        uniform within bins of that share, but not within bins of the members' own share.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray, Forecast or dict of these, optional
        A variable of members, quantiles or probabilities, or an object such as `Parametric`.
        Inferred if only one variable qualifies. A dict adds the dimension ``model``, and all its
        models are judged on the cases that they share.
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
        NaN for a missing case. Unless `with_obs` is set, `ds` need not have observations.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    Examples
    --------
    >>> ds = xr.Dataset({"rain": (("case", "member"), [[0, 1, 2, 6], [4, 5, 6, 7]])})
    >>> xt.exceedance_probability(ds, 5).values
    array([0.25, 0.5 ])
    """
    arguments = Arguments(
        ds, obs=obs, forecast=forecast, tail=tail, resolution=resolution, seed=seed
    )
    cases = resolve_cases(replace(arguments, for_verdicts=with_obs), needs_obs=with_obs)
    wanted = JOINT_SHARE if with_obs else PROBABILITY
    result = calculate_per_case(cases, cases.thresholds(threshold), wanted)

    if any(model.kind.is_ensemble for model in cases.models):
        fixed = result.coords.get("threshold")
        origin = ShareOrigin(None if fixed is None or fixed.ndim else float(fixed), tail, with_obs)
        result.attrs[_SHARE_ORIGIN] = json.dumps(origin._asdict())
    return result


def forecast_quantile(
    ds: xr.Dataset,
    q: float | Collection[float],
    *,
    obs: Variable | None = None,
    forecast: Forecasts = None,
) -> xr.DataArray:
    """Compute each case's forecast quantiles: the least x with ``P(Y <= x) >= q``.

    Parameters
    ----------
    ds : Dataset
        Forecasts and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    q : float or list of float
        Quantile levels, strictly between 0 and 1.
    obs : str or DataArray, optional
        The observed variable, in whose units the quantiles are given. `ds` need not have one.
    forecast : str, DataArray, Forecast or dict of these, optional
        A variable of members, quantiles or probabilities, or an object such as `Parametric`.
        Inferred if only one variable qualifies. A dict adds the dimension ``model``, and all its
        models are judged on the cases that they share.

    Returns
    -------
    DataArray
        With the dimension ``quantile`` if `q` is a list. It is NaN for a missing forecast, and at
        levels beyond those that a forecast by quantiles or probabilities states.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    Examples
    --------
    >>> ds = xr.Dataset({"mu": ("case", [-2.0, 1.0])})
    >>> rain = xt.Parametric("logistic", loc="mu", censor_below=0)
    >>> xt.forecast_quantile(ds, 0.75, forecast=rain).values.round(3)
    array([0.   , 2.099])
    """
    levels = unit_levels(q, "q")
    if np.any((levels == 0) | (levels == 1)):
        raise InputError("q must lie strictly between 0 and 1, as most forecasts have no ends.")
    cases = resolve_cases(Arguments(ds, obs=obs, forecast=forecast), needs_obs=False)
    # The engine carries the levels in the place of thresholds.
    coord = xr.Variable("quantile", levels, QUANTILE_LEVEL)
    as_thresholds = Thresholds(
        cases.thresholds(list(levels)).field, {"quantile": len(levels)}, {"quantile": coord}
    )
    result = calculate_per_case(cases, as_thresholds, QUANTILE)
    return result if np.ndim(np.asarray(q)) else result.squeeze("quantile")


def quantile_threshold(
    ds: xr.Dataset,
    q: float | Collection[float] | None = None,
    *,
    dim: Dims = None,
    obs: Variable | None = None,
    leave_out: LeaveOut = None,
    window: int | str | None = None,
    climatology: Record | None = None,
    return_period: Duration | Collection[Duration] | None = None,
    tail: Tail = "upper",
) -> xr.DataArray:
    """Compute the quantiles of each station's or cell's own observations, for use as thresholds.

    Parameters
    ----------
    ds : Dataset
        Forecasts and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    q : float or list of float
        Quantile levels between 0 and 1.
    dim : str or list of str, optional
        The dimensions over which the quantiles are taken. By default all times and leads.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    leave_out : str, int or dict, optional
        Find each case's threshold without its own weather, as a verdict needs. ``"time"`` leaves
        out its valid time, at every lead. Longer runs are given as for the `block` of `evaluate`:
        ``{"time": 10}``, ``{"time": "30D"}`` or ``"time.year"``. ``"auto"`` leaves out as long a
        run as the weather lasts.
    window : int or str, optional
        Use only the observations within so many days of the case's day of the year.
    climatology : DataArray or path, optional
        A longer record, whose quantiles are taken in place of the observations'. Any verified
        days that it holds are left out of their own thresholds.
    return_period : str or list of str, optional
        In place of `q`: the level that is passed so often on average, such as ``"2 years"``.
    tail : {"upper", "lower"}
        On which side the level of a `return_period` is passed.

    Returns
    -------
    DataArray
        With the dimension ``quantile`` if `q` is a list. With `leave_out` or `window` it has a
        value for each case, and otherwise for each place.

    Raises
    ------
    InputError
        If an argument or the data cannot be evaluated. The message names the cause and the fix.

    Warns
    -----
    UserWarning
        If the record is too short for a level, whose quantile is then really its extreme.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=3, n_starts=50))
    >>> xt.quantile_threshold(ds, [0.9, 0.99]).dims
    ('station_id', 'quantile')
    """
    source = Source(ds)
    observed = source.field(find_obs(source.dataset, obs), "obs", "value")
    cases = coords_only(observed.array.sizes, dict(observed.array.coords))
    record = None if climatology is None else Climatology.of(climatology, observed, source, cases)
    if (q is None) == (return_period is None):
        raise InputError("Give either q or return_period.")
    if q is None:
        require_choice("tail", tail, ("upper", "lower"))
        timeline = record.timeline if record else timeline_of(cases.sizes, dict(cases.coords))
        q = return_levels(cast(Duration, return_period), timeline, tail)
    if record is not None:
        if dim is not None or leave_out:
            raise InputError("dim and leave_out are not for a climatology: leave them out.")
        thresholds = record.thresholds(q, None if window is None else window_days(window))
        return thresholds.by_case(observed.array.chunks is not None).labelled(cases, source.units)
    quantiles = climatological_quantiles(observed, q, dim, leave_out, window)
    length = quantiles.attrs[RECORD_LENGTH]
    for level in np.ravel(quantiles["quantile"]):
        if 0 < level < 1 and is_beyond_record(level, length):
            note = Note(NoteCode.QUANTILE_BEYOND_RECORD, (length,), (f"{100 * level:g}%",))
            warnings.warn(note_text(note), stacklevel=2)
    return quantiles
