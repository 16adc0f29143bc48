"""The cases of one call: every input resolved, aligned and checked, and no values read."""

import copy
import functools
import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing, option, require_choice
from xtailcal._private import in_memory
from xtailcal._types import (
    Array,
    Block,
    By,
    Dims,
    ObservationError,
    Resolution,
    Tail,
    Threshold,
    Variable,
    Weights,
)
from xtailcal.arguments._blocks import Blocks, choose_blocks, is_auto, resolve_blocks
from xtailcal.arguments._event import EVENT_THRESHOLD, Event
from xtailcal.arguments._resolution import Resolutions, choose_resolution, resolve_resolution
from xtailcal.arguments._strata import Stratum, resolve_strata
from xtailcal.arguments._thresholds import Thresholds, resolve_thresholds
from xtailcal.arguments._timeline import Timeline, coords_only, timeline_of
from xtailcal.arguments._weights import (
    area_weights,
    checked_weights,
    is_blind_to_area,
    latitude_weights,
    weights_product,
)
from xtailcal.cf.labels import conform
from xtailcal.cf.roles import (
    TIMES,
    canonical_rank,
    coord_with,
    find_name,
    holds_dates,
    require_dims,
    role,
)
from xtailcal.cf.rows import table_keys
from xtailcal.cf.storage import Storage
from xtailcal.cf.times import PERIOD
from xtailcal.cf.units import to_number, units_of
from xtailcal.forecasts import (
    BoundForecast,
    Field,
    Forecast,
    Forecasts,
    Source,
    resolve_forecasts,
    rounded,
    with_noise,
)
from xtailcal.inputs import (
    Sides,
    assume_units,
    obs_candidates,
    only_candidate,
    require_agreement,
    require_same_cases,
    stated_metadata,
)

_MOST_KEPT_BYTES = 128 * 2**20


@dataclass(frozen=True)
class Arguments:
    """The arguments that all functions share, as the user gave them."""

    dataset: xr.Dataset
    _: KW_ONLY
    obs: Variable | None = None
    forecast: Forecasts = None
    tail: Tail = "upper"
    seed: int = 0
    dim: Dims = None
    preserve_dims: Dims = None
    by: By = None
    weights: Weights = None
    block: Block = None
    resolution: Resolution = None
    observation_error: ObservationError = None
    # Whether what the forecasts leave open is chosen so that a perfect forecast passes.
    for_verdicts: bool = False


