"""One archive as tables of every form, each of which must give the same cases."""

import contextlib
import gzip
import io
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import rain, run
from numpy.testing import assert_allclose, assert_array_equal

import xtailcal as xt
from xtailcal.cf.log import InputLog
from xtailcal.inputs.tables import _cells, _frames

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


def workbook():
    WIDE.to_excel(file := io.BytesIO(), index=False, startrow=2)
    return file.getvalue()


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
    "remarks": text().replace("\n", "\n# checked, and found good\n", 3).encode(),
    "a row of units": text().replace("\n", "\n,UTC,h" + 6 * ",mm" + "\n", 1).encode(),
    "stations like comments": text(WIDE.assign(station="#" + WIDE.station.astype(str))).encode(),
    "stations retyped": text(
        WIDE.assign(station=np.where(WIDE.index % 7, "s", "S") + WIDE.station.astype(str))
    ).encode(),
    "traces and flags": text(
        WIDE.assign(obs=[f"{x}G" if x else ["T", "<0.1"][i % 2] for i, x in enumerate(WIDE.obs)])
    ).encode(),
    "a workbook": workbook(),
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


@pytest.mark.slow
@pytest.mark.parametrize("form", SAVED)
def test_every_form_gives_the_same_cases(tmp_path, form):
    (path := tmp_path / "table.dat").write_bytes(SAVED[form])
    ds = xt.pair(path)
    assert sorted(ds.obs.shape) == [2, 3, 15]
    assert_allclose(figures(ds), figures(DS))


def test_a_dataframe_is_left_as_it_is_and_its_other_columns_stratify():
    table = WIDE.assign(region=np.where(WIDE.station > 101, "north", "south"), ctr=9.0)
    before = table.copy()
    with pytest.warns(xt.PairingWarning, match='members="ctr"'):
        found = xt.pair(table).tailcal.evaluate(2, by="region").n_cases
    assert found.to_series().to_dict() == {"north": 60, "south": 30}
    assert xt.pair(table, members="ctr").forecast.sizes["member"] == 6
    assert xt.pair(table, roles={"ctr": "member"}).forecast.sizes["member"] == 6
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
        (text(WIDE.assign(obs=["lots", *WIDE.obs[1:]])), "'lots' in row 1 of the column 'obs'"),
        (text(LONG.assign(obs=LONG.forecast)), "differs from that in another row"),
        (text() + "1,2,3,4,5,6,7,8,9,10,11,12\n", "as many cells as the header"),
        (
            "date,obs,p1,p2\n2020-01-01,1,.2,.8\n2020-01-02,1,.5,.5\n2020-01-03,1,1,0\n",
            "categories",
        ),
        ("date,obs,mean,sd\n2020-01-01,1,2,3\n", '-f "normal(loc=mean, scale=sd)"'),
        ("date obs m1 m2\n2020-01-01 1 2 3\n2020-01-02 1 2\n2020-01-03 1 2 3\n", "fewer cells"),
        ('date,obs,m1,m2\n2020-01-01,1,2,3\n2020-01-02,"1,2,3\n', "every quote is closed"),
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


def saved(path, content):
    path.parent.mkdir(exist_ok=True)
    path.write_text(content)
    return path


@pytest.mark.parametrize("lost", [1, 4, 9], ids=["a digit", "a number", "a cell"])
def test_a_last_row_that_is_cut_off_is_left_out(tmp_path, lost):
    path = saved(tmp_path / "t", text(float_format="%.2f").rstrip()[:-lost])
    with pytest.warns(xt.PairingWarning, match="Line 91 .* cut off"):
        assert xt.pair(path).obs.count() == 89


def test_a_short_row_is_padded_with_a_warning(tmp_path):
    lines = text().splitlines(keepends=True)
    lines[3] = lines[3].rpartition(",")[0] + "\n"
    with pytest.warns(xt.PairingWarning, match="fewer cells"):
        assert xt.pair(saved(tmp_path / "t", "".join(lines))).forecast.isnull().sum() == 1


