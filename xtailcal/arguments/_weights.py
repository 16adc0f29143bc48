"""The weights of cases: a variable, or the area of a grid's cells."""

import math
from collections.abc import Collection, Hashable, Sequence

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._private import in_memory
from xtailcal._types import Array
from xtailcal.cf.chunks import streamed
from xtailcal.cf.roles import coord_with, dims_with
from xtailcal.cf.storage import Storage, decoded
from xtailcal.cf.units import IDENTITY
from xtailcal.forecasts import Field

# In float32 the cosine of 90 degrees is -4e-8, so a weight may be negative by this share.
_ROUNDING = 1e-6


def latitude_weights(dataset: xr.Dataset) -> xr.DataArray:
    """The cosine of latitude, for ``weights="coslat"``."""
    latitude = coord_with(dataset, "latitude")
    if latitude is None:
        raise InputError(
            option("weights", "coslat") + " needs a latitude coordinate, and the data have none."
        )
    return _cosine(latitude)


def area_weights(cases: xr.Dataset, kept: Collection[Hashable]) -> xr.DataArray | None:
    """The cosine of latitude, if the `cases` lie on a grid whose latitudes are pooled."""
    for dim in dims_with(cases, "latitude"):
        if dim in cases.coords and dim not in kept and cases.sizes[dim] > 1:
            are_degrees = np.abs(cases[dim].values).max() <= 90
            return _cosine(cases[dim]) if are_degrees else None
    return None


def _cosine(latitude: xr.DataArray) -> xr.DataArray:
    cosine = np.cos(np.radians(latitude.values.astype(np.float64))).clip(0)
    return xr.DataArray(cosine, dims=latitude.dims, name="coslat")


def weights_product(factors: Sequence[Field]) -> Field:
    """The product of weights that are aligned with the cases."""
    if len(factors) == 1:
        return factors[0]
    values = [decoded(streamed(factor.array), IDENTITY, None).variable for factor in factors]
    name = " x ".join(str(factor.array.name) for factor in factors)
    return Field(xr.DataArray(math.prod(values), name=name), Storage())


def is_blind_to_area(weights: xr.DataArray, latitude: Hashable) -> bool:
    """Whether weights are a mask, or the same at all latitudes. Lazy ones are not read for it."""
    if latitude not in weights.dims or weights.dtype == bool:
        return True
    return in_memory(weights.variable) and bool(np.isin(weights.fillna(0), (0, 1)).all())


def checked_weights(weights: Array, scale: float) -> Array:
    """Refuse negative and infinite weights, but mend those that only rounding made negative.

    `scale` is the least that the largest weight is taken to be, for a part of the weights.
    """
    has_negative = bool((weights < 0).any())
    is_rounding = not has_negative or np.nanmin(weights) > -_ROUNDING * max(
        scale, np.nanmax(weights)
    )
    if not is_rounding or np.isinf(weights).any():
        raise InputError("Some weights are negative or infinite: weights must be zero or more.")
    return np.abs(weights) if has_negative else weights
