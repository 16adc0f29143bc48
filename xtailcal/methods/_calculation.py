"""Running statistics over the cases of a call, and labelling what comes out."""

import math
import numbers
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal._types import Grid
from xtailcal.arguments import Cases, Thresholds, quantities, unit_levels
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import stacked_levels
from xtailcal.cf.units import units_attrs
from xtailcal.engine import (
    AlignedInputs,
    ArchiveStatistic,
    PerCase,
    ResultVariable,
    Settings,
    Statistic,
    StatisticSet,
    map_cases,
    reduce_cases,
    require_room,
    with_needs,
)
from xtailcal.results import savable_coord, with_stacked
from xtailcal.statistics import STANDARD_U, calibration_statistics

TEST_RESAMPLES = 1999
# With fewer, no p-value could be as small as 5%.
_FEWEST_RESAMPLES = 19
_U_ATTRS = {"long_name": "excess PIT level", "units": "1"}


class Request(NamedTuple):
    """Variables of some statistics, at one set of thresholds."""

    thresholds: Thresholds
    statistics: Sequence[type[Statistic]]
    # For each name in the result, the name that its statistic gives it.
    names: Mapping[str, str]
    # Whether the forecast is taken without the allowances that only a verdict needs.
    as_issued: bool = False
    # Statistics over all kept places, of which every variable is wanted.
    over_archive: Sequence[ArchiveStatistic] = ()

    def statistic_set(self, settings: Settings) -> StatisticSet:
        """What the engine must run. Of two statistics that give one variable, the later serves."""
        providers = {name: kind for kind in self.statistics for name in kind.variables}
        outputs = {name: (providers[own], own) for name, own in self.names.items()}
        return StatisticSet(
            n_thresholds=self.thresholds.size,
            statistics=with_needs([kind for kind, _ in outputs.values()], settings),
            outputs=outputs,
            as_issued=self.as_issued,
            over_archive=self.over_archive,
        )


def own_names(names: Iterable[str]) -> dict[str, str]:
    """The `names` of a request whose variables are called as their statistics call them."""
    return {name: name for name in names}


def calibration_request(
    cases: Cases, thresholds: Thresholds, names: Mapping[str, str], *others: type[Statistic]
) -> Request:
    """A request for variables of the usual statistics, and of any `others`."""
    return Request(thresholds, [*calibration_statistics(bool(cases.blocks)), *others], names)


def settings_for(
    cases: Cases,
    *,
    u: Grid | None = None,
    x: Grid | None = None,
    other_axes: Iterable[xr.Variable] = (),
    level: float = 0.95,
    n_resamples: int = TEST_RESAMPLES,
    cautious: bool = False,
    reference: int = 0,
) -> Settings:
    """Check the arguments on which statistics depend, and gather them."""
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not '{level}'.")
    if not isinstance(n_resamples, numbers.Integral) or n_resamples < _FEWEST_RESAMPLES:
        raise InputError(
            f"n_resamples must be a whole number of {_FEWEST_RESAMPLES} or more, not "
            f"'{n_resamples}'."
        )
    axes = {"u": xr.Variable("u", STANDARD_U if u is None else unit_levels(u, "u"), _U_ATTRS)}
    axes |= {str(axis.dims[0]): axis for axis in other_axes}
    if x is not None:
        axes["x"] = quantities(x, cases.source.units, "x", difference=True)
        axes["x"].attrs["long_name"] = "excess over the threshold"
    return Settings(
        axes=axes,
        scalar_axes=[
            name for name, grid in (("u", u), ("x", x)) if isinstance(grid, numbers.Real | str)
        ],
        level=level,
        sign=cases.sign,
        resamples=int(n_resamples),
        seed=cases.seed,
        n_blocks=cases.n_blocks if cases.blocks else 0,
        missed_variance=sum(blocking.missed_variance for blocking in cases.blocks.values()),
        weighted=cases.weights is not None,
        kinds=[model.kind for model in cases.models],
        reference=reference,
        cautious=cautious,
    )


def calculate(
    cases: Cases,
    requests: Sequence[Request],
    settings: Settings,
    *,
    with_quality_flags: bool = False,
) -> xr.Dataset:
    """The variables of all `requests`, from one pass over the cases. Lazy for chunked input."""
    statistic_sets = [request.statistic_set(settings) for request in requests]
    outputs = _outputs(requests, statistic_sets, settings)
    own_dims = {dim for _, sizes in outputs.values() for dim in sizes}
    strata = [stratum.labels.dims[0] for stratum in cases.strata]
    over_archive = [statistic for request in requests for statistic in request.over_archive]
    own_dims |= {list(statistic.sizes)[-1] for statistic in over_archive}
    _require_distinct([*_model_dim(cases), *cases.kept, *strata, *own_dims])

    inputs = AlignedInputs(cases, [request.thresholds for request in requests])
    # A cautious call has already looked for rounding, to allow for it.
    seeks_rounding = with_quality_flags and not settings.cautious
    arrays, (quality_flags, doubts) = reduce_cases(
        cases, inputs, statistic_sets, seeks_rounding, checks_pairing=with_quality_flags
    )
    if not inputs.lazy:  # the pass itself has warned of these
        log = doubts.log_warnings(InputLog(), list(map(str, cases.forecasts)))
        for assumption in quality_flags.log_warnings(log).assumptions:
            cases.source.log.note(assumption)

    variables = {
        name: _labelled(cases, arrays[name], [*cases.kept, *strata], sizes, variable)
        for name, (variable, sizes) in outputs.items()
    }
    for statistic in over_archive:
        for name, variable in statistic.variables.items():
            attrs = variable.attrs(cases.source.units)
            variables[name] = xr.Variable(list(statistic.sizes), arrays[name], attrs)
    if with_quality_flags:
        variables |= quality_flags.variables() | doubts.variables()

    coords: dict[Hashable, xr.Variable] = {x.labels.dims[0]: x.labels for x in cases.strata}
    for request in requests:
        coords |= request.thresholds.coords
    coords |= _local_threshold(cases, requests[0].thresholds)
    coords |= {name: x for name, x in settings.axes.items() if name in own_dims - set(coords)}
    coords = _coords(cases, cases.kept, coords, {*own_dims, *strata, *variables})

    result = xr.Dataset(variables, _with_indexes(cases, coords))
    scalar_axes = [name for name in settings.scalar_axes if name in own_dims]
    return result.squeeze(scalar_axes) if scalar_axes else result


