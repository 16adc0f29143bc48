"""Pairs that only their values show to be wrong, and sound ones that must not be doubted."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import run
from scipy import signal

import xtailcal as xt

pytestmark = pytest.mark.filterwarnings("ignore::xtailcal.PairingWarning")
SHIFTED, OTHER_PLACES, OTHER_UNITS, RUNNING_TOTALS = 1, 2, 4, 8


def archive(every="D", hours=(6, 12, 18, 24), n=200, seed=0, **places):
    """Skilful forecasts of six-hourly rain, and the observations on one axis of time."""
    rng, places = np.random.default_rng(seed), places or {"station": list("abcdef")}
    starts, steps = pd.date_range("2021", periods=n, freq=every), pd.to_timedelta(hours, "h")
    times = pd.date_range("2020-12-28", starts[-1] + pd.Timedelta("9D"), freq="6h")
    shape = len(times), *map(len, places.values())
    foreseen = xr.DataArray(rng.normal(size=shape), {"time": times} | places)
    cases = xr.Dataset(coords={"time": starts, "step": steps})
    at_cases = foreseen.rename(time="valid").sel(valid=cases.time + cases.step).drop_vars("valid")
    members = at_cases.expand_dims(member=6, axis=-1)

    def rain(x):
        return (4 * (x + 0.5 * rng.normal(size=x.shape)).clip(0)).assign_attrs(units="mm")

    return rain(members), rain(foreseen)


def doubt(*sides, **options):
    result = xt.assess(xt.pair(*sides, **options), 5)
    return int(result.pairing_doubt), xt.summary(result)["note"].iloc[0]


@pytest.mark.parametrize(
    ("every", "steps", "words"),
    [
        ("D", 4, "the next day"),
        ("D", -8, "2 days earlier"),
        ("7D", 1, "6 hours later"),
        ("7D", -1, "6 hours earlier"),
    ],
)
def test_a_shift_along_starts_or_leads_is_named(every, steps, words):
    forecast, obs = archive(every)
    flags, note = doubt(forecast, obs.shift(time=steps))
    assert flags == SHIFTED
    assert note.startswith(f"The forecasts fit the observations of {words} better")


def test_the_correlations_that_are_shown_are_those_of_the_changes_in_rank():
    forecast, obs = archive(hours=[24], station=["a"])
    ds = xt.pair(forecast, obs.shift(time=4)).squeeze()
    centre, observed = (x.to_series().rank().diff() for x in (ds.forecast.mean("member"), ds.obs))
    result = xt.assess(ds, 5)
    assert result.pairing_fit == pytest.approx(centre.corr(observed.shift(-1)), abs=0.02)
    assert result.pairing_own_fit == pytest.approx(centre.corr(observed), abs=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("move", [lambda x: x[:, ::-1], lambda x: np.roll(x, 15, axis=2)])
def test_a_large_grid_upside_down_or_turned_by_half_is_doubted(move):
    forecast, obs = archive(hours=[24], lat=np.arange(-40.0, 41, 4), lon=np.arange(0.0, 360, 12))
    assert doubt(forecast, obs)[0] == 0
    assert doubt(forecast, obs.copy(data=move(obs.values)))[0] == OTHER_PLACES


@pytest.mark.slow
@pytest.mark.parametrize("change", [lambda x: 1000 * x, lambda x: x / 25.4, lambda x: x + 273.15])
@pytest.mark.parametrize("side", [0, 1])
def test_other_units_are_doubted_on_either_side(change, side):
    sides = list(archive())
    sides[side] = sides[side].copy(data=change(sides[side].values))
    assert doubt(*sides)[0] == OTHER_UNITS


def test_observed_running_totals_are_doubted():
    forecast, obs = archive()
    totals = obs.copy(
        data=obs.to_pandas().groupby((obs.time - pd.Timedelta("1h")).dt.date.values).cumsum()
    )
    assert doubt(forecast, totals)[0] & RUNNING_TOTALS


def test_a_forecast_made_of_the_last_observation_is_not_doubted():
    rng, days = np.random.default_rng(0), pd.date_range("2021", periods=600)
    obs = xr.DataArray(signal.lfilter([1], [1, -0.8], rng.normal(size=600)), {"time": days})
    members = 0.8 * obs.shift(time=1) + xr.DataArray(
        rng.normal(size=(600, 10)), dims=["time", "member"]
    )
    assert doubt(members, obs)[0] == 0
    assert (
        doubt(
            members.copy(data=obs.shift(time=1).values[:, None] + rng.normal(0, 0.3, (600, 10))),
            obs,
        )[0]
        == SHIFTED
    )


def test_the_doubt_is_the_same_for_any_chunks_kind_of_forecast_or_layout():
    forecast, obs = archive()
    ds = xt.pair(forecast, obs.shift(time=4))
    names = ["pairing_doubt", "pairing_fit", "pairing_hours"]
    whole = xt.assess(ds, 5)[names]
    chunked = ds.transpose("member", "station", ...).chunk(time=37, station=4, step=1)
    xr.testing.assert_allclose(xt.assess(chunked, 5)[names].compute(), whole)
    normal = xt.Parametric("normal", loc=ds.forecast.mean("member"), scale=2, censor_below=0)
    rows = ds.stack(row=["time", "step", "station"]).reset_index("row")
    for result in xt.assess(ds, 5, forecast=normal), xt.assess(rows, 5):
        assert (result.pairing_doubt, result.pairing_hours) == (SHIFTED, 24)


def test_a_comparison_names_the_model():
    ds = xt.pair(*archive())
    result = xt.compare(ds, 5, forecast={"old": ds.forecast, "new": ds.forecast.shift(time=1)})
    assert xt.summary(result)["note"].iloc[0].startswith("The forecasts of 'new' fit")


@pytest.mark.slow
@pytest.mark.parametrize("command", ["assess", "inspect", "monitor", "fit"])
def test_each_command_says_it_first_unless_it_is_accepted(command, tmp_path):
    forecast, obs = archive(hours=[24], n=100)
    xt.pair(forecast, obs.shift(time=4)).to_netcdf(path := tmp_path / "both.nc")
    arguments = command, path, *(["-t", 5] if command != "inspect" else [])
    assert run(*arguments).stdout.startswith("Check the pairs first. The forecasts ")
    if command != "fit":
        assert "--obs-ends" in json.loads(run(*arguments, "--json").stdout)["pairing_doubts"][0]
        assert "Check the pairs" not in run(*arguments, "--accept", "pairing").output


@pytest.mark.slow
def test_the_report_opens_with_it_also_from_a_saved_result(tmp_path):
    forecast, obs = archive()
    xt.assess(xt.pair(forecast, obs.shift(time=4)), 5).to_netcdf(tmp_path / "r.nc")
    xt.report(xr.load_dataset(tmp_path / "r.nc"), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert page.index("Check the pairs first") < page.index("next day") < page.index("As they are")
    assert "xtailcal fit" not in page


def test_a_forecast_of_the_wrong_sign_is_not_taken_for_a_shifted_one():
    ds, forecasts = xt.simulate.normal(5000)
    assert xt.evaluate(ds, 1, forecast=forecasts["sign-reversed"]).pairing_doubt == 0
