"""The `.tailcal` accessor: the public methods and their documentation."""

from collections.abc import Collection, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr

from xtailcal._docstrings import documented
from xtailcal._types import Block, By, Dims, Grid, Ratio, Tail, Threshold, Variable
from xtailcal.arguments._cases import Arguments, find_obs
from xtailcal.arguments._thresholds import climatological_quantiles
from xtailcal.forecasts._resolve import Forecasts
from xtailcal.forecasts._source import Source
from xtailcal.inputs._archives import declare
from xtailcal.inputs._declarations import Codes, Declarations
from xtailcal.inputs._findings import Findings

if TYPE_CHECKING:
    from xtailcal.plotting._plotter import Plotter

__all__ = ["TailcalAccessor"]


def _methods() -> Any:
    """The calculations, imported on first use as they bring in numba, dask and scipy.stats."""
    from xtailcal.results import _methods

    return _methods


@xr.register_dataset_accessor("tailcal")
class TailcalAccessor:
    """Tail calibration of the forecasts in a Dataset, as ``ds.tailcal``.

    Below, t is the threshold, S the forecast's survival function, y the observation and z its
    excess PIT. Chunked input gives lazy results. All methods raise `InputError` for input that
    cannot be evaluated.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @documented(
        sweep="""bool, int, list or DataArray, optional
    Further thresholds, at which only the occurrence ratio is found. A count spreads that many
    from the lowest finite threshold to the highest, and True 101."""
    )
    def evaluate(
        self,
        threshold: Threshold,
        *,
        sweep: Threshold | bool | None = None,
        u: Grid | None = None,
        x: Grid | None = None,
        level: float = 0.95,
        block: Block = None,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.Dataset:
        """All ratios with their intervals, the tests and the counts, from one read of the data.

        Returns
        -------
        Dataset
            Ready for `summary`, `plot` and ``to_netcdf``. docs/results.md lists its variables. With
            `x` it holds the marginal differences too. With weights, the binomial and KS p-values
            are NaN.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> result = ds.tailcal.evaluate([2, 5], forecast=forecasts["extremist"])
        >>> result.tailcal.summary()["verdict"].iloc[0]
        'exceedances forecast too often; tail too heavy'
        """
        cases = Arguments(
            self._dataset,
            obs=obs,
            forecast=forecast,
            tail=tail,
            seed=seed,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
            block=block,
        )
        return _methods().evaluate(cases, threshold, sweep, x, u=u, level=level)

    @documented()
    def excess_pit(
        self,
        threshold: Threshold,
        *,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.DataArray:
        """Each case's excess PIT, ``z = 1 - (S(y) + (1 - V) P(Y = y)) / S(t)`` with V uniform.

        Returns
        -------
        DataArray
            NaN where there is no exceedance, and 1 where S(t) = 0.

        Examples
        --------
        >>> ds = xr.Dataset({"obs": ("case", [39.0, 40.01])})
        >>> ds.tailcal.excess_pit(40, forecast=xt.Parametric("normal")).values.round(4)
        array([   nan, 0.3299])
        """
        cases = Arguments(self._dataset, obs=obs, forecast=forecast, tail=tail, seed=seed)
        return _methods().case_values(cases, threshold, "excess_pit")

    @documented()
    def exceedance_probability(
        self,
        threshold: Threshold,
        *,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.DataArray:
        """Each case's forecast probability of an exceedance, ``S(t) = P(Y > t)``.

        Returns
        -------
        DataArray
            NaN for a missing case. The dataset need not have observations.

        Examples
        --------
        >>> ds = xr.Dataset({"rain": (("case", "member"), [[0, 1, 2, 6], [4, 5, 6, 7]])})
        >>> ds.tailcal.exceedance_probability(5).values
        array([0.25, 0.5 ])
        """
        cases = Arguments(self._dataset, obs=obs, forecast=forecast, tail=tail, seed=seed)
        return _methods().case_values(cases, threshold, "exceedance_probability")

    @documented()
    def combined_ratio(
        self,
        threshold: Threshold,
        *,
        u: Grid | None = None,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.DataArray:
        """The combined ratio, ``R(u) = sum 1{y > t, z <= u} / sum S(t)``.

        Returns
        -------
        DataArray
            Over ``u``. It lies on the diagonal for a tail calibrated forecast.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> ds.tailcal.combined_ratio(2, u=[0.5, 1], forecast=forecasts["ideal"]).values.round(1)
        array([0.5, 1. ])
        """
        cases = Arguments(
            self._dataset,
            obs=obs,
            forecast=forecast,
            tail=tail,
            seed=seed,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
        )
        return _methods().one_variable(cases, threshold, "combined_ratio", u=u)

    @documented()
    def severity_ratio(
        self,
        threshold: Threshold,
        *,
        u: Grid | None = None,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.DataArray:
        """The severity ratio, ``sum 1{y > t, z <= u} / sum 1{y > t}``.

        Returns
        -------
        DataArray
            Over ``u``: below the diagonal if the forecast's tail is too light, above it if too
            heavy, and NaN without exceedances.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> ds.tailcal.severity_ratio(2, u=[0.5], forecast=forecasts["extremist"]).values.round(1)
        array([0.6])
        """
        cases = Arguments(
            self._dataset,
            obs=obs,
            forecast=forecast,
            tail=tail,
            seed=seed,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
        )
        return _methods().one_variable(cases, threshold, "severity_ratio", u=u)

    @documented()
    def occurrence_ratio(
        self,
        threshold: Threshold,
        *,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.DataArray:
        """The occurrence ratio, ``sum 1{y > t} / sum S(t)``.

        Returns
        -------
        DataArray
            Above 1 if exceedances are forecast too rarely, and below 1 if too often.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> ds.tailcal.occurrence_ratio([2], forecast=forecasts["extremist"]).values.round(1)
        array([0.7])
        """
        cases = Arguments(
            self._dataset,
            obs=obs,
            forecast=forecast,
            tail=tail,
            seed=seed,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
        )
        return _methods().one_variable(cases, threshold, "occurrence_ratio")

    @documented(ratio='{"combined", "severity"}')
    def marginal_difference(
        self,
        threshold: Threshold,
        *,
        x: Grid,
        ratio: Literal["combined", "severity"] = "combined",
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.DataArray:
        """The term inside the supremum of marginal tail calibration.

        This is ``sum 1{t < y <= t + x} / d``, less the mean over the exceedances of
        ``1 - S(t + x) / S(t)``. The divisor d is that of the combined or the severity ratio.

        Returns
        -------
        DataArray
            Over ``x``. It is zero for a marginally tail calibrated forecast.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> difference = ds.tailcal.marginal_difference(2, x=[1, 2], forecast=forecasts["ideal"])
        >>> bool(abs(difference).max() < 0.03)
        True
        """
        cases = Arguments(
            self._dataset,
            obs=obs,
            forecast=forecast,
            tail=tail,
            seed=seed,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
        )
        return _methods().marginal_difference(cases, threshold, x, ratio)

    @documented(ratio='{"combined", "severity", "occurrence"}')
    def sup_distance(
        self,
        threshold: Threshold,
        *,
        ratio: Ratio = "combined",
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.DataArray:
        """The exact supremum of ``|R(u) - u|`` over [0, 1]; for occurrence, the distance from 1.

        Returns
        -------
        DataArray

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> ds.tailcal.sup_distance([2], forecast=forecasts["extremist"]).values.round(1)
        array([0.3])
        """
        cases = Arguments(
            self._dataset,
            obs=obs,
            forecast=forecast,
            tail=tail,
            seed=seed,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
        )
        return _methods().sup_distance(cases, threshold, ratio)

    @documented(
        ratio='{"combined", "severity", "occurrence"}',
        method="""{"delta", "bootstrap"}
    The paper's delta method, or the percentile bootstrap of cases or blocks.""",
    )
    def confidence_interval(
        self,
        threshold: Threshold,
        *,
        ratio: Ratio = "combined",
        u: Grid | None = None,
        level: float = 0.95,
        method: Literal["delta", "bootstrap"] = "delta",
        n_resamples: int = 999,
        block: Block = None,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.Dataset:
        """A ratio with its pointwise confidence interval.

        Returns
        -------
        Dataset
            ``estimate``, ``lower`` and ``upper``, and the flag ``reason`` for limits that are NaN.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> interval = ds.tailcal.confidence_interval(
        ...     2, ratio="occurrence", forecast=forecasts["extremist"]
        ... )
        >>> bool(interval["upper"] < 1)
        True
        """
        cases = Arguments(
            self._dataset,
            obs=obs,
            forecast=forecast,
            tail=tail,
            seed=seed,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
            block=block,
        )
        return _methods().confidence_interval(
            cases, threshold, ratio, method, u=u, level=level, n_resamples=n_resamples
        )

    @documented()
    def binomial_test(
        self,
        threshold: Threshold,
        *,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.Dataset:
        """The two-sided binomial test of the number of exceedances, with p the mean of S(t).

        It assumes independent cases and refuses weights.

        Returns
        -------
        Dataset
            ``statistic`` (the share of cases that exceed), ``pvalue`` and ``n_exceedances``.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> bool(ds.tailcal.binomial_test(2, forecast=forecasts["extremist"])["pvalue"] < 0.01)
        True
        """
        cases = Arguments(
            self._dataset,
            obs=obs,
            forecast=forecast,
            tail=tail,
            seed=seed,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
        )
        return _methods().test(cases, threshold, "binomial")

    @documented()
    def ks_test(
        self,
        threshold: Threshold,
        *,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.Dataset:
        """The two-sided Kolmogorov-Smirnov test that the excess PITs are uniform.

        It assumes independent cases and refuses weights.

        Returns
        -------
        Dataset
            ``statistic``, ``pvalue`` and ``n_exceedances``.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> bool(ds.tailcal.ks_test(2, forecast=forecasts["extremist"])["pvalue"] < 0.01)
        True
        """
        cases = Arguments(
            self._dataset,
            obs=obs,
            forecast=forecast,
            tail=tail,
            seed=seed,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
        )
        return _methods().test(cases, threshold, "ks")

    @documented()
    def calibration_test(
        self,
        threshold: Threshold,
        *,
        level: float = 0.95,
        n_resamples: int = 1999,
        block: Block = None,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        dim: Dims = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        seed: int = 0,
    ) -> xr.Dataset:
        """One test of the whole combined ratio, on ``sqrt(sum S(t)) sup |R(u) - u|``.

        It takes weights, and with `block` it holds for dependent cases. See docs/verdicts.md.

        Returns
        -------
        Dataset
            ``statistic``, ``pvalue``, ``n_exceedances``; ``band``, the half-width of the
            simultaneous band round the diagonal; and the flag ``reason`` for a p-value that is NaN.

        Examples
        --------
        >>> ds, forecasts = xt.simulate.exponential(100_000)
        >>> test = ds.tailcal.calibration_test(2, forecast=forecasts["extremist"])
        >>> bool(test["pvalue"] < 0.01)
        True
        """
        cases = Arguments(
            self._dataset,
            obs=obs,
            forecast=forecast,
            tail=tail,
            seed=seed,
            dim=dim,
            preserve_dims=preserve_dims,
            by=by,
            weights=weights,
            block=block,
        )
        return _methods().test(
            cases, threshold, "calibration", level=level, n_resamples=n_resamples
        )

    @documented(
        q="float or list of float\n    Levels in [0, 1].",
        dim="str or list of str, optional\n    What to pool. Default: all times and leads.",
    )
    def quantile_threshold(
        self, q: float | Collection[float], *, dim: Dims = None, obs: Variable | None = None
    ) -> xr.DataArray:
        """Quantiles of each station's or cell's own observations, for use as thresholds.

        Returns
        -------
        DataArray
            With the dimension ``quantile`` if `q` is a list.

        Examples
        --------
        >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=3, n_starts=50))
        >>> ds.tailcal.quantile_threshold([0.9, 0.99]).dims
        ('station_id', 'quantile')
        """
        source = Source(self._dataset)
        field = source.field(find_obs(source.dataset, obs), "obs", "value")
        return climatological_quantiles(field, q, dim)

    def declare(
        self,
        *,
        units: Mapping[str, str] | None = None,
        missing: Codes = None,
        roles: Mapping[str, str] | None = None,
        accept: str | Iterable[str] = (),
    ) -> xr.Dataset:
        """A Dataset that states what its file does not, for one that needs no pairing.

        Parameters
        ----------
        units : dict, optional
            Units by the name of a variable or coordinate.
        missing : float, list of float or dict, optional
            Undeclared codes for a missing value, for all variables or by name.
        roles : dict, optional
            What dimensions and coordinates are, such as ``{"run": "member"}``.
        accept : str or list of str, optional
            Doubts that you have checked, by the names that their warnings give.

        Returns
        -------
        Dataset
            The same values, with more attributes.

        Examples
        --------
        >>> ds = xr.Dataset({"rain": (("day", "run"), [[0, 9], [7, 9]]), "obs": ("day", [8, -999])})
        >>> ds = ds.tailcal.declare(missing=-999, roles={"run": "member"})
        >>> ds.tailcal.occurrence_ratio(5).item()
        2.0
        """
        declared = Declarations.of(units=units, missing=missing, roles=roles, accept=accept)
        return declare(self._dataset, declared, Findings(declared.accepted))

    @documented(alpha="float, optional\n    The false discovery rate. Default: one less the level.")
    def summary(self, *, alpha: float | None = None) -> pd.DataFrame:
        """A result of `evaluate` as a table, with a verdict in words for each row.

        Verdicts rest on the calibration test. Over kept dimensions and strata, its p-values are
        adjusted to control the false discovery rate.

        Returns
        -------
        DataFrame
        """
        from xtailcal.results._summary import summarise

        return summarise(self._dataset, alpha)

    @property
    def plot(self) -> "Plotter":
        """Figures of a result of `evaluate`: ``plot()``, or ``plot.<kind>()`` for one kind."""
        from xtailcal.plotting._plotter import Plotter

        return Plotter(self._dataset)
