"""The tables of `assess` in verdicts.py."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import _situations
import numpy as np
import pandas as pd
import xarray as xr
from _situations import CASES, Archives, Situation
from scipy import stats

import xtailcal as xt

TRUTH = {
    "occurrence_ratio": 1,
    "combined_ratio": 0.5,
    "severity_ratio": 0.5,
    "mean_excess_pit": 0.5,
}


def rows(situation: Situation, archives: int, batch: int, rng: np.random.Generator) -> pd.DataFrame:
    """A summary row for each archive, threshold and stratum, and whether its intervals cover."""
    tables = []
    for _ in range(-(-archives // batch)):
        ds, options = situation(rng, batch)
        result = ds.tailcal.assess(**options, preserve_dims="archive", seed=rng.integers(2**32))
        # As models, the archives escape the adjustment for false discoveries.
        table = result.rename(archive="model").tailcal.summary()
        table = table.assign(**_of_range(result, len(table) // batch))
        result = result.sel(u=0.5)
        for name, truth in TRUTH.items():
            lower, upper = (result[f"{name}_{side}"].values.ravel() for side in ("lower", "upper"))
            table[f"covers {name}"] = np.where(
                np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper)
            )
        tables.append(table.assign(row=np.arange(len(table)) % (len(table) // batch)))
    return pd.concat(tables, ignore_index=True)


def _of_range(result: xr.Dataset, rows_per_archive: int) -> dict[str, Any]:
    """For each row, whether its archive's band holds 1 everywhere. NaN if there is no band."""
    if "range_lower" not in result:
        return {"band": np.nan}
    others = [dim for dim in result.range_lower.dims if dim not in ("archive", "trust_range")]
    misses_one = ((result.range_lower > 1) | (result.range_upper < 1)).any("trust_range")
    covers = (~misses_one).where(result.range_lower.notnull().any("trust_range")).mean(others)
    return {"band": np.repeat(covers.values, rows_per_archive)}


def _range(shares: pd.Series) -> str:
    shares = shares.dropna()
    return (
        " to ".join(dict.fromkeys(f"{x:.1%}" for x in (shares.min(), shares.max())))
        if len(shares)
        else "-"
    )


def perfect(title: str, situations: dict[str, Situation], *run: Any) -> Iterator[str]:
    columns = "Rejected | Undecided | Has intervals | They cover | The range's band covers"
    yield f"\n| {title} | {columns} |\n" + "| --- " * 6 + "|"
    for name, situation in situations.items():
        table = rows(situation, *run)
        by_row, covers = table.groupby("row"), table.filter(like="covers").groupby(table.row)
        cells = [
            by_row.overall_pvalue.agg(lambda p: np.mean(p <= 0.05)),
            by_row.status.agg(lambda status: np.mean(status == "undecided")),
            by_row.occurrence_ratio_lower.agg(lambda x: x.notna().mean()),
            covers.mean().stack(),
            pd.Series(table.band.mean()),
        ]
        yield f"| {name} | " + " | ".join(map(_range, cells)) + " |"


def larger_excesses(rng: np.random.Generator, n: int) -> Archives:
    y = np.where(rng.random((n, 1000)) < 0.1, rng.exponential(1.6, (n, 1000)), -1.0)
    forecast = xt.Parametric("expon", loc=np.log(0.1))
    return xr.Dataset({"obs": (CASES, y)}), {"forecast": forecast, "threshold": 0}


def faulty(
    rng: np.random.Generator, n: int, threshold: float, members: int = 0, **fault: float
) -> Archives:
    """The truth is N(mu, 1), but `tail` times as far out beyond 1.3."""
    mu, error = rng.normal(size=(2, n, 3000))
    error += (fault.get("tail", 1) - 1) * np.maximum(error - 1.3, 0)
    loc, scale = mu + fault.get("bias", 0), fault.get("spread", 1)
    ds = xr.Dataset({"obs": (CASES, mu + error), "mu": (CASES, loc)})
    forecast: Any = xt.Parametric("normal", loc="mu", scale=scale)
    if members:
        drawn = rng.normal(loc[..., None], scale, (n, 3000, members))
        forecast = xr.DataArray(drawn, dims=(*CASES, "member"))
    return ds, {"forecast": forecast, "threshold": threshold}


