"""Figures, facets, colours and legends."""

import contextlib
import io
import math
import textwrap
from collections.abc import Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.text import Text

from xtailcal._errors import InputError, listing, printable
from xtailcal.presentation import ThresholdForm, label_texts, threshold_labels
from xtailcal.results import is_lower_tail, threshold_dims

# For all text that may come from the user, so that dollar signs are not taken for mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": (0, (4, 3)), "zorder": 1}
# The palette of Okabe and Ito, which stays distinct under colour blindness.
_MODEL_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
# Those that the figure in hand was asked for.
_ASKED_COLOURS: ContextVar[Sequence[Any]] = ContextVar("colours", default=())
# A legend names so many thresholds. The shades of the others lie between theirs.
_MOST_NAMED_THRESHOLDS = 10
# A figure has room for so many rows of its legend, and grows by so many inches for each other one.
_LEGEND_ROWS, _LEGEND_ROW_HEIGHT = 2, 0.22

# One panel's axes, or a list or an array of them.
GivenAxes = Axes | Sequence[Axes] | np.ndarray

# Each label with the artist that stands for it.
Legend = dict[str, Any]


class RemarkedLabel(str):
    """A legend's label with a remark under it. It replaces the plain label of any other panel."""

    supersedes: str

    @classmethod
    def of(cls, label: str, remark: str) -> "RemarkedLabel":
        remarked = cls(f"{label},\n{remark}")
        remarked.supersedes = label
        return remarked


class _ThresholdLabel(str):
    """The label of one of a series of thresholds."""


class OwnFigure(Figure):
    """A figure that pyplot does not hold on to, and that a notebook still shows."""

    def draw(self, renderer: Any) -> None:
        """With control characters spelled out, as one in a name would spoil an SVG file."""
        for text in self.findobj(Text):
            lines = [printable(line) for line in text.get_text().split("\n")]
            text.set_text("\n".join(lines))
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=90)
        return buffer.getvalue()


class Part(NamedTuple):
    """One facet of a result."""

    label: str
    result: xr.Dataset


class Series(NamedTuple):
    """One line of a panel."""

    label: str
    colour: Any
    result: xr.Dataset


# The dimension along which a variable is drawn.
_AXES = dict.fromkeys(["combined_ratio", "severity_ratio"], "u")
_AXES |= {"observed_frequency": "probability"}
_AXES |= dict.fromkeys(["marginal_combined", "marginal_severity", "marginal_difference"], "x")


def facet_dims(result: xr.Dataset, name: str, *used: Hashable) -> list[Hashable]:
    """The dimensions of a variable that a panel does not show within itself."""
    return [dim for dim in result[name].dims if dim not in (_AXES.get(name), *used)]


def facets(result: xr.Dataset, dims: Sequence[Hashable], most: int) -> list[Part]:
    """A part for each combination of `dims`. More than `most` are refused."""
    if (count := math.prod(result.sizes[dim] for dim in dims)) > most:
        raise InputError(
            f"The dimensions {listing(dims)} would make {count} facets, and {most} fit: "
            "select fewer, or draw the kind 'map' or 'lead'."
        )
    own = [dim for dim in threshold_dims(result) if dim in dims]
    parts = []
    texts = {dim: _facet_texts(result, dim) for dim in dims if dim not in own}
    for index in np.ndindex(*(result.sizes[dim] for dim in dims)):
        place = dict(zip(dims, index, strict=True))
        labels = [texts[dim][i] for dim, i in place.items() if dim not in own]
        if own:
            labels.append(by_threshold(result.isel({dim: [place[dim]] for dim in own}))[0].label)
        parts.append(Part(", ".join(labels), result.isel(place)))
    return parts


def _facet_texts(result: xr.Dataset, dim: Hashable) -> list[str]:
    texts = label_texts(result, dim)
    return (
        texts if dim == "model" else [f"{str(dim).removesuffix('_bins')} {text}" for text in texts]
    )


@contextlib.contextmanager
def in_colours(colours: Sequence[Any] | None) -> Iterator[None]:
    """Draw the models or thresholds in these colours, if any are given."""
    listed = [] if colours is None else [colours] if is_color_like(colours) else list(colours)
    if unknown := [colour for colour in listed if not is_color_like(colour)]:
        raise InputError(f"{listing(unknown)} is no colour: give a list such as ['black', 'C1'].")
    before = _ASKED_COLOURS.set(listed)
    try:
        yield
    finally:
        _ASKED_COLOURS.reset(before)


def _authors_colours() -> Sequence[Any]:
    """Those that were asked for, or else matplotlib's cycle unless that is its default."""
    cycle = matplotlib.rcParams["axes.prop_cycle"]
    is_styled = cycle != matplotlib.rcParamsDefault["axes.prop_cycle"]
    return _ASKED_COLOURS.get() or (cycle.by_key().get("color", ()) if is_styled else ())


def model_colour(number: int) -> Any:
    """The author's, or else one that stays apart from the others under colour blindness."""
    colours = _authors_colours() or _MODEL_COLOURS
    return colours[number % len(colours)]


def _threshold_colours(count: int) -> Sequence[Any]:
    """The author's or, if the style has too few, shades of its colour map."""
    if _ASKED_COLOURS.get() or len(_authors_colours()) >= count:
        return [model_colour(number) for number in range(count)]
    shades = np.linspace(0.08, 0.8, count) if count > 1 else [0.3]
    return list(map(tuple, matplotlib.colormaps[matplotlib.rcParams["image.cmap"]](shades)))


