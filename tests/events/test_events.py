"""Events against slow, obvious loops, and what verdicts make of them."""

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import xtailcal as xt
from xtailcal.cli import main

HOWS = {"mean": np.mean, "sum": np.sum, "max": np.max, "min": np.min}
HOWS["count"] = lambda x, axis: np.where(np.isnan(x).any(axis), np.nan, np.sum(x > 0, axis))


def paired(seed=0, n=6, days=(1, 2, 3, 4), units="K", **places):
    places = places or {"station": list("abcde")}
    coords = {"time": pd.date_range("2021", periods=n), "step": pd.to_timedelta(days, "D")} | places
    values = np.random.default_rng(seed).normal(size=[*map(len, coords.values()), 4])
    dims, attrs = list(coords), {"units": units}
    variables = {
        "forecast": ([*dims, "member"], values[..., 1:], attrs),
        "obs": (dims, values[..., 0], attrs),
    }
    return xr.Dataset(variables, coords)


def with_gaps(ds):
    rng = np.random.default_rng(1)
    forecast = ds.forecast.where(rng.random(ds.forecast.shape) > 0.03)
    has_members = ds.obs.copy(data=rng.random(ds.obs.shape) > 0.1)
    obs = ds.obs.where(rng.random(ds.obs.shape) > 0.25)
    return xr.Dataset({"forecast": forecast.where(has_members), "obs": obs})


def stacked(ds, *dims):
    """(*dims, member), with the observation as the last member."""
    members = ds.forecast.transpose(*dims, "member").values
    return np.concatenate([members, ds.obs.transpose(*dims).values[..., None]], axis=-1)


@pytest.mark.parametrize("how", HOWS)
@pytest.mark.parametrize("chunks", [None, {"time": 4, "station": 2, "member": 2}])
def test_both_sides_are_aggregated_over_the_same_stations(how, chunks):
    ds = with_gaps(paired(n=30))
    values, wanted = stacked(ds, "time", "step", "station"), np.full((30, 4, 4), np.nan)
    for case in np.ndindex(30, 4):
        own = values[case]
        own = own[~np.isnan(own[:, -1]) & ~np.isnan(own[:, :-1]).all(axis=1)]
        if len(own) >= 2.5:
            wanted[case] = HOWS[how](own, axis=0)
    got = xt.aggregate(ds.chunk(chunks) if chunks else ds, how, over="station")
    np.testing.assert_allclose(stacked(got, "time", "step"), wanted)
    assert 5 < np.isnan(wanted[..., -1]).sum() < 60


@pytest.mark.parametrize("how", ["mean", "max", "count"])
def test_a_radius_reaches_across_the_date_line_and_the_pole(how):
    lat, lon = np.array([90.0, 85, 80, 75]), np.arange(-180.0, 180, 15)
    ds = paired(n=2, days=[1], lat=lat, lon=lon)
    phi, lam = (np.radians(x).ravel() for x in np.meshgrid(lat, lon, indexing="ij"))
    haversine = np.sin((phi - phi[:, None]) / 2) ** 2
    haversine += np.cos(phi) * np.cos(phi[:, None]) * np.sin((lam - lam[:, None]) / 2) ** 2
    is_near = 2 * 6371 * np.arcsin(np.sqrt(haversine)) <= 1200
    values = stacked(ds, "lat", "lon", "time", "step").reshape(len(phi), -1)
    if how == "mean":
        wanted = [np.average(values[x], axis=0, weights=np.cos(phi[x])) for x in is_near]
    else:
        wanted = [HOWS[how](values[x], axis=0) for x in is_near]
    got = stacked(
        xt.aggregate(ds.chunk(lon=5), how, radius="1200 km"), "lat", "lon", "time", "step"
    )
    np.testing.assert_allclose(got.reshape(len(phi), -1), wanted)


def test_a_radius_joins_stations():
    positions = {
        "lat": ("station", [0.0, 0, 0, 40, 0]),
        "lon": ("station", [179.8, -179.9, 0, 0, 0.5]),
    }
    ds = paired().assign_coords(positions)
    got = xt.aggregate(ds, "sum", radius="35 miles").obs
    wanted = [ds.obs.sel(station=list(x)).sum("station") for x in ("ab", "ab", "ce", "d", "ce")]
    np.testing.assert_allclose(got.transpose("station", ...), wanted)


def test_regions_may_overlap_and_come_in_any_form():
    ds = paired(lat=[0.0, 30, 60], lon=[0.0, 10])
    north, west = ds.lat > 10, (ds.lon < 5) & (ds.lat > -1)
    weights = np.cos(np.radians(ds.lat))
    wanted = [ds.obs.where(x).weighted(weights).mean(["lat", "lon"]) for x in (north, west)]
    masks = xr.concat(xr.broadcast(north, west), "region").assign_coords(
        names=("region", ["N", "W"])
    )
    for regions in {"N": north, "W": west}, masks.rename(lat="latitude")[:, ::-1]:
        got = xt.aggregate(ds, "mean", regions=regions).obs
        np.testing.assert_allclose(got.sel(region=["N", "W"]).transpose("region", ...), wanted)
    labelled = paired().assign_coords(basin=("station", ["x", "y", "x", "", "y"]))
    got = xt.aggregate(labelled, "max", regions="basin").obs
    assert list(got.region) == ["x", "y"]
    np.testing.assert_array_equal(got[..., 0], labelled.obs[..., [0, 2]].max("station"))


