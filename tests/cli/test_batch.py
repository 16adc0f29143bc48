"""What a job on a cluster relies on: options from a file, results for other tools, steady input."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dask.callbacks import Callback
from helpers import rain, run

import xtailcal as xt

ESCAPE = "\x1b"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rain(starts=120).to_netcdf("data.nc")


def rows(*arguments):
    return json.loads(run(*arguments, "--json").stdout)["summary"]


def test_a_configuration_gives_what_typing_gives():
    Path("job.toml").write_text('threshold = [1, "2 mm"]\n[evaluate]\nkeep = "step"\n')
    typed = rows("evaluate", "data.nc", "-t", 1, "-t", "2 mm", "--keep", "step")
    assert rows("evaluate", "data.nc", "--config", "job.toml") == typed
    assert len(rows("assess", "data.nc", "--config", "job.toml", "-t", 3)) == 1


@pytest.mark.slow
def test_every_command_takes_a_configuration():
    Path("job.toml").write_text("threshold = 2\n")
    for arguments in (
        ("inspect", "data.nc"),
        ("evaluate", "data.nc", "-o", "result.nc"),
        ("plot", "result.nc", "-o", "plot.png"),
        ("monitor", "data.nc"),
        ("condense", "data.nc", "-o", "part.nc"),
        ("fit", "data.nc", "-o", "model.nc"),
        ("apply", "model.nc", "data.nc", "-o", "issued.nc"),
    ):
        assert run(*arguments, "--config", "job.toml").exit_code == 0, arguments
    assert xr.load_dataset("result.nc").config == "threshold = 2\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [("treshold = 2", "unknown key"), ("threshold = ", "TOML"), ("json = 1", "true or false")],
)
def test_a_bad_configuration_is_refused(text, cause):
    Path("job.toml").write_text(text)
    outcome = run("evaluate", "data.nc", "--config", "job.toml")
    assert (outcome.exit_code, cause in outcome.stderr) == (2, True)


def test_a_second_variable_is_refused():
    outcome = run("evaluate", "data.nc", "-v", "forecast", "-v", "obs", "-t", 1)
    assert (outcome.exit_code, "one variable" in outcome.stderr) == (2, True)


@pytest.mark.parametrize("chunks", [None, {"time": 50}])
def test_the_flags_spell_the_summary(chunks):
    ds = rain(starts=400)
    ds.forecast[{"step": 1}] *= 2
    result = xt.assess(ds.chunk(chunks) if chunks else ds, 2, preserve_dims="step")
    result.to_netcdf("result.nc")
    saved = xr.load_dataset("result.nc")
    status, faults = saved.verdict_status, saved.verdict_faults
    meanings = dict(zip(status.flag_values, status.flag_meanings.split(), strict=True))
    assert [meanings[code] for code in status.values.ravel()] == list(xt.summary(saved).status)
    bits = dict(zip(faults.flag_meanings.split(), faults.flag_masks, strict=True))
    assert list(faults.values.ravel() & bits["too_many_forecast"] > 0) == [False, True]


@pytest.mark.slow
def test_a_map_in_cf_order_is_the_same_map():
    values = np.random.default_rng(0).normal(size=(60, 4, 5, 6))
    dims = "time", "lat", "lon", "number"
    coords = {"time": pd.date_range("2021", periods=60), "lat": range(4), "lon": range(5)}
    grid = {"obs": (dims[:3], values[..., 0]), "forecast": (dims, values[..., 1:])}
    xr.Dataset(grid, coords).to_netcdf("grid.nc")
    command = "assess", "grid.nc", "-t", 0, "-t", 1, "--keep", "lat", "--keep", "lon"
    run(*command, "-o", "map.nc"), run(*command, "--cf-order", "-o", "cf.nc")
    released, ordered = (xr.load_dataset(name) for name in ("map.nc", "cf.nc"))
    assert ordered.occurrence_ratio.dims == ("threshold", "lat", "lon")
    assert released.occurrence_ratio.dims == ("lat", "lon", "threshold")
    pd.testing.assert_frame_equal(xt.summary(ordered).sort_index(), xt.summary(released))


def test_a_result_names_its_files_and_a_missing_month():
    for month, part in rain(starts=120).groupby("time.month"):
        part.to_netcdf(f"month_{month}.nc")
    os.remove("month_3.nc")
    outcome = run("evaluate", "month_*.nc", "-t", 1, "-o", "result.nc")
    files = xr.load_dataset("result.nc").input_files.splitlines()
    assert [Path(name).name for name in files] == sorted(map(str, Path().glob("month_*")))
    assert "2020-02-29" in outcome.stderr


@pytest.mark.slow
@pytest.mark.parametrize("command", [("assess", "-o"), ("monitor", "--state"), ("condense", "-o")])
@pytest.mark.parametrize("change", ["replaced", "removed"])
def test_an_input_that_changes_during_the_run_is_refused(command, change):
    rain(seed=1, starts=120).to_netcdf("next.nc")

    def change_input(graph):
        if Path("next.nc").exists():
            shutil.move("next.nc", "data.nc")
            if change == "removed":
                os.remove("data.nc")

    with Callback(start=change_input):
        outcome = run(command[0], "data.nc", "-t", 1, command[1], "out.nc")
    assert (outcome.exit_code, outcome.stdout, Path("out.nc").exists()) == (2, "", False)
    assert "data.nc" in outcome.stderr


def test_a_late_month_is_named():
    for month in 2, 4, 3:
        ds = rain(starts=120)
        ds.isel(time=ds.time.dt.month == month).to_netcdf("month.nc")
        outcome = run("monitor", "month.nc", "-t", 1, "--state", "state.nc")
    assert "are older than the last" in outcome.stderr
    assert "Nothing was new" not in outcome.stdout


def test_a_date_in_the_future_does_not_blind_the_monitor():
    ds = rain(starts=120)
    mistyped = np.append(ds.time.values[:59], np.datetime64("2201-03-01", "ns"))
    with pytest.warns(xt.PairingWarning, match="in the future"):
        state = xt.monitor(ds.isel(time=slice(60)).assign_coords(time=mistyped), [1])
    np.testing.assert_allclose(xt.monitor(ds, [1], state=state).evalue, xt.monitor(ds, [1]).evalue)


@pytest.mark.slow
@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is full")
@pytest.mark.parametrize(("factor", "status"), [(5, 3), (1, 2)])
def test_a_full_log_is_reported_and_does_not_hide_an_alarm(factor, status):
    ds = rain(starts=200)
    ds.assign(obs=ds.obs.copy(data=factor * ds.obs.values)).to_netcdf("data.nc")
    command = [sys.executable, "-c", "from xtailcal.cli import main; main()"]
    with open("/dev/full", "w") as full:
        done = subprocess.run([*command, "monitor", "data.nc", "-t", "2"], stdout=full, check=False)
    assert done.returncode == status


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [
        ("inspect",),
        ("assess", "--keep", "station"),
        ("assess",),
        ("monitor", "--keep", "station", "-t", 2),
    ],
)
def test_labels_do_not_control_the_terminal(command):
    ds = rain(starts=200).assign_coords(station=[f"{ESCAPE}]0;a\x07", f"{ESCAPE}[2Jb", "c\r"])
    ds.obs[{"station": 0}] *= 4
    ds.to_netcdf("data.nc")
    outcome = run(*command, "data.nc")
    assert outcome.exit_code in (0, 3)
    assert not {ESCAPE, "\x07", "\r"} & set(outcome.output)


def test_a_formula_after_a_line_break_stays_text():
    rain().assign_coords(station=["\n=1+1", "b", "c"]).to_netcdf("data.nc")
    run("evaluate", "data.nc", "-t", 1, "--keep", "station", "-o", "table.csv")
    assert "'\n=1+1" in set(pd.read_csv("table.csv").station)
