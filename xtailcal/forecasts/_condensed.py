"""An ensemble that keeps only its tail: the saved format, and the distribution that reads it.

One variable holds it all, so that files of it are joined, selected and compared as any ensemble's
are. Along its members' dimension come first the entries of `Summary`, under negative labels. Then
come the members, the furthest first. Those short of the threshold are infinite, and so compress to
nothing, and missing ones are NaN.
"""

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._flags import CONDENSED_FORMAT_VERSION, require_known_version
from xtailcal._types import Array
from xtailcal.cf.roles import CONDENSED, ROLE
from xtailcal.cf.storage import Storage
from xtailcal.cf.units import IDENTITY
from xtailcal.forecasts._base import Query, RoundingCells
from xtailcal.forecasts._ensemble_kernel import MemberCounts
from xtailcal.forecasts._members import Members
from xtailcal.forecasts._source import Field

SUMMARY = "summary"
# A threshold may have lost so much of itself to single precision.
_PRECISION = 1e-6


class Summary(enum.IntEnum):
    """What is kept of all members of a case. Differences are saved, as they are mostly 0."""

    MEAN = 0
    THRESHOLD = 1
    STEP = 2  # of the observations' rounding, or 0
    BEYOND = 3  # the members beyond the observation
    TIED = 4  # those that equal it
    NO_LONGER_BEYOND = 5  # of the first, those that equal it once they are rounded
    NO_LONGER_SHORT = 6  # and those that do so and fell short of it


def condensed_labels(n_members: int, tail: str, threshold: float | None) -> xr.Variable:
    """The coordinate of the format. It has the `threshold`, if that is one number."""
    attrs = {
        "long_name": "a summary of each case, and then its members from the furthest on",
        ROLE: "member",
        CONDENSED: tail,
        "xtailcal_format_version": CONDENSED_FORMAT_VERSION,
    }
    attrs |= {} if threshold is None else {"condensed_threshold": threshold}
    return xr.Variable("condensed", np.arange(-len(Summary), n_members), attrs)


@np.errstate(all="ignore")
def condensed(whole: Members, y: Array, threshold: Array, cells: RoundingCells) -> Array:
    """(entry, case): the format, from an ensemble of (case, member, 1) and its observations."""
    members, sign = whole.arrays["members"][:, :, 0], whole.sign
    no_thresholds = np.empty((1, 0)), Storage(), np.empty((len(y), 0), bool), None, True
    exact = whole.counts(Query(y, *no_thresholds), None)
    rounded = (
        whole.counts(Query(cells.nearest(y), *no_thresholds), cells) if cells.step.any() else exact
    )

    entries = np.empty((len(Summary) + members.shape[1], len(y)), members.dtype)
    entries[Summary.MEAN] = exact.total / (sign * exact.present)
    entries[Summary.THRESHOLD], entries[Summary.STEP] = threshold, cells.step
    entries[Summary.BEYOND], entries[Summary.TIED] = exact.beyond, exact.reaching - exact.beyond
    entries[Summary.NO_LONGER_BEYOND] = exact.beyond - rounded.beyond
    entries[Summary.NO_LONGER_SHORT] = rounded.reaching - exact.reaching

    # A member just short of the threshold may pass it once it is rounded.
    cut = sign * whole.storage.edge(threshold, -sign) - cells.step - 2 * _PRECISION * abs(threshold)
    mirrored, is_event = sign * members, sign * y >= cut
    rows = np.flatnonzero(np.any(~(mirrored < cut[:, None]), axis=1) | is_event)
    furthest_first = -np.sort(-mirrored[rows], axis=1)
    is_dropped = furthest_first < cut[rows, None]
    is_dropped[:, 0] &= ~is_event[rows]  # which says by how much the event was missed
    entries[len(Summary) :] = -sign * np.inf
    entries[len(Summary) :, rows] = sign * np.where(is_dropped, -np.inf, furthest_first).T
    return entries


