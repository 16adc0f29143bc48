"""One panel each, drawn on given axes from a result without kept dimensions.

Each returns the entries that its legend needs.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from xtailcal._errors import InputError
from xtailcal._flags import ForecastKind
from xtailcal._types import Array
from xtailcal.arguments import QUANTILE_LEVEL
from xtailcal.presentation import display_values, label_texts
from xtailcal.presentation.figures._canvas import (
    AS_TYPED,
    GUIDE,
    Legend,
    RemarkedLabel,
    Series,
    by_threshold,
    model_colour,
    threshold_of,
    with_units,
)

_SHADE: dict[str, Any] = {"alpha": 0.18, "linewidth": 0}
_BAND: dict[str, Any] = {"linewidth": 0.9, "linestyle": ":"}
_OFF_THE_TOP = {"runs off the top": Line2D([], [], color="0.2", marker="^", linestyle="")}
_DRAWN: dict[str, Any] = {"linestyle": (0, (2, 2)), "linewidth": 1.1}
_DRAWN_LABEL = "shape mostly of random draws, as the\nforecast does not reach these events"
_MARKERS = "osD^vP*"
SHARED_TOP = "top of the combined panels"
_TARGETS = {
    "twcrps_skill": 0.0,
    "brier_skill": 0.0,
    "occurrence_ratio": 1.0,
    "mean_excess_pit": 0.5,
}
AXIS_NAMES = {
    "occurrence_ratio": "Occurrence ratio",
    "mean_excess_pit": "Mean excess PIT",
    "sup_distance": "Supremum distance",
    "ks_statistic": "KS distance",
    "twcrps_skill": "twCRPS skill",
    "brier_skill": "Brier skill",
}


def require_curves(result: xr.Dataset) -> None:
    """Refuse a result that has a single value of u."""
    if "u" not in result.dims:
        raise InputError("The result has a single u, which makes no curve: evaluate with several.")


def curves(ax: Axes, result: xr.Dataset, ratio: str, bands: bool) -> Legend:
    """The combined or the severity ratio against u, a curve for each threshold."""
    name = f"{ratio}_ratio"
    legend: Legend = {}
    require_curves(result)
    result = result.sortby("u")
    series = by_threshold(result)
    ax.plot([0, 1], [0, 1], **GUIDE)
    for label, colour, one in series:
        legend |= draw_curve(ax, one, ratio, label, colour, bands)
    top = 1.0 if ratio == "severity" else curve_top(result, bands)
    # Each threshold has its own band, and several would hide the curves.
    reach = (
        float(result["calibration_band"].squeeze())
        if len(series) == 1 and "calibration_band" in result
        else np.nan
    )
    if banded := bands and ratio == "combined" and np.isfinite(reach):
        for side in -reach, reach:
            ax.plot([0, 1], [side, 1 + side], color="0.3", **_BAND)
    ax.set(xlim=(0, 1), ylim=(0, top))
    ax.set(xlabel="Excess PIT level u", ylabel=f"{ratio.capitalize()} ratio")
    legend |= mark_off_the_top(ax, series, name)
    _say_if_empty(ax, result[name])
    legend |= interval_entry(result, name, bands)
    if banded:
        level = result.attrs.get("level", 0.95)
        legend[f"{100 * level:g}% band if calibrated"] = Line2D([], [], color="0.3", **_BAND)
    return legend


def draw_curve(
    ax: Axes, one: xr.Dataset, ratio: str, label: str, colour: Any, bands: bool
) -> Legend:
    """One curve, dashed if most of its PITs are random draws."""
    is_drawn = _drawn_share(one) > 0.5
    # The height of a combined curve still means something, and so does its interval.
    bands = bands and not (is_drawn and ratio == "severity")
    style = {"label": label, **(_DRAWN if is_drawn else {})}
    _line(ax, one["u"].values, one, f"{ratio}_ratio", colour, bands, **style)
    entry: Legend = {label: Line2D([], [], color=colour)}
    return entry | ({_DRAWN_LABEL: Line2D([], [], color="0.2", **_DRAWN)} if is_drawn else {})


def mark_off_the_top(ax: Axes, series: list[Series], name: str) -> Legend:
    """A triangle where a curve leaves the panel."""
    top, legend = ax.get_ylim()[1], {}
    for _, colour, one in series:
        if len(beyond := one["u"].values[one[name].values > top]):
            ax.plot(beyond[0], top, "^", color=colour, clip_on=False, zorder=3)
            legend = _OFF_THE_TOP
    return legend


def curve_top(result: xr.Dataset, bands: bool) -> float:
    """The top of a combined panel: one for all facets, if the result states it."""
    if SHARED_TOP in result.attrs:
        return result.attrs[SHARED_TOP]
    curves, short = result["combined_ratio"], result["u"] < 1
    # Neither the jump at u = 1 nor one huge ratio may flatten the other curves.
    heights = curves.where(short & np.isfinite(curves)).fillna(0).max("u").values
    top = min(heights.max(), max(2 * heights.min(), 5))
    top = max(1.0, top, min(_highest(curves.values), 1.4))
    if bands and "combined_ratio_upper" in result:
        top = float(
            np.clip(_highest(result["combined_ratio_upper"].where(short).values), top, 1.3 * top)
        )
    return 1.08 * top


def _drawn_share(one: xr.Dataset) -> float:
    """The share of PITs that are mere draws, as the forecast says nothing of their excess."""
    if "n_off_scale" in one and one["n_exceedances"] > 0:
        return float(one["n_off_scale"] / one["n_exceedances"])
    is_ranked = "forecast_kind" in one and one["forecast_kind"] == ForecastKind.RANK_ENSEMBLE
    return float(one["unforeseen_share"]) if is_ranked else 0.0


def occurrence(ax: Axes, result: xr.Dataset, bands: bool, model: Series | None = None) -> Legend:
    """The occurrence ratio against the threshold, along the sweep if there is one.

    Given the `model` that it is of, it is one line in that model's colour.
    """
    name, legend = "occurrence_ratio", {}
    series = by_threshold(result)
    swept = f"sweep_{name}" in result
    # At an infinite threshold the ratio is 1 by definition.
    series = [one for one in series if not _is_infinite(one)] or ([] if swept else series)
    places = _threshold_axis(ax, series, numeric=swept)
    ax.axhline(1, **GUIDE)
    line = model or Series("sweep", "0.25", result)
    if swept:
        sweep = result.sortby("sweep") if "sweep" in result.coords else result
        x = _sweep_axis(ax, sweep["sweep"], series)
        _line(ax, x, sweep, f"sweep_{name}", line.colour, bands, linewidth=1.1, label=line.label)
        if series and _holds_levels(sweep["sweep"]) != _holds_levels(
            threshold_of(series[0].result)
        ):
            series, places = [], np.empty(0)  # they lie on another scale than the sweep
    elif model:
        ratios = [float(one.result[name]) for one in series]
        ax.plot(places, ratios, color=model.colour, linewidth=1.1, label=model.label)
    for own, x in zip(series, places, strict=True):
        one, (label, colour, _) = own.result, model or own
        value = float(one[name])
        legend[label] = Line2D([], [], color=colour)
        if bands and f"{name}_lower" in one:
            limits = [float(one[f"{name}_{side}"]) for side in ("lower", "upper")]
            ax.plot([x, x], limits, color=colour, linewidth=1.5, solid_capstyle="butt")
        ax.plot(x, value, "o", color=colour, markersize=5, zorder=3, label=None if model else label)
        if np.isinf(value):
            ax.plot(x, 0.96, "^", color=colour, transform=ax.get_xaxis_transform())
            legend |= _OFF_THE_TOP
    if model:
        legend[model.label] = Line2D([], [], color=model.colour)
    ax.set_ylabel(AXIS_NAMES[name])
    _say_if_empty(ax, result[name])
    return legend | interval_entry(result, name, bands)


def histogram(ax: Axes, result: xr.Dataset, bins: int) -> Legend:
    """The density of the excess PITs, with bars for each threshold side by side."""
    edges, legend = np.linspace(0, 1, max(bins, 1) + 1), {}
    u = np.atleast_1d(result["u"].values)
    nearest = np.abs(u[:, None] - edges[1:]).argmin(axis=0)
    if bins < 1 or not np.allclose(u[nearest], edges[1:], rtol=0, atol=1e-9):
        raise InputError(f"The result's u lacks the edges of {bins} bins: try 5, 10, 20 or 25.")
    ax.axhline(1, **GUIDE)
    series = by_threshold(result)
    width = 0.86 / bins / len(series)
    for i, (label, colour, one) in enumerate(series):
        density = bins * np.diff(np.atleast_1d(one["severity_ratio"].values)[nearest], prepend=0)
        left = edges[:-1] + 0.07 / bins + i * width
        ax.bar(left, density, width, align="edge", color=colour, label=label)
        legend[label] = Patch(color=colour)
    ax.set(xlim=(0, 1), ylim=(0, None), xlabel="Excess PIT", ylabel="Density")
    _say_if_empty(ax, result["severity_ratio"])
    return legend


def marginal(ax: Axes, result: xr.Dataset, name: str) -> Legend:
    """The marginal difference `name` against the excess."""
    result, legend = result.sortby("x"), {}
    x, units = display_values(result["x"], difference=True)
    ax.axhline(0, **GUIDE)
    series = by_threshold(result)
    for label, colour, one in series:
        legend[label] = _line(ax, x, one, name, colour, False, label=label)
    ax.set_xlabel(with_units("Excess over the threshold", units), **AS_TYPED)
    kind = result[name].attrs.get("long_name", "marginal difference")
    ax.set_ylabel(f"{kind.capitalize()}\n(observed - forecast)", **AS_TYPED)
    ax.margins(x=0)
    return legend


def against_threshold(ax: Axes, result: xr.Dataset, name: str) -> Legend:
    """One line per model."""
    legend = {}
    several = "model" in result.dims
    labels = label_texts(result, "model") if several else [""]
    for i, label in enumerate(labels):
        series = by_threshold(result.isel(model=i) if several else result)
        series = [one for one in series if not _is_infinite(one)] if len(series) > 8 else series
        (legend[label],) = ax.plot(
            _threshold_axis(ax, series, numeric=False),
            [float(one.result[name]) for one in series],
            label=label,
            color=model_colour(i),
            linestyle=["-", "--", ":"][i // len(_MARKERS) % 3],
            marker=_MARKERS[i % len(_MARKERS)] if len(series) <= 12 else None,
            markersize=4,
        )
    ax.set(ylim=(0, None), ylabel=AXIS_NAMES[name])
    return legend if several else {}


def against_lead(ax: Axes, result: xr.Dataset, name: str, dim: Hashable, bands: bool) -> Legend:
    """The variable `name` against lead time, a line for each threshold."""
    result, legend = result.sortby(dim) if dim in result.coords else result, {}
    x, units = display_values(result[dim])
    if name in _TARGETS:
        ax.axhline(_TARGETS[name], **GUIDE)
    series = by_threshold(result)
    if name == "occurrence_ratio":
        series = [one for one in series if not _is_infinite(one)] or series
    for label, colour, one in series:
        legend[label] = _line(
            ax, x, one, name, colour, bands, marker="o", markersize=3.5, label=label
        )
        if "rejected" in one and name == "occurrence_ratio":
            rest = ~one["rejected"].values
            hollow: dict[str, Any] = {
                "marker": "o",
                "markersize": 3.5,
                "markerfacecolor": "white",
                "linestyle": "",
            }
            ax.plot(x[rest], one[name].values[rest], color=colour, **hollow)
            legend |= (
                {"hollow: no fault found": Line2D([], [], color="0.2", **hollow)}
                if rest.any()
                else {}
            )
    ax.set_xlabel(with_units("Lead time", units), **AS_TYPED)
    ax.set_ylabel(axis_name(name), **AS_TYPED)
    if len(x) <= 8:
        ax.set_xticks(x)
    if name not in _TARGETS:
        ax.set_ylim(bottom=0)
    return legend | interval_entry(result, name, bands)


def axis_name(name: str) -> str:
    """The label of an axis that shows the variable `name`."""
    return AXIS_NAMES.get(name) or name.replace("_", " ").capitalize()


def _line(
    ax: Axes, x: Array, one: xr.Dataset, name: str, colour: Any, bands: bool, **style: Any
) -> Line2D:
    if bands and f"{name}_lower" in one:
        lower, upper = (one[f"{name}_{side}"].values for side in ("lower", "upper"))
        ax.fill_between(x, lower, upper, color=colour, **_SHADE)
    return ax.plot(x, one[name].values, color=colour, **style)[0]


def interval_entry(result: xr.Dataset, name: str, bands: bool) -> Legend:
    """The legend's entry for the confidence intervals of the variable `name`, if any are drawn."""
    if not bands or f"{name}_lower" not in result:
        return {}
    label = f"{100 * result.attrs.get('level', 0.95):g}% interval"
    if (result[f"{name}_lower"].isnull() & result[name].notnull()).any():
        label = RemarkedLabel.of(label, "where events are enough")
    return {label: Patch(color="0.2", **_SHADE)}


