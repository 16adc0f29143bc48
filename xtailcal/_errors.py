"""The package's error and warning, and the wording that their messages share."""

from collections.abc import Collection, Iterable


class InputError(ValueError):
    """Input that cannot be evaluated. The message names the cause and the fix."""


class PairingWarning(UserWarning):
    """Something was left out or assumed on the way to the cases, which could change the answer."""


def listing(names: Iterable[object], most: int = 30) -> str:
    """Quote names as they were typed, which ``repr`` does not do for backslashes."""
    quoted = [f"'{name}'" for name in names]
    more = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + more if quoted else "none"


def require_choice(argument: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{argument} must be one of {listing(choices)}, not '{value}'.")
