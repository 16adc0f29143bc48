"""The compiled pass that adds and differences stored amounts."""

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array

# For each binary exponent of a rounding error, the finest power of ten that is over twice as large.
_DECIMALS = np.clip(np.floor(-np.log10(2) * (np.arange(256) - 125)), -22, 22)
_SCALES = 10.0**_DECIMALS


@compiled
def signed_sums(
    values: Array, index: Array, factors: Array, relative: Array, absolute: Array, result: Array
) -> None:
    """`values` (a, period, b) into `result` (a, end, b), each the sum of its terms.

    A sum is off by up to `relative` times its terms, plus `absolute`. If a round number lies that
    near, the sum is that number: a dry day stays 0, and 10.1 mm stays 10.1.
    """
    size = values.shape[2]
    total, error = np.empty(size), np.empty(size, np.float32)
    exponents = error.view(np.uint32)
    for a in range(values.shape[0]):
        for end in range(len(index)):
            own, slack = result[a, end], absolute[end]
            if factors[end, 0] == 0:
                own[:] = np.nan
                continue
            for b in range(size):
                total[b], error[b] = 0, slack
            for k in range(index.shape[1]):
                factor, term = factors[end, k], values[a, index[end, k]]
                share = abs(factor) * relative[end]
                for b in range(size if factor else 0):
                    total[b] += factor * term[b]
                    error[b] += share * abs(term[b])
            for b in range(size):
                scale = _SCALES[(exponents[b] >> np.uint32(23)) & np.uint32(255)]
                rounded = np.rint(total[b] * scale) / scale + 0.0
                own[b] = rounded if abs(rounded - total[b]) <= error[b] else total[b]
