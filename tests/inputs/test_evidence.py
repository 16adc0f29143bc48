"""What both sides say of where, when and what must agree, and nothing is broadcast in silence."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import rain, run
from numpy.testing import assert_allclose, assert_array_equal

import xtailcal as xt

HOUR = np.timedelta64(1, "h")
DAYS = pd.date_range("2020-01-01", periods=4)


def series(members=False, times=DAYS, **coords):
    array = xr.DataArray(np.arange(len(times), dtype=float), {"time": times}, name="tp")
    return (array.expand_dims(member=3) if members else array).assign_coords(coords)


def sites(numbers, members=False, dim="spot_index", **coords):
    """Each site's value is its number."""
    values = xr.DataArray(np.tile(np.float64(numbers), (4, 1)), {"time": DAYS}, ["time", dim])
    values = values.assign_coords({name: (dim, labels) for name, labels in coords.items()})
    values = values.assign_coords({dim: np.arange(len(numbers))}) if dim != "values" else values
    return (values.expand_dims(member=2) if members else values).rename("tp")


def level(value, units):
    return (), value, {"units": units, "positive": "down"}


CONTRADICTIONS = {
    "level 'p' 85000 Pa": ({"isobaricInhPa": 500.0}, {"p": level(85000, "Pa")}),
    "level 'height' 100 m": (
        {"heightAboveGround": 10.0},
        {"height": ((), 100.0, {"standard_name": "height", "units": "m"})},
    ),
    "445 km": ({"lat": 46.0, "lon": 6.0}, {"latitude": 50.0, "longitude": 6.0}),
    "'wmo_id' 03001": ({"wmo_id": "03001"}, {"wmo_id": "03002"}),
}


@pytest.mark.parametrize("message", CONTRADICTIONS)
def test_a_contradiction_is_refused_with_or_without_pair(message):
    ours, theirs = CONTRADICTIONS[message]
    forecast, obs = series(True, **ours), series(**theirs)
    with pytest.raises(xt.InputError, match=message):
        xt.pair(forecast, obs)
    with pytest.raises(xt.InputError, match=message):
        forecast.to_dataset().tailcal.evaluate(1, obs=obs)
    with pytest.raises(xt.InputError, match=message):
        xt.fit_emos(forecast, obs)


@pytest.mark.parametrize("message", list(CONTRADICTIONS)[:3])
def test_a_contradiction_within_one_dataset_is_named(message):
    ours, theirs = CONTRADICTIONS[message]
    ds = xr.Dataset({"forecast": series(True, **ours), "obs": series(**theirs)})
    with pytest.raises((xt.InputError, xt.PairingWarning), match="A forecast at"):
        ds.tailcal.evaluate(1)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ({"isobaricInhPa": 850.0}, {"p": level(85000, "Pa")}),
        (
            {"heightAboveGround": 2.0},
            {"height": ((), 1.5, {"standard_name": "height", "units": "m"})},
        ),
        ({"lat": 46.0, "lon": 359.95}, {"latitude": 46.1, "longitude": 0.05}),
        ({"altitude": 400.0, "expver": "0001"}, {"altitude": 650.0, "expver": "0005"}),
        ({"station": 6447}, {"station": "06447"}),
    ],
    ids=str,
)
def test_what_may_differ_in_a_sound_pair(ours, theirs):
    assert_array_equal(xt.pair(series(True, **ours), series(**theirs)).obs, range(4))


DOUBTS = {
    "distance": (series(True, lat=46.0, lon=6.0), series(lat=46.5, lon=6.0)),
    "river": (series(True, river="Rhone"), series(river="Loire")),
    "system": (series(True).expand_dims(system=[4, 5]), series()),
    "standard_name": (
        series(True).assign_attrs(standard_name="air_temperature"),
        series().assign_attrs(standard_name="dew_point_temperature"),
    ),
    "cell_methods": (
        series(True).assign_attrs(cell_methods="time: point"),
        series().assign_attrs(cell_methods="area: mean time: mean"),
    ),
    "ahead": (series(True, ahead=24 * HOUR), series()),
    "lead": (series(True).rename(time="init"), series()),
    "spot_index": (sites([1, 2], True, wmo_id=["a", "b"]), sites([1, 2])),
}


