"""Which entry of the observations' dimension belongs to each entry of the forecasts'.

Labels decide. An index that only counts is no label: it stands until an id or a position
contradicts it, and then those decide.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._types import Array
from xtailcal.cf.labels import (
    comparable_labels,
    example_labels,
    id_keys,
    ids_along,
    locate,
    only_counts,
    require_unique,
)
from xtailcal.cf.log import InputLog
from xtailcal.cf.places import SAME_KM, comparable, positions_of, same_places
from xtailcal.cf.roles import ROLE, TIMES, Data, holds_dates, role, role_of, stacked_levels

GRID = ("latitude", "longitude", "y", "x")


class SideAxis(NamedTuple):
    """A dimension of one side, or a scalar coordinate that was selected from one."""

    data: Data
    name: Hashable

    @property
    def size(self) -> int:
        return self.data.sizes.get(self.name, 1)

    @property
    def index(self) -> xr.DataArray | None:  # type: ignore[override]
        return self.data.coords[self.name] if self.name in self.data.coords else None

    @property
    def is_labelled(self) -> bool:
        return self.index is not None and not only_counts(self.index)


class Entries(NamedTuple):
    """The outcome of matching one dimension."""

    found: Array  # for each of the forecasts' entries, the observations', or -1
    by: str  # the evidence, in words


def match_entries(ours: SideAxis, theirs: SideAxis, log: InputLog) -> Entries:
    """Match the forecasts' dimension, `ours`, with the observations', `theirs`."""
    if set(stacked_levels(*ours)) != set(stacked_levels(*theirs)):
        raise InputError(
            f"'{ours.name}' is not stacked from the same dimensions in forecasts and observations: "
            "unstack them before pairing."
        )
    kind = role(*ours)
    has_indexes = ours.index is not None and theirs.index is not None
    may_count = kind in ("station", "other", None)
    if has_indexes and (not may_count or (ours.is_labelled and theirs.is_labelled)):
        entries = _by_index(ours, theirs)
        # Two files may name their stations in two ways, and share a third.
        if np.all(entries.found < 0) and may_count:
            entries = _by_evidence(_id_pairs(ours, theirs), None, ours.size) or entries
    else:
        entries = _without_labels(ours, theirs, log)
    if np.all(entries.found < 0):
        shown = [next(iter(ids_along(*axis)), axis.index) for axis in (ours, theirs)]
        cause = f"none of the places along '{ours.name}' is in both"
        if shown[0] is not None and shown[1] is not None and entries.by != "position":
            cause = (
                f"'{shown[0].name}' is {example_labels(shown[0])} in one and "
                f"{example_labels(shown[1])} in "
                "the other"
            )
        raise InputError(
            f"Forecasts and observations share no cases, as {cause}: "
            "check that the files belong together."
        )
    return entries


def _by_index(ours: SideAxis, theirs: SideAxis) -> Entries:
    """Match by the dimensions' own coordinates. Two grids must share one lattice."""
    wanted, offered, kind = ours.index, theirs.index, role(*ours)
    assert wanted is not None
    assert offered is not None
    require_unique(comparable_labels(wanted, offered).dropna(), wanted.name, "forecasts")
    found = locate(wanted, offered, kind, "observations")
    if kind in GRID and not _same_lattice(np.ravel(wanted), np.ravel(offered), found, kind):
        raise InputError(
            f"Forecasts and observations lie on different grids ('{wanted.name}' is "
            f"{example_labels(wanted)} against {example_labels(offered)}): "
            "regrid the forecasts with "
            + option("interpolate", "nearest")
            + " or "
            + option("interpolate", "linear")
            + "."
        )
    return Entries(found, "label")