def by_threshold(result: xr.Dataset) -> list[Series]:
    """One series per threshold, by default from dark to light as it grows more extreme."""
    dims = threshold_dims(result)
    parts = [
        result.isel(dict(zip(dims, index, strict=True)))
        for index in np.ndindex(*(result.sizes[dim] for dim in dims))
    ]
    sign = -1 if is_lower_tail(result) else 1
    keys = [i if t is None else sign * float(t) for i, t in enumerate(map(threshold_of, parts))]
    finite = sorted({key for key in keys if key > -np.inf})
    colours = dict(zip(finite, _threshold_colours(len(finite)), strict=True))
    labels = [
        f"threshold {x.text}" if x.form == ThresholdForm.NUMBER else x.text
        for x in threshold_labels(result, dims)
    ]
    series = [
        Series(_ThresholdLabel(label), colours.get(key, "0.55"), part)
        for label, key, part in zip(labels, keys, parts, strict=True)
    ]
    return [series[i] for i in np.argsort(keys, kind="stable")]


def by_model(result: xr.Dataset) -> list[Series]:
    """One series for each model."""
    if "model" not in result.dims:
        return [Series("", model_colour(0), result)]
    return [
        Series(wrapped(label), model_colour(i), result.isel(model=i))
        for i, label in enumerate(label_texts(result, "model"))
    ]


def threshold_of(one: xr.Dataset) -> xr.DataArray | None:
    """The number that stands for a series' threshold, if it has one."""
    for name in "quantile", "threshold":
        if name in one.coords and one[name].ndim == 0 and one[name].dtype.kind in "fiu":
            return one[name]
    return None


def panel_grid(
    ax: GivenAxes | None, figure: Figure | None, count: int, columns: int, size: tuple[float, float]
) -> tuple[Figure | None, list[Axes]]:
    """The given axes, or else `count` new panels of `size` inches with the figure that has them."""
    if ax is not None:
        given = list(np.ravel(np.array(ax, object)))
        if len(given) != count or not all(isinstance(one, Axes) for one in given):
            raise InputError(
                f"This figure has {count} panels, and so needs as many axes, not {len(given)}: "
                "give a list of them, or select from the result."
            )
        return None, given
    rows = math.ceil(count / columns)
    if figure is None:
        inches = max(size[0] * columns, 5.2), size[1] * rows + 1.2
        figure = OwnFigure(inches, layout=ConstrainedLayoutEngine(h_pad=0.07))
    axes = list(figure.subplots(rows, columns, squeeze=False).flat)
    for spare in axes[count:]:
        spare.remove()
    return figure, axes[:count]


def columns_for(result: xr.Dataset, dims: Sequence[Hashable]) -> int:
    """Let the last dimension run across where that fits, and else fill a near square."""
    sizes = [result.sizes[dim] for dim in dims if result.sizes[dim] > 1] or [1]
    return sizes[-1] if sizes[-1] <= 4 else 3 if math.prod(sizes) in (5, 6, 9) else 4


def wrapped(text: str) -> str:
    """So that a long name cannot squeeze the panels out of the figure."""
    return "\n".join(textwrap.wrap(text, 36, break_on_hyphens=False, max_lines=4))


def set_title(ax: Axes, text: str, **style: Any) -> None:
    """A panel's title, as typed."""
    ax.set_title(wrapped(text), fontsize="medium", **style, **AS_TYPED)


def add_legend(owner: Figure | Axes, entries: Legend) -> None:
    """A legend under a figure, or within one panel."""
    superseded = {label.supersedes for label in entries if isinstance(label, RemarkedLabel)}
    labels = [label for label in entries if label and label not in superseded]
    thresholds = [label for label in labels if isinstance(label, _ThresholdLabel)]
    if len(thresholds) > _MOST_NAMED_THRESHOLDS:
        named = np.linspace(0, len(thresholds) - 1, _MOST_NAMED_THRESHOLDS).round().astype(int)
        labels = [thresholds[i] for i in named] + [x for x in labels if x not in thresholds]
    if not labels:
        return
    handles = [entries[label] for label in labels]
    if isinstance(owner, Figure):
        widest = 0.75 + 0.075 * max(len(x) for label in labels for x in label.split("\n"))  # inches
        rows = math.ceil(len(labels) / max(1, int(owner.get_figwidth() / widest)))
        if isinstance(owner, OwnFigure):
            more_rows = max(rows - _LEGEND_ROWS, 0)
            owner.set_figheight(owner.get_figheight() + _LEGEND_ROW_HEIGHT * more_rows)
        outside = "outside " if owner.get_constrained_layout() else ""
        options = {"loc": f"{outside}lower center", "ncols": math.ceil(len(labels) / rows)}
    else:
        options = {"fontsize": "small"}
    # Labels are set afterwards, as matplotlib would drop one that starts with an underscore.
    legend = owner.legend(handles, ["-"] * len(labels), frameon=False, **options)  # type: ignore[call-overload]
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), **AS_TYPED)


def with_units(name: str, units: str | None) -> str:
    """An axis label with its units, if it has any."""
    return f"{name} ({units})" if units else name
