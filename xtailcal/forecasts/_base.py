"""The protocol that every kind of forecast follows.

A `Forecast` is what the user writes. Bound to a dataset it gives a `Model`: the fields to read, and
a recipe that turns their values for a slab of cases into a `Distribution` on NumPy arrays.
"""

import enum
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from xtailcal._types import Array
from xtailcal.forecasts._source import Field, Source, describe
from xtailcal.inputs.cf._storage import Storage


class Kind(enum.IntEnum):
    """What the diagnostics need to know about a forecast. The values are saved in results."""

    DISTRIBUTION = 0
    ECDF_ENSEMBLE = 1
    RANK_ENSEMBLE = 2
    POINTS = 3


class Query(NamedTuple):
    """What is asked of n cases at T thresholds."""

    y: Array  # (n,)
    thresholds: Array  # (n, T), or (1, T) if they are the same for all cases
    rounding: Storage  # of the thresholds
    exceeds: Array  # (n, T)
    uniforms: Array | None  # (n,), or None if no PIT is wanted


class Answer(NamedTuple):
    probability: Array  # (n, T): S(t), NaN where the forecast is missing or does not say
    pit: Array | None = None  # (n, T): read only where there is an exceedance
    members: Array | None = None  # (n,): how many, for PITs that are ranks


@dataclass(frozen=True)
class Distribution(ABC):
    """The forecasts for a slab of n cases.

    Each of `arrays` has shape (n,), or (1,) if constant. One with a core dimension has shape
    (a, core, b) with a * b = n, which lets members stay where they lie in memory.
    With `sign` -1 the tail is the lower one, and "beyond" means below.
    """

    arrays: dict[str, Array]
    sign: int

    @abstractmethod
    def log_tail(self, x: Array) -> Array:
        """The log probability of a value strictly beyond `x`."""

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

    def take(self, rows: Array) -> Self:
        def pick(array: Array) -> Array:
            if array.ndim == 3:
                return array[rows // array.shape[2], :, rows % array.shape[2]][:, :, None]
            return array if len(array) == 1 else array[rows]

        return replace(self, arrays={name: pick(array) for name, array in self.arrays.items()})

    def answer(self, query: Query) -> Answer:
        shape, missing = query.exceeds.shape, self.missing()
        log_tails = [self._log_tail_anywhere(threshold) for threshold in query.thresholds.T]
        probability = np.empty(shape)
        for j, log_tail in enumerate(log_tails):
            probability[:, j] = np.exp(log_tail)
        if missing.any():
            probability[np.broadcast_to(missing, shape[0])] = np.nan
        if query.uniforms is None:
            return Answer(probability)

        exceeds, pit = query.exceeds.T.copy(), np.empty(shape)
        wanted = _where(np.logical_or.reduce(exceeds) & ~missing)
        beyond, reaching = np.full((2, shape[0]), np.nan)
        if len(y := query.y[wanted]):
            part = self if isinstance(wanted, slice) else self.take(wanted)
            beyond[wanted], reaching[wanted] = part.log_jump(y)
        for j, log_tail in enumerate(log_tails):
            rows = _where(exceeds[j])
            given = log_tail if len(log_tail) == 1 else log_tail[rows]
            low, high = (-np.expm1(np.minimum(s[rows] - given, 0)) for s in (reaching, beyond))
            z = low + query.uniforms[rows] * (high - low)
            pit[rows, j] = np.where(hopeless, 1, z) if np.any(hopeless := given == -np.inf) else z
        return Answer(probability, pit)

    def excess_cdf(self, y: Array, threshold: Array, levels: Array) -> Array:
        """For exceedances `y`, the probability of not passing `levels` (n, X) given one."""
        given = self._log_tail_anywhere(threshold)
        tails = [np.broadcast_to(self._log_tail_anywhere(x), y.shape) for x in levels.T]
        return np.where(given == -np.inf, 1, -np.expm1(np.minimum(np.array(tails) - given, 0))).T

    def _log_tail_anywhere(self, x: Array) -> Array:
        infinite = np.isinf(x)
        if not infinite.any():
            return self.log_tail(x)
        certain = np.where(self.sign * x < 0, 0, -np.inf)
        return certain if infinite.all() else np.where(infinite, certain, self.log_tail(x))


@dataclass(frozen=True)
class Model:
    fields: dict[str, Field]
    # Takes `arrays` and `sign`. It is sent to workers, so it must hold no data.
    build: Callable[..., Distribution]
    kind: Kind = Kind.DISTRIBUTION
    # Whether it gives a probability for every threshold.
    complete: bool = True


class Forecast(ABC):
    """A description of how variables make a probabilistic forecast."""

    @abstractmethod
    def _bind(self, source: Source) -> Model: ...

    def _call(self, *arguments: object, **options: object) -> str:
        """The text of the call that makes this forecast, for `repr` and for result files."""
        parts = [describe(argument) for argument in arguments]
        parts += [f"{key}={describe(value)}" for key, value in options.items() if value is not None]
        return f"{type(self).__name__}({', '.join(parts)})"


def rows_of(array: Array) -> Array:
    """An (a, core, b) array as (n, core), in double precision."""
    return np.moveaxis(array, 1, 2).astype(np.float64, order="C").reshape(-1, array.shape[1])


def _where(flags: Array) -> Array | slice:
    """An index for the true `flags`, which copies nothing if all are true."""
    return slice(None) if flags.all() else np.flatnonzero(flags)
