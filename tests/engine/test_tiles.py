"""Maps: the kept dimensions are cut into tiles, which changes the memory and nothing else."""

import dask
import numpy as np
import pytest
import xarray as xr
from helpers import peak_bytes, rain

import xtailcal as xt
from xtailcal import _private
from xtailcal.cf import chunks as _chunks
from xtailcal.engine import _alignment, _tiling

RANKS = xt.Ensemble("forecast", method="rank")


def evaluate(ds, **options):
    options = {"forecast": RANKS, "preserve_dims": ["station", "step"], "u": [0.5, 1]} | options
    return ds.tailcal.evaluate([0.5, 2], **options).compute().drop_attrs(deep=False)


def time_first(**sizes):
    return rain(**sizes).transpose("time", "member", "station", "step")


@pytest.mark.slow
@pytest.mark.parametrize("block", [None, {"time": 4}])
@pytest.mark.parametrize("storage", ["memory", "dask", "contiguous", "one map a chunk"])
def test_tiles_change_no_result(tmp_path, monkeypatch, block, storage):
    ds = time_first(stations=7, starts=60)
    expected = evaluate(ds, block=block)
    monkeypatch.setattr(_tiling, "TILE_BYTES", 6000)
    monkeypatch.setattr(_tiling, "PASS_BYTES", 12000)
    monkeypatch.setattr(_tiling, "_LARGE_SUMS", 0)
    if storage in ("memory", "dask"):
        found = evaluate(ds.chunk(time=7, station=5) if storage == "dask" else ds, block=block)
    else:
        maps = {"chunksizes": (1, 5, 7, 2), "zlib": True} if storage != "contiguous" else {}
        ds.to_netcdf(tmp_path / "map.nc", encoding={"forecast": maps})
        with xr.open_dataset(tmp_path / "map.nc", chunks={}) as opened:
            found = evaluate(opened, block=block)
    xr.testing.assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("pass_bytes", "passes"), [(2**30, 1), (1, 4)])
def test_whole_maps_are_read_once_or_a_few_times(tmp_path, monkeypatch, pass_bytes, passes):
    ds, reads = time_first(stations=40, starts=20), np.zeros(20, int)
    ds.to_netcdf(tmp_path / "map.nc", encoding={"forecast": {"chunksizes": (1, 5, 40, 2)}})
    monkeypatch.setattr(_tiling, "TILE_BYTES", 3000)
    monkeypatch.setattr(_tiling, "PASS_BYTES", pass_bytes)
    backend = xr.backends.netCDF4_.NetCDF4ArrayWrapper
    read = backend.__getitem__

    def counted(self, key):
        if self.variable_name == "forecast":
            reads[key.tuple[0]] += 1
        return read(self, key)

    monkeypatch.setattr(backend, "__getitem__", counted)
    with xr.open_dataset(tmp_path / "map.nc") as opened, dask.config.set(scheduler="synchronous"):
        evaluate(opened, block={"time": 2})
    assert reads.tolist() == [passes] * 20


@pytest.mark.slow
def test_memory_beyond_the_result_does_not_grow_with_the_map(monkeypatch):
    monkeypatch.setattr(_tiling, "TILE_BYTES", 2**20)
    beyond = []
    for stations in 1000, 10_000:  # each of several tiles
        ds = time_first(stations=stations, starts=60, steps=1)
        peak = peak_bytes(lambda ds=ds: evaluate(ds, block={"time": 5}))
        beyond.append(peak - evaluate(ds, block={"time": 5}).nbytes)
    assert beyond[1] < 1.5 * beyond[0]


def test_exceedances_that_outgrow_the_limit_are_refused_as_they_are_found():
    ds = rain(stations=50, starts=400).chunk(station=10)
    with dask.config.set({"xtailcal.result-limit": "200 kB"}):
        assert ds.tailcal.sup_distance(9).compute() > 0
        lazy = ds.tailcal.sup_distance(-1)
    with pytest.raises(xt.InputError, match=r"exceedances.*raise the thresholds"):
        lazy.compute()


def test_without_private_attributes_the_results_are_the_same(tmp_path, monkeypatch):
    ds = time_first()
    expected = evaluate(ds)
    ds.to_netcdf(tmp_path / "map.nc")

    def hidden(instance, name, default):
        return default

    monkeypatch.setattr(_private, "getattr", hidden, raising=False)
    monkeypatch.setattr(_tiling, "TILE_BYTES", 6000)
    assert not _alignment.in_memory(ds.obs.variable)
    with xr.open_dataset(tmp_path / "map.nc", chunks={}) as opened:
        assert not _chunks.stored_lazily(opened.forecast)
        for data in ds, opened:
            xr.testing.assert_allclose(evaluate(data), expected, rtol=1e-9)
