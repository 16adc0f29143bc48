"""`fit_model`: from a raw forecast to a model, and what that model is worth out of sample."""

import math
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, cast

import numpy as np
import xarray as xr

from xtailcal._cutoffs import (
    LEAST_SEASONAL_SKILL,
    SHORTEST_SEASONAL_ARCHIVE_DAYS,
)
from xtailcal._errors import InputError, Message, option, require_choice
from xtailcal._types import (
    Array,
    Dims,
    Duration,
    Quantity,
    Record,
    Tail,
    Threshold,
    Variable,
    Weights,
)
from xtailcal.arguments import Arguments, Cases, Timeline, resolve_cases
from xtailcal.cf.chunks import streamed
from xtailcal.cf.roles import require_dims
from xtailcal.cf.storage import Storage, decoded
from xtailcal.cf.units import IDENTITY, units_attrs, units_of
from xtailcal.forecasts import Default, Ensemble, Forecast, Forecasts
from xtailcal.inputs import declare
from xtailcal.methods import (
    Asked,
    compare,
    comparison,
    own_return_levels,
    quantile_threshold,
    records_call,
    thresholds_of_record,
    with_defaults,
)
from xtailcal.postprocess._emos import apply_emos, fit_emos
from xtailcal.postprocess._model import joined_stages, model_forecast, with_preparation
from xtailcal.postprocess._moments import pair_of_moments
from xtailcal.postprocess._raw import as_members, definition_of, own_family
from xtailcal.postprocess._record import with_training_record
from xtailcal.postprocess._repair import fit_tail
from xtailcal.presentation import repair_text
from xtailcal.results import DEFINITION, repair_verdict, with_repair_outcome, with_validation

_N_FOLDS = 5
_FEWEST_STARTS = 4 * _N_FOLDS
# A place gets its own EMOS if it has so many observations, and there are not too many places.
_CASES_AT_A_PLACE, _MOST_PLACES = 300, 2000
# Observations are censored at zero if more than this share is zero, and less than it is negative.
_PILE_AT_ZERO = 0.02
# The last bin of the logarithmic score holds at least about so many exceedances.
_EVENTS_IN_LAST_BIN = 10
_LOGISTIC: Any = Default("logistic")
_BY_AREA: Any = Default("auto")


class Folds(NamedTuple):
    """The blocks of time that are held out in turn."""

    numbers: xr.DataArray  # of each start or year
    # The valid time of each case, if leads can reach from one fold into the next.
    valid: xr.Variable | None = None

    def training_sets(self, obs: xr.DataArray) -> Iterator[xr.DataArray]:
        """For each fold, the observations without any that verify one of its forecasts."""
        for fold in range(int(self.numbers.max()) + 1):
            is_held_out = self.numbers.variable == fold
            if self.valid is not None:
                held_out = self.valid.values[is_held_out.set_dims(dict(self.valid.sizes)).values]
                is_held_out = self.valid.copy(data=np.isin(self.valid.values, held_out))
            yield obs.where(~is_held_out).assign_attrs(obs.attrs)

    def joined(self, fits: Sequence[xr.Dataset], fixed: Collection[str] = ()) -> xr.Dataset:
        """For each start or year, the coefficients of its fold. Those `fixed` are alike in all."""
        varying = [name for name in fits[0] if name not in fixed]
        by_fold = xr.concat(
            fits, "__fold__", data_vars=varying, coords="minimal", compat="override"
        )
        return by_fold.isel(__fold__=self.numbers)


