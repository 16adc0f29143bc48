"""Tests of many overlapping groups of cases under one error rate. docs/findings.md explains them.

Each group has two sums whose mean is zero if the forecast is right: one for occurrence, and one for
severity. Each is standardised by its blocks, and compared with the largest of all of them after the
signs of whole blocks are flipped at random. That is Westfall and Young's max-T test.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from xtailcal._cutoffs import (
    FAR_EXCESS_PIT,
    FEWEST_BLOCKS_OF_GROUP,
    FEWEST_EVENTS,
    GROUPS_SHARE,
    SCATTER_SHARE,
)
from xtailcal._flags import GroupKind
from xtailcal._types import Array
from xtailcal.arguments import Group
from xtailcal.engine import ResultVariable, Settings
from xtailcal.statistics._bets import deficit_pvalue, winnings
from xtailcal.statistics._block_variance import (
    MOST_DEFICIT_INFLATION_OF_GROUP,
    deficit_inflation,
    few_blocks_scale,
    residuals_of,
    sum_of_squares,
)
from xtailcal.statistics._calibration import TIE
from xtailcal.statistics._sign_flips import sign_flips

FINDING_VARIABLES = {
    f"finding_{name}": ResultVariable(f"{meaning} in each group of cases", "finding")
    for name, meaning in {
        "n_exceedances": "number of exceedances",
        "expected_exceedances": "number of exceedances that the forecasts expect",
        "calibrated_exceedances": "number of exceedances that a calibrated forecast would have",
        "ratio": "occurrence ratio",
        "ratio_lower": "lower confidence limit of the occurrence ratio",
        "ratio_upper": "upper confidence limit of the occurrence ratio",
        "far_ratio_lower": "lower confidence limit of the ratio for the largest events",
        "far_ratio_upper": "upper confidence limit of the ratio for the largest events",
        "mean_excess_pit": "mean excess PIT",
        "occurrence_pvalue": "adjusted p-value of the test of occurrence",
        "severity_pvalue": "adjusted p-value of the test of severity",
        "deviance": "deviance that is explained by a fault",
    }.items()
}

# A group with more than this share of all that is expected is the same as all cases.
_NEARLY_ALL = 0.999
# The trend is tested if its weights vary by at least this share of their mean square. Less than
# that can come from thresholds that leave a case's own weather out: they are lowest where it is
# extreme, which would make a climatology look underconfident.
_LEAST_TREND_VARIANCE = 0.03
# If the other cases err the opposite way, a group gets credit for this share of their deviance.
_CREDIT_FOR_REST = 0.75
# Akaike's penalty on the deviance, for each place that is given a ratio of its own.
_PENALTY_PER_PLACE = 2
# The limits that are given for the scatter lie so many of its standard deviations out.
_SCATTER_DEVIATIONS = 2
# One place is left out of the scatter if its own adjusted p-value is below this.
_OUTLYING_PVALUE = 0.05
_UNIFORM_VARIANCE = 1 / 12
# The groups that are more than a set of cases.
_NOT_PLAIN = (GroupKind.TREND, GroupKind.SCATTER)
# Sums differ by less than this with the order of their terms, which must decide nothing.
_ROUNDING = 1e-9


class GroupSums(NamedTuple):
    """The sums over the cases of a group. `_group_sums` explains q."""

    joint: Array  # w q
    expected: Array  # w p; in a bin of probability, w q
    n_expected: Array  # the same without weights
    variance: Array  # w^2 q (1 - q), the variance of the observed for independent cases
    observed: Array  # w I
    n_observed: Array  # I
    pit: Array  # w I (z - 1/2)
    far: Array  # w I, where z is above `FAR_EXCESS_PIT`
    n_issued: Array  # p; in a bin of probability, over the cases whose p lies in it


class _Test(NamedTuple):
    """One sum for each series and group."""

    terms: Array  # (series, group, block)
    score: Array  # the sum over its standard error, and NaN where it is not tested


def examine(
    values: Array, settings: Settings, inflation: Array, has_few_storms: Array, is_all_tested: bool
) -> dict[str, Array]:
    """The `FINDING_VARIABLES`, along (series, group), from sums along (series, block, slot, term).

    `inflation` widens each series' variances. Where a series `has_few_storms`, a deficit may be
    chance, and only a surplus is tested.
    """
    kinds = np.array([group.kind for group in settings.groups])
    blocks = _by_group(values, settings.groups)
    totals = GroupSums(*(sums.sum(axis=-1) for sums in blocks))
    inflation = inflation[:, None]

    is_part = (totals.joint > 0) | (totals.observed > 0) | (totals.n_issued > 0)
    is_part &= (totals.joint < _NEARLY_ALL * totals.joint[:, :1]) | (kinds == GroupKind.ALL)
    has_events = np.maximum(totals.n_observed, totals.n_expected) >= FEWEST_EVENTS - _ROUNDING
    has_blocks = np.count_nonzero(blocks.joint + blocks.observed, axis=-1) >= FEWEST_BLOCKS_OF_GROUP
    is_plain = ~np.isin(kinds, _NOT_PLAIN)
    has_bets = is_part & has_events & is_plain & ((kinds != GroupKind.ALL) | is_all_tested)
    is_tested = has_bets & has_blocks

    occurrence = _occurrence_test(blocks, totals, inflation, is_tested)
    for trend in np.flatnonzero(kinds == GroupKind.TREND).tolist():
        is_part[:, trend] = _set_trend(occurrence, blocks, totals, inflation[:, 0], trend)
        occurrence.score[~(has_events[:, trend] & has_blocks[:, trend]), trend] = np.nan
    occurrence.score[has_few_storms[:, None] & (occurrence.score < _ROUNDING)] = np.nan
    severity = _severity_test(blocks, totals, inflation, is_tested & ~has_few_storms[:, None])

    signs = sign_flips(values.shape[1], settings.resamples, settings.seed).astype(np.float32)
    share = 1.0 if is_all_tested else GROUPS_SHARE
    occurrence_pvalue, severity_pvalue = _max_t_pvalues([occurrence, severity], signs) / share
    deficit = _deficit_pvalues(blocks, totals, kinds, inflation)
    deficit[has_few_storms] = 1
    found = _estimates(blocks, totals, inflation, settings.level) | {
        "occurrence_pvalue": np.fmin(occurrence_pvalue, _gross_pvalues(blocks, deficit, has_bets)),
        "severity_pvalue": severity_pvalue,
        "deviance": np.where(kinds == GroupKind.TREND, occurrence.score**2, _explained(totals)),
    }
    found["mean_excess_pit"][:, ~is_plain] = np.nan
    for scatter in np.flatnonzero(kinds == GroupKind.SCATTER).tolist():
        of_places = np.where(kinds == GroupKind.PLACE, found["occurrence_pvalue"], np.nan)
        has_outlier = np.fmin.reduce(of_places, axis=1) < _OUTLYING_PVALUE
        for series in range(len(values)):
            can_test = (
                has_events[series, 0] and has_blocks[series, 0] and not has_few_storms[series]
            )
            places = GroupSums(*values[series][:, settings.groups[scatter].slots].T)
            if can_test and (
                of_scatter := _scatter(places, signs, inflation[series, 0], has_outlier[series])
            ):
                is_part[series, scatter] = True
                for name, value in of_scatter.items():
                    found[name][series, scatter] = value

    for name in "occurrence_pvalue", "severity_pvalue":
        found[name] = np.minimum(found[name], 1)
    return {f"finding_{name}": np.where(is_part, x, np.nan) for name, x in found.items()}


def _by_group(values: Array, groups: Sequence[Group]) -> GroupSums:
    """Each term along (series, group, block)."""
    membership = np.zeros((len(groups), values.shape[2]))
    for row, group in zip(membership, groups, strict=True):
        row[group.slots] = 1
    by_slot = np.ascontiguousarray(values.transpose(3, 0, 2, 1))
    return GroupSums(*(membership @ by_slot))


# The tests
# ---------


def _occurrence_test(
    blocks: GroupSums, totals: GroupSums, inflation: Array, is_tested: Array
) -> _Test:
    terms = blocks.observed - blocks.joint
    deficit = deficit_inflation(totals.observed, totals.joint, MOST_DEFICIT_INFLATION_OF_GROUP)
    score = _score(terms, deficit, totals.variance, inflation)
    return _Test(terms, np.where(is_tested, score, np.nan))


def _severity_test(
    blocks: GroupSums, totals: GroupSums, inflation: Array, is_tested: Array
) -> _Test:
    deficit = deficit_inflation(totals.observed, totals.joint)
    score = _score(blocks.pit, deficit, _pit_variance(totals), inflation)
    has_blocks = np.count_nonzero(blocks.observed, axis=-1) >= FEWEST_BLOCKS_OF_GROUP
    return _Test(blocks.pit, np.where(is_tested & has_blocks, score, np.nan))


def _pit_variance(totals: GroupSums) -> Array:
    """The variance of the sum of PITs, for independent exceedances of equal weight."""
    return _UNIFORM_VARIANCE * totals.observed**2 / totals.n_observed


def _score(terms: Array, deficit: Array, least_variance: Array, inflation: Array) -> Array:
    """A sum over its standard error, which is never less than for independent cases."""
    variance = np.maximum(deficit * sum_of_squares(terms), least_variance) * inflation
    return terms.sum(axis=-1) / np.sqrt(variance)


def _set_trend(
    test: _Test, blocks: GroupSums, totals: GroupSums, inflation: Array, trend: int
) -> Array:
    """Fill in the trend, whose weights g are centred so that a uniform fault leaves it alone.

    Its slot holds sums with the weights g, and as ``expected`` the sum of w^2 g q (1 - q). They are
    changed so that its ratio is above 1 where its score is positive. Returns for which series g
    varies at all.
    """
    mean_weight = totals.expected[:, trend] / totals.variance[:, 0]
    variance = totals.variance[:, trend] - mean_weight**2 * totals.variance[:, 0]
    varies = variance > _LEAST_TREND_VARIANCE * totals.variance[:, trend]
    test.terms[:, trend] -= mean_weight[:, None] * test.terms[:, 0]
    deficit = deficit_inflation(totals.observed, totals.joint, MOST_DEFICIT_INFLATION_OF_GROUP)
    score = _score(test.terms[:, trend], deficit[:, trend], variance, inflation)
    test.score[:, trend] = np.where(varies, score, np.nan)

    blocks.expected[:, trend] = blocks.joint[:, trend]
    blocks.observed[:, trend] = blocks.joint[:, trend] + test.terms[:, trend]
    totals.expected[:, trend] = totals.joint[:, trend]
    totals.observed[:, trend] = np.maximum(blocks.observed[:, trend].sum(axis=-1), 0)
    return varies


def _max_t_pvalues(tests: Sequence[_Test], signs: Array) -> Array:
    """(test, series, group): how often the largest flipped score reaches each observed one."""
    terms = np.concatenate([test.terms for test in tests], axis=1)
    scores = np.abs(np.concatenate([test.score for test in tests], axis=1))
    norms = np.sqrt(np.sum(terms**2, axis=-1, keepdims=True))
    scale = few_blocks_scale(np.sum(np.abs(terms) > _ROUNDING * norms, axis=-1))
    standardised = np.nan_to_num(scale[..., None] * terms / norms).astype(np.float32)
    scaled_scores = scale * scores * TIE

    pvalues, n_resamples = np.full(scores.shape, np.nan), signs.shape[1]
    for series in np.flatnonzero(~np.isnan(scores).all(axis=1)):
        tested = np.flatnonzero(~np.isnan(scores[series]))
        flipped = standardised[series, tested] @ signs
        largest = np.sort(np.abs(flipped, out=flipped).max(axis=0))
        n_reaching = n_resamples - np.searchsorted(largest, scaled_scores[series, tested])
        pvalues[series, tested] = (1 + n_reaching) / (1 + n_resamples)

    # Hoeffding's bound resolves what resampling cannot.
    n_tested = np.sum(~np.isnan(scores), axis=1, keepdims=True)
    pvalues = np.minimum(pvalues, 2 * n_tested * np.exp(-(scores**2) / 2))
    return np.stack(np.split(pvalues, len(tests), axis=1))


def _gross_pvalues(blocks: GroupSums, deficit_pvalues: Array, has_bets: Array) -> Array:
    """The bounds on a surplus and on a deficit in each group, with Bonferroni's adjustment.

    A score cannot pass the root of its number of blocks, however gross the fault.
    """
    pvalues = np.where(has_bets, deficit_pvalues, np.nan)
    of_surplus = 1 / winnings(blocks.observed[has_bets], blocks.joint[has_bets])
    pvalues[has_bets] = np.fmin(pvalues[has_bets], of_surplus)
    pvalues *= has_bets.sum(axis=1, keepdims=True)
    return np.where(pvalues < 1, pvalues, np.nan)


def _deficit_pvalues(blocks: GroupSums, totals: GroupSums, kinds: Array, inflation: Array) -> Array:
    """The bound on a deficit in each group.

    A group that lacks its events cannot show how they cluster. So their size is at least that in
    the groups of its kind together, such as all places.
    """
    squares, events = sum_of_squares(residuals_of(blocks.observed, blocks.joint)), totals.observed
    kind_names = np.array([GroupKind(kind).by for kind in kinds])
    is_alike = (kind_names[:, None] == kind_names) & ~np.isin(kinds, _NOT_PLAIN)[:, None]
    of_its_kind = (squares @ is_alike) / (events @ is_alike)
    of_single_cases = np.fmax(totals.variance / totals.joint, totals.expected / totals.n_expected)
    size = np.fmax(np.maximum(of_its_kind, of_single_cases), squares / events)
    size[np.isnan(of_its_kind)] = np.inf
    n_blocks = np.count_nonzero(blocks.joint, axis=-1)
    return deficit_pvalue(totals.observed, totals.joint, size * inflation, n_blocks)


def _scatter(
    places: GroupSums, signs: Array, inflation: float, has_outlier: bool
) -> dict[str, float]:
    """Test the sum of squares over places, less their common part. Sums are along (place, block).

    Empty if there are too few places. An outlier is a finding of its own, and is left out.
    """
    totals = GroupSums(*(sums.sum(axis=-1) for sums in places))
    deviances = _occurrence_deviance(totals)
    included = totals.variance > 0
    if has_outlier:
        included[np.nanargmax(deviances)] = False
    if included.sum() < 2:
        return {}

    joint, variance = totals.joint[included], totals.variance[included]
    terms = (places.observed - places.joint)[included]
    terms -= np.outer(joint / joint.sum(), terms.sum(axis=0))
    # A place that expects hardly any event must not decide by a single one.
    scaled = terms / np.sqrt(variance + variance.mean() / 2)[:, None]
    observed = np.sum(scaled.sum(axis=1) ** 2) / inflation
    products = (scaled.T @ scaled).astype(np.float32)
    flipped = np.sum(signs * (products @ signs), axis=0, dtype=np.float64)
    pvalue = (1 + np.sum(flipped >= observed * TIE)) / (1 + signs.shape[1])
    if observed > flipped.max():  # a gamma distribution of the same moments resolves further
        scale = flipped.var() / flipped.mean()
        pvalue = np.fmin(pvalue, scipy.special.gammaincc(flipped.mean() / scale, observed / scale))

    # What the squares hold beyond chance is the variance of the places' own ratios.
    chance_share = flipped.mean() / observed
    deviation = np.sqrt(
        max(1 - chance_share, 0) * np.sum(terms.sum(axis=1) ** 2) / np.sum(joint**2)
    )
    ratio = totals.observed.sum() / totals.expected.sum()
    return {
        "occurrence_pvalue": pvalue / SCATTER_SHARE,
        "deviance": np.nansum(deviances[included]) * (1 - _PENALTY_PER_PLACE * chance_share),
        "ratio_lower": max(ratio - _SCATTER_DEVIATIONS * deviation, 0),
        "ratio_upper": ratio + _SCATTER_DEVIATIONS * deviation,
    }


# The size of a fault
# -------------------


def _estimates(
    blocks: GroupSums, totals: GroupSums, inflation: Array, level: float
) -> dict[str, Array]:
    """Each group's counts and ratios, with their confidence limits."""
    lower, upper = _count_limits(blocks.observed, blocks.expected, totals, inflation, level)
    far_lower, far_upper = _count_limits(blocks.far, blocks.expected, totals, inflation, level)
    far_expected = (1 - FAR_EXCESS_PIT) * totals.expected
    return {
        "n_exceedances": totals.n_observed,
        "expected_exceedances": totals.n_issued,
        "calibrated_exceedances": totals.n_expected,
        "ratio": totals.observed / totals.expected,
        "ratio_lower": lower / totals.expected,
        "ratio_upper": upper / totals.expected,
        "far_ratio_lower": far_lower / far_expected,
        "far_ratio_upper": far_upper / far_expected,
        "mean_excess_pit": 0.5 + totals.pit / totals.observed,
    }


