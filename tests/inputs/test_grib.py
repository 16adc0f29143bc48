"""GRIB files, which the tests write with ecCodes."""

import sys

import eccodes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import run, write_grib
from numpy.testing import assert_allclose

import xtailcal as xt

VALUES = np.random.default_rng(0).gamma(0.5, 4, (2, 4, 3, 3, 4)).round(1)  # start, step, member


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
    path = write_grib(tmp_path / "misnamed.nc", temperatures(), edition)
    assert_allclose(members_of(xt.pair(path, observed("K"))), 270 + VALUES, atol=1e-4)
    assert list(tmp_path.iterdir()) == [path]


def test_a_glob_of_starts_with_the_control_apart(tmp_path):
    for start in 0, 1:
        for kind, members in ("cf", [0]), ("pf", [1, 2]):
            write_grib(tmp_path / f"{kind}{start}.grib", temperatures([start], members))
    ds = xt.pair(str(tmp_path / "*.grib"), observed("K"))
    assert ds.forecast.chunks is not None
    assert_allclose(members_of(ds), 270 + VALUES, atol=1e-4)


def test_the_ensembles_mean_is_no_member(tmp_path):
    means = [(keys | {"marsType": "em"}, 0 * x) for keys, x in temperatures(members=[0])]
    ds = xt.pair(write_grib(tmp_path / "all.grib", means + temperatures(), 1), observed("K"))
    assert_allclose(members_of(ds), 270 + VALUES, atol=1e-4)


