import numpy as np
import pytest
from _archives import ensembles
from helpers import gaussian, rain
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt


@pytest.mark.parametrize("t", [0, 2, 6])
def test_ensembles_match_the_loop(t):
    ds, x = rain(), [0, 0.5, 3]
    members, y = ds.forecast.values.reshape(-1, 5), ds.obs.values.ravel()
    expected = []
    for excess in x:
        forecast = [np.mean(m[m > t] <= t + excess) if any(m > t) else 1 for m in members[y > t]]
        expected.append(
            np.sum((y > t) & (y <= t + excess)) / (members > t).mean(1).sum() - np.mean(forecast)
        )
    assert_allclose(ds.tailcal.marginal_difference(t, x=[f"{v / 10} cm" for v in x]), expected)


def test_at_minus_infinity_it_is_marginal_calibration():
    ds, forecast = gaussian()
    x = np.array([-1, 0, 2.0])
    expected = (ds.obs.values[:, None] <= x).mean(0) - stats.norm.cdf(
        x, ds.mu.values[:, None]
    ).mean(0)
    assert_allclose(ds.tailcal.marginal_difference(-np.inf, x=x, forecast=forecast), expected)


def test_ranks_remove_the_bias_of_a_small_perfect_ensemble():
    ds = ensembles(np.random.default_rng(0), 1, 200_000, 5)
    error = 0.5 / np.sqrt(int((ds.obs > 5).sum()))
    found = {
        method: ds.tailcal.marginal_difference(
            5, x=[1, 3], ratio="severity", forecast=xt.Ensemble("forecast", method=method)
        )
        for method in ("ecdf", "rank")
    }
    assert abs(found["rank"]).max() < 4 * error < abs(found["ecdf"]).min()