def fit_ratios(axes: list[Axes], result: xr.Dataset, bands: bool) -> None:
    """One scale for occurrence ratios: from zero, or in logs if large ones would flatten the rest.

    The estimates set it. Intervals may widen it only a little, and else run off the panel.
    """
    names = [name for name in ("occurrence_ratio", "sweep_occurrence_ratio") if name in result]
    ratios = np.concatenate([[1.0], *(np.ravel(result[name].values) for name in names)])
    top = _highest(ratios)
    for name in names if bands else []:
        if f"{name}_upper" in result:
            top = max(top, min(_highest(result[f"{name}_upper"].values), 1.5 * _highest(ratios)))
    for ax in axes:
        if top <= 5:
            ax.set(yscale="linear", ylim=(0, 1.1 * top))
            continue
        ax.set(yscale="log", ylim=(max(ratios[ratios > 0].min(), 0.01) / 1.5, 1.3 * top))
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if top < 100 else (1,)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_locator(NullLocator())


def _highest(values: Array) -> float:
    return float(np.max(values, initial=0, where=np.isfinite(values)))


def _say_if_empty(ax: Axes, values: xr.DataArray) -> None:
    if values.isnull().all():
        ax.text(0.3, 0.7, "no exceedances", ha="center", color="0.35", transform=ax.transAxes)


