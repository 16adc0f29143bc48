"""The sums to which every case adds, in the tail or not: of its ordinary PIT, and of its error."""

import copy
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import numpy as np

from xtailcal._compile import compiled, read_only
from xtailcal._types import Array
from xtailcal.engine import EvaluatedBatch, Extent, Finished, Statistic, Sums, Totals


class _Cases(NamedTuple):
    """One value for each case of a batch. The last three are empty unless a verdict is wanted."""

    block: Array
    weight: Array  # empty if there are no weights
    # Between these lies the probability beyond the observation. They are NaN if it is not known.
    beyond: Array
    reaching: Array
    uniform: Array
    mean: Array
    y: Array


class BlockSums(NamedTuple):
    """Along (cell, block), for the middle z of a PIT's range less one half."""

    with_pit: Array  # w, over the cases that have a PIT
    pit: Array  # w z
    pit_squared: Array  # w z^2


class CellSums(NamedTuple):
    """For each cell, with e the forecast's mean less the observation."""

    weight: Array  # w
    error: Array  # w e
    error_squared: Array  # w e^2
    tenths: Array  # (cell, 10): w, by the tenth in which the randomised PIT lies


class _Sums(Sums):
    def __init__(self, extent: Extent) -> None:
        self.parts = [
            Totals(extent, *BlockSums._fields, by_block=True),
            Totals(extent, *CellSums._fields[:-1]),
            Totals(extent, "tenths", shape=[10]),
        ]

    @property
    def named(self) -> tuple[BlockSums, CellSums]:
        by_block, by_cell, tenths = (part.values for part in self.parts)
        return BlockSums(*by_block), CellSums._make([*by_cell, *tenths])

    def merged(self, others: Sequence[Self]) -> Self:
        total = copy.copy(self)
        total.parts = [
            x.merged([other.parts[k] for other in others]) for k, x in enumerate(self.parts)
        ]
        return total

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in self.parts)


class AllCases(Statistic):
    """Gives the `BlockSums` as ``by_block``, and the `CellSums` as ``by_cell``."""

    uses_pit = True

    def sums(self, extent: Extent) -> _Sums:
        return _Sums(extent.of_cells)

    def add(self, sums: _Sums, cases: EvaluatedBatch) -> None:
        batch, nothing = cases.batch, np.empty(0)
        beyond, reaching = cases.tail_range
        if cases.picked is None and cases.has_unjudged:
            beyond = np.where(np.isnan(cases.probability[:, 0]), np.nan, beyond)
        uniform = batch.uniforms if self.settings.cautious else nothing
        mean = cases.mean() if self.settings.cautious else None
        mean = nothing if mean is None else np.broadcast_to(mean, batch.size)
        weights = batch.weights if batch.is_weighted else nothing
        columns = batch.block, weights, beyond, reaching, uniform, mean, cases.whole.y
        first_block = cast(range, sums.parts[0].blocks).start
        _add(cases.judged_cell, _Cases(*map(read_only, columns)), first_block, *sums.named)

    def finish(self, sums: _Sums, finished: Finished) -> dict[str, object]:
        return dict(zip(("by_block", "by_cell"), sums.named, strict=True))


def _add_in_numpy(
    cell: Array, cases: _Cases, first_block: int, by_block: BlockSums, by_cell: CellSums
) -> None:
    cases = cases if len(cases.weight) else cases._replace(weight=np.ones(len(cell)))
    if len(cases.mean):
        rows = np.flatnonzero(cell >= 0)
        error = cases.mean[rows] - cases.y[rows]
        for power, totals in enumerate([by_cell.weight, by_cell.error, by_cell.error_squared]):
            np.add.at(totals, cell[rows], cases.weight[rows] * error**power)

    rows = np.flatnonzero((cell >= 0) & ~np.isnan(cases.beyond + cases.reaching))
    beyond, reaching = (end[rows].astype(np.float64) for end in (cases.beyond, cases.reaching))
    middle, where = (1 - beyond - reaching) / 2, (cell[rows], cases.block[rows] - first_block)
    for power, totals in enumerate(by_block):
        np.add.at(totals, where, cases.weight[rows] * middle**power)
    if len(cases.uniform):
        pit = 1 - reaching + cases.uniform[rows] * (reaching - beyond)
        np.add.at(
            by_cell.tenths, (cell[rows], np.clip(10 * pit, 0, 9).astype(int)), cases.weight[rows]
        )


@compiled(in_numpy=_add_in_numpy)
def _add(
    cell: Array, cases: _Cases, first_block: int, by_block: BlockSums, by_cell: CellSums
) -> None:
    """The same in one loop, which keeps the sums of a run of like cases in registers."""
    block, weights, beyond, reaching, uniform, mean, y = cases
    with_pit = pit = pit_squared = weight = error = error_squared = 0.0
    for i in range(len(cell)):
        if cell[i] < 0:
            continue
        own, w = np.uint64(cell[i]), weights[i] if len(weights) else 1.0
        low, high = np.float64(beyond[i]), np.float64(reaching[i])
        if len(mean):
            e = mean[i] - y[i]
            weight, error, error_squared = weight + w, error + w * e, error_squared + w * e * e
        z = (1 - low - high) / 2
        if not np.isnan(z):
            with_pit, pit, pit_squared = with_pit + w, pit + w * z, pit_squared + w * z * z
            if len(uniform):
                tenth = 10 * (1 - high + uniform[i] * (high - low))
                by_cell.tenths[own, np.uint32(min(max(tenth, 0.0), 9.0))] += w

        if i + 1 == len(cell) or cell[i + 1] != cell[i] or block[i + 1] != block[i]:
            where = own, np.uint64(block[i] - first_block)
            by_block.with_pit[where] += with_pit
            by_block.pit[where] += pit
            by_block.pit_squared[where] += pit_squared
            by_cell.weight[own] += weight
            by_cell.error[own] += error
            by_cell.error_squared[own] += error_squared
            with_pit = pit = pit_squared = weight = error = error_squared = 0.0
