"""Coordinates and attributes in the forms that netCDF can hold."""

import functools
import json
import re
from collections.abc import Callable, Hashable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasMultiIndex

from xtailcal.cf.labels import label_text, stacked_texts
from xtailcal.cf.roles import TIMES, dims_with, holds_dates, role

_OWN_NAMES = "xtailcal_own_names"
# In bytes, of the 256 that netCDF allows.
_LONGEST_NAME = 240
_GRID_ATTRS: dict[str, dict[str, str]] = {
    "y": {"axis": "Y"},
    "latitude": {"standard_name": "latitude", "units": "degrees_north"},
    "x": {"axis": "X"},
    "longitude": {"standard_name": "longitude", "units": "degrees_east"},
}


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


def savable_coord(coord: xr.Variable) -> xr.Variable:
    """A coordinate free of its file's chunks and packing, and of links to absent variables."""
    coord = coord.copy(deep=False)
    stale = {"bounds"}
    if coord.dtype.kind in "mM" or holds_dates(coord):
        stale |= {"units", "calendar", "dtype"}  # xarray writes these itself
    coord.attrs = savable_attrs({key: x for key, x in coord.attrs.items() if key not in stale})

    if not isinstance(coord.dtype, np.dtype) or (coord.dtype == "O" and _is_mixed(coord)):
        texts = np.vectorize(label_text, [str])(np.asarray(coord, object))
        coord = xr.Variable(coord.dims, texts, coord.attrs)

    coord.encoding = {}
    if coord.dtype.kind == "f":
        coord.encoding = {"_FillValue": None}
    elif coord.chunks is None and (coord.dtype.kind == "U" or _holds_text(coord)):
        # The netCDF library can crash on a file of variable-length strings that is opened twice.
        # Lazy text stays so all the same, as xarray would read the archive to find its width.
        coord.encoding = {"dtype": "S1"}
    return coord


def netcdf_writer(dataset: xr.Dataset) -> Callable[[Path], object]:
    """A function that writes `dataset`, with stand-ins for the names that netCDF does not allow.

    `with_own_names` brings those back.
    """
    own_names: dict[str, str] = {}
    for name in map(str, dict.fromkeys([*dataset.dims, *dataset.variables])):
        allowed = re.sub(r"^\W|[/\x00-\x1f\x7f\ud800-\udfff]|\s$", "_", name)
        allowed = allowed.encode()[:_LONGEST_NAME].decode(errors="ignore")
        while allowed != name and allowed in (*dataset.variables, *own_names):
            allowed += "_"
        if allowed != name:
            own_names[allowed] = name
    dataset = dataset.rename({name: allowed for allowed, name in own_names.items()})
    labels = [name for name, x in dataset.coords.items() if x.dtype.kind == "U" and not x.encoding]
    dataset = dataset.assign_coords(
        {name: savable_coord(dataset.variables[name]) for name in labels}
    )
    texts = {key: x for key, x in dataset.attrs.items() if isinstance(x, str)}
    # A path's bytes need not be UTF-8, as the attributes must be.
    attrs = {key: x.encode(errors="backslashreplace").decode() for key, x in texts.items()}
    attrs |= {_OWN_NAMES: json.dumps(own_names)} if own_names else {}
    return functools.partial(dataset.assign_attrs(attrs).to_netcdf, engine="netcdf4")


def with_own_names(dataset: xr.Dataset) -> xr.Dataset:
    """A Dataset from `netcdf_writer`'s file, under the names that it had before."""
    if _OWN_NAMES not in dataset.attrs:
        return dataset
    names = json.loads(dataset.attrs[_OWN_NAMES])
    known = {key: name for key, name in names.items() if key in (*dataset.dims, *dataset.variables)}
    renamed = dataset.rename(known)
    renamed.attrs = {key: x for key, x in dataset.attrs.items() if key != _OWN_NAMES}
    return renamed


def savable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as netCDF takes them: text and numbers as they are, and all else as JSON."""
    return {str(key): x if _fits_netcdf(x) else as_json(x) for key, x in attrs.items()}


def _fits_netcdf(value: Any) -> bool:
    """Whether an attribute is text, a number or a flat list of numbers."""
    if isinstance(value, str):
        return True
    is_list = isinstance(value, list | tuple | np.ndarray) and np.asarray(value, object).ndim == 1
    items = list(value) if is_list else [value]
    return bool(items) and all(
        isinstance(item, int | float | np.number) and not isinstance(item, bool) for item in items
    )


def as_json(value: object) -> str:
    """The value of an attribute as JSON, with anything unknown as its text."""
    return json.dumps(value, ensure_ascii=False, default=str)


def _is_mixed(coord: xr.Variable) -> bool:
    """Whether labels are Python objects that netCDF has no type for, stacked tuples aside."""
    kinds = {type(label) for label in coord.values.flat} if coord.chunks is None else set()
    is_plain = kinds <= {str} or kinds <= {bytes} or kinds <= {int, float} or kinds == {tuple}
    return not is_plain and not holds_dates(coord)


def _holds_text(coord: xr.Variable) -> bool:
    return coord.dtype.kind == "O" and all(isinstance(label, str) for label in coord.values.flat)


def in_cf_order(result: xr.Dataset) -> xr.Dataset:
    """With a grid's dimensions last, and described so that tools such as cdo see the grid."""
    grid = [dim for kind in _GRID_ATTRS for dim in dims_with(result, kind)]
    result = result.transpose(*dims_with(result, *TIMES), ..., *grid).copy()
    on_grid = [x for x in result.coords if result[x].ndim and set(result[x].dims) <= set(grid)]
    for name in on_grid:
        if (kind := role(result, name)) in _GRID_ATTRS:
            result.variables[name].attrs = _GRID_ATTRS[kind] | result.variables[name].attrs
    # cdo takes whatever a variable lists as its coordinates for a part of its grid.
    positions = [x for x in on_grid if x not in grid and role(result, x) in _GRID_ATTRS]
    for array in result.data_vars.values():
        if grid and set(grid) <= set(array.dims):
            result.variables[array.name].encoding["coordinates"] = (
                " ".join(map(str, positions)) or None
            )
    return result
