"""What the reader of a row should know besides its verdict, as records."""

import itertools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xtailcal._cutoffs import (
    EVENTS_DUE_AT_SILENT_GAUGE,
    FEWEST_EVENTS,
    FEWEST_EVENTS_TO_PASS,
    FEWEST_INDEPENDENT,
    LARGEST_BLOCK_CORRELATION,
    NOTABLE_DRAWN_SHARE,
    NOTABLE_UNJUDGED_SHARE,
    SEED_FACTOR,
    SEED_FACTOR_WITH_DRAWS,
    UNFORESEEN_NOISE,
    is_beyond_record,
)
from xtailcal._flags import ForecastKind, GroupKind, NoteCode, Reason
from xtailcal.results._findings import silent_gauges
from xtailcal.results._format import ResultKind, is_lower_tail, kind_of, quality_log
from xtailcal.results._records import Fault, Note, Status, Verdict
from xtailcal.results._rows import Row, rows_by_place
from xtailcal.results._saving import as_json
from xtailcal.results._verdicts import excludes_one

_CAVEATS = "xtailcal_caveats"
# Older files state, as a sentence, which kinds of forecast have a caution. Each kind had only one.
_CAUTION_OF_KIND = {
    ForecastKind.DISTRIBUTION: NoteCode.ECDF_ENSEMBLE,  # a mixture that holds an ensemble
    ForecastKind.ECDF_ENSEMBLE: NoteCode.ECDF_ENSEMBLE,
    ForecastKind.RANK_ENSEMBLE: NoteCode.STRATA_OF_MEMBERS,
    ForecastKind.POINTS: NoteCode.INTERPOLATED_POINTS,
}


@dataclass(frozen=True, kw_only=True)
class Caveats:
    """What is known of a call before its data are read, and that its notes depend on."""

    # Notes for every row.
    limits: Sequence[Note] = ()
    # Why a perfect forecast might be rejected, for the rows that are: any row, or by its kind.
    cautions: Sequence[Note] = ()
    cautions_by_kind: Mapping[int, NoteCode] = field(default_factory=dict)
    # Whether these arguments were "auto", so that advice to make them so would be of no use.
    is_block_chosen: bool = False
    is_resolution_chosen: bool = False

    @property
    def attrs(self) -> dict[str, str]:
        return {_CAVEATS: as_json(vars(self))}

    @classmethod
    def of(cls, result: xr.Dataset) -> "Caveats":
        """Those that a result has recorded."""
        if _CAVEATS not in result.attrs:
            return cls._of_older_file(result)
        saved = json.loads(result.attrs[_CAVEATS])
        return cls(
            limits=known_notes(saved["limits"]),
            cautions=known_notes(saved["cautions"]),
            cautions_by_kind={
                int(kind): NoteCode(code) for kind, code in saved["cautions_by_kind"].items()
            },
            is_block_chosen=saved["is_block_chosen"],
            is_resolution_chosen=saved["is_resolution_chosen"],
        )

    @classmethod
    def _of_older_file(cls, result: xr.Dataset) -> "Caveats":
        """Such a file holds sentences, which are passed on unread."""
        saved: Any = {"by_kind": [ForecastKind.ECDF_ENSEMBLE], "general": []}
        if "cautions" in result.attrs:
            saved = json.loads(result.attrs["cautions"])
        kinds = [ForecastKind(int(kind)) for kind in saved["by_kind"]]
        return cls(
            limits=[Note.verbatim(text) for text in result.attrs.get("limits", "").splitlines()],
            cautions=[Note.verbatim(text) for text in saved["general"]],
            cautions_by_kind={kind: _CAUTION_OF_KIND[kind] for kind in kinds},
            is_block_chosen="choices" in result.attrs,
            is_resolution_chosen=kind_of(result) != ResultKind.EVALUATE,
        )


def known_notes(saved: Iterable[Any]) -> list[Note]:
    """Notes from their JSON."""
    return [
        Note(NoteCode(code), tuple(numbers), tuple(details)) for code, numbers, details in saved
    ]


