"""A model's probabilities and quantiles, as a CF Dataset that other programs can read."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._types import Quantity
from xtailcal.cf.roles import RELATION, coord_with
from xtailcal.cf.times import PERIOD, durations
from xtailcal.cf.units import units_attrs, units_of
from xtailcal.forecasts import Forecast
from xtailcal.inputs import PREFERRED
from xtailcal.methods import exceedance_probability, forecast_quantile
from xtailcal.results import file_attrs

# What is issued if neither thresholds nor levels are asked for.
_USUAL_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)


def issued_forecasts(
    model: xr.Dataset,
    members: xr.DataArray,
    forecast: Forecast,
    thresholds: Sequence[Quantity],
    levels: Sequence[float],
) -> xr.Dataset:
    """The quantiles and probabilities of the `forecast` that `model` made of `members`."""
    splice = model["tail_threshold"]
    if not thresholds and not levels:
        thresholds, levels = ([] if splice.ndim else [float(splice)]), _USUAL_LEVELS
    # One observation that is never looked at sets the units: those that the model was fitted in.
    cases = xr.Dataset({"obs": ((), 0.0, units_attrs(units_of(splice.attrs)))})
    name, tail = str(members.name), model.attrs["tail"]

    issued = xr.Dataset(attrs=file_attrs(f"Post-processed forecasts of {name}"))
    if levels:
        quantiles = forecast_quantile(cases, sorted(set(levels)), forecast=forecast)
        issued[f"quantiles_of_{name}"] = quantiles.assign_attrs(long_name=f"quantiles of {name}")
    if thresholds:
        probabilities = exceedance_probability(
            cases, list(thresholds), forecast=forecast, tail=tail
        )
        probabilities = probabilities.sortby("threshold").drop_duplicates("threshold")
        side, relation = ("above", "greater_than") if tail == "upper" else ("below", "less_than")
        probabilities["threshold"].attrs[RELATION] = relation
        issued[f"probability_of_{name}_{side}_threshold"] = probabilities.assign_attrs(
            {PREFERRED: 1}
        )
    return _with_lead_bounds(issued, members)


def issued_table(issued: xr.Dataset) -> pd.DataFrame:
    """A row for each case, and a column for each quantile or probability, headed as tables are."""
    columns = {}
    for array in issued.values():
        if "quantile" in array.dims:
            units = f" ({array.units})" if "units" in array.attrs else ""
            for level in array["quantile"].values:
                columns[f"q{level:g}{units}"] = array.sel(quantile=level, drop=True)
        elif "threshold" in array.dims:
            attrs = array["threshold"].attrs
            side = "gt" if attrs[RELATION] == "greater_than" else "lt"
            for value in array["threshold"].values:
                heading = f"prob_{side}_{value:.10g}{attrs.get('units', '')}"
                columns[heading] = array.sel(threshold=value, drop=True)
    cases = xr.Dataset(columns).drop_vars(PERIOD, errors="ignore")
    if (lead := coord_with(cases, "lead")) is not None and (steps := durations(lead)) is not None:
        cases = cases.assign_coords({lead.name: (lead.dims, steps)})
    table = (cases if cases.dims else cases.expand_dims("case")).to_dataframe()
    return table[[*(name for name in table if name not in columns), *columns]]


def _with_lead_bounds(issued: xr.Dataset, members: xr.DataArray) -> xr.Dataset:
    """With CF's bounds on the lead times, if the period of each value is known."""
    lead = coord_with(issued, "lead")
    if PERIOD[0] not in members.coords or lead is None or (steps := durations(lead)) is None:
        return issued
    hour = np.timedelta64(1, "h")
    ends = [(xr.Variable(lead.dims, steps) + members[end].variable) / hour for end in PERIOD]
    bounds = xr.Variable.concat(ends, "bound").transpose(..., "bound")
    attrs = lead.attrs | {"units": "hours", "bounds": f"{lead.name}_bounds"}
    issued = issued.assign_coords({lead.name: xr.Variable(lead.dims, steps / hour, attrs)})
    return issued.assign({f"{lead.name}_bounds": bounds})
