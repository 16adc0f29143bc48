"""Panels that set models side by side, each at one threshold."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from xtailcal.cf.roles import role
from xtailcal.presentation import SCORE_NAMES, label_texts
from xtailcal.presentation.figures._canvas import (
    AS_TYPED,
    GUIDE,
    Legend,
    by_model,
    by_threshold,
    wrapped,
)
from xtailcal.presentation.figures._panels import (
    curve_top,
    draw_curve,
    interval_entry,
    mark_off_the_top,
    occurrence,
)

# An interval of skill may have no lower limit, and is drawn down to this.
_LOWEST_DRAWN_SKILL = -3.0
# A scorecard with up to so many columns has room for the numbers.
_MOST_NUMBERED_COLUMNS = 10
# A cell is dark from this share of the colour scale's reach.
_DARK_SHARE = 0.7


def overlay(ax: Axes, result: xr.Dataset, ratio: str, bands: bool) -> Legend:
    """Each model's curve of one ratio, on shared axes."""
    legend: Legend = {}
    if ratio == "occurrence":
        for model in by_model(result):
            legend |= occurrence(ax, model.result, bands, model)
        return dict(sorted(legend.items(), key=lambda entry: isinstance(entry[1], Patch)))
    result = result.sortby("u")
    ax.plot([0, 1], [0, 1], **GUIDE)
    for label, colour, one in by_model(result):
        legend |= draw_curve(ax, one, ratio, label, colour, bands)
    ax.set(xlim=(0, 1), ylim=(0, 1 if ratio == "severity" else curve_top(result, bands)))
    ax.set(xlabel="Excess PIT level u", ylabel=f"{ratio.capitalize()} ratio")
    legend |= mark_off_the_top(ax, by_model(result), f"{ratio}_ratio")
    return legend | interval_entry(result, f"{ratio}_ratio", bands)


def skills(ax: Axes, result: xr.Dataset, score: str) -> Legend:
    """Each model's skill with its interval."""
    models = by_model(result)
    ax.axvline(0, **GUIDE)
    for row, (label, colour, one) in enumerate(models):
        limits = _skill_limits(one, score)
        ax.plot(limits, [row, row], color=colour, linewidth=2, solid_capstyle="butt")
        ax.plot(float(one[f"{score}_skill"]), row, "o", color=colour, label=label)
    ax.set_yticks(range(len(models)), [model.label for model in models], **AS_TYPED)
    ax.set_ylim(len(models) - 0.5, -0.5)
    saving = wrapped(f"{SCORE_NAMES[score]} saved on {result.attrs['reference']}")
    ax.set_xlabel(f"{saving}\n← worse      better →", **AS_TYPED)
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.xaxis.set_major_locator(MaxNLocator(4))
    return {}


def _skill_limits(one: xr.Dataset, score: str) -> list[float]:
    """The confidence limits of one skill. Release 0.1 saved only those of the difference."""
    sides = "lower", "upper"
    if f"{score}_skill_lower" in one:
        return [max(float(one[f"{score}_skill_{side}"]), _LOWEST_DRAWN_SKILL) for side in sides]
    base = float(one[score] - one[f"{score}_difference"])
    return [-float(one[f"{score}_difference_{x}"]) / base if base > 0 else np.nan for x in sides]


def scorecard(
    ax: Axes, result: xr.Dataset, name: str, dim: Hashable | None, scale: ScalarMappable
) -> Legend:
    """Thresholds from the bottom up, and `dim` across."""
    result = (
        result.sortby(dim) if dim in result.coords and result[dim].dtype.kind in "fium" else result
    )
    series = by_threshold(result)
    skill, clear = (
        np.array([np.atleast_1d(x.result[key].values) for x in series])
        for key in (name, "rejected")
    )
    colours: dict[str, Any] = {"norm": scale.norm, "cmap": scale.cmap}
    ax.pcolormesh(skill, **colours, edgecolors="white", linewidth=0.5)
    is_numbered = skill.shape[1] <= _MOST_NUMBERED_COLUMNS
    if is_numbered:
        for row, column in np.argwhere(np.isfinite(skill)):
            value = skill[row, column]
            text = f"{value:+.1%}" if abs(value) < 0.1 else f"{value:+.0%}"
            colour = "white" if abs(value) > _DARK_SHARE * scale.get_clim()[1] else "black"
            ax.text(column + 0.5, row + 0.35, text, color=colour, ha="center", va="center", size=9)
    marks: Legend = {}
    for label, marker, side in (
        ("clearly better", "^", skill > 0),
        ("clearly worse", "v", skill < 0),
    ):
        style: dict[str, Any] = {
            "marker": marker,
            "color": "black",
            "markeredgecolor": "white",
            "markeredgewidth": 0.5,
            "linestyle": "",
        }
        rows, columns = np.nonzero(clear & side)
        heights = rows + (0.72 if is_numbered else 0.5)
        ax.plot(columns + 0.5, heights, markersize=min(7, 150 / skill.shape[1]), **style)
        marks[wrapped(f"{label} than {result.attrs['reference']}")] = Line2D([], [], **style)
    labels = [""] if dim is None else label_texts(result, dim)
    every = -(-len(labels) // 6)
    turn: dict[str, Any] = {"rotation": 30, "ha": "right"} if max(map(len, labels)) > 7 else {}
    ax.set_xticks(np.arange(len(labels))[::every] + 0.5, labels[::every], **turn, **AS_TYPED)
    ax.set_yticks(np.arange(len(series)) + 0.5, [x.label for x in series], **AS_TYPED)
    if dim is not None:
        ax.set_xlabel("Lead time" if role(result, dim) == "lead" else str(dim), **AS_TYPED)
    return marks


def reliability_diagram(ax: Axes, result: xr.Dataset, bands: bool) -> Legend:
    """Each model's observed frequency against its forecast probability."""
    legend: Legend = {}
    ax.plot([0, 1], [0, 1], **GUIDE)
    top = 0.0
    for label, colour, one in by_model(result):
        one = one.isel(probability=one["case_share"].values > 0)
        x, y = one["forecast_probability"].values, one["observed_frequency"].values
        if bands:
            ax.fill_between(
                x, one["band_lower"], one["band_upper"], color=colour, alpha=0.15, linewidth=0
            )
        marker = "o" if len(x) < 15 else None
        (legend[label],) = ax.plot(x, y, color=colour, marker=marker, markersize=3, label=label)
        top = max(top, x.max(initial=0), y.max(initial=0))
    ax.set(xlim=(0, min(1, 1.05 * top) or 1), ylim=(0, min(1.01, 1.05 * top) or 1))
    ax.set(xlabel="Forecast probability", ylabel="Observed frequency")
    level = result.attrs.get("level", 0.95)
    return legend | (
        {f"{100 * level:g}% band if calibrated": Patch(color="0.2", alpha=0.15, linewidth=0)}
        if bands
        else {}
    )
