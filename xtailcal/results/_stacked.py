"""A stacked dimension that still unstacks, and yet saves to netCDF."""

from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd
import xarray as xr
from xarray.indexes import PandasMultiIndex

from xtailcal.inputs.cf._labels import stacked_texts


class _SavableIndex(PandasMultiIndex):
    """Its levels are plain coordinates, and its own labels are text in place of tuples."""

    __slots__ = ()

    def create_variables(self, variables: Mapping[Any, xr.Variable] | None = None) -> Any:
        created = {}
        for name, variable in super().create_variables(variables).items():
            values, encoding = variable.values, variable.encoding
            if name == self.dim:
                values = stacked_texts(values)
                encoding = {"dtype": "S1"}
            created[name] = xr.IndexVariable(variable.dims, values, variable.attrs, encoding)
        return created


def with_stacked(
    coords: Mapping[Hashable, xr.Variable], stacked: Mapping[Hashable, pd.MultiIndex]
) -> xr.Coordinates:
    """`coords` with an index for each dimension, and a savable one for those `stacked`."""
    own = {name for dim, index in stacked.items() for name in (dim, *index.names)}
    result = xr.Coordinates({name: coord for name, coord in coords.items() if name not in own})
    for dim, levels in stacked.items():
        dtypes = {name: coords[name].dtype for name in levels.names}
        index = _SavableIndex(levels, dim, dtypes)
        variables = index.create_variables(coords)
        result = result.assign(xr.Coordinates(variables, dict.fromkeys(variables, index)))
    return result
