"""Choosing and saving the figure of a result."""

import math
from collections.abc import Callable
from pathlib import Path

import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal.inputs.cf._roles import dims_with
from xtailcal.results._format import require_result, threshold_dims

KINDS = (
    "panels",
    "combined",
    "severity",
    "occurrence",
    "histogram",
    "marginal",
    "sup_distance",
    "lead",
    "map",
)
_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def image_format(path: Path) -> str:
    if (suffix := path.suffix[1:].lower()) not in _FORMATS:
        raise InputError(
            f"Cannot tell the image format of '{path}': end it in {listing(_FORMATS)}."
        )
    return suffix


def fitting_kind(result: xr.Dataset) -> str:
    """The three panels or, where the kept dimensions are too long for them, what does fit."""
    from xtailcal.plotting._canvas import MOST_PANELS, MOST_ROWS
    from xtailcal.plotting._map import place_coords, place_dims

    require_result(result, "n_cases")
    sizes, own = result["n_cases"].sizes, threshold_dims(result)
    options = [("panels", own, MOST_ROWS)]
    options += [("map", place_dims(result), MOST_PANELS)] if place_coords(result) else []
    options += [("lead", [*own, dim], MOST_PANELS) for dim in dims_with(result, "lead")[:1]]
    options += [("combined", own, MOST_PANELS)]
    for kind, within, most in options:
        if math.prod(size for dim, size in sizes.items() if dim not in within) <= most:
            return kind
    raise InputError(
        f"The result is too large for one figure ({listing(sizes)}): save it with -o, "
        "and draw a part with 'xtailcal plot --sel'."
    )


def figure_writer(
    result: xr.Dataset, path: Path, kind: str, **options: str
) -> Callable[[Path], None]:
    plot = result.tailcal.plot
    figure = plot() if kind == "panels" else getattr(plot, kind)(**options)
    if title := result.attrs.get("input_title"):
        figure.suptitle(title, fontsize="medium", wrap=True, parse_math=False, usetex=False)

    return lambda temporary: figure.savefig(temporary, format=image_format(path), dpi=150)
