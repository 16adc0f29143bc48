"""The rule that rings only for a material fault. docs/evalues.md derives it.

It changes what the bets on single starts are offered: they must beat the `tolerance`, and count for
less where errors last. It also adds bets on the counts of a month or more, which alone can see
that too many events are forecast. All arrays have the stream as their first axis.
"""

from typing import NamedTuple

import numpy as np

from xtailcal._cutoffs import DEFAULT_TOLERANCE
from xtailcal._types import Array
from xtailcal.monitoring._betting import (
    CHANGE_POINT,
    COUNTS,
    RICHEST,
    SPELL_OF_FEWER,
    Offers,
    record_of,
)
from xtailcal.statistics import Wager

# The shares of the level, for the bets on single starts and for those on blocks of starts.
SHARE_OF_STARTS, SHARE_OF_BLOCKS = 0.6, 0.4
# No start multiplies the evidence by more, so that one bad reading or day cannot ring the alarm.
LARGEST_FACTOR = 10.0

# How long errors last is told from their moving average, which keeps this share at each start.
_SMOOTHING = 0.95
# Until that is known, they are taken to last this many starts over the number that were seen.
_EARLY_DOUBT = 200
_LONGEST_MEMORY = 30
# The estimate rises by no more than this factor a start, or a sudden bias would pass for memory.
_FASTEST_RISE = 1.01
# The default tolerance alone absorbs errors that last so many bets.
_ABSORBED_MEMORY = 1.6

# A block of starts is closed once it should hold so many independent events.
_EVENTS_OF_BLOCK = 1.5
# Many places count as no more than so many independent ones.
_MOST_INDEPENDENT_PLACES = 8
# For the bets on fewer events and on more: the multiple of the allowed count at which a block's
# count is clipped, the stake, and the share of the first capital.
_CLIPS, _STAKES, _WEIGHTS = np.array([[2.5, 3], [-0.6, 0.5], [0.8, 0.2]])
# Half of their capital is held back for faults that begin after so many blocks.
_PATIENCE = 6
_ON_FEWER = np.array([True, False])

# Sums over the reference period, for each wager.
_REFERENCE = record_of(
    "payout", "risk", "payout_squares", "products", "risk_squares", shape=(len(Wager),)
)
# The sums of a series of errors, and of their moving `average`.
_ERRORS = record_of("n", "total", "squares", "average", "total_of_average", "squares_of_average")
# Over how many starts errors last: as the bets now take it, and as they will next.
_MEMORY = record_of("now", "next")
# The sums of each start's count of events, and of its square.
_STORMS = record_of("events", "squares")
# The block that is open, with the sum of the `chances` q of its cases.
_BLOCK = record_of("start", "n_starts", *COUNTS, "chances")


class Watch(NamedTuple):
    """All that this rule carries from one start to the next, besides the `Streams`."""

    reference: Array
    errors: Array  # (2,): for the mean error, and for the surplus of events
    memory: Array
    storms: Array
    block: Array
    n_blocks: Array
    block_capital: Array  # (2,): for the bets on fewer events, and on more
    block_leader: Array  # (2,): likewise

    @classmethod
    def fresh(cls, n: int) -> "Watch":
        return cls(
            reference=np.zeros(n, _REFERENCE),
            errors=np.zeros((n, 2), _ERRORS),
            memory=np.full(n, _LONGEST_MEMORY, _MEMORY),
            storms=np.zeros(n, _STORMS),
            block=np.zeros(n, _BLOCK),
            n_blocks=np.zeros(n),
            block_capital=np.zeros((n, 2)),
            block_leader=np.zeros((n, 2), CHANGE_POINT),
        )


class Allowance(NamedTuple):
    """The ratios of payout to risk that do not count as a fault."""

    usual: Array  # (wager): 1, or that of the reference period
    highest: Array  # (wager)
    lowest: Array  # of the number of events


def _learn_reference(watch: Watch, offers: Offers, is_reference: Array) -> None:
    """Add the (stream, start) pairs of the reference period to its sums."""
    payout, risk = offers.gain + offers.risk, offers.risk
    terms = payout, risk, payout**2, payout * risk, risk**2
    for name, own in zip(_REFERENCE.names or (), terms, strict=True):
        watch.reference[name] += np.sum(own, axis=1, where=is_reference[..., None])