@dataclass(kw_only=True)
class Cases:
    """The arguments of a call, resolved: the fields to read, aligned with each other."""

    source: Source
    obs: Field
    forecasts: dict[str | None, Forecast]
    models: list[BoundForecast]
    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.DataArray]
    tail: Tail
    seed: int
    kept: list[Hashable] = field(default_factory=list)
    weights: Field | None = None
    # Whether the weights of a grid cannot hold the areas of its cells, as a mask cannot.
    lacks_area_weights: bool = False
    strata: list[Stratum] = field(default_factory=list)
    blocks: Blocks = field(default_factory=dict)
    is_block_chosen: bool = False
    # For each dimension, what its entries add to the number that seeds a case's draws. Without
    # them, that number is the case's position.
    numbers: dict[Hashable, Array] = field(default_factory=dict)
    # Whole-number codes by name, which a statistic reads with `Batch.label`.
    labels: dict[str, xr.Variable] = field(default_factory=dict)
    observation_error: str = ""  # for the result's record
    rounding: Resolutions | None = None
    is_resolution_chosen: bool = False
    # A step to which only some of the observations are rounded, for which no allowance can be made.
    mixed_resolution: str = ""
    # What was left open and how it was settled, as sentences for the result's record.
    choices: list[str] = field(default_factory=list)

    @property
    def sign(self) -> int:
        """The factor that mirrors the tail into an upper one."""
        return 1 if self.tail == "upper" else -1

    @property
    def has_named_models(self) -> bool:
        """Whether the forecasts came by name, so that a result has the dimension ``model``."""
        return None not in self.forecasts

    @property
    def layout(self) -> xr.Dataset:
        """A Dataset with the cases' dimensions and coordinates, and no values."""
        return coords_only(self.sizes, self.coords)

    @property
    def is_lazy(self) -> bool:
        """Whether the observations or some forecast are in chunks."""
        fields = [self.obs, *(one for model in self.models for one in model.fields.values())]
        return any(one.array.chunks is not None for one in fields)

    @property
    def event(self) -> Event | None:
        """The event that the cases were made into, if they were."""
        return Event.of(self.obs.array)

    @functools.cached_property
    def timeline(self) -> Timeline | None:
        """When each case lies. None if no dimension is a time."""
        return timeline_of(self.sizes, self.coords, self.kept)

    @property
    def has_dates(self) -> bool:
        """Whether the timeline is dated. It is spared where it cannot be, as it can be long."""
        if not any(coord.ndim and holds_dates(coord) for coord in self.coords.values()):
            return False
        return self.timeline is not None and self.timeline.valid_dates is not None

    @property
    def numbered_dims(self) -> list[Hashable]:
        """The order of the dimensions in which cases are numbered, whatever that in the files."""
        labels = {dim: self.coords[dim].variable for dim in self.sizes if dim in self.coords}
        labelled = xr.Dataset(coords=labels)
        return sorted(self.sizes, key=lambda dim: canonical_rank(labelled, dim))

    @property
    def n_groups(self) -> int:
        """The number of combinations of the strata's groups."""
        return math.prod(stratum.labels.size for stratum in self.strata)

    @property
    def n_blocks(self) -> int:
        """The number of blocks, which is 1 if there are none."""
        return math.prod(int(each.codes.max()) + 1 for each in self.blocks.values())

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

    def along(self, dim: Hashable, rows: Array) -> "Cases":
        """Those at some `rows` of a dimension, of cases without blocks."""

        def cut(array: xr.DataArray) -> xr.DataArray:
            return Field(array, Storage()).along(dim, rows).array

        return replace(
            self,
            obs=self.obs.along(dim, rows),
            models=[
                replace(x, fields={k: f.along(dim, rows) for k, f in x.fields.items()})
                for x in self.models
            ],
            sizes=self.sizes | {dim: len(rows)},
            coords={name: cut(coord) for name, coord in self.coords.items()},
            weights=self.weights and self.weights.along(dim, rows),
            strata=[replace(stratum, codes=cut(stratum.codes)) for stratum in self.strata],
        )

    def keep(self, name: Hashable) -> None:
        """Keep a further dimension, or a sparse table's column."""
        if name in self.sizes:
            self.kept = [dim for dim in self.sizes if dim == name or dim in self.kept]
        else:
            self.strata = [*self.strata, *resolve_strata(self.coords[name], self.source, set())]

    def allow_for(self, rounding: Resolutions, is_stated: bool = False) -> None:
        """Judge each model as a forecast of the rounded observation."""
        step, origin = self.aligned(rounding.step), self.aligned(rounding.origin)
        self.models = [rounded(model, step, origin, is_stated) for model in self.models]
        self.rounding = rounding

    def thresholds(self, threshold: Threshold, name: str = "threshold") -> Thresholds:
        """Resolve an argument that holds thresholds, and align it with the cases."""
        resolved = resolve_thresholds(threshold, self.source, self.layout, name)
        return replace(resolved, field=self.aligned(resolved.field))


def find_obs(dataset: xr.Dataset, obs: Variable | None, taken: Iterable[Hashable] = ()) -> Variable:
    """`obs` if it is given, or else the one variable besides those `taken` that qualifies."""
    if obs is not None:
        return obs
    return only_candidate(obs_candidates(dataset, set(taken)), dataset, "observation", "obs")


