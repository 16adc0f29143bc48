"""Each forecaster is held to the paper's conclusion, to within four standard errors."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from xarray.groupers import BinGrouper

import xtailcal as xt
from xtailcal import simulate

N = 400_000
U = xr.DataArray([0.25, 0.5, 0.75], dims="u")


def errors(simulation, name, t, ratio, truth, **options):
    """How many standard errors each value of a ratio is from `truth`."""
    ds, forecasts = simulation
    found = ds.tailcal.confidence_interval(
        t, ratio=ratio, u=U.values, forecast=forecasts[name], **options
    )
    return abs(found.estimate - truth) / ((found.upper - found.estimate) / stats.norm.ppf(0.975))


@pytest.fixture(scope="module")
def exponential():
    return simulate.exponential(N)


@pytest.fixture(scope="module")
def normal():
    return simulate.normal(N)


def thirds(ds):
    return {"delta": BinGrouper(ds.delta.quantile([0, 1 / 3, 2 / 3, 1]).values)}


@pytest.mark.parametrize("t", [0.5, 3, 8])
def test_extremist(exponential, t):
    nu, g = 1.4, 0.25
    occurrence = ((1 + g * t / nu) / (1 + g * t)) ** (1 / g)
    assert errors(exponential, "extremist", t, "severity", 1 - (1 - U) ** nu).max() < 4
    assert errors(exponential, "extremist", t, "occurrence", occurrence) < 4


def test_climatological_passes_pooled_and_fails_in_bins_where_ideal_passes(exponential):
    bins = thirds(exponential.dataset)
    assert errors(exponential, "climatological", [-np.inf, 3, 8], "combined", U).max() < 4
    assert errors(exponential, "climatological", 3, "combined", U, by=bins).min() > 4
    # Given an exceedance of t, the rate is gamma distributed with its own rate raised by t.
    truth = 3 * np.diff(stats.gamma.cdf(bins["delta"].bins, 4, scale=1 / (4 + 3)))
    assert errors(exponential, "climatological", 3, "occurrence", truth, by=bins).max() < 4
    assert errors(exponential, "ideal", [-np.inf, 3], "combined", U, by=bins).max() < 4


def test_misinformed_is_right_in_occurrence_only():
    simulation = simulate.misinformed(N)
    assert errors(simulation, "misinformed", [2, 8], "occurrence", 1).max() < 4
    assert errors(simulation, "misinformed", [2, 8], "severity", U).min() > 10
    ds, forecasts = simulation
    x = np.array([0.5, 2])
    found = ds.tailcal.marginal_difference(
        4, x=x, ratio="severity", forecast=forecasts["misinformed"]
    )
    expected = (1 + x / 4) ** -4 - (1 + x / 8) ** -4
    assert abs(found - expected).max() < 4 * 0.6 / np.sqrt(int((ds.obs > 4).sum()))


def test_tail_unfocused_is_calibrated_only_when_pooled():
    simulation = simulate.tail_unfocused(N)
    assert errors(simulation, "tail unfocused", [1, 4], "combined", U).max() < 4
    truth = xr.DataArray([2, 2 / 3], coords={"tau": [-1, 1]})
    assert errors(simulation, "tail unfocused", [1, 4], "occurrence", truth, by="tau").max() < 4


def test_optimistic_improves_with_the_threshold_but_not_given_delta():
    simulation = simulate.optimistic(N)
    ds, forecasts = simulation
    ratios = ds.tailcal.occurrence_ratio([2, 5, 20], forecast=forecasts["optimistic"]).values
    assert ratios[0] > ratios[2]
    assert errors(simulation, "optimistic", 30, "combined", U).max() < 4
    assert errors(simulation, "optimistic", 5, "occurrence", 1, by=thirds(ds))[2] > 4


def test_nonrandom_is_calibrated_from_five_on():
    simulation = simulate.nonrandom(N)
    assert errors(simulation, "non-random", [5, 8], "combined", U).max() < 4
    assert errors(simulation, "non-random", -np.inf, "combined", U).min() > 10
    assert errors(simulation, "non-random", 1, "occurrence", 1.25**-4) < 4


def test_uniform_unfocused_is_calibrated_but_not_its_tail():
    simulation, t = simulate.uniform_unfocused(N), xr.DataArray([0.1, 0.5, 0.9], dims="threshold")
    assert errors(simulation, "uniform unfocused", -1, "combined", U).max() < 4
    assert (
        errors(
            simulation, "uniform unfocused", t.values, "occurrence", (1 - t) / (0.75 - t / 2)
        ).max()
        < 4
    )


@pytest.mark.parametrize(
    ("name", "calibrated", "in_the_tail"),
    [
        ("ideal", True, True),
        ("climatological", True, True),
        ("unfocused", True, False),
        ("sign-reversed", False, False),
    ],
)
def test_normal_forecasters(normal, name, calibrated, in_the_tail):
    for t, passes in (-np.inf, calibrated), (2.5, in_the_tail):
        worst = errors(normal, name, t, "combined", U).max()
        assert worst < 4 if passes else worst > 10


def test_the_seed_decides_the_data():
    first, again, other = (simulate.normal(10, seed=seed).dataset for seed in (1, 1, 2))
    assert first.identical(again)
    assert not first.equals(other)


def test_the_sample_is_what_the_generator_writes(tmp_path):
    simulate.write_sample(tmp_path)
    paths = sorted((Path(__file__).parents[1] / "data_samples").glob("*.nc"))
    assert sum(path.stat().st_size for path in paths) < 5e6
    for path in paths:
        stored, fresh = xr.load_dataset(path), xr.load_dataset(tmp_path / path.name)
        assert "Simulated" in stored.title
        # Another processor may round a value to the neighbouring hundredth of a millimetre.
        xr.testing.assert_allclose(stored, fresh, atol=1.1e-5)

    ds = xt.pair(*map(xr.load_dataset, paths))
    assert 0.005 < ds.obs.isnull().mean() < 0.05
    assert (ds.obs == 0).mean() > 0.3
    assert ds.forecast.min() < 0
    assert xr.corr(ds.obs[0], ds.obs[1]) > 0.1
    assert ((ds.obs > ds.forecast.max("number")).mean()) > 3 / 52
