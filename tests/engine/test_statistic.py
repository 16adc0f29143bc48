"""The engine knows no statistic by name, and its kernels do what their counterparts in NumPy do."""

import ast
import importlib
import inspect
import pkgutil
import types

import numpy as np
import pytest
import xarray as xr
from helpers import rain
from numpy.testing import assert_allclose

import xtailcal as xt
from xtailcal import _compile
from xtailcal.arguments._cases import Arguments, resolve_cases
from xtailcal.engine import _tables
from xtailcal.engine._statistic import ResultVariable, Statistic
from xtailcal.engine._sums import Totals
from xtailcal.methods._calculation import Request, calculate, settings_for
from xtailcal.statistics._ratios import Occurrence


class MeanExceedance(Statistic):
    def needs(self):
        return [Occurrence]

    def sums(self, extent):
        return Totals(extent, "total")

    def add(self, sums, cases):
        sums.add(cases.events.series, total=cases.batch.y[cases.events.case])

    def finish(self, sums, found):
        return {"mean": sums["total"] / found[Occurrence]["observed"]}


MeanExceedance.variables = {"mean": ResultVariable("mean of the exceedances")}


@pytest.mark.parametrize("chunks", [None, {"time": 7, "station": 2}])
def test_a_statistic_from_outside_the_package_runs(chunks):
    ds = rain()
    cases = resolve_cases(Arguments(ds.chunk(chunks) if chunks else ds, preserve_dims="station"))
    request = Request(cases.thresholds([1, 2]), [MeanExceedance], {"size": "mean"})
    result = calculate(cases, [request], settings_for(cases))
    expected = [ds.obs.where(ds.obs > t).mean(["time", "step"]) for t in (1, 2)]
    assert_allclose(result["size"].T, expected)


def test_no_kernel_uses_a_constant_or_kernel_of_another_file():
    names = [module.name for module in pkgutil.walk_packages(xt.__path__, "xtailcal.")]
    checked = 0
    for module in (importlib.import_module(name) for name in names if "__main__" not in name):
        tree = ast.parse(inspect.getsource(module) if module.__doc__ else "")
        imports = [node for node in tree.body if isinstance(node, ast.ImportFrom)]
        imported = {alias.asname or alias.name for node in imports for alias in node.names}
        for kernel in vars(module).values():
            if (
                isinstance(kernel, _compile.Kernel)
                and kernel.function.__module__ == module.__name__
            ):
                code, checked = kernel.function.__code__, checked + 1
                inner = [c for c in code.co_consts if isinstance(c, types.CodeType)]
                used = {name for c in (code, *inner) for name in c.co_names}
                assert not used & imported, kernel
    assert checked > 10


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("members_first", [False, True])
@pytest.mark.parametrize("weights", [None, "w"])
def test_the_kernels_give_what_numpy_gives(monkeypatch, tail, members_first, weights):
    ds = rain(stations=5, starts=150, members=7).astype("float32")
    ds["forecast"] = ds.forecast.where(np.random.default_rng(0).random(ds.forecast.shape) > 0.2)
    ds["forecast"][:, 3] = ds["obs"][:, 5] = ds["obs"][4, 2:] = np.nan
    ds = ds.assign_coords(w=ds.station % 3) + 0.3 * (tail == "lower") * np.sin(ds.time.dt.day)
    ds = ds.transpose("member", ...).copy() if members_first else ds

    def assessed():
        result = xt.assess(ds, tail=tail, weights=weights, preserve_dims="step", obs="obs")
        return result.compute()

    in_numpy = assessed()
    monkeypatch.setattr(_compile, "_LARGE_ARCHIVE", 0)
    monkeypatch.setattr(_tables, "_PAIRS_AT_ONCE", 1)  # so that cases are dropped on the way out
    xr.testing.assert_allclose(assessed(), in_numpy, rtol=1e-6)


def test_the_kernels_give_what_numpy_gives_for_quantiles(monkeypatch):
    ds = rain(starts=300, members=20)
    ds["forecast"] = ds.forecast.quantile([0.1, 0.5, 0.8, 0.9], "member")
    in_numpy = xt.assess(ds, 2)
    assert in_numpy["range_n_left_out"].sum() > 0
    monkeypatch.setattr(_compile, "_LARGE_ARCHIVE", 0)
    monkeypatch.setattr(_tables, "_PAIRS_AT_ONCE", 1)  # so that cases are dropped on the way out
    xr.testing.assert_allclose(xt.assess(ds, 2), in_numpy, rtol=1e-6)
