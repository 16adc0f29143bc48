"""The passes over ensemble members: counting them, and their threshold-weighted CRPS."""

from typing import Any, NamedTuple

import numpy as np

from xtailcal._compile import compiled, kernel_ready
from xtailcal._types import Array

# So many cases' members fit the fastest cache.
_TILE = 128


class MemberCounts(NamedTuple):
    """Numbers of members, for each of n cases."""

    present: Array
    above: Array  # (T, n): beyond each limit
    beyond: Array  # beyond the observation
    reaching: Array  # at or beyond the observation
    total: Array  # the sum of their mirrored values


class _Task(NamedTuple):
    """What members are compared with: mirrored for the lower tail, and in the members' dtype."""

    sign: Any
    floor: Any
    limits: Array  # (T, n or 1)
    # Between these two, a member ties with the observation.
    low: Array
    high: Array


def count_members(
    members: Array, sign: int, floor: float, limits: Array, y: Array, slack: Array | float
) -> MemberCounts:
    """Count `members` (a, member, b) against `limits` (a * b or 1, T) and `y`, unless it is empty.

    Members below `floor` count as on it, and those within `slack` of `y` tie with it.
    """
    n, dtype = members.shape[0] * members.shape[2], members.dtype
    shapes = n, (limits.shape[1], n), len(y), len(y)
    present, above, beyond, reaching = (np.empty(shape, np.int32) for shape in shapes)
    counts = MemberCounts(present, above, beyond, reaching, np.empty(n))
    y, limits = (y, limits) if sign > 0 else (-y, -limits)
    compared = (np.array(x, dtype, order="C") for x in (limits.T, y - slack, y + slack))
    members = (np.ascontiguousarray(members) if members.shape[2] == 1 else members).view()
    members.flags.writeable = False  # as when broadcast, so that one compiled kernel serves
    count = _along_members if members.shape[2] == 1 else _across_cases
    count(members, _Task(dtype.type(sign), dtype.type(floor), *compared), counts)
    return counts


def _count_in_numpy(members: Array, task: _Task, counts: MemberCounts) -> None:
    """What the two kernels below do. NumPy needs a pass over the members for each count."""
    values = np.moveaxis(members, 1, 0).reshape(members.shape[1], -1)
    values = task.sign * np.maximum(values, task.floor, order="C")
    counts.present[:] = np.sum(~np.isnan(values), axis=0)
    counts.total[:] = np.nansum(values, axis=0, dtype=np.float64)
    if len(task.low):
        counts.beyond[:] = np.sum(values > task.high, axis=0)
        counts.reaching[:] = np.sum(values >= task.low, axis=0)
    for above, limit in zip(counts.above, task.limits, strict=True):
        above[:] = np.where(limit == -np.inf, counts.present, np.sum(values > limit, axis=0))


