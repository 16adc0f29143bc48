"""Sums over cases. Every diagnostic is a function of these, and they add across chunks."""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xtailcal._types import Array


class Sum(enum.IntEnum):
    """With weight w, exceedance I, its probability p and excess PIT z, the sum over cases of:"""

    CASES = 0  # 1
    EVENTS = 1  # I
    OBSERVED = 2  # w I
    EXPECTED = 3  # w p
    # For intervals:
    OBSERVED_SQUARED = 4  # w^2 I
    CROSS = 5  # w^2 p I
    EXPECTED_SQUARED = 6  # w^2 p^2
    # For tests, where q = (p + g I) / (1 + g), and g = 1 / members for ranks and 0 otherwise:
    EXPECTED_EVENTS = 7  # p
    NULL_FIRST = 8  # w^2 q
    NULL_SECOND = 9  # w^2 q^2
    NULL_GRAIN = 10  # w^2 q g
    UNFORESEEN = 11  # I if p = 0
    PIT = 12  # w z I
    PIT_CROSS = 13  # w^2 z I
    PIT_SQUARED = 14  # w^2 z^2 I
    OFF_SCALE = 15  # I if the observation is beyond the forecast's last point
    LEFT_OUT = 16  # I if the case is left out only because a forecast does not reach t
    UNJUDGED = 17  # I if the case is left out for that or any other lack of a forecast


class Detail(enum.IntEnum):
    """How many of the sums are kept."""

    RATIOS = Sum.OBSERVED_SQUARED
    INTERVALS = Sum.EXPECTED_EVENTS
    TESTS = len(Sum)


@dataclass(frozen=True)
class Request:
    """What to tally at one set of thresholds."""

    detail: Detail = Detail.RATIOS
    u: Array | None = None  # rising
    x: Array | None = None
    gather: bool = False
    resamples: int = 0

    @property
    def needs_pit(self) -> bool:
        return self.u is not None or self.gather or self.detail == Detail.TESTS


class Exceedances(NamedTuple):
    series: Array  # cell * thresholds + threshold
    pit: Array
    weight: Array | None


@dataclass
class Tally:
    """Sums for each cell: a model, a place along the kept dimensions, and a stratum.

    The second axis runs over blocks from `first_block`, so a chunk holds only its own. Without
    blocks it has length one. `resampled` is a tally with resamples in the place of blocks.
    """

    sums: Array  # (cell, block, Sum, threshold)
    # Sums of w, and for unblocked intervals of w^2 and w^2 p, over the PITs in (u[i - 1], u[i]].
    bins: Array  # (cell, block, threshold, u, 1 or 3)
    # Sums over exceedances of w 1{y - t <= x}, w F_t(x), and w where F_t(x) is not stated.
    marginal: Array  # (cell, threshold, x, 3)
    first_block: int = 0
    exceedances: list[Exceedances] = field(default_factory=list)
    resampled: "Tally | None" = None

    def __add__(self, other: "Tally") -> "Tally":
        first = min(self.first_block, other.first_block)
        stop = max(tally.first_block + tally.sums.shape[1] for tally in (self, other))
        ours, theirs = self.over(first, stop), other.over(first, stop)
        return Tally(
            ours.sums + theirs.sums,
            ours.bins + theirs.bins,
            ours.marginal + theirs.marginal,
            first,
            ours.exceedances + theirs.exceedances,
            ours.resampled and theirs.resampled and ours.resampled + theirs.resampled,
        )

    def over(self, first: int, stop: int) -> "Tally":
        """The same tally on the blocks from `first` to `stop`, with zeros in the new ones."""
        widths = self.first_block - first, stop - self.first_block - self.sums.shape[1]
        if widths == (0, 0):
            return self
        sums, bins = (
            np.pad(array, [(0, 0), widths] + [(0, 0)] * (array.ndim - 2))
            for array in (self.sums, self.bins)
        )
        return Tally(sums, bins, self.marginal, first, self.exceedances, self.resampled)

    def per_block(self, name: Sum) -> Array:
        """(cell, threshold, block)."""
        return self.sums[:, :, name].swapaxes(1, 2)

    def total(self, name: Sum) -> Array:
        """(cell, threshold)."""
        return self.sums[:, :, name].sum(axis=1)

    def curve(self, moment: int = 0) -> Array:
        """(cell, threshold, u): the sum over the PITs up to each u."""
        return self.bins[..., moment].sum(axis=1).cumsum(axis=-1)

    def __sizeof__(self) -> int:
        # dask.distributed decides when to spill to disk by this.
        arrays = [self.sums, self.bins, self.marginal, *(a for e in self.exceedances for a in e)]
        own = sum(array.nbytes for array in arrays if array is not None)
        return own + (self.resampled.__sizeof__() if self.resampled else 0)
