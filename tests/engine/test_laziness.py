import pickle
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from helpers import computing_nothing, peak_bytes, rain
from xarray.groupers import BinGrouper

import xtailcal as xt
from xtailcal.cf import chunks as _chunks
from xtailcal.cf.storage import Storage


def test_building_any_result_computes_nothing():
    ds = rain().chunk(time=10, member=2)
    tailcal = ds.tailcal
    with computing_nothing():
        chance = tailcal.exceedance_probability(1)
        coefficients = xt.fit_emos(ds.forecast, ds.obs, censor_below=0)
        models = {
            "smooth": xt.smooth(ds.forecast),
            "emos": xt.apply_emos(coefficients, ds.forecast),
        }
        names = "excess_pit combined_ratio severity_ratio occurrence_ratio sup_distance evaluate"
        names += " binomial_test ks_test calibration_test confidence_interval"
        results = [getattr(tailcal, name)([1, 2]) for name in names.split()]
        results += [
            coefficients,
            tailcal.marginal_difference(1, x=[1]),
            tailcal.confidence_interval(1, method="bootstrap"),
            tailcal.evaluate(tailcal.quantile_threshold([0.9]), forecast=models, block="time"),
            tailcal.occurrence_ratio(1, by=chance > 0.5, weights=ds.obs + 1),
            ds.assign(p=chance).tailcal.occurrence_ratio(1, by={"p": BinGrouper([-1, 0.5, 1])}),
        ]
    for result in results:
        arrays = result.values() if isinstance(result, xr.Dataset) else [result]
        assert all(array.chunks is not None for array in arrays)
    dask.compute(*results)


class Counted:
    """An array that records which of its parts are read."""

    def __init__(self, values):
        self.values, self.reads = values, Counter()
        self.shape, self.dtype, self.ndim = values.shape, values.dtype, values.ndim

    def __getitem__(self, key):
        if self.values[key].size:
            self.reads[str(key)] += 1
        return self.values[key]


@pytest.mark.parametrize("members", [2, 5])
@pytest.mark.parametrize("save", [False, True])
def test_evaluate_reads_each_chunk_once(tmp_path, members, save):
    ds, sources = rain(), {}
    for name, chunks in ("forecast", (2, 10, 1, members)), ("obs", (2, 10, 1)):
        sources[name] = Counted(ds[name].values)
        ds[name] = ds[name].copy(data=da.from_array(sources[name], chunks, name=False))
    models = {"ecdf": "forecast", "rank": xt.Ensemble("forecast", method="rank")}
    result = ds.tailcal.evaluate(
        [-np.inf, 1, 2], forecast=models, sweep=True, preserve_dims="step", block="time"
    )
    result.to_netcdf(tmp_path / "result.nc") if save else result.compute()
    for name, source in sources.items():
        assert list(source.reads.values()) == [1] * ds[name].data.npartitions


def test_the_graph_holds_no_data_and_grows_with_the_chunks(tmp_path):
    rain(stations=40, starts=400, members=30).to_netcdf(path := tmp_path / "rain.nc")
    tasks = []
    for starts in 100, 10, 1:
        with xr.open_dataset(path, chunks={"time": starts}) as ds:
            graph = ds.tailcal.evaluate([1, 2], block="time").__dask_graph__()
            tasks.append(len(graph))
            if starts == 100:
                assert len(pickle.dumps(dict(graph))) < ds.obs.nbytes / 2
    assert (tasks[2] - tasks[1]) / 360 == pytest.approx((tasks[1] - tasks[0]) / 36, rel=0.1)


@pytest.mark.slow
def test_neither_a_file_nor_an_array_is_copied_whole(tmp_path, monkeypatch):
    monkeypatch.setattr(_chunks, "CHUNK_BYTES", 2**20)
    ds = rain(stations=100, starts=700, members=50)
    assert peak_bytes(lambda: ds.tailcal.combined_ratio([-np.inf, 1, 2])) < ds.nbytes / 4
    ds.to_netcdf(path := tmp_path / "rain.nc")
    with xr.open_dataset(path) as opened, dask.config.set(num_workers=2):
        assert peak_bytes(lambda: opened.tailcal.combined_ratio([1, 2])) < ds.nbytes / 4
        found = opened.tailcal.combined_ratio([1, 2])
    assert found.chunks is None
    xr.testing.assert_allclose(found, ds.tailcal.combined_ratio([1, 2]))


