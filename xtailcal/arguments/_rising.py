"""A rising series of thresholds, from the lowest of a call to where the events run out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from xtailcal._types import Array
from xtailcal.arguments._cases import Cases
from xtailcal.arguments._sampling import sample_histories, sample_observations
from xtailcal.arguments._thresholds import FLAT, Thresholds
from xtailcal.cf.units import conversion

# The thresholds aim at these shares of the cases that exceed them.
_SHARES = (0.9, 0.7, 0.5, 0.3, 0.2, 0.1, 0.05, 0.03, 0.02, 0.01, 5e-3, 2e-3, 1e-3, 5e-4, 2e-4, 1e-4)
# The share at each threshold is at most this times that at the one before.
_LEAST_FALL = 0.8
# The series ends where fewer events than this are due. It then goes on so many steps, as the tail
# may be longer than it seemed, or the forecast may expect events beyond all that came.
_FEWEST_DUE, _STEPS_BEYOND = 3, 2
# Thresholds that vary by case, but have no level, rise by these multiples of the distance between
# the 90% and the 99% quantile of a typical place.
_MULTIPLES = (0.15, 0.3, 0.5, 0.75, 1, 1.3, 1.6, 2, 2.5, 3.2, 4)
# Of more thresholds of the call than this, only some are in the series.
_MOST_OF_CALL = 12
# So many observations are sampled, and so many cases of thresholds that vary by case.
_SAMPLED, _SAMPLED_CASES = 100_000, 400


class RisingThreshold(NamedTuple):
    """One of the series. `row` and `towards` are positions among the thresholds of the call.

    Unless it is `fixed`, it lies a `fraction` of the way from one to the other, plus an `offset`.
    """

    row: int  # the highest that does not lie beyond it
    towards: int = 0
    fraction: float = 0
    offset: float = 0
    fixed: float | None = None
    # Beyond the call's last threshold: an infinite one, for the cases in which it cannot rise.
    # Their events would else never run out, and would hide a fault among the few others.
    otherwise: float | None = None

    def of(self, thresholds: Array) -> Array:
        """Its value, from the call's `thresholds` along their last axis."""
        if self.fixed is not None:
            return np.full(thresholds.shape[:-1], self.fixed)
        own, step = thresholds[..., self.row], np.asarray(self.offset)
        if self.fraction:
            step = self.fraction * (thresholds[..., self.towards] - own)
        elif not self.offset:
            return own
        rises = np.isfinite(moved := own + step) & (step != 0)
        return np.where(rises, moved, own if self.otherwise is None else self.otherwise)


def rising_thresholds(
    cases: Cases, thresholds: Thresholds, stated: Sequence[float] | None = None
) -> list[RisingThreshold]:
    """In the data's units if the call's are, and else local. Empty if none of those is finite.

    A forecast may have `stated` probabilities at only some thresholds, and is then held to those.
    """
    if not thresholds.field.case_dims:
        own = thresholds.field.storage.decode(thresholds.field.array.values).astype(np.float64)
        return _fixed(cases, own, _typed_units(thresholds), stated)
    levels = thresholds.coords.get("quantile")
    if levels is not None and levels.size == thresholds.size and levels.dtype.kind == "f":
        shares = np.ravel(1 - levels.values if cases.sign > 0 else levels.values)
        if len(np.unique(shares[(shares > 0) & (shares < 1)])) == len(shares) > 1:
            return _between_quantiles(cases, shares)
        return _by_multiples(cases, np.argsort(-shares, kind="stable").tolist())
    sampled = sample_observations(
        thresholds.field, [([FLAT], np.inf), (thresholds.field.case_dims, _SAMPLED_CASES)]
    )
    if thresholds.rows:  # each row of a table is for one time and one threshold
        sampled = np.concatenate(sampled.reshape(-1, thresholds.size, sampled.shape[1]), axis=1)
    totals = cases.sign * np.sum(sampled, axis=1, where=~np.isnan(sampled).any(axis=0))
    return _by_multiples(cases, np.argsort(totals, kind="stable").tolist())


def _typed_units(thresholds: Thresholds) -> str | None:
    coord = thresholds.coords.get("threshold")
    return None if coord is None else coord.attrs.get("display_units")


def _thinned(rows: list[int]) -> list[int]:
    return rows[:: math.ceil(len(rows) / _MOST_OF_CALL)]


