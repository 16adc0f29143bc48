"""The protocol that every kind of forecast follows.

A `Forecast` is what the user writes. Bound to a Dataset it gives a `BoundForecast`: the fields to
read, and a recipe that turns their values for a batch of cases into a `Distribution` on NumPy
arrays. The engine puts a `Query` to that, and gets an `Answer`.

Below, S is the survival function, t a threshold, and PIT the probability integral transform.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xtailcal._flags import ForecastKind, NoteCode
from xtailcal._types import Array
from xtailcal.cf.storage import Storage
from xtailcal.forecasts._source import Field, Source, describe

CASE_NUMBERS = "case numbers"


class Query(NamedTuple):
    """What is asked of n cases at T thresholds.

    Here and in an `Answer`, an array (n, T) holds each threshold's column together in memory.
    """

    y: Array  # (n,)
    thresholds: Array  # (n, T), or (1, T) if they are the same for all cases
    rounding: Storage  # of the thresholds
    exceeds: Array  # (n, T)
    uniforms: Array | None  # (n,), or None if no PIT is wanted
    wants_ranks: bool  # whether PITs or `Answer.tail_range` are

    def thresholds_of(self, rows: Array) -> Array:
        """The thresholds of some cases, or the one row that all cases share."""
        return (
            self.thresholds.T.take(rows, axis=1).T if len(self.thresholds) > 1 else self.thresholds
        )


class Answer(NamedTuple):
    """What a distribution says in reply to a `Query`."""

    probability: Array  # (n, T): S(t), NaN where the forecast is missing or does not say
    pit: Array | None = None  # (n, T): read only where there is an exceedance
    members: Array | None = None  # (n,): how many, for PITs that are ranks
    exceeds: Array | None = None  # (n, T), if the forecast has had to move the thresholds
    # These give what the distribution's methods do, if that comes cheaper with the answer.
    tail_range: Callable[[], tuple[Array, Array]] | None = None
    mean: Callable[[], Array] | None = None
    ensemble_size: Array | None = None  # (n,): how many members, however the PITs are found


class RoundingCells(NamedTuple):
    """The values ``origin + k * step`` to which observations are rounded. Each is (n,) or (1,)."""

    step: Array
    origin: Array

    def nearest(self, x: Array) -> Array:
        """`x`, rounded."""
        rounded = self.origin + np.rint((x - self.origin) / self.step) * self.step
        return np.where(self.step > 0, rounded, x)

    def last_within(self, x: Array, sign: int) -> Array:
        """The furthest rounded value that is not beyond `x`, which may have been a float32."""
        steps = (sign * (x - self.origin) + 2e-7 * np.abs(x)) / self.step
        rounded = self.origin + sign * np.floor(steps + 1e-9) * self.step
        return np.where((self.step > 0) & np.isfinite(x), rounded, x)

    def edge(self, x: Array, sign: int) -> Array:
        """A value is beyond `x` once rounded if it is beyond this before."""
        return self.last_within(x, sign) + sign * self.step / 2

    @property
    def as_columns(self) -> "RoundingCells":
        return RoundingCells(self.step[:, None], self.origin[:, None])


@dataclass(frozen=True)
class Distribution(ABC):
    """The forecasts for a batch of n cases.

    Each of `arrays` has shape (n,), or (1,) if constant. One with a core dimension has shape
    (a, core, b) with a * b = n, which lets members stay where they lie in memory.
    With `sign` -1 the tail is the lower one, and "beyond" means below.
    """

    arrays: dict[str, Array]
    sign: int

    @abstractmethod
    def log_tail(self, x: Array) -> Array:
        """The log probability of a value strictly beyond `x`."""

    @property
    def is_ensemble(self) -> bool:
        """Whether it has members, and so gives most cases no chance at all of an extreme."""
        return False

    def log_jump(self, y: Array) -> tuple[Array, Array]:
        """The log probabilities of a value beyond `y`, and of one at or beyond `y`."""
        beyond = self.log_tail(y)
        return beyond, beyond

    def missing(self) -> Array:
        """Which cases have no forecast. This is also where impossible values are refused."""
        return functools.reduce(
            np.logical_or, map(np.isnan, self.arrays.values()), np.zeros(1, bool)
        )

    def observe(self, y: Array) -> Array:
        """Observations as this forecast sees them: moved onto any censoring point they pass."""
        return y

    def off_scale(self, y: Array) -> Array | None:
        """Which observations lie beyond the last point that the forecast states, if it has one."""
        return None

    def probability_bounds(self, x: Array) -> tuple[Array, Array]:
        """The least and the most that S(x) can be, where the forecast does not state it."""
        return np.zeros(1), np.ones(1)

    def mean(self) -> Array | None:
        """Each case's expected value, if that is cheap to find."""
        return None

    def member_weight(self) -> Array | None:
        """For a forecast that is judged by ranks, the weight of one more member."""
        return None

    def furthest_member(self) -> Array | None:
        """For an ensemble, each case's member that lies furthest towards the tail."""
        return None

    def unrounded_limit(self, x: Array, cells: RoundingCells) -> Array:
        """What a value must pass to be beyond `x` once it is rounded."""
        return cells.edge(x, self.sign)

    def with_members_rounded(self, cells: RoundingCells) -> "Distribution | None":
        """For an ensemble, the same with each member rounded."""
        return None

    def answer_rounded(self, query: Query, cells: RoundingCells) -> Answer | None:
        """For rounded observations, if `log_tail` at the edges of their cells will not do."""
        return None

    def tail_range(self, y: Array) -> tuple[Array, Array]:
        """Between which the probability beyond each `y` is uniform, if the forecast is right."""
        beyond, reaching = np.exp(self.log_jump(y))
        if (member_weight := self.member_weight()) is None:
            return beyond, reaching
        return beyond / (1 + member_weight), (reaching + member_weight) / (1 + member_weight)

    @property
    def as_issued(self) -> "Distribution":
        """This forecast without the allowances that only a verdict needs, for scoring it."""
        return self

    @property
    def with_fair_scores(self) -> "Distribution":
        """The same, but an ensemble is scored as it would be with infinitely many members."""
        return self

    def twcrps(self, y: Array, thresholds: Array) -> Array:
        """(n, T): the squared error of the tail probability, integrated beyond each threshold."""
        from xtailcal.forecasts._numerical import twcrps_by_quadrature

        return twcrps_by_quadrature(self, y, thresholds)

    def quantile(self, level: float, n: int) -> Array:
        """For each of `n` cases, the least x with P(Y <= x) >= `level`. The sign must be 1."""
        from xtailcal.forecasts._numerical import least_with_tail

        return least_with_tail(self, np.full(n, np.log1p(-level)))

    def fair_members(self) -> Array | None:
        """For an ensemble that gets the fair scores, how many members each case has."""
        return None

    def knots(self) -> list[Array]:
        """Each (n or 1, k): values at which the distribution has a jump or a kink."""
        return []

    def lattice(self) -> RoundingCells | None:
        """The values that it can take, if they are evenly spaced."""
        return None

    def take(self, rows: Array) -> Self:
        """The forecasts of some of the cases."""

        def pick(array: Array) -> Array:
            if array.ndim < 3:
                return array if len(array) == 1 else array[rows]
            size, inner = array.shape[1:]
            if inner == 1:
                return array.take(rows, axis=0)
            if not array.flags.c_contiguous:
                return array[rows // inner, :, rows % inner][:, :, None]
            first = rows + rows // inner * (inner * (size - 1))
            picked = np.empty((1, size, len(rows)), array.dtype)
            for k, own in enumerate(picked[0]):
                array.reshape(-1)[k * inner :].take(first, out=own, mode="clip")
            return picked

        return replace(self, arrays={name: pick(array) for name, array in self.arrays.items()})

    def answer(self, query: Query) -> Answer:
        """Each case's S(t) and, if they are asked for, the excess PITs."""
        shape, missing = query.exceeds.shape, self.missing()
        log_tails = [self.log_tail_anywhere(threshold) for threshold in query.thresholds.T]
        probability = np.empty(shape, order="F")
        for j, log_tail in enumerate(log_tails):
            probability[:, j] = np.exp(log_tail)
        if missing.any():
            probability[np.broadcast_to(missing, shape[0])] = np.nan
        if query.uniforms is None:
            return Answer(probability)

        pit = self._excess_pits(query, query.uniforms, log_tails, missing)
        member_weight = self.member_weight()
        if member_weight is None:
            return Answer(probability, pit)
        # For ranks, the observation joins the forecast as one more member, tied with itself.
        own_share = (query.uniforms * member_weight)[:, None]
        pit = np.minimum(
            (pit * probability + own_share) / (probability + member_weight[:, None]), 1
        )
        return Answer(probability, pit, np.broadcast_to(1 / member_weight, shape[0]).copy())

    def _excess_pits(
        self, query: Query, uniforms: Array, log_tails: list[Array], missing: Array
    ) -> Array:
        """1 - S(y) / S(t) for the exceedances, drawn uniformly over any jump at y."""
        exceeds_by_threshold = query.exceeds.T
        wanted = _where(np.logical_or.reduce(exceeds_by_threshold) & ~missing)
        beyond, reaching = np.full((2, len(query.exceeds)), np.nan)
        if len(y := query.y[wanted]):
            part = self if isinstance(wanted, slice) else self.take(wanted)
            beyond[wanted], reaching[wanted] = part.log_jump(y)

        pit = np.empty(query.exceeds.shape, order="F")
        for j, log_tail in enumerate(log_tails):
            rows = _where(exceeds_by_threshold[j])
            given = log_tail if len(log_tail) == 1 else log_tail[rows]
            low = -np.expm1(np.minimum(reaching[rows] - given, 0))
            high = -np.expm1(np.minimum(beyond[rows] - given, 0))
            drawn = low + uniforms[rows] * (high - low)
            if np.any(was_impossible := given == -np.inf):
                drawn = np.where(was_impossible, 1, drawn)
            pit[rows, j] = drawn
        return pit

    def excess_cdf(self, y: Array, threshold: Array, levels: Array) -> Array:
        """For exceedances `y`, the probability of not passing `levels` (n, X) given one."""
        given = self.log_tail_anywhere(threshold)
        tails = [np.broadcast_to(self.log_tail_anywhere(x), y.shape) for x in levels.T]
        return np.where(given == -np.inf, 1, -np.expm1(np.minimum(np.array(tails) - given, 0))).T

    def log_tail_anywhere(self, x: Array) -> Array:
        """`log_tail`, also at infinite values."""
        infinite = np.isinf(x)
        if not infinite.any():
            return self.log_tail(x)
        certain = np.where(self.sign * x < 0, 0, -np.inf)
        return certain if infinite.all() else np.where(infinite, certain, self.log_tail(x))


@dataclass(frozen=True)
class BoundForecast:
    """A forecast whose variables have been found in a Dataset."""

    fields: dict[str, Field]
    # Takes `arrays` and `sign`. It is sent to workers, so it must hold no data.
    build: Callable[..., Distribution]
    kind: ForecastKind = ForecastKind.DISTRIBUTION
    # Whether it gives a probability for every threshold.
    complete: bool = True
    # Why a perfect forecast of this kind may be rejected.
    caution: NoteCode | None = None
    # Whether it draws random numbers, for which `arrays` must hold the `CASE_NUMBERS`.
    is_random: bool = False


class Default(str):
    """A default value of an argument, which can be told from the same value stated by the user."""


class Forecast(ABC):
    """The base class of all forecast objects, for type annotations and ``isinstance``.

    A forecast object describes how variables of a Dataset make a probabilistic forecast. It holds
    names or arrays, and computes nothing until it is passed as `forecast` to a function such as
    `assess`. For a distribution of your own, use `Custom`: the methods of this class are private.

    Examples
    --------
    >>> isinstance(xt.Ensemble("tp"), xt.Forecast)
    True
    """

    # The arguments with which it was made, by which a result records its call.
    _given: tuple[tuple[object, ...], dict[str, object]]

    def __new__(cls, *arguments: object, **options: object) -> Self:
        forecast = super().__new__(cls)
        forecast._given = arguments, options
        return forecast

    def _with_verdict_defaults(self, source: Source) -> tuple["Forecast", str]:
        """This forecast with what was left open chosen soundly, and the choice in words."""
        return self, ""

    @abstractmethod
    def _bind(self, source: Source) -> BoundForecast:
        """Find the variables of this forecast in `source`, without reading them."""

    def _call(self, *arguments: object, **options: object) -> str:
        """The text of the call that makes this forecast, for `repr` and for result files."""
        parts = [describe(argument) for argument in arguments]
        parts += [f"{key}={describe(value)}" for key, value in options.items() if value is not None]
        return f"{type(self).__name__}({', '.join(parts)})"


def passes(y: Array, limits: Array, sign: int) -> Array:
    """(n, T): whether each of the values `y` lies beyond each of its `limits`."""
    return (np.greater if sign > 0 else np.less)(y, limits.T, order="C").T


def rows_of(array: Array) -> Array:
    """An (a, core, b) array as (n, core), in double precision."""
    return np.moveaxis(array, 1, 2).astype(np.float64, order="C").reshape(-1, array.shape[1])


def _where(flags: Array) -> Array | slice:
    """An index for the true `flags`, which copies nothing if all are true."""
    return slice(None) if flags.all() else np.flatnonzero(flags)
