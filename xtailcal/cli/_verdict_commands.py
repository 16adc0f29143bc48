"""`xtailcal assess`, `xtailcal evaluate` and `xtailcal compare`."""

import shlex
from pathlib import Path
from typing import Any

import xarray as xr

import xtailcal as xt
from xtailcal._cutoffs import FEWEST_BLOCKS
from xtailcal._errors import InputError
from xtailcal.cf.roles import TIMES, dims_with
from xtailcal.cli._expressions import grid_from
from xtailcal.cli._input_options import InputOptions
from xtailcal.cli._job import Job
from xtailcal.inputs import has_lead_times, holds_probabilistic_forecasts
from xtailcal.results import Caveats

# `evaluate` advises blocks of at most so many starts.
_ADVISED_BLOCK_LENGTH = 10


def run_assess(**options: Any) -> None:
    """The work of ``xtailcal assess``."""
    job = Job(options)

    def call() -> xr.Dataset:
        asked = job.thresholds()
        how = (
            {"climatology": asked["climatology"]}
            if "climatology" in asked
            else {"leave_out": "auto"}
        )
        curves = _curves(job, None if "threshold" in asked else how)
        return xt.assess(job.dataset, **asked, **curves, **job.arguments())

    job.deliver(job.computed(call), options["output"])


def run_evaluate(**options: Any) -> None:
    """The work of ``xtailcal evaluate``."""
    if sum(bool(options[name]) for name in ("threshold", "quantile", "return_period")) != 1:
        raise InputError("Give thresholds with either -t, as in -t 5mm, or -q, as in -q 0.99.")
    of_quantiles = "leave_out", "window", "climatology"
    if options["threshold"] and any(options[name] is not None for name in of_quantiles):
        raise InputError("--leave-out, --window and --climatology apply only to -q.")
    job = Job(options)

    def call() -> xr.Dataset:
        asked = job.thresholds()
        if "threshold" in asked:
            return xt.evaluate(job.dataset, **asked, **_curves(job, None), **job.arguments())
        how = {name: (options | asked)[name] for name in of_quantiles}
        threshold = xt.quantile_threshold(
            job.dataset,
            asked.get("quantile"),
            return_period=asked.get("return_period"),
            tail=options["tail"],
            obs=job.given.loaded.obs,
            **how,
        )
        return xt.evaluate(job.dataset, threshold, **_curves(job, how), **job.arguments())

    result = job.computed(call)
    has_blocks = "block" in result.attrs or Caveats.of(result).is_block_chosen
    job.deliver(
        result, options["output"], advice="" if has_blocks else _block_advice(result, job.dataset)
    )


def _curves(job: Job, climatology: dict[str, Any] | None) -> dict[str, Any]:
    """The arguments for the curves. Given those of a `climatology`, a sweep is of quantiles."""
    sweep, x, u = (grid_from(job.options[name], f"--{name}") for name in ("sweep", "marginal", "u"))
    if sweep and climatology is not None:
        sweep = xt.quantile_threshold(job.dataset, sweep, obs=job.given.loaded.obs, **climatology)
    return {"sweep": sweep, "x": x, "u": u}


def _block_advice(result: xr.Dataset, data: xr.Dataset) -> str:
    """Blocks along the data's own time dimension, if it is pooled and long enough for them."""
    for dim in dims_with(data, *TIMES):
        length = min(_ADVISED_BLOCK_LENGTH, data.sizes[dim] // FEWEST_BLOCKS)
        if length and dim not in result.dims:
            return f"If cases share their weather, add --block {shlex.quote(f'{dim}={length}')}."
    return ""


def run_compare(more_paths: tuple[str, ...], **options: Any) -> None:
    """The work of ``xtailcal compare``."""
    paths = [*filter(None, [options["obs_path"]]), *more_paths]
    obs_path, model_paths = _sorted_out(paths, InputOptions.among(options))
    first_name, *names = _model_names([options["forecast_path"], *model_paths])
    named_paths = [f"{name}={path}" for name, path in zip(names, model_paths, strict=True)]
    job = Job(options | {"obs_path": obs_path, "compare": [*named_paths, *options["compare"]]})

    models = job.given.forecast
    if not isinstance(models, dict) or len(models) < 2:
        raise InputError("There is only one forecast: give another file, or several with -f.")
    if not job.given.is_first_named and first_name not in models:
        job.given.forecast = dict(
            zip([first_name, *list(models)[1:]], models.values(), strict=True)
        )

    def call() -> xr.Dataset:
        return xt.compare(
            job.dataset, reference=options["reference"], **job.thresholds(), **job.arguments()
        )

    job.deliver(job.computed(call), options["output"])


def _sorted_out(paths: list[str], options: InputOptions) -> tuple[str | None, list[str]]:
    """Which of the paths holds the observations, if any does, and which hold models."""
    from xtailcal.postprocess import saved_model

    models = [
        path
        for path in paths
        if saved_model(path) is not None
        or holds_probabilistic_forecasts(path, options.declarations)
    ]
    rest = [path for path in paths if path not in models]
    if len(rest) > 1:  # of which a single run is the one with lead times
        rest = [path for path in rest if not has_lead_times(path, options.declarations)] or rest
    if len(rest) > 1:
        raise InputError(
            f"Neither '{rest[0]}' nor '{rest[1]}' has members, quantiles or probabilities: "
            "give the one that is a model as --compare NAME=FILE."
        )
    return next(iter(rest), None), [path for path in paths if path not in rest]


def _model_names(paths: list[str]) -> list[str]:
    """Each file's stem, or its whole path if the stems do not tell them apart."""
    stems = [Path(path).stem.strip("*_-?") for path in paths]
    names = stems if all(stems) and len(set(stems)) == len(stems) else paths
    return [name.replace("=", "-") for name in names]
