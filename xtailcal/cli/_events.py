"""``--event``: calls of `excess`, `aggregate` and `compound` as text. It is never executed."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import xarray as xr

import xtailcal as xt
from xtailcal._errors import InputError, listing
from xtailcal.cf.units import split_quantity

_AGGREGATES = ("mean", "sum", "max", "min", "count")
_OF_ANY = ("variable", "resolution")
_KEYWORDS = {
    "excess": ("threshold", "tail", "quantile", "climatology", "return_period", *_OF_ANY),
    **dict.fromkeys(_AGGREGATES, ("over", "window", "radius", "regions", "min_share", *_OF_ANY)),
    "all": (),
    "any": (),
}
_MAY_REPEAT = ("threshold", "quantile", "return_period", "over")
_EXAMPLES = "'max(radius=100km)' or 'min(excess(30degC), window=3D)'"
_TOKENS = re.compile(r"""'[^']*'|"[^"]*"|[(),=]|[^(),='"]+|.""")
# For a variable's name, or None for the usual one: its paired Dataset, and the arguments that say
# which of its variables are the observations and the forecasts.
Load = Callable[[str | None], tuple[xr.Dataset, dict[str, Any]]]


class Call(NamedTuple):
    """A function's name, the events that it works on, and each keyword's values."""

    name: str
    parts: list["Call"]
    keywords: dict[str, list[str]]

    @property
    def calls(self) -> list["Call"]:
        """Itself, and all the calls within it."""
        return [self, *(call for part in self.parts for call in part.calls)]

    def values(self, *keywords: str) -> list[str]:
        """All that it or a call within it gives for these keywords."""
        return [x for call in self.calls for key in keywords for x in call.keywords.get(key, ())]


def parse_event(text: str) -> Call:
    """The call that `text` spells. A value with a comma or a bracket goes in quotes."""
    tokens = [token.strip() for token in _TOKENS.findall(text) if token.strip()][::-1]
    unreadable = InputError(f"Cannot read --event '{text}': write it like {_EXAMPLES}.")

    def take(*expected: str) -> str:
        if not tokens or (tokens[-1] not in expected if expected else tokens[-1] in "(),="):
            raise unreadable
        return tokens.pop().strip("'\"")

    def call(name: str) -> Call:
        if name not in _KEYWORDS:
            raise InputError(f"--event has no '{name}': choose from {listing(_KEYWORDS)}.")
        found, end = Call(name, [], {}), take("(")
        while end != ")":
            word = take()
            if tokens[-1:] == ["("]:
                found.parts.append(call(word))
            else:
                key, value = (
                    (word, take("=") and take()) if tokens[-1:] == ["="] else ("threshold", word)
                )
                if key not in _KEYWORDS[name]:
                    known = listing(_KEYWORDS[name])
                    raise InputError(f"'{name}' in --event takes no '{key}', but only {known}.")
                found.keywords.setdefault(key, []).append(value)
            end = take(",", ")")
        if len(found.parts) > 1 and name not in ("all", "any"):
            raise unreadable
        return found

    event = call(take())
    if tokens:
        raise unreadable
    return event


def formed_event(call: Call, load: Load) -> xr.Dataset:
    """The paired Dataset of an event."""
    name: Any = call.name
    parts = [formed_event(part, load) for part in call.parts]
    if name in ("all", "any"):
        return xt.compound(parts, name)
    arguments = _arguments(call)
    variable = arguments.pop("variable", None)
    if parts:
        dataset = parts[0]
    else:
        dataset, sides = load(variable)
        arguments = sides | arguments
    if name == "excess":
        return xt.excess(dataset, **arguments)
    return xt.aggregate(dataset, name, **arguments)


def record_of_event(call: Call, record: xr.DataArray) -> xr.DataArray:
    """A record of the variable, aggregated as the cases are."""
    if call.name not in _AGGREGATES:
        raise InputError(
            "--climatology is no record of an excess: give it within the event, as in "
            "'excess(quantile=0.99, climatology=FILE)'."
        )
    name: Any = call.name
    record = record_of_event(call.parts[0], record) if call.parts else record
    arguments = {key: x for key, x in _arguments(call).items() if key not in _OF_ANY}
    return xt.aggregate(record, name, **arguments)


def _arguments(call: Call) -> dict[str, Any]:
    def typed(key: str, text: str) -> Any:
        if key in ("quantile", "min_share"):
            return split_quantity(text, key)[0]
        if key == "window" and text.isdecimal():
            return int(text)
        return None if key == "resolution" and text == "none" else text

    values = {key: [typed(key, x) for x in texts] for key, texts in call.keywords.items()}
    if twice := [key for key, own in values.items() if own[1:] and key not in _MAY_REPEAT]:
        raise InputError(f"'{call.name}' in --event has '{twice[0]}' twice: give it once.")
    return {key: own if own[1:] else own[0] for key, own in values.items()}
