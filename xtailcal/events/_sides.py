"""The observations and the ensembles of a paired Dataset, as plain numbers to be treated alike."""

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._flags import ForecastKind
from xtailcal._types import Array, Resolution, Tail, Variable
from xtailcal.arguments import Arguments, Cases, Event, resolve_cases, sample_observations
from xtailcal.cf.chunks import choose_chunks, chunked_like, is_large_on_disk
from xtailcal.cf.labels import stacked_texts
from xtailcal.cf.roles import DISTRIBUTIONS, ROLE, dims_with, require_all_members, stacked_levels
from xtailcal.cf.rounding import Lattice, find_rounding
from xtailcal.cf.storage import Storage
from xtailcal.cf.units import units_attrs
from xtailcal.forecasts import Field, Forecasts, RoundingCells, Source
from xtailcal.inputs import CASE_COUNTS, PREPARATION, named_models, weather_variables

# So many values are sampled to find a rounding. It matters from this share on of the distance
# between their 1% and 99% quantiles.
_SAMPLED, _COARSE_SHARE = 4000, 0.015
_GENERIC_NAMES = ("obs", "forecast")


@dataclass(frozen=True, kw_only=True)
class Sides:
    """Decoded values in one unit and one precision, with NaN for what is missing."""

    obs: xr.Variable
    members: Mapping[str, xr.Variable]  # by the name of their variable
    storage: Storage  # how far rounding may have moved any of them
    layout: xr.Dataset  # the cases' dimensions and coordinates
    cases: Cases  # as they were given

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        obs: Variable | None,
        forecast: Forecasts,
        resolution: Resolution = None,
        tail: Tail = "upper",
    ) -> "Sides":
        """Those of `ds`. With a `resolution`, the members are rounded as the observations are."""
        if not isinstance(ds, xr.Dataset):
            raise InputError(f"Give a Dataset as pair makes it, and not a {type(ds).__name__}.")
        forecast = _all_ensembles(ds) if forecast is None else forecast
        arguments = Arguments(ds, obs=obs, forecast=forecast, tail=tail, resolution=resolution)
        cases = resolve_cases(arguments)
        fields = _members_of(cases)
        storage = cases.obs.storage
        for field in fields.values():
            storage = storage.against(field.storage)
        storage = Storage.of(xr.DataArray(0.0, attrs=storage.attrs))
        all_fields = [cases.obs, *fields.values()]
        is_single = any(field.storage.single for field in all_fields)
        is_lazy = cases.is_lazy or any(is_large_on_disk(field.array) for field in all_fields)

        def values_of(field: Field) -> xr.Variable:
            return _decoded(field, np.float32 if is_single else np.float64, is_lazy)

        members = {name: values_of(field) for name, field in fields.items()}
        if cases.rounding is not None:
            cells = [cases.aligned(x).array.variable for x in cases.rounding[:2]]
            members = {name: elementwise(_rounded, x, *cells) for name, x in members.items()}
        elif resolution is None:
            _warn_of_rounding(cases, fields)
        return cls(
            obs=values_of(cases.obs).set_dims(cases.sizes),
            members=members,
            storage=replace(storage, single=is_single),
            layout=cases.layout,
            cases=cases,
        )

    @property
    def subject(self) -> str:
        """The event so far, or else the variable, in words."""
        if self.cases.event is not None:
            return f"the {self.cases.event.words}"
        array, source = self.cases.obs.array, self.cases.source
        stated = (source.dataset.attrs.get(f"{side}_variable") for side in _GENERIC_NAMES)
        names = [array.attrs.get("long_name"), array.name, *stated]
        return next((str(x) for x in names if x and x not in _GENERIC_NAMES), "the variable")

    def map(self, function: Callable[[xr.Variable], xr.Variable]) -> "Sides":
        """With `function` taken alike of the observations and of each ensemble."""
        members = {name: function(values) for name, values in self.members.items()}
        return replace(self, obs=function(self.obs), members=members)

    def dataset(self, event: Event, units: str | None) -> xr.Dataset:
        """A paired Dataset of these values, under the names that they came with."""
        source, coords = self.cases.source, dict(self.layout.coords.variables)
        attrs = event.attrs | self.storage.attrs | units_attrs(units)
        variables: dict[Hashable, xr.Variable] = {}
        for (name, values), field in zip(
            self.members.items(), _members_of(self.cases).values(), strict=True
        ):
            prepared = {key: x for key, x in field.array.attrs.items() if key == PREPARATION}
            variables[name] = _described(values, attrs | prepared, field)
            if field.core is not None:
                coords[field.core] = _member_labels(field.array, field.core)
        variables[self.cases.obs.array.name] = _described(self.obs, attrs, self.cases.obs)
        # Such as altitudes and masks, which still describe the cases if those are the same.
        unchanged = {d for d, n in self.layout.sizes.items() if self.cases.sizes.get(d) == n}
        for key, array in source.dataset.items():
            if key not in (*variables, *coords) and set(array.dims) < unchanged:
                coords[key] = array.variable
        stated = {key: x for key, x in source.dataset.attrs.items() if key != CASE_COUNTS}
        source.log.emit_warnings()
        return xr.Dataset(variables, coords, stated | source.log.attrs | {"event": event.words})


