"""How far a monitor has come, and what it has settled on the way: the lags and the rounding.

Both are settled from the first starts alone, so that one call and many give the same.
"""

import json
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._flags import NoteCode
from xtailcal._types import Array
from xtailcal.arguments import Cases
from xtailcal.cf.labels import label_text
from xtailcal.cf.roles import PLACES, holds_dates, role
from xtailcal.cf.rounding import Lattice, find_rounding
from xtailcal.cf.times import start_text, times_as_numbers
from xtailcal.monitoring._calendar import lead_lengths
from xtailcal.monitoring._rule import Rule
from xtailcal.results import Note, known_notes

# The rounding is told from the first starts that have so many values besides zero.
_TELLING_VALUES = 30
# A block of starts is at least so many days long or, without dates, so many starts.
_SHORTEST_BLOCK = 30
# A reading is in doubt if it lies so many times as far from the mean as any of so many before it.
_ABSURD_FACTOR, _READINGS_TO_JUDGE_BY = 3, 300
# So many of the latest notes are kept.
_MOST_NOTES = 5


@dataclass(kw_only=True)
class Progress:
    """What a state records of the starts that it has taken."""

    leads: Array  # their lengths, rising
    last: Array  # for each lead, the latest start that was taken
    first_starts: list[float] = field(default_factory=list)  # two, whose distance is the spacing
    values: list[float] | None = field(default_factory=list)  # observed, until the rounding is told
    lattice: Lattice | None = None
    last_unbet: float | None = None  # the last start that only served to settle those two
    n_reference_starts: int = 0
    # Of the observations so far: their number, their sum, and the furthest towards the tail.
    readings: list[float] = field(default_factory=lambda: [0, 0, 0])
    fits: list[str] = field(default_factory=list)  # fingerprints of any fitted coefficients
    notes: list[Note] = field(default_factory=list)

    @classmethod
    def of(cls, state: xr.Dataset | None, leads: Array) -> "Progress":
        """The progress that `state` has saved, or a fresh one for these lead times."""
        leads = np.unique(leads)
        if state is None:
            return cls(leads=leads, last=np.full(len(leads), -np.inf))
        saved: dict[str, Any] = json.loads(state.attrs["progress"])
        saved |= {name: np.array(saved[name], float) for name in ("leads", "last")}
        saved["lattice"] = saved["lattice"] and Lattice(*saved["lattice"])
        saved["notes"] = known_notes(saved.get("notes", []))
        progress = cls(**saved)
        if len(new := np.setdiff1d(leads, progress.leads)):
            progress._add_leads(new)
        return progress

    def _add_leads(self, new: Array) -> None:
        """Longer leads may join a young state, as they could not be verified when it began."""
        age = self.last.max() - self.first_starts[0]
        if new.min() < self.leads.max() or age > 2 * new.max() or not self.leads.any():
            raise InputError(
                "The state was begun with other lead times: keep to them, or begin a new state."
            )
        self.leads = np.append(self.leads, new)
        self.last = np.append(self.last, np.full(len(new), -np.inf))

    def note(self, code: NoteCode, *details: str) -> None:
        if (note := Note(code, details=details)) not in self.notes:
            self.notes = [*self.notes, note][-_MOST_NOTES:]

    def shortest_blocks(self, is_dated: bool) -> Array:
        """For each lead, the fewest starts in a block."""
        n_starts = _SHORTEST_BLOCK
        if is_dated and len(self.first_starts) == 2:
            n_starts = math.ceil(_SHORTEST_BLOCK * 86400 / np.ptp(self.first_starts))
        return np.maximum(n_starts, 2 * self.lags)

    @property
    def attrs(self) -> dict[str, str]:
        saved = vars(self) | {"leads": self.leads.tolist(), "last": self.last.tolist()}
        return {"progress": json.dumps(saved, sort_keys=True)}

    @property
    def earliest_open(self) -> float:
        """No start up to this one is looked at. A lead that has long been silent is not awaited."""
        return max(self.last.min(), self.last.max() - 2 * self.leads.max())

    @property
    def lags(self) -> Array:
        """For each lead, how many forecasts are issued before the first is verified."""
        if len(self.first_starts) < 2:
            return np.ones(len(self.leads), np.int64)
        return np.ceil(self.leads / np.ptp(self.first_starts) - 1e-9).clip(1).astype(np.int64)

    @property
    def choices(self) -> list[str]:
        lags = " to ".join(dict.fromkeys(map(str, self.lags[[0, -1]])))
        said = [
            f"A lag, in starts, of {lags}, "
            "from the lead times and the spacing of the first two starts."
        ]
        if self.lattice is not None:
            said.append(f"A resolution of {self.lattice.text}, as the first observations show.")
        return said

    def advance(
        self,
        obs: xr.DataArray,
        time: xr.DataArray,
        lead: xr.DataArray | None,
        cases: Cases,
        seeks_rounding: bool,
        rule: Rule,
    ) -> tuple[Array, Array]:
        """The starts with a new observation, and for each lead and each of them whether to bet."""
        lengths = xr.Variable((), self.leads[0])
        if lead is not None:
            lead = obs.coords[lead.name] if lead.name in obs.coords else lead
            lengths = xr.Variable(lead.dims, lead_lengths(lead, holds_dates(time)))
        starts, when = np.unique(times_as_numbers(time), return_inverse=True)
        parts = (
            obs.variable,
            xr.Variable(time.dims, when),
            lengths.copy(data=np.searchsorted(self.leads, lengths.values)),
        )
        sizes = {dim: size for part in parts for dim, size in part.sizes.items()}
        values, when, which = (part.set_dims(sizes).transpose(*sizes).values for part in parts)
        is_new = ~np.isnan(values) & (starts[when] > self.last[which])
        due = np.zeros((len(self.leads), len(starts)), bool)
        due[which[is_new], when[is_new]] = True

        self.last = np.maximum(
            self.last, np.where(due, starts, -np.inf).max(axis=1, initial=-np.inf)
        )
        taken = np.flatnonzero(due.any(axis=0))
        for t in taken:
            if self._is_settled(seeks_rounding):
                break
            if rule.is_material and self.last_unbet is not None and starts[t] <= self.last_unbet:
                continue
            self.first_starts = sorted({*self.first_starts, float(starts[t])})[:2]
            if seeks_rounding and self.values is not None:
                # Day by day, only a start's first lead has verified by now.
                is_used = which == due[:, t].argmax() if rule.is_material else True
                self._look_for_rounding(values[is_new & (when == t) & is_used], cases)
            if not self._is_settled(seeks_rounding):
                self.last_unbet = float(np.fmax(starts[t], np.array(self.last_unbet, float)))
        if self.last_unbet is not None:
            due &= starts > self.last_unbet

        if len(taken):
            for case in self._absurd_readings(cases.sign * values, when, is_new):
                at = dict(zip(sizes, np.unravel_index(case, values.shape), strict=True))
                self._note_reading(
                    obs.isel(at, missing_dims="ignore"), starts[when.flat[case]], time
                )
        return starts[taken], due[:, taken]

    def _is_settled(self, seeks_rounding: bool) -> bool:
        return len(self.first_starts) == 2 and not (seeks_rounding and self.values is not None)

    def _absurd_readings(self, values: Array, when: Array, is_new: Array) -> list[int]:
        """The flat positions of new readings that lie far beyond all before them."""
        positions = np.flatnonzero(is_new)
        by_start = pd.Series(values[is_new].astype(float), positions).groupby(when[is_new])
        absurd = []
        for n_new, sum_new, largest, position in by_start.agg(
            ["size", "sum", "max", "idxmax"]
        ).to_numpy():
            n, total, record = self.readings
            is_judged = n >= _READINGS_TO_JUDGE_BY and record > total / n
            if is_judged and largest - total / n > _ABSURD_FACTOR * (record - total / n):
                absurd.append(int(position))
            else:
                self.readings = [n + n_new, total + sum_new, max(record, largest) if n else largest]
        return absurd[-_MOST_NOTES:]

    def _note_reading(self, reading: xr.DataArray, start: float, time: xr.DataArray) -> None:
        places = [x for x in reading.coords.values() if role(reading, x.name) in PLACES]
        places = [x for x in places if role(reading, x.name) == "station"] or places
        where = ", ".join(f"{x.name} {label_text(x.values[()])}" for x in places if not x.ndim)
        value = f"{float(reading):g} {reading.attrs.get('units', '')}".strip()
        self.note(NoteCode.ABSURD_READING, value, start_text(start, time), where)

    def _look_for_rounding(self, observed: Array, cases: Cases) -> None:
        assert self.values is not None
        self.values += observed[observed != 0].astype(float).tolist()
        if len(self.values) >= _TELLING_VALUES:
            self.lattice = find_rounding(
                np.array(self.values), cases.obs.storage, cases.source.units
            ).lattice
            self.values = None
