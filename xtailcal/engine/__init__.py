"""Running statistics over the chunks of the cases, while knowing none of them by name.

The kept dimensions are cut into *tiles*, each tile's cases come in *chunks*, and a chunk is worked
through in *batches* that fit the cache. Each batch gives a table of its cases in the tail, which
each `Statistic` adds to its partial sums. Those are merged over a tile and finished into
variables. This is the only package that builds dask graphs.
"""

from xtailcal.engine._alignment import AlignedInputs
from xtailcal.engine._batches import OBS
from xtailcal.engine._graph import doubts_of, map_cases, reduce_cases
from xtailcal.engine._memory import require_room
from xtailcal.engine._reducer import StatisticSet
from xtailcal.engine._statistic import (
    ArchiveStatistic,
    Finished,
    PerCase,
    ResultVariable,
    Settings,
    Statistic,
    with_needs,
)
from xtailcal.engine._sums import Extent, Rows, Runs, SparseTotals, Sums, Totals
from xtailcal.engine._tables import EvaluatedBatch, TailTable

__all__ = [
    "OBS",
    "AlignedInputs",
    "ArchiveStatistic",
    "EvaluatedBatch",
    "Extent",
    "Finished",
    "PerCase",
    "ResultVariable",
    "Rows",
    "Runs",
    "Settings",
    "SparseTotals",
    "Statistic",
    "StatisticSet",
    "Sums",
    "TailTable",
    "Totals",
    "doubts_of",
    "map_cases",
    "reduce_cases",
    "require_room",
    "with_needs",
]