@compiled(in_numpy=_count_in_numpy, reorder_sums=True)
def _along_members(members: Array, task: _Task, counts: MemberCounts) -> None:
    """For members that lie side by side: each vector instruction takes several of one case."""
    sign, floor, limits, lows, highs = task
    present, above, beyond, reaching, total = counts
    n_members, zero, flat = members.shape[1], np.int32(0), members.reshape(-1)
    # Padded with NaN, which is never counted, so that no loop over it has a scalar remainder.
    row = np.full(-(-n_members // 32) * 32, np.nan, members.dtype)
    for i in range(len(members)):
        low, high = (lows[i], highs[i]) if len(beyond) else (floor, floor)
        for m in range(n_members):
            value = flat[np.uint64(i * n_members + m)]
            row[m] = sign * (floor if value < floor else value)
        known, over, at_least, summed = zero, zero, zero, 0.0
        for m in range(len(row)):
            known = np.int32(known + np.int32(row[m] == row[m]))
            over = np.int32(over + np.int32(row[m] > high))
            at_least = np.int32(at_least + np.int32(row[m] >= low))
            summed += row[m] if row[m] == row[m] else np.float32(0)
        present[i], total[i] = known, summed
        if len(beyond):
            beyond[i], reaching[i] = over, at_least

        for j in range(len(limits)):
            limit, count = limits[j, i if limits.shape[1] > 1 else 0], zero
            for m in range(len(row)):
                count = np.int32(count + np.int32(row[m] > limit))
            above[j, i] = known if limit == -np.inf else count


@compiled(in_numpy=_count_in_numpy)
def _across_cases(members: Array, task: _Task, counts: MemberCounts) -> None:
    """For any other layout: each vector instruction takes one member of several cases."""
    sign, floor, limits, lows, highs = task
    present, above, beyond, reaching, total = counts
    n, n_members, inner = len(present), members.shape[1], members.shape[2]
    tile, summed = np.zeros((n_members, _TILE), members.dtype), np.empty(_TILE)
    low, high = np.zeros(_TILE, members.dtype), np.zeros(_TILE, members.dtype)
    known, over, at_least = np.empty((3, _TILE), np.int32)
    for start in range(0, n, _TILE):
        size, done = min(_TILE, n - start), 0
        while done < size:
            a, b = divmod(start + done, inner)
            run = min(inner - b, size - done)
            # Unsigned offsets spare the check for negative indices, which prevents vectorising.
            source, target = np.uint64(b), np.uint64(done)
            for m in range(n_members):
                for i in range(np.uint64(run)):
                    value = members[a, m, source + i]
                    tile[m, target + i] = sign * (floor if value < floor else value)
            done += run

        first = np.uint64(start)
        for i in range(np.uint64(size if len(beyond) else 0)):
            low[i], high[i] = lows[first + i], highs[first + i]
        known[:], over[:], at_least[:], summed[:] = 0, 0, 0, 0
        for m in range(n_members):
            for i in range(_TILE):
                value = tile[m, i]
                known[i] += np.int32(value == value)
                over[i] += np.int32(value > high[i])
                at_least[i] += np.int32(value >= low[i])
                summed[i] += value if value == value else np.float32(0)
        for i in range(np.uint64(size)):
            present[first + i], total[first + i] = known[i], summed[i]
        for i in range(np.uint64(size if len(beyond) else 0)):
            beyond[first + i], reaching[first + i] = over[i], at_least[i]

        for j in range(len(limits)):
            high[:], over[:] = limits[j, 0], 0
            for i in range(np.uint64(size if limits.shape[1] > 1 else 0)):
                high[i] = limits[j, first + i]
            for m in range(n_members):
                for i in range(_TILE):
                    over[i] += np.int32(tile[m, i] > high[i])
            for i in range(np.uint64(size)):
                above[j, first + i] = known[i] if high[i] == -np.inf else over[i]


def twcrps(
    members: Array, sign: int, floor: float, y: Array, thresholds: Array, fair: bool
) -> Array:
    """For `members` (a, member, b) and `thresholds` (a * b or 1, T)."""
    members = np.ascontiguousarray(members).view()
    members.flags.writeable = False  # as when broadcast, so that one compiled kernel serves
    return _twcrps(
        members, float(sign), floor, kernel_ready(sign * y), kernel_ready(sign * thresholds), fair
    )


@compiled(reorder_sums=True)
def _twcrps(
    members: Array, sign: float, floor: float, y: Array, thresholds: Array, fair: bool
) -> Array:
    """The mean of |v(x) - v(y)|, less half that of |v(x) - v(x')|, for v = max(., t).

    The sum of all pairwise distances is a weighted sum of the members, with weights from their
    ranks. Those are the same at every threshold, and only members beyond the lowest one count.
    """
    n_members, inner = np.uint64(members.shape[1]), np.uint64(members.shape[2])
    flat, result = members.reshape(-1), np.empty((len(y), thresholds.shape[1]))
    high, balance = np.empty(members.shape[1] + 1), np.empty(members.shape[1])
    for i in range(len(y)):
        row, lowest = i if len(thresholds) > 1 else 0, np.inf
        for j in range(thresholds.shape[1]):
            lowest = min(lowest, thresholds[row, j])
        first = np.uint64(i) * n_members
        if inner > 1:
            first = np.uint64(i) // inner * inner * n_members + np.uint64(i) % inner
        # Most cases have no member so far out, which vector instructions find at once.
        found, present, beyond = np.uint64(0), 0, int(inner > 1)
        for m in range(n_members if inner == 1 else np.uint64(0)):
            value = flat[first + m]
            present += value == value
            beyond += sign * (floor if value < floor else value) > lowest
        if beyond:
            present = 0
            for m in range(n_members):
                value = flat[first + m * inner]
                value = sign * (floor if value < floor else value)
                high[found] = value
                found += np.uint64(value > lowest)
                present += value == value
        for m in range(found):
            passed = present - np.int64(found)
            for k in range(found):
                passed += np.int64(high[k] < high[m]) - np.int64(high[k] > high[m])
            balance[m] = passed
        for j in range(thresholds.shape[1]):
            t = thresholds[row, j]
            if t == -np.inf:
                t = y[i]
                for m in range(found):
                    t = min(t, high[m])
            excess = max(y[i] - t, 0.0) if y[i] == y[i] else np.nan
            errors, spread = present * excess, 0.0
            for m in range(found):
                over = max(high[m] - t, 0.0)
                errors += abs(over - excess) - excess
                spread += over * balance[m]
            result[i, j] = errors / present - spread / (present * (present - fair))
    return result
