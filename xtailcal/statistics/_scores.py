"""The threshold-weighted CRPS and the Brier score, and each model's difference from a reference."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.special

from xtailcal._cutoffs import FEWEST_BLOCKS, FEWEST_EVENTS, LEAST_SCORED_PROBABILITY
from xtailcal._flags import ScoreReason
from xtailcal._types import Array
from xtailcal.engine import (
    EvaluatedBatch,
    Extent,
    Finished,
    ResultVariable,
    Runs,
    Statistic,
    Totals,
)
from xtailcal.statistics._block_variance import correlation_inflation, sum_of_squares

# For the score s, the reference's r and d = s - r, the sums are of w, w s, w d and the events.
# Independent cases also need w^2 times 1, d, r, d^2, d r and r^2, and the number that differ.
_SUMS = ("weight", "score", "difference", "events")
_SUMS_OF_CASES = ("squared_weight", "d", "r", "dd", "dr", "rr", "n_differing")


def _variables(name: str, long_name: str, is_measured: bool) -> dict[str, ResultVariable]:
    """The variables of the score `name`."""
    difference = f"{long_name} less that of the reference; below zero is better"
    skill_limit = f"confidence limit of the skill in {long_name}"
    measures = {
        "": f"{long_name}; lower is better",
        "_difference": difference,
        "_difference_lower": f"lower confidence limit of the {difference}",
        "_difference_upper": f"upper confidence limit of the {difference}",
    }
    variables = {
        name + end: ResultVariable(text, is_measured=is_measured) for end, text in measures.items()
    }
    return variables | {
        f"{name}_pvalue": ResultVariable(f"p-value of the difference in {long_name}"),
        f"{name}_skill": ResultVariable(
            f"share of the reference's {long_name} that is saved; above zero is better"
        ),
        f"{name}_skill_lower": ResultVariable(f"lower {skill_limit}"),
        f"{name}_skill_upper": ResultVariable(f"upper {skill_limit}"),
        f"{name}_reason": ResultVariable(
            f"why the {long_name} or its test is missing", None, np.int8, ScoreReason
        ),
    }


class _Score(Statistic):
    """A mean score, and Student's test of its difference from the reference model's."""

    name: ClassVar[str]

    @abstractmethod
    def of_cases(self, cases: EvaluatedBatch) -> Array:
        """Each picked case's score at each threshold. That of any other case is zero."""

    def sums(self, extent: Extent) -> Totals:
        names = _SUMS if self.settings.n_blocks else _SUMS + _SUMS_OF_CASES
        return Totals(extent, *names, by_block=True)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        scores = cases.once(self.name, self.of_cases)
        references = cases.all_models[self.settings.reference].once(self.name, self.of_cases)
        weights = np.broadcast_to(cases.batch.weights, (cases.n_thresholds, cases.batch.size))
        sums.add_by_threshold(cases.runs, weight=weights)

        w, r, d = cases.of_picked(cases.batch.weights), references.T, (scores - references).T
        terms = {"score": w * scores.T, "difference": w * d, "events": cases.exceeds.T}
        if not self.settings.n_blocks:
            sums.add_by_threshold(cases.runs, squared_weight=weights**2)
            products = {"d": d, "r": r, "dd": d * d, "dr": d * r, "rr": r * r}
            terms |= {name: w**2 * x for name, x in products.items()} | {"n_differing": d != 0}
        picked = Runs(cases.of_picked(cases.judged_cell), cases.of_picked(cases.batch.block))
        sums.add_by_threshold(picked, **terms)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        settings = self.settings
        total_weight, total_score, total_difference = (sums[x].sum(axis=1) for x in _SUMS[:3])
        score, difference = total_score / total_weight, total_difference / total_weight
        between = _between_blocks if settings.n_blocks else _between_cases
        spread = between(sums, difference, score - difference)
        n_units = spread.n_units

        by_model = score.reshape(len(settings.kinds), -1)
        reference = np.broadcast_to(by_model[settings.reference], by_model.shape).ravel()
        is_reference = np.arange(len(score)) // by_model.shape[1] == settings.reference
        conditions = {
            ScoreReason.NO_CASES: n_units == 0,
            ScoreReason.NOT_DEFINED: ~np.isfinite(score),
            ScoreReason.NONE: is_reference,
            ScoreReason.REFERENCE_NOT_DEFINED: ~np.isfinite(reference),
            ScoreReason.TOO_FEW_BLOCKS: bool(settings.n_blocks) & (n_units < FEWEST_BLOCKS),
            ScoreReason.TOO_FEW_DIFFERENCES: spread.n_differing < FEWEST_EVENTS,
            # Until its events come, a forecast that never predicts one beats the ideal forecast.
            ScoreReason.TOO_FEW_EVENTS: spread.n_with_events < FEWEST_EVENTS,
        }
        reason = np.select(list(conditions.values()), list(conditions))

        standard_error = np.sqrt(np.maximum(spread.of_difference, 0)) / total_weight
        standard_error[reason != ScoreReason.NONE] = np.nan
        critical = scipy.special.stdtrit(n_units - 1, (1 + settings.level) / 2)
        margin = np.where(is_reference, 0, critical * standard_error)
        skill_limits = _skill_limits(difference, reference, spread, critical / total_weight)
        skill_limits[:, np.isnan(margin)] = np.nan
        skill_limits[:, is_reference] = 0
        values = {
            "": score,
            "_difference": difference,
            # No score is negative, so a model cannot save more than the reference's whole score.
            "_difference_lower": np.maximum(difference - margin, -reference),
            "_difference_upper": difference + margin,
            "_skill_lower": skill_limits[0],
            "_skill_upper": skill_limits[1],
            "_pvalue": 2 * scipy.special.stdtr(n_units - 1, -np.abs(difference) / standard_error),
            "_skill": np.where(difference == 0, 0, -difference / reference),
            "_reason": reason,
        }
        return {self.name + suffix: each for suffix, each in values.items()}


