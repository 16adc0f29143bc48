"""Ensembles with ties, gaps and infinite thresholds, in any order and chunking."""

import numpy as np
import pytest
import xarray as xr
from helpers import U, ensemble_loop, rain, sup_loop, uniforms
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import xtailcal as xt
from xtailcal.engine import _graph

THRESHOLDS = [-np.inf, 0, 1, 2.5, 4, np.inf]


@st.composite
def archives(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    sizes = {dim: draw(st.integers(1, top)) for dim, top in [("a", 4), ("b", 9), ("member", 7)]}
    gaps = draw(st.sampled_from([0, 0.2, 0.7]))
    dtype = draw(st.sampled_from(["f4", "f8"]))

    def variable(dims):
        dims = draw(st.permutations(dims))
        values = rng.integers(0, 5, [sizes[dim] for dim in dims]).astype(dtype)
        array = xr.Variable(dims, np.where(rng.random(values.shape) < gaps, np.nan, values))
        if draw(st.booleans()):
            array = array.chunk({dim: draw(st.integers(1, sizes[dim])) for dim in dims})
        return array

    return xr.Dataset({"forecast": variable(list(sizes)), "obs": variable(["a", "b"])})


@settings(max_examples=60)
@given(archives(), st.booleans(), st.integers(0, 3))
def test_all_results_match_the_loop(ds, rank, seed):
    options = {"forecast": xt.Ensemble("forecast", method="rank" if rank else "ecdf"), "seed": seed}
    result = ds.tailcal.evaluate(THRESHOLDS, preserve_dims="a", **options).compute()
    pit = ds.tailcal.excess_pit(THRESHOLDS, **options).transpose("a", "b", ...).values
    chance = (
        ds.tailcal.exceedance_probability(THRESHOLDS, **options).transpose("a", "b", ...).values
    )
    plain = ds.compute().transpose("a", "b", ...)
    v = uniforms(plain.obs, seed).values

    for a, j in np.ndindex(ds.sizes["a"], len(THRESHOLDS)):
        cases = zip(plain.forecast.values[a], plain.obs.values[a], v[a], strict=True)
        p, z = np.array([ensemble_loop(x, y, THRESHOLDS[j], v, rank) for x, y, v in cases], float).T
        assert_allclose(chance[a, :, j], p, atol=1e-15)
        assert_allclose(pit[a, :, j], z, atol=1e-15)

        one, p, z = result.isel(a=a, threshold=j), p[~np.isnan(p)], z[~np.isnan(z)]
        counts = (z[:, None] <= U).sum(axis=0)
        assert (one.n_cases, one.n_exceedances) == (len(p), len(z))
        with np.errstate(all="ignore"):
            assert_allclose(one.combined_ratio, counts / p.sum())
            assert_allclose(one.severity_ratio, counts / np.float64(len(z)))
            assert_allclose(one.occurrence_ratio, len(z) / p.sum())
        if p.sum():
            assert_allclose(one.sup_distance, sup_loop(z, p.sum()), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize("position", range(4))
@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_long_sweeps_and_many_batches(monkeypatch, position, tail):
    monkeypatch.setattr(_graph, "_BATCH_BYTES", 200_000)
    ds = rain(stations=5, starts=150, steps=3, members=35)
    ds.forecast[0, ::3, :, ::2] = np.nan
    dims = ["station", "time", "step"]
    dims.insert(position, "member")
    ds["forecast"] = dims, np.ascontiguousarray(ds.forecast.transpose(*dims)), ds.obs.attrs
    sign = 1 if tail == "upper" else -1
    t = xr.DataArray((np.arange(-3, 80) / 10)[::sign], dims="threshold")

    expected = ((sign * ds.forecast > sign * t).sum("member") / ds.forecast.count("member")).sum(
        "time"
    )
    expected = (sign * ds.obs > sign * t).sum("time") / expected
    for thresholds in slice(None), slice(None, None, -1), slice(4):
        found = ds.tailcal.occurrence_ratio(t.values[thresholds], dim="time", tail=tail)
        assert_allclose(found, expected[..., thresholds])
    pits = ds.tailcal.excess_pit([-sign * np.inf, 1], tail=tail)
    assert_array_equal(pits, ds.chunk(time=7).tailcal.excess_pit([-sign * np.inf, 1], tail=tail))


def test_results_do_not_depend_on_chunks_scheduler_or_order():
    ds = rain(starts=60)
    options = {"block": {"time": 4}, "by": "time.month", "preserve_dims": "step", "x": [1, 2]}
    expected = ds.tailcal.evaluate([-np.inf, 1], sweep=[1, 2], **options)
    other = ds.transpose("member", "step", "time", "station").chunk(time=7, member=2, station=2)
    for scheduler in "sync", "threads":
        found = other.tailcal.evaluate([-np.inf, 1], sweep=[1, 2], **options)
        xr.testing.assert_allclose(found.compute(scheduler=scheduler), expected, rtol=1e-10)


def test_empty_chunks_are_harmless():
    ds = rain()
    found = ds.chunk(time=(15, 0, 25)).tailcal.evaluate(1, block="time")
    xr.testing.assert_allclose(found.compute(), ds.tailcal.evaluate(1, block="time"))


def test_uniforms_are_uniform_independent_and_follow_the_seed():
    from scipy import stats

    zeros = xr.DataArray(np.zeros(100_000), dims="case")
    v, other = uniforms(zeros).values, uniforms(zeros, 1).values
    assert stats.kstest(v, "uniform").pvalue > 1e-4
    for second in np.roll(v, 1), other, np.roll(other, 1):
        assert abs(np.corrcoef(v, second)[0, 1]) < 4 / np.sqrt(v.size)


def test_one_fifth_is_at_most_point_two():
    ds = xr.Dataset({"forecast": (("case", "member"), [[1, 2, 3, 4, 5]]), "obs": ("case", [1.5])})
    for u in [0.2], np.float32([0.2]), [0.3 - 0.1]:
        assert ds.tailcal.severity_ratio(0, u=u) == 1
    assert ds.tailcal.severity_ratio(0, u=[0.1999999]) == 0


def test_u_may_come_in_any_order():
    ds = rain()
    whole = ds.tailcal.combined_ratio(1)
    assert_allclose(ds.tailcal.combined_ratio(1, u=[0.9, 0.1, 0.9]), whole.sel(u=[0.9, 0.1, 0.9]))
    assert ds.tailcal.combined_ratio(1, u=0.5) == whole.sel(u=0.5)


def test_a_climatological_ensemble_broadcasts_against_the_cases():
    ds = rain()
    for climate in (
        ds.forecast.isel(time=0, step=0, drop=True),
        ds.forecast[0, 0, 0].drop_vars(ds.coords),
    ):
        full = climate.broadcast_like(ds.forecast).copy()
        assert_allclose(*(ds.tailcal.combined_ratio(0, forecast=x) for x in (climate, full)))
