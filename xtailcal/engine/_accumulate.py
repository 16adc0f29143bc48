"""From the judged cases of one chunk to its tallies."""

import math

import numpy as np

from xtailcal._compile import plain
from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.arguments._cases import checked_weights
from xtailcal.engine import _kernels, _slabs
from xtailcal.engine._chunk import OBS, WEIGHTS, Job, Judged, Key, Slab, slabs_of
from xtailcal.engine._screening import Seen, screen
from xtailcal.engine._tally import Detail, Exceedances, Request, Sum, Tally

_UNWEIGHTED, _NO_MEMBERS, _NO_PIT = np.empty(0), np.empty(0, np.int32), np.empty((0, 0))


def tally_shapes(
    request: Request, cells: int, blocks: int, thresholds: int, blocked: bool
) -> tuple[tuple[int, ...], ...]:
    n_u, n_x = (0 if grid is None else len(grid) for grid in (request.u, request.x))
    moments = 3 if request.detail > Detail.RATIOS and not blocked else 1
    return (
        (cells, blocks, request.detail, thresholds),
        (cells, blocks, thresholds, n_u, moments),
        (cells, thresholds, n_x, 3),
    )


def tally_chunk(job: Job, *arrays: Array) -> list[Tally]:
    """One tally for each request, from a single pass over the chunk."""
    shape, slabs = slabs_of(job, arrays)
    stride = math.prod(job.group_sizes)
    terms: list[Array | None] = [None] * len(shape)
    for axis in reversed(job.kept):
        terms[axis], stride = np.arange(shape[axis]) * stride, stride * shape[axis]
    per_model = stride

    block_keys = [key for key in job.layouts if key.role == "blocks"]
    block_codes = [arrays[list(job.layouts).index(key)] for key in block_keys]
    first = sum(int(codes.min()) for codes in block_codes)
    n_blocks = sum(int(codes.max()) for codes in block_codes) - first + 1

    cells, tallies = per_model * len(job.builds), []
    for request, n_thresholds in zip(job.requests, job.n_thresholds, strict=True):
        tally = _empty(tally_shapes(request, cells, n_blocks, n_thresholds, job.blocked), first)
        if request.resamples:
            shapes = tally_shapes(
                Request(u=request.u), cells, request.resamples, n_thresholds, True
            )
            tally.resampled = _empty(shapes, 0)
        tallies.append(tally)

    edges = [_kernels.bin_edges(np.empty(0) if r.u is None else r.u) for r in job.requests]
    with np.errstate(all="ignore"):
        for slab in slabs:
            cell, weights = _cells_and_weights(slab, _slabs.codes(terms, slab.box))
            block = sum(slab.read(key) for key in block_keys) - first
            for part, (request, tally) in enumerate(zip(job.requests, tallies, strict=True)):
                for m, judged in enumerate(slab.judge(part, request.needs_pit)):
                    own = np.where(cell < 0, -1, cell + m * per_model) if m else cell
                    _add(tally, request, edges[part], slab, judged, own, block, weights)
    return tallies


def screen_chunk(job: Job, *arrays: Array) -> list[Seen]:
    blocks, positions = dict(zip(job.layouts, arrays, strict=False)), arrays[len(job.layouts) :]
    with np.errstate(all="ignore"):
        return [
            screen(blocks[key], watched, job.lead_axis, list(positions))
            for key, watched in job.watched.items()
        ]


def _empty(shapes: tuple[tuple[int, ...], ...], first_block: int) -> Tally:
    sums, bins, marginal = map(np.zeros, shapes)
    return Tally(sums, bins, marginal, first_block)


def _cells_and_weights(slab: Slab, cell: Array) -> tuple[Array, Array]:
    """Each case's cell, or -1 if it does not count, and the weights."""
    absent, stride = np.isnan(slab.y), 1
    for number, size in reversed(list(enumerate(slab.job.group_sizes))):
        group = slab.read(Key("strata", number))
        absent |= ~(group >= 0)
        cell += group.astype(np.int64) * stride
        stride *= size
    weights = _UNWEIGHTED
    if WEIGHTS in slab.blocks:
        weights = plain(checked_weights(slab.full(WEIGHTS), scale=1))
        if np.any(np.isnan(weights) & ~absent):
            raise InputError("Some observed cases have a NaN weight: use 0 to leave a case out.")
        absent |= weights == 0
    if absent.any():
        cell[absent] = -1
    return cell, weights


