"""Signs of trouble in the values, as a result records them and as they are put to the user."""

import enum
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import option
from xtailcal.cf.log import InputLog


class QualityFlag(enum.IntFlag):
    """What looks wrong in the values. Results store these bits."""

    CODE_IN_OBS = 1
    CODE_IN_FORECAST = 2
    OUT_OF_RANGE = 4
    ZERO_LEAD = 8
    ACCUMULATED = 16
    LOST_FORECASTS = 32
    UNSHARED_EVENTS = 64


class QualityFlags(NamedTuple):
    """What the pass has noticed in the values: numbers, or dask arrays of one number each."""

    values: Any  # flags of `QualityFlag`
    code: Any  # one that looks like a missing value, or NaN
    lead: Any  # the first that is all zero, in hours if it is a duration, or NaN
    resolution: Any  # to which the largest observations are rounded, or NaN

    @classmethod
    def of(cls, result: xr.Dataset) -> "QualityFlags":
        """Those that a computed result has recorded, or that any has of several joined ones."""
        values, *others = (
            np.fmax.reduce(np.ravel(result.get(f"suspect_{name}", np.nan))) for name in cls._fields
        )
        return cls(np.nan_to_num(values), *others)

    def variables(self) -> dict[str, xr.Variable]:
        """The flags as variables of a result."""
        flags = {
            "long_name": "signs of trouble in the values",
            "flag_masks": np.array(list(QualityFlag), np.int8),
            "flag_meanings": " ".join(str(flag.name).lower() for flag in QualityFlag),
        }
        code = {"long_name": "value that looks like a code for a missing one"}
        lead = {"long_name": "first lead time at which every forecast is zero"}
        rounding = {"long_name": "resolution that the observations show, in their units"}
        unit = {"units": "1"}
        return {
            "suspect_values": xr.Variable((), self.values, flags | unit).astype(np.int8),
            "suspect_code": xr.Variable((), self.code, code | unit),
            "suspect_lead": xr.Variable((), self.lead, lead | unit),
            "suspect_resolution": xr.Variable((), self.resolution, rounding | unit),
        }

    def log_warnings(self, log: InputLog) -> InputLog:
        """Add a warning for each flag to `log`."""
        flags = QualityFlag(int(self.values))
        sides = {QualityFlag.CODE_IN_OBS: "observations", QualityFlag.CODE_IN_FORECAST: "forecasts"}
        if holders := [side for flag, side in sides.items() if flag in flags]:
            log.assume(
                "codes",
                f"The {holders[0]} hold {self.code:g}, which is taken as a value",
                "if it stands for a missing one, give " + option("missing", float(self.code)),
            )
        if QualityFlag.OUT_OF_RANGE in flags:
            log.assume(
                "valid_range",
                "Most values lie outside their valid range, and are taken as missing",
                "if they were rescaled or unpacked, correct or delete that attribute",
            )
        if QualityFlag.ZERO_LEAD in flags:
            log.assume(
                "zeros",
                f"Every forecast is zero at the lead time {self.lead:g}",
                "if that is the start of a sum, select the other leads",
            )
        if QualityFlag.ACCUMULATED in flags:
            log.assume(
                "accumulation",
                "The forecasts never fall with lead time, as if accumulated from their start",
                "if they are, pair them with " + option("accumulated", "start"),
            )
        if QualityFlag.LOST_FORECASTS in flags:
            log.assume(
                "gaps",
                "A whole station, lead or start has observations but no forecast, and is left out",
                "an interpolated or summed value is missing if any that it rests on is, so by a "
                "coast try " + option("interpolate", "nearest"),
            )
        if QualityFlag.UNSHARED_EVENTS in flags:
            log.assume(
                "shared_cases",
                "One model has no forecast for cases that hold far more than their share of the "
                "events, and those are left out for every model",
                "judge each model alone to see its own ratios",
            )
        return log
