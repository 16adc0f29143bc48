"""Maps of a diagnostic over stations or a grid."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from xtailcal._errors import InputError
from xtailcal._flags import GroupKind
from xtailcal._types import Array
from xtailcal.cf.roles import coord_with
from xtailcal.presentation import display_values, place_coords, place_dims
from xtailcal.presentation.figures._canvas import AS_TYPED, Legend, with_units
from xtailcal.presentation.figures._coastlines import add_coastlines
from xtailcal.presentation.figures._panels import axis_name
from xtailcal.results import (
    SKILLS,
    Finding,
    GroupFault,
    faulty_regions,
    findings_of,
    has_findings,
    is_map,
    separate_regions,
    tolerance_of,
)

_BLANK = "0.75"
# The least height of a map of stations, as a share of its width.
_FLATTEST = 0.6
# A frame passes outside its stations by this share of the map's extent.
_FRAME_MARGIN = 0.03
# Positions that differ by less than so many degrees are the same.
_SAME_DEGREES = 1e-4
# With fewer events a place is drawn smaller or paler.
_AMPLE_EVENTS = 20
_MARK: dict[str, Any] = {"color": "black", "marker": "o", "linestyle": ""}
_FRAME: dict[str, Any] = {"color": "black", "linewidth": 1.6}


def colour_scale(values: xr.DataArray, cmap: str | Colormap | None) -> ScalarMappable:
    """The colours of a variable: diverging round its ideal value if it has one."""
    finite = values.values[np.isfinite(values.values)]
    norm: Normalize
    if values.name == "occurrence_ratio":
        logs = np.abs(np.log2(finite[finite > 0]))
        reach = 2 ** float(np.clip(np.ceil(np.quantile(logs, 0.95)), 1, 4)) if len(logs) else 2
        norm, colours = LogNorm(1 / reach, reach), "RdBu_r"
    elif values.name in SKILLS:
        reach = float(np.clip(np.quantile(np.abs(finite), 0.95), 0.01, 1)) if len(finite) else 1
        norm, colours = Normalize(-reach, reach), "RdBu"
    elif values.name == "mean_excess_pit":
        reach = max(float(np.abs(finite - 0.5).max(initial=0)), 0.05)
        norm, colours = Normalize(0.5 - reach, 0.5 + reach), "RdBu_r"
    else:
        norm, colours = Normalize(0, float(finite.max(initial=0)) or 1), "viridis"
    # Without the darkest shades, on which a black dot would be lost.
    shades = matplotlib.colormaps[colours](np.linspace(0.12, 0.88, 255))
    try:
        chosen = ListedColormap(shades) if cmap is None else matplotlib.colormaps.get_cmap(cmap)
    except (TypeError, ValueError) as error:
        raise InputError(f"'{cmap}' is no colour map: name one such as 'PuOr'.") from error
    return ScalarMappable(norm, chosen.with_extremes(bad=_BLANK))


class _Places(NamedTuple):
    """Arrays of one shape: a list of stations, or a grid."""

    east: Array
    north: Array
    values: Array
    rejected: Array
    events: Array  # observed or expected, whichever are more

    @property
    def weight(self) -> Array:
        return np.clip(self.events / _AMPLE_EVENTS, 0, 1)


def draw_map(
    ax: Axes, result: xr.Dataset, name: str, scale: ScalarMappable, alpha: float
) -> Legend:
    """One panel of the variable `name`, with a dot on each place that is ``rejected``."""
    dims, coords = place_dims(result), place_coords(result)
    assert coords is not None
    geographic = coord_with(result, "longitude") is not None and coords[0].name != "x"
    if geographic and _straddles_greenwich(coords[0].values):
        result = result.assign_coords({coords[0].name: (coords[0].variable + 180) % 360 - 180})
    if is_grid := len(dims) > 1:
        result = result.sortby([coord.name for coord in coords if coord.name in result.dims])
    arrays = [
        *(result[coord.name] for coord in coords),
        # Ratios of zero and infinity take the colours at the ends, not that of missing data.
        result[name].clip(scale.norm.vmin, scale.norm.vmax),
        result["rejected"],
        result["n_exceedances"].clip(min=result["expected_exceedances"]),
    ]
    places = _Places(*(x.broadcast_like(result[name]).transpose(*dims).values for x in arrays))
    placed = _placed(ax) if geographic else {}
    draw = _draw_cells if is_grid else _draw_stations
    legend = draw(ax, places, {"norm": scale.norm, "cmap": scale.cmap}, placed)

    if geographic and name not in SKILLS and has_findings(result) and is_map(result):
        faulty = faulty_regions(findings_of(result)[0], alpha, tolerance_of(result))
        legend |= _outline_regions(ax, faulty, places, _half_cell(places), placed)
    if geographic:
        add_coastlines(ax, places.east, places.north, placed, borders=not is_grid)
    if not placed:
        _label_axes(ax, None if geographic else coords, float(np.nanmean(places.north)), is_grid)
    if np.isnan(places.values).any():
        legend["no value"] = Line2D([], [], color=_BLANK, marker="s", linestyle="")
    found = "clear difference" if name in SKILLS else "fault found"
    mark = Line2D([], [], markersize=3, **_MARK)
    return {f"{found}\n(false discovery rate {100 * alpha:g}%)": mark} | legend


def has_located_findings(result: xr.Dataset) -> bool:
    """Whether the result has examined places or regions whose positions it knows."""
    return has_findings(result) and bool(result["finding_lat_min"].notnull().any())


def draw_findings_map(ax: Axes, result: xr.Dataset, scale: ScalarMappable, alpha: float) -> Legend:
    """The occurrence ratios of pooled places: a disc for each, or else the smallest regions."""
    findings = findings_of(result)[0]
    located = [finding for finding in findings if np.isfinite(finding.lat_min)]
    if not located:
        return {}
    regions = [finding for finding in located if finding.kind == GroupKind.REGION]
    stations = [finding for finding in located if finding.kind == GroupKind.PLACE]
    smallest = [x for x in regions if not any(_holds(x, other) for other in regions)]
    shown, placed = stations or smallest, _placed(ax)

    east = np.array([(finding.lon_min + finding.lon_max) / 2 for finding in shown])
    # Places on both sides of Greenwich, or of the date line, are kept together.
    conventions = east, (east + 180) % 360 - 180, east % 360
    turned = min(conventions, key=lambda longitudes: round(float(np.ptp(longitudes))))
    places = _Places(
        east=turned,
        north=np.array([(finding.lat_min + finding.lat_max) / 2 for finding in shown]),
        values=np.clip([finding.ratio for finding in shown], scale.norm.vmin, scale.norm.vmax),
        rejected=np.array([finding.has_clear_ratio(alpha) for finding in shown]),
        events=np.array([max(x.n_exceedances, x.expected_exceedances) for x in shown]),
    )
    if stations:
        legend = _draw_stations(ax, places, {"norm": scale.norm, "cmap": scale.cmap}, placed)
    else:
        legend, places = {}, _draw_regions(ax, shown, places, scale, placed)

    # A fault of all cases shows in every region, and is no reason to point at one.
    faulty = faulty_regions([findings[0], *regions], alpha, tolerance_of(result))
    if faulty and faulty[0].finding.kind != GroupKind.ALL:
        margin = _FRAME_MARGIN * max(np.ptp(places.east), np.ptp(places.north)) * bool(stations)
        legend |= _outline_regions(ax, faulty, places, (margin, margin), placed)
    add_coastlines(ax, places.east, places.north, placed, borders=True)
    if not placed:
        _label_axes(ax, None, float(np.mean(places.north)), is_grid=not stations)
    return {"beyond chance": Line2D([], [], markersize=3, **_MARK)} | legend


def _holds(outer: Finding, inner: Finding) -> bool:
    """Whether one region holds another, smaller one."""
    margins = [
        inner.lat_min - outer.lat_min,
        outer.lat_max - inner.lat_max,
        inner.lon_min - outer.lon_min,
        outer.lon_max - inner.lon_max,
    ]
    return min(margins) >= 0 and max(margins) > 0


def _draw_regions(
    ax: Axes, regions: Sequence[Finding], centres: _Places, scale: ScalarMappable, placed: dict
) -> _Places:
    """A box round each of the `centres`. Returns the boxes' corners as places."""
    half_width = np.array([region.lon_max - region.lon_min for region in regions]) / 2
    half_height = np.array([region.lat_max - region.lat_min for region in regions]) / 2
    east = centres.east + np.outer([-1, 1, 1, -1], half_width)
    north = centres.north + np.outer([-1, -1, 1, 1], half_height)
    for number, colour in enumerate(scale.to_rgba(centres.values)):
        ax.fill(east[:, number], north[:, number], color=colour, linewidth=2, **placed)
    ax.margins(0.01)
    _mark(ax, centres, centres.rejected, 4, placed)
    return centres._replace(east=east, north=north)