def unpacked_fields(field: Field) -> dict[str, Field]:
    """The members and the summary, as inputs of their own."""
    labels = field.array[field.core]
    require_known_version(labels)
    n_summary = len(Summary)
    is_whole = np.array_equal(labels, np.arange(-n_summary, labels.size - n_summary))
    if not is_whole or labels.size <= n_summary or field.storage.convert != IDENTITY:
        raise InputError(
            f"The condensed forecast has been cut along '{field.core}', or is in other units than "
            "its observations: condense it again."
        )
    summary, members = (
        field.array.isel({field.core: x}) for x in (slice(n_summary), slice(n_summary, None))
    )
    return {
        "members": replace(field, array=members),
        SUMMARY: Field(summary, Storage(single=field.storage.single), field.core),
    }


def condensed_law(field: Field) -> Callable[..., Members]:
    return functools.partial(_Condensed, tail=field.array[field.core].attrs[CONDENSED])


def own_threshold(summary: Field, units: dict[str, str]) -> float | xr.DataArray:
    """The threshold at which an ensemble was condensed."""
    if (fixed := summary.array[summary.core].attrs.get("condensed_threshold")) is not None:
        return float(fixed)
    by_case = summary.array.isel({summary.core: Summary.THRESHOLD}, drop=True)
    return by_case.drop_attrs(deep=False).assign_attrs(units).rename("threshold")


@dataclass(frozen=True)
class _Condensed(Members):
    """It counts members beyond a threshold as any ensemble does, and has the ranks on record."""

    tail: str

    def _entry(self, entry: Summary) -> Array:
        return self.arrays[SUMMARY][:, entry].ravel()

    def counts(self, query: Query, cells: RoundingCells | None) -> MemberCounts:
        self._require_reach(query.thresholds, 0)
        if cells is not None:
            self._require_reach(cells.as_columns.edge(query.thresholds, self.sign), 1)
        counts = super().counts(query, cells)
        if not query.wants_ranks:
            return counts

        beyond = self._entry(Summary.BEYOND)
        reaching = beyond + self._entry(Summary.TIED)
        is_alike: Array | bool = True
        if cells is not None:
            is_alike = np.abs(self._entry(Summary.STEP) - cells.step) <= _PRECISION * cells.step
            beyond = beyond - is_alike * self._entry(Summary.NO_LONGER_BEYOND)
            reaching = reaching + is_alike * self._entry(Summary.NO_LONGER_SHORT)
        # The rank of an exceedance follows from the members that are kept, under any rounding.
        is_counted = query.exceeds[:, 0] & (counts.present > 0)
        if np.any(is_counted & is_alike & (counts.beyond != beyond)):
            raise InputError(
                "The forecast was condensed with other observations than these: judge it with its "
                "own, or condense it again."
            )
        is_recorded = ~is_counted & ~np.isnan(beyond)
        np.copyto(counts.beyond, beyond, "unsafe", is_recorded)
        np.copyto(counts.reaching, reaching, "unsafe", is_recorded)
        return counts._replace(total=self._entry(Summary.MEAN) * (self.sign * counts.present))

    def _count(self, x: Array, rounding: Storage, y: Array) -> MemberCounts:
        self._require_reach(x, 1)
        return super()._count(x, rounding, y)

    def _require_reach(self, x: Array, n_steps: int) -> None:
        """Refuse limits (n or 1, T) short of the threshold by more than so many rounding steps."""
        if (self.sign > 0) != (self.tail == "upper"):
            raise InputError(
                f"The forecast was condensed to its {self.tail} tail: give "
                + option("tail", self.tail)
                + "."
            )
        if not x.size:
            return
        own, nearest = self._entry(Summary.THRESHOLD), np.fmin.reduce(self.sign * x, axis=1)
        reach = self.sign * own - _PRECISION * np.abs(own) - n_steps * self._entry(Summary.STEP)
        if (is_short := nearest < reach).any():
            case = is_short.argmax()
            raise InputError(
                f"The forecast was condensed at the threshold {own[case]:g}, and cannot be judged "
                f"at {self.sign * np.broadcast_to(nearest, len(own))[case]:g}: ask at its own or "
                "beyond, with the same resolution, or condense it again."
            )

    def knots(self) -> list[Array]:
        raise InputError("The forecast is condensed to its tail: ask that of the whole ensemble.")

    def log_jump(self, y: Array) -> tuple[Array, Array]:
        self._require_reach(y[:, None], 1)
        return super().log_jump(y)
