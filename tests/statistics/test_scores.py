import itertools

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian, rain, run
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats

import xtailcal as xt
from xtailcal.arguments import Arguments
from xtailcal.methods import comparison, with_defaults


def scores(ds, t, forecast, **options):
    options = {"block": None, "resolution": None} | options
    return ds.tailcal.compare(t, forecast={"only": forecast}, **options).squeeze("model")


def each_case(y, thresholds, forecast, tail="upper"):
    ds = xr.Dataset({"obs": ("case", y)})
    return scores(ds, thresholds, forecast, preserve_dims="case", tail=tail, u=1).twcrps.values


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("method", ["ecdf", "rank"])
def test_ensembles_match_the_definition(method, tail):
    ds, sign = rain(), 1 if tail == "upper" else -1
    ds.forecast[0, :9, :, 1] = np.nan
    ds.obs[1, :5] = np.nan
    weights = 1 + ds.station % 2
    for t in -sign * np.inf, 0, 1.5:
        x, y = (np.maximum(sign * each, sign * t) for each in (ds.forecast, ds.obs))
        n, fair = x.count("member"), method == "rank"
        spread = abs(x - x.rename(member="other")).sum(["member", "other"]) / (2 * n * (n - fair))
        p = (x > sign * t).sum("member") / n
        brier = (p - (y > sign * t).where(y.notnull())) ** 2 - fair * p * (1 - p) / (n - 1)
        data = ds.transpose("member", ...).chunk(time=9) if fair else ds
        found = scores(data, t, xt.Ensemble("forecast", method=method), tail=tail, weights=weights)
        assert_allclose(found.twcrps, (abs(x - y).mean("member") - spread).weighted(weights).mean())
        assert_allclose(found.brier, brier.weighted(weights).mean(), atol=1e-15)


LAWS = {
    "normal": ("normal", {}, stats.norm()),
    "logistic": ("logistic", {}, stats.logistic()),
    **{f"gev {s}": ("gev", {"shape": s}, stats.genextreme(-s)) for s in (-0.3, 0, 1e-9, 0.3, 1)},
    **{f"gpd {s}": ("gpd", {"shape": s}, stats.genpareto(s)) for s in (-0.3, 0, 0.3, 1.2)},
}
BOUNDS = [
    {},
    {"censor_below": 0.2, "censor_above": 30},
    {"truncate_below": -1},
    {"truncate_below": 2},
]


