"""The reliability curve by isotonic regression, and the three parts of the Brier score.

After Dimitriadis, Gneiting and Jordan (2021), on bins so fine that no ensemble's shares fall
together, and coarse enough to be sums.
"""

import numpy as np
import scipy

from xtailcal._types import Array
from xtailcal.engine import EvaluatedBatch, Extent, Finished, ResultVariable, Statistic, Totals
from xtailcal.statistics._block_variance import residuals_of, sum_of_squares
from xtailcal.statistics._pit_sums import BlockCounts

# Zero, then 40 to a decade from 1e-6, and then steps of 0.001 from 0.01.
_PER_DECADE, _DECADES = 40, 4
_RARE = _PER_DECADE * _DECADES
BIN_CENTRES = np.concatenate(
    [[0], 1e-6 * 10 ** (np.arange(_RARE) / _PER_DECADE), np.arange(10, 1001) / 1000]
)
# For the band of a calibrated forecast.
_RESAMPLES = 399


class Reliability(Statistic):
    """The reliability curve with its band, and the three parts of the Brier score."""

    variables = {
        "observed_frequency": ResultVariable(
            "frequency of exceedances, by isotonic regression", "probability"
        ),
        "forecast_probability": ResultVariable(
            "mean forecast probability in the bin", "probability"
        ),
        "case_share": ResultVariable("share of the cases in the bin", "probability"),
        "band_lower": ResultVariable(
            "lower limit of the frequency of a calibrated forecast", "probability"
        ),
        "band_upper": ResultVariable(
            "upper limit of the frequency of a calibrated forecast", "probability"
        ),
        "brier": ResultVariable("Brier score: miscalibration less discrimination plus uncertainty"),
        "miscalibration": ResultVariable("Brier score that recalibration would save"),
        "discrimination": ResultVariable(
            "Brier score that the recalibrated forecast saves on a climatology"
        ),
        "uncertainty": ResultVariable("Brier score of the climatological frequency"),
    }

    def needs(self) -> list[type[Statistic]]:
        return [BlockCounts] if self.settings.n_blocks else []

    def sums(self, extent: Extent) -> Totals:
        names = "weight", "expected", "observed", "errors", "squared_weight"
        return Totals(extent, *names, shape=[len(BIN_CENTRES)])

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        calm = cases.stated(is_calm=True) * cases.batch.weights
        sums.add_by_threshold(cases.runs, weight=calm, squared_weight=calm**2)
        tail = cases.tail
        sums.add(
            tail.series,
            _nearest_bin(tail.probability),
            weight=tail.weight,
            expected=tail.weight * tail.probability,
            observed=tail.weight * tail.exceeds,
            errors=tail.weight * (tail.probability - tail.exceeds) ** 2,
            squared_weight=tail.weight**2,
        )

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        weight, expected, observed, errors, squared_weight = sums.values
        total, probability = weight.sum(axis=1), expected / weight
        fitted = np.array([_isotonic(*row) for row in zip(observed, weight, strict=True)])
        fitted[weight == 0] = np.nan

        brier, frequency = errors.sum(axis=1) / total, observed.sum(axis=1) / total
        recalibrated_brier = np.nansum(weight * fitted * (1 - fitted), axis=1) / total
        uncertainty = frequency * (1 - frequency)

        effective_sample_size = weight**2 / squared_weight
        if self.settings.n_blocks:
            if_independent = np.nansum(squared_weight * fitted * (1 - fitted), axis=1)
            effective_sample_size /= _design_effect(if_independent, finished)[:, None]
        band = np.full((2, *weight.shape), np.nan)
        for series in np.flatnonzero(total):
            used = weight[series] > 0
            band[:, series, used] = self._band(
                probability[series, used], effective_sample_size[series, used]
            )
        return {
            "observed_frequency": fitted,
            "forecast_probability": probability,
            "case_share": weight / total[:, None],
            "band_lower": band[0],
            "band_upper": band[1],
            "brier": brier,
            "miscalibration": np.maximum(brier - recalibrated_brier, 0),
            "discrimination": np.maximum(uncertainty - recalibrated_brier, 0),
            "uncertainty": uncertainty,
        }

    def _band(self, probability: Array, sample_size: Array) -> Array:
        """Pointwise limits, from simulated archives in which the forecast is right."""
        rng = np.random.default_rng(self.settings.seed)
        # Rounded first, so that the order in which the sums were added cannot change a draw.
        n_cases = np.floor(
            sample_size.round(6) + rng.random((_RESAMPLES, len(probability)))
        ).astype(np.int64)
        n_events = rng.binomial(n_cases, np.clip(probability.round(10), 0, 1))
        fitted = np.array([_isotonic(*row) for row in zip(n_events, n_cases, strict=True)])
        tail = (1 - self.settings.level) / 2
        return np.quantile(
            np.where(np.isnan(fitted), probability, fitted), [tail, 1 - tail], axis=0
        )


def _nearest_bin(probability: Array) -> Array:
    """The position of the nearest of the `BIN_CENTRES`."""
    common = _RARE - 9 + np.floor(1000 * probability + 0.5)
    rare = 1 + np.floor(np.maximum(_PER_DECADE * (np.log10(probability) + 6), 0) + 0.5)
    return np.select([probability >= 0.01, probability > 0], [common, rare]).astype(np.int64)


def _isotonic(events: Array, weights: Array) -> Array:
    """The isotonic regression of the bins' frequencies. An empty bin gets the value before it."""
    is_used = weights > 0
    if not is_used.any():
        return np.full(len(weights), np.nan)
    fit = scipy.optimize.isotonic_regression(
        events[is_used] / weights[is_used], weights=weights[is_used]
    )
    return fit.x[np.maximum(np.cumsum(is_used) - 1, 0)]


def _design_effect(if_independent: Array, finished: Finished) -> Array:
    """How many times as large the blocks show the variance of N to be. It is at least 1."""
    blocks = finished[BlockCounts]
    variance = sum_of_squares(residuals_of(blocks["observed"], blocks["expected"]))
    return np.fmax(variance / np.where(if_independent > 0, if_independent, np.nan), 1)
