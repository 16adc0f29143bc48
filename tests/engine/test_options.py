"""The arguments that all methods share."""

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian, rain, sup_loop
from numpy.testing import assert_allclose
from xarray.groupers import BinGrouper, TimeResampler

import xtailcal as xt


@pytest.fixture
def ds():
    return rain(starts=60)


def test_results_are_labelled_and_save_as_they_are(ds, tmp_path):
    ds = ds.assign_coords(height=("station", [5.0, 6, 7]))
    ratio = ds.tailcal.combined_ratio(["1 mm", "0.2 cm"], preserve_dims=["step", "station"])
    assert ratio.dims == ("station", "step", "threshold", "u")
    assert ratio.threshold.values.tolist() == [1, 2]
    assert ratio.height.values.tolist() == [5, 6, 7]
    assert ratio.attrs == {"long_name": "combined ratio", "units": "1"}
    xr.testing.assert_equal(ratio, ds.tailcal.combined_ratio([1, 2], dim="time"))
    assert ds.tailcal.occurrence_ratio(1).threshold.dims == ()

    result = ds.tailcal.evaluate(
        [-np.inf, 1], by={"height": BinGrouper([0, 5, 9])}, forecast={"a": "forecast"}
    )
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "result.nc"), result)
    assert result.n_cases.dtype == np.int64


@pytest.mark.parametrize("chunks", [False, True])
@pytest.mark.parametrize(
    "by",
    [
        "time.month",
        "region",
        "station",
        ["region", "time.month"],
        {"wet": BinGrouper([-1, 0, 2, 99])},
    ],
    ids=str,
)
def test_strata_are_the_groups_of_groupby(ds, by, chunks):
    ds = ds.assign(wet=ds.forecast.mean("member")).assign_coords(
        region=("station", ["n", "s", "n"])
    )
    terms = ds.assign(events=ds.obs > 1, chance=(ds.forecast > 1).mean("member"))
    sums = terms[["events", "chance", "wet"]].groupby(by).sum(...)
    expected = sums.events / sums.chance
    found = (ds.chunk(time=25, station=2) if chunks else ds).tailcal.occurrence_ratio(1, by=by)
    assert found.dims == expected.dims
    assert_allclose(found, expected)
    for dim in found.dims:
        assert list(map(str, found[dim].values)) == list(map(str, expected[dim].values))


def test_strata_from_labels_leave_out_unlabelled_cases(ds):
    labels = xr.DataArray([2, np.nan, 1], coords={"station": [103, 102, 101]})
    result = ds.tailcal.evaluate(1, by=labels)
    assert result.group.values.tolist() == [1, 2]
    assert_allclose(
        result.occurrence_ratio, ds.tailcal.occurrence_ratio(1, preserve_dims="station")[::2]
    )
    monthly = ds.tailcal.occurrence_ratio(1, by={"time": TimeResampler("MS")})
    assert_allclose(monthly, ds.tailcal.occurrence_ratio(1, by="time.month"))


def test_unknown_groups_of_lazy_data_are_refused(ds):
    ds = ds.chunk(time=20)
    with pytest.raises(xt.InputError, match="would read the data"):
        ds.tailcal.occurrence_ratio(1, by=ds.obs.round())


def test_integer_weights_are_repeated_cases():
    ds, forecast = gaussian()
    weights = xr.DataArray(np.random.default_rng(1).integers(0, 4, 500), dims="case")
    repeated = ds.isel(case=np.repeat(np.arange(500), weights))
    options = {"forecast": forecast, "x": [0.3, 1]}
    found = ds.chunk(case=99).tailcal.evaluate([-np.inf, 1], weights=weights, **options)
    expected = repeated.tailcal.evaluate([-np.inf, 1], **options)
    names = (
        "combined_ratio severity_ratio occurrence_ratio sup_distance ks_statistic marginal_combined"
    )
    xr.testing.assert_allclose(
        found[names.split()], expected[names.split()], rtol=1e-12, atol=1e-14
    )
    assert found.ks_pvalue.isnull().all()
    assert found.binomial_pvalue.isnull().all()


