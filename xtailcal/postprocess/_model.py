"""A model: EMOS and then a repair of its tail, as one Dataset that saves to one file."""

from collections.abc import Hashable
from dataclasses import dataclass

import xarray as xr

from xtailcal._errors import InputError
from xtailcal._types import Quantity, Threshold
from xtailcal.forecasts._base import Forecast
from xtailcal.postprocess._emos import apply_emos, fit_emos
from xtailcal.postprocess._tail import apply_tail
from xtailcal.results._format import file_attrs, require_known_version

TITLE = "EMOS with a repaired tail"


@dataclass(frozen=True, kw_only=True)
class Training:
    """What is fitted, and over which dimensions."""

    members: xr.DataArray
    member_dim: str | None
    threshold: Threshold
    tail: str
    family: str
    censor_below: Quantity | None
    emos_pools: list[Hashable]
    tail_keeps: list[Hashable]
    weights: xr.DataArray | str | None = None

    def fit(self, dataset: xr.Dataset, obs: xr.DataArray) -> xr.Dataset:
        emos = fit_emos(
            self.members,
            obs,
            self.family,
            dim=self.emos_pools,
            censor_below=self.censor_below,
            member_dim=self.member_dim,
        ).compute()
        tail = dataset.tailcal.fit_tail(
            self.threshold,
            obs=obs,
            forecast=apply_emos(emos, self.members, member_dim=self.member_dim),
            preserve_dims=self.tail_keeps,
            weights=self.weights,
            tail=self.tail,
        ).compute()
        parts = [
            x.rename({name: f"{stage}_{name}" for name in x})
            for stage, x in (("emos", emos), ("tail", tail))
        ]
        model = xr.merge(parts, compat="override", join="exact", combine_attrs="override")
        return model.assign_attrs(tail.attrs | emos.attrs | file_attrs(TITLE))

    def out_of_sample(
        self, dataset: xr.Dataset, obs: xr.DataArray, folds: xr.DataArray
    ) -> xr.Dataset:
        """A model along the dimension of `folds`, in which each fold's was fitted on the others."""
        count = int(folds.max()) + 1
        models = [
            self.fit(dataset, obs.where(folds != k).assign_attrs(obs.attrs)) for k in range(count)
        ]
        varying = [name for name in models[0] if name != "tail_threshold"]
        joined = xr.concat(
            models, "__fold__", data_vars=varying, coords="minimal", compat="override"
        )
        return joined.isel(__fold__=folds)


def is_model(dataset: xr.Dataset) -> bool:
    return {"emos_a", "tail_a"} <= set(dataset.variables)


def apply_model(
    model: xr.Dataset,
    members: xr.DataArray,
    *,
    member_dim: str | None = None,
    repaired: bool = True,
) -> Forecast:
    """The forecast that a model saved by ``xtailcal fit`` makes of an ensemble.

    Parameters
    ----------
    model : Dataset
        Read from its file.
    members : DataArray
    member_dim : str, optional
    repaired : bool
        False gives its EMOS alone.

    Returns
    -------
    forecast object
    """
    if not isinstance(model, xr.Dataset) or not is_model(model):
        raise InputError("This is not a model: give the file that 'xtailcal fit' has written.")
    require_known_version(model)
    emos = apply_emos(_stage(model, "emos_"), members, member_dim=member_dim)
    return apply_tail(_stage(model, "tail_"), emos) if repaired else emos


def _stage(model: xr.Dataset, prefix: str) -> xr.Dataset:
    names = {name: str(name).removeprefix(prefix) for name in model if str(name).startswith(prefix)}
    return model[list(names)].rename(names)
