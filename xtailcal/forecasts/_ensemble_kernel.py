"""The passes over ensemble members: counting them, and their threshold-weighted CRPS."""

from typing import Any, NamedTuple

import numpy as np

from xtailcal._compile import compiled, read_only
from xtailcal._types import Array

# So many cases' counts fit the fastest cache.
_TILE = 256
# An infinite observation gets no more slack than this value.
_LARGEST = 1e300
# With fewer cases side by side, it pays to put each case's members side by side instead.
_FEWEST_ACROSS = 16


class MemberCounts(NamedTuple):
    """Numbers of members, for each of n cases."""

    present: Array
    above: Array  # (T, n): beyond each limit
    beyond: Array  # beyond the observation
    reaching: Array  # at or beyond the observation
    total: Array  # the sum of their mirrored values, if there are observations


class _Task(NamedTuple):
    """What members are compared with: mirrored for the lower tail, and in the members' dtype."""

    sign: Any
    floor: Any
    limits: Array  # (T, n or 1)
    y: Array
    slack: Array  # (n or 1,): within this, and this share of y, a member ties with it
    relative_slack: float


def count_members(
    members: Array, sign: int, floor: float, limits: Array, y: Array, ties: tuple[Any, float]
) -> MemberCounts:
    """Count `members` (a, member, b) against `limits` (a * b or 1, T) and `y`, unless it is empty.

    Members below `floor` count as on it. `ties` has the absolute and the relative slack.
    """
    n, dtype = members.shape[0] * members.shape[2], members.dtype
    shapes = n, (limits.shape[1], n), len(y), len(y)
    present, above, beyond, reaching = (np.empty(shape, np.int32) for shape in shapes)
    counts = MemberCounts(present, above, beyond, reaching, np.empty(len(y)))
    limits = np.array(limits.T if sign > 0 else -limits.T, dtype, order="C")
    slack = np.atleast_1d(np.asarray(ties[0], np.float64))
    task = _Task(dtype.type(sign), dtype.type(floor), limits, read_only(y), slack, float(ties[1]))
    if members.shape[2] >= _FEWEST_ACROSS:
        _across_cases(read_only(members), task, counts)
    else:
        _along_members(
            read_only(members.swapaxes(1, 2).reshape(n, members.shape[1], 1)), task, counts
        )
    return counts


def _count_in_numpy(members: Array, task: _Task, counts: MemberCounts) -> None:
    """What the two kernels below do. NumPy needs a pass over the members for each count."""
    values = np.moveaxis(members, 1, 0).reshape(members.shape[1], -1)
    values = task.sign * np.maximum(values, task.floor, order="C")
    counts.present[:] = np.sum(~np.isnan(values), axis=0)
    for above, limit in zip(counts.above, task.limits, strict=True):
        above[:] = np.where(limit == -np.inf, counts.present, np.sum(values > limit, axis=0))
    if len(task.y):
        slack = task.slack + task.relative_slack * np.minimum(np.abs(task.y), _LARGEST)
        low, high = ((task.sign * task.y + x).astype(values.dtype) for x in (-slack, slack))
        counts.beyond[:] = np.sum(values > high, axis=0)
        counts.reaching[:] = np.sum(values >= low, axis=0)
        counts.total[:] = np.nansum(values, axis=0, dtype=np.float64)


@compiled
def _tie_bounds(task: _Task, first: int, low: Array, high: Array) -> None:
    """For some cases from the `first` on, between which values a member ties with y."""
    y, slack = task.y[first:], task.slack[first if len(task.slack) > 1 else 0 :]
    for i in range(len(low)):
        own = (
            task.relative_slack * min(abs(y[i]), _LARGEST) + slack[i if len(task.slack) > 1 else 0]
        )
        low[i], high[i] = task.sign * y[i] - own, task.sign * y[i] + own


@compiled(in_numpy=_count_in_numpy, reorder_sums=True)
def _along_members(members: Array, task: _Task, counts: MemberCounts) -> None:
    """For members that lie side by side: each vector instruction takes several of one case."""
    sign, floor, limits, zero = task.sign, task.floor, task.limits, np.int32(0)
    present, above, beyond, reaching, total = counts
    low, high = np.empty(len(beyond), members.dtype), np.empty(len(beyond), members.dtype)
    _tie_bounds(task, 0, low, high)
    n_members, flat = members.shape[1], members.reshape(-1)
    # Padded with NaN, which is never counted, so that no loop over it has a scalar remainder.
    row = np.full(-(-n_members // 32) * 32, np.nan, members.dtype)
    for i in range(len(members)):
        lowest, highest = (low[i], high[i]) if len(beyond) else (floor, floor)
        known, over, at_least, summed = zero, zero, zero, np.float64(0)
        for m in range(n_members):
            value = flat[np.uint64(i * n_members + m)]
            row[m] = value = sign * (floor if value < floor else value)
            known = np.int32(known + np.int32(value == value))
            over = np.int32(over + np.int32(value > highest))
            at_least = np.int32(at_least + np.int32(value >= lowest))
            summed += value if value == value else np.float32(0)
        present[i] = known
        if len(beyond):
            beyond[i], reaching[i], total[i] = over, at_least, summed

        for j in range(len(limits)):
            limit, count = limits[j, i if limits.shape[1] > 1 else 0], zero
            for m in range(len(row)):
                count = np.int32(count + np.int32(row[m] > limit))
            above[j, i] = known if limit == -np.inf else count


@compiled(in_numpy=_count_in_numpy)
def _across_cases(members: Array, task: _Task, counts: MemberCounts) -> None:
    """For any other layout: each vector instruction takes one member of several cases."""
    n_members, inner = members.shape[1], members.shape[2]
    tile = np.empty((n_members + 2, _TILE), members.dtype)
    for a in range(len(members)):
        for start in range(0, inner, _TILE):
            size, first = min(_TILE, inner - start), a * inner + start
            cases, low, high = slice(first, first + size), tile[-2, :size], tile[-1, :size]
            present, total = counts.present[cases], counts.total[cases]
            beyond, reaching = counts.beyond[cases], counts.reaching[cases]
            present[:], total[:], beyond[:], reaching[:] = 0, 0, 0, 0
            _tie_bounds(task, first, low[: len(beyond)], high)
            for m in range(n_members):
                given, values = members[a, m, start : start + size], tile[m, :size]
                for i in range(size):
                    values[i] = task.sign * (task.floor if given[i] < task.floor else given[i])
                    present[i] += np.int32(given[i] == given[i])
                for i in range(len(beyond)):
                    beyond[i] += np.int32(values[i] > high[i])
                    reaching[i] += np.int32(values[i] >= low[i])
                    total[i] += values[i] if values[i] == values[i] else np.float32(0)

            for j in range(len(task.limits)):
                above, limits = counts.above[j, cases], task.limits[j, cases]
                high[:], above[:] = task.limits[j, 0], 0
                for i in range(size if task.limits.shape[1] > 1 else 0):
                    high[i] = limits[i]
                for m in range(n_members):
                    values = tile[m, :size]
                    for i in range(size):
                        above[i] += np.int32(values[i] > high[i])
                for i in range(size):
                    above[i] = present[i] if high[i] == -np.inf else above[i]


def twcrps(
    members: Array, sign: int, floor: float, y: Array, thresholds: Array, fair: bool
) -> Array:
    """For `members` (a, member, b) and `thresholds` (a * b or 1, T)."""
    return _twcrps(
        read_only(members),
        float(sign),
        floor,
        read_only(sign * y),
        read_only(sign * thresholds),
        fair,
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
