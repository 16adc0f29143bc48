"""Print the tables of docs/verdicts.md: how often each test rejects, on simulated archives.

python benchmarks/verdicts.py [--only TABLE ...] [--archives N] [--batch N]
"""

import argparse
from collections.abc import Iterator
from functools import partial
from typing import Any

import _archives
import _assessed
import _hidden
import _situations
import numpy as np
import xarray as xr
from _situations import Situation
from scipy import stats

import xtailcal as xt

BATCH = 100
PVALUES = ["binomial_pvalue", "ks_pvalue", "calibration_pvalue", "overall_pvalue"]
# Gives a batch of archives, and the arguments with which to evaluate it.
Scenario = Situation


def independent(expected: int, sharp: bool) -> Scenario:
    def make(rng: np.random.Generator, n: int) -> tuple[xr.Dataset, dict[str, Any]]:
        ds, forecast, t = _archives.independent(rng, n, 20 * expected, expected, sharp)
        return ds, {"threshold": t, "forecast": forecast}

    return make


def ensemble(members: int, method: str, threshold: float) -> Scenario:
    options = {"threshold": threshold, "forecast": xt.Ensemble("forecast", method=method)}
    return lambda rng, n: (_archives.ensembles(rng, n, 5000, members), options)


def stations(memory: float, block: object, quantile: float, scale: float = 1) -> Scenario:
    options = {
        "threshold": stats.norm.ppf(quantile, scale=2**0.5),
        "forecast": xt.Parametric("normal", loc="mu", scale=scale),
        "block": block,
    }
    return lambda rng, n: (_archives.stations(rng, n, memory), options)


def exponential(nu: float, expected: int) -> Scenario:
    def make(rng: np.random.Generator, n: int) -> tuple[xr.Dataset, dict[str, Any]]:
        ds, forecasts = xt.simulate.exponential(n * 20 * expected, nu=nu, seed=rng.integers(2**32))
        ds = ds.coarsen(case=20 * expected).construct(case=("archive", "case"))
        return ds, {
            "threshold": stats.genpareto.isf(0.05, 0.25),
            "forecast": forecasts["extremist"],
        }

    return make


def perfect() -> Iterator[tuple[str, Scenario]]:
    for kind in "blunt", "sharp":
        for expected in 20, 1000:
            yield (
                f"Independent, {kind}, {expected} expected exceedances",
                independent(expected, kind == "sharp"),
            )
    for members in 11, 51:
        for method, threshold in ("rank", -np.inf), ("rank", 12), ("ecdf", 12):
            yield (
                f'{members} members, `"{method}"`, threshold {threshold:g}',
                ensemble(members, method, threshold),
            )
    yield "40 stations, no blocks, 95% quantile", stations(0, None, 0.95)
    for memory, block in (0, "time"), (0.5, {"time": 10}):
        for quantile in 0.95, 0.99:
            text = f"lag-one {memory:g}, `block={block!r}`".replace("'", '"')
            yield f"40 stations, {text}, {quantile:.0%} quantile", stations(memory, block, quantile)


def faulty() -> Iterator[tuple[str, Scenario]]:
    for name, nu in ("Extremist, nu = 1.4", 1.4), ("Too light, nu = 0.8", 0.8):
        for expected in 20, 100:
            yield f"{name}, about {expected} exceedances", exponential(nu, expected)
    for name, scale in ("wide", 1.1), ("narrow", 0.9):
        yield (
            f"40 stations, lag-one 0.5, blocked, 10% too {name}",
            stations(0.5, {"time": 10}, 0.95, scale),
        )


def measure(
    scenario: Scenario, archives: int, rng: np.random.Generator
) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Each archive's p-values and, if it is blocked, whether its intervals cover the truth."""
    pvalues, covered = [], []
    for _ in range(-(-archives // BATCH)):
        ds, options = scenario(rng, BATCH)
        # A seed of its own for each batch, so that no one set of resamples decides a row.
        options = options | {"preserve_dims": "archive", "seed": rng.integers(2**32), "u": 0.5}
        pvalues.append(ds.tailcal.evaluate(**options)[PVALUES])
        if options.get("block"):
            covered.append(_archives.covers(ds, options))
    return xr.concat(pvalues, "archive"), xr.concat(covered, "archive") if covered else None


def row(name: str, shares: xr.Dataset) -> str:
    return f"| {name} | " + " | ".join(f"{float(share):.1%}" for share in shares.values()) + " |"


def tests(archives: int, batch: int, rng: np.random.Generator) -> Iterator[str]:
    coverage = []
    for title, scenarios in ("Perfect forecasts", perfect()), ("Faulty forecasts", faulty()):
        yield f"\n| {title} | Binomial | KS | `calibration_test` | Overall |\n" + "| --- " * 5 + "|"
        for label, scenario in scenarios:
            found, hits = measure(scenario, archives, rng)
            yield row(label, (found <= 0.05).mean())
            if hits is not None and title.startswith("Perfect"):
                coverage.append(row(label, hits.mean()))
    yield from ["\n" + _archives.COVERAGE_HEADER, *coverage]


def power(*run: Any) -> Iterator[str]:
    def without_blocks(scenario: Scenario, rng: np.random.Generator, n: int) -> Any:
        ds, options = scenario(rng, n)
        return ds, {name: value for name, value in options.items() if name != "block"}

    yield "\n| Faulty forecasts | `assess` rejects |\n| --- | --- |"
    for label, scenario in [*faulty(), ("Excesses 60% too large", _assessed.larger_excesses)]:
        table = _assessed.rows(partial(without_blocks, scenario), *run)
        yield f"| {label.replace(' blocked,', '')} | {np.mean(table.overall_pvalue <= 0.05):.1%} |"


TABLES = {
    "tests": tests,
    "developed": partial(_assessed.perfect, "Developed on", _situations.DEVELOPED),
    "held_out": partial(_assessed.perfect, "Held out", _situations.HELD_OUT),
    "groups": partial(_assessed.perfect, "With dates and positions", _hidden.PERFECT),
    "power": power,
    "hidden": _hidden.table,
    "deficits": _hidden.deficits,
    "far_tail": _assessed.far_tail,
    "naming": _assessed.naming,
    "gross": _assessed.gross,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--archives", type=int, default=1000)
    parser.add_argument("--batch", type=int, default=1, help="archives that share assess's choices")
    given = parser.parse_args()
    for name in given.only:
        for line in TABLES[name](given.archives, given.batch, np.random.default_rng(0)):
            print(line, flush=True)
