"""Parts that were condensed apart give the result of one run, or are refused."""

import numpy as np
import pytest
import xarray as xr
from helpers import computing_nothing, rain, run
from numpy.testing import assert_allclose

import xtailcal as xt


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def ds():
    ds = rain(stations=4, starts=150, members=9)
    ds.forecast.values[np.random.default_rng(0).random(ds.forecast.shape) < 0.02] = np.nan
    return ds.sortby("station").transpose("time", "step", "station", ...)


def joined(ds, *arguments, split="time.month", **options):
    for number, (_, part) in enumerate(reversed(list(ds.groupby(split)))):
        xt.condense(part, *arguments, **options).to_netcdf(f"part_{number}.nc")
    return xt.pair("part_*.nc")


def assert_same_numbers(found, expected):
    found = found.compute()
    names = [name for name, array in expected.items() if array.dtype.kind in "fiu"]
    assert len(names) > 5
    for name in names:
        own = found[name].transpose(*expected[name].dims)
        assert_allclose(own, expected[name], rtol=2e-5, atol=1e-7, err_msg=name)


@pytest.mark.parametrize("split", ["time.month", "station"])
def test_parts_give_the_whole_assessment(ds, split):
    options = {"threshold": [2, 3.5], "preserve_dims": "step"}
    assert_same_numbers(xt.assess(joined(ds, 2, split=split), **options), xt.assess(ds, **options))


def test_the_ratio_of_parts_is_that_of_plain_counts(ds):
    chance = (ds.forecast > 3).sum("member") / ds.forecast.notnull().sum("member")
    is_case = ds.obs.notnull() & chance.notnull()
    expected = ((ds.obs > 3) & is_case).sum() / chance.where(is_case).sum()
    assert_allclose(xt.occurrence_ratio(joined(ds, 2), 3), expected, rtol=1e-6)


def test_parts_answer_new_questions(ds):
    parts = joined(ds, 2)
    options = {"threshold": [2.5, 4], "by": "time.season"}
    assert_same_numbers(xt.evaluate(parts, **options), xt.evaluate(ds, **options))
    assert_same_numbers(xt.monitor(parts, [2, 3]), xt.monitor(ds, [2, 3]))


def test_parts_of_two_models_are_compared(ds):
    ds["wet"], models = ds.forecast * 1.3, {"forecast": {"raw": "forecast", "wet": "wet"}}
    assert_same_numbers(xt.compare(joined(ds, 2, **models), 3), xt.compare(ds, 3, **models))


def test_the_lower_tail(ds):
    ds = -ds
    parts = joined(ds, -2, tail="lower")
    assert_same_numbers(xt.assess(parts, -3, tail="lower"), xt.assess(ds, -3, tail="lower"))
    with pytest.raises(xt.InputError, match="lower tail"):
        xt.occurrence_ratio(parts, -1).compute()


def test_thresholds_from_a_record(ds):
    record = rain(seed=1, stations=4, starts=2000).obs.isel(step=0, drop=True)
    record["time"] = record.time - np.timedelta64(4000, "D")
    parts = joined(ds, quantile=0.8, climatology=record)
    options = {"quantile": [0.8, 0.95], "climatology": record}
    assert_same_numbers(xt.assess(parts, **options), xt.assess(ds, **options))
    with pytest.raises(xt.InputError, match="other quantiles"):
        xt.condense(ds, quantile=0.8)


def test_a_question_below_the_threshold_is_refused(ds):
    with pytest.raises(xt.InputError, match="condensed at the threshold 2"):
        xt.assess(xt.condense(ds, 2), 1)
    with pytest.raises(xt.InputError, match="condensed"):
        xt.fit_model(xt.condense(ds, 2), 2)


@pytest.mark.parametrize("other", [{"threshold": 3}, {"threshold": 2, "tail": "lower"}])
def test_parts_that_do_not_fit_together_are_refused(ds, other):
    first, second = ds.isel(time=slice(70)), ds.isel(time=slice(70, None))
    xt.condense(first, 2).to_netcdf("part_0.nc")
    xt.condense(second, **other).to_netcdf("part_1.nc")
    with pytest.raises(xt.InputError, match="condensed"):
        xt.assess(xt.pair("part_*.nc"), 2).compute()


def test_other_observations_are_refused(ds):
    part = xt.condense(ds, 2)
    with pytest.raises(xt.InputError, match="other observations"):
        xt.assess(part.assign(obs=part.obs.copy(data=part.obs.values + 1)), 2)


def test_chunked_members_stay_lazy(ds):
    with computing_nothing():
        part = xt.condense(ds.chunk(time=40, member=4), 2, resolution=0.5)
    xr.testing.assert_equal(part.compute(), xt.condense(ds, 2, resolution=0.5))


@pytest.mark.slow
def test_the_commands(ds):
    ds.to_netcdf("whole.nc")
    for month, part in ds.groupby("time.month"):
        part.to_netcdf(f"month_{month}.nc")
        outcome = run("condense", f"month_{month}.nc", "-t", "2mm", "-o", f"part_{month}.nc")
        assert outcome.exit_code == 0
    assert run("assess", "part_*.nc", "-t", 2, "-o", "parts.nc").exit_code == 0
    assert "at which the forecast was condensed" in run("assess", "part_*.nc").stdout
    assert run("assess", "whole.nc", "-t", 2, "-o", "one.nc").exit_code == 0
    assert_same_numbers(xr.load_dataset("parts.nc"), xr.load_dataset("one.nc"))
