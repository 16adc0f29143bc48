"""What a model remembers of the forecasts that it was trained on, and holding others to that."""

import json
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal._types import Array
from xtailcal.arguments import sample_observations
from xtailcal.cf.intervals import hours, may_be_amount, parse_period, seconds, stated_lengths
from xtailcal.cf.labels import example_labels, locate
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import coord_with, dims_with, holds_dates, role, stacked_levels
from xtailcal.cf.storage import MISSING, WERE_MISSING, Storage
from xtailcal.cf.times import durations
from xtailcal.cf.units import units_of
from xtailcal.forecasts import Field
from xtailcal.inputs import PREPARATION, SOURCE_UNITS, guessed_lengths, mostly_falls
from xtailcal.results import as_json

_RECORD = "training"
# So many series along the leads show whether forecasts are summed from their start.
_PROBED_SERIES = 2000
# With fewer rises among them, never falling may be chance.
_FEWEST_RISES = 30
_QUANTITY_ATTRS = ("standard_name", "GRIB_shortName")


class TrainingRecord(NamedTuple):
    """What was known of the training forecasts. Older models have none of it."""

    quantity: Mapping[str, str] = {}  # the `_QUANTITY_ATTRS`
    units: str | None = None  # in which the files came, before they were converted
    period: int | None = None  # in seconds, as stated or by the spacing of the leads
    start_hours: Sequence[int] = ()
    leads: Sequence[int] = ()  # in seconds
    falls_with_lead: bool = False
    missing: Sequence[float] = ()  # the codes that were declared

    @classmethod
    def of_members(cls, members: xr.DataArray) -> "TrainingRecord":
        lead = coord_with(members, "lead")
        steps = None if lead is None else durations(lead)
        start = coord_with(members, "start", "time")
        codes = members.attrs.get(MISSING, members.attrs.get(WERE_MISSING, []))
        has_starts = start is not None and lead is not None and holds_dates(start)
        return cls(
            quantity={
                key: str(members.attrs[key]) for key in _QUANTITY_ATTRS if key in members.attrs
            },
            units=members.attrs.get(SOURCE_UNITS) or units_of(members.attrs),
            period=_period_of(members),
            missing=[float(x) for x in np.ravel(codes) if np.isfinite(x)],
            start_hours=np.unique(start.dt.hour).tolist()
            if start is not None and has_starts
            else [],
            leads=[] if steps is None else np.unique(seconds(steps)).tolist(),
        )

    @classmethod
    def of_model(cls, model: xr.Dataset) -> "TrainingRecord":
        return cls(**json.loads(model.attrs.get(_RECORD, "{}")))


def with_training_record(model: xr.Dataset, members: xr.DataArray) -> xr.Dataset:
    """The model with its record of the `members` that it was fitted on."""
    falls = may_be_amount(members) and mostly_falls(changes_with_lead(members))
    record = TrainingRecord.of_members(members)._replace(falls_with_lead=falls)
    return model.assign_attrs({_RECORD: as_json(record._asdict())})


def _period_of(members: xr.DataArray) -> int | None:
    if period := json.loads(members.attrs.get(PREPARATION, "{}")).get("period"):
        return parse_period(period)
    lengths = seconds(stated_lengths(members))
    if not len(lengths) and may_be_amount(members) and dims_with(members, "lead"):
        lengths = guessed_lengths(members, "forecasts")
    return int(lengths[0]) if len(lengths) == 1 else None


def changes_with_lead(members: xr.DataArray) -> Array:
    """A sample of the changes from one lead to the next."""
    leads = dims_with(members, "lead")
    if len(leads) != 1 or leads[0] not in members.coords:
        return np.empty(0)
    others = [dim for dim in members.dims if dim not in leads]
    series = sample_observations(
        Field(members, Storage.of(members)), [(others, _PROBED_SERIES), (leads, np.inf)]
    )
    return np.diff(series[:, np.argsort(members[leads[0]].values)])


def with_training_units(model: xr.Dataset, members: xr.DataArray, log: InputLog) -> xr.DataArray:
    """Bare numbers are taken to be in the units in which the training files came."""
    units = TrainingRecord.of_model(model).units or units_of(model["emos_a"].attrs)
    if units_of(members.attrs) or not units:
        return members
    log.assume(
        "units",
        f"'{members.name}' states no units, and is taken to be in '{units}' as in the training",
        "state them with " + option("units"),
    )
    return members.assign_attrs(units=units)


