"""The places or leads that each value of an aggregate is taken over, as a sparse matrix."""

import math
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal._types import Array, Dims, Duration, Quantity
from xtailcal.arguments import coords_only
from xtailcal.cf.intervals import parse_period
from xtailcal.cf.labels import label_text
from xtailcal.cf.places import chord_of, positions_of
from xtailcal.cf.roles import (
    TIMES,
    coord_with,
    dims_with,
    find_name,
    holds_dates,
    require_dims,
    role,
)
from xtailcal.cf.times import durations, times_as_numbers
from xtailcal.cf.units import to_number
from xtailcal.forecasts import Source
from xtailcal.inputs import at_places, read_field

REGION = "region"
# So many pairs of neighbours take about a gigabyte.
_MOST_PAIRS = 40_000_000
_HOUR, _DAY = 3600, 86400


class Groups(NamedTuple):
    """Each row of the `matrix` is a group, and has a weight for each of its entries."""

    dims: list[Hashable]  # whose entries are the columns, in the order of C
    matrix: Any
    sizes: dict[Hashable, int]  # of the dimensions that take their place
    coords: Mapping[Hashable, xr.Variable]  # along those
    words: str  # such as "within 100 km"
    joins: tuple[str, ...]  # as in `Event`
    reach_seconds: float = 0

    def layout_after(self, layout: xr.Dataset) -> xr.Dataset:
        """The dimensions and coordinates of the cases, once they are grouped."""
        sizes = {dim: size for dim, size in layout.sizes.items() if dim not in self.dims}
        coords = {k: x.variable for k, x in layout.coords.items() if set(x.dims) <= set(sizes)}
        coords |= self.coords
        return coords_only(sizes | self.sizes, {k: xr.DataArray(x) for k, x in coords.items()})


def _coords_along(layout: xr.Dataset, dims: Sequence[Hashable]) -> dict[Hashable, xr.Variable]:
    return {k: x.variable for k, x in layout.coords.items() if set(x.dims) & set(dims)}


def _seconds_along(layout: xr.Dataset, dim: Hashable) -> Array | None:
    if dim not in layout.coords:
        return None
    if holds_dates(layout[dim]):
        return times_as_numbers(layout[dim])
    steps = durations(layout[dim])
    return None if steps is None else steps / np.timedelta64(1, "s")


def _require_one_run(layout: xr.Dataset, dim: Hashable, source: Source) -> None:
    """A member is one scenario along its leads, but not from one start to the next."""
    is_of_one_start = (start := coord_with(layout, "start")) is not None and not start.ndim
    if role(layout, dim) == "lead" or is_of_one_start:
        return
    if role(layout, dim) == "start" or coord_with(layout, "lead") is not None:
        raise InputError(
            f"The members of different starts along '{dim}' are not one scenario, and so cannot "
            "say how days go together: give several leads of each start."
        )
    source.log.assume(
        "window",
        f"Each member is taken to be one scenario along '{dim}', as the forecasts have no leads",
        "if they come from different starts, give several leads of each",
    )


def whole_dims(layout: xr.Dataset, over: Dims, source: Source) -> Groups:
    """One group of all entries along some dimensions. It is labelled with the last of any leads."""
    assert over is not None
    dims = list(dict.fromkeys(require_dims(over, layout.dims)))
    if not dims:
        raise InputError("over is empty: name a dimension.")
    timed = [dim for dim in dims if role(layout, dim) in (*TIMES, "lead", "year")]
    coords: dict[Hashable, xr.Variable] = {}
    reach = 0.0
    for dim in timed:
        _require_one_run(layout, dim, source)
        seconds = _seconds_along(layout, dim)
        last = layout.isel({dim: -1 if seconds is None else int(seconds.argmax())})
        of_dim = _coords_along(layout, [dim])
        coords |= {k: last[k].variable for k in of_dim if not set(last[k].dims) & set(dims)}
        reach += 0 if seconds is None else float(np.ptp(seconds))
    n_entries = math.prod(layout.sizes[dim] for dim in dims)
    joins = ("places",) * (len(timed) < len(dims)) + ("days",) * bool(timed)
    words = "over " + " and ".join(map(str, dims))
    return Groups(
        dims, scipy.sparse.csr_array(np.ones((1, n_entries))), {}, coords, words, joins, reach
    )


