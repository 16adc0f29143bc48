import re
import shutil

import numpy as np
import pytest
import xarray as xr
from helpers import rain, run

import xtailcal as xt

SECTIONS = {
    "too rarely": ["ratios", "findings", "misses"],
    "sound is better than": ["range", "scorecard", "findings", "misses"],
    "ALARM": ["figures"],
    "Brier score": ["figures"],
}
HOSTILE = "<script>console.error(1)</script><b>" + "x" * 150


def section(page, name):
    return re.search(f'<section id="{name}".*?</section>', page, re.DOTALL)[0]


def page_of(result, folder):
    result.tailcal.report(folder / "report.html")
    return (folder / "report.html").read_text()


@pytest.fixture(scope="module")
def results():
    ds = rain(starts=200).assign_attrs(title=HOSTILE).assign_coords(station=[HOSTILE, "b", "c"])
    models = {HOSTILE: ds.forecast / 2, "sound": "forecast"}
    return {
        "too rarely": ds.tailcal.assess([1, 3], forecast=models[HOSTILE], preserve_dims="station"),
        "sound is better than": ds.tailcal.compare(2, forecast=models),
        "ALARM": ds.tailcal.monitor(2, forecast=ds.forecast / 4),
        "Brier score": ds.tailcal.reliability(2),
    }


@pytest.fixture(scope="module")
def pages(results, tmp_path_factory):
    """Each report, by words that its verdict must hold."""
    folder = tmp_path_factory.mktemp("reports")
    for words, result in results.items():
        result.tailcal.report(folder / f"{words}.html")
    return {words: folder / f"{words}.html" for words in results}


@pytest.mark.slow
def test_a_report_is_one_small_file_in_which_names_stay_text(pages):
    for words, path in pages.items():
        page = path.read_text()
        assert page.index(words) < page.index("What to do next") < page.index("<img")
        assert "<script" not in page
        assert "&lt;script&gt;" in page
        assert set(re.findall(r'(?:src|href)="(\w+)', page)) == {"data"}
        assert len(page) < 5e6


@pytest.mark.slow
def test_a_browser_without_a_network_shows_it_on_a_phone_and_a_desk(pages):
    if (chromium := shutil.which("chromium") or shutil.which("chromium-browser")) is None:
        pytest.skip("there is no Chromium on the PATH to open the report in")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, errors = browser.new_context(offline=True).new_page(), []
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.on("requestfailed", errors.append)
        for words, path in pages.items():
            page.goto(path.as_uri())
            assert words in page.inner_text("#verdict")
            assert HOSTILE in page.inner_text("header")
            widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
            assert min(widths) > 400
            sections = page.evaluate("[...document.querySelectorAll('section')].map(x => x.id)")
            assert sections == ["verdict", "advice", *SECTIONS[words], "cases"]
            for name in sections:
                assert page.is_visible(f"#{name}")
            for width in 390, 1280:
                page.set_viewport_size({"width": width, "height": 800})
                assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert errors == []


@pytest.mark.slow
def test_the_command_records_what_was_read_dropped_and_chosen(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rain()[["forecast"]].to_netcdf("fc.nc")
    rain()[["obs"]].isel(station=[0, 1]).to_netcdf("obs.nc")
    command = "xtailcal assess fc.nc obs.nc -t 2mm --report report.html -o result.nc"
    monkeypatch.setattr("sys.argv", command.split())
    assert run(*command.split()[1:]).exit_code == 0
    page = (tmp_path / "report.html").read_text()
    assert "103" in section(page, "cases")
    for words in "<dd>fc.nc</dd>", "Ranks, as", f"<pre>{command}</pre>":
        assert words in page.partition("How this was made")[2]

    with pytest.raises(xt.InputError, match="also an input"):
        xr.load_dataset("result.nc").tailcal.report("obs.nc")


@pytest.mark.slow
def test_too_few_events_are_not_reported_as_trust(tmp_path):
    rain().tailcal.assess(20).tailcal.report(tmp_path / "report.html")
    assert "These data cannot tell." in (tmp_path / "report.html").read_text()
    result = rain(starts=400).tailcal.assess([1, 20, 25])
    assert result.tailcal.summary().verdict.iloc[0] == "no fault detected"
    result.tailcal.report(tmp_path / "report.html")
    assert "These data can tell little." in (tmp_path / "report.html").read_text()


def test_only_a_result_has_a_report(tmp_path):
    with pytest.raises(xt.InputError, match="not a result"):
        rain().tailcal.report(tmp_path / "report.html")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "advised", "opposite"),
    [(0.5, "likelier", "less likely"), (2, "less likely", "likelier")],
)
def test_the_advice_follows_the_direction_of_the_fault(factor, advised, opposite, tmp_path):
    ds = rain(starts=600, members=20)
    advice = section(page_of(xt.assess(ds, 2, forecast=factor * ds.forecast), tmp_path), "advice")
    assert f"take them to be {advised}" in advice
    assert opposite not in advice


