"""``result.tailcal.plot``: the public plotting methods."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, ParamSpec

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from xtailcal._errors import InputError, option, require_choice
from xtailcal._flags import ScoreReason
from xtailcal.cf.roles import dims_with, require_name
from xtailcal.forecasts import Default
from xtailcal.presentation import (
    MOST_PANELS,
    MOST_ROWS,
    FigureKind,
    Summary,
    fitting_kind,
    label_texts,
    place_dims,
    scorecard_dim,
    summarise,
)
from xtailcal.presentation._figure_kinds import place_coords
from xtailcal.presentation.figures import _canvas, _comparisons, _findings, _map, _panels, _range
from xtailcal.presentation.figures._canvas import GivenAxes, Legend
from xtailcal.presentation.figures._captions import add_caption
from xtailcal.presentation.figures._evalues import evidence
from xtailcal.results import (
    SCORES,
    SKILLS,
    RangeUnits,
    ResultKind,
    adjusted_pvalues,
    adjusted_score_pvalues,
    as_result,
    finding_dims,
    kind_of,
    range_dims,
    require_range,
    require_result,
    significance,
    threshold_dims,
)

Draw = Callable[[Axes, xr.Dataset], Legend]
_OCCURRENCE = Default("occurrence_ratio")
_DISTANCES = {"combined": "sup_distance", "severity": "ks_statistic"}
Colours = Sequence[Any] | None
# A Figure, or the axes that were given.
Drawn = Any
_Parameters = ParamSpec("_Parameters")

_SHARED_PARAMETERS = {
    "bands": "bool\n    Whether to draw confidence intervals and bands.",
    "ax": "Axes or a list of them, optional\n    Draw into these axes, one for each panel.",
    "fig": "Figure, optional\n    Draw into this figure, such as ``plt.figure()``.",
    "colors": "list of colours, optional\n    Those of the models or of the thresholds, in order.",
    "cmap": "str or Colormap, optional\n    The colours of the values.",
}
_RETURNS = "Returns\n-------\nFigure or Axes\n    The figure, or `ax` if it was given."


def _figure(method: Callable[_Parameters, Drawn]) -> Callable[_Parameters, Drawn]:
    """Apply a method's ``colors``, and describe the parameters that all methods share."""

    @functools.wraps(method)
    def draw(*arguments: _Parameters.args, **options: _Parameters.kwargs) -> Drawn:
        with _canvas.in_colours(options.get("colors")):  # type: ignore[arg-type]
            return method(*arguments, **options)

    text, names = inspect.getdoc(method) or "", inspect.signature(method).parameters
    shared = [f"{name} : {entry}" for name, entry in _SHARED_PARAMETERS.items() if name in names]
    heading = [] if "Parameters\n" in text else ["\nParameters\n----------"]
    draw.__doc__ = "\n".join([text, *heading, *shared, "", _RETURNS])
    return draw


