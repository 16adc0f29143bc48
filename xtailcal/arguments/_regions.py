"""The places of a call, and the regions into which they are divided."""

import functools
import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._types import Array
from xtailcal.arguments._timeline import Timeline
from xtailcal.cf.labels import label_text, labels_of
from xtailcal.cf.roles import coord_with, dims_with, role

# A grid is cut into so many bands of latitude, and each of those into so many boxes.
_BANDS_AND_BOXES = ((3, 4), (6, 8))
# Stations are halved up to so many times, while a region keeps so many on average.
_MOST_HALVINGS, _FEWEST_STATIONS = 5, 3


class Bounds(NamedTuple):
    """The outermost positions in a region, in degrees north and east."""

    lat_min: float = np.nan
    lat_max: float = np.nan
    lon_min: float = np.nan
    lon_max: float = np.nan


@dataclass(frozen=True)
class Places:
    """The places, numbered 0, 1, ..."""

    data: xr.Dataset  # the cases' coordinates
    codes: xr.Variable  # each case's place
    first: Array  # for each place, its first flat position in `codes`

    @property
    def size(self) -> int:
        return len(self.first)

    @property
    def is_grid(self) -> bool:
        return self.codes.ndim > 1

    @functools.cached_property
    def latitude(self) -> Array:
        """Of each place. NaN where it is not known."""
        return self._position("latitude")

    @functools.cached_property
    def longitude(self) -> Array:
        """Of each place, counted so that no jump of 360 degrees runs through a limited area."""
        stated = self._position("longitude")
        if np.isnan(stated).all():
            return stated
        forms = stated, (stated + 180) % 360 - 180, stated % 360
        return min(forms, key=lambda form: round(np.nanmax(form) - np.nanmin(form), 3))

    @property
    def is_located(self) -> Array:
        """Which places have a position."""
        return (np.abs(self.latitude) <= 90) & np.isfinite(self.longitude)

    @property
    def has_positions(self) -> bool:
        return bool(self.is_located.any())

    def _position(self, kind: str) -> Array:
        coord = coord_with(self.data, kind)
        if coord is None or coord.dtype.kind not in "fiu" or not self._describes(coord):
            return np.full(self.size, np.nan)
        return self._at_places(coord).astype(np.float64)

    def _describes(self, coord: xr.DataArray) -> bool:
        return set(coord.dims) <= set(self.codes.dims)

    def _at_places(self, coord: xr.DataArray) -> Array:
        variable = coord.variable.to_base_variable().set_dims(dict(self.codes.sizes))
        return variable.transpose(*self.codes.dims).values.ravel()[self.first]

    def bounds(self, members: Array) -> Bounds:
        """The bounds of some of the places."""
        north, east = self.latitude[members], self.longitude[members]
        return Bounds(north.min(), north.max(), east.min(), east.max())

    def region_text(self, bounds: Bounds) -> str:
        """A region by its latitudes and, unless it has them all, by its longitudes."""
        parts = [[_degrees(bounds.lat_min, "NS"), _degrees(bounds.lat_max, "NS")]]
        every_longitude = np.nanmin(self.longitude), np.nanmax(self.longitude)
        if (bounds.lon_min, bounds.lon_max) != every_longitude:
            parts.append([_degrees(bounds.lon_min, "EW"), _degrees(bounds.lon_max, "EW")])
        return ", ".join(" to ".join(dict.fromkeys(ends)) for ends in parts)

    def texts(self) -> list[str]:
        """What each place is called: its name and its id, or else its position."""
        labels = coord_with(self.data, "station")
        if labels is None or not labels.ndim or not self._describes(labels):
            labels = None if self.is_grid else labels_of(self.data, self.codes.dims[0])
        is_position = labels is None or role(self.data, labels.name) in ("latitude", "longitude")
        if is_position and self.is_located.all():
            positions = zip(self.latitude, self.longitude, strict=True)
            return [f"{_degrees(north, 'NS')} {_degrees(east, 'EW')}" for north, east in positions]
        if labels is None:
            by_dim = [
                [f"{dim} {label_text(label)}" for label in self._at_places(self.data[dim])]
                for dim in self.codes.dims
            ]
            return [", ".join(parts) for parts in zip(*by_dim, strict=True)]

        ids = [label_text(label) for label in self._at_places(labels)]
        for name, coord in self.data.coords.items():
            is_name = name != labels.name and "name" in str(name).casefold()
            if is_name and coord.dims == labels.dims:
                names = map(label_text, self._at_places(coord))
                return [f"{name} ({id})" for name, id in zip(names, ids, strict=True)]
        return ids


