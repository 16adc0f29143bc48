"""Ensembles."""

import functools
from dataclasses import dataclass
from typing import Literal

import numpy as np

from xtailcal._errors import require_choice
from xtailcal._types import Array, Quantity, Variable
from xtailcal.forecasts._base import Answer, Distribution, Forecast, Kind, Model, Query
from xtailcal.forecasts._source import Source
from xtailcal.inputs.cf._roles import distribution_dim
from xtailcal.inputs.cf._storage import Storage
from xtailcal.inputs.cf._units import to_number

_NO_OBS = np.empty(0)


class Ensemble(Forecast):
    """An ensemble. A case with some members missing uses the rest.

    Parameters
    ----------
    members : str or DataArray
    member_dim : str, optional
        Default: the dimension with the standard name ``realization``, or with a name such as
        ``number`` or ``member``.
    method : {"ecdf", "rank"}
        With k members above the threshold, r of them below the observation and e equal to it, and
        V uniform, the excess PIT is ``(r + V e) / k`` for ``"ecdf"``, the paper's, and
        ``(r + V (e + 1)) / (k + 1)`` for ``"rank"``. Only the rank is uniform when observation and
        members are drawn alike.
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
        method: Literal["ecdf", "rank"] = "ecdf",
        censor_below: Quantity | None = None,
    ) -> None:
        require_choice("method", method, ("ecdf", "rank"))
        self.members = members
        self.member_dim = member_dim
        self.method = method
        self.censor_below = censor_below

    def __repr__(self) -> str:
        return self._call(
            self.members,
            member_dim=self.member_dim,
            method=self.method,
            censor_below=self.censor_below,
        )

    def _bind(self, source: Source) -> Model:
        members = source.array(self.members, "members")
        dim = distribution_dim(members, "member", self.member_dim, source.obs_dims)
        field = source.field(members, "members", "value", dim)
        floor = -np.inf
        if self.censor_below is not None:
            floor = to_number(self.censor_below, source.units, "censor_below")
        rank = self.method == "rank"
        build = functools.partial(
            _Members, storage=field.storage, obs=source.obs_storage, floor=floor, rank=rank
        )
        return Model({"members": field}, build, Kind.RANK_ENSEMBLE if rank else Kind.ECDF_ENSEMBLE)


@dataclass(frozen=True)
class _Members(Distribution):
    storage: Storage
    obs: Storage
    floor: float
    rank: bool

    def observe(self, y: Array) -> Array:
        if self.floor == -np.inf:
            return y
        return np.where(y <= self.obs.edge(self.floor, 1), self.floor, y)

    def answer(self, query: Query) -> Answer:
        from xtailcal.forecasts._ensemble_kernel import excess_pits, shares

        y = _NO_OBS if query.uniforms is None else query.y
        present, above, beyond, reaching = self._count(query.thresholds, query.rounding, y)
        pit = None
        if query.uniforms is not None:
            pit = excess_pits(above, beyond, reaching, query.exceeds, query.uniforms, self.rank)
        return Answer(shares(above, present), pit, present if self.rank else None)

    def excess_cdf(self, y: Array, threshold: Array, levels: Array) -> Array:
        above = self._count(np.column_stack([threshold, levels]), Storage(), _NO_OBS)[1]
        given, passing = above[:, :1], above[:, 1:]
        if self.rank:
            passed = self.sign * y[:, None] > self.sign * self.obs.edge(levels, self.sign)
            given, passing = given + 1, passing + passed
        return np.where(given == 0, 1, np.maximum(given - passing, 0) / given)

    def missing(self) -> Array:
        return np.isnan(self.arrays["members"]).all(axis=1).ravel()

    def log_tail(self, x: Array) -> Array:
        present, above, _, _ = self._count(x[:, None], Storage(), _NO_OBS)
        return np.log(above[:, 0] / present)

    def log_jump(self, y: Array) -> tuple[Array, Array]:
        present, _, beyond, reaching = self._count(np.empty((1, 0)), Storage(), y)
        return np.log(beyond / present), np.log(reaching / present)

    def _count(self, x: Array, rounding: Storage, y: Array) -> tuple[Array, Array, Array, Array]:
        from xtailcal.forecasts._ensemble_kernel import count_members

        limits = self.storage.against(rounding).edge(x, self.sign)
        ties = self.storage.against(self.obs)
        members = self.arrays["members"]
        return count_members(members, self.sign, self.floor, limits, y, (ties.relative, ties.slack))
