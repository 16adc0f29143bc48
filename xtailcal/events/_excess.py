"""`excess` and `compound`: how far values lie beyond a threshold, alone and together."""

import functools
from collections.abc import Collection, Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing, require_choice
from xtailcal._types import Array, Duration, Record, Resolution, Tail, Threshold, Variable
from xtailcal.arguments import EVENT_THRESHOLD, FLAT, Event, Thresholds
from xtailcal.cf.labels import as_slice, labels_of, locate
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import ROLE, role
from xtailcal.cf.storage import Storage
from xtailcal.cf.units import as_difference, conversion
from xtailcal.events._sides import Sides, elementwise
from xtailcal.forecasts import Forecasts
from xtailcal.inputs import counterpart
from xtailcal.methods import Asked, thresholds_or_default


def excess(
    ds: xr.Dataset,
    threshold: Threshold | None = None,
    *,
    tail: Tail = "upper",
    quantile: float | Collection[float] | None = None,
    climatology: Record | None = None,
    return_period: Duration | Collection[Duration] | None = None,
    resolution: Resolution = None,
    obs: Variable | None = None,
    forecast: Forecasts = None,
) -> xr.Dataset:
    """Find how far each member and each observation lies beyond a threshold.

    The excess is above 0 exactly where the threshold is exceeded, in either tail. It is the first
    step towards an event of `aggregate` or `compound`.

    Parameters
    ----------
    ds : Dataset
        Ensembles and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    threshold : number, str, list or DataArray
        As for `assess`. Several add the dimension ``excess_over``, which verdicts keep.
    tail : {"upper", "lower"}
        With ``"lower"``, the excess is how far a value falls short of the threshold.
    quantile, climatology, return_period : optional
        In place of `threshold`, as for `assess`.
    resolution : number, str or DataArray, optional
        The step to which the observations are rounded, or ``"auto"`` to find it. The members are
        first rounded alike, as no allowance can be made once an event has been formed.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray, Ensemble or dict of these, optional
        The ensembles. By default all that `ds` has.

    Returns
    -------
    Dataset
        The excesses, under the names that the values had. Chunked input stays lazy. `assess`
        judges it at 0 unless it is given another threshold.

    Raises
    ------
    InputError
        If a forecast has no members, or the threshold does not cover the cases.

    Examples
    --------
    >>> ds = xr.Dataset({"forecast": (("day", "member"), [[-3, 1]]), "obs": ("day", [-2])})
    >>> xt.excess(ds, 0, tail="lower")["forecast"].values
    array([[ 3., -1.]])
    """
    asked = Asked(threshold, quantile, climatology, return_period)
    asked.require_one(may_be_open=False)
    sides = Sides.of(ds, obs, forecast, resolution, tail)
    cases = sides.cases
    thresholds = thresholds_or_default(cases, asked).by_case(sides.obs.chunks is not None)
    for choice in cases.choices:
        cases.source.log.note(choice)

    field, layout = thresholds.field, sides.layout
    limits = xr.apply_ufunc(field.storage.decode, field.array.variable, dask="parallelized")
    labels = _labels(thresholds, cases.source.units, return_period)
    if len(labels) == 1:
        limits = limits.squeeze(FLAT)
    else:
        dims = [EVENT_THRESHOLD if dim == FLAT else dim for dim in limits.dims]
        limits = xr.Variable(dims, limits.data)
        layout = layout.assign_coords({EVENT_THRESHOLD: (EVENT_THRESHOLD, labels, {ROLE: "other"})})
    storage = sides.storage.against(field.storage)
    beyond = functools.partial(_beyond, storage=storage, sign=cases.sign)
    excesses = sides.map(lambda values: elementwise(beyond, values, limits))
    excesses = replace(excesses, obs=elementwise(_checked, excesses.obs, sides.obs))

    step = "excess of {} over " if tail == "upper" else "shortfall of {} below "
    event = Event.after(cases.event, step + " or ".join(labels), sides.subject, "excess")
    # Values that read as the threshold are now exactly 0.
    exact = replace(excesses, storage=Storage(), layout=layout)
    return exact.dataset(event, as_difference(cases.source.units))


@np.errstate(all="ignore")
def _beyond(values: Array, threshold: Array, storage: Storage, sign: int) -> Array:
    """Exactly 0 for a value that reads as the threshold, however either was stored."""
    distance = (sign * (values - threshold)).astype(values.dtype)
    is_on = (values >= storage.edge(threshold, -1)) & (values <= storage.edge(threshold, 1))
    return np.where(is_on, 0, distance)


def _checked(excesses: Array, obs: Array) -> Array:
    if np.any(np.isnan(excesses) & ~np.isnan(obs)):
        raise InputError(
            "The threshold is NaN for cases that have an observation: fill it in, let it cover "
            "their valid times, or leave those cases out."
        )
    return excesses


def _labels(thresholds: Thresholds, units: str | None, return_period: object) -> list[str]:
    """Each threshold in words."""
    if return_period is not None:
        return [f"the level passed once in {x}" for x in np.ravel(np.array(return_period, object))]
    levels, fixed = (thresholds.coords.get(name) for name in ("quantile", "threshold"))
    if levels is not None and levels.size == thresholds.size:
        return [f"its {100 * level:g}% quantile" for level in np.ravel(levels.values)]
    if fixed is not None and not thresholds.field.case_dims:
        typed = fixed.attrs.get("display_units", units)
        convert = conversion(units, typed, "the threshold")
        return [f"{convert(x):.6g} {typed or ''}".strip() for x in np.ravel(fixed.values)]
    if thresholds.size == 1:
        return ["its threshold"]
    return [f"its threshold number {number + 1}" for number in range(thresholds.size)]


