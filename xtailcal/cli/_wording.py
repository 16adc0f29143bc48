"""The library's messages as a terminal shows them: with options in the place of arguments."""

import re
import shlex

_PHRASES = {
    "member_dim,": "--member-dim,",
    "set time_is": "set --time-is",
    "set variable": "set --variable (or --obs)",
    "with preserve_dims": "with --keep",
    "dim (what to pool) or preserve_dims": "--dim (what to pool) or --keep",
    "match them with xtailcal.pair first": "give the file twice, as forecasts and as observations",
    "leave out period and accumulated": "leave out --period and --accumulated",
    "leave out accumulated": "leave out --accumulated",
    'method="rank"': "--method rank",
    'quantile_threshold(leave_out="auto")': "--leave-out auto",
    "either threshold or quantile": "either -t or -q",
}
_OPTIONS = {"roles": "role", "date_format": "date-format"}
_ARGUMENT = re.compile(
    r"\b(units|roles|missing|group|accept|block|resolution|interpolate|accumulated|period|date_format)="
    r""
    r'(?:\{"(.*?)": "(.*?)"\}|"(.*?)"|(nan|-?[\d.]*\d(?:e[-+]\d+)?))'
)


def for_command(message: str) -> str:
    for phrase, option in _PHRASES.items():
        message = message.replace(phrase, option)
    return printable(_ARGUMENT.sub(_as_option, message))


def _as_option(found: re.Match[str]) -> str:
    argument, key, *values = found.groups()
    value = next(value for value in values if value is not None)
    typed = shlex.quote(value if key is None else f"{key}={value}")
    return f"--{_OPTIONS.get(argument, argument)} {typed}"


def printable(text: str) -> str:
    """Text in which a label can neither break a line nor send commands to the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)
