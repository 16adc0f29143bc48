"""The inputs of a call with their axes in one order, and cut into the same chunks."""

import itertools
import math
import uuid
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xtailcal._private import in_memory
from xtailcal.arguments import Cases, Thresholds
from xtailcal.cf.chunks import choose_chunks, reread, stored_lazily
from xtailcal.cf.storage import Storage
from xtailcal.engine._batches import OBS, WEIGHTS, Chunk, ChunkReader, InputKey
from xtailcal.engine._boxes import Box, Layout
from xtailcal.forecasts import Field

# For each axis of the cases, the sizes of its pieces.
Cuts = list[tuple[int, ...]]
# The roles of inputs that are whole numbers, and are read as they are.
_CODES = ("strata", "blocks", "numbers", "labels", "threshold rows")
# A case takes about as much work at each threshold as it does to read so many members.
_VALUES_PER_PAIR = 10


class AlignedInputs:
    """All fields of a call, and how a worker is to read them."""

    def __init__(self, cases: Cases, thresholds: Sequence[Thresholds]) -> None:
        self.fields = _fields(cases, thresholds)
        # The largest input sets the order and the chunks, so that it is never moved.
        tables = {id(each.field) for each in thresholds if each.rows}
        by_size = sorted(self.fields.values(), key=lambda x: (id(x) in tables, -x.array.nbytes))
        self.dims = [dim for dim in cases.sizes if dim not in by_size[0].case_dims]
        self.dims += by_size[0].case_dims
        self.shape = [cases.sizes[dim] for dim in self.dims]
        # Along these, chunks are best taken one after another, so that each table can be let go.
        of_tables = {dim for each in thresholds if each.rows for dim in each.field.case_dims}
        self.table_axes = [axis for axis, dim in enumerate(self.dims) if dim in of_tables]
        self.unread = [field for field in by_size if not in_memory(field.array.variable)]
        # The user who gave chunked input expects a lazy result.
        self.lazy = any(field.array.chunks is not None for field in self.unread)

        labels = {dim: cases.coords[dim].variable for dim in self.dims if dim in cases.coords}
        self.labelled = xr.Dataset(coords=labels)
        numbering = cases.numbered_dims
        n_pairs = math.prod(self.shape) * sum(math.prod(x.sizes.values()) for x in thresholds)
        self.reader = ChunkReader(
            layouts={key: self._layout(key, field) for key, field in self.fields.items()},
            models=[model.build for model in cases.models],
            strides=[
                math.prod(cases.sizes[d] for d in numbering[numbering.index(dim) + 1 :])
                for dim in self.dims
            ],
            kept=[self.dims.index(dim) for dim in cases.kept],
            group_sizes=[stratum.labels.size for stratum in cases.strata],
            sign=cases.sign,
            seed=cases.seed,
            n_values=sum(field.array.size for field in self.fields.values())
            + _VALUES_PER_PAIR * n_pairs,
            has_only_ensembles=all(model.kind.is_ensemble for model in cases.models),
            random_models=[m for m, model in enumerate(cases.models) if model.is_random],
        )

    def _layout(self, key: InputKey, field: Field) -> Layout:
        return Layout(
            axes=tuple(axis for axis, dim in enumerate(self.dims) if dim in field.case_dims),
            core=None if field.core is None else field.array.dims.index(field.core),
            storage=None if key.role in _CODES else field.storage,
        )

    def cuts(self, tile: Mapping[Hashable, int] | None = None, passes: int = 1) -> Cuts:
        """The chunks to read. Files are cut to the sizes of `tile` as far as their storage allows,
        which is further if each of their own chunks may be read in several `passes`.
        """
        chosen: dict[Hashable, Any] = {}
        for field in self.unread:
            array = field.array
            own: Mapping[Hashable, Any] = array.variable.chunksizes
            is_wide = any(max(own[dim]) > size for dim, size in (tile or {}).items() if dim in own)
            if array.chunks is None or (is_wide and stored_lazily(array)):
                own = choose_chunks(array, whole=[field.core], at_most=tile, passes=passes)
            chosen = dict(own) | chosen
        sizes = tuple(chosen.get(dim, (tile or {}).get(dim, -1)) for dim in self.dims)
        cuts = da.core.normalize_chunks(sizes, tuple(self.shape)) if sizes else ()
        return [tuple(size for size in axis if size) for axis in cuts]

    def arrays(self, cuts: Cuts | None) -> dict[InputKey, Any]:
        """Each input with its axes as its layout says: in dask, if `cuts` are given."""
        arrays = {}
        for key, field in self.fields.items():
            layout, variable = self.reader.layouts[key], field.array.variable
            sizes: list[tuple[Hashable, Any]] = [
                (self.dims[axis], cuts and cuts[axis]) for axis in layout.axes
            ]
            if layout.core is not None:
                sizes.insert(layout.core, (field.core, -1))
            if cuts is not None and (layout.axes or not in_memory(variable)):
                variable = _chunked(field.array, dict(sizes))
            dims = tuple(dim for dim, _ in sizes)
            arrays[key] = (variable if variable.dims == dims else variable.transpose(*dims)).data
        return arrays

    def bytes_per_case(self) -> float:
        """How much must be read for each case."""
        return sum(field.array.nbytes for field in self.unread) / math.prod(self.shape)


