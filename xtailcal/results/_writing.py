"""Writing files so that a failed or interrupted run leaves earlier ones whole."""

import contextlib
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path

import pandas as pd

from xtailcal._errors import InputError
from xtailcal.inputs import matching_paths

# Suffixes that promise a format. Any other, such as that of "result.2024", promises nothing.
_SUFFIXES = {
    "netCDF": ".nc .nc4 .cdf .netcdf .ncdf4 .h5 .hdf5",
    "CSV": ".csv",
    "JSON": ".json",
    "HTML": ".html .htm",
    "other": ".txt .tsv .xls .xlsx .ods .parquet .zarr .grib .grb .grib2 .grb2 .gz .zip .md .xml "
    ".yaml .pkl .npy .npz .tif .tiff .png .jpg .jpeg .svg .pdf .eps .docx",
}
_TEMPORARY_FILES: set[Path] = set()
# A spreadsheet takes a cell that begins so for a formula, and passes over what it cannot show.
_FORMULA = re.compile(r"[\s\x00-\x1f\ufeff\u200b]*[-=+@\uff1d\uff0b\uff0d\uff20]| *[\t\r\n]")


def output_format(path: Path, *offered: str) -> str:
    """The format that the suffix of `path` asks for, or else the first of those `offered`."""
    suffix = path.suffix.lower()
    asked = next((name for name, own in _SUFFIXES.items() if suffix in own.split()), offered[0])
    if asked not in offered:
        choices = ", or ".join(f"{_SUFFIXES[name].split()[0]} for {name}" for name in offered)
        raise InputError(f"Cannot write '{path}' as its suffix asks: end it in {choices}.")
    return asked


def csv_writer(table: pd.DataFrame) -> Callable[[Path], None]:
    """A function that writes `table` with its index, and no text that a spreadsheet would run."""

    def as_text(cell: object) -> object:
        is_formula = isinstance(cell, str) and _FORMULA.match(cell)
        return f"'{cell}" if is_formula else cell

    flat = table.reset_index(drop=not any(table.index.names), allow_duplicates=True)
    columns = []
    for _, column in flat.items():
        if pd.api.types.is_timedelta64_dtype(column):
            column = (column / pd.Timedelta("1h")).rename(f"{column.name} (hours)")
        elif not pd.api.types.is_numeric_dtype(column):
            column = column.astype(object).map(as_text)
        columns.append(column.rename(as_text(column.name)))
    return lambda path: pd.concat(columns, axis="columns").to_csv(
        path, index=False, errors="replace"
    )


def check_outputs(outputs: Iterable[Path | None], patterns: Iterable[str]) -> None:
    """Refuse, before any work, a path that cannot be written or that would destroy an input."""
    inputs = [path.resolve() for pattern in patterns for path in matching_paths(pattern)]
    targets = [path.resolve() for path in outputs if path is not None]
    if len(set(targets)) < len(targets):
        raise InputError("Two outputs have the same path: give each its own.")
    for target in targets:
        for path in inputs:
            if target.is_relative_to(path) or (target.exists() and target.samefile(path)):
                raise InputError(f"The output '{target}' is also an input: choose another path.")
        if target.exists() and not target.is_file():
            raise InputError(f"The output '{target}' is not a regular file: choose another path.")
        with _reporting(target):
            probe = _beside(target)
            probe.touch()
            probe.unlink()


def write_all(
    writers: Mapping[Path, Callable[[Path], object]],
    before_renaming: Callable[[], None] = lambda: None,
) -> None:
    """Write each file under a temporary name, and rename them once all are complete."""
    staged = {path.resolve(): (_beside(path.resolve()), write) for path, write in writers.items()}
    _TEMPORARY_FILES.update(temporary for temporary, _ in staged.values())
    try:
        for target, (temporary, write) in staged.items():
            with _reporting(target):
                write(temporary)
                with open(temporary, "rb+") as file:
                    os.fsync(file.fileno())
        before_renaming()
        for target, (temporary, _) in staged.items():
            with _reporting(target):
                if target.exists():
                    temporary.chmod(target.stat().st_mode)
                temporary.replace(target)
    finally:
        for temporary, _ in staged.values():
            temporary.unlink(missing_ok=True)
            _TEMPORARY_FILES.discard(temporary)


def remove_temporary_files() -> None:
    """For a process that must end in the midst of `write_all`."""
    for temporary in list(_TEMPORARY_FILES):
        temporary.unlink(missing_ok=True)


def _beside(target: Path) -> Path:
    return target.with_name(f".xtailcal-{uuid.uuid4().hex}.part")


@contextlib.contextmanager
def _reporting(target: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError) as error:  # the netCDF library reports a full disk as the latter
        cause = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot write '{target}' ({cause}): check that its folder exists, is writable "
            "and has room."
        ) from error
