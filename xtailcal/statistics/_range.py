"""The occurrence ratio along a rising series of thresholds, with a band that holds at all of them.

Each threshold has the sums N of w I and Q of w q in each block, with q as in `TailTable`. Its
limits are those of a score interval: the means m for which (N - m)^2 = t^2 d m, where d is the
variance of N per event. docs/trust-range.md says how often the band holds.
"""

import math
from collections.abc import Hashable, Mapping
from typing import NamedTuple, cast

import numpy as np
import scipy.special

from xtailcal._compile import compiled, read_only
from xtailcal._cutoffs import FEWEST_BLOCKS, FEWEST_EVENTS, FEWEST_INDEPENDENT, RANGE_SHARE
from xtailcal._types import Array
from xtailcal.engine import (
    ArchiveStatistic,
    EvaluatedBatch,
    Extent,
    Finished,
    ResultVariable,
    Runs,
    Settings,
    Statistic,
    Totals,
)
from xtailcal.statistics._block_variance import (
    merged,
    residuals_of,
    sum_of_squares,
)
from xtailcal.statistics._group_sums import block_of, coarse_blocks, map_row_of, merging_of

RANGE_DIM = "trust_range"
_VARIABLES = {
    f"range_{name}": ResultVariable(
        f"{meaning} along the range of thresholds", RANGE_DIM, by_threshold=False
    )
    for name, meaning in {
        "n_exceedances": "number of exceedances",
        "expected_exceedances": "number of exceedances that the forecasts expect",
        "n_left_out": "number of exceedances that the forecast's points do not reach",
        "quantile": "share of the observations below the threshold",
        "ratio": "occurrence ratio",
        "lower": "lower limit of the simultaneous band of the occurrence ratio",
        "upper": "upper limit of the simultaneous band of the occurrence ratio",
        "least_ratio": "one-sided lower confidence limit of the occurrence ratio",
        "most_ratio": "one-sided upper confidence limit of the occurrence ratio",
        "pvalue": "adjusted p-value of the test of occurrence",
    }.items()
}


class _Sums(NamedTuple):
    """Along (row, threshold, block), where a row is a cell or a whole map."""

    n_observed: Array  # I
    n_expected: Array  # p
    observed: Array  # w I
    expected: Array  # w p
    joint: Array  # w q
    variance: Array  # w^2 q (1 - q)
    member_weight: Array  # w q g
    left_out: Array  # I, where the forecast's points do not reach the threshold
    n_beyond: Array  # the observations beyond the threshold
    n_cases: Array  # only at the first threshold


class Range(Statistic):
    """A range for each model, kept place and stratum."""

    variables = _VARIABLES

    def sums(self, extent: Extent) -> Totals:
        return _empty_sums(extent.of_cells, self.settings)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        _add(sums, cases, cases.judged_cell, self.settings)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        return _examine(sums, self.settings)


