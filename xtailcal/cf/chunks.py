"""Chunks for variables that sit in a file, so that none is ever loaded whole."""

import math
from collections.abc import Collection, Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._private import file_array, in_memory
from xtailcal.cf.roles import DISTRIBUTIONS, dims_with

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)

# Large enough that a task's overhead vanishes, small enough for many threads per gigabyte.
CHUNK_BYTES = 16 * 2**20
# A chunk of more than this many times that size is cut up, if it can be.
_OVERSIZE = 8
# A larger coordinate is data, such as strata for each case, and is no mere label.
_LARGEST_LABELS = 64 * 2**20


def on_disk(array: xr.DataArray) -> bool:
    """Whether `array` was opened without dask and is yet to be read."""
    return not in_memory(array.variable) and array.chunks is None


def is_large_on_disk(array: xr.DataArray) -> bool:
    """Whether `array` is yet to be read, and should be in chunks."""
    return on_disk(array) and array.nbytes > CHUNK_BYTES


def choose_chunks(
    array: xr.DataArray,
    whole: Collection[Hashable] = (),
    target: int | None = None,
    at_most: Mapping[Hashable, int] | None = None,
    passes: int = 1,
    splits_members: bool = False,
) -> dict[Hashable, int]:
    """Chunks of about `target` bytes that keep members together and follow the file's own.

    They are `at_most` so long, unless the file's own are longer. Each of those is read once, or in
    up to so many `passes`.
    """
    require_classic_dask()
    whole = {*whole, *([] if splits_members else dims_with(array, *DISTRIBUTIONS))}
    at_most = at_most or {}
    target = target or CHUNK_BYTES
    stored = array.encoding.get("preferred_chunks", {})
    chunks = {
        dim: max(1, size if dim in whole else min(stored.get(dim, 1), size))
        for dim, size in array.sizes.items()
    }
    for dim in array.dims:
        pieces = min(passes, math.ceil(chunks[dim] / at_most.get(dim, chunks[dim])))
        chunks[dim], passes = math.ceil(chunks[dim] / pieces), passes // pieces
    # A file chunked by member would be read whole. Better to unpack its chunks more than once.
    for dim in array.dims:
        excess = array.dtype.itemsize * math.prod(chunks.values()) / (_OVERSIZE * CHUNK_BYTES)
        if excess > 1 and dim not in whole:
            chunks[dim] = max(1, int(chunks[dim] / excess))
    for dim in reversed(array.dims):  # the last dimension is contiguous on disk
        size = max(1, array.sizes[dim])
        room = target // (array.dtype.itemsize * math.prod(chunks.values()))
        room = max(1, min(room, at_most.get(dim, size) // chunks[dim]) if dim in at_most else room)
        units = math.ceil(size / chunks[dim])
        chunks[dim] = min(size, chunks[dim] * math.ceil(units / math.ceil(units / room)))
    return chunks


def stored_lazily(array: xr.DataArray) -> bool:
    """Whether a chunked `array` comes straight from a file, and so can be read in other chunks."""
    return file_array(array.data) is not None


def reread(array: xr.DataArray, chunks: Mapping[Hashable, Any]) -> xr.DataArray:
    """`array` from its file in other chunks. Rechunking in dask would still read the old ones."""
    import dask.array

    sizes = tuple(chunks[dim] for dim in array.dims)
    meta = np.empty((0,) * array.ndim, array.dtype)
    name = f"open_dataset-{dask.base.tokenize(array.data.name, sizes)}"
    data = dask.array.from_array(file_array(array.data), sizes, name=name, meta=meta)
    return array.copy(deep=False, data=data)


def recut(array: xr.DataArray) -> xr.DataArray:
    """`array` in smaller chunks, if it comes straight from a file in chunks too large for memory.

    ``chunks={}`` makes one chunk of a whole variable that was saved without chunks.
    """
    if array.chunks is None:
        return array
    require_classic_dask()
    merged = dims_with(array, *DISTRIBUTIONS)
    sizes = (
        array.sizes[d] if d in merged else max(c) for d, c in array.variable.chunksizes.items()
    )
    is_large = array.dtype.itemsize * math.prod(sizes) > _OVERSIZE * CHUNK_BYTES
    return reread(array, choose_chunks(array)) if is_large and stored_lazily(array) else array


def streamed(array: xr.DataArray, growth: float = 1) -> xr.DataArray:
    """`array`, safe to compute with: if still on disk, read when small and chunked when not.

    `growth` is how many times as large the computation will make it.
    """
    if not on_disk(array):
        return array
    chunked = array.chunk(choose_chunks(array))
    return chunked if array.nbytes * growth > CHUNK_BYTES else chunked.compute()


def read_labels(labels: xr.DataArray) -> xr.DataArray:
    """Chunked labels in memory. They are small, so they are read here and not on a cluster."""
    return labels.compute(scheduler="synchronous")


class LabelReader:
    """Reads coordinates that are in chunks: each once, and all that are computed in one go."""

    def __init__(self, computes: bool) -> None:
        """Unless it `computes`, it reads only those that come straight from a file."""
        self._computes = computes
        self._known: dict[str, Any] = {}

    def read(self, data: Labelled) -> Labelled:
        lazy = {
            k: x
            for k, x in data.coords.variables.items()
            if x.chunks is not None and x.nbytes <= _LARGEST_LABELS
        }
        new = {x.data.name: x.data for x in lazy.values() if x.data.name not in self._known}
        in_files = {name: x for name, own in new.items() if (x := file_array(own)) is not None}
        self._known |= {name: np.asarray(x) for name, x in in_files.items()}
        if self._computes and (rest := {name: new[name] for name in new.keys() - in_files.keys()}):
            import dask

            self._known |= dask.compute(rest, scheduler="synchronous")[0]
        read = {
            k: x.copy(data=self._known[x.data.name])
            for k, x in lazy.items()
            if x.data.name in self._known
        }
        return data.assign_coords(read) if read else data


def with_coords_read(data: Labelled) -> Labelled:
    """`data` with its coordinates in memory."""
    return LabelReader(computes=True).read(data)


def chunked(dataset: xr.Dataset, share: int = 1) -> xr.Dataset:
    """`dataset` with each variable that is not yet in dask cut as its largest one would be.

    The chunks are smaller by `share`, for a file that holds only that share of the members.
    """
    plain = {name: array for name, array in dataset.data_vars.items() if array.chunks is None}
    if not plain:
        return dataset
    largest = choose_chunks(
        max(plain.values(), key=lambda array: array.nbytes), target=CHUNK_BYTES // share
    )
    cut = {}
    for name, array in plain.items():
        own = choose_chunks(array)
        cut[name] = array.chunk({dim: largest.get(dim, own[dim]) for dim in own}).variable
    return dataset.assign(cut)


def require_classic_dask() -> None:
    """dask's opt-in query planning lacks most operations, even those of xarray's own mean."""
    import dask

    if dask.config.get("array.query-planning", False):
        raise InputError(
            "dask's array.query-planning is on, and cannot run this yet: turn it off before dask "
            "is imported, as with DASK_ARRAY__QUERY_PLANNING=False."
        )


def chunked_like(other: xr.Variable, values: xr.Variable) -> xr.Variable:
    """`other` in the chunks of the `values`, if those have any."""
    if values.chunks is None:
        return other
    return other.chunk({dim: values.chunksizes.get(dim, -1) for dim in other.dims})
