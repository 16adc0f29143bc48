"""Which kind of figure shows a result best."""

import math
from collections.abc import Hashable

import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal.inputs.cf._roles import dims_with
from xtailcal.plotting._canvas import MOST_PANELS, MOST_ROWS
from xtailcal.plotting._map import place_coords, place_dims
from xtailcal.results._format import kind_of, require_result, threshold_dims

# More rows of three panels do not fit a screen.
_FEW_ROWS = 5


def fitting_kind(result: xr.Dataset) -> str:
    """The first that needs no more facets than it can show."""
    kind = kind_of(result)
    if kind in ("monitor", "reliability"):
        return "evidence" if kind == "monitor" else kind
    require_result(result, "n_cases")
    sizes, own = result["n_cases"].sizes, threshold_dims(result)
    leads = dims_with(result, "lead")[:1]
    options: list[tuple[str, list[Hashable], int]] = []
    if kind == "compare":
        options += [("comparison", ["model"], 4)]
        options += [("map", place_dims(result), 12)] if place_coords(result) else []
        options += [("scorecard", [*own, scorecard_dim(result)], MOST_PANELS)]
    options += [("panels", own, _FEW_ROWS)]
    options += [("map", place_dims(result), MOST_PANELS)] if place_coords(result) else []
    options += [("lead", [*own, dim], MOST_PANELS) for dim in leads]
    options += [("panels", own, MOST_ROWS // 3), ("combined", own, MOST_PANELS)]
    for name, within, most in options:
        if math.prod(size for dim, size in sizes.items() if dim not in within) <= most:
            return name
    raise InputError(
        f"The result is too large for one figure ({listing(sizes)} make "
        f"{math.prod(sizes.values())} facets): "
        "save it, and draw a part, as 'xtailcal plot --sel' can."
    )


def scorecard_dim(result: xr.Dataset) -> Hashable | None:
    """What runs across a scorecard: the leads, or else the longest kept dimension."""
    kept = [dim for dim in result["n_cases"].dims if dim not in ("model", *threshold_dims(result))]
    leads = [dim for dim in dims_with(result, "lead") if dim in kept]
    return max(leads or kept, key=lambda dim: result.sizes[dim], default=None)
