"""What can be done with a result."""

import os
from typing import TYPE_CHECKING

import pandas as pd

from xtailcal.accessor._base import OfDataset
from xtailcal.accessor._docstrings import documented
from xtailcal.results._format import kind_of

if TYPE_CHECKING:
    from xtailcal.plotting._plotter import Plotter


class Results(OfDataset):
    @documented(alpha="float, optional\n    The false discovery rate. Default: one less the level.")
    def summary(self, *, alpha: float | None = None) -> pd.DataFrame:
        """A result as a table, with a verdict in words for each row.

        Verdicts follow ``overall_pvalue``. Over kept dimensions and strata, the p-values are
        adjusted to control the false discovery rate.

        Returns
        -------
        DataFrame
        """
        kind = kind_of(self._dataset)
        if kind == "compare":
            return self._module("comparison").summarise_comparison(self._dataset, alpha)
        if kind == "monitor":
            return self._module("alarms").summarise_alarms(self._dataset)
        if kind == "reliability":
            return self._module("comparison").summarise_reliability(self._dataset)
        return self._module("summary").summarise(self._dataset, alpha)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write a result as one HTML file, for readers who will never run the package.

        It opens with the answer and what to do next, and needs no network. A failure leaves any
        earlier file whole.

        Parameters
        ----------
        path : str or path
        """
        from xtailcal.reporting._report import write_report

        write_report(self._dataset, path)

    @property
    def plot(self) -> "Plotter":
        """Figures of a result: ``plot()``, or ``plot.<kind>()`` for one kind."""
        from xtailcal.plotting._plotter import Plotter

        return Plotter(self._dataset)
