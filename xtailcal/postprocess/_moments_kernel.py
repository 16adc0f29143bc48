"""The compiled pass that finds each ensemble's mean and standard deviation."""

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array

# So many cases' sums fit the fastest cache.
_TILE = 512


def mean_and_spread(members: Array) -> Array:
    """(2, a, b) from `members` (a, member, b), of those that are not NaN.

    The sums are of differences from one of the members, which is exact if all are equal.
    """
    result = np.empty((2, members.shape[0], members.shape[2]))
    if members.shape[2] == 1:
        _along_members(members[:, :, 0], result[:, :, 0])
    else:
        _across_cases(members, result)
    return result


@compiled
def _finish(origin: float, count: float, total: float, squares: float) -> tuple[float, float]:
    variance = (squares - total * total / count) / (count - 1)
    return origin + total / count, np.sqrt(0.0 if variance < 0 else variance)


@compiled(reorder_sums=True)
def _along_members(members: Array, result: Array) -> None:
    for i in range(len(members)):
        origin, count, total, squares = np.nan, 0.0, 0.0, 0.0
        for m in range(members.shape[1]):
            origin = np.float64(members[i, m])
            if origin == origin:
                break
        for m in range(members.shape[1]):
            present = members[i, m] == members[i, m]
            difference = members[i, m] - origin if present else 0.0
            count += 1.0 if present else 0.0
            total += difference
            squares += difference * difference
        result[0, i], result[1, i] = _finish(origin, count, total, squares)


@compiled
def _across_cases(members: Array, result: Array) -> None:
    origin, count, total, squares = np.empty((4, _TILE))
    for a in range(len(members)):
        for start in range(0, members.shape[2], _TILE):
            size = min(_TILE, members.shape[2] - start)
            origin[:], count[:], total[:], squares[:] = np.nan, 0, 0, 0
            for m in range(members.shape[1]):
                values = members[a, m, start : start + size]
                for i in range(size):
                    origin[i] = origin[i] if origin[i] == origin[i] else values[i]
                    present = values[i] == values[i]
                    difference = values[i] - origin[i] if present else 0.0
                    count[i] += 1.0 if present else 0.0
                    total[i] += difference
                    squares[i] += difference * difference
            for i in range(size):
                moments = _finish(origin[i], count[i], total[i], squares[i])
                result[0, a, start + i], result[1, a, start + i] = moments
