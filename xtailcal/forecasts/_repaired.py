"""A forecast with a repaired tail. docs/recalibration.md has the formulas."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal._types import Array, Variable
from xtailcal.cf.labels import conform
from xtailcal.forecasts._base import BoundForecast, Distribution, Forecast, RoundingCells
from xtailcal.forecasts._families import log1mexp
from xtailcal.forecasts._resolve import as_forecast
from xtailcal.forecasts._source import Source, describe, fingerprint

# A smaller chance of an exceedance changes the scale of its excess no further.
LEAST_LOG_CHANCE = -15.0
# Over so much surprise, the smallest tenth of the excesses, `onset` has its effect.
ONSET_WIDTH = 0.1


class Splice(NamedTuple):
    """The coefficients of a repair, as numbers or arrays. The defaults change nothing.

    `a` and `b` change the log odds of an exceedance, and the rest the size of its excess.
    """

    a: Array | float = 0.0
    b: Array | float = 1.0
    c: Array | float = 0.0
    d: Array | float = 0.0
    onset: Array | float = 1.0
    xi: Array | float = 0.0
    knee: Array | float = 0.0

    def log_chances(self, log_odds: Array) -> tuple[Array, Array]:
        """The repaired log probabilities of an exceedance, and of none."""
        repaired = self.a + self.b * log_odds
        return -np.logaddexp(0, -repaired), -np.logaddexp(0, repaired)

    def log_scale(self, log_chance: Array) -> Array:
        return self.c + self.d * np.maximum(log_chance, LEAST_LOG_CHANCE)

    def surprise(self, before: Array, log_chance: Array) -> Array:
        """Minus the log probability of a larger excess, from what it was `before`.

        Beyond the `knee`, past all that was fitted on, the forecast's own decay goes on. So a
        finite mean stays finite.
        """
        within = np.minimum(before, self.knee)
        scaled = within * np.exp(-self.log_scale(log_chance))
        scaled = scaled + (1 - self.onset) * ONSET_WIDTH * np.expm1(-scaled / ONSET_WIDTH)
        bent = np.where(np.asarray(self.xi) > 1e-12, np.log1p(self.xi * scaled) / self.xi, scaled)
        return bent + (before - within)


_BASE = "base."


def require_tail(model: BoundForecast) -> None:
    """Refuse a forecast that says nothing beyond its last member or point."""
    if model.kind.is_ensemble:
        raise InputError(
            "An ensemble has no tail beyond its members to repair: make it a distribution with "
            "fit_emos and apply_emos first, or run 'xtailcal fit', which does both."
        )
    if not model.complete:
        raise InputError(
            "Quantiles and probabilities have no tail beyond their last point to repair: "
            'give them one with extrapolate="exponential".'
        )


class Repaired(Forecast):
    """What `apply_tail` returns."""

    def __init__(self, coefficients: xr.Dataset, base: Forecast | Variable) -> None:
        self.coefficients, self.base = coefficients, base

    def __repr__(self) -> str:
        return f"apply_tail(<coefficients>, {describe(self.base)})"

    def _bind(self, source: Source) -> BoundForecast:
        base = as_forecast(self.base, source)._bind(source)
        require_tail(base)
        fields = {_BASE + name: field for name, field in base.fields.items()}
        coords = {
            name: x for field in base.fields.values() for name, x in field.array.coords.items()
        }
        dims = {dim for field in base.fields.values() for dim in field.array.dims} | set(
            source.obs_dims
        )
        for name in *Splice._fields, "threshold":
            array = _for_cases(
                self.coefficients[name], dict(source.dataset.coords) | coords, dims
            ).copy(deep=False)
            fields[name] = source.field(array, name, "value" if name == "threshold" else "plain")
        fields["a"].array.attrs.update(fingerprint(self.coefficients))
        side = -1 if self.coefficients.attrs["tail"] == "lower" else 1
        return BoundForecast(fields, functools.partial(_Spliced, build=base.build, side=side))


def _for_cases(coefficient: xr.DataArray, coords: dict, dims: set) -> xr.DataArray:
    """Labelled by its dimensions alone, at any station or lead that the forecasts have chosen."""
    coefficient = coefficient.reset_coords(drop=True).rename(f"tail coefficient {coefficient.name}")
    if absent := [dim for dim in coefficient.dims if dim not in dims and dim not in coords]:
        raise InputError(
            f"The coefficients vary along {listing(absent)}, which the forecasts lack: "
            "select one value, or pool that dimension in fit_tail."
        )
    selected = {
        dim: coords[dim].expand_dims(dim)
        for dim in coefficient.dims
        if dim not in dims and not coords[dim].ndim
    }
    return conform(coefficient, selected).squeeze(list(selected), drop=True)


def _log_complement(log_chance: Array) -> Array:
    """Of one less a chance, with all its digits at either end."""
    return np.where(log_chance < -0.7, np.log1p(-np.exp(log_chance)), log1mexp(log_chance))


@dataclass(frozen=True)
class _Spliced(Distribution):
    """Its probabilities are a rising function of the base's, so every jump stays where it was."""

    build: Callable[..., Distribution]
    side: int  # the tail that was repaired, which need not be the one that is asked about

    def _base(self, sign: int) -> Distribution:
        own = {k.removeprefix(_BASE): x for k, x in self.arrays.items() if k.startswith(_BASE)}
        return self.build(own, sign)

    @functools.cached_property
    def base(self) -> Distribution:
        return self._base(self.sign)

    @functools.cached_property
    def splice(self) -> Splice:
        return Splice(*(self.arrays[name] for name in Splice._fields))

    @functools.cached_property
    def _chances(self) -> tuple[Array, Array, Array, Array]:
        """The log probabilities of passing the splice and of not doing so: before, and after."""
        threshold = self.arrays["threshold"]
        chance = self._base(self.side).log_tail_anywhere(threshold)
        rest = _log_complement(chance)
        return chance, rest, *self.splice.log_chances(chance - rest)

    def missing(self) -> Array:
        own = np.isnan(sum(np.broadcast_arrays(self.arrays["threshold"], *self.splice)))
        return self.base.missing() | own

    def observe(self, y: Array) -> Array:
        return self.base.observe(y)

    def knots(self) -> list[Array]:
        return [*self.base.knots(), self.arrays["threshold"][:, None]]

    def lattice(self) -> RoundingCells | None:
        return self.base.lattice()

    def log_tail(self, x: Array) -> Array:
        return self._repaired(self.base.log_tail(x))

    def log_jump(self, y: Array) -> tuple[Array, Array]:
        beyond, reaching = self.base.log_jump(y)
        return self._repaired(beyond), self._repaired(reaching)

    def _repaired(self, log_tail: Array) -> Array:
        chance, rest, new_chance, new_rest = self._chances
        own = log_tail if self.sign == self.side else _log_complement(log_tail)
        beyond = new_chance - self.splice.surprise(np.maximum(chance - own, 0), new_chance)
        beyond = np.where(own == -np.inf, own, beyond)
        # Short of the splice, the probability between a value and it keeps its share of the rest.
        stretch = np.where(rest == -np.inf, 0, new_rest - rest)
        if self.sign == self.side:
            short = np.logaddexp(new_chance, own + log1mexp(np.minimum(chance - own, 0)) + stretch)
            return np.where(own == 0, 0, np.minimum(np.where(own <= chance, beyond, short), 0))
        return np.minimum(
            np.where(log_tail <= rest, log_tail + stretch, np.log1p(-np.exp(beyond))), 0
        )