@dataclass(frozen=True, kw_only=True)
class Training:
    """What is fitted, and over which dimensions."""

    members: xr.DataArray  # two in memory, with the raw forecast's mean and spread
    threshold: Threshold | None
    quantile: float | None = None  # in place of the threshold
    tail: Tail
    family: str
    censor_below: Quantity | None
    emos_pools: list[Hashable]
    tail_keeps: list[Hashable]
    weights: Weights = None
    seasonal: bool = False

    def fit_emos(self, obs: xr.DataArray) -> xr.Dataset:
        """The first stage, on the cases in which `obs` is not NaN."""
        return fit_emos(
            self.members,
            obs,
            self.family,
            dim=self.emos_pools,
            censor_below=self.censor_below,
            seasonal=self.seasonal,
        ).compute()

    def fit(
        self, dataset: xr.Dataset, obs: xr.DataArray, emos: xr.Dataset | None = None
    ) -> xr.Dataset:
        """Both stages and any quantiles, on the same cases. `emos` may have been fitted already."""
        emos = self.fit_emos(obs) if emos is None else emos
        threshold = self.threshold
        if threshold is None:
            threshold = quantile_threshold(dataset, cast(float, self.quantile), obs=obs).compute()
        repair = fit_tail(
            dataset,
            threshold,
            obs=obs,
            forecast=apply_emos(emos, self.members),
            preserve_dims=self.tail_keeps,
            weights=self.weights,
            tail=self.tail,
        ).compute()
        return joined_stages(emos, repair)

    def out_of_sample(
        self,
        dataset: xr.Dataset,
        obs: xr.DataArray,
        folds: Folds,
        emos: Sequence[xr.Dataset] | None = None,
    ) -> xr.Dataset:
        """A model along the folds' dimension, in which each fold's was fitted on the others."""
        models = [
            self.fit(dataset, training_obs, emos[fold] if emos else None)
            for fold, training_obs in enumerate(folds.training_sets(obs))
        ]
        return folds.joined(models, fixed=[] if self.threshold is None else ["tail_threshold"])

    def choices(self, dims: Iterable[Hashable]) -> list[str]:
        """What was fitted, in words. `dims` are those of the cases."""

        def fitted_over(kept: Sequence[Hashable]) -> str:
            return f"for each {' and '.join(map(str, kept))}" if kept else "pooled"

        censoring = "" if self.censor_below is None else f", censored below {self.censor_below}"
        seasons = ", follows the seasons" if self.seasonal else ""
        emos_keeps = [dim for dim in dims if dim not in self.emos_pools]
        return [
            f"EMOS is {self.family}{censoring}{seasons}, and is {fitted_over(emos_keeps)}; "
            f"its tail's repair is {fitted_over(self.tail_keeps)}.",
            f"Scores are out of sample, in {_N_FOLDS} blocks of time.",
        ]


