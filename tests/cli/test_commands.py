import numpy as np
import pytest
import xarray as xr
from helpers import rain, run
from xarray.groupers import BinGrouper

import xtailcal as xt

ODD = r"$\foo$"


@pytest.fixture
def ds():
    ds = rain(starts=60)
    ds["mu"], ds["sigma"] = ds.forecast.mean("member"), ds.forecast.std("member") + 0.5
    ds["q"] = ds.forecast.quantile([0.1, 0.5, 0.9], "member")
    ds["area"] = "station", [1.0, 2, 3]
    return ds.assign_coords(latitude=("station", [0, 30, 60.0]), longitude=("station", [1, 2, 3.0]))


@pytest.fixture(params=["one file", "two files"])
def paths(request, ds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ds.to_netcdf("both.nc")
    ds.drop_vars(["obs", "area"]).to_netcdf("fc.nc")
    ds[["obs", "area"]].to_netcdf("obs.nc")
    return ["both.nc"] if request.param == "one file" else ["fc.nc", "obs.nc"]


def evaluated(paths, *arguments):
    outcome = run("evaluate", *paths, *arguments, "-o", "result.nc")
    assert outcome.exit_code == 0, outcome.output
    assert outcome.stderr == ""
    return xr.load_dataset("result.nc")


GEV = xt.Parametric("gev", loc="mu", scale="sigma", shape=-0.1, censor_below=0)
OPTIONS = {
    "-t -inf -t 0.2cm --keep step --seed 3": lambda ds: ds.tailcal.evaluate(
        [-np.inf, 2], preserve_dims="step", seed=3
    ),
    "-t 1 --dim time --tail lower --level 0.9": lambda ds: ds.tailcal.evaluate(
        [1], dim="time", tail="lower", level=0.9
    ),
    "-q 0.8 -q 0.9 --method rank --block time=3": lambda ds: ds.tailcal.evaluate(
        ds.tailcal.quantile_threshold([0.8, 0.9]),
        forecast=xt.Ensemble("forecast", method="rank"),
        block={"time": 3},
    ),
    "-t 1 --by time.month --by area=1,2,9": lambda ds: ds.assign(
        month=ds.time.dt.month
    ).tailcal.evaluate(
        [1],
        by={
            "month": xr.groupers.UniqueGrouper(),
            "area": BinGrouper([1.0, 2, 9], include_lowest=True),
        },
    ),
    "-t 1 --weights area": lambda ds: ds.tailcal.evaluate([1], weights="area"),
    "-t 1 --weights coslat": lambda ds: ds.tailcal.evaluate(
        [1], weights=np.cos(np.radians(ds.latitude))
    ),
    "-t 1 --sweep 0:2mm:3 --marginal 1,2 --u 0:1:5": lambda ds: ds.tailcal.evaluate(
        [1], sweep=[0, 1, 2], x=[1, 2], u=np.linspace(0, 1, 5)
    ),
    "-t 1 -f gev(loc=mu,scale=sigma,shape=-0.1,censor_below='0mm')": lambda ds: ds.tailcal.evaluate(
        [1], forecast=GEV
    ),
    "-t 1 -f raw=forecast -f q -f s=smooth(forecast,logistic,censor_below=0)": lambda ds: (
        ds.tailcal.evaluate(
            [1], forecast={"raw": "forecast", "q": "q", "s": xt.smooth(ds.forecast, censor_below=0)}
        )
    ),
    "-t 1 -f mixture([forecast,gamma(a=2,scale=sigma)],weights=[1,2])": lambda ds: (
        ds.tailcal.evaluate(
            [1],
            forecast=xt.Mixture(
                ["forecast", xt.Parametric("gamma", a=2, scale="sigma")], weights=[1, 2]
            ),
        )
    ),
    "-t 1 --sel step=48h --sel station=101,103 --sel time=2020-02-20..2020-03": lambda ds: ds.sel(
        step=["48h"], station=[101, 103], time=slice("2020-02-20", "2020-03")
    ).tailcal.evaluate([1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS)
def test_options_mean_what_the_accessors_arguments_mean(ds, paths, options):
    xr.testing.assert_allclose(evaluated(paths, *options.split()), OPTIONS[options](ds))


def test_models_from_other_files_are_compared_on_shared_cases(ds, paths):
    other = (rain(seed=1, starts=60, members=7).forecast / 1000).assign_attrs(units="m")
    other.isel(station=[2, 1]).to_netcdf("other.nc")
    outcome = run("evaluate", *paths, "-t", 1.05, "--compare", "new=other.nc", "-o", "result.nc")
    assert "Dropped 120 of 360 cases that 'new' does not cover" in outcome.stderr
    shared = ds.isel(station=[1, 2])
    expected = shared.tailcal.occurrence_ratio(
        [1.05], forecast={"forecast": "forecast", "new": other.rename(member="number")}
    )
    xr.testing.assert_allclose(xr.load_dataset("result.nc").occurrence_ratio, expected)


def test_a_definition_is_judged_against_its_own_variable(ds, tmp_path):
    xr.Dataset({"tp": ds.forecast, "cp": ds.forecast / 2}).to_netcdf(fc := tmp_path / "fc.nc")
    xr.Dataset({"tp": ds.obs, "cp": ds.obs / 2}).to_netcdf(obs := tmp_path / "obs.nc")
    text = run("inspect", fc, obs, "-f", "ensemble(cp)", "--method", "rank").stdout
    assert "observations  cp (" in text
    assert "method='rank'" in text
    xr.Dataset({"tp": ds.obs, "convective": ds.obs / 2}).to_netcdf(obs)
    assert "'tp', 'convective'" in run("inspect", fc, obs, "-f", "cp").stderr


def test_an_unknown_member_dimension_can_be_named(ds, tmp_path):
    ds[["forecast", "obs"]].rename(member="run", forecast="tp").to_netcdf(
        path := tmp_path / "both.nc"
    )
    assert "--member-dim" in run("evaluate", path, "-t", 1).stderr
    assert run("evaluate", path, "-t", 1, "--member-dim", "run").exit_code == 0


def test_the_file_records_how_it_was_made(paths):
    attrs = evaluated(paths, "-t", 1, "--seed", 7, "--method", "rank").attrs
    assert attrs["Conventions"].startswith("CF-")
    assert (attrs["xtailcal_format_version"], attrs["xtailcal_version"]) == (1, xt.__version__)
    assert (attrs["inputs"].split("\n"), attrs["seed"]) == (paths, 7)
    assert attrs["forecast_definition"] == "Ensemble('forecast', method='rank')"


@pytest.mark.slow
def test_names_appear_as_typed(ds, tmp_path):
    ds.assign_coords(station=[ODD, "Zürich", "a\x1b[2Jb"]).to_netcdf(path := tmp_path / "both.nc")
    result, image = tmp_path / "résultat.nc", tmp_path / "plot.svg"
    models = ["-f", f"{ODD}=forecast", "-f", "modèle (2)=forecast"]
    outcome = run("evaluate", path, "-t", 1, *models, "--keep", "station", "-o", result)
    assert f"modèle (2)  {ODD}" in outcome.stdout
    assert "Zürich" in outcome.stdout
    assert "\x1b" not in outcome.stdout
    saved = xr.load_dataset(result)
    assert saved.model.values.tolist() == [ODD, "modèle (2)"]
    assert saved.station.values.tolist()[:2] == [ODD, "Zürich"]
    assert run("plot", result, "-o", image, "--sel", f"station={ODD},Zürich").exit_code == 0
    assert f"{ODD}, station Zürich" in image.read_text()


def test_a_threshold_in_the_wrong_units_is_explained(paths):
    outcome = run("evaluate", *paths, "-t", 5000)
    assert outcome.exit_code == 0
    assert "No observation exceeds the threshold; the data's units are 'mm'." in outcome.stdout


def test_long_results_are_shortened_and_drawn_as_a_map(tmp_path):
    ds = rain(stations=70).assign_coords(
        lat=("station", np.arange(70.0)), lon=("station", np.arange(70.0) % 9)
    )
    ds.to_netcdf(path := tmp_path / "both.nc")
    outcome = run("evaluate", path, "-t", 1, "--keep", "station", "--plot", tmp_path / "map.svg")
    assert "60 smallest p of 70 rows" in outcome.stdout
    assert "Longitude" in (tmp_path / "map.svg").read_text()


def test_inspect_and_version(paths):
    text = " ".join(run("inspect", *paths).stdout.split())
    for part in (
        "observations obs (mm)",
        "member member 5",
        "step lead time 2 24 h to 48 h",
        "cases 360",
    ):
        assert part in text
    assert xt.__version__ in run("--version").stdout
    assert "Examples:" in run("evaluate", "--help").stdout


def test_real_forecasts_need_no_other_flag(reference, tmp_path):
    outputs = ["-o", tmp_path / "result.nc", "--plot", tmp_path / "result.png"]
    outcome = run("evaluate", reference / "frankfurt.nc", "-t", 5, "-t", 10, "-t", 15, *outputs)
    assert "5 mm 3617 379 472.6 0.802" in " ".join(outcome.stdout.split())
    assert (tmp_path / "result.png").read_bytes().startswith(b"\x89PNG")
    outcome = run("evaluate", reference / "rmm_forecast.nc", reference / "rmm_obs.nc", "-t", 1.5)
    assert "22950 3696" in " ".join(outcome.stdout.split())
    assert "--block S=10" in " ".join(outcome.stdout.split())
    assert outcome.stderr == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "either -t"),
        ("-t nan", "NaN"),
        ("-t 5K", "Cannot convert"),
        ("-t 1 -v rain", "'rain': choose from"),
        ("-t 1 --keep lead", "choose from 'station', 'time', 'step'"),
        ("-t 1 -f nothing", "no variable 'nothing'"),
        ("-t 1 -f gev(loc=", "Cannot read the forecast"),
        ("-t 1 -f normal(loc=mu+1)", "Cannot read the forecast"),
        ("-t 1 -f normal(loc=mu,scale=-1)", "negative"),
        ("-t 1 -f forecast -f forecast", "name them apart"),
        ("-t 1 --sel step=5h", "No 'step' matches '5h'"),
        ("-t 1 --sel step=24", "needs units"),
        ("-t 1 --sel step", "NAME=VALUE"),
        ("-t 1 --sel height=2", "no coordinate 'height'"),
        ("-t 1 --sweep 0:5", "START:STOP:COUNT"),
        ("-t 1 --block time=soon", "30D"),
        ("-t 1 --by area=1", "two or more edges"),
        ("-t 1 --plot plot.doc", "image format"),
        ("-t 1 -o absent/result.nc", "Cannot write"),
        ("-t 1 -o .", "not a regular file"),
        ("-t 1 -o same.png --plot same.png", "same path"),
        ("-t 1 --compare new=absent.nc", "No file matches 'absent.nc'"),
        ("-t 1 --keep time --keep station --keep step --plot p.png", "too large for one figure"),
    ],
)
def test_refusals_are_one_line_with_status_2(paths, options, message):
    outcome = run("evaluate", *paths, *options.split())
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    assert len(outcome.stderr.splitlines()) == 1


