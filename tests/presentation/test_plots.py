import io

import dask
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import rain
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import xtailcal as xt
from xtailcal.presentation._figure_kinds import FigureKind

ODD = r"$\foo$"


@pytest.fixture(scope="module")
def ds():
    places = {"latitude": ("station", [50, 51, 52.0]), "longitude": ("station", [359, 0, 2.0])}
    return rain(starts=120).assign_coords(places)


def texts(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return [text.get_text() for text in figure.findobj(Text)]


def drawn(ax, values):
    return any(
        len(y := line.get_ydata()) == len(values) and np.allclose(y, values) for line in ax.lines
    )


def test_three_panels_a_row_show_the_results_numbers(ds):
    result = ds.tailcal.evaluate(
        [-np.inf, "0.1 cm", "0.3 cm"], forecast={"a": "forecast", "b": ds.forecast + 1}, sweep=9
    )
    figure = result.tailcal.plot()
    assert len(figure.axes) == 6
    second = result.sel(model="b")
    assert drawn(figure.axes[3], second.combined_ratio[1])
    band = second.calibration_band.values[1] + np.array([0, 1])
    assert not drawn(figure.axes[3], band)
    assert drawn(second.isel(threshold=1).tailcal.plot().axes[0], band)
    for column in range(3):
        assert figure.axes[column].get_ylim() == figure.axes[3 + column].get_ylim()
    assert drawn(figure.axes[4], second.severity_ratio[2])
    assert drawn(figure.axes[5], second.sweep_occurrence_ratio)
    assert {"-inf (standard calibration)", "0.1 cm", "Threshold (cm)", "95% interval"} <= set(
        texts(figure)
    )


def test_colours_lighten_with_the_threshold(ds):
    figure = ds.tailcal.evaluate([3, 1, 2]).tailcal.plot.severity()
    legend = figure.legends[0]
    assert [text.get_text() for text in legend.get_texts()][:3] == ["1 mm", "2 mm", "3 mm"]
    lightness = [np.dot(line.get_color()[:3], [0.21, 0.72, 0.07]) for line in legend.get_lines()]
    assert lightness == sorted(set(lightness))


# The kinds that draw any result, on single panels.
KINDS = [x for x in list(FigureKind)[1 : list(FigureKind).index("comparison")] if x != "findings"]


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_facets_keeps_text_as_typed_and_changes_no_global_state(ds, kind):
    ds = ds.assign_coords(station=[ODD, "Zürich", "_x"])
    models = {ODD: "forecast", "_é": ds.forecast + 1}
    kept = {"map": "station", "lead": "step"}.get(kind)
    result = ds.tailcal.evaluate([1, 2], forecast=models, preserve_dims=kept, x=[1, 2])
    before = dict(matplotlib.rcParams.items()), plt.get_fignums()
    shown = " ".join(texts(getattr(result.tailcal.plot, kind)()))
    assert ODD in shown
    assert "_é" in shown
    assert (dict(matplotlib.rcParams.items()), plt.get_fignums()) == before

    ax = Figure().subplots()
    one = result.isel(model=0, threshold=0) if kind in ("map", "overlay") else result.isel(model=0)
    assert getattr(one.tailcal.plot, kind)(ax=ax) is ax
    assert ax.has_data()
    assert ax.get_xlabel()


@pytest.mark.slow
def test_station_names_title_their_rows(ds):
    named = ds.assign_coords(station_name=("station", [ODD, "Zürich", "c"]))
    shown = texts(named.tailcal.evaluate(1, preserve_dims="station").tailcal.plot())
    assert {f"station {ODD} (101)", "station Zürich (102)"} <= set(shown)


def test_the_histogram_counts_the_pits(ds):
    pit = ds.tailcal.excess_pit(1).values
    pit = pit[pit >= 0]
    ax = ds.tailcal.evaluate(1).tailcal.plot.histogram(bins=4).axes[0]
    counts = np.bincount(np.searchsorted([0.25, 0.5, 0.75], pit))
    assert_allclose([bar.get_height() for bar in ax.patches], 4 * counts / len(pit))


def test_maps_mark_the_rejected_places(ds):
    wrong = ds.assign(obs=ds.obs.where(ds.station != 101, 0))
    options = {"forecast": xt.Ensemble("forecast", method="rank"), "preserve_dims": "station"}
    ax = wrong.tailcal.evaluate(1, **options).tailcal.plot.map(alpha=1e-4).axes[0]
    assert ax.lines[0].get_xydata().tolist() == [[-1, 50]]

    grid = (
        rain(stations=6).drop_vars("station").coarsen(station=3).construct(station=("lat", "lon"))
    )
    result = grid.assign_coords(lat=[51, 50], lon=[0, 1, 359]).tailcal.evaluate(
        1, dim=["time", "step"]
    )
    mesh = result.tailcal.plot.map("sup_distance").axes[0].collections[0]
    assert_allclose(mesh.get_array(), result.sup_distance[::-1, [2, 0, 1]])


def test_maps_have_coasts_and_shrink_places_with_few_events(ds):
    quiet = ds.where((ds.station != 103) | (ds.time < ds.time[4]))
    ax = quiet.tailcal.evaluate(1, preserve_dims="station").tailcal.plot.map().axes[0]
    places, coasts, _borders = ax.collections
    assert places.get_sizes().min() < places.get_sizes().max() / 2
    dover = [1.32, 51.12]
    assert np.abs(np.vstack(coasts.get_segments()) - dover).max(axis=1).min() < 0.1


@pytest.mark.slow
def test_cartopy_axes_get_their_places_projected(ds):
    from cartopy import crs

    ax = Figure().add_subplot(projection=crs.LambertConformal(0, 50))
    ds.tailcal.evaluate(1, preserve_dims="station").tailcal.plot.map(ax=ax)
    assert "fault found" in " ".join(texts(ax.figure))
    east, north, _ = ax.projection.transform_points(crs.PlateCarree(), np.r_[0.0], np.r_[51.0])[0]
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    assert left < east < right < left + 1e6
    assert bottom < north < top


def test_a_figure_states_its_variable_period_and_events(ds):
    ds = ds.assign(obs=ds.obs.assign_attrs(long_name="daily rain"))
    caption = ds.tailcal.evaluate(4).tailcal.plot().get_suptitle()
    assert (
        f"daily rain, 2020-02-10 to 2020-06-08; events: {int((ds.obs > 4).sum())} above" in caption
    )


def test_a_curve_of_random_draws_says_so(ds):
    for forecast, is_blind in (ds.forecast, False), (ds.forecast / 10, True):
        shown = texts(ds.tailcal.assess(2, forecast=forecast).tailcal.plot.severity())
        assert any("random draws" in text for text in shown) == is_blind


def test_many_leads_make_one_panel_that_no_interval_flattens():
    result = rain(steps=17).tailcal.evaluate(1, preserve_dims="step")
    result.occurrence_ratio_upper[3] = 500
    (ax,) = result.tailcal.plot().axes
    assert drawn(ax, result.occurrence_ratio)
    assert ax.get_ylim()[1] < 2 * result.occurrence_ratio.max()


def test_comparisons_overlay_the_models_and_mark_clear_cells(ds):
    models = {ODD: ds.forecast + 2, "sound": "forecast"}
    pooled = ds.tailcal.compare(2, forecast=models)
    figure = pooled.tailcal.plot()
    assert all(drawn(figure.axes[1], curve) for curve in pooled.combined_ratio)
    assert ODD in texts(figure)

    result = ds.tailcal.compare([1, 3], forecast=models, preserve_dims="step")
    ax = result.tailcal.plot.scorecard().axes[0]
    assert_allclose(ax.collections[0].get_array(), result.twcrps_skill.sel(model="sound").T)
    better, worse = ax.lines
    assert (len(better.get_xdata()), len(worse.get_xdata())) == (4, 0)


def test_reliability_and_evidence_draw_their_numbers(ds):
    curve = ds.tailcal.reliability(2)
    assert drawn(curve.tailcal.plot().axes[0], curve.observed_frequency[curve.case_share > 0])
    state = ds.tailcal.monitor(2)
    assert drawn(state.tailcal.plot().axes[0], state.evalue)


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [1, -np.inf, [999], "local", "by case"])
def test_sparse_results_still_draw(ds, threshold):
    if isinstance(threshold, str):
        threshold = (
            ds.tailcal.quantile_threshold([0.8, 0.9]) if threshold == "local" else ds.obs * 0 + 1
        )
    result = ds.tailcal.evaluate(threshold)
    assert "Combined ratio" in texts(result.tailcal.plot())
    assert "Supremum distance" in texts(result.tailcal.plot.sup_distance())