def _allowance(watch: Watch, tolerance: float, case_weight: Array) -> Allowance:
    """Around a reference period's ratios it is wider, by the standard error of those."""
    sums, risk = watch.reference, watch.reference["risk"]
    usual = np.where(risk > 0, sums["payout"] / risk, 1)
    squares = (
        sums["payout_squares"] - 2 * usual * sums["products"] + usual**2 * sums["risk_squares"]
    )
    # A period without events must still allow for one.
    squares = np.maximum(squares, case_weight[:, None] ** 2) * watch.memory["now"][:, None]
    error = np.where(risk > 0, np.sqrt(squares) / risk, 0)
    lowest = np.maximum(usual - error, 0)[:, Wager.MORE] / tolerance
    return Allowance(usual, (usual + error) * tolerance, lowest)


def material_offers(
    watch: Watch,
    offers: Offers,
    mean_error: Array,
    n_cases: Array,
    starts: Array,
    is_due: Array,
    is_reference: Array,
    lags: Array,
    shortest_blocks: Array,
    tolerance: float,
) -> tuple[Offers, Array, Array]:
    """Go through the starts, changing `watch`. `is_reference` has a value for each start.

    Gives the offers under this rule; and for each stream and start, the evidence of the blocks and
    their most likely change point.
    """
    _learn_reference(watch, offers, is_due & is_reference)
    changed = Offers(*(np.array(part) for part in offers))
    evidence, leaders = np.full(is_due.shape, np.nan), np.zeros(is_due.shape, CHANGE_POINT)
    absorbed = np.interp(tolerance, [1, DEFAULT_TOLERANCE], [1, _ABSORBED_MEMORY])
    for t in np.flatnonzero(is_due.any(axis=0)):
        due, offer = is_due[:, t], Offers(*(part[:, t] for part in offers))
        chances, observed = offer.risk[:, Wager.MORE], offer.observed
        weight = chances + offer.risk[:, Wager.FEWER]
        if not is_reference[t]:
            allowed = _allowance(watch, tolerance, weight / n_cases[:, t])
            root = np.maximum(watch.memory["now"] / lags / absorbed, 1)
            offer = _beyond(allowed, offer, root)
            for part, values in zip(changed, offer, strict=True):
                part[:, t] = values

            _add_to_block(watch, due, starts[t], offer, chances)
            is_full = _is_block_full(watch, allowed, weight, n_cases[:, t])
            if (closes := due & is_full & (watch.block["n_starts"] >= shortest_blocks)).any():
                _bet_on_blocks(watch, closes, allowed)
                best = np.argmax(_WEIGHTS * watch.block_leader["capital"], axis=1)
                leaders[:, t] = watch.block_leader[np.arange(len(best)), best]
            capital = _held_back(watch.n_blocks) + watch.block_capital @ _WEIGHTS
            evidence[due, t] = capital[due]

        _add(watch.storms, due, events=observed, squares=observed**2)
        surplus = (observed - chances) / weight
        _learn_memory(watch, due, np.column_stack([mean_error[:, t], surplus]), lags)
    return changed, evidence, leaders


def _beyond(allowed: Allowance, offer: Offers, root: Array) -> Offers:
    """One start's wagers, which now gain only by what passes the allowance."""
    chances, observed = offer.risk[:, Wager.MORE], offer.observed
    risk = allowed.highest * offer.risk
    risk[:, Wager.FEWER] = offer.risk[:, Wager.FEWER] + np.maximum(1 - allowed.lowest, 0) * chances
    gain = offer.gain + offer.risk - risk
    gain[:, Wager.FEWER] = np.minimum(allowed.lowest, 1) * chances - observed

    # A fault is named by how the counts differ from the usual ones.
    usual_ratio = allowed.usual[:, Wager.MORE]
    usual_pit = np.where(usual_ratio > 0, allowed.usual[:, Wager.LARGER] / usual_ratio / 2, 0.5)
    pits = offer.pits - observed * (usual_pit - 0.5)
    return Offers(gain, risk, observed, offer.expected * usual_ratio, pits, root)