def windows(layout: xr.Dataset, window: Duration | int, source: Source) -> Groups:
    """The leads of each window that ends at a lead, and that evenly spaced leads fill."""
    dim = next(iter(dims_with(layout, "lead") or dims_with(layout, *TIMES)), None)
    if dim is None:
        raise InputError(
            f"None of {listing(layout.dims)} is a lead time for a window to run along."
        )
    _require_one_run(layout, dim, source)
    seconds = _seconds_along(layout, dim)
    if isinstance(window, int | np.integer):
        length, words = float(window), f"in {window} steps"
        times = np.arange(layout.sizes[dim]) if seconds is None else np.argsort(np.argsort(seconds))
    elif seconds is None:
        raise InputError(
            f"'{dim}' has no fixed unit of time: give the window as a number of steps."
        )
    else:
        length, times = float(parse_period(window)), seconds
        is_in_days = length > _DAY and not length % _DAY
        words = f"in {length / _DAY:g} days" if is_in_days else f"in {length / _HOUR:g} hours"

    inside = (times <= times[:, None]) & (times > times[:, None] - length)
    spacings = np.diff(np.sort(times))

    def is_full(own: Array) -> bool:
        if len(own) == 1:  # which stands for as long as the leads lie apart
            return len(spacings) > 0 and bool(np.all(spacings == length))
        return len(own) > 1 and bool(np.allclose(np.diff(np.sort(own)), length / len(own)))

    ends = np.flatnonzero([is_full(times[row]) for row in inside])
    if not len(ends):
        raise InputError(
            f"No window of '{window}' is filled by evenly spaced entries of '{dim}': give a "
            "multiple of their spacing that is no longer than they reach."
        )
    reach = 0.0 if seconds is None else max(float(np.ptp(seconds[inside[end]])) for end in ends)
    coords = {k: x.isel({dim: ends}) for k, x in _coords_along(layout, [dim]).items()}
    matrix = scipy.sparse.csr_array(inside[ends].astype(float))
    return Groups([dim], matrix, {dim: len(ends)}, coords, words, ("days",), reach)


def neighbourhoods(layout: xr.Dataset, radius: Quantity) -> Groups:
    """For each place, all that lie within a distance of it along the Earth's surface."""
    kilometres = to_number(radius, "km", "the radius")
    if not 0 < kilometres < np.inf:
        raise InputError(
            f"The radius must be a distance above 0, such as '100 km', not '{radius}'."
        )
    position = next(iter(positions_of(layout)), None)
    if position is None or not position.dims or any(x.isnull().all() for x in position):
        raise InputError(
            "A radius needs several places with latitudes and longitudes: add them as coordinates, "
            "or name them, as in " + option("roles", {"NAME": "latitude"}) + "."
        )
    dims = list(dict.fromkeys([*position.latitude.dims, *position.longitude.dims]))
    points = position.points().reshape(-1, 3)
    if np.isnan(points).any() or any(role(layout, dim) in (*TIMES, "lead") for dim in dims):
        raise InputError("Some places have no fixed position: give each one, or leave them out.")

    tree = scipy.spatial.KDTree(points)
    chord = chord_of(kilometres) * (1 + 1e-9)  # so that rounding loses none at just that distance
    if tree.count_neighbors(tree, chord) > _MOST_PAIRS:
        raise InputError(
            f"There are over {_MOST_PAIRS:,} pairs of places within {kilometres:g} km: give a "
            "smaller radius, a smaller area or a coarser grid."
        )
    pairs = tree.query_pairs(chord, output_type="ndarray").T
    one_way = scipy.sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (len(points),) * 2)
    matrix = (one_way + one_way.T + scipy.sparse.eye_array(len(points))).tocsr()
    sizes = {dim: layout.sizes[dim] for dim in dims}
    words = f"within {kilometres:g} km"
    return Groups(dims, matrix, sizes, _coords_along(layout, dims), words, ("places",))