def notes_of(result: xr.Dataset, rows: Sequence[Row], alpha: float) -> list[list[Note]]:
    """The notes on each of the result's `rows`."""
    caveats = Caveats.of(result)
    for_all = [*map(Note.verbatim, quality_log(result).warnings), *caveats.limits]
    if "weights_lack_area" in result.attrs:
        for_all.append(Note(NoteCode.NO_AREA_WEIGHTS))
    notes = []
    for row in rows:
        own = [*for_all, *_on_counts(row, result), *_on_dependence(row, result, caveats)]
        own += [*_on_gaps(row), *_on_points(row, alpha), *_on_quantile(row, result)]
        if row.merged_blocks > 1:
            own.append(Note(NoteCode.MERGED_BLOCKS, (row.merged_blocks,)))
        if _has_many_unforeseen(row):
            own.append(Note(NoteCode.UNFORESEEN_BY_ECDF, (100 * row.unforeseen_share,)))
        if row.calibration_pvalue <= alpha or row.overall_pvalue <= alpha:
            own += _cautions(row, result, caveats)
        notes.append(own)
    return notes


def notes_on_verdicts(
    result: xr.Dataset,
    rows: Sequence[Row],
    verdicts: Sequence[Verdict],
    alpha: float,
    tolerance: float,
) -> list[list[Note]]:
    """For each row, the notes that say how its verdict is to be read."""
    notes: list[list[Note]] = [[] for _ in rows]
    for position, places in silent_gauges(result).items():
        notes[position] += [
            Note(NoteCode.SILENT_GAUGE, (x.expected_exceedances,), (x.group,)) for x in places
        ]
    is_assessed = kind_of(result) != ResultKind.EVALUATE
    joins = tuple(result.attrs.get("event_joins", "").split())
    for own, row, verdict in zip(notes, rows, verdicts, strict=True):
        if not row.n_exceedances and row.expected_exceedances >= EVENTS_DUE_AT_SILENT_GAUGE:
            own[:] = [Note(NoteCode.SILENT_GAUGE, (row.expected_exceedances,), ("",))]
        if verdict.status == Status.MINOR:
            own.append(Note(NoteCode.MINOR, (tolerance,)))
        if verdict.status == Status.PASS and is_assessed and excludes_one(row):
            own.append(Note(NoteCode.NEAR_MISS, (tolerance,)))
        if verdict.status == Status.PASS and not row.is_severity_tested:
            n_informative = np.fmin(row.n_informative, row.n_exceedances)
            own.append(Note(NoteCode.SEVERITY_NOT_TESTED, (n_informative, row.n_exceedances)))
        if joins and verdict.status == Status.FAULT:
            own.append(Note(NoteCode.DEPENDENCE, details=joins))
        if _may_turn_on_seed(row, alpha):
            own.append(Note(NoteCode.NEAR_THE_LEVEL))
        if verdict.region is not None:
            region, faults = verdict.region.finding, verdict.region.faults
            counts = region.n_exceedances, region.expected_exceedances, region.ratio
            where = region.group if region.kind == GroupKind.REGION else ""
            beyond = [region.group] if region.kind == GroupKind.THRESHOLD else []
            own.append(Note(NoteCode.FAULTY_REGION, counts, (where, faults[0].value, *beyond)))
    if is_assessed:
        for place in rows_by_place(result):
            if crossing := _crossing(rows[place], verdicts[place]):
                for own, verdict in zip(notes[place], verdicts[place], strict=True):
                    own += [crossing] if verdict.faults else []
    return notes


def _may_turn_on_seed(row: Row, alpha: float) -> bool:
    """Whether other random draws could take the p-value to the other side of the level."""
    factor = SEED_FACTOR_WITH_DRAWS if row.drawn_share > NOTABLE_DRAWN_SHARE else SEED_FACTOR
    return alpha / factor < row.adjusted_pvalue < alpha * factor


def _crossing(rows: Sequence[Row], verdicts: Sequence[Verdict]) -> Note | None:
    """A note if the forecast errs one way for common events, and the other way for rare ones."""
    if sum(bool(verdict.faults) for verdict in verdicts) < 2:
        return None
    by_rarity = sorted(zip(rows, verdicts, strict=True), key=lambda pair: -pair[0].n_exceedances)
    faulty = [set(x.faults) - set(x.probable) for _, x in by_rarity if x.faults]
    for common, rare in itertools.permutations([Fault.TOO_MANY_FORECAST, Fault.TOO_FEW_FORECAST]):
        same_in_severity = Fault.of_severity(1 if rare == Fault.TOO_FEW_FORECAST else -1)
        if (
            common in faulty[0]
            and common not in faulty[-1]
            and faulty[-1] & {rare, same_in_severity}
        ):
            return Note(NoteCode.CROSSING, details=(common.value,))
    return None


def _has_many_unforeseen(row: Row) -> bool:
    """Whether so many of an ensemble's PITs lie at 1, by its ECDF, that they distort the curves."""
    is_ecdf = row.forecast_kind == ForecastKind.ECDF_ENSEMBLE
    return is_ecdf and row.unforeseen_share * math.sqrt(row.n_exceedances) > UNFORESEEN_NOISE


