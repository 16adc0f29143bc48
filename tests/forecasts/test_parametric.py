import numpy as np
import pytest
import xarray as xr
from helpers import uniforms
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt


@pytest.fixture
def ds():
    rng = np.random.default_rng(0)
    values = {
        "mu": rng.normal(size=200),
        "s": rng.uniform(0.5, 2, 200),
        "obs": rng.normal(1, 2, 200),
    }
    return xr.Dataset({name: ("case", x) for name, x in values.items()})


def check(ds, forecast, cdf, t, tail, y=None):
    """Compare with the paper's definition, for a distribution function that may jump."""
    y, v = ds.obs.values if y is None else y, uniforms(ds.obs).values

    def before(x):
        return cdf(x - 1e-11)

    with np.errstate(all="ignore"):
        if tail == "upper":
            chance, exceeds = 1 - cdf(t), y > t
            pit = (before(y) + v * (cdf(y) - before(y)) - cdf(t)) / chance
        else:
            chance, exceeds = before(t), y < t
            pit = (before(t) - cdf(y) + v * (cdf(y) - before(y))) / chance
    options = {"forecast": forecast, "tail": tail}
    chance = np.broadcast_to(chance, y.shape)
    assert_allclose(ds.tailcal.exceedance_probability(t, **options), chance, atol=1e-9)
    expected = np.where(exceeds, np.where(chance > 0, pit, 1), np.nan)
    sound = (chance == 0) | (chance > 1e-4)  # elsewhere these differences have lost their digits
    assert_allclose(ds.tailcal.excess_pit(t, **options)[sound], expected[sound], atol=1e-6)


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize(
    ("family", "params", "law"),
    [
        ("normal", {}, stats.norm),
        ("logistic", {}, stats.logistic),
        *(
            ("gev", {"shape": x}, lambda x=x, **kw: stats.genextreme(-x, **kw))
            for x in (-0.3, 0, 1e-12, 0.3)
        ),
        *(
            ("gpd", {"shape": x}, lambda x=x, **kw: stats.genpareto(x, **kw))
            for x in (-0.3, 0, 0.3)
        ),
        ("gamma", {"a": 2}, lambda **kw: stats.gamma(2, **kw)),
        (stats.t, {"df": 3}, lambda **kw: stats.t(3, **kw)),
        (stats.t(3), {}, lambda **kw: stats.t(3, **kw)),
    ],
)
def test_families_agree_with_scipy(ds, family, params, law, tail):
    forecast = xt.Parametric(family, loc="mu", scale="s", **params)
    for t in -np.inf, 0.7, np.inf:
        check(ds, forecast, law(loc=ds.mu.values, scale=ds.s.values).cdf, t, tail)


def test_scipys_distribution_classes(ds):
    check(
        ds,
        xt.Parametric(stats.Normal, mu="mu", sigma="s"),
        stats.norm(ds.mu, ds.s).cdf,
        0.5,
        "upper",
    )
    check(ds, xt.Parametric(stats.Normal(mu=1, sigma=2)), stats.norm(1, 2).cdf, 0.5, "lower")


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("t", [-1, 0, 1, 3, 4])
def test_censoring_truncation_and_discrete_laws(ds, t, tail):
    law = stats.logistic(ds.mu.values, ds.s.values)
    params = {"loc": "mu", "scale": "s"}
    check(
        ds,
        xt.Parametric("logistic", censor_below=0, censor_above=3, **params),
        lambda x: np.where(x < 0, 0, np.where(x >= 3, 1, law.cdf(x))),
        t,
        tail,
        y=ds.obs.values.clip(0, 3),
    )
    truncated = xt.Parametric("logistic", truncate_below=0, **params)
    check(ds, truncated, lambda x: np.maximum(law.cdf(x) - law.cdf(0), 0) / law.sf(0), t, tail)
    counts = ds.assign(obs=abs(ds.obs).round())
    check(counts, xt.Parametric("poisson", mu="s"), stats.poisson(ds.s.values).cdf, t, tail)


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("family", ["normal", "logistic", "laplace"])
def test_a_zero_scale_is_a_point_mass(ds, family, tail):
    whole = ds.round()
    forecast = xt.Parametric(family, loc="mu", scale=0)
    check(whole, forecast, lambda x: 1.0 * (x >= whole.mu.values), 0, tail)


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("t", [-1, 0, 1])
def test_mixtures_and_custom_functions_with_jumps(ds, t, tail):
    ds = ds.assign(obs=ds.obs.clip(0).round(1), wet=ds.s / 2)
    ds["members"] = ("case", "member"), np.random.default_rng(1).integers(0, 20, (200, 4)) / 10

    def cdf(x, wet, s):
        return np.where(x < 0, 0, 1 - wet * np.exp(-np.maximum(x, 0) / s))

    def exact(x):
        return cdf(x, ds.wet.values, ds.s.values)

    parts = [xt.Parametric("expon", scale="s"), xt.Parametric("normal", scale=0)]
    mixture = xt.Mixture(parts, weights=["wet", 1 - ds.wet])
    check(ds, mixture, exact, t, tail)
    check(ds, xt.Custom(cdf=cdf, wet="wet", s="s"), exact, t, tail)
    check(ds, xt.Custom(sf=lambda x, **kw: 1 - cdf(x, **kw), wet="wet", s="s"), exact, t, tail)
    nested = xt.Mixture([mixture, "members"], weights=[1, 3])
    check(
        ds, nested, lambda x: exact(x) / 4 + 0.75 * (x >= ds.members.values.T).mean(axis=0), t, tail
    )


