"""What was assumed or doubted on the way to the cases, so that it is said once and recorded."""

import inspect
import json
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from xtailcal._errors import PairingWarning


class Findings:
    """Each doubt has a key, by which the user can accept it."""

    def __init__(self, accepted: Iterable[str] = ()) -> None:
        self.accepted = set(accepted)
        self.assumptions: list[str] = []
        self.warnings: list[str] = []
        self._raised: set[str] = set()

    def resume(self, attrs: Mapping[Any, Any]) -> "Findings":
        """Go on from what a Dataset has recorded."""
        self.accepted |= set(json.loads(attrs.get("xtailcal_accepted", "[]")))
        if "xtailcal_accepted" in attrs:
            for line in attrs.get("assumptions", "").splitlines():
                self.note(line)
        return self

    def note(self, assumption: str) -> None:
        """Record what follows from the input, such as a producer's convention."""
        if assumption not in self.assumptions:
            self.assumptions.append(assumption)

    def doubt(self, key: object, assumption: str, remedy: str, *, acceptable: bool = True) -> None:
        """Record an assumption that could change the answer, and warn unless it is accepted."""
        is_new = f"{assumption}." not in self.assumptions
        self.note(f"{assumption}.")
        if is_new and str(key) not in self.accepted:
            otherwise = f', or pass accept="{key}" if that is right' if acceptable else ""
            self.warnings.append(f"{assumption}: {remedy}{otherwise}.")
            self._raised |= {str(key)} if acceptable else set()

    @property
    def attrs(self) -> dict[str, str]:
        """For a Dataset, so that later steps record the same and do not warn again."""
        if not self.assumptions and not self.accepted:
            return {}
        return {
            "assumptions": "\n".join(self.assumptions),
            "xtailcal_accepted": json.dumps(sorted(self.accepted | self._raised)),
        }

    def warn(self, suffix: str = "") -> None:
        for message in self.warnings:
            warnings.warn(message + suffix, PairingWarning, stacklevel=_users_frame())


def _users_frame() -> int:
    """How far up the stack the call into this package was made."""
    frame, depth = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("xtailcal."):
        frame, depth = frame.f_back, depth + 1
    return depth
