"""Verdicts as records: the codes that programs read, and the sentences that are made of them."""

import itertools
import json

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian, rain, run

import xtailcal as xt
from xtailcal._flags import NoteCode
from xtailcal.presentation import _sentences
from xtailcal.results import Fault, Note


def only_row(result):
    return xt.summary(result).iloc[0]


def with_excess_pits(pits, n_cases=20_000):
    """Observations of a standard exponential forecast, whose excesses over 2 have these PITs."""
    rng = np.random.default_rng(0)
    y = rng.exponential(size=n_cases)
    exceeds = y > 2
    y[exceeds] = 2 - np.log1p(-pits(rng, exceeds.sum()))
    return xr.Dataset({"obs": ("case", y)})


@pytest.mark.parametrize(
    ("shape", "code", "phrase"),
    [
        (0.6, "excesses_too_narrow", "spread of the excesses too narrow"),
        (1.8, "excesses_too_wide", "spread of the excesses too wide"),
    ],
)
def test_excess_pits_that_pile_up_at_both_ends_or_at_neither(shape, code, phrase):
    def symmetric(rng, n):
        half = rng.beta(shape, shape, n // 2 + 1).clip(1e-9, 1 - 1e-9)
        return np.concatenate([half, 1 - half])[:n]

    row = only_row(xt.evaluate(with_excess_pits(symmetric), 2, forecast=xt.Parametric("expon")))
    assert (row.status, row.faults, row.verdict) == ("fault", code, phrase)


def test_a_rejection_that_no_measure_explains_is_unclear():
    ds = with_excess_pits(lambda rng, n: (np.arange(n) + 0.5) / n)
    result = xt.evaluate(ds, 2, forecast=xt.Parametric("expon"))
    result["occurrence_ratio"][...] = 1
    result["overall_pvalue"][...] = 0.001
    row = only_row(result)
    assert (row.faults, row.verdict) == ("unclear", "off the diagonal, in no clear direction")


def test_a_place_without_observations_is_undecided():
    ds = rain()
    ds["obs"][0] = np.nan
    row = only_row(xt.assess(ds, 2, preserve_dims="station"))
    assert (row.status, row.faults, row.verdict) == ("undecided", "", "no cases")


def test_a_right_forecast_passes():
    ds, forecast = gaussian(20_000)
    row = only_row(xt.assess(ds, 2, forecast=forecast, level=0.999))
    assert (row.status, row.faults) == ("pass", "")


def test_each_ranking_has_its_released_phrase():
    ds, ideal = gaussian(5000)
    models = {
        "biased": xt.Parametric("normal", loc=ds.mu + 0.5),
        "ideal": ideal,
        "twin": xt.Parametric("normal", loc=ds.mu + 0.5),
        "worst": xt.Parametric("normal", loc=ds.mu + 2),
    }
    table = xt.summary(xt.compare(ds, 1, forecast=models))
    assert table.ranking.tolist() == ["reference", "better", "same", "worse"]
    beginnings = "the reference", "better than biased", "the same twCRPS", "worse than biased"
    assert all(map(str.startswith, table.comparison, beginnings))


def test_no_code_of_a_fault_is_part_of_another():
    assert not [pair for pair in itertools.permutations(Fault, 2) if pair[0] in pair[1]]


@pytest.mark.parametrize("code", NoteCode)
def test_every_note_has_a_sentence(code):
    details = {
        NoteCode.VERBATIM: ("Text.",),
        NoteCode.PAIRING_DOUBT: ("Text.",),
        NoteCode.FAULTY_REGION: ("0° to 30°N", "tail_too_light"),
        NoteCode.MIXED_RESOLUTION: ("1 mm",),
        NoteCode.ABSURD_READING: ("250 mm", "2020-03-01", "Ash"),
        NoteCode.REFITTED: ("2020-03-01",),
        NoteCode.EXCEEDANCES_WITHOUT_FORECAST: ("upper",),
        NoteCode.NO_EXCEEDANCES: ("upper", "mm"),
        NoteCode.QUANTILE_BEYOND_RECORD: ("99.9%",),
        NoteCode.SILENT_GAUGE: ("Ash",),
    }
    assert _sentences.note_text(Note(code, (2.0, 3.0, 0.5), details.get(code, ()))).endswith(".")


def test_rewording_the_verdicts_changes_neither_the_codes_nor_the_advice(monkeypatch, tmp_path):
    ds, forecasts = xt.simulate.exponential(50_000)
    result = xt.assess(ds, 2, forecast=forecasts["extremist"])
    codes = xt.summary(result)[["status", "faults"]]
    for fault in Fault:
        monkeypatch.setitem(_sentences.FAULT_PHRASES, fault, "reworded")
    assert xt.summary(result)[["status", "faults"]].equals(codes)
    xt.report(result, tmp_path / "report.html")
    assert "xtailcal fit" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("block", [None, "auto"])
def test_evaluate_hints_at_rounding_with_or_without_blocks(block):
    ds, forecast = gaussian(20_000)
    row = only_row(xt.evaluate(ds.assign(obs=ds.obs.round()), 1, forecast=forecast, block=block))
    assert 'resolution="auto"' in row.note


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        ["assess"],
        ["evaluate", "-t", 2],
        ["compare", "-t", 2, "-f", "a=forecast", "-f", "b=smooth(forecast, logistic)"],
        ["fit", "-t", 2],
        ["monitor", "-t", 2, "--state", "state.nc"],
    ],
    ids=lambda arguments: arguments[0],
)
def test_a_command_prints_its_summary_as_json(arguments, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rain(starts=200).to_netcdf("rain.nc")
    rows = json.loads(run(arguments[0], "rain.nc", *arguments[1:], "--json").stdout)["summary"]
    assert all(row["status"] in ("fault", "minor", "pass", "undecided") for row in rows)
    assert all(set(row["faults"]) <= set(Fault) for row in rows)


@pytest.mark.slow
def test_the_json_holds_the_numbers_of_the_summary_and_the_other_commands_have_json(tmp_path):
    rain(starts=200).to_netcdf(data := tmp_path / "rain.nc")
    printed = run("assess", data, "-t", 2, "-o", tmp_path / "result.nc", "--json").stdout
    expected = only_row(xt.assess(rain(starts=200), 2))
    assert json.loads(printed)["summary"][0]["occurrence_ratio"] == pytest.approx(
        expected.occurrence_ratio
    )
    run("fit", data, "-t", 2, "-o", tmp_path / "model.nc")
    for arguments in (
        ["inspect", data],
        ["plot", tmp_path / "result.nc", "-o", tmp_path / "result.png"],
        ["apply", tmp_path / "model.nc", data, "-t", 2, "-o", tmp_path / "issued.nc"],
    ):
        assert json.loads(run(*arguments, "--json").stdout)