def compound(parts: Sequence[xr.Dataset], how: Literal["all", "any"] = "all") -> xr.Dataset:
    """Form the event that all of several thresholds are exceeded, or that any is.

    Member by member it is the least of the excesses, or else the largest, and so is above 0 exactly
    where the event occurs. A case is missing if it is missing in any part.

    Parameters
    ----------
    parts : list of Dataset
        Results of `excess`, or their minimum or maximum by `aggregate`. They must have the same
        models and members, which are matched by their labels, as are the cases.
    how : {"all", "any"}
        Whether the event needs all of the parts, or any one.

    Returns
    -------
    Dataset
        The event on the cases that the parts share. `assess` judges it at 0. Beyond that its values
        mix the parts' units, which matters only to the size of scores and to the range of trust.

    Raises
    ------
    InputError
        If a part is no excess, or the parts differ in their dimensions, models or members.

    Warns
    -----
    PairingWarning
        If some cases are not in all parts, and are dropped.

    Examples
    --------
    >>> heat = xr.Dataset({"forecast": (("day", "member"), [[33, 35]]), "obs": ("day", [31])})
    >>> rain = xr.Dataset({"forecast": (("day", "member"), [[0, 4]]), "obs": ("day", [0])})
    >>> hot_and_dry = xt.compound([xt.excess(heat, 30), xt.excess(rain, 1, tail="lower")])
    >>> hot_and_dry["forecast"].values > 0
    array([[ True, False]])
    """
    require_choice("how", how, ("all", "any"))
    if isinstance(parts, xr.Dataset) or len(parts := list(parts)) < 2:
        raise InputError("compound takes a list of two or more results of excess.")
    first, *others = sides = [Sides.of(part, None, None) for part in _on_shared_cases(parts)]
    events = [side.cases.event for side in sides if side.cases.event]
    if [event.scale for event in events] != ["excess"] * len(sides):
        raise InputError(
            "Each part of a compound event must be above 0 just where it occurs: give results of "
            "excess."
        )
    obs, members = first.obs, dict(first.members)
    pick: Any = np.minimum if how == "all" else np.maximum
    for other in others:
        if len(members) == len(other.members) == 1:
            other = replace(other, members=dict(zip(members, other.members.values(), strict=True)))
        if members.keys() != other.members.keys():
            raise InputError(
                f"The parts have the models {listing(members)} and {listing(other.members)}: "
                "give each part the same."
            )
        obs = pick(obs, other.obs)
        members = {name: pick(x, other.members[name]) for name, x in members.items()}
        first.cases.source.log.resume(other.cases.source.dataset.attrs)

    word = " and " if how == "all" else " or "
    event = Event(
        words=("joint " if how == "all" else "") + word.join(x.words for x in events),
        steps=word.join(x.steps for x in events),
        scale="excess",
        joins=tuple(dict.fromkeys([*(kind for x in events for kind in x.joins), "variables"])),
        reach_seconds=max(x.reach_seconds for x in events),
    )
    units = {side.cases.source.units for side in sides}
    joint = replace(first, obs=obs, members=members)
    return joint.dataset(event, units.pop() if len(units) == 1 else None)


def _on_shared_cases(parts: Sequence[xr.Dataset]) -> list[xr.Dataset]:
    """The parts with the first one's names for their dimensions, on the labels that all have."""
    if not all(isinstance(part, xr.Dataset) for part in parts):
        raise InputError("compound takes a list of two or more results of excess.")
    first, log = parts[0], InputLog()
    parts = [first, *(part.rename(_names_as_in(first, part)) for part in parts[1:])]
    for dim in first.dims:
        found = np.array([_positions(first, part, dim) for part in parts])
        shared = np.all(found >= 0, axis=0)
        n_labels = max(part.sizes[dim] for part in parts)
        if not shared.any() or (role(first, dim) == "member" and shared.sum() < n_labels):
            raise InputError(
                f"The parts differ along '{dim}': give them the same labels there, as each member "
                "must be one scenario of all variables at the same places and times."
            )
        if shared.sum() < n_labels:
            log.warnings.append(
                f"Only {shared.sum()} labels of '{dim}' are in all parts, and kept."
            )
        if not np.array_equal(found, np.broadcast_to(np.arange(n_labels), (len(parts), n_labels))):
            kept = [{dim: as_slice(own[shared])} for own in found]
            parts = [part.isel(own) for part, own in zip(parts, kept, strict=True)]
            first = parts[0]
    log.emit_warnings()
    return list(parts)


def _names_as_in(first: xr.Dataset, part: xr.Dataset) -> dict[Hashable, Hashable]:
    names = {dim: counterpart(part, dim, first) for dim in part.dims}
    if set(names.values()) != set(first.dims):
        raise InputError(
            f"The parts have the dimensions {listing(first.dims)} and {listing(part.dims)}: "
            "aggregate or select them alike."
        )
    return {dim: name for dim, name in names.items() if name is not None and name != dim}


def _positions(first: xr.Dataset, part: xr.Dataset, dim: Hashable) -> Array:
    """For each of the first part's entries along `dim`, that of another `part`, or -1."""
    ours, theirs = labels_of(first, dim), labels_of(part, dim)
    if ours is None or theirs is None:
        size = first.sizes[dim]
        return np.arange(size) if size == part.sizes[dim] else np.full(size, -1)
    return locate(ours, theirs, role(first, dim), "parts")
