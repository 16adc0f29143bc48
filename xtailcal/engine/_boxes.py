"""Boxes of cases, and reading an input's values within one."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from xtailcal._types import Array
from xtailcal.cf.storage import Storage

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Layout:
    """Where an input's axes lie. Its case axes are already in the order of the cases."""

    axes: tuple[int, ...]  # for each of its case axes, which axis of the cases that is
    core: int | None  # the position of its core axis among its own axes
    storage: Storage | None  # None for whole-number codes


def box_shape(shape: Sequence[int], most: int) -> list[int]:
    """The shape of even boxes of at most `most` entries, each contiguous in C order."""
    steps = []
    for size in reversed(shape):
        pieces = math.ceil(size / max(1, most))
        steps.append(math.ceil(size / pieces))
        most //= size
    return steps[::-1]


def boxes(shape: Sequence[int], most: int) -> Iterator[Box]:
    """Even boxes of at most `most` entries, which together fill `shape`."""
    cuts = [
        [slice(start, min(start + step, size)) for start in range(0, size, step)]
        for size, step in zip(shape, box_shape(shape, most), strict=True)
    ]
    return itertools.product(*cuts)


def shape_of(box: Box) -> tuple[int, ...]:
    """The number of entries along each axis of a box."""
    return tuple(cut.stop - cut.start for cut in box)


def read(block: Array, layout: Layout, box: Box) -> Array:
    """One input's values in `box`: (n,), or (1,) if constant, or (a, core, b) with a * b = n."""
    cuts, shape = [box[axis] for axis in layout.axes], shape_of(box)
    spread = [size if axis in layout.axes else 1 for axis, size in enumerate(shape)]
    if layout.core is None:
        values = np.asarray(block[tuple(cuts)])
        if layout.storage is not None:
            values = layout.storage.decode(values).astype(np.float64, copy=False)
        return np.broadcast_to(values.reshape(spread), shape).ravel() if cuts else values.reshape(1)

    assert layout.storage is not None
    cuts.insert(layout.core, slice(None))
    values = layout.storage.decode(block[tuple(cuts)])
    size = values.shape[layout.core]
    split = layout.axes[layout.core] if layout.core < len(layout.axes) else len(shape)
    values = values.reshape(*spread[:split], size, *spread[split:])
    values = np.broadcast_to(values, (*shape[:split], size, *shape[split:]))
    return values.reshape(math.prod(shape[:split]), size, math.prod(shape[split:]))


def looked_up(table: Array, of_table: Layout, rows: Array, of_rows: Layout, box: Box) -> Array:
    """(n, T): each case's values in a `table` (row, *places), at its `rows` (*times, T)."""
    own_rows = rows[tuple(box[axis] for axis in of_rows.axes)]
    own_table = table[:, *(box[axis] for axis in of_table.axes)]
    shape, axes = shape_of(box), of_rows.axes + of_table.axes
    spread = [size if axis in axes else 1 for axis, size in enumerate(shape)]
    values = np.empty((rows.shape[-1], *shape))
    for j, own in enumerate(values):
        own[...] = own_table[own_rows[..., j]].transpose(np.argsort(axes)).reshape(spread)
    return values.reshape(len(values), -1).T


def codes(terms: Sequence[Array | None], box: Box) -> Array:
    """For each case in `box`, the sum of one term per axis."""
    shape = shape_of(box)
    total = np.zeros((), np.int64)
    for axis, term in enumerate(terms):
        if term is not None:
            total = total + term[box[axis]].reshape(-1, *[1] * (len(shape) - axis - 1))
    if total.shape == shape:
        return total.reshape(-1)
    return np.broadcast_to(total, shape).flatten()
