"""One archive as tables of every form, each of which must give the same cases."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import rain, run
from numpy.testing import assert_allclose

import xtailcal as xt
from xtailcal.inputs.tables import _frames

DS = rain(starts=15).assign_coords(time=pd.date_range("2020-02-10", periods=15))
LONG = DS.to_dataframe().reset_index().assign(step=lambda x: x.step // pd.Timedelta("1h"))
WIDE = LONG.pivot(index=["station", "time", "step", "obs"], columns="member", values="forecast")
WIDE = WIDE.add_prefix("m").rename_axis(columns=None).reset_index()
VALID = WIDE.time + pd.to_timedelta(WIDE.step, "h")
GAUGES = WIDE[["station", "obs"]].assign(date=VALID).drop_duplicates(["station", "date"])


def figures(ds, **options):
    result = ds.tailcal.evaluate([0, 2], **options)
    return [result[name].values for name in ("n_cases", "n_exceedances", "expected_exceedances")]


def text(table=WIDE, **options):
    return table.to_csv(index=False, **options)


SAVED = {
    "csv": text().encode(),
    "tabs in UTF-16": text(sep="\t").encode("utf-16"),
    "blanks": WIDE.to_string(index=False).encode(),
    "decimal commas": text(sep=";", decimal=",", date_format="%d.%m.%Y").encode("utf-8-sig"),
    "quoted commas": text(decimal=",").encode(),
    "American dates": text(date_format="%m/%d/%Y %H:%M").encode(),
    "compact dates": text(date_format="%Y%m%d%H").encode(),
    "a title and empty rows": (
        "Pluie à Sète,,,\r\n\r\n" + text(lineterminator="\r\n") + ",,,,\r\n"
    ).encode("cp1252"),
    "row names": WIDE.to_csv(index_label=False).encode(),
    "joined files": (text(WIDE[:20]) + text(WIDE[20:])).encode(),
    "gzip": gzip.compress(text().encode()),
    "parquet": WIDE.to_parquet(),
    "long": text(LONG).encode(),
    "shuffled": text(LONG.sample(frac=1, random_state=0)).encode(),
    "valid times": text(WIDE.drop(columns="time").assign(valid_time=VALID)).encode(),
    "words and units": text(
        WIDE.assign(step="PT" + WIDE.step.astype(str) + "H").rename(
            columns={"time": "Issue time", "step": "Lead Time", "obs": "Observed in mm"}
            | {f"m{i}": f"Member {1980 + i} in mm" for i in range(5)}
        )
    ).encode(),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_cases(tmp_path, form):
    (path := tmp_path / "table.dat").write_bytes(SAVED[form])
    ds = xt.pair(path)
    assert sorted(ds.obs.shape) == [2, 3, 15]
    assert_allclose(figures(ds), figures(DS))


def test_a_dataframe_is_left_as_it_is_and_its_other_columns_stratify():
    table = WIDE.assign(region=np.where(WIDE.station > 101, "north", "south"), ctr=9.0)
    before = table.copy()
    found = xt.pair(table).tailcal.evaluate(2, by="region").n_cases
    assert found.to_series().to_dict() == {"north": 60, "south": 30}
    assert xt.pair(table, members="ctr").forecast.sizes["member"] == 6
    assert xt.pair(table, members=["m1", "ctr"]).forecast.sizes["member"] == 2
    pd.testing.assert_frame_equal(table, before)


@pytest.mark.parametrize(
    "forecast",
    [DS.forecast, WIDE.drop(columns="obs"), LONG.drop(columns="obs")],
    ids=["cube", "wide", "long"],
)
def test_a_table_of_observations_beside_any_forecast(forecast):
    gauges = GAUGES.rename(columns={"obs": "rain (mm)", "station": "Site ID"})
    assert_allclose(figures(xt.pair(forecast, gauges, units="mm")), figures(DS))


def sparse(n=3000):
    rng = np.random.default_rng(0)
    keys = {"station": 100 + 7 * np.arange(n) % 500, "date": pd.date_range("2000", periods=n)}
    table = pd.DataFrame(rng.gamma(1, 2, (n, 4)), columns=["obs", "e1", "e2", "e3"])
    return table.assign(**keys, leadtime=24)


def test_a_sparse_table_stays_a_list_and_still_pairs():
    table = sparse()
    gauges = table[["station", "obs"]].assign(time=table.date + pd.Timedelta("1D"))[::-1]
    for ds in xt.pair(table), xt.pair(table.drop(columns="obs"), gauges):
        assert ds.forecast.shape == (3000, 3)
        assert_allclose(ds.obs, table.obs)
    kept = ds.tailcal.assess(2, preserve_dims="station")
    assert (
        kept.n_exceedances.values.tolist() == (table.obs > 2).groupby(table.station).sum().tolist()
    )


def test_a_sparse_table_meets_a_cube_on_either_side():
    table = sparse()
    cube = xr.DataArray(
        np.random.default_rng(1).random((500, 3001)),
        {"station": np.arange(100, 600), "time": pd.date_range("2000", periods=3001)},
    )
    found = xt.pair(table.drop(columns="obs"), cube).obs
    assert_allclose(found, cube.values[table.station - 100, np.arange(1, 3001)])
    forecast = cube[:, :9].expand_dims(member=2)
    with pytest.warns(xt.PairingWarning, match="Dropped"):
        ds = xt.pair(forecast, table[["station", "date", "obs"]])
    assert_allclose(np.sort(ds.obs.values, axis=None)[:9], np.sort(table.obs[:9]))


def test_verifs_text(tmp_path):
    (path := tmp_path / "t.txt").write_text(
        "# variable: T\n# units: $^oC$\n"
        "date leadtime location obs fcst p-5 p11\n"
        "20120101 0 415 -6.5 -6.8 0.6 1\n20120101 6 415 -999 3 0.1 0.9\n20120102 0 415 12 9 0 0.7\n"
    )
    result = xt.pair(path).tailcal.evaluate(["-5 degC", "284.15 K"])
    assert result.n_cases.values.tolist() == [2, 2]
    assert_allclose(result.expected_exceedances, [1.4, 0.3])


@pytest.mark.parametrize("names", [["q0.1", "q0.5", "q0.9"], ["P10", "P50", "P90"], None])
def test_quantiles_wide_or_long(names):
    table = pd.DataFrame(
        [[2.5, 1, 2, 3], [0, 0, 2, 6]], columns=["obs", *(names or [0.1, 0.5, 0.9])]
    )
    table["date"] = ["2020-01-01", "2020-01-02"]
    if names is None:
        table = table.melt(["date", "obs"], var_name="quantile").astype({"quantile": float})
    assert_allclose(xt.pair(table).tailcal.exceedance_probability(2.5), [0.3, 0.45])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (text(WIDE[WIDE.time < "2020-02-13"], date_format="%d/%m/%Y"), "--date-format %d/%m/%Y or"),
        (text(pd.concat([WIDE, WIDE[:1]])), "Rows 1 and 91 of the table have the same"),
        (text(WIDE.assign(obs=["trace", *WIDE.obs[1:]])), "'trace' in row 1 of the column 'obs'"),
        (text(LONG.assign(obs=LONG.forecast)), "differs from that in another row"),
        (text() + "1,2,3,4,5,6,7,8,9,10,11,12\n", "as many cells as the header"),
        ("date;obs;m1;m2\n2020-01-01;1,250;2,500;1,000\n", "decimal comma or thousands"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, table, message):
    (path := tmp_path / "table.csv").write_text(table)
    outcome = run("evaluate", path, "-t", 1)
    assert outcome.exit_code == 2
    assert message in outcome.stderr


def test_the_advised_date_format_works(tmp_path):
    (path := tmp_path / "table.csv").write_text(
        text(WIDE[WIDE.time < "2020-02-13"], date_format="%d/%m/%Y")
    )
    assert xt.pair(path, date_format="%d/%m/%Y").time.equals(DS.time[:3])


def test_a_table_over_the_limit_is_refused_unread(tmp_path, monkeypatch):
    monkeypatch.setattr(_frames, "MOST_BYTES", 100)
    monkeypatch.delattr(_frames, "read_text")
    (path := tmp_path / "table.csv").write_text(text())
    with pytest.raises(xt.InputError, match="over the limit"):
        xt.pair(path)
