"""Weighted sums of the excess PITs and their squares, for independent cases."""

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Statistic
from xtailcal.engine._sums import Extent, Totals


class PitMoments(Statistic):
    uses_pit = True

    def sums(self, extent: Extent) -> Totals:
        """Of w z, w z^2, w^2, w^2 z and w^2 z^2."""
        return Totals(extent, 5)

    def add(self, sums: Totals, cases: Judged) -> None:
        _add(sums.values, cases.events.series, cases.events.weight, cases.events.pit)

    def finish(self, sums: Totals, found: Found) -> dict[str, Array]:
        names = "pit", "pit_squared", "squared_weight", "cross", "squared"
        return dict(zip(names, sums.values.T, strict=True))


@compiled
def _add(sums: Array, series: Array, weight: Array, pit: Array) -> None:
    for i in range(len(series)):
        own, w, z = sums[series[i]], weight[i], pit[i]
        own[0] += w * z
        own[1] += w * z * z
        own[2] += w * w
        own[3] += w * w * z
        own[4] += w * w * z * z
