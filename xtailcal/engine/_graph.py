"""Running the chunks: at once for NumPy input, as a dask graph for chunked input."""

import functools
import itertools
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

from xtailcal._private import in_memory
from xtailcal._types import Array
from xtailcal.arguments._cases import Cases
from xtailcal.arguments._thresholds import Thresholds
from xtailcal.engine._accumulate import screen_chunk, tally_chunk
from xtailcal.engine._chunk import OBS, WEIGHTS, Job, Key, score_chunk
from xtailcal.engine._screening import Seen, Watched, judge
from xtailcal.engine._slabs import Layout
from xtailcal.engine._tally import Request, Tally
from xtailcal.forecasts._base import Kind
from xtailcal.forecasts._source import Field
from xtailcal.inputs._findings import Findings
from xtailcal.inputs._suspects import Suspects
from xtailcal.inputs.cf._roles import canonical_rank, dims_with
from xtailcal.inputs.cf._storage import CONVERTED, Storage
from xtailcal.inputs.cf._units import Conversion
from xtailcal.inputs.files._chunks import choose_chunks

# One thread is fastest with slabs that fit its cache. Several threads wait for the GIL between
# kernels, which matters less the larger the slabs are.
_SLAB_BYTES, _THREADED_SLAB_BYTES = 12 * 2**20, 96 * 2**20

Part = tuple[Thresholds, Request]
# Takes one tally per part. Gives, for each output, an array of shape (cell, ...).
Finalise = Callable[[list[Tally]], dict[str, Array]]


class Output(NamedTuple):
    shape: tuple[int, ...]  # after the models, the kept dimensions and the strata
    dtype: type


class Input(NamedTuple):
    """An argument pair of `dask.array.blockwise`."""

    data: Any
    # For each axis, its axis of the cases or a number of its own. None if all tasks take it whole.
    axes: tuple[int, ...] | None


@dataclass(frozen=True)
class Plan:
    """The inputs, with their axes in one order and their chunks made alike."""

    job: Job
    dims: list[Hashable]
    inputs: list[Input]  # in the order of the job's layouts, and then each axis' positions
    chunks: list[tuple[int, ...]] | None  # None if all is in memory
    lazy: bool  # whether the user gave chunked input, and so expects a lazy result
    suspects: Callable[[list[Seen]], Suspects]  # which also warns of them

    def run(self, function: Callable[..., Any]) -> Any:
        """Call `function` on all cases as one chunk."""
        return _unwrap(function, self.job, *(data for data, _ in self.inputs))


def plan(cases: Cases, parts: Sequence[Part]) -> Plan:
    fields = _fields(cases, parts)
    # The largest input sets the order and the chunks, so that it is never moved.
    by_size = sorted(fields.values(), key=lambda field: -field.array.nbytes)
    dims = list(by_size[0].case_dims)
    dims = [dim for dim in cases.sizes if dim not in dims] + dims
    unread = [field for field in by_size if not in_memory(field.array.variable)]
    lazy = any(field.array.chunks is not None for field in unread)
    chunks = _common_chunks(unread, dims, cases.sizes) if unread else None

    layouts, inputs = {}, []
    for number, (key, field) in enumerate(fields.items()):
        axes = tuple(axis for axis, dim in enumerate(dims) if dim in field.case_dims)
        core = None if field.core is None else field.array.dims.index(field.core)
        layouts[key] = Layout(
            axes, core, None if key.role in ("strata", "blocks") else field.storage
        )
        inputs.append(_input(field, layouts[key], dims, chunks, len(dims) + 2 + number))
    for axis, dim in enumerate(dims):
        if chunks is None or len(chunks[axis]) == 1:
            inputs.append(Input(range(cases.sizes[dim]), None))
        else:
            inputs.append(Input(da.arange(cases.sizes[dim], chunks=(chunks[axis],)), (axis,)))

    labelled = xr.Dataset(coords={d: cases.coords[d].variable for d in dims if d in cases.coords})
    numbering = sorted(dims, key=lambda dim: canonical_rank(labelled, dim))
    watched = {
        key: Watched(
            layouts[key],
            is_obs=key == OBS,
            converted=Conversion(*field.array.attrs.get(CONVERTED, ())),
            says_accumulated=field.array.attrs.get("GRIB_stepType") == "accum",
        )
        for key, field in fields.items()
        if key == OBS or (key.role == "model" and field.kind == "value" and field.array.ndim)
    }
    lead = next(iter(dims_with(labelled, "lead")), None)
    leads = np.zeros(0) if lead is None else _lead_numbers(labelled[lead])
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
        watched,
        None if lead is None else dims.index(lead),
    )
    accepted = cases.source.findings.accepted
    return Plan(job, dims, inputs, chunks, lazy, functools.partial(_suspects, job, leads, accepted))


def _lead_numbers(lead: xr.DataArray) -> Array:
    if lead.dtype.kind == "m":
        return lead.values / np.timedelta64(1, "h")
    return lead.values.astype(float) if lead.dtype.kind in "fiu" else np.arange(float(lead.size))


def _suspects(job: Job, leads: Array, accepted: set[str], seen: list[Seen]) -> Suspects:
    suspects = judge(list(zip(job.watched.values(), seen, strict=True)), leads)
    suspects.raise_doubts(Findings(accepted)).warn()
    return suspects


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
        else:
            chosen = choose_chunks(field.array, whole=[field.core]) | chosen
    chunks = da.core.normalize_chunks(
        tuple(chosen.get(d, -1) for d in dims), tuple(sizes[d] for d in dims)
    )
    return [tuple(size for size in axis if size) for axis in chunks]