class MapRange(ArchiveStatistic):
    """One range for all cells of a map together."""

    variables = _VARIABLES

    def __init__(self, settings: Settings, sizes: Mapping[Hashable, int]) -> None:
        """`sizes` are those of the model, the other kept dimensions and the strata."""
        self.settings, self.n_rows = settings, math.prod(sizes.values())
        self.sizes = {**sizes, RANGE_DIM: len(settings.rising_thresholds)}

    def sums(self, blocks: range) -> Totals:
        return _empty_sums(Extent(self.n_rows, blocks, 0, 1), self.settings)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        row = map_row_of(cases, slice(None), self.n_rows // len(self.settings.kinds))
        _add(sums, cases, np.where(cases.judged_cell < 0, -1, row), self.settings)

    def finish(self, sums: Totals) -> dict[str, Array]:
        return _examine(sums, self.settings)


# The sums
# --------


def _empty_sums(extent: Extent, settings: Settings) -> Totals:
    shape = [len(settings.rising_thresholds)]
    return Totals(coarse_blocks(extent, settings), *_Sums._fields, shape=shape, by_block=True)


def _add(sums: Totals, cases: EvaluatedBatch, row: Array, settings: Settings) -> None:
    """Add the cases to their `row` at each threshold. Those with a negative one are not judged."""
    first_block, (n_blocks, n_thresholds) = cast(range, sums.blocks).start, sums.values.shape[2:]
    flat, of_all = _Sums(*sums.values.reshape(len(sums.names), -1)), Runs(row)
    np.add.at(flat.n_cases, of_all.keys[0] * n_blocks * n_thresholds, of_all.total(1))
    for at in cases.further_out(settings.rising_thresholds):
        index = row[at.case] * n_blocks + (block_of(cases, at.case, settings) - first_block)
        weights = cases.batch.weights[at.case] if settings.weighted else np.empty(0)
        members = np.empty(0) if at.members is None else at.members.astype(np.float64)
        index = index * n_thresholds + at.number
        for j, is_beyond in enumerate(at.is_beyond.T):
            np.add.at(flat.n_beyond, index[np.flatnonzero(is_beyond & (index >= 0))] + j, 1.0)
        columns = index, at.exceeds.T, at.probability.T, weights, members
        _add_terms(flat, *map(read_only, columns))


def _add_terms_in_numpy(
    sums: _Sums, index: Array, exceeds: Array, probability: Array, weights: Array, members: Array
) -> None:
    """`exceeds` and `probability` lie along (threshold, case). The last two may be empty."""
    j, case = np.nonzero((exceeds | (probability > 0)) & (index >= 0))
    is_stated, p = ~np.isnan(probability[j, case]), np.nan_to_num(probability[j, case])
    came, w = exceeds[j, case] & is_stated, weights[case] if len(weights) else 1.0
    g = 1 / np.maximum(members[case], 1) if len(members) else 0.0
    q = (p + g * came) / (1 + g)
    terms = came, p, w * came, w * p, w * q, w**2 * q * (1 - q), w * q * g, ~is_stated
    for totals, own in zip(sums[:-2], terms, strict=True):
        np.add.at(totals, index[case] + j, own.astype(np.float64))


@compiled(in_numpy=_add_terms_in_numpy)
def _add_terms(
    sums: _Sums, index: Array, exceeds: Array, probability: Array, weights: Array, members: Array
) -> None:
    """The same in one loop, which keeps the sums of a run of like cases in registers."""
    for j in range(len(exceeds)):
        n_came = n_due = observed = expected = joint = variance = member_weight = left_out = 0.0
        for i in range(len(index)):
            p, came = probability[j, i], 1.0 * exceeds[j, i]
            if np.isnan(p):
                p, came, left_out = 0.0, 0.0, left_out + came
            w, g, q = weights[i] if len(weights) else 1.0, 0.0, p
            if len(members):
                g, q = 1 / max(members[i], 1), (p * members[i] + came) / (members[i] + 1)
            n_came, n_due, observed = n_came + came, n_due + p, observed + w * came
            expected, joint = expected + w * p, joint + w * q
            variance, member_weight = variance + w * w * q * (1 - q), member_weight + w * q * g
            if i + 1 == len(index) or index[i + 1] != index[i]:
                run = n_came, n_due, observed, expected, joint, variance, member_weight, left_out
                for k in range(len(run) if index[i] >= 0 else 0):
                    sums[k][index[i] + j] += run[k]
                n_came = n_due = observed = expected = joint = variance = 0.0
                member_weight = left_out = 0.0


# The band
# --------


def _examine(totals: Totals, settings: Settings) -> dict[str, Array]:
    """The variables, along (row, threshold)."""
    blocks, inflation = _merged(totals.values.swapaxes(2, 3), settings)
    sums, alpha = _Sums(*(x.sum(axis=-1) for x in blocks)), 1 - settings.level
    is_tested = np.maximum(sums.n_observed, sums.n_expected) >= FEWEST_EVENTS - 1e-9
    is_tested &= np.count_nonzero(blocks.joint + blocks.observed, axis=-1) >= FEWEST_EVENTS
    is_tested &= not 0 < settings.n_blocks < FEWEST_BLOCKS

    residuals = residuals_of(blocks.observed, blocks.joint)
    below, above = _dispersions(blocks, sums, residuals, inflation)
    freedom = np.where(is_tested, _degrees_of_freedom(blocks), np.nan)
    n_tests = _effective_tests(residuals, is_tested, RANGE_SHARE * alpha)[:, None]

    def limits(one_sided_level: Array | float) -> Array:
        quantile = -scipy.special.stdtrit(freedom, one_sided_level)
        return _ratio_limits(sums, quantile**2 * below, quantile**2 * above)

    surplus = sums.observed - sums.joint
    score = np.abs(surplus) / np.sqrt(np.where(surplus > 0, below, above) * sums.joint)
    pvalue = 2 * scipy.special.stdtr(freedom, -score) * n_tests / RANGE_SHARE
    (lower, upper), (least, most) = limits(RANGE_SHARE * alpha / n_tests / 2), limits(alpha)
    share = sums.n_beyond / sums.n_cases[:, :1]
    values = {
        "n_exceedances": sums.n_observed,
        "expected_exceedances": sums.n_expected,
        "n_left_out": sums.left_out,
        "quantile": 1 - share if settings.sign > 0 else share,
        "ratio": sums.observed / sums.expected,
        "lower": lower,
        "upper": upper,
        "least_ratio": least,
        "most_ratio": most,
        "pvalue": np.minimum(pvalue, 1),
    }
    return {f"range_{name}": x for name, x in values.items()}


def _merged(values: Array, settings: Settings) -> tuple[_Sums, Array]:
    """Blocks that outlast the errors at the first threshold, and the factor on their variance."""
    blocks = _Sums(*values)
    n_merged, missed_variance = merging_of(blocks.observed[:, 0], blocks.joint[:, 0], settings)
    longer = (merged(x.swapaxes(1, 2), n_merged).swapaxes(1, 2) for x in blocks)
    return _Sums(*longer), 1 + missed_variance[:, None]


def _effective_blocks(events: Array) -> Array:
    """How many blocks would be needed to share the events as evenly, if all held the same."""
    return np.nan_to_num(events.sum(axis=-1) ** 2 / sum_of_squares(events))


def _degrees_of_freedom(blocks: _Sums) -> Array:
    """Satterthwaite's, for a variance to which each block adds in proportion to its events."""
    events = np.maximum(blocks.observed, blocks.joint)
    return np.minimum(2 * _effective_blocks(events), np.count_nonzero(events, axis=-1)) - 1


def _dispersions(blocks: _Sums, sums: _Sums, residuals: Array, inflation: Array) -> Array:
    """The variance of N per event: for its lower limit, and for its upper one.

    Neither is less than for independent cases. Where events are lacking they cannot show how they
    cluster, so the second is no less than at the last threshold that has enough of them.
    """
    n_blocks = np.count_nonzero(blocks.joint + blocks.observed, axis=-1)
    inflation = inflation * n_blocks / (n_blocks - 1)
    of_single_cases = sums.variance / sums.joint
    below = np.fmax(inflation * sum_of_squares(residuals) / sums.observed, of_single_cases)
    if_right = inflation * sum_of_squares(blocks.observed - blocks.joint) / sums.joint
    above = np.where(sums.observed < sums.joint, np.fmax(below, if_right), below)

    has_enough = _effective_blocks(blocks.observed) >= FEWEST_INDEPENDENT
    last = np.maximum.accumulate(np.where(has_enough, np.arange(has_enough.shape[1]), -1), axis=1)
    borrowed = np.where(last < 0, np.inf, np.take_along_axis(below, last, axis=1))
    return np.stack([below, np.fmax(above, borrowed)])


def _effective_tests(residuals: Array, is_tested: Array, alpha: float) -> Array:
    """For each row, how many independent tests its thresholds are worth at the level `alpha`.

    Neighbours share most of their events. Efron's (1997) bound on the largest of correlated scores
    counts each further threshold by the angle between its residuals and those of the one before.
    """
    n_tested = np.maximum(is_tested.sum(axis=1), 1)
    unit = residuals / np.sqrt(sum_of_squares(residuals))[..., None]
    correlation = np.nan_to_num(np.sum(unit[:, 1:] * unit[:, :-1], axis=-1))
    angle = np.arccos(np.clip(correlation, 0, 1)) * is_tested[:, 1:]
    z = -scipy.special.ndtri(alpha / n_tested / 2)[:, None]
    density = np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    crossings = density * (scipy.special.ndtr(z * angle / 2) - 0.5) / (z / 2)
    return np.minimum(1 + np.sum(crossings / scipy.special.ndtr(-z), axis=1), n_tested)


def _ratio_limits(sums: _Sums, below: Array, above: Array) -> Array:
    """The score limits of N / E, given t^2 d for either side."""
    lower = sums.observed + below / 2 - np.sqrt(below * (sums.observed + below / 4))
    upper = sums.observed + above / 2 + np.sqrt(above * (sums.observed + above / 4))
    of_joint = np.stack([np.maximum(lower, 0), upper]) / sums.joint
    # With members, Q holds a part of N, as (1 + g) Q = E + g N.
    g = np.nan_to_num(sums.member_weight / sums.joint)
    limits = of_joint / np.maximum(1 + g - g * of_joint, 0)
    limits[1, np.isinf(upper)] = np.inf
    ratio = sums.observed / sums.expected
    return np.stack([np.minimum(limits[0], ratio), np.maximum(limits[1], ratio)])
