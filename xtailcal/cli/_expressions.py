"""Option values that have a small syntax of their own. They are parsed, never executed."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from xarray.groupers import BinGrouper, Grouper, UniqueGrouper

from xtailcal._errors import InputError, require_few
from xtailcal.cf.units import split_quantity


def split_label(text: str) -> tuple[str | None, str]:
    """NAME=DEFINITION, where the name is optional and may have brackets of its own."""
    for found in re.finditer("=", text):
        name = text[: found.start()]
        if name.count("(") == name.count(")"):
            return name.strip(), text[found.end() :].strip()
    return None, text.strip()


def grid_from(text: str | None, option: str) -> Any:
    """START:STOP:COUNT, or values between commas, as a list of quantities."""
    if text is None:
        return None
    if ":" not in text:
        return text.split(",")
    parts = text.split(":")
    if len(parts) != 3 or not parts[2].strip().isdecimal() or int(parts[2]) < 2:
        raise InputError(
            f"Cannot read {option} '{text}': write START:STOP:COUNT, as in 0mm:20mm:41."
        )
    require_few(int(parts[2][:30]), option)
    (start, first), (stop, last) = (split_quantity(part, option) for part in parts[:2])
    if (first and last and first != last) or not np.isfinite([start, stop]).all():
        raise InputError(f"The ends of {option} '{text}' must be finite and in the same units.")
    return [f"{x:.14g} {first or last or ''}" for x in np.linspace(start, stop, int(parts[2]))]


def strata_from(texts: Sequence[str]) -> dict[str, Grouper] | None:
    """NAME for each distinct value, or NAME=EDGE,EDGE,... for bins."""
    strata: dict[str, Grouper] = {}
    for name, _, edges in (text.partition("=") for text in texts):
        bins = [split_quantity(edge, "a bin's edge") for edge in edges.split(",") if edges]
        if len(bins) == 1 or any(units for _, units in bins):
            raise InputError(f"--by {name} needs two or more edges, as bare numbers in its units.")
        numbers = [number for number, _ in bins]
        strata[name] = BinGrouper(numbers, include_lowest=True) if bins else UniqueGrouper()
    return strata or None


def blocks_from(texts: Sequence[str]) -> dict[str, int | str] | str | None:
    """DIM, DIM=LENGTH or DIM.UNIT; or a single word such as auto."""
    if len(texts) == 1 and "=" not in texts[0]:
        return texts[0]
    blocks: dict[str, int | str] = {}
    for text in texts:
        name, _, length = text.partition("=" if "=" in text else ".")
        if length.isdecimal():
            blocks[name] = int(length)
        else:
            blocks[name] = length or 1
    return blocks or None


def keyed_from(texts: Sequence[str]) -> dict[Any, list[str]]:
    """The values of a repeated [NAME=]VALUE option, by their name or None."""
    found: dict[Any, list[str]] = {}
    for name, _, value in (text.rpartition("=") for text in texts):
        found.setdefault(name.strip() or None, []).append(value.strip())
    return found


def split_selection(text: str) -> tuple[str, str]:
    """The NAME and the VALUES of ``--sel``."""
    name, equals, labels = text.partition("=")
    if not equals or not labels:
        raise InputError(f"Cannot read --sel '{text}': write NAME=VALUE, as in step=24h.")
    return name.strip(), labels.strip()


def split_comparison(text: str) -> tuple[str, str]:
    """The NAME and the FILE of ``--compare``."""
    name, equals, path = text.partition("=")
    if not equals:
        raise InputError(f"Cannot read --compare '{text}': write NAME=FILE.")
    return name, path
