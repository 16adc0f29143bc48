"""The `.tailcal` accessor, whose methods are the package's functions applied to its Dataset."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Concatenate, Generic, ParamSpec, TypeVar, cast

import xarray as xr

import xtailcal as xt

if TYPE_CHECKING:
    from xtailcal.presentation.figures import Plotter

_Parameters = ParamSpec("_Parameters")
_Result = TypeVar("_Result")


class _Method(Generic[_Parameters, _Result]):
    """A function as a method, with the function's own signature and docstring.

    It is given a way to find the function, so that nothing slow is imported before it is needed.
    """

    def __init__(
        self, find: Callable[[], Callable[Concatenate[xr.Dataset, _Parameters], _Result]]
    ) -> None:
        self._find = find

    def __get__(
        self, accessor: object, owner: type | None = None
    ) -> Callable[_Parameters, _Result]:
        function = self._find()

        @functools.wraps(function)
        def method(accessor: "TailcalAccessor", /, *arguments: Any, **options: Any) -> _Result:
            return function(accessor._dataset, *arguments, **options)

        return cast(Any, method).__get__(accessor, owner)


@xr.register_dataset_accessor("tailcal")
class TailcalAccessor:
    """Tail calibration of the forecasts in a Dataset, as ``ds.tailcal``.

    Each method is the function of the same name with the Dataset as its first argument, so that
    ``ds.tailcal.assess(5)`` is ``xtailcal.assess(ds, 5)``. Editors and mypy can check the latter.
    Chunked input gives lazy results.

    References
    ----------
    Allen, Koh, Segers and Ziegel, "Tail calibration of probabilistic forecasts", arXiv:2407.03167.
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    # The four questions.
    assess = _Method(lambda: xt.assess)
    compare = _Method(lambda: xt.compare)
    reliability = _Method(lambda: xt.reliability)
    fit_model = _Method(lambda: xt.fit_model)
    fit_tail = _Method(lambda: xt.fit_tail)
    monitor = _Method(lambda: xt.monitor)

    # Events that span places or days.
    excess = _Method(lambda: xt.excess)
    aggregate = _Method(lambda: xt.aggregate)

    # For parts that are run apart.
    condense = _Method(lambda: xt.condense)

    # The paper's ratios and tests.
    evaluate = _Method(lambda: xt.evaluate)
    combined_ratio = _Method(lambda: xt.combined_ratio)
    severity_ratio = _Method(lambda: xt.severity_ratio)
    occurrence_ratio = _Method(lambda: xt.occurrence_ratio)
    marginal_difference = _Method(lambda: xt.marginal_difference)
    sup_distance = _Method(lambda: xt.sup_distance)
    confidence_interval = _Method(lambda: xt.confidence_interval)
    binomial_test = _Method(lambda: xt.binomial_test)
    ks_test = _Method(lambda: xt.ks_test)
    calibration_test = _Method(lambda: xt.calibration_test)

    # A value for each case or place.
    excess_pit = _Method(lambda: xt.excess_pit)
    exceedance_probability = _Method(lambda: xt.exceedance_probability)
    forecast_quantile = _Method(lambda: xt.forecast_quantile)
    quantile_threshold = _Method(lambda: xt.quantile_threshold)
    declare = _Method(lambda: xt.declare)

    # For a Dataset that is a result.
    summary = _Method(lambda: xt.summary)
    findings = _Method(lambda: xt.findings)
    trust_range = _Method(lambda: xt.trust_range)
    misses = _Method(lambda: xt.misses)
    report = _Method(lambda: xt.report)

    @property
    def plot(self) -> "Plotter":
        """Figures of a result: ``plot()``, or ``plot.<kind>()`` for one kind."""
        from xtailcal.presentation.figures import Plotter

        return Plotter(self._dataset)
