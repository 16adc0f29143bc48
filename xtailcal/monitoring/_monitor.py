"""`monitor`: which starts are new, what they offer, and the state that follows."""

import datetime
import json
import math
import os
import re
import warnings
from collections.abc import Collection, Hashable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, PairingWarning, option
from xtailcal._flags import NoteCode
from xtailcal._types import (
    Array,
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
from xtailcal.arguments import (
    Arguments,
    Cases,
    Event,
    Thresholds,
    resolve_cases,
    uniform_resolution,
)
from xtailcal.cf.intervals import parse_period
from xtailcal.cf.labels import comparable_labels
from xtailcal.cf.roles import TIMES, coord_with, dims_with, holds_dates
from xtailcal.cf.times import start_text, times_as_numbers
from xtailcal.engine import Statistic, require_room
from xtailcal.forecasts import FIT, Forecasts
from xtailcal.methods import (
    Asked,
    Request,
    described_result,
    own_names,
    settings_for,
    thresholds_or_default,
)
from xtailcal.monitoring._arrivals import are_due, observations_at, warn_of_late_starts
from xtailcal.monitoring._calendar import lead_lengths, numbered_by_label
from xtailcal.monitoring._progress import Progress
from xtailcal.monitoring._rule import ReferencePeriod, Rule
from xtailcal.monitoring._state import (
    SAME_THRESHOLD,
    local_thresholds,
    opened_state,
    require_same_settings,
)
from xtailcal.monitoring._update import Update
from xtailcal.presentation import note_text
from xtailcal.results import MONITORED_LEAD, ResultKind, savable_coord, threshold_dims
from xtailcal.statistics import CautiousWagers, Counts, MeanError, Wager, Wagers

# A state under the material rule would be misread by a release that knows only the other.
_MATERIAL_FORMAT_VERSION = 2
# About what a run holds for each stream and start, and for each chain of a stream.
_BYTES_OF_START, _BYTES_OF_CHAIN = 500, 2000
_SIGNS = ("pairing_", "suspect_")


def monitor(
    ds: xr.Dataset,
    threshold: Threshold | None = None,
    *,
    quantile: float | Collection[float] | None = None,
    climatology: Record | None = None,
    return_period: Duration | Collection[Duration] | None = None,
    state: xr.Dataset | str | os.PathLike[str] | None = None,
    level: float = 0.95,
    alarm_on: Literal["material", "any"] | None = None,
    tolerance: float | None = None,
    reference: ReferencePeriod = None,
    lead: str | datetime.timedelta | None = None,
    obs: Variable | None = None,
    forecast: Forecasts = None,
    preserve_dims: Dims = None,
    by: By = None,
    weights: Weights = None,
    tail: Tail = "upper",
    resolution: Resolution = "auto",
    seed: int = 0,
) -> xr.Dataset:
    """Watch a forecast's tail over time, with an alarm that may be looked at after every start.

    The evidence of a fault is an e-value: the capital of a gambler who bets that the forecast's
    tail is materially wrong. If it is not, that capital is unlikely ever to grow large. Forecasts
    are judged as in `assess`, and leads are combined unless they are kept.

    Only starts that are new to `state` are read. Those without any observation wait for a later
    call.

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
        In place of `threshold`: each place's quantiles of the `climatology`.
    climatology : DataArray or path, optional
        A record of the observed variable, as for `assess`. It must be the same in every call.
    return_period : str or list of str, optional
        In place of `quantile`: the level that is passed so often on average, such as ``"2 years"``.
    state : Dataset or path, optional
        The result of the previous call, from which this one goes on.
    level : float
        The probability of any false alarm is ``1 - level`` or less, unless errors last for long.
    alarm_on : {"material", "any"}, optional
        ``"material"`` allows for the `tolerance`, for errors that last and for a mistyped reading.
        ``"any"`` rings for any departure from calibration given the past, which few real forecasts
        have. By default a `state` goes on by its own rule, and a new one is ``"material"``.
    tolerance : float, optional
        The factor on the number of events that does not matter in practice. By default 1.25.
    reference : str or (str, str), optional
        A period of starts, as its last or as both ends, such as ``("2023", "2024-06")``. The alarm
        is then for a change from that period, so that a known and steady fault does not ring.
    lead : str or timedelta, optional
        How far ahead the forecasts were made, such as ``"72h"``, if the data do not say.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray, Forecast or dict of these, optional
        A variable of members, quantiles or probabilities, or an object such as `Parametric`.
        Inferred if only one variable qualifies. A dict adds the dimension ``model``, and all its
        models are judged on the cases that they share.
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
        Along the starts, ``evalue`` and ``alarm``, which stays on once ``evalue`` has reached
        ``1 / (1 - level)``. It is also the next call's `state`, and goes through ``to_netcdf``.

    Raises
    ------
    InputError
        If the data have no series of starts, no start has an observation yet, or `state` was begun
        with other settings.

    References
    ----------
    docs/evalues.md derives the bets, and measures false alarms and delays.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4, n_starts=40))
    >>> state = xt.monitor(ds.isel(time=slice(30)), "5 mm")
    >>> xt.monitor(ds, "5 mm", state=state).sizes["time"]
    40
    """
    arguments = Arguments(
        ds,
        obs=obs,
        forecast=forecast,
        preserve_dims=preserve_dims,
        by=by,
        weights=weights,
        tail=tail,
        resolution=resolution,
        seed=seed,
    )
    asked = Asked(threshold, quantile, climatology, return_period)
    asked.require_one(may_be_open=climatology is None and _is_of_excess(ds))
    if climatology is None and (quantile is not None or return_period is not None):
        raise InputError(
            "A monitor's thresholds must not change with each day's data: give a record to take "
            "them from as " + option("climatology") + "."
        )
    state = opened_state(state)
    rule = Rule.of(state, alarm_on, tolerance, reference)
    return _next_state(replace(arguments, for_verdicts=True), asked, state, level, rule, lead)


def _is_of_excess(ds: xr.Dataset) -> bool:
    """Whether the cases are of an event that has its own threshold, 0."""
    return any((event := Event.of(x)) and event.scale == "excess" for x in ds.values())


def _next_state(
    arguments: Arguments,
    asked: Asked,
    state: xr.Dataset | None,
    level: float,
    rule: Rule,
    given_lead: object,
) -> xr.Dataset:
    """Take the starts that are new to `state`, bet on them, and record the outcome."""
    # The rounding is told from the first starts alone, so that one call and many give the same.
    seeks_rounding = isinstance(arguments.resolution, str) and arguments.resolution == "auto"
    cases = resolve_cases(replace(arguments, resolution=None) if seeks_rounding else arguments)
    cases = _along_starts(cases)
    time, lead = _time_and_lead(cases, state)
    lead = _given_lead(given_lead, lead, time)
    thresholds = thresholds_or_default(cases, asked).by_case(cases.is_lazy)
    settings = _settings(cases, arguments, thresholds, level) | rule.settings
    progress = Progress.of(
        state, np.zeros(1) if lead is None else lead_lengths(lead, holds_dates(time))
    )
    if state is not None:
        require_same_settings(state, settings)
    of_places = local_thresholds(cases, thresholds, time, state)
    _require_room(cases, thresholds, time, progress)
    if lead is None and holds_dates(time):
        progress.note(NoteCode.UNKNOWN_LEAD)
        if state is None and "lead" not in cases.source.log.accepted:
            warnings.warn(note_text(progress.notes[-1]), PairingWarning, stacklevel=3)

    # Only the observations of new starts are read here, to see which have come.
    warn_of_late_starts(cases, time, state, progress)
    unseen = np.flatnonzero(are_due(cases, time, progress))
    cases.source.log.emit_warnings()
    new_starts, is_due = np.empty(0), np.empty((0, 0), bool)
    if len(unseen):
        obs = observations_at(cases, time, unseen)
        new_starts, is_due = progress.advance(obs, time[unseen], lead, cases, seeks_rounding, rule)
    if not len(new_starts):
        if state is None:
            raise InputError("No start has an observation yet: begin once the first has come.")
        return state

    rows = np.flatnonzero(np.isin(times_as_numbers(time), new_starts))
    thresholds = replace(thresholds, field=thresholds.field.along(time.dims[0], rows))
    new_cases = cases.along(time.dims[0], rows)
    wagers, signs = _wagers(new_cases, thresholds, time, lead, progress, level, rule)
    _note_refit(progress, cases, start_text(new_starts[0], time))
    sides = _sides_of_reference(rule, wagers[time.name], progress)

    kept_lead = lead if lead is not None and lead.name in _kept(cases) else None
    if state is not None:
        state = _with_new_leads(
            state.drop_vars([*of_places, *signs], errors="ignore"), progress, kept_lead
        )
    wagers, state = _aligned(wagers, state, time.name)
    sizes = {
        dim: n
        for dim, n in wagers["n_cases"].sizes.items()
        if dim not in (time.name, MONITORED_LEAD)
    }
    if kept_lead is not None:
        sizes[kept_lead.name] = len(progress.leads)
    update = Update(
        state=state,
        time=time.name,
        cells=sizes,
        lengths=progress.leads,
        lags=progress.lags,
        is_due=is_due & (sides >= 0),
        keeps_leads=None if kept_lead is None else kept_lead.name,
        limit=1 / (1 - level),
        rule=rule,
        is_reference=sides == 0,
        shortest_blocks=progress.shortest_blocks(holds_dates(time)),
    )
    attrs = {key: x for key, x in wagers.attrs.items() if not key.startswith("time_coverage")}
    attrs |= progress.attrs | ResultKind.MONITOR.attrs
    attrs |= {
        "settings": json.dumps(settings),
        "time": str(time.name),
        "choices": "\n".join([*cases.choices, *rule.choices, *progress.choices]),
        "call": f"ds.tailcal.monitor(..., state=state), with {json.dumps(settings)}",
        "title": "Monitoring of tail calibration",
    }
    if rule.is_material:
        attrs |= {"tolerance": rule.tolerance, "xtailcal_format_version": _MATERIAL_FORMAT_VERSION}
    variables = _run(update, wagers) | of_places | signs
    return xr.Dataset(variables, _state_coords(update, wagers, kept_lead), attrs)


def _given_lead(given: object, own: xr.DataArray | None, time: xr.DataArray) -> xr.DataArray | None:
    """The data's `own` lead times, or else the one that was `given`."""
    if given is None:
        return own
    if own is not None or not holds_dates(time):
        raise InputError(
            option("lead") + " is for dated forecasts without a lead time: leave it out."
        )
    return xr.DataArray(np.timedelta64(parse_period(given, may_be_zero=True), "s"), name="lead")


def _require_room(
    cases: Cases, thresholds: Thresholds, time: xr.DataArray, progress: Progress
) -> None:
    """Refuse, before anything is read, more leads and starts than the bets have room for."""
    starts = np.unique(times_as_numbers(time))
    n_chains = progress.leads.max() / np.ptp(starts[:2]) if len(starts) > 1 else 1
    n_series = math.prod(cases.sizes[dim] for dim in cases.kept) * cases.n_groups * thresholds.size
    n_new = int(np.sum(starts > progress.earliest_open))
    require_room(
        n_series * len(progress.leads) * (n_new * _BYTES_OF_START + n_chains * _BYTES_OF_CHAIN),
        f"Monitoring {n_new} starts at {len(progress.leads)} lead times",
        "select fewer leads or starts, or keep fewer places",
    )


def _note_refit(progress: Progress, cases: Cases, first_new_start: str) -> None:
    fields = [field for model in cases.models for field in model.fields.values()]
    fits = sorted({field.array.attrs[FIT] for field in fields if FIT in field.array.attrs})
    if progress.fits and fits != progress.fits:
        progress.note(NoteCode.REFITTED, first_new_start)
    progress.fits = fits


def _sides_of_reference(rule: Rule, starts: xr.DataArray, progress: Progress) -> Array:
    """`Rule.sides_of_reference`, after refusing a reference period that has passed unseen."""
    sides = rule.sides_of_reference(starts)
    progress.n_reference_starts += int(np.sum(sides == 0))
    if rule.reference and not progress.n_reference_starts and np.any(sides > 0):
        raise InputError(
            f"No start lies in the reference period up to {rule.reference[1]}: give the forecasts "
            "of that period first, or choose another."
        )
    return sides


def _with_new_leads(
    state: xr.Dataset, progress: Progress, kept_lead: xr.DataArray | None
) -> xr.Dataset:
    """The state as if it had known from the first of the leads that have now begun to verify."""
    n_before = state.sizes[MONITORED_LEAD]
    if n_before == len(progress.leads):
        return state
    state = state.reindex({MONITORED_LEAD: progress.leads})
    if kept_lead is None:
        return state.assign(state_evalue=state["state_evalue"] * n_before / len(progress.leads))
    labels = np.union1d(state[kept_lead.name].values, kept_lead.values)
    return state.reindex({kept_lead.name: labels})


def _state_coords(
    update: Update, wagers: xr.Dataset, kept_lead: xr.DataArray | None
) -> dict[Hashable, xr.Variable]:
    """The coordinates of the next state: the places, all starts on record, and any kept leads."""
    coords = {
        name: coord.variable
        for name, coord in wagers.coords.items()
        if not {update.time, "wager"} & set(coord.dims)
    }
    coords[update.time] = savable_coord(update.record(wagers[update.time]).variable)
    if kept_lead is not None:
        labels = (
            kept_lead.sortby(kept_lead) if update.state is None else update.state[kept_lead.name]
        )
        coords[kept_lead.name] = savable_coord(labels.variable)
    return coords


def _along_starts(cases: Cases) -> Cases:
    """A day's own file often has its start as a scalar."""
    data = cases.layout
    found = [coord for kind in TIMES if (coord := coord_with(data, kind)) is not None]
    if not found or found[0].ndim or dims_with(data, *TIMES):
        return cases
    start = cases.coords[name := found[0].name].reset_coords(drop=True)
    along = xr.DataArray(np.atleast_1d(start.values), dims=[name], name=name, attrs=start.attrs)
    coords = cases.coords | {name: along.assign_coords({name: along.variable})}
    return replace(cases, sizes={name: 1} | cases.sizes, coords=coords)


def _kept(cases: Cases) -> list[Hashable]:
    """The dimensions and strata that are monitored separately."""
    return [*cases.kept, *(stratum.labels.dims[0] for stratum in cases.strata)]


def _time_and_lead(
    cases: Cases, state: xr.Dataset | None
) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The coordinates of the starts and of any leads, checked for what a monitor needs."""
    timeline = cases.timeline
    if timeline is None or timeline.dim in cases.kept:
        raise InputError(
            "monitor runs along the starts: give them as a dimension, and do not keep it."
        )
    if timeline.years:
        raise InputError(f"monitor takes one series of starts: select one '{timeline.years[0]}'.")
    if state is not None and timeline.name not in cases.coords:
        raise InputError(
            f"'{timeline.name}' has no labels, so old starts cannot be told from new: "
            "give it dates."
        )
    data = cases.layout
    time = data[timeline.name].reset_coords(drop=True)
    if time.name in cases.sizes and len(np.unique(time.values)) < time.size:
        raise InputError(
            f"'{time.name}' has duplicate labels: keep one of each, as drop_duplicates does."
        )
    lead = coord_with(data, "lead")
    if lead is None and timeline.leads:
        raise InputError(
            f"The leads '{timeline.leads[0]}' have no labels, so their lag is unknown: "
            "give them as a coordinate."
        )
    return time, None if lead is None else lead.reset_coords(drop=True)


def _settings(
    cases: Cases, arguments: Arguments, thresholds: Thresholds, level: float
) -> dict[str, Any]:
    """What must stay the same from call to call. The keys are saved, and named in a refusal."""
    is_fixed = not thresholds.field.case_dims
    values: Any = thresholds.field.storage.decode(thresholds.field.array.values) if is_fixed else []
    resolution = arguments.resolution
    return {
        "the thresholds": [f"{x:.7g}" for x in values] or "by place",
        "the units": cases.source.units,
        "the event": cases.event and cases.event.words,
        "the tail": arguments.tail,
        # Whether an ensemble's scores are fair is nothing to a monitor.
        "the forecast": [
            re.sub(r", fair=\w+", "", f"{name}: {x!r}" if name else repr(x))
            for name, x in cases.forecasts.items()
        ],
        "the kept dimensions": sorted(map(str, _kept(cases))),
        "the weights": cases.weights and str(cases.weights.array.name),
        "the resolution": "by place" if isinstance(resolution, xr.DataArray) else str(resolution),
        "the level": level,
        "the seed": cases.seed,
    }


def _wagers(
    cases: Cases,
    thresholds: Thresholds,
    time: xr.DataArray,
    lead: xr.DataArray | None,
    progress: Progress,
    level: float,
    rule: Rule,
) -> tuple[xr.Dataset, dict[str, xr.Variable]]:
    """What each start offers to bet on, in order of time and along the state's leads.

    It also gives the variables that say what looks wrong in the values of these starts.
    """
    if progress.lattice is not None:
        cases.allow_for(uniform_resolution(progress.lattice))
    cases.numbers = numbered_by_label(cases)
    for coord in time, lead:
        if coord is not None and coord.ndim and coord.name not in _kept(cases):
            cases.keep(coord.name)
    offering: list[type[Statistic]] = [CautiousWagers, MeanError] if rule.is_material else [Wagers]
    names = [name for statistic in offering for name in statistic.variables]
    request = Request(thresholds, [*offering, Counts], own_names([*names, "n_cases"]))
    axis = xr.Variable("wager", np.arange(len(Wager)))
    settings = settings_for(cases, other_axes=[axis], level=level)
    wagers = described_result(cases, [request], settings, with_quality_flags=True)
    signs = {str(k): x.variable for k, x in wagers.items() if str(k).startswith(_SIGNS)}
    wagers = wagers.drop_vars(signs)

    if time.name not in wagers.coords:
        wagers = wagers.assign_coords({time.name: np.arange(wagers.sizes[time.name])})
    if lead is None:
        wagers = wagers.expand_dims({MONITORED_LEAD: progress.leads[:1]})
    elif not lead.ndim:
        wagers = wagers.expand_dims(
            {MONITORED_LEAD: np.ravel(lead_lengths(lead, holds_dates(time)))}
        )
    else:
        lengths = lead_lengths(wagers[lead.name], holds_dates(time))
        wagers = wagers.drop_vars(_coords_along(wagers, lead.name))
        wagers = wagers.rename({lead.name: MONITORED_LEAD}).assign_coords({MONITORED_LEAD: lengths})
    wagers = wagers.drop_vars(_coords_along(wagers, time.name) - {time.name})
    return wagers.sortby(time.name).reindex({MONITORED_LEAD: progress.leads}, fill_value=0), signs


def _coords_along(data: xr.Dataset, dim: Hashable) -> set[Hashable]:
    return {name for name, coord in data.coords.items() if dim in coord.dims}


def _aligned(
    wagers: xr.Dataset, state: xr.Dataset | None, time: Hashable
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Both on the state's places followed by the new ones."""
    if state is None:
        return wagers, None
    describing = [
        name
        for name, coord in state.coords.items()
        if coord.ndim and name not in state.dims and name in wagers.coords
    ]
    for dim in wagers["n_cases"].dims:
        if dim not in (time, MONITORED_LEAD, *threshold_dims(wagers)):
            state, wagers = _on_all_labels(state, wagers, dim)
    if "local_threshold" in describing:
        before, now = (
            state["local_threshold"].variable,
            wagers["local_threshold"].variable.compute(),
        )
        if (abs(before - now) > SAME_THRESHOLD * abs(before)).any():
            raise InputError(
                "The state was begun with other thresholds: keep to them, or begin a new state."
            )
    known = {
        name: savable_coord(state[name].variable.fillna(wagers[name].variable))
        for name in describing
    }
    return wagers.assign_coords(known), state


def _on_all_labels(
    state: xr.Dataset, wagers: xr.Dataset, dim: Hashable
) -> tuple[xr.Dataset, xr.Dataset]:
    """Both with the state's labels along `dim`, and then those that only the wagers have."""
    if dim not in wagers.indexes or dim not in state.indexes:
        if wagers.sizes[dim] != state.sizes[dim]:
            raise InputError(
                f"'{dim}' has changed its size and has no labels to match by: give it some."
            )
        return state, wagers
    old_keys = comparable_labels(state[dim], wagers[dim])
    new_keys = comparable_labels(wagers[dim], state[dim])
    is_new = ~new_keys.isin(old_keys)
    all_keys = old_keys.append(new_keys[is_new]).to_numpy()
    all_labels = np.concatenate([state[dim].values, wagers[dim].values[is_new]])

    def widened(data: xr.Dataset, keys: pd.Index) -> xr.Dataset:
        by_key = data.assign_coords({dim: keys.to_numpy()}).reindex({dim: all_keys})
        return by_key.assign_coords({dim: (dim, all_labels, data[dim].attrs)})

    return widened(state, old_keys), widened(wagers, new_keys)


def _run(update: Update, wagers: xr.Dataset) -> dict[str, xr.Variable]:
    """At once, or lazily in one task that waits for the wagers."""
    if wagers["gain"].chunks is None:
        return update(wagers)
    import dask
    import dask.array

    # A run with nothing to bet on has the same shapes.
    empty = wagers.map(lambda x: x.copy(data=np.broadcast_to(0.0, x.shape)))
    later = dask.delayed(update.__call__)(wagers)
    return {
        name: like.copy(data=dask.array.from_delayed(later[name].values, like.shape, like.dtype))
        for name, like in update(empty).items()
    }