def test_a_blank_cell_of_a_printed_table_keeps_its_place(tmp_path):
    table = WIDE.assign(obs=WIDE.obs.mask(WIDE.index % 9 == 4))
    path = saved(tmp_path / "t", table.to_string(index=False, na_rep=""))
    assert_allclose(figures(xt.pair(path)), figures(xt.pair(table)))


def test_thousands_with_points(tmp_path):
    path = saved(tmp_path / "t", "date;obs;m1;m2\n2020-01-01;1.250;980;2.301\n2020-01-02;870;1;2\n")
    assert xt.pair(path).obs.values.tolist() == [1250, 870]
    assert xt.pair(path).forecast.max() == 2301


def test_what_is_no_reading_is_no_event(tmp_path):
    table = WIDE.assign(obs=[np.inf, -88.8, *3 * [99.99], *WIDE.obs[5:]])
    with pytest.warns(xt.PairingWarning) as caught:
        ds = xt.pair(saved(tmp_path / "t", "Missing value: -88.8\n" + text(table)))
    assert ds.obs.count() == 88
    assert ["infinite" in str(x.message) for x in caught] == [True, False]
    assert "missing=99.99" in str(caught[1].message)


@pytest.mark.parametrize(
    "other", [{"quality": 3}, {"num_obs": 24}, {"obs_id": 7}, {"key": np.arange(len(GAUGES))}]
)
def test_codes_and_counts_are_not_the_observations(other):
    gauges = GAUGES.rename(columns={"obs": "wave_height (mm)"}).assign(**other)
    with pytest.warns(xt.PairingWarning, match=f"rather than '{next(iter(other))}'"):
        assert_allclose(figures(xt.pair(DS.forecast, gauges)), figures(DS))
    ds = xt.pair(DS.forecast, gauges, roles={"wave_height": "obs"})
    assert_allclose(figures(ds), figures(DS))


def test_units_tell_the_observed_column_from_others():
    gauges = GAUGES.rename(columns={"obs": "rr (mm)"}).assign(**{"ff (m/s)": 3.5})
    assert_allclose(figures(xt.pair(DS.forecast, gauges)), figures(DS))


@pytest.mark.parametrize("named_by", ["file", "title", "column"])
def test_a_file_or_a_column_for_each_station(tmp_path, named_by):
    for i, (station, own) in enumerate(GAUGES.groupby("station")):
        name, title = (station, "") if named_by == "file" else (9 - i, f"# Station: {station}\n")
        saved(tmp_path / f"gauges/rain_{name}.csv", title + text(own[["date", "obs"]]))
    if named_by == "column":
        saved(
            tmp_path / "all", GAUGES.pivot(index="date", columns="station", values="obs").to_csv()
        )
    path = tmp_path / ("all" if named_by == "column" else "gauges/*")
    assert_allclose(figures(xt.pair(DS.forecast, path, units="mm")), figures(DS))


def test_stations_match_in_any_letter_case():
    forecast = DS.forecast.assign_coords(station=["Ash", "Birch", "Cedar"])
    gauges = GAUGES.assign(station=GAUGES.station.map({101: "ASH", 102: "Birch", 103: "cedar"}))
    assert_allclose(figures(xt.pair(forecast, gauges, units="mm")), figures(DS))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["plain", "Delft-FEWS"])
def test_a_file_for_each_run(tmp_path, layout):
    for start, own in WIDE.assign(valid=VALID).drop(columns=["obs", "step"]).groupby("time"):
        own = own.drop(columns="time")
        if layout == "Delft-FEWS":
            series = own.set_index(["valid", "station"]).unstack()
            rows = [[station for _, station in series], 15 * ["H"], [m[1] for m, _ in series]]
            content = "".join(",".join(map(str, ["", *row])) + "\n" for row in rows)
            content += series.to_csv(header=False)
        else:
            content = text(own)
        saved(tmp_path / f"ens_{start:%Y%m%d%H}.csv", content)
    ds = xt.pair(tmp_path / "ens_*", GAUGES)
    assert sorted(ds.obs.shape) == [2, 3, 15]
    assert_allclose(figures(ds), figures(DS))