class _Spread(NamedTuple):
    """The sampling variation of each series' summed differences and summed reference scores."""

    of_difference: Array
    covariance: Array
    of_reference: Array
    # The number of blocks, or the effective number of cases.
    n_units: Array
    # In how many of those the scores differ, and how many have an exceedance.
    n_differing: Array
    n_with_events: Array


def _between_cases(sums: Totals, difference: Array, reference: Array) -> _Spread:
    weight, n_events = sums["weight"][:, 0], sums["events"][:, 0]
    squared_weight, d, r, dd, dr, rr, n_differing = (sums[name][:, 0] for name in _SUMS_OF_CASES)
    n_cases = np.nan_to_num(weight**2 / squared_weight)
    unbiased = n_cases / (n_cases - 1)
    return _Spread(
        unbiased * (dd - 2 * difference * d + difference**2 * squared_weight),
        unbiased * (dr - difference * r - reference * d + difference * reference * squared_weight),
        unbiased * (rr - 2 * reference * r + reference**2 * squared_weight),
        n_cases,
        n_differing,
        n_events,
    )


def _between_blocks(sums: Totals, difference: Array, reference: Array) -> _Spread:
    weight, scores, differences, events = (sums[name] for name in _SUMS)
    n_blocks = np.count_nonzero(weight, axis=1)
    residuals = differences - difference[:, None] * weight
    of_reference = scores - differences - reference[:, None] * weight
    inflation = n_blocks / (n_blocks - 1) * correlation_inflation(residuals, n_blocks)
    return _Spread(
        inflation * sum_of_squares(residuals),
        inflation * np.sum(residuals * of_reference, axis=1),
        inflation * sum_of_squares(of_reference),
        n_blocks,
        np.count_nonzero(differences, axis=1),
        np.count_nonzero(events, axis=1),
    )


def _skill_limits(difference: Array, reference: Array, spread: _Spread, critical: Array) -> Array:
    """Fieller's limits: all skills k for which the test accepts that d + k r has the mean zero.

    So they exclude 0 just where the difference is significant. If the reference's own score is too
    uncertain, they are unbounded. `critical` turns the root of a `spread` into a margin.
    """
    quadratic = reference**2 - critical**2 * spread.of_reference
    linear = difference * reference - critical**2 * spread.covariance
    constant = difference**2 - critical**2 * spread.of_difference
    half_width = np.sqrt(np.maximum(linear**2 - quadratic * constant, 0))
    lower = np.where(quadratic > 0, (-linear - half_width) / quadratic, -np.inf)
    upper = np.where(quadratic > 0, (-linear + half_width) / quadratic, 1)
    return np.minimum([lower, upper], 1)


class Twcrps(_Score):
    """The threshold-weighted continuous ranked probability score."""

    name = "twcrps"
    variables = _variables(name, "threshold-weighted CRPS", is_measured=True)

    def of_cases(self, cases: EvaluatedBatch) -> Array:
        return cases.distribution.twcrps(cases.query.y, cases.query.thresholds)


class FairTwcrps(_Score):
    """The same, less the part that is due to an ensemble's finite size."""

    name = "fair_twcrps"
    variables = _variables(name, "fair threshold-weighted CRPS", is_measured=True)

    def of_cases(self, cases: EvaluatedBatch) -> Array:
        return cases.distribution.with_fair_scores.twcrps(cases.query.y, cases.query.thresholds)


class CensoredLogScore(_Score):
    """Minus the log of the probability of the observation's bin, at one threshold.

    One bin holds all that is short of the threshold, and the others meet at the excesses
    ``score_edges``. Unlike the twCRPS, it weighs a rare event by how unlikely it was held.
    """

    name = "log_score"
    variables = _variables(name, "censored logarithmic score", is_measured=False)

    def of_cases(self, cases: EvaluatedBatch) -> Array:
        forecast, probability = cases.distribution, 1 - cases.probability[:, 0]
        if len(rows := np.flatnonzero(cases.exceeds[:, 0])):
            edges = np.concatenate([[0], self.settings.axes["score_edges"].data, [np.inf]])
            threshold, part = cases.query.thresholds_of(rows)[:, 0], forecast.take(rows)
            own_bin = np.searchsorted(edges[1:], forecast.sign * (cases.query.y[rows] - threshold))
            near, far = (
                np.exp(part.log_tail_anywhere(threshold + forecast.sign * edges[own_bin + end]))
                for end in (0, 1)
            )
            probability[rows] = near - far
        return -np.log(np.maximum(probability, LEAST_SCORED_PROBABILITY))[:, None]


class Brier(_Score):
    """The Brier score (p - I)^2, less the part that is due to a finite ensemble if it is fair."""

    name = "brier"
    variables = _variables(name, "Brier score", is_measured=False)

    def of_cases(self, cases: EvaluatedBatch) -> Array:
        p, members = cases.probability, cases.distribution.fair_members()
        errors = np.square(p - cases.exceeds)
        return errors if members is None else errors - p * (1 - p) / (members[:, None] - 1)
