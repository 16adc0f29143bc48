"""Parametric distributions, censored or truncated."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from xtailcal._errors import InputError, listing
from xtailcal._types import Array, Parameter
from xtailcal.cf.storage import Storage
from xtailcal.cf.units import conversion, units_of
from xtailcal.forecasts._base import BoundForecast, Distribution, Forecast, RoundingCells
from xtailcal.forecasts._families import Family, OwnFamily, find_family, log1mexp
from xtailcal.forecasts._integrals import standard_mean_excess, standard_twcrps
from xtailcal.forecasts._source import Field, Source, UnitKind

_BOUNDS = ("censor_below", "censor_above", "truncate_below")
_KINDS: dict[str, UnitKind] = {"loc": "value", "scale": "difference"}


class Parametric(Forecast):
    """A parametric distribution.

    Parameters
    ----------
    family : str or scipy.stats distribution
        ``"normal"``, ``"logistic"``, ``"gev"`` or ``"gpd"``, with ``loc``, ``scale`` and, for the
        last two, ``shape``. A positive ``shape`` is a heavy tail, the opposite of ``genextreme``'s
        ``c``. Or any distribution of `scipy.stats`, or its name, with SciPy's parameters.
    censor_below, censor_above : float, str or DataArray, optional
        The probability beyond this point, and any observation beyond it, is moved onto it.
    truncate_below : float, str or DataArray, optional
        The distribution is conditioned on lying above this point.
    **params : str, DataArray or float
        ``loc`` and ``scale`` are converted to the observations' units. A zero scale is a point
        mass.

    Raises
    ------
    InputError
        For an unknown family or parameter; and, once the values are read, for a negative scale.

    Examples
    --------
    >>> xt.Parametric("gev", loc="mu", scale="sigma", shape=0.2, censor_below=0)
    Parametric('gev', loc='mu', scale='sigma', shape=0.2, censor_below=0)
    """

    def __init__(
        self,
        family: Any,
        *,
        censor_below: Parameter | None = None,
        censor_above: Parameter | None = None,
        truncate_below: Parameter | None = None,
        **params: Parameter,
    ) -> None:
        self.family = family
        self._family, frozen = find_family(family)
        self.params = frozen | params
        self.censor_below = censor_below
        self.censor_above = censor_above
        self.truncate_below = truncate_below
        required, known = self._family.required, self._family.required + self._family.optional
        free = isinstance(getattr(self._family, "distribution", None), type)  # SciPy will check
        if not free and not set(required) <= set(self.params) <= set(known):
            needs = f" and needs {listing(required)}" if required else ""
            raise InputError(
                f"The family '{self._family.name}' takes {listing(known)}{needs}, "
                f"but was given {listing(self.params)}."
            )

    def __repr__(self) -> str:
        return self._call(self._family.name, **self.params, **self._bounds)

    @property
    def _bounds(self) -> dict[str, Parameter]:
        """The censoring and truncation points that are given."""
        points = self.censor_below, self.censor_above, self.truncate_below
        return {name: x for name, x in zip(_BOUNDS, points, strict=True) if x is not None}

    def _bind(self, source: Source) -> BoundForecast:
        fields = {
            name: source.field(value, name, _KINDS.get(name, "plain"))
            for name, value in self.params.items()
        }
        _require_shared_units(fields, source.units)
        fields |= {name: source.bound(point, name) for name, point in self._bounds.items()}
        build = functools.partial(
            _Law,
            family=self._family,
            names={name: str(field.array.name) for name, field in fields.items()},
            obs=source.obs_storage,
            loc=fields["loc"].storage if "loc" in fields else Storage(),
        )
        return BoundForecast(fields, build)


def _require_shared_units(fields: dict[str, Field], target: str | None) -> None:
    """Converting some parameters and not the others would change the distribution."""
    units = {name: units_of(field.array.attrs) for name, field in fields.items()}
    for name, stated in units.items():
        if name == "shape" or stated is None or target is None:
            continue
        if name not in _KINDS:
            try:
                if conversion(stated, target, name) == (1, 0):
                    continue
            except InputError:
                continue  # not a quantity like the observations, so nothing to convert
            unsure = name
        else:
            factor, offset = conversion(stated, target, name)
            bare = [k for k in _KINDS if k in fields and fields[k].array.ndim and not units[k]]
            if offset and "loc" not in fields:
                unsure = "loc"
            elif bare and (factor != 1 or (offset and "loc" in bare)):
                unsure = bare[0]
            else:
                continue
        raise InputError(
            f"'{fields[name].array.name}' is in '{stated}' and the observations in '{target}', but "
            f"the parameter '{unsure}' cannot be converted with it: give loc and scale as "
            "variables with units, or convert the parameters yourself."
        )


@dataclass(frozen=True)
class _Law(Distribution):
    """A family with its parameters, truncated and then censored."""

    family: Family
    names: dict[str, str]
    obs: Storage
    loc: Storage

    @property
    def params(self) -> dict[str, Array]:
        return {name: array for name, array in self.arrays.items() if name not in _BOUNDS}

    def missing(self) -> Array:
        missing, arrays = super().missing(), self.arrays
        if "scale" in arrays and np.any(arrays["scale"] < 0):
            raise InputError(
                f"The scale '{self.names['scale']}' has negative values, such as "
                f"{np.nanmin(arrays['scale']):g}: a scale must be zero or more."
            )
        if np.any(arrays.get("censor_below", -np.inf) > arrays.get("censor_above", np.inf)):
            raise InputError("censor_below lies above censor_above: swap them.")
        infinite = np.isinf(arrays.get("loc", 0)) | np.isinf(arrays.get("scale", 1))
        if np.any((infinite | self.family.impossible(self.params)) & ~missing):
            raise InputError(
                f"The parameters {listing(self.names[name] for name in self.params)} have values "
                f"that '{self.family.name}' does not allow: correct them, or set them to NaN."
            )
        return missing

    def observe(self, y: Array) -> Array:
        for name, side, passes in zip(
            _BOUNDS, (1, -1), (np.less_equal, np.greater_equal), strict=False
        ):
            if (bound := self.arrays.get(name)) is not None:
                passed = passes(y, self.obs.edge(bound, side)) & (y != bound)
                y = np.where(passed, bound, y) if passed.any() else y
        return y

    def log_tail(self, x: Array) -> Array:
        return self._censored(x, self._truncated(x, False), False)

    def log_jump(self, y: Array) -> tuple[Array, Array]:
        beyond = reaching = self._truncated(y, False)
        if self.family.discrete or np.any(self.arrays.get("scale", 1) == 0):
            reaching = self._truncated(y, True)
        return self._censored(y, beyond, False), self._censored(y, reaching, True)

    def knots(self) -> list[Array]:
        return [self.arrays[name][:, None] for name in (*_BOUNDS, "loc") if name in self.arrays]

    def lattice(self) -> RoundingCells | None:
        return (
            RoundingCells(np.ones(1), self.arrays.get("loc", np.zeros(1)))
            if self.family.discrete
            else None
        )

    def mean(self) -> Array | None:
        """For a normal or logistic law that is censored below, as forecasts of amounts are."""
        is_symmetric = isinstance(self.family, OwnFamily) and not self.family.required
        if not is_symmetric or self.arrays.keys() & _BOUNDS != {"censor_below"}:
            return None
        floor, loc = self.arrays["censor_below"], self.arrays.get("loc", 0)
        scale = self.arrays.get("scale", 1)
        excess = scale * standard_mean_excess(self.family.name, (floor - loc) / scale)
        return np.where(np.isfinite(excess), floor + excess, np.maximum(loc, floor))

    def twcrps(self, y: Array, thresholds: Array) -> Array:
        """In closed form for the own families, and by quadrature where that is of no use."""
        if not isinstance(self.family, OwnFamily):
            return super().twcrps(y, thresholds)
        defaults = {
            "loc": 0,
            "scale": 1,
            "shape": 0,
            "censor_below": -np.inf,
            "censor_above": np.inf,
        }
        loc, scale, shape, floor, ceiling = (
            np.asarray(self.arrays.get(name, [value]), float)[:, None]
            for name, value in defaults.items()
        )
        first = np.maximum(floor, thresholds if self.sign > 0 else -np.inf)
        last = np.minimum(ceiling, np.inf if self.sign > 0 else thresholds)
        bound = self.arrays.get("truncate_below")
        z, a, b = np.broadcast_arrays(*((x - loc) / scale for x in (y[:, None], first, last)))
        standard = None if bound is None else (bound[:, None] - loc) / scale
        result = scale * standard_twcrps(self.family.name, z, a, b, shape, standard)
        if np.any(scale == 0):
            point = loc if bound is None else np.maximum(loc, bound[:, None])
            forecast, observed = (
                np.clip(x, first, np.maximum(first, last)) for x in (point, y[:, None])
            )
            result = np.where(scale == 0, np.nan_to_num(np.abs(forecast - observed)), result)
        rows = np.flatnonzero(np.isnan(result).any(axis=1) & np.isfinite(y) & ~self.missing())
        if len(rows):
            own = thresholds[rows] if len(thresholds) > 1 else thresholds
            result[rows] = Distribution.twcrps(self.take(rows), y[rows], own)
        # From a shape of 2 on, the squared tail has no finite integral.
        return np.where((shape >= 2) & (last == np.inf) & (scale > 0), np.inf, result)

    def _censored(self, x: Array, log_tail: Array, inclusive: bool) -> Array:
        """`log_tail` with the probability beyond each censoring point moved onto it."""
        short = np.less_equal if inclusive else np.less
        near, far = (self.arrays.get(name) for name in _BOUNDS[:2][:: self.sign])
        if near is not None and np.any(certain := short(self.sign * x, self.sign * near)):
            log_tail = np.where(certain, 0, log_tail)
        if far is not None:
            log_tail = np.where(short(self.sign * x, self.sign * far), log_tail, -np.inf)
        return log_tail

    def _truncated(self, x: Array, inclusive: bool) -> Array:
        """The log probability beyond `x`, or at or beyond it, given a value above the bound."""
        bound = self.arrays.get("truncate_below")
        if bound is None:
            return self._plain(x, self.sign, inclusive)
        mass = self._plain(bound, 1, False)
        upper = np.minimum(self._plain(x, 1, inclusive == (self.sign > 0)) - mass, 0)
        # With no mass above the bound, the limit of the truncated law is a point on it.
        short = np.less_equal if inclusive == (self.sign > 0) else np.less
        upper = np.where(mass == -np.inf, np.where(short(x, bound), 0, -np.inf), upper)
        return upper if self.sign > 0 else log1mexp(upper)

    def _plain(self, x: Array, sign: int, inclusive: bool) -> Array:
        """The family's own log tail probability. A zero scale is a point mass."""
        params = self.params
        point = params.get("scale", 1) == 0
        if not np.any(point):
            return self.family.log_tail(x, params, sign, inclusive)
        spread = params | {"scale": np.where(point, 1, params["scale"])}
        loc = sign * self.loc.against(self.obs).snap(params.get("loc", np.zeros(1)), x)
        step = np.where(loc >= sign * x if inclusive else loc > sign * x, 0, -np.inf)
        return np.where(point, step, self.family.log_tail(x, spread, sign, inclusive))