def _fields(cases: Cases, thresholds: Sequence[Thresholds]) -> dict[InputKey, Field]:
    """Every input by its key. Strata, blocks and the cases' numbers travel as fields of codes."""
    fields = {OBS: cases.obs}
    for m, model in enumerate(cases.models):
        fields |= {InputKey("model", m, name): field for name, field in model.fields.items()}
    fields |= {InputKey("thresholds", i): each.field for i, each in enumerate(thresholds)}
    fields |= {InputKey("threshold rows", i): x.rows for i, x in enumerate(thresholds) if x.rows}
    fields |= {InputKey("strata", i): Field(s.codes, Storage()) for i, s in enumerate(cases.strata)}
    for i, (dim, numbers) in enumerate(cases.numbers.items()):
        fields[InputKey("numbers", i)] = Field(xr.DataArray(numbers, dims=[dim]), Storage())
    for name, labels in cases.labels.items():
        fields[InputKey("labels", 0, name)] = Field(xr.DataArray(labels), Storage())
    stride = 1
    for i, (dim, blocking) in enumerate(cases.blocks.items()):
        codes = blocking.codes
        fields[InputKey("blocks", i)] = Field(xr.DataArray(codes * stride, dims=[dim]), Storage())
        stride *= int(codes.max()) + 1
    return fields | ({} if cases.weights is None else {WEIGHTS: cases.weights})


def _chunked(array: xr.DataArray, sizes: dict[Hashable, Any]) -> xr.Variable:
    """`array` in dask, in chunks of these sizes. -1 stands for a whole dimension."""
    wanted = {dim: (array.sizes[dim],) if size == -1 else size for dim, size in sizes.items()}
    if array.chunks is not None and dict(array.variable.chunksizes) == wanted:
        return array.variable
    if array.chunks is not None and stored_lazily(array):
        return reread(array, wanted).variable
    # A name of our own spares dask from hashing values that are in memory.
    return array.variable.to_base_variable().chunk(wanted, name=f"input-{uuid.uuid4().hex}")


def slices(sizes: Sequence[int]) -> list[slice]:
    """The slices of pieces of these sizes, laid end to end."""
    ends = list(itertools.accumulate(sizes))
    return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]


def part_of(reader: ChunkReader, arrays: Sequence[Any], held: Box, wanted: Box) -> Chunk:
    """The cases of `wanted`, from arrays that hold those of `held`. Nothing is copied."""
    parts = {}
    for (key, layout), array in zip(reader.layouts.items(), arrays, strict=True):
        index: list[Any] = [
            slice(wanted[axis].start - held[axis].start, wanted[axis].stop - held[axis].start)
            for axis in layout.axes
        ]
        if layout.core is not None:
            index.insert(layout.core, slice(None))
        parts[key] = np.asarray(array)[(*index, ...)]
    return Chunk(parts, wanted)
