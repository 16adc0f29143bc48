"""Which of a variable's messages make its forecast, and at which start, lead and member."""

from pathlib import Path

import numpy as np
import pandas as pd

from xtailcal._errors import InputError, listing, option
from xtailcal.cf.log import InputLog

# What tells apart the ways in which one variable can be given.
_KIND_KEYS = ["typeOfLevel", "stepType", "product", "centre", "paramId"]
# The types of a single forecast and of an analysis, whose number may be 0 as a control's is.
_SINGLE_TYPES = ("fc", "an")
# The types of an ensemble's mean, its standard deviation and its probabilities.
_DERIVED_TYPES = ("em", "es", "ep")
# GRIB's types of probability, by which side of which limit they are for.
_PROBABILITIES = {0: "below", 1: "above", 3: "above", 4: "below"}
_OF_LOWER_LIMIT = (0, 3)
_SECONDS_OF_STEP_UNITS = {0: 60, 1: 3600, 2: 86400, 10: 10800, 11: 21600, 12: 43200, 13: 1}


def chosen_messages(
    messages: pd.DataFrame, name: str, source: str, group: str | None, log: InputLog
) -> pd.DataFrame:
    """Those of one kind, each with its ``product``, ``step``, ``length`` and ``number``."""
    messages = _with_products(messages)
    is_plain = messages["product"] == "values"
    has_members = (is_plain & messages["number"].gt(0)).any()
    is_left_out = ~is_plain if has_members else messages["product"] == "derived"
    if is_left_out.any() and not is_left_out.all() and group not in set(messages["product"]):
        log.note(f"The ensemble means, spreads and probabilities of '{name}' are left out.")
        messages = messages[~is_left_out]
    messages = _with_times(_of_one_kind(messages, name, source, group))
    return _with_lagged_runs_joined(_members(messages, name, log), log)


def _with_products(messages: pd.DataFrame) -> pd.DataFrame:
    """A message's template says what it is, whatever its type or its number."""
    kind = messages["probabilityType"]
    is_derived = messages["derivedForecast"].notna() | messages["dataType"].isin(_DERIVED_TYPES)
    product = pd.Series("values", messages.index).mask(is_derived | kind.notna(), "derived")
    product = product.mask(messages["percentileValue"].notna(), "percentiles")
    return messages.assign(
        product=product.mask(kind.isin(list(_PROBABILITIES)), kind.map(_PROBABILITIES)),
        number=messages["number"].where(product == "values"),
        percentile=messages["percentileValue"],
        threshold=messages["upperLimit"]
        .mask(kind.isin(_OF_LOWER_LIMIT), messages["lowerLimit"])
        .where(kind.isin(list(_PROBABILITIES))),
    )


def _of_one_kind(messages: pd.DataFrame, name: str, source: str, group: str | None) -> pd.DataFrame:
    """The messages of one product, centre and parameter, on one kind of level and of step."""
    # An accumulation's step 0 may be marked as an instant.
    is_instant = messages["stepType"] == "instant"
    if not is_instant.all() and not (is_instant & (messages["endStep"] > 0)).any():
        messages = messages[~is_instant]
    messages = messages.assign(paramId=messages["paramId"].map("{:.0f}".format))
    varying = [key for key in _KIND_KEYS if messages[key].nunique() > 1]
    if not varying:
        return messages
    kinds = {"/".join(key): own for key, own in messages.groupby(varying, sort=False)}
    if group not in kinds:
        raise InputError(
            f"'{source}' holds '{name}' in several ways, by {' and '.join(varying)}: choose from "
            f"{listing(kinds)} with " + option("group", "GROUP") + "."
        )
    return kinds[str(group)]


