"""Quantiles or probabilities, with no shape assumed between their points."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xtailcal._types import Array
from xtailcal.forecasts._base import Answer, Cells, Distribution, Query
from xtailcal.forecasts._points import Points


@dataclass(frozen=True)
class Segments(Distribution):
    """Only the probability of each segment between two points is known.

    An observation's PIT is drawn uniformly over its segment. A threshold between points has no
    known probability, so it moves out to the next point, which is known before the observation.
    """

    build: Callable[..., Points]
    # A quantile at zero, or one that repeats, lies within a jump and so states no probability.
    are_quantiles: bool

    @functools.cached_property
    def points(self) -> Points:
        return self.build(self.arrays, self.sign)

    @functools.cached_property
    def _stated(self) -> tuple[Array, Array]:
        """Mirrored values, NaN where they state nothing, and the probability beyond each."""
        values, tails = self.points.mirrored
        if self.are_quantiles:
            repeats = np.pad(np.diff(values, axis=1) == 0, ((0, 0), (1, 1)))
            values = np.where(repeats[:, 1:] | repeats[:, :-1] | (values == 0), np.nan, values)
        return values, tails

    @property
    def as_issued(self) -> Distribution:
        return self.points

    def missing(self) -> Array:
        return self.points.missing()

    def off_scale(self, y: Array) -> Array:
        return self.points.off_scale(y)

    def log_tail(self, x: Array) -> Array:
        moved, tail = self._at_next_point(self.sign * x, *self._stated)
        return np.where(moved <= self.points.rounding.edge(self.sign * x, 1), np.log(tail), np.nan)

    def log_jump(self, y: Array) -> tuple[Array, Array]:
        beyond, reaching = self._segment(self.sign * y, *self._stated)
        return np.log(beyond), np.log(reaching)

    def answer(self, query: Query) -> Answer:
        return self._answer(query, self.sign * query.thresholds, *self._stated)

    def answer_rounded(self, query: Query, cells: Cells) -> Answer:
        """Each point moves to the edge of its cell. Only over that half step is a shape assumed."""
        (values, tails), columns = self._stated, cells.as_columns
        edges = self.sign * columns.edge(self.sign * values, self.sign)
        thresholds = self.sign * columns.edge(query.thresholds, self.sign)
        return self._answer(query, thresholds, edges, _shifted(values, tails, edges - values))

    def _answer(self, query: Query, thresholds: Array, values: Array, tails: Array) -> Answer:
        y, shape = self.sign * query.y, query.exceeds.shape
        probability, exceeds = np.empty(shape), query.exceeds.copy()
        for j, threshold in enumerate(thresholds.T):
            moved, probability[:, j] = self._at_next_point(threshold, values, tails)
            exceeds[:, j] &= ~(y <= self.points.rounding.edge(moved, 1))
        probability[np.broadcast_to(self.missing(), shape[0])] = np.nan
        if query.uniforms is None:
            return Answer(probability, exceeds=exceeds)
        beyond, reaching = self._segment(y, values, tails)
        drawn = reaching + query.uniforms * (beyond - reaching)
        pit = np.where(probability > 0, np.clip(1 - drawn[:, None] / probability, 0, 1), 1)
        return Answer(probability, pit, exceeds=exceeds, tail_range=lambda: (beyond, reaching))

    def _segment(self, y: Array, values: Array, tails: Array) -> tuple[Array, Array]:
        """The probabilities beyond the two ends of the segment that holds `y`."""
        short = values < self.points.rounding.edge(y, -1)[:, None]
        further = ~short & ~np.isnan(values)
        return np.where(further, tails, 0).max(axis=1), np.where(short, tails, 1).min(axis=1)

    def _at_next_point(self, x: Array, values: Array, tails: Array) -> tuple[Array, Array]:
        """The first point that is not short of `x`, and the probability beyond it, or NaN."""
        beyond, reaching = self._segment(x, values, tails)
        further = values >= self.points.rounding.edge(x, -1)[:, None]
        moved = np.where(further, values, np.inf).min(axis=1)
        stays = (beyond == reaching) | (x == -np.inf)
        tail = np.where(stays, reaching, np.where(moved < np.inf, beyond, np.nan))
        return np.where(stays | (moved == np.inf), x, moved), tail


def _shifted(values: Array, tails: Array, shifts: Array) -> Array:
    """The tails a little way from their points, along the slope of their log odds."""
    odds = np.log(tails) - np.log1p(-tails)
    slopes = np.diff(odds, axis=1) / np.diff(values, axis=1)
    slopes = np.where(np.isfinite(slopes), slopes, np.nan)
    ends = np.full((len(slopes), 1), np.nan)
    before, after = np.hstack([ends, slopes]), np.hstack([slopes, ends])
    slope = np.where(np.isnan(before + after), np.fmin(before, after), (before + after) / 2)
    moved = 1 / (1 + np.exp(-odds - np.nan_to_num(slope * shifts)))
    return np.minimum.accumulate(np.where(shifts == 0, tails, moved), axis=1)
