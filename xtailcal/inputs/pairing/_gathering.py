"""Taking the observations, and what they say of themselves, onto the forecasts' cases."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xtailcal.cf.chunks import streamed
from xtailcal.cf.labels import as_slice
from xtailcal.cf.roles import ROLE, role
from xtailcal.cf.storage import decoded
from xtailcal.cf.units import IDENTITY
from xtailcal.inputs.pairing._matching import Match

# The observations' times while they are gathered, as the forecasts may use the name for starts.
_AXIS = "__observed_time__"


def gather_values(obs: xr.DataArray, match: Match) -> xr.Variable:
    """Lazily, and by slices where that can be, which leave a file unread."""
    values = xr.DataArray(obs.variable, name=obs.name)
    values.encoding = obs.encoding
    plain = {dim: found for dim, found in match.positions.items() if _is_plain(dim, match)}
    values = values.isel(
        {dim: as_slice(found.values) if found.ndim else int(found) for dim, found in plain.items()}
    )
    timed = {dim: found for dim, found in match.positions.items() if dim not in plain}
    names = {dim: found.dims[0] for dim, found in plain.items() if found.ndim}
    values = values.rename(names | {dim: (_AXIS, dim) for dim in timed})
    if timed:
        values = _at_times(values, {(_AXIS, dim): found for dim, found in timed.items()}, match)
    # Such as a selected station, or the leads of one valid time, which share their observation.
    missing = [d for d in match.evidence if d in match.forecast.dims and d not in values.dims]
    if missing:
        values = streamed(values).expand_dims({dim: match.forecast.sizes[dim] for dim in missing})
    return values.variable


def _is_plain(dim: Hashable, match: Match) -> bool:
    """Whether a dimension of the observations just becomes one of the forecasts'."""
    found = match.positions[dim]
    others = {d for name, x in match.positions.items() if name != dim for d in x.dims}
    has_gaps = isinstance(match.present, xr.Variable) and match.present.dims == found.dims
    return found.ndim <= 1 and not others & set(found.dims) and not has_gaps


def _at_times(
    values: xr.DataArray, timed: dict[Hashable, xr.Variable], match: Match
) -> xr.DataArray:
    """The observations at the positions `timed`, and NaN where a valid time has none."""
    used = {dim: slice(int(found.min()), int(found.max()) + 1) for dim, found in timed.items()}
    values = values.isel(used)
    timed = {dim: found - used[dim].start for dim, found in timed.items()}
    first, *more = timed.values()
    growth = first.size / np.prod([values.sizes[dim] for dim in timed])
    values = decoded(streamed(values, growth), IDENTITY, None)
    if values.chunks is None or more or set(first.dims) & set(values.dims):
        gathered = values.variable.isel(timed)
    else:
        # dask takes along one axis chunk by chunk, whereas its pointwise indexing merges chunks.
        (axis,) = timed
        flat = values.variable.isel({axis: first.values.ravel()}).transpose(axis, ...)
        data = flat.data.reshape(*first.shape, *flat.shape[1:])
        gathered = xr.Variable((*first.dims, *flat.dims[1:]), data)
    if isinstance(match.present, xr.Variable):
        gathered = gathered.where(match.present)
    result = xr.DataArray(gathered, name=values.name, attrs=values.attrs)
    result.encoding = values.encoding
    return result


def gather_coords(obs: xr.DataArray, match: Match) -> dict[Hashable, xr.Variable]:
    """The observations' own coordinates for each case, which keep their roles off their axes."""
    coords = {}
    for name, coord in obs.coords.variables.items():
        positions = {dim: match.positions[dim] for dim in coord.dims}
        kind = role(obs, name)
        plain = xr.Variable(coord.dims, coord.values, coord.attrs | ({ROLE: kind} if kind else {}))
        coords[name] = _pointwise(plain, positions)
    return coords


def _pointwise(variable: xr.Variable, positions: dict[Hashable, xr.Variable]) -> xr.Variable:
    sizes = {dim: size for found in positions.values() for dim, size in found.sizes.items()}
    index = tuple(positions[dim].set_dims(sizes).values for dim in variable.dims)
    values = np.asarray(variable.values[(*index, ...)], variable.dtype)
    return xr.Variable(tuple(sizes), values, variable.attrs)
