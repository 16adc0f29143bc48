"""The kinds of figure, and which of them shows a result best. Nothing here needs matplotlib."""

import math
from collections.abc import Hashable, Iterator

import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal._flags import FigureKind
from xtailcal.cf.roles import coord_with, dims_with
from xtailcal.results import (
    ResultKind,
    as_result,
    family_dims,
    kind_of,
    require_result,
    threshold_dims,
)

# The most facets that one figure holds: rows of three panels, and single panels.
MOST_ROWS, MOST_PANELS = 24, 64
# The most facets for which these kinds are still the best choice on a screen.
_FEW_ROWS, _FEW_COMPARISONS, _FEW_SKILL_MAPS = 5, 4, 12


def fitting_kind(result: xr.Dataset) -> FigureKind:
    """The best kind of figure that needs no more facets than it can show."""
    result = as_result(result)
    if kind_of(result) == ResultKind.MONITOR:
        return FigureKind.EVIDENCE
    if kind_of(result) == ResultKind.RELIABILITY:
        return FigureKind.RELIABILITY
    require_result(result, "n_cases")
    sizes = result["n_cases"].sizes
    for kind, within_panel, most_facets in _candidates(result):
        n_facets = math.prod(size for dim, size in sizes.items() if dim not in within_panel)
        if n_facets <= most_facets:
            return kind
    raise InputError(
        f"The result is too large for one figure ({listing(sizes)} make "
        f"{math.prod(sizes.values())} facets): save it, and draw a part, as 'xtailcal plot --sel' "
        "can."
    )


def _candidates(result: xr.Dataset) -> Iterator[tuple[FigureKind, list[Hashable], int]]:
    """From best to worst: a kind, the dimensions that one facet shows, and the most facets."""
    of_thresholds, has_places = threshold_dims(result), place_coords(result) is not None
    if kind_of(result) == ResultKind.COMPARE:
        yield FigureKind.COMPARISON, ["model"], _FEW_COMPARISONS
        if has_places:
            yield FigureKind.MAP, place_dims(result), _FEW_SKILL_MAPS
        yield FigureKind.SCORECARD, [*of_thresholds, scorecard_dim(result)], MOST_PANELS
    yield FigureKind.PANELS, of_thresholds, _FEW_ROWS
    if has_places:
        yield FigureKind.MAP, place_dims(result), MOST_PANELS
    for lead in dims_with(result, "lead")[:1]:
        yield FigureKind.LEAD, [*of_thresholds, lead], MOST_PANELS
    yield FigureKind.PANELS, of_thresholds, MOST_ROWS // 3
    yield FigureKind.COMBINED, of_thresholds, MOST_PANELS


def scorecard_dim(result: xr.Dataset) -> Hashable | None:
    """What runs across a scorecard: the leads, or else the longest kept dimension."""
    kept = family_dims(result)
    leads = [dim for dim in dims_with(result, "lead") if dim in kept]
    return max(leads or kept, key=lambda dim: result.sizes[dim], default=None)


def place_coords(result: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The east and north coordinates of the kept places, if the result has them."""
    for roles in ("longitude", "latitude"), ("x", "y"):
        east, north = (coord_with(result, role) for role in roles)
        if east is not None and north is not None and east.ndim and north.ndim:
            return east, north
    return None


def place_dims(result: xr.Dataset) -> list[Hashable]:
    """The dimensions along which the kept places lie, north before east."""
    if (coords := place_coords(result)) is None:
        raise InputError(
            "A map needs places with a latitude and a longitude: keep the stations or the grid "
            "with " + option("preserve_dims") + "."
        )
    return list(dict.fromkeys([*coords[1].dims, *coords[0].dims]))
