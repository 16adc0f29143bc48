"""Conversion between units, and numbers written with units."""

import functools
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from xtailcal._errors import InputError, option


class Conversion(NamedTuple):
    """``target = source * factor + offset``."""

    factor: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        """Convert a typed number, so that 273.25 K gives 0.1 degC and not 0.10000000000002."""
        size = max(abs(value * self.factor), abs(self.offset))
        if self == IDENTITY or size == 0 or not math.isfinite(size):
            return value
        return round(value * self.factor + self.offset, 13 - math.ceil(math.log10(size)))

    @property
    def of_differences(self) -> "Conversion":
        return Conversion(self.factor)


IDENTITY = Conversion()
_DIFFERENCE = "temperature: difference"


class _DifferenceUnits(str):
    """The units of an anomaly, which convert without an offset: 1 K is then 1 degC."""


# Spellings in weather files that pint does not know, or takes for something else.
_SPELLINGS = {
    r"(deg(rees?)?[ _]?|°)?c(elsius(_scale)?|entigrade)?|\N{DEGREE CELSIUS}": "degC",
    r"(deg(rees?)?[ _]?|°)?f(ahrenheit(_scale)?)?|\N{DEGREE FAHRENHEIT}": "degF",
    r"(deg(rees?)?[ _]?)?k(elvin(s|_scale)?)?": "K",
    r"m of water( equivalent)?|gpm": "m",
    r"kg[ .]m(\*\*|\^)?-2|kg/m(\*\*|\^)?2": "mm",
    r"unitless|none|-|\(0 ?- ?1\)|1": "dimensionless",
    r"kts?": "knot",
    r"mb|hpa": "hPa",
    r"mm": "mm",
    r"cfs|cusecs?": "ft**3/s",
    r"kcfs": "kilocfs",
    r"cms|cumecs?": "m**3/s",
    r"ppmv": "ppm",
    r"ppbv?": "ppb",
}
# Loading pint takes longer than a small job, so depths of rain are converted without it.
_MILLIMETRES = {"m": 1000.0, "cm": 10.0, "mm": 1.0}
_QUANTITY = re.compile(
    r"([-+]?(?:inf(?:inity)?\b|nan\b|(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?))\s*([^\d\s,.].*)?", re.I
)


def units_of(attrs: Mapping[Any, Any]) -> str | None:
    """The units that attributes state, or None. Those of an anomaly convert without an offset."""
    units = str(attrs.get("units", "")).strip()
    is_anomaly = str(attrs.get("standard_name")).endswith("_anomaly")
    if units and (is_anomaly or attrs.get("units_metadata") == _DIFFERENCE):
        return _DifferenceUnits(units)
    return units or None


def units_attrs(units: str | None) -> dict[str, Any]:
    """The attributes that state `units`, which `units_of` reads back."""
    if isinstance(units, _DifferenceUnits) and _respell(units) in ("K", "degC", "degF"):
        return {"units": str(units), "units_metadata": _DIFFERENCE}
    return {"units": str(units)} if units else {}


def as_difference(units: str | None) -> str | None:
    """`units`, for differences between values that have them."""
    return units and _DifferenceUnits(units)


def is_difference(units: str | None) -> bool:
    """Whether units are those of an anomaly."""
    return isinstance(units, _DifferenceUnits)


def is_dimensionless(units: str | None) -> bool:
    """Whether units are stated, and say that there are none."""
    return units is not None and _respell(units) == "dimensionless"


def converts(source: str | None, target: str | None) -> bool:
    """Whether `conversion` can bring values from `source` to `target` units."""
    try:
        conversion(source, target, "")
    except InputError:
        return False
    return True


def conversion(source: str | None, target: str | None, what: str) -> Conversion:
    """How to bring `what` from `source` to `target` units. Unstated units are taken to agree."""
    if source is None or target is None:
        return IDENTITY
    old, new = _respell(source), _respell(target)
    if old == new:
        return IDENTITY
    if old in _MILLIMETRES and new in _MILLIMETRES:
        return Conversion(_MILLIMETRES[old] / _MILLIMETRES[new])
    try:
        convert = _ask_pint(old, new)
    except Exception as error:  # pint's parser raises errors of many kinds
        raise InputError(
            f"Cannot convert {what} from units '{source}' to '{target}': "
            "correct the units, or convert the values yourself."
        ) from error
    return convert.of_differences if is_difference(source) or is_difference(target) else convert


