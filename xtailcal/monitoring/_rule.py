"""What a monitor rings for: the arguments `alarm_on`, `tolerance` and `reference`."""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xtailcal._cutoffs import DEFAULT_TOLERANCE
from xtailcal._errors import InputError, option, require_choice
from xtailcal._types import Array
from xtailcal.cf.roles import holds_dates
from xtailcal.cf.times import date_keys
from xtailcal.cf.units import to_number
from xtailcal.results import checked_tolerance

ReferencePeriod: TypeAlias = str | tuple[object, object] | slice | None
_ALARM_ON, _TOLERANCE, _REFERENCE = "the alarm on", "the tolerance", "the reference period"


class Rule(NamedTuple):
    """When the alarm rings."""

    alarm_on: str
    tolerance: float = 1
    # The first and the last start of the reference period, as text. The first may be empty.
    reference: list[str] | None = None

    @classmethod
    def of(
        cls,
        state: xr.Dataset | None,
        alarm_on: str | None,
        tolerance: float | None,
        reference: ReferencePeriod,
    ) -> "Rule":
        """What is left open is as the `state` has it. One of an earlier release has no rule."""
        saved: dict[str, Any] = {_ALARM_ON: "material"}
        if state is not None:
            saved = json.loads(state.attrs["settings"])
        alarm_on = saved.get(_ALARM_ON, "any") if alarm_on is None else alarm_on
        require_choice("alarm_on", alarm_on, ("material", "any"))
        if alarm_on != saved.get(_ALARM_ON, "any") and state is not None:
            raise InputError(
                "A state goes on by its own rule: leave out "
                + option("alarm_on")
                + ", or begin a new state."
            )
        if alarm_on == "material":
            if tolerance is None:
                tolerance = saved.get(_TOLERANCE, DEFAULT_TOLERANCE)
            period = saved.get(_REFERENCE) if reference is None else _ends_of(reference)
            return cls(alarm_on, checked_tolerance(tolerance), period)
        if tolerance is not None or reference is not None:
            raise InputError(
                "This monitor rings for any fault, and so has no tolerance or reference period: "
                "begin a new state with " + option("alarm_on", "material") + "."
            )
        return cls(alarm_on)

    @property
    def is_material(self) -> bool:
        return self.alarm_on == "material"

    @property
    def settings(self) -> dict[str, object]:
        return (
            dict(zip((_ALARM_ON, _TOLERANCE, _REFERENCE), self, strict=True))
            if self.is_material
            else {}
        )

    @property
    def choices(self) -> list[str]:
        if not self.is_material:
            return []
        usual = "forecast" if self.reference is None else f"in the period up to {self.reference[1]}"
        return [
            f"The alarm is for events that are off by a factor over {self.tolerance:g} from "
            f"those {usual}."
        ]

    def sides_of_reference(self, starts: xr.DataArray) -> Array:
        """For each start: -1 before the reference period, 0 within it, and 1 after it."""
        if self.reference is None:
            return np.ones(starts.size, int)
        first, last = self.reference
        if holds_dates(starts):  # by leading characters, so that 2017 is the whole year
            if not all(
                re.fullmatch(r"(\d{4}(-\d\d(-\d\d(T[\d:]+)?)?)?)?", x) for x in self.reference
            ):
                raise _unreadable(f"{first}..{last}")
            keys = date_keys(starts.values)
            is_early, is_late = keys.str[: len(first)] < first, keys.str[: len(last)] > last
        else:
            low, high = (to_number(x or "-inf", None, "the reference") for x in self.reference)
            is_early, is_late = starts.values < low, starts.values > high
        return np.asarray(is_late).astype(int) - np.asarray(is_early)


def _ends_of(reference: object) -> list[str]:
    ends: Sequence[object] = ["", reference]
    if isinstance(reference, slice):
        ends = [reference.start, reference.stop]
    elif isinstance(reference, tuple | list):
        ends = reference
    elif isinstance(reference, str) and ".." in reference:
        ends = reference.split("..")
    texts = ["" if end is None else str(end).strip().replace(" ", "T")[:19] for end in ends]
    if len(texts) != 2 or not texts[1]:
        raise _unreadable(reference)
    return texts


def _unreadable(reference: object) -> InputError:
    return InputError(
        f"Cannot read the reference period '{reference}': give its last start, as in "
        + option("reference", "2024-12-31")
        + ", or both ends, as in "
        + option("reference", "2023-01..2024-12")
        + "."
    )
