"""The observations' resolution (`resolution`): as given, or as their values show it."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._types import Array, Resolution
from xtailcal.arguments._sampling import sample_observations
from xtailcal.cf.rounding import Lattice, Rounding, find_rounding
from xtailcal.cf.storage import Storage
from xtailcal.cf.units import conversion, readable_units, split_quantity, to_number, units_of
from xtailcal.forecasts import Field, Source

# So many observations are sampled in all; and at each of up to so many places, if they differ.
_SAMPLED, _SAMPLED_A_PLACE, _MOST_PLACES = 4000, 400, 10_000
# Once some places are set aside, about so many values of the rest are looked at.
_SAMPLED_OF_THE_REST = 20_000
# A place keeps to a step if this share of its readings lie on it, within so many tolerances.
_SHARE_ON_STEP, _TOLERANCES = 0.95, 1.1


class Resolutions(NamedTuple):
    """Observations are ``origin + k * step``. A step of zero is no rounding."""

    step: Field
    origin: Field
    text: str


def resolve_resolution(resolution: Resolution, source: Source) -> Resolutions | None:
    """The resolution that the user has stated, in the units of the data. None if there is none."""
    if resolution is None:
        return None
    if isinstance(resolution, xr.DataArray):
        step = source.field(resolution.load(), "resolution", "difference")
        if not np.all(np.isfinite(step.array.values) & (step.array.values >= 0)):
            raise InputError("A resolution must be finite and zero or more: use 0 where unrounded.")
        offset = conversion(units_of(resolution.attrs), source.units, "the resolution").offset
        return Resolutions(step, _field(offset), "by case")
    to_number(resolution, source.units, "the resolution")  # which refuses units that do not convert
    number, read_in = split_quantity(resolution, "the resolution")
    if not 0 <= number < np.inf:
        raise InputError(f"The resolution must be finite and zero or more, not '{resolution}'.")
    if number == 0:
        return None
    return uniform_resolution(Lattice.of(number, read_in or source.units, source.units))


def _field(values: object, dims: Sequence[Hashable] = ()) -> Field:
    return Field(xr.DataArray(np.asarray(values, float), dims=dims, name="resolution"), Storage())


def uniform_resolution(lattice: Lattice) -> Resolutions:
    """The same resolution for all cases."""
    return Resolutions(_field(lattice.step), _field(lattice.origin), lattice.text)


def choose_resolution(
    obs: Field, units: str | None, history: Sequence[Hashable]
) -> tuple[Resolutions | None, str, str]:
    """The resolution; the choice in words; and any step that only some of the readings keep to."""
    found = find_rounding(
        sample_observations(obs, [(obs.array.dims, _SAMPLED)]), obs.storage, units
    )
    if found.partly is None:
        if found.lattice is None:
            return None, "No resolution, as the observations are not rounded.", ""
        factor, shown_units = readable_units(found.lattice.step, units or "")
        shown = (
            found.lattice.text if factor == 1 else f"{factor * found.lattice.step:g} {shown_units}"
        )
        choice = f"A resolution of {shown}, as the observations are rounded to it."
        return uniform_resolution(found.lattice), choice, ""

    places = [dim for dim in obs.array.dims if dim not in history]
    shape = [obs.array.sizes[dim] for dim in places]
    if 1 < math.prod(shape) <= _MOST_PLACES:
        series = sample_observations(obs, [(places, np.inf), (history, _SAMPLED_A_PLACE)])
        if lattices := _by_place(series, found, obs.storage, units):
            steps, origins, texts = zip(*lattices, strict=True)
            step, origin = (_field(np.reshape(x, shape), places) for x in (steps, origins))
            kinds = ", ".join(sorted(set(texts)))
            choice = f"Each place's own resolution ({kinds}), as they are rounded differently."
            return Resolutions(step, origin, "by place"), choice, ""
    coarse = found.partly.text
    return None, f"No resolution, as readings of {coarse} are mixed with finer ones.", coarse


def _by_place(series: Array, found: Rounding, storage: Storage, units: str | None) -> list[Lattice]:
    """Set aside the places that keep to one lattice after another. Empty if readings stay mixed."""
    own: dict[int, Lattice] = {}
    left = np.arange(len(series))
    while found.partly is not None:
        values = series[left]
        known = np.isfinite(values) & (values != 0)  # a dry day lies on every lattice
        on = found.partly.holds(values, np.asarray(_TOLERANCES * found.tolerance)) & known
        keeps = (on.sum(axis=1) >= _SHARE_ON_STEP * known.sum(axis=1)) & known.any(axis=1)
        if not keeps.any():
            return []
        own |= dict.fromkeys(left[keeps].tolist(), found.partly)
        left = left[~keeps]
        found = find_rounding(
            series[left].ravel()[:: 1 + series[left].size // _SAMPLED_OF_THE_REST], storage, units
        )
    return [own.get(i, found.lattice or Lattice(0, 0, "none")) for i in range(len(series))]
