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
from matplotlib.ticker import MaxNLocator, PercentFormatter

from xtailcal._errors import InputError
from xtailcal.inputs.cf._roles import coord_with
from xtailcal.plotting._canvas import AS_TYPED, Legend, with_units
from xtailcal.plotting._coastlines import add_coastlines
from xtailcal.results._labels import shown

_BLANK = "0.75"
# With fewer events a place is drawn smaller or paler.
_AMPLE_EVENTS = 20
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
    elif str(values.name).endswith("_skill"):
        reach = float(np.clip(np.quantile(np.abs(finite), 0.95), 0.01, 1)) if len(finite) else 1
        norm, colours = Normalize(-reach, reach), "RdBu"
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
    result = result.assign(
        events=np.maximum(result["n_exceedances"], result["expected_exceedances"])
    )
    east, north, values, rejected, events = (
        result[key].broadcast_like(result[name]).transpose(*dims).values
        for key in (coords[0].name, coords[1].name, name, "rejected", "events")
    )
    # Ratios of zero and infinity take the colours at the ends, not that of missing data.
    values = np.clip(values, scale.norm.vmin, scale.norm.vmax)
    placed = _placed(ax) if geographic else {}
    style: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap} | placed
    weight = np.clip(events / _AMPLE_EVENTS, 0, 1) ** 0.5
    legend: Legend = {}
    if len(dims) == 1:
        full = float(np.clip(20_000 / len(values), 22, 130))
        order, areas = np.argsort(events), full * (0.08 + 0.92 * weight**2)
        shown_in_order = (x[order] for x in (east, north, areas, values))
        ax.scatter(
            *shown_in_order,
            edgecolors="0.5",
            linewidths=0.25,
            plotnonfinite=True,
            zorder=2,
            **style,
        )
        ax.margins(0.08)
        dot = full**0.5 / 5
        for count in (2, _AMPLE_EVENTS) if events.min() < _AMPLE_EVENTS else ():
            size = (full * (0.08 + 0.92 * count / _AMPLE_EVENTS)) ** 0.5
            label = f"{count} events" + (" or more" if count == _AMPLE_EVENTS else "")
            legend[label] = Line2D(
                [],
                [],
                markersize=size,
                markerfacecolor="white",
                marker="o",
                linestyle="",
                color="0.5",
            )
    else:
        opacity: Any = np.where(np.isnan(values), 1, 0.15 + 0.85 * weight)
        ax.pcolormesh(
            east, north, values, shading="nearest", rasterized=True, alpha=opacity, **style
        )
        dot = float(np.clip(25000 / values.size, 1, 60)) ** 0.5 / 2.5
        if np.any(events < _AMPLE_EVENTS):
            legend[f"paler: under {_AMPLE_EVENTS} events"] = Line2D([], [], linestyle="")
    # At most so many dots along each side of a grid, or they would black it out.
    if len(dims) > 1:
        rows, columns = np.indices(values.shape[:2])
        rejected = (
            rejected
            & (rows % -(-len(rows) // 45) == 0)
            & (columns % -(-columns.shape[1] // 60) == 0)
        )
        dot = max(dot, 1.0)
    mark: dict[str, Any] = _MARK | {
        "markeredgecolor": "white",
        "markeredgewidth": dot / 8,
        "zorder": 3,
    }
    ax.plot(east[rejected], north[rejected], markersize=dot, rasterized=True, **mark, **placed)

    if geographic:
        add_coastlines(ax, east, north, placed)
    if not placed:
        _label_axes(ax, coords, np.nanmean(north) if geographic else None, is_grid=len(dims) > 1)
    found = "clear difference" if str(name).endswith("_skill") else "fault found"
    legend = {
        f"{found} (false discovery rate {100 * alpha:g}%)": Line2D([], [], markersize=3, **mark)
    } | legend
    if np.isnan(values).any():
        legend["no value"] = Line2D([], [], color=_BLANK, marker="s", linestyle="")
    return legend


def _placed(ax: Axes) -> dict[str, Any]:
    """What puts degrees east and north on cartopy's axes."""
    if not hasattr(ax, "projection"):
        return {}
    from cartopy.crs import PlateCarree

    return {"transform": PlateCarree()}


def _label_axes(
    ax: Axes, coords: tuple[xr.DataArray, xr.DataArray], latitude: float | None, is_grid: bool
) -> None:
    aspect = 1.0
    if latitude is not None:
        ax.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
        aspect = 1 / max(np.cos(np.radians(latitude)), 0.2)
    else:
        for axis, coord in zip((ax.xaxis, ax.yaxis), coords, strict=True):
            axis.set_label_text(with_units(str(coord.name), shown(coord)[1]), **AS_TYPED)
    ax.set_aspect(aspect, adjustable="box" if is_grid else "datalim")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.yaxis.set_major_locator(MaxNLocator(5))


def add_colour_bar(figure: Figure, axes: list[Axes], scale: ScalarMappable, label: str) -> None:
    ratio = isinstance(scale.norm, LogNorm)
    rows = len({round(ax.get_position().y1, 3) for ax in axes})
    bar = figure.colorbar(
        scale, ax=axes, extend="both" if ratio else "neither", shrink=0.9 / rows**0.5
    )
    bar.set_label(label + ("\n(above 1: forecast too rarely)" if ratio else ""), **AS_TYPED)
    if label.endswith("skill"):
        bar.set_label(f"{label}\n(blue: better; red: worse)", **AS_TYPED)
        bar.ax.yaxis.set_major_formatter(PercentFormatter(1))
    if ratio:
        ticks = np.geomspace(scale.norm.vmin or 1, scale.norm.vmax or 1, 5)
        bar.set_ticks(list(ticks), labels=[f"{tick:.2g}" for tick in ticks])
        bar.minorticks_off()


def _straddles_greenwich(longitudes: np.ndarray) -> bool:
    return bool(np.ptp((longitudes + 180) % 360) < np.ptp(longitudes) - 1e-3)