def test_what_cannot_be_drawn_says_why(ds):
    pooled = ds.tailcal.evaluate(1).tailcal.plot
    for draw, message in [
        (ds.tailcal.plot, "not a result"),
        (ds.tailcal.evaluate(1, preserve_dims="time").tailcal.plot, "120 facets"),
        (pooled.scorecard, "tailcal.compare"),
        (pooled.reliability, "tailcal.reliability"),
        (pooled.evidence, "tailcal.monitor"),
        (pooled.map, "latitude"),
        (pooled.lead, "no lead times"),
        (pooled.marginal, "several x"),
        (lambda: pooled.histogram(bins=7), "7 bins"),
        (lambda: pooled.lead("skill"), "no diagnostic 'skill'"),
    ]:
        with pytest.raises(xt.InputError, match=message):
            draw()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "kept"), [("lead", "step"), ("scorecard", "step"), ("map", "station")]
)
def test_a_lazy_result_is_computed_once(ds, kind, kept):
    models = {"raw": "forecast", "wet": ds.forecast + 1}
    result = ds.chunk(time=60).tailcal.compare(1, forecast=models, preserve_dims=kept)
    runs = []

    def counting(*arguments, **options):
        runs.append(kind)
        return dask.get(*arguments, **options)

    with dask.config.set(scheduler=counting):
        getattr(result.tailcal.plot, kind)()
    assert len(runs) == 1