def with_training_codes(model: xr.Dataset, members: xr.DataArray, log: InputLog) -> xr.DataArray:
    """What stood for a missing value in the training files does so in later ones."""
    if not (codes := TrainingRecord.of_model(model).missing) or WERE_MISSING in members.attrs:
        return members
    log.note(f"As in the training, {' and '.join(f'{code:g}' for code in codes)} is missing.")
    return members.assign_attrs({MISSING: np.union1d(members.attrs.get(MISSING, []), codes)})


def require_same_quantity(model: xr.Dataset, members: xr.DataArray, log: InputLog) -> None:
    """Refuse another quantity, and warn of another name."""
    trained = TrainingRecord.of_model(model).quantity
    shared = [key for key in trained if key in members.attrs]
    for key in shared:
        if trained[key] != members.attrs[key]:
            _refuse(
                "variable",
                f"The model was fitted on the {key} '{trained[key]}', and these forecasts are of "
                f"'{members.attrs[key]}'",
                log,
            )
    name, usual_name = str(members.name), str(model.attrs.get("forecast_variable", "forecast"))
    is_named = not {name, usual_name} & {"forecast", "members", "None"}
    if not shared and is_named and name.casefold() != usual_name.casefold():
        log.assume(
            "variable",
            f"The model was fitted on the variable '{usual_name}', and is applied to '{name}'",
            "check that they are the same quantity",
        )


def require_same_cases_as_trained(
    model: xr.Dataset, members: xr.DataArray, is_period_stated: bool, log: InputLog
) -> None:
    """Hold prepared members to the period, leads, cycle and kind of amount of the training."""
    trained, own = TrainingRecord.of_model(model), TrainingRecord.of_members(members)
    if trained.period and own.period and trained.period != own.period:
        problem = (
            f"The model was fitted on values over {hours(trained.period)}, and these are "
            + ("over" if is_period_stated else "at a spacing of")
            + f" {hours(own.period)}"
        )
        if is_period_stated:
            _refuse("period", problem, log)
        elif own.period < trained.period or not set(own.leads) <= set(trained.leads):
            log.assume("period", problem, "check that their period is the same")
    if trained.leads and (new := sorted(set(own.leads) - set(trained.leads))):
        log.assume(
            "lead",
            f"The model was not fitted on the lead times {listing(map(hours, new), 3)}",
            "fit one that has them",
        )
    if trained.start_hours and (new := sorted(set(own.start_hours) - set(trained.start_hours))):
        cycles = [f"{listing(f'{x:02} UTC' for x in both)}" for both in (trained.start_hours, new)]
        log.assume(
            "cycle",
            f"The model was fitted on the cycle that starts at {cycles[0]}, and is applied to that "
            f"at {cycles[1]}, whose leads fall on other hours of the day",
            "fit one on this cycle",
        )
    if trained.falls_with_lead:
        changes = changes_with_lead(members)
        if np.sum(changes > 0) >= _FEWEST_RISES and not mostly_falls(changes):
            log.assume(
                "accumulation",
                "The model was fitted on amounts, but these forecasts never fall with lead time",
                "if they are totals since the start, difference them with "
                + option("accumulated", "start"),
            )


def require_known_labels(model: xr.Dataset, members: xr.DataArray) -> None:
    """Refuse a station or a lead for which the model has no coefficients of its own."""
    dims = {dim for name in ("emos_a", "tail_a", "tail_threshold") for dim in model[name].dims}
    for dim in dims & model.coords.keys() & members.coords.keys():
        labels = members[dim].variable.to_base_variable().set_dims([dim])
        wanted = xr.DataArray(labels, name=dim)
        is_unknown = locate(wanted, model[dim], role(model, dim), "model") < 0
        if is_unknown.any() and not stacked_levels(members, dim):
            what = {"station": "station", "lead": "lead time"}.get(str(role(model, dim)), "label")
            raise InputError(
                f"The model has no value for the {what} {example_labels(wanted[is_unknown])} of "
                f"'{dim}', as it was not fitted there: select those that it has, or fit it again."
            )


def _refuse(name: str, problem: str, log: InputLog) -> None:
    if name not in log.accepted:
        raise InputError(
            f"{problem}: fit a model on those, or pass " + option("accept", name) + " to use this."
        )
    log.note(f"{problem}.")