def _degrees(value: float, sides: str) -> str:
    """Such as "30°S". `sides` has the letters for positive and for negative values."""
    if abs(value) > 180:
        value = (value + 180) % 360 - 180
    side = sides[int(value < 0)] if value else ""
    return f"{round(abs(value), 2):g}°{side}"


def places_of(
    data: xr.Dataset, timeline: Timeline | None, kept: Collection[Hashable]
) -> Places | None:
    """The stations or grid cells; failing those, all that is pooled and is no time or lead."""
    if timeline is not None and timeline.places.any():  # a table
        first = np.unique(timeline.places, return_index=True)[1]
        return Places(data, xr.Variable([timeline.dim], timeline.places), first)

    history = timeline.history if timeline else dims_with(data, "lead")
    others = [dim for dim, size in data.sizes.items() if dim not in history and size > 1]
    coords = (coord_with(data, kind) for kind in ("latitude", "longitude", "station"))
    placed = {dim for coord in coords if coord is not None for dim in coord.dims}
    placed |= set(dims_with(data, "station", "latitude", "longitude"))
    dims = [dim for dim in others if dim in placed] or [dim for dim in others if dim not in kept]
    if not dims:
        return None
    dims.sort(key=str)  # so that the groups do not depend on the order in the file
    shape = [data.sizes[dim] for dim in dims]
    numbers = np.arange(math.prod(shape))
    return Places(data, xr.Variable(dims, numbers.reshape(shape)), numbers)


def box_partitions(places: Places) -> list[Array]:
    """Bands of latitude and boxes within them. A place without a position has the code -1."""
    located, partitions = places.is_located, []
    for n_bands, n_boxes in _BANDS_AND_BOXES:
        band = _even_parts(places.latitude, located, n_bands)
        box = band * n_boxes + _even_parts(places.longitude, located, n_boxes)
        partitions += [np.where(located, band, -1), np.where(located, box, -1)]
    return partitions


def _even_parts(degrees: Array, located: Array, n_parts: int) -> Array:
    """In which of so many equal parts of their range the `degrees` lie."""
    edges = np.linspace(degrees[located].min(), degrees[located].max(), n_parts + 1)
    return np.searchsorted(edges[1:-1], degrees, side="right")


def station_partitions(places: Places) -> list[Array]:
    """The halves by latitude and by longitude; then quarters and so on, cut across their length."""
    codes = np.where(places.is_located, 0, -1)
    n_stations = np.count_nonzero(places.is_located)
    if n_stations < 2 * _FEWEST_STATIONS:
        return []
    north = places.latitude
    east = places.longitude * np.cos(np.radians(north[places.is_located].mean()))

    partitions = [_halved(codes, north), _halved(codes, east)]
    for _ in range(min(_MOST_HALVINGS, int(math.log2(n_stations / _FEWEST_STATIONS)))):
        codes = _halved(codes, north, east)
        partitions.append(codes)
    return partitions


def _halved(codes: Array, *axes: Array) -> Array:
    """Each region in two, at the median of the axis along which it is longest."""
    halves = codes.copy()
    for code in range(codes.max() + 1):
        if (inside := codes == code).any():
            distances = max((axis[inside] for axis in axes), key=np.ptp)
            halves[inside] = 2 * code + (distances > np.median(distances))
    return halves
