"""The cases of one call: every input resolved, aligned and checked, and no values read."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing, require_choice
from xtailcal._types import Array, Block, By, Dims, Threshold, Variable
from xtailcal.arguments._strata import Stratum, resolve_blocks, resolve_strata
from xtailcal.arguments._thresholds import Thresholds, resolve_thresholds
from xtailcal.forecasts._base import Forecast, Model
from xtailcal.forecasts._resolve import Forecasts, resolve_forecasts
from xtailcal.forecasts._source import Field, Source
from xtailcal.inputs.cf._labels import conform
from xtailcal.inputs.cf._roles import require_dims
from xtailcal.inputs.cf._storage import Storage
from xtailcal.inputs.pairing._candidates import obs_candidates, the_one
from xtailcal.inputs.pairing._evidence import require_paired


@dataclass(frozen=True)
class Selection:
    """The arguments that all methods share, as the user gave them."""

    dataset: xr.Dataset
    obs: Variable | None
    forecast: Forecasts
    tail: str
    seed: int
    dim: Dims = None
    preserve_dims: Dims = None
    by: By = None
    weights: Variable | None = None
    block: Block = None


@dataclass
class Cases:
    source: Source
    obs: Field
    forecasts: dict[str | None, Forecast]
    models: list[Model]
    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.DataArray]
    sign: int
    seed: int
    kept: list[Hashable] = field(default_factory=list)
    weights: Field | None = None
    strata: list[Stratum] = field(default_factory=list)
    blocks: dict[Hashable, tuple[int, Array]] = field(default_factory=dict)

    @property
    def n_groups(self) -> int:
        return math.prod(stratum.labels.size for stratum in self.strata)

    @property
    def n_blocks(self) -> int:
        return math.prod(int(codes.max()) + 1 for _, codes in self.blocks.values())

    def aligned(self, input: Field) -> Field:
        """`input` in the order of the cases."""
        array = conform(input.array, {d: c for d, c in self.coords.items() if d in input.case_dims})
        for dim in input.case_dims:
            if dim not in self.sizes:
                raise InputError(
                    f"'{array.name}' has the dimension '{dim}', which the cases "
                    f"({listing(self.sizes)}) lack: select one of its values, or rename it."
                )
            if array.sizes[dim] != self.sizes[dim]:
                raise InputError(
                    f"'{array.name}' has {array.sizes[dim]} entries along '{dim}' and the cases "
                    f"have {self.sizes[dim]}: give both a coordinate to match them by."
                )
        return replace(input, array=array)

    def thresholds(self, threshold: Threshold, name: str = "threshold") -> Thresholds:
        resolved = resolve_thresholds(threshold, self.source, self.sizes, name)
        return replace(resolved, field=self.aligned(resolved.field))


def find_obs(dataset: xr.Dataset, obs: Variable | None, taken: Iterable[Hashable] = ()) -> Variable:
    if obs is not None:
        return obs
    return the_one(obs_candidates(dataset, set(taken)), dataset, "observation", "obs")


def prepare(selection: Selection, *, needs_obs: bool = True) -> Cases:
    require_choice("tail", selection.tail, ("upper", "lower"))
    if not isinstance(selection.seed, int | np.integer) or not 0 <= selection.seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63, not '{selection.seed}'.")
    dataset = selection.dataset
    source = Source(dataset)
    forecasts = resolve_forecasts(selection.forecast, source)

    obs: Variable | float | None = selection.obs
    if obs is None and "obs" in dataset.data_vars:
        obs = "obs"
    if obs is None:
        # Binding tells which variables the forecasts use, and so cannot be the observations.
        trial = [forecast._bind(Source(dataset)) for forecast in forecasts.values()]
        taken = {
            f.array.name for model in trial for f in model.fields.values() if _is_in(f, dataset)
        }
        taken |= {x for x in (selection.weights, selection.by) if isinstance(x, str)}
        has_one = len(obs_candidates(dataset, taken)) == 1
        obs = find_obs(dataset, None, taken) if needs_obs or has_one else 0.0
    observed = source.field(obs, "obs", "value")
    source.obs_storage, source.obs_dims = observed.storage, observed.array.dims
    models = [forecast._bind(source) for forecast in forecasts.values()]

    fields = [observed, *(f for model in models for f in model.fields.values())]
    sizes: dict[Hashable, int] = {}
    coords: dict[Hashable, xr.DataArray] = {}
    for one in fields:
        if one.core in observed.array.dims:
            raise InputError(
                f"The observations '{observed.array.name}' have the forecast's dimension "
                f"'{one.core}': choose another variable as obs, or squeeze that dimension."
            )
        new = {dim for dim in one.case_dims if dim not in sizes}
        sizes |= {dim: one.array.sizes[dim] for dim in one.case_dims if dim in new}
        for name, coord in one.array.coords.items():
            # Only a variable whose labels come first can lend its other coordinates unaligned.
            same = all(dim in new or _same_labels(one.array, dim, coords) for dim in coord.dims)
            usable = same and one.core not in coord.dims and (coord.ndim or name not in sizes)
            if usable and (name not in coords or name in new):
                coords[name] = coord
    coords = {n: c for n, c in coords.items() if c.ndim or n not in sizes}
    if 0 in sizes.values() or any(0 in f.array.shape for f in fields):
        raise InputError("There are no cases, as a dimension is empty: check the selection.")

    cases = Cases(
        source, observed, forecasts, models, sizes, coords,
        sign=1 if selection.tail == "upper" else -1, seed=int(selection.seed),
    )  # fmt: skip
    cases.models = [
        replace(model, fields={name: cases.aligned(f) for name, f in model.fields.items()})
        for model in models
    ]
    for model in cases.models:
        require_paired(observed.array, [(f.array, f.core) for f in model.fields.values()])
    _add_grouping(cases, selection, fields)
    return cases


def _is_in(one: Field, dataset: xr.Dataset) -> bool:
    """Whether a field is a variable of `dataset`, and not an array that shares its name."""
    variable = dataset.variables.get(one.array.name)  # type: ignore[arg-type]
    return variable is not None and variable._data is one.array.variable._data


def _same_labels(array: xr.DataArray, dim: Hashable, coords: dict[Hashable, xr.DataArray]) -> bool:
    if dim not in array.xindexes or dim not in coords:
        return True
    return array.indexes[dim].equals(coords[dim].to_index())


def _add_grouping(cases: Cases, selection: Selection, fields: list[Field]) -> None:
    if selection.dim is not None and selection.preserve_dims is not None:
        raise InputError("Give either dim (what to pool) or preserve_dims (what to keep).")
    if selection.dim is not None:
        pooled = require_dims(selection.dim, cases.sizes)
        cases.kept = [dim for dim in cases.sizes if dim not in pooled]
    elif selection.preserve_dims is not None:
        kept = require_dims(selection.preserve_dims, cases.sizes)
        cases.kept = [dim for dim in cases.sizes if dim in kept]

    if selection.weights is not None:
        cases.weights = cases.aligned(cases.source.field(selection.weights, "weights", "plain"))
        if cases.weights.array.variable._in_memory:
            check_weights(cases.weights.array.values)

    data_keys = {f.array.data.name for f in fields if f.array.chunks is not None}
    cases.strata = [
        replace(stratum, codes=cases.aligned(Field(stratum.codes, Storage())).array)
        for stratum in resolve_strata(selection.by, selection.dataset, data_keys)
    ]
    cases.blocks = resolve_blocks(selection.block, cases.sizes, cases.coords)
    if clash := [dim for dim in cases.blocks if dim in cases.kept]:
        raise InputError(
            f"The blocks' dimension {listing(clash)} is kept: pool it, or block another."
        )


def check_weights(weights: Array) -> None:
    if np.any((weights < 0) | np.isinf(weights)):
        raise InputError("Some weights are negative or infinite: weights must be zero or more.")
