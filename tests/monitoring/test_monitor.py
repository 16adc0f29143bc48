import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import rain
from monitoring import RARE, SOUND_DAYS, THRESHOLD, first_alarms, mistyped, runs, too_high, too_low
from numpy.testing import assert_allclose

import xtailcal as xt
from xtailcal.arguments._cases import Arguments, resolve_cases
from xtailcal.methods._calculation import Request, calculate, settings_for
from xtailcal.statistics._wagers import Wager, Wagers


def through_a_file(state, tmp_path):
    state.to_netcdf(tmp_path / "state.nc")
    return tmp_path / "state.nc"


def assert_same(found, expected):
    assert expected.evalue.std() > 1e-4
    assert_allclose(found.evalue.transpose(*expected.evalue.dims), expected.evalue, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"lead": 3, "alarm_on": "any"},
        {"memory": 0.8, "n_stations": 10},
        {"change": mistyped, "n_stations": 10},
        {"change": too_low, "reference": "2020-09", "n_stations": 10},
    ],
    ids=["any", "lasting", "mistyped", "reference"],
)
def test_sound_forecasts_seldom_ring(options):
    assert np.isfinite(first_alarms(40, 600, **options)).sum() <= 4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("days", "options"),
    [
        (SOUND_DAYS + 90, {"growth": 1.5}),
        (600, {"change": too_low}),
        (900, {"change": too_low, "reference": "2020-11", "growth": 1.8}),
        (1095, {"change": too_high, "threshold": RARE, "lead": 5}),
    ],
    ids=["sudden", "steady", "after a reference", "too many"],
)
def test_material_faults_ring(days, options):
    assert np.isfinite(first_alarms(40, days, **options)).mean() > 0.75


def test_a_fault_within_the_tolerance_does_not_ring():
    ds, forecast = runs(np.random.default_rng(0), 1, 1000)
    rang = [
        xt.monitor(too_low(ds), 1.5, forecast=forecast, tolerance=x).alarm.any() for x in (1, 3)
    ]
    assert rang == [True, False]


def test_a_mistyped_reading_is_named():
    ds, forecast = runs(np.random.default_rng(0), 1, 300, n_stations=4)
    ds = mistyped(ds).assign_coords(station=list("ABCD"))
    state = xt.monitor(ds.isel(time=slice(200)), 2, forecast=forecast)
    assert xt.summary(state).note.item() == ""
    note = xt.summary(xt.monitor(ds, 2, forecast=forecast, state=state)).note.item()
    assert "reading of 25 at station A, for the start of 2020-07-19" in note


def test_an_unknown_lead_is_asked_for():
    ds, forecast = runs(np.random.default_rng(0), 1, 60, lead=3)
    with pytest.warns(xt.PairingWarning, match='lead="72h"'):
        xt.monitor(ds.drop_vars("step"), 1, forecast=forecast)
    told = xt.monitor(ds.drop_vars("step"), 1, forecast=forecast, lead="72h")
    assert_same(told, xt.monitor(ds, 1, forecast=forecast))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{}, {"preserve_dims": "step"}, {"reference": "2020-02-20"}], ids=str
)
def test_day_by_day_is_one_call_as_the_leads_begin_to_verify(options, tmp_path):
    ds, state = rain(steps=3, stations=5, starts=16), None
    for today in pd.date_range(ds.time.values[1], periods=18):
        known = ds.assign(obs=ds.obs.where(ds.time + ds.step <= today))
        known = known.dropna("step", how="all", subset=["obs"])
        result = xt.monitor(known, 0.5, state=state, **options)
        state = through_a_file(result, tmp_path)
    whole = xt.monitor(ds, 0.5, **options)
    assert_allclose(result.evalue.transpose(*whole.evalue.dims), whole.evalue, rtol=1e-9)
    assert whole.state_bets.sum() > 10


