"""The compiled threshold-weighted CRPS of ensembles."""

import numpy as np

from xtailcal._compile import compiled, plain
from xtailcal._types import Array


def twcrps(
    members: Array, sign: int, floor: float, y: Array, thresholds: Array, fair: bool
) -> Array:
    """For `members` (a, member, b) and `thresholds` (a * b or 1, T)."""
    members = np.ascontiguousarray(members).view()
    members.flags.writeable = False  # as when broadcast, so that one compiled kernel serves
    return _twcrps(members, float(sign), floor, plain(sign * y), plain(sign * thresholds), fair)


@compiled(reorder_sums=True)
def _twcrps(
    members: Array, sign: float, floor: float, y: Array, thresholds: Array, fair: bool
) -> Array:
    """The mean of |v(x) - v(y)|, less half that of |v(x) - v(x')|, for v = max(., t).

    Only members beyond the lowest threshold are looked at twice. Each enters the second sum as
    often as others lie short of it, less those beyond it, at every threshold alike.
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
