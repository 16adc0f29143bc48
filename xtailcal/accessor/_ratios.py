"""The paper's ratios and distances, one at a time."""

from typing import Literal

import xarray as xr

from xtailcal._types import By, Dims, Grid, Ratio, Resolution, Tail, Threshold, Variable
from xtailcal.accessor._base import OfDataset
from xtailcal.accessor._docstrings import documented
from xtailcal.arguments._cases import Arguments
from xtailcal.forecasts._resolve import Forecasts


class Ratios(OfDataset):
    @documented()
    def combined_ratio(
        self,
        threshold: Threshold,
        *,
        u: Grid | None = None,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = None,
        seed: int = 0,
    ) -> xr.DataArray:
        """The combined ratio, ``R(u) = sum 1{y > t, z <= u} / sum S(t)``.

        Returns
        -------
        DataArray
            Over ``u``. It lies on the diagonal for a tail calibrated forecast.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> ds.tailcal.combined_ratio(2, u=[0.5, 1], forecast=forecasts["ideal"]).values.round(1)
        array([0.5, 1. ])
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("methods").one_variable(cases, threshold, "combined_ratio", u=u)

    @documented()
    def severity_ratio(
        self,
        threshold: Threshold,
        *,
        u: Grid | None = None,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = None,
        seed: int = 0,
    ) -> xr.DataArray:
        """The severity ratio, ``sum 1{y > t, z <= u} / sum 1{y > t}``.

        Returns
        -------
        DataArray
            Over ``u``: below the diagonal if the forecast's tail is too light, above it if too
            heavy, and NaN without exceedances.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> ds.tailcal.severity_ratio(2, u=[0.5], forecast=forecasts["extremist"]).values.round(1)
        array([0.6])
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("methods").one_variable(cases, threshold, "severity_ratio", u=u)

    @documented()
    def occurrence_ratio(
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
    ) -> xr.DataArray:
        """The occurrence ratio, ``sum 1{y > t} / sum S(t)``.

        Returns
        -------
        DataArray
            Above 1 if exceedances are forecast too rarely, and below 1 if too often.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> ds.tailcal.occurrence_ratio([2], forecast=forecasts["extremist"]).values.round(1)
        array([0.7])
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("methods").one_variable(cases, threshold, "occurrence_ratio")

    @documented(ratio='{"combined", "severity"}')
    def marginal_difference(
        self,
        threshold: Threshold,
        *,
        x: Grid,
        ratio: Literal["combined", "severity"] = "combined",
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = None,
        seed: int = 0,
    ) -> xr.DataArray:
        """The term inside the supremum of marginal tail calibration.

        This is ``sum 1{t < y <= t + x} / d``, less the mean over the exceedances of
        ``1 - S(t + x) / S(t)``. The divisor d is that of the combined or the severity ratio.

        Returns
        -------
        DataArray
            Over ``x``. It is zero for a marginally tail calibrated forecast.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> difference = ds.tailcal.marginal_difference(2, x=[1, 2], forecast=forecasts["ideal"])
        >>> bool(abs(difference).max() < 0.03)
        True
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("methods").marginal_difference(cases, threshold, x, ratio)

    @documented(ratio='{"combined", "severity", "occurrence"}')
    def sup_distance(
        self,
        threshold: Threshold,
        *,
        ratio: Ratio = "combined",
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = None,
        seed: int = 0,
    ) -> xr.DataArray:
        """The exact supremum of ``|R(u) - u|`` over [0, 1]; for occurrence, the distance from 1.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> ds.tailcal.sup_distance([2], forecast=forecasts["extremist"]).values.round(1)
        array([0.3])
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("methods").sup_distance(cases, threshold, ratio)
