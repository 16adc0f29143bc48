"""The occurrence ratio along the range of thresholds, with its band and what can be trusted."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from xtailcal.presentation.figures._canvas import (
    AS_TYPED,
    GUIDE,
    Legend,
    model_colour,
    with_units,
    wrapped,
)
from xtailcal.results import RangePoint, RangeUnits

# The colour of each status in the strip under the curves. They also differ in lightness.
_COLOURS = {"trusted": "#7FCDAE", "fault": "#B2182B", "undecided": "0.88"}
# The share of a panel's height that one model's strip takes.
_STRIP = 0.055
# The axis of ratios reaches at least the first factor from 1, and at most the second.
_LEAST_REACH, _MOST_REACH = 2, 100


def draw_ranges(
    ax: Axes,
    ranges: Mapping[str, Sequence[RangePoint]],
    units: RangeUnits,
    tolerance: float,
    bands: bool,
) -> Legend:
    """One curve and one strip for each model. The tail lies to the right."""
    legend: Legend = {}
    ax.axhline(1, **GUIDE)
    for limit in 1 / tolerance, tolerance:
        ax.axhline(limit, color="0.6", linewidth=0.7, linestyle=":", zorder=1)
    for k, (model, points) in enumerate(ranges.items()):
        colour = model_colour(k)
        x = np.array([units.value(point) for point in points])
        ratio, lower, upper = np.reshape([(p.ratio, p.lower, p.upper) for p in points], (-1, 3)).T
        shown = np.clip([ratio, lower, upper], 1 / _MOST_REACH**2, _MOST_REACH**2)
        ax.plot(
            x, shown[0], "o-", color=colour, markersize=3, linewidth=1.4, label=model or "ratio"
        )
        if bands:
            ax.fill_between(
                x, *shown[1:], color=colour, alpha=0.2 / len(ranges) ** 0.5, linewidth=0
            )
        if bands and len(x) == 1:
            ax.vlines(x, *shown[1:], color=colour, alpha=0.2, linewidth=8)
        if model:
            legend[wrapped(model)] = Line2D([], [], color=colour)
        _draw_strip(ax, x, points, len(ranges) - 1 - k, colour if model else None)
        if len(x) > 1 and x[-1] < x[0]:
            ax.xaxis.set_inverted(True)

    name = "Mean threshold" if units.is_mean else "Threshold"
    ax.set_xlabel(with_units(name, units.units), **AS_TYPED)
    ax.set_ylabel("Events observed / forecast")
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    if bands:
        legend["band"] = Patch(color=model_colour(0), alpha=0.2, linewidth=0)
    legend["tolerance"] = Line2D([], [], color="0.6", linewidth=0.7, linestyle=":")
    return legend | {status: Patch(color=colour) for status, colour in _COLOURS.items()}


def _draw_strip(
    ax: Axes, x: np.ndarray, points: Sequence[RangePoint], place: int, colour: str | None
) -> None:
    """What lies between thresholds of different status is undecided. A dot says whose it is."""
    bottom, top = _STRIP * (place + 0.35), _STRIP * (place + 0.85)
    statuses = [point.trust.status for point in points]
    spans = [("undecided", x)]
    for status, run in itertools.groupby(range(len(x)), statuses.__getitem__):
        spans.append((status, x[list(run)]))
    for status, own in spans:
        if len(own) and np.isfinite(own).all():
            # Its edge keeps a single threshold in sight.
            ax.axvspan(
                own[0], own[-1], bottom, top, color=_COLOURS[status], linewidth=2.5, zorder=4
            )
    if colour:
        ax.plot(
            0.022,
            (bottom + top) / 2,
            "o",
            color=colour,
            markersize=5,
            transform=ax.transAxes,
            zorder=5,
        )


def fit_range_axes(
    axes: Sequence[Axes], ranges: Sequence[Sequence[RangePoint]], n_models: int
) -> None:
    """One logarithmic scale that holds the ratios, with room under them for the strips."""
    ratios = np.array([point.ratio for own in ranges for point in own])
    ratios = np.clip(ratios[(ratios > 0) & np.isfinite(ratios)], 1 / _MOST_REACH, _MOST_REACH)
    low = min(ratios.min(initial=1) / 1.3, 1 / _LEAST_REACH)
    high = max(ratios.max(initial=1) * 1.3, _LEAST_REACH)
    strips = min(_STRIP * (n_models + 0.3), 0.6)
    for ax in axes:
        ax.set(yscale="log", ylim=(low / (high / low) ** (strips / (1 - strips)), high))
        ticks = LogLocator(subs=(1, 2, 5) if high / low < 300 else (1,)).tick_values(low, high)
        ax.set_yticks([tick for tick in ticks if low <= tick <= high])
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_locator(NullLocator())
        ax.axhspan(ax.get_ylim()[0], low, color="white", linewidth=0, zorder=2.4)