@pytest.mark.parametrize(
    ("heading", "cell", "roles"),
    [
        ("prob_gt_2mm", 0.3, None),
        ("P(rain > 0.2 cm)", 30, None),
        ("prob_le_2mm", 0.7, None),
        ("warning", 0.3, {"warning": "prob_gt_2mm"}),
    ],
)
def test_a_column_of_probabilities(heading, cell, roles):
    table = WIDE[["station", "time", "step"]].assign(**{"obs (mm)": WIDE.obs, heading: cell})
    assert_allclose(xt.pair(table, roles=roles).tailcal.exceedance_probability(2), 0.3)


@pytest.mark.slow
def test_a_column_of_models(tmp_path):
    few = WIDE.drop(columns=["m3", "m4"])
    table = pd.concat([WIDE.assign(model="all"), few.assign(model="few")])
    expected = xt.compare(xt.pair({"all": WIDE, "few": few}), [2])
    xr.testing.assert_allclose(xt.compare(xt.pair(table), [2]).brier, expected.brier)
    run("compare", saved(tmp_path / "t", text(table)), "-t", 2, "-o", tmp_path / "out.nc")
    xr.testing.assert_allclose(xr.load_dataset(tmp_path / "out.nc").brier, expected.brier)
    versions = WIDE.assign(model=np.where(WIDE.time < "2020-02-20", "old", "new"))
    assert xt.pair(versions).tailcal.evaluate(2, by="model").n_cases.values.tolist() == [30, 60]


def test_a_forecast_hubs_samples():
    hub = pd.DataFrame(
        {
            "reference_date": LONG.time,
            "target": "rain",
            "horizon": LONG.step // 24,
            "location": LONG.station,
            "target_end_date": LONG.time + pd.to_timedelta(LONG.step, "h"),
            "output_type": "sample",
            "output_type_id": [f"s{i}" for i in LONG.index],
            "value": LONG.forecast,
        }
    )
    hub = pd.concat([hub, hub[::5].assign(output_type="mean"), hub.assign(target="snow", value=0)])
    with pytest.raises(xt.InputError, match="several targets"):
        xt.pair(hub, GAUGES)
    assert_allclose(figures(xt.pair(hub, GAUGES, ("rain", None))), figures(DS))


CELLS = [
    *("date", "time (UTC+1)", "obs", "m1", "m2", "station", "lead", "member", "q0.5", "year", "MM"),
    *("2020-01-01", "2020-01-02 24:00", "01/02/2020", "2020010124", "9999-99-99", "6:00 PM", "tz"),
    *("1", "2.5", "1,250", "1.250", "-0", "1e999", "inf", "T", "<0.1", "3G", "9" * 30, "٣", "²"),
    *("", "NA", "#", "# units: mm", '"', "mm", "é", "prob_gt_1x", "model", "PT6H", "UTC", "day"),
]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_no_table_raises_anything_but_a_refusal(tmp_path, seed):
    rng, n_read = np.random.default_rng(seed), 0
    for _ in range(60):
        rows = [["date", "station", "lead", "obs", "m1", "m2"]]
        rows += [[f"2020-01-{day:02}", "A", "24", "1.5", "2", "0"] for day in range(1, 5)]
        for _ in range(rng.integers(1, 3)):
            row, cell = rows[rng.integers(len(rows))], CELLS[rng.integers(len(CELLS))]
            position = rng.integers(len(row))
            row[position : position + rng.choice([0, 1, 1, 1])] = [cell] * rng.choice([0, 1, 1, 1])
        separator = rng.choice(list(",;\t "))
        path = saved(tmp_path / "t", "\n".join(separator.join(row) for row in rows))
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(xt.InputError):
            n_read += xt.pair(path).obs.size > 0
    assert n_read > 5


@pytest.mark.parametrize(("decimal", "between"), [(".", ""), (".", ","), (",", "."), (",", " ")])
def test_numbers_in_any_spelling_read_as_they_were(decimal, between):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=500) * 10.0 ** rng.integers(0, 8, 500)).round(2)
    marks = str.maketrans({".": decimal, ",": between})
    cells = [f"{x:,.2f}".translate(marks) + rng.choice(["", "E", " *"]) for x in values]
    assert_array_equal(_cells.numbers(pd.Series(cells), "", InputLog()), values)
