"""Telling a file's format, and opening netCDF and zarr with damage caught up front."""

import glob
import hashlib
import os
import re
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Literal

import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal.cf.chunks import recut
from xtailcal.cf.log import InputLog
from xtailcal.cf.storage import unpacked
from xtailcal.inputs.files._damage import require_all_chunks, require_whole


def matching_paths(pattern: str | os.PathLike[str]) -> list[Path]:
    """The files on this machine that a path or a glob names. Any other address names none."""
    text = os.path.expanduser(pattern).removeprefix("file://")
    if is_address(text):
        return []
    paths = [text] if os.path.exists(text) else sorted(glob.glob(text, recursive=True))
    if not paths:
        raise InputError(f"No file matches '{text}': check the path.")
    if dangling := [path for path in paths if not os.path.exists(path)]:
        raise InputError(f"'{dangling[0]}' is a link that leads nowhere: mend or remove it.")
    return [Path(path) for path in paths]


def is_address(pattern: str | os.PathLike[str]) -> bool:
    """Whether it is one that only fsspec opens, such as ``s3://bucket/run.zarr``."""
    return bool(re.match(r"(?!file://)[a-z][a-z0-9+:]+://", os.fspath(pattern)))


def identity(path: Path) -> str:
    """A short text that changes whenever the file does."""
    status = path.stat()
    described = b"%b %d %d" % (
        os.fsencode(os.path.abspath(path)),
        status.st_size,
        status.st_mtime_ns,
    )
    return hashlib.blake2b(described, digest_size=8).hexdigest()


def open_file(
    path: Path | str,
    group: str | None = None,
    mend: Callable[[xr.Dataset], xr.Dataset] = lambda file: file,
) -> xr.Dataset:
    """One file, or a store by its address, with no values read.

    `mend` sees its attributes before they are decoded.
    """
    is_store = is_address(path) or os.path.isdir(path)
    options = {"engine": "zarr" if is_store else "netcdf4", "decode_cf": False}
    try:
        require_whole(path)
        with warnings.catch_warnings(action="ignore"):  # remarks on metadata, for other readers
            owner: xr.Dataset | xr.DataTree = xr.open_dataset(path, **options)  # type: ignore[arg-type]
            if group is not None or not any(v.ndim for v in owner.data_vars.values()):
                owner.close()
                owner = xr.open_datatree(path, **options)  # type: ignore[arg-type]
            dataset = xr.decode_cf(mend(in_group(owner, group, f"'{path}'")))
    except InputError:
        raise
    except (OSError, ValueError, ImportError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0].rstrip(".")
        kind = "a zarr store (which needs xtailcal[zarr])" if is_store else "netCDF"
        raise InputError(
            f"Cannot read '{path}' as {kind} ({cause}): check that it is whole and of that format."
        ) from error
    for variable in dataset.data_vars.values():
        variable.encoding.setdefault("source", str(path))
    dataset.set_close(owner.close)
    return dataset


def in_group(tree: xr.Dataset | xr.DataTree, group: str | None, what: str) -> xr.Dataset:
    """The group that is named, or else the one that holds variables."""
    if isinstance(tree, xr.Dataset) or not tree.children:
        # A group for both sides is meant for the one that has groups.
        return tree if isinstance(tree, xr.Dataset) else tree.to_dataset()
    filled = {
        node.relative_to(tree): node
        for node in tree.subtree
        if any(variable.ndim for variable in node.data_vars.values())
    }
    if group is None and filled and ("." in filled or len(filled) == 1):
        return next(iter(filled.values())).to_dataset()
    if group is None or (name := group.strip("/") or ".") not in filled:
        problem = "keeps its variables in groups" if group is None else f"has no group '{group}'"
        raise InputError(
            f"{what} {problem}: choose from {listing(filled)} with "
            + option("group", "GROUP")
            + "."
        )
    return filled[name].to_dataset()


def ready_to_read(array: xr.DataArray, log: InputLog) -> xr.DataArray:
    """A variable with its packing undone and in chunks that fit, from a file that is whole."""
    if "source" in array.encoding:
        require_whole(array.encoding["source"])
        require_all_chunks(array, log)
    return unpacked(recut(array))


Format = Literal["netcdf", "zarr", "grib", "parquet", "workbook", "text"]
_HDF = b"\x89HDF\r\n\x1a\n"
# A bulletin's heading may come first. The eighth byte of a message is its edition.
_GRIB = re.compile(rb"GRIB.{3}[\x01\x02]", re.DOTALL)
_WIDE_TEXT = re.compile(rb"\xff\xfe|\xfe\xff|\0\0\xfe\xff|\0?(?:[\t-~]\0){8}")


def format_of(path: Path) -> Format:
    """What kind of file this is, by its content and never by its name."""
    if path.is_dir():
        return "zarr"
    try:
        with open(path, "rb") as file:
            head = file.read(4096)
    except OSError as error:
        raise InputError(f"Cannot read '{path}' ({error.strerror}): check the path.") from error
    if head.startswith(b"CDF") and head[3:4] in b"\1\2\5":
        return "netcdf"
    if any(head[offset:].startswith(_HDF) for offset in (0, 512, 1024, 2048)):
        return "netcdf"
    if _GRIB.search(head):
        return "grib"
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"PK\3\4"):
        return "workbook"
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"'{path}' is a workbook of the old kind: save it as .xlsx or CSV.")
    is_text = not re.search(rb"[\0-\x08\x0e-\x19]", head) or _WIDE_TEXT.match(head)
    has_lines = re.search(rb"[\r\n]", head) or len(head) == 4096
    if is_text and has_lines:
        return "text"
    raise InputError(
        f"Cannot read '{path}' as netCDF, GRIB, Parquet or a table of text: "
        "check that it is whole and of one of those formats."
    )
