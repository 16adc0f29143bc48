"""Temporary copies of files that cannot be read where they are: compressed, or at an address."""

import bz2
import functools
import gzip
import lzma
import shutil
import tempfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

from xtailcal._errors import InputError

_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_STORE_MARKS = ("zarr.json", ".zgroup", ".zmetadata")
_PIECE_BYTES = 2**22
# A copy stops short of filling its disk by so much.
_SPARE_BYTES = 2**28


def uncompressed(path: Path) -> Path:
    """`path`, or else a copy of what gzip, bzip2 or xz has packed in it, under the same name."""
    try:
        with open(path, "rb") as file:
            head = file.read(8)
    except OSError:  # such as a store's folder
        return path
    for mark, opener in _OPENERS.items():
        if head.startswith(mark):
            try:
                return _copy(functools.partial(opener, path, "rb"), path.name)
            except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
                raise InputError(
                    f"'{path}' is a {opener.__module__} file that is cut short or damaged: "
                    "download or write it again."
                ) from error
    return path


def at_address(pattern: str) -> list[Path | str]:
    """What an address or a glob of them names. Stores stay where they are, and files are copied."""
    import fsspec

    try:
        system, path = fsspec.core.url_to_fs(pattern)
        found: list[Path | str] = []
        for name in sorted(system.glob(path)) if "*" in path else [path.rstrip("/")]:
            if any(system.exists(f"{name}/{mark}") for mark in _STORE_MARKS):
                found.append(system.unstrip_protocol(name))
            else:
                found.append(_copy(functools.partial(system.open, name), Path(name).name))
    except InputError:
        raise
    except (OSError, ImportError, ValueError) as error:
        raise InputError(
            f"Cannot open the URL '{pattern}' ({type(error).__name__}: {error}): check it, or open "
            "it with xarray yourself."
        ) from error
    if not found:
        raise InputError(f"No file matches '{pattern}': check the address.")
    return found


@functools.cache
def _folder() -> tempfile.TemporaryDirectory:
    """It is removed when the process ends, as lazy results may read from it until then."""
    return tempfile.TemporaryDirectory(prefix="xtailcal-")


def _copy(opened: Callable[[], IO[bytes]], name: str) -> Path:
    copy = Path(tempfile.mkdtemp(dir=_folder().name), name)
    with opened() as source, open(copy, "wb") as target:
        while piece := source.read(_PIECE_BYTES):
            if shutil.disk_usage(copy).free < _SPARE_BYTES:
                copy.unlink()
                raise InputError(
                    f"There is no room for a copy of '{name}': set TMPDIR, or unpack it."
                )
            target.write(piece)
    return copy
