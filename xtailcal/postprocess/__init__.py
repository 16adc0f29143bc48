"""Fitting, cross-validating and applying post-processing.

That is a smoothed ensemble, ensemble model output statistics (EMOS), a repair of the tail, and the
model that joins the last two.
"""

from xtailcal.postprocess._definitions import forecast_from, words_in
from xtailcal.postprocess._emos import apply_emos, fit_emos
from xtailcal.postprocess._issuing import issued_forecasts, issued_table
from xtailcal.postprocess._model import applied_model, apply_model, saved_model
from xtailcal.postprocess._moments import smooth
from xtailcal.postprocess._raw import needed_definition
from xtailcal.postprocess._repair import apply_tail, fit_tail
from xtailcal.postprocess._training import fit_model

__all__ = [
    "applied_model",
    "apply_emos",
    "apply_model",
    "apply_tail",
    "fit_emos",
    "fit_model",
    "fit_tail",
    "forecast_from",
    "issued_forecasts",
    "issued_table",
    "needed_definition",
    "saved_model",
    "smooth",
    "words_in",
]
