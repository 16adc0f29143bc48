"""Where places lie, how far apart, and which of two sets are the same ones."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._types import Array
from xtailcal.cf.roles import Data, role

_EARTH_RADIUS_KM = 6371.0
# A grid point of a quarter-degree model lies within this of its station,
NEAR_KM = 25.0
# and one of a one-degree model within this.
FAR_KM = 100.0
# Two statements of one position differ by less, for rounding.
SAME_KM = 0.1
# On a variable with a grid_mapping: the parameters of that, in JSON.
PROJECTION = "xtailcal_projection"


class Position(NamedTuple):
    """Latitudes and longitudes in degrees, which broadcast against each other."""

    latitude: xr.Variable
    longitude: xr.Variable

    @property
    def dims(self) -> set:
        return {*self.latitude.dims, *self.longitude.dims}

    def points(self) -> Array:
        """Along the last axis, x, y and z in kilometres. NaN where the position is unknown."""
        latitude, longitude = (np.radians(x.values.astype(float)) for x in _broadcast(*self))
        latitude = np.where(np.abs(latitude) <= 1.571, latitude, np.nan)
        across = np.cos(latitude)
        axes = across * np.cos(longitude), across * np.sin(longitude), np.sin(latitude)
        return _EARTH_RADIUS_KM * np.stack(axes, axis=-1)


def _broadcast(*variables: xr.Variable) -> list[xr.Variable]:
    sizes = {dim: size for variable in variables for dim, size in variable.sizes.items()}
    return [variable.to_base_variable().set_dims(sizes) for variable in variables]


def positions_of(data: Data) -> list[Position]:
    """Each position that `data` states, such as a station's own and its grid point's."""
    latitudes, longitudes = (
        sorted(
            (c.variable for name, c in data.coords.items() if role(data, name) == kind),
            key=lambda variable: -variable.ndim,
        )
        for kind in ("latitude", "longitude")
    )
    found = [
        Position(latitude, longitude)
        for latitude, longitude in zip(latitudes, longitudes or [None], strict=False)
        if longitude is not None
    ]
    if latitudes and not longitudes:  # a zonal mean, or sites whose longitudes are left out
        found = [Position(latitudes[0], xr.Variable((), np.nan))]
    elif longitudes and not latitudes:
        found = [Position(xr.Variable((), np.nan), longitudes[0])]
    return [position for position in found if position.dims == found[0].dims]


def comparable(ours: Position, theirs: Position) -> tuple[Position, Position]:
    """Both, with a part that either leaves out set to zero."""
    parts = [
        (xr.Variable((), 0.0),) * 2 if any(x.isnull().all() for x in pair) else pair
        for pair in zip(ours, theirs, strict=True)
    ]
    return Position(parts[0][0], parts[1][0]), Position(parts[0][1], parts[1][1])


def kilometres(ours: Position, theirs: Position) -> xr.Variable:
    """The distances along the Earth's surface."""
    first, second = comparable(ours, theirs)
    parts = _broadcast(*first, *second)
    chord = np.linalg.norm(Position(*parts[:2]).points() - Position(*parts[2:]).points(), axis=-1)
    arc = 2 * _EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * _EARTH_RADIUS_KM), 1))
    return xr.Variable(parts[0].dims, arc)


def chord_of(distance_km: float) -> float:
    """The straight line between two `points` that lie so far apart on the surface."""
    angle = min(distance_km / _EARTH_RADIUS_KM, np.pi)
    return 2 * _EARTH_RADIUS_KM * float(np.sin(angle / 2))


def same_places(ours: Array, theirs: Array) -> tuple[Array, float]:
    """For each of our points, the one of theirs that is clearly the same place, or -1.

    Clearly means that each is the other's nearest, by a factor of three. Also gives how far apart
    one place may lie: if most positions agree exactly, then all must nearly do so.
    """
    distance, found = _clearly_nearest(ours, theirs)
    back = _clearly_nearest(theirs, ours)[1]
    found = np.where((found >= 0) & (back[found] == np.arange(len(ours))), found, -1)
    close = distance[(found >= 0) & (distance <= FAR_KM)]
    reach = 10 * SAME_KM if len(close) and np.median(close) < SAME_KM else FAR_KM
    return np.where(distance <= reach, found, -1), reach


def _clearly_nearest(points: Array, others: Array) -> tuple[Array, Array]:
    from scipy.spatial import KDTree

    distance, found = np.full(len(points), np.inf), np.full(len(points), -1)
    asked, known = (np.flatnonzero(np.isfinite(x).all(axis=1)) for x in (points, others))
    if len(asked) and len(known):
        gaps, nearest = KDTree(others[known]).query(points[asked], k=2)
        is_clear = gaps[:, 1] > 3 * gaps[:, 0] + 1e-3
        distance[asked], found[asked] = gaps[:, 0], np.where(is_clear, known[nearest[:, 0]], -1)
    return distance, found