def _add(records: Array, where: Array, **terms: Array | float) -> None:
    for name, own in terms.items():
        records[name] += np.where(where, own, 0)


def _learn_memory(watch: Watch, due: Array, errors: Array, lags: Array) -> None:
    """Lasting errors make their moving average vary more, by about the starts that they last."""
    sums, memory, is_new = watch.errors, watch.memory, due[:, None]
    newest_share = np.maximum(1 - _SMOOTHING, 1 / (sums["n"] + 1))
    average = (1 - newest_share) * sums["average"] + newest_share * errors
    sums["average"][due] = average[due]
    _add(sums, is_new, n=1, total=errors, squares=errors**2)
    _add(sums, is_new, total_of_average=average, squares_of_average=average**2)

    variance = sums["squares"] - sums["total"] ** 2 / sums["n"]
    variance_of_average = sums["squares_of_average"] - sums["total_of_average"] ** 2 / sums["n"]
    ratio, n_seen = np.fmax.reduce(variance_of_average / variance, axis=1), sums["n"][:, 0]
    lasting = ratio * (1 + _SMOOTHING) / (1 - _SMOOTHING)
    lasting = np.clip(np.fmax(lasting, _EARLY_DOUBT / n_seen), 1, _LONGEST_MEMORY)
    lasting = np.minimum(lasting, memory["next"] * _FASTEST_RISE**lags)
    # A bet may rest only on what was verified when its forecast was issued, so this waits a lag.
    is_time = due & (n_seen % lags == 0)
    memory["now"][is_time], memory["next"][is_time] = memory["next"][is_time], lasting[is_time]


def _add_to_block(watch: Watch, due: Array, start: float, offer: Offers, chances: Array) -> None:
    watch.block["start"][due & (watch.block["n_starts"] == 0)] = start
    counts = {name: getattr(offer, name) for name in COUNTS}
    _add(watch.block, due, n_starts=1, chances=chances, **counts)


def _is_block_full(watch: Watch, allowed: Allowance, weight: Array, n_cases: Array) -> Array:
    """Whether a block should hold enough storms that a lack of them means something."""
    # The usual size of the storm that an event is part of. One imagined storm covers half the map.
    size = (watch.storms["squares"] + weight**2 / 4) / (watch.storms["events"] + weight / 2)
    size = np.maximum(size, weight / np.minimum(n_cases, _MOST_INDEPENDENT_PLACES))
    n_expected = watch.block["chances"] * allowed.usual[:, Wager.MORE]
    return n_expected / size / watch.memory["now"] >= _EVENTS_OF_BLOCK


def _bet_on_blocks(watch: Watch, closes: Array, allowed: Allowance) -> None:
    """Bet that the block's count lies below the lowest that is allowed, and above the highest."""
    block, n_blocks = watch.block[closes, None], watch.n_blocks[closes]
    limits = np.column_stack([allowed.lowest, allowed.highest[:, Wager.MORE]])[closes]
    ratios = np.where(limits > 0, block["observed"] / (limits * block["chances"]), 1)
    factors = 1 + _STAKES * (np.minimum(ratios, _CLIPS) - 1)
    released = (_held_back(n_blocks) - _held_back(n_blocks + 1))[:, None]
    capital = (watch.block_capital[closes] + released) * factors
    watch.block_capital[closes] = np.minimum(capital, RICHEST)

    # As on single starts, a spell of too few events is dated by their count.
    leader = watch.block_leader[closes]
    is_spell_over = leader["observed"] >= SPELL_OF_FEWER * leader["expected"]
    begins_anew = np.where(_ON_FEWER, is_spell_over, leader["capital"] <= released)
    leader["start"] = np.where(begins_anew, block["start"], leader["start"])
    for name in COUNTS:
        leader[name] = np.where(begins_anew, 0, leader[name]) + block[name]
    leader["capital"] = np.minimum(np.maximum(leader["capital"], released) * factors, RICHEST)
    watch.block_leader[closes], watch.block[closes] = leader, 0
    watch.n_blocks[closes] += 1


def _held_back(n_blocks: Array) -> Array:
    return _PATIENCE / (_PATIENCE + n_blocks)
