"""An even sample of the observations, from which choices are made before the pass."""

import math
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from xtailcal._types import Array
from xtailcal.cf.chunks import streamed
from xtailcal.forecasts import Field

_SAMPLED_PLACES, _SAMPLED_TIMES = 50, 400


def sample_observations(obs: Field, axes: Sequence[tuple[Sequence[Hashable], float]]) -> Array:
    """One axis for each group of dimensions, thinned to about its number of entries.

    Of any other dimension, the last entry is taken.
    """
    array = streamed(obs.array.reset_coords(drop=True))
    groups = [[dim for dim in dims if dim in array.dims] for dims, _ in axes]
    index: dict[Hashable, int | slice] = dict.fromkeys(array.dims, -1)
    for dims, (_, most) in zip(groups, axes, strict=True):
        index |= _strides({dim: array.sizes[dim] for dim in dims}, most)
    part = array.variable.isel(index).transpose(*(dim for dims in groups for dim in dims))
    shape = [math.prod(part.sizes[dim] for dim in dims) for dims in groups]
    values = obs.storage.decode(part.values).astype(np.float64).reshape(shape)
    return np.where(np.isfinite(values), values, np.nan)


def sample_histories(obs: Field, history: Sequence[Hashable]) -> Array:
    """(place, time): a few places, each with a sample along the dimensions of its `history`."""
    places = [dim for dim in obs.array.dims if dim not in history]
    return sample_observations(obs, [(places, _SAMPLED_PLACES), (history, _SAMPLED_TIMES)])


def _strides(sizes: Mapping[Hashable, int], most: float) -> dict[Hashable, slice]:
    """Even slices that leave about `most` entries in all. Short dimensions keep the most."""
    strides = {}
    for n_done, dim in enumerate(sorted(sizes, key=lambda dim: sizes[dim])):
        fair_share = most ** (1 / (len(sizes) - n_done))
        step = max(1, math.ceil(sizes[dim] / max(1, fair_share)))
        step |= 1  # an even step might keep to one time of day
        strides[dim] = slice(step // 2, None, step)
        most /= max(1, sizes[dim] // step)
    return strides
