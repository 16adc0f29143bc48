"""Damaged files, odd labels and input past the limits: each is handled, or refused at once."""

import gzip
import shutil
import warnings
import xml.dom.minidom
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from helpers import rain, run

import xtailcal as xt


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def refusal(*arguments):
    outcome = run(*arguments)
    assert outcome.exit_code == 2, outcome.output
    return outcome.stderr


@pytest.mark.parametrize("unlimited", [[], ["station"]])
@pytest.mark.parametrize("variant", ["CLASSIC", "64BIT_OFFSET", "64BIT_DATA"])
def test_a_netcdf_3_file_that_lacks_one_byte(variant, unlimited):
    rain().to_netcdf(
        "d.nc", engine="netcdf4", format=f"NETCDF3_{variant}", unlimited_dims=unlimited
    )
    assert xt.pair("d.nc").obs.count() == 240
    whole = Path("d.nc").read_bytes()
    for size in len(whole) - 1, 40:
        Path("d.nc").write_bytes(whole[:size])
        assert "truncated" in refusal("inspect", "d.nc")


def test_a_lost_zarr_chunk_is_a_gap_or_a_refusal():
    packed = {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -99}
    for name, encoding in {"floats": {}, "packed": packed}.items():
        encoding = {"obs": encoding | {"chunks": (1, 40, 2)}}
        rain().to_zarr(name, consolidated=False, encoding=encoding)
        shutil.rmtree(f"{name}/obs/c/1")
    with warnings.catch_warnings(action="ignore"):
        assert xt.pair("floats").obs.count() == 160
    assert "lacks 1 of its 3 chunks" in refusal("assess", "packed", "-t", 1)
    assert xt.pair("packed", accept="chunks").obs.count() == 240


def table(**columns):
    rows = rain().to_dataframe().reset_index()
    return rows.assign(
        **{name: np.resize(np.repeat(x, 400), len(rows)) for name, x in columns.items()}
    )


def test_a_gzip_file_that_is_cut_short():
    Path("t.gz").write_bytes(gzip.compress(table().to_csv().encode())[:-20])
    assert "cut short" in refusal("inspect", "t.gz")


@pytest.mark.slow
def test_odd_names_stay_text():
    table(**{"land/sea": ["\x1b[31mland", "a/b", "<&>"]}).to_csv("t.csv", index=False)
    outcome = run("assess", "t.csv", "-t", 1, "--by", "land/sea", "-o", "r.nc", "--plot", "p.svg")
    assert "\x1b" not in outcome.output
    assert xml.dom.minidom.parse("p.svg")
    assert xt.summary(xr.load_dataset("r.nc")).index.names == ["land/sea", "threshold"]


def test_limits():
    table(station=["A", "B", 2000 * "C"]).to_csv("t.csv", index=False)
    assert "over the limit of 1000" in refusal("inspect", "t.csv")
    rain().to_netcdf("d.nc")
    assert "over the limit" in refusal("assess", "d.nc", "-t", 1, "--sweep", "0:9:1000000000")
