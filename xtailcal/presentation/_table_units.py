"""A table's amounts in other units than the data's."""

import pandas as pd
import xarray as xr

from xtailcal._errors import InputError
from xtailcal.cf.units import conversion, units_of

# The value of ``units`` that asks for those in which the thresholds were given.
_TYPED = "typed"
_AMOUNTS = ("threshold", "mean_threshold", "obs")
_DIFFERENCES = (
    "twcrps",
    "fair_twcrps",
    *(f"twcrps_difference{x}" for x in ("", "_lower", "_upper")),
)


def in_units(table: pd.DataFrame, result: xr.Dataset, units: str | None) -> pd.DataFrame:
    """`table` with its thresholds, observations and twCRPS in `units`, if any are asked for."""
    thresholds = [
        result[x].attrs for x in ("threshold", "range_threshold") if x in result.variables
    ]
    if units == _TYPED:
        units = next((x["display_units"] for x in thresholds if "display_units" in x), None)
    if units is None:
        return table
    own = next(filter(None, map(units_of, thresholds)), result.attrs.get("data_units"))
    if own is None:
        raise InputError(f"The data state no units, so none can be made '{units}': leave that out.")
    convert = conversion(own, units, "the table's amounts")

    def amount(value: object) -> object:
        """Thresholds may also be named by text."""
        return convert(value) if isinstance(value, int | float) else value

    table = table.assign(
        **{name: table[name].map(amount) for name in _AMOUNTS if name in table},
        **{name: table[name] * convert.factor for name in _DIFFERENCES if name in table},
    )
    if "threshold" in table.index.names:
        table = table.rename(index=amount, level="threshold")
    return table
