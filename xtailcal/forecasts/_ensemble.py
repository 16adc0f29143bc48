"""Ensembles."""

import copy
import functools
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from xtailcal._errors import InputError, require_choice
from xtailcal._flags import ForecastKind, NoteCode
from xtailcal._types import Array, Quantity, Variable
from xtailcal.cf.roles import distribution_dim
from xtailcal.cf.storage import Storage
from xtailcal.cf.units import to_number
from xtailcal.forecasts._base import (
    Answer,
    BoundForecast,
    Default,
    Distribution,
    Forecast,
    Query,
    RoundingCells,
    rows_of,
)
from xtailcal.forecasts._ensemble_kernel import MemberCounts, count_members, twcrps
from xtailcal.forecasts._source import Source

_NO_OBS = np.empty(0)
ECDF: Any = Default("ecdf")
RANKS_CHOSEN = (
    "Ranks, as in a rank histogram, so that an ensemble is not faulted for having few members."
)


class Ensemble(Forecast):
    """An ensemble. A case with some members missing uses the rest.

    Parameters
    ----------
    members : str or DataArray
        The variable that holds the members.
    member_dim : str, optional
        Their dimension. By default the one with the standard name ``realization``, or with a name
        such as ``number`` or ``member``.
    method : {"ecdf", "rank"}
        How the excess probability integral transform (PIT) is found: by the empirical cumulative
        distribution function, or by rank. If it is not stated, `assess` takes ranks.
        With k members above the threshold, r of them below the observation and e equal to it, and
        V uniform, the excess PIT is ``(r + V e) / k`` for ``"ecdf"``, the paper's, and
        ``(r + V (e + 1)) / (k + 1)`` for ``"rank"``. Only the rank is uniform when observation and
        members are drawn alike.
    fair : bool, optional
        Whether `compare` gives it the fair scores, which do not depend on the number of members.
        By default it does if ``method="rank"`` is stated.
    censor_below : float or str, optional
        Members and observations below this value count as lying on it.

    Examples
    --------
    >>> xt.Ensemble("tp6", method="rank", censor_below=0)
    Ensemble('tp6', method='rank', censor_below=0)
    """

    def __init__(
        self,
        members: Variable,
        *,
        member_dim: str | None = None,
        method: Literal["ecdf", "rank"] = ECDF,
        fair: bool | None = None,
        censor_below: Quantity | None = None,
    ) -> None:
        require_choice("method", method, ("ecdf", "rank"))
        self.members = members
        self.member_dim = member_dim
        self.method = method
        if fair is not None and not isinstance(fair, bool | np.bool_):
            raise InputError(f"fair must be True or False, not '{fair}'.")
        self.fair = method == "rank" if fair is None else bool(fair)
        self.censor_below = censor_below

    def __repr__(self) -> str:
        return self._call(
            self.members,
            member_dim=self.member_dim,
            method=self.method,
            fair=None if self.fair == (self.method == "rank") else self.fair,
            censor_below=self.censor_below,
        )

    def _with_verdict_defaults(self, source: Source) -> tuple[Forecast, str]:
        if not isinstance(self.method, Default):
            return self, ""
        ranked = copy.copy(self)
        ranked.method = "rank"
        return ranked, RANKS_CHOSEN

    def _bind(self, source: Source) -> BoundForecast:
        members = source.array(self.members, "members")
        dim = distribution_dim(members, "member", self.member_dim, source.obs_dims)
        field = source.field(members, "members", "value", dim)
        floor = -np.inf
        if self.censor_below is not None:
            floor = to_number(self.censor_below, source.units, "censor_below")
        rank = self.method == "rank"
        build = functools.partial(
            _Members,
            storage=field.storage,
            obs=source.obs_storage,
            floor=floor,
            rank=rank,
            fair=self.fair,
        )
        if rank:
            return BoundForecast({"members": field}, build, ForecastKind.RANK_ENSEMBLE)
        return BoundForecast(
            {"members": field}, build, ForecastKind.ECDF_ENSEMBLE, caution=NoteCode.ECDF_ENSEMBLE
        )


@dataclass(frozen=True)
class _Members(Distribution):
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
        y = query.y if query.wants_ranks else _NO_OBS
        return self._answer(query, self._count(query.thresholds, query.rounding, y))

    def answer_rounded(self, query: Query, cells: RoundingCells) -> Answer:
        """As if the members were rounded too, which they need not be to count them."""
        y, columns = query.y if query.wants_ranks else _NO_OBS, cells.as_columns
        limits = self.unrounded_limit(query.thresholds, columns)
        if not np.all(cells.step > 0):
            unrounded = self.storage.against(query.rounding).edge(query.thresholds, self.sign)
            limits = np.where(columns.step > 0, limits, unrounded)
        slack = self._reach(y, cells) if len(y) else 0.0, 0.0
        counts = count_members(self.arrays["members"], self.sign, self.floor, limits, y, slack)
        return self._answer(query, counts)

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
        return replace(self, arrays={"members": members[:, :, None]})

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
