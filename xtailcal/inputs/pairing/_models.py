"""Several models, each from an archive of its own, on the cases that they share."""

import json
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal.cf.labels import as_slice
from xtailcal.cf.log import InputLog
from xtailcal.cf.places import positions_of
from xtailcal.cf.roles import ROLE, role
from xtailcal.inputs._declarations import Declarations
from xtailcal.inputs.pairing._steps import Paired, PairingOptions, pair_archives

# In the attributes of a Dataset that `pair` made of several archives: its models, in JSON.
MODELS = "xtailcal_models"


def name_in_model(name: Hashable, model: str) -> str:
    """What a variable or dimension of one model's archive is called beside the other models."""
    return f"{name} of {model}"


def with_model(
    dataset: xr.Dataset,
    obs: str,
    archive: xr.Dataset,
    model: str,
    *,
    variable: str | None,
    keep: list[str],
    method: PairingOptions,
    declared: Declarations,
    log: InputLog,
) -> tuple[xr.Dataset, list[str]]:
    """`dataset` with the forecasts of a further `archive`, and notes on the dropped cases.

    They are paired with the observations `obs` of `dataset`, which have been read and checked.
    """
    other = pair_archives(
        archive,
        dataset[obs].to_dataset(name=dataset.attrs.get("obs_variable", obs)),
        names=(variable, None),
        keep=keep,
        # A model without positions of its own is taken to be at the places already.
        method=method if positions_of(archive) else method._replace(interpolate=None),
        declared=declared.of_forecasts(),
        log=log,
    )
    joined = _side_by_side(dataset, other, model)
    notes = [f"{model}: {entry.message}" for entry in other.match.dropped if entry.forecasts]
    if n_lost := dataset[obs].size - joined[obs].size:
        notes.append(
            f"Dropped {n_lost} of {dataset[obs].size} cases that '{model}' does not cover."
        )
    return joined, notes


def _side_by_side(dataset: xr.Dataset, other: Paired, model: str) -> xr.Dataset:
    """`other` was paired with the observations of `dataset`, so its match places each case."""
    positions, theirs = other.match.positions, other.dataset
    our_dims = {found.dims[0]: dim for dim, found in positions.items() if found.ndim == 1}
    has_same_dims = len(our_dims) == theirs["obs"].ndim and all(
        found.ndim == 1 or dataset.sizes[dim] == 1 for dim, found in positions.items()
    )
    if not has_same_dims or isinstance(other.match.present, xr.Variable):
        raise InputError(
            f"'{model}' must have the same dimensions of cases as the first forecasts."
        )

    dataset, theirs = dataset.copy(), theirs.drop_vars("obs")
    for their_dim, dim in our_dims.items():
        order = np.argsort(positions[dim].values)
        theirs = theirs.isel({their_dim: as_slice(order)})
        dataset = dataset.isel({dim: as_slice(positions[dim].values[order])})

    # Each ensemble has its own members, and so its own dimension for them.
    own_dims = {dim: name_in_model(dim, model) for dim in theirs.dims if dim not in our_dims}
    for dim, name in own_dims.items():
        attrs = dict(theirs[dim].attrs)
        if kind := role(theirs, dim):
            attrs[ROLE] = kind
        dataset = dataset.assign_coords({name: (name, theirs[dim].values, attrs)})
    for variable, array in theirs.items():
        dims = [(own_dims | our_dims)[dim] for dim in array.dims]
        dataset[name_in_model(variable, model)] = xr.Variable(
            dims, array.data, array.attrs, array.encoding
        )
    return dataset


def named_by_model(
    dataset: xr.Dataset, models: Sequence[str], kept: Iterable[Hashable]
) -> xr.Dataset:
    """Name each forecast after its model, and the first model's `kept` variables too."""
    dataset = dataset.rename(
        {
            name: name_in_model(name, models[0])
            for name in {"forecast", *kept}
            if name in dataset.data_vars
        }
    )
    forecasts = {name_in_model("forecast", model): model for model in models}
    forecasts = {name: model for name, model in forecasts.items() if name in dataset}
    if taken := [
        model for model in forecasts.values() if model in (*dataset.variables, *dataset.dims)
    ]:
        raise InputError(
            f"The data already have a variable or dimension {listing(taken)}: give the model "
            "another name."
        )
    dataset = dataset.rename(forecasts)
    dataset.attrs.pop("forecast_variable", None)
    # A model that is given by parameters has no variable of its own, and must be defined by the
    # user.
    return (
        dataset.assign_attrs({MODELS: json.dumps(list(models))})
        if len(forecasts) == len(models)
        else dataset
    )


def named_models(dataset: xr.Dataset) -> list[str]:
    """The models that `pair` has lined up in a Dataset, as far as it still has them."""
    return [
        name for name in json.loads(dataset.attrs.get(MODELS, "[]")) if name in dataset.data_vars
    ]
