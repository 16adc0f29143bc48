"""Which points of a grid make the value at each place, and with what weights."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.cf.places import Position


class Stencils(NamedTuple):
    """For n places. The first point is the nearest."""

    points: Array  # (n, k): flat positions in the grid
    weights: Array  # (n, k)
    inside: Array  # (n,)


def on_regular_grid(
    latitudes: Array, longitudes: Array, latitude: Array, longitude: Array, linear: bool
) -> Stencils:
    """Positions count along the longitudes first. The nearest point reaches half a cell outside."""
    if len(latitudes) < 2 or len(np.unique(longitudes % 360)) < 2:
        raise InputError("A grid needs two points each way to be interpolated: select more of it.")
    columns, circle, is_global = _around(longitudes)
    # At a pole the longitude means nothing, and so must decide nothing.
    if is_global:
        longitude = np.where(np.abs(latitude) == 90, 0, longitude)
    rows = np.argsort(latitudes)
    lines, margin = latitudes[rows].astype(float), 1e-4 if linear else 0.5

    def along(longitude: Array) -> tuple[Array, Array, Array]:
        start = circle[0] if is_global else (circle[0] + circle[-1]) / 2 - 180
        before, share, inside = _bracket(circle, (longitude - start) % 360 + start, margin)
        return (
            columns[np.stack([before, before + 1], axis=1)],
            np.stack([1 - share, share], axis=1),
            inside,
        )

    # Over a pole, the last row goes on at the opposite longitudes.
    is_beyond = np.zeros(len(rows), bool)
    for end, pole in (0, -90), (-1, 90):
        if is_global and 0 < abs(pole - lines[end]) <= 1.01 * np.diff(lines).max():
            at = 0 if end == 0 else len(rows)
            rows, lines = (
                np.insert(rows, at, rows[end]),
                np.insert(lines, at, 2 * pole - lines[end]),
            )
            is_beyond = np.insert(is_beyond, at, True)
    below, share, inside = _bracket(lines, latitude, margin)
    points, weights = [], []
    for row, weight in (below, 1 - share), (below + 1, share):
        pair, shares, within = along(longitude + 180 * is_beyond[row])
        points.append(rows[row, None] * len(longitudes) + pair)
        weights.append(weight[:, None] * shares)
        inside &= within
    corners, shares = np.hstack(points), np.hstack(weights)

    row, column = np.divmod(corners, len(longitudes))
    apart = _points(latitudes[row], longitudes[column]) - _points(latitude, longitude)[:, None]
    order = np.argsort(np.linalg.norm(apart, axis=-1), axis=1, kind="stable")[
        :, : 4 if linear else 1
    ]
    corners, shares = (np.take_along_axis(x, order, axis=1) for x in (corners, shares))
    return Stencils(corners, shares if linear else np.ones(shares.shape), inside)


def _around(longitudes: Array) -> tuple[Array, Array, bool]:
    """Columns from west to east with their rising longitudes, closed if they span the globe."""
    circle, columns = np.unique(
        np.round(longitudes.astype(float) % 360, 6) % 360, return_index=True
    )
    gaps = np.diff(circle, append=circle[0] + 360)
    if gaps.max() < 1.5 * np.median(gaps) and len(circle) > 2:
        return np.append(columns, columns[0]), np.append(circle, circle[0] + 360), True
    first = (gaps.argmax() + 1) % len(circle)
    return np.roll(columns, -first), np.append(circle[first:], circle[:first] + 360), False


def _bracket(lines: Array, x: Array, margin: float) -> tuple[Array, Array, Array]:
    before = np.clip(np.searchsorted(lines, x) - 1, 0, len(lines) - 2)
    share = (x - lines[before]) / (lines[before + 1] - lines[before])
    inside = (share >= -margin) & (share <= 1 + margin)
    # A place on a line, but for rounding, must not depend on a missing neighbour.
    share = np.where(np.abs(share - np.rint(share)) < 1e-4, np.rint(share), share)
    return before, np.clip(np.nan_to_num(share), 0, 1), inside


def _points(latitude: Array, longitude: Array) -> Array:
    dims = [f"axis {i}" for i in range(latitude.ndim)]
    return Position(xr.Variable(dims, latitude), xr.Variable(dims, longitude)).points()


def on_any_grid(grid: Array, latitude: Array, longitude: Array) -> Stencils:
    """The nearest of the `grid`'s points, which are x, y and z along its last axis."""
    from scipy.spatial import KDTree

    flat, places = grid.reshape(-1, 3), _points(latitude, longitude)
    known, asked = (np.isfinite(x).all(axis=1) for x in (flat, places))
    tree = KDTree(flat[known], balanced_tree=False, compact_nodes=False)
    distance, found = tree.query(np.nan_to_num(places))
    nearest = np.flatnonzero(known)[found]
    # Inside the grid no place is further from a point than half the diagonal of its cell.
    if grid.ndim == 3 and min(grid.shape[:2]) > 1:
        row, column = np.unravel_index(nearest, grid.shape[:2])
        sides = (
            np.linalg.norm(np.gradient(grid, axis=axis)[row, column], axis=1) for axis in (0, 1)
        )
        reach = 0.55 * np.hypot(*sides)
    else:
        reach = 0.6 * tree.query(flat[nearest], k=[min(9, int(known.sum()))])[0][:, 0]
    inside = asked & ~(distance > np.maximum(reach, 0.1))
    return Stencils(nearest[:, None], np.ones((len(nearest), 1)), inside)
