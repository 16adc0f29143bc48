"""`xtailcal fit`, `apply` and `condense`, which write files for later commands to read."""

from pathlib import Path
from typing import Any

import xarray as xr

import xtailcal as xt
from xtailcal._errors import InputError
from xtailcal.cli._input_options import InputOptions, InputWatch, load_forecasts
from xtailcal.cli._job import Job, history, warnings_as_notes
from xtailcal.cli._printing import print_notes, print_text, terminal_text
from xtailcal.presentation import repair_text, strict_json
from xtailcal.results import (
    DEFINITION,
    as_result,
    check_outputs,
    csv_writer,
    netcdf_writer,
    output_format,
    repair_verdict,
    write_all,
)


def run_fit(**options: Any) -> None:
    """The work of ``xtailcal fit``."""
    job = Job(options, formats=["netCDF"])
    stated = {name: options[name] for name in ("family", "seasonal") if options[name] is not None}

    def call() -> xr.Dataset:
        asked = job.thresholds()
        if periods := asked.pop("return_period", None):
            if len(periods) > 1:
                raise InputError(
                    "A tail is repaired from one threshold on: give one return period."
                )
            asked["return_period"] = periods[0]
        return xt.fit_model(
            job.dataset,
            **asked,
            censor_below=None if options["censor_below"] == "none" else options["censor_below"],
            **stated,
            **job.arguments(),
        )

    model = job.computed(call)
    repair = repair_verdict(as_result(model))
    job.deliver(model, options["output"], headline=repair_text(repair) if repair else "")


def run_apply(
    model_path: str, output: Path, without_repair: bool, as_json: bool, **options: Any
) -> None:
    """The work of ``xtailcal apply``."""
    from xtailcal.postprocess import applied_model, issued_forecasts, issued_table, saved_model

    inputs = InputOptions.among(options)
    patterns = [model_path, *inputs.patterns]
    check_outputs([output], patterns)
    is_table = output_format(output, "netCDF", "CSV") == "CSV"
    if (model := saved_model(model_path)) is None:
        raise InputError(
            f"'{model_path}' is not a model: give the file that 'xtailcal fit' has written."
        )

    watch = InputWatch(patterns)
    with watch.reading():
        dataset, log = load_forecasts(inputs, model)
        raw = None
        if inputs.member_dim and DEFINITION not in model.attrs:
            raw = xt.Ensemble(str(next(iter(dataset))), member_dim=inputs.member_dim)
        forecast, members = applied_model(
            model, dataset, log, raw, how=inputs.how_to_pair, repaired=not without_repair
        )
        print_notes(log.warnings)
        is_needless = not model.attrs.get("repair_helps", 1) and (model["tail_flag"] == 0).any()
        if is_needless and not without_repair:
            print_notes(["The repair did not help in cross-validation: see --without-repair."])
        issued = issued_forecasts(
            model, members, forecast, options["threshold"], options["quantile"]
        )
        issued.attrs |= {"history": history(), "inputs": "\n".join(patterns)} | log.attrs
        write = csv_writer(issued_table(issued)) if is_table else netcdf_writer(issued)
        write_all({output: write}, before_renaming=watch.files.require_unchanged)

    # Bounds have no long name, and are no forecast.
    names = [str(name) for name, array in issued.items() if "long_name" in array.attrs]
    if as_json:
        print_text(
            strict_json({"output": output, "variables": names, "assumptions": log.assumptions})
        )
    else:
        print_text(terminal_text(f"Wrote {' and '.join(names)} to {output}."))


def run_condense(output: Path, as_json: bool, **options: Any) -> None:
    """The work of ``xtailcal condense``."""
    job = Job(options | {"output": output}, formats=["netCDF"])
    with job.watch.reading():
        with warnings_as_notes():
            part = xt.condense(job.dataset, **job.thresholds(), **job.arguments())
        write = netcdf_writer(part.assign_attrs(job.origin))
        write_all({output: write}, before_renaming=job.watch.files.require_unchanged)
    if as_json:
        print_text(strict_json({"output": output, "bytes": output.stat().st_size}))
    else:
        print_text(terminal_text(f"Wrote {output.stat().st_size / 1e6:.3g} MB to {output}."))