@pytest.mark.slow
@pytest.mark.parametrize("key", DOUBTS)
def test_a_doubt_is_warned_of_once_recorded_and_can_be_accepted(key, tmp_path):
    with pytest.warns(xt.PairingWarning, match=f'accept="{key}"') as caught:
        result = xt.pair(*DOUBTS[key]).tailcal.evaluate(1)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assumption = result.attrs["assumptions"]
    assert str(caught[0].message).startswith(assumption[:-1])
    assert xt.pair(*DOUBTS[key], accept=key).tailcal.evaluate(1).attrs["assumptions"] == assumption

    paths = tmp_path / "fc.nc", tmp_path / "obs.nc"
    for array, path in zip(DOUBTS[key], paths, strict=True):
        array.to_netcdf(path)
    notes = run("evaluate", *paths, "-t", 1).stderr.splitlines()
    assert len(notes) == 1
    assert f"--accept {key}" in notes[0]
    assert run("evaluate", *paths, "-t", 1, "--accept", key).stderr == ""
    assert assumption in " ".join(run("inspect", *paths).stdout.split())


@pytest.mark.parametrize(
    "coords",
    [
        {"extra": ("extra", [500, 850], {"units": "hPa"})},
        {"extra": ("extra", [1, 2], {"long_name": "lead time"})},
        {"extra": ("extra", [1, 2], {"axis": "Z"})},
        {"extra": DAYS[:2]},
        {"lat": ("extra", [1.0, 2]), "lon": ("extra", [1.0, 2])},
    ],
    ids=str,
)
def test_a_dimension_that_says_where_or_when_is_never_broadcast(coords):
    forecast = series(True).expand_dims(extra=2).assign_coords(coords)
    with pytest.raises(xt.InputError, match="extra"):
        xt.pair(forecast, series())
    with pytest.raises(xt.InputError, match="extra"):
        xr.Dataset({"forecast": forecast, "obs": series()}).tailcal.evaluate(1)


def test_following_the_advice_on_an_unknown_lead_gives_the_right_pair():
    forecast = series(True, DAYS[:2]).expand_dims(ahead=[24, 48])
    with pytest.warns(xt.PairingWarning, match=r'roles={"ahead": "lead"}'):
        xt.pair(forecast, series())
    with pytest.raises(xt.InputError, match=r'units={"ahead": "UNITS"}'):
        xt.pair(forecast, series(), roles={"ahead": "lead"})
    ds = xt.pair(forecast, series(), roles={"ahead": "lead"}, units={"ahead": "hours"})
    assert ds.obs.transpose("time", "ahead").values.tolist() == [[1, 2], [2, 3]]


def test_levels_are_matched_under_another_name_and_in_other_units():
    forecast = series(True).expand_dims(isobaricInhPa=[500.0, 850])
    forecast.isobaricInhPa.attrs["units"] = "hPa"
    obs = xr.DataArray([850.0, 700, 500], {"plev": ("plev", [85e3, 7e4, 5e4], {"units": "Pa"})})
    ds = xt.pair(forecast, obs.expand_dims(time=DAYS))
    assert_array_equal(ds.obs.isel(time=0), [500, 850])


def test_a_dimension_named_like_a_level_may_still_hold_quantiles():
    forecast = series().expand_dims(level=[0.1, 0.9]) + xr.DataArray([-1, 1], dims="level")
    ds = xt.pair(forecast.rename("tp"), series())
    quantiles = xt.Quantiles("forecast", quantile_dim="level")
    assert ds.tailcal.exceedance_probability(0, forecast=quantiles)[0] == 0.5


LATITUDES = np.array([0, 50.0, 50.2, 50.4, 50.6])
NAMES = np.array(["", "Ayr", "Bath", "Cork", "Deal"])


def at(numbers, shift=0.0):
    return {"lat": LATITUDES[numbers] + shift, "lon": np.zeros(len(numbers))}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize("dim", ["spot_index", "station", "point", "values"])
@pytest.mark.parametrize("theirs", [[1, 2, 3], [3, 1, 2], [2, 3], [4, 3, 2, 1], [1, 2, 4]], ids=str)
@pytest.mark.parametrize(
    "evidence",
    [
        lambda numbers, _: {"wmo_id": [f"0{n}" for n in numbers]},
        lambda numbers, _: {"name": NAMES[numbers]},
        lambda numbers, _: at(numbers),
        lambda numbers, _: at(numbers) | {"wmo_id": ["01" if n == 1 else "None" for n in numbers]},
    ],
    ids=["id", "name", "position", "partly set id"],
)
def test_an_id_or_a_position_beats_an_index_that_only_counts(dim, theirs, evidence):
    ours = [1, 2, 3]
    ds = xt.pair(
        sites(ours, True, dim, **evidence(ours, 0)),
        sites(theirs, False, dim, **evidence(theirs, 0)),
    )
    assert ds.obs[0].values.tolist() == [n for n in ours if n in theirs]
    assert_array_equal(ds.obs, ds.forecast[0])