def test_a_window_needs_all_its_leads():
    ds = with_gaps(paired(days=(1, 2, 3, 5, 6, 7, 8)))
    got = xt.aggregate(ds, "sum", window="3D").obs
    assert list(got.step.dt.days) == [3, 7, 8]
    wanted = ds.obs.where(ds.forecast.count("member") > 0).rolling(step=3).sum()
    np.testing.assert_allclose(got, wanted.sel(step=got.step))


def test_a_value_that_reads_as_the_threshold_has_no_excess_and_a_sum_does_not_pass_it():
    ds = paired(n=1, days=[1], units="mm", station=["a", "b"]) * 0 + xr.DataArray(
        [0.1, 0.2], dims="station"
    )
    ds = ds.astype("f4").map(lambda x: x.assign_attrs(units="mm"))
    assert xt.excess(ds, "0.0001 m").obs.values.ravel()[0] == 0
    for own in ds, ds.astype("f8").round(1):
        assert xt.evaluate(xt.aggregate(own, "sum", over="station"), 0.3).n_exceedances == 0


def test_an_excess_in_kelvin_is_a_difference():
    ds = xt.excess(paired(n=50) + 273.15, "0 degC")
    assert xt.evaluate(ds, "1 degC").n_exceedances == (paired(n=50).obs > 1).sum()


def test_several_thresholds_are_judged_apart():
    ds = paired(n=50)
    result = xt.assess(xt.aggregate(xt.excess(ds, [0, 1]), "max", over="station"))
    wanted = [(ds.obs.max("station") > t).sum() for t in (0, 1)]
    np.testing.assert_array_equal(result.n_exceedances.sel(excess_over=["0 K", "1 K"]), wanted)


@pytest.mark.parametrize("how", ["all", "any"])
def test_a_compound_event_matches_members_and_cases_by_label(how):
    heat, rain = (
        paired(seed, n=40, units=u).assign_coords(member=[1, 2, 3])
        for seed, u in enumerate(["K", "mm"])
    )
    other = rain.isel(member=[2, 0, 1], time=slice(1, None)).rename(member="number", station="site")
    with pytest.warns(xt.PairingWarning, match="39 labels of 'time'"):
        event = xt.compound([xt.excess(heat, 0.5), xt.excess(other, 0, tail="lower")], how)
    wanted = ((heat > 0.5) & (rain < 0)) if how == "all" else ((heat > 0.5) | (rain < 0))
    dims = "time", "step", "station"
    np.testing.assert_array_equal(stacked(event, *dims) > 0, stacked(wanted, *dims)[1:])
    assert xt.assess(event).n_exceedances == wanted.obs[1:].sum()


def test_every_model_is_made_into_the_event_lazily():
    ds = paired(n=60)
    models = {
        "all": ds.forecast,
        "two": ds.forecast.isel(member=[0, 1]),
        "one": ds.forecast[..., 0],
    }
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("computed")):
        event = xt.aggregate(xt.excess(xt.pair(models, ds.obs).chunk(time=20), 0), "min", window=2)
    result = xt.compare(event).compute()
    wanted = (ds.forecast[..., :2].rolling(step=2).min() > 0).mean("member").sum()
    assert result.expected_exceedances.sel(model="two") == pytest.approx(wanted.item())
    assert set(xt.summary(result)["event"]) == {
        "minimum in 2 steps of the excess of the variable over 0 K"
    }


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda ds: xt.aggregate(ds.rename(member="quantile"), "max", over="station"),
            "no members",
        ),
        (lambda ds: xt.aggregate(ds.isel(member=0), "max", over="station"), "go together"),
        (lambda ds: xt.aggregate(ds.isel(step=0), "max", window="2D"), "different starts"),
        (lambda ds: xt.aggregate(ds, "max", over="time"), "different starts"),
        (lambda ds: xt.aggregate(ds, "max", window="36h"), "multiple of their spacing"),
        (lambda ds: xt.aggregate(ds, "max", radius=50), "latitudes and longitudes"),
        (lambda ds: xt.aggregate(ds, "max"), "Say what to aggregate"),
        (lambda ds: xt.aggregate(ds, "max", regions={"x": ds.station == "z"}), "region 'x'"),
        (lambda ds: xt.compound([ds, ds]), "results of excess"),
        (lambda ds: xt.compound([xt.excess(x, 0) for x in (ds, ds.isel(member=[0]))]), "'member'"),
    ],
)
def test_what_cannot_be_an_event_is_refused(call, message):
    with pytest.raises(xt.InputError, match=message):
        call(paired())


