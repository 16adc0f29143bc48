"""Running the chunks: at once for NumPy input, as a dask graph for chunked input."""

import functools
import math
import operator
import uuid
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xtailcal._types import Array
from xtailcal.engine._accumulate import tally_chunk
from xtailcal.engine._cases import Cases
from xtailcal.engine._chunk import OBS, WEIGHTS, Job, Key, score_chunk
from xtailcal.engine._slabs import Layout
from xtailcal.engine._tally import Request, Tally
from xtailcal.forecasts._base import Kind
from xtailcal.inputs._chunks import choose_chunks, on_disk
from xtailcal.inputs._roles import canonical_rank
from xtailcal.inputs._storage import Storage
from xtailcal.inputs._thresholds import Thresholds
from xtailcal.inputs._variables import Field

# One thread is fastest with slabs that fit its cache. Several threads wait for the GIL between
# kernels, which matters less the larger the slabs are.
_SLAB_BYTES, _THREADED_SLAB_BYTES = 12 * 2**20, 96 * 2**20

Part = tuple[Thresholds, Request]
# Takes one tally per part. Gives, for each output, an array of shape (cell, ...).
Finalise = Callable[[list[Tally]], dict[str, Array]]


class Output(NamedTuple):
    shape: tuple[int, ...]  # after the models, the kept dimensions and the strata
    dtype: type


@dataclass(frozen=True)
class Plan:
    """The inputs, with their axes in one order and their chunks made alike."""

    job: Job
    dims: list[Hashable]
    arrays: list[Any]
    indices: list[tuple[int, ...]]  # of each array's axes: a case axis, or a number of its own
    chunks: list[tuple[int, ...]] | None  # None if all is in memory
    lazy: bool  # whether the user gave chunked input, and so expects a lazy result


def plan(cases: Cases, parts: Sequence[Part]) -> Plan:
    fields = _fields(cases, parts)
    # The largest input sets the order and the chunks, so that it is never moved.
    by_size = sorted(fields.values(), key=lambda field: -field.array.nbytes)
    dims = list(by_size[0].case_dims)
    dims = [dim for dim in cases.sizes if dim not in dims] + dims
    lazy = any(field.array.chunks is not None for field in by_size)
    chunks = None
    if lazy or any(on_disk(field.array) for field in by_size):
        chunks = _common_chunks(by_size, dims, cases.sizes)

    layouts, arrays, indices = {}, [], []
    for number, (key, field) in enumerate(fields.items()):
        own = [dim for dim in dims if dim in field.case_dims]
        axes, core = tuple(dims.index(dim) for dim in own), None
        index = list(axes)
        if field.core is not None:
            core = field.array.dims.index(field.core)
            own.insert(core, field.core)
            index.insert(core, len(dims) + 2 + number)
        variable = field.array.variable
        if chunks is not None:
            cuts = {dim: -1 if dim == field.core else chunks[dims.index(dim)] for dim in own}
            variable = _chunked(variable, cuts)
        layouts[key] = Layout(
            axes, core, None if key.role in ("strata", "blocks") else field.storage
        )
        arrays.append(variable.transpose(*own).data)
        indices.append(tuple(index))
    for axis, dim in enumerate(dims):
        size = cases.sizes[dim]
        arrays.append(
            np.arange(size) if chunks is None else da.arange(size, chunks=(chunks[axis],))
        )
        indices.append((axis,))

    labelled = xr.Dataset(coords={d: cases.coords[d].variable for d in dims if d in cases.coords})
    numbering = sorted(dims, key=lambda dim: canonical_rank(labelled, dim))
    job = Job(
        layouts,
        [model.build for model in cases.models],
        [request for _, request in parts],
        [thresholds.size for thresholds, _ in parts],
        [math.prod(cases.sizes[d] for d in numbering[numbering.index(dim) + 1 :]) for dim in dims],
        [dims.index(dim) for dim in cases.kept],
        [stratum.labels.size for stratum in cases.strata],
        bool(cases.blocks),
        any(model.kind == Kind.POINTS for model in cases.models),
        cases.sign,
        cases.seed,
        _SLAB_BYTES if chunks is None else _THREADED_SLAB_BYTES,
    )
    return Plan(job, dims, arrays, indices, chunks, lazy)


def _fields(cases: Cases, parts: Sequence[Part]) -> dict[Key, Field]:
    fields = {OBS: cases.obs}
    for m, model in enumerate(cases.models):
        fields |= {Key("model", m, name): field for name, field in model.fields.items()}
    fields |= {Key("thresholds", i): thresholds.field for i, (thresholds, _) in enumerate(parts)}
    fields |= {Key("strata", i): Field(s.codes, Storage()) for i, s in enumerate(cases.strata)}
    stride = 1
    for i, (dim, (_, codes)) in enumerate(cases.blocks.items()):
        fields[Key("blocks", i)] = Field(xr.DataArray(codes * stride, dims=[dim]), Storage())
        stride *= int(codes.max()) + 1
    return fields | ({} if cases.weights is None else {WEIGHTS: cases.weights})


def _common_chunks(
    by_size: list[Field], dims: list[Hashable], sizes: dict[Hashable, int]
) -> list[tuple[int, ...]]:
    chosen: dict[Hashable, Any] = {}
    for field in by_size:
        if field.array.chunks is not None:
            chosen = dict(field.array.variable.chunksizes) | chosen
        elif on_disk(field.array):
            chosen = choose_chunks(field.array, whole=[field.core]) | chosen
    return [da.core.normalize_chunks((chosen.get(dim, -1),), (sizes[dim],))[0] for dim in dims]


