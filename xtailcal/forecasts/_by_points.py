"""What forecasts by quantiles and by probabilities share: what is assumed beside their points."""

import copy
import functools
from collections.abc import Callable
from typing import Any, Literal

from xtailcal._errors import InputError, require_choice
from xtailcal.forecasts._base import Forecast, Kind, LeftOpen, Model
from xtailcal.forecasts._points import Points
from xtailcal.forecasts._segments import Segments
from xtailcal.forecasts._source import Field, Source

Extrapolation = Literal["exponential"] | None
Interpolation = Literal["linear"] | None
LINEAR: Any = LeftOpen("linear")
_CAUTION = (
    "The straight lines between the forecast's points are judged with it: "
    "interpolate=None assumes no shape."
)


class ByPoints(Forecast):
    def __init__(self, extrapolate: Extrapolation, interpolate: Interpolation) -> None:
        if extrapolate is not None:
            require_choice("extrapolate", extrapolate, ("exponential",))
        if interpolate is not None:
            require_choice("interpolate", interpolate, ("linear",))
        elif extrapolate is not None:
            raise InputError("extrapolate assumes a shape, and interpolate=None none: choose one.")
        self.extrapolate = extrapolate
        self.interpolate = interpolate

    def _for_verdicts(self, source: Source) -> tuple[Forecast, str]:
        if self.extrapolate or not isinstance(self.interpolate, LeftOpen):
            return self, ""
        plain = copy.copy(self)
        plain.interpolate = None
        return plain, (
            "No shape between the forecast's points, as it states none: a threshold between two "
            "moves out to the next, and cases that have no next one are left out."
        )

    def _call(self, *arguments: object, **options: object) -> str:
        text = super()._call(*arguments, **options, extrapolate=self.extrapolate)
        return text if self.interpolate else f"{text[:-1]}, interpolate=None)"

    def _model(self, field: Field, build: Callable[..., Points], are_quantiles: bool) -> Model:
        if self.interpolate is None:
            segments = functools.partial(Segments, build=build, are_quantiles=are_quantiles)
            return Model({"values": field}, segments, Kind.POINTS, complete=False)
        return Model({"values": field}, build, Kind.POINTS, self.extrapolate is not None, _CAUTION)
