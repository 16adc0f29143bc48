"""Simulated archives with a fault in one group of cases, and the tables on them in verdicts.py.

`tuned` weather was at hand while the tests of groups were written. `held_out` weather is of another
kind, and was first run when they were fixed.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from _situations import Archives, Situation, lasting
from scipy import signal

import xtailcal as xt
from xtailcal.presentation import summarise

DIMS = ("archive", "station", "time", "step")
N_STATIONS, N_DAYS, LEADS = 16, 1095, np.arange(1, 4)
# The stations stand on a lattice of four by four.
ROW, COLUMN = np.divmod(np.arange(N_STATIONS), 4)
STARTS = pd.date_range("2020", periods=N_DAYS)
VALID = np.arange(N_DAYS)[:, None] + LEADS
MONTH = (STARTS[0] + pd.to_timedelta(VALID.ravel(), "D")).month.values.reshape(VALID.shape)
COORDS = {
    "station": [f"S{number}" for number in range(N_STATIONS)],
    "lat": ("station", 45.0 + ROW),
    "lon": ("station", 5.0 + COLUMN),
    "time": STARTS,
    "step": pd.to_timedelta(LEADS, "D"),
}


@dataclass(frozen=True)
class Error:
    """What is done to the ideal forecast's mean and spread, along (station, time, step)."""

    bias: Any = 0
    spread: Any = 1
    signal: float = 1

    def applied(self, mean: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Members, from their ideal `mean` and their `errors` along the last axis."""
        centre = np.float32(self.signal * mean + self.bias)
        return centre[..., None] + np.asarray(self.spread, np.float32)[..., None] * errors


def tuned(rng: np.random.Generator, n: int, error: Error, memory: float = 0.7) -> Archives:
    """Normal weather that lasts and is shared, and ten members."""
    weather = lasting(rng, (n, N_STATIONS, N_DAYS + LEADS[-1]), memory, shared=0.3)
    mean = weather[..., :N_DAYS, None] * memory**LEADS
    errors = rng.standard_normal((*mean.shape, 10), np.float32)
    errors *= np.float32(np.sqrt(1 - memory ** (2 * LEADS)))[:, None]
    variables = {
        "obs": (DIMS, weather[..., VALID]),
        "forecast": ((*DIMS, "member"), error.applied(mean, errors)),
    }
    return xr.Dataset(variables, COORDS), {"threshold": 1.5}


def held_out(rng: np.random.Generator, n: int, error: Error, **options: Any) -> Archives:
    """Seasonal rain in tenths of a millimetre, whose heavy-tailed errors are shared by distance.

    The observation is drawn as one more of eight members, and all leads verify alike.
    """
    distance = np.hypot(ROW[:, None] - ROW, COLUMN[:, None] - COLUMN)
    mixing, length = np.linalg.cholesky(np.exp(-distance / 1.5)), N_DAYS + LEADS[-1]

    def field(n_draws: int) -> np.ndarray:
        draws = rng.standard_normal((n, n_draws, length, N_STATIONS)) @ mixing.T
        return draws.transpose(0, 3, 2, 1)

    season = 0.3 * np.cos(2 * np.pi * np.arange(length) / 365.25)
    mean = signal.lfilter([0.6], [1, -0.5], field(1)[..., 0])[..., VALID]
    errors = (0.6 * field(9) / np.sqrt(rng.chisquare(8, (n, 1, length, 9)) / 8))[:, :, VALID]

    def rain(latent: np.ndarray) -> np.ndarray:
        return np.float32(5 * np.maximum(latent, 0) ** 1.5)

    members = error.applied(mean, errors[..., 1:]) + season[VALID, None]
    variables = {
        "obs": (DIMS, rain(mean + season[VALID] + errors[..., 0]).round(1), {"units": "mm"}),
        "forecast": ((*DIMS, "member"), rain(members), {"units": "mm"}),
    }
    return xr.Dataset(variables, COORDS), {"threshold": 8} | options


def temperature(rng: np.random.Generator, n: int) -> Archives:
    """With a strong seasonal cycle, and no threshold given."""
    ds, _ = tuned(rng, n, Error())
    return ds + 3 * xr.DataArray(np.cos(2 * np.pi * VALID / 365.25), dims=DIMS[2:]), {}


def noisy_readings(rng: np.random.Generator, n: int) -> Archives:
    ds, options = tuned(rng, n, Error())
    noise = rng.normal(0, 0.4, (n, N_STATIONS, N_DAYS + LEADS[-1]))[..., VALID]
    return ds.assign(obs=ds.obs + noise), options | {"observation_error": 0.4}


def drifting(rng: np.random.Generator, n: int) -> Archives:
    """Members and observation are drawn alike, each with a bias that wanders for two months."""
    ds, options = tuned(rng, n, Error())
    walk = np.cumsum(rng.standard_normal((n, N_DAYS + LEADS[-1] + 60, 11)), axis=1)
    drift = np.float32(0.3 * (walk[:, 60:] - walk[:, :-60]) / 60**0.5)[:, None, VALID]
    return ds.assign(obs=ds.obs + drift[..., 0], forecast=ds.forecast + drift[..., 1:]), options


class Hidden(NamedTuple):
    """A fault, and the kind and the labels of the groups that name it rightly."""

    error: Error
    by: str
    names: Callable[[str], bool]


def _at_stations(values: np.ndarray) -> np.ndarray:
    return values[:, None, None]


HIDDEN = {
    "One station too low": Hidden(
        Error(_at_stations(-0.6 * (np.arange(16) == 5))), "place", "S5".__eq__
    ),
    "Every other station too low, the rest too high": Hidden(
        Error(_at_stations(np.where((ROW + COLUMN) % 2, -0.25, 0.2))), "place", lambda _: True
    ),
    "North too low, south too high": Hidden(
        Error(_at_stations(np.where(ROW > 1, -0.22, 0.18))),
        "region",
        ["45°N to 46°N", "47°N to 48°N"].__contains__,
    ),
    "Summer too low": Hidden(Error(-0.45 * np.isin(MONTH, (6, 7, 8))), "season", "JJA".__eq__),
    "Too narrow on day 1": Hidden(Error(spread=np.array([0.7, 1, 1])), "lead", "1 day".__eq__),
    "Overconfident": Hidden(Error(signal=1.3, spread=0.75), "probability", lambda _: True),
}
PERFECT: dict[str, Situation] = {
    "16 stations, 3 leads, 3 years": partial(tuned, error=Error()),
    "The same, weather that lasts ten days": partial(tuned, error=Error(), memory=0.9),
    "Seasonal temperature, no options": temperature,
    "Noisy readings, with `observation_error`": noisy_readings,
    "Errors that wander for two months": drifting,
    "Held out: seasonal rain, 8 mm": partial(held_out, error=Error()),
    "Held out: seasonal rain, no options": partial(held_out, error=Error(), threshold=None),
}


def leading_groups(
    situation: Situation, archives: int, batch: int, rng: np.random.Generator
) -> list[Any]:
    """For each rejected archive, the finding that its verdict leads with, or None."""
    leaders = []
    for _ in range(-(-archives // batch)):
        ds, options = situation(rng, batch)
        result = xt.assess(ds, **options, preserve_dims="archive", seed=rng.integers(2**32))
        # As models, the archives escape the adjustment for false discoveries.
        verdicts = summarise(result.rename(archive="model")).verdicts
        leaders += [x.groups[0].finding if x.groups else None for x in verdicts if x.codes]
    return leaders


def over_forecast(weather: Situation, is_faulty: np.ndarray, share: float) -> Situation:
    """Perfect forecasts, but where `is_faulty` only this share of the days keep their events."""

    def situation(rng: np.random.Generator, n: int) -> Archives:
        ds, options = weather(rng, n)
        is_kept = (rng.random((n, 1, N_DAYS + LEADS[-1])) < share)[..., VALID]
        calm = ds.obs.clip(max=options["threshold"])
        return ds.assign(obs=ds.obs.where(is_kept | ~is_faulty, calm)), options

    return situation


OVER_FORECAST = {
    "One station has no events": (_at_stations(np.arange(16) == 5), 0, "place"),
    "One station has a third of its events": (_at_stations(np.arange(16) == 5), 1 / 3, "place"),
    "One corner has a third": (_at_stations((ROW < 2) & (COLUMN < 2)), 1 / 3, "region"),
    "Summer has a third": (np.isin(MONTH, (6, 7, 8)), 1 / 3, "season"),
    "Day 1 has a third": (LEADS == 1, 1 / 3, "lead"),
}


def deficits(archives: int, batch: int, rng: np.random.Generator) -> Iterator[str]:
    yield (
        "\n| Too many forecast | Rejected | Named | Held out: rejected | Named |\n"
        + "| --- " * 5
        + "|"
    )
    for name, (is_faulty, share, by) in OVER_FORECAST.items():
        cells = []
        for weather in tuned, held_out:
            situation = over_forecast(partial(weather, error=Error()), is_faulty, share)
            leaders = leading_groups(situation, archives, batch, rng)
            named = np.mean([x is not None and x.kind.by == by for x in leaders])
            cells += [f"{len(leaders) / (-(-archives // batch) * batch):.0%}", f"{named:.0%}"]
        yield f"| {name} | {' | '.join(cells)} |"


def is_named(hidden: Hidden, leader: Any) -> bool:
    return leader is not None and leader.kind.by == hidden.by and hidden.names(leader.group)


def table(archives: int, batch: int, rng: np.random.Generator) -> Iterator[str]:
    yield "\n| Fault | Rejected | Named | Held out: rejected | Named |\n" + "| --- " * 5 + "|"
    for name, hidden in HIDDEN.items():
        cells = []
        for weather in tuned, held_out:
            leaders = leading_groups(partial(weather, error=hidden.error), archives, batch, rng)
            named = np.mean([is_named(hidden, leader) for leader in leaders])
            cells += [f"{len(leaders) / (-(-archives // batch) * batch):.0%}", f"{named:.0%}"]
        yield f"| {name} | {' | '.join(cells)} |"
