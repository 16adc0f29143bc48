"""Type aliases shared by all stages."""

import datetime
import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import xarray as xr
from numpy.typing import NDArray
from xarray.groupers import Grouper

Array: TypeAlias = NDArray[Any]
Quantity: TypeAlias = float | str
Grid: TypeAlias = Quantity | Sequence[Quantity] | Array
Threshold: TypeAlias = Grid | xr.DataArray | os.PathLike[str]
Record: TypeAlias = xr.DataArray | xr.Dataset | str | os.PathLike[str]
Duration: TypeAlias = str | datetime.timedelta
Variable: TypeAlias = str | xr.DataArray
Parameter: TypeAlias = Variable | float
Weights: TypeAlias = Variable | Sequence[Variable] | None
Dims: TypeAlias = str | Iterable[Hashable] | None
By: TypeAlias = Variable | Sequence[Variable] | Mapping[str, Grouper] | None
Block: TypeAlias = str | Sequence[str] | Mapping[str, int | str] | None
Resolution: TypeAlias = Quantity | xr.DataArray | None
ObservationError: TypeAlias = Quantity | xr.DataArray | None
Tail: TypeAlias = Literal["upper", "lower"]
Ratio: TypeAlias = Literal["combined", "severity", "occurrence"]
