"""``result.tailcal.plot``: the public plotting methods."""

from collections.abc import Callable, Hashable
from typing import Literal

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xtailcal._errors import InputError, require_choice
from xtailcal.inputs.cf._roles import dims_with, require_name
from xtailcal.plotting import _canvas, _map, _panels
from xtailcal.plotting._canvas import MOST_PANELS, MOST_ROWS, Legend
from xtailcal.results._discoveries import adjusted, significance
from xtailcal.results._format import require_result, threshold_dims

Draw = Callable[[Axes, xr.Dataset], Legend]
_DISTANCES = {"combined": "sup_distance", "severity": "ks_statistic"}


class Plotter:
    """Figures of a result. Kept dimensions and strata become facets.

    Given ``ax``, a method draws one panel there and returns those axes. Otherwise it returns a new
    Figure, which pyplot does not track: save it with ``savefig``, or pass ``fig=plt.figure()`` to
    show it in a window. ``bands=False`` leaves out intervals and bands.
    """

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result

    def __call__(self, *, bands: bool = True, fig: Figure | None = None) -> Figure:
        """The paper's three panels (combined, severity, occurrence), one row per model."""
        result = self._loaded("combined_ratio", "severity_ratio", "occurrence_ratio")
        dims = _canvas.facet_dims(result, "occurrence_ratio", *threshold_dims(result))
        rows = _canvas.facets(result, dims, MOST_ROWS)
        figure, axes = _canvas.panel_grid(fig, 3 * len(rows), 3, (3.4, 2.9))
        legend: Legend = {}
        for i, (label, row) in enumerate(rows):
            left, middle, right = axes[3 * i : 3 * i + 3]
            legend |= _panels.curves(left, row, "combined", bands)
            _panels.curves(middle, row, "severity", bands)
            _panels.occurrence(right, row, bands)
            _canvas.set_title(left, label, loc="left", fontweight="bold")
        _canvas.add_legend(figure, legend)
        return figure

    def combined(
        self, *, bands: bool = True, ax: Axes | None = None, fig: Figure | None = None
    ) -> Figure | Axes:
        """The combined ratio against u, with the simultaneous band round the diagonal."""
        return self._each(
            "combined_ratio", lambda a, r: _panels.curves(a, r, "combined", bands), ax, fig
        )

    def severity(
        self, *, bands: bool = True, ax: Axes | None = None, fig: Figure | None = None
    ) -> Figure | Axes:
        """The severity ratio against u: a pp-plot of the excess PITs."""
        return self._each(
            "severity_ratio", lambda a, r: _panels.curves(a, r, "severity", bands), ax, fig
        )

    def occurrence(
        self, *, bands: bool = True, ax: Axes | None = None, fig: Figure | None = None
    ) -> Figure | Axes:
        """The occurrence ratio against the threshold, along the sweep if there is one."""
        return self._each("occurrence_ratio", lambda a, r: _panels.occurrence(a, r, bands), ax, fig)

    def histogram(
        self, *, bins: int = 10, ax: Axes | None = None, fig: Figure | None = None
    ) -> Figure | Axes:
        """A histogram of the excess PITs. The edges of `bins` must be among the result's u."""
        return self._each("severity_ratio", lambda a, r: _panels.histogram(a, r, bins), ax, fig)

    def marginal(
        self,
        *,
        ratio: Literal["combined", "severity"] = "combined",
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure | Axes:
        """The marginal difference against x: from ``evaluate(x=...)``, or `marginal_difference`."""
        require_choice("ratio", ratio, _DISTANCES)
        name = (
            "marginal_difference" if "marginal_difference" in self._result else f"marginal_{ratio}"
        )
        if name not in self._result or "x" not in self._result[name].dims:
            raise InputError("The result has no marginal differences: evaluate with several x.")
        return self._each(name, lambda a, r: _panels.marginal(a, r, name), ax, fig)

    def sup_distance(
        self,
        *,
        ratio: Literal["combined", "severity"] = "combined",
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure | Axes:
        """The supremum distance against the threshold: a line per model, a panel per stratum."""
        require_choice("ratio", ratio, _DISTANCES)
        name = _DISTANCES[ratio]
        return self._each(
            name, lambda a, r: _panels.against_threshold(a, r, name), ax, fig, "model"
        )

    def lead(
        self,
        name: str = "occurrence_ratio",
        *,
        dim: str | None = None,
        bands: bool = True,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure | Axes:
        """The variable `name` against lead time, which is the dimension `dim` if not evident."""
        name = self._diagnostic(name)
        leads = (
            dims_with(self._result, "lead")
            if dim is None
            else [require_name(dim, self._result.dims, "dimension")]
        )
        if not leads:
            raise InputError(
                "The result has no lead times: keep them with preserve_dims, or set dim."
            )
        return self._each(
            name, lambda a, r: _panels.against_lead(a, r, name, leads[0], bands), ax, fig, leads[0]
        )

    def map(
        self,
        name: str = "occurrence_ratio",
        *,
        alpha: float | None = None,
        ax: Axes | None = None,
        fig: Figure | None = None,
    ) -> Figure | Axes:
        """The variable `name` over stations or a grid.

        Rings or dots mark where the calibration test rejects at the false discovery rate `alpha`,
        as in `summary`.
        """
        name = self._diagnostic(name)
        result = self._loaded(name, "calibration_pvalue", "n_cases")
        rate = significance(result, alpha)
        result = result.assign(rejected=adjusted(result) <= rate)
        if (
            name == "occurrence_ratio"
            and "threshold" in result.dims
            and "threshold" in result.coords
        ):
            finite = abs(result["threshold"].values) < float("inf")  # elsewhere the ratio is 1
            result = result.isel(threshold=finite) if finite.any() else result
        scale = _map.colour_scale(result[name])
        dims = _canvas.facet_dims(result, name, *_map.place_dims(result))
        owner, axes = _facet(
            result, dims, lambda a, r: _map.draw_map(a, r, name, scale, rate), ax, fig, (3.9, 3.2)
        )
        figure = axes[0].get_figure(root=True)
        assert figure is not None
        _map.add_colour_bar(figure, axes, scale, _panels.axis_name(result, name))
        return owner

    def _loaded(self, *names: str) -> xr.Dataset:
        require_result(self._result, *names)
        return self._result.compute()

    def _diagnostic(self, name: str) -> str:
        require_result(self._result, "n_cases")
        dims = self._result["n_cases"].dims
        names = [key for key, array in self._result.data_vars.items() if array.dims == dims]
        return str(require_name(name, names, "diagnostic"))

    def _each(
        self, name: str, draw: Draw, ax: Axes | None, fig: Figure | None, *used: Hashable
    ) -> Figure | Axes:
        result = self._loaded(name)
        dims = _canvas.facet_dims(result, name, *threshold_dims(result), *used)
        owner, axes = _facet(result, dims, draw, ax, fig, (3.5, 3.0))
        # One scale for all facets, except where it would strand the marks at a panel's top.
        if name != "combined_ratio" and all(a.get_yscale() == "linear" for a in axes):
            limits = min(a.get_ylim()[0] for a in axes), max(a.get_ylim()[1] for a in axes)
            for one in axes:
                one.set_ylim(limits)
        return owner


def _facet(
    result: xr.Dataset,
    dims: list[Hashable],
    draw: Draw,
    ax: Axes | None,
    fig: Figure | None,
    size: tuple[float, float],
) -> tuple[Figure | Axes, list[Axes]]:
    parts = _canvas.facets(result, dims, MOST_PANELS if ax is None else 1)
    owner: Figure | Axes
    if ax is None:
        owner, axes = _canvas.panel_grid(fig, len(parts), _canvas.columns_for(result, dims), size)
    else:
        owner, axes = ax, [ax]
    legend: Legend = {}
    for one, (label, part) in zip(axes, parts, strict=True):
        legend |= draw(one, part)
        if label:
            _canvas.set_title(one, label)
    _canvas.add_legend(owner, legend)
    return owner, axes
