"""The one p-value that verdicts follow."""

import numpy as np

from xtailcal._types import Array
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.statistics._blocked_test import BlockedTest
from xtailcal.statistics._independent_test import IndependentTest
from xtailcal.statistics._severity_test import SeverityTest
from xtailcal.statistics._surplus_test import SurplusTest

# Bonferroni's shares of the level. The calibration test sees most faults, and so gets most.
_CALIBRATION, _SEVERITY = 0.8, 0.2


class OverallTest(Statistic):
    variables = {"overall_pvalue": Variable("p-value of the tests of occurrence and severity")}

    def needs(self) -> list[type[Statistic]]:
        return [
            BlockedTest if self.settings.n_blocks else IndependentTest,
            SeverityTest,
            SurplusTest,
        ]

    def finish(self, sums: None, found: Found) -> dict[str, Array]:
        calibration = found[self.needs()[0]]["calibration_pvalue"]
        pvalue = np.fmin(
            calibration / _CALIBRATION, found[SeverityTest]["severity_pvalue"] / _SEVERITY
        )
        surplus = found[SurplusTest]["surplus_pvalue"]
        # Bets so rarely pay by chance that they need no share. An exact Poisson tail does, but is
        # wanted only where the calibration test has too few events, and leaves its share free.
        if not self.settings.n_blocks:
            surplus = np.where(np.isnan(calibration), surplus / _CALIBRATION, np.nan)
        pvalue = np.fmin(pvalue, np.where(surplus < 1, surplus, np.nan))
        return {"overall_pvalue": np.minimum(pvalue, 1)}
