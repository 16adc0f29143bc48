"""Tail calibration of probabilistic forecasts. Importing this registers ``Dataset.tailcal``.

The public interface is the names below, the accessor's methods and the command line.
"""

from xtailcal import simulate
from xtailcal._errors import InputError, PairingWarning
from xtailcal._version import __version__
from xtailcal.accessor import TailcalAccessor
from xtailcal.forecasts._custom import Custom
from xtailcal.forecasts._ensemble import Ensemble
from xtailcal.forecasts._mixture import Mixture
from xtailcal.forecasts._parametric import Parametric
from xtailcal.forecasts._probabilities import Probabilities
from xtailcal.forecasts._quantiles import Quantiles
from xtailcal.inputs.pairing._pair import pair
from xtailcal.postprocess._emos import apply_emos, fit_emos
from xtailcal.postprocess._model import apply_model
from xtailcal.postprocess._moments import smooth
from xtailcal.postprocess._tail import apply_tail

__all__ = [
    "Custom",
    "Ensemble",
    "InputError",
    "Mixture",
    "PairingWarning",
    "Parametric",
    "Probabilities",
    "Quantiles",
    "TailcalAccessor",
    "__version__",
    "apply_emos",
    "apply_model",
    "apply_tail",
    "fit_emos",
    "pair",
    "simulate",
    "smooth",
]
