"""Choosing and saving the figure of a result."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from xtailcal._errors import InputError, listing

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
    "overlay",
    "comparison",
    "scorecard",
    "reliability",
    "evidence",
)
_FORMATS = ("png", "pdf", "svg", "jpg", "jpeg", "eps")


def image_format(path: Path) -> str:
    if (suffix := path.suffix[1:].lower()) not in _FORMATS:
        raise InputError(
            f"Cannot tell the image format of '{path}': end it in {listing(_FORMATS)}."
        )
    return suffix


def default_kind(result: xr.Dataset) -> str:
    from xtailcal.plotting._choosing import fitting_kind

    return fitting_kind(result)


def figure_writer(
    result: xr.Dataset, path: Path, kind: str, **options: str
) -> Callable[[Path], None]:
    figure = getattr(result.tailcal.plot, kind)(**options)
    return lambda temporary: figure.savefig(temporary, format=image_format(path), dpi=150)