@records_call
def fit_model(
    ds: xr.Dataset,
    threshold: Threshold | None = None,
    *,
    quantile: float | None = None,
    climatology: Record | None = None,
    return_period: Duration | None = None,
    family: Literal["logistic", "normal", "gev"] = _LOGISTIC,
    censor_below: Quantity | None = "auto",
    seasonal: bool | Literal["auto"] = "auto",
    obs: Variable | None = None,
    forecast: Forecasts = None,
    preserve_dims: Dims = None,
    weights: Weights = _BY_AREA,
    tail: Tail = "upper",
) -> xr.Dataset:
    """Fit a model that post-processes a forecast, and cross-validate it.

    The model has two stages. Ensemble model output statistics (EMOS) make a distribution of the
    raw forecast's mean and spread, as in `fit_emos`. Its tail is then repaired, as in `fit_tail`.

    The raw forecast, EMOS and the repaired forecast are compared out of sample, in five blocks of
    time, and the model is then fitted on all of them. This is what ``xtailcal fit`` does. The data
    are read at once, also if they are chunked.

    Parameters
    ----------
    ds : Dataset
        Forecasts and observations on the same cases, as `pair` gives them. Left out when the
        function is called as a method of ``ds.tailcal``.
    threshold : number, str or DataArray, optional
        Where the repaired tail begins, such as ``"10 mm"``: one value, or one for each place.
    quantile : float, optional
        Begin it at each place's own climatological quantile of this level, in place of `threshold`.
    climatology : DataArray or path, optional
        A longer record, of whose whole year `quantile` is then taken, without the verified days.
    return_period : str, optional
        In place of `quantile`: the level that is passed so often on average, such as ``"60 days"``.
    family : {"logistic", "normal", "gev"}
        The distribution of the EMOS. A raw forecast of one of these families keeps its own.
    censor_below : number, str or None
        The least value that can be observed. ``"auto"`` takes 0 if the observations pile up there.
    seasonal : bool or "auto"
        Whether EMOS varies smoothly with the day of the year. With ``"auto"`` it does if the
        archive spans 15 months, and that lowers the cross-validated score.
    obs : str or DataArray, optional
        The observed variable. Inferred if only one qualifies.
    forecast : str, DataArray or Forecast, optional
        The raw ensemble, quantiles or distribution. Inferred if only one variable qualifies.
    preserve_dims : str or list of str, optional
        Fit both stages separately for each entry of these dimensions. By default the repair is
        pooled, and EMOS is fitted for each lead and each place if all of them have 300 cases.
    weights : str, DataArray or list of these, optional
        Non-negative case weights. ``"coslat"`` is the cosine of latitude, and ``"auto"`` uses
        that only where the latitudes of a grid are pooled. By default it weights the scores alone.
    tail : {"upper", "lower"}
        ``"lower"`` judges values below the threshold, as for frost or drought.

    Returns
    -------
    Dataset
        The model, ready for `apply_model` and ``to_netcdf``. Its coefficients have the prefixes
        ``emos_`` and ``tail_``. It also holds its cross-validation, under the prefix
        ``validation_``, which `summary`, `report` and ``.tailcal.plot`` show as a comparison. The
        attribute ``repair_helps`` is 1 if the repair is advised: if it gains by a censored
        logarithmic score or removes a fault of EMOS, and no score is clearly worse.

    Raises
    ------
    InputError
        Unless exactly one of `threshold`, `quantile` and `return_period` is given, there is one
        forecast, and there are observations of 20 starts or more.

    References
    ----------
    Gneiting, Raftery, Westveld and Goldman (2005), "Calibrated probabilistic forecasting using
    ensemble model output statistics and minimum CRPS estimation", Monthly Weather Review 133.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4, n_steps=1))
    >>> model = xt.fit_model(ds, "2 mm")
    >>> xt.summary(model)["ranking"]["raw"]
    'worse'
    >>> forecast = xt.apply_model(model, ds["forecast"])
    """
    asked = Asked(threshold, quantile, climatology, return_period)
    if (threshold is None) == (quantile is None and return_period is None):
        raise InputError(
            "Say where the tail begins with either "
            + option("threshold", "10mm")
            + " or "
            + option("quantile", 0.9)
            + "."
        )
    cases = resolve_cases(Arguments(ds, obs=obs, forecast=forecast, weights=weights, tail=tail))
    asked.require_one()
    n_choices = len(cases.choices)
    if climatology is not None:
        of_record = thresholds_of_record(cases, asked, is_steady=True)
        threshold = of_record.labelled(cases.layout, cases.source.units).compute()
    elif return_period is not None:
        quantile = cast(float, own_return_levels(cases, return_period))
    of_thresholds = cases.choices[n_choices:]
    raw, timeline = _only_forecast(cases), _training_timeline(cases)
    members, member_dim = as_members(raw, ds)
    observed = _observations(cases)
    if not units_of(members.attrs):
        members = members.assign_attrs(units_attrs(cases.source.units))

    kept = require_dims(preserve_dims or (), cases.sizes)
    if timeline.dim in kept:
        raise InputError(f"A model is fitted over '{timeline.dim}': keep another dimension.")
    emos_keeps = kept or _dims_with_own_emos(observed, cases, timeline)
    training = Training(
        members=pair_of_moments(members, member_dim, cases.source.units),
        threshold=threshold,
        quantile=quantile,
        tail=tail,
        family=str(own_family(raw) or family) if isinstance(family, Default) else family,
        censor_below=_censoring_point(observed) if censor_below == "auto" else censor_below,
        emos_pools=[dim for dim in cases.sizes if dim not in emos_keeps],
        tail_keeps=kept,
        weights=None if isinstance(weights, Default) else weights,
        seasonal=seasonal is True,
    )
    folds, emos_by_fold = _folds(cases, timeline), None
    if seasonal == "auto" and _spans_seasons(timeline):
        training, emos_by_fold = _with_seasons_if_better(training, ds, observed, folds)
    elif not isinstance(seasonal, bool):
        require_choice("seasonal", seasonal, ["auto"])

    model = training.fit(ds, observed)
    if not model["emos_a"].count():
        raise InputError(
            "Too few observations meet a forecast and differ from each other to fit a model: "
            "check the files with inspect, or give a longer archive."
        )
    held_out = training.out_of_sample(ds, observed, folds, emos_by_fold)
    rivals = {
        "raw": raw,
        "EMOS": model_forecast(held_out, training.members, None, repaired=False),
        "repaired": model_forecast(held_out, training.members, None, repaired=True),
    }
    if threshold is None:  # each fold's own quantiles, which its observations have not entered
        threshold = held_out["tail_threshold"].assign_attrs(
            Storage().against(cases.obs.storage).attrs
        )
        threshold = threshold.assign_coords(quantile=quantile)
        if timeline.dim in threshold.coords:
            threshold = declare(threshold.to_dataset(), roles={str(timeline.dim): "start"})[
                threshold.name
            ]
    held_out_cases = with_defaults(
        Arguments(
            ds,
            obs=cases.obs.array if obs is None else obs,
            forecast=rivals,
            weights=weights,
            block="auto",
            tail=tail,
            resolution="auto",
        )
    )
    excesses = cases.sign * (observed.variable - held_out["tail_threshold"].variable).values
    validation = comparison(
        held_out_cases,
        held_out_cases.thresholds(threshold),
        "EMOS",
        score_edges=_score_edges(excesses[excesses > 0]),
    ).compute()

    model = with_training_record(with_preparation(model, members, observed), members)
    model.attrs["forecast_variable"] = str(ds.attrs.get("forecast_variable", members.name))
    if not isinstance(raw, Ensemble):
        model.attrs[DEFINITION] = definition_of(raw)
    return _described(model, validation, [*training.choices(cases.sizes), *of_thresholds])


