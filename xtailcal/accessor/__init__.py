"""The `.tailcal` accessor: the public methods and their documentation."""

import xarray as xr

from xtailcal.accessor._cases import CaseValues
from xtailcal.accessor._comparisons import Comparisons
from xtailcal.accessor._inference import Inference
from xtailcal.accessor._monitoring import Monitoring
from xtailcal.accessor._ratios import Ratios
from xtailcal.accessor._repairs import Repairs
from xtailcal.accessor._results import Results
from xtailcal.accessor._verdicts import Verdicts

__all__ = ["TailcalAccessor"]


@xr.register_dataset_accessor("tailcal")
class TailcalAccessor(
    Verdicts, Comparisons, Repairs, Monitoring, Ratios, Inference, CaseValues, Results
):
    """Tail calibration of the forecasts in a Dataset, as ``ds.tailcal``.

    Below, t is the threshold, S the forecast's survival function, y the observation and z its
    excess PIT. Chunked input gives lazy results. All methods raise `InputError` for input that
    cannot be evaluated.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.
    """