def _count_limits(
    counts: Array, due: Array, totals: GroupSums, inflation: Array, level: float
) -> tuple[Array, Array]:
    """Score limits of the sum of `counts`, whose variance is in proportion to its mean.

    That proportion is from the blocks. With few events it is at least that of all cases.
    """
    total, n_blocks = counts.sum(axis=-1), np.count_nonzero(counts + due, axis=-1)
    variance = sum_of_squares(residuals_of(counts, due)) * n_blocks / (n_blocks - 1) * inflation
    dispersion = variance / total
    has_few_events = np.count_nonzero(counts, axis=-1) < FEWEST_EVENTS
    dispersion = np.where(has_few_events, np.fmax(dispersion, dispersion[:, :1]), dispersion)
    dispersion = np.fmax(dispersion, totals.variance / totals.joint)

    quantiles = scipy.special.stdtrit(np.arange(counts.shape[-1] + 1) - 1, (1 + level) / 2)
    quantile = np.where(n_blocks >= FEWEST_BLOCKS_OF_GROUP, quantiles[n_blocks], np.nan)
    shift = quantile**2 * dispersion / 2
    margin = np.sqrt(shift * (2 * total + shift))
    return np.maximum(total + shift - margin, 0), total + shift + margin


def _explained(totals: GroupSums) -> Array:
    """How much better the events are explained once each group may have a fault of its own."""
    rest = GroupSums(*(sums[:, :1] - sums for sums in totals))
    surplus, of_rest = totals.observed - totals.joint, rest.observed - rest.joint
    cancelled = np.where(surplus * of_rest < 0, _occurrence_deviance(rest), 0)
    severity = totals.pit**2 / _pit_variance(totals)
    own = np.nan_to_num(_occurrence_deviance(totals)) + np.nan_to_num(severity)
    cancelled[:, 0] = 0
    return own + _CREDIT_FOR_REST * np.nan_to_num(cancelled)


def _occurrence_deviance(totals: GroupSums) -> Array:
    """Poisson's deviance, scaled to the variance that the forecasts imply."""
    deviance = 2 * scipy.special.kl_div(np.maximum(totals.observed, 0), totals.joint)
    return np.where(totals.variance > 0, deviance * totals.joint / totals.variance, deviance)