def _draw_stations(ax: Axes, places: _Places, colours: dict, placed: dict) -> Legend:
    """A disc for each station, which is smaller if it has few events."""
    full = float(np.clip(90_000 / len(places.values), 30, 150))

    def area(weight: Any) -> Any:
        return full * (0.15 + 0.85 * weight)

    # The largest lie lowest, so that none is hidden.
    order = np.argsort(-places.events)
    columns = places.east, places.north, area(places.weight), places.values
    edges: dict[str, Any] = {"edgecolors": "0.5", "linewidths": 0.25, "plotnonfinite": True}
    east, north, areas, values = (column[order] for column in columns)
    ax.scatter(east, north, areas, values, zorder=2, **edges, **colours, **placed)
    ax.margins(0.08)
    _mark(ax, places, places.rejected, max(full**0.5 / 5, 2.3), placed)
    if places.weight.min() == 1:
        return {}
    hollow: dict[str, Any] = _MARK | {"color": "0.5", "markerfacecolor": "white"}
    keys = {"2 events": 2 / _AMPLE_EVENTS, f"{_AMPLE_EVENTS} or more": 1}
    return {text: Line2D([], [], markersize=area(x) ** 0.5, **hollow) for text, x in keys.items()}


def _draw_cells(ax: Axes, places: _Places, colours: dict, placed: dict) -> Legend:
    """A mesh of the grid's cells, which are paler if they have few events."""
    east, north, values = places[:3]
    opacity: Any = np.where(np.isnan(values), 1, 0.15 + 0.85 * places.weight**0.5)
    mesh: dict[str, Any] = {"shading": "nearest", "rasterized": True, "alpha": opacity}
    ax.pcolormesh(east, north, values, **mesh, **colours, **placed)
    # Dots on every cell of a large grid would black it out.
    thinned = np.zeros(values.shape, bool)
    thinned[:: math.ceil(values.shape[0] / 45), :: math.ceil(values.shape[1] / 60)] = True
    size = float(np.clip(4000 / values.size, 2, 10)) ** 0.5
    _mark(ax, places, places.rejected & thinned, size, placed)
    paler = {f"paler: under {_AMPLE_EVENTS} events": Line2D([], [], linestyle="")}
    return paler if places.weight.min() < 1 else {}


