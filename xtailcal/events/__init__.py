"""Events that span places, days or variables, as paired Datasets of their own.

Any function of a member's values, taken alike of the observations, is again an ensemble forecast
with its observation. So each function here gives a Dataset that `assess`, `compare` and `monitor`
take as they take any other.

    _sides      the observations and ensembles of a Dataset, to be treated alike
    _excess     how far values lie beyond a threshold, and several such excesses together
    _aggregate  means, sums, extremes and counts
    _groups     which places or leads each of those is taken over
"""

from xtailcal.events._aggregate import aggregate
from xtailcal.events._excess import compound, excess

__all__ = ["aggregate", "compound", "excess"]
