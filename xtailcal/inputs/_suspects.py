"""Signs of trouble in the values, as a result records them and as they are put to the user."""

import enum
from typing import NamedTuple

from xtailcal.inputs._findings import Findings


class Suspect(enum.IntFlag):
    """The values are saved in results."""

    CODE_IN_OBS = 1
    CODE_IN_FORECAST = 2
    OUT_OF_RANGE = 4
    ZERO_LEAD = 8
    ACCUMULATED = 16


class Suspects(NamedTuple):
    values: int  # flags of `Suspect`
    code: float  # one that looks like a missing value, or NaN
    lead: float  # the first that is all zero, in hours if it is a duration, or NaN

    def raise_doubts(self, findings: Findings) -> Findings:
        flags = Suspect(int(self.values))
        sides = {Suspect.CODE_IN_OBS: "observations", Suspect.CODE_IN_FORECAST: "forecasts"}
        if holders := [side for flag, side in sides.items() if flag in flags]:
            findings.doubt(
                "codes",
                f"The {holders[0]} hold {self.code:g}, which is taken as a value",
                f"if it stands for a missing one, give missing={self.code:g}",
            )
        if Suspect.OUT_OF_RANGE in flags:
            findings.doubt(
                "valid_range",
                "Most values lie outside their valid range, and are taken as missing",
                "if they were rescaled or unpacked, correct or delete that attribute",
            )
        if Suspect.ZERO_LEAD in flags:
            findings.doubt(
                "zeros",
                f"Every forecast is zero at the lead time {self.lead:g}",
                "if that is the start of a sum, select the other leads",
            )
        if Suspect.ACCUMULATED in flags:
            findings.doubt(
                "accumulation",
                "The forecasts never fall with lead time, as if accumulated from their start",
                "if they are, take their differences over the observations' period first",
            )
        return findings
