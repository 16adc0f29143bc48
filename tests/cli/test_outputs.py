"""A failed run never damages an input or an earlier output."""

import os
import signal
import subprocess
import sys

import pytest
import xarray as xr
from helpers import rain, run
from matplotlib.figure import Figure


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rain().to_netcdf("data.nc")
    assert (
        run("evaluate", "data.nc", "-t", 1, "-o", "result.nc", "--plot", "plot.png").exit_code == 0
    )
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    yield
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


AGAIN = "evaluate", "data.nc", "-t", "2", "-o", "result.nc", "--plot", "plot.png"


@pytest.mark.slow
@pytest.mark.parametrize("alias", ["itself", "glob", "symlink", "link"])
def test_an_output_that_is_an_input_is_refused(alias):
    if "link" in alias:
        getattr(os, alias)("data.nc", "alias.nc")
    outcome = run(
        "evaluate",
        "d*.nc" if alias == "glob" else "data.nc",
        "-t",
        1,
        "-o",
        "alias.nc" if "link" in alias else "./data.nc",
    )
    if "link" in alias:
        os.remove("alias.nc")
    assert outcome.exit_code == 2
    assert "also an input" in outcome.stderr


@pytest.mark.slow
@pytest.mark.parametrize("writer", [(xr.Dataset, "to_netcdf"), (Figure, "savefig")])
@pytest.mark.parametrize(
    ("failure", "status"), [(KeyboardInterrupt(), 1), (OSError(28, "No space"), 2)]
)
def test_a_failure_while_writing(monkeypatch, writer, failure, status):
    def fail(self, path, **options):
        path.write_bytes(b"half a file")
        raise failure

    monkeypatch.setattr(*writer, fail)
    assert run(*AGAIN).exit_code == status


def in_process(prelude):
    script = f"{prelude}\nfrom xtailcal.cli import main\nmain()"
    return subprocess.run([sys.executable, "-c", script, *AGAIN], capture_output=True, text=True)


@pytest.mark.slow
def test_a_batch_systems_termination():
    outcome = in_process("import os\nos.fsync = lambda _: os.kill(os.getpid(), 15)")
    assert outcome.returncode == 128 + signal.SIGTERM


@pytest.mark.slow
def test_a_disk_that_really_fills():
    outcome = in_process("import resource as r\nr.setrlimit(r.RLIMIT_FSIZE, (20_000, 20_000))")
    assert outcome.returncode == 2
    assert outcome.stderr.startswith("Error: Cannot write")