def _without_labels(ours: SideAxis, theirs: SideAxis, log: InputLog) -> Entries:
    """Match in order, unless an id or a position contradicts that and so decides."""
    ids, points = _id_pairs(ours, theirs), _points(ours, theirs)
    has_indexes = ours.index is not None and theirs.index is not None
    in_order = None
    if has_indexes:
        in_order = _by_index(ours, theirs).found
    elif ours.size == theirs.size:
        in_order = np.arange(ours.size)

    if in_order is not None and not _is_contradicted(in_order, ids, points, has_indexes):
        confirmed = [f"'{mine.name}'" for mine, _ in ids] + ["position"] * (points is not None)
        if confirmed:
            return Entries(in_order, f"order, confirmed by {' and '.join(confirmed)}")
        is_named = any(ids_along(*axis) or axis.is_labelled for axis in (ours, theirs))
        is_whole = ours.size == theirs.size and np.all(in_order >= 0)
        if (is_named and not has_indexes) or not is_whole or _has_spare_ids(ours, theirs):
            log.assume(
                ours.name,
                f"'{ours.name}' is matched by its numbering alone",
                "give both sides the same ids or positions along it",
            )
        return Entries(in_order, "order")
    if (entries := _by_evidence(ids, points, ours.size)) is not None:
        return entries
    raise InputError(
        f"'{ours.name}' has no labels to match by, and its size or its places differ between "
        "forecasts and observations: give both a coordinate, or put them on one grid."
    )


def _has_spare_ids(*axes: SideAxis) -> bool:
    """Whether an id beside an index shows that the index names nothing."""
    return any(ids.name != axis.name for axis in axes for ids in ids_along(*axis))


def _id_pairs(ours: SideAxis, theirs: SideAxis) -> list[tuple[xr.DataArray, xr.DataArray]]:
    """Our coordinates that identify entries, each with their coordinate of the same kind."""
    if (joint := _joint_ids(ours, theirs)) is not None:
        return [joint]
    pairs = []
    for mine in _identifiers(ours):
        for other in _identifiers(theirs):
            shared = id_keys(mine, other).dropna().isin(id_keys(other, mine).dropna()).any()
            are_ids = role(ours.data, mine.name) == role(theirs.data, other.name) == "station"
            is_set = all(id_keys(x, x).notna().any() for x in (mine, other))
            if shared or (is_set and are_ids and mine.name == other.name):
                pairs.append((mine, other))
    same_name = [(mine, other) for mine, other in pairs if mine.name == other.name]
    return same_name or pairs


def _joint_ids(ours: SideAxis, theirs: SideAxis) -> tuple[xr.DataArray, xr.DataArray] | None:
    """In a list of cases stations repeat, and a case is known by its station and times together."""
    names = [
        name
        for name, coord in ours.data.coords.items()
        if coord.dims == (ours.name,)
        and name != ours.name
        and role(ours.data, name) in ("station", *TIMES, "lead", "level")
        and name in theirs.data.coords
        and theirs.data.coords[name].dims == (theirs.name,)
    ]
    ids = [x for x in ids_along(*ours) if x.name in names]
    if not ids or id_keys(ids[0], ids[0]).dropna().is_unique:
        return None
    keys = []
    for side, other in (ours, theirs), (theirs, ours):
        columns = [
            comparable_labels(side.data.coords[name], other.data.coords[name]) for name in names
        ]
        texts = [", ".join(map(str, case)) for case in zip(*columns, strict=True)]
        label = " and ".join(map(str, names))
        keys.append(xr.DataArray(texts, dims=[side.name], name=label, attrs={ROLE: "station"}))
    return keys[0], keys[1]


def _identifiers(axis: SideAxis) -> list[xr.DataArray]:
    """Ids first, and then any names or dates that tell all entries apart."""
    data, dim = axis
    if dim not in data.dims:
        return [axis.index] if axis.index is not None else []
    ids = ids_along(data, dim)
    others = [
        coord
        for name, coord in data.coords.items()
        if coord.dims == (dim,)
        and all(name != known.name for known in ids)
        and role(data, name) in (None, *TIMES)
        and (coord.dtype.kind in "SUOT" or holds_dates(coord) or str(name).endswith("id"))
        and id_keys(coord, coord).dropna().is_unique
        and (not holds_dates(coord) or role(data, name) == "valid")
    ]
    return ids + others


def _points(ours: SideAxis, theirs: SideAxis) -> tuple[Array, Array] | None:
    """The positions of both sides' entries, if they vary along these dimensions alone."""
    stated = [positions_of(axis.data)[:1] for axis in (ours, theirs)]
    if not all(stated) or stated[1][0].dims != {theirs.name}:
        return None
    if stated[0][0].dims != {ours.name} & set(ours.data.dims):
        return None
    first, second = (x.points().reshape(-1, 3) for x in comparable(stated[0][0], stated[1][0]))
    return (first, second) if (len(first), len(second)) == (ours.size, theirs.size) else None


