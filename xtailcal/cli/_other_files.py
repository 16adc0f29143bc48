"""``--compare``: another file's forecasts, on the cases of the first."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xtailcal._errors import InputError
from xtailcal.inputs.cf._labels import as_slice
from xtailcal.inputs.cf._roles import ROLE, find_name, role
from xtailcal.inputs.pairing._steps import Paired


def split_comparison(text: str) -> tuple[str, str]:
    label, equals, path = text.partition("=")
    if not equals:
        raise InputError(f"Cannot read --compare '{text}': write NAME=FILE.")
    return label, path


def as_observations(dataset: xr.Dataset, obs: str) -> xr.Dataset:
    """The observations on the first forecasts' cases, under the name that their file has."""
    return dataset[obs].to_dataset(name=dataset.attrs.get("obs_variable", obs))


def beside(
    dataset: xr.Dataset, obs: str, other: Paired, label: str
) -> tuple[xr.Dataset, list[str]]:
    """`dataset` with the forecasts of `other` on the cases that both have, and what was dropped.

    `other` was paired with the observations of `dataset`, so its match says where each case lies.
    """
    positions, theirs = other.match.positions, other.dataset
    ours_by_theirs = {found.dims[0]: dim for dim, found in positions.items() if found.ndim == 1}
    is_same = len(ours_by_theirs) == theirs["obs"].ndim and all(
        found.ndim == 1 or dataset.sizes[dim] == 1 for dim, found in positions.items()
    )
    if not is_same or isinstance(other.match.present, xr.Variable):
        raise InputError(
            f"'{label}' must have the same dimensions of cases as the first forecasts."
        )

    before, theirs = dataset[obs].size, theirs.drop_vars("obs")
    for name, dim in ours_by_theirs.items():
        order = np.argsort(positions[dim].values)
        theirs = theirs.isel({name: as_slice(order)})
        dataset = dataset.isel({dim: as_slice(positions[dim].values[order])})
    # Each ensemble has its own members, so its own dimension for them.
    own = {dim: _renamed(dim, label) for dim in theirs.dims if dim not in ours_by_theirs}
    names = own | ours_by_theirs
    for dim, name in own.items():
        attrs = theirs[dim].attrs | ({ROLE: kind} if (kind := role(theirs, dim)) else {})
        dataset = dataset.assign_coords({name: (name, theirs[dim].values, attrs)})
    for name, array in theirs.items():
        dims = [names[dim] for dim in array.dims]
        dataset[_renamed(name, label)] = xr.Variable(dims, array.data, array.attrs, array.encoding)

    notes = [f"{label}: {entry.message}" for entry in other.match.dropped if entry.forecasts]
    if lost := before - dataset[obs].size:
        notes.append(f"Dropped {lost} of {before} cases that '{label}' does not cover.")
    return dataset, notes


def name_in_pair(label: str | None, dataset: xr.Dataset, word: str) -> str:
    """A word of the model's definition, as `beside` has renamed it if it names anything."""
    return str(find_name(_renamed(word, label), dataset.variables) or word)


def _renamed(name: Hashable, label: str | None) -> str:
    return f"{name} of {label}"