def _chunked(variable: xr.Variable, chunks: dict[Hashable, Any]) -> xr.Variable:
    if variable.chunks is not None:
        return variable.chunk(chunks)
    # A name of our own spares dask from hashing the values.
    return variable.to_base_variable().chunk(chunks, name=f"input-{uuid.uuid4().hex}")


def _blockwise(
    function: Callable[..., Any], index: Sequence[int], *pairs: Any, **options: Any
) -> Any:
    label = options.pop("label")
    return da.blockwise(
        function,
        tuple(index),
        *pairs,
        name=f"{label}-{uuid.uuid4().hex}",
        align_arrays=False,
        meta=np.empty((0,) * len(index), options["dtype"]),
        **options,
    )


def _over_chunks(
    function: Callable[..., Any], plan: Plan, index: Sequence[int], **options: Any
) -> Any:
    pairs = [x for pair in zip(plan.arrays, plan.indices, strict=True) for x in pair]
    # Core axes have one chunk each, so that there is nothing to concatenate.
    return _blockwise(functools.partial(_unwrap, function, plan.job), index, *pairs, **options)


def _unwrap(function: Callable[..., Any], job: Job, *blocks: Any) -> Any:
    return function(job, *(np.asarray(b[0] if isinstance(b, list) else b) for b in blocks))


def map_cases(plan: Plan) -> Any:
    """One value for each model, case and threshold, in that order of axes."""
    if plan.chunks is None:
        return score_chunk(plan.job, *plan.arrays)
    n = len(plan.dims)
    new_axes = {n: len(plan.job.builds), n + 1: plan.job.n_thresholds[0]}
    result = _over_chunks(
        score_chunk, plan, [n, *range(n), n + 1], new_axes=new_axes, dtype=np.float64, label="score"
    )
    return result if plan.lazy else result.compute()


def reduce_cases(plan: Plan, finalise: Finalise, outputs: dict[str, Output]) -> dict[str, Any]:
    """Each output, with the axes (model, *kept, *strata, *its own)."""
    job = plan.job
    finish = functools.partial(_finish, finalise, outputs, job)
    if plan.chunks is None:
        return finish(
            tally_chunk(job, *plan.arrays), *(plan.arrays[len(job.layouts) + k] for k in job.kept)
        )

    axes = range(len(plan.dims))
    tallies = _over_chunks(
        _tally_boxed, plan, axes, dtype=object, label="tally", adjust_chunks=dict.fromkeys(axes, 1)
    )
    pooled = tuple(axis for axis in axes if axis not in job.kept)
    if any(tallies.numblocks[axis] > 1 for axis in pooled):
        tallies = da.reduction(
            tallies, _combine, _combine, axis=pooled, keepdims=True, concatenate=False,
            split_every=8, dtype=object, meta=tallies._meta, name="combine",
        )  # fmt: skip
    positions = [x for k in job.kept for x in (plan.arrays[len(job.layouts) + k], (k,))]
    finished = _blockwise(
        functools.partial(_finish_boxed, finish), job.kept, tallies, tuple(axes), *positions,
        dtype=object, label="finalise", adjust_chunks={k: plan.chunks[k] for k in job.kept},
    )  # fmt: skip

    results = {}
    for name, (shape, dtype) in outputs.items():
        new_axes = dict(enumerate([len(job.builds), *job.group_sizes, *shape], start=len(axes)))
        model, *own = new_axes
        results[name] = _blockwise(
            operator.itemgetter(name), [model, *job.kept, *own], finished, tuple(job.kept),
            new_axes=new_axes, dtype=dtype, label=name,
        )  # fmt: skip
    return results if plan.lazy else dask.compute(results)[0]


class _Boxed:
    """A chunk's tallies, in a wrapper that dask does not take for a list of chunks."""

    def __init__(self, tallies: list[Tally]) -> None:
        self.tallies = tallies

    def __add__(self, other: "_Boxed") -> "_Boxed":
        return _Boxed([a + b for a, b in zip(self.tallies, other.tallies, strict=True)])

    def __sizeof__(self) -> int:
        return sum(tally.__sizeof__() for tally in self.tallies)


def _tally_boxed(job: Job, *arrays: Array) -> _Boxed:
    return _Boxed(tally_chunk(job, *arrays))


def _combine(nested: Any, **_: Any) -> Any:
    if isinstance(nested, list):
        return functools.reduce(operator.add, map(_combine, nested))
    return nested


def _finish_boxed(finish: Callable[..., Any], nested: Any, *positions: Array) -> dict[str, Array]:
    return finish(_combine(nested).tallies, *positions)


def _finish(
    finalise: Finalise,
    outputs: dict[str, Output],
    job: Job,
    tallies: list[Tally],
    *positions: Array,
) -> dict[str, Array]:
    with np.errstate(all="ignore"):
        results = finalise(tallies)
    cells = (len(job.builds), *map(len, positions), *job.group_sizes)
    return {
        name: results[name].reshape(*cells, *shape).astype(dtype, copy=False)
        for name, (shape, dtype) in outputs.items()
    }
