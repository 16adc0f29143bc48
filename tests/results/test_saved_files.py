"""Files of format version 1, which every later release must open. Never write them again.

Both were made from `helpers.rain(starts=120)`, which is simulated.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from helpers import rain
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt

DATA = Path(__file__).parents[1] / "data"


def test_a_version_1_result_is_summarised_and_drawn():
    result = xr.load_dataset(DATA / "result_v1.nc")
    assert result.xtailcal_format_version == 1
    table, ds = result.tailcal.summary(), rain(starts=120)
    assert table.index.names == ["model", "step", "threshold"]
    raw = table.loc["raw"].xs(2, level="threshold")
    pooled = ["station", "time"]
    assert_allclose(
        raw.occurrence_ratio,
        (ds.obs > 2).sum(pooled) / (ds.forecast > 2).mean("member").sum(pooled),
    )
    assert table.loc["wet"].xs(2, level="threshold").verdict.str.contains("too often").all()
    assert len(result.tailcal.plot().axes) == 12
    for kind in "histogram", "marginal", "sup_distance", "lead":
        assert getattr(result.tailcal.plot, kind)().axes


def test_version_1_coefficients_are_applied():
    fit, ds = xr.load_dataset(DATA / "coefficients_v1.nc"), rain(starts=120)
    assert fit.xtailcal_format_version == 1
    loc, scale = (
        ds.forecast.mean("member") * fit.b + fit.a,
        ds.forecast.std("member", ddof=1) * fit.d + fit.c,
    )
    found = ds.tailcal.exceedance_probability([-1, 2], forecast=xt.apply_emos(fit, ds.forecast))
    assert_allclose(found[..., 0], 1)
    assert_allclose(
        found[..., 1], stats.genextreme.sf(2, -fit["shape"].values[:, np.newaxis], loc, scale)
    )