def _score_edges(excesses: Array) -> Array:
    """Where the bins of the logarithmic score meet. Each holds half of the excesses that are left.

    The edges lie between distinct values, so that no rounded reading falls on one.
    """
    distinct = np.unique(excesses.astype(np.float32)).astype(np.float64)
    n_halvings = int(np.log2(max(len(excesses) / _EVENTS_IN_LAST_BIN, 1)))
    if not n_halvings or len(distinct) < 2:
        return np.empty(0)
    quantiles = np.quantile(excesses, 1 - 0.5 ** np.arange(1, n_halvings + 1))
    above = np.unique(np.clip(np.searchsorted(distinct, quantiles), 1, len(distinct) - 1))
    return (distinct[above - 1] + distinct[above]) / 2


def _training_timeline(cases: Cases) -> Timeline:
    if cases.timeline is None or cases.timeline.n_starts < _FEWEST_STARTS:
        raise InputError(
            f"A model needs {_FEWEST_STARTS} starts or more to be fitted and tried: give a longer "
            "archive."
        )
    return cases.timeline


def _dims_with_own_emos(obs: xr.DataArray, cases: Cases, timeline: Timeline) -> list[Hashable]:
    """The places and leads, or else the leads, or else nothing: as far as each has enough cases."""
    n_leads = math.prod(cases.sizes[dim] for dim in timeline.leads)
    places_and_leads = [dim for dim in cases.sizes if dim not in (timeline.dim, *timeline.years)]
    for dims in places_and_leads, timeline.leads:
        counts = obs.count([dim for dim in obs.dims if dim not in dims]).values
        if counts.size <= _MOST_PLACES * n_leads and counts[counts > 0].min() >= _CASES_AT_A_PLACE:
            return list(dims)
    return []


