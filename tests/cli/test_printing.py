"""The commands' text fits a terminal, and begins with the answer."""

from pathlib import Path

import pytest
from helpers import run

SAMPLE = sorted((Path(__file__).parents[2] / "data_samples").glob("*.nc"))
MODELS = "-f", "raw=tp6", "-f", "smoothed=smooth(tp6, logistic, censor_below=0)"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "opening"),
    [
        (["assess"], "Can this forecast be trusted for extremes? No"),
        (["compare", *MODELS, "-t", "5mm"], "Which forecast is better for extremes?"),
        (["monitor", "-t", "5mm"], "No alarm"),
        (["evaluate", "-t", "5mm", "--keep", "station_id", "--by", "time.year"], "station_id"),
    ],
)
def test_the_answer_comes_first_within_100_columns(command, opening):
    text = run(*command, *SAMPLE).stdout
    assert text.split("\n\n")[1].startswith(opening)
    assert max(map(len, text.splitlines())) <= 100


def test_a_bias_against_the_fault_is_worded_as_a_contrast():
    text = run("assess", *SAMPLE).stdout
    verdict = text[text.index("too few forecast where") :]
    assert "its average value, though, is too high" in verdict
    assert "forecasts too high" not in verdict
