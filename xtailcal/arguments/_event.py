"""What `excess`, `aggregate` and `compound` record of an event, for those who judge it."""

import json
from typing import Literal, NamedTuple

import xarray as xr

_ATTRIBUTE = "xtailcal_event"
# The dimension of an excess over several thresholds, which is kept unless `dim` pools it.
EVENT_THRESHOLD = "excess_over"
Scale = Literal["amount", "excess", "count"]


class Event(NamedTuple):
    """It travels as an attribute of the observations."""

    words: str  # such as "3-day minimum of the excess of t2m over 30 degC"
    steps: str  # the same without the variable's name, which two files may give differently
    # An excess is above 0 where the event occurs.
    scale: Scale
    # What it joins, of "places", "days" and "variables".
    joins: tuple[str, ...] = ()
    # How long before its label the event begins.
    reach_seconds: float = 0

    @classmethod
    def of(cls, obs: xr.DataArray) -> "Event | None":
        if _ATTRIBUTE not in obs.attrs:
            return None
        event = cls(**json.loads(obs.attrs[_ATTRIBUTE]))
        return event._replace(joins=tuple(event.joins))

    @classmethod
    def after(
        cls,
        before: "Event | None",
        step: str,
        subject: str,
        scale: Scale,
        joins: tuple[str, ...] = (),
        reach_seconds: float = 0,
    ) -> "Event":
        """The event that one more `step` makes. Its first ``{}`` stands for the `subject`."""
        before = before or cls("", "{}", "amount")
        return cls(
            words=step.replace("{}", subject, 1),
            steps=step.replace("{}", before.steps, 1),
            scale=scale,
            joins=tuple(dict.fromkeys([*before.joins, *joins])),
            reach_seconds=before.reach_seconds + reach_seconds,
        )

    @property
    def attrs(self) -> dict[str, str]:
        return {"long_name": self.words, _ATTRIBUTE: json.dumps(self._asdict())}