def _half_cell(places: _Places) -> tuple[float, float]:
    """Half the usual distance between the places, to the east and to the north."""
    steps = [np.diff(np.unique(axis)) for axis in (places.east, places.north)]
    east, north = (float(np.median(step)) / 2 if len(step) else 0.0 for step in steps)
    return east, north


def _outline_regions(
    ax: Axes,
    faulty: Sequence[GroupFault],
    places: _Places,
    margins: tuple[float, float],
    placed: dict,
) -> Legend:
    """A frame, `margins` outside its places, round each region that overlaps no worse one."""
    regions = [group.finding for group in separate_regions(faulty)]
    west_end = np.nanmin(places.east)
    for region in regions:
        if region.kind == GroupKind.ALL:
            west, east = west_end, np.nanmax(places.east)
            south, north = np.nanmin(places.north), np.nanmax(places.north)
        else:
            allowance = margins[0] + _SAME_DEGREES
            west = west_end + (region.lon_min - west_end + allowance) % 360 - allowance
            east = west + region.lon_max - region.lon_min
            south, north = region.lat_min, region.lat_max
        # Many points, so that a projection bends the parallels.
        along = np.linspace(west - margins[0], east + margins[0], 50)
        south, north = max(south - margins[1], -90), min(north + margins[1], 90)
        frame = [*along, *along[::-1], along[0]], [*[south] * 50, *[north] * 50, south]
        ax.plot(*frame, zorder=4, clip_on=False, scalex=False, scaley=False, **_FRAME, **placed)
    return {"region with a fault": Line2D([], [], **_FRAME)} if regions else {}


