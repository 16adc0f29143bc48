"""The package's shape: what importing costs, what may import what, and what editors see."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xtailcal as xt

PACKAGE = Path(xt.__file__).parent
# Each may import only those before it. docs/architecture.md has the same order.
ORDER = [
    *("_version", "_types", "_errors", "_flags", "_cutoffs", "_private", "_compile", "_random"),
    "_registration",
    *("cf", "inputs", "forecasts", "arguments", "engine", "statistics", "results", "presentation"),
    *("methods", "events", "postprocess", "monitoring", "simulate", "_accessor", "cli", "__main__"),
]
FUNCTIONS = [name for name in xt.__all__ if inspect.isfunction(getattr(xt, name))]


def imports():
    """(importing part, imported module's path below the package) for every import of our own."""
    for path in PACKAGE.rglob("*.py"):
        part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("xtailcal."):
                yield part, node.module.split(".")[1:]


def test_each_part_imports_only_those_before_it():
    pairs = {(part, module[0]) for part, module in imports() if part != "__init__"}
    assert len(pairs) > 50
    assert {pair for pair in pairs if ORDER.index(pair[1]) > ORDER.index(pair[0])} == set()


def test_no_package_reaches_into_the_private_modules_of_another():
    reaching = [
        (part, module)
        for part, module in imports()
        if module[0] != part and any(name.startswith("_") for name in module[1:])
    ]
    assert reaching == []


@pytest.mark.slow
@pytest.mark.parametrize("use", ["xarray.Dataset().tailcal", "import xtailcal.cli"])
def test_importing_spares_the_slow_libraries(use):
    slow = {"numba", "matplotlib", "pint", "dask.array", "scipy.stats"}
    code = f"import sys, xarray, xtailcal; {use}; print({slow} & {{*sys.modules}})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"


def in_fresh_python(code):
    return subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["xtailcal, xarray", "xarray, xtailcal"])
def test_the_accessor_is_there_whichever_is_imported_first(order):
    assert "TailcalAccessor" in in_fresh_python(f"import {order}; print(xarray.Dataset().tailcal)")


def test_help_needs_not_even_numpy():
    code = (
        "import sys; from xtailcal.cli import main\n"
        "for name in None, *main.commands:\n"
        "    main([*filter(None, [name]), '--help'], standalone_mode=False)\n"
        "print('numpy' in sys.modules)"
    )
    assert in_fresh_python(code).endswith("False\n")


@pytest.mark.slow
def test_a_small_archive_is_judged_without_numba():
    files = [str(path) for path in sorted(Path(__file__).parents[1].glob("data_samples/*.nc"))]
    code = (
        f"import sys; from xtailcal.cli import main\n"
        f"main(['assess', *{files}], standalone_mode=False)\n"
        "print('numba' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("False\n")


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_public_function_documents_its_parameters_result_and_use(name):
    function = getattr(xt, name)
    text = inspect.getdoc(function)
    headings = [line.split(" : ")[0] for line in text.splitlines() if " : " in line]
    described = {word for heading in headings for word in heading.split(", ")}
    assert set(inspect.signature(function).parameters) <= described
    assert "\nReturns\n" in text or inspect.signature(function).return_annotation is None
    assert "\nExamples\n" in text


def test_a_method_of_the_accessor_has_the_help_of_its_function():
    method = xr.Dataset().tailcal.assess
    assert method.__doc__ == xt.assess.__doc__
    assert list(inspect.signature(method).parameters)[:2] == ["threshold", "quantile"]


@pytest.mark.slow
def test_mypy_rejects_a_misspelt_argument(tmp_path):
    (program := tmp_path / "program.py").write_text(
        "import xarray as xr\nimport xtailcal as xt\n"
        "xt.assess(xr.Dataset(), 5, tail='lower')\nxt.assess(xr.Dataset(), 5, tial='lower')\n"
    )
    command = [sys.executable, "-m", "mypy", str(program)]
    said = subprocess.run(command, cwd=PACKAGE.parent, capture_output=True, text=True).stdout
    assert 'program.py:4: error: Unexpected keyword argument "tial"' in said
    assert "program.py:3" not in said