def test_members_are_rounded_like_the_observations_on_request():
    ds = paired(n=200)
    ds["obs"] = ds.obs.round()
    with pytest.warns(xt.PairingWarning, match='resolution="auto"'):
        assert xt.occurrence_ratio(xt.excess(ds, 1), 0) < 0.6
    assert xt.occurrence_ratio(xt.excess(ds, 1, resolution="auto"), 0) == pytest.approx(1, abs=0.2)


def test_default_thresholds_of_a_count_lie_below_its_largest_value():
    ds = paired(n=200, station=["a", "b"])
    result = xt.assess(xt.aggregate(ds, "count", over="station"))
    assert list(result.threshold) == [1]
    assert result.n_exceedances == (ds.obs > 0).all("station").sum()


def test_default_blocks_allow_for_windows_that_overlap():
    ds = paired(n=600, days=range(1, 9))  # whose observations, being drawn apart, show no overlap
    event = xt.aggregate(ds, "sum", window="8D")
    assert xt.assess(ds.isel(step=[7]), 0).attrs["block"] == '{"time": 6}'
    assert xt.assess(event, 0).attrs["block"] == '{"time": 21}'


@pytest.mark.slow
def test_a_fault_of_an_aggregate_points_to_dependence_and_not_to_fit(tmp_path):
    ds = paired(n=300, days=[1])
    ds["obs"] = ds.obs * 0 + ds.obs.isel(station=0, drop=True)
    result = xt.assess(xt.aggregate(ds, "mean", over="station"))
    assert "dependence between places" in xt.summary(result)["note"].iloc[0]
    xt.report(result, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text()
    assert "mean over station of" in page
    assert "cannot mend" in page
    assert "xtailcal fit does both" not in page


@pytest.mark.parametrize(
    "names",
    [
        ("u10", "v10"),
        ("10m_u_component_of_wind", "10m_v_component_of_wind"),
        ("uas", "vas"),
        ("x_wind_10m", "y_wind_10m"),
        ("eastward_wind", "northward_wind"),
    ],
)
def test_wind_speed_comes_from_its_components_on_either_side(names):
    u, v = paired(0, units="m s-1"), paired(1, units="m s-1")
    in_knots = (v.obs * 3600 / 1852).assign_attrs(units="kt")
    forecast = xr.Dataset(dict(zip(names, [u.forecast, v.forecast], strict=True)))
    ds = xt.pair(forecast, xr.Dataset({"U": u.obs, "V": in_knots}), "wind_speed")
    xr.testing.assert_allclose(ds, np.hypot(u, v))


def test_true_and_false_are_numbers():
    ds = paired(n=50) > 1
    assert xt.assess(ds).n_exceedances == ds.obs.sum()


def run(*arguments):
    return CliRunner().invoke(main, [str(x) for x in arguments])


@pytest.mark.slow
def test_the_command_forms_the_same_events(tmp_path):
    heat, rain = paired(0, n=60), paired(1, n=60, units="mm")
    for side in "forecast", "obs":
        xr.Dataset({"t2m": heat[side], "tp": rain[side]}).to_netcdf(tmp_path / f"{side}.nc")
    files = tmp_path / "forecast.nc", tmp_path / "obs.nc", "-o", tmp_path / "r.nc"
    hot, dry = "excess(0K, variable=t2m)", "excess(1mm, tail=lower, variable=tp)"
    event = f"all(min({hot}, window=2D), min({dry}, window=2D))"
    done = run("assess", *files, "--event", event)
    assert "The event is the joint minimum in 2 days of the excess of t2m over 0 K" in done.stdout
    both = ((heat.obs > 0) & (rain.obs < 1)).rolling(step=2).min()
    assert xr.load_dataset(tmp_path / "r.nc").n_exceedances == both.sum()

    record = paired(2, n=2000, days=[0]).obs.isel(step=0, drop=True)
    record.assign_coords(time=record.time - pd.Timedelta("3000D")).to_netcdf(tmp_path / "c.nc")
    asked = "-v", "t2m", "-q", 0.9, "--climatology", tmp_path / "c.nc"
    for command in "assess", "evaluate":
        assert run(command, *files, *asked, "--event", "max(over=station)").exit_code == 0
        wanted = heat.obs.max("station") > record.max("station").quantile(0.9)
        assert xr.load_dataset(tmp_path / "r.nc").n_exceedances == wanted.sum()


@pytest.mark.parametrize(
    "event", ["max", "max(", "median(over=x)", "max(radius=1) x", "max(tail=lower)"]
)
def test_the_command_refuses_an_event_that_it_cannot_read(event):
    done = run("assess", "f.nc", "--event", event)
    assert done.exit_code == 2
    assert "--event" in done.stderr
