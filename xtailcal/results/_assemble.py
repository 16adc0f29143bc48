"""Running a calculation and labelling what comes out."""

import math
import numbers
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal._types import Grid, Threshold
from xtailcal.arguments._cases import Cases
from xtailcal.arguments._thresholds import Thresholds, probabilities, quantities
from xtailcal.engine import _graph
from xtailcal.engine._memory import check_reduction, require_room
from xtailcal.engine._tally import Detail, Request
from xtailcal.inputs._findings import Findings
from xtailcal.inputs._suspects import Suspects
from xtailcal.inputs.cf._roles import stacked_levels
from xtailcal.inputs.cf._units import units_attrs
from xtailcal.results._finalise import STANDARD_U, SWEEP, Recipe
from xtailcal.results._format import portable
from xtailcal.results._stacked import with_stacked
from xtailcal.results._variables import attrs_of, axis_of, dtype_of

TEST_RESAMPLES = 1999
_U_ATTRS = {"long_name": "excess PIT level", "units": "1"}


def reduce(
    cases: Cases,
    thresholds: Thresholds,
    names: Sequence[str],
    *,
    u: Grid | None = None,
    x: Grid | None = None,
    sweep: Thresholds | None = None,
    level: float = 0.95,
    bootstrap: bool = False,
    n_resamples: int = TEST_RESAMPLES,
    with_suspects: bool = False,
) -> xr.Dataset:
    """The variables `names`, from one pass over the cases."""
    if not isinstance(level, numbers.Real) or not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not '{level}'.")
    if not isinstance(n_resamples, numbers.Integral) or n_resamples < 19:
        raise InputError(f"n_resamples must be a whole number of 19 or more, not '{n_resamples}'.")
    axes = {"u": xr.Variable("u", STANDARD_U if u is None else probabilities(u, "u"), _U_ATTRS)}
    if x is not None:
        axes["x"] = quantities(x, cases.source.units, "x", difference=True)
        axes["x"].attrs["long_name"] = "excess over the threshold"
    recipe = Recipe(
        names,
        axes["u"].values,
        axes["x"].values if x is not None else None,
        level,
        bootstrap,
        int(n_resamples),
        cases.seed,
        bool(cases.blocks),
        cases.weights is not None,
        [int(model.kind) for model in cases.models],
    )
    parts = [(thresholds, recipe.request)]
    parts += [] if sweep is None else [(sweep, Request(Detail.INTERVALS))]

    sizes: dict[str, dict[Hashable, int]] = {}
    for name in names:
        sizes[name] = dict((sweep if sweep and name.startswith(SWEEP) else thresholds).sizes)
        if axis := axis_of(name):
            _require_distinct([*sizes[name], axis])
            sizes[name][axis] = axes[axis].size
    outputs = {name: _graph.Output(tuple(sizes[name].values()), dtype_of(name)) for name in names}
    own = {dim for name in names for dim in sizes[name]}
    strata = {stratum.labels.dims[0]: stratum.labels for stratum in cases.strata}
    _require_distinct(
        [*_model_dim(cases), *cases.kept, *(s.labels.dims[0] for s in cases.strata), *own]
    )

    plan = _graph.plan(cases, parts)
    check_reduction(cases, parts, plan, outputs)
    arrays = _graph.reduce_cases(plan, recipe, outputs)
    variables = {
        name: _variable(cases, name, arrays[name], [*cases.kept, *strata, *sizes[name]])
        for name in names
    }
    if with_suspects:
        variables |= {
            name: xr.Variable((), arrays[name], attrs_of(name))
            for name in arrays
            if name not in names
        }
        if not plan.lazy:
            Suspects(*(arrays[f"suspect_{x}"].item() for x in Suspects._fields)).raise_doubts(
                recorded := Findings()
            )
            for assumption in recorded.assumptions:
                cases.source.findings.note(assumption)
    coords = strata | thresholds.coords | ({} if sweep is None else sweep.coords)
    coords |= _local_threshold(cases, thresholds)
    coords |= {
        axis: variable for axis, variable in axes.items() if axis in own and axis not in coords
    }
    stacked = {
        dim: cases.coords[dim].to_index()
        for dim in cases.kept
        if dim in cases.coords and stacked_levels(cases.coords[dim], dim)
    }
    coords = _coords(cases, cases.kept, coords, {*own, *strata, *names})
    result = xr.Dataset(variables, with_stacked(coords, stacked))
    scalars = [a for a, g in (("u", u), ("x", x)) if isinstance(g, numbers.Real | str) and a in own]
    return result.squeeze(scalars) if scalars else result


