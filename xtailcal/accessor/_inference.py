"""Intervals and tests, one at a time."""

from typing import Literal

import xarray as xr

from xtailcal._types import Block, By, Dims, Grid, Ratio, Resolution, Tail, Threshold, Variable
from xtailcal.accessor._base import OfDataset
from xtailcal.accessor._docstrings import documented
from xtailcal.arguments._cases import Arguments
from xtailcal.forecasts._resolve import Forecasts


class Inference(OfDataset):
    @documented(
        ratio='{"combined", "severity", "occurrence"}',
        method="""{"delta", "bootstrap"}
    The paper's delta method, or the percentile bootstrap of cases or blocks.""",
    )
    def confidence_interval(
        self,
        threshold: Threshold,
        *,
        ratio: Ratio = "combined",
        u: Grid | None = None,
        level: float = 0.95,
        method: Literal["delta", "bootstrap"] = "delta",
        n_resamples: int = 999,
        block: Block = None,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """A ratio with its pointwise confidence interval.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper``, and the flag ``reason`` for limits that are NaN.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> interval = ds.tailcal.confidence_interval(
        ...     2, ratio="occurrence", forecast=forecasts["extremist"]
        ... )
        >>> bool(interval["upper"] < 1)
        True
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("methods").confidence_interval(
            cases, threshold, ratio, method, u=u, level=level, n_resamples=n_resamples
        )

    @documented()
    def binomial_test(
        self,
        threshold: Threshold,
        *,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """The two-sided binomial test of the number of exceedances, with p the mean of S(t).

        It assumes independent cases and refuses weights.

        Returns
        -------
        Dataset
            ``statistic`` (the share of cases that exceed), ``pvalue`` and ``n_exceedances``.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> bool(ds.tailcal.binomial_test(2, forecast=forecasts["extremist"])["pvalue"] < 0.01)
        True
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("methods").test(cases, threshold, "binomial")

    @documented()
    def ks_test(
        self,
        threshold: Threshold,
        *,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """The two-sided Kolmogorov-Smirnov test that the excess PITs are uniform.

        It assumes independent cases and refuses weights.

        Returns
        -------
        Dataset
            ``statistic``, ``pvalue`` and ``n_exceedances``.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> bool(ds.tailcal.ks_test(2, forecast=forecasts["extremist"])["pvalue"] < 0.01)
        True
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("methods").test(cases, threshold, "ks")

    @documented()
    def calibration_test(
        self,
        threshold: Threshold,
        *,
        level: float = 0.95,
        n_resamples: int = 1999,
        block: Block = None,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """One test of the whole combined ratio, on ``sqrt(sum S(t)) sup |R(u) - u|``.

        It takes weights, and with `block` it holds for dependent cases. See docs/verdicts.md.

        Returns
        -------
        Dataset
            ``statistic``, ``pvalue``, ``n_exceedances``; ``band``, the half-width of the
            simultaneous band round the diagonal; and the flag ``reason`` for a p-value that is NaN.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> test = ds.tailcal.calibration_test(2, forecast=forecasts["extremist"])
        >>> bool(test["pvalue"] < 0.01)
        True
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("methods").test(
            cases, threshold, "calibration", level=level, n_resamples=n_resamples
        )
