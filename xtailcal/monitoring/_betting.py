"""The running bets of every stream: one place, threshold and lead. docs/evalues.md derives them."""

from typing import NamedTuple

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.statistics import Wager


class Strategy(NamedTuple):
    """One way to bet."""

    wager: Wager
    stake: float  # the share of its capital that it risks on a usual start
    weight: float  # its share of the first capital


_STRATEGIES = [
    *(Strategy(Wager.MORE, stake, 1) for stake in (0.04, 0.12, 0.35)),
    *(Strategy(Wager.SURPRISES, stake, 2) for stake in (0.03, 0.1, 0.3)),
    *(Strategy(Wager.GREAT_SURPRISES, stake, 2) for stake in (0.04, 0.12, 0.3)),
    *(
        Strategy(wager, stake, 0.7)
        for wager in (Wager.LARGER, Wager.SMALLER)
        for stake in (0.08, 0.25)
    ),
    *(Strategy(Wager.FEWER, stake, 1) for stake in (0.25, 0.9)),
]
N_STRATEGIES = len(_STRATEGIES)
_WAGERS = np.array([strategy.wager for strategy in _STRATEGIES], np.int64)
_STAKES = np.array([strategy.stake for strategy in _STRATEGIES])
_WEIGHTS = np.array([strategy.weight for strategy in _STRATEGIES])
_WEIGHTS /= _WEIGHTS.sum()
_ON_FEWER = np.array([strategy.wager == Wager.FEWER for strategy in _STRATEGIES])

# No start takes more than this share of a strategy's capital.
_MOST_RISKED = 0.9
# Half of the capital is held back for faults that begin after so many starts.
_PATIENCE = 400
# The usual risk is a mean over about so many bets.
_RECENT = 60
# A spell of too few exceedances lasts while they stay under this share of those expected.
SPELL_OF_FEWER = 0.78
# Capital is capped far below the largest float.
RICHEST = 1e150


def record_of(*names: str, shape: tuple[int, ...] = ()) -> np.dtype:
    """A NumPy record of floats. A state saves them in this order, so it may not change."""
    return np.dtype([(name, np.float64, shape) for name in names])


# The observed and the expected exceedances, and the sum of their PITs.
COUNTS = "observed", "expected", "pits"
# The most likely start of a fault, the capital won since then, and the counts since then.
CHANGE_POINT = record_of("capital", "start", *COUNTS)
# When the alarm first rang, and the change point of the strategy that had won most.
ALARM = record_of("time", "start", *COUNTS)


class Offers(NamedTuple):
    """What each stream can bet on. The first two axes are the stream and the start."""

    gain: Array  # (wager)
    risk: Array  # (wager)
    observed: Array
    expected: Array
    pits: Array
    # A bet's outcome counts by its root of this order, as so many starts share their errors.
    root: Array


class Streams(NamedTuple):
    """All that is carried from one start to the next. The first axis is the stream.

    A *chain* takes only starts whose forecasts were issued after its last observation was made.
    """

    free_from: Array  # (chain): the valid time of its last bet
    bets: Array  # (chain): how many it has made
    usual_risk: Array  # (chain, wager)
    capital: Array  # (chain, strategy): what is in play
    leader: Array  # (chain, strategy): a CHANGE_POINT
    alarm: Array  # an ALARM
    skipped: Array  # starts for which no chain was free

    @classmethod
    def fresh(cls, n: int, chains: int) -> "Streams":
        return cls(
            free_from=np.full((n, chains), -np.inf),
            bets=np.zeros((n, chains)),
            usual_risk=np.zeros((n, chains, len(Wager))),
            capital=np.zeros((n, chains, N_STRATEGIES)),
            leader=np.zeros((n, chains, N_STRATEGIES), CHANGE_POINT),
            alarm=np.full(n, np.nan, ALARM),
            skipped=np.zeros(n),
        )


@compiled
def advance(
    streams: Streams,
    starts: Array,
    valid: Array,
    is_due: Array,
    offered: Offers,
    largest_factor: float,
    lags: Array,
    shares: Array,
    limit: float,
) -> Array:
    """Bet on each start, changing `streams`. Gives (stream, start) e-values, NaN without a bet.

    No start multiplies a capital by more than the `largest_factor`.
    Each chain's capital is divided by its stream's `shares`, the number of those that it rivals.
    """
    evalues = np.full(is_due.shape, np.nan)
    for s in range(len(is_due)):
        for t in np.flatnonzero(is_due[s]):
            chain = int(np.argmin(streams.free_from[s, : lags[s]]))
            if streams.free_from[s, chain] > starts[t]:
                streams.skipped[s] += 1
                continue
            streams.free_from[s, chain] = valid[s, t]
            _bet(streams, offered, s, int(t), chain, starts[t], largest_factor, lags[s])
            richest, most = 0, 0.0
            for k in range(lags[s]):
                wealth = _held_back(streams.bets[s, k], lags[s]) + np.sum(
                    _WEIGHTS * streams.capital[s, k]
                )
                if wealth > most:
                    richest, most = k, wealth
            evalues[s, t] = most / shares[s]
            alarm = streams.alarm[s]
            if evalues[s, t] >= limit and np.isnan(alarm.time):
                leaders = streams.leader[s, richest]
                best = leaders[np.argmax(_WEIGHTS * leaders["capital"])]
                alarm.time, alarm.start = starts[t], best.start
                alarm.observed, alarm.expected, alarm.pits = best.observed, best.expected, best.pits
    return evalues


@compiled
def _held_back(bets: float, lag: int) -> float:
    """The share of the first capital that is not yet in play, after so many bets."""
    return _PATIENCE / (_PATIENCE + bets * lag)


@compiled
def _bet(
    streams: Streams,
    offered: Offers,
    s: int,
    t: int,
    chain: int,
    start: float,
    largest_factor: float,
    lag: int,
) -> None:
    """Stake each strategy of a chain of stream `s` on start `t`, and update its change point."""
    gain, risk, root = offered.gain[s, t], offered.risk[s, t], offered.root[s, t]
    made, usual, capital = (
        streams.bets[s, chain],
        streams.usual_risk[s, chain],
        streams.capital[s, chain],
    )
    released = _held_back(made, lag) - _held_back(made + 1, lag)
    for k in range(len(_WAGERS)):
        wager, leader = _WAGERS[k], streams.leader[s, chain, k]
        stake = _STAKES[k] / usual[wager] if usual[wager] > 0 else 0.0
        if stake * risk[wager] > _MOST_RISKED:
            stake = _MOST_RISKED / risk[wager]
        factor = min(1 + stake * gain[wager], largest_factor) ** (1 / root)
        capital[k] = min((capital[k] + released) * factor, RICHEST)

        is_over = leader.capital <= released
        if _ON_FEWER[k]:  # such a bet moves too slowly to date a fault, so the counts do that
            is_over = leader.observed >= SPELL_OF_FEWER * leader.expected
        if is_over:
            leader.start, leader.observed, leader.expected, leader.pits = start, 0, 0, 0
        leader.capital = min(max(leader.capital, released) * factor, RICHEST)
        leader.observed += offered.observed[s, t]
        leader.expected += offered.expected[s, t]
        leader.pits += offered.pits[s, t]
    usual += (risk - usual) / min(made + 1, _RECENT)
    streams.bets[s, chain] += 1