def test_the_weighted_supremum_is_exact():
    ds, forecast = gaussian()
    ds["w"] = np.exp(ds.mu)
    pit = ds.tailcal.excess_pit(1, forecast=forecast).values
    total = float((ds.w * ds.tailcal.exceedance_probability(1, forecast=forecast)).sum())
    expected = sup_loop(pit[pit >= 0], total, ds.w.values[pit >= 0])
    assert_allclose(ds.tailcal.sup_distance(1, forecast=forecast, weights="w"), expected)


@pytest.mark.parametrize("method", ["ecdf", "rank"])
def test_the_lower_tail_is_the_upper_tail_of_the_negated_data(ds, method):
    options = {"forecast": xt.Ensemble("forecast", method=method), "x": [0.5, 1]}
    lower = ds.tailcal.evaluate([3, 0.5], tail="lower", **options)
    upper = (-ds).tailcal.evaluate([-3, -0.5], **options)
    xr.testing.assert_allclose(lower, upper.assign_coords(threshold=lower.threshold))


def test_models_are_judged_on_the_cases_that_all_cover(ds):
    gappy = ds.forecast.where(ds.station != 102) + 1
    both = ds.tailcal.evaluate(1, forecast={"whole": "forecast", "gappy": gappy})
    assert both.n_cases.values.tolist() == [240, 240]
    assert_allclose(
        both.occurrence_ratio[0], ds.sel(station=[101, 103]).tailcal.occurrence_ratio(1)
    )


def test_thresholds_vary_by_case_and_keep_their_own_dimensions(ds):
    ds.obs[1] = np.nan
    ds.obs[0, ::3] = np.nan
    for data in ds, ds.chunk(time=25):
        local = data.tailcal.quantile_threshold([0.7, 0.9])
        assert_allclose(local[[0, 2]], np.nanquantile(ds.obs[[0, 2]], [0.7, 0.9], axis=(1, 2)).T)
        found = data.tailcal.combined_ratio(local.isel(station=[2, 1, 0]), preserve_dims="station")
        assert found.dims == ("station", "quantile", "u")
        assert found[1].isnull().all()
        assert_allclose(found.local_threshold, local)
        expected = ds.tailcal.combined_ratio(local.values[2], preserve_dims="station")[2]
        assert_allclose(found[2], expected)

    metres = xr.DataArray([[0.001, 0.002, 0.003]] * 2, dims=["p", "q"], attrs={"units": "m"})
    assert_allclose(ds.tailcal.occurrence_ratio(metres)[1], ds.tailcal.occurrence_ratio([1, 2, 3]))


def test_sweep_is_the_occurrence_ratio_with_its_interval(ds):
    swept = ds.tailcal.evaluate([-np.inf, 1, 3], sweep=True)
    assert_allclose(swept.sweep, np.linspace(1, 3, 101))
    expected = ds.tailcal.confidence_interval(swept.sweep.values, ratio="occurrence")
    assert_allclose(swept.sweep_occurrence_ratio, expected.estimate)
    assert_allclose(swept.sweep_occurrence_ratio_upper, expected.upper)
    local = ds.tailcal.quantile_threshold([0.7, 0.9])
    swept = ds.tailcal.evaluate(local, sweep=local)
    assert_allclose(swept.sweep_occurrence_ratio, swept.occurrence_ratio)