def _member_labels(members: xr.DataArray, dim: Hashable) -> xr.Variable:
    labels = members[dim]
    values = stacked_texts(labels.to_index()) if stacked_levels(members, dim) else labels.values
    return xr.Variable([dim], values, labels.attrs | {ROLE: "member"})


def _described(values: xr.Variable, attrs: Mapping[str, Any], origin: Field) -> xr.Variable:
    encoding = {key: x for key, x in origin.array.encoding.items() if key == "source"}
    order = [dim for dim in origin.array.dims if dim in values.dims]
    values = values.transpose(*order, ...)
    return xr.Variable(values.dims, values.data, dict(attrs), encoding)


def _all_ensembles(ds: xr.Dataset) -> dict[str, str]:
    """The models that `pair` has lined up, or else every variable with members."""
    ds = Source(ds).dataset
    ensembles = [
        name
        for name in weather_variables(ds)
        if name != "obs"
        and dims_with(ds[name], "member")
        and dims_with(ds[name], "member") == dims_with(ds[name], *DISTRIBUTIONS)
    ]
    if not ensembles:
        raise _without_members("The Dataset's forecast")
    return {str(name): str(name) for name in named_models(ds) or ensembles}


def _members_of(cases: Cases) -> dict[str, Field]:
    """Each model's members. Beside an ensemble, a single run counts as one member."""
    fields = {}
    for (name, forecast), model in zip(cases.forecasts.items(), cases.models, strict=True):
        if getattr(forecast, "censor_below", None) is not None and model.kind.is_ensemble:
            raise InputError("An event takes the members as they are: clip them beforehand.")
        field = model.fields.get("members")
        if model.kind == ForecastKind.SINGLE_RUN and len(cases.models) > 1:
            field = model.fields["loc"]
        if field is None or not (model.kind.is_ensemble or model.kind == ForecastKind.SINGLE_RUN):
            raise _without_members("The forecast" if name is None else f"The forecast '{name}'")
        require_all_members(field.array, "an event")
        is_variable = field.array.name in cases.source.dataset.data_vars
        is_taken = field.array.name in fields
        fields[str(field.array.name if is_variable and not is_taken else name or "forecast")] = (
            field
        )
    return fields


def _without_members(what: str) -> InputError:
    return InputError(
        f"{what} has no members, and so cannot say how places, days or variables go together: "
        "give an ensemble, or a forecast of the event itself. If it has members under an unknown "
        "name, say so with " + option("roles", {"DIM": "member"}) + "."
    )


def _decoded(field: Field, dtype: type, is_lazy: bool) -> xr.Variable:
    array = field.array
    if is_lazy and array.chunks is None:
        array = array.chunk(choose_chunks(array))
    decode = functools.partial(_as_plain, storage=field.storage, dtype=dtype)
    return xr.apply_ufunc(decode, array.variable, dask="parallelized", output_dtypes=[dtype])


def _as_plain(block: Array, storage: Storage, dtype: type) -> Array:
    return storage.decode(block).astype(dtype, copy=False)


def elementwise(function: Callable[..., Array], values: xr.Variable, *others: Any) -> xr.Variable:
    """`function` of blocks that broadcast, in the precision and the chunks of the `values`."""
    others = tuple(chunked_like(other, values) for other in others)
    return xr.apply_ufunc(
        function, values, *others, dask="parallelized", output_dtypes=[values.dtype]
    )


@np.errstate(all="ignore")
def _rounded(values: Array, step: Array, origin: Array) -> Array:
    return RoundingCells(step, origin).nearest(values).astype(values.dtype)


def _warn_of_rounding(cases: Cases, members: Mapping[str, Field]) -> None:
    """Once an event is made, no allowance can be. Lazy values are not read to look for it."""
    if cases.is_lazy or cases.event is not None:
        return

    def lattice_of(field: Field) -> tuple[Lattice | None, Array]:
        sample = sample_observations(field, [(field.array.dims, _SAMPLED)])
        return find_rounding(sample, field.storage, cases.source.units).lattice, sample

    lattice, sample = lattice_of(cases.obs)
    if lattice is None or lattice.step < _COARSE_SHARE * np.ptp(
        np.nanquantile(sample, [0.01, 0.99])
    ):
        return
    if any(lattice_of(field)[0] is None for field in members.values()):
        cases.source.log.assume(
            "resolution",
            f"The observations are rounded to {lattice.text} and the members are not, which can "
            "make a perfect forecast of an event fail",
            "round them alike with " + option("resolution", "auto"),
        )