@pytest.mark.slow
def test_it_says_in_which_season_to_expect_what(tmp_path):
    ds = rain(starts=1460, members=20)
    factor = xr.where(ds.time.dt.season == "JJA", 0.4, 1)
    page = page_of(xt.assess(ds, 2, forecast=ds.forecast * factor), tmp_path)
    assert "(JJA)" in section(page, "verdict").partition("Where it is worst")[2]
    assert re.search(r"likelier than it says in [\w ]+ \(JJA\)", section(page, "advice"))
    headings = re.findall('alt="(.*?)"', section(page, "findings"))
    assert headings[:3] == ["By forecast probability", "By lead time", "By season"]


@pytest.mark.slow
def test_a_miss_can_be_looked_up_and_every_case_is_counted(tmp_path):
    ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4, n_starts=200)).load()
    case = {"station_id": 1003, "time": "2017-03-05", "step": "12h"}
    ds.obs.loc[case], ds.forecast.loc[case] = 0.25, 0
    page = page_of(xt.assess(ds, "5 mm"), tmp_path)
    first_miss = re.findall("<td>(.*?)</td>", section(page, "misses"))[:6]
    assert first_miss == ["2017-03-05 12:00", "Simulated 3, 1003", "12 h", "250 mm", "5 mm", "0%"]
    assert f"{int(ds.obs.count()):,} have both" in section(page, "cases")
    assert f"The other {int(ds.obs.isnull().sum()):,} lack" in section(page, "cases")
    assert 'alt="By place"' in section(page, "findings")


def test_a_map_gets_one_sentence_for_each_threshold_and_dated_misses(tmp_path):
    ds = rain(stations=12, starts=150, steps=12).rename(station="lat", step="lon")
    ds = ds.assign_coords(lat=np.linspace(-66, 66, 12), lon=np.arange(12) * 30.0)
    ds["forecast"] = ds.forecast.where(ds.lat < 20, 0.3 * ds.forecast)
    page = page_of(xt.assess(ds, quantile=0.9, dim="time"), tmp_path)
    assert section(page, "verdict").count("events came where the forecast expected") == 1
    assert "likelier than it says in the region" in section(page, "advice")
    assert re.search(r"<td>2020-\d\d-\d\d</td><td>\d+°N, ", section(page, "misses"))


def test_a_selection_lists_only_its_own_misses(tmp_path):
    ds = rain(starts=200).assign_coords(station=["a", "b", "c"])
    xt.assess(ds, 2, preserve_dims=["station", "step"]).to_netcdf(tmp_path / "result.nc")
    result = xr.load_dataset(tmp_path / "result.nc")
    everything = xt.misses(result, 100)
    own = everything[(everything.station != "a") & (everything.step == "48h")]
    selected = xt.misses(result.sel(station=["b", "c"], step="48h"), 5)
    assert len(selected) == 5
    assert selected.equals(own.head(5).reset_index(drop=True))


def test_a_monitors_report_does_not_take_its_evalue_for_a_count(tmp_path):
    xt.report(xt.monitor(xt.pair(rain()), 1), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "240 are paired" in page
    assert "lack an observation" not in page
