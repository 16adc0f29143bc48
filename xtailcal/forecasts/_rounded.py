"""Any forecast, as a forecast of the rounded value that is observed."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from xtailcal._types import Array
from xtailcal.forecasts._base import (
    Answer,
    BoundForecast,
    Distribution,
    Query,
    RoundingCells,
    passes,
)
from xtailcal.forecasts._source import Field

_STEP, _ORIGIN = "rounding step", "rounding origin"


def rounded(model: BoundForecast, step: Field, origin: Field, is_stated: bool) -> BoundForecast:
    """`model` as a forecast of the observation once that is rounded to ``origin + k * step``."""
    fields = model.fields | {_STEP: step, _ORIGIN: origin}
    return replace(
        model,
        fields=fields,
        build=functools.partial(_Rounded, build=model.build, is_stated=is_stated),
    )


@dataclass(frozen=True)
class _Rounded(Distribution):
    """A distribution whose probability within each cell is moved onto the cell's rounded value."""

    build: Callable[..., Distribution]
    is_stated: bool  # by the user, who then means it for the scores too

    @functools.cached_property
    def unrounded(self) -> Distribution:
        own = {name: x for name, x in self.arrays.items() if name not in (_STEP, _ORIGIN)}
        return self.build(own, self.sign)

    @property
    def cells(self) -> RoundingCells:
        return RoundingCells(self.arrays[_STEP], self.arrays[_ORIGIN])

    @property
    def as_issued(self) -> Distribution:
        if not self.is_stated:
            return self.unrounded.as_issued
        return replace(self, build=lambda *given: self.build(*given).as_issued)

    @property
    def with_fair_scores(self) -> Distribution:
        return replace(self, build=lambda *given: self.build(*given).with_fair_scores)

    @property
    def is_ensemble(self) -> bool:
        return self.unrounded.is_ensemble

    def twcrps(self, y: Array, thresholds: Array) -> Array:
        if (rounded := self.unrounded.with_members_rounded(self.cells)) is not None:
            return rounded.twcrps(y, thresholds)
        return super().twcrps(y, thresholds)

    def fair_members(self) -> Array | None:
        return self.unrounded.fair_members()

    def lattice(self) -> RoundingCells | None:
        return self.cells if np.all(self.cells.step > 0) else None

    def missing(self) -> Array:
        return self.unrounded.missing()

    def member_weight(self) -> Array | None:
        return self.unrounded.member_weight()

    def furthest_member(self) -> Array | None:
        return self.unrounded.furthest_member()

    def off_scale(self, y: Array) -> Array | None:
        return self.unrounded.off_scale(y)

    def probability_bounds(self, x: Array) -> tuple[Array, Array]:
        return self.unrounded.probability_bounds(self.cells.edge(x, self.sign))

    def mean(self) -> Array | None:
        return self.unrounded.mean()

    def observe(self, y: Array) -> Array:
        return self.cells.nearest(self.unrounded.observe(y))

    def log_tail(self, x: Array) -> Array:
        return self.unrounded.log_tail(self.cells.edge(x, self.sign))

    def log_jump(self, y: Array) -> tuple[Array, Array]:
        half = self.sign * self.cells.step / 2
        return self.unrounded.log_jump(y + half)[0], self.unrounded.log_jump(y - half)[1]

    def answer(self, query: Query) -> Answer:
        cells = self.cells.as_columns
        beyond = passes(query.y, cells.edge(query.thresholds, self.sign), self.sign)
        if not np.all(cells.step > 0):
            beyond = np.where(cells.step > 0, beyond, query.exceeds)
        query = query._replace(exceeds=beyond)
        answer = self.unrounded.answer_rounded(query, self.cells) or super().answer(query)
        return answer if answer.exceeds is not None else answer._replace(exceeds=beyond)

    def excess_cdf(self, y: Array, threshold: Array, levels: Array) -> Array:
        limit = self.unrounded.unrounded_limit
        edges = limit(threshold, self.cells), limit(levels, self.cells.as_columns)
        return self.unrounded.excess_cdf(y, *edges)