def resolve_cases(arguments: Arguments, *, needs_obs: bool = True) -> Cases:
    """Find, align and check every input of a call.

    No forecast is read. The observations are sampled only where an argument is ``"auto"``.
    """
    require_choice("tail", arguments.tail, ("upper", "lower"))
    if not isinstance(arguments.seed, int | np.integer) or not 0 <= arguments.seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63, not '{arguments.seed}'.")
    source = Source(arguments.dataset, computes_labels=arguments.for_verdicts)
    forecasts, choices = _forecasts(arguments, source)

    obs: Variable | float | None = arguments.obs
    if obs is None:
        obs = _inferred_obs(arguments, forecasts, source, needs_obs)
    observed = source.field(obs, "obs", "value")
    if arguments.for_verdicts:
        observed = _read_if_costly(observed)
    source.obs_storage, source.obs_dims = observed.storage, observed.array.dims
    models = [forecast._bind(source) for forecast in forecasts.values()]

    fields = [observed, *(one for model in models for one in model.fields.values())]
    sizes, coords = _sizes_and_coords(fields)
    cases = Cases(
        source=source,
        obs=observed,
        forecasts=forecasts,
        models=models,
        sizes=sizes,
        coords=coords,
        tail=arguments.tail,
        seed=int(arguments.seed),
        choices=choices,
    )
    cases.models = [
        replace(model, fields={name: cases.aligned(one) for name, one in model.fields.items()})
        for model in models
    ]
    if needs_obs:
        for model in cases.models:
            require_paired(cases.obs, list(model.fields.values()), source)

    _add_grouping(cases, arguments, fields)
    _add_blocks(cases, arguments.block)
    _add_observation_error(cases, arguments.observation_error)
    _add_rounding(cases, arguments.resolution)
    _add_weights(cases, arguments.weights)
    source.log.emit_warnings(" These are arguments of ds.tailcal.declare, as of xtailcal.pair.")
    return cases


def _read_if_costly(obs: Field) -> Field:
    """An aggregate's observations depend on where there are members, so that each sample of them
    would read all the forecasts. They are read once, unless they are too large to keep.
    """
    event = Event.of(obs.array)
    if event is None or not event.joins or obs.array.nbytes > _MOST_KEPT_BYTES:
        return obs
    return replace(obs, array=obs.array.copy(deep=False, data=obs.array.variable.compute().data))


def _forecasts(
    arguments: Arguments, source: Source
) -> tuple[dict[str | None, Forecast], list[str]]:
    """The forecasts by model, and what was chosen for them."""
    forecasts = resolve_forecasts(arguments.forecast, source)
    choices = []
    if arguments.for_verdicts:
        for name, forecast in forecasts.items():
            forecasts[name], choice = forecast._with_verdict_defaults(source)
            if choice and choice not in choices:
                choices.append(choice)
    return forecasts, choices


def _sizes_and_coords(
    fields: Sequence[Field],
) -> tuple[dict[Hashable, int], dict[Hashable, xr.DataArray]]:
    """The dimensions and coordinates of the cases. The first field is the observations."""
    observed = fields[0].array
    sizes: dict[Hashable, int] = {}
    coords: dict[Hashable, xr.DataArray] = {}
    for one in fields:
        if one.core in observed.dims:
            raise InputError(
                f"The observations '{observed.name}' have the forecast's dimension "
                f"'{one.core}': choose another variable as obs, or squeeze that dimension."
            )
        new_dims = [dim for dim in one.case_dims if dim not in sizes]
        sizes |= {dim: one.array.sizes[dim] for dim in new_dims}
        for name, coord in one.array.coords.items():
            # Only a variable whose labels come first can lend its other coordinates unaligned.
            is_aligned = all(
                dim in new_dims or _same_labels(one.array, dim, coords) for dim in coord.dims
            )
            is_unknown = name not in coords or name in new_dims
            is_selected_dim = not coord.ndim and name in sizes
            if is_aligned and is_unknown and one.core not in coord.dims and not is_selected_dim:
                coords[name] = coord
    if any(0 in one.array.shape for one in fields):
        raise InputError("There are no cases, as a dimension is empty: check the selection.")
    # A scalar says nothing of a dimension that a later variable has brought.
    return sizes, {
        name: coord
        for name, coord in coords.items()
        if (coord.ndim or name not in sizes) and name not in PERIOD
    }


