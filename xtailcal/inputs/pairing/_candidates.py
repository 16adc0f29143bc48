"""Which variables of a Dataset are the forecast and the observations."""

import re
from collections.abc import Collection, Hashable

import xarray as xr

from xtailcal._errors import InputError, Message, listing, option
from xtailcal.cf.role_words import MEAN_NAMES, OBS_NAMES, SPREAD_NAMES, words_of
from xtailcal.cf.roles import DISTRIBUTIONS, dims_with, find_name, require_name
from xtailcal.cf.rows import EXTRA
from xtailcal.cf.units import converts, units_of

_OBSERVED = Message('the NAME in variable=(None, "NAME")', "--obs")


# Marks the variable to be judged, in a file of ours that has both probabilities and quantiles.
PREFERRED = "xtailcal_preferred"
_DERIVED = re.compile(r"(?:probability|quantiles)_of_(.+?)(?:_(?:above|below)_threshold)?")


def weather_variables(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that could be weather: not bounds, map projections, text or dates."""
    variables = dataset.variables
    bounds = {str(variable.attrs.get("bounds")) for variable in variables.values()}
    names = [name for name in dataset.data_vars if name not in bounds and variables[name].ndim]

    def of_kinds(kinds: str) -> list[Hashable]:
        return [name for name in names if variables[name].dtype.kind in kinds]

    def has_members(kinds: str) -> bool:
        return any(dims_with(dataset[name], "member") for name in of_kinds(kinds))

    # Beside an ensemble of numbers, a variable of true and false is a mask. xarray may have decoded
    # a variable in hours or days as a timedelta.
    numbers = of_kinds("fiub" if has_members("b") and not has_members("fiu") else "fiu")
    return numbers or of_kinds("b") or of_kinds("m")


def forecast_candidates(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that could be the forecast: those with members, quantiles or thresholds."""
    names = weather_variables(dataset)
    if (named := find_name("forecast", names)) is not None:
        return [named]
    names = [name for name in names if str(name).casefold() not in (*OBS_NAMES, "pdf")]
    # Members say more than the quantiles or probabilities that a file derives from them.
    ensembles = [name for name in names if dims_with(dataset[name], "member")]
    ensembles = [name for name in ensembles if not dims_with(dataset[name], "threshold")]
    others = [name for name in names if dims_with(dataset[name], *DISTRIBUTIONS)]
    return ensembles or [name for name in others if PREFERRED in dataset[name].attrs] or others


def obs_candidates(dataset: xr.Dataset, taken: set[Hashable]) -> list[Hashable]:
    """The one rule for the observations: ``obs``, a name like it, or else what could be them."""
    if "obs" in dataset.data_vars:
        return ["obs"]
    names = [name for name in weather_variables(dataset) if name not in taken]
    if named := [name for name in names if str(name).casefold() in OBS_NAMES]:
        return named
    names = [
        name
        for name in names
        if all(dataset.sizes[dim] == 1 for dim in dims_with(dataset[name], *DISTRIBUTIONS))
        # verif's deterministic forecast and ensemble mean have the shape of observations.
        and str(name).casefold() not in ("fcst", "forecast", "ensemble_mean")
    ]
    names = [name for name in names if EXTRA not in dataset[name].attrs] or names
    # A variable with fewer dimensions, such as altitude, describes the observations.
    most = max((dataset[name].ndim for name in names), default=0)
    return [name for name in names if dataset[name].ndim == most]


def only_candidate(
    candidates: list[Hashable], dataset: xr.Dataset, what: str, argument: str
) -> str:
    """The one candidate. With none or several, the refusal names the `argument` that chooses."""
    if len(candidates) == 1:
        return str(candidates[0])
    if not candidates and what == "forecast" and (moments := _mean_and_spread(dataset)):
        mean, spread = (x if x.isidentifier() else f"'{x}'" for x in moments)
        in_python = f'forecast=xt.Parametric("normal", loc="{moments[0]}", scale="{moments[1]}")'
        raise InputError(
            f"{listing(moments)} seem to be a mean and a spread, which do not say what the tail "
            "is like: name a distribution, as in "
            + Message(
                f"keep={list(moments)} for pair, and then {in_python}",
                f'-f "normal(loc={mean}, scale={spread})"',
            )
            + "."
        )
    if not candidates and what == "forecast":
        raise InputError(
            f"Found no member dimension among {listing(dataset.dims)}: name it with "
            + option("member_dim")
            + ", "
            "or with " + option("roles", {"DIM": "member"}) + ", "
            f"or say which of {listing(dataset.data_vars)} make the forecast."
        )
    if not dataset.data_vars:
        raise InputError(
            f"There is no variable or column of values to be the {what}: check the file."
        )
    raise InputError(
        f"Cannot tell which variable is the {what}: set "
        + argument
        + f" to one of {listing(candidates or dataset.data_vars)}."
    )


def _mean_and_spread(dataset: xr.Dataset) -> tuple[str, str] | None:
    def named(words: Collection[str]) -> str | None:
        names = map(str, dataset.data_vars)
        return next((name for name in names if set(words_of(name)) & set(words)), None)

    mean, spread = named(MEAN_NAMES), named(SPREAD_NAMES)
    return (mean, spread) if mean and spread and mean != spread else None


def _in_like_units(
    observations: xr.Dataset, names: list[Hashable], forecast: xr.DataArray
) -> list[Hashable]:
    """The candidates, less those whose stated units rule them out."""
    if len(names) < 2:
        return names
    units = units_of(forecast.attrs)
    return [x for x in names if converts(units, units_of(observations[x].attrs))] or names


def choose_variables(
    forecasts: xr.Dataset,
    observations: xr.Dataset,
    names: tuple[str | None, str | None],
    optional: bool,
) -> tuple[Hashable | None, Hashable]:
    """The forecast variable, if one is needed or evident, and the observed variable."""
    main, observed = names
    ours = forecast_candidates(forecasts)
    if not ours and not optional and len(weather_variables(forecasts)) == 1:
        ours = weather_variables(forecasts)
    theirs = obs_candidates(observations, set())
    if not theirs and len(observations.data_vars) == 1:  # such as a single value
        theirs = list(observations.data_vars)
    if observed is not None:
        if observed == main and len(theirs) == 1 and not find_name(main, observations.data_vars):
            raise InputError(
                f"There is no observed variable '{main}': choose from "
                f"{listing(observations.data_vars)}. If '{theirs[0]}' is the same quantity, give "
                + Message(f'variable=("{main}", "{theirs[0]}")', f"--obs {theirs[0]}")
                + "."
            )
        theirs = [require_name(observed, observations.data_vars, "observed variable")]
    if main is not None and find_name(main, forecasts.data_vars) is None and main == observed:
        # Probabilities carry the variable's name inside their own; parameters may not at all.
        ours = [name for name in ours if f"_of_{main}_".casefold() in str(name).casefold()]
        main = None if ours or optional else main
    if main is not None:
        ours = [require_name(main, forecasts.data_vars, "forecast variable")]

    offered = theirs if observed is not None else weather_variables(observations)
    twins = [
        (one, other)
        for one in ours
        for other in offered
        if _same_quantity(forecasts[one], observations[other])
    ]
    if named_alike := [twin for twin in twins if find_name(twin[0], [twin[1]]) is not None]:
        twins = named_alike
    if len(twins) == 1:
        return twins[0]
    if twins:
        ours = list(dict.fromkeys(one for one, _ in twins))
    if len(ours) == 1:
        theirs = _in_like_units(observations, theirs, forecasts[ours[0]])
    if optional and len(ours) != 1:
        return None, only_candidate(theirs, observations, "observation", _OBSERVED)
    return (
        only_candidate(ours, forecasts, "forecast", option("variable")),
        only_candidate(theirs, observations, "observation", _OBSERVED),
    )


def _same_quantity(forecast: xr.DataArray, obs: xr.DataArray) -> bool:
    """Whether the names or standard names of two variables say that they are one quantity."""
    if any(obs.sizes[dim] > 1 for dim in dims_with(obs, *DISTRIBUTIONS)):
        return False
    if find_name(forecast.name, [obs.name]) is not None:
        return True
    # Probabilities and quantiles state their quantity in their name, or on their thresholds.
    derived = _DERIVED.fullmatch(str(forecast.name))
    if derived and find_name(derived[1], [obs.name]) is not None:
        return True
    described = next((forecast[dim] for dim in dims_with(forecast, "threshold")), forecast)
    standard = described.attrs.get("standard_name")
    return standard is not None and standard in (obs.attrs.get("standard_name"), obs.name)


def both_in_one(
    dataset: xr.Dataset,
    names: tuple[str | None, str | None],
    used: Collection[Hashable],
    carried: Collection[Hashable],
    only_used: bool,
) -> tuple[str | None, str]:
    """The forecast and the observed variable of one file. The first may yield to those `used`."""
    (main, obs), candidates = names, forecast_candidates(dataset)
    if main is None and (not used or (len(candidates) == 1 and not only_used)):
        main = only_candidate(candidates, dataset, "forecast", option("variable"))
    main = main and str(require_name(main, dataset.data_vars, "variable"))
    taken = {main, *used, *(find_name(name, dataset.data_vars) for name in carried)}
    obs = obs or only_candidate(obs_candidates(dataset, taken), dataset, "observation", _OBSERVED)
    return main, str(require_name(obs, dataset.data_vars, "variable"))