def test_files_that_are_not_netcdf_or_are_damaged_inside(tmp_path):
    path = tmp_path / "data.nc"
    for content in b"", bytes(range(256)):
        path.write_bytes(content)
        assert "as netCDF" in run("inspect", path).stderr
    rain(starts=2000).to_netcdf(path, encoding={"forecast": {"zlib": True}})
    whole = path.read_bytes()
    path.write_bytes(whole[:20_000] + bytes(5000) + whole[25_000:])
    outcome = run("evaluate", path, "-t", 1)
    assert outcome.exit_code == 2
    assert "Cannot read" in outcome.stderr


def test_another_files_forecast_is_defined_by_its_name(ds, paths):
    other = ds[["mu", "sigma"]].isel(station=[2, 0, 1]) * 2
    other.assign_coords(station=range(3)).rename(station="site").to_netcdf("other.nc")
    options = ["--compare", "new=other.nc", "-f", "new=normal(loc=mu, scale=sigma)"]
    normal = xt.Parametric("normal", loc=2 * ds.mu, scale=2 * ds.sigma)
    xr.testing.assert_allclose(
        evaluated(paths, "-t", 1, *options).occurrence_ratio,
        ds.tailcal.occurrence_ratio([1], forecast={"forecast": "forecast", "new": normal}),
    )


