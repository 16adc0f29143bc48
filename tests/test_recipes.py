"""Each command of docs/recipes.md, on simulated files in its source's layout.

Every function writes its files, and gives the numbers of events that came and that the members
expect, as counted from the arrays that it wrote.
"""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import run, write_grib

import xtailcal as xt

PAGE = (Path(__file__).parents[1] / "docs/recipes.md").read_text()
COMMANDS = re.findall(r"^xtailcal (.*)", PAGE.replace("\\\n", " "), re.MULTILINE)
DAYS, N_MEMBERS = pd.date_range("2021-03-01", periods=12), 3


def counts(members, obs, threshold):
    """The members are the last axis."""
    chances = (members > threshold).mean(-1)
    return (obs > threshold).sum(), chances[~np.isnan(obs)].sum()


def rain(rng, *shape):
    """Odd multiples of 0.25 mm, which no rounding moves across 5 mm."""
    return 0.25 + 0.5 * np.floor(rng.gamma(0.8, 12, shape))


def euppbench(rng):
    forecasts, observations = xt.simulate.precipitation_archive(n_stations=3, n_starts=100)
    forecasts["tp6"] = forecasts.tp6.copy(data=rain(rng, *forecasts.tp6.shape) / 1000)
    observations["tp6"] = observations.tp6.copy(data=rain(rng, *observations.tp6.shape) / 1000)
    forecasts.drop_encoding().to_netcdf("ensemble_forecasts.ncdf4")
    observations.drop_encoding().to_netcdf("observations.ncdf4")
    members = forecasts.tp6.transpose(*observations.tp6.dims, "number")
    return counts(members.values, observations.tp6.values, 0.005)


def gauges(rng):
    """Daily totals at two gauges, beside the grid's points (1, 1) and (0, 3)."""
    totals = rain(rng, len(DAYS), 2)
    rows = [
        (day.date(), *place, total)
        for day, own in zip(DAYS, totals, strict=True)
        for place, total in zip([("Ash", 51.1, 6.2), ("Birch", 51.9, 7.9)], own, strict=True)
    ]
    table = pd.DataFrame(rows, columns=["date", "station", "lat", "lon", "rain (mm)"])
    table.to_csv("gauges.csv", index=False)
    return totals


def daily_fields(rng):
    """(day, member, latitude, longitude) totals in mm, and the counts at the gauges."""
    fields = rain(rng, len(DAYS), N_MEMBERS, 3, 4)
    return fields, counts(fields[:, :, [1, 0], [1, 3]].transpose(0, 2, 1), gauges(rng), 5)


def total_keys(day, member, first_hour, last_hour):
    keys = {"dataDate": int(f"{day:%Y%m%d}"), "number": member, "stepType": "accum"}
    return keys | {"stepRange": f"{first_hour}-{last_hour}"}


def ecmwf(rng):
    fields, expected = daily_fields(rng)
    Path("ecmwf").mkdir()
    for day, own in zip(DAYS, fields, strict=True):
        messages = [
            ({"paramId": 228} | total_keys(day, member, 0, hour), field * hour / 24 / 1000)
            for hour in (0, 6, 12, 18, 24)
            for member, field in enumerate(own)
        ]
        write_grib(f"ecmwf/{day:%Y%m%d}000000-enfo-ef.grib2", messages)
    return expected


def gefs(rng):
    fields, expected = daily_fields(rng)
    for number, member, step in np.ndindex(len(DAYS), N_MEMBERS, 8):
        day, first_hour, hour = DAYS[number], 6 * (step // 2), 3 * (step + 1)
        path = Path(
            f"gefs.{day:%Y%m%d}/ge{'p' if member else 'c'}{member:02}.t00z.pgrb2s.f{hour:03}"
        )
        path.parent.mkdir(exist_ok=True)
        keys = {"paramId": 228228} | total_keys(day, member, first_hour, hour)
        write_grib(path, [(keys, fields[number, member] * (hour - first_hour) / 24)])
    return expected


def weatherbench(rng):
    grid = {"longitude": np.arange(0, 360, 90.0), "latitude": [-45.0, 0, 45]}
    truth = xr.DataArray(
        rng.normal(295, 4, (len(DAYS) + 3, 4, 3)),
        {"time": pd.date_range(DAYS[0], periods=len(DAYS) + 3), **grid},
    )
    leads = pd.to_timedelta([0, 1, 2, 3], "D")
    members = xr.DataArray(
        rng.normal(295, 4, (len(DAYS), N_MEMBERS, 4, 4, 3)),
        {"time": DAYS, "number": [1, 2, 3], "prediction_timedelta": leads, **grid},
    )
    for array, path in (members, "ifs_ens.zarr"), (truth, "era5.zarr"):
        array.to_dataset(name="2m_temperature").to_zarr(path, zarr_format=2)
    obs = np.stack([truth.values[lead : lead + len(DAYS)] for lead in (1, 2)], axis=1)
    return counts(np.moveaxis(members.values[:, :, 1:3], 1, -1), obs, 298.15)


def stations(rng):
    names = ["issue time", "lead (h)", "station"]
    cases = pd.MultiIndex.from_product([DAYS, [24, 48], ["Ash", "Birch"]], names=names)
    values = rain(rng, len(cases), 5)
    pd.DataFrame(values, cases, ["obs (mm)", "ctr", "p1", "p2", "p3"]).to_csv("stations.csv")
    return counts(values[:, 1:], values[:, 0], 5)


RECIPES = [euppbench, ecmwf, gefs, weatherbench, stations]


@pytest.mark.parametrize(
    ("write", "command"),
    list(zip(RECIPES, COMMANDS, strict=True)),
    ids=[x.__name__ for x in RECIPES],
)
@pytest.mark.slow
def test_a_recipe_reports_the_events_of_its_files(write, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    observed, expected = write(np.random.default_rng(0))
    outcome = run(*shlex.split(command), "--json")
    assert outcome.exit_code == 0, outcome.output
    (row,) = json.loads(outcome.stdout)["summary"]
    assert row["n_exceedances"] == observed > 0
    assert row["expected_exceedances"] == pytest.approx(expected)
    assert "<img" in Path(f"{write.__name__}.html").read_text()


@pytest.mark.slow
def test_gauges_that_name_their_variable_otherwise_get_the_option_for_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ecmwf(np.random.default_rng(0))
    outcome = run("inspect", "ecmwf/*.grib2", "gauges.csv", "-v", "tp")
    assert outcome.exit_code == 2
    assert "give --obs rain." in outcome.output
