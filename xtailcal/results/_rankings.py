"""How the models of a comparison stand against the reference, and whether a repair has helped."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._cutoffs import REPAIR_TEST_LEVEL
from xtailcal._flags import FitFlag, NoteCode, ScoreReason
from xtailcal._types import Array
from xtailcal.results._findings import tolerance_of
from xtailcal.results._records import Note, Ranking, RepairOutcome, RepairVerdict, Standing, Status
from xtailcal.results._rows import (
    Row,
    adjusted_over,
    family_dims,
    flat_columns,
    rows_of_result,
    significance,
)
from xtailcal.results._verdicts import verdicts_of

SCORES = ("twcrps", "brier")
# For each variable of skill, its score.
SKILLS = {f"{score}_skill": score for score in SCORES}
_REPAIR = "xtailcal_repair"
_RANKED = (Standing.BETTER, Standing.WORSE, Standing.SAME, Standing.NO_CLEAR_DIFFERENCE)
_SOUND = (Status.PASS, Status.MINOR)
_FAIR, _LOG_SCORE = "fair_twcrps", "log_score"


def adjusted_score_pvalues(result: xr.Dataset, score: str) -> xr.DataArray:
    """A score's p-values, adjusted over the reference's rivals, kept dimensions and strata."""
    in_family = (result["n_cases"] > 0) & ~_is_reference(result)
    dims = [*family_dims(result), *result["model"].dims]
    return adjusted_over(result[f"{score}_pvalue"], in_family, dims)


def _is_reference(result: xr.Dataset) -> xr.DataArray:
    return result["model"].astype(str) == result.attrs["reference"]


def score_columns(result: xr.Dataset) -> dict[str, Array]:
    """A computed comparison's variables for each row, with the scores' adjusted p-values."""
    arrays: dict[Any, xr.DataArray] = dict(result.data_vars)
    for score in *SCORES, _FAIR, _LOG_SCORE:
        if score in result:
            arrays[f"{score}_adjusted_pvalue"] = adjusted_score_pvalues(result, score)
    arrays["is_reference"] = _is_reference(result)
    return flat_columns(result, arrays)


def rankings_of(columns: Mapping[str, Array], rows: Sequence[Row], alpha: float) -> list[Ranking]:
    """For each row of `score_columns`, how its model stands against the reference."""
    rankings = []
    for scores, row in zip(pd.DataFrame(columns).to_dict("records"), rows, strict=True):
        # The threshold-weighted CRPS sees the size of an extreme too, so it decides where it can.
        score = "twcrps" if np.isfinite(scores["twcrps_difference"]) else "brier"
        ranking = _ranking(scores, score, alpha)
        is_ranked = ranking.standing in _RANKED
        if is_ranked and row.has_selective_gaps:
            ranking = ranking._replace(standing=Standing.SELECTED_CASES)
        elif is_ranked and np.isfinite(scores.get(f"{_FAIR}_difference", np.nan)):
            ranking = ranking._replace(fair=_ranking(scores, _FAIR, alpha))
        rankings.append(ranking)
    return rankings


def _ranking(row: Mapping[str, Any], score: str, alpha: float) -> Ranking:
    difference = row[f"{score}_difference"]
    if row["is_reference"]:
        standing = Standing.REFERENCE
    elif not np.isfinite(difference):
        standing = Standing.NO_SCORE if row["n_cases"] else Standing.NO_CASES
    elif difference == 0:
        standing = Standing.SAME
    elif row[f"{score}_reason"] != ScoreReason.NONE:
        standing = Standing.TOO_FEW_EVENTS
    elif not row[f"{score}_adjusted_pvalue"] <= alpha:
        standing = Standing.NO_CLEAR_DIFFERENCE
    else:
        standing = Standing.BETTER if difference < 0 else Standing.WORSE

    reference = row[score] - difference
    limits = np.array([row[f"{score}_difference_{end}"] for end in ("lower", "upper")])
    if reference > 0 and np.isfinite(row.get(f"{score}_skill_lower", np.nan)):
        limits = -np.array([row[f"{score}_skill_{end}"] for end in ("upper", "lower")])
    elif reference > 0:  # older results have no limits of the skill, and a weak test gives none
        limits = np.maximum(limits / reference, -1)
    return Ranking(standing, score, reference, difference, *limits)


def score_notes(columns: Mapping[str, Array]) -> list[list[Note]]:
    """For each row of `score_columns`, why it has no twCRPS, and what its Brier score assumes."""
    notes: list[list[Note]] = []
    for reason, twcrps, brier in zip(
        columns["twcrps_reason"], columns["twcrps"], columns["brier"], strict=True
    ):
        if reason != ScoreReason.NOT_DEFINED:
            notes.append([])
        elif np.isinf(twcrps):
            notes.append([Note(NoteCode.INFINITE_TWCRPS)])
        elif np.isnan(brier):
            notes.append([Note(NoteCode.TOO_FEW_MEMBERS)])
        else:
            notes.append([Note(NoteCode.NO_TAIL_TO_SCORE)])
    is_continued = (columns.get("most_left_out", 0) > 0) & np.isfinite(columns["brier"])
    for position in np.flatnonzero(is_continued):
        notes[position].append(Note(NoteCode.EXTRAPOLATED_BRIER))
    return notes


def with_repair_outcome(validation: xr.Dataset, fit_flags: Array) -> xr.Dataset:
    """The cross-validation of a model, with the decision whether its repair helps.

    The twCRPS can barely see a wrong tail. So the repair also helps if it gains by the censored
    logarithmic score, or removes a fault of EMOS, as long as neither score is clearly worse.
    """
    stages = validation.sel(model=["EMOS", "repaired"])  # as the raw forecast is no rival here
    scores = pd.DataFrame(score_columns(stages)).to_dict("records")[1]
    rankings = [_ranking(scores, score, REPAIR_TEST_LEVEL) for score in ("twcrps", _LOG_SCORE)]
    standings = {ranking.standing for ranking in rankings}
    statuses = _statuses(validation)
    is_mended = statuses["EMOS"] == Status.FAULT and statuses["repaired"] in _SOUND

    if np.all(fit_flags == FitFlag.TOO_FEW_EXCEEDANCES):
        outcome = RepairOutcome.TOO_FEW_EXCEEDANCES
    elif np.all(fit_flags != FitFlag.FITTED):
        outcome = RepairOutcome.NO_FAULT_TO_REPAIR
    elif Standing.WORSE in standings:
        outcome = RepairOutcome.DOES_NOT_HELP
    elif Standing.BETTER in standings or is_mended:
        outcome = RepairOutcome.HELPS
    elif any(ranking.difference < 0 for ranking in rankings):
        outcome = RepairOutcome.NO_CLEAR_GAIN
    else:
        outcome = RepairOutcome.DOES_NOT_HELP
    return validation.assign_attrs({_REPAIR: outcome.value})


def repair_verdict(comparison: xr.Dataset) -> RepairVerdict | None:
    """What a cross-validation says of the repair. None for any other comparison."""
    if _REPAIR not in comparison.attrs or comparison["model"].size < 3:
        return None
    emos, repaired = comparison.sel(model="EMOS"), comparison.sel(model="repaired")
    statuses = _statuses(comparison)
    return RepairVerdict(
        outcome=RepairOutcome(comparison.attrs[_REPAIR]),
        skill=repaired["twcrps_skill"].item(),
        miscalibration_before=emos["tail_miscalibration"].item(),
        miscalibration_after=repaired["tail_miscalibration"].item(),
        log_score_skill=np.asarray(repaired.get(f"{_LOG_SCORE}_skill", np.nan)).item(),
        log_score_pvalue=np.asarray(repaired.get(f"{_LOG_SCORE}_pvalue", np.nan)).item(),
        has_fault_before=statuses["EMOS"] == Status.FAULT,
        has_fault_after=statuses["repaired"] == Status.FAULT,
    )


def _statuses(validation: xr.Dataset) -> dict[str, Status]:
    """The status of each stage of a model, as its summary has it."""
    alpha, rows = significance(validation, None), rows_of_result(validation)
    verdicts = verdicts_of(validation, rows, alpha, tolerance_of(validation))
    return {str(x): y.status for x, y in zip(validation["model"].values, verdicts, strict=True)}
