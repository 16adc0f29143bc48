"""The exceedances of which a forecast by quantiles or probabilities says nothing."""

import numpy as np

from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.engine._sums import Extent, Totals


class OffScale(Statistic):
    variables = {
        "n_off_scale": Variable(
            "number of exceedances beyond the forecast's last point", dtype=np.int64
        ),
        "n_left_out": Variable(
            "number of exceedances left out as a forecast does not reach the threshold",
            dtype=np.int64,
        ),
    }

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, 2)

    def add(self, sums: Totals, cases: Judged) -> None:
        present = cases.cell >= 0
        for distribution in cases.slab.distributions:
            present &= ~distribution.missing()
        events = cases.exceeds & present[:, None]
        off_scale = cases.distribution.off_scale(cases.query.y)
        flags = False if off_scale is None else off_scale[:, None], np.isnan(cases.probability)
        for totals, flagged in zip(sums.values.T, flags, strict=True):
            case, threshold = np.nonzero(events & flagged)
            np.add.at(totals, cases.cell[case] * events.shape[1] + threshold, 1)

    def finish(self, sums: Totals, found: Found) -> dict[str, Array]:
        return dict(zip(self.variables, sums.values.T, strict=True))
