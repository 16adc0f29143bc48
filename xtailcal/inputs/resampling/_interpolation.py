"""`interpolate`: each member of a gridded forecast at the observations' places."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing, option, require_choice
from xtailcal._types import Array
from xtailcal.cf.chunks import choose_chunks, on_disk, reread, stored_lazily
from xtailcal.cf.labels import as_slice, example_labels, labels_of
from xtailcal.cf.log import InputLog
from xtailcal.cf.places import Position, kilometres, positions_of
from xtailcal.cf.roles import PLACES, ROLE, dims_with, role
from xtailcal.cf.storage import Storage, as_decoded, screened
from xtailcal.inputs.pairing._matching import Dropped
from xtailcal.inputs.resampling._stencils import Stencils, on_any_grid, on_regular_grid

DISTANCE = "grid_distance"


def interpolated(
    forecast: xr.Dataset, obs: xr.DataArray, method: str, log: InputLog
) -> tuple[xr.Dataset, xr.DataArray, list[Dropped]]:
    """The forecasts at the observations' places, and the observations that lie within the grid."""
    require_choice("interpolate", method, ("nearest", "linear"))
    grid, places = _position(forecast, "forecasts"), _position(obs, "observations")
    grid_dims = list(dict.fromkeys([*grid.latitude.dims, *grid.longitude.dims]))
    sizes = {dim: obs.sizes[dim] for dim in obs.dims if dim in places.dims}
    if not grid_dims or (others := [d for d in sizes if role(obs, d) not in (*PLACES, None)]):
        raise InputError(
            f"The observations' places move along {listing(others)}: "
            "give each station one position."
            if grid_dims
            else "The forecasts are of a single place: leave out " + option("interpolate") + "."
        )
    latitude, longitude = (
        x.set_dims(sizes).transpose(*sizes).values.ravel().astype(float) for x in places
    )
    stencils = _stencils(grid, grid_dims, latitude, longitude, method)
    if not stencils.inside.any():
        advice = "check that the files belong together"
        if _stencils(grid, grid_dims, longitude, latitude, method).inside.all():
            advice = "their latitudes and longitudes seem to be swapped, so exchange them"
        raise InputError(
            f"All of the observations' places lie outside the forecasts' grid: {advice}."
        )

    on_grid = [
        x.set_dims({d: forecast.sizes[d] for d in grid_dims}).transpose(*grid_dims).values.ravel()
        for x in grid
    ]
    nearest = Position(*(xr.Variable("place", x[stencils.points[:, 0]]) for x in on_grid))
    distance = kilometres(
        nearest, Position(xr.Variable("place", latitude), xr.Variable("place", longitude))
    ).values
    obs, rows, dropped = _within(obs, stencils.inside.reshape(tuple(sizes.values())), list(sizes))
    stencils = Stencils(*(x[rows.ravel()] for x in stencils))
    sizes = {dim: obs.sizes[dim] for dim in sizes}

    arrays = {}
    for name, array in forecast.data_vars.items():
        if set(grid_dims) <= set(array.dims):
            if method == "linear":
                _require_meaning(array)
            arrays[name] = _at_places(array, grid_dims, stencils, sizes, "codes" in log.accepted)
        elif not set(grid_dims) & set(array.dims):
            arrays[name] = array.variable
    coords = {
        name: coord.variable
        for name, coord in forecast.coords.items()
        if not set(coord.dims) & set(grid_dims) and role(forecast, name) not in PLACES
    }
    coords |= {
        name: coord.variable
        for name, coord in obs.coords.items()
        if set(coord.dims) <= set(sizes) and (coord.ndim or role(obs, name) in PLACES)
    }
    attrs = {"long_name": "distance from the nearest grid point", "units": "km", ROLE: "other"}
    coords[DISTANCE] = xr.Variable(tuple(sizes), distance[rows], attrs)
    how = "taken from the nearest grid point" if method == "nearest" else "interpolated linearly"
    log.note(
        f"The forecasts are {how}; a place is up to "
        f"{distance[rows.ravel()][stencils.inside].max():.0f} km from one."
    )
    return xr.Dataset(arrays, coords), obs, dropped


def _position(data: xr.Dataset | xr.DataArray, side: str) -> Position:
    found = positions_of(data)
    if not found or any(x.isnull().all() for x in found[0]):
        raise InputError(
            f"interpolate needs the latitude and longitude of the {side}: add them as coordinates, "
            "or name them, as in " + option("roles", {"NAME": "latitude"}) + "."
        )
    return found[0]


def _stencils(
    grid: Position, dims: list[Hashable], latitude: Array, longitude: Array, method: str
) -> Stencils:
    if len(dims) == 2 and grid.latitude.ndim == grid.longitude.ndim == 1:
        return on_regular_grid(
            grid.latitude.values, grid.longitude.values, latitude, longitude, method == "linear"
        )
    if method == "linear":
        raise InputError(
            "Only a grid of latitudes by longitudes is interpolated linearly: "
            "use " + option("interpolate", "nearest") + "."
        )
    return on_any_grid(grid.points(), latitude, longitude)