def _input(
    field: Field,
    layout: Layout,
    dims: list[Hashable],
    chunks: list[tuple[int, ...]] | None,
    spare: int,
) -> Input:
    """A field's values with its axes as in `layout`. Its core axis gets the index `spare`."""
    variable, own, index = field.array.variable, [dims[a] for a in layout.axes], list(layout.axes)
    if layout.core is not None:
        own.insert(layout.core, field.core)
        index.insert(layout.core, spare)
    whole = chunks is None or (not layout.axes and in_memory(variable))
    if chunks is not None and not whole:
        cuts = {dim: -1 if i == spare else chunks[i] for dim, i in zip(own, index, strict=True)}
        # A name of our own spares dask from hashing values that are in memory.
        variable = variable.to_base_variable().chunk(cuts, name=f"input-{uuid.uuid4().hex}")
    variable = variable if variable.dims == tuple(own) else variable.transpose(*own)
    return Input(variable.data, None if whole else tuple(index))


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
    pairs = itertools.chain(*plan.inputs)
    return _blockwise(functools.partial(_unwrap, function, plan.job), index, *pairs, **options)


def _unwrap(function: Callable[..., Any], job: Job, *blocks: Any) -> Any:
    # A core axis has one chunk, which dask hands over in a list.
    blocks = tuple(block[0] if isinstance(block, list) else block for block in blocks)
    return function(
        job, *(np.arange(len(b)) if isinstance(b, range) else np.asarray(b) for b in blocks)
    )


def map_cases(plan: Plan) -> Any:
    """One value for each model, case and threshold, in that order of axes."""
    if plan.chunks is None:
        return plan.run(score_chunk)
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
    kept = [plan.inputs[len(job.layouts) + axis] for axis in job.kept]
    if plan.chunks is None:
        results = finish(plan.run(tally_chunk), *(positions for positions, _ in kept))
        return results | _named(plan.suspects(plan.run(screen_chunk)))

    axes = range(len(plan.dims))
    tallies = _over_chunks(
        _tally_boxed, plan, axes, dtype=object, label="tally", adjust_chunks=dict.fromkeys(axes, 1)
    )
    seen = tallies.map_blocks(_seen_only, dtype=object, meta=np.empty((0,) * len(axes), object))
    seen = da.reduction(
        seen, _combine, _combine, keepdims=True, concatenate=False,
        split_every=8, dtype=object, meta=np.empty((0,) * len(axes), object), name="screen",
    ) if axes else seen  # fmt: skip
    suspects = _blockwise(
        functools.partial(_suspects_boxed, plan.suspects),
        [],
        seen,
        tuple(axes),
        dtype=object,
        label="suspects",
    )
    pooled = tuple(axis for axis in axes if axis not in job.kept)
    if any(tallies.numblocks[axis] > 1 for axis in pooled):
        tallies = da.reduction(
            tallies, _combine, _combine, axis=pooled, keepdims=True, concatenate=False,
            split_every=8, dtype=object, meta=np.empty((0,) * len(axes), object), name="combine",
        )  # fmt: skip
    finished = _blockwise(
        functools.partial(_finish_boxed, finish),
        job.kept,
        *Input(tallies, tuple(axes)),
        *itertools.chain(*kept),
        dtype=object,
        label="finalise",
        adjust_chunks={axis: plan.chunks[axis] for axis in job.kept},
    )

    results = {}
    for name, (shape, dtype) in outputs.items():
        new_axes = dict(enumerate([len(job.builds), *job.group_sizes, *shape], start=len(axes)))
        model, *own = new_axes
        results[name] = _blockwise(
            functools.partial(_pick, name), [model, *job.kept, *own], finished, tuple(job.kept),
            suspects, (), new_axes=new_axes, dtype=dtype, label=name,
        )  # fmt: skip
    for name, empty in _named(Suspects(0, np.nan, np.nan)).items():
        results[name] = _blockwise(
            functools.partial(_pick, name), [], suspects, (), dtype=empty.dtype, label=name
        )
    return results if plan.lazy else dask.compute(results)[0]


def _pick(name: str, values: dict[str, Array], *_: object) -> Array:
    return values[name]


def _named(suspects: Suspects) -> dict[str, Array]:
    return {
        "suspect_values": np.array(int(suspects.values), np.int8),
        "suspect_code": np.array(suspects.code, np.float64),
        "suspect_lead": np.array(suspects.lead, np.float64),
    }


def _seen_only(boxed: "_Boxed") -> "_Boxed":
    return _Boxed([], boxed.seen)


def _suspects_boxed(suspects: Callable[[list[Seen]], Suspects], nested: Any) -> dict[str, Array]:
    return _named(suspects(_combine(nested).seen))


class _Boxed:
    """A chunk's tallies, in a wrapper that dask does not take for a list of chunks."""

    def __init__(self, tallies: list[Tally], seen: list[Seen]) -> None:
        self.tallies, self.seen = tallies, seen

    def __add__(self, other: "_Boxed") -> "_Boxed":
        return _Boxed(
            [a + b for a, b in zip(self.tallies, other.tallies, strict=True)],
            [a + b for a, b in zip(self.seen, other.seen, strict=True)],
        )

    def __sizeof__(self) -> int:
        return sum(tally.__sizeof__() for tally in self.tallies)


def _tally_boxed(job: Job, *arrays: Array) -> _Boxed:
    return _Boxed(tally_chunk(job, *arrays), screen_chunk(job, *arrays))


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