def by_scipy(law, y, t, sign, censor_below=-np.inf, censor_above=np.inf, truncate_below=-np.inf):
    y, kept = np.clip(y, censor_below, censor_above), law.sf(truncate_below)
    first, last = (
        max(censor_below, t if sign > 0 else -np.inf),
        min(censor_above, np.inf if sign > 0 else t),
    )

    def error(x):
        if x < truncate_below:
            return float(x >= y)
        cdf = (law.cdf(x) - law.cdf(truncate_below)) / kept
        return (law.sf(x) / kept if x >= y else cdf) ** 2

    ends = np.unique(
        np.clip(
            [first, y, truncate_below, *np.clip(law.support(), -50, 50), 0, last],
            first,
            max(first, last),
        )
    )
    return sum(
        integrate.quad(error, *piece, epsabs=0, epsrel=1e-10)[0]
        for piece in itertools.pairwise(ends)
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("bounds", BOUNDS, ids=str)
@pytest.mark.parametrize("name", LAWS)
def test_closed_forms_match_both_quadratures_far_into_the_tail(name, bounds):
    family, shape, law = LAWS[name]
    y, own = [-1.5, 0.4, 2.6, 14.0], xt.Parametric(family, **shape, **bounds)
    for sign, tail in (1, "upper"), (-1, "lower"):
        thresholds = [-sign * np.inf, -3, 0.01, 2.5, 12]
        closed = each_case(y, thresholds, own, tail)
        assert_allclose(
            each_case(y, thresholds, xt.Mixture([own]), tail),
            closed,
            rtol=1e-8,
            atol=1e-14 * (sign < 0),
        )
        for i, j in (1, 0), (0, 4), (2, 2):
            assert_allclose(
                closed[i, j], by_scipy(law, y[i], thresholds[j], sign, **bounds), rtol=1e-8
            )


@pytest.mark.parametrize("scale", [1e-7, 1, 1e6])
def test_quadrature_needs_no_scale(scale):
    y, thresholds = scale * np.array([-40, 0.3, 2, 300]), [-np.inf, scale, 9 * scale]
    found, expected = (
        each_case(y, thresholds, xt.Parametric(x, scale=scale)) for x in ("norm", "normal")
    )
    assert_allclose(found, expected, rtol=1e-8)


def test_steps_are_summed():
    y, k = np.array([0.0, 3, 30]), np.arange(200)
    errors = (stats.poisson.sf(k, 4) - (y[:, None] > k)) ** 2
    expected = np.column_stack([errors.sum(axis=1), errors[:, 3:].sum(axis=1) + errors[:, 2] / 2])
    assert_allclose(each_case(y, [-np.inf, 2.5], xt.Parametric("poisson", mu=4)), expected)
    ds = rain()
    assert_allclose(
        scores(ds, 1, xt.Mixture(["forecast"])).twcrps, scores(ds, 1, "forecast").twcrps
    )
    assert_allclose(
        scores(ds, 1, "forecast", resolution=1).twcrps, scores(ds.round(), 1, "forecast").twcrps
    )


def test_a_point_mass_scores_its_error():
    assert_allclose(
        each_case([1.0, 5], [-np.inf, 4], xt.Parametric("normal", loc=3, scale=0)), [[2, 0], [2, 1]]
    )


def test_what_is_chosen_for_the_verdict_leaves_the_scores_alone():
    ds = rain(starts=200)
    models = {"raw": "forecast", "smooth": xt.smooth(ds.forecast, censor_below=0)}
    chosen = ds.tailcal.compare(2, forecast=models)
    plain = ds.tailcal.compare(
        2, forecast=models | {"raw": xt.Ensemble("forecast", method="ecdf")}, resolution=None
    )
    assert chosen.resolution == "0.1 mm"
    xr.testing.assert_allclose(chosen[["twcrps", "brier"]], plain[["twcrps", "brier"]])


def test_an_undefined_score_has_its_reason_and_the_brier_score_stands():
    ds = rain(starts=100)
    ds["p"] = ds.tailcal.exceedance_probability([1, 2])
    table = ds.tailcal.compare(
        2, forecast={"raw": "forecast", "p": xt.Probabilities("p", relation="above")}
    ).tailcal.summary()
    assert table.twcrps.isna().tolist() == [False, True]
    assert table.comparison["p"] == "the same Brier score as raw"
    assert "no twCRPS" in table.note["p"]


@pytest.mark.parametrize("block", [None, {"case": 25}])
def test_differences_are_paired_t_tests(block):
    ds, ideal = gaussian()
    models = {"wide": xt.Parametric("normal", loc="mu", scale=1.5), "ideal": ideal}
    options = {"forecast": models, "reference": "ideal", "u": 1}
    cases = ds.tailcal.compare(1, **options, block=None, preserve_dims="case").twcrps.values
    means = cases.reshape(2, -1, 25 if block else 1).mean(axis=2)
    residuals = means[0] - means[1] - np.mean(means[0] - means[1])
    lag_one = (
        max(residuals[1:] @ residuals[:-1] / (residuals @ residuals) - 0.5 / 20**0.5, 0)
        if block
        else 0
    )
    error = stats.sem(residuals) * np.sqrt((1 + lag_one) / (1 - lag_one))
    law = stats.t(len(residuals) - 1, np.mean(means[0] - means[1]), error)
    found = ds.chunk(case=70).tailcal.compare(1, **options, block=block).sel(model="wide")
    assert_allclose(
        [found.twcrps_difference_lower, found.twcrps_difference_upper], law.interval(0.95)
    )
    assert_allclose(found.twcrps_pvalue, 2 * min(law.cdf(0), law.sf(0)))
    assert_allclose(found.twcrps_skill, 1 - means[0].mean() / means[1].mean())


def test_tail_miscalibration_is_the_area_to_the_diagonal():
    ds, forecast = gaussian()
    u = np.linspace(0, 1, 20_001)
    area = np.trapezoid(abs(ds.tailcal.combined_ratio(1, forecast=forecast, u=u) - u), u)
    assert_allclose(scores(ds, 1, forecast).tail_miscalibration, area, atol=1e-5)


def test_the_ideal_forecaster_wins_and_the_climatological_one_is_calibrated_but_worse():
    ds, forecasts = xt.simulate.exponential(50_000)
    table = ds.tailcal.compare(
        3, forecast=forecasts, reference="climatological", level=0.999
    ).tailcal.summary()
    assert table.twcrps.idxmin() == "ideal"
    assert table.comparison["ideal"].startswith("better than climatological: twCRPS ")
    assert (
        table.verdict["climatological"]
        == table.verdict["ideal"]
        == "no fault detected"
        != table.verdict["extremist"]
    )


def test_plain_scores_of_unequal_ensembles_are_flagged():
    ds = rain()
    few = ds.forecast.isel(member=[0, 1]).rename(member="number").rename("few")
    for method, flagged in ("ecdf", True), ("rank", False):
        models = {
            name: xt.Ensemble(x, method=method) for name, x in (("a", ds.forecast), ("b", few))
        }
        assert (
            "different sizes"
            in ds.tailcal.compare(1, forecast=models).tailcal.summary().note.iloc[1]
        ) == flagged


def test_reliability_is_scipys_isotonic_regression_with_ties_pooled():
    ds = rain(starts=200, members=20)
    p, hit = ds.tailcal.exceedance_probability(3).values.ravel(), (ds.obs > 3).values.ravel()
    levels, tie, counts = np.unique(p, return_inverse=True, return_counts=True)
    fitted = optimize.isotonic_regression(np.bincount(tie, hit) / counts, weights=counts).x
    found = ds.chunk(time=30).tailcal.reliability(3).compute().dropna("probability")
    assert_allclose(found.forecast_probability, levels)
    assert_allclose(found.observed_frequency, fitted)
    brier, recalibrated = (np.mean((x - hit) ** 2) for x in (p, fitted[tie]))
    parts = found.tailcal.summary()[["brier", "miscalibration", "discrimination", "uncertainty"]]
    assert_allclose(
        parts.iloc[0], [brier, brier - recalibrated, hit.var() - recalibrated, hit.var()]
    )


def test_the_band_holds_a_calibrated_curve_and_not_a_biased_one():
    ds, ideal = gaussian(20_000)
    found = ds.tailcal.reliability(
        1, forecast={"ideal": ideal, "low": xt.Parametric("normal", loc=ds.mu - 0.3)}
    )
    inside = (found.band_lower <= found.observed_frequency) & (
        found.observed_frequency <= found.band_upper
    )
    ideal_share, low_share = (inside * found.case_share).sum("probability").values
    assert low_share < 0.3 < 0.8 < ideal_share


def test_the_command_takes_models_and_observations_in_any_order(tmp_path):
    ds = rain(starts=200)
    files = {
        "old": (ds.forecast + 2).assign_attrs(units="mm"),
        "gauges": ds.obs,
        "new": ds.forecast,
    }
    for name, array in files.items():
        array.to_netcdf(tmp_path / f"{name}.nc")
    outcome = run(
        "compare",
        *(tmp_path / f"{name}.nc" for name in files),
        "-t",
        "2mm",
        "--plot",
        tmp_path / "c.png",
    )
    assert "better than old: twCRPS" in outcome.stdout
    assert "only one forecast" in run("compare", tmp_path / "old.nc", tmp_path / "gauges.nc").stderr


@pytest.mark.parametrize(("method", "theirs"), [("ecdf", "ecdf"), ("rank", "fair")])
def test_an_ensembles_scores_are_those_of_the_package_scores(method, theirs):
    from scores.probability import brier_score_for_ensemble, tail_tw_crps_for_ensemble

    ds, threshold = rain(), 2.05
    forecast = xt.Ensemble("forecast", method=method)
    ours = xt.compare(ds, threshold, forecast={"a": forecast, "b": "forecast"}).sel(model="a")
    twcrps = tail_tw_crps_for_ensemble(ds.forecast, ds.obs, "member", threshold, method=theirs)
    brier = brier_score_for_ensemble(
        ds.forecast, ds.obs, "member", threshold, fair_correction=theirs == "fair"
    )
    assert_allclose([ours.twcrps, ours.brier], [twcrps, brier.item()], rtol=1e-12)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_censored_logarithmic_score_is_that_of_the_observed_bin(sign):
    ds, forecast = gaussian(2000)
    tail = "upper" if sign > 0 else "lower"
    cases = with_defaults(Arguments(ds, forecast={"ideal": forecast}, tail=tail))
    result = comparison(cases, cases.thresholds(sign), None, score_edges=np.array([0.5, 1.5]))
    y, mu, edges = (
        sign * ds.obs.values,
        sign * ds.mu.values,
        np.array([-np.inf, 1, 1.5, 2.5, np.inf]),
    )
    own = np.searchsorted(edges, y)
    probability = stats.norm.sf(edges[own - 1], mu) - stats.norm.sf(edges[own], mu)
    assert result.log_score.item() == pytest.approx(-np.log(probability).mean())
