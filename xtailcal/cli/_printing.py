"""What the commands print."""

import contextlib
import itertools
import os
import sys
import textwrap
from collections.abc import Collection, Iterable, Sequence

import click

from xtailcal._errors import for_command, printable
from xtailcal.cli._options import UNPRINTED
from xtailcal.presentation import Summary, text_table

MOST_PRINTED_ROWS = 60
WIDTH = 100
_LONGEST_CELL = 80


def terminal_text(text: str) -> str:
    """Text in the command's wording, in which no label can break a line or steer the terminal."""
    return printable(for_command(text))


def print_text(text: str, *, is_note: bool = False) -> None:
    """Print, and go on if that fails, so that a full log cannot hide an alarm's exit status."""
    try:
        click.echo(text, err=is_note)
    except OSError as error:
        if not is_note and not isinstance(error, BrokenPipeError):
            click.get_current_context().meta[UNPRINTED] = error.strerror
        # Python would else fail again on what is left in the buffer, as it exits.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), (sys.stderr if is_note else sys.stdout).fileno())


def print_notes(notes: Iterable[str]) -> None:
    """Print warnings to standard error."""
    for note in notes:
        print_text(f"Note: {terminal_text(note)}", is_note=True)


def aligned_lines(rows: Sequence[Sequence[str]], numeric: Collection[int] = ()) -> list[str]:
    """Rows of cells in columns, of which the `numeric` ones are aligned to the right."""
    rows = [[terminal_text(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [
            cell.rjust(width) if column in numeric else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(row, widths, strict=True))
        ]
        lines.append("  ".join(cells).rstrip())
    return lines


def _with_long_cells_broken(rows: Sequence[Sequence[str]]) -> list[Sequence[str]]:
    """The rows, with each clause of a long verdict on a line of its own."""
    broken: list[Sequence[str]] = []
    for row in rows:
        cells = [
            cell.replace("; ", ";\n").split("\n")
            if len(cell) > _LONGEST_CELL and cell.isprintable()
            else [cell]
            for cell in row
        ]
        broken += itertools.zip_longest(*cells, fillvalue="")
    return broken


def summary_text(summary: Summary, headline: str = "", advice: str = "") -> str:
    """The title, the range and the table; then the `headline`, footnotes, `advice` and choices."""
    attrs = summary.result.attrs
    rows, numeric, footnotes = text_table(summary, MOST_PRINTED_ROWS)
    lines = [terminal_text(attrs["input_title"]), ""] if "input_title" in attrs else []
    for doubt in summary.doubts:
        lines += [_filled("Check the pairs first. " + doubt), ""]
    if "event" in attrs:
        lines += [_filled(f"The event is the {attrs['event']}."), ""]
    if opening := summary.range_sentences:
        lines += [*map(_filled, opening), ""]
    lines += [*aligned_lines(_with_long_cells_broken(rows), numeric), ""]

    paragraphs = [headline, ""] if headline else []
    paragraphs += footnotes
    if advice:
        paragraphs[-1] += " " + advice
    if choices := attrs.get("choices", "").splitlines():
        paragraphs += ["", "Chosen:", *(f"- {choice}" for choice in choices)]
    return "\n".join([*lines, *map(_filled, paragraphs)])


def _filled(paragraph: str) -> str:
    return textwrap.fill(terminal_text(paragraph), WIDTH, subsequent_indent="    ")
