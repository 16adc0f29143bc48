"""What was assumed on the way to the cases, so that it is recorded and warned of only once."""

import inspect
import json
import os
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

from xtailcal._errors import PairingWarning, option

# The attribute that lists the files which were read, one to a line.
INPUT_FILES = "input_files"


class InputLog:
    """The assumptions that reading and pairing have made, and the warnings still to be given.

    Each warning has a name, by which the user can suppress it with the argument ``accept``.
    """

    def __init__(self, accepted: Iterable[str] = ()) -> None:
        self.accepted = set(accepted)
        self.assumptions: list[str] = []
        self.warnings: list[str] = []
        self._warned_of: set[str] = set()
        self._n_emitted = 0
        self.files: list[str] = []
        # For each side, the last time in each of its files, by the file's `identity`.
        self.last_times: dict[str, dict[str, float]] = {}

    def resume(self, attrs: Mapping[Any, Any]) -> "InputLog":
        """Go on from what the attributes of a Dataset have recorded."""
        self.files = list(dict.fromkeys([*attrs.get(INPUT_FILES, "").splitlines(), *self.files]))
        if "xtailcal_accepted" in attrs:
            self.accepted |= set(json.loads(attrs["xtailcal_accepted"]))
            for assumption in attrs.get("assumptions", "").splitlines():
                self.note(assumption)
        return self

    def note(self, assumption: str) -> None:
        """Record what follows from the input, such as a producer's convention."""
        if assumption not in self.assumptions:
            self.assumptions.append(assumption)

    def assume(
        self, name: object, assumption: str, remedy: str, *, acceptable: bool = True
    ) -> None:
        """Record an assumption that could change the answer, and warn unless it is accepted.

        The warning offers ``accept`` as a way out only if the assumption is `acceptable`.
        """
        is_new = f"{assumption}." not in self.assumptions
        self.note(f"{assumption}.")
        if not is_new or str(name) in self.accepted:
            return
        warning = f"{assumption}: " + remedy
        if acceptable:
            warning += ", or pass " + option("accept", str(name)) + " if that is right"
            self._warned_of.add(str(name))
        self.warnings.append(warning + ".")

    @property
    def attrs(self) -> dict[str, str]:
        """Attributes for a Dataset, so that later steps record the same and do not warn again."""
        names = (os.fsencode(name).decode(errors="replace") for name in self.files)
        attrs = {INPUT_FILES: "\n".join(names)} if self.files else {}
        if not self.assumptions and not self.accepted:
            return attrs
        return attrs | {
            "assumptions": "\n".join(self.assumptions),
            "xtailcal_accepted": json.dumps(sorted(self.accepted | self._warned_of)),
        }

    def emit_warnings(self, suffix: str = "") -> None:
        """Issue each new warning as a `PairingWarning` that points at the user's own code."""
        for message in self.warnings[self._n_emitted :]:
            warnings.warn(message + suffix, PairingWarning, stacklevel=_users_frame())
        self._n_emitted = len(self.warnings)


def _users_frame() -> int:
    """How far up the stack the call into this package was made."""
    frame, depth = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("xtailcal."):
        frame, depth = frame.f_back, depth + 1
    return depth
