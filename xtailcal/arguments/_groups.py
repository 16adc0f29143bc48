"""The groups of cases that `assess` examines: by forecast probability, lead, season and place.

A case falls into one *slot* of each of a few partitions, such as one season and one station, and
sums are kept by slot. A *group* is a set of slots: a region, for example, is some stations.
"""

import itertools
import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._cutoffs import PROBABILITY_EDGES
from xtailcal._flags import GroupKind
from xtailcal._types import Array
from xtailcal.arguments._cases import Cases
from xtailcal.arguments._regions import (
    Bounds,
    Places,
    box_partitions,
    places_of,
    station_partitions,
)
from xtailcal.cf.roles import coord_with, dims_with
from xtailcal.cf.times import durations

_MOST_LEAD_RANGES = 6
_SEASONS = ("DJF", "MAM", "JJA", "SON")
# Sums are kept for each of up to so many places, and up to the second are tested one by one.
_MOST_SUMMED_PLACES, _MOST_NAMED_PLACES = 1000, 250
# That must not make more sums than this over the strata, which are held at once, or over all rows.
_MOST_PLACES_IN_STRATA, _MOST_PLACES_IN_ROWS = 5000, 200_000
# Fewer places have no scatter beyond what the test of each sees.
_FEWEST_SCATTERED_PLACES = 4
# From so many kept cells of a grid, or stations, a result is a map.
_CELLS_OF_MAP, _STATIONS_OF_MAP = 100, 500
# A result with more rows than this, and that is no map, has no groups.
_MOST_ROWS = 5000


def probability_label(low: float, high: float) -> str:
    """A range of forecast probabilities in words."""
    if high == 1:
        return f"{100 * low:g}% or more" if low else "any chance at all"
    return f"{100 * low:g} to {100 * high:g}%" if low else f"under {100 * high:g}%"


# The bins above the lowest one, each by its label.
PROBABILITY_BINS = {
    probability_label(*ends): ends for ends in itertools.pairwise([0, *PROBABILITY_EDGES, 1])
}


class Group(NamedTuple):
    """One group of cases."""

    kind: GroupKind
    label: str
    slots: Array
    bounds: Bounds = Bounds()


@dataclass
class Grouping:
    """All groups of a call, of which the first is that of all cases."""

    groups: list[Group] = field(default_factory=list)
    # For each partition that follows from the coordinates, the slot of each case.
    slots: list[xr.Variable] = field(default_factory=list)
    n_slots: int = 0
    # For a map, the kept dimensions that its regions pool.
    map_dims: list[Hashable] = field(default_factory=list)

    def add_partition(self, codes: xr.Variable) -> Array:
        """Give a slot to each of the codes 0, 1, ..., and return those slots."""
        first, self.n_slots = self.n_slots, self.n_slots + int(codes.max()) + 1
        self.slots.append((codes + first).astype(np.int16))
        return np.arange(first, self.n_slots)


def grouping_of(cases: Cases) -> Grouping | None:
    """The groups that the cases' coordinates allow. None if the result is too large for any."""
    data = cases.layout
    places = places_of(data, cases.timeline, cases.kept)
    if places is not None and _is_map(places, cases):
        return _of_map(places)
    n_rows = cases.n_groups * math.prod(cases.sizes[dim] for dim in cases.kept)
    if n_rows > _MOST_ROWS:
        return None

    grouping = _by_probability()
    _add_leads(grouping, data, cases)
    _add_seasons(grouping, cases)
    if places is not None and not set(places.codes.dims) <= set(cases.kept):
        most = min(_MOST_PLACES_IN_STRATA / cases.n_groups, _MOST_PLACES_IN_ROWS / n_rows)
        _add_places(grouping, places, places.size <= min(most, _MOST_SUMMED_PLACES))
    return grouping


def _is_map(places: Places, cases: Cases) -> bool:
    are_kept = places.has_positions and set(places.codes.dims) <= set(cases.kept)
    return are_kept and places.size >= (_CELLS_OF_MAP if places.is_grid else _STATIONS_OF_MAP)


def _of_map(places: Places) -> Grouping:
    grouping = Grouping(map_dims=list(places.codes.dims))
    _add_places(grouping, places, has_own_slots=False)
    grouping.groups.insert(0, Group(GroupKind.ALL, "all", np.arange(grouping.n_slots)))
    return grouping