def test_ratios_without_exceedances_or_expectation():
    ds = xr.Dataset(
        {"forecast": (("case", "member"), [[0, 1], [0, 3.0]]), "obs": ("case", [0, 2.0])}
    )
    result = ds.tailcal.evaluate([2.5, 9])
    assert_allclose(result.occurrence_ratio, [0, np.nan])
    assert result[["severity_ratio", "ks_statistic", "ks_pvalue"]].to_dataarray().isnull().all()
    assert ds.assign(obs=ds.obs + 9).tailcal.occurrence_ratio(8) == np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": np.nan}, "NaN"),
        ({"threshold": []}, "empty"),
        ({"threshold": "wet"}, "Cannot read a threshold 'wet'"),
        ({"threshold": "1,5 mm"}, "Cannot read"),
        ({"threshold": "5 K"}, "from units 'K' to 'mm'"),
        ({"threshold": xr.DataArray([1, np.nan, 1], dims="station")}, "NaN"),
        (
            {"threshold": xr.DataArray([1, 1], coords={"station": [101, 102]})},
            "no value for 'station' '103'",
        ),
        ({"threshold": xr.DataArray([1, 1], dims="station")}, "2 entries along 'station'"),
        ({"obs": "truth"}, "no variable 'truth'.*'obs'"),
        ({"obs": "forecast"}, "have the forecast's dimension 'member'"),
        ({"forecast": "obs"}, "no member dimension"),
        ({"forecast": {}}, "empty"),
        ({"forecast": np.ones(3)}, "ndarray"),
        ({"dim": "tim"}, "no dimension of cases 'tim'.*'time'"),
        ({"dim": "time", "preserve_dims": "step"}, "either dim"),
        ({"by": "time.fortnight"}, "fortnight"),
        ({"by": "step", "preserve_dims": "step"}, "twice"),
        ({"weights": xr.DataArray([1, -1, 1], dims="station")}, "negative"),
        ({"weights": xr.DataArray([1, -1, 1], dims="station").chunk()}, "negative"),
        ({"weights": xr.DataArray([1, np.nan, 1], dims="station")}, "NaN weight"),
        ({"weights": xr.DataArray([1, 1], dims="area")}, "dimension 'area'"),
        ({"tail": "left"}, "'upper', 'lower'"),
        ({"seed": -1}, "seed"),
        ({"u": [50]}, "between 0 and 1"),
        ({"level": 95}, "such as 0.95"),
        ({"block": 10}, "names of dimensions"),
        ({"block": {"time": 0}}, "whole number"),
        ({"block": "time", "preserve_dims": "time"}, "is kept"),
        ({"sweep": True}, "two fixed, finite thresholds"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_arguments_are_refused_by_name(ds, options, message):
    with pytest.raises(xt.InputError, match=message):
        ds.tailcal.evaluate(**{"threshold": 1} | options).compute()


@pytest.mark.parametrize("test", ["binomial_test", "ks_test"])
def test_unweighted_tests_name_the_one_that_takes_weights(ds, test):
    with pytest.raises(xt.InputError, match="calibration_test"):
        getattr(ds.tailcal, test)(1, weights=ds.obs)


def test_doubtful_defaults_list_the_candidates(ds):
    with pytest.raises(xt.InputError, match="set obs to one of 'gauge', 'radar'"):
        ds.rename(obs="gauge").assign(radar=ds.obs).tailcal.evaluate(1)
    with pytest.raises(xt.InputError, match="set forecast to one of 'a', 'b'"):
        ds.rename(forecast="a").assign(b=ds.forecast).tailcal.evaluate(1)


def test_cases_may_bear_a_name_that_members_often_have(ds):
    xr.testing.assert_equal(
        *(x.tailcal.occurrence_ratio(1) for x in (ds, ds.rename(time="sample")))
    )


def test_a_single_case_needs_no_dimension(ds):
    one = ds.isel(station=0, time=0, step=0)
    for data in one, one.chunk():
        assert data.tailcal.evaluate(-np.inf).n_exceedances == 1
        assert data.tailcal.exceedance_probability(0) == (one.forecast > 0).mean()


def test_unpaired_observations_are_not_broadcast(ds):
    one_axis = ds.obs.isel(step=0, drop=True)
    for obs in one_axis, one_axis.rename(time="valid_time"), ds.obs.rename(station="site"):
        with pytest.raises(xt.InputError, match=r"xtailcal\.pair"):
            ds.tailcal.evaluate(1, obs=obs)


@pytest.mark.parametrize(("area", "lazy"), [(1, False), (1, True), (1e10, False)])
def test_a_pole_in_single_precision_has_no_negative_weight(ds, area, lazy):
    cosines = xr.DataArray(np.cos(np.radians(np.float32([0, 60, 90]))), dims="station")
    assert cosines[2] < 0
    weights = area * (cosines.chunk(1) if lazy else cosines)
    assert_allclose(
        ds.tailcal.occurrence_ratio(1, weights=weights),
        ds.tailcal.occurrence_ratio(1, weights=cosines.copy(data=[1, 0.5, 0])),
        rtol=1e-6,
    )
