"""What a monitor's result says: whether it has rung, since when, and for which fault."""

import datetime
import json
import math

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._cutoffs import ALARM_LOG_RATIO, ALARM_PIT_DISTANCE, ALARM_PIT_NOISE, CLEAR_EVIDENCE
from xtailcal._flags import NoteCode, require_known_version
from xtailcal.results._format import MONITORED_LEAD, threshold_dims
from xtailcal.results._notes import known_notes
from xtailcal.results._records import Alarm, Fault, Note, Status, Verdict
from xtailcal.results._rows import flat_columns


def latest_evidence(result: xr.Dataset) -> xr.Dataset:
    """The e-values of the last start, laid out as the rows of any other result are."""
    last = result[["evalue", "alarm"]].isel({result.attrs["time"]: -1}, drop=True)
    return last.assign(n_cases=last["evalue"])


def alarms_of(result: xr.Dataset) -> list[Alarm]:
    """One record for each row of `latest_evidence`."""
    require_known_version(result)
    rows = latest_evidence(result)
    first_alarm, skipped = _by_row(result, rows)
    # The order in which the state holds them: two times, and three sums since the second.
    names = "time", "fault_start", "observed", "expected", "pit_sum"
    arrays = {name: xr.DataArray(first_alarm.isel(record=k)) for k, name in enumerate(names)}
    arrays |= {"evalue": rows["evalue"], "alarm": rows["alarm"], "skipped": xr.DataArray(skipped)}

    alarms, for_all = [], known_notes(json.loads(result.attrs["progress"]).get("notes", []))
    for row in pd.DataFrame(flat_columns(rows, arrays)).itertuples():
        verdict = Verdict(Status.PASS)
        if row.alarm:
            verdict = Verdict(Status.FAULT, _faults(row.observed, row.expected, row.pit_sum))
        notes = [Note(NoteCode.SKIPPED_BETS, (row.skipped,))] if row.skipped else []
        notes += for_all
        alarms.append(Alarm(row.evalue, row.time, row.fault_start, verdict, notes))
    return alarms


def _by_row(result: xr.Dataset, rows: xr.Dataset) -> tuple[xr.Variable, xr.Variable]:
    """The record of the first alarm and the number of skipped bets, which a state keeps by lead."""
    alarms, skipped = result["state_alarm"].variable, result["state_skipped"].variable
    kept_leads = [dim for dim in rows["evalue"].dims if dim not in alarms.dims]
    if kept_leads:
        renamed = {MONITORED_LEAD: kept_leads[0]}
        return (
            xr.Variable([renamed.get(str(dim), dim) for dim in alarms.dims], alarms.values),
            xr.Variable([renamed.get(str(dim), dim) for dim in skipped.dims], skipped.values),
        )
    first_to_ring = alarms.isel(record=0).fillna(np.inf).argmin(MONITORED_LEAD)
    return alarms.isel({MONITORED_LEAD: first_to_ring}), skipped.sum(MONITORED_LEAD)


def _faults(observed: float, expected: float, pit_sum: float) -> tuple[Fault, ...]:
    """The faults that the sums since the most likely change point show, or the likelier one."""
    # Half an event on either side keeps the ratio finite.
    occurrence = np.log((observed + 0.5) / (expected + 0.5)) / ALARM_LOG_RATIO
    severity = 0.0
    if observed > 0:
        least = max(ALARM_PIT_DISTANCE, ALARM_PIT_NOISE / math.sqrt(observed))
        severity = (pit_sum / observed - 0.5) / least
    evidence = {
        Fault.of_occurrence(occurrence): abs(occurrence),
        Fault.of_severity(severity): abs(severity),
    }
    strongest = max(evidence, key=lambda fault: evidence[fault])
    return tuple(
        fault for fault, size in evidence.items() if size > CLEAR_EVIDENCE or fault == strongest
    )


def rings_overall(result: xr.Dataset) -> bool:
    """Whether some place's evidence has passed the limit for all places together."""
    evalue = result["evalue"]
    not_places = result.attrs["time"], "model", *threshold_dims(result)
    n_places = math.prod(size for dim, size in evalue.sizes.items() if dim not in not_places)
    if n_places == 1:
        return bool(result["alarm"].any())
    return bool((evalue >= n_places / (1 - result.attrs["level"])).any())


def newest_case(result: xr.Dataset) -> datetime.datetime | None:
    """The latest valid time that a monitor has taken, if its starts are dates of our calendar."""
    if result[result.attrs["time"]].dtype.kind != "M":
        return None
    progress = json.loads(result.attrs["progress"])
    return datetime.datetime.fromtimestamp(
        np.add(progress["last"], progress["leads"]).max(), datetime.UTC
    )
