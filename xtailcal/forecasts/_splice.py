"""From a forecast's tail probabilities to repaired ones. docs/recalibration.md has the formulas."""

from typing import NamedTuple

import numpy as np

from xtailcal._types import Array

# A smaller chance of an exceedance changes the scale of its excess no further.
LEAST_LOG_CHANCE = -15.0
# Over so much surprise, the smallest tenth of the excesses, `onset` has its effect.
ONSET_WIDTH = 0.1


class Splice(NamedTuple):
    """Numbers or arrays. The defaults change nothing."""

    a: Array | float = 0.0
    b: Array | float = 1.0
    c: Array | float = 0.0
    d: Array | float = 0.0
    onset: Array | float = 1.0
    xi: Array | float = 0.0
    knee: Array | float = 0.0

    def log_chances(self, log_odds: Array) -> tuple[Array, Array]:
        """The repaired log probabilities of an exceedance, and of none."""
        repaired = self.a + self.b * log_odds
        return -np.logaddexp(0, -repaired), -np.logaddexp(0, repaired)

    def log_scale(self, log_chance: Array) -> Array:
        return self.c + self.d * np.maximum(log_chance, LEAST_LOG_CHANCE)

    def surprise(self, before: Array, log_chance: Array) -> Array:
        """Minus the log probability of a larger excess, from what it was `before`.

        Beyond the `knee`, past all that was fitted on, the forecast's own decay goes on. So a
        finite mean stays finite.
        """
        within = np.minimum(before, self.knee)
        scaled = within * np.exp(-self.log_scale(log_chance))
        scaled = scaled + (1 - self.onset) * ONSET_WIDTH * np.expm1(-scaled / ONSET_WIDTH)
        bent = np.where(np.asarray(self.xi) > 1e-12, np.log1p(self.xi * scaled) / self.xi, scaled)
        return bent + (before - within)