def test_grid_points_some_kilometres_off_still_find_their_stations():
    ds = xt.pair(sites([1, 2, 3], True, **at([1, 2, 3], 0.03)), sites([3, 1, 2], **at([3, 1, 2])))
    assert ds.obs[0].values.tolist() == [1, 2, 3]


def test_equal_ids_far_apart_are_refused():
    forecast, obs = sites([1, 2], True, **at([1, 2])), sites([1, 2], **at([1, 2], 4))
    with pytest.raises(xt.InputError, match="445 km"):
        xt.pair(*(x.rename(spot_index="site").assign_coords(site=[7, 9]) for x in (forecast, obs)))


@pytest.mark.parametrize("labelled", [False, True])
def test_curvilinear_grids_must_be_the_same(labelled):
    y, x = np.mgrid[:3, :4] / 10

    def grid(shift):
        coords = {"lat": (("y", "x"), 50 + y + shift), "lon": (("y", "x"), x)}
        coords |= {"y": range(3), "x": range(4)} if labelled else {}
        return xr.DataArray(y, coords, ["y", "x"], name="tp")

    assert_allclose(
        xt.pair(grid(0).expand_dims(member=2), grid(1e-6).T).obs.T.T.transpose("y", "x"), y
    )
    with pytest.raises(xt.InputError, match='interpolate="nearest"'):
        xt.pair(grid(0).expand_dims(member=2), grid(0.05))


def summed(hours, members=False, stamp="end"):
    first = DAYS.values - (hours * HOUR if stamp == "end" else 0 * HOUR)
    ds = series(members).to_dataset()
    ds.time.attrs["bounds"] = "time_bnds"
    return ds.assign(time_bnds=(("time", "nv"), np.stack([first, first + hours * HOUR], 1)))


def test_bounds_must_be_equally_long_and_decide_the_match(tmp_path):
    summed(24, True).to_netcdf(tmp_path / "fc.nc", encoding={"time": {"units": "hours since 2020"}})
    with pytest.raises(xt.InputError, match="over 24 h and the observations over 6 h"):
        xt.pair(tmp_path / "fc.nc", summed(6))
    assert list(xt.pair(summed(24, True), summed(24)).coords) == ["time"]
    with pytest.warns(xt.PairingWarning, match="Dropped 1"):
        ds = xt.pair(summed(24, True), summed(24, stamp="start"))
    assert_array_equal(ds.obs, ds.forecast[0] - 1)


def test_starts_and_leads_that_agree_cannot_hide_another_valid_time():
    ds = rain().assign_coords(valid_time=lambda ds: ds.time + ds.step)
    late = ds.obs.assign_coords(valid_time=ds.valid_time + 24 * 365 * HOUR)
    with pytest.raises(xt.InputError, match=r"forecast for 2020-02-11.*observation for 2021-02-10"):
        xt.pair(ds.forecast, late)
    with pytest.raises(xt.InputError, match=r"forecast for 2020-02-11.*observation for 2020-02-12"):
        ds.isel(step=0).tailcal.evaluate(1, obs=ds.obs.isel(step=1))


def test_one_rule_chooses_the_observations(tmp_path):
    ds = rain().assign(observed=lambda ds: ds.obs + 9)
    ds.to_netcdf(path := tmp_path / "both.nc")
    assert ds.tailcal.quantile_threshold(0).max() == 0
    assert xt.pair(ds, ds).obs.min() == 0
    assert "observations  obs" in run("inspect", path).stdout


def test_a_list_of_cases_is_matched_by_station_and_times_together():
    ds = rain()
    forecast = ds.forecast.stack(case=["station", "time", "step"]).reset_index("case")
    obs = ds.obs.stack(case=["step", "time", "station"]).reset_index("case")
    assert_array_equal(xt.pair(forecast, obs).obs, ds.obs.values.ravel())