@pytest.mark.slow
@pytest.mark.parametrize(
    "saved", [{}, {"chunksizes": (3, 40, 2, 1)}], ids=["contiguous", "by member"]
)
@pytest.mark.parametrize("chunks", [None, {}])
def test_a_file_is_never_one_chunk_however_it_was_saved(tmp_path, monkeypatch, saved, chunks):
    monkeypatch.setattr(_chunks, "CHUNK_BYTES", 200)
    ds, sizes, decode = rain(), [], Storage.decode
    expected = ds.tailcal.combined_ratio([-np.inf, 1])
    ds.to_netcdf(path := tmp_path / "rain.nc", encoding={"forecast": saved})
    monkeypatch.setattr(
        Storage, "decode", lambda self, x: sizes.append(x.nbytes) or decode(self, x)
    )
    with xr.open_dataset(path, chunks=chunks) as opened:
        for data in opened, xt.pair(opened, opened):
            xr.testing.assert_allclose(
                data.tailcal.combined_ratio([-np.inf, 1]).compute(), expected
            )
    assert max(sizes) <= 1600 < ds.forecast.nbytes / 5


def test_a_result_too_large_for_memory_is_refused_before_reading():
    shape = 721, 1440, 40, 10
    dims = "latitude", "longitude", "lead", "case"
    ds = xr.Dataset(
        {"obs": (dims, da.zeros(shape)), "forecast": ((*dims, "member"), da.zeros((*shape, 9)))}
    )
    with (
        computing_nothing(),
        pytest.raises(xt.InputError, match=r"limit of 4\.00 GiB.*result-limit"),
    ):
        ds.tailcal.evaluate([1, 2], dim="case")
    with computing_nothing(), pytest.raises(xt.InputError, match="infinite threshold"):
        ds.tailcal.evaluate(-np.inf)
    with (
        dask.config.set({"xtailcal.result-limit": "1 kB"}),
        pytest.raises(xt.InputError, match="limit"),
    ):
        rain().tailcal.evaluate(1)


def test_inputs_are_never_changed():
    ds = rain()
    ds.obs[0, 0] = -0.25
    ds.forecast[0, 1] = 9.969209968386869e36
    before = ds.copy(deep=True)
    for array in ds.values():
        array.values.flags.writeable = False
    ds.tailcal.evaluate([-np.inf, 1], forecast=xt.Ensemble("forecast", censor_below=0.5), x=[1])
    xt.pair(ds.forecast, ds.obs.assign_attrs(units="m"))
    xt.fit_emos(ds.forecast, ds.obs, censor_below=0)
    xr.testing.assert_identical(ds, before)


def passes_of(work):
    """How many times `work` reads all of the forecasts of a Dataset with labels of text."""
    ds, sizes = rain(starts=200).assign_coords(name=("station", list("xyz"))), []
    blocks = ds.forecast.chunk(time=50).data
    counted = blocks.map_blocks(lambda x: sizes.append(x.size) or x, meta=blocks._meta)
    work(ds.assign(forecast=ds.forecast.copy(data=counted)))
    return sum(sizes) / ds.forecast.size


def test_saving_a_lazy_assessment_reads_the_archive_once(tmp_path):
    assert passes_of(lambda ds: xt.assess(ds, 2).to_netcdf(tmp_path / "result.nc")) == 1
    for _ in range(2):
        assert set(xt.misses(xr.open_dataset(tmp_path / "result.nc")).name) <= set("xyz")


@pytest.mark.slow
def test_a_model_is_fitted_in_at_most_three_passes():
    assert passes_of(lambda ds: xt.fit_model(ds, 2)) <= 3


def test_a_ratio_does_not_compute_chunked_positions():
    ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4, n_starts=20)).chunk(station_id=2)
    with computing_nothing():
        assert ds.tailcal.occurrence_ratio("10 mm").chunks is not None