def named_regions(layout: xr.Dataset, regions: Any, source: Source) -> Groups:
    """The places of each region, with the share of each that belongs to it."""
    masks = _masks(regions, layout, source)
    dims = [dim for dim in masks.dims if dim != REGION]
    if not dims or any(role(layout, dim) in (*TIMES, "lead") for dim in dims):
        raise InputError("Regions must vary by place, and not in time: give such masks.")
    if any(masks.sizes[dim] != layout.sizes[dim] for dim in dims):
        raise InputError(
            "The regions are not on the cases' places: give both the same coordinates."
        )
    # A mask of latitudes alone holds for all longitudes.
    others = [x for position in positions_of(layout)[:1] for x in position.dims if x not in dims]
    masks = masks.expand_dims({dim: layout.sizes[dim] for dim in others})
    dims = [dim for dim in layout.dims if dim in masks.dims]
    shares = np.nan_to_num(masks.transpose(REGION, *dims).values.reshape(masks.sizes[REGION], -1))
    if shares.min() < 0 or shares.max() > 1:
        raise InputError("A mask must be true or false, or a share from 0 to 1, at each place.")
    if (is_empty := ~shares.any(axis=1)).any():
        empty = listing(masks[REGION].values[is_empty])
        raise InputError(f"None of the places lies in the region {empty}: leave it out.")
    coords = _coords_along(masks.to_dataset(name="masks"), [REGION])
    matrix = scipy.sparse.csr_array(shares.astype(float))
    return Groups(dims, matrix, {REGION: len(shares)}, coords, "in each region", ("places",))


def _masks(regions: Any, layout: xr.Dataset, source: Source) -> xr.DataArray:
    """Along `REGION` and the cases' places, from any form that `aggregate` takes."""
    if isinstance(regions, Mapping) and not isinstance(regions, xr.Dataset) and regions:
        each = [_on_places(mask, layout, source).astype(float) for mask in regions.values()]
        return xr.concat(xr.broadcast(*each), pd.Index(list(map(str, regions)), name=REGION))
    masks = _on_places(regions, layout, source)
    own = [dim for dim in masks.dims if dim not in layout.dims]
    if len(own) > 1:
        raise InputError(f"The regions have the dimensions {listing(own)} of their own: keep one.")
    if own:
        masks = masks.rename({own[0]: REGION} if own != [REGION] else {})
        # regionmask numbers its regions, and has their names beside the numbers.
        names = masks["names"] if "names" in masks.coords else masks[REGION]
        return masks.reset_coords(drop=True).assign_coords({REGION: names.values})
    values = masks.values
    is_share = values.dtype.kind == "f" and np.any(np.nan_to_num(values) % 1)
    if values.dtype == bool or is_share:
        return masks.expand_dims({REGION: [str(masks.name or "the region")]})
    codes, labels = pd.factorize(values.ravel(), sort=True)
    if values.dtype.kind not in "fiu":
        labels = np.array([label_text(label) for label in labels])
    inside = (codes == np.arange(len(labels))[:, None]).reshape(-1, *values.shape)
    masks = xr.DataArray(inside, {REGION: labels}, [REGION, *masks.dims])
    return masks.drop_sel({REGION: [""]}, errors="ignore") if labels.dtype.kind == "U" else masks


def _on_places(mask: Any, layout: xr.Dataset, source: Source) -> xr.DataArray:
    """A variable's name, a file or a DataArray, in memory and without the places' coordinates."""
    if isinstance(mask, str) and (name := find_name(mask, source.dataset.variables)) is not None:
        mask = source.dataset[name]
    elif isinstance(mask, str | os.PathLike | xr.Dataset):
        mask = read_field(mask, ["mask", "regions", REGION], "mask of the regions", source.log)
    if not isinstance(mask, xr.DataArray):
        raise InputError(
            f"Cannot use a {type(mask).__name__} as regions: give masks or labels as a DataArray, "
            "a dict of masks, a variable's name or a file."
        )
    mask = at_places(mask if mask.name is not None else mask.rename("regions"), layout, source.log)
    own = [k for k, x in mask.coords.items() if not x.ndim or set(x.dims) & set(layout.dims)]
    return mask.drop_vars(own).compute(scheduler="synchronous")
