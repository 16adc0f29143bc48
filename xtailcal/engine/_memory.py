"""Refusing, before anything is read, a calculation that cannot fit in memory."""

import math
from collections.abc import Sequence

import dask
import numpy as np
from dask.utils import format_bytes, parse_bytes

from xtailcal._errors import InputError
from xtailcal.arguments._cases import Cases
from xtailcal.engine._accumulate import tally_shapes
from xtailcal.engine._graph import Output, Part, Plan

_SETTING, _DEFAULT = "xtailcal.result-limit", "4 GiB"


def require_room(size: float, what: str, remedy: str) -> None:
    limit = parse_bytes(dask.config.get(_SETTING, _DEFAULT))
    if size > limit:
        raise InputError(
            f"{what} would take {format_bytes(int(size))} of memory, over the limit of "
            f"{format_bytes(limit)}: {remedy}, or raise the dask setting '{_SETTING}'."
        )


def check_reduction(
    cases: Cases, parts: Sequence[Part], plan: Plan, outputs: dict[str, Output]
) -> None:
    groups = len(cases.models) * cases.n_groups
    cells = groups * math.prod(cases.sizes[dim] for dim in cases.kept)
    per_cell = sum(math.prod(shape) * np.dtype(dtype).itemsize for shape, dtype in outputs.values())
    require_room(cells * per_cell, "The result", "keep fewer dimensions, thresholds or values of u")

    # The sums of one chunk of the kept dimensions, and its exceedances, meet in one task.
    chunks = plan.chunks or [(cases.sizes[dim],) for dim in plan.dims]
    cells = groups * math.prod(max(chunks[axis]) for axis in plan.job.kept)
    pooled = math.prod(size for dim, size in cases.sizes.items() if dim not in cases.kept)
    for thresholds, request in parts:
        blocks = cases.n_blocks + request.resamples
        shapes = tally_shapes(request, cells, blocks, thresholds.size, bool(cases.blocks))
        require_room(
            8 * sum(map(math.prod, shapes)),
            "The sums behind the result",
            "keep fewer dimensions or chunk them, or use longer blocks or fewer resamples",
        )
        values = thresholds.field.array
        if request.gather and values.ndim == 1 and values.chunks is None:
            all_cases = int(np.sum(cases.sign * values.values == -np.inf))
            require_room(
                20 * all_cases * pooled * cells / cases.n_groups,
                "The PITs that the result needs at an infinite threshold",
                "drop that threshold, keep a chunked dimension, or use combined_ratio",
            )
