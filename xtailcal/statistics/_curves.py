"""The combined and the severity ratio, as curves over u."""

import functools

from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.engine._sums import Extent, SparseTotals
from xtailcal.statistics._bins import Bins
from xtailcal.statistics._blocks import BlockCurves
from xtailcal.statistics._occurrence import Occurrence


class Curves(Statistic):
    variables = {
        "combined_ratio": Variable("combined ratio", "u"),
        "severity_ratio": Variable("severity ratio", "u"),
    }
    uses_pit = True

    @functools.cached_property
    def _bins(self) -> Bins:
        return Bins(self.settings.u)

    def needs(self) -> list[type[Statistic]]:
        return [Occurrence, BlockCurves] if self.settings.n_blocks else [Occurrence]

    def sums(self, extent: Extent) -> SparseTotals | None:
        return None if self.settings.n_blocks else SparseTotals(extent, [self._bins.size], 1)

    def add(self, sums: SparseTotals, cases: Judged) -> None:
        events = cases.events
        sums.add(self._bins.index(events.series, events.pit), events.weight)

    def finish(self, sums: SparseTotals | None, found: Found) -> dict[str, Array]:
        if sums is None:
            curve = found[BlockCurves]["curve"]
        else:
            curve = self._bins.up_to(sums.dense()[0], self.settings.u)
        return {
            "combined_ratio": curve / found[Occurrence]["expected"][:, None],
            "severity_ratio": curve / found[Occurrence]["observed"][:, None],
        }
