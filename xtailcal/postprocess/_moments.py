"""The ensemble's mean and standard deviation, and the forecast that takes them as they are."""

import math

import dask
import numpy as np
import xarray as xr

from xtailcal._compile import compiled
from xtailcal._errors import InputError, require_choice
from xtailcal._types import Array, Quantity
from xtailcal.cf.chunks import streamed
from xtailcal.cf.roles import distribution_dim, require_all_members
from xtailcal.cf.storage import Storage
from xtailcal.cf.units import conversion, units_attrs, units_of
from xtailcal.forecasts import Parametric, Source


def smooth(
    members: xr.DataArray,
    family: str = "logistic",
    *,
    censor_below: Quantity | None = None,
    member_dim: str | None = None,
) -> Parametric:
    """Make a distribution of an ensemble, with its mean and standard deviation as they are.

    This is the smoothed ensemble of the paper. The standard deviation has ``ddof=1``. As it is
    taken for the *scale*, a logistic is 1.8 times as wide as the members.

    Parameters
    ----------
    members : DataArray
        The ensemble. Members that are NaN are left out.
    family : {"logistic", "normal"}
        The distribution.
    censor_below : float or str, optional
        The least value that can be observed, which is 0 for precipitation.
    member_dim : str, optional
        The dimension of the members. Inferred if only one qualifies.

    Returns
    -------
    Parametric
        Lazy if `members` is chunked.

    Raises
    ------
    InputError
        If the family is unknown, or `members` is no DataArray with a dimension of members.

    Examples
    --------
    >>> members = xr.DataArray([[1.0, 2.0, 3.0]], dims=["case", "member"])
    >>> xt.smooth(members, "logistic", censor_below=0)
    Parametric('logistic', loc=<ensemble_mean>, scale=<ensemble_sd>, censor_below=0)
    """
    require_choice("family", family, ("logistic", "normal"))
    mean, spread = ensemble_moments(members, member_dim, None)
    return Parametric(family, loc=mean, scale=spread, censor_below=censor_below)


def ensemble_moments(
    members: xr.DataArray, member_dim: str | None, units: str | None
) -> tuple[xr.DataArray, xr.DataArray]:
    """Mean and standard deviation of the members that are present, in `units` if given."""
    if not isinstance(members, xr.DataArray):
        raise InputError(f"members must be a DataArray, such as ds['forecast'], not '{members}'.")
    members = streamed(Source(xr.Dataset()).array(members, "members"))
    require_all_members(members, "a fitted or smoothed forecast")
    dim = distribution_dim(members, "member", member_dim)
    storage = Storage.of(members, conversion(units_of(members.attrs), units, "the members"))
    mean, spread = xr.apply_ufunc(
        _moments,
        members if members.chunks is None else members.chunk({dim: -1}),
        kwargs={"storage": storage},
        input_core_dims=[[dim]],
        output_core_dims=[[], []],
        dask="parallelized",
        output_dtypes=[np.float64] * 2,
        keep_attrs=True,
    )
    units = units or units_of(members.attrs)
    # The mean of equal members is a point mass, which must still read as they did.
    mean.attrs = Storage().against(storage).attrs | units_attrs(units)
    spread.attrs = units_attrs(units)
    return mean.rename("ensemble_mean"), spread.rename("ensemble_sd")


def pair_of_moments(
    members: xr.DataArray, member_dim: str | None, units: str | None
) -> xr.DataArray:
    """Two members in memory that have the ensemble's mean and spread, from one pass over it."""
    mean, spread = dask.compute(*ensemble_moments(members, member_dim, units))
    if mean.count() and not spread.count():
        raise InputError(
            "The forecast has one member, and so no spread for a model to go by: give an ensemble."
        )
    pair = mean.variable + spread.variable * xr.Variable("member", [-(0.5**0.5), 0.5**0.5])
    return xr.DataArray(pair, mean.coords, name=members.name, attrs=mean.attrs)


def _moments(members: Array, storage: Storage) -> tuple[Array, Array]:
    """The mean and standard deviation along the last axis of one chunk."""
    # In the order in which the axes lie in memory, so that the members need not be moved.
    order = np.argsort([-abs(stride) for stride in members.strides], kind="stable")
    values, axis = storage.decode(members.transpose(order)), int(order.argmax())
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    values = np.ascontiguousarray(values).reshape(
        math.prod(before), members.shape[-1], math.prod(after)
    )
    values.flags.writeable = False  # so that one compiled kernel serves
    back = np.argsort(np.delete(order, axis))
    mean, spread = (x.reshape(before + after).transpose(back) for x in _mean_and_spread(values))
    return mean, spread


# So many cases' sums fit the fastest cache.
_TILE = 512


def _mean_and_spread(members: Array) -> Array:
    """(2, a, b) from `members` (a, member, b), of those that are not NaN.

    The sums are of differences from one of the members, which is exact if all are equal.
    """
    result = np.empty((2, members.shape[0], members.shape[2]))
    if members.shape[2] == 1:
        _along_members(members[:, :, 0], result[:, :, 0])
    else:
        _across_cases(members, result)
    return result


@compiled
def _finish(origin: float, count: float, total: float, squares: float) -> tuple[float, float]:
    variance = (squares - total * total / count) / (count - 1)
    return origin + total / count, np.sqrt(0.0 if variance < 0 else variance)


@compiled(reorder_sums=True)
def _along_members(members: Array, result: Array) -> None:
    """For members that lie side by side in memory."""
    for i in range(len(members)):
        origin, count, total, squares = np.nan, 0.0, 0.0, 0.0
        for m in range(members.shape[1]):
            origin = np.float64(members[i, m])
            if origin == origin:
                break
        for m in range(members.shape[1]):
            present = members[i, m] == members[i, m]
            difference = members[i, m] - origin if present else 0.0
            count += 1.0 if present else 0.0
            total += difference
            squares += difference * difference
        result[0, i], result[1, i] = _finish(origin, count, total, squares)


@compiled
def _across_cases(members: Array, result: Array) -> None:
    """For any other layout: each vector instruction takes one member of several cases."""
    origin, count, total, squares = np.empty((4, _TILE))
    for a in range(len(members)):
        for start in range(0, members.shape[2], _TILE):
            size = min(_TILE, members.shape[2] - start)
            origin[:], count[:], total[:], squares[:] = np.nan, 0, 0, 0
            for m in range(members.shape[1]):
                values = members[a, m, start : start + size]
                for i in range(size):
                    origin[i] = origin[i] if origin[i] == origin[i] else values[i]
                    present = values[i] == values[i]
                    difference = values[i] - origin[i] if present else 0.0
                    count[i] += 1.0 if present else 0.0
                    total[i] += difference
                    squares[i] += difference * difference
            for i in range(size):
                moments = _finish(origin[i], count[i], total[i], squares[i])
                result[0, a, start + i], result[1, a, start + i] = moments
