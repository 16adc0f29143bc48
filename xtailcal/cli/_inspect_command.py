"""`xtailcal inspect`."""

import dataclasses
from typing import Any

from xtailcal.cli._input_options import InputOptions, InputWatch, load_input
from xtailcal.cli._printing import aligned_lines, filled, print_text
from xtailcal.presentation import Inspection, inspection_of, strict_json


def run_inspect(as_json: bool, **options: Any) -> None:
    """The work of ``xtailcal inspect``."""
    inputs = InputOptions.among(options)
    with InputWatch(inputs.patterns).reading():
        given = load_input(inputs)
        inspection = inspection_of(given.loaded, given.cases())
    if as_json:
        print_text(strict_json(dataclasses.asdict(inspection)))
    else:
        print_text(_as_text(inspection))


def _as_text(inspection: Inspection) -> str:
    overview = [["observations", inspection.observations]]
    for forecast in inspection.forecasts:
        overview.append([f"forecast {forecast.model or ''}".strip(), forecast.definition])
        overview += [["", f"from {variable}"] for variable in forecast.variables]
    overview += [["units", inspection.units or "none stated"], ["cases", str(inspection.n_cases)]]

    dimensions = [["dimension", "taken as", "size", "labels", "matched with the observations'"]]
    dimensions += [
        [x.name, x.taken_as, str(x.size), x.labels, x.matched_with] for x in inspection.dimensions
    ]

    assumptions = [filled(f"- {line}", "  ") for line in inspection.assumptions]
    paragraphs = [
        aligned_lines(overview),
        aligned_lines(dimensions, numeric={2}),
        ["One case:", *aligned_lines(list(inspection.example.items()))],
        ["Assumed:", *assumptions] if assumptions else ["Nothing is assumed."],
    ]
    paragraphs[:0] = [[filled(f"Check the pairs first. {x}")] for x in inspection.pairing_doubts]
    if inspection.case_counts:
        paragraphs.insert(-1, ["Cases:", *(filled(f"- {x}", "  ") for x in inspection.case_counts)])
    return "\n\n".join("\n".join(lines) for lines in paragraphs)
