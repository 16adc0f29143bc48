"""Wind speed, from an archive that has only the wind's components or calls it otherwise."""

import re
from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal.cf.chunks import streamed
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import find_name
from xtailcal.cf.storage import decoded, unpacked
from xtailcal.cf.units import IDENTITY, conversion, units_attrs, units_of

_SPEED = re.compile(r"(\d+m_)?wind_?speed(_?\d+m?)?|(ws|si|ff)\d*|\d+si|sfcwind", re.IGNORECASE)
# The eastward component's names. The northward one has v, north or y for the part in brackets.
_EASTWARD = re.compile(
    r"(?:\d+m?_?)?(?:wind_)?(u|east|x)(?:\d+m?|as?|wnd|grd\w*|_?wind\w*|ward_wind\w*|_\d+m?"
    r"|_component_of_wind\w*)?",
    re.IGNORECASE,
)
_NORTHWARD = {"u": "v", "U": "V", "east": "north", "x": "y"}


def asks_for_wind_speed(names: Collection[str]) -> bool:
    return any(_SPEED.fullmatch(name) for name in names)


def is_of_wind(name: str) -> bool:
    """Whether a name is that of the wind's speed or of a component."""
    return bool(_SPEED.fullmatch(name) or _EASTWARD.fullmatch(name.replace("v", "u", 1)))


def with_wind_speed(dataset: xr.Dataset, wanted: Collection[str], log: InputLog) -> xr.Dataset:
    """`dataset` with the speed under each name that is `wanted` for it, and that it lacks."""
    for name in wanted:
        if not _SPEED.fullmatch(name) or find_name(name, dataset.data_vars) is not None:
            continue
        speeds = [
            (key,)
            for key, array in dataset.items()
            if _SPEED.fullmatch(str(key)) or array.attrs.get("standard_name") == "wind_speed"
        ]
        heights = re.findall(r"\d+", name)
        found = speeds or _components(dataset)
        found = [x for x in found if not heights or re.findall(r"\d+", str(x[0])) in (heights, [])]
        if len(found) > 1:
            raise InputError(
                f"The wind is given several times, as in {listing(x[0] for x in found)}: name its "
                "height, as in '10m_wind_speed'."
            )
        if found and not any(find_name(key, wanted) for key in found[0]):
            speed = _speed(*(dataset[key] for key in found[0]))
            log.note(f"'{name}' is taken from {' and '.join(listing([x]) for x in found[0])}.")
            closed = dataset.close
            dataset = dataset.drop_vars(found[0]).assign({name: speed})
            dataset.set_close(closed)
    return dataset


def _components(dataset: xr.Dataset) -> list[tuple[Hashable, ...]]:
    """Each eastward component with its northward one, by their names or else standard names."""
    by_name = {str(name): name for name in dataset.data_vars}
    by_standard_name = {str(x.attrs.get("standard_name")): name for name, x in dataset.items()}
    for names in by_name, by_standard_name:
        pairs: list[tuple[Hashable, ...]] = []
        for text, name in names.items():
            if (found := _EASTWARD.fullmatch(text)) and found[1] in _NORTHWARD and text != "x":
                twin = text[: found.start(1)] + _NORTHWARD[found[1]] + text[found.end(1) :]
                pairs += [(name, names[twin])] if twin in names else []
        if pairs:
            return pairs
    return []


def _speed(first: xr.DataArray, northward: xr.DataArray | None = None) -> xr.Variable:
    if northward is None:
        return first.variable
    if set(first.dims) != set(northward.dims):
        raise InputError(
            f"'{first.name}' and '{northward.name}' lie on different points, as on a staggered "
            "grid: bring them to the same ones."
        )
    units = units_of(first.attrs)
    convert = conversion(units_of(northward.attrs), units, f"'{northward.name}'")
    u = decoded(streamed(unpacked(first)), IDENTITY, None).variable
    v = decoded(streamed(unpacked(northward)), convert, None).variable
    attrs = {"long_name": "wind speed", "standard_name": "wind_speed"} | units_attrs(units)
    attrs |= {key: x for key, x in first.attrs.items() if key == "cell_methods"}
    speed = xr.apply_ufunc(np.hypot, u, v, dask="allowed")
    return xr.Variable(speed.dims, speed.data, attrs, u.encoding)
