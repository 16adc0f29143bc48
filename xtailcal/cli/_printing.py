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
from xtailcal.presentation import Summary, TextTable, short_answer, text_table

MOST_PRINTED_ROWS = 60
WIDTH = 100
_GAP = "  "
# A column of words is not squeezed below so many characters.
_NARROWEST = 30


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
    """Rows of cells in columns, of which the `numeric` ones are aligned to the right.

    If they are too wide, the widest column is broken between clauses, and then between words.
    """
    cells = [[[terminal_text(cell)] for cell in row] for row in rows]
    widths = _widths(rows)
    if (excess := _total(widths) - WIDTH) > 0:
        widest = widths.index(max(widths))
        room = max(widths[widest] - excess, _NARROWEST)
        for row in cells:
            (text,) = row[widest]
            clauses = text.replace("; ", ";\n").split("\n") if len(text) > room else [text]
            row[widest] = [line for clause in clauses for line in _wrapped(clause, room, "  ")]
    lines = [line for row in cells for line in itertools.zip_longest(*row, fillvalue="")]
    widths = _widths(lines)
    return [
        _GAP.join(
            cell.rjust(width) if column in numeric else cell.ljust(width)
            for column, (cell, width) in enumerate(zip(line, widths, strict=True))
        ).rstrip()
        for line in lines
    ]


def _widths(rows: Sequence[Sequence[str]]) -> list[int]:
    return [max(len(terminal_text(x)) for x in column) for column in zip(*rows, strict=True)]


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + len(_GAP) * (len(widths) - 1)


def _table_lines(table: TextTable) -> list[str]:
    """One table if it fits. Else each column of words has its own, and then come the numbers."""
    widths = _widths(table.rows)
    if _total(widths) <= WIDTH:
        return [*aligned_lines(table.rows, table.numeric), ""]
    labels = list(range(min(table.numeric)))
    words = [[column] for column in range(max(table.numeric) + 1, len(widths))]
    if table.rows[0][-1] == "note":
        words[-2:] = [list(itertools.chain(*words[-2:]))]
    numbers: list[list[int]] = [[]]
    for column in sorted(table.numeric):
        if numbers[-1] and _total([widths[x] for x in (*labels, *numbers[-1], column)]) > WIDTH:
            numbers.append([])
        numbers[-1].append(column)

    lines = []
    for own in *words, *numbers:
        rows = [[row[column] for column in (*labels, *own)] for row in table.rows]
        numeric = [len(labels) + i for i, column in enumerate(own) if column in table.numeric]
        lines += [*aligned_lines(rows, numeric), ""]
    return lines


def summary_text(summary: Summary, headline: str = "", advice: str = "") -> str:
    """The `headline`, or else the answer; the range and the table; notes, `advice` and choices."""
    attrs, table = summary.result.attrs, text_table(summary, MOST_PRINTED_ROWS)
    opening = [
        attrs.get("input_title"),
        *(f"Check the pairs first. {doubt}" for doubt in summary.doubts),
        f"The event is the {attrs['event']}." if "event" in attrs else "",
        headline or short_answer(summary),
        *summary.range_sentences,
    ]
    lines = [line for text in filter(None, opening) for line in (filled(text), "")]

    closing = list(table.footnotes)
    if advice:
        closing[-1] += " " + advice
    if choices := attrs.get("choices", "").splitlines():
        closing += ["", "Chosen:", *(f"- {choice}" for choice in choices)]
    return "\n".join([*lines, *_table_lines(table), *(filled(x, "  ") for x in closing)])


def filled(paragraph: str, indent: str = "") -> str:
    """In lines that fit the terminal, of which all but the first have the `indent`."""
    return "\n".join(_wrapped(terminal_text(paragraph), WIDTH, indent))


def _wrapped(text: str, width: int, indent: str) -> list[str]:
    """Paths and options stay whole, so that they can be copied."""
    lines = textwrap.wrap(
        text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
    return lines or [""]
