"""A distribution known at a few points, which both quantiles and probabilities are."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xtailcal._types import Array
from xtailcal.forecasts._base import Distribution
from xtailcal.inputs.cf._storage import Storage


@dataclass(frozen=True)
class Points(Distribution):
    """Linear between the points. Outside them only the total probability is known.

    There a threshold has no exceedance probability, and an observation's PIT is drawn uniformly
    over that probability, as at a jump. Both keep a calibrated forecast calibrated.
    """

    # How closely a threshold or observation must match a point to lie on it.
    rounding: Storage
    extrapolate: bool
    # Whether a value on the lowest, and on the highest, point belongs with those outside it.
    closed: tuple[bool, bool]

    @abstractmethod
    def points(self) -> tuple[Array, Array]:
        """Rising values, and the probability above each; both (n or 1, points)."""

    @cached_property
    def mirrored(self) -> tuple[Array, Array]:
        values, above = np.broadcast_arrays(*self.points())
        return (values, above) if self.sign > 0 else (-values[:, ::-1], 1 - above[:, ::-1])

    def missing(self) -> Array:
        return np.isnan(np.add(*self.mirrored).sum(axis=1))

    def quantile(self, level: float, n: int) -> Array:
        tails = self.mirrored[1]
        is_stated = self.extrapolate | (
            (tails[:, 0] >= 1 - level - 1e-12) & (tails[:, -1] <= 1 - level + 1e-12)
        )
        # Without an allowance for rounding, so that a stated quantile comes back as it is.
        exact = replace(self, rounding=Storage(relative=0), closed=(False, False))
        on_first = np.abs(tails[:, 0] - 1 + level) <= 1e-12
        found = np.where(on_first, self.mirrored[0][:, 0], Distribution.quantile(exact, level, n))
        return np.where(is_stated, found, np.nan)

    def knots(self) -> list[Array]:
        return [self.sign * self.mirrored[0]]

    def twcrps(self, y: Array, thresholds: Array) -> Array:
        """NaN where some of the probability lies at no stated value."""
        result = np.full((len(y), thresholds.shape[1]), np.nan)
        is_whole = self.extrapolate or np.all(self.missing() | (self.mirrored[1][:, -1] == 0))
        return super().twcrps(y, thresholds) if is_whole else result

    def off_scale(self, y: Array) -> Array:
        return self._locate(y)[1] == self.mirrored[0].shape[1]

    def log_tail(self, x: Array) -> Array:
        x, short, reached = self._locate(x)
        values, tails = self.mirrored
        tail = self._between(x, reached)
        if not self.extrapolate:
            last = values.shape[1]
            # Equal last points, as in a dry forecast, may hide all of the rest in their jump.
            outside = (short == last) | ((reached == last) & (short < last - 1))
            unknown = (outside & (tails[:, -1] > 0)) | ((reached == 0) & (tails[:, 0] < 1))
            tail = np.where(unknown, np.nan, tail)
        return np.log(tail) + self._decay(x)

    def log_jump(self, y: Array) -> tuple[Array, Array]:
        y, short, reached = self._locate(y)
        beyond, reaching = self._between(y, reached), self._between(y, short)
        if not self.extrapolate:
            last = self.mirrored[0].shape[1]
            near, far = self.closed[:: self.sign]
            beyond = np.where((reached if far else short) == last, 0, beyond)
            reaching = np.where((short if near else reached) == 0, 1, reaching)
        else:
            reaching = np.where((short == 0) & (self._rates[0] == np.inf), 1, reaching)
        decay = self._decay(y)
        on_last_jump = (short < reached) & (reached == self.mirrored[0].shape[1])
        return np.log(beyond) + decay, np.log(reaching) + np.where(on_last_jump, 0, decay)

    def _locate(self, x: Array) -> tuple[Array, Array, Array]:
        """`x` mirrored, and how many points lie short of it, and at or short of it."""
        x, values = self.sign * x, self.mirrored[0]
        short = np.sum(values < self.rounding.edge(x, -1)[:, None], axis=1)
        reached = np.sum(values <= self.rounding.edge(x, 1)[:, None], axis=1)
        return x, short, reached

    def _between(self, x: Array, index: Array) -> Array:
        """The tail probability on the segment that ends at point `index`; level past the ends."""
        values, tails = self.mirrored
        rows = np.arange(len(values))
        left, right = np.maximum(index - 1, 0), np.minimum(index, values.shape[1] - 1)
        start, width = values[rows, left], values[rows, right] - values[rows, left]
        part = np.clip(np.where(width > 0, (x - start) / width, 0), 0, 1)
        tail = (1 - part) * tails[rows, left] + part * tails[rows, right]
        if self.extrapolate:
            gap = values[:, 0] - x
            rest = (1 - tails[:, 0]) * np.where(gap > 0, np.exp(-gap * self._rates[0]), 1)
            tail = np.where(index == 0, 1 - rest, tail)
        return tail

    @cached_property
    def _rates(self) -> tuple[Array, Array]:
        """The exponential rates through the two lowest and the two highest points."""
        values, tails = self.mirrored
        low = np.log((1 - tails[:, 1]) / (1 - tails[:, 0])) / (values[:, 1] - values[:, 0])
        high = np.log(tails[:, -2] / tails[:, -1]) / (values[:, -1] - values[:, -2])
        # Points that do not rise or fall give no rate: the rest then sits on the outer point.
        return np.where(low > 0, low, np.inf), np.where(high > 0, high, np.inf)

    def _decay(self, x: Array) -> Array | float:
        if not self.extrapolate:
            return 0.0
        last, rate = self.mirrored[0][:, -1], self._rates[1]
        past = np.where(self.rounding.edge(x, 1) >= last, -np.inf, 0)
        return np.where(rate == np.inf, past, -np.maximum(x - last, 0) * rate)
