"""From files, tables and Datasets as they come, to forecasts that stand beside their observations.

    cf/          what plain CF says: roles, times, zones, intervals, labels, units and storage
    files/       opening netCDF and zarr, joining a glob, and cutting it into chunks
    grib/        a catalogue of all messages, and one lazy cube of them
    tables/      from text, Parquet or a DataFrame to a Dataset
    resampling/  interpolation, and amounts over another period
    pairing/     matching the two sides, and checking that they agree

`_archives` reads one side, `_conventions` turns its producer's layout into plain CF, and `_pair`
and `_loading` join the sides, for Python and for the command.
"""

from xtailcal.inputs._archives import read_archive, read_field
from xtailcal.inputs._conventions import over_members, plain_cf
from xtailcal.inputs._declarations import Declarations
from xtailcal.inputs._loading import (
    Archives,
    LoadedCases,
    forecast_variable,
    has_lead_times,
    holds_probabilistic_forecasts,
)
from xtailcal.inputs._log import InputLog
from xtailcal.inputs._pair import declare, pair
from xtailcal.inputs._quality_flags import QualityFlag, QualityFlags
from xtailcal.inputs._rounding import Lattice, Rounding, find_rounding
from xtailcal.inputs._selection import select
from xtailcal.inputs.cf._intervals import may_be_amount, stated_lengths
from xtailcal.inputs.cf._labels import (
    as_slice,
    comparable_labels,
    conform,
    example_labels,
    label_text,
    labels_of,
    locate,
    stacked_texts,
)
from xtailcal.inputs.cf._repairs import with_checked_masks
from xtailcal.inputs.cf._roles import (
    DISTRIBUTIONS,
    MONTHS,
    PLACES,
    RELATION,
    ROLE,
    SECONDS,
    TIMES,
    canonical_rank,
    coord_with,
    dims_with,
    distribution_dim,
    find_name,
    holds_dates,
    pooled_by_default,
    require_dims,
    require_name,
    role,
    stacked_levels,
    time_unit,
)
from xtailcal.inputs.cf._storage import CONVERTED, HUGE, Storage, decoded, like_codes
from xtailcal.inputs.cf._times import (
    PERIOD,
    date_keys,
    durations,
    start_text,
    times_as_numbers,
    valid_times_if_known,
)
from xtailcal.inputs.cf._units import (
    IDENTITY,
    Conversion,
    amount_text,
    as_difference,
    conversion,
    is_path,
    readable_units,
    split_quantity,
    to_number,
    units_attrs,
    units_of,
)
from xtailcal.inputs.files._chunks import (
    choose_chunks,
    is_large_on_disk,
    read_labels,
    reread,
    stored_lazily,
    streamed,
)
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
from xtailcal.inputs.pairing._models import name_in_model, named_models
from xtailcal.inputs.pairing._places import chord_of, positions_of
from xtailcal.inputs.pairing._steps import PREPARATION, SOURCE_UNITS, PairingOptions
from xtailcal.inputs.resampling._accumulation import forecast_over
from xtailcal.inputs.resampling._interpolation import interpolated
from xtailcal.inputs.resampling._periods import guessed_lengths, hours, parse_period, seconds
from xtailcal.inputs.resampling._summing import mostly_falls
from xtailcal.inputs.tables._layout import table_keys

__all__ = [
    "CASE_COUNTS",
    "CONVERTED",
    "DISTRIBUTIONS",
    "HUGE",
    "IDENTITY",
    "MONTHS",
    "PERIOD",
    "PLACES",
    "PREFERRED",
    "PREPARATION",
    "RELATION",
    "ROLE",
    "SECONDS",
    "SOURCE_UNITS",
    "TIMES",
    "Archives",
    "Conversion",
    "Declarations",
    "InputLog",
    "Lattice",
    "LoadedCases",
    "PairingOptions",
    "QualityFlag",
    "QualityFlags",
    "Rounding",
    "Sides",
    "Storage",
    "amount_text",
    "as_difference",
    "as_slice",
    "assume_units",
    "at_places",
    "calendar_dims",
    "canonical_rank",
    "choose_chunks",
    "chord_of",
    "comparable_labels",
    "conform",
    "conversion",
    "coord_with",
    "counterpart",
    "date_keys",
    "declare",
    "decoded",
    "dims_with",
    "distribution_dim",
    "durations",
    "entries_for",
    "example_labels",
    "find_name",
    "find_rounding",
    "forecast_candidates",
    "forecast_over",
    "forecast_variable",
    "format_of",
    "guessed_lengths",
    "has_lead_times",
    "holds_dates",
    "holds_probabilistic_forecasts",
    "hours",
    "interpolated",
    "is_large_on_disk",
    "is_on_other_grid",
    "is_path",
    "label_of",
    "label_text",
    "labels_of",
    "like_codes",
    "locate",
    "matching_paths",
    "may_be_amount",
    "mostly_falls",
    "name_in_model",
    "named_models",
    "obs_candidates",
    "only_candidate",
    "open_file",
    "over_members",
    "pair",
    "parse_period",
    "plain_cf",
    "pooled_by_default",
    "positions_of",
    "read_archive",
    "read_field",
    "read_labels",
    "readable_units",
    "ready_to_read",
    "require_agreement",
    "require_dims",
    "require_name",
    "require_same_cases",
    "reread",
    "role",
    "seconds",
    "select",
    "split_quantity",
    "stacked_levels",
    "stacked_texts",
    "start_text",
    "stated_lengths",
    "stated_metadata",
    "stored_lazily",
    "streamed",
    "table_keys",
    "time_unit",
    "times_as_numbers",
    "to_number",
    "units_attrs",
    "units_of",
    "valid_times_if_known",
    "weather_variables",
    "with_checked_masks",
]
