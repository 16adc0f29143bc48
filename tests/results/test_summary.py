import numpy as np
import pandas as pd
import pytest
import xarray as xr
from _archives import ensembles, independent
from helpers import gaussian, rain
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt


def one_row(ds, t, **options):
    return ds.tailcal.evaluate(t, **options).tailcal.summary().iloc[0]


@pytest.mark.parametrize(
    ("t", "shift", "scale", "tail", "verdict"),
    [
        (2, 0, 1, "upper", "no fault detected"),
        (5, 0, 1, "upper", "too few events to tell"),
        (2, 0, 0.7, "upper", "exceedances forecast too rarely; tail too light"),
        (-2, 0, 0.7, "lower", "exceedances forecast too rarely; tail too light"),
        (2, 0, 1.4, "upper", "exceedances forecast too often; tail too heavy"),
        (-np.inf, 0.3, 1, "upper", "forecasts too high"),
        (np.inf, 0.3, 1, "lower", "forecasts too high"),
        (-np.inf, 0, 0.7, "upper", "spread too narrow"),
        (-np.inf, 0, 1.4, "upper", "spread too wide"),
    ],
)
def test_verdicts_name_the_fault(t, shift, scale, tail, verdict):
    ds, _ = gaussian(20_000)
    forecast = xt.Parametric("normal", loc=ds.mu + shift, scale=scale)
    row = one_row(ds, t, forecast=forecast, tail=tail, level=0.999)
    assert row.verdict == verdict
    assert row.assumes == "independent cases"


def test_occurrence_and_severity_are_told_apart():
    ds, forecasts = xt.simulate.misinformed(50_000)
    assert (
        one_row(ds, 3, forecast=forecasts["misinformed"], level=0.999).verdict == "tail too light"
    )
    ds, forecasts = xt.simulate.tail_unfocused(50_000)
    result = ds.tailcal.evaluate(2, forecast=forecasts["tail unfocused"], by="tau", level=0.999)
    assert result.tailcal.summary().verdict.tolist() == [
        "exceedances forecast too rarely",
        "exceedances forecast too often",
    ]


def test_a_fault_that_neither_interval_pins_down_is_not_blamed_on_a_small_one():
    ds, _ = gaussian(20_000)
    result = ds.tailcal.evaluate(0, forecast=xt.Parametric("normal", loc="mu", scale=1.1))
    changes = {"calibration_pvalue": 0.01, "sup_distance": 0.2, "occurrence_ratio": 0.8}
    changes |= {"occurrence_ratio_upper": 1.01, "mean_excess_pit": 0.5}
    verdict = result.assign(changes).tailcal.summary().verdict.item()
    assert verdict == "exceedances forecast too often (probably)"


def test_false_discoveries_are_controlled_over_kept_dimensions():
    ds, forecast, t = independent(np.random.default_rng(0), 400, 1000, 100, sharp=False)
    ds.obs[:3] += 1
    table = ds.tailcal.evaluate([t, 0], forecast=forecast, dim="case").tailcal.summary()
    for _, rows in table.groupby("threshold"):
        assert_allclose(rows.adjusted_pvalue, stats.false_discovery_control(rows.overall_pvalue))
        faults = rows.verdict != "no fault detected"
        assert faults.iloc[:3].all()
        assert faults.sum() <= 5 < (rows.calibration_pvalue < 0.05).sum()


def test_unforeseen_exceedances_point_to_ranks():
    ds = ensembles(np.random.default_rng(0), 1, 20_000, 11)
    row = one_row(ds, 10)
    unforeseen = (ds.obs > 10) & (ds.forecast.max("member") <= 10)
    assert_allclose(row.unforeseen_share, unforeseen.sum() / (ds.obs > 10).sum())
    assert 'method="rank"' in row.note
    assert one_row(ds, 10, forecast=xt.Ensemble("forecast", method="rank")).note == ""


def test_a_threshold_that_nothing_exceeds_names_the_units():
    row = one_row(rain(), 5000)
    assert row.note == "No observation exceeds the threshold; the data's units are 'mm'."
    assert row.verdict == "too few events to tell"


def test_blocks_are_stated_and_too_few_give_a_reason():
    row = one_row(rain(), 1, block={"time": 10})
    assert row.assumes.startswith("independent blocks of 10 x time")
    assert row.verdict == "too few blocks to tell"


def test_a_lazy_or_selected_result_gives_the_same_rows():
    ds = rain()
    options = {"forecast": {"a": "forecast", "b": ds.forecast + 1}, "preserve_dims": "step"}
    result = ds.tailcal.evaluate(ds.tailcal.quantile_threshold([0.7, 0.9]), **options)
    table = result.tailcal.summary()
    assert table.index.names == ["model", "step", "quantile"]
    assert result.chunk().tailcal.summary().equals(table)
    assert result.sel(model="b").tailcal.summary().equals(table.loc["b"])


def test_other_datasets_are_refused():
    with pytest.raises(xt.InputError, match="not a result"):
        rain().tailcal.summary()
    with pytest.raises(xt.InputError, match="upgrade"):
        xr.Dataset(attrs={"xtailcal_format_version": 99}).tailcal.summary()


def test_exceedances_that_were_left_out_are_not_denied():
    ds = xr.Dataset({"obs": ("case", [0.0, 9.0]), "top": ("case", [7.0, 2.0])})
    quantiles = xt.Quantiles(ds.top * xr.DataArray([0, 1], {"quantile": [0.1, 0.9]}))
    gappy = xt.Parametric("normal", loc=ds.top.where(ds.obs == 0))
    for forecast, note in (quantiles, "1 exceedances are left out"), (gappy, "have no forecast"):
        (found,) = ds.tailcal.evaluate(5, forecast=forecast).tailcal.summary().note
        assert note in found
        assert "No observation" not in found


def test_tables_in_the_units_that_were_typed():
    ds = rain(starts=200)
    ds = xr.Dataset({name: (x / 1000).assign_attrs(units="m") for name, x in ds.items()})
    result = xt.compare(ds, ["1 mm", "3 mm"], forecast={"a": "forecast", "b": ds.forecast * 2})
    plain, typed = xt.summary(result), xt.summary(result, units="typed")
    assert list(plain.loc["a"].index) == [0.001, 0.003]
    assert list(typed.loc["a"].index) == [1, 3]
    assert_allclose(typed["twcrps"], 1000 * plain["twcrps"])
    pd.testing.assert_series_equal(typed["brier"], plain["brier"], check_index=False)
    for table, name in (
        (xt.findings, "threshold"),
        (xt.trust_range, "threshold"),
        (xt.misses, "obs"),
    ):
        assert_allclose(table(result, units="cm")[name], 100 * table(result)[name])
    with pytest.raises(xt.InputError, match="no units"):
        xt.summary(xt.evaluate(ds.drop_attrs(), 0.001), units="mm")