def _cautions(row: Row, result: xr.Dataset, caveats: Caveats) -> list[Note]:
    """Why a perfect forecast might have been rejected."""
    cautions = []
    of_kind = caveats.cautions_by_kind.get(int(row.forecast_kind))
    if of_kind is not None and not _has_many_unforeseen(row):  # which has a note of its own
        cautions.append(Note(of_kind))
    cautions += caveats.cautions

    allows_for_rounding = "resolution" in result.attrs or caveats.is_resolution_chosen
    if row.suspect_resolution > 0 and not allows_for_rounding:
        cautions.append(Note(NoteCode.ROUNDED_OBSERVATIONS))

    advises_blocks = any(note.code == NoteCode.BLOCKS_SHORTER_THAN_LEADS for note in cautions)
    are_correlated = row.block_correlation > LARGEST_BLOCK_CORRELATION
    if are_correlated and not caveats.is_block_chosen and not advises_blocks:
        cautions.append(Note(NoteCode.CORRELATED_BLOCKS))
    return cautions


def _on_counts(row: Row, result: xr.Dataset) -> list[Note]:
    """Why a row has no exceedances."""
    if row.n_exceedances:
        return []
    tail = result.attrs.get("tail", "upper")
    if row.n_unjudged > row.n_left_out:
        return [Note(NoteCode.EXCEEDANCES_WITHOUT_FORECAST, (row.n_unjudged,), (tail,))]
    if not row.n_cases or row.n_left_out:
        return []
    notes = [Note(NoteCode.NO_EXCEEDANCES, details=(tail, result.attrs.get("data_units", "")))]
    if is_lower_tail(result) and row.threshold == -np.inf:
        notes.append(Note(NoteCode.WRONG_INFINITY))
    return notes


def _on_dependence(row: Row, result: xr.Dataset, caveats: Caveats) -> list[Note]:
    """Why many exceedances tell little."""
    if row.calibration_reason == Reason.TOO_FEW_BLOCKS:
        if caveats.is_block_chosen:
            return [Note(NoteCode.ARCHIVE_TOO_SHORT)]
        return [Note(NoteCode.BLOCKS_TOO_LONG)]
    if row.n_exceedances >= FEWEST_EVENTS_TO_PASS and row.independent_events < FEWEST_INDEPENDENT:
        return [
            Note(NoteCode.FEW_STORMS if "block" in result.attrs else NoteCode.FEW_HEAVY_WEIGHTS)
        ]
    return []


def _on_gaps(row: Row) -> list[Note]:
    """The exceedances that have no forecast, if they are many or far more than is due."""
    n_events = row.n_without_forecast + row.n_exceedances
    is_notable = row.n_without_forecast >= max(NOTABLE_UNJUDGED_SHARE * n_events, FEWEST_EVENTS)
    if not row.n_exceedances or not row.n_unjudged_cases > 0:
        return []
    if not is_notable and not row.has_selective_gaps:
        return []
    share = row.n_unjudged_cases / (row.n_unjudged_cases + row.n_cases)
    return [Note(NoteCode.UNJUDGED_EVENTS, (row.n_without_forecast, n_events, 100 * share))]


def _on_points(row: Row, alpha: float) -> list[Note]:
    """The exceedances of which quantiles or probabilities say nothing but a bound."""
    counts = {
        NoteCode.BEYOND_LAST_POINT: row.n_off_scale,
        NoteCode.THRESHOLD_OUTSIDE_POINTS: row.n_left_out,
    }
    notes = [Note(code, (count,)) for code, count in counts.items() if count]
    if row.bound_pvalue <= alpha and row.n_left_out > row.most_left_out:
        notes.append(Note(NoteCode.BOUND_EXCEEDED, (row.n_left_out, row.most_left_out)))
    elif row.bound_pvalue <= alpha:
        notes.append(Note(NoteCode.BOUND_NOT_REACHED, (row.n_left_out, row.least_left_out)))
    return notes


def _on_quantile(row: Row, result: xr.Dataset) -> list[Note]:
    """A note if the threshold is a quantile that the record cannot resolve."""
    length = result.attrs.get("record_length", np.inf)
    if not 0 < row.quantile < 1 or not is_beyond_record(row.quantile, length):
        return []
    return [Note(NoteCode.QUANTILE_BEYOND_RECORD, (length,), (f"{100 * row.quantile:g}%",))]
