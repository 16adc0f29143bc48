"""The functions that turn a result into a table or a report."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._flags import require_known_version
from xtailcal.presentation import (
    findings_table,
    in_units,
    misses_table,
    range_table,
    report_writer,
    summarise,
)
from xtailcal.results import (
    as_result,
    check_outputs,
    require_range,
    significance,
    write_all,
)


def summary(
    result: xr.Dataset,
    *,
    alpha: float | None = None,
    tolerance: float | None = None,
    units: str | None = None,
) -> pd.DataFrame:
    """Make a table of a result, with a verdict on each row.

    Verdicts follow ``overall_pvalue``. Over kept dimensions and strata, the p-values are adjusted
    by Benjamini and Hochberg's method, to control the false discovery rate.

    Parameters
    ----------
    result : Dataset
        From `assess`, `evaluate`, `compare`, `reliability`, `fit_model` or `monitor`, or read back
        from its file. Left out when the function is called as ``result.tailcal.summary()``.
    alpha : float, optional
        The false discovery rate. By default it is one less the result's confidence level.
    tolerance : float, optional
        The factor on the number of events within which a fault is minor. By default it is that
        with which the result was made.
    units : str, optional
        Give the amounts in these units, or with ``"typed"`` in those of the call's thresholds. By
        default they are in the data's.

    Returns
    -------
    DataFrame
        A row for each model, kept place, stratum and threshold. Beside the main numbers it has:

        - ``status``: ``"fault"``, ``"minor"``, ``"pass"`` or ``"undecided"``;
        - ``faults``: codes such as ``too_few_forecast``, separated by blanks;
        - ``verdict``: the same in words;
        - ``rules_out``: for a pass, the sizes of fault that the data exclude;
        - ``note``: what else a reader should know, with any remedy;
        - for a comparison, ``ranking`` as a code and ``comparison`` in words.

        docs/assess.md lists the codes. A result of `reliability` has numbers only.

    Raises
    ------
    InputError
        If `result` is no result, or was written in a newer format than this release reads.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> result = xt.evaluate(ds, 2, forecast=forecasts["extremist"])
    >>> xt.summary(result)["faults"].item()
    'too_many_forecast tail_too_heavy'
    """
    judged = summarise(result, alpha, tolerance)
    return in_units(judged.table, judged.result, units)


def findings(
    result: xr.Dataset, *, alpha: float | None = None, units: str | None = None
) -> pd.DataFrame:
    """List the groups of cases that were examined, to show where a fault is.

    The groups are all cases, and those of each range of forecast probability, lead, season, region
    and place. One that the data lack is left out. For a map with many places they are its regions.

    Parameters
    ----------
    result : Dataset
        From `assess`, `compare` or `fit_model`, or read back from its file. Left out when the
        function is called as ``result.tailcal.findings()``.
    alpha : float, optional
        The level at which ``faults`` are named. By default it is one less the result's confidence
        level.
    units : str, optional
        Give the amounts in these units, or with ``"typed"`` in those of the call's thresholds. By
        default they are in the data's.

    Returns
    -------
    DataFrame
        A row for each group, with these columns after the kept dimensions and ``threshold``:

        - ``by``: ``"all"``, ``"probability"``, ``"lead"``, ``"season"``, ``"region"`` or
          ``"place"``, and ``group``, a label;
        - ``n_exceedances`` and ``expected_exceedances``, which are never weighted;
        - ``ratio``, the occurrence ratio, with its confidence limits ``lower`` and ``upper``;
        - ``mean_excess_pit``, the mean excess probability integral transform, ideally 0.5;
        - ``pvalue``, adjusted for all groups of one row of the summary, and NaN with too few
          events;
        - ``faults``: codes as in `summary`;
        - ``lat_min``, ``lat_max``, ``lon_min`` and ``lon_max``, for regions.

        docs/findings.md explains the groups ``trend`` and ``between places``.

    Raises
    ------
    InputError
        If `result` has no findings, as one of `evaluate` has not.

    References
    ----------
    Westfall and Young (1993), "Resampling-based multiple testing", Wiley.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4))
    >>> table = xt.findings(xt.assess(ds, "5 mm"))
    >>> table[table["by"] == "season"]["group"].tolist()
    ['DJF', 'MAM', 'JJA', 'SON']
    """
    result = as_result(result)
    require_known_version(result)
    return in_units(findings_table(result.compute(), significance(result, alpha)), result, units)


def trust_range(
    result: xr.Dataset, *, tolerance: float | None = None, units: str | None = None
) -> pd.DataFrame:
    """List a rising series of thresholds, to show how far into the tail a forecast can be trusted.

    The series runs from the lowest threshold of the call to where the events run out. It is in the
    data's units if the call's thresholds are, and otherwise local to each place. A map has one
    series for all its cells together.

    Parameters
    ----------
    result : Dataset
        From `assess`, `compare` or `fit_model`, or read back from its file. Left out when the
        function is called as ``result.tailcal.trust_range()``.
    tolerance : float, optional
        The factor on the number of events that does not matter. By default it is the result's.
    units : str, optional
        Give the amounts in these units, or with ``"typed"`` in those of the call's thresholds. By
        default they are in the data's.

    Returns
    -------
    DataFrame
        A row for each threshold, with these columns after the model and the kept dimensions:

        - ``quantile``, the share of the observations below it, and ``threshold``, which is in the
          data's units, and is a mean if it varies by case;
        - ``n_exceedances`` and ``expected_exceedances``, which are never weighted;
        - ``ratio``, the occurrence ratio, with the limits ``lower`` and ``upper`` of a band that
          holds at all thresholds together;
        - ``status``: ``"trusted"`` where the ratio is shown to lie within the tolerance, as it is
          at every threshold before; ``"fault"`` where it is shown not to be 1, and may lie beyond
          the tolerance; and else ``"undecided"``;
        - for quantiles and probabilities, ``n_left_out``: the events that their points miss.

    Raises
    ------
    InputError
        If `result` has no range, as one of `evaluate` has not.

    References
    ----------
    Efron (1997), "The length heuristic for simultaneous hypothesis tests", Biometrika 84.

    Examples
    --------
    >>> ds, forecasts = xt.simulate.exponential(100_000)
    >>> table = xt.trust_range(xt.assess(ds, 2, forecast=forecasts["ideal"]))
    >>> table["status"].iloc[[0, -1]].tolist()
    ['trusted', 'undecided']
    """
    result = as_result(result)
    require_known_version(result)
    require_range(result)
    judged = summarise(result, tolerance=tolerance)
    return in_units(range_table(judged.result, judged.ranges), result, units)


def misses(result: xr.Dataset, n: int = 10, *, units: str | None = None) -> pd.DataFrame:
    """List the exceedances that the forecast held least likely, the worst first.

    An event that was forecast at several leads is listed once, with the lead at which it was least
    foreseen. Events that no member reached are ordered by how far they lay beyond the furthest one.

    Parameters
    ----------
    result : Dataset
        From `assess` or `compare`, or read back from its file. Left out when the function is called
        as ``result.tailcal.misses()``.
    n : int
        How many events to list for each model. A result holds the worst 100 of the whole archive
        at each threshold.
    units : str, optional
        Give the amounts in these units, or with ``"typed"`` in those of the call's thresholds. By
        default they are in the data's.

    Returns
    -------
    DataFrame
        A row for each event: its coordinates, ``obs``, the furthest ``threshold`` that it exceeds,
        and the forecast ``probability`` of a value as extreme as the observed. For an ensemble that
        is the share of members.

    Raises
    ------
    InputError
        If `result` has no misses, as one of `evaluate` has not, or `n` is no whole number.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4))
    >>> xt.misses(xt.assess(ds, "5 mm"), 3)["probability"].tolist()
    [0.0, 0.0, 0.0]
    """
    if isinstance(n, bool) or not isinstance(n, int | np.integer) or n < 0:
        raise InputError(f"n is the number of misses to list, such as 10, and cannot be '{n}'.")
    require_known_version(result)
    return in_units(misses_table(result, int(n)), result, units)


def report(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as one HTML file, for readers who will never run the package.

    The page opens with the answer and what to do next, and needs no network. If writing fails, any
    earlier file is left whole.

    Parameters
    ----------
    result : Dataset
        Any that `summary` takes. Left out when the function is called as
        ``result.tailcal.report(path)``.
    path : str or path
        The file to write.

    Raises
    ------
    InputError
        If `result` is no result, or `path` cannot be written or is one of the result's inputs.

    Examples
    --------
    >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=2))
    >>> xt.report(xt.assess(ds, "5 mm"), "report.html")  # doctest: +SKIP
    """
    inputs = [line for line in result.attrs.get("inputs", "").splitlines() if os.path.isfile(line)]
    check_outputs([Path(path)], inputs)
    write_all({Path(path): report_writer(summarise(result))})
