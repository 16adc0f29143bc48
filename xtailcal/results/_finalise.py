"""Which diagnostic gives each result variable, and what it needs tallied."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xtailcal._types import Array
from xtailcal.diagnostics import _calibration, _intervals
from xtailcal.diagnostics._binomial import binomial_pvalue
from xtailcal.diagnostics._distances import sup_distances
from xtailcal.diagnostics._kolmogorov import ks_pvalue
from xtailcal.diagnostics._ratios import estimate, marginal_difference
from xtailcal.engine._tally import Detail, Request, Sum, Tally

STANDARD_U = np.arange(101) / 100
SWEEP = "sweep_"
_COUNTS = {
    "n_cases": Sum.CASES,
    "n_exceedances": Sum.EVENTS,
    "expected_exceedances": Sum.EXPECTED_EVENTS,
    "n_off_scale": Sum.OFF_SCALE,
    "n_left_out": Sum.LEFT_OUT,
    "n_unjudged": Sum.UNJUDGED,
}


@dataclass(frozen=True)
class Recipe:
    """The variables wanted, and the settings that they depend on."""

    names: Sequence[str]
    u: Array
    x: Array | None
    level: float
    bootstrap: bool
    resamples: int
    seed: int
    blocked: bool
    weighted: bool
    kinds: Sequence[int]

    def _wants(self, *prefixes: str) -> bool:
        return any(name.startswith(prefixes) for name in self.names)

    @functools.cached_property
    def grid(self) -> Array | None:
        """Where the curves are tallied. The blocked test has its own u, whatever is shown."""
        grids = [self.u] if self._wants("combined_ratio", "severity_ratio") else []
        grids += [STANDARD_U] if self.blocked and self._wants("calibration") else []
        return np.unique(np.concatenate(grids)) if grids else None

    @property
    def request(self) -> Request:
        bounds = any(name.endswith("_lower") for name in self.names)
        detail = (
            Detail.INTERVALS if bounds and not (self.bootstrap or self.blocked) else Detail.RATIOS
        )
        return Request(
            Detail.TESTS if self._wants("calibration", "mean_excess_pit") else detail,
            self.grid,
            self.x,
            gather=self._wants("sup_distance", "ks_")
            or (self._wants("calibration") and not self.blocked),
            resamples=self.resamples if self.bootstrap and not self.blocked else 0,
        )

    def __call__(self, tallies: list[Tally]) -> dict[str, Array]:
        main, sweep = _Diagnostics(self, tallies[0]), _Diagnostics(self, tallies[-1])
        return {
            name: (sweep if name.startswith(SWEEP) else main).get(name.removeprefix(SWEEP))
            for name in self.names
        }


class _Diagnostics:
    """The variables of one tally. Work that several of them share is done once."""

    def __init__(self, recipe: Recipe, tally: Tally) -> None:
        self.recipe, self.tally = recipe, tally
        # Not functools.cache, whose cycle through self would keep the tally alive after its use.
        self._found: dict[str, _intervals.Interval] = {}

    def get(self, name: str) -> Array:
        tally, (head, _, last) = self.tally, name.rpartition("_")
        if name in _COUNTS:
            return tally.total(_COUNTS[name])
        if last in ("lower", "upper"):
            return self._on_u(getattr(self.interval(head), last))
        if last == "ratio":
            return self._on_u(estimate(tally, head))
        if head == "marginal":
            return marginal_difference(tally, last)
        if head == "calibration":
            return getattr(self.test, last)
        return getattr(self, name)

    def _on_u(self, values: Array) -> Array:
        grid, u = self.recipe.grid, self.recipe.u
        if values.ndim < 3 or grid is None or np.array_equal(grid, u):
            return values
        return values[..., np.searchsorted(grid, u)]

    def interval(self, name: str) -> _intervals.Interval:
        if name not in self._found:
            self._found[name] = self._interval(name)
        return self._found[name]

    def _interval(self, name: str) -> _intervals.Interval:
        r = self.recipe
        if name == "mean_excess_pit":
            return _intervals.mean_pit(self.tally, r.level, r.blocked)
        ratio = name.removesuffix("_ratio")
        if r.bootstrap:
            return _intervals.bootstrap(self.tally, ratio, r.level, r.blocked, r.resamples, r.seed)
        return _intervals.delta(self.tally, ratio, r.level, r.blocked)

    @functools.cached_property
    def distances(self) -> dict[str, Array]:
        return sup_distances(self.tally)

    @functools.cached_property
    def test(self) -> _calibration.Test:
        r = self.recipe
        settings = r.level, r.resamples, r.seed
        if r.blocked and r.grid is not None:
            columns = np.searchsorted(r.grid, STANDARD_U)
            return _calibration.blocked_test(self.tally, STANDARD_U, columns, *settings)
        return _calibration.independent_test(self.tally, self.sup_distance, *settings)

    @property
    def sup_distance(self) -> Array:
        return self.distances["combined"]

    @property
    def occurrence_distance(self) -> Array:
        return np.abs(estimate(self.tally, "occurrence") - 1)

    @property
    def ks_statistic(self) -> Array:
        return self.distances["severity"]

    @property
    def ks_pvalue(self) -> Array:
        return ks_pvalue(self.ks_statistic, self._unweighted(Sum.EVENTS))

    @property
    def binomial_pvalue(self) -> Array:
        return binomial_pvalue(*map(self._unweighted, (Sum.EVENTS, Sum.CASES, Sum.EXPECTED)))

    def _unweighted(self, name: Sum) -> Array:
        """A sum for the tests that take no weights. Given any, they get no cases and give NaN."""
        return self.tally.total(name) * (not self.recipe.weighted)

    @property
    def exceedance_frequency(self) -> Array:
        return self.tally.total(Sum.EVENTS) / self.tally.total(Sum.CASES)

    @property
    def unforeseen_share(self) -> Array:
        return self.tally.total(Sum.UNFORESEEN) / self.tally.total(Sum.EVENTS)

    @property
    def mean_excess_pit(self) -> Array:
        return self.interval("mean_excess_pit").estimate

    @property
    def interval_reason(self) -> Array:
        return _intervals.interval_reason(self.tally, self.recipe.blocked)

    @property
    def forecast_kind(self) -> Array:
        size = self.tally.total(Sum.CASES).size
        return np.repeat(self.recipe.kinds, size // len(self.recipe.kinds))
