"""An author can restyle any figure, and none collapses or leaves the globe."""

import warnings

import matplotlib
import numpy as np
import pytest
from helpers import rain
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xtailcal as xt


@pytest.fixture(scope="module")
def compared():
    ds = rain(starts=200)
    return xt.compare(ds, [1, 3], forecast={"raw": "forecast", "wet": 1.3 * ds.forecast})


def colours(figure):
    lines = [line for ax in figure.axes for line in ax.lines]
    return {line.get_label(): to_hex(line.get_color()) for line in lines}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["overlay", "sup_distance", "trust_range", "comparison"])
def test_models_take_the_colours_of_the_argument_or_the_style(compared, kind):
    draw = getattr(compared.tailcal.plot, kind)
    with matplotlib.rc_context({"axes.prop_cycle": matplotlib.cycler(color=["k", "#123456"])}):
        assert colours(draw())["wet"] == "#123456"
        assert colours(draw(colors=["k", "#654321"]))["wet"] == "#654321"
    assert colours(draw())["wet"] == "#d55e00"


@pytest.mark.parametrize("kind", ["panels", "severity", "occurrence", "findings"])
def test_thresholds_take_the_colours_of_the_argument(compared, kind):
    figure = getattr(compared.sel(model="raw").tailcal.plot, kind)(colors=["k", "#654321"])
    assert colours(figure)["3 mm"] == "#654321"


def test_what_is_no_colour_is_refused(compared):
    with pytest.raises(xt.InputError, match="no colour"):
        compared.tailcal.plot.overlay(colors=["blak"])


def test_several_panels_are_drawn_on_given_axes(compared):
    axes = Figure().subplots(2, 3)
    assert compared.tailcal.plot.panels(ax=axes) is axes
    assert [ax.get_ylabel().split()[0] for ax in axes[1]] == ["Combined", "Severity", "Occurrence"]
    with pytest.raises(xt.InputError, match="6 panels"):
        compared.tailcal.plot.panels(ax=axes[0])


def test_an_overlay_of_occurrence_has_each_models_ratios(compared):
    (ax,) = compared.tailcal.plot.overlay(ratio="occurrence").axes
    (line,) = (line for line in ax.lines if line.get_label() == "wet")
    assert_allclose(line.get_xydata().T, [[1, 3], compared.occurrence_ratio.sel(model="wet")])


def test_a_legend_of_many_thresholds_names_the_ends_and_a_few_between():
    figure = xt.evaluate(rain(starts=200), list(np.arange(1, 41) / 4)).tailcal.plot.severity()
    named = [text.get_text() for text in figure.legends[0].texts if "mm" in text.get_text()]
    assert (len(named), named[0], named[-1]) == (10, "0.25 mm", "10 mm")


@pytest.mark.parametrize("kept", [None, "station"])
def test_a_map_of_stations_ends_at_the_poles_and_has_borders(kept):
    places = {"lat": ("station", [-88.0, 10, 88]), "lon": ("station", [0.0, 170, 340])}
    result = xt.assess(rain(starts=200).assign_coords(places), 1, preserve_dims=kept)
    figure = result.tailcal.plot.map(cmap="PuOr")
    figure.draw_without_rendering()
    assert figure.axes[0].get_ylim() == (-90, 90)
    (borders,) = (x for x in figure.axes[0].collections if x.get_label() == "_borders")
    assert len(borders.get_segments()) > 100


def test_the_first_day_of_a_monitor_is_drawn_on_its_date():
    state = xt.monitor(rain(stations=40, starts=1), 1)
    with warnings.catch_warnings(action="error"):
        figure = state.tailcal.plot()
        figure.draw_without_rendering()
    assert np.ptp(figure.axes[0].get_xlim()) == 4
