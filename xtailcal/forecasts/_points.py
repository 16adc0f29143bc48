"""What forecasts by quantiles and by probabilities share: a distribution known at a few points."""

import copy
import functools
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from xtailcal._errors import InputError, require_choice
from xtailcal._flags import ForecastKind, NoteCode
from xtailcal._types import Array
from xtailcal.cf.storage import Storage
from xtailcal.forecasts._base import (
    Answer,
    BoundForecast,
    Default,
    Distribution,
    Forecast,
    Query,
    RoundingCells,
)
from xtailcal.forecasts._source import Field, Source

# Points give a mean if this much of the probability lies between the outer ones.
_LEAST_COVERED = 0.79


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
    is_scored: bool = field(default=False, kw_only=True)

    @abstractmethod
    def points(self) -> tuple[Array, Array]:
        """Rising values, and the probability above each; both (n or 1, points)."""

    @cached_property
    def mirrored(self) -> tuple[Array, Array]:
        """`points`, turned so that the tail is the upper one."""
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

    @property
    def as_issued(self) -> Distribution:
        """A threshold outside the points then gets its probability from an exponential tail.

        To leave those cases out of a score would let a forecast choose where it is scored.
        """
        return replace(self, is_scored=True)

    def off_scale(self, y: Array) -> Array:
        return self._locate(y)[1] == self.mirrored[0].shape[1]

    def probability_bounds(self, x: Array) -> tuple[Array, Array]:
        reached, tails = self._locate(x)[2], self.mirrored[1]
        padded = np.pad(tails, ((0, 0), (1, 1)), constant_values=(1, 0))
        rows = np.arange(len(tails))
        return padded[rows, reached + 1], padded[rows, reached]

    def mean(self) -> Array:
        """NaN unless the points hold nearly all of the probability. The rest lies on the ends."""
        values, tails = self.mirrored
        within = np.sum(np.diff(values, axis=1) * (tails[:, 1:] + tails[:, :-1]) / 2, axis=1)
        is_covered = tails[:, 0] - tails[:, -1] >= _LEAST_COVERED
        return np.where(is_covered, self.sign * (values[:, 0] + within), np.nan)

    def log_tail(self, x: Array) -> Array:
        x, short, reached = self._locate(x)
        values, tails = self.mirrored
        tail = self._between(x, reached)
        if not self.extrapolate:
            last = values.shape[1]
            # Equal last points, as in a dry forecast, may hide all of the rest in their jump.
            outside = (short == last) | ((reached == last) & (short < last - 1))
            unknown = (outside & (tails[:, -1] > 0)) | ((reached == 0) & (tails[:, 0] < 1))
            assumed: Array | float = np.nan
            if self.is_scored and last > 1 and unknown.any():
                assumed = np.exp(replace(self, extrapolate=True).log_tail(self.sign * x))
            tail = np.where(unknown, assumed, tail)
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
        """The log of the factor by which an exponential tail has fallen at `x`."""
        if not self.extrapolate:
            return 0.0
        last, rate = self.mirrored[0][:, -1], self._rates[1]
        past = np.where(self.rounding.edge(x, 1) >= last, -np.inf, 0)
        return np.where(rate == np.inf, past, -np.maximum(x - last, 0) * rate)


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
        return self.points.as_issued

    def missing(self) -> Array:
        return self.points.missing()

    def probability_bounds(self, x: Array) -> tuple[Array, Array]:
        return self.points.probability_bounds(x)

    def mean(self) -> Array:
        return self.points.mean()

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

    def answer_rounded(self, query: Query, cells: RoundingCells) -> Answer:
        """Each point moves to the edge of its cell. Only over that half step is a shape assumed."""
        (values, tails), columns = self._stated, cells.as_columns
        edges = self.sign * columns.edge(self.sign * values, self.sign)
        thresholds = self.sign * columns.edge(query.thresholds, self.sign)
        return self._answer(query, thresholds, edges, _shifted(values, tails, edges - values))

    def _answer(self, query: Query, thresholds: Array, values: Array, tails: Array) -> Answer:
        y, shape = self.sign * query.y, query.exceeds.shape
        probability, exceeds = np.empty(shape, order="F"), query.exceeds.copy("F")
        for j, threshold in enumerate(thresholds.T):
            moved, probability[:, j] = self._at_next_point(threshold, values, tails)
            exceeds[:, j] &= ~(y <= self.points.rounding.edge(moved, 1))
        probability[np.broadcast_to(self.missing(), shape[0])] = np.nan
        if query.uniforms is None:
            return Answer(probability, exceeds=exceeds)
        beyond, reaching = self._segment(y, values, tails)
        drawn = reaching + query.uniforms * (beyond - reaching)
        pit = np.where(probability > 0, np.clip(1 - drawn / probability.T, 0, 1).T, 1)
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


Extrapolation = Literal["exponential"] | None
Interpolation = Literal["linear"] | None
LINEAR: Any = Default("linear")


class _TypedNone:
    def __str__(self) -> str:
        return "None"


class ByPoints(Forecast):
    """A forecast by quantiles or probabilities, with what is assumed beside its points."""

    def __init__(self, extrapolate: Extrapolation, interpolate: Interpolation) -> None:
        if extrapolate is not None:
            require_choice("extrapolate", extrapolate, ("exponential",))
        if interpolate is not None:
            require_choice("interpolate", interpolate, ("linear",))
        elif extrapolate is not None:
            raise InputError("extrapolate assumes a shape, and interpolate=None none: choose one.")
        self.extrapolate = extrapolate
        self.interpolate = interpolate

    def _with_verdict_defaults(self, source: Source) -> tuple[Forecast, str]:
        if self.extrapolate or not isinstance(self.interpolate, Default):
            return self, ""
        plain = copy.copy(self)
        plain.interpolate = None
        return plain, (
            "No shape between the forecast's points, as it states none: a threshold between two "
            "moves out to the next, and cases that have no next one are left out."
        )

    def _call(self, *arguments: object, **options: object) -> str:
        # None is what is left out of a call, but here it is not the default.
        interpolate = None if self.interpolate else _TypedNone()
        return super()._call(
            *arguments, **options, extrapolate=self.extrapolate, interpolate=interpolate
        )

    def _model(
        self, values: Field, build: Callable[..., Points], are_quantiles: bool
    ) -> BoundForecast:
        if self.interpolate is None:
            segments = functools.partial(Segments, build=build, are_quantiles=are_quantiles)
            return BoundForecast({"values": values}, segments, ForecastKind.POINTS, complete=False)
        return BoundForecast(
            {"values": values},
            build,
            ForecastKind.POINTS,
            self.extrapolate is not None,
            NoteCode.INTERPOLATED_POINTS,
        )