@pytest.mark.parametrize(
    "first_step_of", [lambda s: 0, lambda s: s // 2 * 2], ids=["totals", "buckets"]
)
@pytest.mark.parametrize("edition", [1, 2])
def test_step_ranges_are_undone_unasked(tmp_path, first_step_of, edition):
    path = write_grib(tmp_path / "both.grib", rain(first_step_of) + temperatures(), edition)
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
    path = write_grib(tmp_path / "t.grib", temperatures())
    path.write_bytes(spoil(path.read_bytes()))
    with pytest.raises(xt.InputError, match=message):
        xt.pair(path, observed("K"))


def test_without_the_extra_the_message_gives_the_command(tmp_path, monkeypatch):
    path = write_grib(tmp_path / "t.grib", temperatures())
    monkeypatch.setitem(sys.modules, "eccodes", None)
    outcome = run("inspect", path)
    assert outcome.exit_code == 2
    assert "pip install" in outcome.stderr


SCANS = {
    "as usual": ({}, lambda field: field),
    "by columns": ({"jPointsAreConsecutive": 1}, np.transpose),
    "westwards": (
        {
            "iScansNegatively": 1,
            "longitudeOfFirstGridPointInDegrees": 8,
            "longitudeOfLastGridPointInDegrees": 5,
        },
        np.fliplr,
    ),
    "northwards": (
        {
            "jScansPositively": 1,
            "latitudeOfFirstGridPointInDegrees": 50,
            "latitudeOfLastGridPointInDegrees": 52,
        },
        np.flipud,
    ),
}
FIRST_STEPS = [lambda s: 0, lambda s: s // 2 * 2, lambda s: s]
FILE_KEYS = [[], ["dataDate"], ["number", "stepRange"], ["dataDate", "number", "stepRange"]]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(25))
def test_any_encoding_and_layout_gives_the_same_amounts(tmp_path, seed):
    rng = np.random.default_rng(seed)

    def one_of(choices):
        return choices[rng.integers(len(choices))]

    edition, file_keys, files = one_of([1, 2]), one_of(FILE_KEYS), {}
    packings = ["grid_simple", "grid_ccsds", "grid_ieee"] if edition == 2 else ["grid_simple"]
    fields = rain(one_of(FIRST_STEPS))
    for index in rng.permutation(len(fields)):
        (keys, values), (scan, reorder) = fields[index], one_of(list(SCANS.values()))
        keys = keys | scan | {"bitsPerValue": one_of([16, 24]), "packingType": one_of(packings)}
        values = values.copy()
        if keys["number"] == 2:  # which is masked at one point, under a code of its own
            keys |= {"missingValue": one_of([9999, -1]), "bitmapPresent": 1}
            values[0, 1] = keys["missingValue"]
        name = "_".join(["ens", *(str(keys[key]) for key in file_keys)])
        files.setdefault(name, []).append((keys, reorder(values)))
    for name, own in files.items():
        write_grib(tmp_path / name, own, edition)

    ds = xt.pair(str(tmp_path / "ens*"), observed("mm")).sortby("latitude", ascending=False)
    expected = VALUES.copy()
    expected[:, :, 2, 0, 1] = np.nan
    assert_allclose(members_of(ds), expected, atol=2e-3)
    for threshold in 0, 1.2:
        shares = np.sum(expected > threshold, 2) / np.sum(~np.isnan(expected), 2)
        assert_allclose(ds.tailcal.exceedance_probability(threshold).sum(), shares.sum())
    assert len(list(tmp_path.iterdir())) == len(files)


def test_a_constant_first_field_does_not_blur_the_others(tmp_path):
    keys = {"paramId": 228, "bitsPerValue": 16, "produceLargeConstantFields": 1}
    totals = np.concatenate([0 * VALUES[:, :1], VALUES.cumsum(1)], 1) / 1000
    fields = [
        (keys | {"dataDate": 20200101 + t, "step": 6 * s, "number": m}, totals[t, s, m])
        for t, s, m in np.ndindex(2, 5, 3)
    ]
    ds = xt.pair(write_grib(tmp_path / "tp.grib", fields, 1), observed("mm"), accumulated="start")
    assert_allclose(members_of(ds), VALUES, atol=2e-3)


def test_a_missing_field_is_a_gap_with_a_note(tmp_path):
    ds = xt.pair(write_grib(tmp_path / "t.grib", temperatures()[1:]), observed("K"))
    assert np.isnan(members_of(ds)).sum() == np.isnan(members_of(ds)[0, 0, 0]).sum() == 12
    assert "1 of the 24 fields" in ds.assumptions


def test_a_single_run_stands_in_for_a_missing_control(tmp_path):
    single = [(keys | {"marsType": "fc"}, x) for keys, x in temperatures(members=[0])]
    path = write_grib(tmp_path / "t.grib", single + temperatures(members=[1, 2]), 1)
    with pytest.warns(xt.PairingWarning, match="no control"):
        assert_allclose(members_of(xt.pair(path, observed("K"))), 270 + VALUES, atol=1e-4)


def test_several_fields_in_one_message(tmp_path):
    with open(write_grib(tmp_path / "apart", temperatures()), "rb") as file:
        message = eccodes.codes_grib_multi_new()
        while field := eccodes.codes_grib_new_from_file(file):
            eccodes.codes_grib_multi_append(field, 4, message)
            if eccodes.codes_get(field, "number") == 2:
                with open(tmp_path / "joined", "ab") as joined:
                    eccodes.codes_grib_multi_write(message, joined)
                message = eccodes.codes_grib_multi_new()
    eccodes.codes_grib_multi_support_off()
    ds = xt.pair(tmp_path / "joined", observed("K"))
    assert_allclose(members_of(ds), 270 + VALUES, atol=1e-4)


def test_stated_totals_are_summed_to_the_gauges_days(tmp_path):
    path = write_grib(tmp_path / "tp.grib", rain(lambda s: s))
    daily = observed("mm").isel(time=[3, 7])
    with pytest.warns(xt.PairingWarning, match="obs_ends|obs_period"):
        xt.pair(path, daily)
    ds = xt.pair(path, daily, obs_period="24h", obs_ends="0h")
    assert_allclose(members_of(ds)[:, 0], VALUES.sum(axis=1), atol=1e-4)


def products(template, key, labels, values, **more):
    """One field of temperature for each label, as a centre that issues no members writes them."""
    keys = {"paramId": 167, "dataDate": 20200101, "step": 6}
    keys |= {"productDefinitionTemplateNumber": template, **more}
    return [
        (keys | {key: label}, np.full((3, 4), x)) for label, x in zip(labels, values, strict=True)
    ]


PERCENTILES = products(6, "percentileValue", [10, 50, 90], [270, 275, 280])
PROBABILITIES = products(
    5, "scaledValueOfUpperLimit", [270, 280], [75, 25], probabilityType=1, scaleFactorOfUpperLimit=0
)


@pytest.mark.parametrize(("group", "wanted"), [("percentiles", 0.1), ("above", 0.25)])
def test_percentiles_and_probabilities_are_such_forecasts(tmp_path, group, wanted):
    path = write_grib(tmp_path / "blend.grib", PERCENTILES + PROBABILITIES)
    with pytest.raises(xt.InputError, match="by product: choose from 'percentiles', 'above'"):
        xt.pair(path, observed("K"))
    ds = xt.pair(path, observed("K"), group=group)
    assert_allclose(xt.exceedance_probability(ds, 280), wanted)


def test_products_beside_members_are_neither_members_nor_duplicates(tmp_path):
    path = write_grib(
        tmp_path / "all.grib", temperatures(members=[1, 2]) + PERCENTILES + PROBABILITIES
    )
    assert_allclose(members_of(xt.pair(path, observed("K"))), 270 + VALUES[:, :, 1:], atol=1e-4)


def test_a_message_without_a_date_breaks_nothing(tmp_path):
    undated = {"paramId": 129, "yearOfCentury": 255, "month": 255, "day": 255}, VALUES[0, 0, 0]
    path = write_grib(tmp_path / "all.grib", [*temperatures(), undated], 1)
    assert_allclose(members_of(xt.pair(path, observed("K"))), 270 + VALUES, atol=1e-4)
