"""Running the chunks: at once for NumPy input, as a dask graph for anything else."""

import functools
import itertools
import math
import operator
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from xtailcal._compile import archive_of
from xtailcal._types import Array
from xtailcal.arguments import Cases
from xtailcal.engine._alignment import AlignedInputs, Cuts, part_of, slices
from xtailcal.engine._batches import ChunkReader
from xtailcal.engine._boxes import Box, shape_of
from xtailcal.engine._doubts import doubts_about
from xtailcal.engine._memory import memory_limit
from xtailcal.engine._pair_sample import PairSampler
from xtailcal.engine._quality_check import QualityCheck
from xtailcal.engine._reducer import PartialSums, Reducer, StatisticSet, case_values
from xtailcal.engine._statistic import PerCase
from xtailcal.engine._tiling import Tiling, plan_tiles
from xtailcal.inputs import PairingDoubts, QualityFlags

# One thread is fastest with batches that fit its cache. Several threads wait for the GIL between
# kernels, which matters less the larger the batches are.
_BATCH_BYTES, _THREADED_BATCH_BYTES = 12 * 2**20, 96 * 2**20
_MERGED_AT_ONCE = 4

Index = tuple[int, ...]
Signs = tuple[QualityFlags, PairingDoubts]


def reduce_cases(
    cases: Cases,
    inputs: AlignedInputs,
    statistic_sets: Sequence[StatisticSet],
    seeks_rounding: bool,
    checks_pairing: bool,
) -> tuple[dict[str, Any], Signs]:
    """Each output, along (model, *kept, *strata, threshold, *its own), and any signs of trouble.

    Both hold dask arrays if the inputs are lazy.
    """
    kept = inputs.reader.kept
    pooled = math.prod(size for axis, size in enumerate(inputs.shape) if axis not in kept)
    tiling = plan_tiles(cases, inputs, statistic_sets, pooled)
    reducer = Reducer(
        reader=inputs.reader,
        statistic_sets=statistic_sets,
        quality_check=QualityCheck.of(cases, inputs, seeks_rounding, checks_pairing),
        cases_per_series=pooled // math.prod(inputs.reader.group_sizes),
        batch_bytes=_THREADED_BATCH_BYTES if inputs.unread else _BATCH_BYTES,
        limit=memory_limit(),
    )
    if not inputs.unread:
        return _reduce_in_memory(reducer, inputs, tiling)
    outputs, found = _reduce_lazily(reducer, inputs, tiling)
    if not inputs.lazy:
        outputs, found = dask.compute(outputs, found)
    n_flags = len(QualityFlags._fields)
    return outputs, (QualityFlags(*found[:n_flags]), PairingDoubts(*found[n_flags:]))


def _boxes_by_index(cuts: Cuts) -> dict[Index, Box]:
    """The box of each chunk, by its index along each axis."""
    pieces = [list(enumerate(slices(sizes))) for sizes in cuts]
    return {
        tuple(i for i, _ in piece): tuple(cut for _, cut in piece)
        for piece in itertools.product(*pieces)
    }


def _outputs(reducer: Reducer) -> Iterator[tuple[str, type, tuple[int, ...]]]:
    """Each output's name, dtype and axes after the kept ones."""
    for statistic_set in reducer.statistic_sets:
        for name in statistic_set.outputs:
            shape = *reducer.reader.group_sizes, *statistic_set.shape(name)
            yield name, statistic_set.variable(name).dtype, shape


def _reduce_in_memory(
    reducer: Reducer, inputs: AlignedInputs, tiling: Tiling
) -> tuple[dict[str, Any], Signs]:
    """Sum and finish one tile after another, without a graph."""
    reader, arrays = inputs.reader, list(inputs.arrays(None).values())
    cells = len(reader.models), *(inputs.shape[axis] for axis in reader.kept)
    outputs: dict[str, Array] = {
        name: np.empty((*cells, *shape), dtype) for name, dtype, shape in _outputs(reducer)
    }
    whole = tuple(slice(0, size) for size in inputs.shape)
    so_far: list[PartialSums] = []
    for box in _boxes_by_index(tiling.tiles).values():
        partial = reducer.partial_sums([part_of(reader, arrays, whole, box)])
        place = tuple(box[axis] for axis in reader.kept)
        for name, values in reducer.finish(partial, shape_of(place)).items():
            outputs[name][:, *place] = values
        so_far = [reducer.merge([*so_far, partial.across_tiles])]
    return outputs | reducer.finish_archive(so_far[0]), _quality_flags(reducer, so_far[0])


