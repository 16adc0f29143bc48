"""Can the forecast be trusted for extremes?"""

from collections.abc import Collection

import xarray as xr

from xtailcal._types import Block, By, Dims, Grid, Resolution, Tail, Threshold, Variable
from xtailcal.accessor._base import OfDataset, records_call
from xtailcal.accessor._docstrings import CHOSEN, documented
from xtailcal.arguments._cases import Arguments
from xtailcal.forecasts._resolve import Forecasts


class Verdicts(OfDataset):
    @documented(**CHOSEN)
    @records_call
    def assess(
        self,
        threshold: Threshold | None = None,
        *,
        quantile: float | Collection[float] | None = None,
        sweep: Threshold | bool | None = None,
        u: Grid | None = None,
        x: Grid | None = None,
        level: float = 0.95,
        block: Block = "auto",
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = "auto",
        tail: Tail = "upper",
        resolution: Resolution = "auto",
        seed: int = 0,
    ) -> xr.Dataset:
        """Can the forecast be trusted for extremes? `evaluate`, with sound choices made for you.

        Ensembles are judged by ranks, and quantiles and probabilities with no shape between their
        points, unless the forecast object says otherwise. The observations are read to choose; the
        forecasts stay lazy.

        Returns
        -------
        Dataset
            As `evaluate` gives it, but with intervals that are withheld where they would not cover.
            The attribute ``choices`` says what was chosen and why.

        Examples
        --------
        >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4))
        >>> result = ds.tailcal.assess()
        >>> result.attrs["choices"].splitlines()[0]
        "Ranks, as the paper's PITs reject even a perfect ensemble."
        """
        cases = Arguments.among(self._dataset, locals())
        options = {"sweep": sweep, "x": x, "u": u, "level": level}
        return self._module("assess").assess(cases, threshold, quantile, **options)

    @documented()
    @records_call
    def evaluate(
        self,
        threshold: Threshold,
        *,
        sweep: Threshold | bool | None = None,
        u: Grid | None = None,
        x: Grid | None = None,
        level: float = 0.95,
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
        """All ratios with their intervals, the tests and the counts, from one read of the data.

        Returns
        -------
        Dataset
            Ready for `summary`, `plot` and ``to_netcdf``. docs/results.md lists its variables. With
            `x` it holds the marginal differences too. With weights, the binomial and KS p-values
            are NaN.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> result = ds.tailcal.evaluate([2, 5], forecast=forecasts["extremist"])
        >>> result.tailcal.summary()["verdict"].iloc[0]
        'exceedances forecast too often; tail too heavy'
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("methods").evaluate(
            cases, threshold, sweep=sweep, x=x, u=u, level=level
        )
