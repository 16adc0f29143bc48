"""The examples in the README and the manual run as written, and their links lead somewhere."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import run

import xtailcal as xt
from xtailcal.cli import main
from xtailcal.statistics import SUMMARY_STATISTICS

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
# Their examples fit a model, draw many figures or start a cluster.
SLOW_PAGES = ("README", "clusters", "command-line", "events", "repair", "tutorial")
ABBREVIATIONS = {
    "PIT": "probability integral transform",
    "CRPS": "continuous ranked probability score",
    "twCRPS": "threshold-weighted",
    "EMOS": "ensemble model output statistics",
    "GEV": "generalised extreme value",
    "GPD": "generalised pareto distribution",
    "KS": "kolmogorov-smirnov",
    "CF": "climate and forecast",
    "ECMWF": "european centre",
    "GEFS": "global ensemble forecast system",
}
WIDE_TABLES = "display.width", 160, "display.max_columns", 20, "display.max_colwidth", 200


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def having(language):
    pages = [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.stem in SLOW_PAGES))
        for page in PAGES
        if blocks(page, language) and page.stem != "recipes"  # which has tests of its own
    ]
    return pytest.mark.parametrize("page", pages)


@pytest.fixture(autouse=True)
def _beside_the_sample(tmp_path, monkeypatch):
    (tmp_path / "data_samples").symlink_to(ROOT / "data_samples")
    monkeypatch.chdir(tmp_path)


@having("sh")
def test_commands(page):
    text = "".join(blocks(page, "sh")).replace("\\\n", " ")
    commands = re.findall(r"(?:^|/)xtailcal (.*)", text, re.MULTILINE)
    assert commands
    for command in commands:
        outcome = run(*shlex.split(command))
        assert outcome.exit_code == (3 if "ALARM" in outcome.stdout else 0), outcome.output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


@having("python")
def test_python_examples_print_what_the_page_shows(page, capsys):
    code, registered = "\n".join(blocks(page, "python")), list(SUMMARY_STATISTICS)
    if "__main__" in code:
        Path("example.py").write_text(code)
        subprocess.run([sys.executable, "example.py"], check=True)
    else:
        with pd.option_context(*WIDE_TABLES):
            exec(code, {})
    SUMMARY_STATISTICS[:] = registered  # the page on the architecture adds one
    printed, shown = capsys.readouterr().out, "".join(blocks(page, "text"))
    assert printed.split() == shown.split()
    assert printed or [path for path in Path().iterdir() if path.suffix in (".nc", ".png")]


def test_the_api_reference_has_every_public_name():
    listed = set(re.findall(r":: xtailcal\.(\S+)", (ROOT / "docs/api.md").read_text()))
    methods = {name for name in dir(xt.TailcalAccessor) if not name.startswith("_")}
    assert set(xt.__all__) - listed == {"__version__"}
    assert methods - listed == {"plot"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_an_abbreviation_is_spelled_out_where_a_page_first_uses_it(page):
    without_code = re.sub(r"```.*?```|`.*?`|\]\(.*?\)", "", page.read_text(), flags=re.DOTALL)
    prose = " ".join(re.sub(r"(?m)^#.*", "", without_code).split())
    for short, long in ABBREVIATIONS.items():
        if first := re.search(rf"\b{short}s?\b", prose):
            assert long in prose[: first.end() + 60].lower(), short


def test_the_readme_shows_what_its_command_prints():
    (shown,) = blocks(ROOT / "README.md", "console")
    outcome = run("assess", *sorted(Path("data_samples").glob("*.nc")))
    assert " ".join(shown.split()) in " ".join(outcome.stdout.split())


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"version: {xt.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"## {xt.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_the_help_groups_every_option_of_assess():
    text = run("assess", "--help").stdout
    assert "\nOptions:" not in text
    assert text.index("The question:") < text.index("--threshold") < text.index("Output:")
    flags = [x.opts[-1] for x in main.commands["assess"].params if x.opts[-1].startswith("-")]
    assert [flag for flag in flags if flag not in text] == []
