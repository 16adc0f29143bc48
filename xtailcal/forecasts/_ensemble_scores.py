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
    n_members, inner = members.shape[1], members.shape[2]
    result = np.empty((len(y), thresholds.shape[1]))
    high, balance = np.empty(n_members + 1), np.empty(n_members)
    for i in range(len(y)):
        own = thresholds[i if len(thresholds) > 1 else 0]
        lowest, (a, b) = own.min(), divmod(np.uint64(i), np.uint64(inner))
        found, present = np.uint64(0), 0
        for m in range(n_members):
            value = members[a, m, b]
            value = sign * (floor if value < floor else value)
            high[found] = value
            found += np.uint64(value > lowest)
            present += value == value
        for m in range(found):
            passed = present - np.int64(found)
            for k in range(found):
                passed += np.int64(high[k] < high[m]) - np.int64(high[k] > high[m])
            balance[m] = passed
        for j in range(len(own)):
            t = own[j]
            if t == -np.inf:
                t = min(y[i], high[:found].min()) if found else y[i]
            excess = max(y[i] - t, 0.0) if y[i] == y[i] else np.nan
            errors, spread = present * excess, 0.0
            for m in range(found):
                over = max(high[m] - t, 0.0)
                errors += abs(over - excess) - excess
                spread += over * balance[m]
            result[i, j] = errors / present - spread / (present * (present - fair))
    return result
