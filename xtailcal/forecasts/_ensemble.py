"""Ensembles."""

import copy
import functools
from typing import Any, Literal

import numpy as np

from xtailcal._errors import InputError, require_choice
from xtailcal._flags import ForecastKind, NoteCode
from xtailcal._types import Quantity, Variable
from xtailcal.cf.roles import condensed_dim, distribution_dim, require_all_members
from xtailcal.cf.units import to_number
from xtailcal.forecasts._base import (
    BoundForecast,
    Default,
    Forecast,
)
from xtailcal.forecasts._condensed import condensed_law, unpacked_fields
from xtailcal.forecasts._members import Members
from xtailcal.forecasts._source import Source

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
        rank, fields = self.method == "rank", {"members": field}
        law: Any = Members
        if condensed_dim(members) is not None:
            if self.censor_below is not None:
                require_all_members(members, "censor_below")
            fields, law = unpacked_fields(field), condensed_law(field)
        build = functools.partial(
            law,
            storage=field.storage,
            obs=source.obs_storage,
            floor=floor,
            rank=rank,
            fair=self.fair,
        )
        if rank:
            return BoundForecast(fields, build, ForecastKind.RANK_ENSEMBLE)
        return BoundForecast(
            fields, build, ForecastKind.ECDF_ENSEMBLE, caution=NoteCode.ECDF_ENSEMBLE
        )
