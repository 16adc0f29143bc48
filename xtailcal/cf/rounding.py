"""Telling from observed values to what they were rounded, also in other units than their own."""

import functools
from typing import NamedTuple

import numpy as np

from xtailcal._types import Array
from xtailcal.cf.storage import Storage
from xtailcal.cf.units import conversion, converts

# The steps that are tried in the data's own units.
_STEPS = [m * 10.0**e for e in range(-6, 4) for m in (1, 2, 2.5, 5)]
# The units in which instruments are read, with their usual steps.
_READ_IN = {
    "degF": (1, 0.1),
    "degC": (1, 0.5, 0.2, 0.1),
    "in": (0.1, 0.01),
    "knot": (1,),
    "mph": (1,),
    "km/h": (1,),
}
_FEWEST_DISTINCT = 3
# Values may have been single precision on their way here, whatever they are now.
_SINGLE_PRECISION = 2e-7
# A second, coarser step must pass so many tolerances, and this share of the values' spread.
_COARSE_TOLERANCES, _COARSE_SHARE_OF_SPREAD = 6, 0.005
# A conversion with rounded constants moves a value by up to this share of a step.
_CONVERSION_LEEWAY = 0.005
# A step below this share of the values' spread needs no allowance.
_NEGLIGIBLE_SHARE_OF_SPREAD = 1e-4
# A lattice holds if these shares of the values, and of the distinct values, lie on it, and if
# chance would do as much less often than this.
_SHARE_ON, _DISTINCT_SHARE_ON, _BY_CHANCE = 0.99, 0.9, 1e-6
# It holds in part if so many distinct values lie on it, and more than beside it: by so many
# standard errors, by this factor, and by this share of all values.
_FEWEST_ON, _STANDARD_ERRORS, _SURPLUS_FACTOR, _LEAST_SURPLUS = 5, 4, 1.7, 0.05
# Of those, the coarsest is named that has this share of the largest surplus.
_SHARE_OF_LARGEST_SURPLUS = 0.7


class Lattice(NamedTuple):
    """The values ``origin + k * step``."""

    step: float
    origin: float
    text: str

    @classmethod
    def of(cls, step: float, read_in: str | None, units: str | None) -> "Lattice":
        """The lattice of readings to the nearest `step` of the units `read_in`, in `units`."""
        factor, offset = conversion(read_in, units, "the resolution")
        return cls(step * factor, offset, f"{step:g} {read_in or ''}".strip())

    def holds(self, values: Array, tolerance: Array) -> Array:
        """Which values lie on it."""
        steps = (values - self.origin) / self.step
        return np.abs(steps - np.rint(steps)) * self.step <= tolerance


class Rounding(NamedTuple):
    """What `find_rounding` has found."""

    lattice: Lattice | None  # that all values lie on
    partly: Lattice | None = None  # a coarser one, that suspiciously many lie on
    tolerance: float = 0  # within which they do


def find_rounding(values: Array, storage: Storage, units: str | None) -> Rounding:
    """The lattice that a sample of observations lies on, or that suspiciously many of them do."""
    values = values[np.isfinite(values) & (values != 0)]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < _FEWEST_DISTINCT:
        return Rounding(None)
    stored_error = np.abs(storage.edge(distinct, 1) - distinct) + _SINGLE_PRECISION * np.abs(
        distinct
    )
    lattices = [x for x in _lattices(units) if x.step <= np.ptp(distinct) / 2]
    spread = np.subtract(*np.quantile(values, [0.9, 0.1]))
    finest = _coarsest_holding(lattices, distinct, counts, stored_error)

    # Whole degrees Fahrenheit are often stored to a tenth of a degree Celsius.
    tolerance = stored_error + (finest.step / 2 if finest else 0)
    least_step = max(_COARSE_TOLERANCES * np.median(tolerance), _COARSE_SHARE_OF_SPREAD * spread)
    coarser = [lattice for lattice in lattices if lattice.step > least_step]
    if found := _coarsest_holding(coarser, distinct, counts, tolerance, _CONVERSION_LEEWAY):
        return Rounding(found)

    to_neighbour = finest.step if finest else 2 * tolerance
    surpluses = [_surplus_on(x, distinct, counts, tolerance, to_neighbour) for x in coarser]
    least = max(_LEAST_SURPLUS, _SHARE_OF_LARGEST_SURPLUS * max(surpluses, default=0))
    partly = next(
        (x for x, surplus in zip(coarser, surpluses, strict=True) if surplus > least), None
    )
    if finest is not None and finest.step <= _NEGLIGIBLE_SHARE_OF_SPREAD * spread:
        finest = None
    return Rounding(finest, partly, float(np.median(tolerance)))


def _surplus_on(
    lattice: Lattice, distinct: Array, counts: Array, tolerance: Array, to_neighbour: Array | float
) -> float:
    """The share of values on a lattice, less the share just beside it. Zero unless clear."""
    is_on = lattice.holds(distinct, tolerance)
    beside = [lattice.holds(distinct + side * to_neighbour, tolerance) for side in (-1, 1)]
    n_on, n_beside = counts[is_on].sum(), sum(counts[side].sum() for side in beside) / 2
    is_clear = (
        is_on.sum() >= _FEWEST_ON
        and n_on - n_beside > _STANDARD_ERRORS * np.sqrt(n_on + n_beside)
        and n_on > _SURPLUS_FACTOR * n_beside
    )
    return float((n_on - n_beside) / counts.sum()) if is_clear else 0.0


def _coarsest_holding(
    lattices: list[Lattice], distinct: Array, counts: Array, tolerance: Array, leeway: float = 0
) -> Lattice | None:
    """The first of the `lattices` that nearly all values lie on, beyond chance.

    `leeway` is a further tolerance, in steps.
    """
    for lattice in lattices:
        within = tolerance + leeway * lattice.step
        chances = np.minimum(2 * within / lattice.step, 1)
        if np.median(chances) < 0.5 and np.log(chances).sum() < np.log(_BY_CHANCE):
            on = lattice.holds(distinct, within)
            if counts[on].sum() >= _SHARE_ON * counts.sum() and on.mean() >= _DISTINCT_SHARE_ON:
                return lattice
    return None


@functools.cache
def _lattices(units: str | None) -> list[Lattice]:
    """From coarse to fine."""
    found = [Lattice.of(step, units, units) for step in _STEPS]
    if units in ("mm", "m"):  # for which pint need not be loaded
        inch = 25.4 if units == "mm" else 0.0254
        found += [Lattice(step * inch, 0, f"{step:g} in") for step in _READ_IN["in"]]
    else:
        for stored in [units] if units else ["K", "degC", "mm", "m/s"]:
            for read_in, steps in _READ_IN.items():
                if converts(read_in, stored):
                    found += [Lattice.of(step, read_in, stored) for step in steps]
    return sorted(found, key=lambda lattice: -lattice.step)