def _inferred_obs(
    arguments: Arguments, forecasts: dict[str | None, Forecast], source: Source, is_needed: bool
) -> Variable | float:
    """The one variable that can be the observations. If none is needed, a number may stand in."""
    dataset, taken = source.dataset, set[Hashable]()
    if "obs" not in dataset.data_vars:
        # Binding tells which variables the forecasts use, and so cannot be the observations.
        models = [forecast._bind(copy.copy(source)) for forecast in forecasts.values()]
        arrays = [one.array for model in models for one in model.fields.values()]
        taken = {array.name for array in arrays if source.holds(array)}
        weights = arguments.weights if isinstance(arguments.weights, list) else [arguments.weights]
        taken |= {x for x in (*weights, arguments.by) if isinstance(x, str)}
    if is_needed or len(obs_candidates(dataset, taken)) == 1:
        return find_obs(dataset, None, taken)
    return 0.0


def require_paired(obs: Field, fields: list[Field], source: Source) -> None:
    """Hold one forecast's variables to the rule of `pair`, though they may never have passed it."""
    log = source.log
    require_same_cases(obs.array, [(one.array, one.core) for one in fields], log)
    members_or_quantiles = [one for one in fields if one.kind == "value" and one.core is not None]
    for one in obs, *members_or_quantiles:
        if source.units and not units_of(one.array.attrs):
            assume_units(one.array.name, source.units, log)

    def known_coords(array: xr.DataArray) -> dict[Hashable, xr.Variable]:
        """Building a ratio computes nothing, so labels that are still lazy are not compared."""
        return {name: x for name, x in array.coords.variables.items() if x.chunks is None}

    observed = stated_metadata(known_coords(obs.array), obs.array)
    has_lead = [coord_with(one.array, "lead") is not None for one in fields]
    for one, own_lead in zip(fields, has_lead, strict=True):
        if not one.array.ndim:
            continue
        coords = known_coords(one.array)
        if any(has_lead) and not own_lead:
            # It holds for every lead, so its starts are not the times at which it is valid.
            coords = {name: x for name, x in coords.items() if role(one.array, name) not in TIMES}
        # The attributes of a scale or a probability do not describe the weather.
        described = one.array if one.kind == "value" else None
        require_agreement(Sides(forecast=stated_metadata(coords, described), obs=observed, log=log))


def _same_labels(array: xr.DataArray, dim: Hashable, coords: dict[Hashable, xr.DataArray]) -> bool:
    if dim not in array.xindexes or dim not in coords:
        return True
    return array.indexes[dim].equals(coords[dim].to_index())


def _add_grouping(cases: Cases, arguments: Arguments, fields: list[Field]) -> None:
    """Resolve what is kept, and the strata."""
    if arguments.dim is not None and arguments.preserve_dims is not None:
        raise InputError(
            "Give either "
            + option("dim")
            + " (what to pool) or "
            + option("preserve_dims")
            + " (what to keep)."
        )
    kept_columns: list[str] = []
    cases.kept = [dim for dim in cases.sizes if dim == EVENT_THRESHOLD]
    if arguments.dim is not None:
        pooled = require_dims(arguments.dim, cases.sizes)
        cases.kept = [dim for dim in cases.sizes if dim not in pooled]
    elif arguments.preserve_dims is not None:
        listed: Any = arguments.preserve_dims
        if isinstance(listed, str):
            listed = [listed]
        if isinstance(listed, Collection):
            # What a sparse table has as a column, and not as a dimension, is kept as strata.
            kept_columns = [key for key in table_keys(cases.obs.array) if find_name(key, listed)]
            listed = [name for name in listed if find_name(name, kept_columns) is None]
        kept = require_dims(listed, cases.sizes)
        cases.kept = [dim for dim in cases.sizes if dim in (*kept, *cases.kept)]

    unread = {one.array.data.name for one in fields if one.array.chunks is not None}
    cases.strata = [
        replace(stratum, codes=cases.aligned(Field(stratum.codes, Storage())).array)
        for by in (kept_columns, arguments.by)
        for stratum in resolve_strata(by, cases.source, unread)
    ]


