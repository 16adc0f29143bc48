"""A monitor's evidence over time."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D

from xtailcal.cf.roles import holds_dates
from xtailcal.presentation.figures._canvas import AS_TYPED, Legend, by_threshold

_ALARM = "#B2182B"
# Of many places, only those with the most evidence are drawn.
_MOST_LINES = 50
_SHORTEST_AXIS = np.timedelta64(96, "h")


def evidence(ax: Axes, result: xr.Dataset) -> Legend:
    """The e-values on a log scale, with a dot where each first reaches the alarm."""
    time, limit = result[result.attrs["time"]], 1 / (1 - result.attrs["level"])
    x = time.values
    if holds_dates(time) and x.dtype.kind != "M":
        x = time.dt.decimal_year.values
    legend: Legend = {}
    for label, colour, one in by_threshold(result):
        lines = one["evalue"].transpose(..., time.name).values.reshape(-1, len(x))
        lines = lines[np.argsort(-lines.max(axis=1))[:_MOST_LINES]]
        style = {"linewidth": 1.5} if len(lines) == 1 else {"linewidth": 0.7, "alpha": 0.5}
        marker = "o" if len(x) == 1 else None
        drawn = ax.plot(x, lines.T, color=colour, marker=marker, **style)  # type: ignore[arg-type]
        drawn[0].set_label(label)
        legend[label] = Line2D([], [], color=colour)
        rung = np.flatnonzero((lines >= limit).any(axis=1))
        ax.plot(
            x[np.argmax(lines[rung] >= limit, axis=1)],
            np.full(len(rung), limit),
            "o",
            color=_ALARM,
            zorder=3,
        )
    legend[f"alarm, at {limit:.3g}"] = ax.axhline(limit, color=_ALARM, linewidth=1, linestyle="--")
    values = result["evalue"].values
    ax.set(
        yscale="log",
        ylim=(
            min(0.5, max(values.min(), 1e-4)) / 1.5,
            float(np.clip(values.max(), 3 * limit, 1e4 * limit)) * 1.5,
        ),
    )
    ax.set_ylabel("Evidence of a fault (e-value)")
    ax.set_xlabel("Start", **AS_TYPED)
    if x.dtype.kind == "M":
        if np.ptp(x) < _SHORTEST_AXIS:
            ax.set_xlim(x.min() - _SHORTEST_AXIS / 2, x.max() + _SHORTEST_AXIS / 2)
        ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return legend
