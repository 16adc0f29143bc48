"""Small archives, and the paper's definitions as a slow, obvious loop."""

import tracemalloc
from fractions import Fraction

import dask
import numpy as np
import pandas as pd
import xarray as xr
from click.testing import CliRunner

import xtailcal as xt
from xtailcal.cli import main

U = np.arange(101) / 100


def rain(seed=0, stations=3, starts=40, steps=2, members=5):
    """Millimetres to one decimal, half of them zero. Each valid time has one observation."""
    rng = np.random.default_rng(seed)
    weather = rng.normal(size=(stations, starts + steps))
    valid = np.arange(starts)[:, None] + np.arange(1, steps + 1)

    def amount(latent):
        return (4 * np.maximum(latent, 0) ** 1.5).round(1)

    obs = amount(weather + 0.6 * rng.normal(size=weather.shape))[:, valid]
    noise = 0.6 * rng.normal(size=(stations, starts, steps, members))
    dims = "station", "time", "step"
    return xr.Dataset(
        {
            "forecast": (
                (*dims, "member"),
                amount(weather[:, valid, None] + noise),
                {"units": "mm"},
            ),
            "obs": (dims, obs, {"units": "mm"}),
        },
        {
            "station": 101 + np.arange(stations),
            "time": pd.date_range("2020-02-10", periods=starts),
            "step": pd.to_timedelta(np.arange(1, steps + 1), "D"),
        },
    )


def gaussian(n=500, seed=0):
    """An ideal normal forecast, and its data."""
    rng = np.random.default_rng(seed)
    mu = rng.normal(size=n)
    ds = xr.Dataset({"mu": ("case", mu), "obs": ("case", rng.normal(mu))})
    return ds, xt.Parametric("normal", loc="mu")


def uniforms(obs, seed=0):
    """Each case's V: the PIT of an observation that lies on a point mass."""
    ds = xr.zeros_like(obs, float).drop_attrs(deep=False).to_dataset(name="obs")
    return ds.tailcal.excess_pit(-1, forecast=xt.Parametric("normal", scale=0), seed=seed)


def ensemble_loop(members, y, t, v, rank=False):
    """One case's exceedance probability and excess PIT; None where there is none."""
    members = [x for x in members if not np.isnan(x)]
    if np.isnan(y) or not members:
        return None, None
    above = [x for x in members if x > t]
    probability = len(above) / len(members)
    if not y > t:
        return probability, None
    below, tied = sum(x < y for x in above), sum(x == y for x in above)
    if rank:
        return probability, (below + v * (tied + 1)) / (len(above) + 1)
    if not above:
        return probability, 1.0
    return probability, float(Fraction(int(below), len(above))) + v * tied / len(above)


def sup_loop(pits, total, weights=None):
    """sup |R(u) - u|, looked for at and just before every step, and at 1."""
    weights = np.ones(len(pits)) if weights is None else weights
    heights = [(u, weights[side(pits, u)].sum()) for u in pits for side in (np.less, np.less_equal)]
    return max(abs(height / total - u) for u, height in [*heights, (1, weights.sum())])


def computing_nothing():
    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return dask.config.set(scheduler=refuse)


def peak_bytes(work):
    work()  # compile first
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def run(*arguments):
    return CliRunner().invoke(
        main, [str(argument) for argument in arguments], catch_exceptions=False
    )


GRIB_GRID = {
    "Ni": 4,
    "Nj": 3,
    "latitudeOfFirstGridPointInDegrees": 52,
    "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 5,
    "longitudeOfLastGridPointInDegrees": 8,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
}


def write_grib(path, fields, edition=2):
    """A message for each pair of ecCodes' keys and values on the `GRIB_GRID`."""
    import eccodes

    with open(path, "wb") as file:
        for keys, values in fields:
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
            is_sum = "stepRange" in keys
            ensemble = {"setLocalDefinition": 1, "localDefinitionNumber": 1, "marsStream": "enfo"}
            if edition == 2:
                ensemble["productDefinitionTemplateNumber"] = 11 if is_sum else 1
            ensemble["marsType"] = "pf" if keys.get("number") else "cf"
            all_keys = (
                (ensemble if "number" in keys else {})
                | GRIB_GRID
                | {"dataTime": 0, "bitsPerValue": 24}
                | keys
            )
            for key, value in all_keys.items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, np.ravel(values).astype(float))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path
