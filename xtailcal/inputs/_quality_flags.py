"""Signs of trouble in the values, as a result records them and as they are put to the user."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import joined, option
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
        flags = {"long_name": "signs of trouble in the values"} | _flag_attrs(QualityFlag)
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


class Doubt(enum.IntFlag):
    """Signs that the two sides do not belong together. Results store these bits."""

    SHIFTED = 1
    OTHER_PLACES = 2
    OTHER_UNITS = 4
    RUNNING_TOTALS = 8


_DOUBT_VARIABLES = {
    "doubt": "signs that forecasts and observations do not belong together",
    "model": "number of the model that is doubted",
    "fit": "correlation of the changes under a better pairing",
    "own_fit": "correlation of the changes as they are paired",
    "hours": "hours by which the observations that fit better are later",
    "steps": "starts or leads by which the observations that fit better are later",
    "ratio": "spread of the forecasts over that of the observations, if it is odd",
    "bias": "median forecast less median observation in standard deviations, if it is odd",
}


class PairingDoubts(NamedTuple):
    """The flags of `Doubt` and the figures behind them: numbers, or dask arrays of one each."""

    doubt: Any = 0
    model: Any = 0
    fit: Any = np.nan
    own_fit: Any = np.nan
    hours: Any = np.nan
    steps: Any = np.nan
    ratio: Any = np.nan
    bias: Any = np.nan

    @classmethod
    def of(cls, result: xr.Dataset) -> "PairingDoubts":
        """Those that a computed result has recorded, or the first that has any of joined ones."""
        if not all(f"pairing_{name}" in result for name in cls._fields):
            return cls()
        columns = xr.broadcast(*(result[f"pairing_{name}"] for name in cls._fields))
        first = np.argmax(np.ravel(columns[0]) > 0)
        found = cls(*(np.ravel(column)[first] for column in columns))
        return found if found.doubt > 0 else cls()

    def variables(self) -> dict[str, xr.Variable]:
        """As variables of a result."""
        variables = {
            f"pairing_{name}": xr.Variable(
                (), x, {"long_name": _DOUBT_VARIABLES[name], "units": "1"}
            )
            for name, x in self._asdict().items()
        }
        variables["pairing_doubt"].attrs |= _flag_attrs(Doubt)
        return variables | {"pairing_doubt": variables["pairing_doubt"].astype(np.int8)}

    def log_warnings(self, log: InputLog, models: Sequence[str] = ()) -> InputLog:
        """Add a warning for each doubt to `log`. `models` are the names, if there are several."""
        flags = Doubt(int(self.doubt))
        forecasts = "forecasts" + (f" of '{models[int(self.model)]}'" if models[1:] else "")
        fits = f"better than their own (a correlation of {self.fit:.2f} against {self.own_fit:.2f})"
        if Doubt.SHIFTED in flags:
            log.assume(
                "pairing",
                f"The {forecasts} fit the observations of {self._shift_text} {fits}",
                "check what the time stamps mean, which "
                + joined(", ", map(option, ["obs_ends", "time_zone"]))
                + " and "
                + option("time_is")
                + " can state",
            )
        if Doubt.OTHER_PLACES in flags:
            log.assume(
                "pairing",
                f"The {forecasts} fit the observations of other places {fits}",
                "check the order of the stations, or the direction of the grid",
            )
        if Doubt.RUNNING_TOTALS in flags:
            log.assume(
                "pairing",
                "The observations hardly ever fall, as if they were accumulated",
                "if they are running totals, take their differences first",
            )
        if Doubt.OTHER_UNITS in flags:
            problem = f"vary {self.ratio:.3g} times as much as the observations"
            if np.isnan(self.ratio):
                side = "above" if self.bias > 0 else "below"
                problem = f"lie {abs(self.bias):.3g} standard deviations {side} the observations"
            log.assume(
                "pairing",
                f"The {forecasts} {problem}",
                "check that both are over one period and neither is a running total, and that "
                "their units are true, as xarray keeps the old ones in arithmetic. Correct them "
                "with " + option("units", {"forecast": "UNITS"}),
            )
        return log

    @property
    def _shift_text(self) -> str:
        count, unit = abs(self.hours), "hour"
        if np.isnan(self.hours):
            count, unit = abs(self.steps), "step"
        elif not self.hours % 24:
            count, unit = count / 24, "day"
        if count == 1:
            return f"the next {unit}" if self.steps > 0 else f"the {unit} before"
        return f"{count:g} {unit}s {'later' if self.steps > 0 else 'earlier'}"


def _flag_attrs(flags: type[enum.IntFlag]) -> dict[str, Any]:
    return {
        "flag_masks": np.array(list(flags), np.int8),
        "flag_meanings": " ".join(str(flag.name).lower() for flag in flags),
    }