@pytest.mark.parametrize(
    ("forecast", "t", "y", "expected"),
    [
        (
            xt.Parametric("normal"),
            40,
            40.01,
            1 - np.exp(stats.norm.logsf(40.01) - stats.norm.logsf(40)),
        ),
        (xt.Parametric("logistic"), 2000, 2001, 1 - np.exp(-1)),
        (xt.Parametric("gev", shape=0), 2000, 2001, 1 - np.exp(-1)),
        (
            xt.Mixture([xt.Parametric("logistic"), xt.Parametric("normal")]),
            2000,
            2001,
            1 - np.exp(-1),
        ),
        (xt.Parametric("gpd", shape=-1), 2, 3, 1),
    ],
)
def test_far_tails_keep_their_digits(forecast, t, y, expected):
    assert_allclose(
        xr.Dataset({"obs": ("case", [y])}).tailcal.excess_pit(t, forecast=forecast), expected
    )


def test_parameters_are_converted_to_the_observations_units(ds):
    expected = ds.tailcal.combined_ratio(
        1, forecast=xt.Parametric("normal", loc="mu", scale="s", censor_below=0)
    )
    ds.obs.attrs["units"], ds.s.attrs["units"] = "degC", "K"
    ds["mu"] = (ds.mu + 273.15).assign_attrs(units="K")
    forecast = xt.Parametric("normal", loc="mu", scale="s", censor_below="273.15 K")
    assert_allclose(ds.tailcal.combined_ratio("274.15 K", forecast=forecast), expected)

    ds.obs.attrs["units"], ds.mu.attrs["units"], ds.s.attrs = "mm", "m", {}
    with pytest.raises(xt.InputError, match="'scale' cannot be converted"):
        ds.tailcal.combined_ratio(1, forecast=xt.Parametric("normal", loc="mu", scale="s"))


def test_a_missing_parameter_leaves_the_case_out(ds):
    ds.mu[:10], ds.s[5:20] = np.nan, np.nan
    forecast = xt.Parametric("gev", loc="mu", scale="s", shape=0.1, censor_below=0)
    assert (ds.tailcal.evaluate([-np.inf, -1, 1], forecast=forecast).n_cases == 180).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: xt.Parametric("normal", scale="mu"), "scale 'mu' has negative values"),
        (lambda: xt.Parametric("gamma", a="mu"), "'mu' have values that 'gamma' does not allow"),
        (lambda: xt.Parametric("gaussian"), "Unknown family"),
        (lambda: xt.Parametric("gev", loc=0), "needs 'shape'"),
        (lambda: xt.Parametric("normal", mean=0), "was given 'mean'"),
        (lambda: xt.Parametric("normal", censor_below=2, censor_above=1), "swap"),
        (lambda: xt.Custom(sf=lambda x: np.exp(-x)), "must give a probability"),
        (lambda: xt.Custom(), "needs a function"),
        (lambda: xt.Mixture([xt.Parametric("normal")], weights=["mu"]), "weights must be"),
        (lambda: xt.Mixture([xt.Parametric("normal")], weights=[1, 2]), "as many weights"),
    ],
)
def test_impossible_forecasts_are_refused(ds, make, message):
    with pytest.raises(xt.InputError, match=message):
        ds.tailcal.combined_ratio(-np.inf, forecast=make())
