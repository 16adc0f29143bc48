"""Is this forecast better than that one?"""

from collections.abc import Collection

import xarray as xr

from xtailcal._types import Block, By, Dims, Grid, Resolution, Tail, Threshold, Variable
from xtailcal.accessor._base import OfDataset, records_call
from xtailcal.accessor._docstrings import CHOSEN, documented
from xtailcal.arguments._cases import Arguments
from xtailcal.forecasts._resolve import Forecasts


class Comparisons(OfDataset):
    @documented(
        quantile=CHOSEN["quantile"],
        reference="str, optional\n    The model to compare with. Default: the first.",
        forecast="dict\n    The models by name, each a variable or a forecast object.",
    )
    @records_call
    def compare(
        self,
        threshold: Threshold | None = None,
        *,
        quantile: float | Collection[float] | None = None,
        reference: str | None = None,
        u: Grid | None = None,
        level: float = 0.95,
        block: Block = "auto",
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = "auto",
        seed: int = 0,
    ) -> xr.Dataset:
        """Which forecast is better for extremes, and is it calibrated? From one read of the data.

        The threshold-weighted CRPS is the integral over x > t of ``(S(x) - 1{y > x})^2``, and the
        Brier score is ``(S(t) - 1{y > t})^2``. Lower is better. Forecasts are scored as they were
        issued; ``Ensemble(method="rank")`` gets the fair scores. Verdicts are those of `assess`.

        Returns
        -------
        Dataset
            Along ``model``: ``twcrps`` and ``brier``, each with ``_difference`` (model less
            reference), its ``_difference_lower`` and ``_difference_upper``, ``_pvalue`` and
            ``_skill``; ``tail_miscalibration``; and all that `assess` gives.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(20_000)
        >>> result = ds.tailcal.compare(3, forecast=forecasts)
        >>> result.tailcal.summary().loc["climatological", "comparison"][:16]
        'worse than ideal'
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("compare").compare(
            cases, threshold, quantile, reference, u=u, level=level
        )

    @documented()
    @records_call
    def reliability(
        self,
        threshold: Threshold,
        *,
        level: float = 0.95,
        block: Block = "auto",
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
        """How often an exceedance follows each forecast probability, by isotonic regression.

        Returns
        -------
        Dataset
            Along ``probability``, NaN in bins without cases: ``observed_frequency``,
            ``forecast_probability``, ``case_share``, and ``band_lower`` and ``band_upper`` for a
            calibrated forecast. And ``brier``, which is ``miscalibration`` less ``discrimination``
            plus ``uncertainty``.

        References
        ----------
        Dimitriadis, Gneiting and Jordan (2021), "Stable reliability diagrams for probabilistic
        classifiers", PNAS 118.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(20_000)
        >>> parts = ds.tailcal.reliability(3, forecast=forecasts["climatological"])
        >>> round(float(parts["discrimination"]), 9)
        0.0
        """
        cases = Arguments.among(self._dataset, locals())
        return self._module("compare").reliability(cases, threshold, level)
