"""From files, tables and Datasets as they come, to forecasts that stand beside their observations.

    files/       opening netCDF and zarr, joining a glob, and cutting it into chunks
    grib/        a catalogue of all messages, and one lazy cube of them
    tables/      from text, Parquet or a DataFrame to a Dataset
    resampling/  interpolation, and amounts over another period
    pairing/     matching the two sides, and checking that they agree

`_archives` reads one side through `_readers`, and `_conventions` turns its producer's layout into
plain CF. `_loading` joins the sides, both for `pair` and for the command.
"""

from xtailcal.inputs._archives import read_archive, read_field
from xtailcal.inputs._conventions import over_members, plain_cf
from xtailcal.inputs._declarations import Declarations
from xtailcal.inputs._loading import (
    Archives,
    LoadedCases,
    Wanted,
    forecast_variable,
    has_lead_times,
    holds_probabilistic_forecasts,
)
from xtailcal.inputs._pair import declare, pair
from xtailcal.inputs._quality_flags import Doubt, PairingDoubts, QualityFlag, QualityFlags
from xtailcal.inputs._repairs import with_checked_masks
from xtailcal.inputs._selection import select
from xtailcal.inputs.files._damage import Snapshot
from xtailcal.inputs.files._opening import format_of, matching_paths, open_file, ready_to_read
from xtailcal.inputs.pairing._accounting import CASE_COUNTS
from xtailcal.inputs.pairing._broadcasting import require_same_cases
from xtailcal.inputs.pairing._candidates import (
    PREFERRED,
    forecast_candidates,
    obs_candidates,
    only_candidate,
    weather_variables,
)
from xtailcal.inputs.pairing._evidence import (
    Sides,
    assume_units,
    label_of,
    require_agreement,
    stated_metadata,
)
from xtailcal.inputs.pairing._fields import at_places, calendar_dims, entries_for, is_on_other_grid
from xtailcal.inputs.pairing._matching import counterpart
from xtailcal.inputs.pairing._models import MODELS, name_in_model, named_models
from xtailcal.inputs.pairing._steps import PREPARATION, SOURCE_UNITS, PairingOptions
from xtailcal.inputs.resampling._accumulation import forecast_over
from xtailcal.inputs.resampling._interpolation import interpolated
from xtailcal.inputs.resampling._periods import guessed_lengths
from xtailcal.inputs.resampling._summing import mostly_falls

__all__ = [
    "CASE_COUNTS",
    "MODELS",
    "PREFERRED",
    "PREPARATION",
    "SOURCE_UNITS",
    "Archives",
    "Declarations",
    "Doubt",
    "LoadedCases",
    "PairingDoubts",
    "PairingOptions",
    "QualityFlag",
    "QualityFlags",
    "Sides",
    "Snapshot",
    "Wanted",
    "assume_units",
    "at_places",
    "calendar_dims",
    "counterpart",
    "declare",
    "entries_for",
    "forecast_candidates",
    "forecast_over",
    "forecast_variable",
    "format_of",
    "guessed_lengths",
    "has_lead_times",
    "holds_probabilistic_forecasts",
    "interpolated",
    "is_on_other_grid",
    "label_of",
    "matching_paths",
    "mostly_falls",
    "name_in_model",
    "named_models",
    "obs_candidates",
    "only_candidate",
    "open_file",
    "over_members",
    "pair",
    "plain_cf",
    "read_archive",
    "read_field",
    "ready_to_read",
    "require_agreement",
    "require_same_cases",
    "select",
    "stated_metadata",
    "weather_variables",
    "with_checked_masks",
]
