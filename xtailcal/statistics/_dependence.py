"""How much the cases of a block share, from the PITs of all of them.

Exceedances alone cannot tell: an archive that lacks its few big storms looks independent.
"""

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.engine._sums import BlockTotals, Extent
from xtailcal.statistics._counts import Counts


class Dependence(Statistic):
    variables = {
        "independent_cases": Variable("number of independent cases that would tell as much"),
        "block_correlation": Variable("correlation of the PITs of neighbouring blocks"),
    }
    uses_pit = True

    def needs(self) -> list[type[Statistic]]:
        return [Counts]

    def sums(self, extent: Extent) -> BlockTotals:
        """Of w, w z and w z^2, for the middle z of each PIT's range less one half."""
        return BlockTotals(extent.of_cells, 3)

    def add(self, sums: BlockTotals, cases: Judged) -> None:
        where = cases.runs, cases.slab.block, sums.blocks.start
        _add(sums.values, *where, cases.weights, *cases.tail_range, cases.probability)

    def finish(self, sums: BlockTotals, found: Found) -> dict[str, Array]:
        weight, first, second = np.moveaxis(sums.values, -1, 0)
        total = weight.sum(axis=1)
        mean = first.sum(axis=1) / total
        variance = second.sum(axis=1) / total - mean**2
        residuals = first - mean[:, None] * weight
        squares = np.sum(residuals**2, axis=1)
        n_blocks = np.count_nonzero(weight, axis=1)
        # PITs that are all alike share nothing but their fault.
        varies = variance > 1e-9
        worth = np.where(varies, variance * total**2 / squares * (1 - 1 / n_blocks), np.inf)
        correlation = np.sum(residuals[:, 1:] * residuals[:, :-1], axis=1) / squares

        cases = found[Counts]["n_cases"]
        worth, correlation = (
            np.repeat(x, len(cases) // len(total))
            for x in (np.where(n_blocks > 1, worth, 1), np.where(varies, correlation, np.nan))
        )
        return {"independent_cases": np.fmin(worth, cases), "block_correlation": correlation}


@compiled(reorder_sums=True)
def _add(
    sums: Array,
    runs: Array,
    block: Array,
    first_block: int,
    weights: Array,
    low: Array,
    high: Array,
    probability: Array,
) -> None:
    for first, stop, cell in runs:
        total = linear = squared = 0.0
        for i in range(first, stop):
            z = (1 - low[i] - high[i]) / 2
            known = (z == z) & (probability[i, 0] >= 0)
            w, z = (weights[i] if len(weights) else 1.0) if known else 0.0, z if known else 0.0
            total, linear, squared = total + w, linear + w * z, squared + w * z * z
        b = np.uint64(block[first] - first_block)
        sums[cell, b, 0] += total
        sums[cell, b, 1] += linear
        sums[cell, b, 2] += squared