def _within(
    obs: xr.DataArray, inside: Array, dims: list[Hashable]
) -> tuple[xr.DataArray, Array, list[Dropped]]:
    """`obs` less what is outside the grid, and the flat positions of the places that are left."""
    rows, dropped = np.arange(inside.size).reshape(inside.shape), []
    if not inside.all():
        labels = labels_of(obs, dims[0]) if len(dims) == 1 else None
        which = "" if labels is None else f": {example_labels(labels[~inside])}"
        message = (
            f"Dropped {np.sum(~inside)} of {inside.size} places that lie outside the grid{which}."
        )
        dropped.append(Dropped(dims[0], message))
        for axis, dim in enumerate(dims):
            kept = np.flatnonzero(inside.any(axis=tuple(i for i in range(len(dims)) if i != axis)))
            obs, rows = obs.isel({dim: as_slice(kept)}), rows.take(kept, axis)
    return obs, rows, dropped


def _require_meaning(array: xr.DataArray) -> None:
    """Refuse to interpolate linearly what has no meaningful mean, such as directions."""
    words = " ".join(
        str(array.attrs.get(key, "")) for key in ("standard_name", "long_name", "units")
    ).casefold()
    if {"flag_values", "flag_masks", "flag_meanings"} & array.attrs.keys() or "code table" in words:
        what = "categories"
    elif "direction" in words or words.split()[-1:] in (
        ["degree"],
        ["degrees"],
        ["deg"],
        ["true"],
        ["rad"],
    ):
        what = "directions"
    elif dims_with(array, "quantile"):
        what = "quantiles"
    elif not dims_with(array, "member", "threshold") and array.name != "forecast":
        what = "a distribution's parameter"
    else:
        return
    raise InputError(
        f"'{array.name}' holds {what}, whose mean between grid points is not the value there: "
        "use " + option("interpolate", "nearest") + "."
    )


def _at_places(
    array: xr.DataArray,
    grid_dims: list[Hashable],
    stencils: Stencils,
    sizes: dict[Hashable, int],
    accepts_codes: bool,
) -> xr.Variable:
    """One variable at the places of the `stencils`, lazily if it is chunked or on disk."""
    # Only the part of the grid that is needed is read.
    along = np.unravel_index(stencils.points, [array.sizes[dim] for dim in grid_dims])
    box = {
        dim: slice(int(x.min()), int(x.max()) + 1) for dim, x in zip(grid_dims, along, strict=True)
    }
    if array.chunks is not None and stored_lazily(array):
        array = reread(array, choose_chunks(array, whole=grid_dims, splits_members=True))
    array = array.isel(box)
    if on_disk(array) or array.chunks is not None:
        is_whole = array.chunks is not None and all(
            len(array.chunksizes[dim]) == 1 for dim in grid_dims
        )
        array = (
            array
            if is_whole
            else array.chunk(choose_chunks(array, whole=grid_dims, splits_members=True))
        )
    index = tuple(x - box[dim].start for dim, x in zip(grid_dims, along, strict=True))
    storage = Storage.of(array)
    screen = functools.partial(screened, what=str(array.name), accepts_codes=accepts_codes)
    variable = xr.apply_ufunc(
        functools.partial(
            _weighted, index=index, stencils=stencils, storage=storage, screen=screen
        ),
        array.variable,
        input_core_dims=[grid_dims],
        output_core_dims=[["__place__"]],
        dask="parallelized",
        output_dtypes=[np.float32 if storage.single else np.float64],
        dask_gufunc_kwargs={"output_sizes": {"__place__": len(stencils.inside)}},
    )
    data = variable.data.reshape(*variable.shape[:-1], *sizes.values())
    result = as_decoded(xr.DataArray(data, dims=[*variable.dims[:-1], *sizes]), array, storage)
    if result.chunks is not None and result.data.nbytes / result.data.npartitions < 2**22:
        # A few places of a large map would make many tiny chunks.
        result = result.chunk(
            _merged_chunks(
                result.assign_coords(
                    {
                        d: array[d].variable
                        for d in result.dims
                        if d in array.coords and d not in sizes
                    }
                )
            )
        )
    return result.variable


def _merged_chunks(array: xr.DataArray) -> dict[Hashable, int]:
    array.encoding = {
        "preferred_chunks": {dim: max(own) for dim, own in array.variable.chunksizes.items()}
    }
    return choose_chunks(array)


def _weighted(
    block: Array,
    index: tuple[Array, ...],
    stencils: Stencils,
    storage: Storage,
    screen: Callable[[Array], Array],
) -> Array:
    """A place is missing if a point that it rests on is."""
    # A point without weight is replaced by the nearest one, as it may be missing.
    key: Any = ..., *(np.where(stencils.weights > 0, x, x[:, :1]).T for x in index)
    corners = storage.decode(block[key])
    values = corners[..., 0, :]
    if corners.shape[-2] > 1:
        corners = screen(corners)
        # As steps from the nearest point, so that equal neighbours give exactly their value.
        nearest = corners[..., 0, :]
        values = nearest.astype(np.float64)
        for k, weights in enumerate(stencils.weights.T[1:], 1):
            values += weights * (corners[..., k, :] - nearest)
        values = values.astype(nearest.dtype)
    return values if stencils.inside.all() else np.where(stencils.inside, values, np.nan)