def test_the_thresholds_of_pooled_stations_must_stay(tmp_path):
    ds = rain()
    own = xt.quantile_threshold(ds, 0.8)
    state = through_a_file(xt.monitor(ds.isel(time=slice(20), station=[0, 1]), own), tmp_path)
    state = xt.monitor(ds.isel(time=slice(30), station=[2, 1]), own, state=state)
    with pytest.raises(xt.InputError, match="other thresholds"):
        xt.monitor(ds, own.where(own.station != 101, 9), state=state)


def test_a_refitted_model_is_noted():
    ds, state, notes = rain(), None, []
    for trained, seen in (20, 20), (20, 30), (30, 40):
        past, now = (ds.isel(time=slice(n)) for n in (trained, seen))
        forecast = xt.apply_emos(xt.fit_emos(past.forecast, past.obs), now.forecast)
        state = xt.monitor(now, 1, forecast=forecast, state=state)
        notes.append(
            "refitted or replaced from the start of 2020-03-11" in xt.summary(state).note.item()
        )
    assert notes == [False, False, True]


@pytest.mark.slow
@pytest.mark.parametrize(("growth", "kind"), [(1.5, "too rarely"), (0.5, "too often")])
def test_an_alarm_gives_its_date_start_and_kind(growth, kind):
    ds, forecast = runs(np.random.default_rng(0), 9, 1500, growth=growth)
    result = ds.tailcal.monitor(THRESHOLD, forecast=forecast, preserve_dims="archive")
    rows, broken = result.tailcal.summary(), ds.indexes["time"][SOUND_DAYS]
    first = (result.evalue >= 20).idxmax("time")
    assert list(pd.to_datetime(rows.alarm_time)) == list(first.to_series())
    assert (result.alarm == (result.time >= first)).all()
    assert abs(pd.to_datetime(rows.fault_start) - broken).median().days < 100
    assert kind in rows.verdict.mode()[0]


@pytest.mark.parametrize("method", ["rank", "normal"])
def test_every_wager_is_fair_and_loses_no_more_than_its_risk(method):
    ds, forecast = runs(np.random.default_rng(0), 1, 8000, members="fields" * (method == "rank"))
    forecast = xt.Ensemble(forecast, method="rank") if method == "rank" else forecast
    cases = resolve_cases(Arguments(ds, forecast=forecast, preserve_dims="time"))
    wanted = Request(cases.thresholds(1.5), [Wagers], {"gain": "gain", "risk": "risk"})
    offered = calculate(
        cases, [wanted], settings_for(cases, other_axes=[xr.Variable("wager", list(Wager))])
    )
    errors = offered.gain.std("time") / np.sqrt(8000)
    assert (abs(offered.gain.mean("time")) < 4 * errors).all()
    assert (offered.gain >= -offered.risk - 1e-9).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{}, {"preserve_dims": "station"}, {"preserve_dims": "step", "tail": "lower"}, {"by": "coast"}],
    ids=str,
)
def test_day_by_day_is_one_call_even_with_ties(options, tmp_path):
    ds, state = rain(starts=24).assign_coords(coast=("station", [True, False, True])), None
    for part in [*range(3), slice(3, 19), *range(19, 24)]:
        today = ds.isel(time=[part] if isinstance(part, int) else part, station=[2, 0, 1])
        result = today.tailcal.monitor([0.5, 3], state=state, **options)
        state = through_a_file(result, tmp_path)
    whole = ds.tailcal.monitor([0.5, 3], **options)
    assert_same(result.reindex_like(whole.evalue), whole)


def test_chunks_calendars_and_scalar_starts_change_nothing(tmp_path):
    ds = rain(starts=19, stations=8)
    whole = ds.tailcal.monitor(1)
    lazy = ds.chunk(time=7, station=3).tailcal.monitor(1)
    assert lazy.evalue.chunks
    assert_same(lazy.compute(), whole)

    state = ds.isel(time=slice(18)).tailcal.monitor(1)
    assert_same(ds.isel(time=18).tailcal.monitor(1, state=state), whole)

    ds = ds.convert_calendar("noleap")
    state = through_a_file(ds.isel(time=slice(9)).tailcal.monitor(1), tmp_path)
    assert_same(ds.tailcal.monitor(1, state=state), whole)


