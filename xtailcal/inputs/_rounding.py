"""Telling from observed values to what they were rounded, also in other units than their own."""

import functools
from typing import NamedTuple

import numpy as np

from xtailcal._types import Array
from xtailcal.inputs.cf._storage import Storage
from xtailcal.inputs.cf._units import conversion, converts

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


class Lattice(NamedTuple):
    """The values ``origin + k * step``."""

    step: float
    origin: float
    text: str

    @classmethod
    def of(cls, step: float, read_in: str | None, units: str | None) -> "Lattice":
        factor, offset = conversion(read_in, units, "the resolution")
        return cls(step * factor, offset, f"{step:g} {read_in or ''}".strip())

    def holds(self, values: Array, tolerance: Array) -> Array:
        steps = (values - self.origin) / self.step
        return np.abs(steps - np.rint(steps)) * self.step <= tolerance


class Rounding(NamedTuple):
    lattice: Lattice | None  # that all values lie on
    partly: Lattice | None = None  # a coarser one, that suspiciously many lie on
    tolerance: float = 0  # within which they do


def find_rounding(values: Array, storage: Storage, units: str | None) -> Rounding:
    values = values[np.isfinite(values) & (values != 0)]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < _FEWEST_DISTINCT:
        return Rounding(None)
    # Values may have been single precision on their way here, whatever they are now.
    exact = np.abs(storage.edge(distinct, 1) - distinct) + 2e-7 * np.abs(distinct)
    lattices = [x for x in _lattices(units) if x.step <= np.ptp(distinct) / 2]
    spread = np.subtract(*np.quantile(values, [0.9, 0.1]))
    finest = _coarsest_holding(lattices, distinct, counts, exact)
    # Whole degrees Fahrenheit are often stored to a tenth of a degree Celsius.
    tolerance = exact + (finest.step / 2 if finest else 0)
    coarser = [x for x in lattices if x.step > max(6 * np.median(tolerance), 0.005 * spread)]
    if found := _coarsest_holding(coarser, distinct, counts, tolerance, leeway=0.005):
        return Rounding(found)
    next_value = finest.step if finest else 2 * tolerance

    def excess(lattice: Lattice) -> float:
        """The share on it, beyond the share that lies just beside it."""
        on = lattice.holds(distinct, tolerance)
        beside = [lattice.holds(distinct + side * next_value, tolerance) for side in (-1, 1)]
        ours, theirs = counts[on].sum(), sum(counts[side].sum() for side in beside) / 2
        is_clear = on.sum() >= 5 and ours - theirs > 4 * np.sqrt(ours + theirs)
        return float((ours - theirs) / counts.sum()) if is_clear and ours > 1.7 * theirs else 0.0

    shares = [excess(lattice) for lattice in coarser]
    least = max(0.05, 0.7 * max(shares, default=0))
    partly = [lattice for lattice, share in zip(coarser, shares, strict=True) if share > least]
    matters = finest is not None and finest.step > 1e-4 * spread
    return Rounding(
        finest if matters else None, next(iter(partly), None), float(np.median(tolerance))
    )


def _coarsest_holding(
    lattices: list[Lattice], distinct: Array, counts: Array, tolerance: Array, leeway: float = 0
) -> Lattice | None:
    """`leeway` is a further tolerance, in steps, for a conversion with rounded constants."""
    for lattice in lattices:
        within = tolerance + leeway * lattice.step
        chances = np.minimum(2 * within / lattice.step, 1)
        if np.median(chances) < 0.5 and np.log(chances).sum() < np.log(1e-6):
            on = lattice.holds(distinct, within)
            if counts[on].sum() >= 0.99 * counts.sum() and on.mean() >= 0.9:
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