def dates_of(days: pd.Series, clock: pd.Series) -> pd.Series:
    """From GRIB's YYYYMMDD and HHMM. NaT where those are not set."""
    minutes = pd.to_timedelta(clock // 100 * 60 + clock % 100, "min")
    dates = pd.to_datetime(days.map("{:.0f}".format), format="%Y%m%d", errors="coerce")
    return (dates + minutes).astype("M8[ns]")


def _with_times(messages: pd.DataFrame) -> pd.DataFrame:
    """With each message's ``step`` and the ``length`` of its period."""
    time = messages["time"]
    step = dates_of(messages["validityDate"], messages["validityTime"]) - time
    step = step.fillna(pd.Timedelta(0))  # an image has none
    # A period may begin before the start, and so is not always a share of the step.
    unit = pd.to_timedelta(messages["stepUnits"].map(_SECONDS_OF_STEP_UNITS), "s")
    share = (1 - messages["startStep"] / messages["endStep"]).fillna(0)
    length = ((messages["endStep"] - messages["startStep"]) * unit).fillna(step * share)
    return messages.assign(step=step, length=length.dt.round("s"))


def _members(messages: pd.DataFrame, name: str, log: InputLog) -> pd.DataFrame:
    """An ensemble's members, among them a control that is coded as a single run."""
    of_members = messages["dataType"][messages["number"] > 0].unique()
    is_single = messages["dataType"].isin(set(_SINGLE_TYPES) - set(of_members))
    is_member = messages["number"].notna() & ~is_single
    if is_member.all() or not is_member.any():
        return messages

    members, single = messages[is_member], messages[~is_member]
    has_control = single["time"].isin(members["time"][members["number"] == 0])
    can_join = (single["dataType"] != "an") & single["md5GridSection"].isin(
        members["md5GridSection"]
    )
    control = single[~has_control & can_join]
    if len(control) < len(single):
        log.note(f"The single runs of '{name}' beside a control, or on another grid, are left out.")
    if len(control):
        log.assume(
            "control",
            f"The ensemble of '{name}' has no control, so the single run ('fc') beside it is "
            "taken as one",
            "if it is another model, narrow the pattern to the members' files",
        )
    return pd.concat([members, control.assign(number=0.0)])


def _with_lagged_runs_joined(messages: pd.DataFrame, log: InputLog) -> pd.DataFrame:
    """Seasonal runs of several days make one ensemble, whose start is their indexing date."""
    if messages["number"].notna().all():
        messages = messages.assign(number=messages["number"].astype(np.int64))
    if (messages["indexingDate"] > 0).all():
        start = dates_of(messages["indexingDate"], messages["indexingTime"].fillna(0))
        if (start != messages["time"]).any():
            log.note("The members are lagged: runs with one indexing date make one ensemble.")
            runs = messages.assign(start=start)[["start", "time", "number"]]
            if runs.drop_duplicates().duplicated(["start", "number"]).any():  # each day counts anew
                order = runs.groupby(["start", "time", "number"]).ngroup()
                messages = messages.assign(number=order - order.groupby(start).transform("min"))
            messages = messages.assign(step=messages["time"] + messages["step"] - start, time=start)

    if not ((messages["dataType"] == "fcmean") & messages["verifyingMonth"].notna()).all():
        return messages
    # Month 1 is the first whole month, as ecCodes counts.
    year, month = np.divmod(messages["verifyingMonth"].astype(np.int64), 100)
    starts = messages["time"].dt
    since = 12 * (year - starts.year) + month - starts.month
    return messages.assign(forecastMonth=since + (starts.day == 1))


def each_field_once(
    messages: pd.DataFrame, axes: list[str], name: str, source: str
) -> pd.DataFrame:
    """NCEP writes the total since the start beside that of the bucket. All else is refused."""
    is_repeated = messages.duplicated(axes)
    if not is_repeated.any():
        return messages
    totals = messages[messages["startStep"] == 0]
    # Within the first bucket, the two are the same field.
    are_totals_and_buckets = (
        messages["stepType"].iloc[0] == "accum"
        and len(totals) < len(messages)
        and len(totals.drop_duplicates(axes)) == np.sum(~is_repeated)
        and totals.groupby(axes).size().max() <= 2
    )
    if are_totals_and_buckets:
        return totals.drop_duplicates(axes)
    first = messages[is_repeated].iloc[0]
    raise InputError(
        f"'{source}' holds the same field of '{name}' more than once, as for the start "
        f"{first['time']:%Y-%m-%d %H:%M} in '{Path(first['path']).name}': narrow the pattern, or "
        "keep one of each, as grib_copy can."
    )
