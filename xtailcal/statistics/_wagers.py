"""What one start offers to bet on. docs/evalues.md derives it.

A *wager* is a sum over the cases of w g(q) (I f(z) - q), for a density f and any weight g, where q
is the chance of an exceedance. It has mean zero if the forecasts are right, however the places
depend on each other.
"""

import enum

import numpy as np

from xtailcal._types import Array
from xtailcal.engine import EvaluatedBatch, Extent, Finished, ResultVariable, Statistic, Totals


class Wager(enum.IntEnum):
    """The ways in which a forecast can be wrong that the monitor bets on. States store them."""

    MORE = 0  # exceedances than forecast
    SURPRISES = 1  # the same, and more so if they were given little chance or are large
    GREAT_SURPRISES = 2
    LARGER = 3  # excesses
    SMALLER = 4
    FEWER = 5


# The surprises weigh a case by q to minus these powers, and its excess by 1 - z likewise.
_POWERS = (0.25, 0.45)
_STAKED, _PAID = ([f"{what} at {power}" for power in _POWERS] for what in ("staked", "paid"))
# A smaller q gets no more weight than this one, so that one case cannot be all of a wager.
_LEAST_CHANCE = 1e-4


class Wagers(Statistic):
    """What each wager gains and risks over the cases of a series."""

    variables = {
        "gain": ResultVariable("what a unit stake on the wager wins or loses", "wager"),
        "risk": ResultVariable("the most that a unit stake on the wager could have lost", "wager"),
        "observed": ResultVariable("weight of the exceedances"),
        "expected": ResultVariable("weight of the exceedances that the forecasts expect"),
        "pits": ResultVariable("weighted sum of the excess PITs"),
    }
    uses_pit = True
    # An excess counts as no more surprising than one that had this probability.
    least_excess_chance = 1e-9

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, "total", "expected", "chances", "observed", "pits", *_STAKED, *_PAID)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        tail, events = cases.tail, cases.events
        sums.add_by_threshold(cases.runs, total=cases.stated() * cases.batch.weights)
        chances = tail.weight * tail.joint_probability
        expected = tail.weight * tail.probability
        sums.add(tail.series, expected=expected, chances=chances)
        sums.add(events.series, observed=events.weight, pits=events.weight * events.pit)

        # A surprise weighs a case by q^-power, and its excess by the density of that form in 1 - z.
        of_larger = np.maximum(1 - events.pit, self.least_excess_chance)
        for power, staked, paid in zip(_POWERS, _STAKED, _PAID, strict=True):
            stakes = chances * np.maximum(tail.joint_probability, _LEAST_CHANCE) ** -power
            odds = np.maximum(events.joint_probability, _LEAST_CHANCE) * of_larger
            sums.add(tail.series, **{staked: stakes})
            sums.add(events.series, **{paid: events.weight * (1 - power) * odds**-power})

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        total, expected, chances = sums["total"], sums["expected"], sums["chances"]
        observed, pits = sums["observed"], sums["pits"]
        staked, paid = ([sums[name] for name in names] for names in (_STAKED, _PAID))
        risk = np.stack([chances, *staked, chances, chances, total - chances])
        payout = np.stack([observed, *paid, 2 * pits, 2 * (observed - pits), total - observed])
        values = (payout - risk).T, risk.T, observed, expected, pits
        return dict(zip(self.variables, values, strict=True))


class CautiousWagers(Wagers):
    """The same, but no single reading pays much, as it may be mistyped."""

    least_excess_chance = 0.001


class MeanError(Statistic):
    """The mean PIT of all cases less one half. Its series shows how long the errors last."""

    variables = {"mean_error": ResultVariable("mean PIT of all cases, less one half")}
    uses_pit = True

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, "weight", "errors")

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        beyond, reaching = cases.tail_range
        errors = np.nan_to_num(0.5 - (beyond + reaching) / 2)
        weight = cases.stated() * cases.batch.weights
        sums.add_by_threshold(cases.runs, weight=weight, errors=weight * errors)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        return {"mean_error": np.nan_to_num(sums["errors"] / sums["weight"])}
