"""The one table of the words by which files and tables say what something is."""

import re
from collections.abc import Sequence
from typing import NamedTuple


class RoleWords(NamedTuple):
    """How one role is known. Each field lists its entries between blanks, in lower case."""

    # The names of a dimension or coordinate.
    names: str = ""
    # CF's standard names.
    standard_names: str = ""
    # A table's heading is free text. It needs one of the `keywords`, and may have `companions`.
    keywords: str = ""
    companions: str = ""
    # Headings that none of their words gives away, with underscores between the words.
    phrases: str = ""


_OF_TIME = "date time datetime timestamp dttm unixtime utc at day dt local lst"

# A heading gets the first role that fits it.
ROLE_WORDS = {
    "start": RoleWords(
        names="init init_time initial_time start start_time reftime reference_time "
        "forecast_reference_time indexing_time issue_time base_time",
        standard_names="forecast_reference_time",
        keywords="issue issued issuance init initial initialisation initialization start reference "
        "ref reftime base basetime origin fcdate inittime issuetime",
        companions=f"{_OF_TIME} forecast fcst",
        phrases="forecast_date fcst_dttm run_time run_date model_run",
    ),
    "valid": RoleWords(
        names="valid_time validity_time verification_time verifying_time",
        keywords="valid validity validdate validtime verification verifying target",
        companions=f"{_OF_TIME} end",
    ),
    "lead": RoleWords(
        names="step lead leadtime lead_time prediction_timedelta forecast_period l forecastmonth "
        "forecast_month forecast_hour fcst_hour fhour fxx horizon",
        standard_names="forecast_period",
        keywords="lead leadtime step horizon fhour fxx offset",
        companions="time forecast fcst in h hr hrs hour hours d day days min minute minutes "
        "week weeks wk month months year years",
        phrases="forecast_hour fcst_hour forecast_period",
    ),
    "time": RoleWords(
        names="time date",
        standard_names="time",
        keywords="date time datetime timestamp dttm unixtime datum yyyymmdd yyyymmddhh",
        companions=f"{_OF_TIME} obs observation mess",
    ),
    "year": RoleWords(names="year hdate"),
    "latitude": RoleWords(
        names="latitude lat station_latitude",
        standard_names="latitude",
        keywords="lat latitude",
        companions="station site deg",
    ),
    "longitude": RoleWords(
        names="longitude lon station_longitude",
        standard_names="longitude",
        keywords="lon long longitude lng",
        companions="station site deg",
    ),
    "y": RoleWords(names="y rlat", standard_names="projection_y_coordinate grid_latitude"),
    "x": RoleWords(names="x rlon", standard_names="projection_x_coordinate grid_longitude"),
    "station": RoleWords(
        names="station station_id stations location site site_id spot_index wmo_id "
        "met_office_site_id wigos_station_identifier location_id gauge_id station_code stid",
        standard_names="platform_id",
        keywords="station stations site location gauge gage sid stid stn wmo id",
        companions="name code number no index",
    ),
    "member": RoleWords(
        names="number member members member_id realization realisation sample ens ensemble "
        "ensemble_member ens_member",
        standard_names="realization",
        keywords="member members mbr ens ensemble realization realisation number",
        companions="id no",
    ),
    "quantile": RoleWords(
        names="quantile quantiles percentile percentiles",
        keywords="quantile percentile",
        companions="level",
    ),
    "threshold": RoleWords(names="threshold thresholds", keywords="threshold"),
    "level": RoleWords(
        names="level levels lev plev pressure_level isobaric isobaricinhpa isobaricinpa "
        "heightaboveground model_level",
        standard_names="air_pressure height depth model_level_number",
        keywords="level plev",
        companions="pressure",
    ),
}

ROLE_BY_NAME = {name: role for role, words in ROLE_WORDS.items() for name in words.names.split()}
ROLE_BY_STANDARD_NAME = {
    name: role for role, words in ROLE_WORDS.items() for name in words.standard_names.split()
}

# The names of an observed variable. A heading may have these words too, among any others.
OBS_NAMES = ("obs", "observation", "observations", "observed", "truth")
_OBS_KEYWORDS = {*OBS_NAMES, "measured", "actual"}
# A heading with one of these words describes the observations, and does not hold them.
_ABOUT_OBS = {
    *("flag", "count", "qc", "quality", "n", "num", "number", "no", "nr", "id", "code", "type"),
    *("source", "error", "status", "index"),
}
# The names of a forecast's mean, and of its standard deviation.
MEAN_NAMES = ("mean", "mu", "loc", "avg")
SPREAD_NAMES = ("sd", "std", "stdev", "stddev", "sigma", "spread", "scale")


def role_of_heading(words: Sequence[str]) -> str | None:
    """The role of a table's column by the words of its heading, or "obs", or None."""
    own = set(words)
    for role, known in ROLE_WORDS.items():
        keywords = set(known.keywords.split())
        if own & keywords and own <= keywords | set(known.companions.split()):
            return role
    for role, known in ROLE_WORDS.items():
        if "_".join(words) in known.phrases.split():
            return role
    return "obs" if own & _OBS_KEYWORDS and not own & _ABOUT_OBS else None


def words_of(name: str) -> list[str]:
    """The words of a heading in lower case, whether blanks, underscores or capitals part them."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
