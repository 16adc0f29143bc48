"""`pair` and `declare`: one Dataset of forecasts and observations, ready to be evaluated."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, TypeAlias, cast

import xarray as xr

from xtailcal._errors import InputError
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import find_name
from xtailcal.cf.times import PERIOD
from xtailcal.inputs._archives import Archive, with_declarations
from xtailcal.inputs._declarations import Codes, Declarations, Sided
from xtailcal.inputs._loading import Archives, Wanted
from xtailcal.inputs.pairing._models import named_by_model
from xtailcal.inputs.pairing._steps import PairingOptions

Names: TypeAlias = str | tuple[str | None, str | None] | None


def pair(
    forecast: Archive | Mapping[str, Archive],
    obs: Archive | None = None,
    variable: Names = None,
    *,
    interpolate: Literal["nearest", "linear"] | None = None,
    accumulated: Literal["start"] | None = None,
    period: str | datetime.timedelta | None = None,
    obs_period: str | datetime.timedelta | None = None,
    obs_ends: str | datetime.timedelta | None = None,
    time_zone: Sided = None,
    members: str | Iterable[str] = (),
    date_format: str | None = None,
    keep: str | Iterable[str] = (),
    time_is: Literal["start", "valid"] | None = None,
    units: Sided = None,
    missing: Codes = None,
    roles: Mapping[str, str] | None = None,
    group: Sided = None,
    accept: str | Iterable[str] = (),
) -> xr.Dataset:
    """Match forecasts with their observations.

    Dimensions are matched by role and their entries by label. Observations on one time axis are
    taken at each forecast's valid time. Whatever both sides then say of where, when and what must
    agree. Chunked input stays lazy.

    Parameters
    ----------
    forecast, obs : Dataset, DataArray, DataTree, DataFrame or path
        A path may be netCDF, zarr, GRIB, a table of text, Parquet or Excel, or a glob.
        Without `obs`, the first holds both. For several models, `forecast` is a dict of these by
        name, or a table with a column ``model``.
    variable : str or (str, str), optional
        The variable's name, or its names in the forecasts and in the observations. Inferred if
        only one qualifies. For ``"wind_speed"``, a side may have only the wind's components.
    interpolate : {"nearest", "linear"}, optional
        Take each member from its grid to the observations' stations or grid.
    accumulated : {"start"}, optional
        The forecasts are summed from their start.
    period : str or timedelta, optional
        Difference and sum both sides to this period, such as ``"24h"``. Default: the
        observations' own.
    obs_period : str or timedelta, optional
        The period over which each observation was taken. Default: what its bounds state, or else
        the spacing of the observations.
    obs_ends : str or timedelta, optional
        How long after its time stamp that period ends. For daily totals under a date, ``"24h"`` is
        the calendar day, and ``"9h"`` the day up to a reading at 09 UTC.
    time_zone : str, (str, str) or dict, optional
        The zone of times that state none: an IANA name, or an offset such as ``"UTC+01:00"``. One
        text applies to tables and to the observations; or else, if those state theirs, to the
        forecasts. A pair or a dict has the sides, as for `units`.
    members : str or list of str, optional
        Further columns of a wide table that are members, such as a control. If they or a pattern
        such as ``"m*"`` name any of the numbered run, they are the whole ensemble.
    date_format : str, optional
        How a table writes its dates, such as ``"%d/%m/%Y"``.
    keep : str or list of str, optional
        Further variables of the forecasts to carry along under their own names, such as the
        parameters of a distribution. With several models, ``mu`` becomes ``mu of NAME``.
    time_is : {"start", "valid"}, optional
        What the forecasts' time axis holds, for a file that leaves it in doubt.
    units : str, (str, str) or dict, optional
        The units of whichever side states none; of the forecasts and of the observations; or a
        dict from ``"forecast"``, ``"obs"`` or any variable's or coordinate's name.
    missing : float, list of float or dict, optional
        Undeclared codes for a missing value, such as -999. A dict has the keys of `units`. NaN
        says that a fill value of 0 is a value.
    roles : dict, optional
        What dimensions and coordinates are, such as ``{"run": "member", "horizon": "lead"}``. A
        table's columns may also be ``"obs"``, ``"model"``, a part of a date such as ``"hour"``,
        ``"timezone"``, a quantile such as ``"q0.9"`` or a probability such as ``"prob_gt_10mm"``.
    group : str or (str, str), optional
        The netCDF or zarr group, or a workbook's sheet. Default: the one that holds variables.
    accept : str or list of str, optional
        Names of input warnings to suppress. Each warning gives its name.

    Returns
    -------
    Dataset
        ``forecast`` and ``obs`` on the shared cases, in the observations' units. Several models
        are variables under their own names, and `compare` takes them without being told.

    Raises
    ------
    InputError
        If there are no shared cases, the places differ, labels repeat, units do not convert, or
        the two sides contradict each other.

    Warns
    -----
    PairingWarning
        If labels are dropped, or something is assumed that could change the answer. The attributes
        ``dropped`` and ``assumptions`` keep the same report, and ``case_counts`` counts the cases.

    Examples
    --------
    >>> forecasts, observations = xt.simulate.precipitation_archive(n_stations=3, n_starts=10)
    >>> list(xt.pair(forecasts, observations))
    ['forecast', 'obs']
    >>> list(xt.pair({"all": forecasts, "few": forecasts.isel(number=range(5))}, observations))
    ['all', 'obs', 'few']
    """
    kept = [keep] if isinstance(keep, str) else list(keep)
    declared = Declarations.of(
        units=units,
        missing=missing,
        roles=roles,
        group=group,
        time_zone=time_zone,
        accept=accept,
        members=members,
        date_format=date_format,
        variables=[*([variable] if isinstance(variable, str) else variable or ()), *kept],
    )
    method = PairingOptions(
        time_is=time_is,
        interpolate=interpolate,
        accumulated=accumulated,
        period=period,
        obs_period=obs_period,
        obs_ends=obs_ends,
    )
    models = _by_model(forecast)
    first, *_ = models.values() or [cast(Archive, forecast)]
    others = dict(list(models.items())[1:])
    archives = Archives.open(first, obs, others, declared)
    by_model = _kept_by_model(kept, [archives.forecasts, *archives.others.values()])
    names, log = _variable_names(variable, first, obs), archives.log
    if archives.is_one_file and isinstance(variable, str):  # which can only be the forecast's
        names = names[0], None
    elif isinstance(variable, list) and _are_two_forecasts(names, archives):
        log.assume(
            "variable",
            f"The forecast of '{names[0]}' is paired with the observed '{names[1]}'",
            "to judge both variables, pair each on its own",
        )
    wanted = Wanted(
        names=names,
        variables={x: _variable_names(variable, others.get(x), obs)[0] for x in archives.others},
        kept=dict(zip([None, *archives.others], by_model, strict=True)),
    )
    loaded = archives.paired(wanted, method)
    dataset, dropped = loaded.dataset, loaded.notes
    if first_name := archives.first_model or next(iter(models), None):
        names_of_models = [first_name, *archives.others]
        dataset = named_by_model(dataset, names_of_models, by_model[0]).assign_attrs(log.attrs)
        dataset.attrs |= {"dropped": " ".join(dropped)} if dropped else {}

    log.warnings[:0] = dropped
    log.emit_warnings()
    return dataset.drop_vars(PERIOD, errors="ignore")


def declare(
    ds: xr.Dataset,
    *,
    units: Mapping[str, str] | None = None,
    missing: Codes = None,
    roles: Mapping[str, str] | None = None,
    accept: str | Iterable[str] = (),
) -> xr.Dataset:
    """State what a file does not, for a Dataset that needs no pairing.

    Parameters
    ----------
    ds : Dataset
        Forecasts and observations on the same cases. Left out when the function is called as a
        method of ``ds.tailcal``.
    units : dict, optional
        Units by the name of a variable or coordinate.
    missing : float, list of float or dict, optional
        Undeclared codes for a missing value, for all variables or by name.
    roles : dict, optional
        What dimensions and coordinates are, such as ``{"run": "member"}``.
    accept : str or list of str, optional
        Names of input warnings to suppress. Each warning gives its name.

    Returns
    -------
    Dataset
        The same values, with more attributes.

    Raises
    ------
    InputError
        If a name is not in `ds`, or a role is unknown.

    Examples
    --------
    >>> ds = xr.Dataset({"rain": (("day", "run"), [[0, 9], [7, 9]]), "obs": ("day", [8, -999])})
    >>> ds = xt.declare(ds, missing=-999, roles={"run": "member"})
    >>> xt.occurrence_ratio(ds, 5).item()
    2.0
    """
    declared = Declarations.of(units=units, missing=missing, roles=roles, accept=accept)
    return with_declarations(ds, declared, InputLog(declared.accepted))


def _by_model(forecast: Archive | Mapping[str, Archive]) -> dict[str, Archive]:
    """The archives by the names of their models. Empty if there is one archive without a name."""
    if not isinstance(forecast, Mapping) or isinstance(forecast, xr.Dataset | xr.DataTree):
        return {}
    if not forecast or not all(isinstance(name, str) for name in forecast):
        raise InputError('Give the models by name, as in {"old": "a.nc", "new": "b.nc"}.')
    return dict(cast(Mapping[str, Archive], forecast))


def _variable_names(
    variable: Names, forecast: object, obs: object
) -> tuple[str | None, str | None]:
    """The variable's name on each side. A DataArray is its own choice, whatever its name."""
    if not isinstance(variable, str):
        if variable is not None and len(variable) != 2:
            raise InputError("variable is one name, or one for each side: pair each on its own.")
        return variable or (None, None)
    in_forecasts = None if isinstance(forecast, xr.DataArray) else variable
    return in_forecasts, None if isinstance(obs, xr.DataArray) else variable


def _are_two_forecasts(names: tuple[str | None, str | None], archives: Archives) -> bool:
    """Whether a list may be meant as two variables, and not as one's name on each side."""
    has_both = all(name in archives.forecasts.data_vars for name in names)
    return has_both and names[0] != names[1] and not archives.is_one_file


def _kept_by_model(kept: list[str], archives: Sequence[xr.Dataset]) -> list[list[str]]:
    """Each archive keeps those variables that it has. One that none has is asked of the first."""
    by_model = [
        [name for name in kept if find_name(name, x.variables) is not None] for x in archives
    ]
    by_model[0] += [name for name in kept if not any(name in own for own in by_model)]
    return by_model