def _by_probability() -> Grouping:
    """The first slots are the bins of probability and then the trend, which the kernel fills."""
    labels = list(PROBABILITY_BINS)
    n_bins = 1 + len(labels)
    groups = [
        Group(GroupKind.ALL, "all", np.arange(n_bins)),
        Group(GroupKind.LOWEST_PROBABILITY, "lowest", np.array([0])),
        *(Group(GroupKind.PROBABILITY, text, np.array([i])) for i, text in enumerate(labels, 1)),
        Group(GroupKind.TREND, "trend", np.array([n_bins])),
    ]
    return Grouping(groups, n_slots=n_bins + 1)


def _add_leads(grouping: Grouping, data: xr.Dataset, cases: Cases) -> None:
    """Each lead, or a few ranges of about equally many."""
    lead = coord_with(data, "lead")
    if lead is None and (dims := dims_with(data, "lead")):
        lead = data[dims[0]]  # which numbers its entries
    if lead is None or set(lead.dims) <= set(cases.kept):
        return
    values, first, ranks = np.unique(lead.values, return_index=True, return_inverse=True)
    if len(values) == 1:
        return
    texts = _lead_texts(lead, first)
    n_ranges = min(len(values), _MOST_LEAD_RANGES)
    ranges = np.arange(len(values)) * n_ranges // len(values)
    slots = grouping.add_partition(xr.Variable(lead.dims, ranges[ranks].reshape(lead.shape)))
    for number in range(n_ranges):
        own = np.flatnonzero(ranges == number)
        label = " to ".join(dict.fromkeys([texts[own[0]], texts[own[-1]]]))
        grouping.groups.append(Group(GroupKind.LEAD, label, slots[[number]]))


def _lead_texts(lead: xr.DataArray, positions: Array) -> list[str]:
    """The leads at some flat `positions`: in days if all are whole days, and else in hours."""
    if (lengths := durations(lead)) is None:
        units = lead.attrs.get("units", "")
        return [f"{value} {units}".strip() for value in lead.values.ravel()[positions]]
    hours = lengths.ravel()[positions] / np.timedelta64(1, "h")
    if np.any(hours % 24):
        return [f"{value:g} h" for value in hours]
    return ["1 day" if days == 1 else f"{days:g} days" for days in hours / 24]


def _add_seasons(grouping: Grouping, cases: Cases) -> None:
    """The seasons of the valid time."""
    dates = cases.timeline.valid_dates if cases.has_dates and cases.timeline else None
    if dates is None or set(dates.dims) <= set(cases.kept):
        return
    month = dates.dt.month.variable.fillna(1).astype(int)
    present, codes = np.unique(month.values % 12 // 3, return_inverse=True)
    if len(present) > 1:
        slots = grouping.add_partition(xr.Variable(month.dims, codes.reshape(month.shape)))
        for number, season in enumerate(present):
            grouping.groups.append(Group(GroupKind.SEASON, _SEASONS[season], slots[[number]]))


def _add_places(grouping: Grouping, places: Places, has_own_slots: bool) -> None:
    """The regions and, if each place `has_own_slots`, the places and their scatter."""
    partitions: list[Array] = []
    if places.has_positions:
        partitions = box_partitions(places) if places.is_grid else station_partitions(places)
    if has_own_slots:
        units = np.arange(places.size)
    elif partitions:
        units = _finest(partitions)
    else:
        return
    slots = grouping.add_partition(places.codes.copy(data=units[places.codes.values]))

    seen = set()
    for members in _regions(partitions):
        own = slots[np.flatnonzero(np.bincount(units[members]))]
        is_one_named_place = has_own_slots and len(own) == 1
        if tuple(own) not in seen and len(own) < len(slots) and not is_one_named_place:
            seen.add(tuple(own))
            bounds = places.bounds(members)
            grouping.groups.append(Group(GroupKind.REGION, places.region_text(bounds), own, bounds))
    if has_own_slots and places.size <= _MOST_NAMED_PLACES:
        for number, text in enumerate(places.texts()):
            position = places.bounds(np.array([number])) if places.has_positions else Bounds()
            grouping.groups.append(Group(GroupKind.PLACE, text, slots[[number]], position))
    if has_own_slots and places.size >= _FEWEST_SCATTERED_PLACES:
        grouping.groups.append(Group(GroupKind.SCATTER, "between places", slots))


def _finest(partitions: list[Array]) -> Array:
    """Codes 0, 1, ... for the pieces into which all partitions together cut the places."""
    pieces = np.zeros(len(partitions[0]), np.int64)
    for codes in partitions:
        pieces = pieces * (codes.max() + 2) + codes + 1
    return np.unique(pieces, return_inverse=True)[1]


def _regions(partitions: list[Array]) -> Iterator[Array]:
    """The places of each region. A negative code belongs to none."""
    for codes in partitions:
        for code in np.flatnonzero(np.bincount(codes[codes >= 0])):
            yield np.flatnonzero(codes == code)
