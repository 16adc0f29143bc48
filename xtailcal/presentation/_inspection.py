"""How files were read: what is taken for what, one paired case, and every assumption."""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xtailcal._errors import for_command
from xtailcal.arguments import Cases
from xtailcal.cf.labels import labels_of
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import coord_with, role
from xtailcal.cf.times import valid_times_if_known
from xtailcal.engine import doubts_of
from xtailcal.inputs import CASE_COUNTS, LoadedCases, label_of
from xtailcal.presentation._labels import label_texts

_ROLE_NAMES = {"start": "start time", "valid": "valid time", "lead": "lead time", None: "other"}
# The coordinates of the example case, in this order. None stands for a dimension without a role.
_EXAMPLE_ROLES = (
    "station",
    "latitude",
    "longitude",
    "y",
    "x",
    "level",
    "year",
    "start",
    "time",
    "lead",
    "valid",
    None,
)


@dataclass(frozen=True)
class _ForecastEntry:
    model: str | None
    definition: str
    variables: list[str]


@dataclass(frozen=True)
class _DimensionEntry:
    name: str
    taken_as: str
    size: int
    labels: str  # the first and the last
    matched_with: str


@dataclass(frozen=True)
class Inspection:
    """What ``xtailcal inspect`` shows."""

    observations: str
    forecasts: list[_ForecastEntry]
    units: str | None
    n_cases: int
    dimensions: list[_DimensionEntry]
    example: dict[str, str]  # one case, as each side labels it
    assumptions: list[str]
    case_counts: list[str]
    pairing_doubts: list[str]


def inspection_of(loaded: LoadedCases, cases: Cases) -> Inspection:
    """Describe what was loaded. Of the values, only a sample is read."""
    log = InputLog(cases.source.log.accepted)
    doubts_of(cases).log_warnings(log, list(map(str, cases.forecasts)))
    attrs = loaded.dataset.attrs

    def described(array: xr.DataArray) -> str:
        name = attrs.get(f"{array.name}_variable", array.name)
        origin = f" in {array.encoding['source']}" if "source" in array.encoding else ""
        return f"{name} ({array.attrs.get('units', 'no units')}){origin}"

    forecasts = []
    roles: dict[Hashable, str | None] = {}
    for (model, forecast), bound in zip(cases.forecasts.items(), cases.models, strict=True):
        fields = bound.fields.values()
        variables = [described(one.array) for one in fields if one.array.ndim]
        forecasts.append(_ForecastEntry(model, repr(forecast), variables))
        roles |= {x.core: role(x.array, x.core) or "member" for x in fields if x.core is not None}
    roles |= {dim: role(loaded.dataset, dim) for dim in cases.sizes}

    return Inspection(
        observations=described(cases.obs.array),
        forecasts=forecasts,
        units=cases.source.units and str(cases.source.units),
        n_cases=math.prod(cases.sizes.values()),
        dimensions=[_dimension(loaded, dim, kind) for dim, kind in roles.items()],
        example=_example(loaded),
        pairing_doubts=[for_command(warning) for warning in log.warnings],
        case_counts=attrs.get(CASE_COUNTS, "").splitlines(),
        assumptions=attrs.get("assumptions", "").splitlines(),
    )


def _dimension(loaded: LoadedCases, dim: Hashable, kind: str | None) -> _DimensionEntry:
    dataset, ends = loaded.dataset, []
    if (labels := labels_of(dataset, dim)) is not None:
        ends = label_texts(dataset.isel({dim: [0, -1]}).swap_dims({dim: labels.name}), labels.name)
    if loaded.paired is not None:
        matched_with = loaded.paired.match.evidence.get(dim, "")
    else:
        matched_with = f"'{dim}', in the same file" if dim in dataset[loaded.obs].dims else ""
    taken_as = _ROLE_NAMES.get(kind, str(kind))
    return _DimensionEntry(
        str(dim), taken_as, dataset.sizes[dim], " to ".join(dict.fromkeys(ends)), matched_with
    )


def _example(loaded: LoadedCases) -> dict[str, str]:
    """The last case that has an observed time, as its lead is not zero and hides no mistake."""
    obs = loaded.dataset[loaded.obs]
    case = dict.fromkeys(obs.dims, -1)
    if loaded.paired is None:
        return dict.fromkeys(["forecast", "observation"], _case_text(obs.coords.to_dataset(), case))
    match = loaded.paired.match
    if isinstance(match.present, xr.Variable):
        case |= dict(zip(match.present.dims, np.argwhere(match.present.values)[-1], strict=True))
    return {
        "forecast": _case_text(match.forecast, case, match.valid),
        "observation": _case_text(loaded.paired.observed, case),
    }


def _case_text(
    side: xr.Dataset, case: Mapping[Hashable, int], valid: xr.Variable | None = None
) -> str:
    """What one side says of a case, with the valid time if it has only a start and a lead."""
    coords: dict[Hashable, xr.DataArray] = {
        name: coord
        for kind in _EXAMPLE_ROLES
        for name, coord in side.coords.items()
        if set(coord.dims) <= set(case) and role(side, name) == kind and (kind or name in case)
    }
    if coord_with(side, "lead") is not None and coord_with(side, "valid") is None:
        dates = valid_times_if_known(side) if valid is None else xr.DataArray(valid)
        if dates is not None:
            coords["valid at"] = dates
    parts = [
        f"{name} {label_of(coord.isel(case, missing_dims='ignore'))}"
        for name, coord in coords.items()
    ]
    return ", ".join(parts) or "unlabelled"