class Plotter:
    """Figures of a result. Kept dimensions and strata become facets.

    Given ``ax``, a method draws there and returns those axes. Otherwise it returns a new Figure,
    which pyplot does not track: save it with ``savefig``, or pass ``fig=plt.figure()`` to show it
    in a window. Lines take the ``colors`` given, or else those of matplotlib's style if it has its
    own cycle. Each has the label of its model or threshold.
    """

    def __init__(self, result: xr.Dataset) -> None:
        self._result = as_result(result)
        self._summary: Summary | None = None  # a report has it already

    @_figure
    def __call__(
        self,
        *,
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """Draw the figure that suits the result.

        That is `panels`, or for many leads or places `lead` or `map`. For the other functions'
        results it is `comparison` or `scorecard`, `reliability` or `evidence`.
        """
        kind = fitting_kind(self._result)
        if kind in (FigureKind.MAP, FigureKind.SCORECARD):  # which have neither bands nor lines
            return draw_figure(self._result, kind, ax=ax, fig=fig)
        options = {} if kind == FigureKind.EVIDENCE else {"bands": bands}
        return draw_figure(self._result, kind, ax=ax, fig=fig, colors=colors, **options)

    @_figure
    def panels(
        self,
        *,
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """The paper's three panels (combined, severity, occurrence): a row per model, one scale."""
        result = _on_one_scale(
            self._loaded("combined_ratio", "severity_ratio", "occurrence_ratio"), bands
        )
        dims = _canvas.facet_dims(result, "occurrence_ratio", *threshold_dims(result))
        rows = _canvas.facets(result, dims, MOST_ROWS)
        figure, axes = _canvas.panel_grid(ax, fig, 3 * len(rows), 3, (3.4, 2.9))
        legend: Legend = {}
        for i, (label, row) in enumerate(rows):
            left, middle, right = axes[3 * i : 3 * i + 3]
            legend |= _panels.curves(left, row, "combined", bands)
            legend |= _panels.curves(middle, row, "severity", bands)
            _panels.occurrence(right, row, bands)
            _canvas.set_title(left, label, loc="left", fontweight="bold")
        _panels.fit_ratios(axes[2::3], result, bands)
        return _finished(figure, ax, axes, legend, result)

    @_figure
    def combined(
        self,
        *,
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """The combined ratio against u; for one threshold, with its band round the diagonal."""
        return self._each(
            "combined_ratio",
            lambda a, r: _panels.curves(a, r, "combined", bands),
            ax,
            fig,
            bands=bands,
        )

    @_figure
    def severity(
        self,
        *,
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """The severity ratio against u. Below the diagonal, the forecast's tail is too light."""
        return self._each(
            "severity_ratio", lambda a, r: _panels.curves(a, r, "severity", bands), ax, fig
        )

    @_figure
    def occurrence(
        self,
        *,
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """The occurrence ratio against the threshold, along the sweep if there is one."""
        return self._each(
            "occurrence_ratio", lambda a, r: _panels.occurrence(a, r, bands), ax, fig, bands=bands
        )

    @_figure
    def trust_range(
        self,
        *,
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """The occurrence ratio along the range of thresholds, and where it can be trusted.

        Models share a panel, and each has a strip of its status under the curves.
        """
        require_range(self._result)
        summary = self._summary or summarise(self._result)
        result, units = summary.result, RangeUnits.of(summary.result)
        dims = range_dims(result)
        numbers = np.arange(len(summary.ranges)).reshape([result.sizes[dim] for dim in dims])

        def draw(axes: Axes, part: xr.Dataset) -> Legend:
            models = label_texts(part, "model") if "model" in dims else [""]
            own = [summary.ranges[number] for number in part["range_number"].values.flat]
            by_model = dict(zip(models, own, strict=True))
            return _range.draw_ranges(axes, by_model, units, summary.tolerance, bands)

        numbered = result.assign(range_number=(dims, numbers))
        owner, axes = _facet(numbered, [x for x in dims if x != "model"], draw, ax, fig, (4.6, 3.1))
        _range.fit_range_axes(axes, summary.ranges, result.sizes.get("model", 1))
        return owner

    @_figure
    def histogram(
        self,
        *,
        bins: int = 10,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """A histogram of the excess probability integral transforms, flat if all is well.

        Parameters
        ----------
        bins : int
            The number of bins, whose edges must be among the result's values of u.
        """
        return self._each("severity_ratio", lambda a, r: _panels.histogram(a, r, bins), ax, fig)

    @_figure
    def marginal(
        self,
        *,
        ratio: Literal["combined", "severity"] = "combined",
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """The marginal difference against x: from ``evaluate(x=...)``, or `marginal_difference`.

        Parameters
        ----------
        ratio : {"combined", "severity"}
            The ratio to draw.
        """
        require_choice("ratio", ratio, _DISTANCES)
        name = (
            "marginal_difference" if "marginal_difference" in self._result else f"marginal_{ratio}"
        )
        if name not in self._result or "x" not in self._result[name].dims:
            raise InputError("The result has no marginal differences: evaluate with several x.")
        return self._each(name, lambda a, r: _panels.marginal(a, r, name), ax, fig)

    @_figure
    def sup_distance(
        self,
        *,
        ratio: Literal["combined", "severity"] = "combined",
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """The supremum distance against the threshold: a line per model, a panel per stratum.

        Parameters
        ----------
        ratio : {"combined", "severity"}
            The ratio to draw.
        """
        require_choice("ratio", ratio, _DISTANCES)
        name = _DISTANCES[ratio]
        return self._each(
            name, lambda a, r: _panels.against_threshold(a, r, name), ax, fig, "model"
        )

    @_figure
    def findings(
        self,
        by: Literal["probability", "lead", "season"] | None = None,
        *,
        alpha: float | None = None,
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """Events observed over events forecast, by forecast probability, lead time and season.

        These are the groups that `assess` has examined. `map` draws its places and regions.

        Parameters
        ----------
        by : {"probability", "lead", "season"}, optional
            The groups to draw. By default there is a panel for each kind that the result has.
        alpha : float, optional
            The level at which a group's point is filled. By default one less the result's level.
        """
        _findings.require_findings(self._result)
        if by is not None:
            require_choice("by", by, _findings.AXES)
        result = _findings.without_standard(self._loaded("n_cases"))
        kinds = [kind for kind in _findings.examined_axes(result) if by in (None, kind)]
        if not kinds:
            raise InputError(
                f"The result has no findings by {by or 'probability, lead or season'}: there are "
                "none along a dimension that is kept or that the data lack, nor for a map."
            )
        level = significance(result, alpha)
        dims = [dim for dim in finding_dims(result) if dim not in threshold_dims(result)]
        if len(kinds) == 1:
            return _facet(
                result,
                dims,
                lambda a, r: _findings.along_axis(a, r, kinds[0], level, bands),
                ax,
                fig,
            )[0]
        if isinstance(ax, Axes):
            raise InputError(f"One panel shows one kind of group: give by, as in by='{kinds[0]}'.")

        rows = _canvas.facets(result, dims, MOST_ROWS)
        figure, axes = _canvas.panel_grid(ax, fig, len(kinds) * len(rows), len(kinds), (3.6, 2.9))
        legend: Legend = {}
        for panel, (row, kind) in zip(axes, itertools.product(rows, kinds), strict=True):
            legend |= _findings.along_axis(panel, row.result, kind, level, bands)
            if kind == kinds[0]:
                _canvas.set_title(panel, row.label, loc="left", fontweight="bold")
        return _finished(figure, ax, axes, legend, result)

    @_figure
    def lead(
        self,
        name: str = "occurrence_ratio",
        *,
        dim: str | None = None,
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """A variable against lead time, with a line for each threshold.

        Parameters
        ----------
        name : str
            The variable to draw.
        dim : str, optional
            The dimension of the lead times. Inferred if only one qualifies.
        """
        name = self._diagnostic(name)
        leads = (
            dims_with(self._result, "lead")
            if dim is None
            else [require_name(dim, self._result.dims, "dimension")]
        )
        if not leads:
            raise InputError(
                "The result has no lead times: keep them with "
                + option("preserve_dims")
                + ", or set dim."
            )
        return self._each(
            name,
            lambda a, r: _panels.against_lead(a, r, name, leads[0], bands),
            ax,
            fig,
            leads[0],
            bands=bands,
        )

    @_figure
    def map(
        self,
        name: str = _OCCURRENCE,
        *,
        alpha: float | None = None,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        cmap: str | Colormap | None = None,
    ) -> Drawn:
        """The variable `name` over stations or a grid; for a comparison, by default its skill.

        Dots mark a fault, or a clear difference, at the false discovery rate `alpha`, as in
        `summary`. Places with few events are drawn smaller or paler. `ax` may be cartopy's. If the
        places were pooled, it draws the occurrence ratios of the stations or regions that `assess`
        has examined.

        Parameters
        ----------
        name : str
            The variable to draw.
        alpha : float, optional
            The false discovery rate of the marks. By default one less the result's level.
        """
        is_left_open, name = isinstance(name, Default), self._diagnostic(name)
        result = self._loaded(name, "calibration_pvalue", "n_cases")
        is_pooled = place_coords(result) is None and _map.has_located_findings(result)
        if is_pooled and name == "occurrence_ratio":
            return _map_of_findings(result, significance(result, alpha), ax, fig, cmap)
        if is_left_open and kind_of(result) == ResultKind.COMPARE:
            name = f"{_leading_score(result)}_skill"
        result = _marked(result, name, alpha)
        rate = significance(result, alpha)
        if name == "occurrence_ratio":
            result = _findings.without_standard(result)
        scale = _map.colour_scale(result[name], cmap)
        dims = _canvas.facet_dims(result, name, *place_dims(result))
        size = (7.5, 6.5) if math.prod(result.sizes[dim] for dim in dims) == 1 else (4.8, 4)
        owner, axes = _facet(
            result, dims, lambda a, r: _map.draw_map(a, r, name, scale, rate), ax, fig, size
        )
        _map.add_colour_bar(axes, scale, name)
        return owner

    @_figure
    def overlay(
        self,
        *,
        ratio: Literal["combined", "severity", "occurrence"] = "combined",
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """All models' curves on shared axes: against u with a panel per threshold, or against that.

        Parameters
        ----------
        ratio : {"combined", "severity", "occurrence"}
            The ratio to draw.
        """
        require_choice("ratio", ratio, [*_DISTANCES, "occurrence"])
        name, is_curve = f"{ratio}_ratio", ratio != "occurrence"
        result = _on_one_scale(self._loaded(name), bands) if is_curve else self._loaded(name)
        dims = _canvas.facet_dims(
            result, name, "model", *([] if is_curve else threshold_dims(result))
        )
        owner, axes = _facet(
            result, dims, lambda a, r: _comparisons.overlay(a, r, ratio, bands), ax, fig
        )
        if not is_curve:
            _panels.fit_ratios(axes, result, bands)
        return owner

    @_figure
    def comparison(
        self,
        *,
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """For each threshold, the models' skill over their combined ratios. It needs `compare`."""
        result = _on_one_scale(self._compared(), bands)
        parts = _canvas.facets(result, _canvas.facet_dims(result, "twcrps", "model"), 6)
        figure, axes = _canvas.panel_grid(ax, fig, 2 * len(parts), len(parts), (3.7, 2.7))
        legend: Legend = {}
        for top, bottom, (label, part) in zip(axes, axes[len(parts) :], parts, strict=False):
            _comparisons.skills(top, part, _leading_score(result))
            legend |= _comparisons.overlay(bottom, part, "combined", bands)
            _canvas.set_title(top, label)
        reach = max(abs(limit) for top in axes[: len(parts)] for limit in top.get_xlim())
        for top in axes[: len(parts)]:
            top.set_xlim(-reach, min(reach, 1.05))
        return _finished(figure, ax, axes, legend, result)

    @_figure
    def scorecard(
        self,
        name: Literal["twcrps", "brier"] | None = None,
        *,
        alpha: float | None = None,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        cmap: str | Colormap | None = None,
    ) -> Drawn:
        """Skill by lead and threshold, marked where the difference is clear. It needs `compare`.

        The score `name` is by default the twCRPS, or the Brier score if a model has none.

        Parameters
        ----------
        name : {"twcrps", "brier"}, optional
            The score whose skill is drawn.
        alpha : float, optional
            The false discovery rate of the marks. By default one less the result's level.
        """
        result = self._compared()
        score = name or _leading_score(result)
        require_choice("name", score, SCORES)
        result = _marked(result, f"{score}_skill", alpha)
        across, scale = scorecard_dim(result), _map.colour_scale(result[f"{score}_skill"], cmap)
        dims = _canvas.facet_dims(result, score, across, *threshold_dims(result))
        owner, axes = _facet(
            result,
            dims,
            lambda a, r: _comparisons.scorecard(a, r, f"{score}_skill", across, scale),
            ax,
            fig,
            (5.5, 2.6),
        )
        _map.add_colour_bar(axes, scale, f"{score}_skill")
        return owner

    @_figure
    def reliability(
        self,
        *,
        bands: bool = True,
        ax: GivenAxes | None = None,
        fig: Figure | None = None,
        colors: Colours = None,
    ) -> Drawn:
        """Observed frequency against forecast probability, for a result of `reliability`."""
        if kind_of(self._result) != ResultKind.RELIABILITY:
            raise InputError("This is not a result of tailcal.reliability: call that first.")
        result = self._result.compute()
        dims = _canvas.facet_dims(result, "observed_frequency", "model")
        return _facet(
            result,
            dims,
            lambda a, r: _comparisons.reliability_diagram(a, r, bands),
            ax,
            fig,
            (3.7, 3.4),
        )[0]

    @_figure
    def evidence(
        self, *, ax: GivenAxes | None = None, fig: Figure | None = None, colors: Colours = None
    ) -> Drawn:
        """The e-values over time, for a result of `monitor`. Kept places share a panel."""
        if kind_of(self._result) != ResultKind.MONITOR:
            raise InputError("This is not a result of tailcal.monitor: call that first.")
        result = self._result[["evalue"]].compute()
        dims: list[Hashable] = ["model"] if "model" in result.dims else []
        return _facet(result, dims, evidence, ax, fig, (7, 3))[0]

    def _loaded(self, *names: str) -> xr.Dataset:
        require_result(self._result, *names)
        return self._result.compute()

    def _compared(self) -> xr.Dataset:
        if kind_of(self._result) != ResultKind.COMPARE:
            raise InputError(
                "This is not a result of tailcal.compare: compare the forecasts first."
            )
        return self._loaded()

    def _diagnostic(self, name: str) -> str:
        require_result(self._result, "n_cases")
        dims = self._result["n_cases"].dims
        names = [key for key, array in self._result.data_vars.items() if array.dims == dims]
        return str(require_name(name, names, "diagnostic"))

    def _each(
        self,
        name: str,
        draw: Draw,
        ax: GivenAxes | None,
        fig: Figure | None,
        *used: Hashable,
        bands: bool = True,
    ) -> Drawn:
        """A facet for each entry of the dimensions that a panel does not use, all on one scale."""
        result = self._loaded(name)
        if name == "combined_ratio":
            result = _on_one_scale(result, bands)
        elif used and name == "occurrence_ratio" and "calibration_pvalue" in result:
            result = _marked(result, name, None)
        dims = _canvas.facet_dims(result, name, *threshold_dims(result), *used)
        owner, axes = _facet(result, dims, draw, ax, fig)
        if name == "occurrence_ratio":
            _panels.fit_ratios(axes, result, bands)
        else:
            limits = min(a.get_ylim()[0] for a in axes), max(a.get_ylim()[1] for a in axes)
            for one in axes:
                one.set_ylim(limits)
        return owner


_METHODS: dict[FigureKind, Callable[..., Any]] = {
    FigureKind.PANELS: Plotter.panels,
    FigureKind.COMBINED: Plotter.combined,
    FigureKind.SEVERITY: Plotter.severity,
    FigureKind.OCCURRENCE: Plotter.occurrence,
    FigureKind.HISTOGRAM: Plotter.histogram,
    FigureKind.MARGINAL: Plotter.marginal,
    FigureKind.SUP_DISTANCE: Plotter.sup_distance,
    FigureKind.FINDINGS: Plotter.findings,
    FigureKind.LEAD: Plotter.lead,
    FigureKind.MAP: Plotter.map,
    FigureKind.OVERLAY: Plotter.overlay,
    FigureKind.COMPARISON: Plotter.comparison,
    FigureKind.SCORECARD: Plotter.scorecard,
    FigureKind.RELIABILITY: Plotter.reliability,
    FigureKind.EVIDENCE: Plotter.evidence,
    FigureKind.TRUST_RANGE: Plotter.trust_range,
}


def draw_figure(result: xr.Dataset, kind: FigureKind, **options: Any) -> Figure:
    """A new figure of the given kind."""
    return _METHODS[kind](Plotter(result), **options)


def draw_for_page(
    summary: Summary, kind: FigureKind, one_panel: tuple[float, float], **options: Any
) -> Figure:
    """A figure without its caption, for a page that says what it is of.

    If it has a single panel, it has the size `one_panel` in inches.
    """
    plotter = Plotter(summary.result)
    plotter._summary = summary
    figure = _METHODS[kind](plotter, **options)
    figure.suptitle("")
    if len(figure.axes) == 1 and kind != FigureKind.EVIDENCE:
        figure.set_size_inches(one_panel)
    return figure


def _map_of_findings(
    result: xr.Dataset,
    alpha: float,
    ax: GivenAxes | None,
    fig: Figure | None,
    cmap: str | Colormap | None,
) -> Drawn:
    """A map for each list of findings."""
    result = _findings.without_standard(result)
    ratios = result["finding_ratio"].where(result["finding_lat_min"].notnull())
    scale = _map.colour_scale(ratios.rename("occurrence_ratio"), cmap)
    owner, axes = _facet(
        result,
        finding_dims(result),
        lambda a, r: _map.draw_findings_map(a, r, scale, alpha),
        ax,
        fig,
        (4.8, 3.6),
    )
    _map.add_colour_bar(axes, scale, "occurrence_ratio")
    return owner


def _marked(result: xr.Dataset, name: str, alpha: float | None) -> xr.Dataset:
    """The result with the variable ``rejected``, by the test that belongs to `name`."""
    if name not in SKILLS:
        return result.assign(rejected=adjusted_pvalues(result) <= significance(result, alpha))
    if result.sizes.get("model", 0) > 1:  # the reference has no skill to show
        result = result.isel(model=result["model"].values.astype(str) != result.attrs["reference"])
    pvalues = adjusted_score_pvalues(result, SKILLS[name])
    return result.assign(rejected=pvalues <= significance(result, alpha))


def _on_one_scale(result: xr.Dataset, bands: bool) -> xr.Dataset:
    _panels.require_curves(result)
    return result.assign_attrs({_panels.SHARED_TOP: _panels.curve_top(result, bands)})


def _leading_score(result: xr.Dataset) -> str:
    is_missing = (result["twcrps_reason"] == ScoreReason.NOT_DEFINED).any()
    return "brier" if is_missing else "twcrps"


def _facet(
    result: xr.Dataset,
    dims: list[Hashable],
    draw: Draw,
    ax: GivenAxes | None,
    fig: Figure | None,
    size: tuple[float, float] = (3.5, 3.0),
) -> tuple[Drawn, list[Axes]]:
    parts = _canvas.facets(result, dims, 1 if isinstance(ax, Axes) else MOST_PANELS)
    figure, axes = _canvas.panel_grid(ax, fig, len(parts), _canvas.columns_for(result, dims), size)
    legend: Legend = {}
    for one, (label, part) in zip(axes, parts, strict=True):
        legend |= draw(one, part)
        if label:
            _canvas.set_title(one, label)
    return _finished(figure, ax, axes, legend, result), axes


def _finished(
    figure: Figure | None,
    ax: GivenAxes | None,
    axes: list[Axes],
    legend: Legend,
    result: xr.Dataset,
) -> Drawn:
    """A whole figure with its legend and caption, or the given axes with a legend in the first."""
    _canvas.add_legend(figure or axes[0], legend)
    if figure is None:
        return ax
    add_caption(figure, result)
    return figure