def _fixed(
    cases: Cases, of_call: Array, typed_units: str | None, stated: Sequence[float] | None
) -> list[RisingThreshold]:
    """The call's own, and round numbers near the quantiles of all observations together."""
    sign = cases.sign
    rows = [row for row in np.argsort(sign * of_call).tolist() if np.isfinite(of_call[row])]
    if not rows:
        return []
    mirrored = sign * of_call[rows]
    values = sorted({sign * of_call[row] for row in _thinned(rows)})
    if stated is None:
        values += _further(cases, values, typed_units)
    else:
        values += [
            sign * x
            for x in stated
            if sign * x > values[0] and not np.isclose(sign * x, values).any()
        ]
    return [
        RisingThreshold(rows[np.searchsorted(mirrored, x, side="right") - 1], fixed=float(sign * x))
        for x in sorted(values)
    ]


def _further(cases: Cases, own: list[float], typed_units: str | None) -> list[float]:
    """Thresholds between and beyond the call's `own`. All are mirrored into an upper tail."""
    sample = cases.sign * sample_observations(cases.obs, [(cases.obs.array.dims, _SAMPLED)])
    sample = np.sort(sample[~np.isnan(sample)])
    if len(sample) < _FEWEST_DUE:
        return []
    to_typed = conversion(cases.source.units, typed_units, "the thresholds")
    from_typed = conversion(typed_units, cases.source.units, "the thresholds")

    def rounded(x: float, gap: float) -> float:
        """To a whole or half power of ten, in the units that the user typed."""
        size = 0.7 * abs(to_typed.of_differences(gap))
        power = 10.0 ** math.floor(math.log10(size))
        unit = 5 * power if size >= 5 * power else power
        typed = unit * round(to_typed(cases.sign * x) / unit)
        return cases.sign * float(f"{from_typed(typed):.12g}")

    def n_beyond(x: float) -> int:
        # A reading in single precision may lie just beyond the threshold that it equals.
        return len(sample) - int(np.searchsorted(sample, x + 1e-6 * abs(x), side="right"))

    series = list(own)
    for share in _SHARES:
        if share * len(sample) < _FEWEST_DUE:
            break
        x = float(sample[round((1 - share) * (len(sample) - 1))])
        if x > own[0] and x not in series:
            x = rounded(x, x - max(other for other in series if other < x))
            if x > own[0] and all(_differ(n_beyond(x), n_beyond(other)) for other in series):
                series.append(x)
    series.sort()
    gap = series[-1] - series[-2] if series[1:] else sample[-1] - series[-1]
    for step in range(1, _STEPS_BEYOND + 1) if gap > 0 else ():
        series.append(rounded(series[-1] + step * gap, gap))
    return [x for x in series if x not in own]


def _differ(first: float, second: float) -> bool:
    """Whether two numbers or shares of events are far enough apart for a threshold each."""
    return min(first, second) < _LEAST_FALL * max(first, second)


def _between_quantiles(cases: Cases, shares: Array) -> list[RisingThreshold]:
    """A place's own record cannot resolve its 99.9% quantile, so the series steps on from the
    call's quantiles as it would in an exponential tail. Results give the share that really exceeds.
    """
    rows = np.argsort(-shares).tolist()
    own = [shares[row] for row in _thinned(rows)]
    least = _FEWEST_DUE / math.prod(cases.sizes.values())
    further = [x for x in _SHARES if least <= x < own[0] and all(_differ(x, y) for y in own)]
    further += [min(*own, *further) / 10**step for step in range(1, _STEPS_BEYOND + 1)]
    series = []
    for share in sorted([*own, *further], reverse=True):
        place = sum(shares >= share) - 1
        # Beyond the highest, the widest pair gives the steadiest step.
        row, towards = rows[place], rows[(place + 1) % len(rows)]
        fraction = math.log(share / shares[row]) / math.log(shares[towards] / shares[row])
        otherwise = cases.sign * np.inf if fraction < 0 else None
        series.append(RisingThreshold(row, towards, fraction, otherwise=otherwise))
    return series


def _by_multiples(cases: Cases, rows: list[int]) -> list[RisingThreshold]:
    """The call's own thresholds in the order of `rows`, and even steps beyond the last of them."""
    array, timeline = cases.obs.array, cases.timeline
    history = [dim for dim in array.dims if timeline is None or dim in timeline.history]
    sample = sample_histories(cases.obs, history)
    known = [cases.sign * own[~np.isnan(own)] for own in sample]
    distances = [np.diff(np.quantile(own, [0.9, 0.99]))[0] for own in known if len(own)]
    distances = [distance for distance in distances if distance > 0]
    offsets = cases.sign * np.median(distances) * np.array(_MULTIPLES) if distances else []
    further = [
        RisingThreshold(rows[-1], offset=float(x), otherwise=cases.sign * np.inf) for x in offsets
    ]
    return [*map(RisingThreshold, _thinned(rows)), *further]