def per_case(cases: Cases, threshold: Threshold, name: str) -> xr.DataArray:
    """The excess PIT or the exceedance probability of each case."""
    thresholds = cases.thresholds(threshold)
    _require_distinct([*_model_dim(cases), *cases.sizes, *thresholds.sizes])
    plan = _graph.plan(cases, [(thresholds, Request(gather=name == "excess_pit"))])
    if not plan.lazy:
        size = 8 * len(cases.models) * math.prod(cases.sizes.values()) * thresholds.size
        require_room(size, "The result", "open the data with chunks, use fewer thresholds")
    data = _graph.map_cases(plan)
    data = data.reshape((*data.shape[:-1], *thresholds.sizes.values()))
    variable = _variable(cases, name, data, [*plan.dims, *thresholds.sizes])
    variable = variable.transpose(*_model_dim(cases), *cases.sizes, ...)
    coords = _coords(cases, list(cases.sizes), thresholds.coords, {*thresholds.sizes, name})
    return xr.DataArray(variable, coords=coords, name=name)


def _local_threshold(cases: Cases, thresholds: Thresholds) -> dict[Hashable, xr.Variable]:
    """The thresholds as a coordinate, if they vary by case but only along what is kept."""
    field = thresholds.field
    if not field.case_dims or not set(field.case_dims) <= set(cases.kept):
        return {}
    data = field.array.data
    values = (
        field.storage.decode(data)
        if field.array.chunks is None
        else data.map_blocks(field.storage.decode)
    )
    values = values.reshape((*data.shape[:-1], *thresholds.sizes.values()))
    attrs = {"long_name": "threshold"} | units_attrs(cases.source.units)
    return {"local_threshold": xr.Variable([*field.case_dims, *thresholds.sizes], values, attrs)}


def _model_dim(cases: Cases) -> list[Hashable]:
    return [] if None in cases.forecasts else ["model"]


def _variable(cases: Cases, name: str, data: Any, dims: list[Hashable]) -> xr.Variable:
    model = _model_dim(cases)
    return xr.Variable([*model, *dims], data if model else data[0, ...], attrs_of(name))


def _require_distinct(dims: list[Hashable]) -> None:
    if twice := [dim for dim, count in Counter(dims).items() if count > 1]:
        raise InputError(
            f"The result would have the dimension {listing(twice)} twice: rename it in the data, "
            "or do not both keep it and stratify by it."
        )


def _coords(
    cases: Cases, kept: list[Hashable], own: Mapping[Hashable, xr.Variable], taken: set[Hashable]
) -> dict[Hashable, xr.Variable]:
    # In a result these names describe the threshold, so the data's own would mislabel it.
    taken = taken | {"threshold", "quantile"} - set(kept)
    coords = {
        name: coord.variable
        for name, coord in cases.coords.items()
        if set(coord.dims) <= set(kept) and name not in taken
    }
    coords |= {name: variable for name, variable in own.items() if name not in kept}
    if _model_dim(cases):
        coords["model"] = xr.Variable(
            "model", list(cases.forecasts), {"long_name": "forecast model"}
        )
    return {name: portable(variable) for name, variable in coords.items()}
