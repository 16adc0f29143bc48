"""Quantile and percentile forecasts."""

import functools
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal._types import Array, Variable
from xtailcal.cf.roles import distribution_dim
from xtailcal.cf.units import split_quantity, units_of
from xtailcal.forecasts._base import BoundForecast, rows_of
from xtailcal.forecasts._points import LINEAR, ByPoints, Extrapolation, Interpolation, Points
from xtailcal.forecasts._source import Source


class Quantiles(ByPoints):
    """Quantiles or percentiles, with the distribution function linear between them.

    No tail is assumed outside the outer quantiles. An observation out there gets a probability
    integral transform (PIT) drawn uniformly over the probability that is left. A case whose
    *threshold* lies out there has no exceedance probability and is left out at that threshold.
    ``evaluate`` counts both, as ``n_off_scale`` and ``n_left_out``.

    Parameters
    ----------
    values : str or DataArray
        The variable that holds the quantiles.
    quantile_dim : str, optional
        Its coordinate holds the levels: in percent if its units say so or it passes 1.
    extrapolate : {None, "exponential"}
        ``"exponential"`` continues each end through its two outer quantiles and keeps all cases.
        What is judged out there is then that assumption.
    interpolate : {"linear", None}
        With None no shape is assumed between the quantiles either. A PIT is drawn over the
        observation's segment, and a threshold moves out to each case's next quantile.

    Examples
    --------
    >>> xt.Quantiles("rain", quantile_dim="percentile")
    Quantiles('rain', quantile_dim='percentile')
    """

    def __init__(
        self,
        values: Variable,
        *,
        quantile_dim: str | None = None,
        extrapolate: Extrapolation = None,
        interpolate: Interpolation = LINEAR,
    ) -> None:
        super().__init__(extrapolate, interpolate)
        self.values = values
        self.quantile_dim = quantile_dim

    def __repr__(self) -> str:
        return self._call(self.values, quantile_dim=self.quantile_dim)

    def _bind(self, source: Source) -> BoundForecast:
        values = source.array(self.values, "quantiles")
        dim = distribution_dim(values, "quantile", self.quantile_dim)
        field = source.field(values, "quantiles", "value", dim)
        build = functools.partial(
            _Quantiles,
            rounding=field.storage.against(source.obs_storage),
            extrapolate=self.extrapolate is not None,
            closed=(True, True),
            levels=_levels(values, str(dim)),
            name=str(values.name),
        )
        return self._model(field, build, are_quantiles=True)


def _levels(values: xr.DataArray, dim: str) -> Array:
    if dim not in values.coords:
        raise InputError(f"The dimension '{dim}' has no coordinate: give it the quantiles' levels.")
    levels = np.array(
        [split_quantity(level, "a quantile level")[0] for level in values[dim].values]
    )
    if levels.max() > 1 or units_of(values[dim].attrs) in ("%", "percent"):
        levels = levels / 100
    if len(np.unique(levels)) < max(len(levels), 2) or not np.all((levels >= 0) & (levels <= 1)):
        raise InputError(
            f"'{dim}' must hold two or more distinct levels from 0 to 1, or to 100, "
            f"not {listing(values[dim].values)}."
        )
    return levels


@dataclass(frozen=True)
class _Quantiles(Points):
    levels: Array
    name: str

    def points(self) -> tuple[Array, Array]:
        order = np.argsort(self.levels)
        values = rows_of(self.arrays["values"])[:, order]
        rising = np.maximum.accumulate(values, axis=1)
        if np.any(rising - values > 1e-6 * np.abs(rising)) or np.isinf(values).any():
            raise InputError(
                f"The quantiles '{self.name}' cross or are infinite in some cases: "
                "sort them along their dimension, or set those cases to NaN."
            )
        return rising, 1 - self.levels[None, order]