def _mark(ax: Axes, places: _Places, where: Array, size: float, placed: dict) -> None:
    rim: dict[str, Any] = {"markeredgecolor": "white", "markeredgewidth": size / 8}
    at = places.east[where], places.north[where]
    ax.plot(*at, markersize=size, rasterized=True, zorder=3, **rim, **_MARK, **placed)


def _placed(ax: Axes) -> dict[str, Any]:
    """What puts degrees east and north on cartopy's axes."""
    if not hasattr(ax, "projection"):
        return {}
    from cartopy.crs import PlateCarree

    return {"transform": PlateCarree()}


def _label_axes(
    ax: Axes, projected: Sequence[xr.DataArray] | None, latitude: float, is_grid: bool
) -> None:
    """Degrees, to scale at the `latitude`, or else the `projected` coordinates."""
    aspect = 1.0
    if projected is None:
        ax.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
        aspect = 1 / max(np.cos(np.radians(latitude)), 0.2)
    else:
        for axis, coord in zip((ax.xaxis, ax.yaxis), projected, strict=True):
            axis.set_label_text(with_units(str(coord.name), display_values(coord)[1]), **AS_TYPED)
    if not is_grid:
        _widen_to_shape(ax, aspect)
    if projected is None:
        ax.set_ylim(*np.clip(ax.get_ylim(), -90, 90))
    # Held at the top, a panel leaves its title where the layout has made room for it.
    ax.set_aspect(aspect, adjustable="box", anchor="N")
    ax.xaxis.set_major_locator(MaxNLocator(5))
    ax.yaxis.set_major_locator(MaxNLocator(5))


def _widen_to_shape(ax: Axes, aspect: float) -> None:
    """So that stations in a row do not make a sliver of a map."""
    width, height = np.ptp(ax.get_xlim()), aspect * np.ptp(ax.get_ylim())
    width, height = max(width, height), max(height, _FLATTEST * width)
    ax.set_xlim(*np.mean(ax.get_xlim()) + np.array([-0.5, 0.5]) * width)
    ax.set_ylim(*np.mean(ax.get_ylim()) + np.array([-0.5, 0.5]) * height / aspect)


def add_colour_bar(axes: list[Axes], scale: ScalarMappable, name: str) -> None:
    """One colour bar for all panels of the variable `name`, which says how to read it."""
    figure = axes[0].get_figure(root=True)
    assert figure is not None
    is_ratio = name == "occurrence_ratio"
    n_rows = len({round(ax.get_position().y1, 3) for ax in axes})
    bar = figure.colorbar(
        scale, ax=axes, extend="both" if is_ratio else "neither", shrink=0.9 / n_rows**0.5
    )
    label = axis_name(name)
    if is_ratio:
        label += "\n(above 1: forecast too rarely)"
        ticks = np.geomspace(scale.norm.vmin or 1, scale.norm.vmax or 1, 5)
        bar.set_ticks(list(ticks), labels=[f"{tick:.2g}" for tick in ticks])
        bar.minorticks_off()
    elif name in SKILLS:
        label += "\n(above 0: better)"
        bar.ax.yaxis.set_major_formatter(PercentFormatter(1))
    bar.set_label(label, **AS_TYPED)


def _straddles_greenwich(longitudes: np.ndarray) -> bool:
    return bool(np.ptp((longitudes + 180) % 360) < np.ptp(longitudes) - 1e-3)
