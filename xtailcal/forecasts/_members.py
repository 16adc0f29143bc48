"""An ensemble's empirical distribution, for a batch of cases."""

from dataclasses import dataclass, replace

import numpy as np

from xtailcal._types import Array
from xtailcal.cf.storage import Storage
from xtailcal.forecasts._base import (
    Answer,
    Distribution,
    Query,
    RoundingCells,
    rows_of,
)
from xtailcal.forecasts._ensemble_kernel import MemberCounts, count_members, twcrps

_NO_OBS = np.empty(0)


@dataclass(frozen=True)
class Members(Distribution):
    """An ensemble's empirical distribution."""

    storage: Storage
    obs: Storage
    floor: float
    rank: bool
    fair: bool

    def observe(self, y: Array) -> Array:
        if self.floor == -np.inf:
            return y
        return np.where(y <= self.obs.edge(self.floor, 1), self.floor, y)

    @property
    def is_ensemble(self) -> bool:
        return True

    def answer(self, query: Query) -> Answer:
        return self._answer(query, self.counts(query, None))

    def answer_rounded(self, query: Query, cells: RoundingCells) -> Answer:
        return self._answer(query, self.counts(query, cells))

    def counts(self, query: Query, cells: RoundingCells | None) -> MemberCounts:
        """With `cells`, as if the members were rounded too, which they need not be for that."""
        y = query.y if query.wants_ranks else _NO_OBS
        if cells is None:
            return self._count(query.thresholds, query.rounding, y)
        columns = cells.as_columns
        limits = self.unrounded_limit(query.thresholds, columns)
        if not np.all(cells.step > 0):
            unrounded = self.storage.against(query.rounding).edge(query.thresholds, self.sign)
            limits = np.where(columns.step > 0, limits, unrounded)
        slack = self._reach(y, cells) if len(y) else 0.0, 0.0
        return count_members(self.arrays["members"], self.sign, self.floor, limits, y, slack)

    def unrounded_limit(self, x: Array, cells: RoundingCells) -> Array:
        last = cells.last_within(x, self.sign)
        return last + self.sign * self._reach(last, cells)

    def _reach(self, rounded: Array, cells: RoundingCells) -> Array:
        """How far from a rounded value members lie that round to it. Halves go to even steps."""
        finite = np.where(np.isfinite(rounded), rounded, 0)
        halved = (finite - cells.origin) / (2 * cells.step)
        is_odd = np.abs(halved - np.rint(halved)) > 0.25
        relative = 2 * self.storage.relative + np.finfo(self.arrays["members"].dtype).eps
        slack = relative * (np.abs(finite) + cells.step) + self.storage.absolute
        return cells.step / 2 + np.where(is_odd, -slack, slack)

    def _answer(self, query: Query, counts: MemberCounts) -> Answer:
        def tail_range() -> tuple[Array, Array]:
            one = 1 / (counts.present + self.rank).astype(np.float32)
            ends = counts.beyond, counts.reaching + self.rank
            return ends[0].astype(np.float32) * one, ends[1].astype(np.float32) * one

        return Answer(
            probability=(counts.above / counts.present).T,
            pit=None if query.uniforms is None else self._ranks(query, query.uniforms, counts),
            members=counts.present if self.rank else None,
            tail_range=tail_range,
            mean=lambda: counts.total / (self.sign * counts.present),
            ensemble_size=counts.present,
        )

    def _ranks(self, query: Query, uniforms: Array, counts: MemberCounts) -> Array:
        """The excess PITs (r + V e) / k, for k members beyond t, r short of y and e tied with it.

        A rank counts the observation as one more member, tied with itself.
        """
        pit = np.empty(counts.above.shape)
        for own, above, exceeds in zip(pit, counts.above, query.exceeds.T, strict=True):
            rows = np.flatnonzero(exceeds)
            above = above[rows]
            short = above - np.minimum(counts.reaching[rows], above)
            tied = above - short - np.minimum(counts.beyond[rows], above) + self.rank
            ranked = above + self.rank
            own[rows] = np.where(ranked > 0, (short + uniforms[rows] * tied) / ranked, 1)
        return pit.T

    def excess_cdf(self, y: Array, threshold: Array, levels: Array) -> Array:
        above = self._count(np.column_stack([threshold, levels]), Storage(), _NO_OBS).above.T
        given, passing = above[:, :1], above[:, 1:]
        if self.rank:
            passed = self.sign * y[:, None] > self.sign * self.obs.edge(levels, self.sign)
            given, passing = given + 1, passing + passed
        return np.where(given == 0, 1, np.maximum(given - passing, 0) / given)

    def twcrps(self, y: Array, thresholds: Array) -> Array:
        return twcrps(self.arrays["members"], self.sign, self.floor, y, thresholds, self.fair)

    @property
    def with_fair_scores(self) -> Distribution:
        return replace(self, fair=True)

    def quantile(self, level: float, n: int) -> Array:
        ordered = np.sort(self.knots()[0], axis=1)
        rank = np.ceil(level * np.sum(~np.isnan(ordered), axis=1) - 1e-9).astype(int)
        return ordered[np.arange(len(ordered)), np.maximum(rank - 1, 0)]

    def fair_members(self) -> Array | None:
        return np.sum(~np.isnan(self.arrays["members"]), axis=1).ravel() if self.fair else None

    def knots(self) -> list[Array]:
        return [np.maximum(rows_of(self.arrays["members"]), self.floor)]

    def furthest_member(self) -> Array:
        furthest = np.fmax if self.sign > 0 else np.fmin
        return furthest.reduce(self.arrays["members"], axis=1).ravel()

    def with_members_rounded(self, cells: RoundingCells) -> Distribution:
        members = cells.as_columns.nearest(rows_of(self.arrays["members"]))
        return replace(self, arrays=self.arrays | {"members": members[:, :, None]})

    def missing(self) -> Array:
        return np.isnan(self.arrays["members"]).all(axis=1).ravel()

    def log_tail(self, x: Array) -> Array:
        counts = self._count(x[:, None], Storage(), _NO_OBS)
        return np.log(counts.above[0] / counts.present)

    def log_jump(self, y: Array) -> tuple[Array, Array]:
        counts = self._count(np.empty((1, 0)), Storage(), y)
        return np.log(counts.beyond / counts.present), np.log(counts.reaching / counts.present)

    def _count(self, x: Array, rounding: Storage, y: Array) -> MemberCounts:
        """The members beyond the thresholds `x`, and at and beyond `y`."""
        limits = self.storage.against(rounding).edge(x, self.sign)
        ties = self.storage.against(self.obs)
        slack = ties.slack, ties.relative
        return count_members(self.arrays["members"], self.sign, self.floor, limits, y, slack)