def test_thresholds_in_several_units_are_shown_in_the_neatest(paths):
    for order in ("2mm", "0.25in"), ("0.25in", "2mm"):
        text = run("evaluate", *paths, "-t", order[0], "-t", order[1]).stdout
        assert ("\n2 mm " in text, "\n6.35 mm " in text) == (True, True)


@pytest.mark.parametrize(
    ("change", "options", "advice"),
    [
        (lambda ds: ds.rename(time="init"), [], "--block init=6"),
        (lambda ds: ds, ["--keep", "time"], None),
        (lambda ds: ds.isel(time=0), [], None),
    ],
)
def test_blocks_are_advised_only_where_they_work(ds, tmp_path, change, options, advice):
    change(ds).to_netcdf(path := tmp_path / "both.nc")
    text = " ".join(run("evaluate", path, "-t", 1, *options).stdout.split())
    assert advice in text if advice else "--block" not in text
    if advice:
        assert "too few blocks" not in run("evaluate", path, "-t", 1, *advice.split()).stdout


def test_inspect_shows_a_paired_case_and_its_evidence(ds, tmp_path):
    ds.forecast.to_netcdf(fc := tmp_path / "fc.nc")
    obs = ds.obs.isel(step=0, station=[2, 0, 1], drop=True).assign_coords(station=range(3))
    obs.rename(station="site", time="valid_time").to_netcdf(path := tmp_path / "obs.nc")
    text = " ".join(run("inspect", fc, path).stdout.split())
    assert "'site', by position" in text
    assert "'valid_time', by valid time" in text
    assert "latitude 60, longitude 3, time 2020-04-08T00:00, step 24 h, valid at 2020-04-09" in text
    assert "valid_time 2020-04-09T00:00" in text.split("observation ")[-1]
