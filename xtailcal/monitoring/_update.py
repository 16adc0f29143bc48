"""From a state and the wagers of some new starts to the next state."""

import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xtailcal._types import Array
from xtailcal.cf.times import times_as_numbers
from xtailcal.monitoring._betting import COUNTS, Offers, Streams, advance
from xtailcal.monitoring._material import (
    LARGEST_FACTOR,
    SHARE_OF_BLOCKS,
    SHARE_OF_STARTS,
    Watch,
    material_offers,
)
from xtailcal.monitoring._rule import Rule
from xtailcal.monitoring._state import as_variables, carry_over
from xtailcal.results import MONITORED_LEAD
from xtailcal.statistics import Wager

# Beyond so many values, the oldest starts leave the record of e-values. The bets lose nothing.
_LONGEST_RECORD = 2_000_000
# But so many starts always stay.
_SHORTEST_RECORD = 1000


@dataclass(frozen=True, kw_only=True)
class Update:
    """All is aligned: the wagers and the state have the same places and leads."""

    state: xr.Dataset | None
    time: Hashable
    cells: dict[Hashable, int]  # the result's dimensions besides the time
    lengths: Array  # of the leads
    lags: Array
    is_due: Array  # (lead, start)
    keeps_leads: Hashable | None  # their dimension in the result, if they are not combined
    limit: float
    rule: Rule
    is_reference: Array  # (start)
    shortest_blocks: Array  # for each lead, in starts

    def record(self, starts: xr.DataArray) -> xr.DataArray:
        """The starts along which the result lies."""
        if self.state is not None:
            joined = np.concatenate([self.state[self.time].values, starts.values])
            starts = xr.DataArray(np.unique(joined), dims=[self.time], attrs=starts.attrs)
        return starts[-max(_SHORTEST_RECORD, _LONGEST_RECORD // math.prod(self.cells.values())) :]

    @np.errstate(all="ignore")
    def __call__(self, wagers: xr.Dataset) -> dict[str, xr.Variable]:
        """Bet on the new starts, and give the variables of the next state."""
        sizes = {d: n for d, n in self.cells.items() if d != self.keeps_leads} | {
            MONITORED_LEAD: len(self.lags)
        }
        n, starts = math.prod(sizes.values()), times_as_numbers(wagers[self.time])
        streams = Streams.fresh(n, int(self.lags.max()))
        carry_over(self.state, sizes, streams)

        def flat(name: str) -> Array:
            values = wagers[name].transpose(*sizes, self.time, ...).values
            return np.ascontiguousarray(values.reshape(n, *values.shape[len(sizes) :]), float)

        def by_stream(by_lead: Array) -> Array:
            return np.tile(by_lead, (n // len(self.lags), *[1] * (by_lead.ndim - 1)))

        is_due, lags = by_stream(self.is_due) & (flat("n_cases") > 0), by_stream(self.lags)
        offers = Offers._make([*map(flat, ["gain", "risk", *COUNTS]), np.ones(is_due.shape)])
        valid = by_stream(starts + self.lengths[:, None])
        n_leads = 1.0 if self.keeps_leads else float(len(self.lags))

        if self.rule.is_material:
            carry_over(self.state, sizes, watch := Watch.fresh(n))
            is_due &= offers.risk[..., Wager.MORE] + offers.risk[..., Wager.FEWER] > 0
            offers, of_blocks, leaders = material_offers(
                watch,
                offers,
                flat("mean_error"),
                flat("n_cases"),
                starts,
                is_due,
                self.is_reference,
                lags,
                by_stream(self.shortest_blocks),
                self.rule.tolerance,
            )
            shares, is_due = lags * n_leads / SHARE_OF_STARTS, is_due & ~self.is_reference
            evalues = advance(
                streams, starts, valid, is_due, offers, LARGEST_FACTOR, lags, shares, self.limit
            )
            of_blocks *= SHARE_OF_BLOCKS / n_leads
            _record_first_alarm(streams, starts, of_blocks >= self.limit, leaders)
            evalues, carried = np.fmax(evalues, of_blocks), as_variables(watch, sizes)
        else:
            shares, carried = lags * n_leads, {}
            evalues = advance(
                streams, starts, valid, is_due, offers, np.inf, lags, shares, self.limit
            )

        new = xr.Variable([*sizes, self.time], evalues.reshape(*sizes.values(), len(starts)))
        return self._verdicts(new, wagers[self.time]) | as_variables(streams, sizes) | carried

    def _verdicts(self, new: xr.Variable, starts: xr.DataArray) -> dict[str, xr.Variable]:
        """The e-values and alarms of all starts on record, the `new` ones among them."""
        dims, record = [*self.cells, self.time], self.record(starts).values
        if self.keeps_leads:
            new = xr.Variable(
                [self.keeps_leads if dim == MONITORED_LEAD else dim for dim in new.dims], new.values
            )
        else:
            new = new.reduce(np.fmax.reduce, MONITORED_LEAD)
        raw = np.full((*self.cells.values(), len(record)), np.nan)
        rang = np.zeros(raw.shape, bool)
        parts = [(starts.values, new.transpose(*dims).values, False)]
        if self.state is not None:
            old = (self.state[name].transpose(*dims).values for name in ("state_evalue", "alarm"))
            parts.append((self.state[self.time].values, next(old), next(old) == 1))
        for times, values, alarms in parts:
            kept = times >= record[0]
            at = np.searchsorted(record, times[kept])
            # A long lead's observation comes later, and then adds to what its start has shown.
            raw[..., at] = np.fmax(raw[..., at], values[..., kept])
            has_rung = np.logical_or.accumulate(alarms | (values >= self.limit), axis=-1)
            rang[..., at] |= has_rung[..., kept]

        last = np.maximum.accumulate(np.where(np.isnan(raw), -1, np.arange(len(record))), axis=-1)
        evalue = np.where(last >= 0, np.take_along_axis(raw, last, axis=-1), 1.0)
        return {
            "evalue": xr.Variable(
                dims, evalue, {"long_name": "evidence against calibration", "units": "1"}
            ),
            "alarm": xr.Variable(
                dims,
                np.logical_or.accumulate(rang, axis=-1),
                {"long_name": "whether the alarm has rung"},
            ),
            "state_evalue": xr.Variable(
                dims, raw, {"long_name": "evidence at the starts that were bet on"}
            ),
        }


def _record_first_alarm(streams: Streams, starts: Array, rings: Array, leaders: Array) -> None:
    """Where the bets on blocks ring before any other has, the alarm's record is theirs."""
    first = rings.argmax(axis=1)
    is_first = rings.any(axis=1) & ~(streams.alarm["time"] <= starts[first])
    streams.alarm["time"][is_first] = starts[first[is_first]]
    for name in "start", *COUNTS:
        streams.alarm[name][is_first] = leaders[name][is_first, first[is_first]]