class _Graph:
    """Tasks on the chunks of the inputs. A task's constants are bound to its function."""

    def __init__(self, inputs: AlignedInputs, cuts: Cuts) -> None:
        self.reader, self.arrays = inputs.reader, inputs.arrays(cuts)
        self.boxes = _boxes_by_index(cuts)
        self.tasks: dict[Any, Any] = {}
        self._token = uuid.uuid4().hex

    def add(self, label: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Add a task, and give its key."""
        key = f"{label}-{self._token}", len(self.tasks)
        self.tasks[key] = function, *arguments
        return key

    def chunk(self, index: Index) -> list[Any]:
        """The keys of each input's part of a chunk. One that all chunks share is its own key."""
        keys = []
        for key, array in self.arrays.items():
            layout = self.reader.layouts[key]
            own = [index[axis] for axis in layout.axes]
            if layout.core is not None:
                own.insert(layout.core, 0)
            keys.append((array.name, *own) if dask.is_dask_collection(array) else array)
        return keys

    def merged(self, label: str, merge: Callable[..., Any], keys: list[Any]) -> Any:
        """Add a tree of tasks that `merge` the results of `keys`, and give the key of its root."""
        while len(keys) > 1:
            groups = _grouped(keys, _MERGED_AT_ONCE)
            keys = [self.add(label, merge, group) if group[1:] else group[0] for group in groups]
        return keys[0]

    @functools.cached_property
    def _shared(self) -> HighLevelGraph:
        lazy = [array for array in self.arrays.values() if dask.is_dask_collection(array)]
        return HighLevelGraph.from_collections(f"tailcal-{self._token}", self.tasks, lazy)

    def array(self, label: str, tasks: dict[Index, Any], chunks: Cuts, dtype: type) -> da.Array:
        """A dask array with a task for each of its chunks. No task may be added after this."""
        name, shared = f"{label}-{self._token}", self._shared
        graph = HighLevelGraph(
            {**shared.layers, name: {(name, *index): task for index, task in tasks.items()}},
            {**shared.dependencies, name: set(shared.layers)},
        )
        return da.Array(graph, name, tuple(chunks), meta=np.empty((0,) * len(chunks), dtype))


def _grouped(items: list[Any], size: int) -> list[list[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _reduce_lazily(
    reducer: Reducer, inputs: AlignedInputs, tiling: Tiling
) -> tuple[dict[str, Any], list[Any]]:
    """Build the graph: sum each group of chunks, merge the sums of a tile, and finish them.

    Beside the outputs it gives an array for each field of the `Signs`.
    """
    graph, kept = _Graph(inputs, tiling.chunks), inputs.reader.kept
    # For each axis, the chunk that each of the tiles' pieces lies in.
    owners = [
        np.searchsorted(np.cumsum(chunks), np.cumsum(tiles)).tolist()
        for chunks, tiles in zip(tiling.chunks, tiling.tiles, strict=True)
    ]
    parts: dict[Index, list[tuple[Index, Box]]] = {}
    for index, box in _boxes_by_index(tiling.tiles).items():
        chunk = tuple(owner[i] for owner, i in zip(owners, index, strict=True))
        parts.setdefault(tuple(index[axis] for axis in kept), []).append((chunk, box))

    finished, rests = {}, []
    for place, pieces in parts.items():
        partials = []
        pieces.sort(key=lambda piece: [piece[0][axis] for axis in inputs.table_axes])
        for group in _grouped(pieces, tiling.chunks_per_task):
            boxes = [(graph.boxes[chunk], box) for chunk, box in group]
            chunks = [graph.chunk(chunk) for chunk, _ in group]
            partials.append(
                graph.add("sum", functools.partial(_partial_sums, reducer, boxes), chunks)
            )
        partial = graph.merged("merge", reducer.merge, partials)
        places = shape_of(tuple(pieces[0][1][axis] for axis in kept))
        finished[place] = graph.add("finish", functools.partial(_finish, reducer, places), partial)
        rests.append(graph.add("rest", operator.itemgetter(1), finished[place]))
    of_all_tiles = graph.merged("merge_tiles", reducer.merge, rests)
    quality_flags = graph.add(
        "quality_flags", functools.partial(_quality_flags, reducer), of_all_tiles
    )
    of_archive = graph.add("finish_archive", reducer.finish_archive, of_all_tiles)

    outputs = {}
    for statistic in (each for own in reducer.statistic_sets for each in own.over_archive):
        whole: Cuts = [(size,) for size in statistic.sizes.values()]
        for name, variable in statistic.variables.items():
            task = operator.itemgetter(name), of_archive
            outputs[name] = graph.array(name, {(0,) * len(whole): task}, whole, variable.dtype)
    for name, dtype, shape in _outputs(reducer):
        pick = functools.partial(_pick, name)
        # One chunk waits for the quality flags, so that computing any variable gives their warning.
        tasks = {
            (0, *place, *[0] * len(shape)): (pick, key, None if any(place) else quality_flags)
            for place, key in finished.items()
        }
        cuts = [(len(inputs.reader.models),), *(tiling.tiles[axis] for axis in kept)]
        outputs[name] = graph.array(name, tasks, cuts + [(size,) for size in shape], dtype)
    found = [
        graph.array(f"sign_{i}", {(): (functools.partial(_field, i), quality_flags)}, [], float)
        for i in range(len(QualityFlags._fields) + len(PairingDoubts._fields))
    ]
    return outputs, found


def _partial_sums(
    reducer: Reducer, boxes: list[tuple[Box, Box]], chunks: list[list[Array]]
) -> PartialSums:
    pairs = zip(chunks, boxes, strict=True)
    return reducer.partial_sums([part_of(reducer.reader, arrays, *box) for arrays, box in pairs])


def _finish(reducer: Reducer, places: Sequence[int], partial: PartialSums) -> tuple[Any, Any]:
    return reducer.finish(partial, places), partial.across_tiles


def _quality_flags(reducer: Reducer, partial: PartialSums) -> Signs:
    return reducer.quality_check.flags(partial.seen), reducer.quality_check.doubts(partial.seen)


def _pick(name: str, finished: tuple[dict[str, Array], Any], _: Signs | None) -> Array:
    return finished[0][name]


def _field(number: int, signs: Signs) -> Array:
    return np.array([*signs[0], *signs[1]][number], float)


def doubts_of(cases: Cases) -> PairingDoubts:
    """What a pass would say of the pairing, from reading its sample alone."""
    dims = AlignedInputs(cases, []).dims
    sampler = PairSampler.of(cases, dims)
    for dim, rows in zip(dims, sampler.picks, strict=True):
        cases = cases.along(dim, rows)
    inputs = AlignedInputs(cases, [])
    (arrays,) = dask.compute(inputs.arrays(None))
    rows_of_all = tuple(np.arange(len(rows)) for rows in sampler.picks)
    piece = sampler.piece(rows_of_all, rows_of_all, arrays, inputs.reader.layouts)
    return doubts_about(*sampler.arranged([piece]), sampler.hours_apart)


def map_cases(inputs: AlignedInputs, n_thresholds: int, wanted: PerCase) -> Any:
    """(model, *cases, threshold): what is wanted of each case."""
    if not inputs.unread:
        whole = tuple(slice(0, size) for size in inputs.shape)
        arrays = list(inputs.arrays(None).values())
        return _case_values(inputs.reader, whole, n_thresholds, wanted, _BATCH_BYTES, arrays)
    cuts = inputs.cuts()
    graph, tasks = _Graph(inputs, cuts), {}
    for index, box in graph.boxes.items():
        settings = inputs.reader, box, n_thresholds, wanted, _THREADED_BATCH_BYTES
        tasks[0, *index, 0] = functools.partial(_case_values, *settings), graph.chunk(index)
    cuts = [(len(inputs.reader.models),), *cuts, (n_thresholds,)]
    result = graph.array("judge", tasks, cuts, np.float64)
    return result if inputs.lazy else result.compute()


def _case_values(
    reader: ChunkReader,
    box: Box,
    n_thresholds: int,
    wanted: PerCase,
    batch_bytes: int,
    arrays: list[Array],
) -> Array:
    chunk = part_of(reader, arrays, box, box)
    with archive_of(reader.n_values):
        return case_values(reader, chunk, n_thresholds, wanted, batch_bytes)
