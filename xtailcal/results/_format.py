"""The attributes that make a result a self-describing file, and reading them back."""

import enum
import json
from collections.abc import Hashable
from typing import Any

import xarray as xr

from xtailcal._errors import InputError
from xtailcal._flags import require_known_version
from xtailcal._version import __version__
from xtailcal.cf.log import InputLog
from xtailcal.inputs import PairingDoubts, QualityFlags
from xtailcal.results._saving import as_json, with_own_names

# In a model whose raw forecast is no ensemble: that forecast's definition, as text.
DEFINITION = "raw_definition"
# The dimension of lead times in a monitor's state.
MONITORED_LEAD = "monitored_lead"
# A model holds its cross-validation under names with this prefix.
_VALIDATION = "validation_"
_KIND = "xtailcal_method"


class ResultKind(enum.StrEnum):
    """The function that has made a result."""

    EVALUATE = enum.auto()
    ASSESS = enum.auto()
    COMPARE = enum.auto()
    RELIABILITY = enum.auto()
    MONITOR = enum.auto()

    @property
    def attrs(self) -> dict[str, str]:
        return {_KIND: self.value}


# A variable that each kind has and that those after it lack.
_OWN_VARIABLES = {
    ResultKind.MONITOR: "evalue",
    ResultKind.COMPARE: "twcrps",
    ResultKind.RELIABILITY: "discrimination",
    ResultKind.ASSESS: "body_shift",
    ResultKind.EVALUATE: "calibration_pvalue",
}


def kind_of(result: xr.Dataset) -> ResultKind:
    """The kind that a result states.

    Older files state none, and a selection of variables may no longer be what it states. Those are
    known by their variables.
    """
    possible = [kind for kind, name in _OWN_VARIABLES.items() if name in result]
    if result.attrs.get(_KIND) in possible:
        return ResultKind(result.attrs[_KIND])
    return next(iter(possible), ResultKind.EVALUATE)


def file_attrs(title: str, version: int = 1) -> dict[str, Any]:
    """The attributes with which every file that the package writes begins."""
    return {
        "Conventions": "CF-1.10",
        "title": title,
        "source": f"xtailcal {__version__}",
        "xtailcal_version": __version__,
        "xtailcal_format_version": version,
    }


def require_result(dataset: xr.Dataset, *names: str) -> None:
    """Refuse a Dataset that lacks one of the variables `names` of a result."""
    require_known_version(dataset)
    if missing := [name for name in names if name not in dataset]:
        raise InputError(
            f"This is not a result of tailcal.evaluate, as it has no '{missing[0]}': "
            "evaluate the forecasts first."
        )


def threshold_dims(result: xr.Dataset) -> list[Hashable]:
    """The dimensions along which a result's thresholds differ, as far as it still has them."""
    recorded = json.loads(result.attrs.get("threshold_dims", '["threshold", "quantile"]'))
    return [dim for dim in recorded if dim in result.dims]


def blocks_of(result: xr.Dataset) -> dict[str, int | str]:
    """The length of the blocks along each blocked dimension."""
    return json.loads(result.attrs.get("block", "{}"))


def is_lower_tail(result: xr.Dataset) -> bool:
    """Whether the result judges values below its thresholds."""
    return result.attrs.get("tail") == "lower"


def quality_log(result: xr.Dataset) -> InputLog:
    """The warnings that follow from the quality flags of a computed result."""
    accepted = InputLog().resume(result.attrs).accepted
    return QualityFlags.of(result).log_warnings(InputLog(accepted))


def doubt_log(result: xr.Dataset) -> InputLog:
    """The warnings that the two sides of a computed result may not belong together."""
    models = [
        x.partition(" = ")[0] for x in result.attrs.get("forecast_definition", "").splitlines()
    ]
    doubts = PairingDoubts.of(result)
    log = InputLog(InputLog().resume(result.attrs).accepted)
    return doubts.log_warnings(log, models if len(models) > doubts.model else [])


def with_validation(model: xr.Dataset, comparison: xr.Dataset) -> xr.Dataset:
    """A fitted model together with its cross-validation, which `as_result` takes out again."""
    # A lone station's position, for example, would be taken for a second position of the model.
    comparison = comparison.drop_dims("miss", errors="ignore")
    spare = {name for name, coord in comparison.coords.items() if "finding" not in coord.dims}
    comparison = comparison.drop_vars(spare - {*comparison.dims, "threshold", "quantile"})
    renamed = comparison.rename({name: f"{_VALIDATION}{name}" for name in comparison.variables})
    joined = model.assign(renamed.reset_coords().variables)
    return joined.assign_attrs(validation=as_json(comparison.attrs))


def as_result(dataset: xr.Dataset) -> xr.Dataset:
    """The cross-validation of a fitted model, as a comparison. Any other Dataset is unchanged."""
    dataset = with_own_names(dataset)
    if "twcrps" in dataset and "model" not in dataset.coords:  # one model, without its label
        return dataset.assign_coords(model="the selected model")
    if "validation" not in dataset.attrs or f"{_VALIDATION}twcrps" not in dataset:
        return dataset
    comparison = xr.Dataset(
        {name: x for name, x in dataset.variables.items() if str(name).startswith(_VALIDATION)}
    )
    comparison = comparison.rename(
        {name: str(name).removeprefix(_VALIDATION) for name in comparison.variables}
    )
    comparison = comparison.set_coords({"threshold", "quantile"} & set(comparison.variables))
    # These are recorded once the model is made.
    origin = {
        key: dataset.attrs[key] for key in ("history", "inputs", "call") if key in dataset.attrs
    }
    return comparison.assign_attrs(json.loads(dataset.attrs["validation"]) | origin)
