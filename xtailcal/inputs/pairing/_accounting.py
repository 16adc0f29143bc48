"""How many cases there are after each stage of pairing, so that none is lost unseen."""

import math

import xarray as xr

from xtailcal.cf.places import positions_of
from xtailcal.cf.roles import DISTRIBUTIONS, dims_with

# The attribute of a paired Dataset, and of its results, that has `CaseCounts.text`.
CASE_COUNTS = "case_counts"


class CaseCounts:
    """The cases that the forecasts began with, and those that each stage has dropped."""

    def __init__(self, forecasts: xr.Dataset) -> None:
        self._count = _count(forecasts)
        self._lines = [f"The forecasts hold {self._count:,} cases."]

    def at_places(self, forecasts: xr.Dataset, growth: float) -> None:
        """Begin anew after interpolation. All places would have had `growth` times the cases."""
        self._count = round(growth * _count(forecasts))
        self._lines = [f"At the observations' places, the forecasts hold {self._count:,} cases."]
        self.after(forecasts, "lie outside the grid")

    def after(self, forecasts: xr.Dataset, reason: str, present: xr.Variable | bool = True) -> None:
        """Record the cases that a stage has dropped, or that are not `present`."""
        share = float(present.mean()) if isinstance(present, xr.Variable) else 1
        count = round(share * _count(forecasts))
        if count < self._count:
            self._lines.append(f"{self._count - count:,} {reason}.")
        self._count = count

    @property
    def text(self) -> str:
        """One sentence to a line."""
        return "\n".join([*self._lines, f"{self._count:,} are paired."])


def _count(forecasts: xr.Dataset) -> int:
    dims = {dim for array in forecasts.values() for dim in array.dims}
    return math.prod(
        forecasts.sizes[dim] for dim in dims - set(dims_with(forecasts, *DISTRIBUTIONS))
    )


def count_places(obs: xr.DataArray) -> int:
    """The number of stations or grid cells."""
    found = positions_of(obs)
    return math.prod(obs.sizes[dim] for dim in found[0].dims) if found else 1
