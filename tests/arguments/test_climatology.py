import numpy as np
import pytest
import xarray as xr
from helpers import rain
from numpy.testing import assert_allclose

import xtailcal as xt
from xtailcal.arguments import _climatology
from xtailcal.cf.storage import Storage
from xtailcal.forecasts import Field

LEVELS = [0.1, 0.9, 1]


def slow(obs, usable):
    """`usable` says from the valid times which cases the quantile of one rests on."""
    valid = (obs.time + obs.step).transpose("time", "step")
    result = np.empty((*obs.shape, len(LEVELS)))
    for station, time, step in np.ndindex(obs.shape):
        others = obs.values[station][usable(valid, valid[time, step]).values]
        result[station, time, step] = np.nanquantile(others, LEVELS)
    return result


def days_apart(a, b):
    apart = abs(a.dt.dayofyear - b.dt.dayofyear)
    return np.minimum(apart, 365 - apart)


def run_of(dates, first="2021-01-02"):
    return (dates - np.datetime64(first)).dt.days // 50


@pytest.mark.parametrize(
    ("options", "usable"),
    [
        ({"leave_out": "time"}, lambda all, own: all != own),
        ({"leave_out": "time.year"}, lambda all, own: all.dt.year != own.dt.year),
        ({"leave_out": {"time": "50D"}}, lambda all, own: run_of(all) != run_of(own)),
        ({"window": 40}, lambda all, own: days_apart(all, own) <= 40),
        (
            {"window": "40D", "leave_out": True},
            lambda all, own: (days_apart(all, own) <= 40) & (all != own),
        ),
    ],
)
def test_thresholds_match_a_slow_loop(options, usable):
    ds = rain(stations=2, starts=40)
    ds = ds.assign_coords(
        time=np.datetime64("2021-01-01") + np.arange(40) * np.timedelta64(20, "D")
    )
    ds = ds.assign_coords(step=np.array([1, 21], "m8[D]").astype("m8[s]"))
    ds.obs[0, 3:6] = np.nan
    found = ds.chunk(time=7).tailcal.quantile_threshold(LEVELS, **options)
    assert_allclose(found.transpose(*ds.obs.dims, ...), slow(ds.obs, usable))


def test_a_tables_rows_get_their_own_stations_quantile():
    ds = rain(steps=1).squeeze("step")
    table = ds.stack(case=["station", "time"]).reset_index("case")
    expected = np.repeat(ds.obs.quantile(0.9, "time").values, 40)
    assert_allclose(table.tailcal.quantile_threshold(0.9), expected)


def test_what_cannot_be_left_out_is_refused():
    undated = xr.Dataset({"obs": ("case", np.arange(9.0))})
    with pytest.raises(xt.InputError, match="needs dates"):
        undated.tailcal.quantile_threshold(0.9, window=5)
    with pytest.raises(xt.InputError, match="no time to leave out 'tiem'"):
        rain().tailcal.quantile_threshold(0.9, leave_out="tiem")


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, {"time": 70}, {"station": 2, "step": 1}], ids=str)
@pytest.mark.parametrize("amplitude", [0, 9], ids=["all year", "seasonal"])
def test_the_table_of_default_thresholds_gives_each_case_its_own(chunks, amplitude, monkeypatch):
    monkeypatch.setattr(_climatology, "_PASS_BYTES", 5000)
    ds = rain(starts=400)
    ds = ds + amplitude * np.cos(ds.time.dt.dayofyear / 58)
    ds["obs"][0, 5:50] = np.nan
    found = xt.assess(ds.chunk(chunks) if chunks else ds).compute()
    obs, window = Field(ds.obs, Storage.of(ds.obs)), 30 if amplitude else None
    by_case = _climatology.climatological_quantiles(
        obs, found["quantile"].values, ["time", "step"], "auto", window, 15
    )
    for name in "n_exceedances", "expected_exceedances", "mean_threshold", "overall_pvalue":
        assert_allclose(found[name], xt.assess(ds, by_case)[name])
