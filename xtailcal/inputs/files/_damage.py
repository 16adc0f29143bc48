"""Damage that the netCDF and zarr libraries would read as zeros, and so must be looked for."""

import glob
import json
import math
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal.cf.log import InputLog

# The sizes of netCDF-3's types, by their codes from 1 on.
_TYPE_BYTES = (1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)


def require_whole(path: str | os.PathLike[str]) -> None:
    """Refuse a netCDF-3 file, of any variant, that ends before its last value."""
    if not os.path.isfile(path):
        return
    with open(path, "rb") as file:
        signature, size = file.read(4), os.path.getsize(path)
        if signature not in (b"CDF\1", b"CDF\2", b"CDF\5"):
            return
        try:
            is_whole = size >= _end_of_data(file, version=signature[3], file_size=size)
        except (EOFError, IndexError):
            is_whole = False
    if not is_whole:
        raise InputError(f"'{path}' is truncated: download or write it again.")


def _end_of_data(file: BinaryIO, version: int, file_size: int) -> int:
    """The offset after the last value, by the header as netCDF's classic format lays it out."""
    count_bytes = 8 if version == 5 else 4

    def number(n_bytes: int = count_bytes) -> int:
        if len(data := file.read(n_bytes)) < n_bytes:
            raise EOFError
        return int.from_bytes(data, "big")

    def skip(n_bytes: int) -> None:
        file.seek(min(n_bytes + -n_bytes % 4, file_size), os.SEEK_CUR)

    def named_entries() -> Iterator[None]:
        number(4)  # the tag of the list
        for _ in range(number()):
            skip(number())
            yield

    def skip_attributes() -> None:
        for _ in named_entries():
            skip(_TYPE_BYTES[number(4) - 1] * number())

    n_records = number()
    lengths = [number() for _ in named_entries()]
    skip_attributes()
    ends, of_records = [file.tell()], []
    for _ in named_entries():
        shape = [lengths[number()] for _ in range(number())]
        skip_attributes()
        # The record dimension has the length 0.
        size = _TYPE_BYTES[number(4) - 1] * math.prod(filter(None, shape))
        number()  # the stated size, which overflows for large variables
        begin = number(4 if version == 1 else 8)
        if shape[:1] == [0]:
            of_records.append((begin, size))
        else:
            ends.append(begin + size)

    is_streamed = n_records == 2 ** (8 * count_bytes) - 1
    if of_records and n_records and not is_streamed:
        padded = [size + -size % 4 * (len(of_records) > 1) for _, size in of_records]
        ends += [begin + (n_records - 1) * sum(padded) + size for begin, size in of_records]
    return max(ends)


def require_all_chunks(array: xr.DataArray, log: InputLog) -> None:
    """Refuse a zarr array on disk that lacks chunks, unless those read as missing values."""
    source = array.encoding.get("source")
    if "chunks" not in array.encoding or not isinstance(source, str) or "chunks" in log.accepted:
        return
    stores = [source] if os.path.isdir(source) else filter(os.path.isdir, glob.glob(source))
    for store in map(Path, stores):
        folder = _folder_of(str(array.name), store)
        if folder is None:
            continue
        import zarr

        stored = zarr.open_array(str(folder), mode="r")
        fill = stored.fill_value
        marks = [array.encoding.get(key) for key in ("_FillValue", "missing_value")]
        if fill is not None and (fill != fill or any(np.all(fill == mark) for mark in marks)):
            continue
        # A sharded array has a file for each shard.
        sizes = zip(stored.shape, stored.shards or stored.chunks, strict=True)
        grid = list(np.ndindex(*(math.ceil(size / chunk) for size, chunk in sizes)))
        if n_absent := sum(
            not (folder / stored.metadata.encode_chunk_key(x)).exists() for x in grid
        ):
            raise InputError(
                f"'{array.name}' in '{store}' lacks {n_absent} of its {len(grid)} chunks, "
                f"which would read as {fill or 0}: copy the store whole, or pass "
                + option("accept", "chunks")
                + " if its writer left out the chunks that hold only that value."
            )


def _folder_of(name: str, group: Path) -> Path | None:
    """That of the array `name`, in a group or in any below it."""
    if _is_array(group / name):
        return group / name
    below = sorted(path for path in group.iterdir() if path.is_dir() and not _is_array(path))
    return next(filter(None, (_folder_of(name, path) for path in below)), None)


def _is_array(folder: Path) -> bool:
    if (described := folder / "zarr.json").exists():
        return json.loads(described.read_bytes()).get("node_type") == "array"
    return (folder / ".zarray").exists()


class Snapshot:
    """The state of some files and stores, to tell later whether they have changed."""

    def __init__(self, paths: Iterable[str | os.PathLike[str]]) -> None:
        self._stamps = {os.path.abspath(path): _stamp(path) for path in paths}

    def require_unchanged(self) -> None:
        """What is cut off or removed during a run would have been read as zeros."""
        for path, stamp in self._stamps.items():
            if _stamp(path) != stamp:
                raise InputError(
                    f"'{path}' was changed, replaced or removed while it was being read: run again "
                    "once it is complete."
                )


def _stamp(path: str | os.PathLike[str]) -> tuple[int, ...] | None:
    """The sizes and times of a file, or of all files of a store together."""
    path = os.fspath(path)
    try:
        names = [os.path.join(folder, x) for folder, _, own in os.walk(path) for x in own]
        states = [(x.st_size, x.st_mtime_ns, x.st_ctime_ns) for x in map(os.stat, names or [path])]
    except OSError:
        return None
    return len(states), *map(sum, zip(*states, strict=True))
