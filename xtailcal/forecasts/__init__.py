"""The kinds of forecast, one to a file.

A `Forecast` is what the user writes. Bound to a Dataset it gives a `BoundForecast`, from which the
engine builds a `Distribution` for each batch of cases. `_base` describes that protocol.
"""

from xtailcal.forecasts._base import (
    CASE_NUMBERS,
    Answer,
    BoundForecast,
    Default,
    Distribution,
    Forecast,
    Query,
    RoundingCells,
    passes,
    rows_of,
)
from xtailcal.forecasts._condensed import (
    SUMMARY,
    Summary,
    condensed,
    condensed_labels,
    own_threshold,
)
from xtailcal.forecasts._custom import Custom
from xtailcal.forecasts._ensemble import ECDF, Ensemble
from xtailcal.forecasts._integrals import CRPS_CONSTANTS, censored_crps
from xtailcal.forecasts._members import Members
from xtailcal.forecasts._mixture import Mixture
from xtailcal.forecasts._noisy import with_noise
from xtailcal.forecasts._parametric import Parametric
from xtailcal.forecasts._probabilities import Probabilities
from xtailcal.forecasts._quantiles import Quantiles
from xtailcal.forecasts._repaired import (
    LEAST_LOG_CHANCE,
    ONSET_WIDTH,
    Repaired,
    Splice,
    require_tail,
)
from xtailcal.forecasts._resolve import Forecasts, as_forecast, resolve_forecasts
from xtailcal.forecasts._rounded import rounded
from xtailcal.forecasts._source import FIT, Field, Source, fingerprint

__all__ = [
    "CASE_NUMBERS",
    "CRPS_CONSTANTS",
    "ECDF",
    "FIT",
    "LEAST_LOG_CHANCE",
    "ONSET_WIDTH",
    "SUMMARY",
    "Answer",
    "BoundForecast",
    "Custom",
    "Default",
    "Distribution",
    "Ensemble",
    "Field",
    "Forecast",
    "Forecasts",
    "Members",
    "Mixture",
    "Parametric",
    "Probabilities",
    "Quantiles",
    "Query",
    "Repaired",
    "RoundingCells",
    "Source",
    "Splice",
    "Summary",
    "as_forecast",
    "censored_crps",
    "condensed",
    "condensed_labels",
    "fingerprint",
    "own_threshold",
    "passes",
    "require_tail",
    "resolve_forecasts",
    "rounded",
    "rows_of",
    "with_noise",
]
