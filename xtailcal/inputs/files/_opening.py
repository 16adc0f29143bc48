"""Opening netCDF files, zarr stores and globs of them, with damage caught up front."""

import functools
import glob
import os
import warnings
from collections.abc import Hashable
from pathlib import Path

import xarray as xr

from xtailcal._errors import InputError
from xtailcal.inputs.cf._roles import TIMES, coord_with, dims_with, role
from xtailcal.inputs.cf._storage import unpacked
from xtailcal.inputs.files._chunks import CHUNK_BYTES, choose_chunks, recut


def expand(pattern: str | os.PathLike[str]) -> list[Path]:
    """The files that a path or a glob names."""
    text = os.path.expanduser(pattern)
    paths = [text] if os.path.exists(text) else sorted(glob.glob(text, recursive=True))
    if not paths:
        raise InputError(f"No file matches '{text}': check the path.")
    return [Path(path) for path in paths]


def open_files(pattern: str | os.PathLike[str]) -> xr.Dataset:
    """One dataset from a path or a glob. No forecast or observation values are read."""
    parts = [_open(path) for path in expand(pattern)]
    if len(parts) == 1:
        return parts[0]
    members = [coord_with(part, "member") for part in parts]
    share = len({coord.values.tobytes() for coord in members if coord is not None}) or 1
    try:
        combined = xr.combine_by_coords(
            _with_dims_to_join([chunked(part, share) for part in parts]),
            data_vars="minimal",
            coords="minimal",
            compat="override",
            join="exact",
            combine_attrs="override",
        )
        _require_consistent(parts, combined)
    except ValueError as error:
        raise InputError(
            f"The files '{pattern}' do not join into one archive ({str(error).rstrip('.')}): "
            "narrow the pattern, or combine them with xarray first."
        ) from error
    assert isinstance(combined, xr.Dataset)
    for variable in combined.data_vars.values():
        variable.encoding["source"] = str(pattern)
    combined.set_close(functools.partial(_close_all, parts))
    return combined


def _close_all(parts: list[xr.Dataset]) -> None:
    for part in parts:
        part.close()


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


def require_whole(path: str | os.PathLike[str]) -> None:
    """Refuse a cut-off netCDF-3 file, whose lost part the netCDF library would read as zeros."""
    if not os.path.isfile(path):
        return
    with open(path, "rb") as file:
        signature = file.read(4)
    if not signature.startswith(b"CDF"):
        return
    try:
        if signature == b"CDF\x05":  # SciPy cannot read this variant
            with xr.open_dataset(path, decode_cf=False) as raw:
                whole = os.path.getsize(path) > raw.nbytes
        else:
            from scipy.io import netcdf_file

            with warnings.catch_warnings(action="ignore"), open(path, "rb") as file:
                netcdf_file(file, mmap=True).close()
            whole = True
    except (ValueError, TypeError, IndexError, OSError):
        whole = False
    if not whole:
        raise InputError(f"'{path}' is truncated: download or write it again.")


def _open(path: Path) -> xr.Dataset:
    try:
        require_whole(path)
        with warnings.catch_warnings(action="ignore"):  # remarks on metadata, for other readers
            dataset = xr.open_dataset(path, engine="zarr" if path.is_dir() else "netcdf4")
    except InputError:
        raise
    except (OSError, ValueError, ImportError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or str(error).splitlines()[0].rstrip(".")
        kind = "a zarr store (which needs xtailcal[zarr])" if path.is_dir() else "netCDF"
        raise InputError(
            f"Cannot read '{path}' as {kind} ({cause}): check that it is whole and of that format."
        ) from error
    for variable in dataset.data_vars.values():
        variable.encoding.setdefault("source", str(path))
    return dataset


def _with_dims_to_join(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Files of one start, lead, member or station hold it as a scalar; make it a dimension."""
    first = parts[0]
    varying: list[Hashable] = [
        name
        for name, coord in first.coords.items()
        if coord.ndim == 0
        and any(not coord.variable.equals(part.variables.get(str(name))) for part in parts)
    ]
    dims = [name for name in varying if role(first, name) in ("start", "lead", "member", "station")]
    if not dims_with(first, *TIMES) and not any(role(first, name) == "start" for name in dims):
        time = coord_with(first, "time")
        if time is not None and time.name in varying and coord_with(first, "start") is None:
            dims.append(time.name)
    dims = dims or varying[:1]
    if not dims:
        return parts
    # Valid times follow from start and lead. Other scalars that vary go with the new dimension.
    stale = [name for name in first.coords if role(first, name) in ("valid", "time")]
    stale = [name for name in stale if name not in dims and name not in first.dims]
    along = [name for name in varying if name not in dims and name not in stale]
    return [
        part.drop_vars(stale).reset_coords(along).expand_dims(dims).set_coords(along)
        for part in parts
    ]


def _require_consistent(parts: list[xr.Dataset], combined: xr.Dataset | xr.DataArray) -> None:
    """Joining keeps the first file's attributes, and the first of two files that overlap."""
    for name, array in combined.data_vars.items():
        pieces = [part[name] for part in parts if name in part]
        if len({str(piece.attrs.get("units")) for piece in pieces}) > 1:
            raise ValueError(f"'{name}' is not in the same units in all of them")
        if dims_with(array, *TIMES) and sum(piece.size for piece in pieces) != array.size:
            raise ValueError(f"more than one of them holds the same cases of '{name}'")


def checked(array: xr.DataArray) -> xr.DataArray:
    """A variable with its packing undone and in chunks that fit, from a file that is whole."""
    if "source" in array.encoding:
        require_whole(array.encoding["source"])
    return unpacked(recut(array))
