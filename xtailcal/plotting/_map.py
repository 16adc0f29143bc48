"""Maps of a diagnostic over stations or a grid."""

from collections.abc import Hashable
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from xtailcal._errors import InputError
from xtailcal.inputs.cf._roles import coord_with
from xtailcal.plotting._canvas import AS_TYPED, Legend, with_units
from xtailcal.results._labels import shown

_BLANK = "0.75"
_MARK: dict[str, Any] = {"color": "black", "marker": "o", "linestyle": ""}


def place_coords(result: xr.Dataset) -> tuple[xr.DataArray, xr.DataArray] | None:
    """The east and north coordinates of the kept places, if the result has them."""
    for roles in ("longitude", "latitude"), ("x", "y"):
        east, north = (coord_with(result, role) for role in roles)
        if east is not None and north is not None and east.ndim and north.ndim:
            return east, north
    return None


def place_dims(result: xr.Dataset) -> list[Hashable]:
    if (coords := place_coords(result)) is None:
        raise InputError(
            "A map needs places with a latitude and a longitude: keep the stations or the grid "
            "with preserve_dims."
        )
    return list(dict.fromkeys([*coords[1].dims, *coords[0].dims]))


def colour_scale(values: xr.DataArray) -> ScalarMappable:
    finite = values.values[np.isfinite(values.values)]
    norm: Normalize
    if values.name == "occurrence_ratio":
        logs = np.abs(np.log2(finite[finite > 0]))
        reach = 2 ** float(np.clip(np.ceil(np.quantile(logs, 0.95)), 1, 4)) if len(logs) else 2
        norm, colours = LogNorm(1 / reach, reach), "RdBu_r"
    elif values.name == "mean_excess_pit":
        reach = max(float(np.abs(finite - 0.5).max(initial=0)), 0.05)
        norm, colours = Normalize(0.5 - reach, 0.5 + reach), "RdBu_r"
    else:
        norm, colours = Normalize(0, float(finite.max(initial=0)) or 1), "viridis"
    return ScalarMappable(norm, matplotlib.colormaps[colours].with_extremes(bad=_BLANK))


def draw_map(
    ax: Axes, result: xr.Dataset, name: str, scale: ScalarMappable, alpha: float
) -> Legend:
    dims, coords = place_dims(result), place_coords(result)
    assert coords is not None
    geographic = coord_with(result, "longitude") is not None and coords[0].name != "x"
    if geographic and _straddles_greenwich(coords[0].values):
        result = result.assign_coords({coords[0].name: (coords[0].variable + 180) % 360 - 180})
    if len(dims) > 1:
        result = result.sortby([coord.name for coord in coords if coord.name in result.dims])
    east, north, values, rejected = (
        result[key].broadcast_like(result[name]).transpose(*dims).values
        for key in (coords[0].name, coords[1].name, name, "rejected")
    )
    # Ratios of zero and infinity take the colours at the ends, not that of missing data.
    values = np.clip(values, scale.norm.vmin, scale.norm.vmax)
    style: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap}
    mark: dict[str, Any]
    if len(dims) == 1:
        size = float(np.clip(6000 / len(values), 9, 90))
        ax.scatter(
            east, north, size, values, edgecolors="0.7", linewidths=0.3, plotnonfinite=True, **style
        )
        ax.margins(0.08)
        # A ring, as a dot would hide a small marker's colour.
        mark, diameter, rim = (
            _MARK | {"markerfacecolor": "none"},
            1.5 * size**0.5,
            0.4 + size**0.5 / 14,
        )
    else:
        size = float(np.clip(25000 / values.size, 1, 90))
        ax.pcolormesh(east, north, values, shading="nearest", rasterized=True, **style)
        mark, diameter, rim = _MARK | {"markeredgecolor": "white"}, size**0.5 / 2, size**0.5 / 20
    ax.plot(east[rejected], north[rejected], markersize=diameter, markeredgewidth=rim, **mark)

    if geographic:
        ax.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
        aspect = 1 / max(np.cos(np.radians(np.nanmean(north))), 0.2)
    else:
        for axis, coord in zip((ax.xaxis, ax.yaxis), coords, strict=True):
            axis.set_label_text(with_units(str(coord.name), shown(coord)[1]), **AS_TYPED)
        aspect = 1
    ax.set_aspect(aspect, adjustable="datalim" if len(dims) == 1 else "box")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.yaxis.set_major_locator(MaxNLocator(5))

    legend: Legend = {
        f"rejected at a false discovery rate of {100 * alpha:g}%": Line2D([], [], **mark)
    }
    if np.isnan(values).any():
        legend["no value"] = Line2D([], [], color=_BLANK, marker="s", linestyle="")
    return legend


def add_colour_bar(figure: Figure, axes: list[Axes], scale: ScalarMappable, label: str) -> None:
    ratio = isinstance(scale.norm, LogNorm)
    rows = len({round(ax.get_position().y1, 3) for ax in axes})
    bar = figure.colorbar(
        scale, ax=axes, extend="both" if ratio else "neither", shrink=0.9 / rows**0.5
    )
    bar.set_label(label + ("\n(above 1: forecast too rarely)" if ratio else ""), **AS_TYPED)
    if ratio:
        ticks = np.geomspace(scale.norm.vmin or 1, scale.norm.vmax or 1, 5)
        bar.set_ticks(list(ticks), labels=[f"{tick:.2g}" for tick in ticks])
        bar.minorticks_off()


def _straddles_greenwich(longitudes: np.ndarray) -> bool:
    return bool(np.ptp((longitudes + 180) % 360) < np.ptp(longitudes) - 1e-3)
