"""What can be done with a result."""

from typing import TYPE_CHECKING

import pandas as pd

from xtailcal.accessor._base import OfDataset
from xtailcal.accessor._docstrings import documented

if TYPE_CHECKING:
    from xtailcal.plotting._plotter import Plotter


class Results(OfDataset):
    @documented(alpha="float, optional\n    The false discovery rate. Default: one less the level.")
    def summary(self, *, alpha: float | None = None) -> pd.DataFrame:
        """A result of `assess` or `evaluate` as a table, with a verdict in words for each row.

        Verdicts follow ``overall_pvalue``. Over kept dimensions and strata, the p-values are
        adjusted to control the false discovery rate.

        Returns
        -------
        DataFrame
        """
        from xtailcal.results._summary import summarise

        return summarise(self._dataset, alpha)

    @property
    def plot(self) -> "Plotter":
        """Figures of a result of `evaluate`: ``plot()``, or ``plot.<kind>()`` for one kind."""
        from xtailcal.plotting._plotter import Plotter

        return Plotter(self._dataset)