def calculate_per_case(cases: Cases, thresholds: Thresholds, wanted: PerCase) -> xr.DataArray:
    """One value for each case and threshold. Lazy for chunked input."""
    _require_distinct([*_model_dim(cases), *cases.sizes, *thresholds.sizes])
    inputs = AlignedInputs(cases, [thresholds])
    if not inputs.lazy:
        n_values = len(cases.models) * math.prod(cases.sizes.values()) * thresholds.size
        require_room(8 * n_values, "The result", "open the data with chunks, use fewer thresholds")
    data = map_cases(inputs, thresholds.size, wanted)
    variable = _labelled(cases, data, inputs.dims, thresholds.sizes, wanted.variable)
    variable = variable.transpose(*_model_dim(cases), *cases.sizes, ...)
    coords = _coords(cases, list(cases.sizes), thresholds.coords, {*thresholds.sizes, wanted.name})
    return xr.DataArray(variable, coords=coords, name=wanted.name)


def _outputs(
    requests: Sequence[Request], statistic_sets: Sequence[StatisticSet], settings: Settings
) -> dict[str, tuple[ResultVariable, dict[Hashable, int]]]:
    """Each variable, with the sizes of the dimensions that follow the models, places and strata."""
    outputs = {}
    for request, statistic_set in zip(requests, statistic_sets, strict=True):
        for name in statistic_set.outputs:
            variable = statistic_set.variable(name)
            sizes = dict(request.thresholds.sizes) if variable.by_threshold else {}
            if variable.axis:
                _require_distinct([*sizes, variable.axis])
                sizes[variable.axis] = settings.axes[variable.axis].size
            outputs[name] = variable, sizes
    return outputs


def _local_threshold(cases: Cases, thresholds: Thresholds) -> dict[Hashable, xr.Variable]:
    """The thresholds as a coordinate, if they vary by case but only along what is kept."""
    case_dims, data = thresholds.field.case_dims, thresholds.field.array.data
    if not case_dims or thresholds.rows or not set(case_dims) <= set(cases.kept):
        return {}
    decode = thresholds.field.storage.decode
    values = decode(data) if thresholds.field.array.chunks is None else data.map_blocks(decode)
    values = values.reshape((*data.shape[:-1], *thresholds.sizes.values()))
    attrs = {"long_name": "threshold"} | units_attrs(cases.source.units)
    return {"local_threshold": xr.Variable([*case_dims, *thresholds.sizes], values, attrs)}


def _model_dim(cases: Cases) -> list[Hashable]:
    return ["model"] if cases.has_named_models else []


def _labelled(
    cases: Cases,
    data: Any,
    leading_dims: list[Hashable],
    last_sizes: Mapping[Hashable, int],
    variable: ResultVariable,
) -> xr.Variable:
    """Name the axes of `data`: the model, the `leading_dims`, and then `last_sizes`."""
    first = 0 if cases.has_named_models else 1
    shape = *data.shape[first : 1 + len(leading_dims)], *last_sizes.values()
    dims = [*_model_dim(cases), *leading_dims, *last_sizes]
    return xr.Variable(dims, data.reshape(shape), variable.attrs(cases.source.units))


def _require_distinct(dims: list[Hashable]) -> None:
    if twice := [dim for dim, count in Counter(dims).items() if count > 1]:
        raise InputError(
            f"The result would have the dimension {listing(twice)} twice: rename it in the data, "
            "or do not both keep it and stratify by it."
        )


def _coords(
    cases: Cases, kept: list[Hashable], own: Mapping[Hashable, xr.Variable], taken: set[Hashable]
) -> dict[Hashable, xr.Variable]:
    """The result's `own` coordinates, and the data's along `kept` whose names are not `taken`."""
    # In a result these names describe the threshold, so the data's own would mislabel it.
    taken = taken | ({"threshold", "quantile"} - set(kept))
    coords = {
        name: coord.variable
        for name, coord in cases.coords.items()
        if set(coord.dims) <= set(kept) and name not in taken
    }
    coords |= {name: variable for name, variable in own.items() if name not in kept}
    if cases.has_named_models:
        coords["model"] = xr.Variable(
            "model", list(cases.forecasts), {"long_name": "forecast model"}
        )
    return {name: savable_coord(variable) for name, variable in coords.items()}


def _with_indexes(cases: Cases, coords: dict[Hashable, xr.Variable]) -> Mapping[Any, Any]:
    """`coords`, in which a kept dimension that was stacked still unstacks."""
    stacked = {
        dim: cases.coords[dim].to_index()
        for dim in cases.kept
        if dim in cases.coords and stacked_levels(cases.coords[dim], dim)
    }
    return with_stacked(coords, stacked) if stacked else coords