FAULTS = {
    "Bias of 0.3": ({"bias": 0.3}, "too high", "too low"),
    "Bias of -1": ({"bias": -1}, "too low", "too high"),
    "Spread x 0.8": ({"spread": 0.8}, "too narrow", "too wide"),
    "Spread x 1.3": ({"spread": 1.3}, "too wide", "too narrow"),
    "Tail twice as long": ({"tail": 2}, "too light", "too heavy"),
    "Tail a third as long": ({"tail": 1 / 3}, "too heavy", "too light"),
}


def naming(*run: Any) -> Iterator[str]:
    settings = {"-inf": (-np.inf, 0), "Threshold 2": (2, 0), "Threshold 2, 20 members": (2, 20)}
    yield f"\n| True fault, and its opposite | {' | '.join(settings)} |\n" + "| --- " * 4 + "|"
    for name, (fault, true, opposite) in FAULTS.items():
        cells = []
        for threshold, members in settings.values():
            table = rows(partial(faulty, threshold=threshold, members=members, **fault), *run)
            words = table.verdict[table.overall_pvalue <= 0.05].str
            cells.append(
                f"{words.contains(true).mean():.1%}, {words.contains(opposite).mean():.1%}"
            )
        yield f"| {name} | {' | '.join(cells)} |"


def gross(*run: Any) -> Iterator[str]:
    table = rows(partial(_situations.stations, shared=0.9, scale=0.4, threshold=2.75), *run)
    words = table.verdict[table.occurrence_ratio > 10].str
    yield (
        f"\nOf {len(words.len())} archives with an occurrence ratio above 10, "
        f"{words.contains('no fault').mean():.1%} are cleared, and "
        f"{words.contains('too rarely').mean():.1%} read 'forecast too rarely'."
    )


def _bent(rng: np.random.Generator, n: int, level: float, factor: float) -> Archives:
    """Ten stations for three years. Beyond a quantile, ten members' excess is times `factor`."""
    shape, knee = (n, 10, 1095), stats.norm.ppf(level)
    mean = 0.7 * _situations.lasting(rng, shape, 0.7, 0.4)
    errors = 0.51**0.5 * _situations.lasting(rng, (n, 10, 11, 1095), 0.3, 0.4)
    obs, members = mean + errors[:, :, 0], mean[:, :, None] + errors[:, :, 1:]
    members = np.where(members > knee, knee + factor * (members - knee), members)
    dims = _situations.STATIONS
    variables = {"obs": (dims, obs), "forecast": ((*dims[:2], "member", "time"), members)}
    return xr.Dataset(variables, {"time": pd.date_range("2020", periods=1095)}), {}


def far_tail(archives: int, batch: int, rng: np.random.Generator) -> Iterator[str]:
    """Faults far out. Trust is false where the true ratio lies beyond the tolerance."""
    columns = "Found without the range | Found | Median end of trust | Trust is false"
    yield f"\n| The members' excess | {columns} |\n" + "| --- " * 5 + "|"
    for level, factor in (0.995, 0.5), (0.99, 2), (0.97, 0.6), (0.9, 0.85), (0.5, 0.91), (0.5, 1):
        found, ends, is_false = [], [], []
        for _ in range(archives):
            ds = _bent(rng, 1, level, factor)[0].squeeze("archive")
            results = [xt.assess(ds, trust_range=is_on) for is_on in (False, True)]
            found.append([(xt.summary(x).status == "fault").any() for x in results])
            trusted = xt.trust_range(results[1]).query("status == 'trusted'")
            knee, t = stats.norm.ppf(level), trusted.threshold.to_numpy()
            truth = stats.norm.sf(t) / stats.norm.sf(
                np.where(t > knee, knee + (t - knee) / factor, t)
            )
            ends.append(trusted["quantile"].to_numpy().max(initial=0))
            is_false.append(np.any((truth > 1.25) | (truth < 0.8)))
        without, with_range = np.mean(found, axis=0)
        end = f"{np.median(ends):.0%} quantile" if np.median(ends) else "none"
        name = f"Times {factor:g} beyond the {100 * level:g}% quantile"
        yield f"| {name} | {without:.1%} | {with_range:.1%} | {end} | {np.mean(is_false):.1%} |"
