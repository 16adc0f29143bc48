"""Probabilities above or below fixed thresholds."""

import functools
from dataclasses import dataclass

import numpy as np

from xtailcal._errors import InputError, listing, require_choice
from xtailcal._types import Array, Variable
from xtailcal.cf.roles import RELATION, distribution_dim
from xtailcal.cf.storage import Storage
from xtailcal.cf.units import conversion, to_number, units_of
from xtailcal.forecasts._base import BoundForecast, rows_of
from xtailcal.forecasts._points import LINEAR, ByPoints, Extrapolation, Interpolation, Points
from xtailcal.forecasts._source import Source
from xtailcal.inputs import over_members

# For each relation: is it the probability above, and is a value on the threshold counted as above?
_RELATIONS = {
    "above": (True, False),
    "greater_than": (True, False),
    "greater_than_or_equal_to": (True, True),
    "below": (False, True),
    "less_than": (False, True),
    "less_than_or_equal_to": (False, False),
}


class Probabilities(ByPoints):
    """Probabilities at fixed thresholds, with the distribution function linear between them.

    Outside the outer thresholds it behaves as `Quantiles` does. The variable is taken to be
    continuous, so that "greater than" and "greater than or equal to" have the same probability.

    Parameters
    ----------
    values : str or DataArray
        Fractions, or percentages if the units are ``%``.
    threshold_dim : str, optional
        Its coordinate holds the thresholds.
    relation : str, optional
        ``"above"``, ``"greater_than"``, ``"greater_than_or_equal_to"``, ``"below"``,
        ``"less_than"`` or ``"less_than_or_equal_to"``. Default: the coordinate's attribute
        ``spp__relative_to_threshold``.
    extrapolate : {None, "exponential"}
        ``"exponential"`` continues each end through its two outer thresholds.
    interpolate : {"linear", None}
        With None no shape is assumed between the thresholds, and `assess` takes that unless told.

    Examples
    --------
    >>> xt.Probabilities("p_rain", relation="above")
    Probabilities('p_rain', relation='above')
    """

    def __init__(
        self,
        values: Variable,
        *,
        threshold_dim: str | None = None,
        relation: str | None = None,
        extrapolate: Extrapolation = None,
        interpolate: Interpolation = LINEAR,
    ) -> None:
        super().__init__(extrapolate, interpolate)
        if relation is not None:
            require_choice("relation", relation, _RELATIONS)
        self.values = values
        self.threshold_dim = threshold_dim
        self.relation = relation

    def __repr__(self) -> str:
        return self._call(
            self.values,
            threshold_dim=self.threshold_dim,
            relation=self.relation,
        )

    def _bind(self, source: Source) -> BoundForecast:
        values = over_members(source.array(self.values, "probabilities"))
        dim = distribution_dim(values, "threshold", self.threshold_dim)
        if dim not in values.coords:
            raise InputError(f"The dimension '{dim}' has no coordinate: give it the thresholds.")
        coord = values[dim]
        relation = self.relation or coord.attrs.get(RELATION)
        if relation not in _RELATIONS:
            raise InputError(
                f"Cannot tell whether '{values.name}' is the probability above or below '{dim}': "
                f"set relation to one of {listing(_RELATIONS)}."
            )
        source.units = source.units or units_of(coord.attrs)
        convert = conversion(units_of(coord.attrs), source.units, f"'{dim}'")
        points = np.array(
            [convert(to_number(x, source.units, "a threshold")) for x in coord.values]
        )
        if len(np.unique(points)) < len(points) or np.isinf(points).any():
            raise InputError(f"'{dim}' must hold distinct, finite thresholds: drop the others.")
        if self.extrapolate and len(points) < 2:
            raise InputError(
                f"extrapolate needs two thresholds, and '{dim}' has one: leave it out."
            )
        above, ties_above = _RELATIONS[relation]
        build = functools.partial(
            _Probabilities,
            rounding=Storage().against(Storage.of(coord, convert)).against(source.obs_storage),
            extrapolate=self.extrapolate is not None,
            closed=(not ties_above, ties_above),
            thresholds=points,
            above=above,
            whole=100.0 if units_of(values.attrs) in ("%", "percent") else 1.0,
            name=str(values.name),
        )
        field = source.field(values, "probabilities", "plain", dim)
        return self._model(field, build, are_quantiles=False)


@dataclass(frozen=True)
class _Probabilities(Points):
    """The same thresholds for all cases, each case with its own probabilities."""

    thresholds: Array
    above: bool
    whole: float
    name: str

    def points(self) -> tuple[Array, Array]:
        order = np.argsort(self.thresholds)
        stated = rows_of(self.arrays["values"])[:, order] / self.whole
        tails = stated if self.above else 1 - stated
        falling = np.minimum.accumulate(np.clip(tails, 0, 1), axis=1)
        if np.any(np.abs(tails - falling) > 1e-6):
            raise InputError(
                f"'{self.name}' leaves [0, 1] or runs the wrong way along its thresholds: "
                "check relation, and set its units to '%' if it holds percentages."
            )
        return self.thresholds[None, order], falling
