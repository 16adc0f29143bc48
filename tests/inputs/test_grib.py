"""GRIB files, which the tests write with ecCodes."""

import sys

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import run
from numpy.testing import assert_allclose

import xtailcal as xt

GRID = {
    "Ni": 4,
    "Nj": 3,
    "latitudeOfFirstGridPointInDegrees": 52,
    "latitudeOfLastGridPointInDegrees": 50,
    "longitudeOfFirstGridPointInDegrees": 5,
    "longitudeOfLastGridPointInDegrees": 8,
    "iDirectionIncrementInDegrees": 1,
    "jDirectionIncrementInDegrees": 1,
}
VALUES = np.random.default_rng(0).gamma(0.5, 4, (2, 4, 3, 3, 4)).round(1)  # start, step, member


def write(path, fields, edition=2):
    with open(path, "wb") as file:
        for keys, values in fields:
            message = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
            is_sum = "stepRange" in keys
            ensemble = {"setLocalDefinition": 1, "localDefinitionNumber": 1, "marsStream": "enfo"}
            if edition == 2:
                ensemble["productDefinitionTemplateNumber"] = 11 if is_sum else 1
            ensemble["marsType"] = "pf" if keys["number"] else "cf"
            for key, value in (
                ensemble | GRID | {"dataTime": 0, "bitsPerValue": 24} | keys
            ).items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, np.ravel(values).astype(float))
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)
    return path


def temperatures(starts=(0, 1), members=(0, 1, 2)):
    return [
        (
            {"paramId": 167, "dataDate": 20200101 + t, "step": 6 * (s + 1), "number": m},
            270 + VALUES[t, s, m],
        )
        for t in starts
        for s in range(4)
        for m in members
    ]


def rain(first_step_of):
    """Each field sums the six-hourly amounts from `first_step_of` its own, in metres."""
    fields = []
    for t, s, m in np.ndindex(2, 4, 3):
        keys = {"paramId": 228, "dataDate": 20200101 + t, "number": m, "stepType": "accum"}
        keys["stepRange"] = f"{6 * first_step_of(s)}-{6 * (s + 1)}"
        fields.append((keys, VALUES[t, first_step_of(s) : s + 1, m].sum(axis=0) / 1000))
    return fields


def observed(units):
    coords = {
        "time": pd.date_range("2020-01-01T06", periods=8, freq="6h"),
        "latitude": [52.0, 51, 50],
        "longitude": [5.0, 6, 7, 8],
    }
    return xr.DataArray(np.ones((8, 3, 4)), coords, attrs={"units": units}, name="obs")


def members_of(ds):
    return ds.forecast.transpose("time", "step", "number", "latitude", "longitude").values


@pytest.mark.parametrize("edition", [1, 2])
def test_the_control_joins_its_members_and_nothing_is_written(tmp_path, edition):
    path = write(tmp_path / "misnamed.nc", temperatures(), edition)
    assert_allclose(members_of(xt.pair(path, observed("K"))), 270 + VALUES, atol=1e-4)
    assert list(tmp_path.iterdir()) == [path]


def test_a_glob_of_starts_with_the_control_apart(tmp_path):
    for start in 0, 1:
        for kind, members in ("cf", [0]), ("pf", [1, 2]):
            write(tmp_path / f"{kind}{start}.grib", temperatures([start], members))
    ds = xt.pair(str(tmp_path / "*.grib"), observed("K"))
    assert ds.forecast.chunks is not None
    assert_allclose(members_of(ds), 270 + VALUES, atol=1e-4)


def test_the_ensembles_mean_is_no_member(tmp_path):
    means = [(keys | {"marsType": "em"}, 0 * x) for keys, x in temperatures(members=[0])]
    ds = xt.pair(write(tmp_path / "all.grib", means + temperatures(), 1), observed("K"))
    assert_allclose(members_of(ds), 270 + VALUES, atol=1e-4)


@pytest.mark.parametrize(
    "first_step_of", [lambda s: 0, lambda s: s // 2 * 2], ids=["totals", "buckets"]
)
@pytest.mark.parametrize("edition", [1, 2])
def test_step_ranges_are_undone_unasked(tmp_path, first_step_of, edition):
    path = write(tmp_path / "both.grib", rain(first_step_of) + temperatures(), edition)
    ds = xt.pair(path, observed("mm"), variable=("tp", "obs"))
    assert_allclose(members_of(ds), VALUES, atol=1e-5)
    for threshold in 0, 0.1, 1.2:
        chance = ds.tailcal.exceedance_probability(threshold).sum()
        assert_allclose(chance, np.sum(threshold < VALUES) / 3)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data[:-40], "check that it is whole"),
        (lambda data: data + data, "more than once"),
    ],
)
def test_damage_is_refused(tmp_path, spoil, message):
    path = write(tmp_path / "t.grib", temperatures())
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(xt.InputError, match=message):
        xt.pair(path, observed("K"))


def test_without_the_extra_the_message_gives_the_command(tmp_path, monkeypatch):
    path = write(tmp_path / "t.grib", temperatures())
    monkeypatch.setitem(sys.modules, "cfgrib", None)
    outcome = run("inspect", path)
    assert outcome.exit_code == 2
    assert "pip install" in outcome.stderr