def is_path(text: str) -> bool:
    """Whether a text in the place of a quantity, such as "5 m/s", is rather the name of a file."""
    if re.search(r"\.[a-z]{2,}\d?/?$", text):
        return True
    return "/" in text and not _QUANTITY.fullmatch(text.strip().replace("\N{MINUS SIGN}", "-"))


def split_quantity(value: object, what: str) -> tuple[float, str | None]:
    """Split 5, "5" or "5 mm" into a number and its units."""
    if isinstance(value, str):
        if match := _QUANTITY.fullmatch(value.strip().replace("\N{MINUS SIGN}", "-")):
            return float(match[1]), match[2]
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        # Through its shortest text, float32(0.1) becomes 0.1.
        return float(str(value) if isinstance(value, np.floating) else value), None
    raise InputError(f"Cannot read {what} '{value}': give a number such as 2.5, or '2.5 mm'.")


def to_number(value: object, units: str | None, what: str, *, difference: bool = False) -> float:
    """A number, or a string with units, as a number in `units`."""
    number, given = split_quantity(value, what)
    if math.isnan(number):
        raise InputError(f"NaN is not allowed as {what}: give a number.")
    if given is not None and units is None:
        raise InputError(
            f"The data state no units, so {what} '{value}' cannot be converted: "
            "give a bare number, or state them with " + option("units", {"obs": "UNITS"}) + "."
        )
    convert = conversion(given, units, f"{what} '{value}'")
    return (convert.of_differences if difference else convert)(number)


@functools.cache
def _respell(units: str) -> str:
    """Units as pint would write them."""
    for pattern, name in _SPELLINGS.items():
        if re.fullmatch(pattern, units, re.I):
            return name
    # Symbols keep their case, as Mm is not mm. Names do not, as in "Inches".
    units = re.sub(r"\b([A-Z][a-z]{3,}|[A-Z]{4,})\b", lambda name: name[0].lower(), str(units))
    return re.sub(r"(?<=[A-Za-z])(?=-?\d)", "**", units)  # CF's "m s-1"


@functools.cache
def _registry() -> Any:
    import pint

    registry: Any = pint.UnitRegistry()
    registry.define("cfs = foot ** 3 / second")
    registry.define("ppb = 1e-9")
    return registry


@functools.cache
def _ask_pint(source: str, target: str) -> Conversion:
    """The conversion that pint gives, where 1 kg m-2 of water is 1 mm."""
    quantity = _registry().Quantity
    if quantity(1.0, source).is_compatible_with(target):
        offset = quantity(0.0, source).m_as(target)
        # A long step keeps the offset from costing the factor its last digits.
        factor = (quantity(1e9, source).m_as(target) - offset) / 1e9
    else:
        # Only for an amount of water on the ground, or its rate, is a mass a depth.
        water, one = quantity(1000.0, "kg/m**3"), quantity(1.0, source)
        is_mass = "[mass]" in one.dimensionality
        depth = one / water if is_mass else one
        if not (depth.check("[length]") or depth.check("[length] / [time]")):
            raise ValueError(f"{source} is no amount of water")
        offset, factor = 0.0, (depth if is_mass else one * water).m_as(target)
    return Conversion(float(f"{factor:.15g}"), float(f"{offset:.15g}"))


# Lengths below so many metres, such as amounts of rain, are shown to people in millimetres.
_SMALLEST_SHOWN_IN_METRES = 0.1


def readable_units(size: float, units: str) -> tuple[float, str]:
    """The factor and the units with which to show people a value of about this `size`."""
    if units == "m" and 0 < abs(size) < _SMALLEST_SHOWN_IN_METRES:
        return 1000, "mm"
    return 1, "" if units == "1" else units


def amount_text(value: float, units: str) -> str:
    """With three significant digits, or four from 100 on, as for kelvin."""
    digits = 4 if abs(value) >= 100 else 3
    number = np.format_float_positional(value, digits, fractional=False, trim="-")
    return f"{number} {units}".strip()
