"""When the data are too few for a number, and why."""

import enum

import numpy as np

from xtailcal._types import Array

FEWEST_BLOCKS = 10
FEWEST_EVENTS = 5
FEWEST_INDEPENDENT = 10


class Reason(enum.IntEnum):
    """Why a p-value or an interval is NaN. The values are saved in results."""

    NONE = 0
    NO_CASES = 1
    TOO_FEW_EXCEEDANCES = 2
    TOO_FEW_BLOCKS = 3
    TOO_FEW_INDEPENDENT_EVENTS = 4


def first_reason(
    units: Array, few_events: Array, blocked: bool, few_storms: Array | bool = False
) -> Array:
    """`units` is the number of cases or, if `blocked`, of the blocks that have any."""
    return np.select(
        [units == 0, blocked & (units < FEWEST_BLOCKS), few_events, np.asarray(few_storms)],
        [
            Reason.NO_CASES,
            Reason.TOO_FEW_BLOCKS,
            Reason.TOO_FEW_EXCEEDANCES,
            Reason.TOO_FEW_INDEPENDENT_EVENTS,
        ],
        Reason.NONE,
    )


class ScoreReason(enum.IntEnum):
    """Why a score, or the test of its difference, is NaN. The values are saved in results."""

    NONE = 0
    NO_CASES = 1
    NOT_DEFINED = 2
    REFERENCE_NOT_DEFINED = 3
    TOO_FEW_BLOCKS = 4
    TOO_FEW_DIFFERENCES = 5