def _add(
    tally: Tally,
    request: Request,
    edges: tuple[Array, Array],
    slab: Slab,
    judged: Judged,
    cell: Array,
    block: Array | int,
    weights: Array,
) -> None:
    exceeds, (probability, pit, members) = judged.query.exceeds, judged.answer
    n_cells, n_blocks = tally.sums.shape[:2]
    row = np.where(cell < 0, -1, cell * n_blocks + block) if n_blocks > 1 else cell
    sums, bins = (a.reshape(n_cells * n_blocks, *a.shape[2:]) for a in (tally.sums, tally.bins))

    cases = weights, exceeds, probability
    _kernels.add_sums(sums, row, *cases, _NO_MEMBERS if members is None else members)
    if pit is not None and not _kernels.add_pits(sums, bins, row, *cases, pit, *edges):
        raise InputError(
            "The forecast gives no probability at some observations: check its parameters."
        )
    if pit is not None and request.gather:
        rows, series, values = _kernels.gather(cell, exceeds, probability, pit)
        tally.exceedances.append(
            Exceedances(series, values, weights[rows] if len(weights) else None)
        )
    if (more := tally.resampled) is not None:
        draws = slab.job.seed, slab.positions
        pit = _NO_PIT if pit is None else pit
        _kernels.add_resamples(more.sums, more.bins, cell, *cases, pit, *edges, *draws)
    if request.detail == Detail.TESTS and slab.job.has_points:
        _add_off_scale(sums, row, slab, judged)
    if request.x is not None:
        _add_marginal(tally.marginal, request.x, slab, judged, cell, weights)


def _add_off_scale(sums: Array, row: Array, slab: Slab, judged: Judged) -> None:
    distribution, query, answer = judged
    present = row >= 0
    for other in slab.distributions:
        present &= ~other.missing()
    events = query.exceeds & present[:, None]
    off_scale = distribution.off_scale(query.y)
    for name, flags in [
        (Sum.OFF_SCALE, False if off_scale is None else off_scale[:, None]),
        (Sum.LEFT_OUT, np.isnan(answer.probability)),
    ]:
        cases, thresholds = np.nonzero(events & flags)
        np.add.at(sums[:, name], (row[cases], thresholds), 1)


def _add_marginal(
    marginal: Array, x: Array, slab: Slab, judged: Judged, cell: Array, weights: Array
) -> None:
    distribution, query, answer = judged
    sign, storage = slab.job.sign, slab.job.storage(OBS).against(query.rounding)
    for j in range(query.exceeds.shape[1]):
        rows = np.flatnonzero(query.exceeds[:, j] & (answer.probability[:, j] >= 0) & (cell >= 0))
        if not len(rows):
            continue
        y, threshold = (
            query.y[rows],
            query.thresholds[rows if len(query.thresholds) > 1 else [0], j],
        )
        # No excess is defined over an infinite threshold, so there x is the value itself.
        levels = np.where(np.isinf(threshold)[:, None], x, threshold[:, None] + sign * x)
        observed = sign * y[:, None] <= sign * storage.edge(levels, sign)
        forecast = distribution.take(rows).excess_cdf(y, threshold, levels)
        # A negative x asks for nothing, except where it is a value.
        forecast = np.where(sign * levels < sign * threshold[:, None], 0, forecast)
        terms = np.stack([observed, np.nan_to_num(forecast), np.isnan(forecast)], axis=-1)
        terms = terms * weights[rows, None, None] if len(weights) else terms
        order = np.argsort(cell[rows], kind="stable")
        cells, starts = np.unique(cell[rows][order], return_index=True)
        marginal[cells, j] += np.add.reduceat(terms[order], starts)