def _is_contradicted(
    found: Array,
    ids: list[tuple[xr.DataArray, xr.DataArray]],
    points: tuple[Array, Array] | None,
    has_indexes: bool,
) -> bool:
    """Whether an id or a position shows that the match `found` is wrong."""
    named = np.zeros(len(found), bool)
    for mine, other in ids:
        ours, theirs = id_keys(mine, other), id_keys(other, mine)
        agree = (found >= 0) & (ours.to_numpy() == theirs.to_numpy()[found]) & ours.notna()
        elsewhere = ours.notna() & ours.isin(theirs)
        both_set = (found >= 0) & ours.notna() & theirs.notna().to_numpy()[found]
        # Names may be spelled in two ways, unless most of them show that they are not.
        is_id = role_of(mine.name, mine.variable) == "station" or 2 * agree.sum() > len(found)
        if np.any(~agree & (elsewhere | (both_set & is_id))):
            return True
        named |= agree.to_numpy()
    if points is None or named.all():
        return False
    apart = np.where(found >= 0, np.linalg.norm(points[0] - points[1][found], axis=1), np.inf)
    if not np.any(apart > SAME_KM):
        return False
    clear, reach = same_places(*points)
    is_wrong = ((clear >= 0) & (clear != found)) | ((found >= 0) & (apart > reach))
    # Without any index, as on two unstructured grids, each place must vouch for itself.
    is_unsure = (apart > SAME_KM) & (clear != found) & (not has_indexes)
    return bool(np.any((is_wrong | is_unsure) & ~named))


def _by_evidence(
    ids: list[tuple[xr.DataArray, xr.DataArray]], points: tuple[Array, Array] | None, size: int
) -> Entries | None:
    """By each id in turn, and by position where an id is unset."""
    found, used = np.full(size, -1), []
    proposals = []
    for mine, other in ids:
        ours, theirs = id_keys(mine, other), id_keys(other, mine).dropna()
        require_unique(pd.Index(ours.dropna()), mine.name, "forecasts")
        require_unique(pd.Index(theirs), other.name, "observations")
        hits = pd.Index(theirs).get_indexer(ours)
        proposals.append((f"'{mine.name}'", np.where(hits >= 0, theirs.index.to_numpy()[hits], -1)))
    if points is not None:
        clear = same_places(*points)[0]
        # A few chance neighbours do not make two sets of places the same.
        if (
            ids
            or 2 * np.count_nonzero(clear >= 0) >= min(map(len, points))
            or _exact(points, clear)
        ):
            proposals.append(("position", clear))
    for evidence, proposed in proposals:
        usable = (found < 0) & (proposed >= 0) & ~np.isin(proposed, found)
        for mine, other in ids:
            if role_of(mine.name, mine.variable) == "station":
                ours, theirs = id_keys(mine, other), id_keys(other, mine).iloc[proposed]
                usable &= (ours.isna().to_numpy() | theirs.isna().to_numpy()) | (
                    ours.to_numpy() == theirs.to_numpy()
                )
        found[usable] = proposed[usable]
        used += [evidence] if usable.any() else []
    return Entries(found, " and ".join(used or [proposals[0][0]])) if proposals else None


def _exact(points: tuple[Array, Array], found: Array) -> bool:
    apart = np.linalg.norm(points[0] - points[1][found], axis=1)[found >= 0]
    return len(apart) > 0 and bool(np.all(apart < SAME_KM))


def _same_lattice(forecast: Array, obs: Array, found: Array, kind: str) -> bool:
    """Whether the shared points are one unbroken stretch of each grid."""
    shared = found >= 0
    if shared.sum() < min(2, len(forecast), len(obs)):
        return False
    for points, flags in (forecast, shared), (obs, np.isin(np.arange(len(obs)), found)):
        if kind == "longitude":  # start the circle after its widest gap
            around = np.sort(points % 360)
            gaps = np.diff(around, append=around[0] + 360)
            points = (points - around[np.argmax(gaps)] - gaps.max() / 2) % 360
            is_global = gaps.max() < 1.5 * gaps.min()
        ordered = flags[np.argsort(points)]
        before = ordered[-1] if kind == "longitude" and is_global else False
        if np.sum(ordered & ~np.append(before, ordered[:-1])) > 1:
            return False
    return True