def _add_weights(cases: Cases, weights: Weights) -> None:
    """Several weights are multiplied, as a mask and the cells' areas."""
    given = list(weights) if isinstance(weights, list | tuple) else [weights]
    data = cases.layout
    by_area, factors, is_by_area = area_weights(data, cases.kept), [], False
    for factor in given:
        word = factor if isinstance(factor, str) else None
        if word == "auto":
            factor, is_by_area = by_area, True
            if by_area is not None:
                cases.choices.append("Weights by the cosine of latitude, as cells differ in area.")
        elif word == "coslat" and word not in cases.source.dataset.variables:
            factor, is_by_area = latitude_weights(data), True
        if factor is not None:
            factors.append(cases.aligned(cases.source.field(factor, "weights", "plain")))
    if not factors:
        return
    cases.weights = weights_product(factors)
    if by_area is not None and not is_by_area:
        cases.choices.append("The weights as given, which are not multiplied by the cells' areas.")
        cases.lacks_area_weights = is_blind_to_area(cases.weights.array, by_area.dims[0])
    array = cases.weights.array
    if in_memory(array.variable):  # others are checked as they are read
        checked = array.copy(deep=False, data=checked_weights(array.values, scale=0))
        cases.weights = replace(cases.weights, array=checked)


def _add_blocks(cases: Cases, block: Block) -> None:
    cases.is_block_chosen = is_auto(block, cases.sizes)
    if cases.is_block_chosen:
        lengths = dict(block) if isinstance(block, Mapping) else {}
        time = next((name for name, length in lengths.items() if length == "auto"), None)
        timeline = timeline_of(cases.sizes, cases.coords, cases.kept, time)
        cases.blocks, choice = choose_blocks(cases.obs, timeline, cases.sizes, cases.kept)
        cases.choices.append(choice)
        block = {name: length for name, length in lengths.items() if name != time}
    cases.blocks |= resolve_blocks(block, cases.sizes, cases.coords)
    if clash := [dim for dim in cases.blocks if dim in cases.kept]:
        raise InputError(
            f"The blocks' dimension {listing(clash)} is kept: pool it, or block another."
        )


def _add_rounding(cases: Cases, resolution: Resolution) -> None:
    cases.is_resolution_chosen = isinstance(resolution, str) and resolution == "auto"
    if cases.is_resolution_chosen:
        history = cases.timeline.history if cases.timeline else []
        rounding, choice, cases.mixed_resolution = choose_resolution(
            cases.obs, cases.source.units, history
        )
        if cases.mixed_resolution and cases.event:  # as means of more and of fewer readings are
            cases.mixed_resolution = ""
        else:
            cases.choices.append(choice)
    else:
        rounding = resolve_resolution(resolution, cases.source)
    if rounding is not None:
        cases.allow_for(rounding, is_stated=not cases.is_resolution_chosen)


def _add_observation_error(cases: Cases, error: ObservationError) -> None:
    if error is None:
        return
    deviation = error
    if not isinstance(deviation, xr.DataArray):
        number = to_number(error, cases.source.units, "the observation error", difference=True)
        deviation = xr.DataArray(number, name="observation_error")
    deviations = cases.aligned(
        cases.source.field(deviation.load(), "observation_error", "difference")
    )
    values = deviations.array.values
    if not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(
            "The observation error is a standard deviation, and so must be finite and not "
            "negative: use 0 for exact readings."
        )
    if values.any():
        cases.models = [with_noise(model, deviations, cases.seed) for model in cases.models]
        cases.observation_error = "by case" if isinstance(error, xr.DataArray) else str(error)
