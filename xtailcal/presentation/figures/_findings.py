"""The occurrence ratios of the groups that `assess` has examined, along one axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from xtailcal._errors import InputError
from xtailcal._flags import GroupKind
from xtailcal.presentation import group_label
from xtailcal.presentation.figures._canvas import (
    AS_TYPED,
    GUIDE,
    Legend,
    by_threshold,
)
from xtailcal.results import Finding, findings_of, has_findings

# The groups that each value of `by` draws, with the label of its axis.
AXES = {
    "probability": ("Forecast probability", (GroupKind.LOWEST_PROBABILITY, GroupKind.PROBABILITY)),
    "lead": ("Lead time", (GroupKind.LEAD,)),
    "season": ("Season", (GroupKind.SEASON,)),
}
_SEASON_LABELS = {"DJF": "Dec-Feb", "MAM": "Mar-May", "JJA": "Jun-Aug", "SON": "Sep-Nov"}
# The axis of the ratios reaches at least the first factor from 1, and at most the second.
_LEAST_REACH, _MOST_REACH = 2, 30
# The thresholds of one group lie side by side, within this share of the distance to the next.
_GROUP_WIDTH = 0.5


def require_findings(result: xr.Dataset) -> None:
    """Refuse a result that has examined no groups."""
    if not has_findings(result):
        raise InputError("This result has no findings to draw: they come from assess and compare.")


def examined_axes(result: xr.Dataset) -> list[str]:
    """Those of `AXES` along which the result has groups."""
    kinds = set(np.ravel(result["finding_kind"].values).tolist())
    return [by for by, (_, own) in AXES.items() if kinds & set(own)]


def without_standard(result: xr.Dataset) -> xr.Dataset:
    """Without an infinite threshold, at which every ratio is 1, unless there is no other."""
    if "threshold" not in result.dims or "threshold" not in result.coords:
        return result
    is_finite = np.abs(result["threshold"].values) < np.inf
    return result.isel(threshold=is_finite) if is_finite.any() else result


def along_axis(ax: Axes, result: xr.Dataset, by: str, alpha: float, bands: bool) -> Legend:
    """Each group's occurrence ratio with its interval, filled where its test finds a fault."""
    axis_label, kinds = AXES[by]
    series = by_threshold(result)
    groups = [[x for x in findings_of(one.result)[0] if x.kind in kinds] for one in series]
    fullest = sorted(groups, key=len, reverse=True)
    labels = list(dict.fromkeys(group_label(finding) for own in fullest for finding in own))
    low, high = _limits([finding for own in groups for finding in own])

    ax.axhline(1, **GUIDE)
    legend: Legend = {}
    for number, ((label, colour, _), own) in enumerate(zip(series, groups, strict=True)):
        shift = _GROUP_WIDTH * ((number + 0.5) / len(series) - 0.5)
        for finding in own:
            x = labels.index(group_label(finding)) + shift
            if bands:
                ax.plot([x, x], [finding.ratio_lower, finding.ratio_upper], color=colour)
            fill = colour if finding.has_clear_ratio(alpha) else "white"
            named = label if finding is own[0] else None
            _point(ax, x, finding.ratio, low, high, color=colour, markerfacecolor=fill, label=named)
        legend[label] = Line2D([], [], color=colour)

    texts = [_SEASON_LABELS.get(x, x).replace(" ", "\n", by == "probability") for x in labels]
    texts = [text.replace(" to ", " to\n") if by == "lead" else text for text in texts]
    ax.set_xticks(range(len(labels)), texts, fontsize="small", **AS_TYPED)
    ax.set(xlim=(-0.5, max(len(labels), 1) - 0.5), xlabel=axis_label)
    has_members = any(finding.has_members for own in groups for finding in own)
    due = "if calibrated" if by == "probability" and has_members else "forecast"
    ax.set(yscale="log", ylim=(low, high), ylabel=f"Events observed / {due}")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high / low > 6 else (1, 1.5, 2, 5, 7)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(NullLocator())

    key: dict[str, Any] = {"color": "0.2", "marker": "o", "linestyle": ""}
    legend["beyond chance"] = Line2D([], [], **key)
    legend["could be chance"] = Line2D([], [], markerfacecolor="white", **key)
    return legend


def _limits(findings: Sequence[Finding]) -> tuple[float, float]:
    """Those of a logarithmic axis that holds the ratios with some room."""
    ratios = [finding.ratio for finding in findings if 0 < finding.ratio < np.inf]
    low = np.clip(min(ratios, default=1) / 1.6, 1 / _MOST_REACH, 1 / _LEAST_REACH)
    high = np.clip(max(ratios, default=1) * 1.6, _LEAST_REACH, _MOST_REACH)
    return float(low), float(high)


def _point(ax: Axes, x: float, ratio: float, low: float, high: float, **style: Any) -> None:
    """A disc or, for a ratio beyond the axis, a triangle at its end."""
    marker = "^" if ratio > high else "v" if ratio < low else "o"
    ax.plot(x, np.clip(ratio, low, high), marker, zorder=3, clip_on=False, **style)
