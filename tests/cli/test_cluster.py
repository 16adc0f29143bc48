"""Real worker processes, on the loopback interface."""

import os
import pickle
import pty
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from helpers import rain, run

import xtailcal as xt
from xtailcal.cli import _cluster


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "data.nc"
    rain(starts=120).to_netcdf(path)
    return path


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


def evaluate(ds):
    models = {"raw": "forecast", "smooth": xt.smooth(ds.forecast, censor_below=0)}
    return ds.tailcal.evaluate(
        [-np.inf, 1], forecast=models, preserve_dims="step", block={"time": 5}
    )


@pytest.mark.slow
def test_the_active_client_gives_the_threaded_result_though_a_worker_is_killed(
    path, cluster, tmp_path
):
    marker, parent = tmp_path / "killed", os.getpid()

    def die_once(block, block_id):
        if block_id[1] == 7 and os.getpid() != parent and not marker.exists():
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return block

    with xr.open_dataset(path, chunks={"time": 10, "member": 3}) as ds:
        expected = evaluate(ds).compute(scheduler="threads")
        doomed = ds.assign(
            obs=ds.obs.copy(data=ds.obs.data.map_blocks(die_once, meta=np.empty((0, 0, 0))))
        )
        with Client(cluster):
            xr.testing.assert_identical(evaluate(ds).compute(), expected)
            xr.testing.assert_identical(evaluate(doomed).compute(), expected)
    assert marker.exists()


@pytest.mark.slow
def test_the_command_joins_a_scheduler_from_its_own_folder(path, cluster, monkeypatch):
    monkeypatch.chdir(path.parent)
    joined = run("evaluate", path.name, "-t", 1, "--scheduler", cluster.scheduler_address)
    assert joined.stdout == run("evaluate", path, "-t", 1).stdout != ""


def test_no_data_travel_to_a_cluster_though_pairing_converts_and_gathers(tmp_path, monkeypatch):
    ds, sizes = rain(stations=60, starts=300), []
    (ds.forecast / 1000).assign_attrs(units="m").to_netcdf(fc := tmp_path / "fc.nc")
    ds.obs.isel(step=0, drop=True).to_netcdf(obs := tmp_path / "obs.nc")

    def compute(result, workers, scheduler):
        sizes.append(len(pickle.dumps(dict(result.__dask_graph__()))))
        return result.compute()

    monkeypatch.setattr(_cluster, "compute", compute)
    assert run("evaluate", fc, obs, "-t", 1, "--workers", 2).exit_code == 0
    assert sizes[0] < ds.obs.nbytes / 4


@pytest.mark.parametrize("terminal", [False, True])
@pytest.mark.slow
def test_workers_show_progress_only_on_a_terminal(path, terminal):
    reader, writer = pty.openpty() if terminal else os.pipe()
    command = [sys.executable, "-m", "xtailcal", "evaluate", path, "-t", "1", "--workers", "2"]
    outcome = subprocess.run(command, stdout=subprocess.PIPE, stderr=writer, text=True, check=True)
    os.write(writer, b".")
    shown = os.read(reader, 2**16)
    os.close(reader)
    os.close(writer)
    assert outcome.stdout == run("evaluate", path, "-t", 1).stdout
    assert b"Completed" in shown if terminal else shown == b"."
