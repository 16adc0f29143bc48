"""How is a forecast's tail mended, and then issued?"""

from collections.abc import Collection

import xarray as xr

from xtailcal._types import Dims, Resolution, Tail, Threshold, Variable
from xtailcal.accessor._base import OfDataset
from xtailcal.accessor._docstrings import documented
from xtailcal.arguments._cases import Arguments
from xtailcal.forecasts._resolve import Forecasts


class Repairs(OfDataset):
    @documented(
        threshold="""number, str or DataArray
    Where the repaired tail begins: one value, or one for each place.""",
    )
    def fit_tail(
        self,
        threshold: Threshold,
        *,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = None,
        seed: int = 0,
    ) -> xr.Dataset:
        """Fit a repair of the odds of an exceedance and the size of its excess, for `apply_tail`.

        The forecast needs an unbounded tail: an ensemble goes through `fit_emos` first. The fit is
        drawn towards no change as far as chance could explain it.

        Returns
        -------
        Dataset
            The coefficients, ready for ``to_netcdf``. ``flag`` is 1 where there were fewer than 15
            exceedances and 2 where there was no fault to repair; nothing is then changed.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> int(ds.tailcal.fit_tail(2, forecast=forecasts["extremist"])["flag"])
        0
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("repair").fit_tail(cases, threshold)

    @documented(q="float or list of float\n    Levels between 0 and 1.")
    def forecast_quantile(
        self,
        q: float | Collection[float],
        *,
        obs: Variable | None = None,
        forecast: Forecasts = None,
    ) -> xr.DataArray:
        """Each case's quantiles: the least value that the forecast stays within with the chance q.

        Returns
        -------
        DataArray
            With the dimension ``quantile`` if `q` is a list. NaN for a missing forecast, and at
            levels that quantiles or probabilities do not reach. It needs no observations.

        Examples
        --------
        >>> ds = xr.Dataset({"mu": ("case", [-2.0, 1.0])})
        >>> rain = xt.Parametric("logistic", loc="mu", censor_below=0)
        >>> ds.tailcal.forecast_quantile(0.75, forecast=rain).values.round(3)
        array([0.   , 2.099])
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("repair").forecast_quantile(cases, q)
