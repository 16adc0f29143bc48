"""`xtailcal monitor` as a daily job."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from helpers import rain, run
from numpy.testing import assert_allclose

from xtailcal.inputs import _archives

DAILY = "monitor", "data.nc", "-t", "1mm", "--state", "state.nc"


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    """The bytes of a state that has seen half of the starts in data.nc."""
    monkeypatch.chdir(tmp_path)
    rain().isel(time=slice(20)).to_netcdf("data.nc")
    assert run(*DAILY).exit_code == 0
    rain().to_netcdf("data.nc")
    return Path("state.nc").read_bytes()


def assert_all_was_counted_once():
    assert_allclose(xr.load_dataset("state.nc").evalue, rain().tailcal.monitor([1]).evalue)


def in_process(prelude=""):
    script = f"{prelude}\nfrom xtailcal.cli import main\nmain()"
    return subprocess.Popen([sys.executable, "-c", script, *DAILY], stdout=subprocess.PIPE)


def test_a_second_run_changes_nothing():
    assert "No alarm" in run(*DAILY).stdout
    assert_all_was_counted_once()
    written = Path("state.nc").read_bytes()
    assert "Nothing was new" in run(*DAILY).stdout
    assert Path("state.nc").read_bytes() == written


@pytest.mark.slow
def test_the_status_tells_an_alarm_from_bad_input(state):
    assert run(*DAILY, "-t", "2mm").exit_code == 2
    assert Path("state.nc").read_bytes() == state
    ds = rain(starts=150)
    ds.assign(obs=ds.obs.copy(data=ds.obs + 3)).to_netcdf("data.nc")
    outcome = run(*DAILY, "--plot", "evidence.png", "--report", "alarm.html")
    assert outcome.exit_code == 3
    assert "exceedances forecast too rarely" in outcome.stdout
    assert "ALARM" in Path("alarm.html").read_text()


@pytest.mark.slow
def test_a_killed_run_leaves_the_state_whole_and_unlocked(state):
    with in_process("import os\nos.fsync = lambda _: os.kill(os.getpid(), 9)") as killed:
        assert killed.wait() == -signal.SIGKILL
    assert Path("state.nc").read_bytes() == state
    assert run(*DAILY).exit_code == 0
    assert_all_was_counted_once()


@pytest.mark.slow
def test_of_two_runs_at_once_the_second_waits():
    slowly = "import os, time\nos.fsync = lambda _: (print(flush=True), time.sleep(1))"
    with in_process(slowly) as first:
        first.stdout.readline()  # it is now about to replace the state
        assert "Nothing was new" in run(*DAILY).stdout
        assert first.wait() == 0
    assert_all_was_counted_once()


def test_a_dead_feed_can_be_made_a_failure():
    assert "valid at 2020-03-22 00:00 UTC" in run(*DAILY).stdout
    assert [run(*DAILY, "--max-age", age).exit_code for age in ("2d", "50000d")] == [4, 0]


@pytest.mark.slow
def test_a_signal_ends_a_run_that_cannot_unwind(state):
    stuck = (
        "import os, threading\n"
        "def fsync(_):\n"
        "    try:\n"
        "        print(flush=True), threading.Event().wait()\n"
        "    finally:\n"
        "        threading.Event().wait()\n"
        "os.fsync = fsync"
    )
    with in_process(stuck) as process:
        process.stdout.readline()
        process.terminate()
        assert process.wait(30) == 128 + signal.SIGTERM
    assert Path("state.nc").read_bytes() == state
    assert not list(Path().glob(".xtailcal-*"))


@pytest.mark.slow
def test_files_that_the_state_has_seen_are_not_opened_again(monkeypatch):
    ds, opened = rain(starts=30), []
    daily = "monitor", "fc_*.nc", "obs.nc", "-t", "1mm", "--state", "glob.nc"
    ds.obs.to_netcdf("obs.nc")
    for days in range(25), range(25, 30):
        for day in days:
            ds.forecast.isel(time=[day]).to_netcdf(f"fc_{day:02}.nc")
        assert run(*daily).exit_code == 0
        monkeypatch.setattr(_archives, "format_of", lambda path: opened.append(path) or "netcdf")
    assert len(opened) < 12
    assert_allclose(xr.load_dataset("glob.nc").evalue, ds.tailcal.monitor([1]).evalue)