def test_a_sparse_table_goes_on_from_its_state(tmp_path):
    table = rain(stations=30, steps=1)
    rows = table.forecast.to_series().unstack("member").add_prefix("m")
    rows = rows.assign(obs=table.obs.to_series()).sample(frac=0.2, random_state=0).reset_index()
    whole, early = xt.pair(rows), xt.pair(rows[rows.time < "2020-03-05"])
    assert "case" in whole.dims
    state = through_a_file(early.tailcal.monitor(1), tmp_path)
    assert_same(whole.tailcal.monitor(1, state=state), whole.tailcal.monitor(1))


def test_old_starts_are_not_read_and_a_day_may_be_run_again():
    ds = rain()
    state = ds.isel(time=slice(30)).tailcal.monitor(1)
    before = state.copy(deep=True)
    xr.testing.assert_identical(ds.isel(time=[29]).tailcal.monitor(1, state=state), before)
    rewritten = ds.where(ds.time > ds.time[29], 50)
    assert_same(rewritten.tailcal.monitor(1, state=state), ds.tailcal.monitor(1))
    xr.testing.assert_identical(state, before)


def test_each_lead_waits_for_its_observation():
    ds, state = rain(steps=3), None
    for today in [*ds.time.values[30:], ds.time.values[-1] + np.timedelta64(3, "D")]:
        known = ds.assign(obs=ds.obs.where(ds.time + ds.step <= today))
        state = known.tailcal.monitor(1, state=state)
    assert_same(state, ds.tailcal.monitor(1))


def test_skipped_days_are_passed_over_and_not_taken_up_later():
    ds = rain()
    gappy = ds.drop_isel(time=[25, 26])
    state = gappy.isel(time=slice(30)).tailcal.monitor(1)
    with pytest.warns(xt.PairingWarning, match="2 starts .* are left out"):
        assert_same(ds.tailcal.monitor(1, state=state), gappy.tailcal.monitor(1))


@pytest.mark.parametrize("kept", [None, "station"])
def test_stations_may_come_and_go(kept):
    ds, options = rain(), {"preserve_dims": kept, "resolution": 0.1}
    state = ds.isel(time=slice(20), station=[0, 1]).tailcal.monitor(1, **options)
    found = ds.isel(time=slice(20, None), station=[2, 1]).tailcal.monitor(1, state=state, **options)
    absent = ds.station == xr.where(ds.time < ds.time[20], 103, 101)
    assert_same(found, ds.assign(obs=ds.obs.where(~absent)).tailcal.monitor(1, **options))


def test_a_long_lead_is_bet_on_in_chains():
    ds, forecast = runs(np.random.default_rng(0), 1, 30, lead=5)
    assert "lag, in starts, of 5," in ds.tailcal.monitor(1, forecast=forecast).choices
    assert "lag, in starts, of 3," in ds.thin(time=2).tailcal.monitor(1, forecast=forecast).choices


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"threshold": 2}, "thresholds"),
        ({"tail": "lower"}, "tail"),
        ({"level": 0.99}, "level"),
        ({"seed": 1}, "seed"),
        ({"tolerance": 2}, "tolerance"),
        ({"alarm_on": "any"}, "its own rule"),
        ({"preserve_dims": "station"}, "kept"),
        ({"forecast": xt.Parametric("normal")}, "forecast"),
        ({"state": rain()}, "not a monitor's state"),
    ],
)
def test_other_settings_are_refused(changed, message):
    ds = rain()
    same = {"threshold": 1, "state": ds.isel(time=slice(20)).tailcal.monitor(1)}
    with pytest.raises(xt.InputError, match=message):
        ds.tailcal.monitor(**same | changed)
