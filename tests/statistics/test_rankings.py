"""`compare` says only what the data support."""

import numpy as np
import pytest
from helpers import gaussian, rain, run
from numpy.testing import assert_allclose
from scipy import optimize, stats

import xtailcal as xt


def test_no_ranking_rests_on_fewer_than_five_events():
    ds, ideal = gaussian(400)
    threshold = np.sort(ds.obs)[[-6, -5]]
    models = {"ideal": ideal, "never": xt.Parametric("normal", scale=0.1)}
    result = xt.compare(ds, threshold, forecast=models, block=None).sel(model="never")
    assert result.n_exceedances.values.tolist() == [5, 4]
    assert result.brier_pvalue.isnull().values.tolist() == [False, True]
    assert xt.summary(result).ranking.iloc[1] == "too_few_events"


def test_the_limits_of_the_skill_are_where_students_test_rejects():
    ds, ideal = gaussian(300)
    models = {"climate": xt.Parametric("normal", scale=2**0.5), "ideal": ideal}
    result = xt.compare(ds, 1, forecast=models, block=None).sel(model="ideal")
    climate = (stats.norm.sf(1, scale=2**0.5) - (ds.obs.values > 1)) ** 2
    own = (stats.norm.sf(1, ds.mu) - (ds.obs.values > 1)) ** 2

    def excess_pvalue(skill):
        return stats.ttest_rel(own, (1 - skill) * climate).pvalue - 0.05

    skill = float(result.brier_skill)
    limits = [optimize.brentq(excess_pvalue, skill, end) for end in (-1, 1)]
    assert_allclose([result.brier_skill_lower, result.brier_skill_upper], limits)


def test_no_interval_saves_more_than_the_whole_score():
    ds, _ = gaussian(600)
    models = {
        "climate": xt.Parametric("normal"),
        "exact": xt.Parametric("normal", loc="obs", scale=0.01),
    }
    result = xt.compare(ds, np.sort(ds.obs)[-8], forecast=models, obs="obs")
    assert result.twcrps_difference_lower[1] == -result.twcrps[0]
    assert 0.9 < result.twcrps_skill_lower[1] < result.twcrps_skill_upper[1] <= 1


def test_pvalues_are_adjusted_over_the_rivals():
    ds, ideal = gaussian(1000)
    models = {f"{x}": xt.Parametric("normal", loc="mu", scale=x) for x in (1.1, 1.3, 1.6)}
    table = xt.summary(xt.compare(ds, 1, forecast={"ideal": ideal} | models)).iloc[1:]
    assert_allclose(
        table.twcrps_adjusted_pvalue, stats.false_discovery_control(table.twcrps_pvalue)
    )


@pytest.mark.slow
def test_a_single_run_is_scored_and_not_judged(tmp_path):
    ds = rain(starts=100)
    single = ds.forecast.isel(member=0, drop=True)
    result = xt.compare(ds.assign(run=single), 2, forecast={"all": "forecast", "one": "run"})
    row = xt.summary(result).loc["one"]
    assert_allclose(row.twcrps, abs(np.maximum(single, 2) - np.maximum(ds.obs, 2)).mean())
    assert_allclose(row.brier, ((single > 2) != (ds.obs > 2)).mean())
    assert np.isnan(row.overall_pvalue)
    assert row.verdict == "a single run has no calibration to judge"
    for selected in result, result.sel(model="one"), result.sel(model="one", drop=True):
        xt.report(selected, tmp_path / "report.html")

    gauges = ds.obs.isel(step=0, drop=True).assign_coords(time=ds.time + ds.step.values[0])
    for name, array in {"ens": ds.forecast, "hres": single, "obs": gauges}.items():
        array.rename("tp").to_netcdf(tmp_path / name)
    outcome = run("compare", *(tmp_path / name for name in ("ens", "obs", "hres")), "-t", 2)
    assert "worse than ens" in outcome.stdout


def test_compare_weights_a_grid_as_assess_does():
    ds = rain().rename(station="lat").assign_coords(lat=[0.0, 60, 85])
    compared = xt.compare(ds, quantile=0.9, forecast={"a": "forecast"}).sel(model="a")
    assert_allclose(compared.occurrence_ratio, xt.assess(ds, quantile=0.9).occurrence_ratio)
    assert xt.reliability(ds, quantile=0.9).n_exceedances == compared.n_exceedances


@pytest.mark.parametrize("options", [{}, {"method": "rank"}, {"fair": True}])
def test_the_recorded_definition_gives_the_same_result(options):
    first = xt.compare(rain(), 2, forecast={"a": xt.Ensemble("forecast", **options)})
    recorded = eval(first.forecast_definition.partition(" = ")[2], {"Ensemble": xt.Ensemble})
    again = xt.compare(rain(), 2, forecast={"a": recorded})
    assert (again.twcrps, again.mean_excess_pit) == (first.twcrps, first.mean_excess_pit)
