"""`xtailcal plot`."""

from pathlib import Path

import xarray as xr

from xtailcal._errors import InputError
from xtailcal.cf.log import InputLog
from xtailcal.cli._config import Config
from xtailcal.cli._expressions import split_selection
from xtailcal.cli._input_options import InputWatch
from xtailcal.cli._job import figure_writer, image_format
from xtailcal.cli._printing import print_text
from xtailcal.inputs import Declarations, matching_paths, open_file, read_archive, select
from xtailcal.presentation import FigureKind, fitting_kind, strict_json, summarise, summary_document
from xtailcal.results import as_result, check_outputs, write_all

_KINDS_WITH_A_VARIABLE = (FigureKind.LEAD, FigureKind.MAP, FigureKind.SCORECARD)


def run_plot(
    result_path: str,
    output: Path,
    kind: str | None,
    show: str | None,
    sel: list[str],
    as_json: bool,
    config: Config | None,
) -> None:
    """The work of ``xtailcal plot``."""
    check_outputs([output], [result_path, *([str(config.path)] if config else [])])
    image_format(output)
    with InputWatch([result_path]).reading(), _opened_result(result_path) as saved:
        result = as_result(saved)
        for text in sel:
            result = select(result, *split_selection(text))
        figure_kind = FigureKind(kind) if kind else fitting_kind(result)
        if show and figure_kind not in _KINDS_WITH_A_VARIABLE:
            raise InputError("--show applies only to --kind lead, map and scorecard.")
        result = result.compute()

    document = summary_document(summarise(result)) if as_json else None
    options = {"name": show} if show else {}
    write_all({output: figure_writer(result, output, figure_kind, **options)})
    if document is not None:
        print_text(strict_json(document))


def _opened_result(pattern: str) -> xr.Dataset:
    """One saved result as it is, or several joined."""
    paths = matching_paths(pattern)
    if len(paths) == 1:
        return open_file(paths[0])
    return read_archive(pattern, "result", Declarations(), InputLog())
