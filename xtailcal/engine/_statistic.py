"""What the engine asks of a statistic."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xtailcal._flags import ForecastKind
from xtailcal._types import Array
from xtailcal.arguments import Group, RisingThreshold
from xtailcal.cf.units import units_attrs
from xtailcal.engine._sums import Extent, Sums
from xtailcal.engine._tables import EvaluatedBatch


@dataclass(frozen=True)
class ResultVariable:
    """A variable of a result, with one value for each series and each entry of its `axis`."""

    long_name: str
    axis: str | None = None  # one of the axes in `Settings`
    dtype: type = np.float64
    flags: type[enum.IntEnum] | None = None
    is_measured: bool = False  # in the units of the observations
    by_threshold: bool = True  # or else it has one value for all thresholds of the call

    def attrs(self, units: str | None) -> dict[str, Any]:
        """Its CF attributes, where the observations are in `units`."""
        attrs: dict[str, Any] = {"long_name": self.long_name}
        attrs |= units_attrs(units if self.is_measured else "1")
        if self.flags:
            attrs["flag_values"] = np.array(list(self.flags), np.int8)
            attrs["flag_meanings"] = " ".join(flag.name.lower() for flag in self.flags)
        return attrs


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices of one call on which its statistics depend."""

    # The coordinates along which variables can lie besides the series, such as "u", by name.
    axes: Mapping[str, xr.Variable]
    # Those that the caller gave as one number, and that the result does not keep as dimensions.
    scalar_axes: Sequence[str]
    level: float
    sign: int  # -1 for the lower tail
    resamples: int
    seed: int
    n_blocks: int  # 0 for independent cases
    # The share of a variance that the blocks are thought to miss, across their ends.
    missed_variance: float
    weighted: bool
    kinds: Sequence[ForecastKind]  # of the models
    reference: int  # the position of the model that the others are compared with
    cautious: bool  # whether intervals must cover, rather than be the paper's
    # Whether neighbouring blocks are merged where the forecast's errors outlast them.
    merges_blocks: bool = False
    # (block, pattern): how block sums may follow the seasons without depending on each other.
    seasonal_patterns: Array | None = None
    groups: Sequence[Group] = ()
    rising_thresholds: Sequence[RisingThreshold] = ()

    @property
    def u(self) -> Array:
        """The excess PIT values at which curves are evaluated."""
        return self.axes["u"].data

    @property
    def x(self) -> Array:
        """The excesses at which marginal differences are evaluated."""
        return self.axes["x"].data


@dataclass(frozen=True)
class PerCase:
    """A value for each case and threshold, which is not summed."""

    name: str
    variable: ResultVariable
    values: Callable[[EvaluatedBatch], Array]
    uses_pit: bool = False


# What `finish` has returned for each statistic, by its class and then by name.
Finished = Mapping[type["Statistic"], Mapping[str, Any]]


class Statistic:
    """Sums over cases, the way to add cases to them, and the variables that follow from them.

    The engine calls `sums` for empty sums, `add` for each batch of cases, and `finish` once all are
    merged. A statistic that only computes with the results of others needs nothing but `finish`.
    """

    variables: ClassVar[Mapping[str, ResultVariable]] = {}
    # Whether `add` reads excess PITs, which the engine otherwise spares itself.
    uses_pit: ClassVar[bool] = False

    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def needs(self) -> Iterable[type["Statistic"]]:
        """The statistics whose results `finish` reads."""
        return ()

    def sums(self, extent: Extent) -> Sums | None:
        """Its sums over no cases yet."""
        return None

    def add(self, sums: Any, cases: EvaluatedBatch) -> None:
        """Add one model's batch of cases to `sums`, in place."""
        raise NotImplementedError(f"{type(self).__name__} declares sums, and must add to them")

    def finish(self, sums: Any, finished: Finished) -> Mapping[str, Any]:
        """Its variables, with series as their first axis, and whatever else others need of it.

        By default they are its `Totals`, by name.
        """
        return {name: sums[name] for name in sums.names}


class ArchiveStatistic(ABC):
    """Like a `Statistic`, but its sums run across the kept places: the regions of a map, say.

    Each of its `variables` has the dimensions in `sizes`.
    """

    variables: ClassVar[Mapping[str, ResultVariable]]
    sizes: Mapping[Hashable, int]

    @abstractmethod
    def sums(self, blocks: range) -> Sums:
        """Its sums over no cases yet, for cases in these blocks."""

    @abstractmethod
    def add(self, sums: Any, cases: EvaluatedBatch) -> None:
        """Add one model's batch of cases to `sums`, in place."""

    @abstractmethod
    def finish(self, sums: Any) -> Mapping[str, Array]:
        """Its variables, in any shape that has the right order."""


def with_needs(wanted: Iterable[type[Statistic]], settings: Settings) -> list[Statistic]:
    """Each of `wanted` and of their needs once, after all that it needs."""
    ordered: dict[type[Statistic], Statistic] = {}

    def visit(kind: type[Statistic]) -> None:
        if kind not in ordered:
            statistic = kind(settings)
            for need in statistic.needs():
                visit(need)
            ordered[kind] = statistic

    for kind in wanted:
        visit(kind)
    return list(ordered.values())