def _censoring_point(obs: xr.DataArray) -> int | None:
    """Zero, for amounts such as precipitation."""
    n_zero, n_negative = int((obs == 0).sum()), int((obs < 0).sum())
    return 0 if n_zero > _PILE_AT_ZERO * int(obs.count()) > n_negative else None


def _only_forecast(cases: Cases) -> Forecast:
    if cases.has_named_models:
        choose = Message("forecast", "-v or -f")
        raise InputError(
            "A model starts from one forecast: choose it, without a name, by " + choose + "."
        )
    return cases.forecasts[None]


def _observations(cases: Cases) -> xr.DataArray:
    """In memory. An archive without any is refused."""
    observed = decoded(streamed(cases.obs.array), IDENTITY, None).compute()
    if not observed.count():
        raise InputError("There are no observations to fit a model on: all of them are missing.")
    return observed


def _spans_seasons(timeline: Timeline) -> bool:
    """Whether the archive is long enough for seasonal EMOS, and has cases of every month."""
    if timeline.valid_dates is None:
        return False
    is_long = timeline.years or np.ptp(timeline.starts) >= SHORTEST_SEASONAL_ARCHIVE_DAYS * 86400
    return bool(is_long) and len(np.unique(timeline.valid_dates.dt.month)) == 12


def _with_seasons_if_better(
    training: Training, dataset: xr.Dataset, obs: xr.DataArray, folds: Folds
) -> tuple[Training, list[xr.Dataset]]:
    """The training, seasonal if that lowers the CRPS out of sample; and its folds' EMOS."""
    trainings = {"plain": training, "seasonal": replace(training, seasonal=True)}
    fits = {
        name: [own.fit_emos(training_obs) for training_obs in folds.training_sets(obs)]
        for name, own in trainings.items()
    }
    rivals = {name: apply_emos(folds.joined(own), training.members) for name, own in fits.items()}
    result = compare(dataset, -np.inf, obs=obs, forecast=rivals, resolution=None, u=[0.5])
    # Needless terms cost skill out of sample, so a gain need not be significant as well.
    skill = float(result["twcrps_skill"].sel(model="seasonal"))
    chosen = "seasonal" if skill > LEAST_SEASONAL_SKILL else "plain"
    return trainings[chosen], fits[chosen]


def _folds(cases: Cases, timeline: Timeline) -> Folds:
    """Blocks of starts or, for reforecasts, of years."""
    dim, ranks = timeline.dim, timeline.ranks
    if timeline.years and cases.sizes[timeline.years[0]] >= _N_FOLDS:
        dim = timeline.years[0]
        ranks = np.arange(cases.sizes[dim])
    labels = {dim: cases.coords[dim].variable} if dim in cases.coords else {}
    numbers = xr.DataArray(_N_FOLDS * ranks // (ranks.max() + 1), labels, [dim])
    return Folds(numbers, timeline.valid if dim == timeline.dim else None)


def _described(model: xr.Dataset, validation: xr.Dataset, choices: list[str]) -> xr.Dataset:
    """The model with its cross-validation, and with what that says of the repair."""
    validation = with_repair_outcome(validation, model["tail_flag"].values)
    validation.attrs["choices"] = "\n".join([*choices, validation.attrs["choices"]])
    repair = repair_verdict(validation)
    assert repair is not None
    model = model.assign_attrs(
        repair_helps=int(repair.helps), outcome=str(repair_text(repair)), choices="\n".join(choices)
    )
    return with_validation(model, validation)
