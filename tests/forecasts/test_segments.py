import numpy as np
import xarray as xr
from helpers import rain, uniforms
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt


def test_pits_are_drawn_over_segments_and_thresholds_move_to_the_next_point():
    ds = xr.Dataset(
        {"obs": ("case", [0.5, 1.5, 3, 9]), "p": ("threshold", [0.8, 0.4, 0.1])},
        {"threshold": [1.0, 2, 5]},
    )
    forecast, v = xt.Probabilities("p", relation="above", interpolate=None), uniforms(ds.obs).values
    chances = ds.tailcal.exceedance_probability([1, 1.2, 2, 6], forecast=forecast)
    assert_allclose(chances[0], [0.8, 0.4, 0.4, np.nan])
    expected = [np.nan, np.nan, 0.75 * v[2], 0.75 + 0.25 * v[3]]
    assert_allclose(ds.tailcal.excess_pit(1.2, forecast=forecast), expected)


def test_a_quantile_within_a_jump_states_no_probability():
    levels = {"quantile": [0.2, 0.4, 0.6, 0.8]}
    ds = xr.Dataset(
        {"q": (("case", "quantile"), [[0, 1, 2, 3.0], [0, 0, 0, 4], [0, 0, 0, 0]])}, levels
    )
    found = ds.tailcal.exceedance_probability(0, forecast=xt.Quantiles("q", interpolate=None))
    assert_allclose(found, [0.6, 0.2, np.nan])


def test_rounded_observations_move_each_point_half_a_step():
    points = np.array([-1.0, 0, 1, 2])
    ds = xr.Dataset(
        {"obs": 1.0, "p": ("threshold", stats.logistic.sf(points))}, {"threshold": points}
    )
    forecast = xt.Probabilities("p", relation="above", interpolate=None)
    found = ds.tailcal.exceedance_probability(points, forecast=forecast, resolution=0.2)
    assert_allclose(found, stats.logistic.sf(points + 0.1))


def test_ranks_of_a_mixture_are_those_of_the_pooled_members():
    ds = rain(members=6)
    halves = [ds.forecast[..., :3].rename("a"), ds.forecast[..., 3:].rename("b")]
    pair = xt.Mixture(halves, method="rank"), xt.Ensemble("forecast", method="rank")
    mixed, pooled = (ds.tailcal.evaluate([-np.inf, 2], forecast=x, block="time") for x in pair)
    for name in "combined_ratio", "independent_cases", "surplus_pvalue":
        assert_allclose(mixed[name], pooled[name], rtol=1e-5)