def _is_infinite(series: Series) -> bool:
    coord = threshold_of(series.result)
    return coord is not None and bool(np.isinf(coord))


def _holds_levels(coord: xr.DataArray | None) -> bool:
    """Whether thresholds are given by the levels of quantiles, which have no units."""
    if coord is None:
        return False
    return coord.name == "quantile" or coord.attrs.get("long_name") == QUANTILE_LEVEL["long_name"]


def _axis_name(coord: xr.DataArray | None) -> str:
    return "Threshold (quantile level)" if _holds_levels(coord) else "Threshold"


def _threshold_axis(ax: Axes, series: list[Series], numeric: bool) -> Array:
    """Label the x axis, and place the series on it: by value if that is readable, else evenly."""
    coords = [threshold_of(one.result) for one in series]
    known = [coord for coord in coords if coord is not None]
    if not known or len(known) < len(coords):
        if not numeric:
            labels = [one.label for one in series]
            ax.set_xticks(range(len(series)), labels, rotation=30 * (len(series) > 2), **AS_TYPED)
            ax.set(xlim=(-0.5, len(series) - 0.5), xlabel="Threshold")
        return np.arange(len(series))
    values = np.array([float(display_values(coord)[0]) for coord in known])
    ax.set_xlabel(with_units(_axis_name(known[0]), display_values(known[0])[1]), **AS_TYPED)
    crowded = known[0].name == "quantile" or np.isinf(values).any() or len(series) == 1
    if numeric or len(series) > 8 or not crowded:
        ax.margins(x=0.08)
        ax.xaxis.set_major_locator(MaxNLocator(5))
        return values
    labels = [f"{value:g}\n(standard)" if np.isinf(value) else f"{value:g}" for value in values]
    ax.set_xticks(range(len(series)), labels)
    ax.set_xlim(-0.5, len(series) - 0.5)
    return np.arange(len(series))


def _sweep_axis(ax: Axes, sweep: xr.DataArray, series: list[Series]) -> Array:
    """The sweep's places on the x axis, in the units in which the thresholds are shown."""
    coord = threshold_of(series[0].result) if series else None
    if coord is not None and _holds_levels(coord) == _holds_levels(sweep):
        sweep = sweep.copy(deep=False)
        sweep.attrs = coord.attrs
    x, units = display_values(sweep)
    ax.set_xlabel(with_units(_axis_name(sweep), units), **AS_TYPED)
    return x
