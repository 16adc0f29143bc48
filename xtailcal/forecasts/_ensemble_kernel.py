"""The compiled pass over ensemble members."""

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array

# Cases are copied to a tile of (member, case) that fits the fastest cache. All counting then runs
# along contiguous cases in vector instructions, wherever the members' axis lies in the input.
_TILE = 128


@compiled
def _load(members: Array, start: int, size: int, tile: Array) -> None:
    n_members, inner = members.shape[1:]
    done = 0
    while done < size:
        a, b = divmod(start + done, inner)
        if inner == 1:
            for m in range(n_members):
                tile[m, done] = members[a, m, 0]
            done += 1
        else:
            run = min(inner - b, size - done)
            for m in range(n_members):
                source, target = members[a, m, b : b + run], tile[m, done : done + run]
                for i in range(run):
                    target[i] = source[i]
            done += run


@compiled
def _count_above(tile: Array, limit: Array, count: Array) -> None:
    count[:] = 0
    for m in range(tile.shape[0]):
        for i in range(tile.shape[1]):
            count[i] += np.int32(tile[m, i] > limit[i])


@compiled
def count_members(
    members: Array,
    sign: int,
    floor: float,
    limits: Array,
    y: Array,
    relative: float,
    absolute: float,
) -> tuple[Array, Array, Array, Array]:
    """Count each case's members: present, beyond each limit, beyond `y`, and at or beyond `y`.

    `members` is (a, member, b) and `limits` is (a * b or 1, T). Members below `floor` count as on
    it. One within ``relative * |y| + absolute`` of `y` ties with it. An empty `y` is not compared.
    """
    n, n_limits = members.shape[0] * members.shape[2], limits.shape[1]
    present, above = np.empty(n, np.int32), np.empty((n, n_limits), np.int32)
    beyond, reaching = np.empty(len(y), np.int32), np.empty(len(y), np.int32)

    tile = np.zeros((members.shape[1], _TILE), members.dtype)
    limit, other = np.zeros(_TILE, members.dtype), np.zeros(_TILE, members.dtype)
    count, other_count = np.zeros(_TILE, np.int32), np.zeros(_TILE, np.int32)
    lowest, direction = members.dtype.type(floor), members.dtype.type(sign)
    for start in range(0, n, _TILE):
        size = min(_TILE, n - start)
        _load(members, start, size, tile)
        count[:] = 0
        for m in range(tile.shape[0]):
            for i in range(tile.shape[1]):
                value = tile[m, i]
                tile[m, i] = direction * (lowest if value < lowest else value)
                count[i] += np.int32(value == value)
        for i in range(size):
            present[start + i] = count[i]

        for j in range(n_limits):
            if len(limits) == 1:
                limit[:] = sign * limits[0, j]
            else:
                for i in range(size):
                    limit[i] = sign * limits[start + i, j]
            _count_above(tile, limit, count)
            for i in range(size):
                above[start + i, j] = count[i]

        if len(y):
            for i in range(size):
                slack = relative * min(abs(y[start + i]), 1e300) + absolute
                limit[i], other[i] = sign * y[start + i] + slack, sign * y[start + i] - slack
            count[:], other_count[:] = 0, 0
            for m in range(tile.shape[0]):
                for i in range(tile.shape[1]):
                    count[i] += np.int32(tile[m, i] > limit[i])
                    other_count[i] += np.int32(tile[m, i] >= other[i])
            for i in range(size):
                beyond[start + i], reaching[start + i] = count[i], other_count[i]
    return present, above, beyond, reaching


@compiled
def excess_pits(
    above: Array, beyond: Array, reaching: Array, exceeds: Array, uniforms: Array, rank: bool
) -> Array:
    """(r + V e) / k for k members beyond t, r of them short of y and e tied with it.

    A rank counts the observation as one more member, tied with itself.
    """
    pit = np.empty(above.shape)
    for i in range(above.shape[0]):
        for j in range(above.shape[1]):
            if exceeds[i, j]:
                k = above[i, j]
                short = k - min(reaching[i], k)
                tied = k - short - min(beyond[i], k) + rank
                pit[i, j] = (short + uniforms[i] * tied) / (k + rank) if k + rank else 1.0
    return pit


@compiled
def shares(above: Array, present: Array) -> Array:
    """`above` / `present`, NaN where no member is present."""
    result = np.empty(above.shape)
    for i in range(above.shape[0]):
        for j in range(above.shape[1]):
            result[i, j] = above[i, j] / present[i]
    return result
